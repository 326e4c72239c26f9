"""A linear map that has a handler in C++ or in kernels, and another for its transpose.

The map depends on `fixed` arrays, and takes named arrays to named arrays. An input that is left out
is zero. All are matrices with equally many leading axes, which broadcast. The map's own derivatives
are those of its version in JAX, which also serves wherever the handlers cannot.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._runtime.compiling import in_operand_precision
from .._runtime.internals import ad, batching
from .._runtime.platforms import Body, Target, chosen_at_lowering, types_like
from .._runtime.sharding import is_on_one_device
from .lowering import Engine, may_be_native, runner_for
from .runners import ByXla, InKernels

Named: TypeAlias = dict[str, Array]
Shapes: TypeAlias = Mapping[str, tuple[int, ...]]
JaxVersion: TypeAlias = Callable[[Sequence[Array], Named], Named]
# A handler takes the kernels' runner (or `None` for C++), the fixed arrays, the inputs and the
# shapes of the outputs. An output whose shape has a leading axis of length 1 is summed along it.
Handler: TypeAlias = Callable[[InKernels | None, Sequence[Array], Named, Shapes], Named]


def transpose(
    function: Callable[[Named], Named], inputs: Shapes, like: Array, cotangents: Named
) -> Named:
    """The cotangents of a linear function's inputs, from those of some of its outputs."""

    def forward(arguments: Named) -> Named:
        results = function(arguments)
        return {name: results[name] for name in cotangents}

    zeros = {name: jnp.zeros_like(like, shape=shape) for name, shape in inputs.items()}
    return jax.linear_transpose(forward, zeros)(cotangents)[0]


@dataclasses.dataclass(frozen=True, eq=False)
class LinearMap:
    jax_version: JaxVersion
    handler: Handler
    transposed_handler: Handler
    outputs: Shapes
    native: Engine

    def __call__(self, fixed: Sequence[Array], inputs: Named) -> Named:
        operands = *fixed, *inputs.values()
        if not (may_be_native(self.native) and is_on_one_device(operands)):
            return self.jax_version(fixed, inputs)
        results = _primitive.bind(*operands, operation=self, names=tuple(inputs))
        return dict(zip(self.outputs, results, strict=True))

    def flattened(self, function: JaxVersion, names: Sequence[str]) -> Body:
        """Adapt a function with the signature of `jax_version` to the primitive's flat operands."""

        def body(*operands: Array) -> list[Array]:
            results = function(*_split(operands, names))
            return [results[name] for name in self.outputs]

        return body

    def transposed(self, inputs: Shapes) -> "LinearMap":
        """The map from cotangents of the outputs to those of some of the inputs."""

        def jax_version(fixed: Sequence[Array], cotangents: Named) -> Named:
            return transpose(
                functools.partial(self.jax_version, fixed), inputs, fixed[0], cotangents
            )

        return LinearMap(jax_version, self.transposed_handler, self.handler, inputs, self.native)

    def mapped(self, size: int, fixed: Sequence[bool], inputs: Mapping[str, bool]) -> "LinearMap":
        """The map with one more leading axis, whose length is 1 in the operands not marked."""

        def jax_version(arrays: Sequence[Array], arguments: Named) -> Named:
            marks = list(fixed), {name: inputs[name] for name in arguments}
            operands = jax.tree.map(
                lambda X, has: X if has else X[0], (list(arrays), arguments), marks
            )
            axes = jax.tree.map(lambda has: 0 if has else None, marks)
            return jax.vmap(self.jax_version, axes, axis_size=size)(*operands)

        outputs = {name: (size, *shape) for name, shape in self.outputs.items()}
        return dataclasses.replace(self, jax_version=jax_version, outputs=outputs)


def _split(operands: Sequence[Any], names: Sequence[str]) -> tuple[list[Any], dict[str, Any]]:
    count = len(operands) - len(names)
    return list(operands[:count]), dict(zip(names, operands[count:], strict=True))


def _body(target: Target, *, operation: LinearMap, names: Sequence[str]) -> Body:
    def run(fixed: Sequence[Array], inputs: Named) -> Named:
        runner = runner_for(target, operation.native, fixed)
        if isinstance(runner, ByXla):
            return operation.jax_version(fixed, inputs)
        return operation.handler(runner, fixed, inputs, operation.outputs)

    return operation.flattened(run, names)


_primitive = chosen_at_lowering("gtare_linear_map", _body)


@_primitive.def_abstract_eval
def _(first: Any, *_: Any, operation: LinearMap, names: Sequence[str]) -> list[Any]:
    shapes = operation.outputs.values()
    return types_like(first, [jax.ShapeDtypeStruct(shape, first.dtype) for shape in shapes])


@in_operand_precision
def _jvp(primals: Any, tangents: Any, *, operation: LinearMap, names: Sequence[str]) -> Any:
    moving = [k for k, X in enumerate(tangents) if type(X) is not ad.Zero]

    def of_moving(*values: Array) -> Sequence[Array]:
        operands = dict(enumerate(primals)) | dict(zip(moving, values, strict=True))
        return operation.flattened(operation.jax_version, names)(*operands.values())

    return jax.jvp(of_moving, [primals[k] for k in moving], [tangents[k] for k in moving])


@in_operand_precision
def _transpose(cotangents: Any, *operands: Any, operation: LinearMap, names: Sequence[str]) -> Any:
    fixed, inputs = _split(operands, names)
    wanted = {name: X.aval.shape for name, X in inputs.items() if ad.is_undefined_primal(X)}
    named = zip(operation.outputs, cotangents, strict=True)
    given = {name: X for name, X in named if type(X) is not ad.Zero}
    found = operation.transposed(wanted)(fixed, given) if given else {}
    return [None] * len(fixed) + [found.get(name) for name in names]


@in_operand_precision
def _map(
    batch: Any, operands: Any, axes: Any, *, operation: LinearMap, names: Sequence[str]
) -> Any:
    if all(axis is None for axis in axes):
        results = _primitive.bind(*operands, operation=operation, names=names)
        return results, [None] * len(results)
    pairs = zip(operands, axes, strict=True)
    moved = [X[None] if axis is None else jnp.moveaxis(X, axis, 0) for X, axis in pairs]
    mapped = operation.mapped(batch.size, *_split([axis is not None for axis in axes], names))
    results = mapped(*_split(moved, names))
    return [results[name] for name in operation.outputs], [0] * len(operation.outputs)


ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.fancy_primitive_batchers[_primitive] = _map
