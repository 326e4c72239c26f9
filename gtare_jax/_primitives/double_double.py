"""Matrix sums and products in double-double arithmetic.

A value is the unevaluated sum of two matrices (Dekker, 1971). No wider type is needed, so it
serves float32 on any device as well.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .stacks import Matrix


class DoubleDouble(NamedTuple):
    high: Matrix
    low: Matrix


# A product of two stacks, in working precision or in double-double.
Product: TypeAlias = Callable[[Any, Any], Any]


def of(X: Matrix | DoubleDouble) -> DoubleDouble:
    if isinstance(X, DoubleDouble):
        return X
    # XLA regroups sums that hold two constants, which changes their rounding errors.
    return DoubleDouble(lax.optimization_barrier(X), jnp.zeros_like(X))


def two_sum(a: Any, b: Any) -> DoubleDouble:
    """The exact sum of two arrays, which may be NumPy's."""
    high = a + b
    # XLA would simplify `high - a` to b if a is a constant.
    minus_b = a - high
    return DoubleDouble(high, (a - (high + minus_b)) + (b + minus_b))


def _sum(A: DoubleDouble, B: DoubleDouble) -> DoubleDouble:
    high, lost = two_sum(A.high, B.high)
    return DoubleDouble(high, lost + (A.low + B.low))


@jax.jit
def add(A: Matrix | DoubleDouble, B: Matrix | DoubleDouble) -> DoubleDouble:
    return _sum(of(A), of(B))


def _leading_half(X: Matrix) -> Matrix:
    """Each entry cut to the leading half of its bits, so that the product of any two is exact."""
    info = jnp.finfo(X.dtype)
    integer = np.dtype(f"int{info.bits}")
    kept = integer.type(-1 << (info.nmant // 2 + 1))
    return lax.bitcast_convert_type(lax.bitcast_convert_type(X, integer) & kept, X.dtype)


def times(A: DoubleDouble, B: DoubleDouble) -> DoubleDouble:
    """The products of corresponding entries."""
    (a, a_low), (b, b_low) = A, B
    # The leading products are exact, so it does not matter which of them the compiler fuses.
    a_head, b_head = _leading_half(a), _leading_half(b)
    a_tail, b_tail = a - a_head, b - b_head
    terms = _sum(
        DoubleDouble(a_head * b_head, a_tail * b_tail), DoubleDouble(a_head * b_tail, a * b_low)
    )
    return _sum(terms, DoubleDouble(a_tail * b_head, a_low * (b + b_low)))


def summed(X: DoubleDouble, axes: Sequence[int]) -> DoubleDouble:
    zero = jnp.zeros((), X.high.dtype)
    return lax.reduce(X, DoubleDouble(zero, zero), _sum, axes)


@jax.jit
def mul(A: Matrix | DoubleDouble, B: Matrix | DoubleDouble) -> DoubleDouble:
    """The matrix product, with twice the working digits in every term of every sum."""
    left = DoubleDouble(*(X[..., :, :, None, :] for X in of(A)))
    right = DoubleDouble(*(X[..., None, :, :, :] for X in of(B)))
    return summed(times(left, right), (left.high.ndim - 3,))


def rounded(X: Matrix | DoubleDouble) -> Matrix:
    return X.high + X.low if isinstance(X, DoubleDouble) else X
