"""Matrix sums and products in double-double arithmetic.

A value is the unevaluated sum of two matrices (Dekker, 1971). No wider type is needed, so it
serves float32 on any device as well.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from . import products
from .floats import power_of_two
from .stacks import Matrix, columns, lanes


class Twofold(NamedTuple):
    high: Matrix
    low: Matrix


# The product of two stacks: a plain one, or one of those here.
Product: TypeAlias = Callable[[Any, Any], Any]


def of(X: Matrix | Twofold) -> Twofold:
    return X if isinstance(X, Twofold) else Twofold(X, jnp.zeros_like(X))


def _head(X: Matrix, axis: int, bits: int) -> Matrix:
    """X rounded to `bits` binary digits below the largest entry along `axis`."""
    largest = jnp.max(jnp.abs(X), axis=axis, keepdims=True, initial=0)
    unit = jnp.maximum(power_of_two(largest) * 2.0 ** (1 - bits), jnp.finfo(X.dtype).tiny)
    return jnp.round(X / unit) * unit


def _sum(A: Twofold, B: Twofold) -> Twofold:
    (a, a_low), (b, b_low) = A, B
    high = a + b
    b_kept = high - a
    lost = (a - (high - b_kept)) + (b - b_kept)
    return Twofold(high, lost + (a_low + b_low))


@jax.jit
def add(A: Matrix | Twofold, B: Matrix | Twofold) -> Twofold:
    return _sum(of(A), of(B))


def _leading_half(X: Matrix) -> Matrix:
    """Each entry with half its bits, so that the product of any two is exact."""
    info = jnp.finfo(X.dtype)
    integer = np.dtype(f"int{info.bits}")
    kept = integer.type(-1 << (info.nmant // 2 + 1))
    return lax.bitcast_convert_type(lax.bitcast_convert_type(X, integer) & kept, X.dtype)


@jax.jit
def mul_entrywise(A: Matrix | Twofold, B: Matrix | Twofold) -> Twofold:
    """With twice the working digits in every term of every sum."""
    a, a_low = (X[..., :, :, None, :] for X in of(A))
    b, b_low = (X[..., None, :, :, :] for X in of(B))
    # The leading products are exact, so it does not matter which of them the compiler fuses.
    a_head, b_head = _leading_half(a), _leading_half(b)
    a_tail, b_tail = a - a_head, b - b_head
    terms = _sum(Twofold(a_head * b_head, a_tail * b_tail), Twofold(a_head * b_tail, a * b_low))
    terms = _sum(terms, Twofold(a_tail * b_head, a_low * (b + b_low)))
    zero = jnp.zeros((), a.dtype)
    return lax.reduce(terms, Twofold(zero, zero), _sum, (a.ndim - 3,))


@jax.jit
def mul(A: Matrix | Twofold, B: Matrix | Twofold) -> Twofold:
    """Faster, with half as many digits again as the working type, counted from the largest terms.

    Each factor is cut into a head with so few bits that the product of the heads is exact, and a
    small tail (Ozaki, Ogita, Oishi and Rump, 2012). That takes three ordinary products.
    """
    (a, a_low), (b, b_low) = A, B = of(A), of(B)
    if lanes(a) > 1:
        return mul_entrywise(A, B)
    # The products of two heads, and every partial sum of them, must fit the mantissa.
    carry_bits = math.ceil(math.log2(max(columns(a), 1)))
    bits = (jnp.finfo(a.dtype).nmant + 1 - carry_bits) // 2
    a_head, b_head = _head(a, -2, bits), _head(b, -3, bits)
    a_tail, b_tail = (a - a_head) + a_low, (b - b_head) + b_low
    low = products.mul(a_head, b_tail) + products.mul(a_tail, b + b_low)
    return Twofold(products.mul(a_head, b_head), low)


def rounded(X: Matrix | Twofold) -> Matrix:
    return X.high + X.low if isinstance(X, Twofold) else X
