"""What a training loop pays, what start-up costs, and how time and memory grow."""

import functools
import os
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
from .timing import Folders, Ratio, compiled, duration, in_new_process, in_turn, seconds, table
from .workload import draw, split


def loss(game: gt.Game, **options: Any) -> jax.Array:
    solution = solve(game, **options)
    return sum(jnp.sum(X**2) for X in (solution.P, solution.K1, solution.K2))


_first_stage_gradient = jax.value_and_grad(functools.partial(loss, method=gt.Auto(fallback=False)))


def _ratio(run: Callable[[], Any], base: Callable[[], Any]) -> Ratio:
    return Ratio.of(*in_turn(lambda: seconds(run), lambda: seconds(base)))


def training_loop(_: Folders) -> str:
    blocks = draw(8, 2, 2048)
    game = gt.Game(**blocks)
    plain = compiled(solve, game)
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

    whole = gt.Game(**blocks | full)

    rows = []
    variants = [
        ("`jax.vmap(solve)` in place of leading axes", jax.vmap(solve), game),
        ("value and gradient in all twelve blocks", jax.value_and_grad(loss), whole),
        ("the same with `Auto(fallback=False)`", _first_stage_gradient, whole),
        ("warm start from a P that is 0.1% off", lambda g, P0: solve(g, P0=P0), game, P0),
        ("`accuracy` of the solution", gt.accuracy, game, P),
        ("every hundredth game unsolvable", solve, spoilt),
    ]
    for name, function, *arguments in tqdm(variants, desc="training loop"):
        run = compiled(function, *arguments)
        result = run()
        if isinstance(result, gt.Solution):
            solvable = ~bad | (arguments[0] is not spoilt)
            assert np.array_equal(result.success, solvable)
            assert oracles.relative_error(result.P, P)[solvable].max() < 1e-10
        else:
            assert all(np.isfinite(X).all() for X in jax.tree.leaves(result))
        rows.append([name, _ratio(run, plain)])
    return table(["n = 8, r = 2, 2048 games", "time / plain solve"], rows)


_FIRST_CALLS = {
    "eager": solve,
    "under `jit`": jax.jit(solve),
    "under `jit`, with the gradient": jax.jit(jax.value_and_grad(loss)),
    "the same with `Auto(fallback=False)`": jax.jit(_first_stage_gradient),
}


def _first_call(name: str) -> float:
    return seconds(functools.partial(_FIRST_CALLS[name], gt.Game(**draw(8, 2, 64))))


def _command(folder: Path) -> float:
    gt.save(folder / "game.json", gt.examples.paper())
    command = [sys.executable, "-m", "gtare_jax", "solve", folder / "game.json"]
    uncached = os.environ | {"JAX_COMPILATION_CACHE_DIR": ""}
    return seconds(lambda: subprocess.check_output(command, env=uncached, timeout=300))


def start_up(folders: Folders) -> str:
    timers = {name: functools.partial(in_new_process, _first_call, name) for name in _FIRST_CALLS}
    whole = "`gtare solve` on the paper's example, Python's start included"
    timers[whole] = functools.partial(_command, folders.output)
    rows = [
        [name, f"{np.median([timer() for _ in range(3)]):.1f} s"]
        for name, timer in tqdm(timers.items(), desc="start-up")
    ]
    return table(["first call: n = 8, r = 2, 64 games", "time"], rows)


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
