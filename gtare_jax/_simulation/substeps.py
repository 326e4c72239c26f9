"""How finely to cut the intervals of a noisy simulation.

A substep is a Strang splitting: half a step of the exact drift, a step of the noise, and the other
half. A fast mode depends only on the most recent noise, so an interval is cut into segments that
halve towards both its ends, each with equally many substeps. That number is raised until the
scheme's own second moments, which need no sampling, stop changing. Those are computed in float64,
with a bound on their rounding errors. No choice depends on the scaling of the states.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._linalg.exponential import STIFFNESS_BITS, flows
from .._linalg.lyapunov import Lyapunov
from .._primitives.extrema import clip, max_over, maximum, minimum
from .._primitives.floats import epsilon
from .._primitives.loops import MOST_REPEATS
from .._primitives.products import matmul
from .._runtime.chunks import from_stacks, to_stacks
from .._runtime.sharding import vary_together
from .closed_loop import Dynamics, Loop, known_times, over_intervals

# At first a substep is at most this fraction of the noise's time constant.
_NOISE_STEP = 0.05
# An interval has segments if each of those substeps spans more time constants than this.
_STIFF = 16
# The shortest segment spans at most this many of the fastest time constants.
_SHORTEST_SEGMENT = 4
# The bias that is accepted in any second moment: the sampling error of half a million paths.
_BIAS = 2e-3
# The rounding errors of a substep are at most this many times eps times its terms.
_ROUNDINGS = 1000


class Subdivision(NamedTuple):
    """For each interval, how often its segments halve, and how many substeps each has."""

    halvings: Array
    each: Array

    @property
    def total(self) -> Array:
        return self.each * jnp.where(self.halvings == 0, 1, 2 * self.halvings + 2)


class Drift(NamedTuple):
    """What the drift does in half a substep, or in a whole discrete step."""

    E: Array  # takes the state on
    M: Array  # the cost is x'Mx
    fading: Array | float  # the discount is exp(-fading)


# For a substep's index: its length, and its drift.
Substep: TypeAlias = Callable[[Array], tuple[Array, Drift]]


def substeps_of(dynamics: Dynamics, interval: Array, subdivision: Subdivision) -> Substep:
    longest = interval / subdivision.each.astype(interval.dtype)
    A, M, rate = to_stacks((dynamics.L.A, dynamics.M, dynamics.discount_rate))
    E, costs, *_ = from_stacks(flows(A, longest / 2, M, rate))
    assert costs is not None

    def substep(index: Array) -> tuple[Array, Drift]:
        segment = index // subdivision.each
        from_the_end = minimum(segment, 2 * subdivision.halvings + 1 - segment)
        level = subdivision.halvings + 2 - maximum(from_the_end, 1)
        level = jnp.where(subdivision.halvings == 0, 0, level)
        h = longest / (2**level).astype(longest.dtype)
        return h, Drift(E[level], costs[level], 0.0 if rate is None else rate[0, 0, 0] * h / 2)

    return substep


class _Moments(NamedTuple):
    X: Array
    rounding: Array  # the rounding errors of X lie between this and its negative
    peak: Array  # the largest mean squares of x and u in this interval, without cancellation
    cost: Array  # in this interval
    cost_change: Array  # that it may have
    weight: Array  # the discount since the interval began


def _after_noise(dynamics: Dynamics, X: Array, h: Array) -> Array:
    """The second moment after a step of the noise.

    Half the additive noise comes before the rest.
    """
    additive = 0 if dynamics.W is None else h / 2 * dynamics.W
    X = to_stacks(X + additive)
    if dynamics.L.C is not None:
        noise = to_stacks(Lyapunov(jnp.zeros_like(dynamics.M), dynamics.L.C, None)).adjoint()
        X += h * noise(X + h / 2 * noise(X))
    return from_stacks(X) + additive


def _scheme_moments(loop: Loop, subdivision: Subdivision) -> tuple[Array, Array]:
    """The scheme's mean squares and cost for each interval, and the change that each may have."""
    n, dtype = len(loop.x0), loop.x0.dtype
    tiny = float(jnp.finfo(dtype).tiny) ** 0.75

    def squares(rows: Array, X: Array) -> Array:
        return jnp.sum(matmul(rows, X) * rows, -1)

    def interval(
        state: tuple[Array, Array], dynamics: Dynamics, length: Array, subdivision: Subdivision
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        substep = substeps_of(dynamics, length, subdivision)
        outputs = jnp.concatenate([jnp.eye(n, dtype=dtype), dynamics.K])

        def drift(now: _Moments, half: Drift) -> _Moments:
            terms = squares(matmul(abs(outputs), abs(half.E)), abs(now.X))
            change = jnp.sum(abs(half.M) * (_BIAS * abs(now.X) + abs(now.rounding)))
            cost, change = (
                now.cost + now.weight * jnp.sum(half.M * now.X),
                now.cost_change + now.weight * change,
            )
            X, rounding = (matmul(matmul(half.E, Y), half.E.T) for Y in now[:2])
            rounding += jnp.diag(_ROUNDINGS * epsilon(X) * terms[:n])
            weight = now.weight * jnp.exp(-half.fading)
            return _Moments(X, rounding, maximum(now.peak, terms), cost, change, weight)

        def step(index: Array, now: _Moments) -> _Moments:
            h, half = substep(index)
            now = drift(now, half)
            rounding = _after_noise(dynamics._replace(W=None), now.rounding, h)
            return drift(now._replace(X=_after_noise(dynamics, now.X, h), rounding=rounding), half)

        zero = jnp.zeros((), dtype)
        start = vary_together(
            _Moments(*state, jnp.zeros(len(outputs), dtype), zero, zero, zero + 1)
        )
        end = lax.fori_loop(jnp.int32(0), subdivision.total, step, start)
        values = jnp.append(squares(outputs, end.X), end.cost)
        floor = abs(squares(outputs, end.rounding)) + tiny
        # In a loop that decays as a whole the bias accumulates, so it is allowed once for each
        # factor e of the decay.
        faded = -jnp.log(max_over(abs(values[:n]) / (end.peak[:n] + tiny)) + tiny)
        allowed = _BIAS * maximum(faded, 1) * abs(values[:-1]) + floor
        return end[:2], (values, jnp.append(allowed, end.cost_change))

    X = matmul(loop.x0, loop.x0.T) / loop.x0.shape[1]
    return over_intervals(interval, (X, jnp.zeros_like(X)), loop, subdivision)[1]


class _Refinement(NamedTuple):
    factor: Array  # of the subdivision that `moments` belong to
    moments: Array
    settled: Array  # for each interval, whether the subdivision before this one was fine enough


def choose_substeps(loop: Loop) -> tuple[Subdivision, Array]:
    """The subdivision of one noisy loop's intervals, and up to which of them it is fine enough."""
    (L, _, K, *_), n, h = loop.dynamics, len(loop.x0), loop.intervals
    # The sum of the |A_ii| estimates the fastest rate of decay. The sum over `intensity` estimates
    # the rate at which multiplicative noise increases the second moment.
    time_constants = h * jnp.sum(abs(jnp.diagonal(L.A, axis1=-2, axis2=-1)), -1)
    C = jnp.zeros_like(L.A) if L.C is None else L.C
    intensity = jnp.sum(C.reshape(*C.shape[:-2], n, C.shape[-2] // n, n) ** 2, -2)
    needed = h * jnp.sqrt(jnp.sum(intensity * intensity.mT, (-2, -1))) / _NOISE_STEP
    halvings = clip(jnp.ceil(jnp.log2(time_constants / _SHORTEST_SEGMENT)), 0, STIFFNESS_BITS - 2)
    halvings = jnp.where(time_constants > _STIFF * maximum(needed, 1), halvings, 0)
    # The middle segments are a quarter of the interval.
    needed = maximum(jnp.ceil(jnp.where(halvings == 0, needed, needed / 4)), 1)
    first = Subdivision(
        halvings.astype(jnp.int32), minimum(needed, MOST_REPEATS + 1).astype(jnp.int32)
    )

    def so_far(flags: Array) -> Array:
        return known_times(flags)[1:]

    def possible(factor: Array) -> Array:
        return so_far((first.total <= MOST_REPEATS // factor) & (h >= 0))

    def subdivided_by(factor: Array, wanted: Array) -> Subdivision:
        return Subdivision(
            jnp.where(wanted, first.halvings, 0), jnp.where(wanted, first.each * factor, 1)
        )

    def refine(last: _Refinement) -> _Refinement:
        # The count is not simply doubled, because an oscillation that the last subdivision aliased
        # would be aliased again.
        factor = 2 * last.factor + 1
        moments, allowed = _scheme_moments(
            loop, subdivided_by(factor, possible(last.factor.clip(1)))
        )
        settled = ~jnp.any(abs(moments - last.moments) > allowed, -1) & (last.factor > 0)
        return _Refinement(factor, moments, settled)

    def unfinished(now: _Refinement) -> Array:
        return (now.factor <= 1) | jnp.any(~now.settled & possible(now.factor))

    blank = jnp.zeros((len(h), n + K.shape[-2] + 1), h.dtype)
    start = vary_together(_Refinement(jnp.int32(0), blank, jnp.zeros(len(h), bool)), h)
    # No subdivision is possible once the factor passes `MOST_REPEATS`, which bounds the loop.
    end = lax.while_loop(unfinished, refine, start)
    resolved = so_far(end.settled) & possible(end.factor // 2)
    return subdivided_by(end.factor // 2, resolved), resolved
