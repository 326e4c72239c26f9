"""The matrix exponential and its Gramian, by scaling and squaring with a Taylor series.

It uses only products, and it serves stiff systems too.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._primitives.extrema import maximum, minimum
from .._primitives.floats import epsilon, ratio
from .._primitives.norms import largest_entry
from .._primitives.products import mul
from .._primitives.stacks import Flag, Matrix, Number, identity, t

# The interval is halved once for every two bits of the mantissa, and this many times more.
STIFFNESS_BITS = 24
# The order of the Taylor series for that step.
_ORDER = 4
# Reverse mode keeps one state for each of so many rounds, and computes those between again.
_ROUNDS = 5

_Flow: TypeAlias = tuple[Matrix, Matrix | None]


def _halvings(A: Matrix) -> int:
    """How often the interval is halved. The count is fixed, so that reverse mode can be used."""
    return -(-(jnp.finfo(A.dtype).nmant // 2 + STIFFNESS_BITS) // _ROUNDS) * _ROUNDS


def estimate_radius(A: Matrix, squarings: int = 4) -> Number:
    """Estimate the spectral radius as the kth root of the largest entry of |A|^k, k = 2^squarings.

    Unlike a norm, it hardly depends on the scaling of the states.
    """
    power, rate = jnp.abs(lax.stop_gradient(A)), 1
    for done in range(squarings + 1):
        size = largest_entry(power)
        rate, power = rate * size**0.5**done, ratio(power, size)
        power = mul(power, power)
    return jnp.asarray(rate)


def is_series_accurate(A: Matrix, h: Array) -> Flag:
    """Whether the Taylor series is accurate: up to |A| h = 8e11 in float64, and 1e9 in float32."""
    return ~(
        estimate_radius(A) * jnp.abs(h) > 2.0 ** _halvings(A) * epsilon(A) ** (1 / (_ORDER + 1))
    )


def is_exponential_accurate(A: Matrix, h: Array) -> Flag:
    """Whether exp(Ah) has about half its digits or more.

    An undamped mode gains one rounding error for each radian that it turns. A mode that dies out
    gains none.
    """
    A, h = lax.stop_gradient((A, h))
    most = 4 * epsilon(A) ** -0.5
    lasting = flow(A, minimum(h, most / estimate_radius(A)))[0]
    turning = estimate_radius(mul(A, lasting)) / maximum(estimate_radius(lasting), 1)
    return is_series_accurate(A, h) & ~(turning * h > most)


def _first_step(A: Matrix, h: Array, M: Matrix | None) -> _Flow:
    """A tiny step's flow, with E - I in place of E.

    That keeps the digits that E itself would round away. JAX's `expm` would need exp(-A'h) for the
    integral, which overflows in a stiff loop.
    """
    tiny = h * 2.0 ** -_halvings(A)
    X = A * tiny
    F, W = X, M
    for k in range(_ORDER, 1, -1):
        F = X + mul(X, F) / k
        W = None if M is None or W is None else M + (mul(t(X), W) + mul(W, X)) / k
    return F, None if W is None else tiny * W


def _where_accurate(
    compute: Callable[[_Flow], _Flow], A: Matrix, h: Array, M: Matrix | None
) -> _Flow:
    """Apply `compute` to the first step.

    If that step is too long, give NaN with zero derivatives.
    """
    possible = is_series_accurate(A, h)
    found = compute(_first_step(A, jnp.where(possible, h, 0), M))
    return jax.tree.map(
        lambda X: jnp.where(lax.broadcast_to_rank(possible, X.ndim), X, jnp.nan), found
    )


def _double(state: _Flow, _: None) -> tuple[_Flow, _Flow]:
    F, W = state
    E = F + identity(F)
    F, W = 2 * F + mul(F, F), None if W is None else W + mul(t(E), W, E)
    return (F, W), (F + identity(F), W)


@jax.jit
def flow(A: Matrix, h: Array, M: Matrix | None = None) -> _Flow:
    """E = exp(Ah), and the integral of exp(A'u) M exp(Au) over [0, h]."""

    def one_round(state: _Flow, _: None) -> tuple[_Flow, None]:
        return lax.scan(jax.checkpoint(_double), state, length=_halvings(A) // _ROUNDS)[0], None

    def doubled(first: _Flow) -> _Flow:
        F, W = lax.scan(jax.checkpoint(one_round), first, length=_ROUNDS)[0]
        return F + identity(F), W

    return _where_accurate(doubled, A, h, M)


@jax.jit
def flows(A: Matrix, h: Array, M: Matrix | None = None) -> _Flow:
    """`flow` for h, h/2, h/4, ..., along a new first axis of at least `STIFFNESS_BITS` entries."""

    def doubled(first: _Flow) -> _Flow:
        return lax.scan(_double, first, length=_halvings(A), reverse=True)[1]

    return _where_accurate(doubled, A, h, M)
