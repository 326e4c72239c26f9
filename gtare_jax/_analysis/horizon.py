"""The discrete game over a finite horizon, by the backward recursion."""

import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._game.arrays import require
from .._game.blocks import Block, batch_shape, conform
from .._game.equation import (
    Equation,
    closed_loop,
    cross_weight,
    input_weight,
    running_cost,
    signs_hold,
)
from .._game.game import BLOCKS, Game, blocks_of
from .._game.parts import Parts, equation_from, to_parts
from .._linalg.elimination import inverse
from .._linalg.floats import unit_of
from .._linalg.norms import diagonal
from .._linalg.stacks import Matrix, Number, symmetric, t
from .._runtime.batching import over_problems
from .._runtime.chunks import from_stacks, map_chunks, to_stacks
from .._runtime.compiling import jit_keeping
from .._runtime.exporting import exportable
from .._runtime.internals import Tracer
from .._runtime.masking import all_finite, only_where
from .._runtime.sharding import batch_of, broadcast, on_each_device, vary_together
from .._solution.status import Status, first_failure
from .._solution.throw import raise_on_failure
from .._solution.wording import Terms, message, with_advice
from .._solver.derivatives import solve_with_inverse

# A P beyond this power of the largest number has diverged: the next step could overflow.
_RANGE = 0.75


@exportable
class Horizon(eqx.Module):
    """The saddle point over T steps: u1 = K1[k] x and u2 = K2[k] x at step k.

    Every field has the batch axes in front. A failed game has NaN in P, K1 and K2.

    Attributes:
        P: From step k on, the value is x'P[k]x. The last of the T + 1 is the terminal weight.
        K1, K2: The T gains of each player.
        success: Whether R11(P) < 0 and R22(P) > 0 at every step.
        status: A `Status`, as an integer.
        failed_step: The step at which the recursion failed on its way back, or -1.
    """

    P: Float[Array, "*batch times n n"]
    K1: Float[Array, "*batch steps m1 n"]
    K2: Float[Array, "*batch steps m2 n"]
    success: Bool[Array, "*batch"]
    status: Int[Array, "*batch"]
    failed_step: Int[Array, "*batch"]


def _step_back(eq: Equation, P: Array, alive: Array) -> tuple[Array, Array, Array]:
    """The P and K before this P, which are zero for a game that has failed, and the status."""

    def examine(R: Matrix) -> tuple[Matrix, Number]:
        maximizer, minimizer = signs_hold(eq, R)
        signs = (maximizer, Status.R11_NOT_NEGATIVE), (minimizer, Status.R22_NOT_POSITIVE)
        u = unit_of(lax.rsqrt(jnp.abs(diagonal(R))))
        return u * inverse(u * R * t(u), pivot=True) * t(u), first_failure(*signs)

    finite = all_finite(eq, alive.ndim)
    eq, P = only_where(alive & finite, (eq, P))
    R = from_stacks(input_weight(*to_stacks((eq, P))))
    R_inverse, signs = over_problems(
        lambda R: map_chunks(examine, R, R.shape[-1] or 1), lax.stop_gradient(R)
    )
    status = jnp.where(finite, signs[..., 0, 0], jnp.int32(Status.NONFINITE_INPUT))
    stacked, P, R, R_inverse = to_stacks(only_where(alive & (status == 0), (eq, P, R, R_inverse)))
    S = cross_weight(stacked, P)
    K = -solve_with_inverse(R, R_inverse, S)
    # This is P + G(P), as a sum in which an error in K enters squared and P does not cancel.
    P, K = from_stacks(
        (symmetric(closed_loop(stacked, K).stepped(P)) + running_cost(stacked, K), K)
    )
    bounded = jnp.abs(P).max((-2, -1)) < float(jnp.finfo(P.dtype).max) ** _RANGE
    status = jnp.where(bounded | (status != 0), status, jnp.int32(Status.DIVERGED))
    return *only_where(alive & (status == 0), (P, K)), status


