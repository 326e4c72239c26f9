"""Seeded families of plants for the functions around `solve`.

A family draws the loop that is to be judged. `system` adds noise to it, opens it by a gain, and
changes its basis.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from tests import oracles

from ..workload import Blocks
from .families import Generator, _decades, _orthogonal, _skew
from .shape import Shape


class Loop(NamedTuple):
    """It has two inputs and two outputs."""

    A: np.ndarray
    B: np.ndarray | None = None  # Gaussian by default, as is C
    C: np.ndarray | None = None
    D: np.ndarray | None = None
    basis: np.ndarray | None = None
    structured: bool = False  # whether the noise keeps the zeros of A
    gain: float = 1.0  # the size of the gain that closes it
    time: float = 1.0  # its unit of time
    noise: float | None = None  # as a share of the most that leaves it stable


def _stable(rng: Generator, shape: Shape, A: np.ndarray) -> np.ndarray:
    if shape.discrete:
        return A * rng.uniform(0.5, 0.98) / max(oracles.radius(A), 0.1)
    return A - (np.linalg.eigvals(A).real.max() + rng.uniform(0.05, 1)) * np.eye(len(A))


def _gaussian(rng: Generator, shape: Shape, n: int) -> np.ndarray:
    return _stable(rng, shape, rng.standard_normal((n, n)) / n**0.5)


def _maybe_rotated(rng: Generator, n: int) -> np.ndarray | None:
    return _orthogonal(rng, n) if rng.random() < 0.5 else None


def _controller_form(rng: Generator, denominator: np.ndarray, numerator: np.ndarray) -> Loop:
    """Or its transpose. The polynomials have the same degree, and the denominator is monic."""
    A = scipy.linalg.companion(denominator)
    B, C, D = np.zeros((len(A), 2)), np.zeros((2, len(A))), np.diag([numerator[0], 0])
    B[0, 0], C[0] = 1, (numerator - numerator[0] * denominator)[1:]
    return Loop(*((A, B, C) if rng.random() < 0.5 else (A.T, C.T, B.T)), D, structured=True)


def plain(rng: Generator, shape: Shape) -> Loop:
    return Loop(_gaussian(rng, shape, shape.n))


def companion(rng: Generator, shape: Shape) -> Loop:
    n = shape.n
    poles = -rng.uniform(0.05, 1, n) + 0j
    for k in range(0, rng.integers(n // 2 + 1) * 2, 2):
        poles[k : k + 2] = poles[k] + np.array([1j, -1j]) * rng.uniform(0, 2)
    speed = _decades(rng, shape, 0, 10 / n)
    denominator = np.poly(np.exp(poles / speed) if shape.discrete else poles * speed).real
    numerator = rng.standard_normal(n + 1) * (np.arange(n + 1) > rng.integers(n))
    return _controller_form(rng, denominator, numerator * np.polyval(denominator, shape.discrete))


def pade(rng: Generator, shape: Shape) -> Loop:
    """A delay's approximation, which passes all frequencies. In discrete time it is Thiran's."""
    n, k = shape.n, np.arange(shape.n + 1)
    binomials = np.array([math.comb(n, i) for i in k], float)
    if shape.discrete:
        excess = n * _decades(rng, shape, -2, 1)
        denominator = (-1.0) ** k * binomials * ((excess + k) / (excess + k + k[:, None])).prod(1)
        return _controller_form(rng, denominator, denominator[::-1])
    rate = _decades(rng, shape, -6 / n, 10 / n) / (n if n > 8 else 1)
    denominator = binomials * [float(math.perm(n + i, i)) for i in range(n + 1)] * rate**k
    return _controller_form(rng, denominator, denominator * (-1.0) ** (n - k))


def skewed(rng: Generator, shape: Shape) -> Loop:
    return plain(rng, shape)._replace(basis=_skew(rng, shape.n, _decades(rng, shape, 1, 6)))


def triangular(rng: Generator, shape: Shape) -> Loop:
    n = shape.n
    poles = rng.uniform(-0.95, 0.95, n) if shape.discrete else -rng.uniform(0.1, 2, n)
    upper = np.triu(rng.standard_normal((n, n)), 1) * 3 * _decades(rng, shape, 0, 10 / n)
    return Loop(np.diag(poles) + upper, basis=_maybe_rotated(rng, n), structured=True)


def stiff(rng: Generator, shape: Shape) -> Loop:
    n = shape.n
    rates = rng.permutation(np.geomspace(1, _decades(rng, shape, 4, 16), n))
    A = rates[:, None] * (rng.integers(2) * 0.3 * rng.standard_normal((n, n)) / n**0.5 - np.eye(n))
    A = scipy.linalg.expm(3 * A / rates.max()) if shape.discrete else A
    return Loop(A, basis=_maybe_rotated(rng, n), structured=True)


def _oscillators(rng: Generator, shape: Shape, damping: float) -> np.ndarray:
    modes = []
    for frequency in rng.uniform(0.2, 3, shape.n // 2):
        mode = frequency * np.array([[-damping, 1], [-1, -damping]])
        modes.append(scipy.linalg.expm(mode) if shape.discrete else mode)
    return scipy.linalg.block_diag(*modes, *[0.5 if shape.discrete else -1.0] * (shape.n % 2))


def lightly_damped(rng: Generator, shape: Shape) -> Loop:
    A = _oscillators(rng, shape, _decades(rng, shape, -12, -3))
    return Loop(A, basis=_maybe_rotated(rng, shape.n), structured=True)


def defective(rng: Generator, shape: Shape) -> Loop:
    """Jordan blocks, whose entries have so few bits that they stay exact under a gain."""
    n, margin = shape.n, 2.0 ** -rng.integers(1 + 12 // shape.n)
    chain = np.append(1, rng.random(n - 2) < 0.8)
    return Loop((shape.discrete - margin) * np.eye(n) + np.diag(chain, 1), structured=True)


def rotated_defective(rng: Generator, shape: Shape) -> Loop:
    return defective(rng, shape)._replace(basis=_orthogonal(rng, shape.n))


def sparse(rng: Generator, shape: Shape) -> Loop:
    n = shape.n
    sizes = (n, n), (n, 2), (2, n)
    A, B, C = (rng.standard_normal(size) * (rng.random(size) < 1.2 / n) for size in sizes)
    B[rng.integers(n), 0] = C[0, rng.integers(n)] = 1
    return Loop(_stable(rng, shape, A), B, C, structured=True)


def delayed(rng: Generator, shape: Shape) -> Loop:
    """A slow pole behind a line of delays, or of equal lags. Some are in a feedback loop."""
    n, margin = shape.n, _decades(rng, shape, -4, 0)
    A = np.eye(n, k=1) if shape.discrete else n * (np.eye(n, k=1) - np.eye(n))
    A[0, :2] = shape.discrete - margin, 1
    A[-1, 0] -= rng.integers(2) * rng.uniform(0, 1 / n if shape.discrete else 1)
    return Loop(A, np.eye(n)[:, [-1, 0]], np.eye(n)[[0, -1]], structured=True)


def wild_units(rng: Generator, shape: Shape) -> Loop:
    units = [_decades(rng, shape, -8, 8) for _ in range(shape.n + 1)]
    time = 1.0 if shape.discrete else units[0]
    return plain(rng, shape)._replace(basis=np.diag(units[1:]), time=time)


def unstable(rng: Generator, shape: Shape) -> Loop:
    """By a pole or by its noise, and by much or by little."""
    A, excess = _gaussian(rng, shape, shape.n), _decades(rng, shape, -10, 0)
    if shape.channels and rng.random() < 0.5:
        return Loop(A, noise=1 + excess)
    if shape.discrete:
        return Loop(A * (1 + excess) / oracles.radius(A))
    return Loop(A + (excess - np.linalg.eigvals(A).real.max()) * np.eye(shape.n))


def marginal(rng: Generator, shape: Shape) -> Loop:
    """An integrator or an undamped mode. After a rotation, rounding decides on its stability."""
    A = _oscillators(rng, shape, 0)
    if rng.random() < 0.5:
        A = defective(rng, shape).A
        A[0, 0] = shape.discrete
    return Loop(A, basis=_maybe_rotated(rng, shape.n), structured=True)


def cancelling_gains(rng: Generator, shape: Shape) -> Loop:
    return plain(rng, shape)._replace(gain=_decades(rng, shape, 2, 11))


def differences(rng: Generator, shape: Shape) -> Loop:
    """The error between a system and one that is nearly equal to it."""
    half, odd = divmod(shape.n, 2)
    A, B, C = _gaussian(rng, shape, half), *rng.standard_normal((2, half, 2))
    near = A * (1 + _decades(rng, shape, -12, -3) * rng.standard_normal(A.shape))
    A = scipy.linalg.block_diag(A, near, *[0.25 if shape.discrete else -3.0] * odd)
    B, C = np.vstack([B, B, np.ones((odd, 2))]), np.vstack([C, -C, np.zeros((odd, 2))]).T
    return Loop(A, B, C, np.zeros((2, 2)), structured=True, noise=_decades(rng, shape, -12, -1))


FAMILIES: dict[str, Callable[[Generator, Shape], Loop]] = {
    family.__name__.replace("_", " "): family
    for family in (
        *(plain, companion, pade, skewed, triangular, stiff, lightly_damped, defective),
        *(rotated_defective, sparse, delayed, wild_units, unstable, marginal),
        *(cancelling_gains, differences),
    )
}


def _noise(rng: Generator, shape: Shape, loop: Loop) -> np.ndarray:
    """State noise at its share of the most, as far as float64 can tell. It has few bits."""
    A, n = loop.A, shape.n
    C = np.round(4 * rng.standard_normal((shape.channels, n, n))) / 4
    if loop.structured:
        C = C * (A != 0) if rng.random() < 0.5 and C[:, A != 0].any() else 0 * C + np.eye(n)
    drift = oracles.kronecker(A, (), shape.discrete)
    try:
        most = oracles.radius(np.linalg.solve(drift, sum(np.kron(c.T, c.T) for c in C))) ** -0.5
    except np.linalg.LinAlgError:
        most = 1.0
    most = most if 1e-12 < most < 1e6 else 1.0
    if loop.noise:
        return C * most * loop.noise
    fraction, exponent = math.frexp(most * rng.uniform(0.1, 0.9))
    return C * math.ldexp(math.floor(16 * fraction) / 16, exponent)


def system(rng: Generator, shape: Shape, family: str, opened: bool = True) -> Blocks:
    """The blocks of a `hinf.Plant`, and the gain K under which it is the family's loop.

    Unless it is `opened`, the plant itself is that loop. The rows of "states" give the family's
    own states.
    """
    n, m, r, loop = shape.n, shape.m2, shape.channels, FAMILIES[family](rng, shape)

    def given(X: np.ndarray | None, *size: int) -> np.ndarray:
        return rng.standard_normal(size) if X is None else X

    def short(*size: int) -> np.ndarray:
        return rng.choice([-1.5, -1, -0.25, 0.5, 0.75, 1.25], size)

    x = {"A": loop.A, "Bw": given(loop.B, n, 2), "Cz": given(loop.C, 2, n), "states": np.eye(n)}
    x["Dzw"] = rng.integers(2) * given(None, 2, 2) if loop.D is None else loop.D
    if r:
        with np.errstate(all="ignore"):
            x["C"] = _noise(rng, shape, loop)
        size = 2.0 ** math.frexp(abs(x["C"]).max())[1] / 4
        x |= {"Dw": size * short(r, n, 2), "Du": size * short(r, n, m)}
    x |= {"Bu": short(n, m), "Dzu": short(2, m), "K": opened * loop.gain * short(m, n)}
    if not shape.input_noise:
        x.pop("Du", None)
    for name, factor in (("A", "Bu"), ("C", "Du"), ("Cz", "Dzu")):
        if factor in x:
            x[name] = x[name] - x[factor] @ x["K"]
    T = np.eye(n) if loop.basis is None else loop.basis
    for name, X in x.items():
        if name in ("A", "Bw", "Bu", "C", "Dw", "Du"):
            X = np.linalg.inv(T) @ X * loop.time ** (1 if name[0] in "AB" else 0.5)
        x[name] = X @ T if name in ("A", "C", "Cz", "K", "states") else X
    return x


def plant(rng: Generator, shape: Shape, family: str) -> Blocks:
    x = system(rng, shape, family)
    unused = ["states", *["Dw"] * (not shape.input_noise)]
    unused += ["Bu", "Du", "Dzu", "K"] * (not shape.m2)
    return {name: X for name, X in x.items() if name not in unused}


def h2_plant(rng: Generator, shape: Shape, family: str) -> Blocks:
    """In continuous time it has no feedthrough of w, which would make the norm infinite."""
    x = plant(rng, shape, family)
    return {name: X for name, X in x.items() if shape.discrete or name not in ("Dzw", "Dw")}


def equation(rng: Generator, shape: Shape, family: str) -> Blocks:
    """A Lyapunov equation. One constant term in four is not symmetric."""
    x = system(rng, shape, family)
    M = x["Cz"].T @ (x["Cz"] if rng.random() < 0.75 else random_rows(rng, x, 2))
    return {"A": x["A"], "M": M} | ({"C": x["C"]} if shape.channels else {})


def random_rows(rng: Generator, x: Blocks, count: int) -> np.ndarray:
    """Gaussian combinations of the family's own states."""
    return rng.standard_normal((count, len(x["A"]))) @ x["states"]


def as_a_game(x: Blocks, shape: Shape) -> Blocks:
    """The game of a `system`, whose cost is |z|^2, with player 2's gain."""
    Bw, Cz, Dzu = x["Bw"], x["Cz"], x["Dzu"]
    game = {"A": x["A"], "Q": Cz.T @ Cz, "C": x.get("C")}
    if shape.m2:
        game |= {"B2": x["Bu"], "D2": x.get("Du"), "K2": x["K"]}
        game |= {"R22": Dzu.T @ Dzu, "S2": Dzu.T @ Cz}
    if shape.offsets:
        game |= {"bias": Bw[:, 0], "qx": Cz[0]}
        game |= {"qu2": Dzu[0]} if shape.m2 else {}
    if shape.additive:
        game |= {"W": Bw @ Bw.T, "sigma": x["Dw"][..., 0] if shape.channels else None}
    return {name: X for name, X in game.items() if X is not None}


def loop_of_a_game(rng: Generator, shape: Shape, family: str) -> Blocks:
    game = as_a_game(system(rng, shape, family), shape)
    return game | ({"k2": rng.standard_normal(shape.m2)} if shape.offsets and shape.m2 else {})
