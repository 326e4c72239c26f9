"""The first derivative of a JAX function of stacks, in kernels for tangents and for cotangents.

The function takes and gives named stacks, each with one axis of its own before the matrix axes.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._runtime.batching import flattened
from .._runtime.chunks import from_stacks, to_stacks
from .._runtime.sharding import batch_of, broadcast
from .linear import LinearMap, Named, Shapes
from .runners import InKernels

Function: TypeAlias = Callable[[Named], Named]


def _tangents(function: Function, outputs: Sequence[str], given: tuple[Named, Named]) -> Named:
    point, changes = given
    moving = {name: point[name] for name in changes}
    found = jax.jvp(lambda moving: function(point | moving), (moving,), (changes,))[1]
    return {name: found[name] for name in outputs}


def _cotangents(function: Function, inputs: Sequence[str], given: tuple[Named, Named]) -> Named:
    point, weights = given

    def weighted(moving: Named) -> Named:
        found = function(point | moving)
        return {name: found[name] for name in weights}

    return jax.vjp(weighted, {name: point[name] for name in inputs})[1](weights)[0]


def differential(function: Function, point: Named, changes: Named, shapes: Shapes) -> Named:
    """The changes of the results, which have these shapes, for changes of some of the arguments.

    The arrays have equally many batch axes, and `A` is among those of the point. The function must
    suit a runner.
    """
    names, n = sorted(point), point["A"].shape[-1]

    def jax_version(fixed: Sequence[Array], changes: Named) -> Named:
        given = broadcast((dict(zip(names, fixed, strict=True)), changes), fixed[0].ndim - 3)
        return from_stacks(_tangents(function, tuple(shapes), to_stacks(given)))

    def handler(
        rule: Callable[..., Named],
        runner: InKernels | None,
        fixed: Sequence[Array],
        inputs: Named,
        shapes: Shapes,
    ) -> Named:
        assert runner is not None
        given = dict(zip(names, fixed, strict=True)), inputs
        batch = jnp.broadcast_shapes(batch_of(given, -3), *(X[:-3] for X in shapes.values()))
        if not math.prod(batch):
            return {name: jnp.zeros(shape, fixed[0].dtype) for name, shape in shapes.items()}
        found = runner.map(
            functools.partial(rule, function, tuple(shapes)), flattened(given, batch), n
        )

        def finish(X: Array, shape: tuple[int, ...]) -> Array:
            X = jnp.broadcast_to(X, (math.prod(batch), *shape[-3:])).reshape(batch + shape[-3:])
            return X.sum(tuple(k for k, size in enumerate(shape[:-3]) if size == 1), keepdims=True)

        return {name: finish(found[name], shape) for name, shape in shapes.items()}

    tangent, cotangent = (functools.partial(handler, rule) for rule in (_tangents, _cotangents))
    return LinearMap(jax_version, tangent, cotangent, shapes, "not C++")(
        [point[k] for k in names], changes
    )
