"""Sample paths of a closed loop."""

import functools
import numbers
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._game.game import Game
from .._linalg.loops import repeat
from .._linalg.products import matmul
from .._runtime.batching import over_problems
from .._runtime.chunks import from_stacks, to_stacks
from .._runtime.compiling import jit_keeping
from .._runtime.exporting import exportable
from .._runtime.masking import only_where
from .._runtime.sharding import batch_of, broadcast, vary_together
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
from .substeps import Cut, plan, substeps_of


@exportable
class Paths(eqx.Module):
    """Sample paths of a closed loop. The game's batch axes come first.

    Attributes:
        ts: The times.
        x: The states, paths x times x n.
        u1, u2: The players' controls, paths x times x m1 and paths x times x m2.
        cost: The integral of x'Qx + 2u'Sx + u'Ru along each path, from `ts[0]` to `ts[-1]`.
            In discrete time it is the sum over the steps before `ts[-1]`.
    """

    ts: Float[Array, " times"]
    x: Float[Array, "*batch paths times n"]
    u1: Float[Array, "*batch paths times m1"]
    u2: Float[Array, "*batch paths times m2"]
    cost: Float[Array, "*batch paths"]


def _kick(C: Array, x: Array, h: Array, key: PRNGKeyArray) -> Array:
    """A step of dx = sum_l C_l x dw_l by the Taylor scheme of weak order two."""
    paths, n = x.shape
    channels = len(C) // n
    normal = jax.random.normal(key, (paths, channels + 1, channels), x.dtype)
    root = jnp.where(h == 0, 0, jnp.sqrt(jnp.where(h == 0, 1, h)))
    dw, area = root * normal[:, 0], jnp.triu(normal[:, 1:], 1)
    eye = jnp.eye(channels, dtype=x.dtype)[None]
    iterated = (dw[:, :, None] * dw[:, None] + h * (area - area.mT - eye)) / 2
    # Row l of `carried` is what C_l acts on.
    kicked = matmul(x, C.T).reshape(paths, n, channels).mT
    carried = dw[:, :, None] * x[:, None] + matmul(iterated.mT, kicked)
    return x + matmul(carried.reshape(paths, channels * n), C.reshape(n, channels * n).T)


# A path's state and its cost so far.
_State: TypeAlias = tuple[Array, Array]


def _drift(state: _State, E: Array, W: Array) -> _State:
    x, cost = state
    return matmul(x, E.T), cost + jnp.sum(matmul(x, W) * x, -1)


def _flow(loop: Loop, state: _State, length: Array, cut: Cut, key: PRNGKeyArray) -> _State:
    """Continuous time, by Strang splitting of the drift and the noise."""
    C, substep = loop.L.C, substeps_of(loop, length, cut)

    def step(index: Array, state: _State) -> _State:
        h, E, W = substep(index)
        x, cost = _drift(state, E, W)
        x = x if C is None else _kick(C, x, h, jax.random.fold_in(key, index))
        return _drift((x, cost), E, W)

    return step(jnp.int32(0), state) if C is None else repeat(step, cut.total, state)


def _steps(loop: Loop, state: _State, _length: Array, cut: Cut, key: PRNGKeyArray) -> _State:
    """Discrete time, with normal noise."""
    C, F = loop.L.C, from_stacks(to_stacks(loop.L).transition())

    def step(index: Array, state: _State) -> _State:
        x, cost = _drift(state, F, loop.M)
        if C is not None:
            kicked = matmul(state[0], C.T).reshape(*x.shape, -1)
            shape = (len(x), 1, kicked.shape[-1])
            x += jnp.sum(
                kicked * jax.random.normal(jax.random.fold_in(key, index), shape, x.dtype), -1
            )
        return x, cost

    return repeat(step, cut.total, state)


