"""`gt.control` beside python-control."""

import control
import jax
import numpy as np
import pytest
import scipy.signal

import gtare_jax as gt

from ..support import run_python


def problem(seed):
    rng = np.random.default_rng(seed)
    A, B, C, root = (rng.standard_normal(shape) for shape in [(4, 4), (4, 2), (2, 4), (8, 8)])
    W = root @ root.T + np.eye(8)
    return 0.6 * A, B, C, W


def assert_alike(ours, theirs):
    for X, Y in zip(ours[:2], theirs[:2], strict=True):
        assert X.shape == Y.shape
        assert np.linalg.norm(X - Y) <= 1e-8 * np.linalg.norm(Y)
    assert ours[2].shape == theirs[2].shape
    # python-control's poles can be in single precision.
    np.testing.assert_allclose(np.poly(ours[2]), np.poly(theirs[2]), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(("name", "dt"), [("lqr", 0), ("dlqr", 0.1), ("lqr", True), ("lqr", None)])
def test_regulators(name, dt):
    ours, theirs = getattr(gt.control, name), getattr(control, name)
    for seed in range(20):
        A, B, C, W = problem(seed)
        system, R = control.ss(A, B, C, 0, dt), W[6:, 6:]
        for plant in [(system,), (A, B), (A.tolist(), B.tolist())]:
            for weights in [(W[:4, :4], R), (W[:4, :4], R, W[:4, 6:])]:
                assert_alike(ours(*plant, *weights), theirs(*plant, *weights))
            weights, options = (W[:6, :6], R, W[:6, 6:]), {"integral_action": C, "method": "scipy"}
            assert_alike(ours(*plant, *weights, **options), theirs(*plant, *weights, **options))


@pytest.mark.parametrize(("name", "dt"), [("lqe", 0), ("dlqe", 0.1), ("lqe", True)])
def test_estimators(name, dt):
    ours, theirs = getattr(gt.control, name), getattr(control, name)
    for seed in range(20):
        A, G, C, W = problem(seed)
        # python-control insists that G QN G' is symmetric to the last bit.
        G = np.round(8 * G)
        for plant in [(control.ss(A, G, C, 0, dt),), (A, G, C)]:
            arguments = *plant, np.diag([1, 4]), W[2:4, 2:4]
            assert_alike(ours(*arguments), theirs(*arguments))


def test_correlated_noise_which_python_control_refuses():
    A, G, C, W = problem(0)
    QN, RN, NN = W[:2, :2], W[2:4, 2:4], W[:2, 2:4]
    L, P, _ = gt.control.lqe(A, G, C, QN, RN, NN)
    F, noise = A - L @ C, np.hstack([G, -L])
    assert np.linalg.eigvals(F).real.max() < 0
    np.testing.assert_allclose(F @ P + P @ F.T, -noise @ W[:4, :4] @ noise.T, rtol=1e-10)
    np.testing.assert_allclose(L @ RN, P @ C.T + G @ NN, rtol=1e-10)


def test_scalars_and_scipys_systems():
    assert_alike(gt.control.lqr(1, 1, 3, 1), control.lqr(1, 1, 3, 1))
    system = scipy.signal.StateSpace(2, 1, 1, 0, dt=0.1)
    assert_alike(gt.control.lqr(system, 3, 1), control.dlqr(2, 1, 3, 1))


def test_the_gain_is_differentiable_and_unused_poles_cost_nothing():
    first = gt.Auto(fallback=False)
    # K = 1 + sqrt(1 + q).
    slope = jax.jit(jax.grad(lambda q: gt.control.lqr(1, 1, q, 1, method=first)[0][0, 0]))
    assert slope(3.0) == pytest.approx(0.25)
    assert "geev" not in slope.lower(3.0).as_text()


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: gt.control.lqr(1, 0, 1, 1), gt.SolveError, "stabilizable"),
        (lambda: gt.control.lqe(1, 1, 0, 1, 1), gt.SolveError, "detectable"),
        (lambda: gt.control.lqe(1, 1, 1, 1, -1), gt.SolveError, "RN is not positive definite"),
        (lambda: gt.control.lqr(1, 1, np.nan, 1), gt.SolveError, r"\bQ\b"),
        (lambda: gt.control.lqr(1, 1, 1), TypeError, "got 3 arguments"),
        (lambda: gt.control.dlqr(control.ss(1, 1, 1, 0), 1, 1), TypeError, "continuous time"),
        (lambda: gt.control.lqr(control.tf(1, [1, 1]), 1, 1), TypeError, r"control\.ss\(sys\)"),
        (lambda: gt.control.lqr(1, 1, 1, 1, integral_action=1), ValueError, "integrators"),
        (lambda: gt.control.lqr(1, 1, 1, 1, method="schur"), ValueError, "Unknown method"),
    ],
)
def test_errors_in_the_callers_terms(call, error, words):
    with pytest.raises(error, match=words) as raised:
        call()
    assert not any(name in str(raised.value) for name in ("B2", "R22", "player"))


def test_python_control_is_not_needed():
    hidden = "import sys; sys.modules['control'] = None; import gtare_jax as gt"
    result = run_python("-c", f"{hidden}; print(gt.control.lqr(1, 1, 3, 1)[0].round(4))")
    assert result.stdout.strip() == "[[3.]]", result.stderr
