"""Games, replies and sampling times for the plants of `function_families`."""

import contextlib

import numpy as np

from tests import oracles

from ..workload import Blocks
from . import exact_games
from .exact_loops import stability
from .exact_norms import descent
from .exact_plans import Unfinished
from .families import Generator, _decades, _skew
from .function_families import as_a_game, loop_of_a_game, system
from .function_reference import widen
from .shape import Shape

_REGIMES = 3


def _with_player_1(rng: Generator, shape: Shape, x: Blocks, game: Blocks, least: float) -> Blocks:
    """Its gamma^2 is at least so many times that of the loop, if the loop is stable."""
    game = game | {"B1": x["Bw"][:, : shape.m1], "R11": np.zeros((shape.m1, shape.m1))}
    game |= {"D1": x["Dw"][..., : shape.m1]} if shape.input_noise else {}
    wide, above = widen({"K2": 0 * x["K"]} | game), None
    if stability(wide, shape):
        above = descent(exact_games.against(wide, "2", shape.discrete), gap=0.05)
    square = float(above[-1][0]) if above else 1e3
    return game | {"R11": -square * least * 10 ** rng.uniform(0, 1) * np.eye(shape.m1)}


def game(rng: Generator, shape: Shape, family: str, faster: bool = True) -> Blocks:
    """The family's plant with cheap or dear control. Half the noise-free regulators run away."""
    x = system(rng, shape, family, opened=False)
    A, Cz, Dzu = x["A"], x["Cz"], x["Dzu"] * _decades(rng, shape, -3, 3)
    if faster and not (shape.channels or shape.m1) and rng.random() < 0.5:
        speed = rng.uniform(0, 1) ** 0.5
        A = A * 20**speed if shape.discrete else A + speed * oracles.radius(A) * np.eye(shape.n)
    others = rng.integers(2) * 0.1 * x["states"]
    found = {"A": A, "Q": Cz.T @ Cz + others.T @ others, "S2": 0.5 * Dzu.T @ Cz}
    found["B2"] = x["Bw"][:, -shape.m2 :] if shape.m2 == 2 and rng.random() < 0.5 else x["Bu"]
    found["R22"] = Dzu.T @ Dzu + 0.1 * abs(Dzu).max() ** 2 * np.eye(shape.m2)
    found |= {name: x[key] for name, key in (("C", "C"), ("D2", "Du")) if key in x}
    return _with_player_1(rng, shape, x, found, 1.05) if shape.m1 else found


def descriptor(rng: Generator, shape: Shape, family: str) -> Blocks:
    """E is graded or skewed. It multiplies the family's plant, or else only the state's change."""
    x, condition = game(rng, shape, family), _decades(rng, shape, 0, 12)
    E = _skew(rng, shape.n, condition) / condition
    if rng.random() < 0.3:
        E = np.diag(rng.permutation(np.geomspace(1, 1 / condition, shape.n)))
    a, b = (E @ x["A"], E @ x["B2"]) if rng.random() < 0.7 else (x["A"], x["B2"])
    return {"a": a, "b": b, "q": x["Q"], "r": x["R22"], "e": E, "s": x["S2"].T}


def switching(rng: Generator, shape: Shape, family: str) -> Blocks:
    """The regimes differ in speed and in weights, and one may lose its inputs."""
    x, sizes = game(rng, shape, family, faster=False), (_REGIMES, 1, 1)
    found = {name: np.stack([X] * _REGIMES) for name, X in x.items()}
    found["A"][1:] *= rng.choice([0.5, 0.75, 1], sizes)[1:]
    found["B2"] *= rng.uniform(0.5, 2, found["B2"].shape)
    found["B2"][-1] *= rng.random() < 0.7
    weights = 10 ** rng.uniform(-1, 1, sizes)
    found |= {name: found[name] * weights for name in ("Q", "S2", "R22")}
    return found | {"transitions": _transitions(rng, shape)}


def switching_loop(rng: Generator, shape: Shape, family: str) -> Blocks:
    """The first regime is the family's loop. The others are slower, or in discrete time faster."""
    x, sizes = loop_of_a_game(rng, shape, family), (_REGIMES, 1, 1)
    found = {name: np.stack([X] * _REGIMES) for name, X in x.items()}
    speeds, weights = rng.choice([0.5, 0.75, 1], sizes), 2.0 ** rng.integers(-3, 4, sizes)
    speeds[0] = 1
    found |= {name: found[name] * speeds for name in ("A", "B2")}
    found |= {name: found[name] * weights for name in ("Q", "S2", "R22")}
    return found | {"transitions": _transitions(rng, shape)}


def _transitions(rng: Generator, shape: Shape) -> np.ndarray:
    """The rates have few bits, so that each row has its exact sum."""
    T = rng.integers(4, size=(_REGIMES, _REGIMES)) / 8 * (1 - np.eye(_REGIMES))
    T *= 2.0 ** rng.integers(-12, 1 if shape.discrete else 8)
    return T + np.diag(shape.discrete - T.sum(1))


def _with_both_gains(rng: Generator, shape: Shape, family: str) -> Blocks:
    """The family's loop under K2, and no K1 yet. One time in ten player 1 has no best reply."""
    x = system(rng, shape, family)
    found = _with_player_1(rng, shape, x, as_a_game(x, shape), 0.8)
    return found | {"K1": np.zeros((shape.m1, shape.n))}


def reply(rng: Generator, shape: Shape, family: str) -> Blocks:
    """Player 1 replies, but with `shape.cross` player 2 does."""
    x = gains(rng, shape, family) if shape.cross else _with_both_gains(rng, shape, family)
    return {name: X for name, X in x.items() if name != ("K2" if shape.cross else "K1")}


def gains(rng: Generator, shape: Shape, family: str) -> Blocks:
    """Half of the pairs are near the saddle point."""
    x, found = _with_both_gains(rng, shape, family), None
    if rng.random() < 0.5:
        with contextlib.suppress(Unfinished, ZeroDivisionError):
            found = exact_games.roots([exact_games.game_of(widen(x), shape.discrete)])
    if not found:
        return x
    K = found[0].K.rounded()
    K *= 1 + _decades(rng, shape, -7, -1) * rng.standard_normal(K.shape)
    return x | {"K1": K[: shape.m1], "K2": K[shape.m1 :]}


def sampled(rng: Generator, shape: Shape, family: str) -> Blocks:
    """The sampling time is near the time constant of one of the poles, but nothing overflows."""
    x = as_a_game(system(rng, shape, family, opened=False), shape)
    poles = np.linalg.eigvals(x["A"])
    rate = max(abs(rng.choice(poles)), shape.eps * abs(poles).max()) or 1
    dt = min(10 ** rng.uniform(-3, 2) / rate, 5 / max(poles.real.max(), 1e-30))
    return {name: X for name, X in x.items() if name != "K2"} | {"dt": np.array(dt)}
