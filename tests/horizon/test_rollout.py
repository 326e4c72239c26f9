"""Paths and moments with offsets and additive noise, under constant strategies and under plans."""

import dataclasses

import jax
import numpy as np
import pytest

import gtare_jax as gt

from .. import affine
from ..support import one

KEY, X0 = jax.random.key(0), np.array([1, -2, 0.5])


def assert_mean(samples, expected, bias=0.0):
    """Within four standard errors, along the axis after the batch's."""
    error = 4 * samples.std(1) / samples.shape[1] ** 0.5 + bias * abs(expected)
    np.testing.assert_array_less(abs(samples.mean(1) - expected), error + 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("discrete", "channels"), [(False, 2), (True, 2), (False, 0)])
def test_constant_strategies_obey_every_term(discrete, channels):
    blocks, ts = affine.games(3, channels, 3, discrete), [0, 1, 4]
    game = gt.Game(**blocks, discrete=discrete)
    found = gt.solve(game)
    gains, offsets = (found.K1, found.K2), {"k1": found.k1, "k2": found.k2}
    exact = [
        affine.moments(one(blocks, i), K, X0, ts, discrete)
        for i, K in enumerate(affine.gain_of(found))
    ]
    X, cost = (np.array(each) for each in zip(*exact, strict=True))
    np.testing.assert_allclose(
        gt.second_moment(game, *gains, X0, ts, **offsets), X[..., :3, :3], 1e-10
    )
    paths = jax.device_get(gt.simulate(game, *gains, X0, ts, KEY, 8000, **offsets))
    assert_mean(paths.cost, cost, 2e-3)
    assert_mean(paths.x, X[..., :3, 3], 2e-3)
    assert_mean(paths.x**2, np.diagonal(X, 0, -2, -1)[..., :3], 2e-3)
    np.testing.assert_allclose(
        paths.u2[1], paths.x[1] @ np.asarray(found.K2[1].T) + found.k2[1][None, None]
    )


def whole_cost(blocks, plan, paths, length):
    """With the terminal cost, and what the plan expects."""
    V, z = affine.value_of(plan), np.append(X0, 1)
    end = np.concatenate([paths.x[:, :, -1], np.ones_like(paths.cost)[..., None]], -1)
    last = np.einsum("bpi,bij,bpj->bp", end, V[:, -1], end)
    return np.asarray(paths.cost) + blocks["discount"][:, None] ** length * last, z @ V[:, 0] @ z


@pytest.mark.exhaustive
@pytest.mark.parametrize("discrete", [False, True])
def test_the_mean_cost_of_a_plan_is_its_value(discrete):
    # As many games as steps.
    blocks, horizon = (
        affine.games(3, 1, 4, discrete),
        {"steps": 4} if discrete else {"ts": [0, 1, 4]},
    )
    game = gt.Game(**blocks, discrete=discrete)
    plan = gt.finite_horizon(game, 2 * np.eye(3), p_end=X0, varying=False, **horizon)
    assert_mean(*whole_cost(blocks, plan, gt.rollout(game, plan, X0, KEY, paths=5000), 4))


@pytest.mark.exhaustive
def test_a_plan_with_two_times_is_followed_between_them():
    blocks = affine.without(affine.games(3, 0, 4, False), "W")
    blocks["B1"] *= 0.01
    game, ends = gt.Game(**blocks), np.geomspace(1, 1e3, 4)[:, None, None] * np.eye(3)
    plan = gt.finite_horizon(game, ends, ts=[0, 3])
    paths = gt.rollout(game, plan, X0)
    cost, value = whole_cost(blocks, plan, paths, 3)
    np.testing.assert_allclose(cost[:, 0], value, rtol=1e-4)
    np.testing.assert_allclose(paths.u2[:, 0, 0], affine.gain_of(plan)[:, 0, 1:] @ np.append(X0, 1))


def test_a_plan_on_other_plants_and_with_bad_arguments():
    game = gt.Game(A=1, B2=1, Q=0, R22=1, discrete=True)
    plan = gt.finite_horizon(game, 1, steps=3)
    others = gt.Game(A=np.array([0, 1, 2])[:, None, None], B2=1, Q=0, R22=1, discrete=True)
    np.testing.assert_allclose(gt.rollout(others, plan, 4).x[:, 0, 1, 0], [-1, 3, 7])
    with pytest.raises(ValueError, match=r"has noise \(W\), so rollout needs a key"):
        gt.rollout(gt.Game(A=1, B2=1, Q=0, R22=1, W=1, discrete=True), plan, 4)
    with pytest.raises(ValueError, match="The game is continuous, but the plan is discrete"):
        gt.rollout(gt.Game(A=1, B2=1, Q=0, R22=1), plan, 4)
    with pytest.raises(TypeError, match="For constant gains, call simulate"):
        gt.rollout(game, gt.solve(others.__class__(A=0.5, Q=1, discrete=True)), 4)
    with pytest.raises(ValueError, match="x0 has shape"):
        gt.rollout(game, plan, [1, 2])


