"""The accuracy of `second_moment`, against closed forms and 300-bit arithmetic."""

import jax
import numpy as np
import pytest

import gtare_jax as gt

from .. import oracles
from .test_sampling import TYPES, exact_blocks, hard_plants


@TYPES
@pytest.mark.exhaustive
def test_hard_plants_are_right_or_refused(dtype):
    A, x0 = np.stack([*hard_plants(60, dtype)]), np.array([1, -2, 0.5])
    game = gt.Game(A=A, Q=np.eye(3, dtype=dtype))
    X = jax.jit(gt.second_moment)(game, None, None, x0, np.array([0, 0.25, 1]))[:, -1]
    answered = np.isfinite(X).all((1, 2))
    assert answered[abs(A).max((1, 2)) < 50].all()
    assert answered[::5].all()
    for k in np.flatnonzero(answered):
        x = exact_blocks(A[k].astype(float), x0[:, None], 1)["A"] @ x0
        expected, tolerance = np.outer(x, x), 4 * np.finfo(dtype).eps ** 0.5
        floor = max(1e-11 * np.linalg.norm(x) * np.linalg.norm(x0), np.finfo(dtype).tiny)
        assert (
            np.linalg.norm(np.float64(X[k]) - expected)
            < tolerance * np.linalg.norm(expected) + floor
        ), k


@pytest.mark.exhaustive
def test_an_oscillation_keeps_its_phase_in_float32():
    omega, ts = 2.0**16, np.float32([0.1, 3.3])
    game = gt.Game(A=np.float32([[0, omega], [-omega, 0]]), Q=np.eye(2, dtype=np.float32))
    angle = omega * np.diff(np.float64(ts))[0]
    x = np.array([np.cos(angle), -np.sin(angle)])
    X = gt.second_moment(game, None, None, [1, 0], ts)[-1]
    assert oracles.relative_error(np.float64(X), np.outer(x, x)) < 1e-6


def test_discrete_loops_that_vanish_cancel_or_overflow():
    # The second is deadbeat but for rounding, and the third starts on its stable eigenvector.
    A = [
        1e-20 * np.eye(2),
        [[0.3, 0.1], [-0.9, -0.3]],
        [[1.25, 0.75], [0.75, 1.25]],
        1e9 * np.eye(2),
    ]
    game, x0 = gt.Game(A=np.array(A), Q=np.eye(2), discrete=True), np.array([1, -1])
    with pytest.warns(UserWarning, match="Games 2, 3: Precision is exhausted"):
        X = gt.second_moment(game, None, None, x0, [0, 1, 8, 60])
    np.testing.assert_allclose(X[0, 1], 1e-40 * np.outer(x0, x0))
    np.testing.assert_allclose(X[1, 2:], 0, atol=1e-60)
    np.testing.assert_allclose(X[2:, 2], np.outer(x0, x0) * np.array([[[4.0**-8]], [[1e144]]]))
    assert np.isnan(X[2:, 3]).all()
