"""The default method: a quick route for all games, and a sturdy one for those it leaves."""

from typing import NamedTuple

import jax.numpy as jnp

from .._certificate import certify
from .._equation import linearize
from .._kernels.loops import choose, iterate
from .._kernels.matrix import Flag, Matrix, Number, epsilon, every, fill, norm, t
from .._status import Status
from .continuation import continue_to_real
from .freeze import frozen_step
from .method import Method, Outcome, Progress, Stage, Task, blame_step_limit
from .newton import quick_newton, refine
from .rotation import onto_axes, turn_back

# Newton's method takes over at this relative residual, or less if frozen steps are slow.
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
    # Without noise the step is the answer. Its bound is an overestimate, so a few eps will do.
    precision = _ROUGH_DOUBLING if noisy else 8 * epsilon(eq.A)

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
    start: Matrix
    number: Number  # of the attempt to make next


_FIRST_AFRESH, _ATTEMPTS = 2, 4


def _sturdy(task: Task) -> Outcome:
    """Refine a P that only lacks digits. If that fails, or there is none, start afresh.

    Attempts 0 and 1 start from the P in hand, 2 and 3 from the continuation. The odd ones work
    on the principal axes of the start before them.
    """
    assert task.P is not None
    eq = task.eq

    def pending(state: _Attempt) -> Flag:
        return task.active & (state.number < _ATTEMPTS) & (state.outcome.status != Status.SUCCESS)

    def attempt(state: _Attempt) -> _Attempt:
        last, active = state.outcome, pending(state)
        afresh = active & (state.number >= _FIRST_AFRESH)
        rotated = active & (state.number % 2 == 1)
        turned, U = onto_axes(task, state.start, rotated)
        assert turned.P is not None
        fresh = continue_to_real(turned.eq, afresh, last.steps, task.max_steps)
        start = jnp.where(afresh, fresh.P, turned.P)
        new = turn_back(refine(turned._replace(P=start, steps=fresh.steps, active=active)), U)
        lost = (new.status == Status.DIVERGED) | (new.status == Status.NOT_STABILIZED)
        new = new._replace(status=jnp.where(lost, fresh.suspicion, new.status))
        # A failure after rotation may be the rotation's doing: the diagnosis before it stands.
        failed_again = rotated & (new.status != Status.SUCCESS)
        outcome = choose(failed_again, last._replace(steps=new.steps), new)
        # Rotation cures rounding, and nothing else.
        worth_rotating = every(jnp.isfinite(start)) & (fresh.real | (eq.C is None))
        done = afresh & ~worth_rotating
        return _Attempt(outcome, start, jnp.where(done, _ATTEMPTS, state.number + 1))

    # With no weight on the state, zero is a root that no iteration would reach exactly.
    weightless = every(eq.Q == 0) & (eq.S is None or every(eq.S == 0))
    near = weightless | (task.residual <= epsilon(task.P) ** 0.25)
    status = fill(task.P, Status.DIVERGED, jnp.int32)
    # Only the shapes of this K and R^-1 matter.
    untried = Outcome(task.P, t(eq.B), eq.R, task.residual, task.steps, status)
    start = jnp.where(near & ~weightless, task.P, 0)
    first = _Attempt(untried, start, jnp.where(near, 0, _FIRST_AFRESH).astype(jnp.int32))
    return blame_step_limit(task, iterate(attempt, first, pending, _ATTEMPTS).outcome)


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
        return 250 + 4 * bits
