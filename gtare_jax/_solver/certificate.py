"""Decide whether P is the stabilizing solution, however it was found.

There is at most one, so a P that passes is right. It must meet four conditions:

1. G(P) is so small that the error it implies in P is within tolerance.
2. R11(P) < 0 and R22(P) > 0.
3. The closed loop is mean-square stable: some X > 0 has L_K(X) < 0.
4. The root is simple: no error that G(P) or rounding allows would undo that stability.

The bounds rest on one fact. For a stable loop, -L_K^-1 keeps the order of symmetric matrices,
so if -L_K(X) = W and -dW <= E <= dW, then a residual E moves P by at most dX.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import lax

from .._game.equation import Equation, Point, coupling, sensitivity, signs_hold
from .._linalg import lyapunov
from .._linalg.axes import Basis
from .._linalg.elimination import is_positive_definite
from .._linalg.floats import epsilon, ratio
from .._linalg.loops import where_needed
from .._linalg.lyapunov import Lyapunov
from .._linalg.norms import diagonal, every, norm, row_sums, squared_norm
from .._linalg.products import mul
from .._linalg.stacks import Flag, Matrix, Number, identity, rows, symmetric, t
from .._solution.status import Status, first_failure

# At a double root, the change that a Newton step makes in L_K(X) is 1/4 by the measure below.
_LARGEST_CURVATURE = 0.2
# The bound on the effect of rounding assumes that every error pushes the same way. It is
# typically this many times the real effect.
_PESSIMISM = 100
# A P that the last digit of the data could move by more than this share is not an answer.
_LARGEST_SENSITIVITY = 1e-2
# The certificate needs one digit of X and of the Newton correction.
ROUGH = 0.05


# Gives the X with L(X) + M = 0 to about a relative residual, and the residual that it reached.
LyapunovSolver: TypeAlias = Callable[[Lyapunov, Matrix, float], tuple[Matrix, Number]]


class Rotation(NamedTuple):
    """A change of state that the game went through, with the rounding errors it brought."""

    applied: Flag  # false where the basis is the identity
    basis: Basis
    magnitudes: Equation  # the sizes that the errors in each coefficient are relative to


class Tolerance(NamedTuple):
    """How close P must be. Errors are measured in the scaled units and in the user's."""

    rtol: float  # what the iterations aim for
    acceptable: float  # what will do once refinement can gain no more
    units: Matrix  # the user's P is units * P * units', up to a factor
    rotation: Rotation | None = None
    # If not, a later stage follows, and gets whatever is hard or short of `rtol`.
    thorough: bool = True

    def error_allowed(self) -> float:
        return self.acceptable if self.thorough else self.rtol

    def rounding_allowed(self) -> Number | float:
        """The largest bound on the effect of rounding.

        An accurate G(P) sees through the rounding of the arithmetic, but not that of a rotation.
        """
        unseen = min(_PESSIMISM * self.acceptable, _LARGEST_SENSITIVITY)
        rotated = self.rotation is not None and self.rotation.applied
        return jnp.where(rotated, unseen, _LARGEST_SENSITIVITY)

    def relative(self, error: Matrix, point: Point) -> Number:
        """The size of `error` against P."""
        # Where the terms cancel and P is zero, no error would be small against P itself.
        floor = ratio(point.size, point.L.size()) * epsilon(error) ** 0.5
        P = jnp.abs(point.P) + floor * identity(error)
        if self.rotation is not None:
            basis = self.rotation.basis
            error, P = basis.old_form(error), Basis(*map(jnp.abs, basis)).old_form(P)
        user = self.units * t(self.units)
        return jnp.maximum(ratio(norm(error), norm(P)), ratio(norm(user * error), norm(user * P)))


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


def rounding_bound(T: Matrix) -> tuple[Matrix, Number]:
    """A column w and a factor d, such that any |E| <= T eps/2 lies between -dw and dw.

    w_i = s_i sum_j T_ij / s_j will do for any s > 0. With s near the roots of T's diagonal, a
    state whose terms are small gets a small bound, whatever the units.
    """
    sums = row_sums(T)
    largest = jnp.max(sums, axis=-3, keepdims=True)
    floor = largest * epsilon(T) ** 1.5
    s = jnp.sqrt(diagonal(T) + sums * (sums / largest) + floor)
    w = jnp.where(largest > 0, s * row_sums(T / t(s)) + floor, 1)
    return w, jnp.where(largest > 0, epsilon(T) / 2, 0)


