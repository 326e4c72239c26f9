"""Products on stacks of matrices.

A stack has the shape `(..., rows, columns, lanes)`, and problems lie along both the leading
axes and the last one. Small problems go in the lanes, so that each vector instruction works
on several of them. Large ones go in front with a single lane, which is the layout BLAS wants.
Algorithms call these primitives and never learn which layout they run in.

One number for each problem is a stack of 1 x 1 matrices, and so broadcasts against the rest.
"""

import functools
import operator
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Inexact, Shaped

Matrix: TypeAlias = Inexact[Array, "... rows columns lanes"]
Number: TypeAlias = Shaped[Array, "... 1 1 lanes"]
Flag: TypeAlias = Bool[Array, "... 1 1 lanes"]

# From this version on, XLA treats small operations on the CPU differently.
NEWER_JAX = jax.__version_info__ >= (0, 12)
# A longer sum (many noise channels) takes too long to compile, and goes to the library.
_LONGEST_UNROLLED_SUM = 32


def rows(X: Matrix) -> int:
    return X.shape[-3]


def columns(X: Matrix) -> int:
    return X.shape[-2]


def lanes(X: Matrix) -> int:
    return X.shape[-1]


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def epsilon(X: Array) -> float:
    """The spacing of X's floating-point type at 1."""
    return float(jnp.finfo(X.dtype).eps)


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


def fill(like: Matrix, value: float, dtype: jax.typing.DTypeLike | None = None) -> Number:
    """The same number for every problem of the stack `like`."""
    shape = (*like.shape[:-3], 1, 1, lanes(like))
    return jnp.full_like(like, value, dtype or like.real.dtype, shape)


def regroup(X: Matrix, row_count: int, column_count: int) -> Matrix:
    """The entries of each matrix, in the same row-major order, in a new shape."""
    # In two steps, because explicit sharding follows a merge or a split but not both at once.
    flat = X.reshape(*X.shape[:-3], rows(X) * columns(X), lanes(X))
    return flat.reshape(*X.shape[:-3], row_count, column_count, lanes(X))


def _outer_products(A: Matrix, B: Matrix) -> Matrix:
    terms = (
        lax.index_in_dim(A, k, A.ndim - 2) * lax.index_in_dim(B, k, B.ndim - 3)
        for k in range(columns(A))
    )
    return functools.reduce(operator.add, terms)


def _own_kernel(A: Matrix, B: Matrix) -> Matrix:
    """The product across lanes, kept from fusing with what follows.

    Fused into the next product, each entry would be computed again for every use. Older JAX
    drops an optimization barrier before it fuses, but never fuses through a conditional.
    """
    if NEWER_JAX:
        return lax.optimization_barrier(_outer_products(A, B))

    def never(A: Matrix, B: Matrix) -> Matrix:
        return jnp.zeros_like(_outer_products(A, B))

    return lax.cond(lax.optimization_barrier(jnp.bool_(True)), _outer_products, never, A, B)


@jax.jit
def _product(A: Matrix, B: Matrix) -> Matrix:
    if lanes(A) == lanes(B) == 1:
        return jnp.matmul(A[..., 0], B[..., 0], precision=lax.Precision.HIGHEST)[..., None]
    if 0 < columns(A) <= _LONGEST_UNROLLED_SUM:
        return _own_kernel(A, B)
    A, B = jnp.moveaxis(A, -1, -3), jnp.moveaxis(B, -1, -3)
    return jnp.moveaxis(jnp.matmul(A, B, precision=lax.Precision.HIGHEST), -3, -1)


def mul(*factors: Matrix) -> Matrix:
    """The matrix product, at full precision on every device."""
    return functools.reduce(_product, factors)


def ratio(top: Array, bottom: Array) -> Array:
    """`top / bottom`, where nothing out of nothing counts as zero."""
    return jnp.where(top == 0, 0, top / bottom)


def power_of_two(X: Array) -> Array:
    """X rounded down to a power of two: a factor that scales without rounding error."""
    info = jnp.finfo(X.dtype)
    integer = np.dtype(f"int{info.bits}")
    exponent_bits = integer.type((2**info.nexp - 1) << info.nmant)
    return lax.bitcast_convert_type(lax.bitcast_convert_type(X, integer) & exponent_bits, X.dtype)
