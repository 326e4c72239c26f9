"""Sample paths under the strategies of a finite horizon."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from .._game.affine import are_impossible, has_offsets, homogeneous
from .._game.assembly import Parts, blocks_to_parts
from .._game.game import FIELDS, Game, blocks_of
from .._game.shapes import batch_shape
from .._pickles import on_its_nodes
from .._primitives.elimination import covariance_factor
from .._primitives.matrices import padded
from .._primitives.products import matmul
from .._primitives.widening import as_type
from .._runtime.chunks import to_stacks
from .._runtime.compiling import jit_with_bounded_cache
from .._runtime.masking import all_finite, only_where
from .._runtime.sharding import batch_of, broadcast, on_each_device
from .._simulation.closed_loop import read_state, report
from .._simulation.simulation import Draws, Paths, bits_for, count_of_paths
from .._solution.status import Status, first_failure
from .._solver.offsets import input_status, masked
from . import following
from .continuous import has_a_flow
from .course import Course
from .horizon import lengths_of, with_time_axis
from .intervals import balancing, is_noisy, with_a_rate, with_their_ends
from .plan import Horizon
from .stepping import walk
from .time_axis import Stacks, over_steps

_NOISE = ("C", "D1", "D2", "W", "sigma")
# The states, both players' inputs and the costs, with each path as a column; and a status.
_Found = tuple[tuple[Array, Array, Array, Array], Array]


def _noise(draws: Draws, steps: int, parts: Parts, bits: Array) -> Parts:
    """The random numbers of a discrete game, as `walk` takes them."""
    n, dtype, batch = parts["A"].shape[-1], parts["A"].dtype, bits.shape[:-1]

    def normal(number: int, rows: int) -> Array:
        def one(bits: Array) -> Array:
            key = jax.random.fold_in(draws.key(bits), number)
            return jax.random.normal(key, (steps, rows, draws.paths), dtype)

        return functools.reduce(lambda f, _: jax.vmap(f), batch, one)(bits)

    found = {"draws": normal(0, parts["C"].shape[-2] // n)} if "C" in parts else {}
    if "W" in parts:
        factor = functools.reduce(
            lambda f, _: jax.vmap(f), range(len(batch) + 1), covariance_factor
        )
        found["kicks"] = matmul(factor((parts["W"] + parts["W"].mT) / 2), normal(1, n))
    return found


def _in_steps(draws: Draws, steps: int, inputs: tuple[Parts, Array]) -> _Found:
    parts, bits = inputs
    rank, possible = parts["A"].ndim - 3, ~are_impossible(parts).any(-1)
    terms = {name: parts[name] for name in ("W", "discount") if name in parts}
    finite = all_finite(terms, rank) if terms else possible
    parts = parts | masked(terms, possible & finite)
    parts = homogeneous(parts) if has_offsets(parts) else parts
    parts |= _noise(draws, steps, parts, bits)
    parts["x0"] = jnp.repeat(parts["x0"], draws.paths if is_noisy(parts) else 1, -1)
    found = walk(steps, {name: X for name, X in parts.items() if name not in ("h", "W")})
    finite &= found["finite"][..., 0, 0, 0]
    status = first_failure((possible, Status.INVALID_INPUT), (finite, Status.NONFINITE_INPUT))
    arrays = found["x"], found["u1"], found["u2"], found["cost"][..., 0, 0, :]
    return only_where(status == 0, arrays, jnp.nan), status


def _as_wide(parts: Parts, offsets: bool) -> Parts:
    """Parts in float64, with the constant state if it is needed, and with K for both players."""
    parts = with_a_rate(homogeneous(parts) if offsets else parts)
    gains = broadcast([parts.pop(name) for name in ("K1", "K2")])
    return as_type(parts | {"K": jnp.concatenate(gains, -2)}, np.float64)


def _between_times(draws: Draws, inputs: tuple[Parts, Parts, Parts | None, Array]) -> _Found:
    """The inputs are the plant, the plan's times and values, the plan's game, and keys."""
    rank, dtype, (n, m1) = inputs[0]["A"].ndim - 3, inputs[0]["A"].dtype, inputs[0]["B1"].shape[-2:]
    plant, plan, game, bits = broadcast(inputs, rank)
    status, count = input_status(plant).max(-1), plan["length"].shape[-3]
    status = first_failure(
        (status == 0, status), (all_finite((plan, game), rank), Status.NONFINITE_INPUT)
    )
    plant, plan = masked(plant, status == 0), masked(plan, status == 0)
    offsets, times = has_offsets(plant), {name: plan[name] for name in ("length", "remainder")}
    P = plan["P"] if plan["P"].shape[-1] > n or not offsets else padded(plan["P"], (0, 1), (0, 1))

    with jax.enable_x64(True):
        plant, P, scaling = (
            _as_wide(plant | times, offsets),
            to_stacks(as_type(P, np.float64)),
            None,
        )
        x0, K = plant.pop("x0")[..., 0, :, :].astype(dtype), plant["K"].astype(dtype)
        linear = jnp.ones_like(K[..., :1, :, :1], bool)
        stacks = {("P", "start"): P, ("P", "end"): jnp.roll(P, -1, -4)}
        if game is not None:
            game = _as_wide(masked(game, status == 0), offsets)
            # A row of the gains that is not the plan's own is all that is known of that input.
            linear = (plant["K"] != game.pop("K")).any((-3, -1), keepdims=True)
            own = to_stacks(game)
            scaling = (
                None if has_a_flow(game) else balancing(n, own | {"P_end": P[..., -1:, :, :, :]})
            )
            stacks |= {("game", name): X for name, X in with_their_ends(own).items()}
        plant = with_their_ends(to_stacks(plant | {"linear": linear}))
        stacks |= {("plant", name): X for name, X in plant.items()}

        def interval(paths: following.Paths, now: Stacks) -> tuple[following.Paths, Any]:
            def of(owner: str) -> Stacks:
                return {key[1]: X for key, X in now.items() if key[0] == owner}

            course, ends = (
                Course(n, of("game") or None, scaling),
                (of("P")["start"], of("P")["end"]),
            )
            span = following.Interval(course, of("plant"), ends, P[..., 0, :, :, :])
            paths = following.follow(draws, following.block_size(count), span, paths)
            return paths, to_stacks((paths.x, paths.status[..., None, None]))

        x0 = jnp.repeat(x0, draws.paths if is_noisy(plant) else 1, -1)
        zero = jnp.zeros_like(x0[..., 0, :])
        start = following.Paths(x0, zero, zero[..., :1] + 1, status, bits)
        stacks = {key: X[..., : max(X.shape[-4] - 1, 1), :, :, :] for key, X in stacks.items()}
        end, (x, statuses) = over_steps(jax.checkpoint(interval), start, stacks, count - 1, False)
    x = jnp.concatenate([x0[..., None, :, :], x[..., 0]], -3)
    known = jnp.concatenate([status[..., None, None, None], statuses[..., 0]], -3) == 0
    x, u = (jnp.where(known, X, jnp.nan) for X in (x, matmul(K, x)))
    return (
        x,
        u[..., :m1, :],
        u[..., m1:, :],
        only_where(end.status == 0, end.cost, jnp.nan),
    ), end.status


def _parts(game: Game, plan: Horizon, x0: Array, varies: bool) -> Parts:
    blocks = blocks_of(game) if varies else with_time_axis(blocks_of(game))
    strategies = {name: getattr(plan, name) for name in ("K1", "K2", "k1", "k2")}
    return blocks_to_parts(blocks, game.discrete, x0=x0[..., None, :, :], **strategies)


def _values(plan: Horizon, dtype: Any) -> Parts:
    """The lengths of a continuous plan's intervals, and its values with their offsets."""
    P, names = plan.P, ("length", "remainder")
    if plan.p is not None and plan.c is not None:
        P = jnp.block([[P, plan.p[..., None]], [plan.p[..., None, :], plan.c[..., None, None]]])
    times = lengths_of(plan.ts, dtype) if plan._game is None else {k: plan._game[k] for k in names}
    return times | {"P": P}


