"""Changes of state that put a symmetric matrix's eigenvectors on the axes.

A system whose value is huge in an oblique direction loses its digits to cancellation. With that
direction on an axis it is only badly scaled, which costs nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .floats import epsilon, unit_of
from .lapack import eigenvectors
from .loops import where_needed
from .norms import diagonal, largest_entry
from .products import mul
from .stacks import Flag, Matrix, identity, symmetric, t


class Basis(NamedTuple):
    """The old state is T times the new one.

    T is orthogonal but for a scaling on each side, so it rounds a system as a rotation does.
    """

    T: Matrix
    inverse: Matrix

    @classmethod
    def of_units(cls, state: Matrix) -> "Basis":
        return cls(state * identity(state), identity(state) / state)

    def after_units(self, state: Matrix) -> "Basis":
        """The same new state, for an old one that is `state` times this basis's."""
        return Basis(state * self.T, self.inverse / t(state))

    def form(self, X: Matrix) -> Matrix:
        """A quadratic form in the new state."""
        return mul(t(self.T), X, self.T)

    def old_form(self, X: Matrix) -> Matrix:
        """A quadratic form of the new state, in the old one."""
        return mul(t(self.inverse), X, self.inverse)


def principal_axes(M: Matrix, wanted: Flag) -> Matrix:
    """The eigenvectors of M as columns where `wanted`, and elsewhere the identity."""
    return where_needed(
        wanted,
        lambda: eigenvectors(jnp.where(wanted, M, 0)),
        jnp.broadcast_to(identity(M), M.shape),
    )


def units_for(sizes: Matrix, floor: float) -> Matrix:
    """Those in which a form with this diagonal has one near 1, down to `floor` of the largest."""
    largest = largest_entry(sizes)
    sizes = jnp.where(sizes == 0, largest, jnp.maximum(jnp.abs(sizes), floor * largest))
    return unit_of(lax.rsqrt(sizes))


def normalizing(X: Matrix, insist: Flag | bool = False) -> tuple[Basis, Flag]:
    """A basis in which a finite symmetric X has a diagonal near 1, and whether X is oblique.

    If it is, or with `insist`, the basis makes it diagonal too. Otherwise that is not worth the
    rounding, which would mix fast states into slow ones.
    """
    eps = epsilon(X)
    outer = units_for(diagonal(X), float(jnp.finfo(X.dtype).tiny) ** 0.9)
    X = outer * X * t(outer)
    U = eigenvectors(X)
    values = jnp.abs(diagonal(mul(t(U), X, U)))
    oblique = insist | (jnp.min(values, -3, keepdims=True) < eps**0.25 * largest_entry(values))
    U, inner = jnp.where(oblique, U, identity(U)), jnp.where(oblique, units_for(values, eps), 1)
    return Basis(U * t(inner), t(U) / inner).after_units(outer), oblique


def turn_back(P: Matrix, K: Matrix, basis: Basis) -> tuple[Matrix, Matrix]:
    """A value and a gain in the old state, from those in the new one."""
    return symmetric(basis.old_form(P)), mul(K, basis.inverse)
