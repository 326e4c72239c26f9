"""Decide whether P is the stabilizing solution, however it was found.

There is at most one, so a P that passes is right. It must meet five conditions:

1. G(P) is so small that the errors it implies in P and in K are within tolerance.
2. R11(P) < 0 and R22(P) > 0.
3. The closed loop is mean-square stable: a Lyapunov certificate X > 0 has L_K(X) < 0.
4. The root is simple: the next Newton step changes X little.
5. The data determine the answer: one rounding of them changes P, R(P) and X little.

The bounds rest on one fact. For a stable loop, -L_K^-1 keeps the order of symmetric matrices,
so if -L_K(X) = W and -dW <= E <= dW, then a residual E moves P by at most dX.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._game.equation import Linearization, coupling, input_weight, running_cost, signs_hold
from .._linalg.lyapunov import proves_stability
from .._primitives.elimination import is_positive_definite
from .._primitives.extrema import maximum
from .._primitives.floats import epsilon, ratio
from .._primitives.loops import where_needed
from .._primitives.norms import every, inner, largest_entry, norm, row_sums
from .._primitives.products import mul
from .._primitives.stacks import Flag, Matrix, Number, identity, rows, symmetric, t
from .._solution.status import Status, first_failure
from .sensitivity import (
    Rounding,
    Sensitivity,
    rounding_at,
    sampled_sensitivity,
    worst_case_sensitivity,
)
from .task import Task

# The largest relative change of X that conditions 4 and 5 allow. At a double root a Newton step
# changes X by a half, and one rounding changes a singular R(P) by its whole size. The limit is well
# below both, because estimates from a few samples can be several times too low.
LARGEST_MARGIN_CHANGE = 0.05
# The largest relative change of P that one rounding of the data may cause. Computed data are often
# off by tens of rounding errors, so a more sensitive P would have no correct digit.
LARGEST_SENSITIVITY = 2e-3
# The relative residual to which the Lyapunov certificate X is solved for. One digit is enough.
CERTIFICATE_TOLERANCE = 0.05
# The relative residual of a Newton correction. The part of G(P) that it leaves is included in the
# error bound.
_CORRECTION_PRECISION = 1e-4
# The running cost counts as zero if the gain cancels Q to within this many rounding errors.
_CANCELLED_ROUNDINGS = 16


def derivative_limit(like: Matrix) -> float:
    """The largest estimated error of a derivative, which is half of what is promised."""
    return epsilon(like) ** 0.25 / 4


def near_root_limit(like: Matrix, rtol: float) -> float:
    """The largest relative residual of a P that counts as near a root."""
    return max(epsilon(like) ** 0.25, rtol)


def is_near_root(residual: Number, task: Task) -> Flag:
    return residual <= near_root_limit(residual, task.tolerance.rtol)


def _is_root(task: Task, point: Linearization) -> Flag:
    # Norms of smaller terms would underflow, and any residual would pass for zero.
    measurable = point.size > float(jnp.finfo(point.P.dtype).tiny) ** 0.5 / epsilon(point.P)
    measurable |= every((point.P == 0) & (point.G == 0))
    return task.active & measurable & is_near_root(point.residual, task)


def _signs(task: Task, point: Linearization) -> tuple[Flag, Flag]:
    # A game whose fixed weight has the wrong signs is never active.
    return (task.active, task.active) if task.eq.has_fixed_weight else signs_hold(task.eq, point.R)


def is_certified_by_P(task: Task, point: Linearization) -> Flag:
    """Test all five conditions with X = P. That can succeed wherever the running cost is positive.

    If -L_K(P) > (d / e) I, a residual of norm d puts the error between -eP and eP, under any
    scaling, and no Lyapunov equation has to be solved. Below sqrt(eps) the square of that error is
    under rounding, which makes the root simple. G(P) is in working precision, so its rounding is
    part of d.
    """
    eq, tolerance, eps = task.eq, task.tolerance, epsilon(point.P)
    P, K, A, B = map(norm, (point.P, point.K, eq.A, eq.B))
    R, R_inverse = (largest_entry(row_sums(abs(M))) for M in (point.R, point.R_inverse))
    C, D = (0 if X is None else norm(X) for X in (eq.C, eq.D))
    h, C_K = 0 if eq.h is None else eq.h, 0 if point.L.C is None else norm(point.L.C)
    transition = 1 + h * norm(point.L.A)

    # S(P) + R(P) K, and A + BK and C + DK, are small differences if the gain cancels much.
    drift, noise = eps * (A + B * K), eps * (C + D * K)
    S = 0 if eq.S is None else norm(eq.S)
    E = norm(point.gain_residual) + eps * (S + R * K + P * B) + P * (h * B * drift + D * noise)
    cancelled = P * (2 * drift * (transition + h * drift) + noise * (2 * C_K + noise))
    typical = norm(point.G) + eps * (P * point.L.size() + R * K**2)
    worst = typical + cancelled + R_inverse * E**2

    # An error of eP moves K by at most e times `gain_sensitivity`.
    scales = tolerance.scaling.user_input_scales() * t(tolerance.scaling.user_scales())
    gain_allowance = tolerance.gain * norm(scales * point.K) - R_inverse * E
    gain_sensitivity = R_inverse * P * (B * transition + D * C_K)
    needed = maximum(
        maximum(
            typical / min(tolerance.rtol, eps**0.5 / 4),
            ratio(worst * gain_sensitivity, gain_allowance),
        ),
        worst / min(tolerance.acceptable, eps**0.5)
        + eps * P * point.L.identity_norm() / LARGEST_SENSITIVITY,
    )
    decay = -point.L(point.P) - needed * identity(point.P)
    proved = (gain_allowance >= 0) & is_positive_definite(point.P) & is_positive_definite(decay)
    maximizer, minimizer = _signs(task, point)
    return _is_root(task, point) & maximizer & minimizer & proved


class Correction(NamedTuple):
    """The Newton step from a point whose residuals are accurate."""

    P: Matrix
    K: Matrix
    rounding: Rounding
    missed: Number  # the norm of the residual that it leaves, scaled as in `rounding`


def second_order(point: Linearization, dK: Matrix) -> Matrix:
    """The residual -G(P) that is left after an exact Newton step which changes the gain by dK."""
    return mul(t(dK), point.R, dK)


def newton_correction(task: Task, point: Linearization, active: Flag) -> Correction:
    rounding = rounding_at(task, point)
    # Far from the root, the sizes of its terms are not known yet.
    state = jnp.where(is_near_root(point.residual, task), rounding.state, 1)
    G, precision = jnp.where(active, state * point.G * t(state), 0), _CORRECTION_PRECISION
    precision = min(precision, epsilon(G) ** 0.5) if task.thorough else precision
    Z, missed = task.solve_lyapunov(point.L.scaled(state), G, precision)
    Z = symmetric(Z / state / t(state))
    dK = -mul(point.R_inverse, point.gain_residual + coupling(task.eq, Z, point.L))
    return Correction(
        Z, dK, rounding, missed * norm(G) + norm(rounding.scales * second_order(point, dK))
    )


def _errors(
    task: Task, point: Linearization, correction: Correction, X: Matrix
) -> tuple[Number, Number]:
    """Bounds on the errors of P and of K: the Newton correction plus a bound on its error."""
    uncertainty = (correction.missed + correction.rounding.double_double_bound) * X
    gain_uncertainty = mul(point.R_inverse, coupling(task.eq, uncertainty, point.L))
    in_P = task.value_error(correction.P, point) + task.value_error(uncertainty, point)
    in_K = task.gain_error(correction.K, point) + task.gain_error(gain_uncertainty, point)
    # These bounds hold only if R(P)^-1 has at least one correct digit.
    terms = input_weight(*jax.tree.map(jnp.abs, (task.eq, point.P)))
    return in_P, jnp.where(
        epsilon(X) * inner(abs(point.R_inverse), terms) <= CERTIFICATE_TOLERANCE, in_K, jnp.inf
    )


def is_robust(task: Task, point: Linearization, found: Sensitivity) -> Flag:
    """Whether conditions 4 and 5 hold."""
    # If Q - S'R^-1 S vanishes, so does the P of a stable loop, and any change is large against it.
    cost, Q = norm(running_cost(task.eq, point.K)), norm(task.eq.Q)
    in_P = jnp.where(cost < _CANCELLED_ROUNDINGS * epsilon(Q) * Q, 0, found.P)
    # Rounding can be the cause of stability only if the stability margin is small.
    determined = maximum(in_P, jnp.where(found.slow, found.X, 0)) <= LARGEST_SENSITIVITY
    # A derivative is as sensitive as X. Only after the fallback is it sure to be checked.
    return determined & (
        (LARGEST_MARGIN_CHANGE if task.thorough else derivative_limit(Q)) >= found.X
    )


class Verdict(NamedTuple):
    status: Number  # DIVERGED means that P is not a root at all
    converged: Flag  # whether P is the stabilizing root of the data as stored, determined or not
    error: Number  # of P
    sensitivity: Number  # of P to one rounding of the data


def certify(task: Task, point: Linearization, correction: Correction) -> Verdict:
    """Judge each active game at a point whose residuals are accurate."""
    is_root, rounding = _is_root(task, point), correction.rounding
    L, eye = point.L.scaled(rounding.state), jnp.where(is_root, identity(point.P), 0)
    X = task.solve_lyapunov(L, eye, CERTIFICATE_TOLERANCE / rows(eye) ** 0.5)[0]
    stable = is_root & proves_stability(L, X)
    X /= rounding.scales

    found = worst_case_sensitivity(task, point, rounding, X, correction.K)
    doubtful = stable if task.origin is not None else stable & ~is_robust(task, point, found)
    found = where_needed(
        doubtful, lambda: sampled_sensitivity(task, point, rounding, X, doubtful), found
    )
    robust = is_robust(task, point, found)

    tolerance, step = task.tolerance, task.value_error(correction.P, point)
    in_P, in_K = _errors(task, point, correction, X)
    accurate = (in_P <= tolerance.acceptable) & (in_K <= tolerance.gain)
    # Next to a double root, the margin of stability is in doubt long before P is.
    determined = maximum(found.P, step) <= LARGEST_SENSITIVITY
    critical = found.slow & (found.pole > LARGEST_MARGIN_CHANGE) & determined
    maximizer, minimizer = _signs(task, point)
    status = first_failure(
        (is_root, Status.DIVERGED),
        (stable, Status.NOT_STABILIZED),
        (robust | ~critical, Status.CRITICAL),
        (robust & accurate, Status.PRECISION_EXHAUSTED),
        (maximizer, Status.R11_NOT_NEGATIVE),
        (minimizer, Status.R22_NOT_POSITIVE),
    )
    return Verdict(status, stable & accurate & jnp.isfinite(found.X), in_P, found.P)
