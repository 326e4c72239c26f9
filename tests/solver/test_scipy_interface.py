import numpy as np
import pytest
import scipy.linalg

import gtare_jax as gt

from .. import oracles


def problems(r):
    rng = np.random.default_rng(0)
    return {
        "a": 0.5 * rng.standard_normal((9, 4, 4)) - 2 * np.eye(4),
        "b": 0.4 * rng.standard_normal((9, 4, 2)),
        "q": np.eye(4),
        "r": np.array(r, float),
        "e": np.eye(4) + 0.1 * rng.standard_normal((4, 4)),
        "s": 0.1 * rng.standard_normal((4, 2)),
    }


@pytest.mark.parametrize("r", [[[2, 1], [1, 2]], [[1, 0], [0, -3]], [[0, 2], [2, 0]]], ids=str)
@pytest.mark.parametrize("names", ["abqr", "abqres"])
def test_agrees_with_scipy(r, names):
    arguments = {name: problems(r)[name] for name in names}
    X = gt.solve_continuous_are(**arguments, balanced=False)
    for i in range(9):
        each = arguments | {"a": arguments["a"][i], "b": arguments["b"][i]}
        # SciPy 1.17 balances a general e wrongly.
        expected = scipy.linalg.solve_continuous_are(**each, balanced=False)
        assert oracles.relative_error(X[i], expected) < 1e-11


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"b": 0}, np.linalg.LinAlgError, "stabilizable"),
        ({"q": -5}, np.linalg.LinAlgError, "imaginary axis"),
        ({"r": 0}, np.linalg.LinAlgError, "r is singular"),
        ({"e": 0}, ValueError, "r or e is singular"),
        ({"a": np.nan}, ValueError, "not finite"),
        ({"a": 1j}, TypeError, "a has complex entries"),
        ({"q": np.eye(2)}, ValueError, "q has shape"),
    ],
)
def test_refusals(change, error, words):
    with pytest.raises(error, match=words):
        gt.solve_continuous_are(**{"a": 1, "b": 1, "q": 1, "r": 1} | change)


def test_without_throwing():
    assert np.isnan(gt.solve_continuous_are(1, 1, 1, 0, throw=False))


def test_a_weight_that_needs_pivoting():
    # A batch is first tried without pivoting, and this weight's first entry is zero.
    rng = np.random.default_rng(0)
    a = rng.standard_normal((2, 9, 9)) / 3 - 3 * np.eye(9)
    b, q, r = rng.standard_normal((9, 3)) / 3, np.eye(9), np.eye(3)[::-1]
    expected = [scipy.linalg.solve_continuous_are(A, b, q, r) for A in a]
    np.testing.assert_allclose(gt.solve_continuous_are(a, b, q, r), expected, atol=1e-13)
