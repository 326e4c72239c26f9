"""Run work on a batch of independent problems: in chunks, under `vmap`, and on many devices.

Arrays here are batches of plain matrices, `(problems, rows, columns)`. One that all problems
share has length 1, and is copied only a chunk at a time. The work itself sees stacks.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, PyTree

from .compiling import in_its_precision
from .sharding import batch_of, is_spread, on_each_device

Result = TypeVar("Result")


class Layout(NamedTuple):
    """How many problems a chunk holds, and whether they lie in the lanes."""

    size: int
    in_lanes: bool


# Beyond this n, the library's product of one pair is faster than a product across lanes.
_LARGEST_IN_LANES = 8
# Fewer lanes than this do not fill a vector register, and more leave a CPU's cache.
_FEWEST_LANES, _MOST_LANES = 8, 40
# Entries of one stack: what a CPU's cache holds, and what occupies an accelerator within about
# a gigabyte in all. With the accelerator's chunks a CPU takes up to five times as long.
_CPU_ENTRIES, _ACCELERATOR_ENTRIES = 2**15, 2**21


def layout_for(count: int, n: int, quick: bool) -> Layout:
    """The chunks in which to run `count` problems with n x n matrices."""
    on_cpu = jax.default_backend() == "cpu"
    if on_cpu and not quick:
        # Hard problems differ too much in their step counts to wait for one another.
        return Layout(1, in_lanes=False)
    if on_cpu and n <= _LARGEST_IN_LANES and count >= _FEWEST_LANES:
        return Layout(min(count, _MOST_LANES), in_lanes=True)
    chunks = -(-count // max(1, (_CPU_ENTRIES if on_cpu else _ACCELERATOR_ENTRIES) // n**2))
    return Layout(-(-count // chunks), in_lanes=False)


def to_stacks(tree: Result, in_lanes: bool = False) -> Result:
    if in_lanes:
        return jax.tree.map(lambda X: jnp.moveaxis(X, 0, -1), tree)
    return jax.tree.map(lambda X: X[..., None], tree)


def from_stacks(tree: Result, in_lanes: bool = False) -> Result:
    if in_lanes:
        return jax.tree.map(lambda X: jnp.moveaxis(X, -1, 0), tree)
    return jax.tree.map(lambda X: X[..., 0], tree)


def count_of(inputs: PyTree) -> int:
    """The number of problems in a flat batch."""
    return batch_of(inputs)[0]


def _on_stacks(work: Callable[[Any], Result], layout: Layout) -> Callable[[Any], Result]:
    def run(chunk: PyTree) -> Result:
        chunk = jax.tree.map(lambda X: jnp.broadcast_to(X, (layout.size, *X.shape[1:])), chunk)
        return from_stacks(work(to_stacks(chunk, layout.in_lanes)), layout.in_lanes)

    return jax.jit(run)


def _pick(select: Callable[[Array], Array], inputs: PyTree) -> PyTree:
    return jax.tree.map(lambda X: X if len(X) == 1 else select(X), inputs)


def map_chunks(work: Callable[[Any], Result], inputs: PyTree, layout: Layout) -> Result:
    """`work` on every problem, a chunk at a time."""
    run = _on_stacks(work, layout)
    count = count_of(inputs)
    if count == layout.size:
        return run(inputs)

    def take(start: Array | int) -> PyTree:
        return _pick(lambda X: lax.dynamic_slice_in_dim(X, start, layout.size), inputs)

    def one_chunk(index: Array, results: Result) -> Result:
        # Slices are clamped, so the last chunk overlaps the one before it: nothing is padded.
        start = index * layout.size
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, 0),
            results,
            run(take(start)),
        )

    like = jax.tree.leaves(inputs)[0]
    blank = jax.tree.map(
        lambda part: jnp.zeros_like(like, part.dtype, (count, *part.shape[1:])),
        jax.eval_shape(run, take(0)),
    )
    return lax.fori_loop(0, -(-count // layout.size), one_chunk, blank)


def revisit(
    work: Callable[[Any], Result],
    inputs: PyTree,
    results: Result,
    wanted: Bool[Array, " problems"],
    layout: Layout,
) -> Result:
    """Gather the wanted problems into chunks, and replace their results.

    `work` takes `(inputs, results, active)`. The other problems cost nothing.
    """
    run = _on_stacks(work, layout)
    count = len(wanted)

    def redo() -> Result:
        queue = jnp.argsort(~wanted).astype(jnp.int32)
        waiting = jnp.sum(wanted, dtype=jnp.int32)

        def one_chunk(index: Array, results: Result) -> Result:
            places = index * layout.size + jnp.arange(layout.size, dtype=jnp.int32)
            active = places < waiting
            picked = queue[jnp.minimum(places, count - 1)]
            chunk = _pick(lambda X: X[picked], (inputs, results))
            new = run((*chunk, active[:, None, None]))
            target = jnp.where(active, picked, count)
            return jax.tree.map(lambda X, part: X.at[target].set(part, mode="drop"), results, new)

        return lax.fori_loop(jnp.int32(0), -(-waiting // layout.size), one_chunk, results)

    def redo_only_one() -> Result:
        return run((inputs, results, wanted[:, None, None]))

    return lax.cond(jnp.any(wanted), redo if count > 1 else redo_only_one, lambda: results)


def _on_flat_batch(function: Callable[[Any], Result], rank: int, inputs: PyTree) -> Result:
    batch = batch_of(inputs, rank)
    count = math.prod(batch)

    def flatten(X: Array) -> Array:
        own = X.shape[rank:]
        if math.prod(X.shape[:rank]) == 1:
            return X.reshape(1, *own)
        return jnp.broadcast_to(X, batch + own).reshape(count, *own)

    flat = jax.tree.map(flatten, inputs)
    if count == 0:
        one = jax.tree.map(lambda X: jax.ShapeDtypeStruct((1, *X.shape[1:]), X.dtype), flat)
        shapes = jax.eval_shape(function, one)
        return jax.tree.map(lambda X: jnp.zeros(batch + X.shape[1:], X.dtype), shapes)
    return jax.tree.map(lambda X: X.reshape(batch + X.shape[1:]), function(flat))


def over_problems(
    function: Callable[[Any], Result], inputs: PyTree, rank: int | None = None
) -> Result:
    """Apply a function of one flat batch to matrices, or to arrays with `rank` leading axes.

    Those axes broadcast. Under `jax.vmap` the mapped axis joins them. Otherwise every problem
    would run every branch, and wait for the slowest of all. It has no derivative.
    """
    axes = len(batch_of(inputs, rank))

    @custom_vmap
    def call(inputs: PyTree) -> Result:
        local = partial(_on_flat_batch, function, axes)
        return on_each_device(local, inputs, axes, differentiated=False)

    @call.def_vmap
    @in_its_precision
    def _(_size: int, mapped: list[PyTree], inputs: PyTree) -> tuple[Result, PyTree]:
        inputs = jax.tree.map(lambda X, has: X if has else X[None], inputs, mapped[0])
        results = over_problems(function, inputs, axes + 1)
        return results, jax.tree.map(lambda _: True, results)

    return call(inputs)


def on_single_lanes(work: Callable[[Any], Result], inputs: PyTree) -> Result:
    """Apply a small function of stacks to arrays that share any leading axes, all at once."""
    return over_problems(
        lambda flat: map_chunks(work, flat, Layout(count_of(flat), in_lanes=False)), inputs
    )


@custom_vmap
def largest(counts: Array) -> Array:
    """The maximum, over the mapped axes too: a condition on it stays a real one under `vmap`."""
    return jnp.max(counts, initial=0)


largest.def_vmap(lambda _size, _mapped, counts: (largest(counts), False))


@custom_vmap
def may_be_any(flags: Array) -> Array:
    """True if any flag is, along the mapped axes too, or if other devices would have to say."""
    return jnp.bool_(True) if is_spread(flags) else jnp.any(flags)


may_be_any.def_vmap(lambda _size, _mapped, flags: (may_be_any(flags), False))
