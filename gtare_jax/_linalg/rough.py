"""Work that needs few digits, in float32 where that is faster.

It suits a correction whose residual is then evaluated in the working type. Iterating on those
reaches the same accuracy, and a problem too ill-conditioned for it fails its check.
"""

import jax.numpy as jnp

from .._runtime.platform import NEWER_JAX
from .stacks import Matrix, lanes, rows

# Smaller products gain too little to pay for the extra step that a stiff game then takes.
_SMALLEST = 32


def rough_type(like: Matrix) -> jnp.dtype:
    """The type in which rough work on the real stack `like` runs fastest."""
    # Older JAX spreads a float32 product across lanes over threads, and loses by it.
    pays = rows(like) >= _SMALLEST if lanes(like) == 1 else NEWER_JAX
    return jnp.dtype(jnp.float32) if pays else like.dtype
