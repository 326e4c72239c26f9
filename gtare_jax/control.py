"""python-control's `lqr`, `dlqr`, `lqe` and `dlqe`, with their arguments, results and signs.

Unlike those they take batch axes, and work under `jit`, `vmap` and `grad`.
"""

from collections.abc import Mapping
from typing import Any, TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ._game.arrays import require, warn_if_asymmetric
from ._game.external_systems import is_system, read_system
from ._game.shapes import Block, batch_shape, conform
from ._linalg.division import invert
from ._linalg.precise import product
from ._primitives.matrices import eye_like, padded
from ._runtime.compiling import jit_with_bounded_cache
from ._runtime.sharding import broadcast
from ._solution.details import detailed
from ._solution.messages import Messages
from ._solution.solution import Solution, with_messages
from ._solution.status import Status
from ._solution.throw import raise_on_failure
from ._solver import Auto, Regulator, poles_of, with_status

__all__ = ["dlqe", "dlqr", "lqe", "lqr"]

# The gain, the solution of the Riccati equation, and the poles of the loop.
_Triple: TypeAlias = tuple[Array, Array, Array]

# In the order of the arguments. A system stands for the blocks before Q or QN.
_REGULATOR = {
    "A": Block("n", "n"),
    "B": Block("n", "m"),
    "Q": Block("n", "n"),
    "R": Block("m", "m"),
    "N": Block("n", "m"),
}
_WITH_INTEGRATORS = _REGULATOR | {
    "Q": Block("(n + k)", "(n + k)"),
    "N": Block("(n + k)", "m"),
    "integral_action": Block("k", "n"),
}
_ESTIMATOR = {
    "A": Block("n", "n"),
    "G": Block("n", "g"),
    "C": Block("p", "n"),
    "QN": Block("g", "g"),
    "RN": Block("p", "p"),
    "NN": Block("g", "p"),
}


class ControlMessages(Messages):
    """The messages in the names of python-control's arguments."""

    def texts(self) -> dict[str, str]:
        if not self.any("QN"):
            Q, R, weight, cost = "Q", "R", "R + B'SB", "Q" + self.only(" - N R^-1 N'", "N")
            critical = self.critical(Q)
        else:
            Q, R, weight, cost = "QN", "RN", "RN + CPC'", "QN" + self.only(" - NN RN^-1 NN'", "NN")
            critical = (
                "The problem is critical: within rounding, the plant from the noises to the "
                f"measurement has a zero on {self.edge}, such as a mode that no noise excites. Let "
                "a little noise reach every state and every measurement: append the identity to G "
                "and small variances to QN, and keep RN positive definite."
            )
        integrators = " Integrators count: they need as many inputs, and no zero at rest."
        return {
            "NOT_STABILIZED": self.not_stabilized(True, "A", noisy=False)
            + self.only(integrators, "integral_action"),
            "R22_NOT_POSITIVE": f"{weight if self.discrete else R} is not positive definite: check "
            f"the signs of {Q} and {R}, and if {R} is singular add the identity, times about 1e-6 "
            "of the largest entry.",
            "NO_SOLUTION_FOUND": "No stabilizing solution was found: check that "
            f"{cost} is positive semidefinite, and {R} too.",
            "CRITICAL": critical,
        } | {
            name: text
            for name, text in super().texts().items()
            if name in ("DIVERGED", "STEP_LIMIT", "NEEDS_FALLBACK")
        }


def _by_name(
    args: tuple[Any, ...], blocks: Mapping[str, Block], discrete: bool
) -> tuple[dict[str, Any], bool]:
    """The positional arguments, and the time domain once a system has had its say."""
    *of_system, first, second, cross = blocks
    given = args
    if args and is_system(args[0]):
        system = read_system(args[0])
        if discrete and system.discrete is False:
            raise TypeError(
                "The system is in continuous time: sample it, or leave the d off the call's name."
            )
        given, discrete = (*system[: len(of_system)], *args[1:]), discrete or bool(system.discrete)
    if len(given) not in (len(blocks) - 1, len(blocks)):
        raise TypeError(
            f"Expected a state-space system or {', '.join(of_system)}, then {first}, {second} and "
            f"optionally {cross}; got {len(args)} arguments."
        )
    values = dict(zip(blocks, given, strict=False))
    require(values, *of_system, first, second)
    return values, discrete


