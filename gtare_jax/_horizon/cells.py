"""Cut an interval of a plan into cells, in each of which a closed loop is nearly constant.

Within a cell, the commutator-free Magnus method of order four (Blanes and Moan, 2006) follows two
constant loops exactly, for half the time each. So fast modes of the plant need no short cells. A
cell is accepted if the method gives nearly the same for its two halves as for the whole.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._game.assembly import assemble, symmetric_part
from .._game.equation import closed_loop, running_cost
from .._game.scaling import balance_system
from .._linalg.exponential import estimate_radius, flow
from .._linalg.lyapunov import each_channel
from .._primitives.elimination import on_each
from .._primitives.extrema import clip, maximum, minimum
from .._primitives.floats import ratio
from .._primitives.loops import choose, iterate
from .._primitives.norms import diagonal, largest_entry
from .._primitives.products import mul
from .._primitives.stacks import Flag, Matrix, Number, fill, identity, t
from .._runtime.sharding import vary_together
from .._simulation.closed_loop import Dynamics
from .._solution.status import Status, first_failure
from .course import Course
from .intervals import blocks_at, changes, is_noisy, length_of
from .time_axis import Stacks

# A cell may change the value by this share: in float64, in float32, and with noise.
_TOLERANCE, _SINGLE_TOLERANCE, _NOISY_TOLERANCE = 1e-8, 1e-6, 1e-5
# The next cell is this fraction of the one that would just meet it, within these factors.
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.8, 0.1, 5
# The P that the cells arrive at may differ from the plan's by eps to this power.
_ARRIVAL_DIGITS = 1 / 3
# Parts of a cell, each from an earlier quarter to a later one. Quarter 0 is the cell's end.
HALVES, _WHOLE = [(4, 2), (2, 0)], [(4, 0)]


class Cell(NamedTuple):
    K: Matrix  # at each quarter, along a new first axis
    share: Number  # of the interval that comes after it
    taken: Number  # the share that it takes


class Maps(NamedTuple):
    """What the drift does. Along the first axis are a cell's joined halves, and its whole."""

    E: Matrix
    faded: Matrix  # E times the root of the discount
    cost: Matrix


