"""What one eager call costs, and how time and memory grow."""

import subprocess
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.linalg
from tqdm import tqdm

import gtare_jax as gt
from tests import oracles

from .throughput import solve
from .timing import Folders, Ratio, compiled, duration, in_turn, seconds, table
from .workload import draw, split


def _ratio(run: Callable[[], Any], base: Callable[[], Any]) -> Ratio:
    return Ratio.of(*in_turn(lambda: seconds(run), lambda: seconds(base)))


def eager_call(_: Folders) -> str:
    def row(n: int) -> list[object]:
        (blocks,) = split(draw(n, 0, 1))
        A, B, _, _, Q, _, R = oracles.stacked(blocks)
        ours, theirs = in_turn(
            lambda: seconds(lambda: np.asarray(gt.solve(gt.Game(**blocks)).P)),
            lambda: seconds(lambda: scipy.linalg.solve_continuous_are(A, B, Q, R)),
        )
        return [n, duration(np.median(ours)), duration(np.median(theirs)), Ratio.of(theirs, ours)]

    rows = [row(n) for n in tqdm((2, 4, 8), desc="eager call")]
    return table(["n", "`solve(Game(...))`", "SciPy", "SciPy / ours"], rows)


def growth(_: Folders) -> str:
    rows = []
    steps = [
        ("10 times the batch (n = 4, r = 2)", (4, 2, 40960), (4, 2, 4096)),
        ("twice n (256 to 512, r = 2)", (512, 2, 1), (256, 2, 1)),
        ("4 times r (2 to 8, n = 128)", (128, 8, 1), (128, 2, 1)),
    ]
    for name, *shapes in tqdm(steps, desc="growth"):
        runs = [compiled(solve, gt.Game(**draw(*shape))) for shape in shapes]
        assert all(run().success.all() for run in runs)
        rows.append([name, _ratio(*runs)])
    return table(["change", "factor in time"], rows) + "\n\n" + _gradient_memory()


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


def memory(_: Folders) -> str:
    if not sys.platform.startswith("linux"):
        return "Peak memory is measured on Linux only."
    rows = []
    for n, count in tqdm([(4, 10**6), (256, 1), (1024, 1)], desc="memory"):
        command = [sys.executable, "-c", _MEMORY, str(n), str(count)]
        peak = int(subprocess.check_output(command, timeout=1800)) * 1024 / 1e9
        rows.append([n, count, f"{peak:.2f} GB"])
    return table(["n, with r = 2", "batch", "peak of the whole process"], rows)
