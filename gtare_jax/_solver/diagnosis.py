"""Find the cause of a failure. Without evidence for another, it is PRECISION_EXHAUSTED."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._game.equation import Equation
from .._game.scaling import without_cheap_inputs
from .._game.system_matrices import has_definite_cost
from .._linalg.doubling import estimate_rate, solve_riccati
from .._linalg.lyapunov import Lyapunov
from .._linalg.stabilizability import IDENTITY_SHARE, distance_to_unstabilizable
from .._primitives.elimination import is_positive_definite
from .._primitives.extrema import minimum
from .._primitives.floats import epsilon, ratio, scale_of
from .._primitives.loops import where_needed
from .._primitives.norms import every, norm, row_sums, squared_norm
from .._primitives.products import mul
from .._primitives.stacks import Flag, Matrix, Number, fill, identity, t
from .._runtime.batching import over_problems
from .._runtime.chunks import revisit
from .._runtime.sharding import broadcast
from .._solution.status import Status, first_failure
from .methods.homotopy import Homotopy
from .task import Transformation

# A plant counts as unstabilizable if a relative change of each entry of A and B by eps to this
# power makes it so. In float64 that is 90 rounding errors, which allows for plants that were
# computed. In float32 it is 7, or stabilizable plants in an ill-conditioned basis would count too.
_STABILIZABILITY_DIGITS = 0.875
# Below this `stabilizability_margin`, no change of basis will show the plant to be stabilizable.
CERTAIN_MARGIN = 0.3
# A combination of inputs is free if its weight and its effect are within this many rounding errors
# of zero.
_FREE_ROUNDINGS = 100
# Balancing finds the rate of a game to within this factor.
_RATE_SLACK = 4
# The cost of stabilizing a barely controllable pole can come out too small by a factor of eps to
# this power, because rounding adds to the tiny inputs in `_distance`.
_VALUE_DIGITS = 0.25


def _distance(L: Lyapunov, B: Matrix, active: Flag, goal: Number | float) -> Number:
    """The entrywise distance of a balanced (A, B) to an unstabilizable pair, down to `goal`."""
    eps, eye = epsilon(B), jnp.broadcast_to(identity(L.A), L.A.shape)
    L, B = L.time_scaled(scale_of(norm(L.A))), B / scale_of(norm(B))
    # After a short step, most of a discrete A's digits go to the identity.
    coarseness = 1 + IDENTITY_SHARE * L.identity_norm()

    def search() -> Number:
        # With a tiny extra input to every state an LQR solution exists, and its P is huge along the
        # modes that need those inputs. Shifting the poles outwards makes this so for poles on the
        # stability boundary too.
        quadratic_term, limit = mul(B, t(B)) + eps * eye, jnp.finfo(B.dtype).nmant
        push = eps ** (1 / 3) / (1 if L.h is None else 1 + L.h)
        pushed, margin = L.shifted_by(-push), goal * coarseness
        rate = estimate_rate(pushed.A, quadratic_term, eye)
        P, *_ = solve_riccati(
            pushed.A, quadratic_term, eye, pushed.h, rate, active, eps**0.5, limit, pivot=True
        )
        # So a moderate P shows that the distance to an unstabilizable pair exceeds `margin`.
        huge = active & ~(norm(P) * (margin**2 + eps) < eps**_VALUE_DIGITS * (push - margin))
        P = jnp.where(every(jnp.isfinite(P)), P, 0)
        found = distance_to_unstabilizable(L.A, B, L.h, P, huge, CERTAIN_MARGIN * goal)
        return jnp.where(huge, found, 1)

    return where_needed(active, search, fill(L.A, 1))


def is_unstabilizable(A: Array, B: Array, discrete: bool, wanted: Array) -> Array:
    """Whether each balanced pair (A, B) of plain matrices is unstabilizable, to within rounding.

    It is false, at no cost, for those that are not `wanted`.
    """

    def examine(chunk: tuple[tuple[Matrix, Matrix], Flag, Flag]) -> Flag:
        (A, B), _, active = chunk
        L = Lyapunov(A - identity(A), None, fill(A, 1)) if discrete else Lyapunov(A, None, None)
        allowed = epsilon(A) ** _STABILIZABILITY_DIGITS
        return _distance(L, B, active, allowed) <= allowed

    def on_flat_batch(problems: tuple[Array, Array, Array]) -> Array:
        A, B, wanted = broadcast(problems)
        return revisit(examine, (A, B), jnp.zeros_like(wanted), wanted[:, 0, 0], A.shape[-1])

    problems = lax.stop_gradient((A, B, wanted[..., None, None]))
    return over_problems(on_flat_batch, problems)[..., 0, 0]


def _free_inputs(eq: Equation) -> Number:
    """A failure status if a discrete game has an input direction without weight or effect."""
    effects = jnp.concatenate([X for X in (eq.R, eq.B, eq.D) if X is not None], -3)
    # However small a weight is, it counts.
    effects = ratio(effects, row_sums(jnp.abs(effects)))
    gram, m1 = mul(t(effects), effects), eq.maximizers or 0
    gram *= 1 - _FREE_ROUNDINGS * epsilon(gram) * identity(gram)
    second = Status.SINGULAR_WEIGHT if eq.maximizers is None else Status.R22_NOT_POSITIVE
    return first_failure(
        (is_positive_definite(gram[..., :m1, :m1, :]), Status.R11_NOT_NEGATIVE),
        (is_positive_definite(gram[..., m1:, m1:, :]), second),
    )


def cause_from_homotopy(origin: Transformation, path: Homotopy, ran_away: Flag) -> Number:
    """The cause that a homotopy points to, if no root near its end is certified.

    Rounding can make P jump just before it breaks the homotopy off. So a broken homotopy counts as
    diverging only if the one before it diverged too, which `ran_away` says.
    """
    eps, noisy = epsilon(origin.eq.A), origin.eq.C is not None
    real, imaginary = (norm(origin.value(X)) for X in (path.P.real, path.P.imag))
    # Im P is the damping over the margin of stability, until rounding keeps it from falling
    # further.
    marginal = path.imaginary * eps**0.5 > path.damping
    moderate = real * squared_norm(origin.eq.B) < eps**-0.25
    critical = (
        marginal
        & moderate
        & (path.moved <= eps**0.125)
        & (imaginary <= eps**0.25 * (real + eps**0.5))
    )
    return first_failure(
        (~(path.runs_away & noisy & (ran_away | ~path.broken)), Status.NOT_STABILIZED),
        (~critical, Status.CRITICAL),
        (path.real | ~(path.settled | noisy & (path.damping < eps)), Status.NO_SOLUTION_FOUND),
        (jnp.zeros_like(critical), Status.PRECISION_EXHAUSTED),
    )


def stabilizability_margin(eq: Equation, rate: Number, active: Flag) -> Number:
    """The distance to an unstabilizable plant, relative to what rounding of the data explains.

    At 1 or below, the plant counts as unstabilizable. `rate` is the typical size of the poles in
    the best basis that was found.
    """
    # In an ill-conditioned basis A is far larger than its poles, and every plant seems close to an
    # unstabilizable one. So the allowance shrinks with the true rate.
    allowed = epsilon(rate) ** _STABILIZABILITY_DIGITS * minimum(1, _RATE_SLACK * rate)
    eq = without_cheap_inputs(eq)
    return (_distance(eq.open_loop, eq.B, active, allowed) + epsilon(rate)) / allowed


def has_unknown_cause(status: Number) -> Flag:
    """Whether a failure leaves its cause open. A wrong sign at the stabilizing root does not."""
    signs = (status == Status.R11_NOT_NEGATIVE) | (status == Status.R22_NOT_POSITIVE)
    return (status != Status.SUCCESS) & ~signs


def diagnose(eq: Equation, status: Number, margin: Number) -> Number:
    """The status of each game, from the suspected cause and the `stabilizability_margin`."""
    unexplained = has_unknown_cause(status)
    # A definite problem that is stabilizable has a real root, unless it is critical.
    impossible = has_definite_cost(eq) & (status == Status.NO_SOLUTION_FOUND)
    status = jnp.where(impossible, Status.PRECISION_EXHAUSTED.value, status)
    if eq.h is not None:
        status = jnp.where(unexplained & ((fault := _free_inputs(eq)) != 0), fault, status)
    return jnp.where(margin <= 1, Status.NOT_STABILIZED.value, status)
