"""The exact second moment of a closed loop over time."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._game.game import Game
from .._linalg.exponential import flow
from .._linalg.loops import MOST_REPEATS, repeat
from .._linalg.lyapunov import Lyapunov
from .._linalg.products import mul
from .._linalg.stacks import Number, regroup, t
from .._runtime.batching import on_single_lanes
from .._runtime.chunks import from_stacks, to_stacks
from .._runtime.compiling import jit_keeping
from .closed_loop import (
    Arguments,
    Loop,
    each_game,
    for_each_loop,
    known_times,
    read,
    report,
    whole_steps,
)
from .stability import balance_system

# Up to this n the second moment comes from the exponential of an n^2 x n^2 matrix, which takes
# a stiff loop. Above it, from a Taylor series whose 18 terms are exact at a step of 1 / |L|.
_LARGEST_DENSE, _TAYLOR_TERMS = 12, 18


def _needs_series(L: Lyapunov) -> bool:
    return L.C is not None and L.A.shape[-1] > _LARGEST_DENSE


def _balanced_size(L: Lyapunov) -> Number:
    return L.scaled(balance_system(L).state).size()


def _substeps(loop: Loop) -> tuple[Array, Array]:
    """How many each interval of a continuous loop needs, and whether that is possible."""
    L, h = lax.stop_gradient((loop.L, loop.intervals))
    needed = h * (on_single_lanes(_balanced_size, L)[..., 0] if _needs_series(L) else 0)
    resolved = (needed <= MOST_REPEATS) & (h >= 0)
    return jnp.where(resolved, jnp.ceil(needed).clip(1), 1).astype(jnp.int32), resolved


def _moments(loop: Loop, counts: Array) -> Array:
    n = len(loop.M)
    L = to_stacks(Lyapunov(loop.L.A, loop.L.C, loop.L.h, symmetric=False)).adjoint()

    def noise_free(X: Array, h: Array, _count: Array) -> Array:
        E = flow(L.A, h)[0]
        return mul(t(E), X, E)

    def dense(X: Array, h: Array, _count: Array) -> Array:
        basis = jnp.eye(n * n, dtype=X.dtype).reshape(n * n, n, n, 1)
        E = flow(jax.vmap(L)(basis).reshape(n * n, n * n, 1), h)[0]
        return regroup(mul(regroup(X, 1, n * n), E), n, n)

    def taylor(X: Array, h: Array, count: Array) -> Array:
        h, orders = h / count.astype(h.dtype), jnp.arange(_TAYLOR_TERMS, 0, -1, dtype=X.dtype)
        return repeat(
            lambda _, X: lax.scan(lambda Y, k: (X + h / k * L(Y), None), X, orders)[0], count, X
        )

    def steps(X: Array, _h: Array, count: Array) -> Array:
        return repeat(lambda _, X: L.stepped(X), count, X)

    advance = taylor if _needs_series(loop.L) else noise_free if L.C is None else dense
    advance = advance if L.h is None else steps

    def interval(X: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        X = advance(X, *inputs)
        return X, X

    X0 = to_stacks(loop.x0 * loop.x0.T)
    later = lax.scan(jax.checkpoint(interval), X0, (loop.intervals, counts))[1]
    X = from_stacks(jnp.concatenate([X0[None], later]))
    return (X + X.mT) / 2


@jit_keeping(32)
def _second_moment(arguments: Arguments) -> tuple[Array, Array]:
    def run(loop: Loop, _: None) -> tuple[Array, Array]:
        counts, resolved = _substeps(loop) if loop.L.h is None else whole_steps(loop)
        X = each_game(
            _moments, loop._replace(intervals=jnp.where(resolved, loop.intervals, 0)), counts
        )
        return jnp.where(known_times(resolved)[..., None, None], X, jnp.nan), resolved.all(-1)

    return for_each_loop(run, arguments)


def second_moment(
    game: Game, K1: Any, K2: Any, x0: Any, ts: Any, *, throw: bool = False
) -> Float[Array, "*batch times n n"]:
    """X = E[x x'] at each time, from dX/dt = A_K X + X A_K' + sum_l C_Kl X C_Kl'.

    The arguments are those of `simulate`. With noise and n > 12, an interval longer than about
    30,000 / |A_K| gives NaN from there on, and an eager call warns: add times to `ts`. In
    discrete time, X+ = A_K X A_K' + sum_l C_Kl X C_Kl'.
    """
    arguments, _ = read(game, K1, K2, x0, ts)
    return report(*_second_moment(arguments), arguments, throw)
