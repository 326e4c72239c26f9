"""The default method: a quick route for all games, and a sturdy one for those it leaves."""

from typing import NamedTuple

import jax.numpy as jnp

from .._certificate import certify
from .._equation import linearize
from .._kernels.loops import iterate
from .._kernels.matrix import Flag, Number, epsilon, every, fill, norm, t
from .._status import Status
from .continuation import continue_to_real
from .freeze import frozen_step
from .method import Method, Outcome, Progress, Stage, Task, blame_step_limit
from .newton import quick_newton, refine

# Newton's method takes over from frozen steps at this relative residual.
_HANDOVER = 0.25
# Frozen steps that have not got there by now are creeping along the edge of stability.
_FROZEN_STEPS = 12
# With noise, a frozen step is only an approximation and needs few digits.
_ROUGH_DOUBLING = 1e-2
# Enough to tell a pole from the axis at 1e-5 of the largest. An unsolvable game uses them all.
_QUICK_DOUBLINGS = 22


class _Approach(NamedTuple):
    progress: Progress
    rate: Number  # by which the last frozen step shrank G(P)


def _quick(task: Task) -> Outcome:
    """Frozen steps, then Newton steps, in working precision."""
    eq = task.eq
    noisy = eq.C is not None
    precision = _ROUGH_DOUBLING if noisy else epsilon(eq.A)

    def freeze(progress: Progress, active: Flag) -> Progress:
        P = frozen_step(eq, progress.point, active, precision, _QUICK_DOUBLINGS)
        return Progress(linearize(eq, P), progress.steps + 1)

    def far(approach: _Approach) -> Flag:
        (point, steps), rate = approach
        # Slow steps mean noise near the edge of stability, where Newton's basin is small.
        distant = point.residual > _HANDOVER * jnp.maximum(1 - rate, 0) ** 2
        return task.active & distant & (steps < task.max_steps)

    def come_closer(approach: _Approach) -> _Approach:
        new = freeze(approach.progress, far(approach))
        return _Approach(new, norm(new.point.G) / norm(approach.progress.point.G))

    P = jnp.zeros_like(eq.A)
    if task.P is not None:
        P = jnp.where(every(jnp.isfinite(task.P)), task.P, P)
    progress = Progress(linearize(eq, P), task.steps)
    if noisy:
        first = _Approach(progress, fill(P, 0))
        progress = iterate(come_closer, first, far, _FROZEN_STEPS).progress
    else:
        progress = freeze(progress, task.active)
    point, steps = quick_newton(task, progress)
    status = certify(eq, point, task.tolerance, task.active, accurate=False)
    return Outcome.at(point, steps, status)


class _Attempt(NamedTuple):
    outcome: Outcome
    pending: Flag
    near: Flag  # whether the next attempt starts from the P in hand


def _sturdy(task: Task) -> Outcome:
    """Refine a P that only lacks digits. If that fails, or there is none, start afresh."""
    assert task.P is not None
    given = task.P

    def attempt(state: _Attempt) -> _Attempt:
        afresh = state.pending & ~state.near
        start = continue_to_real(task.eq, afresh, state.outcome.steps, task.max_steps)
        P = jnp.where(afresh, start.P, given)
        outcome = refine(task._replace(P=P, steps=start.steps, active=state.pending))
        lost = (outcome.status == Status.DIVERGED) | (outcome.status == Status.NOT_STABILIZED)
        outcome = outcome._replace(status=jnp.where(lost, start.suspicion, outcome.status))
        again = state.near & (outcome.status != Status.SUCCESS)
        return _Attempt(outcome, again, jnp.zeros_like(again))

    near = task.residual <= epsilon(given) ** 0.25
    status = fill(given, Status.DIVERGED, jnp.int32)
    untried = Outcome(given, t(task.eq.B), task.eq.R, task.residual, task.steps, status)
    end = iterate(attempt, _Attempt(untried, task.active, near), lambda state: state.pending, 2)
    return blame_step_limit(task, end.outcome)


class Auto(Method):
    """The fastest route that passes the certificate.

    Every game first gets doubling and Newton steps. Those still uncertified are gathered and
    get refinement in extended precision, then continuation through complex weights, which
    needs no start and no assumption on the signs of Q and R22. A good `P0` saves time; a bad
    one only costs it.

    Args:
        rtol: The relative error in P to certify. The default follows the dtype and n.
        max_steps: The most updates of P, over all routes together.
    """

    def _stages(self) -> tuple[Stage, ...]:
        return Stage(_quick, quick=True), Stage(_sturdy, quick=False)

    def _default_steps(self, bits: int) -> int:
        # More than the limits of all routes together, so that each failure shows its own cause.
        return 150 + 2 * bits
