"""The cost and the stability of switching strategies, against 60 digits and closed forms."""

import itertools

import jax
import numpy as np
import pytest

import gtare_jax as gt
from gtare_jax._switching import cost_with_switching, is_stable_with_switching

from .families import CHAINS, PLANTS, N, as_batch, error, exact_cost, problem

FAILING = gt.Game(A=0.0, B2=[[[1.0]], [[0.0]]], Q=1.0, R22=1.0)
REPAIRS = np.array([[-3.0, 3.0], [1.0, -1.0]])


@pytest.mark.exhaustive
@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_against_60_digits(discrete, dtype):
    rng, verdicts = np.random.default_rng(0), []
    for kind in itertools.product(PLANTS, CHAINS):
        x = {name: X.astype(dtype) for name, X in problem(*kind, discrete, 0).items()}
        arguments = as_batch([x], discrete, dtype)
        best = gt.solve_switching(*arguments, throw=False)
        for spread in (0, 0.1, 1):
            K = np.nan_to_num(np.concatenate([best.K1[0], best.K2[0]], 1))
            K = (K * (1 + spread * rng.standard_normal((N, 2, 3)))).astype(dtype)
            X = cost_with_switching(*arguments, K[:, :1], K[:, 1:])[0]
            stable = is_stable_with_switching(*arguments, K[:, :1], K[:, 1:])[0]
            exact = exact_cost(x, K, discrete)
            verdicts.append(bool(stable))
            if exact is None:
                assert not stable
                assert np.isnan(X).all()
            elif np.isfinite(X).all():
                assert error(X, exact) < 4 * np.finfo(dtype).eps ** 0.5
            if exact is not None and dtype == np.float64 and kind[0] != "oblique":
                assert stable, kind
                assert np.isfinite(X).all(), kind
    assert 0.3 < np.mean(verdicts) < 0.9


@pytest.mark.slow
def test_a_batch_of_gains_and_the_cause_of_a_failure():
    # With the gain -k in the first regime, X1 = (4 + k^2) / 2k and X2 = X1 + 1.
    gains = np.array([[-2.0, 0], [-1, 0], [0.1, 0], [0, 0]])[..., None, None]
    X = cost_with_switching(FAILING, REPAIRS, K2=gains)[..., 0, 0]
    np.testing.assert_allclose(X, [[2, 3], [2.5, 3.5], 2 * [np.nan], 2 * [np.nan]], 1e-13)
    for gain in gains[2:]:
        with pytest.raises(gt.SolveError, match="not mean-square stable"):
            cost_with_switching(FAILING, REPAIRS, K2=gain + 0 * gains, throw=True)
    with pytest.raises(ValueError, match="2 regimes, but the games and their gains"):
        cost_with_switching(gt.Game(A=0, B2=1, Q=1, R22=1), REPAIRS, K2=np.ones((3, 1, 1)))


@pytest.mark.exhaustive
def test_stable_regimes_can_switch_into_instability_and_a_discount_counts_only_in_the_cost():
    A = np.array([[[0, 2], [0, 0]], [[0, 0], [2, 0]]])
    games = gt.Game(A=A, Q=np.eye(2), discount_rate=np.log(8), discrete=True)
    T = np.array([np.eye(2), [[0.76, 0.24], [0.24, 0.76]], [[0.74, 0.26], [0.26, 0.74]]])
    assert is_stable_with_switching(games, T).tolist() == [True, True, False]
    X = cost_with_switching(games, [[0, 1], [1, 0]])
    np.testing.assert_allclose(X, [np.diag([1, 2]), np.diag([2, 1])], 1e-13)


@pytest.mark.exhaustive
def test_derivatives_of_the_cost():
    def value(k):
        return cost_with_switching(FAILING, REPAIRS, K2=-k)[0, 0, 0]

    # The second regime's input does nothing, but costs k^2 too: X1 = 2 (1 + k^2) / k.
    slope = jax.jit(jax.value_and_grad(jax.grad(value)))
    np.testing.assert_allclose([slope(2.0), slope(-1.0)], [[1.5, 0.5], [0, 0]], 1e-10)
