"""The share of planted games that the default method solves, by how near the edge they lie."""

import jax
import numpy as np
from tqdm import tqdm

import gtare_jax as gt
from tests import oracles

from .timing import table

# n, m1, m2 and the number of noise channels.
SHAPES = [(5, 1, 2, 1), (8, 4, 4, 3), (10, 3, 3, 2)]
GAMES = 200
# The radii, whether there is noise, and whether time is discrete.
FAMILIES = {
    "continuous": ((0,), False, False),
    "continuous, with noise": ((0.6, 0.9, 0.99, 0.999), True, False),
    "discrete": ((0.9, 0.999), False, True),
    "discrete, with noise": ((0.9, 0.99, 0.999), True, True),
}


def errors(shape: tuple[int, ...], radius: float, noisy: bool, discrete: bool) -> np.ndarray:
    """Of each game's P, and NaN where it is refused."""
    sizes = *shape[:3], shape[3] * noisy
    blocks, P, _ = oracles.plant_batch(7, GAMES, *sizes, radius=radius, discrete=discrete)
    return oracles.relative_error(gt.solve(gt.Game(**blocks, discrete=discrete), throw=False).P, P)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name, (radii, *kind) in tqdm(FAMILIES.items()):
        for radius in radii:
            found = np.concatenate([errors(shape, radius, *kind) for shape in SHAPES])
            share, worst = np.isfinite(found).mean(), np.nanmax(found)
            rows.append([name, radius or "", f"{share:.1%}", f"{worst:.0e}"])
    print(table(["games", "radius", "solved", "worst error of a success"], rows))


if __name__ == "__main__":
    main()
