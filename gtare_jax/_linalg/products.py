"""The matrix product."""

import functools
import operator

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .stacks import Matrix, columns, lanes, rows

# A longer sum (many noise channels) takes too long to compile, and goes to the library.
_LONGEST_UNROLLED_SUM = 32
# Setting up the library's complex product takes as long as this many multiplications.
_MOST_COMPLEX_TERMS = 2048


def matmul(A: Array, B: Array) -> Array:
    """The product of plain matrices, at full precision on every device."""
    return jnp.matmul(A, B, precision=lax.Precision.HIGHEST)


def _outer_products(A: Matrix, B: Matrix) -> Matrix:
    terms = (
        lax.index_in_dim(A, k, A.ndim - 2) * lax.index_in_dim(B, k, B.ndim - 3)
        for k in range(columns(A))
    )
    return functools.reduce(operator.add, terms)


@jax.jit
def _product(A: Matrix, B: Matrix) -> Matrix:
    if jnp.iscomplexobj(A) and rows(A) * rows(B) * columns(B) <= _MOST_COMPLEX_TERMS:
        return jnp.sum(A[..., :, :, None, :] * B[..., None, :, :, :], -3)
    if lanes(A) == lanes(B) == 1:
        return matmul(A[..., 0], B[..., 0])[..., None]
    if 0 < columns(A) <= _LONGEST_UNROLLED_SUM:
        # Fused into the next product, each entry would be computed again for every use.
        return lax.optimization_barrier(_outer_products(A, B))
    A, B = jnp.moveaxis(A, -1, -3), jnp.moveaxis(B, -1, -3)
    return jnp.moveaxis(matmul(A, B), -3, -1)


def mul(*factors: Matrix) -> Matrix:
    """The product of stacks."""
    return functools.reduce(_product, factors)
