"""A whole training run, written as a user would write it.

A small network sets Q and R22 for 4,096 noisy games with two inputs, in float32. Optax trains it so
that player 2's gains come to match given ones. At the start some of the games have no solution.
"""

import time
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import gtare_jax as gt

from .timing import Folders, duration, in_new_process, table

GAMES, STATES, FEATURES, STEPS = 4096, 8, 4, 200


class Run(NamedTuple):
    first_step: float  # in seconds, with its compilation
    seconds: np.ndarray  # of each later step
    solved: np.ndarray  # the share of the games, in each step
    losses: np.ndarray


def _data() -> tuple[dict[str, Any], jax.Array]:
    """Plants with one input for each player and two noise channels, and the network's inputs."""
    rng = np.random.default_rng(0)

    def normal(*shape: int) -> np.ndarray:
        return rng.standard_normal((GAMES, *shape)) / STATES**0.5

    plants = {
        "A": normal(STATES, STATES) - 1.2 * np.eye(STATES),
        "B1": normal(STATES, 1),
        "B2": 2 * normal(STATES, 1),
        "C": 0.15 * normal(2, STATES, STATES),
    }
    features = jnp.asarray(rng.standard_normal((GAMES, FEATURES)), jnp.float32)
    return {name: jnp.asarray(X, jnp.float32) for name, X in plants.items()}, features


def _solve(plants: dict[str, Any], logarithms: jax.Array) -> gt.Solution:
    weights = jnp.exp(logarithms)
    Q, R22 = weights[:, :STATES, None] * jnp.eye(STATES), weights[:, STATES:, None]
    return gt.solve(gt.Game(**plants, Q=Q, R11=-4.0, R22=R22), throw=False)


def train(steps: int = STEPS) -> Run:
    jax.config.update("jax_enable_x64", False)
    plants, features = _data()
    mixing = np.random.default_rng(1).standard_normal((FEATURES, STATES + 1)).astype(np.float32)
    wanted = _solve(
        plants, 0.2 * jnp.tanh(features @ mixing) - 2 * (np.arange(STATES + 1) < STATES)
    )
    known, gains = wanted.success, jnp.nan_to_num(wanted.K2)
    network = eqx.nn.MLP(FEATURES, STATES + 1, 32, 2, key=jax.random.key(0))
    optimizer = optax.adam(3e-3)

    def loss(network: eqx.nn.MLP, plants: dict[str, Any]) -> tuple[jax.Array, jax.Array]:
        solution = _solve(plants, jax.vmap(network)(features))
        usable = (solution.success & known)[:, None, None]
        errors = jnp.where(usable, solution.K2, gains) - gains
        return jnp.log1p(jnp.sum(errors**2, (1, 2))).mean(), solution.success.mean()

    @eqx.filter_jit
    def step(network: eqx.nn.MLP, state: Any, plants: dict[str, Any]) -> tuple[Any, ...]:
        (value, solved), gradient = eqx.filter_value_and_grad(loss, has_aux=True)(network, plants)
        updates, state = optimizer.update(gradient, state)
        return eqx.apply_updates(network, updates), state, value, solved

    state, records = optimizer.init(eqx.filter(network, eqx.is_array)), []
    for _ in range(steps):
        start = time.perf_counter()
        network, state, value, solved = jax.block_until_ready(step(network, state, plants))
        records.append((time.perf_counter() - start, float(solved), float(value)))
    seconds, solved, losses = np.transpose(records)
    return Run(seconds[0], seconds[1:], solved, losses)


def report(_: Folders) -> str:
    run = in_new_process(train)
    assert run.solved[0] < 1
    assert run.losses[-1] < run.losses[0] / 10
    rows = [
        ["first step, with compiling", duration(run.first_step)],
        [
            f"the next ten, with {1 - run.solved[1:11].mean():.1%} unsolved",
            duration(run.seconds[:10].mean()),
        ],
        [
            f"the last ten, with {1 - run.solved[-10:].mean():.1%} unsolved",
            duration(run.seconds[-10:].mean()),
        ],
        ["mean of all after the first", duration(run.seconds.mean())],
    ]
    return table([f"{STEPS} steps on {GAMES} games", "time per step"], rows)
