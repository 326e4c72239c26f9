"""The plan of a continuous game that has noise or varies in time, by adaptive steps in float64.

The errors of the steps are carried along by the linearized equation. A plan that they spoil is
integrated again with shorter steps. For a derivative the steps are recorded, and taken again.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._game.assembly import symmetric_part
from .._game.equation import coupling
from .._game.scaling import Scaling
from .._primitives.extrema import clip, maximum
from .._primitives.floats import epsilon
from .._primitives.loops import MOST_REPEATS, choose, iterate, repeat
from .._primitives.norms import diagonal, largest_entry
from .._primitives.products import mul
from .._primitives.stacks import Flag, Matrix, Number, constant, fill, identity, rows, t
from .._runtime.batching import over_problems
from .._runtime.chunks import all_at_once, from_stacks, to_stacks
from .._runtime.sharding import vary_together
from .._solution.status import Status, first_failure
from .extrapolation import COUNTS, Step, carried, change_over, sizes_of, slope_at
from .intervals import Span, balancing, blocks_at, equation_of, length_of, with_their_ends
from .precision import Fields, Precision, Sizes, Verdict
from .time_axis import Stacks, over_steps
from .weight import weight_at

# The relative error of each step is at most this share of the plan's tolerance, and in the second
# pass at most `_FINEST`.
_STEP_SHARE, _FINEST = 3e-4, 1e-13
# For derivatives it is at most this, whatever the type of the data.
_COARSEST_RECORD = 1e-8
# The linearized equation may have an error that is so many times larger: in the first pass, and
# in the second or for derivatives.
_SLACK, _LEAST_SLACK = 1e4, 100
# The errors are carried at this order, and count so many times.
_ROUGH_ORDER, _MARGIN = 3, 4
# Extrapolation magnifies the rounding errors of a step's change about so many times.
_MAGNIFIED = 256
# The next step is this fraction of the one that would just meet the tolerance, within these
# factors.
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.8, 0.1, 10
# The limit on the steps for the whole horizon, and the further steps that each time in ts allows.
_STEPS, _STEPS_PER_TIME = 2**14, 16
# A step shorter than `_SHORTEST_STEP` eps t has met a singularity. Its cause is read from P
# extrapolated by `_STEPS_AHEAD` such steps.
_SHORTEST_STEP, _STEPS_AHEAD = 8, 1000
# It is the game's own if the errors of P can move it by at most this share of the time to go.
_SAME_TIME = 1e-4


class _March(NamedTuple):
    P: Matrix
    error: Matrix | None  # an estimate for P, unless the steps are recorded
    # A change of P, which the linearized equation carries along. Where P is at rest it has no local
    # error, so only this shows that a step would damp a mode that grows.
    change: Matrix
    before: Number  # the time to go at the end of this interval
    time: Number  # from there
    h: Number  # the step to try next
    status: Number
    tries: Number
    steps: Number
    record: Array | None  # the share of its interval that each step took


def _share(span: Span, time: Number) -> Number:
    return time / jnp.where(span.length > 0, span.length, 1)


def _cause_of_a_stall(span: Span, now: _March, h: Number, G: Matrix) -> Number:
    ahead, found = _STEPS_AHEAD * h, fill(G, Status.DIVERGED.value, np.int32)
    eq = span.at(_share(span, now.time + ahead))[0]
    if not eq.has_fixed_weight or span.varies:
        signs = weight_at(eq, now.P + ahead * G).status
        found = jnp.where(signs == 0, found, signs)
    if now.error is None:
        return found
    sure = largest_entry(now.error) <= _SAME_TIME * (now.before + now.time) * largest_entry(G)
    if span.varies:
        sure |= weight_at(eq, 0 * G).status == found
    return jnp.where(sure, found, Status.PRECISION_EXHAUSTED.value)


def _attempt(span: Span, n: int, tolerance: Number, limit: int, now: _March) -> _March:
    active, eps = (now.status == 0) & (now.time < span.length), epsilon(now.P)
    arrives = now.time + now.h / _SAFETY >= span.length
    time, share = jnp.where(arrives, span.length, now.time + now.h), _share(span, now.time)
    slope = slope_at(*span.at(share), now.P)
    step = Step.of(now.P, slope.G, time - now.time, active, n)
    Z, local = change_over(span, share, now.P, slope, step, COUNTS)
    P = now.P + Z

    L = slope_at(*span.at((share + _share(span, time)) / 2), now.P + Z / 2).L
    change, its_error = carried(
        L, now.change, step._replace(scales=jnp.ones_like(step.scales)), COUNTS
    )
    size = maximum(largest_entry(change), 1)
    slack = jnp.where((tolerance <= _FINEST) | (now.error is None), _LEAST_SLACK, _SLACK)
    excess = largest_entry(local / sizes_of(abs(now.P) + abs(P), n))
    excess = maximum(excess, largest_entry(its_error) / size / slack) / tolerance
    eq, error = span.at(_share(span, time))[0], now.error
    if not eq.has_fixed_weight or span.varies:
        excess = jnp.where(weight_at(eq, P).status == 0, excess, jnp.nan)
    if error is not None:
        rounding = eps * diagonal(abs(now.P) + _MAGNIFIED * abs(Z)) * identity(P)
        error = carried(L, error + rounding, step, COUNTS[:_ROUGH_ORDER])[0] + local

    accepted = active & (excess <= 1)
    factor = _SAFETY * excess ** (-1 / len(COUNTS))
    h = step.h * clip(jnp.where(jnp.isnan(factor), 0, factor), _LEAST_FACTOR, _MOST_FACTOR)
    h = jnp.where(accepted & arrives, maximum(h, now.h), h)
    stalled = h <= _SHORTEST_STEP * eps * (now.before + now.time) + float(jnp.finfo(P.dtype).tiny)
    stalled |= accepted & ~(largest_entry(P) < float(jnp.finfo(P.dtype).max) ** 0.75)
    status = first_failure(
        (~stalled, _cause_of_a_stall(span, now, h, slope.G)),
        (now.tries < limit - 1, Status.STEP_LIMIT),
    )
    record = now.record
    if record is not None:
        place, taken = jnp.where(accepted, now.steps, limit), _share(span, step.h)
        record = record.at[jnp.arange(len(record)), place[:, 0, 0, 0]].set(
            taken[:, 0, 0, 0], mode="drop"
        )
    new = choose(
        accepted, (P, error, change / size, time), (now.P, now.error, now.change, now.time)
    )
    steps = now.steps + accepted.astype(jnp.int32)
    return _March(*new[:3], now.before, new[3], h, status, now.tries + 1, steps, record)


def _limit(stacks: Stacks) -> int:
    times = stacks["length"].shape[-4]
    return max(min(_STEPS + _STEPS_PER_TIME * times, MOST_REPEATS), 2 * times)


def _start(stacks: Stacks, scaling: Scaling, status: Number) -> _March:
    last = {name: X[..., -1, :, :, :] for name, X in stacks.items()}
    P, zero = scaling.to_scaled(symmetric_part(last["P_end"])), jnp.zeros_like(status)
    slope, indices = slope_at(*Span(last, scaling).at(0.0), P), np.arange(1, rows(P) + 1)
    # This can be any definite matrix that is unlikely to be a fixed point of the loop.
    change = constant(np.minimum.outer(indices, indices) / rows(P), P) + jnp.zeros_like(P)
    h, status = (
        _LEAST_FACTOR / (1 + slope.L.size()),
        jnp.where(status == 0, slope.weight.status, status),
    )
    return _March(P, jnp.zeros_like(P), change, fill(P, 0), fill(P, 0), h, status, zero, zero, None)


def _across(span: Span, n: int, tolerance: Number, limit: int, now: _March) -> _March:
    now = iterate(
        functools.partial(_attempt, span, n, tolerance, limit),
        now,
        lambda now: (now.status == 0) & (now.time < span.length),
        limit,
        scratch=("record",),
    )
    return now._replace(before=now.before + span.length, time=jnp.zeros_like(now.time))


def _unscaled(span: Span, P: Matrix) -> tuple[Matrix, Matrix]:
    """The user's P and K at the start of an interval."""
    return span.scaling.from_scaled(P), span.scaling.gain_from_scaled(slope_at(*span.at(1.0), P).K)


