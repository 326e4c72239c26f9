"""Stacks of matrices, and their shapes.

A stack has the shape `(..., rows, columns, lanes)`, and problems lie along both the leading
axes and the last one. Small problems go in the lanes, so that each vector instruction works
on several of them. Large ones go in front with a single lane, which is the layout BLAS wants.
A kernel is traced on one problem alone, with a single lane and no leading axis.
Algorithms call these primitives and never learn which layout they run in.

One number for each problem is a stack of 1 x 1 matrices, and so broadcasts against the rest.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Inexact, Shaped

Matrix: TypeAlias = Inexact[Array, "... rows columns lanes"]
Number: TypeAlias = Shaped[Array, "... 1 1 lanes"]
Flag: TypeAlias = Bool[Array, "... 1 1 lanes"]


def rows(X: Matrix) -> int:
    return X.shape[-3]


def columns(X: Matrix) -> int:
    return X.shape[-2]


def lanes(X: Matrix) -> int:
    return X.shape[-1]


def is_alone(X: Matrix) -> bool:
    """Whether the stack is one problem by itself, as in a kernel, which can call no library."""
    return X.ndim == 3 and lanes(X) == 1


def t(X: Matrix) -> Matrix:
    """The transpose, never conjugated."""
    return jnp.swapaxes(X, -3, -2)


def symmetric(X: Matrix) -> Matrix:
    return (X + t(X)) * 0.5


def constant(values: np.ndarray, like: Matrix) -> Matrix:
    """A fixed matrix, shaped to broadcast against the stack `like`."""
    values = values if values.dtype == bool else values.astype(like.dtype)
    return jnp.asarray(values.reshape((1,) * (like.ndim - 3) + values.shape + (1,)))


def identity(like: Matrix) -> Matrix:
    """The identity with as many rows as `like`."""
    return constant(np.eye(rows(like)), like)


def places(like: Matrix) -> Matrix:
    """The numbers of the rows, as a column."""
    shape = (1,) * (like.ndim - 3) + (rows(like), 1, 1)
    return lax.broadcasted_iota(jnp.int32, shape, like.ndim - 3)


def block_diagonal(X: Matrix, Y: Matrix) -> Matrix:
    def padded(M: Matrix, before: int, after: int) -> Matrix:
        return jnp.pad(M, [(0, 0)] * (M.ndim - 3) + [(before, after)] * 2 + [(0, 0)])

    return padded(X, 0, rows(Y)) + padded(Y, rows(X), 0)


def fill(like: Matrix, value: float, dtype: jax.typing.DTypeLike | None = None) -> Number:
    """The same number for every problem of the stack `like`."""
    if any(jax.typeof(like).sharding.spec):
        # With a shape of its own, `full_like` would forget how the batch is sharded.
        return jnp.full_like(like.sum((-3, -2), keepdims=True), value, dtype or like.real.dtype)
    shape = (*like.shape[:-3], 1, 1, lanes(like))
    return jnp.full_like(like, value, dtype or like.real.dtype, shape)


def regroup(X: Matrix, row_count: int, column_count: int) -> Matrix:
    """The entries of each matrix, in the same row-major order, in a new shape."""
    # In two steps, because explicit sharding follows a merge or a split but not both at once.
    flat = X.reshape(*X.shape[:-3], rows(X) * columns(X), lanes(X))
    return flat.reshape(*X.shape[:-3], row_count, column_count, lanes(X))
