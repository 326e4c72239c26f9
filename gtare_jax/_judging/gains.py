"""The cost and the mean-square stability of a given pair of gains."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._game.arrays import as_operand
from .._game.assembly import Parts, assemble, to_parts, whole_parts
from .._game.equation import closed_loop, running_cost
from .._game.game import Game
from .._linalg.lyapunov import Lyapunov
from .._primitives.float64 import in_float64
from .._primitives.floats import epsilon
from .._primitives.stacks import Matrix, identity
from .._runtime.chunks import from_stacks, to_stacks
from .._runtime.compiling import jit_with_bounded_cache
from .._runtime.sharding import broadcast, on_each_device
from .._switching import cost_with_switching, is_stable_with_switching
from .lyapunov import checked, report
from .stability import stability
from .statement import Formula, Stacks, Statement, itself


def _discounted(L: Lyapunov, shift: Matrix) -> Lyapunov:
    if L.h is None:
        return Lyapunov(L.A + shift * identity(L.A), L.C, None)
    return Lyapunov(L.A + shift * L.transition(), None if L.C is None else L.C + shift * L.C, L.h)


def loop_and_cost(data: Stacks) -> Statement:
    """The form of a closed loop's cost. A discount has become a `shift`: see `_with_a_shift`."""

    def formula(given: Any) -> Formula:
        eq, K, shift = given
        L = closed_loop(eq, K)
        return Formula(L if shift is None else _discounted(L, shift), running_cost(eq, K), itself)

    given = assemble(data), jnp.concatenate([data["K1"], data["K2"]], -3), data.get("shift")
    return Statement(formula(given), formula(jax.tree.map(abs, given)))


def _with_a_shift(parts: Parts) -> Parts:
    """The discount as the number that it adds to each pole, or in discrete time to its factor."""
    if "discount_rate" not in parts:
        return parts
    parts = dict(parts)
    rate = parts.pop("discount_rate")
    half = -jnp.where(rate >= 0, rate, 0) / 2
    return parts | {"shift": jnp.expm1(half) if "h" in parts else half}


@jit_with_bounded_cache(32)
def _cost(game: Game, K1: Array | None, K2: Array | None) -> tuple[Array, Array, Parts]:
    parts = to_parts(game, discount=False, K1=K1, K2=K2)
    if (rate := whole_parts(game).get("discount_rate")) is not None:
        parts["discount_rate"] = lax.broadcast_to_rank(rate, parts["A"].ndim)
    (X,), status = checked(loop_and_cost, parts, _with_a_shift)
    return X, status, parts


def cost(
    game: Game, K1: Any = None, K2: Any = None, *, throw: bool = False, transitions: Any = None
) -> Float[Array, "*batch n n"]:
    """The matrix X of the cost J = x'Xx from a start at x, under u1 = K1 x and u2 = K2 x.

    It solves the closed loop's Lyapunov equation L_K(X) + Q + K'S + S'K + K'RK = 0. That is the
    quadratic part of the cost: offsets and additive noise do not change it. It obeys a discount,
    and the loop need then be stable only after discounting.

    Args:
        game: The game.
        K1: Player 1's gain, m1 x n. `None` means zero.
        K2: Player 2's gain, m2 x n. `None` means zero.
        throw: Whether a failure raises. If not, X is NaN, with zero derivatives.
        transitions: For a game that switches between N regimes, the N x N matrix of
            `solve_switching`. The regime is then the last leading axis of the game and the gains.

    Returns:
        X, of shape (*batch, n, n). Before it is rounded, its relative error is at most 6e-8.
        With `transitions`, its last leading axis is the regime at the start.

    Raises:
        SolveError: With `throw`, if the loop is not mean-square stable, the data are not finite,
            or X cannot be found to that tolerance.

    Example:
        >>> import gtare_jax as gt
        >>> print(f"{gt.cost(gt.Game(A=0.0, B2=1.0, Q=1.0, R22=1.0), K2=-2.0)[0, 0]:.2f}")
        1.25
    """
    if transitions is not None:
        return cost_with_switching(game, transitions, K1, K2, throw=throw)
    X, status, parts = _cost(game, as_operand("K1", K1), as_operand("K2", K2))
    return report(X, status, parts) if throw else X


def _has_a_certificate(rounding: float, parts: Parts) -> Array:
    statement = loop_and_cost(to_stacks(broadcast(parts)))
    L, terms = from_stacks((statement.formula.L, statement.drift_terms()))
    return stability(L, terms, rounding).stable[..., 0, 0]


@jit_with_bounded_cache(32)
def _is_stable(game: Game, K1: Array | None, K2: Array | None) -> Array:
    parts = lax.stop_gradient(to_parts(game, discount=False, K1=K1, K2=K2))
    examine = functools.partial(_has_a_certificate, epsilon(parts["A"]))
    return on_each_device(functools.partial(in_float64, examine), parts)


def is_mean_square_stable(
    game: Game, K1: Any = None, K2: Any = None, *, transitions: Any = None
) -> Bool[Array, "*batch"]:
    """Whether E|x|^2 tends to zero under u1 = K1 x and u2 = K2 x.

    True means that a Lyapunov certificate was found: an X > 0 with L_K(X) < 0. So it is false for a
    loop within rounding of the stability boundary. Offsets, additive noise and the discount play
    no part.

    Args:
        game: A game, or a batch of them.
        K1: Player 1's gain, m1 x n. `None` means zero.
        K2: Player 2's gain, m2 x n. `None` means zero.
        transitions: For a game that switches between N regimes, the N x N matrix of
            `solve_switching`. The regime is then the last leading axis of the game and the gains.

    Returns:
        The verdict, of shape (*batch,). It is false for data that are not finite. A switching
        game has one verdict for all its regimes.

    Raises:
        ValueError: A gain has the wrong shape.

    Example:
        >>> import gtare_jax as gt
        >>> game = gt.Game(A=0.0, B2=1.0, C=2.0, Q=1.0, R22=1.0)
        >>> print(gt.is_mean_square_stable(game, K2=-1.0), gt.is_mean_square_stable(game, K2=-3.0))
        False True
    """
    if transitions is not None:
        return is_stable_with_switching(game, transitions, K1, K2)
    return _is_stable(game, as_operand("K1", K1), as_operand("K2", K2))
