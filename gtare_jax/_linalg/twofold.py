"""Matrix sums and products with half as many digits again as the working type.

A value is the unevaluated sum of two matrices. For a product, each factor is cut into a head
with so few bits that the product of the heads is exact, and a small tail (the error-free
splitting of Ozaki, Ogita, Oishi and Rump). It takes three ordinary products and no wider type,
so it serves float32 on any device as well.
"""

import math
from typing import NamedTuple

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


def _parts(X: Matrix | Twofold) -> Twofold:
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
    return _sum(_parts(A), _parts(B))


def _leading_half(X: Matrix) -> Matrix:
    """Each entry with half its bits, so that the product of any two is exact."""
    info = jnp.finfo(X.dtype)
    integer = np.dtype(f"int{info.bits}")
    kept = integer.type(-1 << (info.nmant // 2 + 1))
    return lax.bitcast_convert_type(lax.bitcast_convert_type(X, integer) & kept, X.dtype)


def _mul_across_lanes(A: Twofold, B: Twofold) -> Twofold:
    """Entries are cut one by one and summed in twofold, which makes a single kernel."""
    a, a_low = (X[..., :, :, None, :] for X in A)
    b, b_low = (X[..., None, :, :, :] for X in B)
    a_head, b_head = _leading_half(a), _leading_half(b)
    low = a_head * ((b - b_head) + b_low) + ((a - a_head) + a_low) * (b + b_low)
    zero = jnp.zeros((), a.dtype)
    return lax.reduce(Twofold(a_head * b_head, low), Twofold(zero, zero), _sum, (low.ndim - 3,))


@jax.jit
def mul(A: Matrix | Twofold, B: Matrix | Twofold) -> Twofold:
    (a, a_low), (b, b_low) = A, B = _parts(A), _parts(B)
    if lanes(a) > 1:
        return _mul_across_lanes(A, B)
    # The products of two heads, and every partial sum of them, must fit the mantissa.
    carry_bits = math.ceil(math.log2(max(columns(a), 1)))
    bits = (jnp.finfo(a.dtype).nmant + 1 - carry_bits) // 2
    a_head, b_head = _head(a, -2, bits), _head(b, -3, bits)
    a_tail, b_tail = (a - a_head) + a_low, (b - b_head) + b_low
    low = products.mul(a_head, b_tail) + products.mul(a_tail, b + b_low)
    return Twofold(products.mul(a_head, b_head), low)


def rounded(X: Matrix | Twofold) -> Matrix:
    return X.high + X.low if isinstance(X, Twofold) else X
