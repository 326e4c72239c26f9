"""The cost and the mean-square stability of one pair of gains for each regime.

Under given gains a game has no inputs left. The cost is then that game's solution, and the loop is
stable exactly if it has one. So the solver and its certificate serve here too.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._game.affine import discounted
from .._game.arrays import as_operand
from .._game.assembly import Parts, quadratic_part, whole_parts
from .._game.equation import Equation
from .._game.game import Game
from .._game.system_matrices import SystemMatrices, from_system_matrices, to_system_matrices
from .._primitives import double_double
from .._primitives.double_double import DoubleDouble
from .._primitives.products import mul
from .._primitives.stacks import Matrix, identity, t
from .._runtime.compiling import jit_with_bounded_cache
from .._runtime.masking import only_where
from .._solution.messages import Messages, with_advice
from .._solution.status import Status
from .._solution.throw import raise_on_failure
from .equations import from_lanes, regimes_from, to_lanes
from .inputs import Checked, for_each_chain, read_transitions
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


def _closed(eq: Equation, low: Equation, K: Matrix) -> tuple[Equation, Equation]:
    """The game `eq + low` under u = Kx, in double-double: its rounded blocks and their errors."""
    lift = jnp.concatenate([identity(eq.A) + jnp.zeros_like(eq.A), K], -3)

    def close(system: SystemMatrices, lift: Matrix, multiply: Any) -> SystemMatrices:
        cost = multiply(t(lift), multiply(system.cost, lift))
        return SystemMatrices(multiply(system.dynamics, lift), cost)

    plain = close(to_system_matrices(eq), lift, mul)
    whole = SystemMatrices(*map(DoubleDouble, to_system_matrices(eq), to_system_matrices(low)))
    dynamics, cost = close(*lax.stop_gradient((whole, lift)), double_double.mul)
    cost = jax.tree.map(lambda X: X / 2, double_double.add(cost, jax.tree.map(t, cost)))
    high, rest = map(SystemMatrices, double_double.add(*dynamics), double_double.add(*cost))
    # The values are the accurate ones, and the derivatives are in working precision.
    high = jax.tree.map(lambda X, Y: X + (Y - lax.stop_gradient(Y)), high, plain)
    like = dataclasses.replace(eq, S=None, D=None, maximizers=0)
    return from_system_matrices(high, like), from_system_matrices(rest, like)


def _evaluate(weighted: bool, dtype: Any, games: Checked) -> tuple[Array, Array]:
    parts, transitions, status = games
    if not weighted:
        parts = {name: 0 * X if name[0] in "QRS" else X for name, X in parts.items()}
    regimes, low = regimes_from(discounted(parts), transitions)
    K = to_lanes(jnp.concatenate([parts["K1"], parts["K2"]], -2))
    loop, lost = _closed(regimes.eq, low.eq, K)
    wanted = (status == 0)[..., None, None, None]
    found = solve_regimes(regimes._replace(eq=loop), low._replace(eq=lost), wanted, dtype)
    cause = found.status[..., 0, 0, 0]
    # A margin of stability within rounding counts as none.
    cause = jnp.where(cause == Status.CRITICAL, Status.NOT_STABILIZED.value, cause)
    status = jnp.where(status == 0, cause, status)
    return only_where(status == 0, from_lanes(found.P), jnp.nan), status


@jit_with_bounded_cache(16)
def _judge(
    games: Game, transitions: Array, K1: Array | None, K2: Array | None, *, weighted: bool
) -> tuple[tuple[Array, Array], Parts]:
    parts = whole_parts(quadratic_part(games, discount=weighted), K1=K1, K2=K2)
    return for_each_chain(functools.partial(_evaluate, weighted), parts, transitions)


def cost_with_switching(
    games: Game, transitions: Any, K1: Any = None, K2: Any = None, *, throw: bool = False
) -> Float[Array, "*batch N n n"]:
    """`cost` for a switching game: the matrix of a start in each regime."""
    gains = as_operand("K1", K1), as_operand("K2", K2)
    (X, status), inputs = _judge(games, read_transitions(games, transitions), *gains, weighted=True)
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
    gains = as_operand("K1", K1), as_operand("K2", K2)
    (_, status), _ = _judge(games, read_transitions(games, transitions), *gains, weighted=False)
    return status == 0
