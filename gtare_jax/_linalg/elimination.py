"""Inverses and tests of definiteness: written out for small matrices, and by LAPACK otherwise."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from . import lapack
from .norms import every
from .stacks import Flag, Matrix, constant, fill, lanes, rows, t

# Up to this n, a library's call for each matrix costs more than a pass over all for each row.
_LARGEST_WRITTEN_OUT = 48


def _cross(M: Matrix, k: Array) -> tuple[Matrix, Matrix, Matrix, Flag]:
    """Entry k of the diagonal, its column and its row; and a column that marks row k."""
    row, column = (lax.dynamic_index_in_dim(M, k, M.ndim + axis) for axis in (-3, -2))
    marked = constant(np.arange(rows(M))[:, None], M) == k.astype(M.dtype)
    return lax.dynamic_index_in_dim(row, k, M.ndim - 2), column, row, marked


def _gauss_jordan(M: Matrix) -> Matrix:
    """M^-1. Step k clears the cross through pivot k, and subtracts column / pivot * row."""

    def eliminate(k: Array, M: Matrix) -> Matrix:
        pivot, column, row, marked = _cross(M, k)
        column, row = jnp.where(marked, -1, column), jnp.where(t(marked), 1, row) / pivot
        return jnp.where(marked | t(marked), 0, M) - column * row

    return lax.fori_loop(jnp.int32(0), jnp.int32(rows(M)), eliminate, M)


@functools.partial(jax.jit, static_argnames="pivot")
def inverse(M: Matrix, *, pivot: bool) -> Matrix:
    """M^-1.

    Without `pivot` it is faster, but can lose digits or meet a zero. Whatever is built on it
    must be checked, and redone with pivoting if the check fails.
    """
    written_out = not pivot and 0 < rows(M) <= _LARGEST_WRITTEN_OUT
    return _gauss_jordan(M) if written_out else lapack.inverse(M)


def _cholesky_remainder(M: Matrix) -> Matrix:
    """M - U'U for the factor U, a row at a time."""

    def eliminate(k: Array, M: Matrix) -> Matrix:
        pivot, _, row, _ = _cross(M, k)
        row *= lax.rsqrt(pivot)
        return M - t(row) * row

    return lax.fori_loop(jnp.int32(0), jnp.int32(rows(M)), eliminate, M)


@jax.jit
def is_positive_definite(M: Matrix) -> Flag:
    """Whether a symmetric matrix has a Cholesky factor. One with no rows has."""
    if rows(M) == 0:
        return fill(M, True, bool)
    # In either, a pivot that is not positive leaves NaN.
    return every(jnp.isfinite(lapack.cholesky(M) if lanes(M) == 1 else _cholesky_remainder(M)))


@jax.jit
def cholesky(M: Array) -> Array:
    """The lower factors of plain matrices, with NaN in any that has none.

    It is for code that is differentiated on a mesh, where the library's call fails or can deadlock.
    """

    def eliminate(M: Array, k: Array) -> tuple[Array, Array]:
        column = lax.dynamic_index_in_dim(M, k, M.ndim - 1)
        column *= lax.rsqrt(lax.dynamic_index_in_dim(column, k, M.ndim - 2))
        return M - column * column.mT, column[..., 0]

    if M.shape[-1] == 0:
        return M
    columns = lax.scan(eliminate, (M + M.mT) / 2, jnp.arange(M.shape[-1], dtype=jnp.int32))[1]
    F = jnp.moveaxis(columns, 0, -1)
    return jnp.where(lax.broadcast_to_rank(np.tri(M.shape[-1], dtype=bool), F.ndim), F, 0)
