"""Changes of state in which a plant keeps its digits. None of them is differentiated.

The solver's fallback makes the same change for one game. Near the best level every trial would
need it, and changing the plant once keeps them all in the first stage. It also lets Cz cancel
before it is squared.
"""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._linalg.basis import Basis, diagonalizing, normalizing
from .._linalg.loops import choose
from .._linalg.matrices import eye_like, padded
from .._linalg.norms import every
from .._linalg.products import matmul
from .._linalg.stacks import Matrix, symmetric
from .._runtime.batching import on_single_lanes
from .._runtime.chunks import from_stacks, to_stacks
from .._solution.solution import Solution
from .._solver import probe
from ._plant import BLOCKS, Plant, blocks_of, size_of, with_blocks, without_disturbance
from ._units import balance_plant

# P is near a pole when it is this many times what it is at twice the level, and a gain is huge
# when it makes the loop this much faster than the plant.
_HUGE = 1e3


def _diagonalizing(M: Array, state: Array, is_huge: Array) -> Basis:
    """A basis that makes M diagonal, for an M in the balanced units `state`, where it `is_huge`."""
    wanted = jnp.isfinite(size_of(M)) & is_huge
    T, inverse = on_single_lanes(lambda M: diagonalizing(M)[0], jnp.where(wanted, M, 0))
    state = jnp.where(wanted, state, 1)
    return Basis(state * T, inverse / state.mT)


def value_axes(plant: Plant) -> Basis:
    """A basis for the P of a noise-free plant with no disturbance, if that P is ill-conditioned."""

    def find(problem: tuple[Matrix, Matrix]) -> Basis:
        P, state = problem
        basis, mixes = normalizing(jnp.where(every(jnp.isfinite(P)), P, 0))
        return choose(mixes, basis.after_units(state), Basis.of_units(jnp.ones_like(state)))

    return on_single_lanes(find, probe(without_disturbance(plant).game(1.0))[:2])


def signal_axes(plant: Plant) -> Basis:
    """The `value_axes` of a plant with a measurement, were all its inputs to regulate all outputs.

    Unlike the X and Y of output feedback, that value is singular only along a hidden state.
    """
    assert plant.Bu is not None
    assert plant.Cy is not None
    B, C = jnp.concatenate([plant.Bw, plant.Bu], -1), jnp.concatenate([plant.Cz, plant.Cy], -2)
    Cz, Dzu = padded(C, rows=(0, B.shape[-1])), padded(eye_like(B), rows=(C.shape[-2], 0))
    return value_axes(Plant(A=plant.A, Bw=plant.Bw, Bu=B, Cz=Cz, Dzu=Dzu))


def axes_of_a_pole(M: Array, state: Array, growth: float = _HUGE) -> Basis:
    """A basis that makes a form near its pole diagonal, else the identity.

    Along its first axis M holds the form at a level and at twice that. `state` balances it.
    """
    near, far = (state * X * state.mT for X in M)
    return _diagonalizing(near, state, size_of(near) > growth * size_of(far))


def pole_axes(plant: Plant, gamma: Array) -> Basis:
    """Those of a noise-free plant's P."""
    P, state, _ = probe(plant.game(jnp.stack([gamma, 2 * gamma])))
    return axes_of_a_pole(P / state / state.mT, state[0])


def gain_axes(plant: Plant, K: Array) -> Basis:
    """A basis that makes K'K diagonal if K is huge, else the identity."""
    plant, K = lax.stop_gradient((plant, K))
    assert plant.Bu is not None
    state = balance_plant(plant).state
    K = K * state.mT
    feedback, drift = matmul(plant.Bu / state, K), plant.A / state * state.mT
    return _diagonalizing(matmul(K.mT, K), state, size_of(feedback) > _HUGE * size_of(drift))


def turn(plant: Plant, basis: Basis) -> Plant:
    """The same plant in the new state."""
    blocks = blocks_of(plant)
    for name, X in blocks.items():
        rows, columns, noise = BLOCKS[name]
        each = Basis(*(M[..., None, :, :] for M in basis)) if noise else basis
        if X.size and "n" in (rows, columns):
            each, X = to_stacks((each, X))
            blocks[name] = from_stacks(
                each.of_map(X, to_state=rows == "n", from_state=columns == "n")
            )
    return with_blocks(plant, blocks)


def turn_back(solution: Solution, basis: Basis) -> Solution:
    P, stacked = to_stacks((solution.P, basis))
    K1, K2 = (matmul(K, basis.inverse) for K in (solution.K1, solution.K2))
    return dataclasses.replace(
        solution, P=from_stacks(symmetric(stacked.old_form(P))), K1=K1, K2=K2
    )
