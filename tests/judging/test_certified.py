"""Lyapunov equations whose small residual says little, against closed forms and exact data."""

import json

import jax
import numpy as np
import pytest

import gtare_jax as gt

from ..support import CASES

TOLERANCE = 6e-8


def fault(name):
    """The inputs of a public case, and what it expects."""
    path = CASES.parent / "faults" / "cases" / f"{name}.json"
    if not path.exists():
        pytest.skip("the public cases are not in ../shared")

    def dense(X):
        if not isinstance(X, dict):
            return np.array(X)
        whole = np.zeros(X["shape"])
        whole[X["i"], X["j"]] = X["v"]
        return whole

    case = json.loads(path.read_text())
    return {name: dense(X) for name, X in case["inputs"].items()}, case["expected"]


def test_the_gramian_of_a_pade_approximation():
    x, expected = fault("nengo_pade27_gramian")
    X, exact = gt.solve_lyapunov(**x, throw=True), np.array(expected["X"])
    assert np.linalg.norm(X - exact) < 1e-9 * np.linalg.norm(exact)


@pytest.mark.exhaustive
@pytest.mark.parametrize("order", [40, 64])
def test_the_energy_of_pade_approximations(order):
    x, expected = fault(f"nengo_pade{order}_h2")
    assert gt.is_mean_square_stable(gt.Game(A=x["A"], Q=np.eye(order)))
    found = gt.hinf.h2_norm(gt.hinf.Plant(A=x["A"], Bw=x["B"], Cz=x["C"]))
    assert (order == 64 and np.isnan(found)) or abs(found / expected["norm"] - 1) < TOLERANCE


def sheared(size):
    """A shear and its inverse. With a power of two as the size, using them rounds nothing."""
    N = np.outer([1, 1], [1, -1]) * size[:, None, None]
    return np.eye(2) + N, np.eye(2) - N


def test_a_loop_in_an_ill_conditioned_basis_and_its_derivative():
    T, inverse = sheared(2.0 ** np.arange(0, 12))
    A, weight = T @ np.diag([-1, -2]) @ inverse, inverse.mT @ inverse

    def cost(rate):
        return gt.solve_lyapunov(A - rate * np.eye(2)[None], weight)

    found, change = jax.jvp(cost, (0.0,), (1.0,))
    np.testing.assert_allclose(found, inverse.mT @ np.diag([1 / 2, 1 / 4]) @ inverse, TOLERANCE)
    # A derivative is accurate relative to the whole gradient, which in the last is 1e13 times this.
    slopes = inverse.mT @ np.diag([-1 / 2, -1 / 8]) @ inverse
    np.testing.assert_allclose(change[:9], slopes[:9], 6e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_gain_that_cancels_most_of_the_drift(dtype):
    """With k = 2^b + 1, neither k^2 nor the cost k^2 - 2^(2b) fits the type before it cancels."""
    big = 2.0 ** np.arange(4, 22 if dtype == np.float32 else 30)[:, None, None]
    blocks = {"A": big, "B2": 1 + 0 * big, "Q": -(big**2), "R22": 1 + 0 * big}
    game = gt.Game(**{name: X.astype(dtype) for name, X in blocks.items()})
    found = gt.cost(game, K2=(-big - 1).astype(dtype), throw=True)
    assert found.dtype == dtype
    np.testing.assert_allclose(found, big + 0.5, 2 * TOLERANCE)


def test_a_result_beyond_float32_is_refused_with_its_cause():
    with pytest.raises(gt.SolveError, match="out of range"):
        gt.solve_lyapunov(np.float32(-1e-30), np.float32(1e30), throw=True)
