"""What is claimed on each side of the best gamma, where cheap control magnifies rounding errors."""

import numpy as np
import pytest

import gtare_jax as gt
from benchmarks.survey.exact_hinf import is_attainable
from gtare_jax import Status, hinf

N = 4
each_type = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def stiff_plants(dtype, count, measured=False):
    """Plants whose best gamma is exactly 1, in random integer coordinates that need no rounding.

    The disturbance drives the first state, which has the transfer function 1 / (s + 1) to the cost.
    The control has a high gain, and drives the others.
    """
    rng, eye, bits = np.random.default_rng(0), np.eye(N), np.finfo(dtype).nmant
    A, Bu = -rng.integers(1, 4, (count, 1, N)) * eye, rng.integers(1, 3, (count, N, 1))
    Bu = Bu * 2.0 ** rng.integers(bits // 4, 3 * bits // 4, (count, 1, 1))
    A[:, 0, 0], Bu[:, 0] = -1, 0
    lower, upper = np.tril(rng.integers(-1, 2, (2, count, N, N)), -1) + eye
    T = lower @ upper.mT
    inverse, outputs = np.round(np.linalg.inv(T)), np.eye(N + 1)
    blocks = {"A": inverse @ A @ T, "Bw": inverse[..., :1], "Bu": inverse @ Bu}
    blocks |= {"Cz": outputs[:, :N] @ T, "Dzu": outputs[:, N:]}
    if measured:
        blocks |= {"Bw": blocks["Bw"] @ eye[:1, :2], "Cy": np.ones((1, N)) @ T, "Dyw": eye[1:2, :2]}
    return hinf.Plant(**{name: X.astype(dtype) for name, X in blocks.items()})


@each_type
@pytest.mark.parametrize("native", [None, pytest.param(False, marks=pytest.mark.exhaustive)])
def test_only_a_gamma_below_the_best_has_no_solution(native, dtype):
    plants = stiff_plants(dtype, 2048)

    def share(status, gamma):
        solution = gt.solve(plants.game(gamma), gt.Auto(native=native), throw=False)
        return np.mean(np.asarray(solution.status) == status)

    for gamma in (1.0001, 1.001, 1.01, 1.1):
        assert share(Status.NO_SOLUTION_FOUND, gamma) == 0
    assert share(Status.SUCCESS, 1.1) > 0.95
    assert share(Status.SUCCESS, 0.9) == 0
    assert share(Status.NO_SOLUTION_FOUND, 0.9) > 0.6


@each_type
def test_a_loop_too_stiff_to_be_proved_stable_does_not_blame_gamma(dtype):
    status = np.asarray(hinf.solve(stiff_plants(dtype, 2048), 2.0, throw=False).status)
    false_causes = {Status.LEVEL_NOT_ATTAINED, Status.NO_SOLUTION_FOUND, Status.NOT_STABILIZED}
    assert not set(status) & false_causes
    assert np.mean(status == Status.SUCCESS) > 0.85


def test_the_survey_finds_the_best_gamma_of_these_plants():
    plants = stiff_plants(np.float64, 16, measured=True)
    for k in range(16):
        x = {name: np.asarray(getattr(plants, name))[k] for name in ("A", "Bw", "Bu", "Cz", "Cy")}
        x |= {"Dzu": np.asarray(plants.Dzu), "Dyw": np.asarray(plants.Dyw)}
        x["Dzw"] = np.zeros((N + 1, 2))
        assert is_attainable(x, 1 + 1e-12, False)
        assert not is_attainable(x, 1 - 1e-12, False)


@pytest.mark.exhaustive
@each_type
@pytest.mark.parametrize("design", [hinf.optimal_gamma, hinf.output_feedback])
def test_the_bounds_enclose_the_best_gamma(design, dtype):
    found = design(stiff_plants(dtype, 512, design is hinf.output_feedback), throw=False)
    solved = np.asarray(found.success)
    assert solved.mean() > 0.8
    assert found.lower[solved].max() <= 1 <= found.gamma[solved].min()
