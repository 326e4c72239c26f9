"""Inverses, linear systems and tests of definiteness."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .matrix import Flag, Matrix, constant, every, fill, identity, lanes, rows, t

# In jaxlib 0.10 and 0.11, a LAPACK call on several matrices whose count times n^3 reaches this
# blocks a thread of the pool while it waits for others, and two such calls can deadlock.
_LAPACK_WORK_LIMIT = 200_000


def _call_library(routine: Callable[..., Array], *stacks: Matrix) -> Matrix:
    """Run a LAPACK-backed `routine` on stacks, in groups too small to deadlock."""
    n = rows(stacks[0])
    moved = [jnp.moveaxis(X, -1, -3) for X in stacks]
    batch = jnp.broadcast_shapes(*(X.shape[:-2] for X in moved))
    count = math.prod(batch)
    flat = [jnp.broadcast_to(X, batch + X.shape[-2:]).reshape(count, *X.shape[-2:]) for X in moved]
    largest = max(1, (_LAPACK_WORK_LIMIT - 1) // (n * n * sum(X.shape[-1] for X in flat)))

    def in_groups(*arrays: Array) -> Array:
        groups = -(-count // largest)
        size = -(-count // groups)
        padding = ((0, groups * size - count), (0, 0), (0, 0))
        grouped = [jnp.pad(X, padding).reshape(groups, size, *X.shape[1:]) for X in arrays]
        result = lax.map(lambda group: routine(*group), grouped)
        return result.reshape(-1, *result.shape[2:])[:count]

    if count <= largest:
        result = routine(*flat)
    else:
        result = lax.platform_dependent(*flat, cpu=in_groups, default=routine)
    return jnp.moveaxis(result.reshape(batch + result.shape[1:]), -3, -1)


@jax.jit
def solve(M: Matrix, B: Matrix) -> Matrix:
    """M^-1 B by LU with partial pivoting."""

    def routine(M: Array, B: Array) -> Array:
        # Factoring [M B] exchanges and eliminates the rows of B on the way.
        U, B = jnp.split(lax.linalg.lu(jnp.concatenate([M, B], -1))[0], [M.shape[-1]], -1)
        return lax.linalg.triangular_solve(U, B, left_side=True, lower=False)

    return B if rows(M) == 0 else _call_library(routine, M, B)


def pivoted_inverse(M: Matrix) -> Matrix:
    # LAPACK stores by columns, so transposing twice saves two copies.
    return t(solve(t(M), jnp.broadcast_to(identity(M), M.shape)))


def eigenvectors(M: Matrix) -> Matrix:
    """Of a finite symmetric matrix, as columns."""
    return lax.map(lambda M: lax.linalg.eigh(M)[0], M[..., 0].reshape(-1, *M.shape[-3:-1])).reshape(
        M.shape
    )


def _gauss_jordan(M: Matrix) -> tuple[Matrix, Flag]:
    """Invert in place without pivoting, and say whether every pivot was positive."""
    n = rows(M)
    index = constant(np.arange(n)[:, None], M)

    def eliminate(k: Array | int, state: tuple[Matrix, Flag]) -> tuple[Matrix, Flag]:
        M, positive = state
        row = lax.dynamic_index_in_dim(M, k, M.ndim - 3, allow_negative_indices=False)
        column = lax.dynamic_index_in_dim(M, k, M.ndim - 2, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, k, M.ndim - 2, allow_negative_indices=False)
        in_row = index == jnp.asarray(k).astype(M.dtype)
        in_column = jnp.swapaxes(in_row, -3, -2)
        update = jnp.where(in_row, -1, column) * (jnp.where(in_column, 1, row) / pivot)
        return jnp.where(in_row | in_column, 0, M) - update, positive & (pivot > 0)

    return lax.fori_loop(0, n, eliminate, (M, fill(M, True, bool)))


@jax.jit
def inverse(M: Matrix) -> Matrix:
    """M^-1, the quickest way.

    Across lanes that is without pivoting, which can lose digits or meet a zero. Whatever is
    built on it must be checked, and redone in the single-lane layout if the check fails.
    """
    return _gauss_jordan(M)[0] if lanes(M) > 1 and rows(M) > 0 else pivoted_inverse(M)


@jax.jit
def is_positive_definite(M: Matrix) -> Flag:
    """Whether a symmetric matrix has a Cholesky factor. One with no rows has."""
    if rows(M) == 0:
        return fill(M, True, bool)
    if lanes(M) > 1:
        return _gauss_jordan(M)[1]
    factor = _call_library(lambda M: lax.linalg.cholesky(M, symmetrize_input=False), M)
    return every(jnp.isfinite(factor))
