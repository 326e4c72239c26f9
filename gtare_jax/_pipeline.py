"""From equations to certified results: scale, run the method's stages, scale back."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from . import _batching, _scaling
from ._certificate import first_failure
from ._equation import Equation, signs_hold
from ._kernels.matrix import Flag, Matrix, Number, fill, t
from ._kernels.norms import every, total
from ._methods.method import Method, Stage, Task
from ._status import Status


class Result(NamedTuple):
    """What is known of each game, in the user's units. P and K are kept even if it failed."""

    P: Array
    K: Array
    R_inverse: Array  # of R(P)
    scaling: _scaling.Scaling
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
    method: Method, eq: Equation, scaling: _scaling.Scaling, P: Matrix | None, active: Flag
) -> Task:
    units = jnp.min(scaling.state, axis=-3, keepdims=True) / scaling.state
    return Task(
        eq=_scaling.apply(eq, scaling),
        tolerance=method._tolerance(eq.A, units),
        max_steps=method._step_limit(eq.A),
        P=None if P is None else scaling.to_scaled(P),
        residual=fill(eq.A, jnp.inf),
        steps=fill(eq.A, 0, jnp.int32),
        active=active,
    )


def _run(stage: Stage, task: Task, scaling: _scaling.Scaling, fault: Number | None) -> Result:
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
        scaling = _scaling.balance(eq)
        return _run(stage, make_task(method, eq, scaling, P0, fault == 0), scaling, fault)

    return _batching.map_chunks(work, problems, _batching.layout_for(count, n, stage.quick))


def _resume(stage: Stage, method: Method, problems: tuple[Equation, Result]) -> Result:
    eq, result = problems
    count, n, _ = eq.A.shape

    def work(chunk: tuple[Equation, Result, Flag]) -> Result:
        eq, last, active = chunk
        task = make_task(method, eq, last.scaling, last.P, active)
        task = task._replace(steps=last.steps, residual=last.residual)
        return _run(stage, task, last.scaling, None)

    layout = _batching.layout_for(count, n, stage.quick)
    return _batching.revisit(work, eq, result, result.pending[:, 0, 0], layout)


def begin(method: Method, eq: Equation, P0: Array | None) -> Result:
    """Run the method's first stage on all equations, from the start P0 if there is one."""
    return _batching.over_problems(functools.partial(_begin, method), lax.stop_gradient((eq, P0)))


def resume(method: Method, eq: Equation, result: Result) -> Result:
    """Run its later stages on the equations that are still pending."""
    for stage in method._stages()[1:]:
        problems = lax.stop_gradient((eq, result))
        result = _batching.over_problems(functools.partial(_resume, stage, method), problems)
    return result