def _recur(parts: Parts, steps: int) -> Horizon:
    """For parts whose last leading axis is time."""
    rank = len(batch_of(parts)) - 1
    parts = broadcast(parts, rank)
    end = parts.pop("P_end")[..., 0, :, :]
    end = end / 2 + end.mT / 2
    varying = {name: jnp.moveaxis(X, -3, 0) for name, X in parts.items() if X.shape[-3] != 1}
    fixed = {name: X[..., 0, :, :] for name, X in parts.items() if name not in varying}

    def step(later: tuple[Array, ...], now: tuple[Array, Parts]) -> tuple[Any, tuple[Array, Array]]:
        P, status, failed_step = later
        alive = status == 0
        P, K, new = _step_back(equation_from(fixed | now[1])[0], P, alive)
        failed_step = jnp.where(alive & (new != 0), now[0], failed_step)
        return (P, jnp.where(alive, new, status), failed_step), (P, K)

    finite = all_finite(end, rank)
    status = first_failure((finite, Status.NONFINITE_INPUT))
    last = vary_together((end, status, jnp.where(finite, jnp.int32(-1), jnp.int32(steps))))
    times = jnp.arange(steps, dtype=jnp.int32)
    (_, status, failed_step), found = lax.scan(step, last, (times, varying), reverse=True)
    P, K = (jnp.moveaxis(X, 0, -3) for X in found)
    P, K = only_where(status == 0, (jnp.concatenate([P, end[..., None, :, :]], -3), K), jnp.nan)
    m1 = parts["B1"].shape[-1]
    return Horizon(P, K[..., :m1, :], K[..., m1:, :], status == 0, status, failed_step)


@jit_keeping(32)
def _finite_horizon(game: Game, P_end: Array, *, steps: int | None) -> tuple[Horizon, Parts]:
    if steps is None:
        parts = to_parts(game, P_end=P_end[..., None, :, :])
        steps = batch_of(parts)[-1]
    else:
        parts = jax.tree.map(lambda X: X[..., None, :, :], to_parts(game, P_end=P_end))
    rank = len(batch_of(parts)) - 1
    return on_each_device(lambda parts: _recur(parts, steps), parts, rank), parts


def finite_horizon(
    game: Game, P_end: Any, *, steps: int | None = None, throw: bool = True
) -> Horizon:
    """The saddle point of a discrete game that ends with the cost x'P_end x.

    It runs P <- P + G(P) backwards in one `scan`, and needs no stability.

    Args:
        game: A discrete game. Without `steps`, its last leading axis is time.
        P_end: The terminal weight, n x n. Its leading axes are batch axes.
        steps: The horizon of a game that is the same at each step.
        throw: Whether a failure raises, as in `solve`.
    """
    blocks = blocks_of(game)
    if not game.discrete:
        raise ValueError("finite_horizon needs a discrete game: pass discretize(game, dt).")
    if steps is None and not batch_shape(blocks, BLOCKS):
        raise ValueError("The game has no leading axis for time. Give it one, or pass steps.")
    if steps is not None and not (isinstance(steps, numbers.Integral) and steps >= 0):
        raise ValueError(f"steps must be a whole number, 0 or more; got {steps!r}.")
    require({"P_end": P_end}, "P_end")
    like_A = {"A": BLOCKS["A"], "P_end": BLOCKS["A"]}
    one = np.zeros(game.A.shape[-2:], game.A.dtype)
    P_end = conform({"A": one, "P_end": P_end}, like_A)[0]["P_end"]
    horizon, parts = _finite_horizon(game, P_end, steps=steps and int(steps))
    if not throw:
        return horizon

    def wording(status: Status) -> str:
        text = message(status.name, Terms("game", frozenset(blocks), discrete=True))
        if status == Status.DIVERGED:
            text = "P has grown out of range: shorten the horizon, or stabilize the plant."
        if not isinstance(horizon.status, Tracer) and horizon.status.shape == ():
            text = f"At step {horizon.failed_step}: {text}"
        return with_advice(text, status.name, horizon.P.dtype)

    # For the error, time counts as noise channels do: as no batch axis.
    shapes = dict.fromkeys(parts, Block("n", "n", noise=True))
    return raise_on_failure(horizon, horizon.status, wording, parts, shapes)
