"""Sums and norms on stacks of matrices."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .extrema import max_over
from .floats import scale_of
from .products import mul
from .stacks import Flag, Matrix, Number, columns, constant, is_alone, lanes, regroup, rows

# On a CPU, jaxlib 0.10.2 hands a sum of this many entries to a library that is twenty times slower
# than a product if the last axis has length 1.
_FEWEST_BY_A_PRODUCT = 4096


def _is_slow_to_sum(X: Matrix) -> bool:
    return (
        lanes(X) == 1 and not is_alone(X) and X.size >= _FEWEST_BY_A_PRODUCT and X.dtype.kind == "f"
    )


def row_sums(X: Matrix) -> Matrix:
    if _is_slow_to_sum(X):
        return mul(X, constant(np.ones((columns(X), 1)), X))
    return jnp.sum(X, -2, keepdims=True)


def total(X: Matrix) -> Number:
    """The sum of each matrix's entries."""
    return jnp.sum(row_sums(X) if _is_slow_to_sum(X) else X, (-3, -2), keepdims=True)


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
