"""Bracket the best level of a flat batch of plants in balanced units. It has no derivative."""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._runtime.batching import over_problems
from .._runtime.masking import for_each_entry
from .._runtime.sharding import broadcast, vary_together
from .._solution.status import Status
from .._solver import Auto
from ._plant import Plant

Result = TypeVar("Result")

# Tries each plant's level. Its result is any pytree with the fields `success` and `status`.
Attempt = Callable[[Array], Any]

# Until it has a bracket, the search strides in log(gamma), and each stride is longer by a factor.
_FIRST_STRIDE, _STRIDE_GROWTH = 0.5, 4
# The loop's gain is so close to the level it was designed for that rounding could tip it over.
# So a share of the tolerance goes on top of that level, and most of the rest to the bracket.
_HEADROOM_SHARE, _BRACKET_SHARE = 0.25, 0.7
# Enough to stride across the whole range of a float, and then to bisect every bit of one.
_TRIALS = 120
# Close to the best level these failures do not say which side of it they are on. Without noise
# NOT_STABILIZED is among them, as gamma has no bearing on whether the plant is stabilizable.
_ROUNDING = (Status.CRITICAL, Status.CRITICAL_MEASUREMENT, Status.PRECISION_EXHAUSTED)


def method_for(dtype: jax.typing.DTypeLike) -> Auto:
    """Near the best level P is as sensitive as 1 / (gamma - best), and has fewer digits."""
    return Auto(rtol=float(jnp.finfo(dtype).eps) ** 0.25 / 16)


def check_rtol(rtol: Any) -> float:
    if not (isinstance(rtol, numbers.Real) and 0 < float(rtol) < 1):
        raise ValueError(f"rtol must be a number between 0 and 1; got {rtol!r}.")
    return float(rtol)


def on_a_flat_batch(
    function: Callable[..., Result], rtol: float, plant: Plant, *rest: Any
) -> Result:
    """`function(plant, start, *rest, rtol)`, where `start` is a level of 1 for each plant."""
    inputs = lax.stop_gradient((plant, jnp.ones_like(plant.A[..., 0, 0]), *rest))
    return over_problems(lambda flat: function(*broadcast(flat, 1), rtol), inputs, plant.A.ndim - 2)


def _level_range(dtype: jax.typing.DTypeLike) -> tuple[float, float]:
    """The levels that are searched: the squares of their squares are still normal numbers."""
    smallest = float(jnp.finfo(dtype).tiny) ** 0.25
    return smallest, 1 / smallest


class Found(NamedTuple):
    gamma: Array  # a level that is attained, within `rtol` of the best; NaN on failure
    lower: Array  # one that is not
    solution: Any  # the attempt just under `gamma`, whose own status may be too hopeful
    status: Array


class _Bracket(NamedTuple):
    low: Array  # the highest level that failed, or 0
    high: Array  # the lowest level that was attained, or infinity
    refuted: Array  # the highest level that failed for a reason other than rounding
    trial: Array  # NaN once the search is over
    stride: Array
    solution: Any  # at `high`, or the last failure while there is none


class _Guess(NamedTuple):
    success: Array
    status: Array