@jit_with_bounded_cache(32, hot=True)
def _rollout(
    game: Game, plan: Horizon, x0: Array, key: Array, *, paths: int, varies: bool
) -> tuple[Paths, Array]:
    parts, draws = _parts(game, plan, x0, varies), Draws(paths, jax.random.key_impl(key))
    (*batch, _), dtype, n = batch_of(parts), parts["A"].dtype, parts["A"].shape[-1]
    bits, count = bits_for(key, tuple(batch)), plan.P.shape[-3]
    if plan.ts is None:
        follow, inputs = functools.partial(_in_steps, draws, count - 1), (parts, bits)
    else:
        own = as_type((_values(plan, dtype), plan._game), dtype)
        own = jax.tree.map(lambda X: lax.broadcast_to_rank(X, len(batch) + 3), own)
        follow, inputs = functools.partial(_between_times, draws), (parts, *own, bits)
    (x, u1, u2, cost), status = on_each_device(follow, inputs, len(batch))

    def by_path(X: Array) -> Array:
        return jnp.broadcast_to(jnp.moveaxis(X, -1, -3), (*batch, paths, *X.shape[-3:-1]))

    ts = jnp.arange(count, dtype=dtype) if plan.ts is None else plan.ts.astype(dtype)
    arrays = *map(by_path, (x[..., :n, :], u1, u2)), jnp.broadcast_to(cost, (*batch, paths))
    return Paths(ts, *arrays), status


