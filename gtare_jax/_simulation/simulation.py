"""Sample paths of a closed loop."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._game.affine import has_offsets, homogeneous
from .._game.assembly import Parts
from .._game.game import Game
from .._linalg.exponential import is_series_accurate
from .._primitives.double_double import DoubleDouble
from .._primitives.elimination import covariance_factor
from .._primitives.loops import repeat
from .._primitives.products import matmul
from .._primitives.widening import as_type
from .._runtime.batching import over_problems
from .._runtime.chunks import from_stacks, to_stacks
from .._runtime.compiling import jit_with_bounded_cache
from .._runtime.exporting import exportable
from .._runtime.masking import only_where
from .._runtime.sharding import batch_of, broadcast, vary_together
from .._solution.status import Status, first_failure
from .closed_loop import (
    Arguments,
    Dynamics,
    Loop,
    check_size,
    each_game,
    for_each_loop,
    known_times,
    loop_of,
    over_intervals,
    read,
    report,
    whole_steps,
    width_of,
)
from .substeps import Drift, Subdivision, choose_substeps, substeps_of


@exportable
class Paths(eqx.Module):
    """Sample paths of a closed loop. The game's batch axes come first.

    Attributes:
        ts: The times.
        x: The states, paths x times x n.
        u1: Player 1's controls, paths x times x m1. Those of a discrete `rollout` end one step
            before the states.
        u2: Player 2's controls, paths x times x m2.
        cost: The integral of the discounted cost along each path, from `ts[0]` to `ts[-1]`. In
            discrete time it is the sum over the steps before `ts[-1]`. The discount is 1 at
            `ts[0]`.

    Example:
        >>> import jax, gtare_jax as gt
        >>> game = gt.Game(A=-1.0, C=0.5, Q=1.0)
        >>> gt.simulate(game, None, None, 1.0, [0, 1, 2], jax.random.key(0), paths=5).x.shape
        (5, 3, 1)
    """

    ts: Float[Array, " times"]
    x: Float[Array, "*batch paths times n"]
    u1: Float[Array, "*batch paths controls m1"]
    u2: Float[Array, "*batch paths controls m2"]
    cost: Float[Array, "*batch paths"]


_Step: TypeAlias = Callable[[Array, "_State"], "_State"]


def _root(h: Array) -> Array:
    """The square root, with a finite derivative at zero."""
    return jnp.where(h == 0, 0, jnp.sqrt(jnp.where(h == 0, 1, h)))


def _noise_step(C: Array, x: Array, h: Array, key: PRNGKeyArray) -> Array:
    """A step of dx = sum_l C_l x dw_l by the Taylor scheme of weak order two."""
    paths, n = x.shape
    channels = len(C) // n
    normal = jax.random.normal(key, (paths, channels + 1, channels), x.dtype)
    dw, area = _root(h) * normal[:, 0], jnp.triu(normal[:, 1:], 1)
    eye = jnp.eye(channels, dtype=x.dtype)[None]
    iterated = (dw[:, :, None] * dw[:, None] + h * (area - area.mT - eye)) / 2
    # Row l of `carried` is what C_l acts on.
    diffusion = matmul(x, C.T).reshape(paths, n, channels).mT
    carried = dw[:, :, None] * x[:, None] + matmul(iterated.mT, diffusion)
    return x + matmul(carried.reshape(paths, channels * n), C.reshape(n, channels * n).T)


class _State(NamedTuple):
    x: Array  # of each path
    cost: Array  # of each path, so far
    fading: Array  # the discount so far is exp(-fading)

    def drifted(self, drift: Drift) -> "_State":
        cost = self.cost + jnp.exp(-self.fading) * jnp.sum(matmul(self.x, drift.M) * self.x, -1)
        return _State(matmul(self.x, drift.E.T), cost, self.fading + drift.fading)


def _additive(factor: Array | None, x: Array, key: PRNGKeyArray, draw: int) -> Array | float:
    """Normal noise for each path, whose covariance has this factor."""
    if factor is None:
        return 0.0
    return matmul(jax.random.normal(jax.random.fold_in(key, draw), x.shape, x.dtype), factor.T)


def _factor(dynamics: Dynamics) -> Array | None:
    return None if dynamics.W is None else covariance_factor(dynamics.W)


def _flow(dynamics: Dynamics, length: Array, subdivision: Subdivision, key: PRNGKeyArray) -> _Step:
    """A substep in continuous time, by Strang splitting into the drift and the noise."""
    C, factor, substep = dynamics.L.C, _factor(dynamics), substeps_of(dynamics, length, subdivision)

    def step(index: Array, state: _State) -> _State:
        (h, half), own = substep(index), jax.random.fold_in(key, index)
        state = state.drifted(half)
        x = state.x + _root(h / 2) * _additive(factor, state.x, own, 0)
        x = x if C is None else _noise_step(C, x, h, own)
        x += _root(h / 2) * _additive(factor, x, own, 1)
        return state._replace(x=x).drifted(half)

    return step


def _step(dynamics: Dynamics, key: PRNGKeyArray) -> _Step:
    """A step in discrete time, with normal noise."""
    C, factor = dynamics.L.C, _factor(dynamics)
    rate = 0.0 if dynamics.discount_rate is None else dynamics.discount_rate[0, 0]
    drift = Drift(from_stacks(to_stacks(dynamics.L).transition()), dynamics.M, rate)

    def step(index: Array, state: _State) -> _State:
        new, own = state.drifted(drift), jax.random.fold_in(key, index)
        x = new.x + _additive(factor, new.x, own, 0)
        if C is not None:
            diffusion = matmul(state.x, C.T).reshape(*x.shape, -1)
            x += jnp.sum(
                diffusion * jax.random.normal(own, (len(x), 1, diffusion.shape[-1]), x.dtype), -1
            )
        return new._replace(x=x)

    return step


def _sample(
    loop: Loop, subdivision: Subdivision, key: PRNGKeyArray, paths: int
) -> tuple[Array, Array]:
    """One loop's states and cost."""
    is_discrete = loop.dynamics.L.h is not None
    is_one_step = not (is_discrete or loop.dynamics.is_noisy)

    def interval(
        state: _State,
        dynamics: Dynamics,
        length: Array,
        subdivision: Subdivision,
        key: PRNGKeyArray,
    ) -> tuple[_State, Array]:
        step = _step(dynamics, key) if is_discrete else _flow(dynamics, length, subdivision, key)
        state = step(jnp.int32(0), state) if is_one_step else repeat(step, subdivision.total, state)
        return state, state.x

    x0 = jnp.broadcast_to(loop.x0.T, (paths, len(loop.x0)))
    start = vary_together(_State(x0, jnp.zeros(paths, x0.dtype), jnp.zeros((), x0.dtype)))
    keys = jax.random.split(key, len(loop.intervals))
    end, x = over_intervals(interval, start, loop, subdivision, keys)
    return jnp.concatenate([x0[None], x]).swapaxes(0, 1), end.cost


