"""Code that follows the platform for which a program is compiled.

That need not be the process's default device, and is known only when the program is lowered.
`lax.platform_dependent` would trace every branch, which takes seconds for a solver.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import mlir
from jaxtyping import Array, PyTree

from .compiling import in_its_precision

Result = TypeVar("Result")


def new_primitive(name: str) -> Primitive:
    """One with several results, which an eager call compiles."""
    primitive = Primitive(name)
    primitive.multiple_results = True

    @primitive.def_impl
    def _(*operands: Array, **static: Any) -> Sequence[Array]:
        with jax.disable_jit(False):
            return jax.jit(functools.partial(primitive.bind, **static))(*operands)

    return primitive


def lower(function: Callable[..., Any], context: mlir.LoweringRuleContext, *operands: Any) -> Any:
    """A primitive's lowering by a JAX function of its operands."""
    return mlir.lower_fun(in_its_precision(function), multiple_results=True)(context, *operands)


_choice = new_primitive("gtare_by_platform")
_choice.def_abstract_eval(lambda *_, likely, **__: likely.out_avals)


def _lower(
    on_cpu: bool,
    context: mlir.LoweringRuleContext,
    *operands: Any,
    body: Callable[..., Sequence[Array]],
    likely: ClosedJaxpr,
    expects_cpu: bool,
) -> Any:
    chosen = jaxpr_as_fun(likely) if on_cpu == expects_cpu else functools.partial(body, on_cpu)
    return lower(chosen, context, *operands)


mlir.register_lowering(_choice, functools.partial(_lower, False))
mlir.register_lowering(_choice, functools.partial(_lower, True), platform="cpu")


def by_platform(function: Callable[[bool, Any], Result], inputs: PyTree) -> Result:
    """`function(on_cpu, inputs)`, which closes over no tracer. It is not differentiated or mapped.

    It is traced at once for the default device, and for another only if it is compiled for that.
    """
    leaves, structure = jax.tree.flatten(inputs)
    expects_cpu = jax.default_backend() == "cpu"

    def call(on_cpu: bool, *leaves: Array) -> Result:
        return function(on_cpu, jax.tree.unflatten(structure, leaves))

    likely, shapes = jax.make_jaxpr(functools.partial(call, expects_cpu), return_shape=True)(
        *leaves
    )
    results = _choice.bind(
        *leaves,
        body=lambda *arguments: jax.tree.leaves(call(*arguments)),
        likely=likely,
        expects_cpu=expects_cpu,
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