def _has_a_time_axis(game: Game, plan: Horizon) -> bool:
    """Whether to read the game's last leading axis as time, as `finite_horizon` did."""
    batch, steps = batch_shape(blocks_of(game), FIELDS), plan.K1.shape[-3]
    present = plan._time_axis.present
    if present is None:
        present = len(batch) > plan.success.ndim and batch[-1] == steps
    if present and batch and batch[-1] not in (1, steps):
        raise ValueError(
            f"The plan was made for a game whose last leading axis is time, with {steps} entries, "
            f"but this game's has the length {batch[-1]}. Give it an axis for time, of length 1."
        )
    return present and bool(batch)


def rollout(
    game: Game,
    plan: Horizon,
    x0: Any,
    key: PRNGKeyArray | None = None,
    *,
    paths: int = 1,
    throw: bool = False,
) -> Paths:
    """Draw paths of a game under the strategies of a finite horizon.

    The game may differ from the one that the plan was made for, to try the plan on another plant.
    In continuous time the gains between the plan's times are computed again from the plan's game,
    so the paths realize its value to 1e-4 in float64, however few the times are.

    Args:
        game: The game, or a batch. It has an axis for time if the plan's game had.
        plan: The result of `finite_horizon`.
        x0: The first state, a vector of n. Leading axes are batch axes.
        key: A `jax.random` key. Only a game with noise needs one.
        paths: How many paths to draw.
        throw: Whether NaN raises, as in `simulate`. A failed plan gives NaN.

    Returns:
        The `Paths` at the plan's times. Their cost leaves out the terminal one, so the plan's value
        is the mean of that cost plus the discounted x'P_end x + 2p_end'x.

    Raises:
        ValueError: The game has noise and there is no key, or the plan is in the other time domain.
            Or one game's paths would hold more than 1e9 numbers.
        SolveError: With `throw`, if the paths would be NaN.

    Example:
        >>> import gtare_jax as gt
        >>> game = gt.Game(A=1.0, B2=1.0, Q=0.0, R22=1.0, discrete=True)
        >>> plan = gt.finite_horizon(game, 1.0, steps=3)
        >>> print(*(f"{x:.2f}" for x in gt.rollout(game, plan, 4.0).x[0, :, 0]))
        4.00 3.00 2.00 1.00
    """
    blocks = blocks_of(game)
    if not isinstance(plan, Horizon):
        raise TypeError(
            f"plan must be the Horizon that finite_horizon gives; got {type(plan).__name__}. For "
            "constant gains, call simulate."
        )
    if game.discrete != (plan.ts is None):
        domains = ("discrete", "continuous")[:: 1 if game.discrete else -1]
        raise ValueError("The game is {}, but the plan is {}.".format(*domains))
    if key is None:
        if noise := [name for name in _NOISE if name in blocks and blocks[name].size]:
            raise ValueError(f"The game has noise ({', '.join(noise)}), so rollout needs a key.")
        key = jax.random.key(0)
    x0, varies = read_state(game, x0), _has_a_time_axis(game, plan)
    if plan._between is not None:
        finer, places = on_its_nodes(plan)
        found = rollout(game, finer, x0[..., 0], key, paths=paths, throw=throw)
        return Paths(
            plan.ts, *(X[..., places, :] for X in (found.x, found.u1, found.u2)), found.cost
        )
    paths = count_of_paths(paths, game, plan.P.shape[-3])
    found, status = _rollout(game, plan, x0, key, paths=paths, varies=varies)

    def inputs() -> Parts:
        return {name: X.sum(-3) for name, X in _parts(game, plan, x0, varies).items()}

    arrays = report((found.x, found.u1, found.u2, found.cost), status, game, inputs, throw)
    return Paths(found.ts, *arrays)
