"""The benchmark games: open-loop unstable, both players present, every block drawn afresh."""

import numpy as np


def draw(n: int, channels: int, count: int, seed: int = 0) -> dict[str, np.ndarray]:
    """The blocks of `count` games with n states, as keywords of `Game`."""
    rng = np.random.default_rng(seed)
    m = max(1, n // 2)

    def orthogonal(*leading: int) -> np.ndarray:
        Q, R = np.linalg.qr(rng.standard_normal((count, *leading, n, n)))
        return Q * np.sign(np.diagonal(R, axis1=-2, axis2=-1))[..., None, :]

    V, mixer = orthogonal()[..., :m], orthogonal()
    blocks = {
        "A": 0.5 * orthogonal() - np.eye(n) + 1.5 * V @ V.mT,
        "B1": 0.3 * V + 0.1 * orthogonal()[..., :m],
        "B2": V.copy(),
        "Q": np.eye(n) + 0.25 * (mixer + mixer.mT),
        "R11": np.tile(-np.eye(m), (count, 1, 1)),
        "R22": np.tile(np.eye(m), (count, 1, 1)),
    }
    if channels:
        blocks["C"] = 0.7 * orthogonal(channels) / np.sqrt(channels)
        blocks["D1"] = 0.03 * orthogonal(channels)[..., :m]
        blocks["D2"] = 0.05 * orthogonal(channels)[..., :m]
    return blocks


def split(blocks: dict[str, np.ndarray]) -> list[dict[str, np.ndarray]]:
    """The games of a batch, one by one."""
    return [dict(zip(blocks, game, strict=True)) for game in zip(*blocks.values(), strict=True)]
