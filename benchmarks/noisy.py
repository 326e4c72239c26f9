"""Random plants with few inputs and multiplicative noise, and their solutions in plain NumPy."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from tests import oracles

from .workload import Blocks

_CHANNELS = 2
_NEWTON_STEPS = 30


def _newton(game: Blocks, P: np.ndarray, discrete: bool) -> np.ndarray | None:
    """The solution P > 0 that Newton-Kleinman steps reach with every gain stabilizing, if any."""
    A, B, C, D, *_ = oracles.stacked(game)
    m1 = len(game.get("R11", ()))
    for _ in range(_NEWTON_STEPS):
        G, K, R = oracles.riccati(game, P, discrete)
        L = oracles.kronecker(A + B @ K, C + D @ K, discrete)
        sides = np.stack([G.ravel(), np.eye(len(A)).ravel()], 1)
        Z, X = np.linalg.solve(L, -sides).T.reshape(2, *A.shape)
        P = P + (Z + Z.T) / 2
        if any((np.linalg.eigvalsh(M) <= 0).any() for M in (X, P, -R[:m1, :m1])):
            return None
        if np.linalg.norm(Z) < 1e-6 * np.linalg.norm(P):
            return P
    return None


def _follow(
    path: Callable[[float], Blocks], P: np.ndarray, end: float, resolution: float, discrete: bool
) -> tuple[float, np.ndarray]:
    """How far towards `end` the solution P of `path(0)` can be continued, and the P there."""
    reached, step = 0.0, end
    for _ in range(200):
        trial = min(reached + step, end)
        found = _newton(path(trial), P, discrete)
        if found is None:
            step = (trial - reached) / 4
        else:
            reached, P, step = trial, found, 2 * step
        if reached == end or step < resolution * reached:
            break
    return reached, P


def _weakened(game: Blocks, factor: float, *names: str) -> Blocks:
    return game | {name: factor * game[name] for name in names if name in game}


def _plant(rng: np.random.Generator, n: int, m: int, players: str, dt: float | None) -> Blocks:
    """A game has noise on its inputs too. The noise's level is between 0.05 and 0.3."""
    noise = rng.uniform(0.05, 0.3) / (n * _CHANNELS) ** 0.5 * (dt or 1) ** 0.5
    A, hold = rng.standard_normal((n, n)) / n**0.5, np.eye(n)
    if dt:
        flow = scipy.linalg.expm(dt * np.block([[A, hold], [0 * A, 0 * A]]))
        A, hold = flow[:n, :n], flow[:n, n:]
    game = {"A": A, "Q": (dt or 1) * np.eye(n), "C": noise * rng.standard_normal((_CHANNELS, n, n))}
    for k in players:
        game[f"B{k}"] = hold @ rng.standard_normal((n, m))
        game[f"R{k}{k}"] = (dt or 1) * np.eye(m) * (-1 if k == "1" else 1)
        if "1" in players:
            game[f"D{k}"] = noise * rng.standard_normal((_CHANNELS, n, m))
    return game


def _solvable(
    rng: np.random.Generator, n: int, m: int, players: str, dt: float | None
) -> tuple[Blocks, np.ndarray] | None:
    game, discrete = _plant(rng, n, m, players, dt), dt is not None
    alone = {name: X for name, X in game.items() if "1" not in name}
    P = oracles.scipy_solution(alone, discrete)
    reached, P = _follow(lambda s: _weakened(alone, s, "C", "D2"), P, 1, 1e-3, discrete)
    if reached < 1:
        return None
    if "1" in players:

        def at_inverse_gamma(s: float) -> Blocks:
            return _weakened(game, s, "B1", "D1")

        half = _follow(at_inverse_gamma, P, 4, 0.02, discrete)[0] / 2
        P = _follow(at_inverse_gamma, P, half, 1e-3, discrete)[1]
        game["R11"] /= half**2
    return game, P


def _draw(
    n: int, m: int, players: str, dt: float | None, count: int, seed: int
) -> tuple[Blocks, np.ndarray]:
    rng = np.random.default_rng([seed, n, m])
    drawn = [_solvable(rng, n, m, players, dt) for _ in range(count)]
    games, P = zip(*filter(None, drawn), strict=True)
    return oracles.stack(games), np.stack(P)


def regulators(n: int, m: int, count: int, seed: int = 0) -> tuple[Blocks, np.ndarray]:
    """Those of `count` stochastic LQR problems that have a solution, and that to about 1e-8."""
    return _draw(n, m, "2", None, count, seed)


def games(
    n: int, m: int, count: int, seed: int = 0, dt: float | None = None
) -> tuple[Blocks, np.ndarray]:
    """Like `regulators`, with a player 1 at twice the best gamma. With `dt` they are sampled."""
    return _draw(n, m, "12", dt, count, seed)
