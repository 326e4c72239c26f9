import diffrax
import jax
import numpy as np
import pytest
import scipy.linalg

import gtare_jax as gt

from .. import oracles

KEY = jax.random.key(0)


def assert_mean_is(samples, expected, errors=3.5):
    samples = np.asarray(samples)
    standard_error = samples.std(0) / np.sqrt(len(samples))
    assert (np.abs(samples.mean(0) - expected) <= errors * standard_error + 1e-12).all()


def outer(x):
    x = np.asarray(x)
    return x[..., :, None] * x[..., None, :]


@pytest.fixture(scope="module")
def planted():
    blocks, P, K = oracles.plant(np.random.default_rng(0), 3, 1, 2, 2, radius=0.3)
    A, B, C, D, *_ = oracles.stacked(blocks)
    return gt.Game(**blocks), P, K, A + B @ K, C + D @ K


@pytest.mark.slow
def test_the_mean_cost_is_the_value_and_the_moments_are_exact(planted):
    game, P, K, _, _ = planted
    x0, ts = np.array([1.0, -1, 0.5]), np.array([0, 0.5, 2, 30])
    paths = gt.simulate(game, K[:1], K[1:], x0, ts, KEY, paths=20_000)
    assert paths.x.shape == (20_000, 4, 3)
    np.testing.assert_allclose(paths.u2, np.asarray(paths.x) @ K[1:].T, atol=1e-12)
    assert_mean_is(paths.cost, x0 @ P @ x0)
    assert np.std(paths.cost) / 20_000**0.5 < 0.02 * (x0 @ P @ x0)
    assert_mean_is(outer(paths.x[:, :3]), gt.second_moment(game, K[:1], K[1:], x0, ts)[:3])


def test_the_moments_agree_with_diffrax(planted):
    game, _, K, A, C = planted
    x0 = np.ones(3)

    def path(key):
        noise = diffrax.UnsafeBrownianPath((2,), key)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, x, _: A @ x),
            diffrax.ControlTerm(lambda t, x, _: jax.numpy.einsum("lij,j->il", C, x), noise),
        )
        return diffrax.diffeqsolve(
            terms, diffrax.Euler(), 0, 1, 1 / 512, x0, adjoint=diffrax.ForwardMode()
        ).ys[0]

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        theirs = outer(jax.vmap(path)(jax.random.split(KEY, 4000)))
    ours = outer(gt.simulate(game, K[:1], K[1:], x0, [0, 1], KEY, paths=4000).x[:, 1])
    assert_mean_is(theirs, gt.second_moment(game, K[:1], K[1:], x0, [0, 1])[1])
    assert_mean_is(theirs - ours, 0)


@pytest.mark.parametrize(("n", "channels"), [(3, 0), (3, 2), (13, 2)])
def test_second_moment_against_the_matrix_exponential(n, channels):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((n, n)) / n**0.5 - np.diag(np.geomspace(1, 300, n))
    C, x0 = rng.standard_normal((channels, n, n)) / n, rng.standard_normal(n)
    ts = np.array([1, 1, 1.01, 3])
    X = gt.second_moment(gt.Game(A=A, Q=np.eye(n), C=C if channels else None), None, None, x0, ts)
    for t, ours in zip(ts - 1, X, strict=True):
        expected = scipy.linalg.expm(t * oracles.kronecker(A, C).T) @ outer(x0).ravel()
        assert oracles.relative_error(ours, expected.reshape(n, n)) < 1e-10


@pytest.mark.parametrize("c", [None, 0.5])
def test_a_coarse_grid_in_a_stiff_loop(c):
    noise = None if c is None else c * np.eye(2)
    game = gt.Game(A=[[0, 1], [0, 0]], B2=[0, 1], Q=np.eye(2), R22=1e-12, C=noise)
    solution, x0 = gt.solve(game), np.array([1.0, 1])
    paths = gt.simulate(game, None, solution.K2, x0, [0, 10, 20], KEY, paths=4000)
    assert np.abs(paths.x[:, -1]).max() < 1e-3
    if c is None:
        np.testing.assert_allclose(paths.cost, x0 @ solution.P @ x0, rtol=1e-8)
    else:
        assert_mean_is(paths.cost, x0 @ solution.P @ x0)


