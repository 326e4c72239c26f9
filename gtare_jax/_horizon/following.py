"""Paths of a continuous plant under a plan whose gains change between its times.

The gains are found backwards in time, and the paths forwards. So the gains of an interval are
computed twice: for the ends of blocks of its cells, and then within each block.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._game.affine import has_offsets, homogeneous
from .._game.assembly import Parts
from .._primitives.matrices import padded
from .._primitives.products import matmul
from .._primitives.stacks import Matrix, fill
from .._primitives.widening import as_type
from .._runtime.batching import largest
from .._runtime.chunks import from_stacks, to_stacks
from .._runtime.masking import all_finite, only_where
from .._runtime.sharding import broadcast, vary_together
from .._simulation.closed_loop import Loop
from .._simulation.simulation import Draws
from .._solution.status import Status, first_failure
from .._solver.offsets import input_status, masked
from .cells import HALVES, Cell, Interval, cut
from .continuous import has_a_flow
from .course import Course
from .intervals import balancing, blocks_at, is_noisy, length_of, with_their_ends
from .precision import Fields
from .time_axis import over_steps

# An interval has at most so many blocks of as many cells, and fewer if there are very many times.
_MOST_IN_A_BLOCK, _FEWEST_IN_A_BLOCK, _ALL_CELLS = 128, 32, 2**19


class _Paths(NamedTuple):
    """They are plain arrays, in the type of the data."""

    x: Array  # n x paths
    cost: Array  # of each path, so far
    weight: Array  # the discount so far
    status: Array
    bits: Array  # of a key


def _without_noise(interval: Interval, paths: _Paths, cell: Cell) -> tuple[_Paths, Array]:
    """The paths after a cell, but for their cost and discount; and the cell's cost."""
    maps = interval.maps(cell)
    # Richardson's extrapolation raises the order to six.
    E, M = (X[0] + (X[0] - X[1]) / 15 for X in (maps.E, maps.cost))
    E, M = from_stacks(as_type((E, M), paths.x.dtype))
    return paths._replace(x=matmul(E, paths.x)), (paths.x * matmul(M, paths.x)).sum(-2)


def _with_noise(
    draws: Draws, interval: Interval, paths: _Paths, cell: Cell
) -> tuple[_Paths, Array]:
    pieces = jax.tree.map(lambda X: jnp.moveaxis(X, 0, -4), interval.pieces(cell, HALVES))
    lengths = jnp.repeat((cell.taken * length_of(interval.plant))[..., 0, 0] / 4, 4, -1)
    pieces, lengths = as_type((from_stacks(pieces), lengths), paths.x.dtype)
    bits, own = draws.split(paths.bits)
    x, cost, known = draws.of(Loop(pieces, paths.x, lengths), own)
    status = first_failure((paths.status == 0, paths.status), (known[..., -1], Status.STEP_LIMIT))
    paths = paths._replace(x=x[..., -1, :].mT, status=status, bits=bits)
    return paths, jnp.where(known[..., -1:], cost, 0)


def _through_a_cell(draws: Draws, interval: Interval, paths: _Paths, cell: Cell) -> _Paths:
    step = functools.partial(_with_noise, draws) if is_noisy(interval.plant) else _without_noise
    paths, cost = step(interval, paths, cell)
    rate = blocks_at(interval.plant, cell.share + cell.taken / 2).get("discount_rate", 0)
    factor = jnp.exp(-rate * cell.taken * length_of(interval.plant))[..., 0, 0].astype(cost.dtype)
    return paths._replace(cost=paths.cost + paths.weight * cost, weight=paths.weight * factor)


def _through_an_interval(draws: Draws, block: int, interval: Interval, paths: _Paths) -> _Paths:
    edges, counts, status = cut(interval, block**2, (paths.status == 0)[..., None, None, None])
    most, places = largest(counts), jnp.arange(block, dtype=np.int32)

    def over_cells(
        step: Callable[..., Any], state: Any, indices: Array, rows: Any, blank: Any
    ) -> Any:
        """A scan, in reverse if it has `rows`. It gives `blank` for cells that no game has."""

        def part(state: Any, given: tuple[Array, Any]) -> Any:
            return lax.cond(given[0] < most, lambda: step(state, *given), lambda: (state, blank))

        return lax.scan(jax.checkpoint(part), state, (indices, rows), reverse=rows is not None)

    def one_cell(P: Matrix, index: Array, _: None) -> tuple[Matrix, Cell]:
        both = lax.dynamic_slice_in_dim(edges, index, 2, -1)[..., None, None]
        return interval.cell(P, both[..., :1, :, :], both[..., 1:, :, :] - both[..., :1, :, :])[:2]

    @jax.jit
    def cells_of_a_block(P: Matrix, first: Array) -> tuple[Matrix, Cell]:
        blank = Cell(jnp.stack([interval.plant["K"]] * 5), fill(P, 0), fill(P, 0))
        return over_cells(one_cell, P, first + places, None, vary_together(blank, P))

    def to_the_next_block(P: Matrix, first: Array, _: None) -> tuple[Matrix, Matrix]:
        P = cells_of_a_block(P, first - block)[0]
        return P, P

    def through_a_block(paths: _Paths, first: Array, P: Matrix) -> tuple[_Paths, None]:
        def step(paths: _Paths, _: Array, cell: Cell) -> tuple[_Paths, None]:
            return _through_a_cell(draws, interval, paths, cell), None

        return over_cells(step, paths, first + places, cells_of_a_block(P, first)[1], None)[0], None

    firsts, end = block * places, interval.P[1]
    ends = jnp.concatenate(
        [end[None], over_cells(to_the_next_block, end, firsts[1:], None, end)[1]]
    )
    paths = paths._replace(status=jnp.where(paths.status == 0, status[..., 0, 0, 0], paths.status))
    return over_cells(through_a_block, paths, firsts, ends, None)[0]


