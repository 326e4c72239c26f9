"""From equations to certified results: scale, run the method's stages, scale back."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._game.equation import Equation, signs_hold
from .._game.scaling import Scaling, apply, balance
from .._linalg.norms import every, total
from .._linalg.stacks import Flag, Matrix, Number, fill, t
from .._runtime.batching import layout_for, map_chunks, over_problems, revisit
from .._solution.status import Status
from .certificate import first_failure
from .methods.method import Method, Stage, Task


class Result(NamedTuple):
    """What is known of each game, in the user's units. P and K are kept even if it failed."""

    P: Array
    K: Array
    R_inverse: Array  # of R(P)
    scaling: Scaling
    status: Array
    residual: Array
    steps: Array
    pending: Array  # not solved, and not for a fault of the input that no stage can cure


def input_status(eq: Equation) -> Number:
    """The faults that no P can cure."""
    finite = jnp.isfinite(sum(total(X * 0) for X in jax.tree.leaves(eq)))
    maximizer, minimizer = signs_hold(eq, eq.R)
    if eq.D is not None:
        m1 = eq.maximizers
        maximizer |= ~every(eq.D[..., :m1, :] == 0)
        minimizer |= ~every(eq.D[..., m1:, :] == 0)
    return first_failure(
        (finite, Status.NONFINITE_INPUT),
        (maximizer, Status.R11_NOT_NEGATIVE),
        (minimizer, Status.R22_NOT_POSITIVE),
    )


def make_task(
    method: Method, eq: Equation, scaling: Scaling, P: Matrix | None, active: Flag
) -> Task:
    units = jnp.min(scaling.state, axis=-3, keepdims=True) / scaling.state
    return Task(
        eq=apply(eq, scaling),
        tolerance=method._tolerance(eq.A, units),
        max_steps=method._step_limit(eq.A),
        P=None if P is None else scaling.to_scaled(P),
        residual=fill(eq.A, jnp.inf),
        steps=fill(eq.A, 0, jnp.int32),
        active=active,
    )


def _run(stage: Stage, task: Task, scaling: Scaling, fault: Number | None) -> Result:
    P, K, R_inverse, residual, steps, status = stage.run(task)
    x, u, rate = scaling
    return Result(
        P=scaling.from_scaled(P),
        K=u * K / t(x),
        R_inverse=u * R_inverse * t(u) / rate,
        scaling=scaling,
        status=status if fault is None else jnp.where(task.active, status, fault),
        residual=residual,
        steps=steps,
        pending=task.active & (status != Status.SUCCESS),
    )


def _begin(method: Method, problems: tuple[Equation, Array | None]) -> Result:
    stage = method._stages()[0]
    count, n, _ = problems[0].A.shape

    def work(chunk: tuple[Equation, Matrix | None]) -> Result:
        eq, P0 = chunk
        fault = input_status(eq)
        scaling = balance(eq)
        return _run(stage, make_task(method, eq, scaling, P0, fault == 0), scaling, fault)

    return map_chunks(work, problems, layout_for(count, n, stage.quick))


def _resume(stage: Stage, method: Method, problems: tuple[Equation, Result]) -> Result:
    eq, result = problems
    count, n, _ = eq.A.shape

    def work(chunk: tuple[Equation, Result, Flag]) -> Result:
        eq, last, active = chunk
        task = make_task(method, eq, last.scaling, last.P, active)
        task = task._replace(steps=last.steps, residual=last.residual)
        return _run(stage, task, last.scaling, None)

    layout = layout_for(count, n, stage.quick)
    return revisit(work, eq, result, result.pending[:, 0, 0], layout)


def begin(method: Method, eq: Equation, P0: Array | None) -> Result:
    """Run the method's first stage on all equations, from the start P0 if there is one."""
    return over_problems(functools.partial(_begin, method), lax.stop_gradient((eq, P0)))


def resume(method: Method, eq: Equation, result: Result) -> Result:
    """Run its later stages on the equations that are still pending."""
    for stage in method._stages()[1:]:
        problems = lax.stop_gradient((eq, result))
        result = over_problems(functools.partial(_resume, stage, method), problems)
    return result
