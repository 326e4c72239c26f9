"""How far a given P is from solving the equation."""

from typing import Any

import jax
from jax import lax
from jaxtyping import Array, Float

from .._game.arrays import as_operand
from .._game.equation import cross_weight, input_weight, residual_at
from .._game.game import Game
from .._game.parts import to_equation
from .._linalg import lapack
from .._runtime.batching import from_stacks, on_single_lanes, to_stacks
from .._solver.derivatives import solve_with_inverse


@jax.jit
def _residual(game: Game, P: Array) -> Array:
    eq, extras = to_equation(game, P=P)
    eq, P = to_stacks((eq, extras["P"]))
    R = input_weight(eq, P)
    inverses = on_single_lanes(lapack.inverse, lax.stop_gradient(from_stacks(R)))
    K = -solve_with_inverse(R, to_stacks(inverses), cross_weight(eq, P))
    return from_stacks(residual_at(eq, P, K))


def residual(game: Game, P: Any) -> Float[Array, "*batch n n"]:
    """G(P) = PA + A'P + sum C'PC + Q - S(P)' R(P)^-1 S(P), for a symmetric n x n P."""
    return _residual(game, as_operand("P", P))
