"""The terms and the accuracy of `discretize`, against closed forms and 300-bit arithmetic."""

import jax
import numpy as np
import pytest

import gtare_jax as gt

from .. import oracles

flint = pytest.importorskip("flint")

TYPES = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def exact_blocks(A, B, dt):
    """A, B2 and Q for Q = I, by Van Loan's exponential in ball arithmetic."""
    n = len(A)
    with flint.ctx.workprec(300 + int(6 * dt * abs(np.linalg.eigvals(A).real).max())):

        def exponential(M):
            return (flint.arb_mat(np.asarray(M, float).tolist()) * float(dt)).exp()

        def part(M, rows, columns):
            return flint.arb_mat([[M[i, j] for j in columns] for i in rows])

        held = exponential(np.block([[A, B], [np.zeros((1, n + 1))]]))
        both = exponential(np.block([[-A.T, np.eye(n)], [0 * A, A]]))
        E = part(held, range(n), range(n))
        Q = E.transpose() * part(both, range(n), range(n, 2 * n))
        found = {"A": E, "B2": part(held, range(n), [n]), "Q": Q}
        return {name: np.array(X.tolist(), float) for name, X in found.items()}


def hard_plants(count, dtype):
    """In turn far from normal, defective, stiff and dying out, and mostly in a rotated basis."""
    rng = np.random.default_rng(0)
    for k in range(count):
        coupling = np.triu(rng.standard_normal((3, 3)), 1) * 10 ** rng.uniform(0, 4)
        poles = [rng.uniform(0.1, 2, 3), np.ones(3), [0.1, 5, 300], rng.uniform(30, 60, 3)][k % 4]
        U = np.linalg.qr(rng.standard_normal((3, 3)))[0] if k % 5 else np.eye(3)
        yield (U @ (coupling - np.diag(poles)) @ U.T).astype(dtype)


@TYPES
@pytest.mark.exhaustive
def test_hard_plants_are_right_or_refused(dtype):
    A, B, eye = np.stack([*hard_plants(60, dtype)]), np.ones((3, 1)), np.eye(3, dtype=dtype)
    sampled = jax.jit(gt.discretize)(gt.Game(A=A, B2=B.astype(dtype), Q=eye, R22=1), 1.0)
    answered = np.isfinite(sampled.A).all((1, 2))
    assert answered[abs(A).max((1, 2)) < 300].all()
    assert answered[::5].all()
    for k in np.flatnonzero(answered):
        for name, X in exact_blocks(A[k].astype(float), B, 1).items():
            error = oracles.relative_error(np.asarray(getattr(sampled, name)[k], float), X)
            assert error < 4 * np.finfo(dtype).eps ** 0.5, (k, name)


@pytest.mark.parametrize(
    "dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.exhaustive)]
)
def test_the_average_cost_of_a_bias_and_a_noise_is_kept(dtype):
    # With no input, x has the mean 1 and the variance 1/2.
    dt = np.array([1e-2, 1, 5, 1e3], dtype)
    sampled = gt.discretize(gt.Game(A=dtype(-1), B2=1, Q=1, R22=1, W=1, bias=1, q0=2), dt)
    np.testing.assert_allclose(gt.average_cost(sampled), 3.5 * dt, 1e3 * np.finfo(dtype).eps)


@pytest.mark.exhaustive
def test_the_discounted_cost_of_noise_and_its_derivative():
    # The variance is (1 - exp(-2at)) / 2a.
    a, rate, dt = np.geomspace(1, 1e10, 6), 0.3, 2.0

    def constant(dt):
        return gt.discretize(gt.Game(A=-a[:, None, None], Q=1, W=1, discount_rate=rate), dt).q0

    value, slope = jax.jvp(constant, (dt,), (1.0,))
    fast = 2 * a + rate
    expected = (np.expm1(-fast * dt) / fast - np.expm1(-rate * dt) / rate) / (2 * a)
    np.testing.assert_allclose(value, expected, 1e-11)
    np.testing.assert_allclose(slope, -np.exp(-rate * dt) * np.expm1(-2 * a * dt) / (2 * a), 1e-9)


@pytest.mark.exhaustive
def test_the_difference_of_two_nearly_equal_systems():
    # The cost is (x1 - x2)^2, where both follow the bias 1 at nearly the same rate.
    gap, Q = 2.0**-23, [[1, -1], [-1, 1]]
    A = np.stack([np.diag([0, -gap]), np.diag([-9, -9 - gap])])
    found = gt.discretize(gt.Game(A=A, Q=Q, bias=[1, 1]), 1.0).q0
    with flint.ctx.workprec(300):
        for k, (a, b) in enumerate([(flint.arb(2) ** -70, flint.arb(gap)), (9, 9 + gap)]):
            terms = [(1 / flint.arb(a) - 1 / flint.arb(b), 0), (-1 / flint.arb(a), a)]
            terms.append((1 / flint.arb(b), b))
            pairs = [(u * v, flint.arb(r) + flint.arb(s)) for u, r in terms for v, s in terms]
            exact = sum(w if r == 0 else -w * (-r).expm1() / r for w, r in pairs)
            assert found[k] == pytest.approx(float(exact), 6e-8, 0)


@pytest.mark.exhaustive
def test_a_short_step_keeps_the_rate():
    game = gt.Game(A=np.float32(-1), Q=1, discount=0.5)
    assert gt.discretize(game, 2.0).discount == pytest.approx(0.25)
    short = gt.discretize(game, 1e-9)
    assert short.discount is None
    assert short.discount_rate == pytest.approx(1e-9 * np.log(2), 1e-6, 0)
    assert np.isnan(jax.jit(gt.discretize)(game, 1e-9).discount)


@pytest.mark.exhaustive
def test_an_overflow_is_refused_and_spoils_no_derivative():
    def first(Q):
        sampled = gt.discretize(gt.Game(A=np.array([-1.0, 1e3])[:, None, None], Q=Q), 1.0)
        return sampled.Q[0, 0, 0], sampled.A

    slope, A = jax.jit(jax.grad(first, has_aux=True))(1.0)
    np.testing.assert_allclose([slope, *A[:, 0, 0]], [-np.expm1(-2) / 2, np.exp(-1), np.nan])
    with pytest.raises(ValueError, match="would overflow"):
        gt.discretize(gt.Game(A=np.float32(100), Q=1), 1.0)
