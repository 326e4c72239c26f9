"""The linear and constant terms of the value, which take one linear solve once P is known.

With u = Kx + k and the value x'Px + 2p'x + c, the terms of the Hamilton-Jacobi-Isaacs equation that
are linear in x, and its condition on k, are n + m equations for p and k. docs/tracking.md has them.
They are solved together, because forming A + BK would lose digits to a large gain.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._game.affine import are_impossible, homogeneous
from .._game.assembly import Parts, equation_from, whole_parts
from .._game.equation import cross_weight, input_weight
from .._game.game import Game
from .._linalg.division import invert, left_divide
from .._primitives.matrices import eye_like, padded
from .._primitives.products import matmul
from .._runtime.chunks import from_stacks, to_stacks
from .._runtime.compiling import jit_with_bounded_cache
from .._runtime.masking import all_finite, only_where
from .._runtime.sharding import broadcast, on_each_device
from .._solution.solution import Solution
from .._solution.status import Status, first_failure


class Offsets(NamedTuple):
    """The affine terms of the solution, each as a matrix for each game."""

    p: Array
    k: Array
    c: Array
    average_cost: Array
    regular: Array  # whether their equations have one solution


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


def _of_one_regime(parts: Parts) -> Offsets:
    terms = linear_terms(parts)
    both, regular = root_of(terms.M, terms.b)
    p, k = jnp.split(both, [parts["A"].shape[-1]], -2)
    cost_rate, is_discounted = terms.cost_rate(p, k), terms.rate > 0
    c = jnp.where(is_discounted, cost_rate / jnp.where(is_discounted, terms.rate, 1), 0)
    return Offsets(p, k, c, jnp.where(is_discounted, 0, cost_rate), regular)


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


@jit_with_bounded_cache(32)
def with_offsets(game: Game, solution: Solution) -> Solution:
    """The solution of a whole game, from that of its quadratic part."""
    parts = whole_parts(game, P=solution.P, K1=solution.K1, K2=solution.K2)
    solver = lax.broadcast_to_rank(solution.status[..., None, None], parts["A"].ndim)

    def complete(inputs: tuple[Parts, Array]) -> tuple[Array, Offsets]:
        parts, solver = broadcast(inputs)
        own = input_status({k: X for k, X in parts.items() if k not in ("P", "K1", "K2")})
        status = jnp.where(own == 0, solver[..., 0, 0], own)
        found = _of_one_regime(masked(parts, status == 0))
        return status_with(found, status), found

    return completed(solution, *on_each_device(complete, (parts, solver)))
