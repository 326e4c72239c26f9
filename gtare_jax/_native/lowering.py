"""One operation with two bodies: a handler of the engine on a CPU, and JAX code elsewhere.

The choice is made when the program is lowered and its platform is known. The body that is not
chosen is never traced.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax.interpreters import mlir
from jax.sharding import PartitionSpec
from jaxtyping import Array

from .._runtime.platforms import lower, new_primitive
from .load import engine, has_native_engine


class Call(NamedTuple):
    """A handler's name, its options and results, and the JAX function that does the same."""

    handler: str
    options: tuple[tuple[str, Any], ...]
    results: tuple[jax.ShapeDtypeStruct, ...]
    twin: Callable[..., Sequence[Array]]


_operation = new_primitive("gtare_engine")


@_operation.def_abstract_eval
def _(first: Any, *_: Any, call: Call, insist: bool) -> list[Any]:
    # Inside `shard_map`, the results vary over devices as the first operand does.
    whole = first.sharding.update(spec=PartitionSpec())
    return [first.update(shape=X.shape, dtype=X.dtype, sharding=whole) for X in call.results]


def _lower_twin(context: mlir.LoweringRuleContext, *operands: Any, call: Call, insist: bool) -> Any:
    if insist:
        raise ValueError(
            "Auto(native=True) needs a program that runs on this machine's CPU, and this one is "
            "for an accelerator or for jax.export. Leave `native` out to use the JAX engine there."
        )
    return lower(call.twin, context, *operands)


def _lower_on_cpu(
    context: mlir.LoweringRuleContext, *operands: Any, call: Call, insist: bool
) -> Any:
    # An exported program must run where the engine is not installed.
    if context.is_forward_compat():
        return _lower_twin(context, *operands, call=call, insist=insist)
    return jax.ffi.ffi_lowering(call.handler)(context, *operands, **dict(call.options))


mlir.register_lowering(_operation, _lower_twin)
mlir.register_lowering(_operation, _lower_on_cpu, platform="cpu")


def run(call: Call, operands: Sequence[Array], native: bool | None) -> Sequence[Array]:
    """The call's results, from the engine that `native` asks for. It has no derivative."""
    if native is not False and has_native_engine():
        return _operation.bind(*operands, call=call, insist=bool(native))
    if native:
        raise RuntimeError(f"Auto(native=True) cannot be obeyed. {engine()}")
    return call.twin(*operands)
