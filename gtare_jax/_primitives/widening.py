"""Run a function of stacks in higher precision: float32 in float64, and float64 in double-double.

For double-double the function is traced on one problem, and each primitive of the trace is replaced
by its version on pairs of numbers (Dekker, 1971). So an algorithm is written only once.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from .._runtime.internals import Literal
from .._runtime.sharding import vary_together
from . import double_double
from .double_double import DoubleDouble

Tree = TypeVar("Tree")

# They move or choose numbers, and so treat both parts of a pair alike.
_MOVING = {
    *("broadcast_in_dim", "concatenate", "copy", "dynamic_slice", "dynamic_update_slice", "neg"),
    *("optimization_barrier", "pad", "pvary", "reshape", "reshard", "select_n", "slice", "split"),
    *("squeeze", "stack", "stop_gradient", "transpose", "unstack"),
}
# They compare numbers or measure their size, for which the leading part is enough.
_ROUGH = {
    *("bitcast_convert_type", "convert_element_type", "eq", "ge", "gt", "is_finite", "le", "lt"),
    *("max", "min", "ne", "reduce_max"),
}


def wider_epsilon(dtype: DTypeLike) -> float:
    """The relative error of one operation in `wider`."""
    eps = float(np.finfo(np.float64).eps)
    return eps**2 if dtype == np.float64 else eps


def _is_real(X: Any) -> bool:
    return isinstance(X, DoubleDouble) or jnp.issubdtype(X.dtype, jnp.floating)


def as_type(tree: Tree, dtype: DTypeLike) -> Tree:
    """The arrays, with the real ones converted."""
    return jax.tree.map(lambda X: X.astype(dtype) if _is_real(X) else X, tree)


def roughly(function: Callable[..., Tree], *operands: PyTree) -> Tree:
    """`function(*operands)`, which `wider` leaves in float64. It suits an estimate."""

    def rough(*operands: PyTree) -> Tree:
        return function(*operands)

    return jax.jit(rough)(*operands)


def _high(X: Any) -> Any:
    return X.high if isinstance(X, DoubleDouble) else X


def _pair(X: Any) -> Any:
    # Without the barrier, XLA would simplify a sum with a constant, and lose its rounding error.
    is_plain = _is_real(X) and not isinstance(X, DoubleDouble)
    return double_double.of(lax.optimization_barrier(X)) if is_plain else X


def _pairs(values: Sequence[Any]) -> list[Any]:
    return [_pair(X) for X in values]


@jax.jit
def _add(A: DoubleDouble, B: DoubleDouble) -> DoubleDouble:
    return double_double.add(*double_double.add(A, B))


def _subtract(A: DoubleDouble, B: DoubleDouble) -> DoubleDouble:
    return _add(A, DoubleDouble(-B.high, -B.low))


@jax.jit
def _multiply(A: DoubleDouble, B: DoubleDouble) -> DoubleDouble:
    return double_double.add(*double_double.times(A, B))


@jax.jit
def _divide(A: DoubleDouble, B: DoubleDouble) -> DoubleDouble:
    first = A.high / B.high
    return double_double.add(first, _subtract(A, _multiply(B, _pair(first))).high / B.high)


@jax.jit
def _root(A: DoubleDouble) -> DoubleDouble:
    first = _pair(jnp.sqrt(A.high))
    excess = _subtract(A, _multiply(first, first)).high
    return double_double.add(first, jnp.where(excess == 0, 0, excess / (2 * first.high)))


def _product(A: DoubleDouble, B: DoubleDouble, *, dimension_numbers: Any, **_: Any) -> DoubleDouble:
    assert dimension_numbers == (((1,), (0,)), ((), ()))
    found = double_double.mul(*jax.tree.map(lambda X: X[..., None], (A, B)))
    return double_double.add(found.high[..., 0], found.low[..., 0])


_ARITHMETIC: dict[str, Callable[..., DoubleDouble]] = {
    "add": lambda A, B, **_: _add(A, B),
    "sub": lambda A, B, **_: _subtract(A, B),
    "mul": lambda A, B, **_: _multiply(A, B),
    "div": lambda A, B, **_: _divide(A, B),
    "sqrt": lambda A, **_: _root(A),
    "rsqrt": lambda A, **_: _divide(_pair(jnp.ones_like(A.high)), _root(A)),
    "abs": lambda A: jax.tree.map(lambda X: jnp.where(A.high < 0, -X, X), A),
    "reduce_sum": lambda A, *, axes, **_: double_double.add(*double_double.summed(A, axes)),
    "dot_general": _product,
}


def _scan(values: list[Any], equation: Any) -> list[Any]:
    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(X.aval.ndim == Y.aval.ndim for X, Y in zip(outer, inner, strict=True))

    body = equation.params["jaxpr"]
    carried = unstacked(equation.outvars, body.jaxpr.outvars)
    fixed = unstacked(equation.invars, body.jaxpr.invars) - carried

    def step(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        found = _evaluate(body, [*values[:fixed], *carry, *rows])
        return _pairs(found[:carried]), found[carried:]

    start, stacks = _pairs(values[fixed : fixed + carried]), values[fixed + carried :]
    options = {name: equation.params[name] for name in ("length", "reverse")}
    end, stacks = lax.scan(step, start, stacks, **options)
    return [*end, *stacks]


def _while(values: list[Any], equation: Any) -> list[Any]:
    params = equation.params
    first, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    return lax.while_loop(
        lambda carry: _evaluate(params["cond_jaxpr"], [*values[:first], *carry])[0],
        lambda carry: _pairs(_evaluate(params["body_jaxpr"], [*values[first:last], *carry])),
        _pairs(values[last:]),
    )


def _cond(values: list[Any], equation: Any) -> list[Any]:
    def branch(body: Any) -> list[Any]:
        return _pairs(_evaluate(body, values[1:]))

    return lax.switch(
        values[0], [functools.partial(branch, X) for X in equation.params["branches"]]
    )


_CALLS: dict[str, Callable[[list[Any], Any], list[Any]]] = {
    "scan": _scan,
    "while": _while,
    "cond": _cond,
    "jit": lambda values, equation: _evaluate(equation.params["jaxpr"], values),
    "custom_jvp_call": lambda values, equation: _evaluate(equation.params["call_jaxpr"], values),
}


def _apply(equation: Any, values: list[Any]) -> list[Any]:
    name, params = equation.primitive.name, equation.params

    def plainly(values: Sequence[Any]) -> list[Any]:
        found = equation.primitive.bind(*values, **params)
        return found if equation.primitive.multiple_results else [found]

    if name in _CALLS and params.get("name") != "rough":
        return _CALLS[name](values, equation)
    if name in _ARITHMETIC and _is_real(values[0]):
        return [_ARITHMETIC[name](*_pairs(values), **params)]
    if (
        name == "convert_element_type"
        and _is_real(values[0])
        and _is_real(equation.outvars[0].aval)
    ):
        return values
    if not any(isinstance(X, DoubleDouble) for X in values) and name in _MOVING:
        return plainly(values)
    if name in _MOVING:
        lows = [X.low if isinstance(X, DoubleDouble) else X for X in _pairs(values)]
        both = zip(plainly([*map(_high, values)]), plainly(lows), strict=True)
        return [DoubleDouble(high, low) for high, low in both]
    if name in _ROUGH or name == "jit" or not any(map(_is_real, values)):
        return plainly([*map(_high, values)])
    raise NotImplementedError(f"{name} has no version in double-double arithmetic.")


def _evaluate(closed: Any, arguments: Sequence[Any]) -> list[Any]:
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def value(var: Any) -> Any:
        dtype = var.aval.dtype
        return np.asarray(var.val, dtype) if type(var) is Literal else known[var]

    for equation in jaxpr.eqns:
        found = _apply(equation, [*map(value, equation.invars)])
        known |= zip(equation.outvars, found, strict=True)
    return [*map(value, jaxpr.outvars)]


def _in_double_double(function: Callable[[Any], Tree], inputs: PyTree) -> Tree:
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(inputs)
    found: list[Array] = [*map(_high, _evaluate(closed, jax.tree.leaves(inputs)))]
    return vary_together(jax.tree.unflatten(jax.tree.structure(shapes), found), inputs)


def wider(function: Callable[[Any], Tree], inputs: PyTree, dtype: DTypeLike, alone: bool) -> Tree:
    """`function(inputs)` in the next precision above `dtype`, rounded to that type.

    The inputs are stacks with one lane. Unless they are one problem `alone`, they have one leading
    axis. The result has no derivative.
    """
    if dtype != np.float64:
        with jax.enable_x64(True):
            return as_type(function(as_type(inputs, np.float64)), dtype)
    of_one = functools.partial(_in_double_double, function)
    return of_one(inputs) if alone else jax.vmap(of_one)(inputs)
