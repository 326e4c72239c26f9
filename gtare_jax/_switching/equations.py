"""The coupled Riccati equations G_i(P_i) + sum_j T_ij P_j = 0.

The regimes lie across the lanes, as in `_linalg/coupled.py`. T is the generator: the matrix of
rates, or in discrete time that of the probabilities less the identity. In discrete time G_i is
taken at the mean of the next regime's P.
"""

import dataclasses
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from .._game.affine import TERMS, discounted, lost_in_discounting
from .._game.assembly import Parts, assemble, lost_in_assembly
from .._game.equation import (
    Equation,
    Linearization,
    closed_loop,
    coupling,
    gain_residual_at,
    input_weight,
    residual_at,
)
from .._game.residual import linearize_accurately
from .._game.scaling import Scaling, apply, balance
from .._linalg.coupled import Coupled, ahead, mixed, worst
from .._primitives import double_double
from .._primitives.double_double import DoubleDouble
from .._primitives.elimination import inverse
from .._primitives.products import mul
from .._primitives.stacks import Matrix, identity

Tree = TypeVar("Tree")


def to_lanes(tree: Tree) -> Tree:
    """Stacks, from plain matrices whose last leading axis is the regime."""
    return jax.tree.map(lambda X: jnp.moveaxis(X, -3, -1), tree)


def from_lanes(tree: Tree) -> Tree:
    return jax.tree.map(lambda X: jnp.moveaxis(X, -1, -3), tree)


class Regimes(NamedTuple):
    """The game of each regime, and the generator of the jumps between them."""

    eq: Equation
    T: Matrix

    def ahead(self, P: Matrix) -> Matrix:
        return ahead(self.T, self.eq.h, P)

    def loop(self, K: Matrix) -> Coupled:
        """The closed loop, which is also the derivative of the equations."""
        return Coupled(closed_loop(self.eq, K), self.T)

    def residual(self, P: Matrix, K: Matrix) -> Matrix:
        """The residual of the equations for the cost of K. At K = K(P) it is theirs for P."""
        return residual_at(self.eq, self.ahead(P), K) + mixed(self.T, P)

    def gain_residual(self, P: Matrix, K: Matrix) -> Matrix:
        return gain_residual_at(self.eq, self.ahead(P), K)

    def weight(self, P: Matrix) -> Matrix:
        return input_weight(self.eq, self.ahead(P))

    def scaled(self, scaling: Scaling) -> "Regimes":
        return Regimes(apply(self.eq, scaling), self.T / scaling.rate)


def regimes_from(parts: Parts, errors: Parts, transitions: jax.Array) -> tuple[Regimes, Regimes]:
    """The equations with any discount folded in, and what they lack of the exact ones.

    `errors` is what some of the parts lack already.
    """
    parts = {name: X for name, X in parts.items() if name == "discount_rate" or name not in TERMS}
    stacks, errors = to_lanes((discounted(parts), lost_in_discounting(parts, errors)))
    eq, T = assemble(stacks), transitions[..., None]
    earlier = assemble({name: errors.get(name, 0 * X) for name, X in stacks.items() if name != "h"})
    low = jax.tree.map(jnp.add, earlier, dataclasses.replace(lost_in_assembly(stacks, eq), h=None))
    stay = int("h" in parts) * identity(T)
    lost = double_double.two_sum(T, lax.optimization_barrier(-stay)).low
    return Regimes(eq, T - stay), lax.stop_gradient(Regimes(low, lost))


def balance_all(regimes: Regimes) -> Scaling:
    """One scaling for all regimes, from the largest size of each entry."""
    return balance(jax.tree.map(lambda X: worst(jnp.abs(X)), regimes.eq))


def _mixed_accurately(T: DoubleDouble, P: Matrix) -> DoubleDouble:
    left = DoubleDouble(*(X[..., None, None, :, :, 0] for X in T))
    terms = double_double.times(left, double_double.of(P[..., None, :]))
    return double_double.summed(terms, (P.ndim,))


def linearize(
    regimes: Regimes, low: Regimes, P: Matrix, K: DoubleDouble, gain_residual: Matrix
) -> tuple[Linearization, DoubleDouble]:
    """Linearize `regimes + low` in double-double, and improve a gain with the given S(P) + R(P) K.

    The linearization's own P is the one that the dynamics act on.
    """
    eq, jumps = regimes.eq, _mixed_accurately(DoubleDouble(regimes.T, low.T), P)
    at = double_double.of(P)
    if eq.h is not None:
        at = double_double.add(*double_double.add(P, jax.tree.map(lambda X: eq.h * X, jumps)))
    R = input_weight(eq, at.high)
    R_inverse = inverse(R, pivot=True)
    K = double_double.add(*double_double.add(K, -mul(R_inverse, gain_residual)))
    # The jumps cancel against the other terms, so they join Q before anything is rounded.
    Q = double_double.add(DoubleDouble(eq.Q, low.eq.Q), jumps)
    high, rest = (dataclasses.replace(X, Q=part) for X, part in zip((eq, low.eq), Q, strict=True))
    point = linearize_accurately(high, rest, at.high, K, (R, R_inverse))
    if eq.h is not None:
        E = point.gain_residual + coupling(eq, at.low, point.L)
        point = point._replace(G=point.G + point.L(at.low), gain_residual=E)
    return point, K
