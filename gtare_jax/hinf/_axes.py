"""Turn a plant so that the direction in which P has its pole lies on an axis.

The solver does that for one game, as a fallback. Near the best level every game would
need it, and turning the plant once keeps all its trials in the first stage. A gain from there
is huge in the same direction, and its closed loop needs the same treatment.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._game.parts import to_equation
from .._game.scaling import balance
from .._linalg import axes
from .._linalg.products import matmul
from .._runtime.batching import from_stacks, on_single_lanes, to_stacks
from .._solution.solution import Solution
from .._solver import probe
from ._plant import BLOCKS, Plant, blocks_of

# P is near a pole when it is this many times what it is at twice the level, and a gain is huge
# when it makes the loop this much faster than the plant.
_HUGE = 1e3


class Basis(NamedTuple):
    """The plant's state is T times the new one."""

    T: Array
    inverse: Array


def _size(X: Array) -> Array:
    return jnp.max(jnp.abs(X), axis=(-2, -1), keepdims=True, initial=0)


def _principal_axes(M: Array, state: Array, size: Array, against: Array) -> Basis:
    """The axes of M, given in the balanced units `state`, where `size` is huge `against`."""
    wanted = jnp.isfinite(_size(M)) & (size > _HUGE * against)
    U = on_single_lanes(lambda pair: axes.principal_axes(*pair), (M, wanted))
    state = jnp.where(wanted, state, 1)
    return Basis(state * U, (U / state).mT)


def pole_axes(plant: Plant, gamma: Array) -> Basis:
    """The principal axes of a noise-free plant's P at `gamma` near a pole, else the identity."""
    P, (state, other), _ = probe(plant.game(jnp.stack([gamma, 2 * gamma])))
    near, far = P[0], state / other * P[1] * (state / other).mT
    return _principal_axes(near, state, _size(near), _size(far))


def gain_axes(plant: Plant, K: Array) -> Basis:
    """The principal axes of K'K if K is huge, else the identity. They are not differentiated."""
    plant, K = lax.stop_gradient((plant, K))
    assert plant.Bu is not None
    state = on_single_lanes(balance, to_equation(plant.game(1.0))[0]).state
    K = K * state.mT
    feedback, drift = matmul(plant.Bu / state, K), plant.A / state * state.mT
    return _principal_axes(matmul(K.mT, K), state, _size(feedback), _size(drift))


def turn(plant: Plant, basis: Basis) -> Plant:
    """The same plant in the new state."""
    blocks = blocks_of(plant)
    for name, X in blocks.items():
        T, inverse = (M[..., None, :, :] if BLOCKS[name].noise else M for M in basis)
        X = matmul(inverse, X) if BLOCKS[name].rows == "n" else X
        blocks[name] = matmul(X, T) if BLOCKS[name].columns == "n" else X
    return Plant(**blocks)


def turn_back(solution: Solution, basis: Basis) -> Solution:
    K, m1 = jnp.concatenate([solution.K1, solution.K2], -2), solution.K1.shape[-2]
    P, K = from_stacks(axes.turn_back(*to_stacks((solution.P, K, axes.Basis(*basis)))))
    return dataclasses.replace(solution, P=P, K1=K[..., :m1, :], K2=K[..., m1:, :])