def _drift_is_resolved(loop: Loop, subdivision: Subdivision) -> Array:
    """For each interval, whether half a substep is short enough for the matrix exponential."""
    A = loop.dynamics.L.A if loop.varies else loop.dynamics.L.A[..., None, :, :]
    h = loop.intervals / (2 * subdivision.each).astype(A.dtype)
    return is_series_accurate(to_stacks(A), h[..., None, None, None])[..., 0, 0, 0]


class Draws(NamedTuple):
    """How many paths to draw, and with which kind of key."""

    paths: int
    generator: Any

    def key(self, bits: Array) -> PRNGKeyArray:
        return jax.random.wrap_key_data(bits, impl=self.generator)

    def split(self, bits: Array) -> tuple[Array, Array]:
        """Two keys for each game."""
        if bits.ndim > 1:
            return jax.vmap(self.split)(bits)
        first, second = jax.random.key_data(jax.random.split(self.key(bits)))
        return first, second

    def of(self, loop: Loop, bits: Array) -> tuple[Array, Array, Array]:
        """The states and costs of a batch of loops, and up to which time they are known."""
        fixed = lax.stop_gradient(loop)
        if loop.dynamics.L.h is not None:
            counts, resolved = whole_steps(loop)
            subdivision = Subdivision(0 * counts, counts)
        elif not loop.dynamics.is_noisy:
            one = jnp.ones_like(fixed.intervals, jnp.int32)
            subdivision, resolved = Subdivision(0 * one, one), fixed.intervals >= 0
        else:
            choose_for_each, rank = functools.partial(each_game, choose_substeps), loop.x0.ndim - 2
            with jax.enable_x64(True):
                subdivision, resolved = over_problems(
                    lambda flat: choose_for_each(broadcast(flat, 1)), as_type(fixed, float), rank
                )

        if loop.dynamics.L.h is None:
            resolved &= _drift_is_resolved(fixed, subdivision)

        def sample(loop: Loop, subdivision: Subdivision, bits: Array) -> tuple[Array, Array]:
            return _sample(loop, subdivision, self.key(bits), self.paths)

        # An interval that is not resolved is skipped, which keeps NaN out of the derivatives.
        loop = loop._replace(intervals=jnp.where(resolved, loop.intervals, 0))
        x, cost = each_game(sample, loop, subdivision, bits)
        known = known_times(resolved)
        return x, only_where(known[..., -1], cost, jnp.nan), known


