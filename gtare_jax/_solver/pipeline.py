"""From a game's parts to certified results: scale, run the method's stages, scale back."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._game.equation import Equation, signs_hold
from .._game.parts import Parts, assemble, lost_in_assembly, symmetric_part
from .._game.scaling import Scaling, apply, balance
from .._linalg.floats import epsilon
from .._linalg.norms import every, largest_entry, total
from .._linalg.stacks import Flag, Matrix, Number, fill, rows
from .._native import operations
from .._runtime.batching import over_problems
from .._runtime.chunks import map_chunks, revisit
from .._solution.status import Status, first_failure
from .methods.method import Method, Stage
from .task import Task, Tolerance


class Result(NamedTuple):
    """What is known of each game, in the user's units. P and K are kept even if it failed."""

    P: Array
    K: Array
    R_inverse: Array  # of R(P)
    scaling: Scaling
    status: Array
    residual: Array
    steps: Array
    resumed: Array  # whether a later stage has worked on it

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
    method: Method, eq: Equation, low: Equation, scaling: Scaling, P: Matrix | None, active: Flag
) -> Task:
    return Task(
        eq=apply(eq, scaling),
        low=apply(low, scaling),
        tolerance=Tolerance(*method._tolerances(rows(eq.A), eq.A.dtype), scaling),
        max_steps=method._step_limit(eq.A.dtype),
        solve_lyapunov=functools.partial(operations.solve_stack, method._native()),
        P=None if P is None else scaling.to_scaled(P),
        residual=fill(eq.A, jnp.inf),
        steps=fill(eq.A, 0, jnp.int32),
        active=active,
    )


def _run(stage: Stage, task: Task, fault: Number | None) -> Result:
    found, scaling = stage.run(task), task.tolerance.scaling
    P, K = scaling.from_scaled(found.P), scaling.gain_from_scaled(found.K)
    # Entries that underflow must be negligible against the largest.
    smallest = float(jnp.finfo(P.dtype).tiny) / epsilon(P) ** 0.5
    in_range = every(jnp.isfinite(P)) & every(jnp.isfinite(K))
    in_range &= (largest_entry(P) >= smallest) | every(found.P == 0)
    status = first_failure((found.status == 0, found.status), (in_range, Status.OUT_OF_RANGE))
    status = status if fault is None else jnp.where(task.active, status, fault)
    R_inverse = scaling.inverse_weight_from_scaled(found.R_inverse)
    return Result(
        P,
        K,
        R_inverse,
        scaling,
        status,
        found.residual,
        found.steps,
        jnp.full_like(task.active, fault is None),
    )


def begin_flat(method: Method, signs: bool, parts: Parts) -> Result:
    """`begin` on a flat batch."""
    stage = method._stages()[0]
    n, dtype = parts["A"].shape[-1], parts["A"].dtype

    def work(chunk: dict[str, Matrix]) -> Result:
        eq = assemble(chunk, signs)
        P0 = symmetric_part(chunk["P0"]) if "P0" in chunk else None
        fault, low = input_status(eq), lost_in_assembly(chunk, eq)
        return _run(stage, make_task(method, eq, low, balance(eq), P0, fault == 0), fault)

    if stage.native is None:
        return map_chunks(work, parts, n, quick=False)

    def in_jax(parts: Parts) -> tuple[Any, ...]:
        return map_chunks(work, parts, n)[:-1]

    limits = *method._tolerances(n, dtype), method._step_limit(dtype)
    P, K, R_inverse, x, u, rate, *verdict = stage.native(
        parts, in_jax, method._native(), *limits, signs
    )
    return Result(
        P, K, R_inverse, Scaling(x, u, rate), *verdict, resumed=jnp.zeros_like(rate, bool)
    )


def resumed_task(
    method: Method, signs: bool, parts: dict[str, Matrix], last: Result, active: Flag
) -> Task:
    """The task of going on from a result."""
    eq = assemble(parts, signs)
    task = make_task(method, eq, lost_in_assembly(parts, eq), last.scaling, last.P, active)
    return task._replace(steps=last.steps, residual=last.residual)


def _resume(stage: Stage, method: Method, signs: bool, problems: tuple[Parts, Result]) -> Result:
    parts, result = problems

    def work(chunk: tuple[dict[str, Matrix], Result, Flag]) -> Result:
        return _run(stage, resumed_task(method, signs, *chunk), None)

    return revisit(work, parts, result, result.pending[:, 0, 0], result.P.shape[-1])


def begin(method: Method, parts: Parts, signs: bool = True) -> Result:
    """Run the method's first stage on all games, from the start P0 if there is one."""
    return over_problems(functools.partial(begin_flat, method, signs), lax.stop_gradient(parts))


def resume(method: Method, parts: Parts, result: Result, signs: bool) -> Result:
    """Run its later stages on the games that are still pending."""
    for stage in method._stages()[1:]:
        problems = lax.stop_gradient((parts, result))
        result = over_problems(functools.partial(_resume, stage, method, signs), problems)
    return result
