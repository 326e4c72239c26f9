"""The fallback of the default method, for the games that its first stage leaves unsolved.

Each pass takes these steps, and leaves a rough P for the next:

1. `choose_coordinates`: find a basis in which the rough P and R(P) are diagonal.
2. `move_to`: bring the user's game there in double-double, and balance it.
3. `iterate_to_root`: take the first stage's steps, unless they failed in an equally good basis.
4. `follow_homotopy`: if that found no root, follow the homotopy in complex weights.
5. `refine`: take Newton steps on an accurate residual, and apply the certificate.
6. `stabilizability_margin`: if it is still unsolved, look for a pole that no input can move.

A game stops once it is solved. Otherwise it stops when its basis cannot be improved, and either its
root has been found and refused, or the homotopy has ended without one. If rounding broke the
homotopy off, the game gets another pass, unless it has been shown to be critical or unstabilizable.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..._game.coordinates import Coordinates
from ..._primitives.extrema import minimum
from ..._primitives.loops import choose, iterate
from ..._primitives.stacks import Flag, Number, fill, t
from ..._solution.status import Status
from ..certificate import is_near_root
from ..change_of_basis import PASSES, choose_coordinates, move_to
from ..diagnosis import (
    CERTAIN_MARGIN,
    cause_from_homotopy,
    diagnose,
    has_unknown_cause,
    stabilizability_margin,
)
from ..task import Outcome, Task
from .first_stage import iterate_to_root
from .homotopy import follow_homotopy
from .method import mark_step_limit
from .newton import refine


class _Search(NamedTuple):
    outcome: Outcome  # with the cause that is suspected so far
    coordinates: Coordinates  # for the next pass
    stalled: Flag  # whether those coordinates are no better than the last
    finished: Flag
    passes: Number
    margin: Number  # the `stabilizability_margin` in the last pass
    rate: Number  # the least that balancing has found in any basis
    ran_away: Flag  # whether the last homotopy diverged


def fall_back(warm: bool, task: Task) -> Outcome:
    """Continue from the first stage's result. `warm` says whether that started from a P0."""
    assert task.P is not None

    def pending(now: _Search) -> Flag:
        unsolved = (now.outcome.status != Status.SUCCESS) & (now.outcome.steps < task.max_steps)
        return task.active & unsolved & ~now.finished

    def one_pass(now: _Search) -> _Search:
        local = move_to(now.coordinates, task._replace(P=None, active=pending(now)))
        assert local.origin is not None
        restarted = local._replace(active=local.active & ~now.stalled, steps=now.outcome.steps)
        found, steps = iterate_to_root(restarted)

        needs_homotopy = local.active & (now.stalled | ~is_near_root(found.residual, task))
        path = follow_homotopy(local.eq, needs_homotopy, steps, task.max_steps)

        start = jnp.where(needs_homotopy, path.P.real, found.P)
        refinable = local.active & ~(needs_homotopy & path.has_no_real_root)
        refined, verdict = refine(local._replace(P=start, steps=path.steps, active=refinable))

        suspected = jnp.where(
            needs_homotopy,
            cause_from_homotopy(local.origin, path, now.ran_away),
            now.outcome.status,
        )
        conclusive = verdict.converged | (verdict.status == Status.CRITICAL)
        outcome = choose(refinable, local.origin.outcome(refined), now.outcome)
        status = jnp.where(conclusive, verdict.status, suspected)
        outcome = outcome._replace(status=status, steps=refined.steps)
        rate = minimum(now.rate, local.origin.scaling.rate)
        margin = stabilizability_margin(task.eq, rate, local.active & has_unknown_cause(status))

        coordinates, better = choose_coordinates(
            local, jnp.where(needs_homotopy, start + path.P.imag, start)
        )
        stalled = ~(better | path.broken & (status != Status.CRITICAL))
        # In an ill-conditioned basis the margin is too small, and only the second pass shows that.
        unstabilizable = (now.passes > 0) & (margin <= CERTAIN_MARGIN)
        finished = unstabilizable | stalled & (needs_homotopy | verdict.converged)
        return _Search(
            outcome, coordinates, stalled, finished, now.passes + 1, margin, rate, path.runs_away
        )

    rough, no = is_near_root(task.residual, task), jnp.zeros_like(task.active)
    status = fill(task.P, Status.PRECISION_EXHAUSTED, jnp.int32)
    # Only the shapes of this K and R^-1 matter.
    untried = Outcome(task.P, t(task.eq.B), task.eq.R, task.residual, task.steps, status)
    coordinates = choose_coordinates(task, jnp.where(rough, task.P, jnp.nan))[0]
    stalled, one = no if warm else ~rough, fill(task.P, 1)
    start = _Search(untried, coordinates, stalled, no, 0 * task.steps, jnp.inf * one, one, no)
    end = iterate(one_pass, start, pending, PASSES)
    status = diagnose(task.eq, end.outcome.status, end.margin)
    return mark_step_limit(task, end.outcome._replace(status=status))
