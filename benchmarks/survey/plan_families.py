"""Seeded families of finite horizons. Each takes a generator and a shape, and draws one problem.

A problem is the blocks of a game with `P_end` and `p_end`. If the shape is varying, the first axis
of each of the game's blocks is time.
"""

import numpy as np
import scipy.linalg

from ..workload import Blocks
from . import exact_plans, exact_series, families
from .exact_plans import Plan, Unfinished
from .families import Generator, _orthogonal, _weighted
from .shape import Shape

_CONSTANT = ("R11", "discount")


def _decades(rng: Generator, shape: Shape, low: float, high: float) -> float:
    """A power of ten from a range. In float32 the exponent is half as large."""
    return 10 ** (rng.uniform(low, high) / (1 + shape.single))


def _rates(rng: Generator, shape: Shape, low: float, high: float) -> float:
    """A ratio of rates. A series takes steps in proportion to it, so there it is at most 300."""
    return 10 ** rng.uniform(1, 2.5) if shape.needs_series else _decades(rng, shape, low, high)


def _random(rng: Generator, shape: Shape) -> Blocks:
    x, n, normal = families._random(rng, shape), shape.n, rng.standard_normal
    root, noise = normal((2, n, n)) / n**0.5, rng.uniform(0.1, 0.7)
    x |= {name: noise * X for name, X in x.items() if name[0] in "CD"}
    x["P_end"] = root[0] @ root[0].T * rng.choice([0, 1, 1, 10])
    if shape.cross and shape.m1:
        x |= {"S1": 0.1 * normal((shape.m1, n)), "R12": 0.1 * normal((shape.m1, shape.m2))}
    if shape.offsets:
        size, lengths = 10 ** rng.uniform(-2, 2), {"qu1": shape.m1, "qu2": shape.m2}
        lengths |= dict.fromkeys(("bias", "qx", "p_end"), n)
        x |= {name: size * normal(length) for name, length in lengths.items() if length}
        x["discount"] = np.exp(-(10 ** rng.uniform(-3, -1 if shape.discrete else 0)))
    if shape.additive:
        x["W"] = root[1] @ root[1].T + 0.01 * np.eye(n)
        x |= {"sigma": normal((shape.channels, n))} if shape.channels else {}
    return x


def _drift(shape: Shape, A: np.ndarray, duration: float) -> np.ndarray:
    """A continuous A, which a discrete shape samples so that its steps span the duration."""
    return scipy.linalg.expm(A * duration / shape.steps) if shape.discrete else A


def _timed(rng: Generator, shape: Shape, x: Blocks, duration: float) -> Blocks:
    """In the unit of time in which the shape's horizon has about that duration; and varying."""
    speed = 1.0 if shape.discrete else 2.0 ** np.round(np.log2(duration / shape.length))
    # The noise of the whole horizon does not grow with its duration.
    noise = min(1, 10 / shape.steps if shape.discrete else 3 / duration) * speed
    count, timed = shape.steps + (not shape.discrete), {}
    for name, X in x.items():
        if name.endswith("_end"):
            timed[name] = X
            continue
        X = X * (noise**0.5 if name[0] in "CDs" else 1 if name == "discount" else speed)
        if shape.varying:
            swing = 0.03 if name == "A" and shape.discrete else 0.3
            factors = 1 + swing * rng.uniform(-1, 1, count)
            X = np.multiply.outer([1] if name in _CONSTANT else factors, X)
        timed[name] = X
    return timed


def _in_state(x: Blocks, T: np.ndarray) -> Blocks:
    """The same problem for the old state T x."""
    x, V = families._in_state(families.Problem(x), T).blocks, np.linalg.inv(T)
    x["P_end"] = T.T @ x["P_end"] @ T
    x |= {name: x[name] @ T for name in ("qx", "p_end") if name in x}
    x |= {name: x[name] @ V.T for name in ("bias", "sigma") if name in x}
    return x | ({"W": V @ x["W"] @ V.T} if "W" in x else {})


def _often_rotated(rng: Generator, shape: Shape, x: Blocks) -> Blocks:
    return _in_state(x, _orthogonal(rng, shape.n)) if rng.random() < 0.5 else x


def _rough_plan(x: Blocks, shape: Shape) -> Plan:
    return exact_series.plan([x], shape, 10) if shape.needs_series else exact_plans.plan([x], shape)


def _weakened(x: Blocks, factor: float) -> Blocks:
    """With the effect of player 1's inputs multiplied."""
    return x | {name: factor * x[name] for name in ("B1", "D1", "S1", "R12") if name in x}


def _posed(rng: Generator, shape: Shape, x: Blocks, duration: float | None = None) -> Blocks:
    """Timed, with a player 1 that is weak against the P of player 2 alone. Most have a plan."""
    x = _timed(rng, shape, x, duration or 10 ** rng.uniform(-0.5, 1))
    if not shape.m1:
        return x
    try:
        P = _rough_plan(_weakened(x, 0), shape).P[:, : shape.n, : shape.n]
    except Unfinished:
        return x
    effect = sum((x[name] ** 2).sum() for name in ("B1", "D1") if name in x) * shape.length
    size = effect * min(np.nanmax(abs(P)), 1e30) * shape.n / abs(x["R11"]).max()
    return _weakened(x, rng.uniform(0.2, 1) / max(size, 1) ** 0.5)


