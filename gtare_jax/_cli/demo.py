"""`gtare demo`: the paper's example, a batch, and a gradient."""

import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import examples
from .._game.game import Game
from .._solution.solution import Solution
from .._solver.solve import solve
from . import report

_GAMES = 4096


def _paper(game: Game) -> bool:
    print("The example of Wang's paper: 3 states, two players, two noise channels.", flush=True)
    solution, printed = solve(game, throw=False), examples.paper_printed_solution()
    if not solution.success:
        print(report.describe(game, solution, solution.message))
        return False
    print(f"\n{'P as printed in the paper':>33}     {'P from gtare-jax':>42}")
    columns = report.matrix_lines(printed, "10.5f"), report.matrix_lines(solution.P, "13.9f")
    print("\n".join(map("     ".join, zip(*columns, strict=True))))
    gap = np.abs(solution.P - printed).max()
    print(f"They differ by at most {gap:.2e}: the paper cuts its digits off after the fifth.\n")
    print(*report.gains(solution), report.certificate(solution), sep="\n\n")
    return True


def _batch(game: Game) -> bool:
    print(
        f"\nA batch of {_GAMES} games, with the noise C from 0 to 1 times the paper's.", flush=True
    )
    levels = jnp.linspace(0, 1, _GAMES)[:, None, None, None]
    batch = eqx.tree_at(lambda game: game.C, game, replace_fn=lambda C: levels * C)

    def mean_value(batch: Game) -> tuple[Array, Solution]:
        solution = solve(batch, throw=False)
        return jnp.trace(solution.P, axis1=-2, axis2=-1).mean(), solution

    start = time.perf_counter()
    compiled = jax.jit(jax.grad(mean_value, has_aux=True)).lower(batch).compile()
    ready = time.perf_counter()
    gradient, solution = jax.block_until_ready(compiled(batch))
    print(report.describe(batch, solution, solution.message).rsplit("\n", 1)[0])
    print(
        f"With the gradient that took {time.perf_counter() - ready:.2f} s, "
        f"after {ready - start:.1f} s of compiling.\n"
    )
    print(report.matrix("The gradient of the mean of trace(P) with respect to Q", gradient.Q))
    return bool(solution.success.all())


def run() -> int:
    game = examples.paper()
    return 0 if _paper(game) and _batch(game) else 1
