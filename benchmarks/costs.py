"""What a training loop pays, what start-up costs, and how time and memory grow."""

import functools
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from tqdm import tqdm

import gtare_jax as gt
from tests import oracles

from . import peers
from .throughput import solve
from .timing import Ratio, compiled, duration, in_turn, seconds, table, verdict
from .workload import draw, split


def loss(game: gt.Game) -> jax.Array:
    solution = solve(game)
    return sum(jnp.sum(X**2) for X in (solution.P, solution.K1, solution.K2))


def _row(name: str, run: Callable[[], Any], base: Callable[[], Any], aim: float) -> list[object]:
    ratio = Ratio.of(*in_turn(lambda: seconds(run), lambda: seconds(base)))
    return [name, ratio, f"{aim}, {verdict(ratio.median <= aim)}"]


def training_loop(_: Path) -> str:
    blocks = draw(8, 2, 2048)
    game = gt.Game(**blocks)
    plain, _ = compiled(solve, game)
    P = np.asarray(plain().P)
    peers.check(blocks, P)
    noise = np.random.default_rng(0).standard_normal(P.shape)
    noise += noise.mT
    sizes = (np.linalg.norm(X, axis=(1, 2), keepdims=True) for X in (P, noise))
    P0 = jnp.asarray(P + 1e-3 * noise * np.divide(*sizes))
    bad = np.arange(2048) % 100 == 0
    spoilt = gt.Game(**blocks | {"B1": blocks["B1"] * np.where(bad, 10, 1)[:, None, None]})
    full = {
        "S1": np.zeros((2048, 4, 8)),
        "S2": np.zeros((2048, 4, 8)),
        "R12": np.zeros((2048, 4, 4)),
    }

    rows = []
    variants = [
        ("`jax.vmap(solve)` in place of leading axes", 1.2, jax.vmap(solve), game),
        (
            "value and gradient in all twelve blocks",
            1.8,
            jax.value_and_grad(loss),
            gt.Game(**blocks | full),
        ),
        ("warm start from a P that is 0.1% off", 0.7, lambda g, P0: solve(g, P0=P0), game, P0),
        ("every hundredth game unsolvable", 3, solve, spoilt),
    ]
    for name, aim, function, *arguments in tqdm(variants, desc="training loop"):
        run, _ = compiled(function, *arguments)
        result = run()
        if isinstance(result, gt.Solution):
            solvable = ~bad | (arguments[0] is not spoilt)
            assert np.array_equal(result.success, solvable)
            assert oracles.relative_error(result.P, P)[solvable].max() < 1e-10
        else:
            assert all(np.isfinite(X).all() for X in jax.tree.leaves(result))
        rows.append(_row(name, run, plain, aim))
    return table(["n = 8, r = 2, 2048 games", "time / plain solve", "aim"], rows)


def start_up(_: Path) -> str:
    rows = []
    for shape in tqdm([(3, 0, 1), (8, 2, 2048), (32, 2, 64), (256, 2, 1)], desc="start-up"):
        game = gt.Game(**draw(*shape, seed=1))
        jax.clear_caches()
        eager = seconds(functools.partial(solve, game)) - seconds(functools.partial(solve, game))
        times = [eager]
        for function in (solve, jax.value_and_grad(loss)):
            jax.clear_caches()
            times.append(compiled(function, game)[1])
        aims = zip(times, (6, 6, 10), strict=True)
        rows.append([*shape, *(f"{time:.1f} s, {verdict(time <= aim)}" for time, aim in aims)])
    header = ["n", "r", "batch", "eager (aim 6 s)", "under `jit` (6 s)", "with gradient (10 s)"]
    return table(header, rows)


def eager_call(_: Path) -> str:
    rows = []
    for n in tqdm((2, 4, 8), desc="eager call"):
        (blocks,) = split(draw(n, 0, 1))
        A, B, _, _, Q, _, R = oracles.stacked(blocks)
        ours, theirs = in_turn(
            functools.partial(seconds, functools.partial(gt.solve, gt.Game(**blocks))),
            functools.partial(
                seconds, functools.partial(scipy.linalg.solve_continuous_are, A, B, Q, R)
            ),
        )
        ratio = Ratio.of(theirs, ours)
        times = duration(np.median(ours)), duration(np.median(theirs))
        rows.append([n, *times, ratio, f"1, {verdict(ratio.median >= 1)}"])
    return table(["n", "one eager `solve`", "SciPy", "SciPy / ours", "aim"], rows)


def growth(_: Path) -> str:
    rows = []
    steps = [
        ("10 times the batch (n = 4, r = 2)", (4, 2, 40960), (4, 2, 4096), 12),
        ("twice n (256 to 512, r = 2)", (512, 2, 1), (256, 2, 1), 8),
        ("4 times r (2 to 8, n = 128)", (128, 8, 1), (128, 2, 1), 4),
    ]
    for name, *shapes, aim in tqdm(steps, desc="growth"):
        runs = [compiled(solve, gt.Game(**draw(*shape)))[0] for shape in shapes]
        assert all(run().success.all() for run in runs)
        rows.append(_row(name, *runs, aim))
    return table(["change", "factor in time", "aim"], rows) + "\n\n" + _gradient_memory()


def _gradient_memory() -> str:
    game, sizes = gt.Game(**draw(32, 2, 8)), []
    for method in (gt.Auto(max_steps=10), gt.Auto(max_steps=10_000)):
        gradient = jax.grad(lambda game, method=method: solve(game, method).P.sum())
        sizes.append(jax.jit(gradient).lower(game).compile().memory_analysis().temp_size_in_bytes)
    return (
        f"The gradient of 8 games at n = 32, r = 2 needs {sizes[0] / 1e6:.1f} MB of work space at "
        f"`max_steps=10`, and {sizes[1] / 1e6:.1f} MB at 10,000."
    )


# Runs in a process of its own. A large batch repeats 10,000 draws, so that making it costs less
# than holding it.
_MEMORY = """
import re, sys, jax, jax.numpy as jnp
jax.config.update("jax_enable_x64", True)
import gtare_jax as gt
from benchmarks.workload import draw
n, count = map(int, sys.argv[1:])
drawn = draw(n, 2, min(count, 10_000))
game = gt.Game(**{k: jnp.concatenate(count // len(X) * [X]) for k, X in drawn.items()})
del drawn
assert gt.solve(game, throw=False).success.all()
print(re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1])
"""


def memory(_: Path) -> str:
    if not sys.platform.startswith("linux"):
        return "Peak memory is measured on Linux only."
    rows = []
    for n, count, aim in tqdm([(4, 10**6, 4), (256, 1, 1), (1024, 1, 2)], desc="memory"):
        command = [sys.executable, "-c", _MEMORY, str(n), str(count)]
        peak = int(subprocess.check_output(command, timeout=1800)) * 1024 / 1e9
        rows.append([n, count, f"{peak:.2f} GB", f"{aim} GB, {verdict(peak <= aim)}"])
    return table(["n, with r = 2", "batch", "peak of the whole process", "aim"], rows)
