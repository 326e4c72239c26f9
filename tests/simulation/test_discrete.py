"""Costs, moments and paths in discrete time; sampling; and the finite horizon."""

import jax
import numpy as np
import optax
import pytest
import scipy.linalg

import gtare_jax as gt
from benchmarks.workload import draw, held

from .. import oracles

BLOCKS, P, K = oracles.plant(np.random.default_rng(0), 3, 1, 2, 2, 0.7, discrete=True)
GAME = gt.Game(**BLOCKS, discrete=True)


def test_cost_and_stability():
    np.testing.assert_allclose(gt.cost(GAME, K[:1], K[1:]), P, rtol=1e-11)
    A, B, C, D, *_ = oracles.stacked(BLOCKS)
    gains = K * np.linspace(0, 2, 30)[:, None, None]
    radii = [oracles.radius(oracles.kronecker(0 * A, [A + B @ F, *(C + D @ F)])) for F in gains]
    assert min(radii) < 1 < max(radii)
    stable = gt.is_mean_square_stable(GAME, gains[:, :1], gains[:, 1:])
    np.testing.assert_array_equal(stable, np.array(radii) < 1)


@pytest.mark.parametrize(("n", "channels"), [(3, 1), (7, 0), (7, 2)])
def test_solve_lyapunov(n, channels):
    rng = np.random.default_rng(n)
    A, M, *C = rng.standard_normal((2 + channels, n, n))
    A, C = 0.9 * A / oracles.radius(A), 0.03 * np.reshape(C, (channels, n, n))
    X = gt.solve_lyapunov(np.stack([A, 0 * A, 1.2 * A]), M, C if channels else None, discrete=True)
    expected = [oracles.lyapunov(F, M, C, discrete=True) for F in (A, 0 * A)]
    assert oracles.relative_error(X[:2], expected).max() < 1e-12
    assert np.isnan(X[2]).all()


def test_moments_and_paths_follow_the_recursion():
    A, B, C, D, Q, S, R = oracles.stacked(BLOCKS)
    x0, ts = np.array([1, -2, 0.5]), [10, 11, 11, 14]
    moments = [np.outer(x0, x0)]
    for _ in range(4):
        moments.append(sum(F @ moments[-1] @ F.T for F in (A + B @ K, *(C + D @ K))))
    expected = np.array(moments)[[0, 1, 1, 4]]
    np.testing.assert_allclose(gt.second_moment(GAME, K[:1], K[1:], x0, ts), expected, rtol=1e-12)
    paths = gt.simulate(GAME, K[:1], K[1:], x0, ts, jax.random.key(0), 200_000)
    sampled = np.einsum("pti,ptj->tij", paths.x, paths.x) / len(paths.x)
    assert oracles.relative_error(sampled, expected).max() < 0.05
    cost = np.sum((Q + K.T @ S + S.T @ K + K.T @ R @ K) * sum(moments[:4]))
    assert abs(paths.cost.mean() - cost) < 4 * paths.cost.std() / len(paths.x) ** 0.5
    with pytest.raises(ValueError, match="whole step numbers"):
        gt.second_moment(GAME, None, None, x0, [0, 0.5])
    with pytest.raises(gt.SolveError, match="whole number of steps"):
        gt.second_moment(GAME, K[:1], K[1:], x0, [0, 1, 2, 10**6], throw=True)


def test_discretize_agrees_with_van_loan():
    blocks = draw(4, 0, 5)
    ours = gt.discretize(gt.Game(**blocks), np.array([[0.01], [2]]))
    assert ours.discrete
    for k, dt in enumerate((0.01, 2)):
        for name, X in held(blocks, dt).items():
            np.testing.assert_allclose(getattr(ours, name)[k], X, 1e-11, 1e-13 * dt, err_msg=name)


def test_discretize_survives_a_stiff_plant_and_a_long_step():
    a, dt = -np.geomspace(1e-1, 1e9, 11)[:, None, None], 100.0

    def sampled(dt):
        game = gt.discretize(gt.Game(A=a, B2=-a, Q=1, R22=2, S2=0.5), dt)
        assert game.B1 is None
        return jax.numpy.stack([game.A, game.B2, game.Q, game.S2, game.R22])

    # x = e x0 + (1 - e) u, with e = exp(a t).
    e, once, twice = np.exp(a * dt), np.expm1(a * dt) / a, np.expm1(2 * a * dt) / (2 * a)
    R = (dt - 2 * once + twice) + (dt - once) + 2 * dt
    values, slopes = jax.jvp(sampled, (dt,), (1.0,))
    np.testing.assert_allclose(values, [e, 1 - e, twice, 1.5 * once - twice, R], 1e-12, 1e-15)
    rates = [a * e, -a * e, e * e, 1.5 * e - e * e, (1 - e) ** 2 + (1 - e) + 2]
    np.testing.assert_allclose(slopes, rates, 1e-9, 1e-13)


@pytest.mark.parametrize(
    ("game", "dt", "words"),
    [
        ({"C": 1}, 1, "noise [(]C[)]"),
        ({"discrete": True}, 1, "already"),
        ({}, [1, 0], "dt must be positive"),
        ({"Q": np.ones((3, 1, 1))}, [1, 2], "do not broadcast"),
    ],
)
def test_what_discretize_refuses(game, dt, words):
    with pytest.raises(ValueError, match=words):
        gt.discretize(gt.Game(**{"A": 1, "Q": 1} | game), dt)


