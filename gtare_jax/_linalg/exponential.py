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


# Reverse mode keeps one state for each of so many rounds, and computes those between again.
_ROUNDS = 5


def _first_step(A: Matrix, h: Array, M: Matrix | None) -> tuple[_Flow, int]:
    """A tiny step's flow, with E - I in place of E, and how often it must be doubled.

    That number is fixed, so that the flow differentiates in reverse mode. Carrying E - I keeps the
    digits that E itself would round away. The library's `expm` would need exp(-A'h) for the
    integral, which overflows in a stiff loop.
    """
    halvings = -(-(jnp.finfo(A.dtype).nmant // 2 + STIFFNESS_BITS) // _ROUNDS) * _ROUNDS
    tiny = h * 2.0**-halvings
    X = A * tiny
    W = None if M is None else tiny * (M + (mul(t(X), M) + mul(M, X)) / 2)
    return (X + mul(X, X) / 2, W), halvings


def _double(state: _Flow, _: None) -> tuple[_Flow, _Flow]:
    F, W = state
    E = F + identity(F)
    F, W = 2 * F + mul(F, F), None if W is None else W + mul(t(E), W, E)
    return (F, W), (F + identity(F), W)


@jax.jit
def flow(A: Matrix, h: Array, M: Matrix | None = None) -> _Flow:
    """E = exp(Ah), and the integral of exp(A'u) M exp(Au) over [0, h]."""
    first, halvings = _first_step(A, h, M)

    def one_round(state: _Flow, _: None) -> tuple[_Flow, None]:
        return lax.scan(jax.checkpoint(_double), state, length=halvings // _ROUNDS)[0], None

    F, W = lax.scan(jax.checkpoint(one_round), first, length=_ROUNDS)[0]
    return F + identity(F), W


@jax.jit
def flows(A: Matrix, h: Array, M: Matrix | None = None) -> _Flow:
    """`flow` for h, h/2, h/4, ..., along a new first axis of at least `STIFFNESS_BITS` entries."""
    first, halvings = _first_step(A, h, M)
    return lax.scan(_double, first, length=halvings, reverse=True)[1]
