"""A controller for a given level."""

import functools
from typing import Any

import jax.numpy as jnp

from .._analysis.gains import is_mean_square_stable
from .._game.game import BLOCKS, Game
from .._game.game import blocks_of as game_blocks
from .._runtime.compiling import jit_keeping
from .._solution.solution import Solution
from .._solution.status import Status, explain
from .._solution.throw import raise_on_failure
from .._solver import Auto, solve_quietly, with_status
from ._plant import Plant, blocks_of

# The same causes as for a game, in the plant's own terms.
_WORDING = {
    Status.R11_NOT_NEGATIVE: (
        "gamma is too small: it must exceed the largest singular value of Dzw, and the noise Dw "
        "adds to that. Raise gamma, or call hinf.optimal_gamma."
    ),
    Status.R22_NOT_POSITIVE: (
        "Dzu has dependent columns, so some control is free and the problem is singular. "
        "Regularize it: append the rows eps * I to Dzu, and zero rows to Cz and Dzw."
    ),
    Status.NO_SOLUTION_FOUND: (
        "No controller was found that attains this gamma: raise gamma, or call hinf.optimal_gamma."
    ),
    Status.CRITICAL: (
        "The problem is critical: the plant from u to z has a zero on the imaginary axis, or "
        "gamma is within rounding of the best level. For a zero, regularize: append the rows "
        "eps * I to Cz, and zero rows to Dzw and Dzu."
    ),
}


def wording(solution: Solution, status: Status) -> str:
    return explain(status, solution.P.dtype, _WORDING.get(status))


@jit_keeping(16)
def _require_stability(game: Game, solution: Solution) -> Solution:
    useless = solution.success & ~is_mean_square_stable(game, None, solution.K2)
    status = jnp.where(useless, Status.LEVEL_NOT_ATTAINED.value, solution.status)
    return with_status(solution, status)


def attain(game: Game, method: Auto) -> Solution:
    """Solve a plant's game. Below the best level it may have a solution that is no controller."""
    return _require_stability(game, solve_quietly(game, method, None))


def solve(plant: Plant, gamma: Any, throw: bool = True) -> Solution:
    """A state feedback u = K2 x under which the gain from w to z is below `gamma`.

    It solves `plant.game(gamma)`, and succeeds only if K2 also stabilizes the plant on its own.
    K1 is the worst disturbance. The axes of `gamma` are batch axes, and `throw` is as in
    `gtare_jax.solve`.
    """
    blocks_of(plant)
    game = plant.game(gamma)
    solution = attain(game, Auto())
    if not throw:
        return solution
    words = functools.partial(wording, solution)
    return raise_on_failure(solution, solution, words, game_blocks(game), BLOCKS)
