"""Drop-ins for SciPy's `solve_continuous_are` and `solve_discrete_are`."""

from typing import Any

from jaxtyping import Array, Float

from .descriptor import ScipyMessages, checked, solution_of

# Pickles of failed solutions look for their messages here.
__all__ = ["ScipyMessages", "solve_continuous_are", "solve_discrete_are"]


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
    """Solve the continuous algebraic Riccati equation, with SciPy's arguments.

        E'XA + A'XE - (E'XB + S) R^-1 (B'XE + S') + Q = 0

    It takes batch axes, and works under `jit`, `vmap` and `grad`. Unlike SciPy's function it takes
    real data only, and never returns a matrix that fails the certificate.

    Args:
        a: The state matrix A, n x n.
        b: The input matrix B, n x m.
        q: The symmetric state weight Q, n x n.
        r: The symmetric, nonsingular input weight R, m x m. It may be indefinite.
        e: The nonsingular descriptor matrix E, n x n. The default is the identity.
        s: The cross weight S, n x m. The default is zero.
        balanced: Ignored: the equation is always balanced, without rounding error.
        throw: Whether a failure raises. If not, X is NaN.

    Returns:
        The stabilizing solution X, of shape (*batch, n, n).

    Raises:
        SolveError: There is no stabilizing solution, or r or e is singular. It is a
            `numpy.linalg.LinAlgError`, and so a `ValueError` too.
        TypeError: An argument is complex.

    Example:
        >>> import gtare_jax as gt
        >>> print(f"{gt.solve_continuous_are(0.0, 1.0, 4.0, 1.0)[0, 0]:.2f}")
        2.00
    """
    del balanced
    return solution_of(checked({"a": a, "b": b, "q": q, "r": r, "e": e, "s": s}), False, throw)


def solve_discrete_are(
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
    """Solve the discrete algebraic Riccati equation, with SciPy's arguments.

        A'XA - E'XE - (A'XB + S) (R + B'XB)^-1 (B'XA + S') + Q = 0

    It differs from SciPy's function as `solve_continuous_are` does. Both A and R may be singular,
    and R + B'XB may be indefinite.

    Args:
        a: The state matrix A, n x n.
        b: The input matrix B, n x m.
        q: The symmetric state weight Q, n x n.
        r: The symmetric input weight R, m x m.
        e: The nonsingular descriptor matrix E, n x n. The default is the identity.
        s: The cross weight S, n x m. The default is zero.
        balanced: Ignored: the equation is always balanced, without rounding error.
        throw: Whether a failure raises. If not, X is NaN.

    Returns:
        The stabilizing solution X, of shape (*batch, n, n).

    Raises:
        SolveError: There is no stabilizing solution, or E is singular.
        TypeError: An argument is complex.

    Example:
        >>> import gtare_jax as gt
        >>> print(f"{gt.solve_discrete_are(1.0, 1.0, 1.0, 2.0)[0, 0]:.2f}")
        2.00
    """
    del balanced
    return solution_of(checked({"a": a, "b": b, "q": q, "r": r, "e": e, "s": s}), True, throw)