def _pass(
    sizes: Sizes, precision: Precision, stacks: Stacks, status: Number, tolerance: Number
) -> Fields:
    scaling, count = balancing(sizes.n, stacks), stacks["length"].shape[-4]
    horizon, limit = stacks["length"].sum(-4), _limit(stacks)

    def interval(
        state: tuple[_March, Verdict], now: Stacks
    ) -> tuple[tuple[_March, Verdict], Fields]:
        span = Span(now, scaling)
        march = _across(span, sizes.n, tolerance, limit, state[0])
        assert march.error is not None
        (eq, W), (P, K) = span.at(1.0), _unscaled(span, march.P)
        slope, own = slope_at(eq, W, march.P), equation_of(blocks_at(now, 1.0))
        terms = precision.eps * mul(abs(slope.weight.inverse), abs(t(eq.B)), abs(march.P))
        in_K = _MARGIN * abs(slope.weight.solve(coupling(eq, march.error, slope.L))) + terms
        errors = _MARGIN * scaling.from_scaled(march.error), scaling.gain_from_scaled(in_K)
        weight = slope.weight.R / scaling.input / t(scaling.input) * scaling.rate
        accurate, peaks = precision.judge(
            sizes, (P, K), errors, (horizon * own.Q, horizon * weight), state[1].peaks
        )
        status = first_failure(
            (march.status == 0, march.status),
            (slope.weight.status == 0, slope.weight.status),
            (accurate, Status.PRECISION_EXHAUSTED),
            (precision.is_in_range(P), Status.DIVERGED),
        )
        return (march._replace(status=status), state[1].after(status, peaks)), sizes.split(P, K)

    start = _start(stacks, scaling, status), Verdict.at_the_end(horizon, count)
    (_, verdict), found = over_steps(interval, start, with_their_ends(stacks), count, reverse=True)
    return verdict.on(found, masked=True)


