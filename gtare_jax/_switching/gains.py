"""The cost and the mean-square stability of one pair of gains for each regime.

Under given gains a game has no inputs left. The cost is then that game's solution, and the loop is
stable exactly if it has one. So the solver and its certificate serve here too.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._game.arrays import as_operand
from .._game.assembly import Parts, quadratic_part, whole_parts
from .._game.game import Game
from .._game.substitution import substituted
from .._runtime.compiling import jit_with_bounded_cache
from .._runtime.masking import only_where
from .._solution.messages import Messages, with_advice
from .._solution.status import Status
from .._solution.throw import raise_on_failure
from .equations import from_lanes, regimes_from
from .inputs import Checked, Options, for_each_chain, in_stages, read_transitions
from .solver import solve_regimes

_TEXTS = {
    Status.NOT_STABILIZED: "The switching loop is not mean-square stable, whether or not each "
    "regime is stable by itself. A margin within rounding counts as none.",
    Status.PRECISION_EXHAUSTED: "Precision is exhausted: the switching loop's Lyapunov equations "
    "are too ill-conditioned for their solution to be certified. Look for a loop that is close to "
    "instability or far from normal, or for rates far apart.",
    Status.OUT_OF_RANGE: "The cost is out of range: it is too large or too small for its "
    "floating-point type. Multiply all weights by one factor, or rescale the states.",
}


def _evaluate(weighted: bool, options: Options, games: Checked) -> tuple[Array, Array]:
    parts, transitions, status = games
    if not weighted:
        parts = {name: 0 * X if name[0] in "QRS" else X for name, X in parts.items()}
    regimes, low = regimes_from(*substituted(parts, (1, 2)), transitions)
    found, _ = solve_regimes(options, regimes, low, (status == 0)[..., None, None, None])
    cause = found.status[..., 0, 0, 0]
    # A margin of stability within rounding counts as none.
    cause = jnp.where(cause == Status.CRITICAL, Status.NOT_STABILIZED.value, cause)
    status = jnp.where(status == 0, cause, status)
    return only_where(status == 0, from_lanes(found.P), jnp.nan), status


@jit_with_bounded_cache(16)
def _judge(
    games: Game,
    transitions: Array,
    gains: dict[str, Array | None],
    *,
    weighted: bool,
    fallback: bool,
) -> tuple[Array, Array, Parts]:
    parts = whole_parts(quadratic_part(games, discount=weighted), **gains)
    evaluate = functools.partial(_evaluate, weighted)
    (X, status), inputs = for_each_chain(evaluate, parts, transitions, fallback)
    return X, status, inputs


def _judged(
    games: Game, transitions: Any, K1: Any, K2: Any, weighted: bool
) -> tuple[Array, Array, Parts]:
    gains = {"K1": as_operand("K1", K1), "K2": as_operand("K2", K2)}
    program = functools.partial(_judge, weighted=weighted)
    return in_stages(program, games, read_transitions(games, transitions), gains)


def cost_with_switching(
    games: Game, transitions: Any, K1: Any = None, K2: Any = None, *, throw: bool = False
) -> Float[Array, "*batch N n n"]:
    """`cost` for a switching game: the matrix of a start in each regime."""
    X, status, inputs = _judged(games, transitions, K1, K2, weighted=True)
    if not throw:
        return X

    def explain(cause: Status) -> str:
        text = _TEXTS.get(cause) or Messages(inputs, games.discrete).of(cause.name)
        return with_advice(text, cause.name, X.dtype)

    return raise_on_failure(X, jnp.broadcast_to(status[..., None], X.shape[:-2]), explain, inputs)


def is_stable_with_switching(
    games: Game, transitions: Any, K1: Any = None, K2: Any = None
) -> Bool[Array, "*batch"]:
    """`is_mean_square_stable` for a switching game: one verdict, for a start in any regime."""
    return _judged(games, transitions, K1, K2, weighted=False)[1] == 0
