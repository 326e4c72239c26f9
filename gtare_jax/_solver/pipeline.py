"""From a game's parts to certified results: scale, run the method's stages, scale back."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._game.equation import Equation, signs_hold
from .._game.parts import Parts, assemble, symmetric_part
from .._game.scaling import Scaling, apply, balance
from .._linalg.norms import every, total
from .._linalg.stacks import Flag, Matrix, Number, fill, rows, t
from .._native import operations
from .._runtime.batching import over_problems
from .._runtime.chunks import map_chunks, revisit
from .._solution.status import Status, first_failure
from .certificate import Tolerance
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

    @property
    def pending(self) -> Array:
        """Whether a later stage should try."""
        return self.status == Status.NEEDS_FALLBACK


def input_status(eq: Equation) -> Number:
    """The faults that no P can cure."""
    finite = jnp.isfinite(sum(total(X * 0) for X in jax.tree.leaves(eq)))
    maximizer, minimizer = signs_hold(eq, eq.R)
    for inputs in (eq.D, None if eq.h is None else eq.B):
        if inputs is not None:
            maximizer |= ~every(inputs[..., : eq.maximizers, :] == 0)
            minimizer |= ~every(inputs[..., eq.maximizers :, :] == 0)
    return first_failure(
        (finite, Status.NONFINITE_INPUT),
        (maximizer, Status.R11_NOT_NEGATIVE),
        (minimizer, Status.R22_NOT_POSITIVE),
    )


def make_task(
    method: Method, eq: Equation, scaling: Scaling, P: Matrix | None, active: Flag
) -> Task:
    return Task(
        eq=apply(eq, scaling),
        tolerance=Tolerance(*method._tolerances(rows(eq.A), eq.A.dtype), scaling.user_units()),
        max_steps=method._step_limit(eq.A.dtype),
        solve_lyapunov=functools.partial(operations.solve_stack, method._native()),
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
    )


def _begin(method: Method, signs: bool, parts: Parts) -> Result:
    stage = method._stages()[0]
    n, dtype = parts["A"].shape[-1], parts["A"].dtype

    def work(chunk: dict[str, Matrix]) -> Result:
        eq = assemble(chunk, signs)
        P0 = symmetric_part(chunk["P0"]) if "P0" in chunk else None
        fault = input_status(eq)
        scaling = balance(eq)
        return _run(stage, make_task(method, eq, scaling, P0, fault == 0), scaling, fault)

    def in_jax(parts: Parts) -> Result:
        return map_chunks(work, parts, n, stage.quick)

    if not stage.quick:
        return in_jax(parts)
    rtol, max_steps = method._tolerances(n, dtype)[0], method._step_limit(dtype)
    P, K, R_inverse, x, u, rate, *verdict = operations.first_stage(
        parts, in_jax, method._native(), rtol=rtol, max_steps=max_steps, signs=signs
    )
    return Result(P, K, R_inverse, Scaling(x, u, rate), *verdict)


def _resume(stage: Stage, method: Method, signs: bool, problems: tuple[Parts, Result]) -> Result:
    parts, result = problems

    def work(chunk: tuple[dict[str, Matrix], Result, Flag]) -> Result:
        parts, last, active = chunk
        task = make_task(method, assemble(parts, signs), last.scaling, last.P, active)
        task = task._replace(steps=last.steps, residual=last.residual)
        return _run(stage, task, last.scaling, None)

    return revisit(work, parts, result, result.pending[:, 0, 0], result.P.shape[-1])


def begin(method: Method, parts: Parts, signs: bool = True) -> Result:
    """Run the method's first stage on all games, from the start P0 if there is one."""
    return over_problems(functools.partial(_begin, method, signs), lax.stop_gradient(parts))


def resume(method: Method, parts: Parts, result: Result, signs: bool) -> Result:
    """Run its later stages on the games that are still pending."""
    for stage in method._stages()[1:]:
        problems = lax.stop_gradient((parts, result))
        result = over_problems(functools.partial(_resume, stage, method, signs), problems)
    return result
