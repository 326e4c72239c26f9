"""Sums and norms on stacks of matrices, each in the form that XLA runs fastest."""

import functools
import operator
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._runtime.platform import on_cpu
from .stacks import Flag, Matrix, Number, columns, lanes, regroup, rows

# Written out, a sum is vectorized across lanes and joins the kernel around it. A longer one
# gains less than it costs to compile.
_LONGEST_WRITTEN_OUT = 2
# From this many entries XLA hands a sum to a CPU library. Any arithmetic before it goes along,
# and runs several times slower there.
_LIBRARY_SUM = 4096


def _reduce(
    whole: Callable[..., Array], pair: Callable[[Array, Array], Array], X: Array, *axes: int
) -> Array:
    """Reduce the axes to length 1, by `whole` at once or by `pair` entry after entry."""
    if lanes(X) == 1 or not all(0 < X.shape[axis] <= _LONGEST_WRITTEN_OUT for axis in axes):
        return whole(X, axis=axes, keepdims=True)
    for axis in axes:
        entries = (lax.index_in_dim(X, k, X.ndim + axis) for k in range(X.shape[axis]))
        X = functools.reduce(pair, entries)
    return X


def _goes_to_library(X: Matrix) -> bool:
    return lanes(X) == 1 and X.size >= _LIBRARY_SUM and on_cpu()


def _computed(X: Matrix) -> Matrix:
    """X, behind a selection. The library has none, so what leads up to X stays out of it."""
    return jnp.where(X == 0, 0, X) if _goes_to_library(X) else X


def row_sums(X: Matrix) -> Matrix:
    return _reduce(jnp.sum, operator.add, _computed(X), -2)


def total(X: Matrix) -> Number:
    """The sum of each matrix's entries."""
    return _reduce(jnp.sum, operator.add, _computed(X), -3, -2)


def every(X: Bool[Array, "... rows columns lanes"]) -> Flag:
    return _reduce(jnp.all, operator.and_, X, -3, -2)


def diagonal(X: Matrix) -> Matrix:
    """The diagonal, as a column."""
    entries = regroup(X, rows(X) ** 2, 1)
    return lax.slice_in_dim(entries, 0, None, rows(X) + 1, X.ndim - 3)


def inner(X: Matrix, Y: Matrix) -> Number:
    """The sum of the products of corresponding entries."""
    if not _goes_to_library(X):
        return total(X * Y)
    x, y = (
        lax.optimization_barrier(Z.reshape(*Z.shape[:-3], rows(Z) * columns(Z))) for Z in (X, Y)
    )
    return jnp.sum(x * y, -1)[..., None, None, None]


def squared_norm(X: Matrix) -> Number:
    return total((X * jnp.conj(X)).real) if jnp.iscomplexobj(X) else inner(X, X)


def norm(X: Matrix) -> Number:
    """The Frobenius norm."""
    return jnp.sqrt(squared_norm(_computed(X)))