def by_steps(sizes: Sizes, precision: Precision, stacks: Stacks) -> Fields:
    """The checked plans of a batch of stacks with one lane, as in `by_the_flow`."""
    given = stacks["status"][..., 0, :, :, :]

    def again(state: tuple[Fields, Number]) -> tuple[Fields, Number]:
        last, passes = state
        tolerance = jnp.where(passes == 0, _STEP_SHARE * precision.tolerance, _FINEST)
        idle = jnp.where(wanted(state), given, Status.STEP_LIMIT.value)
        found = _pass(sizes, precision, stacks, idle, tolerance)
        return choose(wanted(state)[..., None, :, :, :], found, last), passes + 1

    def wanted(state: tuple[Fields, Number]) -> Any:
        status, passes = state[0]["status"][..., 0, :, :, :], state[1]
        return (passes == 0) | ((passes == 1) & (status == Status.PRECISION_EXHAUSTED))

    times, like = stacks["length"].shape[-4], stacks["A"][..., :1, :1, :1, :]
    shapes = sizes.shapes(stacks["B2"].shape[-2], times, times)
    blank = {k: jnp.zeros_like(like, shape=(len(like), *X, 1)) for k, X in shapes.items()}
    start = vary_together(
        (Verdict.at_the_end(given, 0).on(blank, masked=False), jnp.zeros_like(given))
    )
    return lax.while_loop(lambda state: jnp.any(wanted(state)), again, start)[0]


def _record(n: int, tolerance: float, stacks: Stacks) -> tuple[Any, Array, Flag]:
    """Each interval's first step and count of steps; the steps; and whether they are complete."""
    scaling, limit = balancing(n, stacks), _limit(stacks)
    start = _start(stacks, scaling, first_failure((stacks["solved"][:, 0], Status.STEP_LIMIT)))
    start = start._replace(error=None, record=jnp.zeros_like(start.h, shape=(len(start.h), limit)))

    def interval(march: _March, now: Stacks) -> tuple[_March, tuple[Number, Number]]:
        new = _across(Span(now, scaling), n, fill(march.h, tolerance), limit, march)
        return new, (march.steps, new.steps - march.steps)

    count = stacks["length"].shape[-4]
    end, steps = over_steps(interval, start, with_their_ends(stacks), count, reverse=True)
    assert end.record is not None
    return steps, end.record[..., None], end.status == 0


def with_derivatives(sizes: Sizes, precision: Precision, stacks: Stacks) -> tuple[Matrix, Matrix]:
    """P and K of games that are `solved`, unchecked. The arrays are in float64."""
    n, rank = sizes.n, stacks["A"].ndim - 4
    work = functools.partial(_record, n, min(_STEP_SHARE * precision.tolerance, _COARSEST_RECORD))
    fixed = from_stacks(lax.stop_gradient(stacks))
    steps, record, finished = over_problems(functools.partial(all_at_once, work), fixed, rank)
    scaling, (firsts, counts) = balancing(n, stacks), to_stacks(steps)

    def interval(P: Matrix, now: Stacks) -> tuple[Matrix, tuple[Matrix, Matrix]]:
        span = Span(now, scaling)

        def take(index: Array, state: tuple[Matrix, Number]) -> tuple[Matrix, Number]:
            P, share = state
            taken = jnp.take_along_axis(record, (now["first"] + index)[..., 0, 0], -1, mode="clip")
            active = index < now["count"]
            taken = jnp.where(active, taken[..., None, None], 0)
            slope = slope_at(*span.at(share), P)
            step = Step.of(P, slope.G, taken * span.length, active, n)
            return P + change_over(span, share, P, slope, step, COUNTS)[0], share + taken

        P = repeat(take, now["count"], vary_together((P, fill(P, 0))))[0]
        # An interval without length has no step, but a derivative in its length.
        P += jnp.where(length_of(now) == 0, span.length, 0) * slope_at(*span.at(0.5), P).G
        return P, _unscaled(span, P)

    start = scaling.to_scaled(symmetric_part(stacks["P_end"][..., 0, :, :, :]))
    start *= jnp.where(to_stacks(finished), 1, jnp.nan)
    stacks = with_their_ends(stacks) | {"first": firsts, "count": counts}
    return over_steps(jax.checkpoint(interval), start, stacks, firsts.shape[-4], reverse=True)[1]
