"""The H-infinity norm of a stable noise-free system in continuous time.

The method is that of Bruinsma and Steinbuch (1990), which converges quadratically. The Hamiltonian
for a gamma has the eigenvalue j omega exactly if gamma is a singular value of G(j omega). Between
two such frequencies the gain may exceed gamma, and the largest gain that is found there is the next
gamma.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._primitives import lapack
from .._primitives.extrema import min_over
from .._primitives.floats import as_complex, epsilon, scale_of
from .._primitives.loops import choose, iterate
from .._primitives.matrices import eye_like, size_of
from .._primitives.products import matmul
from .._runtime.batching import over_problems
from .._runtime.chunks import from_stacks, to_stacks
from .._runtime.compiling import in_operand_precision
from .._runtime.masking import all_finite, only_where
from .._runtime.sharding import broadcast, vary_together
from .division import invert, left_divide
from .eigenvalues import eigenvalues
from .state_space import StateSpace

_STEP_LIMIT = 40
# An eigenvalue counts as imaginary up to this damping ratio. Accepting a wrong one costs only one
# more evaluation of the gain.
_IMAGINARY = 0.1
# An arbitrary frequency, relative to the typical pole. A gain that is zero here, as well as at the
# poles' frequencies, is taken to be zero everywhere.
_GENERIC_FREQUENCY = 0.6180339887


def _solve(M: Array, B: Array) -> Array:
    return from_stacks(lapack.solve(*to_stacks((M, B))))


def _pencil(A: Array, frequency: Array) -> Array:
    """j omega I - A. An infinite frequency counts as zero here, and its states are masked later."""
    return lax.complex(-A, jnp.where(jnp.isinf(frequency), 0, frequency) * eye_like(A))


def _largest_singular(G: Array) -> tuple[Array, Array]:
    finite = all_finite(G, 1)
    found = from_stacks(lapack.largest_singular(to_stacks(only_where(finite, G))))
    return only_where(finite, found, jnp.nan)


def _response(system: StateSpace, frequency: Array, states: Array) -> tuple[Array, Array]:
    """G(j omega) from (j omega I - A)^-1 B, and those states."""
    states = jnp.where(jnp.isinf(frequency), 0, states)
    return matmul(as_complex(system.C), states) + as_complex(system.D), states


def _reciprocal(system: StateSpace) -> StateSpace:
    """The system with the transfer function G(1 / s)."""
    A, B, C, D = system
    inverse = _solve(A, eye_like(A) + 0 * A)
    moved = matmul(inverse, B)
    return StateSpace(inverse, moved, -matmul(C, inverse), D - matmul(C, moved))


def _hamiltonian(system: StateSpace, gamma: Array) -> Array:
    """The Hamiltonian matrix for gamma.

    For an infinite gamma its eigenvalues are the poles and their negatives.
    """
    A, B, C, D = system
    B, D = B / gamma, D / gamma
    # Both off-diagonal blocks get the same size, and their entries stay in range.
    unit = jnp.sqrt(scale_of(size_of(B))) / jnp.sqrt(scale_of(size_of(C)))
    B, C = B / unit, C * unit
    coupling = jnp.concatenate([matmul(D.mT, C), B.mT], -1)
    top = jnp.concatenate([A, jnp.zeros_like(A)], -1)
    bottom = -jnp.concatenate([matmul(C.mT, C), A.mT], -1)
    spread = jnp.concatenate([B, -matmul(C.mT, D)], -2)
    through_w = matmul(spread, _solve(eye_like(D) - matmul(D.mT, D), coupling))
    return jnp.concatenate([top, bottom], -2) + through_w


def _crossings(system: StateSpace, reciprocal: StateSpace, gamma: Array) -> tuple[Array, Array]:
    """Sorted frequencies, then NaN, that include all at which gamma is a singular value.

    The second result says whether they could be computed. Eigenvalues that are far smaller than the
    Hamiltonian have few digits. If there are any, those of the reciprocal system are added.
    """

    def step(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        second, found, computed, wanted = state
        H = _hamiltonian(choose(second == 1, reciprocal, system), gamma)
        values = eigenvalues(H)[..., None]
        sizes = jnp.abs(values)
        imaginary = jnp.abs(values.real) <= _IMAGINARY * sizes
        kept = (
            wanted & (values.imag >= 0) & jnp.where(jnp.isinf(gamma), values.real <= 0, imaginary)
        )
        frequencies = jnp.where(kept, jnp.where(second == 1, 1 / sizes, sizes), jnp.nan)
        found = lax.dynamic_update_index_in_dim(found, frequencies, second, 2)
        stiff = ~(min_over(sizes, -2, keepdims=True) > epsilon(H) ** 0.25 * size_of(H))
        return second + 1, found, computed & (~wanted | jnp.isfinite(size_of(sizes))), stiff

    count, n, _ = system.A.shape
    yes = ~jnp.isnan(gamma)
    first = vary_together((jnp.full((count, 2 * n, 2), jnp.nan, gamma.dtype), yes, yes))
    _, found, computed, _ = lax.while_loop(
        lambda state: (state[0] < 2) & state[3].any(), step, (jnp.int32(0), *first)
    )
    # Rounding may have taken the lowest or the highest off the axis, next to zero or infinity.
    ends = jnp.stack([jnp.nanmin(found, (1, 2)) / 4, jnp.nanmax(found, (1, 2)) * 4], 1)
    ends = jnp.where(jnp.isnan(found[..., 1]).all(1, keepdims=True), jnp.nan, ends)
    return jnp.sort(jnp.concatenate([found.reshape(count, 4 * n), ends], 1)), computed


class _Search(NamedTuple):
    gain: Array  # the largest so far
    frequency: Array  # where that is
    direction: Array  # the w that has that gain
    gamma: Array  # the next to be tested: infinity at first, and NaN when none is left


def _search(system: StateSpace, margin: float) -> _Search:
    """Find the peak gain of a flat batch. It is within `margin` of the norm, or NaN."""
    reciprocal = _reciprocal(system)

    def try_frequency(frequency: Array, best: _Search) -> _Search:
        pencil = _pencil(system.A, jnp.where(jnp.isnan(frequency), 0, frequency))
        response, _ = _response(system, frequency, _solve(pencil, as_complex(system.B)))
        gain, direction = _largest_singular(response)
        better = ~jnp.isnan(frequency) & ((gain > best.gain) | jnp.isnan(gain))
        return choose(better, _Search(gain, frequency, direction, best.gamma), best)

    def step(last: _Search) -> _Search:
        crossings, computed = _crossings(system, reciprocal, last.gamma)
        middles = jnp.sqrt(crossings) * jnp.sqrt(jnp.roll(crossings, -1, 1))
        ends = jnp.array([[0, jnp.inf, _GENERIC_FREQUENCY]], middles.dtype).repeat(len(middles), 0)
        first = jnp.isinf(last.gamma[:, 0])
        trials = jnp.where(first, jnp.concatenate([ends, crossings[:, :-3]], 1), middles)
        count = (~jnp.isnan(trials)).sum(1, dtype=jnp.int32).max()
        best = lax.fori_loop(
            jnp.int32(0), count, lambda k, best: try_frequency(trials[:, k, None, None], best), last
        )
        gain = jnp.where(computed, best.gain, jnp.nan)
        goes_on = jnp.where(jnp.isinf(last.gamma), gain > 0, gain > last.gamma)
        return best._replace(gain=gain, gamma=jnp.where(goes_on, gain * (1 + margin), jnp.nan))

    zero = jnp.zeros_like(system.A[:, :1, :1])
    start = _Search(
        zero - jnp.inf, zero, as_complex(jnp.zeros_like(system.B[:, :1].mT)), zero + jnp.inf
    )
    end = iterate(step, start, lambda now: ~jnp.isnan(now.gamma), _STEP_LIMIT)
    return end._replace(gain=jnp.where(jnp.isnan(end.gamma), end.gain, jnp.nan))


class _Peak(NamedTuple):
    gain: Array
    point: Array  # a column of the frequency, and the real and imaginary parts of w
    resolvent: Array  # (j omega I - A)^-1


def _margin(like: Array) -> float:
    return epsilon(like) ** 0.5 / 2


def _find_peak(system: StateSpace) -> tuple[_Peak, Array, Array]:
    """The peak, a bound on its change under one rounding of the data, and the size of its terms."""
    system = broadcast(system)
    gain, frequency, w, _ = _search(system, _margin(system.A))
    pencil = _pencil(system.A, frequency)
    resolvent = _solve(pencil, eye_like(pencil) + 0 * pencil)
    response, states = _response(system, frequency, matmul(resolvent, as_complex(system.B)))
    z = jnp.conj(matmul(response, w)).mT / as_complex(jnp.where(gain > 0, gain, 1))
    costates = matmul(matmul(z, as_complex(system.C)), resolvent)
    x, w_size = jnp.abs(matmul(states, w)), jnp.abs(w)
    y = jnp.where(jnp.isinf(frequency), 0, jnp.abs(costates))
    _, B, C, D = (jnp.abs(X) for X in system)
    terms = matmul(jnp.abs(z), matmul(C, x) + matmul(D, w_size)) + matmul(y, matmul(B, w_size))
    rounding_error = epsilon(gain) * (terms + matmul(y, matmul(jnp.abs(pencil), x)))
    return (
        _Peak(gain, jnp.concatenate([frequency, w.real, w.imag], -2), resolvent),
        rounding_error,
        terms,
    )


def _gain_at(system: StateSpace, point: Array, resolvent: Array) -> Array:
    """The gain |G(j omega) w| / |w| at the frequency omega, for the input direction w."""
    frequency, m = point[..., :1, :], system.B.shape[-1]
    w = lax.complex(point[..., 1 : 1 + m, :], point[..., 1 + m :, :])
    states = left_divide(_pencil(system.A, frequency), resolvent, as_complex(system.B))
    z = matmul(_response(system, frequency, states)[0], w)
    top, bottom = (jnp.sum(X.real**2 + X.imag**2, -2, keepdims=True) for X in (z, w))
    return jnp.where(top > 0, jnp.sqrt(jnp.where(top > 0, top / bottom, 1)), 0)


@jax.custom_jvp
def _point(system: StateSpace, peak: _Peak) -> Array:
    """The peak's frequency and direction, as functions of the system.

    Only the norm's higher derivatives need the derivative of these.
    """
    return peak.point


@_point.defjvp
@in_operand_precision
def _(primals: tuple[StateSpace, _Peak], tangents: tuple[StateSpace, Any]) -> tuple[Array, Array]:
    (system, peak), point = primals, _point(*primals)
    start, m = jnp.where(jnp.isinf(peak.point), 0, peak.point), system.B.shape[-1]

    def objective(system: StateSpace, point: Array) -> Array:
        # The gain ignores the length and phase of w, and an infinite frequency. This fixes them.
        moved = jnp.where(jnp.isinf(peak.point), point, point - start)
        along, (a, b) = moved[..., 1:, :], jnp.split(start[..., 1:, :], [m], -2)
        drift = (jnp.sum(along * jnp.concatenate(X, -2), -2) ** 2 for X in ((a, b), (-b, a)))
        fixed = jnp.where(jnp.isinf(peak.point[..., 0, :]), moved[..., 0, :] ** 2, 0)
        point = jnp.where(jnp.isinf(peak.point), peak.point, point)
        return jnp.sum(_gain_at(system, point, peak.resolvent)[..., 0] - sum(drift, fixed))

    slope, here = jax.grad(objective, 1), jnp.where(jnp.isinf(peak.point), 0, point)

    def column(direction: Array) -> Array:
        return jax.jvp(lambda x: slope(system, x), (here,), (direction + 0 * here,))[1][..., 0]

    directions = lax.broadcast_to_rank(jnp.eye(2 * m + 1, dtype=here.dtype), here.ndim)
    curvature = jax.vmap(column, -1, -1)(directions[..., None, :])
    pushed = jax.jvp(lambda system: slope(system, here), (system,), (tangents[0],))[1]
    known = peak.gain > 0
    inverse = only_where(known, invert(curvature)[0])
    return point, -left_divide(only_where(known, curvature), inverse, only_where(known, pushed))


@jax.custom_jvp
def _gain(system: StateSpace, peak: _Peak) -> Array:
    return peak.gain


@_gain.defjvp
@in_operand_precision
def _(primals: tuple[StateSpace, _Peak], tangents: tuple[StateSpace, Any]) -> tuple[Array, Array]:
    # The peak is a maximum, so to first order it does not matter that it moves.
    (system, peak), point = primals, _point(*primals)
    change = jax.jvp(lambda X: _gain_at(X, point, peak.resolvent), (system,), (tangents[0],))[1]
    return _gain(*primals), change


def peak_gain(system: StateSpace, active: Array) -> Array:
    """An upper bound on the norm of each `active` system, whose poles are of about unit size.

    It is NaN for the others, and where rounding leaves fewer than a quarter of the digits.
    """
    # NaN ends the search at once.
    fixed = only_where(active, lax.stop_gradient(system), jnp.nan)
    peak, rounding_error, terms = over_problems(_find_peak, fixed)
    eps, upper = epsilon(rounding_error), peak.gain * (1 + _margin(rounding_error)) + rounding_error
    # A norm of zero has no digits to lose.
    known = (rounding_error <= eps**0.25 / 4 * peak.gain) | (upper <= eps ** (2 / 3) * terms)
    known &= peak.gain >= 0
    system, peak = only_where(known, (system, peak))
    peak = peak._replace(point=jnp.where(known, peak.point, 1))
    gain = _gain(system, peak)
    return jnp.where(known, gain + (upper - peak.gain), jnp.nan)[..., 0, 0]
