"""Finite horizons with offsets, and the Riccati differential equation."""

import jax
import numpy as np
import pytest
import scipy.linalg

import gtare_jax as gt
from gtare_jax import Status

from .. import affine, oracles
from ..support import one, statuses


def test_varying_terms_agree_with_the_stacked_problem():
    steps, n, m = 6, 4, 4
    blocks = affine.without(affine.games(n, 0, steps, True), "W")
    end = affine.bordered(np.eye(n), np.arange(n))
    plan = gt.finite_horizon(gt.Game(**blocks, discrete=True), np.eye(n), p_end=np.arange(n))
    # The state [x; 1], as a matrix that acts on [x0; 1; u_0; ...; u_5].
    z, total, weight = np.eye(n + 1, n + 1 + steps * m), 0, 1
    for k in range(steps):
        game = affine.homogeneous(affine.without(one(blocks, k), "discount"), True)[0]
        A, B, _, _, Q, S, R = oracles.stacked(game)
        both = np.vstack([z, np.eye(m, z.shape[1], n + 1 + k * m)])
        total = total + weight * both.T @ np.block([[Q, S.T], [S, R]]) @ both
        z, weight = np.hstack([A, B]) @ both, weight * blocks["discount"][k]
    H, x0 = total + weight * z.T @ end @ z, np.array([1, -2, 0.5, 3, 1])
    inputs = -np.linalg.solve(H[n + 1 :, n + 1 :], H[n + 1 :, : n + 1])
    expected = H[: n + 1, : n + 1] + H[: n + 1, n + 1 :] @ inputs
    np.testing.assert_allclose(affine.value_of(plan)[0], expected, atol=1e-12)
    paths = gt.rollout(gt.Game(**blocks, discrete=True), plan, x0[:n])
    np.testing.assert_allclose(np.hstack([*paths.u1, *paths.u2]).ravel(), inputs @ x0, atol=1e-12)


def test_a_long_discrete_horizon_with_noise_tends_to_the_solution():
    game = gt.Game(**affine.games(3, 2, 4, True), discrete=True)
    plan, solution = gt.finite_horizon(game, np.eye(3), steps=700), gt.solve(game)
    np.testing.assert_allclose(affine.value_of(plan)[:, 0], affine.value_of(solution), atol=1e-10)
    np.testing.assert_allclose(affine.gain_of(plan)[:, 0], affine.gain_of(solution), atol=1e-10)


def test_weights_that_need_pivoting():
    # Each player's own weight is tiny against the one that they share.
    small = np.geomspace(1e-2, 1e-14, 7)[:, None, None]
    game = gt.Game(A=1, B1=1, B2=0.7, Q=1, R11=-small, R22=small, R12=1, S1=2, S2=3, discrete=True)
    plan = gt.finite_horizon(game, 0, steps=1)
    K1, K2 = (2 * small - 3) / (1 + small**2), -(2 + 3 * small) / (1 + small**2)
    np.testing.assert_allclose([plan.K1[:, 0], plan.K2[:, 0]], [K1, K2], rtol=1e-12)


def test_a_bad_step_of_a_traced_game_is_found():
    def plan(discount):
        game = gt.Game(A=1, Q=1, discount=discount, discrete=True)
        return gt.finite_horizon(game, 1, throw=False)

    found = jax.jit(plan)(np.array([[1, 2, 1, 1], [1, 1, np.nan, 1], [0.5, 0.5, 1, 1]]))
    assert statuses(found) == [Status.INVALID_INPUT, Status.NONFINITE_INPUT, Status.SUCCESS]
    assert found.failed_step.tolist() == [1, 2, -1]
    np.testing.assert_allclose(found.P[2, :, 0, 0], [2.25, 2.5, 3, 2, 1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "channels"), [(5, 2), pytest.param(3, 0, marks=pytest.mark.exhaustive)]
)
def test_the_differential_equation_agrees_with_scipy_and_with_solve(n, channels):
    blocks = affine.games(n, channels, 6, False)
    game, p_end = gt.Game(**blocks), np.arange(n)
    for ts in ([0, 1e-3, 0.7, 2.99, 3], 1e3 + np.array([-20, 0, 0, 1, 1.5])):
        plan = gt.finite_horizon(game, np.eye(n), ts=ts, p_end=p_end)
        for i, (V, K) in enumerate(zip(affine.value_of(plan), affine.gain_of(plan), strict=True)):
            times, places = np.unique(ts, return_inverse=True)
            expected = affine.integrate(one(blocks, i), affine.bordered(np.eye(n), p_end), times)
            assert oracles.relative_error(V, expected[places]).max() < 1e-9
            np.testing.assert_allclose(K[2], affine.riccati(one(blocks, i), V[2], False)[1], 1e-11)
    plan = gt.finite_horizon(game, np.eye(n), ts=[0, 1, 2, 3, 1e6], p_end=p_end)
    np.testing.assert_allclose(affine.value_of(plan)[:, 0], affine.value_of(gt.solve(game)), 1e-9)


