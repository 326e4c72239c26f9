"""The default method: a quick stage for all games, and a sturdy one for those it leaves."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._game.equation import Point, linearize, linearize_at_zero
from ..._linalg.floats import epsilon
from ..._linalg.loops import choose, iterate, where_needed
from ..._linalg.lyapunov import solve_quickly
from ..._linalg.norms import every
from ..._linalg.stacks import Flag, Matrix, Number, fill, identity, symmetric, t
from ..._solution.status import Status, first_failure
from ..certificate import certify, is_near_root
from ..diagnosis import diagnose
from .continuation import continue_to_real
from .freeze import frozen_step
from .method import Method, Outcome, Progress, Stage, Task, blame_step_limit
from .newton import inexact_step, refine, residual_goal
from .rotation import onto_axes, turn_back

# Newton's method takes over at this relative residual, or less if frozen steps are slow.
_HANDOVER = 0.25
# Frozen steps that have not got there by now are creeping along the edge of stability.
_FROZEN_STEPS = 12
# Without noise a frozen step is exact. One that leaves more than this residual has met heavy
# rounding, which the next corrects. There are at most so many, a restart included.
_EXACT_HANDOVER, _EXACT_STEPS = 1e-3, 4
# Quadratic convergence needs five steps or so. A game that needs twice that is holding up its
# neighbours, and goes to the next stage.
_NEWTON_STEPS = 10
# With noise, a frozen step is only an approximation and needs few digits.
_ROUGH_DOUBLING = 1e-2
# Enough to tell a pole from the axis at 1e-10 of the largest. An unsolvable game uses them all.
_QUICK_DOUBLINGS = 40


class _Approach(NamedTuple):
    point: Point
    steps: Number
    freezing: Flag  # whether its next step is a frozen one
    may_restart: Flag
    last_step: Number  # the count at which it is given up


def _approach(task: Task) -> Progress:
    """Frozen steps, then Newton steps, in working precision."""
    eq, goal = task.eq, residual_goal(task)
    noisy = eq.C is not None
    # Without noise the step is the answer. Its bound is an overestimate, so a few eps will do.
    precision = _ROUGH_DOUBLING if noisy else 8 * epsilon(eq.A)
    frozen_steps = _FROZEN_STEPS if noisy else _EXACT_STEPS
    # A restart needs a step after it.
    restart_before = min(2, task.max_steps - 1)

    def running(now: _Approach) -> Flag:
        unfinished = now.freezing | (now.point.residual > goal)
        return task.active & unfinished & (now.steps < jnp.minimum(now.last_step, task.max_steps))

    def step(now: _Approach) -> _Approach:
        # The games that are ready for Newton's method wait until all are.
        freezing = running(now) & now.freezing
        moving = jnp.where(jnp.any(freezing), freezing, running(now))
        P = lax.cond(
            jnp.any(freezing),
            lambda: frozen_step(eq, now.point, moving, precision, _QUICK_DOUBLINGS, pivot=False),
            lambda: inexact_step(task, now.point, moving),
        )
        # Doubling from zero misses an unstable mode that the cost does not see; from I, none.
        # That is also the start where R is singular.
        restarted = (
            moving & now.may_restart & (now.steps < restart_before) & ~every(jnp.isfinite(P))
        )
        P = jnp.where(restarted, identity(P), jnp.where(moving, P, now.point.P))
        point = linearize(eq, P, now.point, pivot=False)
        steps = now.steps + moving.astype(jnp.int32)
        rate = (point.residual * point.size) / (now.point.residual * now.point.size)
        freezing |= restarted
        stuck = moving & ~(rate < 1)
        # Slow steps mean noise near the edge of stability, where Newton's basin is small.
        handover = _HANDOVER * jnp.maximum(1 - rate, 0) ** 2 if noisy else _EXACT_HANDOVER
        return _Approach(
            point,
            steps,
            freezing & (restarted | (point.residual > handover)) & (steps < frozen_steps),
            now.may_restart & ~restarted,
            jnp.where(freezing, steps + _NEWTON_STEPS, jnp.where(stuck, steps, now.last_step)),
        )

    if task.P is None:
        start = linearize_at_zero(eq)
    else:
        start = linearize(eq, jnp.where(every(jnp.isfinite(task.P)), task.P, 0), pivot=False)
    far = ~(start.residual <= _HANDOVER) | (not noisy)
    first = _Approach(start, task.steps, far, task.active, task.steps + _NEWTON_STEPS)
    # A game that does not move keeps its P, and with it the rest.
    end = iterate(step, first, running, _FROZEN_STEPS + _NEWTON_STEPS, scratch=_Approach._fields)
    return Progress(end.point, end.steps)


def _quick(task: Task) -> Outcome:
    """Approach the solution, and refine it unless it is its own witness."""
    tolerance = task.tolerance._replace(thorough=False)
    task = task._replace(tolerance=tolerance, solve_lyapunov=solve_quickly)
    point, steps = _approach(task)
    outcome = Outcome.at(point, steps, certify(task.eq, point, tolerance, task.active, None))
    doubtful = task.active & (outcome.status != Status.SUCCESS) & is_near_root(point, tolerance)
    outcome = where_needed(
        doubtful, lambda: refine(task._replace(P=point.P, steps=steps, active=doubtful)), outcome
    )
    solved = outcome.status == Status.SUCCESS
    return outcome._replace(status=first_failure((solved, Status.NEEDS_FALLBACK)))


class _Attempt(NamedTuple):
    outcome: Outcome
    start: Matrix
    number: Number  # of the attempt to make next
    huge: Flag  # whether any continuation ended at a huge P


_FIRST_AFRESH, _FIRST_RESCALED, _ATTEMPTS = 2, 4, 6


def _sturdy(task: Task) -> Outcome:
    """Refine a P that only lacks digits. If that fails, or there is none, start afresh.

    Attempts 0 and 1 start from the P in hand, and the rest from the continuation. All but 0 and
    2 work on the principal axes of the start before them. Only a huge P gets the last two, in which
    those axes are rescaled as well.
    """
    assert task.P is not None
    eq = task.eq

    def pending(state: _Attempt) -> Flag:
        return task.active & (state.number < _ATTEMPTS) & (state.outcome.status != Status.SUCCESS)

    def attempt(state: _Attempt) -> _Attempt:
        last, active = state.outcome, pending(state)
        afresh = active & (state.number >= _FIRST_AFRESH)
        rotated = active & (state.number != 0) & (state.number != _FIRST_AFRESH)
        turned, basis = onto_axes(task, state.start, rotated, state.number >= _FIRST_RESCALED)
        assert turned.P is not None
        fresh = continue_to_real(turned.eq, afresh, last.steps, task.max_steps)
        start = jnp.where(afresh, fresh.P, turned.P)
        new = turn_back(refine(turned._replace(P=start, steps=fresh.steps, active=active)), basis)
        lost = (new.status == Status.DIVERGED) | (new.status == Status.NOT_STABILIZED)
        new = new._replace(status=jnp.where(lost, fresh.suspicion, new.status))
        # A failure after rotation may be the rotation's doing: the diagnosis before it stands.
        failed_again = rotated & (new.status != Status.SUCCESS)
        outcome = choose(failed_again, last._replace(steps=new.steps), new)
        # Rotation cures rounding, and nothing else.
        worth_rotating = every(jnp.isfinite(start)) & (fresh.real | (eq.C is None))
        done = afresh & ~(worth_rotating & (~rotated | state.huge))
        number = jnp.where(done, _ATTEMPTS, state.number + 1)
        return _Attempt(
            outcome, symmetric(basis.old_form(start)), number, state.huge | afresh & fresh.huge
        )

    # With no weight on the state, zero is a root that no iteration would reach exactly.
    weightless = every(eq.Q == 0) & (eq.S is None or every(eq.S == 0))
    near = weightless | (task.residual <= epsilon(task.P) ** 0.25)
    status = fill(task.P, Status.DIVERGED, jnp.int32)
    # Only the shapes of this K and R^-1 matter.
    untried = Outcome(task.P, t(eq.B), eq.R, task.residual, task.steps, status)
    start = jnp.where(near & ~weightless, task.P, 0)
    number = jnp.where(near, 0, _FIRST_AFRESH).astype(jnp.int32)
    end = iterate(
        attempt, _Attempt(untried, start, number, jnp.zeros_like(near)), pending, _ATTEMPTS
    )
    outcome = blame_step_limit(task, end.outcome)
    return outcome._replace(status=diagnose(eq, outcome.status, end.huge, task.active))


class Auto(Method):
    """The fastest route that passes the certificate.

    Every game first gets doubling and Newton steps, and where it needs them a few more in
    extended precision. Those still uncertified are gathered and get patient refinement, then
    continuation through complex weights, which needs no start and no assumption on the signs
    of Q and R22. A good `P0` saves time; a bad one only costs it.

    Args:
        rtol: The relative error in P to certify. The default follows the dtype and n.
        max_steps: The most updates of P, over all routes together.
        native: `None` uses the C++ engine where it is built and the platform is a CPU. `True`
            insists on it, and `False` uses JAX alone, for derivatives too.
        fallback: `False` leaves out the later stages and their compile time. A game that needs
            them fails with `Status.NEEDS_FALLBACK`. Derivatives lose their later stage too, so
            those of an ill-conditioned game have fewer digits or are NaN.
    """

    native: bool | None = eqx.field(static=True, default=None)
    fallback: bool = eqx.field(static=True, default=True)

    def __check_init__(self) -> None:
        if not isinstance(self.native, bool | np.bool_ | None):
            raise ValueError(f"native must be True, False or None; got {self.native!r}.")
        if not isinstance(self.fallback, bool | np.bool_):
            raise ValueError(f"fallback must be True or False; got {self.fallback!r}.")

    def __setstate__(self, state: dict[str, object]) -> None:
        # A pickle from an earlier release lacks the later options.
        vars(self).update(vars(Auto()) | state)

    def _native(self) -> bool | None:
        return None if self.native is None else bool(self.native)

    def _falls_back(self) -> bool:
        return bool(self.fallback)

    def _stages(self) -> tuple[Stage, ...]:
        first = Stage(_quick, quick=True)
        return (first, Stage(_sturdy, quick=False)) if self.fallback else (first,)

    def _default_steps(self, bits: int) -> int:
        # More than the limits of all routes together, so that each failure shows its own cause.
        return 250 + 4 * bits
