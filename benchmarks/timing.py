"""Time two things in turn, so that their ratio survives a noisy machine."""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

ROUNDS = 7
# A timed stretch shorter than this is repeated, to rise above the clock and the scheduler.
_SHORTEST = 0.1


class Ratio(NamedTuple):
    """The median of a ratio over the rounds, and its range."""

    median: float
    low: float
    high: float

    @classmethod
    def of(cls, top: np.ndarray, bottom: np.ndarray) -> "Ratio":
        return cls(*map(float, np.percentile(top / bottom, [50, 0, 100])))

    def __str__(self) -> str:
        return f"{self.median:.3g} ({self.low:.3g} to {self.high:.3g})"


def seconds(run: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - start


def in_turn(*timers: Callable[[], float], rounds: int = ROUNDS) -> np.ndarray:
    """For each timer, its time in each round."""
    for timer in timers:
        timer()
    repeats = [int(np.clip(_SHORTEST / seconds(timer), 1, 200)) for timer in timers]
    times = np.empty((len(timers), rounds))
    for turn in range(rounds):
        for place, timer in enumerate(timers):
            # The threads of the last contestant spin for a moment before they sleep.
            time.sleep(_SHORTEST)
            times[place, turn] = np.median([timer() for _ in range(repeats[place])])
    return times


def compiled(function: Callable[..., Any], *arguments: Any) -> tuple[Callable[[], Any], float]:
    """The function compiled and bound to its arguments, and the time that compiling took."""
    start = time.perf_counter()
    program = jax.jit(function).lower(*arguments).compile()
    return lambda: program(*arguments), time.perf_counter() - start


def duration(value: float) -> str:
    unit, factor = ("µs", 1e6) if value < 1e-3 else ("ms", 1e3) if value < 1 else ("s", 1)
    return f"{value * factor:.3g} {unit}"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"
