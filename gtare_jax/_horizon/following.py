"""Paths of a continuous plant under a plan whose gains change between its times.

Each interval is cut into cells, each short enough for the commutator-free Magnus method of order four
(Blanes and Moan, 2006). That method follows two constant loops for half the time each, exactly, so
fast modes of the plant need no short cells. The gains are found backwards in time and the paths
forwards, so the gains are computed twice: for the ends of blocks of cells, and within each block.
"""

import functools
import math
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._game.assembly import assemble, symmetric_part
from .._game.equation import closed_loop, running_cost
from .._linalg.exponential import estimate_radius, flow
from .._linalg.lyapunov import each_channel
from .._primitives.extrema import clip, minimum
from .._primitives.floats import ratio
from .._primitives.loops import choose, iterate
from .._primitives.norms import diagonal, largest_entry
from .._primitives.products import matmul, mul
from .._primitives.stacks import Flag, Matrix, Number, fill, identity, t
from .._primitives.widening import as_type
from .._runtime.batching import largest
from .._runtime.chunks import from_stacks
from .._runtime.sharding import vary_together
from .._simulation.closed_loop import Dynamics, Loop
from .._simulation.simulation import Draws
from .._solution.status import Status, first_failure
from .course import Course
from .intervals import blocks_at, is_noisy, length_of
from .time_axis import Stacks

# A cell may change the value by this share: in float64, in float32, and with noise.
_TOLERANCE, _SINGLE_TOLERANCE, _NOISY_TOLERANCE = 1e-8, 1e-6, 1e-5
# The next cell is this fraction of the one that would just meet it, within these factors.
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.8, 0.1, 5
# The P that the cells arrive at may differ from the plan's by eps to this power.
_ARRIVAL_DIGITS = 1 / 3
# An interval has at most so many blocks of as many cells, and fewer if there are very many times.
_MOST_IN_A_BLOCK, _FEWEST_IN_A_BLOCK, _ALL_CELLS = 128, 32, 2**19