def test_a_varying_horizon_agrees_with_the_stacked_problem():
    steps, n, m = 5, 4, 4
    blocks, ends = held(draw(n, 0, steps), 0.2), np.eye(n) * np.array([0, 2])[:, None, None]
    horizon = gt.finite_horizon(gt.Game(**blocks, discrete=True), ends)
    assert horizon.P.shape == (2, steps + 1, n, n)
    assert horizon.failed_step.tolist() == [-1, -1]
    # Each state and input, as a matrix that acts on [x0; u_0; ...; u_4].
    x, total = np.eye(n, n + steps * m), 0
    for k in range(steps):
        A, B, _, _, Q, S, R = oracles.stacked({name: X[k] for name, X in blocks.items()})
        both = np.vstack([x, np.eye(m, n + steps * m, n + k * m)])
        x, total = np.hstack([A, B]) @ both, total + both.T @ np.block([[Q, S.T], [S, R]]) @ both
    for index, end in enumerate(ends):
        H = total + x.T @ end @ x
        inputs, state = -np.linalg.solve(H[n:, n:], H[n:, :n]), np.eye(n)
        np.testing.assert_allclose(horizon.P[index, 0], H[:n, :n] + H[:n, n:] @ inputs, atol=1e-13)
        np.testing.assert_array_equal(horizon.P[index, -1], end)
        for k, u in enumerate(np.split(inputs, steps)):
            gain = np.vstack([horizon.K1[index, k], horizon.K2[index, k]])
            np.testing.assert_allclose(gain @ state, u, atol=1e-13)
            state = blocks["A"][k] @ state + np.hstack([blocks["B1"][k], blocks["B2"][k]]) @ u


def test_a_long_horizon_with_noise_tends_to_the_solution():
    horizon = gt.finite_horizon(GAME, 1.01 * P, steps=100)
    np.testing.assert_allclose(horizon.P[0], P, rtol=1e-11)
    np.testing.assert_allclose(np.vstack([horizon.K1[0], horizon.K2[0]]), K, rtol=1e-11)

    def length_of_program(steps):
        plan = jax.jit(lambda: gt.finite_horizon(GAME, P, steps=steps, throw=False))
        return len(plan.lower().as_text().splitlines())

    assert length_of_program(12345) == length_of_program(100)


def test_a_horizon_names_the_step_that_failed():
    # P is 0, 1, 2.25 and then 5.09 from the end, against -R11 = 5.
    game = gt.Game(A=1, B1=1, Q=1, R11=-5, discrete=True)
    assert gt.finite_horizon(game, 0, steps=3).P[0] == pytest.approx(1 + 2.25 * 5 / 2.75)
    with pytest.raises(gt.SolveError, match=r"At step 6: R11 [+] B1'PB1"):
        gt.finite_horizon(game, 0, steps=10)
    failed = gt.finite_horizon(game, 0, steps=10, throw=False)
    assert (failed.status, failed.failed_step) == (gt.Status.R11_NOT_NEGATIVE, 6)
    assert np.isnan(failed.P).all()
    with pytest.raises(gt.SolveError, match="out of range"):
        gt.finite_horizon(gt.Game(A=1e20, Q=1, discrete=True), 1, steps=10)
    np.testing.assert_array_equal(gt.finite_horizon(game, 3, steps=0).P, [[[3]]])
    for bad, steps, words in ((game, None, "no leading axis"), (game, -1, "whole number")):
        with pytest.raises(ValueError, match=words):
            gt.finite_horizon(bad, 0, steps=steps)
    with pytest.raises(ValueError, match="continuous game takes the times ts"):
        gt.finite_horizon(gt.Game(A=1, Q=1), 0, steps=1)


@pytest.mark.exhaustive
def test_tune_recovers_a_discrete_weight():
    def game(weight):
        return gt.Game(A=1.2, B2=1, Q=weight(), R22=1, discrete=True)

    P = scipy.linalg.solve_discrete_are(1.2, 1, 3, 1).item()
    start, loss = gt.learn.PositiveDefinite(1.0), lambda solution: (solution.P[0, 0] - P) ** 2
    with jax.numpy_dtype_promotion("standard"):
        tuning = gt.learn.tune(start, game, loss, optax.lbfgs(), 15, progress=False)
    np.testing.assert_allclose(tuning.params(), [[3]], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "stiffest", "fastest"), [(np.float64, 5e11, 1e8), (np.float32, 5e11, 1e8)]
)
def test_a_long_step_is_right_or_refused(dtype, stiffest, fastest):
    tolerance = 4 * np.finfo(dtype).eps ** 0.5

    def games(rates, frequencies):
        A = [np.diag([-rate, -1]) for rate in rates]
        A += [[[0, 1], [-(omega**2), 0]] for omega in frequencies]
        return gt.Game(A=np.array(A, dtype), B2=[1, 0], Q=np.eye(2, dtype=dtype), R22=1)

    rates, frequencies = (
        np.geomspace(1e3, stiffest, 4),
        2.0 ** np.linspace(0, np.log2(fastest), 4).round(),
    )
    sampled = jax.tree.map(np.float64, gt.discretize(games(rates, frequencies), 1))
    np.testing.assert_allclose(sampled.Q[:4, 0, 0], 0.5 / rates, tolerance)
    np.testing.assert_allclose(sampled.A[4:, 0, 0], np.cos(frequencies), 0, tolerance)
    np.testing.assert_allclose(np.linalg.det(sampled.A[4:]), 1, tolerance)

    beyond = games(
        stiffest * np.geomspace(4, 4e3, 4),
        np.geomspace(1e9 if dtype == np.float64 else 1e12, 1e13, 4),
    )
    assert np.isnan(jax.jit(gt.discretize)(beyond, 1).A).all()
    with pytest.raises(ValueError, match="dt is too long for A"):
        gt.discretize(beyond, 1)
