"""Compute in float64 for a caller who works in float32, whatever JAX's precision is.

`jax.enable_x64` alone does not do, because JAX transposes and lowers a program after that context
has ended. So the function is one primitive, and each of its rules enters the context again.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._runtime.internals import Primitive, ad, batching, jaxpr_as_fun, mlir

Result = TypeVar("Result")

_WIDER = {np.dtype(np.float32): np.float64, np.dtype(np.complex64): np.complex128}
_NARROWER = {np.dtype(wide): narrow for narrow, wide in _WIDER.items()}

_primitive = Primitive("gtare_in_float64")
_primitive.multiple_results = True
_primitive.def_abstract_eval(lambda *_, jaxpr: jaxpr.out_avals)


def _call(function: Callable[..., Result], *arguments: PyTree) -> Result:
    with jax.enable_x64(True):
        jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        found = _primitive.bind(*jax.tree.leaves(arguments), jaxpr=jaxpr)
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


@_primitive.def_impl
def _evaluate(*operands: Array, jaxpr: Any) -> Sequence[Array]:
    with jax.enable_x64(True):
        return jaxpr_as_fun(jaxpr)(*operands)


def _lower(context: Any, *operands: Any, jaxpr: Any) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(jaxpr_as_fun(jaxpr), multiple_results=True)(context, *operands)


def _of_some(jaxpr: Any, operands: Sequence[Any], wanted: Sequence[int]) -> Callable[..., Any]:
    """The wanted results and the others, as a function of some operands. All go by their places."""

    def function(some: dict[int, Array]) -> tuple[dict[int, Array], dict[int, Array]]:
        found = dict(enumerate(jaxpr_as_fun(jaxpr)(*(dict(enumerate(operands)) | some).values())))
        return {k: found.pop(k) for k in wanted}, found

    return function


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, jaxpr: Any) -> Any:
    changes = {k: X for k, X in enumerate(tangents) if type(X) is not ad.Zero}
    types = dict(enumerate(jaxpr.out_avals))
    inexact = [k for k, X in types.items() if jnp.issubdtype(X.dtype, jnp.inexact)]

    def linearized(primals: Sequence[Array]) -> Any:
        moving = {k: primals[k] for k in changes}
        return jax.linearize(_of_some(jaxpr, primals, inexact), moving, has_aux=True)

    found, linear, others = _call(linearized, primals)
    moved = _call(lambda linear, changes: linear(changes), linear, changes)
    zeros = {k: ad.Zero(X.to_tangent_aval()) for k, X in types.items()}
    return [(found | others)[k] for k in types], [*(zeros | moved).values()]


def _transpose(cotangents: Sequence[Any], *operands: Any, jaxpr: Any) -> list[Any]:
    given = {k: X for k, X in enumerate(cotangents) if type(X) is not ad.Zero}
    linear = {k: X.aval for k, X in enumerate(operands) if ad.is_undefined_primal(X)}

    def transposed(fixed: Sequence[Any], given: dict[int, Array]) -> dict[int, Array]:
        function = _of_some(jaxpr, fixed, [*given])
        return jax.linear_transpose(lambda some: function(some)[0], linear)(given)[0]

    fixed = [None if k in linear else X for k, X in enumerate(operands)]
    found = _call(transposed, fixed, given) if given else {}
    return [found.get(k) for k in range(len(operands))]


def _map(operands: Sequence[Array], axes: Sequence[int | None], *, jaxpr: Any) -> Any:
    found = _call(jax.vmap(jaxpr_as_fun(jaxpr), tuple(axes)), *operands)
    return found, [0] * len(found)


mlir.register_lowering(_primitive, _lower)
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _map


def _converted(tree: Result, types: dict[Any, Any]) -> Result:
    return jax.tree.map(lambda X: X.astype(types.get(X.dtype, X.dtype)), tree)


def in_float64(function: Callable[[Any], Result], inputs: PyTree) -> Result:
    """`function(inputs)`. For float32 inputs it runs in float64, and its results are rounded.

    So do its derivatives of any order. The function must not close over a tracer. A result beyond
    the range of float32 becomes infinite.
    """
    if not any(X.dtype in _WIDER for X in jax.tree.leaves(inputs)):
        return function(inputs)
    return _call(lambda X: _converted(function(_converted(X, _WIDER)), _NARROWER), inputs)
