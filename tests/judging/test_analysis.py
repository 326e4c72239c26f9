"""residual, cost, is_mean_square_stable and solve_lyapunov."""

import jax
import jax.numpy as jnp
import jax.test_util
import numpy as np
import pytest

import gtare_jax as gt

from .. import oracles
from ..support import one


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(3, 1, 2, 2), (7, 2, 2, 3), (6, 1, 1, 0)], ids=str)
def test_against_the_kronecker_form(shape):
    blocks, P, K = oracles.plant_batch(0, 24, *shape)
    rng, m1, game = np.random.default_rng(1), shape[1], gt.Game(**blocks)
    K = K + np.geomspace(0.01, 1, 24)[:, None, None] * rng.standard_normal(K.shape)
    G = gt.residual(game, 1.1 * P)
    X = gt.cost(game, K[:, :m1], K[:, m1:])
    stable = gt.is_mean_square_stable(game, K[:, :m1], K[:, m1:])
    assert 0 < stable.sum() < 24
    for i in range(24):
        A, B, C, D, *_ = oracles.stacked(one(blocks, i))
        assert oracles.relative_error(G[i], oracles.riccati(one(blocks, i), 1.1 * P[i])[0]) < 1e-10
        assert stable[i] == (oracles.abscissa(A + B @ K[i], C + D @ K[i]) < 0)
        if stable[i]:
            assert oracles.relative_error(X[i], oracles.cost(one(blocks, i), K[i])) < 1e-10
        else:
            assert np.isnan(X[i]).all()


def test_none_is_the_zero_gain():
    game = gt.Game(A=-1, B2=1, Q=2, R22=1, C=1)
    np.testing.assert_allclose(gt.cost(game, None, None), [[2]])
    np.testing.assert_allclose(gt.cost(game, np.zeros((0, 1)), -1), [[1]])
    with pytest.raises(ValueError, match="no player 1"):
        gt.cost(game, 1, 1)
    with pytest.raises(ValueError, match="K2 has shape"):
        gt.cost(game, None, [1, 2])


@pytest.mark.parametrize(("n", "channels"), [(3, 2), (6, 2), (6, 0)])
def test_lyapunov_with_any_right_side_in_any_units(n, channels):
    rng = np.random.default_rng(0)
    A = 0.3 * rng.standard_normal((n, n)) - 2 * np.eye(n)
    C, M = 0.3 * rng.standard_normal((channels, n, n)), rng.standard_normal((n, n))
    expected = oracles.lyapunov(A, M, C)
    for x in (np.ones((n, 1)), 10 ** rng.uniform(-4, 4, (n, 1))):
        X = gt.solve_lyapunov(A / x * x.T, x * M * x.T, C / x * x.T if channels else None)
        assert oracles.relative_error(X / x / x.T, expected) < 1e-12
    assert np.isnan(gt.solve_lyapunov(-A, M, C if channels else None)).all()


def test_an_unstable_loop_has_a_zero_derivative():
    def total(k):
        return jnp.nansum(gt.cost(gt.Game(A=1, B2=1, Q=1, R22=1), None, k[:, None, None]))

    # (1 + k^2) / (-2 - 2k) has the slope 1/2 at k = -2.
    np.testing.assert_allclose(jax.grad(total)(jnp.array([-2.0, 0.0, np.nan])), [0.5, 0, 0])
