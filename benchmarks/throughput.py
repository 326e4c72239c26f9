"""Time per game against the fastest SLICOT routine."""

import functools
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

import gtare_jax as gt

from . import peers
from .timing import Ratio, compiled, duration, in_turn, seconds, table, verdict
from .workload import draw, split

solve = functools.partial(gt.solve, throw=False)

# n, noise channels, batch size, and the ratio aimed for.
SETTINGS = [
    *[(2, 0, 4096, 15), (4, 0, 4096, 5), (8, 0, 2048, 4), (16, 0, 512, 4), (32, 0, 128, 3)],
    *[(128, 0, 1, 3), (512, 0, 1, 4)],
    *[(2, 2, 4096, 2), (4, 2, 4096, 1), (8, 2, 1024, 0.7), (16, 2, 256, 0.7), (32, 2, 64, 0.6)],
    *[(128, 2, 1, 0.6), (256, 2, 1, 0.6)],
]
# From JAX 0.12 on, the aims for tiny noise-free games are higher.
NEWER_AIMS = {(2, 0): 50, (4, 0): 15} if jax.__version_info__ >= (0, 12) else {}
# The peer solves one game at a time, so a sample of the batch gives its time per game.
PEER_SAMPLE = 128


class Row(NamedTuple):
    n: int
    channels: int
    count: int
    ours: float
    theirs: float
    ratio: Ratio
    aim: float
    compiling: float


def measure(n: int, channels: int, count: int, aim: float) -> Row:
    blocks = draw(n, channels, count)
    run, compiling = compiled(solve, gt.Game(**blocks))
    peers.check(blocks, run().P)
    slicot = peers.fastest_slicot(split(blocks)[:PEER_SAMPLE])
    ours, theirs = in_turn(lambda: seconds(run) / count, slicot)
    aim = NEWER_AIMS.get((n, channels), aim)
    times = np.median(ours), np.median(theirs)
    return Row(n, channels, count, *times, Ratio.of(theirs, ours), aim, compiling)


def plot(rows: list[Row], path: Path) -> None:
    figure = Figure(figsize=(6.5, 3.6), layout="constrained")
    ax = figure.subplots()
    for channels, label in ((0, "noise-free"), (2, "two noise channels (SLICOT without them)")):
        n = [row.n for row in rows if row.channels == channels]
        median, low, high = np.transpose([row.ratio for row in rows if row.channels == channels])
        ax.errorbar(n, median, [median - low, high - median], marker="o", capsize=3, label=label)
    ax.axhline(1, color="gray", linewidth=1)
    ax.set(xscale="log", yscale="log", xlabel="states n", ylabel="SLICOT's time / ours")
    sizes, ratios = sorted({row.n for row in rows}), [0.5, 1, 2, 5, 10, 20]
    ax.set_xticks(sizes, map(str, sizes))
    ax.set_yticks(ratios, map(str, ratios))
    ax.minorticks_off()
    ax.legend()
    figure.savefig(path, dpi=110)


def against_slicot(folder: Path) -> str:
    rows = [measure(*setting) for setting in tqdm(SETTINGS, desc="throughput")]
    plot(rows, folder / "throughput.png")
    return table(
        ["n", "r", "batch", "ours", "SLICOT", "SLICOT / ours", "aim", "compile"],
        [
            [
                *row[:3],
                duration(row.ours),
                duration(row.theirs),
                f"{row.ratio}{', slower' if row.ratio.median < 1 else ''}",
                f"{row.aim}, {verdict(row.ratio.median >= row.aim)}",
                f"{row.compiling:.0f} s",
            ]
            for row in rows
        ],
    )


def against_numpy(_: Path) -> str:
    """Stochastic games against the nested scheme in NumPy, and H-infinity against bisection."""
    blocks = draw(8, 2, 1024)
    run, _ = compiled(solve, gt.Game(**blocks))
    sample = split(blocks)[:16]
    np.testing.assert_allclose([peers.numpy_nested(game) for game in sample], run().P[:16], 0, 1e-9)
    ours, theirs = in_turn(
        lambda: seconds(run) / 1024,
        lambda: seconds(lambda: [peers.numpy_nested(game) for game in sample]) / 16,
    )
    rows = [("n = 8, r = 2, 1024 games; the nested scheme in NumPy", ours, theirs, 50)]

    blocks = draw(8, 0, 256)
    Cz = np.concatenate([np.linalg.cholesky(blocks["Q"]).mT, np.zeros((256, 4, 8))], 1)
    plants = gt.hinf.Plant(
        A=blocks["A"], Bw=blocks["B1"], Bu=blocks["B2"], Cz=Cz, Dzu=np.eye(12)[:, 8:]
    )
    search, _ = compiled(functools.partial(gt.hinf.optimal_gamma, throw=False), plants)
    forms = [(g["A"], g["B1"] @ g["B1"].T, g["B2"] @ g["B2"].T, g["Q"]) for g in split(blocks)]

    def bisect() -> list[float]:
        return [peers.bisect_level(*form, rtol=1e-6) for form in forms]

    np.testing.assert_allclose(search().gamma, bisect(), rtol=1e-5)
    ours, theirs = in_turn(lambda: seconds(search) / 256, lambda: seconds(bisect) / 256)
    rows.append(("`optimal_gamma`, n = 8, 256 plants; bisection on SLICOT", ours, theirs, 3))
    return table(
        ["task; peer", "ours", "peer", "peer / ours", "aim"],
        [
            [
                name,
                duration(np.median(ours)),
                duration(np.median(theirs)),
                (ratio := Ratio.of(theirs, ours)),
                f"{aim}, {verdict(ratio.median >= aim)}",
            ]
            for name, ours, theirs, aim in rows
        ],
    )


# Matrix products of order n in a noise-free solve with m1 + m2 = n, at four doublings: 7 to
# set up; 8 a doubling, and 5 for the last; 6 to evaluate the equation; 2 for the certificate. Each
# of the 7 inverses counts as one more, and the Cholesky tests as a half together.
PRODUCTS = 7 + 8 * 3 + 5 + 6 + 2 + 7 + 0.5


def share_of_peak(_: Path) -> str:
    rows = []
    for n in tqdm((128, 512), desc="share of peak"):
        run, _ = compiled(solve, gt.Game(**draw(n, 0, 1)))
        product, _ = compiled(lambda X: X @ X, jnp.full((1024, 1024), 1.0))
        ours, peak = in_turn(lambda: seconds(run), lambda: seconds(product))  # noqa: B023
        share = Ratio.of(100 * PRODUCTS * n**3 / ours, 1024**3 / peak)
        rows.append([n, f"{2 * 1024**3 / np.median(peak) / 1e9:.0f} GFLOP/s", share])
    return table(["n", "a 1024 x 1024 product", "noise-free solve, % of that"], rows)
