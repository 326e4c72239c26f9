"""Continuous finite horizons, against Diffrax and against a solve."""

import functools
import time
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import gtare_jax as gt
from tests import oracles

from .timing import Folders, Ratio, compiled, duration, in_turn, seconds, table
from .workload import Blocks, draw

_TIMES = np.linspace(0, 2, 11)
# With this tolerance Diffrax's answers are about as accurate as ours.
_DIFFRAX_TOLERANCE = 1e-9


def _inputs(x: Blocks) -> tuple[jax.Array, jax.Array]:
    return jnp.concatenate([x["B1"], x["B2"]], -1), jax.scipy.linalg.block_diag(x["R11"], x["R22"])


def _by_diffrax(solver: diffrax.AbstractSolver, x: Blocks) -> jax.Array:
    B, R = _inputs(x)
    G = B @ jnp.linalg.solve(R, B.T)

    def slope(_: Any, P: jax.Array, __: Any) -> jax.Array:
        noise = jnp.einsum("lji,jk,lkm->im", x["C"], P, x["C"])
        return P @ x["A"] + x["A"].T @ P + noise + x["Q"] - P @ G @ P

    return diffrax.diffeqsolve(
        *(diffrax.ODETerm(slope), solver, 0, _TIMES[-1], None, 0 * x["Q"]),
        saveat=diffrax.SaveAt(ts=_TIMES),
        stepsize_controller=diffrax.PIDController(_DIFFRAX_TOLERANCE, _DIFFRAX_TOLERANCE),
        max_steps=2**16,
        throw=False,
    ).ys[::-1]


def _our_times(x: Blocks) -> jax.Array:
    return gt.finite_horizon(gt.Game(**x), 0 * x["Q"], ts=_TIMES, throw=False).P


def _stiff_game(n: int, fastest: float) -> Blocks:
    x = {name: X[0] for name, X in draw(n, 1, 1).items() if name not in ("D1", "D2")}
    return x | {"A": x["A"] - np.diag(np.geomspace(1, fastest, n))}


def exact_flow(_: Folders) -> str:
    rows = []
    for n, fastest in ((4, 1), (8, 1e3), (20, 1e3), (20, 1e6), (60, 1e6)):
        x = _stiff_game(n, fastest)
        x = jax.device_put(x | {"C": 0 * x["C"]})
        calm = {name: X for name, X in x.items() if name != "C"}
        runs = [compiled(_our_times, calm), compiled(lambda x: gt.solve(gt.Game(**x)).P, calm)]
        assert oracles.relative_error(runs[0]()[:-1], jax.jit(_our_times)(x)[:-1]).max() < 1e-7
        plan, solve = in_turn(*(functools.partial(seconds, run) for run in runs))
        rows.append([n, f"{fastest:g}", duration(np.median(plan)), Ratio.of(plan, solve)])
    return table(["n", "fastest added rate", "a plan", "plan / solve"], rows)


def continuous(_: Folders) -> str:
    solvers = {"Tsit5": diffrax.Tsit5(), "Kvaerno5": diffrax.Kvaerno5()}
    functions = [_our_times, *(functools.partial(_by_diffrax, each) for each in solvers.values())]
    rows = []
    for n in (8, 24):
        programs = [jax.jit(function).lower(_stiff_game(n, 1)).compile() for function in functions]
        for fastest in (1, 1e3, 1e6):
            x, cells = _stiff_game(n, fastest), []
            ours = programs[0](x)
            for program in programs:
                start = time.perf_counter()
                P = np.asarray(program(x))
                cell = duration(time.perf_counter() - start)
                finished = np.isfinite(P).all()
                assert not finished or oracles.relative_error(P[:-1], ours[:-1]).max() < 1e-6
                cells.append(cell if finished else "step limit")
            rows.append([n, f"{fastest:g}", *cells])
    return table(
        ["n", "fastest added rate", "ours", *(f"Diffrax's {name}" for name in solvers)], rows
    )
