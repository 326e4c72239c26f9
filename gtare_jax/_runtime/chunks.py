"""Run work on a flat batch, a chunk at a time, in the layout that suits the platform.

Arrays here are batches of plain matrices, `(problems, rows, columns)`. One that all problems share
has length 1, and is copied only a chunk at a time. The function that does the work receives stacks,
which `_primitives/stacks.py` describes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from .platforms import by_platform
from .sharding import batch_of

Result = TypeVar("Result")


class Layout(NamedTuple):
    """How many problems a chunk holds, and whether they lie in the lanes."""

    size: int
    in_lanes: bool


# Beyond this n, XLA's product of one pair is faster than a product across lanes.
_LARGEST_IN_LANES = 8
# Fewer lanes than this do not fill a vector register, and more leave a CPU's cache.
_FEWEST_LANES, _MOST_LANES = 8, 40
# The number of entries in one stack. On a CPU it fits the cache, and on a large GPU it gives each
# thread a few entries. With the accelerator's chunks a CPU takes up to five times as long.
_CPU_ENTRIES, _ACCELERATOR_ENTRIES = 2**15, 2**20
# The fallback needs about thirty times a problem's own memory, and few problems need it. So an
# accelerator's chunk holds this share of the batch, or a small batch whole.
_LATER_SHARE, _FEWEST_LATER = 16, 16
# Quick work on some of the problems, such as refinement, takes this share at a time.
_QUICK_SHARE = 4


def even_size(count: int, most: int) -> int:
    """The size of the fewest equal chunks that hold `count` problems, and at most `most` each."""
    return -(-count // -(-count // most))


def layout_for(count: int, n: int, quick: bool, on_cpu: bool) -> Layout:
    """The chunks in which to run `count` problems with n x n matrices."""
    most = max(1, (_CPU_ENTRIES if on_cpu else _ACCELERATOR_ENTRIES) // n**2)
    in_lanes = quick and n <= _LARGEST_IN_LANES and count >= _FEWEST_LANES
    if not quick:
        # Hard problems differ too much in their step counts to wait for one another on a CPU.
        most = 1 if on_cpu else min(most, max(count // _LATER_SHARE, _FEWEST_LATER))
    elif in_lanes and on_cpu:
        most = _MOST_LANES
    return Layout(even_size(count, most), in_lanes)


def _in_its_layout(
    schedule: Callable[[Callable[[Any], Result], int, Any], Result],
    work: Callable[[Any], Result],
    inputs: PyTree,
    layout: Callable[[bool], Layout],
) -> Result:
    def run(on_cpu: bool, inputs: PyTree) -> Result:
        return schedule(_on_stacks(work, layout(on_cpu)), layout(on_cpu).size, inputs)

    return run(True, inputs) if layout(False) == layout(True) else by_platform(run, inputs)


def to_stacks(tree: Result, in_lanes: bool = False) -> Result:
    return jax.tree.map(lambda X: jnp.moveaxis(X, 0, -1) if in_lanes else X[..., None], tree)


def from_stacks(tree: Result, in_lanes: bool = False) -> Result:
    return jax.tree.map(lambda X: jnp.moveaxis(X, -1, 0) if in_lanes else X[..., 0], tree)


def count_of(inputs: PyTree) -> int:
    """The number of problems in a flat batch."""
    return batch_of(inputs, 1)[0]


def _on_stacks(work: Callable[[Any], Result], layout: Layout) -> Callable[[Any], Result]:
    def run(chunk: PyTree) -> Result:
        chunk = jax.tree.map(lambda X: jnp.broadcast_to(X, (layout.size, *X.shape[1:])), chunk)
        return from_stacks(work(to_stacks(chunk, layout.in_lanes)), layout.in_lanes)

    return jax.jit(run)


def _pick(select: Callable[[Array], Array], inputs: PyTree) -> PyTree:
    return jax.tree.map(lambda X: X if len(X) == 1 else select(X), inputs)


def in_slices(run: Callable[[Any], Result], size: int, inputs: PyTree) -> Result:
    """Apply a function of `size` problems to a batch that has at least as many."""
    count = count_of(inputs)
    if count == size:
        return run(inputs)

    def take(start: Array | int) -> PyTree:
        return _pick(lambda X: lax.dynamic_slice_in_dim(X, start, size), inputs)

    def one_chunk(index: Array, results: Result) -> Result:
        # Slices are clamped, so the last chunk overlaps the one before it: nothing is padded.
        start = index * size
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
    return lax.fori_loop(0, -(-count // size), one_chunk, blank)


def map_chunks(work: Callable[[Any], Result], inputs: PyTree, n: int, quick: bool = True) -> Result:
    """Apply `work` to every problem, one chunk at a time.

    The matrices are n x n. `quick` says that all problems take about equally long, so that they can
    share a chunk.
    """
    return _in_its_layout(in_slices, work, inputs, partial(layout_for, count_of(inputs), n, quick))


def gathered(
    run: Callable[[Any], Result], size: int, arguments: tuple[PyTree, Any, Array]
) -> Result:
    """`revisit`, with a function of `size` problems."""
    inputs, results, wanted = arguments
    count, fresh = len(wanted), results is None
    if fresh:
        chunk = _pick(lambda X: X[:size], inputs)
        shapes = jax.eval_shape(run, (chunk, None, wanted[:size, None, None]))
        results = jax.tree.map(
            lambda X: jnp.zeros_like(wanted, X.dtype, (count, *X.shape[1:])), shapes
        )

    def redo() -> Result:
        queue = jnp.argsort(~wanted).astype(jnp.int32)
        waiting = jnp.sum(wanted, dtype=jnp.int32)

        def one_chunk(index: Array, results: Result) -> Result:
            places = index * size + jnp.arange(size, dtype=jnp.int32)
            active = places < waiting
            picked = queue[places.clip(max=count - 1)]
            chunk = _pick(lambda X: X[picked], (inputs, None if fresh else results))
            new = run((*chunk, active[:, None, None]))
            target = jnp.where(active, picked, count)
            return jax.tree.map(lambda X, part: X.at[target].set(part, mode="drop"), results, new)

        return lax.fori_loop(jnp.int32(0), -(-waiting // size), one_chunk, results)

    def redo_only_one() -> Result:
        return run((inputs, None if fresh else results, wanted[:, None, None]))

    return lax.cond(jnp.any(wanted), redo if count > 1 else redo_only_one, lambda: results)


def revisit(
    work: Callable[[Any], Result],
    inputs: PyTree,
    results: Result | None,
    wanted: Bool[Array, " problems"],
    n: int,
    quick: bool = False,
) -> Result:
    """Gather the wanted problems, of size n, into chunks, and replace their results.

    `work` takes `(inputs, results, active)`. The other problems cost nothing. With no earlier
    results, theirs are zero. `quick` is as for `map_chunks`.
    """
    count = len(wanted)
    likely = min(count, max(count // _QUICK_SHARE, _MOST_LANES)) if quick else count
    layout = partial(layout_for, likely, n, quick)
    return _in_its_layout(gathered, work, (inputs, results, wanted), layout)


def all_at_once(work: Callable[[Any], Result], inputs: PyTree) -> Result:
    """Apply `work` to the whole batch as one stack with a single lane."""
    return _on_stacks(work, Layout(count_of(inputs), in_lanes=False))(inputs)
