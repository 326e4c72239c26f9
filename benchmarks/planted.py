"""The share of planted games that the default method solves, by the radius of their noise."""

import jax
import numpy as np
from tqdm import tqdm

import gtare_jax as gt
from tests import oracles

from .timing import table

# n, m1, m2 and the number of noise channels.
SHAPES = [(5, 1, 2, 1), (8, 4, 4, 3), (10, 3, 3, 2)]
GAMES = 200


def errors(shape: tuple[int, ...], radius: float) -> np.ndarray:
    """Of each game's P, and NaN where it is refused."""
    blocks, P, _ = oracles.plant_batch(
        7, GAMES, *shape[:3], shape[3] if radius else 0, radius=radius
    )
    return oracles.relative_error(gt.solve(gt.Game(**blocks), throw=False).P, P)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rows = []
    for radius in tqdm((0, 0.6, 0.9, 0.99, 0.999)):
        found = np.concatenate([errors(shape, radius) for shape in SHAPES])
        rows.append(
            [radius or "no noise", f"{np.isfinite(found).mean():.1%}", f"{np.nanmax(found):.0e}"]
        )
    print(table(["radius", "solved", "worst error of a success"], rows))


if __name__ == "__main__":
    main()
