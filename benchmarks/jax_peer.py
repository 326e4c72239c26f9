"""Regulators against Contrax, another control library in JAX."""

import functools
from collections.abc import Callable
from typing import Any

import contrax
import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

import gtare_jax as gt
from tests import oracles

from .timing import Folders, Ratio, compiled, duration, in_new_process, in_turn, seconds, table
from .workload import draw, held

# Contrax's batched LAPACK calls can deadlock in larger batches on JAX 0.10.
_STATES, _BATCH = 8, 32


def _arguments(discrete: bool) -> list[jax.Array]:
    blocks = draw(_STATES, 0, _BATCH)
    blocks = held(blocks, 0.1) if discrete else blocks
    return [jnp.asarray(blocks[name]) for name in ("A", "B2", "Q", "R22")]


def _program(ours: bool, discrete: bool, gradient: bool) -> Callable[..., Any]:
    def P(*arguments: jax.Array) -> jax.Array:
        if ours:
            solve = gt.solve_discrete_are if discrete else gt.solve_continuous_are
            return solve(*arguments, throw=False)
        return jax.vmap(contrax.dare if discrete else contrax.care)(*arguments).S

    def loss(*arguments: jax.Array) -> jax.Array:
        return jnp.sum(P(*arguments) ** 2)

    return jax.grad(loss, (0, 1, 2, 3)) if gradient else P


def _first_call(ours: bool, discrete: bool, gradient: bool) -> float:
    arguments = _arguments(discrete)
    return seconds(functools.partial(jax.jit(_program(ours, discrete, gradient)), *arguments))


def against_contrax(_: Folders) -> str:
    rows, settings = [], [(d, g) for d in (False, True) for g in (False, True)]
    for discrete, gradient in tqdm(settings, desc="Contrax"):
        arguments = _arguments(discrete)
        runs = [compiled(_program(ours, discrete, gradient), *arguments) for ours in (True, False)]
        answers = (jax.tree.leaves(run())[0] for run in runs)
        assert oracles.relative_error(*answers).max() < 1e-7
        ours, theirs = in_turn(*(functools.partial(seconds, run) for run in runs))
        first = [in_new_process(_first_call, side, discrete, gradient) for side in (True, False)]
        name = ("discrete" if discrete else "continuous") + ", gradient" * gradient
        later = (duration(np.median(X)) for X in (ours, theirs))
        rows.append([name, *(f"{x:.1f} s" for x in first), *later, Ratio.of(theirs, ours)])
    columns = "our first call", "Contrax's", "our later calls", "Contrax's", "Contrax / ours"
    return table([f"{_BATCH} regulators, n = {_STATES}", *columns], rows)