def _sample(loop: Loop, cut: Cut, key: PRNGKeyArray, paths: int) -> tuple[Array, Array, Array]:
    """One loop's states, controls and cost."""

    def interval(state: _State, inputs: tuple[Array, Cut, Array]) -> tuple[_State, Array]:
        state = (_flow if loop.L.h is None else _steps)(loop, state, *inputs)
        return state, state[0]

    x0 = jnp.broadcast_to(loop.x0.T, (paths, len(loop.M)))
    inputs = loop.intervals, cut, jax.random.split(key, len(loop.intervals))
    start = vary_together((x0, jnp.zeros(paths, x0.dtype)))
    (_, cost), x = lax.scan(jax.checkpoint(interval), start, inputs)
    x = jnp.concatenate([x0[None], x]).swapaxes(0, 1)
    return x, matmul(x, loop.K.T), cost


@jit_keeping(32, hot=True)
def _simulate(arguments: Arguments, ts: Array, key: Array, *, paths: int) -> tuple[Paths, Array]:
    parts = arguments.parts()
    batch, m1 = batch_of(parts), parts["B1"].shape[-1]

    def sample(loop: Loop, cut: Cut, bits: Array) -> tuple[Array, Array, Array]:
        return _sample(
            loop, cut, jax.random.wrap_key_data(bits, impl=jax.random.key_impl(key)), paths
        )

    def run(loop: Loop, bits: Array) -> tuple[tuple[Array, Array, Array], Array]:
        fixed = lax.stop_gradient(loop)
        if loop.L.h is not None:
            counts, resolved = whole_steps(loop)
            cut = Cut(0 * counts, counts)
        elif loop.L.C is None:
            one = jnp.ones_like(fixed.intervals, jnp.int32)
            cut, resolved = Cut(0 * one, one), fixed.intervals >= 0
        else:
            plans = functools.partial(each_game, plan)
            cut, resolved = over_problems(lambda flat: plans(broadcast(flat, 1)), fixed, len(batch))
        # An interval that is not resolved is skipped, which keeps NaN out of the derivatives.
        loop = loop._replace(intervals=jnp.where(resolved, loop.intervals, 0))
        x, u, cost = each_game(sample, loop, cut, bits)
        known = known_times(resolved)[..., None, :, None]
        whole = resolved.all(-1)
        x, u = jnp.where(known, x, jnp.nan), jnp.where(known, u, jnp.nan)
        return (x, u, only_where(whole, cost, jnp.nan)), whole

    bits = jax.random.key_data(jax.random.split(key, batch) if batch else key)
    (x, u, cost), status = for_each_loop(run, arguments, bits)
    return Paths(ts.astype(x.dtype), x, u[..., :m1], u[..., m1:], cost), status


def simulate(
    game: Game,
    K1: Any,
    K2: Any,
    x0: Any,
    ts: Any,
    key: PRNGKeyArray,
    paths: int = 1,
    *,
    throw: bool = False,
) -> Paths:
    """Draw Ito paths of dx = (A + BK) x dt + sum_l (C_l + D_l K) x dw_l.

    The drift and the cost along it are integrated exactly, so a coarse `ts` is safe in a stiff
    loop. With noise each interval is cut into substeps until the mean squares and the mean cost
    have a bias of about 0.2%. If that takes more than 65,536, the results are NaN from there on,
    and an eager call warns: add times to `ts`.

    A discrete game is run step by step, with normal noise, and `ts` holds whole step numbers.

    Args:
        game: The game, or a batch. Each game gets its own noise.
        K1, K2: The gains, m1 x n and m2 x n. `None` is zero. A failed game's NaN gives NaN.
        x0: The state at `ts[0]`, a vector of n. Leading axes are batch axes.
        ts: The increasing times at which to report.
        key: A `jax.random` key.
        paths: How many paths to draw.
        throw: Whether either kind of NaN raises instead, as in `solve`.
    """
    if not isinstance(paths, numbers.Integral) or paths < 1:
        raise ValueError(f"paths must be a positive integer; got {paths!r}.")
    arguments, ts = read(game, K1, K2, x0, ts)
    result, status = _simulate(arguments, ts, key, paths=int(paths))
    x, u1, u2, cost = report(
        (result.x, result.u1, result.u2, result.cost), status, arguments, throw
    )
    return Paths(result.ts, x, u1, u2, cost)