def _in_float64(parts: Parts, offsets: bool) -> Parts:
    """Stacks with the constant state if it is needed, and with one K for both players."""
    parts = homogeneous(parts) if offsets else dict(parts)
    parts["K"] = jnp.concatenate(broadcast([parts.pop("K1"), parts.pop("K2")]), -2)
    return to_stacks(as_type(parts, np.float64))


def _through_all(
    draws: Draws, n: int, eps: float, plant: Parts, game: Parts | None, P: Matrix, start: _Paths
) -> tuple[_Paths, Any]:
    """The paths at the end, and the states and the status after each interval."""
    times, linear, scaling = P.shape[-4], jnp.ones_like(plant["K"][..., :1, :, :1, :], bool), None
    if game is not None:
        # If a row of the gains is not the plan's own, it is all that is known of that input.
        linear = (plant["K"] != game.pop("K")).any((-4, -2), keepdims=True)
        if not has_a_flow(from_stacks(game)):
            scaling = balancing(n, game | {"P_end": P[..., -1:, :, :, :]})
    owners = {"plant": plant | {"linear": linear}, "game": game or {}, "plan": {"P": P}}
    stacks = {
        f"{owner}/{name}": X[..., : max(times - 1, 1), :, :, :]
        for owner, own in owners.items()
        for name, X in with_their_ends(own).items()
    }
    block = int(np.clip(math.isqrt(_ALL_CELLS // times), _FEWEST_IN_A_BLOCK, _MOST_IN_A_BLOCK))

    def step(paths: _Paths, now: Any) -> tuple[_Paths, Any]:
        plant, game, plan = (
            {name.split("/")[1]: X for name, X in now.items() if name.startswith(f"{owner}/")}
            for owner in owners
        )
        ends = blocks_at(plan, 1.0)["P"], blocks_at(plan, 0.0)["P"]
        interval = Interval(Course(n, game or None, scaling), plant, ends, P[..., 0, :, :, :], eps)
        paths = _through_an_interval(draws, block, interval, paths)
        return paths, to_stacks((paths.x, paths.status[..., None, None]))

    return over_steps(jax.checkpoint(step), start, stacks, times - 1, reverse=False)


def follow(draws: Draws, eps: float, inputs: tuple[Parts, Parts, Parts | None, Array]) -> Fields:
    """The results of `stepping.take_steps`, for a plan whose type has this eps.

    The inputs are the plant with its gains, the plan's lengths and P, the plan's game, and keys.
    """
    rank, (n, m1) = inputs[0]["A"].ndim - 3, inputs[0]["B1"].shape[-2:]
    plant, plan, game, bits = broadcast(inputs, rank)
    status, finite = input_status(plant).max(-1), all_finite((plan, game), rank)
    status = first_failure((status == 0, status), (finite, Status.NONFINITE_INPUT))
    plant, offsets = masked(plant | plan, status == 0), has_offsets(plant)
    P = plant.pop("P")
    P = padded(P, (0, 1), (0, 1)) if offsets and P.shape[-1] == n else P

    with jax.enable_x64(True):
        plant, wide_P = _in_float64(plant, offsets), to_stacks(as_type(P, np.float64))
        game = game and _in_float64(masked(game, status == 0), offsets)
        x0, K = from_stacks(as_type((plant.pop("x0"), plant["K"]), P.dtype))
        x0 = jnp.repeat(x0, draws.paths if is_noisy(plant) else 1, -1)
        zero = jnp.zeros_like(x0[..., 0, 0, :])
        start = _Paths(x0[..., 0, :, :], zero, zero[..., :1] + 1, status, bits)
        end, (x, statuses) = _through_all(draws, n, eps, plant, game, wide_P, start)
    known = jnp.concatenate([status[..., None, None, None], statuses[..., 0]], -3) == 0
    x = jnp.concatenate([x0, x[..., 0]], -3)
    x, u = (jnp.where(known, X, jnp.nan) for X in (x, matmul(K, x)))
    cost = only_where(end.status == 0, end.cost, jnp.nan)
    return {"x": x, "u1": u[..., :m1, :], "u2": u[..., m1:, :], "cost": cost, "status": end.status}
