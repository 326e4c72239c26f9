"""python-control's regulators, estimators and output feedback."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .. import control, hinf
from .._runtime.host import on_the_host
from ._float64 import Triple, call_in_float64, widened


def _regulator(args: Any, discrete: bool, integral_action: Any, method: Any) -> Triple:
    """As in python-control, R may be indefinite."""
    C = widened("integral_action", integral_action)
    return call_in_float64(
        lambda *x: control._regulator(x, discrete, C, method, True, False), *args
    )


def _estimator(args: Any, discrete: bool, method: Any) -> Triple:
    return call_in_float64(lambda *x: control._estimator(x, discrete, method, True, False), *args)


def lqr(*args: Any, integral_action: Any = None, method: str | None = None) -> Triple:
    """The linear-quadratic regulator u = -Kx.

    Args:
        *args: `A, B, Q, R[, N]` or `sys, Q, R[, N]`, as for `gtare_jax.control.lqr`. Here R may be
            indefinite too, and K then gives a stationary point of the cost and not its minimum.
        integral_action: A matrix C. The integrals of Cx become more states.
        method: "slycot" and "scipy" are accepted, and ignored.

    Returns:
        The gain K (m x n), the Riccati solution S (n x n), and the n poles E of the loop.

    Raises:
        SolveError: There is no stabilizing solution.

    Example:
        >>> from gtare_jax.compat import lqr
        >>> lqr(0, 1, 4, 1)[0]
        array([[2.]])
    """
    return _regulator(args, False, integral_action, method)


def dlqr(*args: Any, integral_action: Any = None, method: str | None = None) -> Triple:
    """The linear-quadratic regulator in discrete time.

    Args:
        *args: As for `lqr`.
        integral_action: A matrix C. The sums of Cx become more states.
        method: As for `lqr`.

    Returns:
        K, S and E, as from `lqr`.

    Raises:
        SolveError: There is no stabilizing solution.

    Example:
        >>> from gtare_jax.compat import dlqr
        >>> dlqr(1, 1, 1, 2)[0]
        array([[0.5]])
    """
    return _regulator(args, True, integral_action, method)


def lqe(*args: Any, method: str | None = None) -> Triple:
    """The Kalman filter.

    Args:
        *args: `A, G, C, QN, RN[, NN]` or `sys, QN, RN[, NN]`, as for `gtare_jax.control.lqe`.
        method: As for `lqr`.

    Returns:
        The gain L (n x p), the covariance P (n x n) of the error, and the n poles E of A - LC.

    Raises:
        SolveError: There is no stable estimator.

    Example:
        >>> from gtare_jax.compat import lqe
        >>> lqe(0, 1, 1, 4, 1)[0]
        array([[2.]])
    """
    return _estimator(args, False, method)


def dlqe(*args: Any, method: str | None = None) -> Triple:
    """The Kalman filter in discrete time, which predicts one step ahead.

    Args:
        *args: As for `lqe`.
        method: As for `lqr`.

    Returns:
        L, P and E, as from `lqe`.

    Raises:
        SolveError: There is no stable estimator.

    Example:
        >>> from gtare_jax.compat import dlqe
        >>> dlqe(1, 1, 1, 1, 2)[0]
        array([[0.5]])
    """
    return _estimator(args, True, method)


def _synthesis(design: Callable[..., hinf.Controller], P: Any, nmeas: int, ncon: int) -> Any:
    """The controller as a `StateSpace` with the plant's sampling time, and its gamma."""
    with jax.enable_x64(True), on_the_host():
        controller = design(hinf.Plant.from_statespace(P, ncon, nmeas))
    return controller.to_statespace(), float(np.asarray(controller.gamma))


def hinfsyn(P: Any, nmeas: int, ncon: int) -> tuple[Any, Any, float, np.ndarray]:
    """The H-infinity controller with the best gamma, from `gtare_jax.hinf.output_feedback`.

    Args:
        P: A `StateSpace` of python-control's, in either time domain.
        nmeas: The number of its last outputs that are measurements.
        ncon: The number of its last inputs that are controls.

    Returns:
        The controller K, the closed loop, its gamma, and four reciprocal condition numbers. The
        first two are those of Dzu and Dyw. Those of the Riccati equations are NaN, because the loop
        itself has been checked.

    Raises:
        SolveError: The plant is singular, not stabilizable or not detectable.

    Example:
        >>> import control
        >>> from gtare_jax.compat import hinfsyn
        >>> P = control.ss(0, [[1, 0, 1]], [[1], [0], [1]], [[0, 0, 0], [0, 0, 1], [0, 1, 0]])
        >>> round(hinfsyn(P, 1, 1)[2], 2)
        1.41
    """
    K, gamma = _synthesis(hinf.output_feedback, P, nmeas, ncon)
    rcond = [1 / np.linalg.cond(D) for D in (P.D[:-nmeas, -ncon:], P.D[-nmeas:, :-ncon])]
    return K, P.lft(K, ncon, nmeas), gamma, np.array([*rcond, np.nan, np.nan])


def h2syn(P: Any, nmeas: int, ncon: int) -> Any:
    """The H2-optimal controller, from `gtare_jax.hinf.h2_feedback`.

    Args:
        P: A `StateSpace` of python-control's, in either time domain.
        nmeas: The number of its last outputs that are measurements.
        ncon: The number of its last inputs that are controls.

    Returns:
        The controller, as a `StateSpace`.

    Raises:
        SolveError: The plant is singular, not stabilizable or not detectable.

    Example:
        >>> import control
        >>> from gtare_jax.compat import h2syn
        >>> P = control.ss(0, [[1, 0, 1]], [[1], [0], [1]], [[0, 0, 0], [0, 0, 1], [0, 1, 0]])
        >>> h2syn(P, 1, 1).A
        array([[-2.]])
    """
    return _synthesis(hinf.h2_feedback, P, nmeas, ncon)[0]