@pytest.mark.slow
def test_discretize_carries_the_terms_over():
    blocks, dt, u = affine.games(3, 0, 4, False), 0.7, np.array([0.3, -1])
    blocks["sigma"] = blocks["bias"][:, None]
    sampled = gt.discretize(gt.Game(**blocks), dt)
    np.testing.assert_allclose(sampled.discount, blocks["discount"] ** dt)
    held = {k: np.asarray(X) for k, X in vars(sampled).items() if k != "discrete" and X is not None}
    blocks["C"] = np.zeros((4, 1, 3, 3))
    for i in range(4):

        def over_a_step(blocks, end, x0, u, i=i):
            K = np.column_stack([np.zeros((2, 3)), u])
            return affine.moments(one(blocks, i), K, x0, [0, end], blocks is held)

        (X, cost), (Y, summed) = over_a_step(blocks, dt, X0, u), over_a_step(held, 1, X0, u)
        np.testing.assert_allclose(Y, X, atol=1e-12)
        assert summed == pytest.approx(cost, rel=1e-11)


TURN, DOUBLE = np.array([[0.8, 0.6], [-0.6, 0.8]]), np.array([[0, 1.0], [0, 0]])


@pytest.mark.slow
def test_the_value_is_realized_however_fast_the_gains_change():
    eye, end, x0 = np.eye(2), np.diag([100.0, 0]), np.array([1, 0.5])
    cases = [
        *(([[0, w], [-w, 0]], [0, 1], 0 * eye, 1, end) for w in (6, 20)),
        *((DOUBLE / 10, [0, 1], 0 * eye, 1, weight * eye) for weight in (1e4, 1e10)),
        (TURN @ DOUBLE @ TURN.T, TURN[:, 1], eye, 1e-8, 0 * eye),
        ([[0, 1], [0, -1e5]], [0, 1e5], eye, 1, 10 * eye),
    ]
    for A, B2, Q, R22, end in cases:
        game = gt.Game(A=np.array(A, float), B2=B2, Q=Q, R22=R22)
        plan = gt.finite_horizon(game, end, ts=[0, 10])
        paths = gt.rollout(game, plan, x0)
        realized = paths.cost[0] + paths.x[0, -1] @ end @ paths.x[0, -1]
        assert realized == pytest.approx(float(x0 @ plan.P[0] @ x0), rel=1e-6)


@pytest.mark.slow
def test_a_continuous_plan_on_another_plant_and_with_other_gains():
    # P is the tanh of the time to go.
    plan = gt.finite_horizon(gt.Game(A=0, B2=1, Q=1, R22=1), 0, ts=[0, 3])
    other = gt.Game(A=0.2, B2=2, Q=1, R22=1)
    assert gt.rollout(other, plan, 1).x[0, 1, 0] == pytest.approx(np.exp(0.6) / np.cosh(3) ** 2)
    edited = dataclasses.replace(plan, K2=np.array([[[-1.0]], [[0]]]))
    assert gt.rollout(other, edited, 1).x[0, 1, 0] == pytest.approx(np.exp(0.6 - 3))


@pytest.mark.slow
def test_late_times_in_float32():
    with jax.enable_x64(False):
        game = gt.Game(A=0, B2=1, Q=1, R22=1)
        paths = gt.rollout(game, gt.finite_horizon(game, 0, ts=1.7e9 + np.array([0, 1])), 1)
    np.testing.assert_allclose(
        [paths.x[0, 1, 0], paths.cost[0]], [1 / np.cosh(1), np.tanh(1)], 1e-5
    )


@pytest.mark.slow
def test_gains_that_the_stored_plan_does_not_determine_are_refused():
    game = gt.Game(A=np.eye(2, dtype=np.float32), B2=[1, 2], Q=np.eye(2, dtype=np.float32), R22=1)
    plan = gt.finite_horizon(game, game.Q, ts=[0, 1, 10])
    with pytest.warns(UserWarning, match="does not determine the gains"):
        paths = gt.rollout(game, plan, [1, 0])
    assert np.isfinite(paths.x[0, :, 0]).tolist() == [True, False, False]


@pytest.mark.parametrize(
    "call",
    [
        lambda game: gt.finite_horizon(game, 1, steps=10**10),
        lambda game: gt.rollout(game, gt.finite_horizon(game, 1, steps=3), 1, paths=10**9),
        lambda game: gt.simulate(game, None, None, 1, [0], KEY, 10**9),
        lambda game: gt.simulate(game, None, None, 1, np.arange(10**4), KEY, 10**6),
    ],
)
def test_sizes_beyond_the_limit_are_refused(call):
    with pytest.raises(ValueError, match=r"numbers for each game, and the limit is 1e\+09"):
        call(gt.Game(A=1, B2=1, Q=0, R22=1, discrete=True))