def block_size(times: int) -> int:
    return int(np.clip(math.isqrt(_ALL_CELLS // times), _FEWEST_IN_A_BLOCK, _MOST_IN_A_BLOCK))


class Interval(NamedTuple):
    """Its arrays are stacks in float64."""

    course: Course
    plant: Stacks  # with the plan's K, and the rows of K that are `linear` between the times
    P: tuple[Matrix, Matrix]  # the plan's, at the start and at the end
    first_P: Matrix  # at the start of the horizon

    def gain(self, P: Matrix, share: Number) -> Matrix:
        given = blocks_at(self.plant, share)["K"]
        own = self.course.gain(P, share)
        return jnp.where(self.plant["linear"], given, own)

    def loop(self, K: Matrix, share: Number) -> Dynamics:
        """The plant's closed loop. In place of the discount it has that one's rate."""
        blocks = blocks_at(self.plant, share)
        eq, W = assemble(blocks), blocks.get("W")
        W = None if W is None else symmetric_part(W)
        return Dynamics(closed_loop(eq, K), running_cost(eq, K), K, W, blocks.get("rate"))

    def gains(self, P: Matrix, share: Number, taken: Number) -> tuple[Matrix, Matrix, Flag]:
        """P after a cell, the gains at its end and at each quarter back from there, and if it fits."""

        def quarter(state: tuple[Matrix, Flag], k: Array) -> tuple[tuple[Matrix, Flag], Matrix]:
            at, length = share + k / 4 * taken, jnp.where(k < 4, taken / 4, 0)
            P, fits = self.course.advance(state[0], at, length)
            return (P, state[1] & fits), self.gain(state[0], at)

        (P, fits), K = lax.scan(quarter, vary_together((P, fill(P, True, bool))), np.arange(5.0))
        return P, K, fits

    def pieces(self, K: Matrix, share: Number, taken: Number, spans: Any) -> Dynamics:
        """Two constant loops, the earlier first, for each span of quarters of a cell."""
        quarters = np.arange(5.0).reshape(5, *[1] * share.ndim) / 4
        loops, weights = (
            jax.vmap(self.loop)(K, share[None] + quarters * taken[None]),
            np.zeros((len(spans), 2, 5)),
        )
        for weight, (early, late) in zip(weights, spans, strict=True):
            weight[:, [early, (early + late) // 2, late]] = np.array([[3, 4, -1], [-1, 4, 3]]) / 6
        weights = weights.reshape(-1, 5, *[1] * share.ndim)
        return jax.tree.map(lambda X: (weights * X[None]).sum(1), loops)


_HALVES, _WHOLE = [(4, 2), (2, 0)], [(4, 0)]
_Cell: TypeAlias = tuple[Matrix, Number, Number]  # the gains, the share at its end, and its length


def _maps(
    interval: Interval, cell: _Cell, P: Matrix | None = None
) -> tuple[Matrix, Matrix, Matrix]:
    """What the drift does in a cell: its map with and without the discount, and its cost.

    Each is a pair, from the cell's two halves and from the cell as a whole. With a P, the cost
    includes what the noise adds to that value.
    """
    L, M, _, _, rate = interval.pieces(*cell, _HALVES + _WHOLE)
    M += 0 if L.C is None or P is None else mul(t(L.C), each_channel(P[None], L.C))
    lengths = np.array([1, 1, 1, 1, 2, 2]).reshape(6, *[1] * cell[1].ndim) / 4
    lengths = lengths * (cell[2] * length_of(interval.plant))[None]
    faded, costs = flow(L.A if rate is None else L.A - rate / 2 * identity(L.A), lengths, M)
    pieces = faded, faded if rate is None else flow(L.A, lengths)[0], costs

    def joined(pieces: Any) -> Any:
        (F, E, M), (next_F, next_E, next_M) = ([X[k::2] for X in pieces] for k in (0, 1))
        return mul(next_F, F), mul(next_E, E), M + mul(t(F), next_M, F)

    spans = joined(pieces)
    halves = joined([X[:2] for X in spans])
    return tuple(jnp.concatenate([X, Y[2:]]) for X, Y in zip(halves, spans, strict=True))


def _excess(interval: Interval, P: Matrix, share: Number, taken: Number) -> tuple[Matrix, Number]:
    """P after a cell, and by how much the cell's halves and its whole differ in the plant's value."""
    earlier, K, fits = interval.gains(P, share, taken)
    E, _, costs = _maps(interval, (K, share, taken), P)
    halves, whole = costs + mul(t(E), P[None], E)
    sizes = sum(jnp.abs(diagonal(X)) for X in (halves, costs[0], P, earlier, interval.first_P))
    terms = jnp.sqrt(sizes) * t(jnp.sqrt(sizes)) + jnp.abs(halves) + jnp.abs(interval.first_P)
    return earlier, jnp.where(fits, largest_entry(ratio(halves - whole, terms)), jnp.inf)


class _Cutting(NamedTuple):
    P: Matrix
    share: Number
    taken: Number  # the length to try next
    count: Number
    edges: Array


def _cells(
    interval: Interval, limit: int, eps: float, wanted: Flag
) -> tuple[Array, Number, Number]:
    """The shares at which the cells meet, from the end back; their count; and a status."""
    interval = interval._replace(
        **lax.stop_gradient({k: getattr(interval, k) for k in ("plant", "P", "first_P")})
    )
    interval = interval._replace(
        course=Course(interval.course.n, *lax.stop_gradient(interval.course[1:]))
    )
    tolerance = _TOLERANCE if eps == np.finfo(np.float64).eps else _SINGLE_TOLERANCE
    tolerance = _NOISY_TOLERANCE if is_noisy(interval.plant) else tolerance

    def attempt(now: _Cutting) -> _Cutting:
        share = jnp.where(now.share + now.taken / _SAFETY >= 1, 1, now.share + now.taken)
        P, excess = _excess(interval, now.P, now.share, share - now.share)
        accepted = (excess <= tolerance) & running(now)
        factor = _SAFETY * (excess / tolerance) ** -0.2
        factor = clip(jnp.where(jnp.isnan(factor), 0, factor), _LEAST_FACTOR, _MOST_FACTOR)
        count = now.count + accepted.astype(np.int32)
        place = jnp.where(accepted, count, limit + 1)[..., 0, 0]
        edges = jnp.put_along_axis(
            now.edges, place, share[..., 0, 0], -1, inplace=False, mode="drop"
        )
        new = choose(accepted, (P, share), (now.P, now.share))
        return _Cutting(*new, (share - now.share) * factor, count, edges)

    def running(now: _Cutting) -> Flag:
        return wanted & (now.share < 1) & (now.count < limit) & (now.share + now.taken > now.share)

    (arrival, P), length = interval.P, length_of(interval.plant)
    zero = fill(P, 0)
    # A fast mode follows the present gain, so the last cell of an interval is short.
    rate = estimate_radius(interval.loop(interval.gain(P, zero), zero).L.A)
    edges = jnp.ones_like(zero, shape=(*P.shape[:-3], limit + 1)).at[..., 0].set(0)
    start = _Cutting(P, zero, minimum(1 / (rate * length), 1), fill(P, 0, np.int32), edges)
    end = iterate(attempt, start, running, 2 * limit, scratch=("edges",))

    size = largest_entry(arrival) + eps**0.5 * length * largest_entry(interval.plant["Q"])
    arrived = (largest_entry(end.P - arrival) <= eps**_ARRIVAL_DIGITS * size) | (
        interval.course.now is None
    )
    status = first_failure(
        (interval.course.determines(P, eps), Status.PRECISION_EXHAUSTED),
        ((end.share == 1) | (end.count < limit), Status.STEP_LIMIT),
        ((end.share == 1) & arrived, Status.PRECISION_EXHAUSTED),
    )
    usable = wanted & (status == 0)
    return jnp.where(usable[..., 0, 0], end.edges, 0), jnp.where(usable, end.count, 0), status


class Paths(NamedTuple):
    """They are plain arrays, in the type of the data."""

    x: Array  # n x paths
    cost: Array  # of each path, so far
    weight: Array  # the discount so far
    status: Array
    bits: Array  # of a key


def _without_noise(interval: Interval, paths: Paths, cell: _Cell) -> tuple[Paths, Array]:
    """The paths after a cell, but for their cost and discount; and the cell's cost."""
    # Richardson's extrapolation raises the order to six.
    E, M = (X[0] + (X[0] - X[1]) / 15 for X in _maps(interval, cell)[1:])
    E, M = from_stacks(as_type((E, M), paths.x.dtype))
    return paths._replace(x=matmul(E, paths.x)), (paths.x * matmul(M, paths.x)).sum(-2)


def _with_noise(draws: Draws, interval: Interval, paths: Paths, cell: _Cell) -> tuple[Paths, Array]:
    pieces = jax.tree.map(lambda X: jnp.moveaxis(X, 0, -4), interval.pieces(*cell, _HALVES))
    if pieces.discount is not None:
        pieces = pieces._replace(discount=jnp.exp(-pieces.discount))
    lengths = jnp.repeat((cell[2] * length_of(interval.plant))[..., 0, 0] / 4, 4, -1)
    pieces, lengths = as_type((from_stacks(pieces), lengths), paths.x.dtype)
    bits, own = draws.split(paths.bits)
    x, cost, known = draws.of(Loop(pieces, paths.x, lengths), own)
    status = first_failure((paths.status == 0, paths.status), (known[..., -1], Status.STEP_LIMIT))
    paths = paths._replace(x=x[..., -1, :].mT, status=status, bits=bits)
    return paths, jnp.where(known[..., -1:], cost, 0)


def _through_a_cell(draws: Draws, interval: Interval, paths: Paths, cell: _Cell) -> Paths:
    step = functools.partial(_with_noise, draws) if is_noisy(interval.plant) else _without_noise
    paths, cost = step(interval, paths, cell)
    rate = blocks_at(interval.plant, cell[1] + cell[2] / 2).get("rate", 0)
    factor = jnp.exp(-rate * cell[2] * length_of(interval.plant))[..., 0, 0].astype(cost.dtype)
    return paths._replace(cost=paths.cost + paths.weight * cost, weight=paths.weight * factor)


def follow(draws: Draws, block: int, interval: Interval, paths: Paths) -> Paths:
    """The paths at the end of the interval."""
    eps, wanted = float(jnp.finfo(paths.x.dtype).eps), (paths.status == 0)[..., None, None, None]
    edges, counts, status = _cells(interval, block**2, eps, wanted)
    most, places = largest(counts), np.arange(block, dtype=np.int32)

    def cell_at(index: Array) -> tuple[Number, Number]:
        both = lax.dynamic_slice_in_dim(edges, index, 2, -1)[..., None, None]
        return both[..., :1, :, :], both[..., 1:, :, :] - both[..., :1, :, :]

    def over_cells(step: Any, state: Any, indices: Array, rows: Any, reverse: bool) -> Any:
        """A scan that skips the cells that no game has."""

        def part(state: Any, given: tuple[Array, Any]) -> Any:
            blank = jax.eval_shape(step, state, *given)[1]
            blank = jax.tree.map(lambda X: jnp.zeros_like(counts, X.dtype, X.shape), blank)
            return lax.cond(given[0] < most, lambda: step(state, *given), lambda: (state, blank))

        return lax.scan(jax.checkpoint(part), state, (indices, rows), reverse=reverse)

    @jax.jit
    def gains_of_a_block(P: Matrix, first: Array) -> tuple[Matrix, Matrix]:
        return over_cells(
            lambda P, k, _: interval.gains(P, *cell_at(k))[:2], P, first + places, None, False
        )

    def through_a_block(paths: Paths, first: Array, P: Matrix) -> tuple[Paths, None]:
        def step(paths: Paths, index: Array, K: Matrix) -> tuple[Paths, None]:
            return _through_a_cell(draws, interval, paths, (K, *cell_at(index))), None

        return over_cells(step, paths, first + places, gains_of_a_block(P, first)[1], True)[0], None

    def to_the_next_block(P: Matrix, first: Array, _: None) -> tuple[Matrix, Matrix]:
        P = gains_of_a_block(P, first - block)[0]
        return P, P

    firsts, end = block * places, interval.P[1]
    ends = jnp.concatenate(
        [end[None], over_cells(to_the_next_block, end, firsts[1:], None, False)[1]]
    )
    paths = paths._replace(status=jnp.where(paths.status == 0, status[..., 0, 0, 0], paths.status))
    return over_cells(through_a_block, paths, firsts, ends, True)[0]
