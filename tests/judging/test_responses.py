"""Best responses, exploitability and the long run, against Kronecker products."""

import jax
import numpy as np
import pytest

import gtare_jax as gt

from .. import affine, oracles
from ..support import one, statuses

DOMAINS = pytest.mark.parametrize("discrete", [False, True], ids=["continuous", "discrete"])
COUNT, N = 6, 4
SCALAR = {"A": 0.0, "B1": 1.0, "B2": 1.0, "Q": 1.0, "R11": -4.0, "R22": 1.0}


def near_the_saddle_point(x, discrete, distance=0.05):
    """The game, and [K k] for both players together."""
    game = gt.Game(**x, discrete=discrete)
    K = affine.gain_of(gt.solve(game))
    return game, K + distance * np.random.default_rng(1).standard_normal(K.shape)


def strategies(K):
    K1, K2 = np.split(K, 2, -2)
    return {"K1": K1[..., :-1], "K2": K2[..., :-1], "k1": K1[..., -1], "k2": K2[..., -1]}


def policy_iteration(blocks, K, player, discrete):
    """The value and the gains when one player improves from the stabilizing pair K."""
    K, own = K.copy(), np.arange(len(K)) // (len(K) // 2) == player - 1
    for _ in range(12):
        P = oracles.cost(blocks, K, discrete)
        _, saddle, R = oracles.riccati(blocks, P, discrete)
        K[own] -= np.linalg.solve(R[own][:, own], (R @ (K - saddle))[own])
    return P, K


@pytest.mark.slow
@DOMAINS
@pytest.mark.parametrize("fixed", [1, 2])
def test_a_best_response_with_every_term(fixed, discrete):
    x = affine.games(N, 2, COUNT, discrete)
    game, K = near_the_saddle_point(x, discrete)
    given = {name: X for name, X in strategies(K).items() if name[1] == str(fixed)}
    reply = gt.best_response(game, **given)
    for index in range(COUNT):
        blocks, W = affine.homogeneous(one(x, index), discrete)
        V, gains = policy_iteration(blocks, K[index], 3 - fixed, discrete)
        discount = x["discount"][index]
        V[-1, -1] += np.sum(W * V) / (1 - discount if discrete else -np.log(discount))
        assert oracles.relative_error(affine.value_of(reply[index]), V) < 1e-10
        assert oracles.relative_error(affine.gain_of(reply[index]), gains) < 1e-10

    # Without a discount, the reply's cost for each unit of time is that of the two strategies.
    x["discount"][:] = 1
    game, K = near_the_saddle_point(x, discrete)
    reply = gt.best_response(game, **{name: strategies(K)[name] for name in given})
    replied = gt.average_cost(game, **strategies(affine.gain_of(reply)))
    np.testing.assert_allclose(reply.average_cost, replied, rtol=1e-9)
    assert np.all((replied > gt.average_cost(game, **strategies(K))) == (fixed == 2))


@pytest.mark.slow
@DOMAINS
def test_exploitability_is_the_gap_between_the_replies(discrete):
    x = affine.games(N, 2, COUNT, discrete)
    game, K = near_the_saddle_point(x, discrete)
    found = gt.exploitability(game, X0=x["W"], **strategies(K))
    for index in range(COUNT):
        blocks, W = affine.homogeneous(one(x, index), discrete)
        high, low = (policy_iteration(blocks, K[index], k, discrete)[0] for k in (1, 2))
        gap, discount = high - low, x["discount"][index]
        c = gap[N, N] + np.sum(W * gap) / (1 - discount if discrete else -np.log(discount))
        np.testing.assert_allclose(found[index], np.sum(x["W"][index] * gap[:N, :N]) + c, rtol=1e-8)

    saddle = strategies(affine.gain_of(gt.solve(game)))
    at_the_saddle = gt.exploitability(game, X0=x["W"], **saddle)
    assert np.all((at_the_saddle >= 0) & (at_the_saddle < 1e-20))


