"""The status on each side of the best gamma, where cheap control magnifies rounding errors."""

import numpy as np
import pytest

import gtare_jax as gt
from gtare_jax import Status

COUNT, N = 2048, 4


def stiff_games(dtype, gamma):
    """Games whose best gamma is exactly 1, in random integer coordinates that need no rounding.

    The disturbance drives the first state, which has the transfer function 1 / (s + 1) to the cost.
    The control has a high gain, and drives the others.
    """
    rng, eye, bits = np.random.default_rng(0), np.eye(N), np.finfo(dtype).nmant
    A = -rng.integers(1, 4, (COUNT, 1, N)) * eye
    B2 = rng.integers(1, 3, (COUNT, N, 1))
    B2 = B2 * 2.0 ** rng.integers(bits // 4, 3 * bits // 4, (COUNT, 1, 1))
    A[:, 0, 0], B2[:, 0] = -1, 0
    lower, upper = np.tril(rng.integers(-1, 2, (2, COUNT, N, N)), -1) + eye
    T = lower @ upper.mT
    inverse = np.round(np.linalg.inv(T))
    blocks = {"A": inverse @ A @ T, "B1": inverse[..., :1], "B2": inverse @ B2, "Q": T.mT @ T}
    blocks |= {"R11": -(gamma**2) * np.eye(1), "R22": np.eye(1)}
    return gt.Game(**{name: X.astype(dtype) for name, X in blocks.items()})


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("native", [None, pytest.param(False, marks=pytest.mark.exhaustive)])
def test_only_a_gamma_below_the_best_has_no_solution(native, dtype):
    def share(status, gamma):
        solution = gt.solve(stiff_games(dtype, gamma), gt.Auto(native=native), throw=False)
        return np.mean(np.asarray(solution.status) == status)

    for gamma in (1.0001, 1.001, 1.01, 1.1):
        assert share(Status.NO_SOLUTION_FOUND, gamma) == 0
    assert share(Status.SUCCESS, 1.1) > 0.95
    assert share(Status.SUCCESS, 0.9) == 0
    assert share(Status.NO_SOLUTION_FOUND, 0.9) > 0.6
