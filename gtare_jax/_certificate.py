"""Decide whether P is the stabilizing solution, however it was found.

There is at most one, so a P that passes is right. It must meet four conditions:

1. G(P) is so small that the error it implies in P is within tolerance.
2. R11(P) < 0 and R22(P) > 0.
3. The closed loop is mean-square stable: some X > 0 has L_K(X) < 0.
4. The root is simple: no error that G(P) or rounding allows would undo that stability.

The bounds rest on one fact. For a stable loop, -L_K^-1 keeps the order of symmetric matrices,
so if -L_K(X) = W and -dW <= E <= dW, then a residual E moves P by at most dX.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ._equation import Equation, Point, coupling, cross_weight, sensitivity, signs_hold
from ._kernels import lyapunov
from ._kernels.elimination import is_positive_definite
from ._kernels.loops import where_needed
from ._kernels.matrix import (
    Flag,
    Matrix,
    Number,
    diagonal,
    epsilon,
    fill,
    identity,
    mul,
    norm,
    ratio,
    row_sums,
    squared_norm,
    symmetric,
    t,
)
from ._status import Status

# At a double root, the change that a Newton step makes in L_K(X) is 1/4 by the measure below.
_LARGEST_CURVATURE = 0.2
# The bound on the effect of rounding assumes that every error pushes the same way. It is
# typically this many times the real effect.
_PESSIMISM = 100
# A P that the last digit of the data could move by more than this share is not an answer.
_LARGEST_SENSITIVITY = 1e-2
# The certificate needs one digit of X and of the Newton correction.
_ROUGH = 0.05


class Tolerance(NamedTuple):
    """How close P must be. Errors are measured in the scaled units and in the user's."""

    rtol: float  # what the iterations aim for
    acceptable: float  # what will do once refinement can gain no more
    units: Matrix  # the user's P is units * P * units', up to a factor

    def bound(self, accurate: bool) -> float:
        return self.acceptable if accurate else self.rtol

    def relative(self, error: Matrix, point: Point) -> Number:
        """The size of `error` against P."""
        # Where the terms cancel and P is zero, no error would be small against P itself.
        floor = ratio(point.size, point.L.size()) * epsilon(error) ** 0.5
        P = jnp.abs(point.P) + floor * identity(error)
        user = self.units * t(self.units)
        return jnp.maximum(ratio(norm(error), norm(P)), ratio(norm(user * error), norm(user * P)))


def first_failure(*checks: tuple[Flag, Status | Number]) -> Number:
    """The status that goes with the first check to fail, else SUCCESS."""
    status = jnp.int32(Status.SUCCESS)
    for passed, failure in reversed(checks):
        status = jnp.where(passed, status, jnp.asarray(failure, jnp.int32))
    return status


def _own_witness(point: Point, rtol: float) -> Flag:
    """Conditions 1, 3 and 4 with X = P, which works wherever the running cost is positive.

    It puts the error between -rtol P and rtol P, in any units, with no equation solved. Below
    sqrt(eps) the square of that error is under rounding, which makes the root simple.
    """
    eps = epsilon(point.P)
    defect = norm(point.G) + eps * (norm(point.P) * point.L.size() + squared_norm(point.K))
    needed = defect / min(rtol, eps**0.5 / 4)
    decay = -point.L(point.P) - needed * identity(point.P)
    return is_positive_definite(point.P) & is_positive_definite(decay)


def _examine(
    eq: Equation, point: Point, tolerance: Tolerance, active: Flag, accurate: bool
) -> Number:
    """Conditions 1, 3 and 4, from two rough Lyapunov solves."""
    eps = epsilon(point.P)
    # A diagonal W that bounds the effect of rounding on G(P), state by state.
    w = row_sums(sensitivity(eq, point))
    largest = jnp.max(w, axis=-3, keepdims=True)
    w = jnp.where(largest > 0, w + largest * eps**0.5, 1)
    rounding = jnp.where(largest > 0, eps / 2, 0)

    precision = _ROUGH * jnp.min(w, axis=-3, keepdims=True) / norm(w)
    right_sides = jnp.where(active, jnp.stack([w * identity(point.P), point.G]), 0)
    precisions = jnp.stack([precision, fill(w, _ROUGH**2)])
    (X, Z), (_, Z_error) = lax.map(
        lambda problem: lyapunov.solve(point.L, *problem), (right_sides, precisions)
    )

    # A change of P moves K, and through it L_K(X). That must be small against W.
    N_X = coupling(eq, X, point.L.C)
    by_rounding = rounding * mul(t(N_X), point.R_inverse, N_X)
    by_newton = mul(t(N_X), point.R_inverse, coupling(eq, Z, point.L.C))
    curvature, newton_curvature = (
        norm(E / jnp.sqrt(w) / t(jnp.sqrt(w))) for E in (by_rounding, by_newton)
    )
    if accurate:
        # A sharper measure for badly conditioned games: what it does to X itself.
        def effect_on_X() -> Number:
            shift, _ = lyapunov.solve(point.L, symmetric(by_rounding), precision)
            return jnp.max(jnp.abs(diagonal(shift) / diagonal(X)), axis=-3, keepdims=True)

        doubtful = active & (curvature + newton_curvature > _LARGEST_CURVATURE)
        curvature = where_needed(doubtful, effect_on_X, curvature)
    simple = curvature + newton_curvature <= _LARGEST_CURVATURE
    converged = (Z_error <= _ROUGH) & (tolerance.relative(Z, point) <= tolerance.bound(accurate))
    # In working precision G(P) cannot show an error that is below its own rounding.
    allowed = _LARGEST_SENSITIVITY
    allowed = allowed if accurate else min(allowed, _PESSIMISM * tolerance.rtol)
    determined = tolerance.relative(rounding * X, point) <= allowed
    stable = lyapunov.proves_stability(point.L, X)
    return first_failure(
        (stable, Status.NOT_STABILIZED),
        (simple, Status.CRITICAL),
        (converged & determined, Status.PRECISION_EXHAUSTED),
    )


def certify(
    eq: Equation, point: Point, tolerance: Tolerance, active: Flag, accurate: bool
) -> Number:
    """The `Status` of each active game. DIVERGED means that P is not a root at all."""
    eps = epsilon(point.P)
    is_root = active & (point.residual <= max(eps**0.25, tolerance.rtol))
    maximizer, minimizer = signs_hold(eq, point.R)
    undecided = is_root & ~_own_witness(point, tolerance.rtol)
    verdict = where_needed(
        undecided,
        lambda: _examine(eq, point, tolerance, undecided, accurate),
        fill(point.P, Status.SUCCESS, jnp.int32),
    )
    # G(P) is blind to a small error in K, which an inverse without pivoting may have left.
    gain_error = norm(cross_weight(eq, point.P) + mul(point.R, point.K))
    gain_is_right = gain_error <= tolerance.bound(accurate) * norm(point.R) * norm(point.K)
    return first_failure(
        (is_root, Status.DIVERGED),
        (verdict != Status.NOT_STABILIZED, Status.NOT_STABILIZED),
        (maximizer, Status.R11_NOT_NEGATIVE),
        (minimizer, Status.R22_NOT_POSITIVE),
        (verdict == Status.SUCCESS, verdict),
        (gain_is_right, Status.PRECISION_EXHAUSTED),
    )
