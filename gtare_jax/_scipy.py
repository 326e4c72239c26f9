"""A drop-in for `scipy.linalg.solve_continuous_are`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from . import _batching, _blocks
from ._batching import from_stacks, to_stacks
from ._blocks import Block
from ._game import equation_from
from ._kernels.elimination import pivoted_inverse
from ._kernels.matrix import Matrix, epsilon, mul, t, total
from ._methods.auto import Auto
from ._solution import Solution, raise_on_failure
from ._solve import make_solution, solution_of
from ._status import Status, explain

_BLOCKS = {
    "a": Block("n", "n"),
    "q": Block("n", "n"),
    "b": Block("n", "m"),
    "r": Block("m", "m"),
    "e": Block("n", "n"),
    "s": Block("n", "m"),
}


def _invert(M: Array) -> tuple[Array, Array]:
    """The inverses of a batch, and which matrices are singular in any units."""

    def invert(M: Matrix) -> tuple[Matrix, Matrix]:
        inverse = pivoted_inverse(M)
        # The trace of |M^-1| |M| is a condition number that no scaling of rows or columns changes.
        condition = total(jnp.abs(inverse) * jnp.abs(t(M)))
        return inverse, ~(condition * epsilon(M) < 1)

    return _batching.over_problems(
        lambda M: from_stacks(invert(to_stacks(M))), lax.stop_gradient(M)
    )


def _left_divide(E: Array, E_inverse: Array, X: Array) -> Array:
    """E^-1 X, differentiable in both."""
    E, E_inverse = to_stacks((E, E_inverse))

    def solver(M: Matrix, inverse: Matrix) -> Any:
        def solve(_: Any, B: Matrix) -> Matrix:
            rough = mul(inverse, B)
            return rough + mul(inverse, B - mul(M, rough))

        return solve

    fixed = lax.stop_gradient(E)
    return from_stacks(
        lax.custom_linear_solve(
            lambda X: mul(E, X),
            to_stacks(X),
            solver(fixed, E_inverse),
            solver(t(fixed), t(E_inverse)),
        )
    )


@jax.jit
def _solve(arrays: dict[str, Array]) -> Solution:
    batch = _blocks.batch_shape(arrays, _BLOCKS)
    x = {name: jnp.broadcast_to(X, batch + X.shape[-2:]) for name, X in arrays.items()}
    finite = sum(jnp.sum(X * 0, axis=(-2, -1)) for X in x.values()) == 0
    singular = _invert(x["r"])[1]
    A, B, E_inverse = x["a"], x["b"], None
    if "e" in x:
        # Y = E'XE solves the plain equation in E^-1 A and E^-1 B.
        E_inverse, singular_e = _invert(x["e"])
        singular |= singular_e
        A, B = (_left_divide(x["e"], E_inverse, X) for X in (A, B))
    S = x["s"].mT if "s" in x else None
    eq, _ = equation_from({"A": A, "B2": B, "Q": x["q"], "R22": x["r"], "S2": S})
    solution = solution_of(dataclasses.replace(eq, maximizers=None), Auto())
    X = solution.P
    if E_inverse is not None:
        for _ in range(2):
            X = _left_divide(x["e"].mT, E_inverse.mT, X).mT
        X = (X + X.mT) / 2
    status = jnp.where(singular[..., 0, 0], Status.SINGULAR_WEIGHT.value, solution.status)
    status = jnp.where(finite, status, Status.NONFINITE_INPUT.value)
    return make_solution(X, solution.K2, 0, status, solution.residual, solution.steps)


_WORDING = {
    Status.SINGULAR_WEIGHT: (
        "r or e is singular to working precision. Both must be nonsingular: add a small "
        "multiple of the identity to r, or eliminate the algebraic states of e."
    ),
    Status.NO_SOLUTION_FOUND: (
        "No stabilizing solution was found: the Hamiltonian has eigenvalues on the imaginary "
        "axis. Check that q - s r^-1 s' is positive semidefinite, or enlarge an indefinite r."
    ),
}


def solve_continuous_are(
    a: Any,
    b: Any,
    q: Any,
    r: Any,
    e: Any = None,
    s: Any = None,
    balanced: bool = True,
    *,
    throw: bool = True,
) -> Float[Array, "*batch n n"]:
    """The stabilizing X with E'XA + A'XE - (E'XB + S) R^-1 (B'XE + S') + Q = 0, as in SciPy.

    It batches over leading axes and works under `jit`, `vmap` and `grad`. Unlike SciPy's
    function it takes real data only, and never returns a matrix that fails the certificate.

    Args:
        a, q: n x n, with q symmetric.
        b: n x m.
        r: m x m, symmetric and nonsingular, of any signature.
        e: n x n and nonsingular. The default is the identity.
        s: n x m. The default is zero.
        balanced: Ignored: the equation is always balanced, without rounding error.
        throw: Whether a failure raises. If not, X is NaN.

    Raises:
        SolveError: There is no stabilizing solution, or r or e is singular. It is a
            `numpy.linalg.LinAlgError`, and so a `ValueError` too.
        TypeError: An argument is complex.
    """
    del balanced
    values = {"a": a, "b": b, "q": q, "r": r, "e": e, "s": s}
    _blocks.require(values, "a", "b", "q", "r")
    arrays, _ = _blocks.conform(values, _BLOCKS)
    for name in ("q", "r"):
        _blocks.warn_if_asymmetric(name, arrays[name])
    solution = _solve(arrays)
    if not throw:
        return solution.P
    dtype = solution.P.dtype
    return raise_on_failure(
        solution.P, solution, lambda status: explain(status, dtype, _WORDING.get(status))
    )
