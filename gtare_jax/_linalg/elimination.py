"""Inverses and tests of definiteness.

On the CPU they are mostly written out here. LAPACK costs twenty products on a small matrix,
and on a large one it starts threads that go on competing with XLA's after it has returned.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._runtime.platform import on_cpu
from . import lapack
from .norms import every
from .products import mul
from .stacks import Flag, Matrix, constant, fill, identity, lanes, rows, t

# The shortest last axis that XLA vectorizes well.
_VECTOR = 32
# Each block costs a pass over the whole matrix. Beyond this many, the blocks grow instead.
_MOST_BLOCKS = 8
# OpenBLAS factors a smaller matrix on one thread. A larger one is factored here, in panels.
_THREADED_CHOLESKY, _PANEL = 64, 16


def _take(M: Matrix, first: Array | int, count: int, axis: int) -> Matrix:
    return lax.dynamic_slice_in_dim(M, first, count, M.ndim + axis, allow_negative_indices=False)


def _offsets(M: Matrix, k: Array | int, size: int = 1) -> Matrix:
    """For each row, how many blocks of `size` rows it lies below block k."""
    return constant(np.arange(rows(M))[:, None] // size, M) - jnp.asarray(k).astype(M.dtype)


def _padded(M: Matrix, blocks: int) -> tuple[Matrix, int]:
    """M, continued by the identity until it is `blocks` equal blocks wide; and their width."""
    n, extra = rows(M), -rows(M) % blocks
    if extra:
        M = jnp.pad(M, [(0, 0)] * (M.ndim - 3) + [(0, extra), (0, extra), (0, 0)])
        M += jnp.where(_offsets(M, n) >= 0, identity(M), 0)
    return M, rows(M) // blocks


def _cross(M: Matrix, k: Array | int, size: int) -> tuple[Matrix, Matrix, Matrix]:
    """Block k of the diagonal, then its column with -I in its place, and its row with I."""
    row, column = _take(M, k * size, size, -3), _take(M, k * size, size, -2)
    inside = _offsets(M, k, size) == 0
    unit = constant(np.tile(np.eye(size), (rows(M) // size, 1)), M)
    pivot = _take(row, k * size, size, -2)
    return pivot, jnp.where(inside, -unit, column), jnp.where(t(inside), t(unit), row)


def _without_cross(M: Matrix, k: Array, size: int) -> Matrix:
    inside = _offsets(M, k, size) == 0
    return jnp.where(inside | t(inside), 0, M)


def _gauss_jordan(M: Matrix) -> Matrix:
    """M^-1. Step k clears the cross through pivot k, and subtracts column / pivot * row."""

    def eliminate(k: Array, state: tuple[Matrix, Matrix, Matrix]) -> tuple[Matrix, Matrix, Matrix]:
        # The column and row come from the step before, so that M can be updated in place.
        M, column, row = state
        M = _without_cross(M, k, 1) - column * row
        pivot, column, row = _cross(M, k + 1, 1)
        return M, column, row / pivot

    # Step -1 only fetches the first cross. All calls then share their compiled kernels.
    nothing = jnp.zeros_like(M[..., :1, :]), jnp.zeros_like(M[..., :1, :, :])
    return lax.fori_loop(-1, rows(M), eliminate, (M, *nothing))[0]


def _block_gauss_jordan(M: Matrix) -> Matrix:
    """The same with blocks for entries, which turns most of the work into products."""
    n = rows(M)
    blocks = min(n // _VECTOR, _MOST_BLOCKS)
    M, size = _padded(M, blocks)

    def eliminate(k: Array, M: Matrix) -> Matrix:
        pivot, column, row = _cross(M, k, size)
        return _without_cross(M, k, size) - mul(column, mul(inverse(pivot, pivot=False), row))

    return lax.fori_loop(0, blocks, eliminate, M)[..., :n, :n, :]


def _cramer(M: Matrix) -> Matrix:
    """The inverse of a 2 x 2 matrix."""
    (a, b), (c, d) = ([M[..., i, None, j, None, :] for j in (0, 1)] for i in (0, 1))
    exchanged = jnp.where(_offsets(M, 0) == 0, d, a)
    return jnp.where(identity(M) == 1, exchanged, -M) / (a * d - b * c)


@functools.partial(jax.jit, static_argnames="pivot")
def inverse(M: Matrix, *, pivot: bool) -> Matrix:
    """M^-1.

    Without `pivot` it is faster, but can lose digits or meet a zero. Whatever is built on it
    must be checked, and redone with pivoting if the check fails.
    """
    n, count = rows(M), math.prod(M.shape[:-3]) * lanes(M)
    if pivot or n == 0 or not on_cpu() or (count == 1 and n < _VECTOR):
        return lapack.inverse(M)
    if n == 2:
        return _cramer(M)
    if n >= 2 * _VECTOR:
        return _block_gauss_jordan(M)
    if lanes(M) == 1 and n < _VECTOR <= count:
        in_lanes = jnp.moveaxis(M.reshape(count, n, n), 0, -1)
        return jnp.moveaxis(_gauss_jordan(in_lanes), -1, 0).reshape(M.shape)
    return _gauss_jordan(M)


def _cholesky_rows(panel: Matrix, first: Array | int) -> Matrix:
    """Rows of the upper factor, from the rows of a symmetric matrix that begin at `first`."""

    def eliminate(k: Array, panel: Matrix) -> Matrix:
        row, column = _take(panel, k, 1, -3), _take(panel, first + k, 1, -2)
        scale, below = lax.rsqrt(_take(row, first + k, 1, -2)), _offsets(panel, k)
        multiplier = jnp.where(below > 0, column * scale, jnp.where(below < 0, 0, -1))
        return jnp.where(below == 0, 0, panel) - multiplier * (row * scale)

    return lax.fori_loop(0, rows(panel), eliminate, panel)


def _cholesky_remainder(M: Matrix) -> Matrix:
    """M - U'U for the factor U, a panel of rows at a time."""
    panels = -(-rows(M) // _PANEL)
    M, size = _padded(M, panels)

    def eliminate(k: Array, M: Matrix) -> Matrix:
        U = _cholesky_rows(_take(M, k * size, size, -3), k * size)
        return M - mul(t(U), U)

    return lax.fori_loop(0, panels, eliminate, M)


@jax.jit
def is_positive_definite(M: Matrix) -> Flag:
    """Whether a symmetric matrix has a Cholesky factor. One with no rows has."""
    if rows(M) == 0:
        return fill(M, True, bool)
    # In each of these, a pivot that is not positive leaves NaN.
    if lanes(M) > 1:
        return every(jnp.isfinite(_cholesky_rows(M, 0)))
    in_panels = on_cpu() and rows(M) >= _THREADED_CHOLESKY
    return every(jnp.isfinite(_cholesky_remainder(M) if in_panels else lapack.cholesky(M)))
