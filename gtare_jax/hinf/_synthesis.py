"""A controller for a given level."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._analysis.gains import is_mean_square_stable
from .._game.game import BLOCKS, Game
from .._game.game import blocks_of as game_blocks
from .._linalg.elimination import cholesky
from .._linalg.floats import epsilon
from .._linalg.matrices import eye_like
from .._runtime.compiling import jit_keeping
from .._runtime.internals import Tracer
from .._runtime.masking import all_finite
from .._solution.details import detailed
from .._solution.solution import Solution, in_terms_of
from .._solution.status import Status
from .._solution.throw import raise_on_failure
from .._solver import Auto, is_unstabilizable, solve_quietly, with_status
from ._plant import Plant, blocks_of, for_each_plant, without_measurement
from ._units import scaled, units_of

# Those by which a singular weight may seem to be definite.
_ROUNDINGS = 100


@jit_keeping(16)
def _require_stability(game: Game, solution: Solution) -> Solution:
    useless = solution.success & ~is_mean_square_stable(game, None, solution.K2)
    if game.R22 is not None and (game.discrete or game.D2 is not None):
        # With a weight on every control, only a P that has turned negative can undo its sign.
        eye = eye_like(game.R22)
        weight = lax.stop_gradient(game.R22) * (1 - _ROUNDINGS * epsilon(eye) * eye)
        weighted = all_finite(cholesky(weight), weight.ndim - 2)
        weighted = lax.broadcast_to_rank(weighted, useless.ndim)
        useless |= weighted & (solution.status == Status.R22_NOT_POSITIVE)
    status = jnp.where(useless, Status.LEVEL_NOT_ATTAINED.value, solution.status)
    return with_status(solution, status)


def attain(game: Game, method: Auto) -> Solution:
    """Solve a plant's game. Below the best level it may have a solution that is no controller."""
    return _require_stability(game, solve_quietly(game, method, None))


@jit_keeping(16)
def _blame_the_plant(plant: Plant, status: Array) -> Array:
    """`NOT_STABILIZED` for each failure whose plant has a pole that the control cannot move.

    The game alone does not show that, because there the disturbance may reach the pole.
    """
    vague = (status == Status.NO_SOLUTION_FOUND) | (status == Status.LEVEL_NOT_ATTAINED)
    vague |= (status == Status.CRITICAL) | (status == Status.PRECISION_EXHAUSTED)
    if plant.discrete:
        vague |= status == Status.R11_NOT_NEGATIVE

    def balanced(plant: Plant, _: object) -> tuple[Array, Array]:
        plant = scaled(plant, units_of(plant))
        return plant.A, plant.A[..., :0] if plant.Bu is None else plant.Bu

    A, B = (lax.broadcast_to_rank(X, status.ndim + 2) for X in for_each_plant(balanced, plant))
    unstabilizable = is_unstabilizable(A, B, plant.discrete, vague)
    return jnp.where(unstabilizable, Status.NOT_STABILIZED.value, status)


def with_causes(plant: Plant, solution: Solution, caller: str) -> Solution:
    """The solution with the true cause of each failure, in the plant's own names."""
    status = solution.status
    # An eager call compiles this only when it needs it.
    if isinstance(status, Tracer) or not status.is_fully_addressable or np.asarray(status).any():
        solution = dataclasses.replace(solution, status=_blame_the_plant(plant, status))
    given = (name for name, X in blocks_of(plant).items() if X.size)
    return in_terms_of(solution, caller, given, plant.discrete)


def solve(plant: Plant, gamma: Any, throw: bool = True) -> Solution:
    """A state feedback u = K2 x under which the gain from w to z is below `gamma`.

    It solves `plant.game(gamma)`, and succeeds only if K2 also stabilizes the plant on its own.
    K1 is the worst disturbance. The axes of `gamma` are batch axes, and `throw` is as in
    `gtare_jax.solve`.
    """
    plant = without_measurement(plant)
    game = plant.game(gamma)
    solution = with_causes(plant, attain(game, Auto()), "plant")
    if not throw:
        return solution
    words = detailed(solution, blocks_of(plant), plant.A, plant.Bu)
    return raise_on_failure(solution, solution, words, game_blocks(game), BLOCKS)
