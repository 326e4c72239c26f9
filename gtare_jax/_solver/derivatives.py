"""Implicit derivatives. Nothing is ever differentiated through an iteration.

Arrays here are plain matrices with any leading axes, the same for all of them.
"""

import functools
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import zero_from_primal
from jaxtyping import Array

from .._game.equation import Equation, closed_loop, cross_weight, input_weight, residual_at
from .._game.parts import Parts, equation_from
from .._linalg.floats import epsilon
from .._linalg.lyapunov import Lyapunov
from .._linalg.products import mul
from .._linalg.stacks import Matrix
from .._native import operations
from .._runtime.batching import from_stacks, over_problems, to_stacks
from .._solution.status import Status
from .pipeline import Result

Tree = TypeVar("Tree")


def only_where(keep: Array, tree: Tree) -> Tree:
    """Zero elsewhere, in derivatives too: a NaN there cannot leak out in either direction."""
    return jax.tree.map(lambda X: jnp.where(keep, X, 0), tree)


def solve_lyapunov(
    L: Lyapunov, M: Array, state: Array, wanted: Array, digits: float, native: bool | None = None
) -> Array:
    """X with L(X) + M = 0, differentiable to any order; NaN if the solve does not converge.

    `state` holds the units of the states, and `digits` the share of the working digits to get.
    A problem that is not `wanted` costs nothing and gives zero, whatever its data.
    """
    L, M = only_where(wanted, (L, M))
    harmless = -jnp.eye(M.shape[-1], dtype=M.dtype).reshape((1,) * (M.ndim - 2) + M.shape[-2:])
    L = Lyapunov(jnp.where(wanted, L.A, harmless), L.C, L.symmetric)
    state = jnp.where(wanted, lax.stop_gradient(state), 1)

    fixed, tolerance = lax.stop_gradient(L), epsilon(M) ** digits

    def solve(_: object, B: Array, adjoint: bool = False) -> Array:
        flat = functools.partial(
            operations.solve_lyapunov, tolerance=tolerance, native=native, adjoint=adjoint
        )
        X, _, converged = over_problems(lambda problems: flat(*problems), (fixed, -B, state))
        return jnp.where(converged, X, jnp.nan)

    X = lax.custom_linear_solve(
        lambda X: from_stacks(to_stacks(L)(to_stacks(X))),
        -M,
        solve=solve,
        transpose_solve=functools.partial(solve, adjoint=True),
    )
    return only_where(wanted, X)


def solve_with_inverse(R: Matrix, R_inverse: Matrix, B: Matrix) -> Matrix:
    """R^-1 B for a stack of symmetric R, differentiable in R and B."""
    R_inverse = lax.stop_gradient(R_inverse)
    return lax.custom_linear_solve(
        lambda X: mul(R, X), B, solve=lambda _, B: mul(R_inverse, B), symmetric=True
    )


# Two thirds of the digits: ten in float64, which is past any use of a gradient.
_DERIVATIVE_DIGITS = 2 / 3


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(native: bool | None, parts: Parts, result: Result) -> Result:
    """`result`, with the derivatives of P and K in the coefficients. A failed game's are zero."""
    return result


@differentiable.defjvp
def _(
    native: bool | None, primals: tuple[Parts, Result], tangents: tuple[Parts, Result]
) -> tuple[Result, Result]:
    # Calling the function itself, not its body, is what gives derivatives of higher order.
    result = differentiable(native, *primals)
    solved = result.status == Status.SUCCESS
    eq, d_eq = jax.jvp(lambda parts: equation_from(parts)[0], primals[:1], tangents[:1])
    eq, d_eq, P, K, R_inverse = to_stacks(
        only_where(solved, (eq, d_eq, result.P, result.K, result.R_inverse))
    )

    # G(P) = 0 and dG/dP = L_K. G is stationary in K, so K may be held fixed.
    _, dG = jax.jvp(lambda eq: residual_at(eq, P, K), (eq,), (d_eq,))
    L, dG = from_stacks((closed_loop(eq, K), dG))
    dP = solve_lyapunov(L, dG, result.scaling.state, solved, _DERIVATIVE_DIGITS, native)

    # R(P) K + S(P) = 0.
    def stationarity(eq: Equation, P: Matrix) -> Matrix:
        return mul(input_weight(eq, P), K) + cross_weight(eq, P)

    _, drift = jax.jvp(stationarity, (eq, P), (d_eq, to_stacks(dP)))
    dK = -solve_with_inverse(input_weight(eq, P), R_inverse, drift)

    still = jax.tree.map(zero_from_primal, result)
    return result, still._replace(P=dP, K=only_where(solved, from_stacks(dK)))
