"""The gradient of the best level, from its optimality condition.

The best level is where the solution turns singular: P has a pole or a square-root branch point
there, or R11(P) loses its sign. Take a barrier f(plant, gamma) that sees all three. Close to
the singularity, its slope s = df/dgamma depends on the plant through gamma - best alone, so

    d best / d plant = -(ds / d plant) / (ds / d gamma),

with an error proportional to gamma - best, whichever singularity it is. So is s / (ds / d gamma),
and the formula is extrapolated to where that vanishes.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._linalg.elimination import cholesky
from .._linalg.products import matmul
from .._runtime.masking import for_each_entry, only_where
from .._solver import solve
from ._plant import Plant, inner
from ._search import method_for

# Gives f(plant, gamma), and whether the equations were solved.
Barrier = Callable[[Plant, Array], tuple[Array, Array]]

# The formula is tried this many distances above the best level: 1e-8 to 1e-2 in float64.
# Too far, it is biased; too close to a pole, rounding swamps it.
_RUNGS = 7
# If no two neighbouring rungs agree within this share, the gradient is NaN.
_LARGEST_DISAGREEMENT = 0.1


def relative_trace(P: Array) -> Array:
    """trace(P) in units of itself."""
    trace = jnp.trace(P, axis1=-2, axis2=-1)
    return trace / lax.stop_gradient(jnp.where(trace > 0, trace, 1))


def solve_for_barrier(plant: Plant, gamma: Array) -> tuple[Array, Array, Array]:
    """The relative trace of P less log det(-R11(P)); P; and whether solved. If not, both are 0."""
    game = plant.game(gamma)
    solution = solve(game, method_for(gamma.dtype), throw=False)
    P = only_where(solution.success, solution.P)
    value = relative_trace(P)
    if game.R11 is not None and (plant.discrete or plant.Dzw is not None or plant.Dw is not None):
        R11 = game.R11
        if plant.discrete:
            R11 += matmul(plant.Bw.mT, matmul(P, plant.Bw))
        if plant.Dw is not None:
            R11 += matmul(plant.Dw.mT, matmul(P[..., None, :, :], plant.Dw)).sum(-3)
        value -= 2 * jnp.log(jnp.diagonal(cholesky(-R11), axis1=-2, axis2=-1)).sum(-1)
    return jnp.where(solution.success, value, 0), P, solution.success


def barrier(plant: Plant, gamma: Array) -> tuple[Array, Array]:
    """That of state feedback."""
    value, _, solved = solve_for_barrier(plant, gamma)
    return value, solved


def _estimate(barrier: Barrier, plant: Plant, gamma: Array) -> tuple[Plant, Array]:
    """The formula at one level, and a multiple of that level's distance from the best."""

    def slopes(plant: Plant, gamma: Array) -> tuple[Array, Array]:
        along, direction = functools.partial(barrier, plant), lax.stop_gradient(gamma)
        return jax.jvp(along, (gamma,), (direction,), has_aux=True)[1:]

    slope, pull_back, solved = jax.vjp(slopes, plant, gamma, has_aux=True)
    by_plant, by_gamma = pull_back(jnp.ones_like(slope))
    factor = jnp.where(solved, -1 / by_gamma, jnp.nan)
    gradient = jax.tree.map(lambda X: for_each_entry(factor, X) * X, by_plant)
    return gradient, lax.stop_gradient(factor * slope)


def level_gradient(barrier: Barrier, plant: Plant, gamma: Array) -> Plant:
    """The gradient of the best level, which lies just under `gamma`, in every block."""
    step = float(jnp.finfo(gamma.dtype).eps) ** (-1 / 16)
    steps = (step ** np.arange(-1.0 - _RUNGS, -1)).astype(gamma.dtype)
    # One after another, or each would need a work space of its own.
    rungs, distances = lax.map(lambda up: _estimate(barrier, plant, gamma * (1 + up)), steps)

    # Each pair of neighbours extrapolates to a distance of zero. The closest pair is used.
    gaps = jax.tree.map(lambda X: X[:-1] - X[1:], rungs)
    relative = jax.tree.map(lambda gap, X: gap * X[None], gaps, plant)
    disagreement = jnp.sqrt(inner(relative, relative, 1 + gamma.ndim)) / gamma[None]
    reach = distances[:-1] / (distances[1:] - distances[:-1])
    # A pair that is close together, far from the best level, agrees for that reason alone.
    disagreement *= jnp.maximum(jnp.abs(reach), 1)
    disagreement = lax.stop_gradient(jnp.where(jnp.isnan(disagreement), jnp.inf, disagreement))
    closest = disagreement.min(0, keepdims=True)
    chosen = (disagreement == closest) & (jnp.cumsum(disagreement == closest, 0) == 1)

    def extrapolate(X: Array, gap: Array) -> Array:
        return only_where(chosen, X[:-1] + for_each_entry(reach, gap) * gap).sum(0)

    gradient = jax.tree.map(extrapolate, rungs, gaps)
    elasticity = jax.tree.map(jnp.multiply, gradient, plant)
    size = jnp.sqrt(inner(elasticity, elasticity, gamma.ndim)) / gamma
    trusted = closest[0] <= _LARGEST_DISAGREEMENT * size
    return only_where(trusted, gradient, jnp.nan)
