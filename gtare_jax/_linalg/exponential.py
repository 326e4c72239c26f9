"""The matrix exponential and its Gramian, for any stiffness, from products alone."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .products import mul
from .stacks import Matrix, identity, t

# The first step is this many halvings shorter than half the digits ask for, which keeps
# them all up to |A| h = 2^24.
_STIFFNESS_BITS = 24


@jax.jit
def flow(A: Matrix, h: Array, M: Matrix | None = None) -> tuple[Matrix, Matrix | None]:
    """E = exp(Ah), and the integral of exp(A's) M exp(As) over [0, h].

    Both start from a tiny step and double it a fixed number of times, so they differentiate in
    reverse mode. Carrying E - I keeps the digits that E itself would round away. The library's
    `expm` would need exp(-A'h) for the integral, which overflows in a stiff loop.
    """
    halvings = jnp.finfo(A.dtype).nmant // 2 + _STIFFNESS_BITS
    tiny = h * 2.0**-halvings
    X = A * tiny

    def double(state: tuple[Matrix, Matrix | None], _: None) -> tuple[tuple, None]:
        F, W = state
        E = F + identity(F)
        return (2 * F + mul(F, F), None if W is None else W + mul(t(E), W, E)), None

    W = None if M is None else tiny * (M + (mul(t(X), M) + mul(M, X)) / 2)
    (F, W), _ = lax.scan(double, (X + mul(X, X) / 2, W), length=halvings)
    return F + identity(F), W