def _bisect(
    attempt: Attempt,
    guess: Array,
    stride: float,
    rtol: float,
    slack: float,
    doubtful: tuple[Status, ...] = (),
) -> _Bracket:
    """Stride out from `guess` until the level is bracketed, then halve log(high / low)."""
    smallest, largest = _level_range(guess.dtype)

    def step(state: tuple[Array, _Bracket]) -> tuple[Array, _Bracket]:
        count, old = state
        solution = attempt(old.trial)
        searching = ~jnp.isnan(old.trial)
        attained, failed = searching & solution.success, searching & ~solution.success
        rounding = jnp.isin(solution.status, np.array(doubtful, np.int32))
        high = jnp.where(attained, old.trial, old.high)
        # A success below a failure shows that the failure was rounding: start again from there.
        low = jnp.where(failed, jnp.maximum(old.trial, old.low), old.low)
        low = jnp.where(low < high, low, old.refuted)
        refuted = jnp.where(failed & ~rounding, jnp.maximum(old.trial, old.refuted), old.refuted)

        factor = jnp.exp(old.stride)
        trial = jnp.where(low == 0, high / factor, jnp.sqrt(low) * jnp.sqrt(high))
        trial = jnp.clip(jnp.where(jnp.isinf(high), low * factor, trial), smallest, largest)
        # A bracket whose lower end may be rounding needs a sure failure just below it.
        # Rounding can blur any one failure, so there are two tries: half the slack down, and all.
        closed, first, last = high <= low * (1 + rtol), high / (1 + slack / 2), high / (1 + slack)
        # The last trial tells which are left, with a quarter of the slack to spare for rounding.
        spare = 1 + slack / 4
        unsure = closed & (refuted < last) & (old.trial > last * spare)
        check = jnp.where(old.trial > first * spare, first, last)
        over = ~searching | (closed & ~unsure) | (high <= smallest) | (low >= largest)
        keep = attained | (searching & jnp.isinf(high))
        new = _Bracket(
            low=low,
            high=high,
            refuted=refuted,
            trial=jnp.where(over, jnp.nan, jnp.where(unsure, check, trial)),
            stride=old.stride * _STRIDE_GROWTH,
            solution=jax.tree.map(
                lambda new, old: jnp.where(for_each_entry(keep, new), new, old),
                solution,
                old.solution,
            ),
        )
        return count + 1, vary_together(new)

    zero = jnp.zeros_like(guess)
    blank = jax.tree.map(lambda X: jnp.zeros(X.shape, X.dtype), jax.eval_shape(attempt, guess))
    start = _Bracket(zero, zero + jnp.inf, zero, guess, zero + stride, blank)
    return lax.while_loop(
        lambda state: (state[0] < _TRIALS) & jnp.any(~jnp.isnan(state[1].trial)),
        step,
        (jnp.int32(0), vary_together(start, guess)),
    )[1]


def _slack(rtol: float, dtype: jax.typing.DTypeLike) -> float:
    """How far above the best level an answer may lie, where rounding hides the digits asked for."""
    return max(2 * rtol, float(jnp.finfo(dtype).eps) ** 0.25 / 2)


def _narrowed(rtol: float, dtype: jax.typing.DTypeLike) -> float:
    return max(_BRACKET_SHARE * rtol, 4 * float(jnp.finfo(dtype).eps))


def estimate(is_plausible: Callable[[Array], Array], start: Array, rtol: float) -> Array:
    """A level just above the best of a noise-free plant, or NaN.

    This search certifies nothing. It costs a fraction, and usually leaves two levels to confirm.
    """

    def guess(gamma: Array) -> _Guess:
        return _Guess(is_plausible(gamma), jnp.zeros_like(gamma, jnp.int32))

    rtol = _narrowed(rtol, start.dtype)
    high = _bisect(guess, start, _FIRST_STRIDE, rtol / 2, 1).high
    return jnp.where(jnp.isfinite(high), high * (1 + rtol / 4), jnp.nan)


def search(attempt: Attempt, start: Array, hint: Array | None, rtol: float) -> Found:
    """Close in on the best level, from the `estimate` as a hint unless the plant has noise."""
    dtype = start.dtype
    eps = float(jnp.finfo(dtype).eps)
    headroom, rtol = 1 + _HEADROOM_SHARE * rtol, _narrowed(rtol, dtype)
    slack, stride, doubtful = _slack(rtol, dtype), _FIRST_STRIDE, _ROUNDING
    if hint is not None:
        doubtful = (*_ROUNDING, Status.NOT_STABILIZED)
        # The first stride stays just inside the tolerance, so that it can close the bracket.
        start, stride = jnp.where(jnp.isnan(hint), start, hint), 0.95 * rtol
    end = _bisect(attempt, start, stride, rtol, slack, doubtful)
    lower, floor = end.refuted, end.high / (1 + slack)
    if hint is not None:
        # Rounding would not stop the estimate and the certificate at the same level.
        agreed = (lower < floor) & (jnp.abs(jnp.log(hint / end.high)) <= slack / 2)
        lower = jnp.where(agreed, floor, lower)
    # At a best level of zero, rounding is what ends the search: at about sqrt(eps).
    negligible = end.high <= eps ** (1 / 3)
    sure = (floor <= lower) | negligible | (end.low == 0)
    # When even the highest level is too low, the disturbance is not what stands in the way.
    status = end.solution.status
    too_low = (status == Status.LEVEL_NOT_ATTAINED) | (status == Status.NO_SOLUTION_FOUND)
    status = jnp.where(too_low, Status.NOT_STABILIZED.value, status)
    status = jnp.where(end.solution.success & ~sure, Status.PRECISION_EXHAUSTED.value, status)
    gamma = jnp.where(status == Status.SUCCESS, end.high * headroom, jnp.nan)
    return Found(gamma, lower, end.solution, status)