@jit_with_bounded_cache(32)
def _augmented(x: dict[str, Array], *, discrete: bool) -> Regulator:
    A, B = x["A"], x["B"]
    if "integral_action" in x:
        rank = len(batch_shape(x, _WITH_INTEGRATORS)) + 2
        A, C = broadcast([lax.broadcast_to_rank(X, rank) for X in (A, x["integral_action"])])
        n, k = A.shape[-1], C.shape[-2]
        A, B = padded(jnp.concatenate([A, C], -2), columns=(0, k)), padded(B, rows=(0, k))
        if discrete:
            A += padded(eye_like(C.mT), (n, 0), (n, 0))
    S = x["N"].mT if "N" in x else None
    return Regulator.of(A, B, x["Q"], x["R"], S, discrete)


@jit_with_bounded_cache(32)
def _estimators_dual(x: dict[str, Array], *, discrete: bool) -> Regulator:
    """The regulator of the transposed system."""
    Q = product(x["G"], x["QN"], x["G"].mT)
    S = product(x["NN"].mT, x["G"].mT) if "NN" in x else None
    return Regulator.of(x["A"].mT, x["C"].mT, Q, x["RN"], S, discrete)


@jit_with_bounded_cache(32)
def _triple(solution: Solution, E: Array, *, dual: bool) -> tuple[_Triple, Solution]:
    if not dual:
        return (-solution.K2, solution.P, E), solution
    unseen = solution.status == Status.NOT_STABILIZED
    status = jnp.where(unseen, Status.NOT_DETECTABLE.value, solution.status)
    return (-solution.K2.mT, solution.P, E), with_status(solution, status)


def _solve(
    regulator: Regulator, arrays: dict[str, Any], method: Any, throw: bool, signs: bool
) -> _Triple:
    for name in arrays.keys() & {"Q", "R", "QN", "RN"}:
        warn_if_asymmetric(name, arrays[name])
    if isinstance(method, str) and method not in ("slycot", "scipy"):
        raise ValueError(f"Unknown method {method!r}; expected 'slycot', 'scipy' or gt.Auto().")
    method, dual = Auto() if isinstance(method, str | None) else method, "QN" in arrays
    game = regulator.game
    solution = regulator.solve(method, signs)
    if not (signs or game.discrete):
        assert game.R22 is not None
        singular = lax.broadcast_to_rank(invert(game.R22)[1], solution.status.ndim)
        singular &= solution.status != Status.NONFINITE_INPUT
        status = jnp.where(singular, Status.R22_NOT_POSITIVE.value, solution.status)
        solution = with_status(solution, status)
    triple, solution = _triple(solution, poles_of(regulator, solution), dual=dual)
    if not throw:
        return triple
    solution = with_messages(solution, ControlMessages(arrays, game.discrete))
    assert game.B2 is not None
    explain = detailed(solution, arrays, game.A, game.B2, transposed=(game.A, game.B2), game=game)
    return raise_on_failure(triple, solution, explain, arrays)


def _regulator(
    args: tuple[Any, ...],
    discrete: bool,
    integral_action: Any,
    method: Any,
    throw: bool,
    signs: bool = True,
) -> _Triple:
    """Without `signs` R may be indefinite, as `compat` allows."""
    values, discrete = _by_name(args, _REGULATOR, discrete)
    blocks = _REGULATOR if integral_action is None else _WITH_INTEGRATORS
    arrays, sizes = conform(values | {"integral_action": integral_action}, blocks)
    if "k" in sizes and sizes["(n + k)"] != sizes["n"] + sizes["k"]:
        raise ValueError(
            f"Q has shape {arrays['Q'].shape}. With integral_action it weights the {sizes['n']} "
            f"states and then the {sizes['k']} integrators."
        )
    return _solve(_augmented(arrays, discrete=discrete), arrays, method, throw, signs)


def _estimator(
    args: tuple[Any, ...], discrete: bool, method: Any, throw: bool, signs: bool = True
) -> _Triple:
    values, discrete = _by_name(args, _ESTIMATOR, discrete)
    arrays, _ = conform(values, _ESTIMATOR)
    return _solve(_estimators_dual(arrays, discrete=discrete), arrays, method, throw, signs)


