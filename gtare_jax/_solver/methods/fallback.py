"""The later stage of the default method, for the games that its first stage leaves.

Each pass takes these steps, and leaves a rough P for the next:

1. `choose_coordinates`: find a basis in which the rough P and R(P) are diagonal.
2. `move_to`: bring the user's game there in double-double, and balance it.
3. `approach`: take the first stage's steps, unless they have failed in a basis that was as good.
4. `continue_to_real`: if that found no root, follow the homotopy in complex weights.
5. `refine`: take Newton steps on an accurate residual, and apply the certificate.

A game leaves once it is solved. Otherwise it leaves when its basis cannot be improved, and either
its root has been found and refused, or the homotopy has failed.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..._game.coordinates import Coordinates
from ..._linalg.loops import iterate
from ..._linalg.stacks import Flag, Number, fill, t
from ..._solution.status import Status
from ..certificate import is_near_root
from ..change_of_basis import PASSES, choose_coordinates, move_to
from ..diagnosis import diagnose, read_path
from ..task import Outcome, Task
from .continuation import continue_to_real
from .first_stage import approach
from .method import blame_step_limit
from .newton import refine


class _Search(NamedTuple):
    outcome: Outcome  # with the cause that is suspected so far
    coordinates: Coordinates  # for the next pass
    stalled: Flag  # whether those are no better than the last
    finished: Flag
    rate: Number  # of the game in the last basis


def fall_back(task: Task, warm: bool) -> Outcome:
    """Go on from where the first stage has stopped. It was `warm` if it was given a start."""
    assert task.P is not None

    def pending(now: _Search) -> Flag:
        unsolved = (now.outcome.status != Status.SUCCESS) & (now.outcome.steps < task.max_steps)
        return task.active & unsolved & ~now.finished

    def one_pass(now: _Search) -> _Search:
        local = move_to(now.coordinates, task._replace(P=None, active=pending(now)))
        assert local.origin is not None
        afresh = local._replace(active=local.active & ~now.stalled, steps=now.outcome.steps)
        found, steps = approach(afresh)

        lost = local.active & (now.stalled | ~is_near_root(found.residual, task))
        path = continue_to_real(local.eq, lost, steps, task.max_steps)

        start = jnp.where(lost, path.P.real, found.P)
        hopeful = local.active & ~(lost & path.hopeless)
        outcome, verdict = refine(local._replace(P=start, steps=path.steps, active=hopeful))

        telling = verdict.converged | (verdict.status == Status.CRITICAL)
        suspected = jnp.where(lost, read_path(local.origin, path), now.outcome.status)
        outcome = outcome._replace(status=jnp.where(telling, verdict.status, suspected))

        coordinates, better = choose_coordinates(local, jnp.where(lost, start + path.P.imag, start))
        finished, rate = (lost | verdict.converged) & ~better, local.origin.scaling.rate
        return _Search(local.origin.outcome(outcome), coordinates, ~better, finished, rate)

    rough, no = is_near_root(task.residual, task), jnp.zeros_like(task.active)
    status = fill(task.P, Status.PRECISION_EXHAUSTED, jnp.int32)
    # Only the shapes of this K and R^-1 matter.
    untried = Outcome(task.P, t(task.eq.B), task.eq.R, task.residual, task.steps, status)
    coordinates = choose_coordinates(task, jnp.where(rough, task.P, jnp.nan))[0]
    start = _Search(untried, coordinates, no if warm else ~rough, no, fill(task.P, 1))
    end = iterate(one_pass, start, pending, PASSES)
    status = diagnose(task.eq, end.outcome.status, end.rate, task.active)
    return blame_step_limit(task, end.outcome._replace(status=status))
