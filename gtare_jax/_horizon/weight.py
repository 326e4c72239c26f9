"""The weight R(P) of the inputs, and solves with it that can be differentiated."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._game.equation import Equation, input_weight, signs_hold
from .._primitives.elimination import differentiable_inverse, inverse, on_each
from .._primitives.floats import epsilon, scale_of
from .._primitives.loops import where_needed
from .._primitives.norms import diagonal, every
from .._primitives.products import mul
from .._primitives.stacks import Flag, Matrix, Number, identity, rows, t
from .._runtime.masking import only_where
from .._solution.status import Status, first_failure
from .._solver.derivatives import solve_with_inverse

# An inverse without pivoting is kept if its residual is below eps to this power.
_INVERSE_DIGITS = 0.8


def invert(maximizers: int, R: Matrix) -> Matrix:
    """The inverse of an R(P) that has its signs. With one player it is definite."""
    if maximizers in (0, rows(R)):
        return inverse(R, pivot=False)
    u = scale_of(lax.rsqrt(jnp.abs(diagonal(R))))
    R = u * R * t(u)
    X = inverse(R, pivot=False)
    # A test of each entry, because a CPU takes five times as long to fuse the product with a norm.
    accurate = every(jnp.abs(mul(R, X) - identity(R)) <= epsilon(R) ** _INVERSE_DIGITS)
    return u * where_needed(~accurate, lambda: inverse(R, pivot=True), X) * t(u)


def sign_status(signs: tuple[Flag, Flag]) -> Number:
    return first_failure((signs[0], Status.R11_NOT_NEGATIVE), (signs[1], Status.R22_NOT_POSITIVE))


def inverse_of(maximizers: int, R: Matrix) -> Matrix:
    """`invert`, in code that may be differentiated or mapped."""
    return differentiable_inverse(functools.partial(invert, maximizers), R)


def refined(R: Matrix, R_inverse: Matrix, M: Matrix) -> Matrix:
    """R^-1 M, after one step of iterative refinement, which leaves only a rounding as residual."""
    X = mul(R_inverse, M)
    return X + mul(R_inverse, M - mul(R, X))


def divided(maximizers: int, R: Matrix, M: Matrix) -> Matrix:
    """`refined`, whose derivative is another such solve."""
    fixed = lax.stop_gradient(R)
    solve = functools.partial(refined, fixed, inverse_of(maximizers, fixed))
    return lax.custom_linear_solve(lambda X: mul(R, X), M, lambda _, M: solve(M), symmetric=True)


class Weight(NamedTuple):
    """R(P), with its inverse and the status of its signs."""

    R: Matrix
    inverse: Matrix
    status: Number

    def solve(self, M: Matrix) -> Matrix:
        return solve_with_inverse(self.R, self.inverse, M)


def weight_at(eq: Equation, P: Matrix) -> Weight:
    def examine(R: Matrix) -> tuple[Matrix, Number]:
        return invert(eq.maximizers or 0, R), sign_status(signs_hold(eq, R))

    R = input_weight(eq, P)
    inverse, status = on_each(examine, R)
    return Weight(R, only_where(status == 0, inverse), status)