def stiff_loops(count):
    """Rates from 0.1 to 1e5, a few of them oscillating, under noise that joins any two states."""
    rng = np.random.default_rng(0)
    rates = 10 ** np.column_stack([rng.uniform(-1, 0, count), rng.uniform(-1, 5, (count, 2))])
    A = -rates[:, None] * np.eye(3) + np.tril(rng.standard_normal((count, 3, 3)), -1)
    A[::3, 1:, 1:] = [[-0.5, 16 * np.pi], [-16 * np.pi, -0.5]]
    C = 0.2 * rng.standard_normal((count, 1, 3, 3))
    # Noise gives the last state a variance of order 1, however fast it decays.
    C[1::3] = 0
    C[1::3, 0, 2, 0] = np.sqrt(rates[1::3, 2])
    return A, C


@pytest.mark.slow
def test_stiff_loops_on_a_coarse_grid():
    A, C = stiff_loops(24)
    game, x0, ts = gt.Game(A=A, C=C, Q=np.eye(3)), np.array([1.0, 0, 0]), [0, 1, 1.5]
    paths = gt.simulate(game, None, None, x0, ts, KEY, paths=1500, throw=True)
    for i, x in enumerate(paths.x):
        flow = oracles.kronecker(A[i], C[i]).T
        expected = [
            np.diag((scipy.linalg.expm(flow * t) @ np.outer(x0, x0).ravel()).reshape(3, 3))
            for t in ts
        ]
        assert_mean_is(x[:, 1:] ** 2, np.array(expected[1:]), errors=4.5)


def test_late_times_in_float32():
    game, ts = gt.Game(A=np.float32(-100), Q=1), 86400 + 0.003 * np.arange(3)
    with jax.enable_x64(False):
        x = gt.simulate(game, None, None, 1, ts, KEY).x
    np.testing.assert_allclose(x[0, :, 0], np.exp([0, -0.3, -0.6]), rtol=1e-6)


def test_too_many_substeps_give_nan_and_the_reason():
    arguments = gt.Game(A=-1, Q=1, C=1), None, None, 1.0, [0, 1, 1e5], KEY
    with pytest.warns(UserWarning, match="add times to ts"):
        assert np.isnan(gt.simulate(*arguments).x[0, :, 0]).tolist() == [False, False, True]
    with pytest.raises(gt.SolveError, match="add times to ts"):
        gt.simulate(*arguments, throw=True)
    with jax.disable_jit():
        assert np.isfinite(gt.simulate(*arguments[:4], [0, 1, 2], KEY).x).all()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"ts": [1, 0]}, "increasing"),
        ({"ts": []}, "ts has"),
        ({"x0": [1, 2]}, "x0 has"),
        ({"paths": 0}, "paths"),
    ],
)
def test_bad_arguments(change, words):
    with pytest.raises(ValueError, match=words):
        gt.simulate(gt.Game(A=-1, Q=1), None, None, **{"x0": 1, "ts": [0, 1], "key": KEY} | change)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [{}, {"C": 1e-4}], ids=["noise-free", "noisy"])
def test_an_interval_too_long_for_the_exponential_is_reported(noise):
    arguments = gt.Game(A=-1e6, Q=1.0, **noise), None, None, 1.0, [0, 1, 1e12]
    with pytest.raises(gt.SolveError, match="add times to ts"):
        gt.second_moment(*arguments, throw=True)
    with pytest.warns(UserWarning, match="add times to ts"):
        x = gt.simulate(*arguments, jax.random.key(0)).x[0, :, 0]
    np.testing.assert_allclose(x, [1, 0, np.nan], atol=1e-15)


def test_a_missing_P_and_a_negative_gamma_are_named():
    with pytest.raises(TypeError, match="P is required"):
        gt.residual(gt.Game(A=-1.0, Q=1.0), None)
    with pytest.raises(ValueError, match="gamma must be positive"):
        gt.hinf.Plant(A=-1.0, Bw=1.0, Cz=1.0).game(jax.numpy.array(-3.0))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_substeps_are_not_refined_on_rounding_errors(dtype):
    """With such noise the second moment keeps the rank 1, and its entries pass through zero."""
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])
    quarters = [[0, 10 * np.pi], [-10 * np.pi, 0]]
    A = np.array([[[0, 1], [-0.8, -0.9]], quarters, turn.T @ np.diag([-40, 1]) @ turn], dtype)
    game, ts = gt.Game(A=A, C=0.2 * np.eye(2, dtype=dtype), Q=A[0] * 0), np.linspace(0, 5, 101)
    x0 = np.array([[1, 0], [1, 0], turn[0]], dtype)
    with jax.enable_x64(dtype == np.float64):
        paths = gt.simulate(game, None, None, x0, ts, jax.random.key(0), 2000, throw=True)
    exact = (scipy.linalg.expm(5 * np.float64(A[0]))[:, 0]) ** 2 * np.exp(0.2)
    np.testing.assert_allclose((paths.x[0, :, -1] ** 2).mean(0), exact, rtol=0.1)
