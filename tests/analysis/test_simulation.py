import diffrax
import jax
import jax.test_util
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


def test_too_many_substeps_give_nan():
    paths = gt.simulate(gt.Game(A=-1e5, Q=1, C=300), None, None, 1, [0, 1e-5, 10], KEY)
    assert np.isnan(paths.x[0, :, 0]).tolist() == [False, False, True]


def test_batches_and_derivatives():
    @jax.jit
    def results(k, c):
        game = gt.Game(A=np.array([0.0, 1])[:, None, None], B2=1, Q=1, R22=1, C=c)
        paths = gt.simulate(game, None, k, 1, [0, 0.3, 1], KEY, paths=5)
        return paths.cost, paths.x, gt.second_moment(game, None, k, 1, [0, 0.3, 1])

    cost, x, X = results(-2.1, 0.5)
    assert (cost.shape, x.shape) == ((2, 5), (2, 5, 3, 1))
    np.testing.assert_allclose(X[:, 2, 0, 0], np.exp([-3.95, -1.95]), rtol=1e-12)
    jax.test_util.check_grads(results, (-2.1, 0.5), order=1, modes=["rev"], eps=1e-6)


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
