"""The later stage of the default method, for the games that its first stage leaves.

Each pass takes these steps, and leaves a rough P for the next:

1. `choose_coordinates`: find a basis in which the rough P and R(P) are diagonal.
2. `first_stage_in`: bring the user's game there in double-double, and run the first stage on it.
3. `continue_to_real`: if that found no root, follow the homotopy in complex weights.
4. `refine`: take Newton steps on an accurate residual, and apply the certificate.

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
from ..change_of_basis import PASSES, choose_coordinates, first_stage_in
from ..diagnosis import diagnose, read_path
from ..task import Outcome, Task
from .continuation import continue_to_real
from .method import Method, blame_step_limit
from .newton import refine


class _Search(NamedTuple):
    outcome: Outcome  # with the cause that is suspected so far
    coordinates: Coordinates  # for the next pass
    stalled: Flag  # whether those are no better than the last
    finished: Flag
    rate: Number  # of the game in the last basis


def fall_back(first: Method, task: Task) -> Outcome:
    """Go on from the P at which the method `first` has stopped."""
    assert task.P is not None

    def pending(now: _Search) -> Flag:
        unsolved = (now.outcome.status != Status.SUCCESS) & (now.outcome.steps < task.max_steps)
        return task.active & unsolved & ~now.finished

    def one_pass(now: _Search) -> _Search:
        afresh = task._replace(P=None, active=pending(now), steps=now.outcome.steps)
        local, found = first_stage_in(now.coordinates, afresh, first)
        assert local.origin is not None

        lost = local.active & (now.stalled | ~is_near_root(found.residual, task))
        path = continue_to_real(local.eq, lost, local.steps, task.max_steps)

        start = jnp.where(lost, path.P.real, found.P)
        hopeful = local.active & ~(lost & path.hopeless)
        outcome, verdict = refine(local._replace(P=start, steps=path.steps, active=hopeful))

        telling = verdict.converged | (verdict.status == Status.CRITICAL)
        suspected = jnp.where(lost, read_path(local.origin, path), now.outcome.status)
        outcome = outcome._replace(status=jnp.where(telling, verdict.status, suspected))

        coordinates, better = choose_coordinates(local, jnp.where(lost, start + path.P.imag, start))
        finished, rate = (lost | verdict.converged) & ~better, local.origin.scaling.rate
        return _Search(local.origin.outcome(outcome), coordinates, ~better, finished, rate)

    rough = jnp.where(is_near_root(task.residual, task), task.P, jnp.nan)
    no, status = jnp.zeros_like(task.active), fill(rough, Status.PRECISION_EXHAUSTED, jnp.int32)
    # Only the shapes of this K and R^-1 matter.
    untried = Outcome(task.P, t(task.eq.B), task.eq.R, task.residual, task.steps, status)
    start = _Search(untried, choose_coordinates(task, rough)[0], no, no, fill(rough, 1))
    end = iterate(one_pass, start, pending, PASSES)
    status = diagnose(task.eq, end.outcome.status, end.rate, task.active)
    return blame_step_limit(task, end.outcome._replace(status=status))
