"""Games that change in time, and how their axis for time is told from a batch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate

import gtare_jax as gt
from gtare_jax import Status

from .. import affine, oracles
from ..support import one, statuses

A = np.linspace(0.5, 1.4, 10)[:, None, None]


@pytest.mark.parametrize("horizon", [{"steps": 10}, {"ts": np.arange(10)}])
def test_an_axis_as_long_as_the_horizon_must_be_explained(horizon):
    game = gt.Game(A=A, B2=1, Q=1, R22=1, discrete="steps" in horizon)
    with pytest.raises(ValueError, match="Pass varying=True if that axis is time"):
        gt.finite_horizon(game, 1, **horizon)
    with pytest.raises(ValueError, match="It has the length 9, but there are 10"):
        gt.finite_horizon(game[1:], 1, varying=True, **horizon)
    with pytest.raises(TypeError, match="varying must be True or False"):
        gt.finite_horizon(game, 1, varying="yes", **horizon)


def test_both_readings_of_a_discrete_game():
    game, P = gt.Game(A=A, Q=1, discrete=True), 1
    for a in A[::-1, 0, 0]:
        P = 1 + a * a * P
    for options in ({}, {"varying": True}, {"varying": True, "steps": 10}):
        assert gt.finite_horizon(game, 1, **options).P[0, 0, 0] == pytest.approx(P)
    frozen = gt.finite_horizon(game, 1, steps=10, varying=False)
    np.testing.assert_allclose(frozen.P[:, 0], sum(A ** (2 * k) for k in range(11)))
    with pytest.raises(ValueError, match="does not vary needs steps"):
        gt.finite_horizon(game, 1, varying=False)


def by_scipy(blocks, end, ts):
    """The values at the times, with each block linear between them."""

    def slope(time, V, k):
        share = (time - ts[k]) / (ts[k + 1] - ts[k])
        now = {name: (1 - share) * X[k] + share * X[k + 1] for name, X in blocks.items()}
        now["discount"] = blocks["discount"][k] ** (1 - share) * blocks["discount"][k + 1] ** share
        return -affine.riccati(now, V.reshape(end.shape), False)[0].ravel()

    values = [end]
    for k in range(len(ts) - 2, -1, -1):
        span, options = ts[k : k + 2][::-1], {"rtol": 1e-12, "atol": 1e-13, "args": (k,)}
        found = scipy.integrate.solve_ivp(slope, span, values[0].ravel(), "DOP853", **options)
        values.insert(0, found.y[:, -1].reshape(end.shape))
    return np.array(values)


@pytest.mark.slow
def test_every_block_and_term_of_a_continuous_game_may_vary():
    ts, blocks, p_end = np.array([0, 0.4, 1.5, 1.6]), affine.games(3, 1, 4, False), np.arange(3)
    plan = gt.finite_horizon(gt.Game(**blocks), np.eye(3), ts=ts, p_end=p_end, varying=True)
    values = by_scipy(blocks, affine.bordered(np.eye(3), p_end), ts)
    assert oracles.relative_error(affine.value_of(plan), values).max() < 1e-9
    for k, (V, K) in enumerate(zip(values, affine.gain_of(plan), strict=True)):
        assert oracles.relative_error(K, affine.riccati(one(blocks, k), V, False)[1]) < 1e-9


@pytest.mark.slow
def test_a_reference_is_tracked_and_the_plans_value_is_realized():
    ts, Q = np.linspace(0, 6, 31), np.diag([1e4, 0])
    reference = np.sin(ts)[:, None] * [1, 0]
    game = gt.Game(A=[[0, 1], [0, 0]], B2=[0, 1], Q=Q, R22=1, qx=-reference @ Q)
    plan, x0 = gt.finite_horizon(game, 0 * Q, ts=ts, varying=True), np.array([0.0, 1])
    paths = gt.rollout(game, plan, x0)
    np.testing.assert_allclose(paths.x[0, :, 0], reference[:, 0], atol=0.01)
    value = x0 @ plan.P[0] @ x0 + 2 * x0 @ plan.p[0] + plan.c[0]
    assert paths.cost[0] == pytest.approx(float(value), rel=1e-8)


@pytest.mark.slow
def test_a_weight_that_loses_its_sign_between_two_times():
    R22 = np.array([[1, 1, 1], [-1, 1, 1]])[..., None, None]
    game = gt.Game(A=0, B2=0, Q=1, R22=R22)
    plan = gt.finite_horizon(game, 0, ts=[0, 1, 2], varying=True, throw=False)
    assert statuses(plan) == [Status.SUCCESS, Status.R22_NOT_POSITIVE]
    assert plan.failed_step.tolist() == [-1, 0]


@pytest.mark.exhaustive
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_derivatives_in_the_blocks_and_in_the_times(dtype):
    def ours(a, ts):
        game = gt.Game(A=a[:, None, None], Q=0)
        return gt.finite_horizon(game, 1, ts=ts, varying=True).P[0, 0, 0]

    def exact(a, ts):
        return jnp.exp(jnp.sum((a[1:] + a[:-1]) * jnp.diff(ts)))

    point = np.array([[0.3, -1, 2, 0.5], [0, 0.5, 0.5, 2]], dtype)
    with jax.enable_x64(dtype == np.float64):
        found, expected = (jax.grad(f, (0, 1))(*point) for f in (ours, exact))
    np.testing.assert_allclose(found, expected, rtol=np.finfo(dtype).eps ** 0.45, atol=1e-9)


@pytest.mark.slow
def test_a_varying_plant_is_followed_where_the_cost_does_not_see_it():
    A = np.array([[[0, 5], [-1, 0]], [[0, 1], [-9, -1.0]]])
    game = gt.Game(A=A, Q=np.zeros((2, 2)))
    paths = gt.rollout(game, gt.finite_horizon(game, game.Q, ts=[0, 4], varying=True), [1, 0])
    exact = scipy.integrate.solve_ivp(
        lambda time, x: (A[0] + time / 4 * (A[1] - A[0])) @ x,
        (0, 4),
        [1, 0],
        rtol=1e-11,
        atol=1e-12,
    )
    np.testing.assert_allclose(paths.x[0, 1], exact.y[:, -1], atol=1e-5)
