"""What `simulate` and `second_moment` share: their arguments, batches and failures."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._game.arrays import as_operand
from .._game.equation import Equation, closed_loop, running_cost
from .._game.game import Game, blocks_of
from .._game.parts import Parts, equation_from, to_parts
from .._linalg.loops import MOST_REPEATS
from .._linalg.lyapunov import Lyapunov
from .._runtime.chunks import from_stacks, to_stacks
from .._runtime.internals import Tracer
from .._runtime.masking import all_finite, only_where
from .._runtime.sharding import batch_of, on_each_device
from .._runtime.warnings import warn
from .._solution.solution import describe
from .._solution.status import Status
from .._solution.throw import raise_on_failure

Result = TypeVar("Result")


class Arguments(NamedTuple):
    game: Game
    K1: Array | None
    K2: Array | None
    x0: Array  # n x 1
    intervals: Array  # between the times

    def parts(self) -> Parts:
        return to_parts(self.game, K1=self.K1, K2=self.K2, x0=self.x0)


class Loop(NamedTuple):
    """Closed loops. Every array has all the batch's axes."""

    L: Lyapunov
    M: Array  # the cost rate is x'Mx
    K: Array
    x0: Array
    intervals: Array


def read(game: Game, K1: Any, K2: Any, x0: Any, ts: Any) -> tuple[Arguments, Array]:
    """The checked arguments, and the times."""
    if x0 is None or ts is None:
        raise TypeError("x0 and ts are required; got None.")
    n, x0, ts = blocks_of(game)["A"].shape[-1], as_operand("x0", x0), as_operand("ts", ts)
    if (x0.shape[-1:] or (1,)) != (n,):
        raise ValueError(f"x0 has shape {x0.shape}; expected a vector of n = {n} states.")
    if ts.ndim != 1 or len(ts) == 0:
        raise ValueError(f"ts has shape {ts.shape}; expected a vector of at least one time.")
    # Differences come first: late times that float32 cannot tell apart still give their steps.
    if isinstance(ts, Tracer):
        intervals = jnp.diff(ts)
    else:
        times = np.asarray(ts, float)
        intervals = np.diff(times)
        if not (np.isfinite(times).all() and (intervals >= 0).all()):
            raise ValueError("ts must be finite and in increasing order.")
        if game.discrete and (times % 1).any():
            raise ValueError("The game is discrete, so ts must hold whole step numbers.")
    gains = as_operand("K1", K1), as_operand("K2", K2)
    return Arguments(game, *gains, x0.reshape(*x0.shape[:-1], n, 1), jnp.asarray(intervals)), ts


def each_game(function: Callable[..., Result], loop: Loop, *others: Any) -> Result:
    """Map a function of one loop over the batch."""
    for _ in loop.M.shape[:-2]:
        function = jax.vmap(function)
    return function(loop, *others)


def known_times(resolved: Array) -> Array:
    """For each time, whether all the intervals before it were resolved."""
    failures = jnp.cumsum(~resolved, -1, jnp.int32)
    return jnp.pad(failures, [(0, 0)] * (resolved.ndim - 1) + [(1, 0)]) == 0


def whole_steps(loop: Loop) -> tuple[Array, Array]:
    """The steps in each interval of a discrete loop, and whether it can be run."""
    steps = lax.stop_gradient(loop.intervals)
    resolved = (steps >= 0) & (steps <= MOST_REPEATS) & (steps % 1 == 0)
    return jnp.where(resolved, steps, 0).astype(jnp.int32), resolved


def for_each_loop(
    function: Callable[[Loop, Any], tuple[Result, Array]], arguments: Arguments, other: Any = None
) -> tuple[Result, Array]:
    """Apply a function to each device's share of the loops, and of `other`, and add a status.

    It returns its result, and for each game whether every interval was short enough.
    """
    parts = arguments.parts()
    rank = len(batch_of(parts))
    intervals = lax.broadcast_to_rank(arguments.intervals.astype(parts["A"].dtype), rank + 1)

    def close(eq: Equation, extras: dict[str, Array], intervals: Array) -> Loop:
        stacked, K = to_stacks((eq, extras["K"]))
        L, M = from_stacks((closed_loop(stacked, K), running_cost(stacked, K)))
        return Loop(L, M, extras["K"], extras["x0"], intervals)

    def on_a_device(inputs: tuple[Parts, Array, Any]) -> tuple[Result, Array]:
        parts, intervals, other = inputs
        data = (*equation_from(parts), intervals)
        finite = all_finite(data, rank)
        result, resolved = function(close(*only_where(finite, data)), other)
        status = jnp.where(resolved, jnp.int32(Status.SUCCESS), jnp.int32(Status.STEP_LIMIT))
        status = jnp.where(finite, status, jnp.int32(Status.NONFINITE_INPUT))
        return only_where(finite, result, jnp.nan), status

    return on_each_device(on_a_device, (parts, intervals, other), rank)


_TOO_LONG = (
    "An interval of ts needs more than 65,536 substeps, so the results are NaN from there on. "
    "The noise is strong or the loop is fast: add times to ts."
)
_TOO_MANY = (
    "An interval of ts is not a whole number of steps from 0 to 65,536, so the results are NaN "
    "from there on. If it is longer, add steps to ts."
)


def report(result: Result, status: Array, arguments: Arguments, throw: bool) -> Result:
    """`result`, after raising any failure, or else warning of one that its inputs do not show."""

    def wording(status: Status) -> str:
        limit = _TOO_MANY if arguments.game.discrete else _TOO_LONG
        return limit if status == Status.STEP_LIMIT else status.message

    if throw:
        return raise_on_failure(result, status, wording, arguments.parts())
    if not isinstance(status, Tracer) and status.is_fully_addressable:
        too_long = np.asarray(status) == Status.STEP_LIMIT
        if too_long.any():
            warn(describe(too_long * Status.STEP_LIMIT, wording))
    return result