@DOMAINS
def test_any_pair_is_exploitable_and_infinitely_so_only_with_cause(discrete):
    x, kinds = affine.games(N, 2, COUNT, discrete), set()
    for distance in (0.2, 0.4, 0.7, 1, 1.5, 3):
        game, K = near_the_saddle_point(x, discrete, distance)
        found = gt.exploitability(game, X0=x["W"], **strategies(K))
        assert np.all(found > 0)
        for index in range(COUNT):
            blocks = affine.homogeneous(one(x, index), discrete)[0]
            kind = first_fault(blocks, K[index], discrete)
            assert np.isinf(found[index]) == bool(kind)
            kinds.add(kind)
    assert {None, "unstable"} <= kinds


def first_fault(blocks, K, discrete):
    """From a stabilizing pair, policy iteration converges exactly when the reply is bounded."""
    A, B, C, D, *_ = oracles.stacked(blocks)

    def is_stable(K):
        return np.linalg.eigvals(oracles.kronecker(A + B @ K, C + D @ K, discrete)).real.max() < 0

    if not is_stable(K):
        return "unstable"
    for player, own in ((1, slice(len(K) // 2)), (2, slice(len(K) // 2, None))):
        P, gains = policy_iteration(blocks, K, player, discrete)
        R = (-1) ** player * oracles.riccati(blocks, P, discrete)[2][own, own]
        settled = np.allclose(P, oracles.cost(blocks, gains, discrete))
        if not (settled and is_stable(gains) and np.linalg.eigvalsh(R)[0] > 0):
            return "unbounded"
    return None


def test_the_kinds_of_result_and_their_derivatives():
    # Against K2 = -k player 1 has the value 4k - 2 sqrt(3k^2 - 1), if that is real.
    K1, K2 = np.array([0, 0, 2, np.nan, 0]), np.array([-1, -0.5, -1, -1, 0])

    def gaps(Q, K2):
        game = gt.Game(**SCALAR | {"Q": Q})
        return gt.exploitability(game, K1[:, None, None], K2[:, None, None])

    found, pull_back = jax.vjp(gaps, 1.0, K2)
    np.testing.assert_allclose(found, [3 - 8**0.5, np.inf, np.inf, np.nan, np.inf])
    in_weight, in_gain = pull_back(np.ones(5))
    np.testing.assert_allclose(in_weight, 0.5**0.5 - 0.5)
    np.testing.assert_allclose(in_gain, [18**0.5 - 4, 0, 0, 0, 0])


def test_a_reply_that_cannot_be_certified_is_not_called_unbounded():
    """The least cost is 0, but only ever slower loops come near it."""
    game = gt.Game(A=0.0, B2=1.0, Q=0.0, R22=1.0)
    assert np.isnan(gt.exploitability(game, None, -1.0))
    assert statuses(gt.best_response(game, K1=np.zeros((0, 1)), throw=False)) == [
        gt.Status.CRITICAL
    ]


def test_with_one_player_it_is_the_excess_cost():
    game = gt.Game(A=0.0, B2=1.0, Q=1.0, R22=1.0)
    np.testing.assert_allclose(gt.exploitability(game, None, -2.0, X0=3.0), 3 * 0.25)
    np.testing.assert_allclose(gt.best_response(game, K2=-2.0).P, 1.25)


@pytest.mark.slow
def test_a_missing_constant_term_is_exploitable():
    # Under K2 = 1 - sqrt(2) the mean is (5 + k2) / sqrt(2), and the cost is (k2 - best)^2 too high.
    game, K2 = gt.Game(A=-1, B2=1, Q=1, R22=1, W=1, bias=5), 1 - 2**0.5
    best, misses = -5 * (1 - 0.5**0.5), np.array([5 * (1 - 0.5**0.5), 1e-6, 0])
    found = gt.exploitability(game, None, K2, k2=(best + misses)[:, None])
    np.testing.assert_allclose(found, misses**2, 1e-8, 1e-28)


def test_a_small_exploitability_keeps_its_digits():
    # The cost of K2 = -k is (1 + k^2) / 2k.
    k = 1 + 2.0**-22
    found = gt.exploitability(gt.Game(A=0.0, B2=1.0, Q=1.0, R22=1.0), None, -k)
    np.testing.assert_allclose(found, (k - 1) ** 2 / (2 * k), 1e-8)


def test_a_large_gain_that_cancels_the_plant():
    # A + B2 K2 is -1 - 2^-40 exactly, but the product rounds in float64.
    B, K = 2.0**20 + 2.0**-20, -(2.0**20) - 2.0**-20
    reply = gt.best_response(gt.Game(A=2.0**40 + 1, B2=B, Q=1.0, R22=0.0), K2=K)
    np.testing.assert_allclose(reply.P, 0.5 / (1 + 2.0**-40), 1e-14)


def test_errors_name_the_cause():
    game = gt.Game(**SCALAR)
    for gains in ({}, {"K1": 0.0, "K2": -1.0}):
        with pytest.raises(TypeError, match="exactly one of K1 and K2"):
            gt.best_response(game, **gains)
    with pytest.raises(TypeError, match="player 1 who replies"):
        gt.best_response(game, K2=-1.0, k1=1.0)
    with pytest.raises(ValueError, match="K2 has shape"):
        gt.best_response(game, K2=np.ones((2, 2)))
    with pytest.raises(gt.SolveError, match="player 1 can make the cost arbitrarily large"):
        gt.best_response(game, K2=-0.5)
    with pytest.raises(gt.SolveError, match="Found in K2"):
        gt.best_response(game, K2=np.nan)
    with pytest.raises(gt.SolveError, match=r"No reply of player 1.*pole at 1"):
        gt.best_response(gt.Game(**SCALAR | {"B1": 0.0}), K2=1.0)
    with pytest.raises(ValueError, match=r"X0 .* positive semidefinite"):
        gt.exploitability(game, 0.0, -1.0, X0=-1.0)
    assert np.isnan(jax.jit(gt.exploitability)(game, 0.0, -1.0, -1.0))


@pytest.mark.parametrize("function", [gt.cost, gt.stationary, gt.average_cost])
def test_throw_gives_the_cause_of_a_nan(function):
    game = gt.Game(**SCALAR)
    assert np.isnan(jax.tree.leaves(function(game, K2=1.0))[0]).all()
    assert np.isfinite(jax.tree.leaves(function(game, K2=-1.0, throw=True))[0]).all()
    with pytest.raises(gt.SolveError, match="closed loop has a pole on or beyond the imaginary"):
        function(game, K2=1.0, throw=True)
    with pytest.raises(gt.SolveError, match="not finite"):
        function(game, K2=np.nan, throw=True)


def test_throw_gives_the_cause_for_a_lyapunov_equation():
    with pytest.raises(gt.SolveError, match=r"Game 1: .*unit circle, or its noise is too strong"):
        gt.solve_lyapunov(0.5, 1.0, np.reshape([0, 1.0], (2, 1, 1, 1)), discrete=True, throw=True)


@pytest.mark.slow
@DOMAINS
@pytest.mark.parametrize("channels", [0, 2])
def test_the_long_run_is_the_fixed_point_of_the_moments(channels, discrete):
    x = affine.games(N, channels, COUNT, discrete)
    plain = affine.without(x, "discount")
    K = near_the_saddle_point(plain, discrete)[1]
    game = gt.Game(**x, discrete=discrete)
    limit, cost = (f(game, **strategies(K)) for f in (gt.stationary, gt.average_cost))
    for index, gain in enumerate(K):
        blocks, W = affine.homogeneous(one(plain, index), discrete)
        A, B, C, D, Q, S, R = oracles.stacked(blocks)
        L = oracles.kronecker(A + B @ gain, C + D @ gain, discrete).T
        X = np.append(np.linalg.solve(L[:-1, :-1], -(L[:, -1] + W.ravel())[:-1]), 1).reshape(
            W.shape
        )
        mean = X[:N, N]
        np.testing.assert_allclose(limit.mean[index], mean, rtol=1e-9)
        covariance = X[:N, :N] - np.outer(mean, mean)
        assert oracles.relative_error(limit.covariance[index], covariance) < 1e-9
        expected = np.sum(X * (Q + gain.T @ (2 * S + R @ gain)))
        np.testing.assert_allclose(cost[index], expected, rtol=1e-9)


def test_a_large_mean_costs_the_covariance_no_digits():
    limit = gt.stationary(gt.Game(A=-2.0, Q=1.0, bias=1e12, W=1e-6))
    np.testing.assert_allclose(limit.covariance, 2.5e-7, rtol=1e-14)