def lqr(
    *args: Any, integral_action: Any = None, method: Any = None, throw: bool = True
) -> tuple[Array, Array, Array]:
    """The linear-quadratic regulator, as in python-control.

    The feedback u = -Kx minimizes the integral of x'Qx + u'Ru + 2 x'Nu, whose least value is x'Sx.
    S solves the Riccati equation A'S + SA - (SB + N) R^-1 (B'S + N') + Q = 0. A discrete `sys`
    gives what `dlqr` does.

    Args:
        *args: `A, B, Q, R[, N]` or `sys, Q, R[, N]`. A and Q are n x n, B and N are n x m, and R is
            m x m.
        integral_action: A k x n matrix C. The integrals of Cx become k more states, which Q and N
            then weight too, and K has columns for.
        method: python-control's "slycot" and "scipy" are ignored. A method of `gtare_jax.solve` is
            obeyed.
        throw: Whether a failure raises, as in `gtare_jax.solve`. If not, the results are NaN.

    Returns:
        The gain K (m x n), the solution S (n x n), and the n poles E of A - BK, each with the
        batch's axes in front. The poles come in no set order. A simple pole has derivatives.

    Raises:
        SolveError: There is no stabilizing solution.

    Example:
        >>> import gtare_jax as gt
        >>> K, S, E = gt.control.lqr(0.0, 1.0, 4.0, 1.0)
        >>> print(f"{K[0, 0]:.2f} {E[0].real:.2f}")
        2.00 -2.00
    """
    return _regulator(args, False, integral_action, method, throw)


def dlqr(
    *args: Any, integral_action: Any = None, method: Any = None, throw: bool = True
) -> tuple[Array, Array, Array]:
    """The linear-quadratic regulator in discrete time, as in python-control.

    The feedback u = -Kx minimizes the sum of x'Qx + u'Ru + 2 x'Nu. S solves the Riccati equation
    A'SA - S - (A'SB + N) (R + B'SB)^-1 (B'SA + N') + Q = 0. R may be singular.

    Args:
        *args: `A, B, Q, R[, N]` or `sys, Q, R[, N]`, as for `lqr`.
        integral_action: A k x n matrix C. The sums of Cx become k more states, as for `lqr`.
        method: As for `lqr`.
        throw: Whether a failure raises, as in `gtare_jax.solve`.

    Returns:
        K (m x n), S (n x n) and the n poles E, as from `lqr`.

    Raises:
        SolveError: There is no stabilizing solution.
        TypeError: `sys` is in continuous time.

    Example:
        >>> import gtare_jax as gt
        >>> print(f"{gt.control.dlqr(1.0, 1.0, 1.0, 2.0)[0][0, 0]:.2f}")
        0.50
    """
    return _regulator(args, True, integral_action, method, throw)


def lqe(*args: Any, method: Any = None, throw: bool = True) -> tuple[Array, Array, Array]:
    """The stationary Kalman filter, as in python-control.

    The system is dx/dt = Ax + Gw and y = Cx + v, where the white noises w and v have the
    covariances QN and RN, and E wv' is NN. The estimate follows dz/dt = Az + L (y - Cz).

    Args:
        *args: `A, G, C, QN, RN[, NN]` or `sys, QN, RN[, NN]`, whose B is G. A is n x n, G is n x g,
            C is p x n, QN is g x g, RN is p x p, and NN is g x p.
        method: As for `lqr`.
        throw: Whether a failure raises, as in `gtare_jax.solve`.

    Returns:
        The gain L (n x p), the covariance P (n x n) of the error, and the n poles E of A - LC, each
        with the batch's axes in front.

    Raises:
        SolveError: There is no stable estimator.

    Example:
        >>> import gtare_jax as gt
        >>> print(f"{gt.control.lqe(0.0, 1.0, 1.0, 4.0, 1.0)[0][0, 0]:.2f}")
        2.00
    """
    return _estimator(args, False, method, throw)


def dlqe(*args: Any, method: Any = None, throw: bool = True) -> tuple[Array, Array, Array]:
    """The stationary Kalman filter in discrete time, as in python-control.

    It predicts one step ahead: z+ = Az + L (y - Cz).

    Args:
        *args: `A, G, C, QN, RN[, NN]` or `sys, QN, RN[, NN]`, as for `lqe`.
        method: As for `lqr`.
        throw: Whether a failure raises, as in `gtare_jax.solve`.

    Returns:
        L (n x p), the covariance P (n x n) of the prediction's error, and the n poles E of A - LC.

    Raises:
        SolveError: There is no stable estimator.
        TypeError: `sys` is in continuous time.

    Example:
        >>> import gtare_jax as gt
        >>> print(f"{gt.control.dlqe(1.0, 1.0, 1.0, 1.0, 2.0)[0][0, 0]:.2f}")
        0.50
    """
    return _estimator(args, True, method, throw)
