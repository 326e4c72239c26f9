"""NaN survives a maximum of any size. jaxlib 0.10.2 drops it from 4,096 entries on."""

import jax
import numpy as np
import pytest

import gtare_jax as gt
from gtare_jax._primitives.extrema import clip, max_over, maximum, min_over, minimum

from ..support import statuses

FUNCTIONS = {
    "max": (lambda X: max_over(X, 1), lambda X: X.max(1)),
    "min": (lambda X: min_over(X, 1), lambda X: X.min(1)),
    "before a sum": (lambda X: maximum(X, 0.5).sum(1), lambda X: np.maximum(X, 0.5).sum(1)),
    "after a sum": (lambda X: minimum(X.sum(1), 2.0), lambda X: np.minimum(X.sum(1), 2)),
    "clip": (lambda X: clip(X, X[:, :1], 2.0).sum(1), lambda X: X.clip(X[:, :1], 2).sum(1)),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_agrees_with_numpy(name, dtype):
    ours, theirs = FUNCTIONS[name]
    X = np.random.default_rng(0).random((4096, 4)).astype(dtype)
    X[5, 1] = np.nan
    np.testing.assert_allclose(jax.jit(ours)(X), theirs(X), rtol=1e-6)


def test_a_large_batch_of_plans_rejects_a_step_that_gives_nan():
    A = [[1.6499159336090088, -0.051996633410453796], [0.8839932084083557, 1.2487722635269165]]
    eye = np.eye(2, dtype=np.float32)
    game = gt.Game(
        A=np.tile(np.float32(A), (1024, 1, 1)),
        B2=[0.21139635145664215, 1.0412665605545044],
        Q=0.17375630140304565 * eye,
        R22=0.002324041211977601,
    )
    P = gt.finite_horizon(game, 21.416301727294922 * eye, ts=[0, 5]).P
    np.testing.assert_allclose(P[:, 0, 0, 0], 14959.28, rtol=1e-6)


@pytest.mark.parametrize("n", [63, 64])
def test_a_plan_that_overflows_has_diverged(n):
    A = 1e308 * np.random.default_rng(0).uniform(-1, 1, (n, n))
    game = gt.Game(A=A, B2=np.eye(n, 1), Q=np.eye(n), R22=1, discrete=True)
    plan = gt.finite_horizon(game, 1e10 * np.eye(n), steps=1, throw=False)
    assert statuses(plan) == [gt.Status.DIVERGED]