def ordinary(rng: Generator, shape: Shape) -> Blocks:
    return _posed(rng, shape, _random(rng, shape))


def similar_inputs(rng: Generator, shape: Shape) -> Blocks | None:
    """Two cheap inputs differ by 1e-2 to 1e-9."""
    if shape.m2 < 2:
        return None
    x, gap = _random(rng, shape), 1 / _decades(rng, shape, 2, 9)
    for name in sorted({"B2", "D2"} & x.keys()):
        x[name][..., 1] = x[name][..., 0] + gap * x[name][..., 1]
    return _posed(rng, shape, _weighted(x, R22=x["R22"] / _rates(rng, shape, 3, 7) ** 2))


def cheap_control(rng: Generator, shape: Shape) -> Blocks:
    x = _random(rng, shape)
    return _posed(rng, shape, _weighted(x, R22=x["R22"] / _rates(rng, shape, 1, 7) ** 2))


def heavy_end(rng: Generator, shape: Shape) -> Blocks:
    """P_end is up to 1e16 times the other weights. Half the time Q is zero."""
    x, duration = _random(rng, shape), 10 ** rng.uniform(-0.3, 0.7)
    x["A"] = _drift(shape, rng.standard_normal(x["A"].shape) / shape.n**0.5, duration)
    P_end = _decades(rng, shape, 4, 16) * (x["Q"] if rng.random() < 0.5 else np.eye(shape.n))
    return _posed(rng, shape, _weighted(x, Q=rng.integers(2) * x["Q"], P_end=P_end), duration)


def singular_end(rng: Generator, shape: Shape) -> Blocks | None:
    """P_end has rank one, half the time exactly as stored. It is up to 1e16, and Q may be zero."""
    if shape.n < 2:
        return None
    x, v = _random(rng, shape), rng.standard_normal(shape.n)
    v = np.ceil(2 * v) if rng.random() < 0.5 else v
    P_end = 2 ** np.round(np.log2(max(_decades(rng, shape, -4, 16), 1))) * np.outer(v, v)
    return _posed(rng, shape, _weighted(x, Q=rng.integers(2) * x["Q"], P_end=P_end))


def _chain(rng: Generator, shape: Shape, x: Blocks, A: np.ndarray) -> Blocks:
    """The first input drives the last state. Half the time only the first state has a cost."""
    eye = np.eye(shape.n)
    x["B2"] = x["B2"] * eye[:, -1:] if rng.random() < 0.5 else x["B2"] / 100
    x["B2"][:, 0] = eye[-1]
    Q = np.outer(eye[0], eye[0]) if rng.random() < 0.5 else x["Q"]
    return _weighted(x | {"A": A}, Q=Q, R22=x["R22"] * 10 ** rng.uniform(-3, 1))


