"""The shapes of plain matrices with any leading axes."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array


def eye_like(M: Array) -> Array:
    """The identity with as many columns as M, shaped to broadcast against it."""
    return lax.broadcast_to_rank(jnp.eye(M.shape[-1], dtype=M.dtype), M.ndim)


def padded(M: Array, rows: tuple[int, int] = (0, 0), columns: tuple[int, int] = (0, 0)) -> Array:
    """M with so many zeros before and after."""
    return jnp.pad(M, [(0, 0)] * (M.ndim - 2) + [rows, columns])
