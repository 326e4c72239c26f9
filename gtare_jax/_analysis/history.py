"""The iterates of the nested scheme, for study."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._game.equation import Equation
from .._game.game import Game, blocks_of
from .._game.parts import to_equation
from .._game.scaling import Scaling, balance
from .._linalg import lyapunov
from .._linalg.stacks import fill
from .._runtime.chunks import to_stacks
from .._runtime.compiling import jit_keeping
from .._solution.solution import SolveError
from .._solution.status import Status
from .._solution.wording import Terms, message, with_advice
from .._solver.methods import nested
from .._solver.methods.nested import Iterate, Nested
from .._solver.pipeline import input_status, make_task
from .._solver.task import Task

_NESTED = Nested()


class NestedHistory(eqx.Module):
    """The outer steps of the nested scheme, with P[0] = 0 and P[k + 1] = P[k] + Z[k].

    Attributes:
        P: The iterates. The last one plus the last Z is the solution.
        Z: The corrections, each the solution of player 2's equation at P[k].
        M: G(P[k]), the constant term of that equation.
        residual: M[k] relative to the size of its terms.
    """

    P: Float[Array, "steps n n"]
    Z: Float[Array, "steps n n"]
    M: Float[Array, "steps n n"]
    residual: Float[Array, " steps"]


def _task(eq: Equation, method: Nested) -> tuple[Task, Scaling, Array]:
    fault = input_status(eq)
    scaling = balance(eq)
    task = make_task(method, eq, jax.tree.map(jnp.zeros_like, eq), scaling, None, fault == 0)
    # The stack has no leading axis, which the native solver needs.
    task = task._replace(solve_lyapunov=lambda L, M, aim: lyapunov.solve(L, M, fill(M, aim)))
    return task, scaling, fault


@jit_keeping(8)
def _record(eq: Equation, *, method: Nested) -> tuple[NestedHistory, Array, Array]:
    """The history padded to `max_steps`, the number of steps taken, and the status."""
    task, scaling, fault = _task(to_stacks(eq), method)

    def advance(now: Iterate, _: None) -> tuple[Iterate, NestedHistory]:
        new = jax.lax.cond(
            jnp.all(nested.running(task, now)), lambda: nested.outer_step(task, now), lambda: now
        )
        matrices = now.point.P, new.Z, now.point.G * scaling.rate
        P, Z, M = (scaling.from_scaled(X)[..., 0] for X in matrices)
        return new, NestedHistory(P, Z, M, now.point.residual.squeeze())

    last, history = jax.lax.scan(advance, nested.first_iterate(task), length=task.max_steps)
    status = jnp.where(fault == 0, nested.conclude(task, last).status, fault)
    return history, last.steps.squeeze(), status.squeeze()


def nested_history(game: Game, method: Nested = _NESTED, *, throw: bool = True) -> NestedHistory:
    """Run the nested scheme on one game, and keep P, Z and M of every outer step.

    The number of steps sets the shapes of the result, so call it outside `jit`.

    Args:
        game: One game, with no batch axes.
        method: The scheme's options.
        throw: Whether a failure raises `SolveError`. If not, the steps up to it are returned.
    """
    eq, _ = to_equation(game)
    if eq.A.ndim > 2:
        raise ValueError(f"nested_history takes one game; got a batch of shape {eq.A.shape[:-2]}.")
    history, steps, status = _record(eq, method=method)
    if throw and status != Status.SUCCESS:
        name, terms = (
            Status(int(status)).name,
            Terms("game", frozenset(blocks_of(game)), game.discrete),
        )
        raise SolveError(with_advice(message(name, terms), name, eq.A.dtype))
    return jax.tree.map(lambda X: X[: int(steps)], history)
