"""Questions about a given P or a given pair of gains."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from . import _batching, _blocks, _derivatives, _equation, _scaling
from ._batching import from_stacks, to_stacks
from ._blocks import Block, as_operand
from ._equation import Equation
from ._game import Game, equation_from, to_equation
from ._kernels import lapack, lyapunov
from ._kernels.lyapunov import Lyapunov
from ._kernels.matrix import Flag, Matrix, fill, identity

# A Lyapunov equation that is the answer itself is solved to all but the last digit or two.
_ALL_DIGITS = 0.9
# The witness of stability needs one digit.
_ROUGH = 0.05


@jax.jit
def _residual(game: Game, P: Array) -> Array:
    eq, extras = to_equation(game, P=P)
    eq, P = to_stacks((eq, extras["P"]))
    R = _equation.input_weight(eq, P)
    inverses = _batching.on_single_lanes(lapack.inverse, lax.stop_gradient(from_stacks(R)))
    K = -_derivatives.solve_with_inverse(R, to_stacks(inverses), _equation.cross_weight(eq, P))
    return from_stacks(_equation.residual_at(eq, P, K))


def residual(game: Game, P: Any) -> Float[Array, "*batch n n"]:
    """G(P) = PA + A'P + sum C'PC + Q - S(P)' R(P)^-1 S(P), for a symmetric n x n P."""
    return _residual(game, as_operand("P", P))


def _examine(problem: tuple[Lyapunov, Matrix]) -> tuple[Flag, Matrix]:
    """Whether the system is mean-square stable, and units in which it is balanced."""
    L, M = problem
    no_inputs = L.A[..., :0, :]
    alone = Equation(L.A, no_inputs, M, no_inputs[..., :0, :, :], None, L.C, None, maximizers=0)
    state = _scaling.balance(alone).state
    L = Lyapunov(L.A, L.C).scaled(state)
    X, _ = lyapunov.solve(L, jnp.broadcast_to(identity(M), M.shape), fill(M, _ROUGH))
    return lyapunov.proves_stability(L, X), state


def _stability(L: Lyapunov, M: Array) -> tuple[Array, Array]:
    def examine_batch(problems: tuple[Lyapunov, Array]) -> tuple[Array, Array]:
        count, n, _ = problems[1].shape
        return _batching.map_chunks(_examine, problems, _batching.layout_for(count, n, quick=True))

    return _batching.over_problems(examine_batch, lax.stop_gradient((L, M)))


def _solve_if_stable(L: Lyapunov, M: Array, stable: Array, state: Array) -> Array:
    X = _derivatives.solve_lyapunov(L, M, state, stable, _ALL_DIGITS)
    return jnp.where(stable, X, jnp.nan)


def _loop_and_cost(eq: Equation, K: Array) -> tuple[Lyapunov, Array]:
    eq, K = to_stacks((eq, K))
    return from_stacks((_equation.closed_loop(eq, K), _equation.running_cost(eq, K)))


@jax.jit
def _cost(game: Game, K1: Array | None, K2: Array | None) -> Array:
    eq, extras = to_equation(game, K1=K1, K2=K2)
    stable, state = _stability(*_loop_and_cost(eq, extras["K"]))
    L, M = _loop_and_cost(*_derivatives.only_where(stable, (eq, extras["K"])))
    return _solve_if_stable(L, M, stable, state)


def cost(game: Game, K1: Any = None, K2: Any = None) -> Float[Array, "*batch n n"]:
    """The X with J = x'Xx under u1 = K1 x and u2 = K2 x.

    It solves L_K(X) + Q + K'S + S'K + K'RK = 0. K1 is m1 x n and K2 is m2 x n; `None` is the
    zero gain. Where the loop is not mean-square stable X is NaN, with zero derivatives.
    """
    return _cost(game, as_operand("K1", K1), as_operand("K2", K2))


@jax.jit
def _is_stable(game: Game, K1: Array | None, K2: Array | None) -> Array:
    eq, extras = to_equation(game, K1=K1, K2=K2)
    L, M = _loop_and_cost(eq, extras["K"])
    return _stability(L, jnp.zeros_like(M))[0][..., 0, 0]


def is_mean_square_stable(game: Game, K1: Any = None, K2: Any = None) -> Bool[Array, "*batch"]:
    """Whether E|x|^2 tends to zero under u1 = K1 x and u2 = K2 x. `None` is the zero gain.

    True means that an X > 0 with L_K(X) < 0 was found, so a loop within rounding of the edge
    counts as unstable.
    """
    return _is_stable(game, as_operand("K1", K1), as_operand("K2", K2))


_LYAPUNOV_BLOCKS = {"A": Block("n", "n"), "M": Block("n", "n"), "C": Block("n", "n", noise=True)}


@jax.jit
def _solve_lyapunov(A: Array, M: Array, C: Array | None) -> Array:
    eq, extras = equation_from({"A": A, "Q": M, "C": C}, M=M)
    L, M = Lyapunov(eq.A, eq.C, symmetric=False), extras["M"]
    return _solve_if_stable(L, M, *_stability(L, eq.Q))


def solve_lyapunov(A: Any, M: Any, C: Any = None) -> Float[Array, "*batch n n"]:
    """The X with A'X + XA + sum_l C_l' X C_l + M = 0.

    A and M are n x n, and C is r x n x n. M need not be symmetric. Where the system is not
    mean-square stable X is NaN, with zero derivatives.
    """
    values = {"A": A, "M": M, "C": C}
    _blocks.require(values, "A", "M")
    arrays, _ = _blocks.conform(values, _LYAPUNOV_BLOCKS)
    _blocks.refuse_ambiguous_noise(arrays, _LYAPUNOV_BLOCKS)
    return _solve_lyapunov(arrays["A"], arrays["M"], arrays.get("C"))
