"""Families of finite horizons near and beyond the limit at which their plan ceases to exist."""

from collections.abc import Callable

import numpy as np

from ..workload import Blocks
from .exact_plans import Unfinished
from .families import Generator, _weighted
from .plan_families import (
    _decades,
    _drift,
    _modes,
    _often_rotated,
    _posed,
    _random,
    _rough_plan,
    _timed,
    _weakened,
)
from .shape import Shape


def _from_the_limit(path: Callable[[float], Blocks], shape: Shape, margin: float) -> Blocks | None:
    """The problem at 1 + margin times the last point of the path that has a plan, by bisection."""
    low, high = 2.0**-10, 2.0**6
    try:
        while high / low > 1 + min(abs(margin) / 2, 0.2):
            middle = (low * high) ** 0.5
            low, high = (low, middle) if _rough_plan(path(middle), shape).causes else (middle, high)
    except Unfinished:
        return None
    return path((1 + margin) * (high if margin > 0 else low))


def _game(rng: Generator, shape: Shape, margin: float) -> Blocks | None:
    if not shape.m1:
        return None
    x = _timed(rng, shape, _random(rng, shape), 10 ** rng.uniform(0, 1))
    return _from_the_limit(lambda s: _weakened(x, s), shape, margin)


def near_the_limit(rng: Generator, shape: Shape) -> Blocks | None:
    """Player 1 has 0.7 to 0.99997 of the greatest strength that leaves a plan."""
    return _game(rng, shape, -0.3 / _decades(rng, shape, 0, 4))


def beyond_the_limit(rng: Generator, shape: Shape) -> Blocks | None:
    """Player 1 has 1.0003 to 4 times that strength."""
    return _game(rng, shape, 3 / _decades(rng, shape, 0, 4))


def brief_escapes(rng: Generator, shape: Shape) -> Blocks | None:
    """The plan fails between two times, and the Hamiltonian's flow may look harmless at both.

    Either the first state is alone with player 1, and its P is a tangent that is small and positive
    at every time. Or player 1 pushes an oscillator for a moment before player 2 can answer.
    """
    if not shape.m1 or shape.discrete:
        return None
    x, eye = _weighted(_random(rng, shape)), np.eye(shape.n)
    x |= {name: X / 100 for name, X in x.items() if name[0] in "CD" or name == "R12"}
    x["B1"] = np.outer(eye[0], np.eye(shape.m1)[0])
    if shape.n > 1 and rng.random() < 0.6:
        x["B2"][0], x["B2"][1] = 0, 3
        x |= {"A": 6 * _modes(rng, shape.n, 0), "Q": x["Q"] / 100}
        x = _timed(rng, shape, x | {"P_end": 10 ** rng.uniform(1, 4) * eye}, shape.length)
        x = _from_the_limit(lambda s, x=x: _weakened(x, s), shape, 1 / _decades(rng, shape, 0, 3))
        return x and _often_rotated(rng, shape, x)
    rates = rng.uniform(2, 30, 2000)
    phases = np.outer(rates, shape.ts[-1] - shape.ts) % np.pi
    others = np.outer(1 - eye[0], 1 - eye[0])
    x |= {name: x[name] * others for name in ("A", "Q", "P_end")}
    x["B2"][0], x["Q"][0, 0] = 0, rates[(phases.max(1) < 1.3).argmax()] ** 2
    return _often_rotated(rng, shape, _timed(rng, shape, x, shape.length))


def indefinite_costs(rng: Generator, shape: Shape) -> Blocks | None:
    """Q or P_end has a negative part, on either side of the most that leaves a lower bound."""
    x, duration = _random(rng, shape), 10 ** rng.uniform(0, 1)
    if shape.n > 1 and rng.random() < 0.3:
        x["A"] = _drift(shape, 3 * _modes(rng, shape.n, 0), duration)
    x, v = _posed(rng, shape, x, duration), rng.standard_normal(shape.n)
    name, margin = rng.choice(["Q", "P_end"]), rng.choice([-0.5, 2]) / _decades(rng, shape, 0, 3)
    return _from_the_limit(lambda s: x | {name: x[name] - 8 * s * np.outer(v, v)}, shape, margin)
