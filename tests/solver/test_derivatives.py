"""Derivatives against finite differences and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gtare_jax as gt
from gtare_jax._linalg.lyapunov import LARGEST_DENSE, Lyapunov
from gtare_jax._solver.derivatives import solve_lyapunov

from .. import oracles

PATHS = {"dense": (LARGEST_DENSE, 1, 2, 2), "iterative": (LARGEST_DENSE + 2, 2, 1, 2)}
PATHS["noise-free"] = (5, 1, 2, 0)


def outputs_from(P0, game):
    # Derivatives do not depend on how P was found. With a start, none needs the fallback.
    solution = gt.solve(game, gt.Auto(fallback=False), P0=P0, throw=False)
    return jnp.concatenate([solution.P, solution.K1, solution.K2], -2)


def shifted(game, direction, h):
    return jax.tree.map(lambda X, D: X + h * D, game, direction)


def difference(function, game, direction, h=1e-5):
    """A central difference of fourth order."""
    values = [function(shifted(game, direction, k * h)) for k in (-2, -1, 1, 2)]
    return jax.tree.map(lambda a, b, c, d: (a - 8 * b + 8 * c - d) / (12 * h), *values)


@pytest.mark.slow
@pytest.mark.parametrize("shape", PATHS.values(), ids=PATHS)
def test_every_block_in_every_mode(shape):
    rng = np.random.default_rng(0)
    blocks, P, _ = oracles.plant(rng, *shape)
    game, outputs = gt.Game(**blocks), functools.partial(outputs_from, P)
    weights = rng.standard_normal(outputs(game).shape)
    direction = jax.tree.map(lambda X: rng.standard_normal(X.shape), game)
    gradient = jax.grad(lambda game: jnp.sum(weights * outputs(game)))

    @jax.jit
    def derivatives(game, direction):
        return jax.jvp(lambda game: (outputs(game), gradient(game)), (game,), (direction,))

    (_, reverse), (_, curvature) = derivatives(game, direction)
    assert isinstance(reverse, gt.Game)
    leaves, structure = jax.tree.flatten(direction)
    for index, block in enumerate(jax.tree.leaves(reverse)):
        alone = structure.unflatten([X * (i == index) for i, X in enumerate(leaves)])
        expected = difference(outputs, game, alone)
        assert oracles.relative_error(derivatives(game, alone)[1][0], expected) < 1e-6
        np.testing.assert_allclose(np.sum(block * leaves[index]), np.sum(weights * expected), 1e-6)

    expected = difference(lambda game: derivatives(game, direction)[0][1], game, direction)
    for ours, theirs in zip(jax.tree.leaves(curvature), jax.tree.leaves(expected), strict=True):
        assert oracles.relative_error(ours, theirs).max() < 1e-6


@pytest.mark.slow
def test_second_derivatives_in_reverse_mode_under_vmap():
    def p(q):
        return gt.solve(gt.Game(A=1, B2=1, Q=q, R22=1)).P[0, 0]

    q = np.array([0.5, 3.0])
    np.testing.assert_allclose(jax.vmap(jax.grad(jax.grad(p)))(q), -((1 + q) ** -1.5) / 4, 1e-9)


def test_a_linear_solve_that_does_not_converge_is_nan():
    rotation = np.kron(np.eye(3), [[0.0, 1], [-1, 0]])
    L = Lyapunov(jnp.asarray(rotation), None, None)
    X = solve_lyapunov(L, jnp.eye(6), jnp.ones((6, 1)), jnp.ones((1, 1), bool), 0.6)
    assert np.isnan(X).all()
