"""The nested scheme of Wang's paper, with the corrections in docs/paper.md."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._game.equation import Equation, Point, signs_hold
from ..._linalg.floats import epsilon
from ..._linalg.loops import iterate
from ..._linalg.norms import norm
from ..._linalg.stacks import Flag, Matrix, Number, fill
from ..._solution.status import Status, first_failure
from ..certificate import certify, newton_correction
from ..task import Outcome, Task
from .continuation import continue_to_real
from .method import Method, Stage, blame_step_limit
from .newton import evaluate, iterate_accurately

# The inner solves have their own bounded loops, and do not count as steps.
_UNCOUNTED = 2**30


class Iterate(NamedTuple):
    point: Point  # at P, where M = G(P)
    Z: Matrix  # the correction that led to P
    change: Number  # Z against P
    steps: Number
    status: Number  # SUCCESS while the paper's assumptions hold


def _correction(task: Task, point: Point, active: Flag) -> tuple[Matrix, Number]:
    """The stabilizing solution Z of player 2's equation, and the cause if there is none.

    L_K(Z) + M - N2' (R22(P) + sum D2'Z D2)^-1 N2 = 0,    N2 = B2'Z + sum D2'Z C_K.
    """
    eq, m1 = task.eq, task.eq.maximizers
    inner = Equation(
        A=point.L.A,
        B=eq.B[..., m1:, :],
        Q=point.G,
        R=point.R[..., m1:, m1:, :],
        S=None,
        C=point.L.C,
        D=None if eq.D is None else eq.D[..., m1:, :],
        h=eq.h,
        maximizers=0,
    )
    # Newton's method needs a stabilizing start, and K(P) need not be one.
    start = continue_to_real(inner, active, task.steps, _UNCOUNTED, floor=norm(point.P))
    low, P = jax.tree.map(jnp.zeros_like, inner), start.P.real
    scaling = task.tolerance.scaling
    scaling = scaling._replace(input=scaling.input[..., m1:, :, :])
    inner_task = task._replace(
        eq=inner,
        low=low,
        tolerance=task.tolerance._replace(scaling=scaling),
        P=P,
        max_steps=_UNCOUNTED,
        active=active,
    )
    solved = iterate_accurately(inner_task, floor=jnp.abs(point.P)).point
    found = norm(solved.G) <= task.tolerance.rtol**0.5 * (point.size + solved.size)
    cause = first_failure(
        (
            ~start.runs_away & (start.real | start.settled | (norm(P) < epsilon(P) ** -0.5)),
            Status.NOT_STABILIZED,
        ),
        (start.real, Status.NO_SOLUTION_FOUND),
        (found, Status.CRITICAL),
    )
    return solved.P, first_failure((found, cause))


def _sign_status(eq: Equation, point: Point) -> Number:
    maximizer, minimizer = signs_hold(eq, point.R)
    return first_failure(
        (jnp.isfinite(norm(point.P)), Status.DIVERGED),
        (maximizer, Status.R11_NOT_NEGATIVE),
        (minimizer, Status.R22_NOT_POSITIVE),
    )


def first_iterate(task: Task) -> Iterate:
    zero = jnp.zeros_like(task.eq.A)
    point = evaluate(task, zero)
    return Iterate(point, zero, fill(zero, jnp.inf), task.steps, _sign_status(task.eq, point))


def running(task: Task, now: Iterate) -> Flag:
    unfinished = (now.change > task.tolerance.rtol) & (now.steps < task.max_steps)
    return task.active & unfinished & (now.status == Status.SUCCESS)


def outer_step(task: Task, now: Iterate) -> Iterate:
    """P <- P + Z. M is evaluated afresh as G(P), so rounding errors do not add up."""
    Z, inner_status = _correction(task, now.point, running(task, now))
    point = evaluate(task, now.point.P + Z)
    status = jnp.where(inner_status == Status.SUCCESS, _sign_status(task.eq, point), inner_status)
    return Iterate(point, Z, task.value_error(Z, point), now.steps + 1, status)


def conclude(task: Task, last: Iterate) -> Outcome:
    held = last.status == Status.SUCCESS
    correction = newton_correction(task, last.point, task.active & held)
    verdict = certify(task._replace(active=task.active & held), last.point, correction)
    outcome = Outcome.at(last.point, last.steps, jnp.where(held, verdict.status, last.status))
    return blame_step_limit(task, outcome)


def _run(task: Task) -> Outcome:
    last = iterate(
        lambda now: outer_step(task, now),
        first_iterate(task),
        lambda now: running(task, now),
        task.max_steps,
    )
    return conclude(task, last)


class Nested(Method):
    """The paper's scheme: from P = 0, add the solution Z of player 2's sign-definite equation.

    Each Z comes from Newton steps, and P rises monotonically. It converges when R22 > 0,
    G(0) >= 0 and the paper's detectability and stabilizability assumptions hold. `Auto` is
    much faster and needs none of them.

    Args:
        rtol: The relative error in P to certify. The default follows the dtype and n.
        max_steps: The most outer steps.
    """

    def _stages(self) -> tuple[Stage, ...]:
        return (Stage(_run),)

    def _default_steps(self, bits: int) -> int:
        # Near the limit of solvability each step gains one bit.
        return 2 * bits
