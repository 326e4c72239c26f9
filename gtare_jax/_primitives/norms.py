"""Sums and norms on stacks of matrices."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .extrema import max_over
from .floats import scale_of
from .stacks import Flag, Matrix, Number, regroup, rows


def row_sums(X: Matrix) -> Matrix:
    return jnp.sum(X, -2, keepdims=True)


def total(X: Matrix) -> Number:
    """The sum of each matrix's entries."""
    return jnp.sum(X, (-3, -2), keepdims=True)


def every(X: Bool[Array, "... rows columns lanes"]) -> Flag:
    return jnp.all(X, (-3, -2), keepdims=True)


def largest_entry(X: Matrix) -> Number:
    """The largest magnitude of any entry, or zero for an empty matrix."""
    return max_over(jnp.abs(X), (-3, -2), keepdims=True, initial=0)


def diagonal(X: Matrix) -> Matrix:
    """The diagonal, as a column."""
    entries = regroup(X, rows(X) ** 2, 1)
    return lax.slice_in_dim(entries, 0, None, rows(X) + 1, X.ndim - 3)


def inner(X: Matrix, Y: Matrix) -> Number:
    """The sum of the products of corresponding entries."""
    return total(X * Y)


def squared_norm(X: Matrix) -> Number:
    return total((X * jnp.conj(X)).real)


def norm(X: Matrix) -> Number:
    """The Frobenius norm."""
    return jnp.sqrt(squared_norm(X))


def norm_in_range(X: Matrix) -> Number:
    """The Frobenius norm of a matrix whose squares may overflow or underflow."""
    unit = scale_of(total(jnp.abs(X)))
    return unit * norm(X * (1 / unit))
