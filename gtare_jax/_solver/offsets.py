"""The linear and constant terms of the value, which take one linear solve once P is known.

With u = Kx + k and the value x'Px + 2p'x + c, the terms of the Hamilton-Jacobi-Isaacs equation that
are linear in x, and its condition on k, are n + m equations for p and k. docs/tracking.md has them.
They are solved together, because forming A + BK would lose digits to a large gain.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._game.affine import are_impossible, homogeneous
from .._game.assembly import Parts, equation_from
from .._game.equation import cross_weight, input_weight
from .._linalg.division import invert, left_divide
from .._primitives.floats import epsilon
from .._primitives.matrices import eye_like, padded, size_of
from .._primitives.products import matmul
from .._runtime.batching import may_be_any
from .._runtime.chunks import from_stacks, to_stacks
from .._runtime.masking import all_finite, only_where
from .._solution.solution import Solution
from .._solution.status import Status, first_failure

# The errors that P, K and the products of the data are taken to have, as multiples of eps.
_ROUNDINGS = 16
# Up to this condition number for each unknown, the offsets keep about eleven digits of their terms.
_EASY_CONDITION = 1e3


class Offsets(NamedTuple):
    """The affine terms of the solution, each as a matrix for each game."""

    p: Array
    k: Array
    c: Array
    average_cost: Array
    regular: Array  # whether their equations have one solution, and it is accurate


class LinearTerms(NamedTuple):
    """The equations M [p; k] + b = 0, and what the constant term needs."""

    M: Array
    b: Array
    ahead: Array  # the part of M's first n columns by which the next step's p enters
    R: Array  # R(P)
    bias: Array  # as it counts after the discount
    noise_cost: Array  # the cost for each unit of time if p and k were zero
    rate: Array  # of the discount: rho, or in discrete time 1 - exp(-rho)

    def cost_rate(self, p: Array, k: Array) -> Array:
        """The cost for each unit of time that does not depend on the state."""
        return self.noise_cost + 2 * matmul(p.mT, self.bias) - matmul(k.mT, matmul(self.R, k))


def linear_terms(parts: Parts) -> LinearTerms:
    """Set up the equations for p and k.

    In discrete time the P among the parts is the next step's.
    """
    n = parts["A"].shape[-1]
    eq, extras = equation_from(homogeneous(parts))
    one = jnp.ones_like(eq.A[..., :1, :1])
    rho = extras.get("discount_rate", 0 * one)
    weight, rate = (one, rho) if eq.h is None else (jnp.exp(-rho), -jnp.expm1(-rho))
    stacked, P = to_stacks((eq, weight * extras["P"]))
    G, S, R = from_stacks(
        (stacked.open_loop(P) + stacked.Q, cross_weight(stacked, P), input_weight(stacked, P))
    )
    A, B, K = eq.A[..., :n, :n], eq.B[..., :n, :], extras["K"][..., :n]
    M = jnp.block([[weight * A.mT - rate * eye_like(A), -matmul(K.mT, R)], [weight * B.mT, R]])
    ahead = padded(eye_like(A), (0, B.shape[-1])) * one
    if eq.h is not None:
        ahead = weight * (ahead + jnp.concatenate([A.mT, B.mT], -2))
    noise_cost = G[..., n:, n:]
    if "W" in extras:
        noise_cost += jnp.sum(from_stacks(P) * extras["W"], (-2, -1), keepdims=True)
    b = jnp.concatenate([G[..., :n, n:], S[..., n:]], -2)
    return LinearTerms(M, b, ahead, R, weight * eq.A[..., :n, n:], noise_cost, rate)


def root_of(M: Array, b: Array) -> tuple[Array, Array]:
    """Solve My + b = 0, and say whether M is nonsingular. Where it is not, y is zero."""
    inverse, singular = invert(M)
    return left_divide(*only_where(~singular, (M, inverse, -b))), ~singular


def _are_accurate(parts: Parts, terms: LinearTerms, inverse: Array, y: Array) -> Array:
    """Whether p, k and the cost rate are within tolerance, by the bound of Skeel (1979)."""
    n, eps = parts["A"].shape[-1], epsilon(y)
    sizes = jax.tree.map(abs, linear_terms(jax.tree.map(abs, parts)))
    error = _ROUNDINGS * eps * matmul(abs(inverse), matmul(sizes.M, abs(y)) + sizes.b)
    (p, k), (in_p, in_k) = (jnp.split(X, [n], -2) for X in (y, error))
    in_cost = 2 * matmul(in_p.mT, abs(terms.bias)) + 2 * matmul(in_k.mT, abs(matmul(terms.R, k)))
    cost = abs(terms.cost_rate(p, k)) + eps**0.25 * abs(terms.noise_cost)
    pairs = (in_p, p), (in_k, k), (in_cost, cost)
    each = [size_of(error) <= 4 * eps**0.5 * size_of(X) for error, X in pairs]
    return (each[0] & each[1] & each[2])[..., 0, 0]


def offsets_of(parts: Parts) -> Offsets:
    """For parts that hold P and the gains. The average cost of a discounted game is left at 0."""
    terms = linear_terms(parts)
    inverse, singular = invert(terms.M)
    both = left_divide(*only_where(~singular, (terms.M, inverse, -terms.b)))
    # Well-conditioned equations lose digits only where their terms cancel, as in exact tracking.
    condition = jnp.sum(abs(inverse * terms.M.mT), (-2, -1)) / terms.M.shape[-1]
    easy = condition <= _EASY_CONDITION
    check = functools.partial(_are_accurate, *lax.stop_gradient((parts, terms, inverse, both)))
    accurate = easy | lax.cond(may_be_any(~easy), check, lambda: easy)

    p, k = jnp.split(both, [parts["A"].shape[-1]], -2)
    cost_rate, is_discounted = terms.cost_rate(p, k), terms.rate > 0
    c = jnp.where(is_discounted, cost_rate / jnp.where(is_discounted, terms.rate, 1), 0)
    return Offsets(p, k, c, jnp.where(is_discounted, 0, cost_rate), accurate & ~singular)


def input_status(parts: Parts) -> Array:
    """Whether a whole game's data are possible and finite."""
    return first_failure(
        (~are_impossible(parts), Status.INVALID_INPUT),
        (all_finite(parts, parts["A"].ndim - 2), Status.NONFINITE_INPUT),
    )


