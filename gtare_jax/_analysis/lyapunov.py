"""Mean-square stability, and the Lyapunov equation of a stable system."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._game.arrays import require
from .._game.blocks import Block, conform, refuse_ambiguous_noise
from .._game.equation import Equation
from .._game.parts import equation_from, to_parts
from .._game.scaling import balance
from .._linalg import lyapunov
from .._linalg.lyapunov import Lyapunov
from .._linalg.stacks import Matrix
from .._native import operations
from .._runtime.batching import count_of, layout_for, map_chunks, over_problems
from .._solver import derivatives

# A Lyapunov equation that is the answer itself is solved to all but the last digit or two.
_ALL_DIGITS = 0.9
# The witness of stability needs one digit.
_ROUGH = 0.05


def _balance(problem: tuple[Lyapunov, Matrix]) -> tuple[Lyapunov, Matrix]:
    """The system in units in which it is balanced, and those units."""
    L, M = problem
    no_inputs = L.A[..., :0, :]
    alone = Equation(L.A, no_inputs, M, no_inputs[..., :0, :, :], None, L.C, None, maximizers=0)
    state = balance(alone).state
    return Lyapunov(L.A, L.C).scaled(state), state


def stability(L: Lyapunov, M: Array) -> tuple[Array, Array]:
    """Whether each system is mean-square stable, and units in which it is balanced."""

    def examine(problems: tuple[Lyapunov, Array]) -> tuple[Array, Array]:
        n, dtype = M.shape[-1], M.dtype
        layout = layout_for(count_of(problems), n, quick=True)
        L, state = map_chunks(_balance, problems, layout)
        eye, ones = jnp.eye(n, dtype=dtype)[None], jnp.ones((1, n, 1), dtype)
        X = operations.solve_lyapunov(L, eye, ones, _ROUGH, native=None).X
        return map_chunks(lambda pair: lyapunov.proves_stability(*pair), (L, X), layout), state

    return over_problems(examine, lax.stop_gradient((L, M)))


def solve_if_stable(L: Lyapunov, M: Array, stable: Array, state: Array) -> Array:
    X = derivatives.solve_lyapunov(L, M, state, stable, _ALL_DIGITS)
    return jnp.where(stable, X, jnp.nan)


_LYAPUNOV_BLOCKS = {"A": Block("n", "n"), "M": Block("n", "n"), "C": Block("n", "n", noise=True)}


@jax.jit
def _solve_lyapunov(A: Array, M: Array, C: Array | None) -> Array:
    eq, extras = equation_from(to_parts({"A": A, "Q": M, "C": C}, M=M))
    L, M = Lyapunov(eq.A, eq.C, symmetric=False), extras["M"]
    return solve_if_stable(L, M, *stability(L, eq.Q))


def solve_lyapunov(A: Any, M: Any, C: Any = None) -> Float[Array, "*batch n n"]:
    """The X with A'X + XA + sum_l C_l' X C_l + M = 0.

    A and M are n x n, and C is r x n x n. M need not be symmetric. Where the system is not
    mean-square stable X is NaN, with zero derivatives.
    """
    values = {"A": A, "M": M, "C": C}
    require(values, "A", "M")
    arrays, _ = conform(values, _LYAPUNOV_BLOCKS)
    refuse_ambiguous_noise(arrays, _LYAPUNOV_BLOCKS)
    return _solve_lyapunov(arrays["A"], arrays["M"], arrays.get("C"))
