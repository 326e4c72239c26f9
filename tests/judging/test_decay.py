"""`decay_rate` and the poles of `gt.control`, against Kronecker products and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gtare_jax as gt

from .. import affine, oracles
from ..support import one, sampled

DOMAINS = pytest.mark.parametrize("discrete", [False, True], ids=["continuous", "discrete"])


def by_kronecker(A, C, discrete):
    if discrete:
        return -np.log(oracles.radius(oracles.kronecker(0 * A, [A, *C])))
    return -oracles.abscissa(A, C)


def rate_of(A, C, discrete):
    noise = {"C": C} if C.shape[-3] else {}
    return gt.decay_rate(gt.Game(A=A, Q=jnp.zeros_like(A), **noise, discrete=discrete))


def loops(n, channels, discrete, count=24, seed=0):
    """Stable and unstable ones, with noise from negligible to dominant."""
    rng = np.random.default_rng(seed)
    A, C = (rng.standard_normal((count, *shape, n, n)) / n**0.5 for shape in ((), (channels,)))
    shift = np.linspace(0, 2, count)[:, None, None]
    C *= rng.permutation(np.geomspace(1e-4, 1.5, count))[:, None, None, None]
    return (A * (0.1 + shift) / 2 if discrete else A - shift * np.eye(n)), C


@pytest.mark.slow
@DOMAINS
@pytest.mark.parametrize("sizes", sampled([(6, 2), (3, 1), (1, 1), (5, 0), (14, 1)], 3), ids=str)
def test_the_rate_is_that_of_the_kronecker_matrix(sizes, discrete):
    A, C = loops(*sizes, discrete)
    expected = np.array([by_kronecker(*loop, discrete) for loop in zip(A, C, strict=True)])
    assert expected.min() < 0 < expected.max()
    np.testing.assert_allclose(rate_of(A, C, discrete), expected, atol=1e-11)
    single = rate_of(A.astype(np.float32), C.astype(np.float32), discrete)
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, expected, atol=2e-4)


@DOMAINS
def test_the_gains_act_on_drift_and_noise_and_the_other_terms_on_neither(discrete):
    x = affine.games(6, 2, 24, discrete)
    K = 0.3 * np.random.default_rng(1).standard_normal((24, 2 * x["B1"].shape[-1], 6))
    found = gt.decay_rate(gt.Game(**x, discrete=discrete), *np.split(K, 2, 1))
    for index, gain in enumerate(K):
        A, B, C, D, *_ = oracles.stacked(one(x, index))
        assert abs(found[index] - by_kronecker(A + B @ gain, C + D @ gain, discrete)) < 1e-11


@DOMAINS
def test_parts_that_do_not_interact_and_noise_that_is_zero(discrete):
    A, C = loops(6, 2, discrete, seed=2)
    blocks, above = np.kron(np.eye(3), np.ones((2, 2))), np.triu(np.ones((6, 6)))
    for on_drift, on_noise in ((blocks, blocks), (np.eye(6), np.eye(6)), (1, 0), (above, above)):
        pair = A * on_drift, C * on_noise
        expected = [by_kronecker(*loop, discrete) for loop in zip(*pair, strict=True)]
        np.testing.assert_allclose(rate_of(*pair, discrete), expected, atol=1e-9)


def test_stiff_loops_and_two_modes_that_are_almost_equally_slow():
    rng, fastest = np.random.default_rng(3), np.geomspace(10, 1e6, 24)
    poles = np.geomspace(0.1, fastest, 6).T
    poles[:, 1] = poles[:, 0] + rng.permutation(np.geomspace(1e-12, 1e-2, 24))
    U = np.linalg.qr(rng.standard_normal((24, 6, 6))).Q
    C = np.broadcast_to([0.3 * np.eye(6), 0.1 * np.eye(6)], (24, 2, 6, 6))
    np.testing.assert_allclose(rate_of(-U * poles[:, None] @ U.mT, C, False), 0.1, atol=1e-8)


@DOMAINS
def test_loops_far_from_normal(discrete):
    """Integer changes of basis round nothing, so the rate is that in the first basis."""
    rng = np.random.default_rng(4)
    A, C = (np.round(X * 64) / 64 for X in loops(6, 2, discrete, seed=4))
    expected = [by_kronecker(*loop, discrete) for loop in zip(A, C, strict=True)]
    for _ in range(4):
        shear = np.outer(rng.integers(-4, 5, 6), rng.integers(-4, 5, 6))
        side = rng.permutation(6) < 3
        shear = shear * np.outer(side, ~side)
        A, C = ((np.eye(6) + shear) @ X @ (np.eye(6) - shear) for X in (A, C))
    assert np.abs(A).max() > 1e4
    np.testing.assert_allclose(rate_of(A, C, discrete), expected, atol=1e-8)


@DOMAINS
def test_defective_poles_and_very_small_ones(discrete):
    pole = np.geomspace(1e-12, 2, 24)
    A = pole[:, None, None] * (np.eye(6) + np.diag([1.0, 0, 1, 0, 0], 1))
    C = pole[:, None, None, None] * np.array([0.5 * np.eye(6), np.zeros((6, 6))])
    expected = -np.log(1.25 * pole**2) if discrete else -2 * pole - pole**2 / 4
    np.testing.assert_allclose(rate_of(A, C, discrete), expected, rtol=1e-5)


def test_a_state_that_vanishes_at_once_has_an_infinite_rate():
    for noise in ({}, {"C": 0.0}):
        rate = jax.value_and_grad(
            lambda K, noise=noise: gt.decay_rate(
                gt.Game(A=2.0, B2=1.0, Q=1.0, R22=1.0, discrete=True, **noise), K2=K
            )
        )
        assert rate(-2.0) == (np.inf, 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", sampled([(2, False), (2, True), (0, False), (0, True)], 3), ids=str
)
def test_two_derivatives(kind):
    channels, discrete = kind
    A, C = loops(5, channels, discrete, count=8)
    dA, dC = (X * np.random.default_rng(1).standard_normal(X.shape) for X in (A, C))

    def exact(s):
        pairs = zip(A + s * dA, C + s * dC, strict=True)
        return np.array([by_kronecker(*loop, discrete) for loop in pairs])

    def total(s):
        return rate_of(A + s[:, None, None] * dA, C + s[:, None, None, None] * dC, discrete).sum()

    first, second = jax.jit(lambda s: jax.jvp(jax.grad(total), (s,), (s + 1,)))(np.zeros(8))
    h = 3e-4
    values = np.array([exact(k * h) for k in range(-2, 3)]).T
    np.testing.assert_allclose(first, values @ [1, -8, 0, 8, -1] / (12 * h), atol=1e-8)
    np.testing.assert_allclose(second, values @ [-1, 16, -30, 16, -1] / (12 * h**2), atol=1e-5)


def test_descent_pushes_an_oscillator_into_stability():
    game = gt.Game(A=[[0, 1], [-4, 1]], B2=[0, 1], D2=[0, 0.3], Q=np.eye(2), R22=1)
    K, slope = np.zeros((1, 2)), jax.jit(jax.grad(lambda K: gt.decay_rate(game, K2=K)))
    assert not gt.is_mean_square_stable(game, K2=K)
    for _ in range(10):
        K = K + 0.2 * slope(K)
    assert gt.is_mean_square_stable(game, K2=K)


@pytest.mark.slow
@pytest.mark.parametrize("name", sampled(["lqr", "dlqr", "lqe", "dlqe"], 3))
def test_the_poles_of_a_design_have_their_derivatives(name):
    rng = np.random.default_rng(5)
    A, dA, B = (rng.standard_normal((6, 4, k)) for k in (4, 4, 2))
    rest = (B,) if "r" in name else (np.eye(4), B.mT)

    def poles(s):
        return getattr(gt.control, name)(A + s * dA, *rest, np.eye(4), jnp.exp(s) * np.eye(2))[2]

    def exact(s):
        drift = (A + s * dA) if "r" in name else (A + s * dA).mT
        for a, b, ours in zip(drift, B, found, strict=True):
            blocks = {"A": a, "B2": b, "Q": np.eye(4), "R22": np.exp(s) * np.eye(2)}
            discrete = name[0] == "d"
            K = oracles.riccati(blocks, oracles.scipy_solution(blocks, discrete), discrete)[1]
            theirs = np.linalg.eigvals(a + b @ K)
            yield theirs[abs(theirs - np.asarray(ours)[:, None]).argmin(1)]

    found, change = jax.jvp(poles, (0.0,), (1.0,))
    expected = (np.array(list(exact(1e-6))) - np.array(list(exact(-1e-6)))) / 2e-6
    np.testing.assert_allclose(change, expected, rtol=1e-5, atol=1e-7)
    penalty = jax.grad(lambda s: jnp.sum(jnp.abs(poles(s)) ** 2))(0.0)
    np.testing.assert_allclose(penalty, 2 * np.sum(np.conj(found) * expected).real, rtol=1e-6)


def test_a_simple_pole_has_its_derivative_beside_a_defective_one():
    def slowest(a):
        A = jnp.array([[a, 1, 1], [0, -3, 1], [0, 0, -3]])
        return gt.control.lqr(A, np.zeros(3), np.eye(3), 1)[2].real.max()

    np.testing.assert_allclose(jax.value_and_grad(slowest)(-1.0), (-1, 1))


@pytest.mark.slow
def test_defective_modes():
    """Jordan blocks, also in bases that hide them, under noise that commutes with them."""
    nilpotent = np.array([[[0, 1], [0, 0]], [[1, 1], [-1, -1]], [[6, 4], [-9, -6]]], float)
    found = rate_of(nilpotent - np.eye(2), 0.5 * np.eye(2)[None, None], False)
    np.testing.assert_allclose(found, 1.75, rtol=6e-8)
    assert (rate_of(nilpotent, 0.25 * nilpotent[:, None], True) == np.inf).all()


def test_a_double_integrator_has_a_finite_slope():
    game = gt.Game(A=[[0, 1], [0, 0]], B2=[0, 1], D2=[0, 0.3], Q=np.eye(2), R22=1)
    rate, slope = jax.value_and_grad(lambda K: gt.decay_rate(game, K2=K))(np.zeros((1, 2)))
    assert rate == 0
    np.testing.assert_allclose(slope, [[0, -1]], atol=1e-12)
