"""The poles of a regulator's closed loop.

If the gain is large or P is ill-conditioned, rounding the gain moves the eigenvalues of A + BK much
more than rounding the data would. The poles are then taken from the extended Hamiltonian pencil of
the data (Van Dooren, 1981). Its eigenvalues come in mirrored pairs, whose mismatch is their error.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._game.assembly import for_each_game
from .._game.equation import Equation
from .._game.game import Game
from .._game.scaling import apply, balance
from .._linalg.division import invert, left_divide
from .._linalg.eigenvalues import differentiable_eigenvalues
from .._primitives.elimination import has_cholesky_factor
from .._primitives.extrema import max_over, min_over
from .._primitives.float64 import in_float64
from .._primitives.floats import as_complex, epsilon
from .._primitives.matrices import eye_like
from .._primitives.products import matmul
from .._runtime.batching import as_single_lane_stacks, may_be_any
from .._runtime.chunks import from_stacks, to_stacks
from .._runtime.compiling import jit_with_bounded_cache
from .._runtime.concrete import is_concrete
from .._runtime.masking import all_finite, only_where
from .._solution.solution import Solution
from .regulators import Regulator

# The pencil is consulted if the terms of A + BK are this many times as large as its poles.
_LARGE_TERMS = 30
# The shift of the pencil, relative to the poles. A simple factor would be hit by simple examples.
_SHIFT = 0.87
# The pencil's poles are taken if they differ from the loop's by this many times their own error.
_CLEARLY = 4


def _distance(first: Array, second: Array) -> Array:
    """The largest distance from a point of either set to the other set."""
    gaps = jnp.abs(first[..., :, None] - second[..., None, :])
    return max_over(min_over(gaps, -1) + min_over(gaps, -2), -1, keepdims=True)


def _of_the_pencil(eq: Equation, size: Array) -> tuple[Array, Array]:
    """The poles of a balanced regulator, whose rough size is given; and their error."""
    A, B, Q, R, n = eq.A, eq.B, eq.Q, eq.R, eq.A.shape[-1]
    S, eye = jnp.zeros_like(B.mT) if eq.S is None else eq.S, jnp.zeros_like(A) + eye_like(A)
    h = jnp.zeros_like(size) if eq.h is None else eq.h
    # The unknowns are the state, the costate and the input. The input's columns of N are zero.
    M = jnp.block([[A, 0 * eye, B], [-Q, -A.mT, -S.mT], [S, B.mT, R]])
    N = jnp.block([[eye, 0 * eye], [0 * eye, eye + h * A.mT], [0 * S, -h * B.mT]])
    shift = _SHIFT * size
    M -= shift * jnp.concatenate([N, 0 * M[..., 2 * n :]], -1)
    inverse = invert(M)[0]
    usable = all_finite(inverse, A.ndim - 2)
    found = differentiable_eigenvalues(
        left_divide(*only_where(usable, (M, inverse, N)))[..., : 2 * n, :]
    )

    # A pole s is shift + 1 / found, and its mirror image is -s / (1 + hs).
    shift, h, fixed = as_complex(shift[..., 0]), as_complex(h[..., 0]), lax.stop_gradient(found)
    top, bottom = -(shift * fixed + 1), (1 + h * shift) * fixed + h
    growth = (shift + 1 / fixed).real if eq.h is None else jnp.abs(bottom) / jnp.abs(fixed)
    order = jnp.argsort(growth, -1)
    stable = jnp.take_along_axis(found, order[..., :n], -1)
    poles = shift + 1 / jnp.where(stable == 0, 1, stable)
    mirrored = jnp.take_along_axis(top / bottom, order[..., n:], -1)
    return poles, jnp.where(
        usable[..., None], _distance(lax.stop_gradient(poles), mirrored), jnp.inf
    )


def _of_the_loop(pencil: bool, eq: Equation, P: Array, K: Array) -> tuple[Array, Array]:
    """The eigenvalues of A + BK, where a discrete equation holds A - I; and which are in doubt."""
    poles = differentiable_eigenvalues(eq.A + matmul(eq.B, K))
    rough, terms = lax.stop_gradient((poles, jnp.abs(eq.A) + matmul(jnp.abs(eq.B), jnp.abs(K))))
    size = jnp.sqrt(jnp.mean(jnp.abs(rough) ** 2, -1))
    # No scaling of the states changes this mean.
    doubtful = jnp.sum(terms * terms.mT, -1).mean(-1) > (_LARGE_TERMS * size) ** 2
    # The loop is well scaled in the norm of P, and may be far from normal in any that is unlike it.
    P = lax.stop_gradient(P)
    doubtful |= ~has_cholesky_factor(P * (1 - epsilon(P) ** 0.25 * eye_like(P)))

    def with_the_pencil() -> Array:
        scaling = as_single_lane_stacks(balance, lax.stop_gradient(eq))
        balanced = (
            from_stacks(apply(*to_stacks((eq, scaling)))),
            size[..., None, None] / scaling.rate,
        )
        found, error = _of_the_pencil(*only_where(doubtful, balanced))
        rate = scaling.rate[..., 0]
        found *= as_complex(rate)
        better = _distance(rough, lax.stop_gradient(found)) > _CLEARLY * rate * error
        return jnp.where(doubtful[..., None] & better, found, poles)

    return lax.cond(
        may_be_any(doubtful), with_the_pencil, lambda: poles
    ) if pencil else poles, doubtful


def _of_the_gain(pencil: bool, game: Game, solution: Solution) -> tuple[Array, Array]:
    def of_each(eq: Equation, extras: dict[str, Array]) -> tuple[Array, Array]:
        solved = all_finite((eq, extras), eq.A.ndim - 2)
        eq, K = only_where(solved, (eq, extras["K"]))
        P = jnp.where(solved[..., None, None], extras["P"], eye_like(eq.A))
        poles, doubtful = _of_the_loop(pencil, eq, P, K)
        return only_where(solved, poles + int(game.discrete), jnp.nan), doubtful

    return for_each_game(of_each, game, P=solution.P, K1=None, K2=solution.K2)


@jit_with_bounded_cache(32)
def _poles(regulator: Regulator, solution: Solution, *, pencil: bool) -> tuple[Array, Array]:
    def solved_again(given: tuple[Regulator, Array]) -> tuple[Array, Array]:
        wide = given[0].merged()
        again = wide.solve(signs=False)
        K = only_where(given[1], again.K2, jnp.nan)
        return _of_the_gain(pencil, wide.game, dataclasses.replace(again, K2=K))

    if solution.K2.dtype == jnp.float64:
        return _of_the_gain(pencil, regulator.game, solution)
    return in_float64(solved_again, (regulator, solution.success))


def poles_of(regulator: Regulator, solution: Solution) -> Array:
    """The poles of a regulator's loop, along a last axis, or NaN where it was not solved.

    A gain in float32 does not determine them well enough, so they are found in float64. An eager
    call compiles the pencil only if a loop needs it.
    """
    if all(map(is_concrete, jax.tree.leaves((regulator, solution)))):
        poles, doubtful = _poles(regulator, solution, pencil=False)
        if not np.asarray(doubtful).any():
            return poles
    return _poles(regulator, solution, pencil=True)[0]
