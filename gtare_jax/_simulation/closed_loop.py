"""What `simulate`, `second_moment` and `rollout` share: their arguments, batches and failures."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._game.arrays import as_operand, require
from .._game.assembly import Parts, equation_from, whole_parts
from .._game.equation import closed_loop, running_cost
from .._game.game import Game, blocks_of
from .._linalg.lyapunov import Lyapunov
from .._primitives.double_double import DoubleDouble, two_sum
from .._primitives.loops import MOST_REPEATS
from .._runtime.chunks import from_stacks, to_stacks
from .._runtime.concrete import is_concrete
from .._runtime.masking import all_finite, only_where
from .._runtime.sharding import batch_of, broadcast, on_each_device
from .._runtime.warnings import warn
from .._solution.messages import Messages
from .._solution.solution import describe
from .._solution.status import Status, first_failure
from .._solution.throw import raise_on_failure
from .._solver.offsets import input_status, masked

Result = TypeVar("Result")
State = TypeVar("State")

_MOST_NUMBERS = 10**9


class Arguments(NamedTuple):
    game: Game
    strategies: dict[str, Array | None]  # K1, K2, k1 and k2
    x0: Array  # n x 1
    intervals: Array  # between the times
    remainders: Array  # what rounding to the type of the game has taken from each

    def parts(self) -> Parts:
        return whole_parts(self.game, x0=self.x0, **self.strategies)


class Dynamics(NamedTuple):
    """A closed loop with its cost. If there are offsets, its last state is always 1."""

    L: Lyapunov
    M: Array  # the cost rate is x'Mx
    K: Array
    W: Array | None
    discount_rate: Array | None

    @property
    def is_noisy(self) -> bool:
        return self.L.C is not None or self.W is not None


class Loop(NamedTuple):
    """Closed loops. Every array has all the batch's axes."""

    dynamics: Dynamics  # with one more axis if each interval has its own
    x0: Array  # a column, or one for each path
    intervals: Array

    @property
    def varies(self) -> bool:
        return self.dynamics.M.ndim > self.x0.ndim


def loop_of(whole: Parts, intervals: Array) -> Loop:
    """The closed loops of parts that have the constant state, if they need it."""
    eq, extras = equation_from(whole)
    stacked, K = to_stacks((eq, extras["K"]))
    L, M = from_stacks((closed_loop(stacked, K), running_cost(stacked, K)))
    dynamics = Dynamics(L, M, extras["K"], extras.get("W"), extras.get("discount_rate"))
    return Loop(dynamics, extras["x0"], intervals)


def over_intervals(
    step: Callable[..., tuple[State, Result]], start: State, loop: Loop, *others: Any
) -> tuple[State, Result]:
    """Scan one loop with step(state, dynamics, length, *others), recomputed in reverse mode."""

    def interval(state: State, inputs: tuple[Any, ...]) -> tuple[State, Result]:
        return step(state, inputs[0] or loop.dynamics, *inputs[1:])

    inputs = loop.dynamics if loop.varies else None, loop.intervals, *others
    return lax.scan(jax.checkpoint(interval), start, inputs)


def width_of(game: Game) -> int:
    """The number of states and inputs."""
    blocks = blocks_of(game)
    return sum(blocks[name].shape[-1] for name in ("A", "R11", "R22") if name in blocks)


def check_size(count: int, cause: str) -> None:
    """Refuse a result that would hold too many numbers for each game."""
    if count > _MOST_NUMBERS:
        raise ValueError(
            f"With {cause}, the result would hold {count:.3g} numbers for each game, and the limit "
            f"is {_MOST_NUMBERS:.0e}. Cut the work into several calls."
        )


def read_state(game: Game, x0: Any) -> Array:
    """The first state, as a column."""
    require({"x0": x0}, "x0")
    n, x0 = blocks_of(game)["A"].shape[-1], as_operand("x0", x0)
    if (x0.shape[-1:] or (1,)) != (n,):
        raise ValueError(f"x0 has shape {x0.shape}; expected a vector of n = {n} states.")
    return x0.reshape(*x0.shape[:-1], n, 1)


