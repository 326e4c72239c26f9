"""Bracket the best level of a batch of plants. Nothing here is differentiated."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._runtime.masking import for_each_entry
from .._runtime.sharding import vary_together
from .._solution.solution import Solution
from .._solution.status import Status
from .._solver import Auto, probe, with_status
from . import _axes
from ._plant import Plant, batch_shape
from ._synthesis import attain

# Until it has a bracket, the search lengthens its stride in log(gamma) by this factor.
_STRIDE_GROWTH = 4
# Enough to stride across the whole range of a float, and then to bisect every bit of one.
_TRIALS = 120
# Close to the best level these failures do not say which side of it they are on. Without noise
# NOT_STABILIZED is among them, as gamma has no bearing on whether the plant is stabilizable.
_ROUNDING = (Status.CRITICAL, Status.PRECISION_EXHAUSTED)


def method_for(dtype: jax.typing.DTypeLike) -> Auto:
    """Near the best level P is as sensitive as 1 / (gamma - best), and has fewer digits."""
    return Auto(rtol=float(jnp.finfo(dtype).eps) ** 0.25 / 16)


def _level_range(dtype: jax.typing.DTypeLike) -> tuple[float, float]:
    """The levels that are searched: the squares of their squares are still normal numbers."""
    smallest = float(jnp.finfo(dtype).tiny) ** 0.25
    return smallest, 1 / smallest


class _Bracket(NamedTuple):
    low: Array  # the highest level that failed, or 0
    high: Array  # the lowest level that was attained, or infinity
    refuted: Array  # the highest level that failed for a reason other than rounding
    trial: Array  # NaN once the search is over
    stride: Array
    solution: Solution  # at `high`, or the last failure while there is none


def _guess(plant: Plant, gamma: Array) -> Solution:
    """A Solution of which only the verdict means anything, and that only as a hint."""
    plausible = probe(plant.game(gamma)).plausible
    status = jnp.where(plausible, Status.SUCCESS.value, Status.NO_SOLUTION_FOUND.value)
    return Solution(gamma, gamma, gamma, plausible, status.astype(jnp.int32), gamma, gamma)


def _bisect(
    attempt: Callable[[Array], Solution],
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
        closed, check = high <= low * (1 + rtol), high / (1 + slack)
        unsure = closed & (refuted < check) & (old.trial > check * (1 + slack / 4))
        # Rounding can blur any one failure, so a level halfway there is tried first.
        check = jnp.where(old.trial > check * (1 + 0.75 * slack), check * (1 + slack / 2), check)
        over = ~searching | (closed & ~unsure) | (high <= smallest) | (low >= largest)
        keep = attained | (searching & jnp.isinf(high))
        return count + 1, _Bracket(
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

    zero = jnp.zeros_like(guess)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, guess))
    start = _Bracket(zero, zero + jnp.inf, zero, guess, zero + stride, blank)
    return lax.while_loop(
        lambda state: (state[0] < _TRIALS) & jnp.any(~jnp.isnan(state[1].trial)),
        step,
        (jnp.int32(0), vary_together(start)),
    )[1]


def search(plant: Plant, rtol: float) -> tuple[Array, Array, Solution]:
    """An attained level within `rtol` of the best, a level that is not, and the solution."""
    dtype = plant.A.dtype
    eps = float(jnp.finfo(dtype).eps)
    # The loop's gain is so close to the level it was designed for that rounding could tip it
    # over. So a quarter of the tolerance goes on top of that level, and the rest to the search.
    headroom, rtol = 1 + rtol / 4, max(0.7 * rtol, 4 * eps)
    slack = max(2 * rtol, eps**0.25 / 2)
    guess, stride = vary_together(jnp.ones(batch_shape(plant), dtype), plant), 0.5
    doubtful, basis, turned, method = _ROUNDING, None, plant, method_for(dtype)
    if all(X is None for X in (plant.C, plant.Dw, plant.Du)):
        doubtful = (*_ROUNDING, Status.NOT_STABILIZED)
        # An uncertified search costs a fraction, and usually leaves two levels to confirm.
        rough = _bisect(functools.partial(_guess, plant), guess, stride, rtol / 2, 1)
        found = jnp.isfinite(rough.high)
        guess, stride = jnp.where(found, rough.high * (1 + rtol / 4), guess), 0.95 * rtol
        basis = _axes.pole_axes(plant, guess)
        # On its own axes P keeps half its digits, and a gain so large needs them.
        turned, method = _axes.turn(plant, basis), Auto(rtol=eps**0.5)
    end = _bisect(
        lambda gamma: attain(turned.game(gamma), method),
        guess,
        stride,
        rtol,
        slack,
        doubtful,
    )
    # At a best level of zero, rounding is what ends the search.
    size = jnp.linalg.matrix_norm
    negligible = end.high * size(plant.A) <= eps**0.25 * size(plant.Cz) * size(plant.Bw)
    sure = (end.high / (1 + slack) <= end.refuted) | negligible | (end.low == 0)
    # When even the highest level is too low, the disturbance is not what stands in the way.
    status = end.solution.status
    too_low = (status == Status.LEVEL_NOT_ATTAINED) | (status == Status.NO_SOLUTION_FOUND)
    status = jnp.where(too_low, Status.NOT_STABILIZED.value, status)
    status = jnp.where(end.solution.success & ~sure, Status.PRECISION_EXHAUSTED.value, status)
    solution = with_status(end.solution, status)
    if basis is not None:
        solution = _axes.turn_back(solution, basis)
    return jnp.where(solution.success, end.high * headroom, jnp.nan), end.refuted, solution
