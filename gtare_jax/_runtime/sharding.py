"""Keep each problem of a sharded batch on the device where it lies.

Left to itself the compiler would gather the whole batch onto every device, because the solver
picks chunks out of it by computed indices.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

Result = TypeVar("Result")


def _sharding(X: Any) -> NamedSharding:
    return jax.typeof(X).sharding


def _mesh_of(arrays: Iterable[Any]) -> AbstractMesh | None:
    """The mesh of the arrays, unless they are on one device or inside `shard_map`."""
    for X in arrays:
        mesh = _sharding(X).mesh.abstract_mesh
        if mesh.size > 1 and not mesh.manual_axes:
            return mesh
    return None


def _stated_axes(arrays: Iterable[tuple[Any, int]], rank: int) -> list[Any]:
    """The mesh axes that the arrays' types give for each of `rank` batch axes."""
    axes: list[Any] = [None] * rank
    for X, matrix_rank in arrays:
        own = (*_sharding(X).spec, *[None] * X.ndim)[: X.ndim - matrix_rank]
        for place, axis in enumerate(own, rank - len(own)):
            axes[place] = axes[place] or axis
    return axes


def _assumed_axes(mesh: AbstractMesh, batch: tuple[int, ...]) -> list[Any]:
    """A split for a mesh of `Auto` axes, whose arrays do not say how they are sharded."""
    names, sizes = mesh.axis_names, mesh.axis_sizes
    if len(batch) >= len(names) and all(b % s == 0 for b, s in zip(batch, sizes, strict=False)):
        return [*names, *[None] * (len(batch) - len(names))]
    axes: list[Any] = [None] * len(batch)
    for used in range(len(names), 0, -1):
        for place, length in enumerate(batch):
            if length % math.prod(sizes[:used]) == 0:
                axes[place] = names[:used]
                return axes
    return axes


def _is_explicit(mesh: AbstractMesh) -> bool:
    return AxisType.Explicit in mesh.axis_types


def broadcaster(
    ranks: Mapping[str, int], arrays: Mapping[str, Any], batch: tuple[int, ...]
) -> Callable[[Array, tuple[int, ...]], Array]:
    """A function that broadcasts a block of the given shape to the batch, sharded like it."""
    mesh = _mesh_of(arrays.values())
    if mesh is None or not _is_explicit(mesh):
        return lambda X, shape: jnp.broadcast_to(X, batch + shape)
    axes = _stated_axes(((arrays[name], rank) for name, rank in ranks.items()), len(batch))
    sharding = NamedSharding(mesh, PartitionSpec(*axes))
    return lambda X, shape: jax.sharding.reshard(jnp.broadcast_to(X, batch + shape), sharding)


def _vary_together(inputs: PyTree) -> PyTree:
    """Inside `shard_map`, mark shared blocks as varying over devices like the others."""
    zero = sum(jnp.zeros_like(X, jnp.int32, ()) for X in jax.tree.leaves(inputs))
    return jax.tree.map(lambda X: X + jnp.asarray(zero).astype(X.dtype), inputs)


def on_each_device(function: Callable[[Any], Result], inputs: PyTree) -> Result:
    """Apply `function` to each device's share of arrays with common leading axes."""
    leaves = jax.tree.leaves(inputs)
    mesh = _mesh_of(leaves)
    if mesh is None:
        manual = any(_sharding(X).mesh.manual_axes for X in leaves)
        return function(_vary_together(inputs) if manual else inputs)
    batch = leaves[0].shape[:-2]
    if _is_explicit(mesh):
        spec = PartitionSpec(*_stated_axes(((X, 2) for X in leaves), len(batch)))
        inputs = jax.sharding.reshard(inputs, NamedSharding(mesh, spec))
    else:
        spec = PartitionSpec(*_assumed_axes(mesh, batch))
    if not any(spec):
        return function(inputs)
    return jax.shard_map(function, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)(
        inputs
    )