def _examine(
    eq: Equation, point: Point, tolerance: Tolerance, active: Flag, solve: LyapunovSolver
) -> Number:
    """Conditions 1, 3 and 4, from rough Lyapunov solves in the units that make W = I."""
    magnitudes = eq if tolerance.rotation is None else tolerance.rotation.magnitudes
    w, rounding = rounding_bound(sensitivity(magnitudes, point))
    state = lax.rsqrt(w)
    L, unit = point.L.scaled(state), state * t(state)

    eye = jnp.broadcast_to(identity(unit), unit.shape)
    precision = ROUGH / rows(w) ** 0.5
    right_sides = jnp.where(active, jnp.stack([eye, unit * point.G]), 0)
    (X, Z), (_, Z_error) = lax.map(lambda M: solve(L, M, precision), right_sides)
    stable = lyapunov.proves_stability(L, X)
    X, Z = X / unit, Z / unit

    # A change of P moves K, and through it L_K(X). That must be small against W.
    N_X = coupling(eq, X, point.L)
    by_rounding = unit * rounding * mul(t(N_X), point.R_inverse, N_X)
    by_newton = norm(unit * mul(t(N_X), point.R_inverse, coupling(eq, Z, point.L)))
    curvature = norm(by_rounding)
    if tolerance.thorough:
        # A sharper measure for badly conditioned games: what it does to X itself.
        def effect_on_X() -> Number:
            shift, _ = solve(L, symmetric(by_rounding), precision)
            return jnp.max(jnp.abs(diagonal(shift) / diagonal(unit * X)), axis=-3, keepdims=True)

        doubtful = active & (curvature + by_newton > _LARGEST_CURVATURE)
        curvature = where_needed(doubtful, effect_on_X, curvature)

    converged = tolerance.relative(Z, point) <= tolerance.error_allowed()
    if not tolerance.thorough:
        # Rough steps favour the large entries of P. The later stages get the small ones right too.
        slack = _PESSIMISM * tolerance.rtol
        allowed = slack * (jnp.abs(diagonal(point.P)) + epsilon(X) * norm(point.P))
        allowed += _PESSIMISM * rounding * diagonal(X)
        converged &= every(jnp.abs(diagonal(Z)) <= allowed / 4)
    determined = tolerance.relative(rounding * X, point) <= tolerance.rounding_allowed()
    return first_failure(
        (stable, Status.NOT_STABILIZED),
        (curvature + by_newton <= _LARGEST_CURVATURE, Status.CRITICAL),
        ((Z_error <= ROUGH) & converged & determined, Status.PRECISION_EXHAUSTED),
    )


def is_near_root(point: Point, tolerance: Tolerance) -> Flag:
    return point.residual <= max(epsilon(point.P) ** 0.25, tolerance.rtol)


def certify(
    eq: Equation, point: Point, tolerance: Tolerance, active: Flag, solve: LyapunovSolver | None
) -> Number:
    """The `Status` of each active game. DIVERGED means that P is not a root at all.

    With `solve`, G(P) must be accurate. Without, only a P that is its own witness passes.
    """
    eps = epsilon(point.P)
    # Norms of smaller terms would underflow, and any residual would pass for zero.
    measurable = point.size > float(jnp.finfo(point.P.dtype).tiny) ** 0.5 / eps
    measurable |= every((point.P == 0) & (point.G == 0))
    is_root = active & measurable & is_near_root(point, tolerance)
    # A game whose fixed weight has the wrong signs is never active.
    maximizer, minimizer = (active, active) if eq.has_fixed_weight else signs_hold(eq, point.R)
    undecided = is_root & ~_own_witness(point, tolerance.rtol)
    verdict = first_failure((~undecided, Status.NEEDS_FALLBACK))
    if solve is not None:
        verdict = where_needed(
            undecided, lambda: _examine(eq, point, tolerance, undecided, solve), verdict
        )
    # G(P) is blind to a small error in K, which an inverse without pivoting may have left.
    gain_error = norm(point.S + mul(point.R, point.K))
    gain_is_right = gain_error <= tolerance.error_allowed() * (norm(point.R) * norm(point.K))
    return first_failure(
        (is_root, Status.DIVERGED),
        (verdict != Status.NOT_STABILIZED, Status.NOT_STABILIZED),
        (maximizer, Status.R11_NOT_NEGATIVE),
        (minimizer, Status.R22_NOT_POSITIVE),
        (verdict == Status.SUCCESS, verdict),
        (gain_is_right, Status.PRECISION_EXHAUSTED),
    )
