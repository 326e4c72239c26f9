"""The Riccati solvers of python-control and SciPy."""

from typing import Any

import jax
import numpy as np

from .. import _solver
from .._game.shapes import Block, conform
from .._runtime.host import on_the_host
from ._float64 import Triple, call_in_float64, widened

_RICCATI = {
    "A": Block("n", "n"),
    "Q": Block("n", "n"),
    "B": Block("n", "m"),
    "R": Block("m", "m"),
    "S": Block("n", "m"),
    "E": Block("n", "n"),
}


def _riccati(
    given: dict[str, Any], stabilizing: bool, method: str | None, discrete: bool
) -> Triple:
    if method not in (None, "slycot", "scipy"):
        raise ValueError(f"Unknown method {method!r}; expected 'slycot' or 'scipy'.")
    with jax.enable_x64(True):
        given = {name: widened(name, X) for name, X in given.items()}
        with on_the_host(given):
            x, sizes = conform(given, _RICCATI)
            values = {"r": np.eye(sizes.get("m", 1))} | {name.lower(): X for name, X in x.items()}
            X, poles, G = _solver.solve_with_gain(values, discrete, stabilizing)
            return np.array(X), np.array(poles), np.array(G)


def care(
    A: Any,
    B: Any,
    Q: Any,
    R: Any = None,
    S: Any = None,
    E: Any = None,
    stabilizing: bool = True,
    method: str | None = None,
) -> Triple:
    """Solve the continuous Riccati equation A'XE + E'XA - (E'XB + S) R^-1 (B'XE + S') + Q = 0.

    Args:
        A: The state matrix, n x n.
        B: The input matrix, n x m.
        Q: The state weight, n x n.
        R: The input weight, m x m. The default is the identity.
        S: The cross weight, n x m. The default is zero.
        E: The descriptor matrix, n x n. The default is the identity.
        stabilizing: Whether all poles are to be stable, or all unstable.
        method: As for `lqr`.

    Returns:
        X (n x n), the n poles L of the loop, and the gain G (m x n) for u = -Gx.

    Raises:
        SolveError: There is no such solution, or X or G could not be certified.

    Example:
        >>> from gtare_jax.compat import care
        >>> care(0, 1, 4)[0]
        array([[2.]])
    """
    return _riccati(
        dict(zip("ABQRSE", (A, B, Q, R, S, E), strict=True)), stabilizing, method, False
    )


def dare(
    A: Any,
    B: Any,
    Q: Any,
    R: Any,
    S: Any = None,
    E: Any = None,
    stabilizing: bool = True,
    method: str | None = None,
) -> Triple:
    """Solve the discrete algebraic Riccati equation.

        A'XA - E'XE - (A'XB + S) (R + B'XB)^-1 (B'XA + S') + Q = 0

    Args:
        A: The state matrix, n x n.
        B: The input matrix, n x m.
        Q: The state weight, n x n.
        R: The input weight, m x m.
        S: The cross weight, n x m. The default is zero.
        E: The descriptor matrix, n x n. The default is the identity.
        stabilizing: As for `care`. If it is false, A must be nonsingular.
        method: As for `lqr`.

    Returns:
        X, L and G, as from `care`.

    Raises:
        SolveError: There is no such solution.

    Example:
        >>> from gtare_jax.compat import dare
        >>> dare(1, 1, 1, 2)[0]
        array([[2.]])
    """
    return _riccati(dict(zip("ABQRSE", (A, B, Q, R, S, E), strict=True)), stabilizing, method, True)


def solve_continuous_are(
    a: Any, b: Any, q: Any, r: Any, e: Any = None, s: Any = None, balanced: bool = True
) -> np.ndarray:
    """The stabilizing solution of the continuous algebraic Riccati equation, as in SciPy.

    Args:
        a: The state matrix A, n x n.
        b: The input matrix B, n x m.
        q: The symmetric state weight Q, n x n.
        r: The symmetric, nonsingular input weight R, m x m.
        e: The nonsingular descriptor matrix E, n x n. The default is the identity.
        s: The cross weight S, n x m. The default is zero.
        balanced: Ignored: the equation is always balanced, without rounding error.

    Returns:
        The solution, n x n.

    Raises:
        SolveError: There is no stabilizing solution.

    Example:
        >>> from gtare_jax.compat import solve_continuous_are
        >>> solve_continuous_are(0, 1, 4, 1)
        array([[2.]])
    """
    return call_in_float64(_solver.solve_continuous_are, a, b, q, r, e, s, balanced=balanced)


def solve_discrete_are(
    a: Any, b: Any, q: Any, r: Any, e: Any = None, s: Any = None, balanced: bool = True
) -> np.ndarray:
    """The stabilizing solution of the discrete algebraic Riccati equation, as in SciPy.

    Args:
        a: The state matrix A, n x n.
        b: The input matrix B, n x m.
        q: The symmetric state weight Q, n x n.
        r: The symmetric input weight R, m x m.
        e: The nonsingular descriptor matrix E, n x n. The default is the identity.
        s: The cross weight S, n x m. The default is zero.
        balanced: Ignored: the equation is always balanced, without rounding error.

    Returns:
        The solution, n x n.

    Raises:
        SolveError: There is no stabilizing solution.

    Example:
        >>> from gtare_jax.compat import solve_discrete_are
        >>> solve_discrete_are(1, 1, 1, 2)
        array([[2.]])
    """
    return call_in_float64(_solver.solve_discrete_are, a, b, q, r, e, s, balanced=balanced)