def scalar_plan(a=0.0, b=1.0, q=1.0, r=-1.0, end=0.0, ts=(0, 0.5, 1), throw=True):
    a, b, q, r, end = (jax.numpy.asarray(x, float)[..., None, None] for x in (a, b, q, r, end))
    player = {"B1": b, "R11": r} if np.ndim(r) == 2 and r < 0 else {"B2": b, "R22": r}
    return gt.finite_horizon(gt.Game(A=a, Q=q, **player), end, ts=ts, throw=throw)


@pytest.mark.slow
def test_an_escape_is_found_between_the_times():
    # P = tan(2s) / 2 has poles at 0.785, 2.356 and so on.
    ts = np.array([0, 0.5, 0.785])
    np.testing.assert_allclose(
        scalar_plan(b=2, ts=ts).P.ravel(), np.tan(2 * (0.785 - ts)) / 2, 1e-7
    )
    for ts, words in (([0, 0.5, 1], "0 and 0.5"), ([0, 1, 1 + np.pi], "1 and 4.141593")):
        with pytest.raises(gt.SolveError, match=f"Between the times {words}: P escapes to inf"):
            scalar_plan(b=2, ts=ts)
    failed = scalar_plan(b=2, ts=[0, 1, 2], throw=False)
    assert (failed.status, failed.failed_step) == (Status.DIVERGED, 1)
    assert np.isnan(failed.P).all()


@pytest.mark.slow
def test_noise_on_an_input_can_undo_its_sign():
    # Here R11(P) = P - 1, and P = 0.75 s + P_end.
    game = gt.Game(A=0, Q=0.75, B1=0, D1=1, R11=-1)
    failed = gt.finite_horizon(game, [[[0]], [[2]], [[-2]]], ts=[0, 1, 2], throw=False)
    assert statuses(failed) == [Status.R11_NOT_NEGATIVE, Status.R11_NOT_NEGATIVE, Status.SUCCESS]
    assert failed.failed_step.tolist() == [0, 2, -1]


def stiff_games(count, fastest, n=4):
    """Their fast modes lie between the coordinate axes."""
    rng = np.random.default_rng(0)
    U = np.linalg.qr(rng.standard_normal((count, n, n)))[0]
    poles = -np.geomspace(np.full(count, 0.3), np.geomspace(100, fastest, count), n).T
    return {"A": U * poles[:, None] @ U.mT, "B2": rng.standard_normal((count, n, 1))}


@pytest.mark.slow
def test_stiff_drift_and_a_huge_terminal_weight():
    x, eye, ts = stiff_games(8, 1e7), np.eye(4), np.array([0, 3, 4 - 1e-5, 4])
    ends = np.resize([0, 1, 1e6], 8)[:, None, None] * eye
    game = gt.Game(**x, Q=eye, R22=1)
    plan = gt.finite_horizon(game, ends, ts=ts)
    for A, B, end, P, limit in zip(*x.values(), ends, plan.P, gt.solve(game).P, strict=True):
        # The distance from the limit has a closed form.
        G, limit = B @ B.T, np.asarray(limit)
        Y = scipy.linalg.solve_continuous_lyapunov(A - G @ limit, -G)
        poles, V = np.linalg.eig(A - G @ limit)
        for k, s in enumerate(4 - ts[:-1]):
            E, Z = (V * np.exp(poles * s) @ np.linalg.inv(V)).real, end - limit
            expected = limit + E.T @ Z @ np.linalg.solve(eye + (Y - E @ Y @ E.T) @ Z, E)
            assert oracles.relative_error(P[k], expected) < 1e-7


