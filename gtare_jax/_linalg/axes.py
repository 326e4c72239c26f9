"""Changes of state that put a symmetric matrix's eigenvectors on the axes."""

import jax.numpy as jnp

from .lapack import eigenvectors
from .loops import where_needed
from .products import mul
from .stacks import Flag, Matrix, identity, symmetric, t


def principal_axes(M: Matrix, wanted: Flag) -> Matrix:
    """The eigenvectors of M as columns where `wanted`, and elsewhere the identity."""
    return where_needed(
        wanted,
        lambda: eigenvectors(jnp.where(wanted, M, 0)),
        jnp.broadcast_to(identity(M), M.shape),
    )


def turn_back(P: Matrix, K: Matrix, inverse: Matrix) -> tuple[Matrix, Matrix]:
    """A value and a gain in the state x, from those in the state `inverse` x."""
    return symmetric(mul(t(inverse), P, inverse)), mul(K, inverse)
