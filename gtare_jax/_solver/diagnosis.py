"""Find out whether a failed game is stabilizable, and hold its status to what is possible."""

import functools
import operator

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._game.equation import Equation
from .._linalg.doubling import solve_riccati
from .._linalg.elimination import is_positive_definite
from .._linalg.floats import epsilon, ratio
from .._linalg.loops import where_needed
from .._linalg.norms import diagonal, every, norm
from .._linalg.products import mul
from .._linalg.reachability import distance_to_unstabilizable
from .._linalg.stacks import Flag, Matrix, Number, fill, identity, t
from .._runtime.batching import over_problems
from .._runtime.chunks import revisit
from .._runtime.sharding import broadcast
from .._solution.status import Status

# A pole is out of reach if so many roundings of A and B would put it there.
_ROUNDINGS = 100


def _distance(A: Matrix, B: Matrix, active: Flag) -> Number:
    """How close a balanced game's drift is to one that its inputs cannot stabilize."""
    eps, eye = epsilon(A), jnp.broadcast_to(identity(A), A.shape)
    A, B = ratio(A, norm(A)), ratio(B, norm(B))

    def search() -> Number:
        # With a trace of input to every state an LQR exists, and its P is huge where that trace
        # is needed. A push to the right makes that so for poles on the axis too.
        authority = mul(B, t(B)) + eps * eye
        limit = jnp.finfo(A.dtype).nmant
        P, _ = solve_riccati(
            A + eps ** (1 / 3) * eye, authority, eye, active, eps**0.5, limit, pivot=True
        )
        P = jnp.where(every(jnp.isfinite(P)), P, 0)
        return distance_to_unstabilizable(A, B, P, active, _ROUNDINGS * eps)

    return where_needed(active, search, fill(A, 1))


def is_unstabilizable(A: Array, B: Array, wanted: Array) -> Array:
    """For a batch of plain matrices in balanced units, whether a pole is out of the inputs' reach.

    It is false, at no cost, for those that are not `wanted`.
    """

    def examine(chunk: tuple[tuple[Matrix, Matrix], Flag, Flag]) -> Flag:
        (A, B), _, active = chunk
        return _distance(A, B, active) <= _ROUNDINGS * epsilon(A)

    def on_flat_batch(problems: tuple[Array, Array, Array]) -> Array:
        A, B, wanted = broadcast(problems)
        return revisit(examine, (A, B), jnp.zeros_like(wanted), wanted[:, 0, 0], A.shape[-1])

    problems = lax.stop_gradient((A, B, wanted[..., None, None]))
    return over_problems(on_flat_batch, problems)[..., 0, 0]


def _is_definite(eq: Equation) -> Flag:
    """Whether R > 0 and the cost is never negative, but for rounding."""
    S = jnp.zeros_like(t(eq.B)) if eq.S is None else eq.S
    cost = jnp.concatenate([jnp.concatenate([eq.Q, t(S)], -2), jnp.concatenate([S, eq.R], -2)], -3)
    slack = _ROUNDINGS * epsilon(cost) * norm(cost) * identity(cost)
    return is_positive_definite(cost + slack) & every(diagonal(eq.R) > 0)


def diagnose(eq: Equation, status: Number, huge: Flag, active: Flag) -> Number:
    """The cause of each failure. `huge` says that P grew so large that rounding may be one."""

    def among(*statuses: Status) -> Flag:
        return functools.reduce(operator.or_, (status == code.value for code in statuses))

    def becoming(new: Status, condition: Flag) -> Number:
        return jnp.where(condition, jnp.int32(new), status)

    vague = active & among(
        Status.NOT_STABILIZED, Status.NO_SOLUTION_FOUND, Status.CRITICAL, Status.PRECISION_EXHAUSTED
    )
    definite = vague & _is_definite(eq)
    distance = _distance(eq.A, eq.B, definite | vague & (huge | among(Status.NOT_STABILIZED)))
    # A definite problem that is stabilizable has a real root, unless it is critical.
    status = becoming(Status.CRITICAL, definite & among(Status.NO_SOLUTION_FOUND))
    status = becoming(Status.PRECISION_EXHAUSTED, definite & huge & among(Status.CRITICAL))
    if eq.C is None:
        reachable = definite & (distance > _ROUNDINGS**2 * epsilon(eq.A))
        status = becoming(Status.PRECISION_EXHAUSTED, reachable & among(Status.NOT_STABILIZED))
    return becoming(Status.NOT_STABILIZED, distance <= _ROUNDINGS * epsilon(eq.A))