@pytest.mark.slow
def test_derivatives_where_P_is_at_rest_and_in_the_times():
    def first(q, end, time):
        game = gt.Game(A=0, B2=1, Q=q, R22=1)
        return gt.finite_horizon(game, end, ts=jax.numpy.stack([0 * time, time])).P[0, 0, 0]

    def exact(q, end, time):
        root = jax.numpy.sqrt(q)
        tanh = jax.numpy.tanh(root * time)
        return root * (end + root * tanh) / (root + end * tanh)

    ours, theirs = (jax.jit(jax.grad(f, (0, 1, 2))) for f in (first, exact))
    for point in ((4.0, 2.0, 1.0), (4.0, 2.0, 300.0), (2.0, 30.0, 0.4)):
        np.testing.assert_allclose(ours(*point), theirs(*point), rtol=1e-7, atol=1e-9)


@pytest.mark.exhaustive
def test_second_derivatives():
    def exact(x):
        return jax.numpy.sqrt(x[0]) * jax.numpy.tanh(jax.numpy.sqrt(x[0]) * x[1])

    def ours(x):
        ts = jax.numpy.stack([0 * x[1], x[1]])
        return gt.finite_horizon(gt.Game(A=0, B2=1, Q=x[0], R22=1), 0, ts=ts).P[0, 0, 0]

    x = np.array([2, 0.8])
    np.testing.assert_allclose(jax.hessian(ours)(x), jax.hessian(exact)(x), rtol=1e-7)


@pytest.mark.parametrize(
    ("discrete", "arguments", "words"),
    [
        (False, {"steps": 3}, "A continuous game takes the times ts"),
        (True, {"ts": [0, 1]}, "ts is for a continuous game"),
        (False, {"ts": [0, 2, 1]}, "ts must be finite and in increasing order"),
        (False, {"ts": 1}, r"ts has shape \(\)"),
        (True, {"steps": 3, "p_end": [1, 2]}, r"p_end has shape \(2,\)"),
    ],
)
def test_bad_arguments_are_named(discrete, arguments, words):
    with pytest.raises(ValueError, match=words):
        gt.finite_horizon(gt.Game(A=1, Q=1, discrete=discrete), 0, **arguments)


@pytest.mark.slow
def test_traced_times_out_of_order_give_a_status():
    def plan(ts):
        return gt.finite_horizon(gt.Game(A=0, Q=1), 0, ts=ts, throw=False)

    found = jax.jit(jax.vmap(plan))(np.array([[0, 2, 1], [0, 1, np.nan], [0, 1, 3]]))
    assert statuses(found) == [Status.INVALID_INPUT, Status.NONFINITE_INPUT, Status.SUCCESS]
    np.testing.assert_allclose(found.P[2].ravel(), [3, 2, 0], rtol=1e-12)


@pytest.mark.parametrize(
    "terms",
    [
        pytest.param({"discrete": True}, marks=pytest.mark.slow),
        *(pytest.param(X, marks=pytest.mark.exhaustive) for X in ({}, {"W": 1})),
    ],
    ids=str,
)
def test_second_derivatives_of_a_float32_program(terms):
    def ours(a):
        horizon = {"steps": 2} if "discrete" in terms else {"ts": [0, 1]}
        return gt.finite_horizon(gt.Game(A=a, B2=0, Q=0, R22=1, **terms), 1, **horizon).P[0, 0, 0]

    # P is a^4, or exp(2a).
    with jax.enable_x64(False):
        found = [jax.jit(outer(jax.grad(ours)))(0.5) for outer in (jax.jacfwd, jax.jacrev)]
    np.testing.assert_allclose(found, 3 if "discrete" in terms else 4 * np.e, rtol=1e-5)