def delays(rng: Generator, shape: Shape) -> Blocks | None:
    """A plant behind a shift register, or behind a chain of lags or of Pade sections."""
    if shape.n < 2:
        return None
    x, n = _random(rng, shape), shape.n
    k, rate = rng.integers(1, n // 2 + 1), 10 ** rng.uniform(0, 1.5)
    A, lags = np.eye(n, k=1), np.arange(n) >= k
    if not shape.discrete:
        if rng.random() < 0.5:
            signs = (-1.0) ** np.add.outer(np.arange(n), np.arange(n))
            A = -2 * np.triu(signs, 1) * (np.arange(n) >= k - 1)[:, None]
        A = np.where(lags[:, None], rate * (A - np.eye(n)), A)
    A[:k, :k] = x["A"][:k, :k] + np.eye(k) * rng.uniform(0, 1.5)
    return _posed(rng, shape, _chain(rng, shape, x, A))


def jordan_blocks(rng: Generator, shape: Shape) -> Blocks | None:
    """Half are chains of integrators."""
    if shape.n < 2:
        return None
    pole = rng.integers(2) * rng.uniform(-0.5, 1) + shape.discrete
    A = pole * np.eye(shape.n) + 10 ** rng.uniform(-1, 0.3) * np.eye(shape.n, k=1)
    x = _chain(rng, shape, _random(rng, shape), A)
    return _often_rotated(rng, shape, _posed(rng, shape, x, 10 ** rng.uniform(0, 1.5)))


def _modes(rng: Generator, n: int, damping: float) -> np.ndarray:
    pairs = [w * np.array([[-damping, 1], [-1, -damping]]) for w in rng.uniform(0.3, 1, n)]
    return scipy.linalg.block_diag(*pairs)[:n, :n]


def oscillators(rng: Generator, shape: Shape) -> Blocks | None:
    """Up to 50 periods with little or no damping, and with little or no running cost."""
    if shape.n < 2:
        return None
    x, duration = _random(rng, shape), 10 ** rng.uniform(1, 2 if shape.needs_series else 2.5)
    A = _modes(rng, shape.n, rng.integers(2) * 10 ** rng.uniform(-5, -2))
    x |= {"A": _drift(shape, A, duration), "B2": x["B2"] * 10 ** rng.uniform(-2, 0)}
    P_end = np.diag(np.arange(shape.n) < rng.integers(1, shape.n + 1)) * 10 ** rng.uniform(0, 3)
    x = _weighted(x, Q=rng.integers(2) * 10 ** rng.uniform(-5, 0) * x["Q"], P_end=P_end)
    return _often_rotated(rng, shape, _posed(rng, shape, x, duration))


def fast_unstable_poles(rng: Generator, shape: Shape) -> Blocks:
    """One or two poles grow up to 1,000 times as fast as the rest, or by that in each step."""
    x = _random(rng, shape)
    for k in range(min(rng.integers(1, 3), shape.n)):
        x["A"][k, k] = 2 * min(_rates(rng, shape, 0.3, 3), 50 if shape.needs_series else 500)
    return _often_rotated(rng, shape, _posed(rng, shape, x))


def stiff(rng: Generator, shape: Shape) -> Blocks:
    """The states' rates are up to 10 decades apart, and the horizon is that of the slowest."""
    x, eye = _random(rng, shape), np.eye(shape.n)
    rates = _rates(rng, shape, 2, 10) ** rng.permutation(np.linspace(1, 0, shape.n))[:, None]
    A = rates * (0.5 * rng.standard_normal(eye.shape) / shape.n**0.5 - eye)
    x["A"] = _drift(shape, A / rates.max(), 3 * shape.steps) if shape.discrete else A
    if rng.random() < 0.5 and not shape.needs_series:
        x["B2"] = x["B2"] * (rates / rates.max() if shape.discrete else rates)
    return _often_rotated(rng, shape, _posed(rng, shape, x, 3))


def _hidden(rng: Generator, shape: Shape, reached: bool) -> Blocks | None:
    """The last mode decays, stays or grows by up to 1e12. It is on an axis, or off the axes.

    A third are off the axes by an integer change of basis, which keeps the mode hidden as stored.
    """
    if shape.n < 2:
        return None
    x, rest, kind = _random(rng, shape), np.arange(shape.n) < shape.n - 1, rng.integers(3)
    growth = rng.choice([-1, 0, 1, 1]) * np.log(_decades(rng, shape, 0, 12))
    for name in x.keys() & ({"A", "C", "Q", "P_end"} if reached else {"A", "C"}):
        x[name] = x[name] * (rest if reached else rest[:, None])
    for name in x.keys() & ({"Q", "P_end"} if reached else {"B2", "D2"}):
        x[name] = x[name] * rest[:, None]
    x["A"][-1, -1] = np.exp(growth / shape.steps) if shape.discrete else growth / 6
    x = _weighted(x, Q=x["Q"] + np.diag(rest) / 4, P_end=np.diag(np.diag(x["P_end"])))
    x |= {name: np.round(64 * x[name]) / 64 for name in ("A", "B2", "Q", "P_end")}
    sheared = np.eye(shape.n) + np.outer(~rest, rest * rng.choice([-1, 1], shape.n))
    bases = np.eye(shape.n), _orthogonal(rng, shape.n), sheared.T if reached else sheared
    return _in_state(_posed(rng, shape, x, 6), bases[kind])


def uncontrollable_modes(rng: Generator, shape: Shape) -> Blocks | None:
    return _hidden(rng, shape, reached=False)


def unobservable_modes(rng: Generator, shape: Shape) -> Blocks | None:
    return _hidden(rng, shape, reached=True)


def long_horizons(rng: Generator, shape: Shape) -> Blocks | None:
    """Up to 1e8 time constants, or all the steps of a shape that has at least 40."""
    if shape.discrete and shape.steps < 40:
        return None
    x = _random(rng, shape)
    x["B2"] = x["B2"] * (10 ** rng.uniform(-3, 0) if shape.discrete else 1)
    return _posed(rng, shape, x, 2 * _rates(rng, shape, 2, 8))


def scaled_units(rng: Generator, shape: Shape) -> Blocks:
    """The units of the states are up to 16 decades apart, and that of the cost is up to 1e8."""
    units, cost = _decades(rng, shape, 1, 8) ** rng.uniform(-1, 1, (2, shape.n))
    x = _in_state(ordinary(rng, shape), np.diag(units))
    return {name: X * cost[0] if name[0] in "QSRPqp" else X for name, X in x.items()}


def abrupt_changes(rng: Generator, shape: Shape) -> Blocks | None:
    """The plant at each time is drawn afresh, and half the states' costs are zero."""
    if not shape.varying:
        return None
    x = ordinary(rng, shape)
    x |= {name: abs(x[name]).mean() * rng.standard_normal(x[name].shape) for name in ("A", "B2")}
    return _weighted(x, Q=x["Q"] * rng.integers(2, size=(len(x["Q"]), 1, 1)))
