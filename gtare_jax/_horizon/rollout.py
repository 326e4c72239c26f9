"""Sample paths under the strategies of a finite horizon."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from .._game.assembly import Parts, blocks_to_parts
from .._game.game import FIELDS, Game, blocks_of
from .._game.shapes import batch_shape
from .._pickles import on_its_nodes
from .._primitives.floats import epsilon
from .._primitives.widening import as_type
from .._runtime.compiling import jit_with_bounded_cache
from .._runtime.sharding import batch_of, on_each_device
from .._simulation.closed_loop import read_state, report
from .._simulation.simulation import Draws, Paths, bits_for, count_of_paths
from .following import follow
from .horizon import lengths_of, with_time_axis
from .plan import Horizon
from .stepping import take_steps

_NOISE = ("C", "D1", "D2", "W", "sigma")
_UNDETERMINED = (
    "Precision is exhausted: the plan's P, as it is stored, does not determine the gains between "
    "two of its times, so the results are NaN from there on. Use float64, a lighter terminal "
    "weight or a shorter horizon."
)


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
        run, inputs = functools.partial(take_steps, draws, count - 1), (parts, bits)
    else:
        own = as_type((_values(plan, dtype), plan._game), dtype)
        own = jax.tree.map(lambda X: lax.broadcast_to_rank(X, len(batch) + 3), own)
        run, inputs = functools.partial(follow, draws, epsilon(plan.P)), (parts, *own, bits)
    found = on_each_device(run, inputs, len(batch))

    def by_path(X: Array) -> Array:
        return jnp.broadcast_to(jnp.moveaxis(X, -1, -3), (*batch, paths, *X.shape[-3:-1]))

    ts = jnp.arange(count, dtype=dtype) if plan.ts is None else plan.ts.astype(dtype)
    x, u1, u2 = map(by_path, (found["x"][..., :n, :], found["u1"], found["u2"]))
    return Paths(ts, x, u1, u2, jnp.broadcast_to(found["cost"], (*batch, paths))), found["status"]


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
        x, u1, u2 = (X[..., places, :] for X in (found.x, found.u1, found.u2))
        return Paths(found.ts[places], x, u1, u2, found.cost)
    paths = count_of_paths(paths, game, plan.P.shape[-3])
    found, status = _rollout(game, plan, x0, key, paths=paths, varies=varies)

    def inputs() -> Parts:
        return {name: X.sum(-3) for name, X in _parts(game, plan, x0, varies).items()}

    arrays = report(
        (found.x, found.u1, found.u2, found.cost), status, game, inputs, throw, _UNDETERMINED
    )
    return Paths(found.ts, *arrays)
