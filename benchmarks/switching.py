"""Regime switching, against value iteration in NumPy."""

import resource
from functools import partial

import numpy as np

import gtare_jax as gt

from .timing import Folders, duration, in_new_process, seconds, table

# The numbers of regimes and of states.
_SIZES = (2, 4), (24, 6), (200, 6), (24, 30)


def _draw(count: int, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A, B and the transitions of similar unstable plants, sampled with a step of 0.02."""
    rng = np.random.default_rng(0)
    A, B = (
        rng.standard_normal((n, width)) + 0.2 * rng.standard_normal((count, n, width))
        for width in (n, n // 2)
    )
    return np.eye(n) + 0.02 * A / n**0.5, 0.02 * B, rng.dirichlet(np.full(count, 0.2), count)


def _value_iteration(A: np.ndarray, B: np.ndarray, T: np.ndarray) -> np.ndarray:
    P, (n, m) = np.zeros_like(A), B.shape[1:]
    for _ in range(100_000):
        mean, last = np.tensordot(T, P, 1), P
        K = -np.linalg.solve(np.eye(m) + B.mT @ mean @ B, B.mT @ mean @ A)
        P = np.eye(n) + K.mT @ K + (A + B @ K).mT @ mean @ (A + B @ K)
        if abs(P - last).max() < 1e-13 * abs(P).max():
            break
    return P


def _row(count: int, n: int) -> list[object]:
    A, B, T = _draw(count, n)
    games = gt.Game(A=A, B2=B, Q=np.eye(n), R22=np.eye(n // 2), discrete=True)
    ours, theirs = partial(gt.solve_switching, games, T), partial(_value_iteration, A, B, T)
    times = seconds(ours), *(min(seconds(run) for _ in range(3)) for run in (ours, theirs))
    np.testing.assert_allclose(ours().P, theirs(), 1e-6, 1e-6)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    return [count, n, *map(duration, times), f"{megabytes} MB"]


def against_value_iteration(_: Folders) -> str:
    header = ["regimes", "n", "first call", "later calls", "value iteration", "peak memory"]
    return table(header, [in_new_process(_row, *size) for size in _SIZES])
