"""Keep each problem of a sharded batch on the device where it lies.

Left to itself the compiler would gather the whole batch onto every device, because the solver
picks chunks out of it by computed indices.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

Result = TypeVar("Result")


def batch_of(matrices: PyTree) -> tuple[int, ...]:
    """The leading axes that the arrays broadcast to."""
    return np.broadcast_shapes(*(X.shape[:-2] for X in jax.tree.leaves(matrices)))


def _sharding(X: Any) -> NamedSharding:
    return jax.typeof(X).sharding


def _mesh_of(arrays: Iterable[Any]) -> AbstractMesh | None:
    """The mesh of the arrays, unless it has no bearing or they are inside `shard_map`."""
    for X in arrays:
        mesh = _sharding(X).mesh.abstract_mesh
        if (mesh.size > 1 or _is_explicit(mesh)) and not mesh.manual_axes:
            return mesh
    return None


def _stated_axes(arrays: list[Any]) -> list[Any]:
    """For each batch axis, the mesh axis that the type of any of the arrays gives it."""
    specs = [(*_sharding(X).spec, *[None] * X.ndim)[: X.ndim - 2] for X in arrays]
    return [next(filter(None, axes), None) for axes in zip(*specs, strict=True)]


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


def broadcast(matrices: Result) -> Result:
    """The arrays with all the batch's leading axes, and sharded alike."""
    leaves, batch = jax.tree.leaves(matrices), batch_of(matrices)
    whole = jax.tree.map(lambda X: jnp.broadcast_to(X, batch + X.shape[-2:]), matrices)
    mesh = _mesh_of(leaves)
    if mesh is None or not _is_explicit(mesh):
        return whole
    return jax.sharding.reshard(whole, NamedSharding(mesh, PartitionSpec(*_stated_axes(leaves))))


def _vary_together(inputs: PyTree) -> PyTree:
    """Inside `shard_map`, mark shared blocks as varying over devices like the others."""
    zero = sum(jnp.zeros_like(X, jnp.int32, ()) for X in jax.tree.leaves(inputs))
    return jax.tree.map(lambda X: X + jnp.asarray(zero).astype(X.dtype), inputs)


def on_each_device(function: Callable[[Any], Result], inputs: PyTree) -> Result:
    """Apply `function` to each device's share of arrays whose leading axes broadcast."""
    leaves = jax.tree.leaves(inputs)
    mesh = _mesh_of(leaves)
    if mesh is None:
        manual = any(_sharding(X).mesh.manual_axes for X in leaves)
        return function(_vary_together(inputs) if manual else inputs)
    axes = _stated_axes(leaves) if _is_explicit(mesh) else _assumed_axes(mesh, batch_of(inputs))

    def spec(X: Array) -> PartitionSpec:
        return PartitionSpec(
            *(a if size != 1 else None for a, size in zip(axes, X.shape, strict=False))
        )

    if _is_explicit(mesh):
        inputs = jax.tree.map(
            lambda X: jax.sharding.reshard(X, NamedSharding(mesh, spec(X))), inputs
        )
    if not any(axes):
        return function(inputs)
    specs = {"in_specs": (jax.tree.map(spec, inputs),), "out_specs": PartitionSpec(*axes)}
    return jax.shard_map(function, mesh=mesh, check_vma=False, **specs)(inputs)
