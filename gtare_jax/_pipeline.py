"""From equations to certified results: scale, run the method's stages, scale back."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from . import _batching, _scaling
from ._certificate import first_failure
from ._equation import Equation, signs_hold
from ._kernels.matrix import Flag, Matrix, Number, every, fill, t, total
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
    hopeless: Array  # the input itself is at fault, so no further stage need look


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
    hopeless = jnp.zeros_like(task.active) if fault is None else fault != Status.SUCCESS
    return Result(
        P=scaling.from_scaled(P),
        K=u * K / t(x),
        R_inverse=u * R_inverse * t(u) / rate,
        scaling=scaling,
        status=status if fault is None else jnp.where(hopeless, fault, status),
        residual=residual,
        steps=steps,
        hopeless=hopeless,
    )


def solve_batch(method: Method, problems: tuple[Equation, Array | None]) -> Result:
    """Solve a flat batch of equations, each from its start P0 if there is one."""
    first, *later = method._stages()
    count, n, _ = problems[0].A.shape

    def begin(chunk: tuple[Equation, Matrix | None]) -> Result:
        eq, P0 = chunk
        fault = input_status(eq)
        scaling = _scaling.balance(eq)
        return _run(first, make_task(method, eq, scaling, P0, fault == 0), scaling, fault)

    def resume(stage: Stage, chunk: tuple[Equation, Result, Flag]) -> Result:
        eq, last, active = chunk
        task = make_task(method, eq, last.scaling, last.P, active)
        return _run(stage, task._replace(steps=last.steps, residual=last.residual), last.scaling, None)

    result = _batching.map_chunks(begin, problems, _batching.layout_for(count, n, first.quick))
    for stage in later:
        wanted = ((result.status != Status.SUCCESS) & ~result.hopeless)[:, 0, 0]
        layout = _batching.layout_for(count, n, stage.quick)
        result = _batching.revisit(
            functools.partial(resume, stage), problems[0], result, wanted, layout
        )
    return result