def read_times(game: Game, ts: Any) -> Array:
    """The checked times."""
    ts = as_operand("ts", ts)
    if ts.ndim != 1 or len(ts) == 0:
        raise ValueError(f"ts has shape {ts.shape}; expected a vector of at least one time.")
    if is_concrete(ts):
        times = np.asarray(ts, float)
        if not (np.isfinite(times).all() and (np.diff(times) >= 0).all()):
            raise ValueError("ts must be finite and in increasing order.")
        if game.discrete and (times % 1).any():
            raise ValueError("The game is discrete, so ts must hold whole step numbers.")
    return ts


def intervals_of(ts: Any, dtype: Any) -> DoubleDouble:
    """The interval that begins at each time, as the sum of two numbers of the type. The last is 0.

    Late times that the type cannot tell apart then still give their intervals.
    """
    xp = np if is_concrete(ts) else jnp
    ts = np.asarray(ts, float) if is_concrete(ts) else ts.astype(float)
    exact = two_sum(xp.concatenate([ts[1:], ts[-1:]]), -ts)
    high = exact.high.astype(dtype)
    return DoubleDouble(high, ((exact.high - high.astype(ts.dtype)) + exact.low).astype(dtype))


def read(game: Game, x0: Any, ts: Any, **strategies: Any) -> tuple[Arguments, Array]:
    """Check the arguments, and return them with the times."""
    if x0 is None or ts is None:
        raise TypeError("x0 and ts are required; got None.")
    x0, ts = read_state(game, x0), read_times(game, ts)
    strategies = {name: as_operand(name, X) for name, X in strategies.items()}
    intervals = (jnp.asarray(X[:-1]) for X in intervals_of(ts, game.A.dtype))
    return Arguments(game, strategies, x0, *intervals), ts


def each_game(function: Callable[..., Result], loop: Loop, *others: Any) -> Result:
    """Map a function of one loop over the batch."""
    for _ in loop.x0.shape[:-2]:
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
    function: Callable[[Parts, DoubleDouble, Any], tuple[Result, Array]],
    arguments: Arguments,
    other: Any = None,
) -> tuple[Result, Array]:
    """Apply a function to each device's share of the parts, the intervals and `other`.

    It gives a result and a status, and sees zeros for a game whose data are not valid.
    """
    parts = arguments.parts()
    rank = len(batch_of(parts))
    intervals = DoubleDouble(*(lax.broadcast_to_rank(X, rank + 1) for X in arguments[-2:]))

    def on_a_device(inputs: tuple[Parts, DoubleDouble, Any]) -> tuple[Result, Array]:
        parts, intervals, other = inputs
        parts, intervals = broadcast((parts, intervals), rank)
        own = input_status(parts)
        status = first_failure(
            (own == 0, own), (all_finite(intervals, rank), Status.NONFINITE_INPUT)
        )
        valid = status == 0
        result, later = function(masked(parts, valid), only_where(valid, intervals), other)
        return only_where(valid, result, jnp.nan), jnp.where(valid, later, status)

    return on_each_device(on_a_device, (parts, intervals, other), rank)


_TOO_LONG = (
    "An interval of ts needs more than 65,536 substeps, or spans too many time constants for the "
    "matrix exponential, so the results are NaN from there on. "
    "The noise is strong or the loop is fast: add times to ts."
)
_TOO_MANY = (
    "An interval of ts is not a whole number of steps from 0 to 65,536, so the results are NaN "
    "from there on. If it is longer, add steps to ts."
)


def report(
    result: Result,
    status: Array,
    game: Game,
    inputs: Callable[[], Parts],
    throw: bool,
    imprecise: str = "",
) -> Result:
    """Return `result`.

    With `throw` raise any failure, and otherwise warn of an interval that could not be followed.
    `imprecise` is the message for `PRECISION_EXHAUSTED`.
    """

    def explain(status: Status) -> str:
        limit = _TOO_MANY if game.discrete else _TOO_LONG
        messages = Messages(blocks_of(game), game.discrete)
        own = {Status.STEP_LIMIT: limit, Status.PRECISION_EXHAUSTED: imprecise}
        return own.get(status) or messages.of(status.name)

    if throw:
        return raise_on_failure(result, status, explain, inputs())
    if is_concrete(status):
        statuses = np.asarray(status)
        cut_short = np.isin(statuses, [Status.STEP_LIMIT, Status.PRECISION_EXHAUSTED])
        if cut_short.any():
            warn(describe(cut_short * statuses, explain))
    return result
