"""`solve`: from a Game to a Solution."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jaxtyping import Array

from ._blocks import as_operand
from ._derivatives import solve_equation
from ._equation import Equation
from ._game import Game, blocks_of, to_equation
from ._methods.auto import Auto
from ._methods.method import Method
from ._solution import Solution, raise_on_failure
from ._status import Status, explain

_AUTO = Auto()


def make_solution(
    P: Array, K: Array, maximizers: int, status: Array, residual: Array, steps: Array
) -> Solution:
    """A Solution with NaN wherever `status` is a failure."""
    success = status == Status.SUCCESS
    P, K = (jnp.where(success[..., None, None], X, jnp.nan) for X in (P, K))
    K1, K2 = K[..., :maximizers, :], K[..., maximizers:, :]
    return Solution(P, K1, K2, success, status, lax.stop_gradient(residual), steps)


def solution_of(eq: Equation, method: Method, P0: Array | None = None) -> Solution:
    result = solve_equation(method, eq, P0)
    status, residual, steps = (X[..., 0, 0] for X in (result.status, result.residual, result.steps))
    return make_solution(result.P, result.K, eq.maximizers or 0, status, residual, steps)


@functools.partial(jax.jit, static_argnames="method")
def _solve(game: Game, P0: Array | None, method: Method) -> Solution:
    eq, extras = to_equation(game, P0=P0)
    return solution_of(eq, method, extras.get("P0"))


def _explain(game: Game, dtype: np.dtype, status: Status) -> str:
    """The message, with the culprit's name where the blocks can be read."""
    message = explain(status, dtype)
    if status != Status.NONFINITE_INPUT:
        return message
    culprits = [
        name
        for name, block in blocks_of(game).items()
        if not isinstance(block, Tracer)
        and getattr(block, "is_fully_addressable", True)
        and not np.isfinite(np.asarray(block)).all()
    ]
    return f"{message} Found in {', '.join(culprits)}." if culprits else message


def solve(game: Game, method: Method = _AUTO, *, P0: Any = None, throw: bool = True) -> Solution:
    """Find the saddle point of a game, or of each game in a batch.

    That is the P with

        PA + A'P + sum C'PC + Q - S(P)' R(P)^-1 S(P) = 0,
        S(P) = B'P + sum D'PC + S,    R(P) = R + sum D'PD,

    for which R11(P) < 0, R22(P) > 0 and the gain K = -R(P)^-1 S(P) stabilizes the system in
    mean square. It works under `jit`, `vmap`, `scan` and derivatives of any order.

    Args:
        game: The game. The computation runs in its dtype.
        method: `Auto()`, `Nested()` or `Newton()`.
        P0: A start, n x n, such as the solution of a nearby game. `Nested` ignores it.
        throw: Whether a failure raises. If not, a failed game has NaN results and zero
            derivatives, and nothing calls back to the host.

    Raises:
        SolveError: A game was not solved. Under a transformation it is a runtime error with
            the same message.
    """
    blocks_of(game)
    if not isinstance(method, Method):
        raise TypeError(f"method must be Auto(), Nested() or Newton(); got {method!r}.")
    solution = _solve(game, as_operand("P0", P0), method)
    if not throw:
        return solution
    return raise_on_failure(solution, solution, functools.partial(_explain, game, solution.P.dtype))