class Interval(eqx.Module):
    """Its arrays are stacks in float64."""

    course: Course
    plant: Stacks  # with the plan's K, and the rows of K that are `linear` between the times
    P: tuple[Matrix, Matrix]  # the plan's, at the start and at the end
    first_P: Matrix  # at the start of the horizon
    eps: float = eqx.field(static=True)  # of the plan's own type

    def gain(self, P: Matrix, share: Number) -> Matrix:
        given = blocks_at(self.plant, share)["K"]
        return jnp.where(self.plant["linear"], given, self.course.gain(P, share))

    def loop(self, K: Matrix, share: Number) -> Dynamics:
        """The plant's closed loop."""
        blocks = blocks_at(self.plant, share)
        eq, W = assemble(blocks), blocks.get("W")
        W = None if W is None else symmetric_part(W)
        return Dynamics(closed_loop(eq, K), running_cost(eq, K), K, W, blocks.get("discount_rate"))

    def cell(self, P: Matrix, share: Number, taken: Number) -> tuple[Matrix, Cell, Flag]:
        """From P at a cell's end: P at its start, the cell, and whether single steps spanned it."""

        def quarter(state: tuple[Matrix, Flag], k: Array) -> tuple[tuple[Matrix, Flag], Matrix]:
            at, length = share + k / 4 * taken, jnp.where(k < 4, taken / 4, 0)
            P, fits = self.course.advance(state[0], at, length)
            return (P, state[1] & fits), self.gain(state[0], at)

        start = vary_together((P, fill(P, True, bool)))
        (P, fits), K = lax.scan(quarter, start, jnp.arange(5, dtype=P.dtype))
        return P, Cell(K, share, taken), fits

    def pieces(self, cell: Cell, parts: list[tuple[int, int]]) -> Dynamics:
        """Two constant loops for each part of a cell, the earlier first, along a new first axis."""
        ones, weights = [1] * cell.share.ndim, np.zeros((len(parts), 2, 5))
        shares = cell.share[None] + np.arange(5.0).reshape(5, *ones) / 4 * cell.taken[None]
        for weight, (early, late) in zip(weights, parts, strict=True):
            weight[:, [early, (early + late) // 2, late]] = np.array([[3, 4, -1], [-1, 4, 3]]) / 6
        loops = jax.vmap(self.loop)(cell.K, shares)
        return jax.tree.map(lambda X: (weights.reshape(-1, 5, *ones) * X[None]).sum(1), loops)

    def maps(self, cell: Cell, P: Matrix | None = None) -> Maps:
        """With a P, the cost includes what the noise adds to that value."""
        L, M, _, _, rate = self.pieces(cell, HALVES + _WHOLE)
        M += 0 if L.C is None or P is None else mul(t(L.C), each_channel(P[None], L.C))
        lengths = np.array([1, 1, 1, 1, 2, 2]).reshape(6, *[1] * cell.share.ndim) / 4
        lengths = lengths * (cell.taken * length_of(self.plant))[None]
        faded, cost = flow(L.A if rate is None else L.A - rate / 2 * identity(L.A), lengths, M)
        assert cost is not None

        def joined(maps: Maps) -> Maps:
            first, then = (Maps(*(X[k::2] for X in maps)) for k in (0, 1))
            cost = first.cost + mul(t(first.faded), then.cost, first.faded)
            return Maps(mul(then.E, first.E), mul(then.faded, first.faded), cost)

        parts = joined(Maps(faded if rate is None else flow(L.A, lengths)[0], faded, cost))
        halves = joined(Maps(*(X[:2] for X in parts)))
        return jax.tree.map(lambda X, Y: jnp.concatenate([X, Y[2:]]), halves, parts)


def _excess(interval: Interval, maps: Maps, P: Matrix, earlier: Matrix, scales: Any) -> Number:
    """How much a cell's halves and its whole differ in the value. P is that at its end."""
    halves, whole = maps.cost + mul(t(maps.faded), P[None], maps.faded)
    sizes = sum(jnp.abs(diagonal(X)) for X in (halves, maps.cost[0], P, earlier, interval.first_P))
    terms = jnp.sqrt(sizes) * t(jnp.sqrt(sizes)) + jnp.abs(halves) + jnp.abs(interval.first_P)
    excess = largest_entry(ratio(halves - whole, terms))
    if scales is None:
        return excess
    # The plant may vary in states that the value does not see. Their errors count squared too.
    halves, whole = maps.E * (t(scales) / scales)[None]
    return maximum(excess, (largest_entry(halves - whole) / maximum(largest_entry(halves), 1)) ** 2)


class _Cutting(NamedTuple):
    P: Matrix
    share: Number
    taken: Number  # the share to try next
    cells: Number
    edges: Array


def cut(interval: Interval, limit: int, wanted: Flag) -> tuple[Array, Number, Number]:
    """The shares at which the cells meet, from the end back; their count; and a status."""
    interval = lax.stop_gradient(interval)
    (arrival, P), plant, eps = interval.P, interval.plant, interval.eps
    tolerance = _TOLERANCE if eps == np.finfo(np.float64).eps else _SINGLE_TOLERANCE
    tolerance = _NOISY_TOLERANCE if is_noisy(plant) else tolerance
    zero, length, scales = fill(P, 0), length_of(plant), None
    loop = interval.loop(interval.gain(P, zero), zero).L
    if any(changes(plant, name) for name in ("A", "B1", "B2")):
        scales = on_each(lambda L: balance_system(L).state, loop)

    def attempt(now: _Cutting) -> _Cutting:
        share = jnp.where(now.share + now.taken / _SAFETY >= 1, 1, now.share + now.taken)
        P, cell, fits = interval.cell(now.P, now.share, share - now.share)
        excess = _excess(interval, interval.maps(cell, now.P), now.P, P, scales) / tolerance
        excess = jnp.where(fits & ~jnp.isnan(excess), excess, jnp.inf)
        accepted = (excess <= 1) & running(now)
        taken = cell.taken * clip(_SAFETY * excess**-0.2, _LEAST_FACTOR, _MOST_FACTOR)
        cells = now.cells + accepted.astype(np.int32)
        edges = jnp.where((accepted & (places == cells))[..., 0, 0], share[..., 0, 0], now.edges)
        return _Cutting(*choose(accepted, (P, share), (now.P, now.share)), taken, cells, edges)

    def running(now: _Cutting) -> Flag:
        return wanted & (now.share < 1) & (now.cells < limit) & (now.share + now.taken > now.share)

    # A fast mode follows the present gain, so the last cell of an interval is short.
    first = minimum(1 / (estimate_radius(loop.A) * length), 1)
    places = lax.broadcasted_iota(np.int32, (*[1] * (P.ndim - 3), limit + 1, 1, 1), P.ndim - 3)
    edges = jnp.where(places == 0, zero, 1)[..., 0, 0]
    start = _Cutting(P, zero, first, fill(P, 0, np.int32), edges)
    end = iterate(attempt, start, running, 2 * limit, scratch=("edges",))

    size = largest_entry(arrival) + eps**0.5 * length * largest_entry(plant["Q"])
    arrived = largest_entry(end.P - arrival) <= eps**_ARRIVAL_DIGITS * size
    status = first_failure(
        (interval.course.determines(P, eps), Status.PRECISION_EXHAUSTED),
        (end.share == 1, Status.STEP_LIMIT),
        (arrived | (interval.course.now is None), Status.PRECISION_EXHAUSTED),
    )
    usable = wanted & (status == 0)
    return jnp.where(usable[..., 0, 0], end.edges, 0), jnp.where(usable, end.cells, 0), status
