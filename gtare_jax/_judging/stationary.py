"""A stable closed loop in the long run: the mean and covariance of its state, and its cost."""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._game.affine import homogeneous
from .._game.arrays import as_operand
from .._game.assembly import Parts, symmetric_part, whole_parts
from .._game.game import Game
from .._linalg.lyapunov import Lyapunov
from .._primitives.norms import inner
from .._primitives.stacks import Matrix, regroup, rows, t
from .._runtime.compiling import jit_with_bounded_cache
from .._runtime.exporting import exportable
from .gains import loop_and_cost
from .lyapunov import checked, report
from .statement import Computed, Formula, Stacks, Statement, divided


@exportable
class Stationary(eqx.Module):
    """The limits of a closed loop's first two moments. Both have the batch's axes in front.

    Attributes:
        mean: E x, a vector of n entries.
        covariance: E (x - mean)(x - mean)', n x n.

    Example:
        >>> import gtare_jax as gt
        >>> print(f"{gt.stationary(gt.Game(A=-1.0, Q=1.0, W=4.0)).covariance[0, 0]:.2f}")
        2.00
    """

    mean: Float[Array, "*batch n"]
    covariance: Float[Array, "*batch n n"]


def _form(as_cost: bool, data: Stacks) -> Statement:
    """The covariance's equation, from the loop in the state [x; 1].

    Its results are the mean and the covariance, or the average cost.
    """
    (L, M, _), (L_terms, M_terms, _), _ = loop_and_cost(data)
    n, A, M = rows(M) - 1, Computed(L.A, L_terms.A), Computed(M, M_terms)
    drift, bias = A.map(lambda X: X[..., :n, :n, :]), A.map(lambda X: X[..., :n, n:, :])
    mean, condition = divided(drift, Computed(-bias.value, bias.terms))
    center = mean.map(lambda X: jnp.concatenate([X, jnp.ones_like(X[..., :1, :, :])], -3))

    W = symmetric_part(data["W"])[..., :n, :n, :] if "W" in data else jnp.zeros_like(drift.value)
    forcing, noise = [W, abs(W)], [None, None]
    if L.C is not None and L_terms.C is not None:
        # Each channel's noise at the mean acts as additive noise.
        channels = rows(L.C) // (n + 1)
        C = Computed(L.C, L_terms.C).map(lambda X: X[..., : n * channels, :, :])
        added = C.times(center).map(lambda X: t(regroup(X, n, channels))).gramian()
        forcing, noise = [W + added.value, abs(W) + added.terms], C.map(lambda X: X[..., :n, :])
    at_the_mean = center.map(t).times(M.times(center))

    def formula(k: int) -> Formula:
        def results(X: Matrix) -> list[Matrix]:
            return [inner(M[k][..., :n, :n, :], X) + at_the_mean[k]] if as_cost else [mean[k], X]

        return Formula(Lyapunov(drift[k], noise[k], L.h).adjoint(), forcing[k], results)

    return Statement(formula(0), formula(1), condition)


def _undiscounted(parts: Parts) -> Parts:
    return homogeneous({name: X for name, X in parts.items() if name != "discount_rate"})


@jit_with_bounded_cache(32)
def _long_run(game: Game, strategies: dict[str, Any], *, as_cost: bool) -> tuple[Any, Array, Parts]:
    parts = whole_parts(game, **strategies)
    found, status = checked(functools.partial(_form, as_cost), parts, _undiscounted)
    return found[0][..., 0, 0] if as_cost else Stationary(found[0][..., 0], found[1]), status, parts


def _read(**strategies: Any) -> dict[str, Any]:
    return {name: as_operand(name, X) for name, X in strategies.items()}


def stationary(
    game: Game,
    K1: Any = None,
    K2: Any = None,
    *,
    k1: Any = None,
    k2: Any = None,
    throw: bool = False,
) -> Stationary:
    """The mean and covariance that the state tends to under u1 = K1 x + k1 and u2 = K2 x + k2.

    The mean m solves A_K m + Bk + bias = 0. With g_l = C_Kl m + D_l k + sigma_l, the covariance
    solves

        A_K X + X A_K' + sum_l (C_Kl X C_Kl' + g_l g_l') + W = 0.

    In discrete time A_K m - m and A_K X A_K' - X take the place of the terms in A_K. The discount
    plays no part.

    Args:
        game: The game.
        K1: Player 1's gain, m1 x n. `None` means zero.
        K2: Player 2's gain, m2 x n. `None` means zero.
        k1: Player 1's constant term, a vector of m1 entries. `None` means zero.
        k2: Player 2's constant term, a vector of m2 entries. `None` means zero.
        throw: Whether a failure raises. If not, its results are NaN, with zero derivatives.

    Returns:
        A `Stationary`, with `mean` of shape (*batch, n) and `covariance` of shape (*batch, n, n).

    Raises:
        SolveError: With `throw`, if the loop is not mean-square stable, the data are not valid, or
            the result cannot be found to a relative error of 6e-8.

    Example:
        >>> import gtare_jax as gt
        >>> limit = gt.stationary(gt.Game(A=-2.0, Q=1.0, bias=6.0, W=1.0))
        >>> print(f"{limit.mean[0]:.2f} {limit.covariance[0, 0]:.2f}")
        3.00 0.25
    """
    limits, status, parts = _long_run(game, _read(K1=K1, K2=K2, k1=k1, k2=k2), as_cost=False)
    return report(limits, status, parts) if throw else limits


def average_cost(
    game: Game,
    K1: Any = None,
    K2: Any = None,
    *,
    k1: Any = None,
    k2: Any = None,
    throw: bool = False,
) -> Float[Array, "*batch"]:
    """The long-run cost for each unit of time, or each step, of any stabilizing strategies.

    It is the mean of the running cost over the `stationary` distribution. The discount plays no
    part. For a game without one, its value at the saddle point is the solution's `average_cost`.

    Args:
        game: A game, or a batch of them.
        K1: Player 1's gain, m1 x n. `None` means zero.
        K2: Player 2's gain, m2 x n. `None` means zero.
        k1: Player 1's constant term, a vector of m1 entries. `None` means zero.
        k2: Player 2's constant term, a vector of m2 entries. `None` means zero.
        throw: Whether a failure raises. If not, the cost is NaN, with zero derivatives.

    Returns:
        The cost, of shape (*batch,).

    Raises:
        SolveError: With `throw`, if the loop is not mean-square stable, the data are not valid, or
            the result cannot be found to a relative error of 6e-8.

    Example:
        >>> import gtare_jax as gt
        >>> game = gt.Game(A=0.0, B2=1.0, Q=1.0, R22=1.0, W=1.0)
        >>> print(f"{gt.average_cost(game, K2=-1.0):.2f} {gt.average_cost(game, K2=-2.0):.2f}")
        1.00 1.25
    """
    cost, status, parts = _long_run(game, _read(K1=K1, K2=K2, k1=k1, k2=k2), as_cost=True)
    return report(cost, status, parts) if throw else cost
