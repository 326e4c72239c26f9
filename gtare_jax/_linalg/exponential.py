"""The matrix exponential and its Gramian, for any stiffness, from products alone."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .products import mul
from .stacks import Matrix, identity, t

# The first step is this many halvings shorter than half the digits ask for, which keeps
# them all up to |A| h = 2^24.
STIFFNESS_BITS = 24


_Flow: TypeAlias = tuple[Matrix, Matrix | None]


def _double_up(A: Matrix, h: Array, M: Matrix | None) -> tuple[_Flow, _Flow]:
    """The last flow with E - I in place of E, and all of them.

    Both parts start from a tiny step and double it a fixed number of times, so they differentiate
    in reverse mode. Carrying E - I keeps the digits that E itself would round away. The library's
    `expm` would need exp(-A'h) for the integral, which overflows in a stiff loop.
    """
    halvings = jnp.finfo(A.dtype).nmant // 2 + STIFFNESS_BITS
    tiny = h * 2.0**-halvings
    X = A * tiny

    def double(state: _Flow, _: None) -> tuple[_Flow, _Flow]:
        F, W = state
        E = F + identity(F)
        F, W = 2 * F + mul(F, F), None if W is None else W + mul(t(E), W, E)
        return (F, W), (F + identity(F), W)

    W = None if M is None else tiny * (M + (mul(t(X), M) + mul(M, X)) / 2)
    return lax.scan(double, (X + mul(X, X) / 2, W), length=halvings, reverse=True)


@jax.jit
def flow(A: Matrix, h: Array, M: Matrix | None = None) -> _Flow:
    """E = exp(Ah), and the integral of exp(A'u) M exp(Au) over [0, h]."""
    F, W = _double_up(A, h, M)[0]
    return F + identity(F), W


@jax.jit
def flows(A: Matrix, h: Array, M: Matrix | None = None) -> _Flow:
    """`flow` for h, h/2, h/4, ..., along a new first axis of at least `STIFFNESS_BITS` entries."""
    return _double_up(A, h, M)[1]