def bits_for(key: PRNGKeyArray, batch: tuple[int, ...]) -> Array:
    """A key for each game, as a plain array."""
    return jax.random.key_data(jax.random.split(key, batch) if batch else key)


def count_of_paths(paths: Any, game: Game, times: int) -> int:
    if not isinstance(paths, numbers.Integral) or paths < 1:
        raise ValueError(f"paths must be a positive integer; got {paths!r}.")
    check_size(int(paths) * (times * width_of(game) + 1), f"{paths} paths at {times} times")
    return int(paths)


@jit_with_bounded_cache(32, hot=True)
def _simulate(arguments: Arguments, ts: Array, key: Array, *, paths: int) -> tuple[Paths, Array]:
    parts = arguments.parts()
    n, m1 = parts["B1"].shape[-2:]

    def run(parts: Parts, intervals: DoubleDouble, bits: Array) -> tuple[tuple[Array, ...], Array]:
        loop = loop_of(homogeneous(parts) if has_offsets(parts) else parts, intervals.high)
        x, cost, known = Draws(paths, jax.random.key_impl(key)).of(loop, bits)
        u = matmul(x, loop.dynamics.K.mT[..., None, :, :])
        x, u = (jnp.where(known[..., None, :, None], X, jnp.nan) for X in (x[..., :n], u))
        return (x, u, cost), first_failure((known[..., -1], Status.STEP_LIMIT))

    (x, u, cost), status = for_each_loop(run, arguments, bits_for(key, batch_of(parts)))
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
    k1: Any = None,
    k2: Any = None,
) -> Paths:
    """Draw Ito paths of a game under the strategies u1 = K1 x + k1 and u2 = K2 x + k2.

    The strategies are constant: leading axes of the gains are batch axes, never time. To follow
    the plan of a `finite_horizon`, call `rollout`.

    The drift and the cost along it are integrated exactly, so a coarse `ts` is safe in a stiff
    loop. With noise each interval is cut into substeps until the mean squares and the mean cost
    have a bias of about 0.2%. If that takes more than 65,536, the results are NaN from there on,
    and an eager call warns: add times to `ts`.

    A discrete game is run step by step, with normal noise, and `ts` holds whole step numbers.

    Args:
        game: The game, or a batch. Each game gets its own noise.
        K1: Player 1's gain, m1 x n. `None` means zero.
        K2: Player 2's gain, m2 x n. `None` means zero.
        x0: The state at `ts[0]`, a vector of n. Leading axes are batch axes.
        ts: The increasing times at which to report.
        key: A `jax.random` key.
        paths: How many paths to draw.
        throw: Whether a NaN raises instead, with its cause. A failed game's NaN gains give NaN
            paths.
        k1: Player 1's constant term, a vector of m1 entries. `None` means zero.
        k2: Player 2's constant term, a vector of m2 entries. `None` means zero.

    Returns:
        The `Paths`, whose states have the shape (*batch, paths, times, n).

    Raises:
        ValueError: An argument has the wrong shape, or `ts` is not in increasing order. Or one
            game's paths would hold more than 1e9 numbers.
        SolveError: With `throw`, if the data are not valid or an interval is too long.

    Example:
        >>> import jax, gtare_jax as gt
        >>> game = gt.Game(A=0.0, B2=1.0, Q=1.0, R22=1.0)
        >>> paths = gt.simulate(game, None, -1.0, 0.0, [0, 50], jax.random.key(0), k2=3.0)
        >>> print(f"{paths.x[0, -1, 0]:.3f}")
        3.000
    """
    arguments, ts = read(game, x0, ts, K1=K1, K2=K2, k1=k1, k2=k2)
    result, status = _simulate(arguments, ts, key, paths=count_of_paths(paths, game, len(ts)))
    x, u1, u2, cost = report(
        (result.x, result.u1, result.u2, result.cost), status, game, arguments.parts, throw
    )
    return Paths(result.ts, x, u1, u2, cost)
