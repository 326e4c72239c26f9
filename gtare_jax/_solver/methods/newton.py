"""Newton's method on the whole equation: L_K(Z) + G(P) = 0, then P <- P + Z."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._game.equation import Point, linearize
from ..._linalg import lyapunov
from ..._linalg.floats import epsilon
from ..._linalg.loops import choose, iterate
from ..._linalg.stacks import Flag, Matrix, Number, fill, rows
from ..certificate import certify
from .method import Method, Outcome, Progress, Stage, Task, blame_step_limit

# A relative residual this far under rtol leaves room for a moderate condition number.
_RESIDUAL_MARGIN = 20
# The last step aims this far under rtol, since its final digits cost little. With the default
# rtol that is the level of rounding.
_LAST_MARGIN = 1000
# A residual within this many roundings is not worth another step.
_ROUNDINGS = 10
# The first steps from a rough start may grow. After this many that did not shrink, the
# iteration is lost or at the level of rounding.
_SETBACKS = 4
# Solving for a step more roughly than this loses the guarantee that it stays stabilizing.
_ROUGHEST = 0.1
# A refinement that is not thorough takes one or two steps. At this many it is left to one that is.
_QUICK_REFINEMENTS = 6


def residual_goal(task: Task) -> float:
    """The relative residual at which inexact steps stop."""
    # The certificate holds the residual against one eigenvalue, and its size sums over n.
    goal = task.tolerance.rtol / _RESIDUAL_MARGIN / rows(task.eq.A) ** 0.5
    return max(goal, _ROUNDINGS * epsilon(task.eq.A))


def inexact_step(task: Task, point: Point, active: Flag) -> Matrix:
    """The P after a Newton step that is solved no more accurately than it deserves."""
    # The step leaves a residual of about residual^2, or is the last.
    last = min(residual_goal(task) / 2, max(task.tolerance.rtol / _LAST_MARGIN, epsilon(point.P)))
    precision = jnp.minimum(jnp.maximum(point.residual, last / point.residual), _ROUGHEST)
    G = jnp.where(active, point.G, 0)
    return point.P + lyapunov.solve_quickly(point.L, G, precision)[0]


class _State(NamedTuple):
    point: Point
    steps: Number
    change: Number  # the last step against P
    setbacks: Number
    begun: Flag


def careful_newton(task: Task, floor: Number | float = 0) -> Progress:
    """Accurate steps on an accurate residual, until they are negligible against P.

    This is iterative refinement: the error of P is not limited by the condition number times
    the working precision. `floor` is added to each entry of P when a step is measured.
    """
    assert task.P is not None
    eq, tolerance, eps = task.eq, task.tolerance, epsilon(task.P)
    precision, patience, limit = eps**0.25, 1, 1 + _QUICK_REFINEMENTS
    if tolerance.thorough:
        # Towards a nearly double root each step gains one bit.
        precision, patience, limit = eps**0.5, _SETBACKS, 1 + jnp.finfo(task.P.dtype).nmant
    evaluate = functools.partial(linearize, eq, accurate=True, pivot=tolerance.thorough)

    def running(state: _State) -> Flag:
        hopeful = (state.setbacks < patience) & jnp.isfinite(state.point.residual)
        unfinished = (state.change > tolerance.rtol / 4) & (state.steps < task.max_steps)
        return task.active & (hopeful & unfinished | ~state.begun)

    def step(state: _State) -> _State:
        point, counted = state.point, state.begun.astype(jnp.int32)
        G = jnp.where(running(state), point.G, 0)
        Z = jnp.where(state.begun, task.solve_lyapunov(point.L, G, precision)[0], 0)
        new = evaluate(point.P + Z)
        change = tolerance.relative(Z, point._replace(P=jnp.abs(point.P) + floor))
        change = jnp.where(state.begun, change, jnp.inf)
        return _State(
            point=choose(jnp.isfinite(new.residual), new, point),
            steps=state.steps + counted,
            change=jnp.where(jnp.isfinite(new.residual), change, jnp.nan),
            setbacks=state.setbacks + jnp.where(change >= state.change, counted, 0),
            begun=jnp.ones_like(state.begun),
        )

    # The accurate residual is slow to compile. So the loop holds its only call, and begins with
    # a step of zero from a blank point.
    blank = jax.tree.map(jnp.zeros_like, evaluate(task.P))
    blank = blank._replace(P=task.P, residual=fill(task.P, jnp.nan))
    setbacks, begun = jnp.zeros_like(task.steps), fill(task.P, False, bool)
    first = _State(blank, task.steps, fill(task.P, jnp.inf), setbacks, begun)
    end = iterate(step, first, running, limit)
    return Progress(end.point, end.steps)


def refine(task: Task) -> Outcome:
    """Careful Newton steps from `task.P`, and the certificate."""
    point, steps = careful_newton(task)
    status = certify(task.eq, point, task.tolerance, task.active, task.solve_lyapunov)
    return Outcome.at(point, steps, status)


def _run(task: Task) -> Outcome:
    if task.P is None:
        task = task._replace(P=jnp.zeros_like(task.eq.A))
    return blame_step_limit(task, refine(task))


class Newton(Method):
    """Newton steps on the whole equation from `P0`, or from zero without one.

    Each step solves `L_K(Z) + G(P) = 0` and sets `P <- P + Z`. The gain at the start must
    stabilize the system; nothing is tried if it does not.

    Args:
        rtol: The relative error in P to certify. The default follows the dtype and n.
        max_steps: The most Newton steps.
    """

    def _stages(self) -> tuple[Stage, ...]:
        return (Stage(_run, quick=False),)

    def _default_steps(self, bits: int) -> int:
        return bits
