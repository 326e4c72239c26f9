"""The matrix exponential and its Gramian, for any stiffness, from products alone."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .products import mul
from .stacks import Matrix, identity, t

# The first step is this many halvings shorter than half the digits ask for, which keeps
# them all up to |A| h = 2^24.
STIFFNESS_BITS = 24


@jax.jit
def flows(A: Matrix, h: Array, M: Matrix | None = None) -> tuple[Matrix, Matrix | None]:
    """E = exp(As), and the integral of exp(A'u) M exp(Au) over [0, s], for s = h, h/2, h/4, ...

    They lie along a new first axis, which has at least `STIFFNESS_BITS` entries. Both start from
    a tiny step and double it a fixed number of times, so they differentiate in reverse mode.
    Carrying E - I keeps the digits that E itself would round away. The library's `expm` would
    need exp(-A'h) for the integral, which overflows in a stiff loop.
    """
    halvings = jnp.finfo(A.dtype).nmant // 2 + STIFFNESS_BITS
    tiny = h * 2.0**-halvings
    X = A * tiny

    def double(state: tuple[Matrix, Matrix | None], _: None) -> tuple[tuple, tuple]:
        F, W = state
        E = F + identity(F)
        F, W = 2 * F + mul(F, F), None if W is None else W + mul(t(E), W, E)
        return (F, W), (F + identity(F), W)

    W = None if M is None else tiny * (M + (mul(t(X), M) + mul(M, X)) / 2)
    return lax.scan(double, (X + mul(X, X) / 2, W), length=halvings, reverse=True)[1]
