"""The closed loop over time: sample paths, and their exact second moment."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, Float, PRNGKeyArray

from .._game.arrays import as_operand
from .._game.equation import Equation, closed_loop, running_cost
from .._game.game import Game, blocks_of
from .._game.parts import Parts, equation_from, to_parts
from .._linalg.exponential import flow
from .._linalg.loops import MOST_REPEATS, repeat
from .._linalg.lyapunov import Lyapunov
from .._linalg.products import mul
from .._linalg.stacks import regroup, t
from .._runtime.batching import from_stacks, to_stacks
from .._runtime.compiling import jit_keeping
from .._runtime.exporting import exportable
from .._runtime.masking import where_finite
from .._runtime.sharding import batch_of, on_each_device, vary_together

Result = TypeVar("Result")

# A substep is this share of the noise's time constant, and of the drift's. The scheme is of
# second order, so its bias in the moments is about a thousandth.
_NOISE_STEP, _DRIFT_STEP = 0.05, 0.25
# The drift is exact at any step and only its interplay with the noise is not. So a stiff drift
# may ask for this many substeps between two times, and no more.
_MOST_FOR_DRIFT = 256
# Up to this n the second moment comes from the exponential of an n^2 x n^2 matrix, which takes
# any stiffness. Above it, from a Taylor series whose 18 terms are exact at a step of 1 / |L|.
_LARGEST_DENSE, _TAYLOR_TERMS = 12, 18

_einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)


@exportable
class Paths(eqx.Module):
    """Sample paths of a closed loop. The game's batch axes come first.

    Attributes:
        ts: The times.
        x: The states, paths x times x n.
        u1, u2: The players' controls, paths x times x m1 and paths x times x m2.
        cost: The integral of x'Qx + 2u'Sx + u'Ru along each path, from `ts[0]` to `ts[-1]`.
    """

    ts: Float[Array, " times"]
    x: Float[Array, "*batch paths times n"]
    u1: Float[Array, "*batch paths times m1"]
    u2: Float[Array, "*batch paths times m2"]
    cost: Float[Array, "*batch paths"]


class _Loop(NamedTuple):
    L: Lyapunov
    M: Array  # the cost rate is x'Mx
    K: Array
    x0: Array  # n x 1
    maximizers: int


def _operands(K1: Any, K2: Any, x0: Any, ts: Any) -> tuple[Any, Any, Any, Any]:
    if x0 is None or ts is None:
        raise TypeError("x0 and ts are required; got None.")
    ts = as_operand("ts", ts)
    if ts.ndim != 1 or len(ts) == 0:
        raise ValueError(f"ts has shape {ts.shape}; expected a vector of at least one time.")
    if not isinstance(ts, Tracer):
        times = np.asarray(ts, float)
        if not (np.isfinite(times).all() and (np.diff(times) >= 0).all()):
            raise ValueError("ts must be finite and in increasing order.")
    return as_operand("K1", K1), as_operand("K2", K2), as_operand("x0", x0), ts


def _for_each_loop(
    function: Callable[..., Result],
    game: Game,
    K1: Array | None,
    K2: Array | None,
    x0: Array,
    ts: Array,
    key: Array | None = None,
) -> Result:
    """`function(loop, ts, key)` for each game, with a key of its own if there is one."""
    n = game.A.shape[-1]
    if (x0.shape[-1:] or (1,)) != (n,):
        raise ValueError(f"x0 has shape {x0.shape}; expected a vector of n = {n} states.")
    parts = to_parts(blocks_of(game), K1=K1, K2=K2, x0=jnp.atleast_1d(x0)[..., None])
    batch = batch_of(parts)
    ts = lax.broadcast_to_rank(ts.astype(parts["A"].dtype), len(batch) + 1)
    bits = (
        None if key is None else jax.random.key_data(jax.random.split(key, batch) if batch else key)
    )

    def one(eq: Equation, extras: dict[str, Array], ts: Array, bits: Array | None) -> Result:
        stacked, K = to_stacks((eq, extras["K"]))
        L, M = from_stacks((closed_loop(stacked, K), running_cost(stacked, K)))
        loop = _Loop(L, M, extras["K"], extras["x0"], eq.maximizers or 0)
        if key is None or bits is None:
            return function(loop, ts)
        return function(loop, ts, jax.random.wrap_key_data(bits, impl=jax.random.key_impl(key)))

    def on_a_device(inputs: tuple[Parts, Array, Array | None]) -> Result:
        parts, ts, bits = inputs
        each: Callable[..., Result] = one
        for _ in batch:
            each = jax.vmap(each, (0, 0, None, 0))
        times = ts.reshape(-1)
        return where_finite(
            lambda x: each(x[0], x[1], times, bits), equation_from(parts), len(batch)
        )

    return on_each_device(on_a_device, (parts, ts, bits), len(batch))


def _substeps(needed: Array, h: Array) -> tuple[Array, Array]:
    """How many substeps, and their length. That is NaN if there would be too many."""
    needed = jnp.maximum(jnp.ceil(lax.stop_gradient(needed)), 1)
    possible = (needed <= MOST_REPEATS) & (h >= 0)
    return jnp.where(possible, needed, 1).astype(jnp.int32), jnp.where(
        possible, h / needed, jnp.nan
    )


def _kick(C: Array, x: Array, h: Array, key: PRNGKeyArray) -> Array:
    """A step of dx = sum_l C_l x dw_l by the Taylor scheme of weak order two."""
    channels = C.shape[1]
    normal = jax.random.normal(key, (len(x), channels + 1, channels), x.dtype)
    root = jnp.where(h == 0, 0, jnp.sqrt(jnp.where(h == 0, 1, h)))
    dw, area = root * normal[:, 0], jnp.triu(normal[:, 1:], 1)
    eye = jnp.eye(channels, dtype=x.dtype)[None]
    iterated = (dw[:, :, None] * dw[:, None] + h * (area - area.mT - eye)) / 2
    carried = dw[:, :, None] * x[:, None] + _einsum("pkl,ikj,pj->pli", iterated, C, x)
    return x + _einsum("ilj,plj->pi", C, carried)


def _sample(loop: _Loop, ts: Array, key: PRNGKeyArray, paths: int) -> tuple[Array, ...]:
    """Strang splitting: half a step of the exact drift, the noise, and the other half."""
    A, n = loop.L.A, len(loop.M)
    C = None if loop.L.C is None else loop.L.C.reshape(n, -1, n)

    def drift(h: Array) -> Callable[[Array, Array], tuple[Array, Array]]:
        E, W = from_stacks(flow(to_stacks(A), h, to_stacks(loop.M)))
        return lambda x, cost: (_einsum("ij,pj->pi", E, x), cost + _einsum("pi,ij,pj->p", x, W, x))

    def interval(state: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple, Array]:
        h, key = inputs
        if C is None:
            state = drift(h)(*state)
            return state, state[0]
        # This measure of the noise does not depend on the units of the states.
        intensity = jnp.sum(C * C, axis=1)
        for_noise = h * jnp.sqrt(jnp.sum(intensity * intensity.T)) / _NOISE_STEP
        for_drift = jnp.minimum(h * jnp.linalg.norm(A) / _DRIFT_STEP, _MOST_FOR_DRIFT)
        count, h = _substeps(jnp.maximum(for_noise, for_drift), h)
        half = drift(h / 2)

        def substep(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            assert C is not None
            x, cost = half(*state)
            return half(_kick(C, x, h, jax.random.fold_in(key, index)), cost)

        state = repeat(substep, count, state)
        return state, state[0]

    x0 = jnp.broadcast_to(loop.x0.T, (paths, n))
    inputs = jnp.diff(ts), jax.random.split(key, len(ts) - 1)
    start = vary_together((x0, jnp.zeros(paths, x0.dtype)))
    (_, cost), x = lax.scan(jax.checkpoint(interval), start, inputs)
    x = jnp.concatenate([x0[None], x]).swapaxes(0, 1)
    u1, u2 = jnp.split(_einsum("mn,ptn->ptm", loop.K, x), [loop.maximizers], -1)
    return x, u1, u2, cost


@jit_keeping(32)
def _simulate(
    game: Game, K1: Array | None, K2: Array | None, x0: Array, ts: Array, key: Array, *, paths: int
) -> Paths:
    x, *rest = _for_each_loop(functools.partial(_sample, paths=paths), game, K1, K2, x0, ts, key)
    return Paths(ts.astype(x.dtype), x, *rest)


def simulate(
    game: Game, K1: Any, K2: Any, x0: Any, ts: Any, key: PRNGKeyArray, paths: int = 1
) -> Paths:
    """Draw Ito paths of dx = (A + BK) x dt + sum_l (C_l + D_l K) x dw_l.

    The drift and the cost along it are integrated exactly, so a coarse `ts` is safe in a stiff
    loop. With noise each interval is cut into as many substeps as it needs. If that is more
    than 65,536, the results are NaN from there on: add times to `ts`.

    Args:
        game: The game, or a batch. Each game gets its own noise.
        K1, K2: The gains, m1 x n and m2 x n. `None` is zero.
        x0: The state at `ts[0]`, a vector of n. Leading axes are batch axes.
        ts: The increasing times at which to report.
        key: A `jax.random` key.
        paths: How many paths to draw.
    """
    if not isinstance(paths, numbers.Integral) or paths < 1:
        raise ValueError(f"paths must be a positive integer; got {paths!r}.")
    return _simulate(game, *_operands(K1, K2, x0, ts), key, paths=int(paths))


def _moments(loop: _Loop, ts: Array) -> Array:
    n = len(loop.M)
    L = to_stacks(Lyapunov(loop.L.A, loop.L.C, symmetric=False)).adjoint()

    def noise_free(X: Array, h: Array) -> Array:
        E, _ = flow(L.A, h)
        return mul(t(E), X, E)

    def dense(X: Array, h: Array) -> Array:
        basis = jnp.eye(n * n, dtype=X.dtype).reshape(n * n, n, n, 1)
        E, _ = flow(jax.vmap(L)(basis).reshape(n * n, n * n, 1), h)
        return regroup(mul(regroup(X, 1, n * n), E), n, n)

    def taylor(X: Array, h: Array) -> Array:
        count, h = _substeps(h * L.size().squeeze(), h)
        orders = jnp.arange(_TAYLOR_TERMS, 0, -1, dtype=X.dtype)
        return repeat(
            lambda _, X: lax.scan(lambda Y, k: (X + h / k * L(Y), None), X, orders)[0], count, X
        )

    advance = noise_free if L.C is None else dense if n <= _LARGEST_DENSE else taylor

    def interval(X: Array, h: Array) -> tuple[Array, Array]:
        X = advance(X, h)
        return X, X

    X0 = to_stacks(loop.x0 * loop.x0.T)
    X = from_stacks(
        jnp.concatenate([X0[None], lax.scan(jax.checkpoint(interval), X0, jnp.diff(ts))[1]])
    )
    return (X + X.mT) / 2


@jit_keeping(32)
def _second_moment(game: Game, K1: Array | None, K2: Array | None, x0: Array, ts: Array) -> Array:
    return _for_each_loop(_moments, game, K1, K2, x0, ts)


def second_moment(
    game: Game, K1: Any, K2: Any, x0: Any, ts: Any
) -> Float[Array, "*batch times n n"]:
    """X = E[x x'] at each time, from dX/dt = A_K X + X A_K' + sum_l C_Kl X C_Kl'.

    The arguments are those of `simulate`. With noise and n > 12, an interval longer than about
    30,000 / |A_K| gives NaN from there on: add times to `ts`.
    """
    return _second_moment(game, *_operands(K1, K2, x0, ts))