def masked(parts: Parts, usable: Array) -> Parts:
    """Zeros, with no derivative, for each game that is not usable. It keeps a step of 1."""
    return {name: only_where(usable, X, int(name == "h")) for name, X in parts.items()}


def status_with(found: Offsets, status: Array) -> Array:
    """The final status of games whose quadratic part has the given one."""
    return first_failure(
        (status == 0, status),
        (found.regular, Status.PRECISION_EXHAUSTED),
        (all_finite(found, status.ndim), Status.OUT_OF_RANGE),
    )


def completed(solution: Solution, status: Array, found: Offsets) -> Solution:
    """The solution with its offsets, its final status, and all the batch's axes."""
    m1 = solution.K1.shape[-2]
    numbers = {name: getattr(solution, name) for name in ("residual", "steps")}
    fields = {name: getattr(solution, name) for name in ("P", "K1", "K2")}
    fields = {name: lax.broadcast_to_rank(X, status.ndim + 2) for name, X in fields.items()}
    fields |= {"k1": found.k[..., :m1, 0], "k2": found.k[..., m1:, 0], "p": found.p[..., 0]}
    fields |= {"c": found.c[..., 0, 0], "average_cost": found.average_cost[..., 0, 0]}
    fields = only_where(status == 0, fields, jnp.nan)
    fields |= {
        name: lax.broadcast_to_rank(X, status.ndim) + jnp.zeros_like(status, X.dtype)
        for name, X in numbers.items()
    }
    return dataclasses.replace(solution, **fields, status=status, success=status == 0)
