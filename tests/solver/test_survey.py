"""A sample of the survey. `python -m benchmarks survey` runs the whole."""

import numpy as np
import pytest
import scipy.linalg

from benchmarks.survey.families import Problem
from benchmarks.survey.judge import judge, verdict_on
from benchmarks.survey.reference import draw, examine
from benchmarks.survey.shape import Shape
from gtare_jax import Status

SAMPLE = [
    *(
        pytest.param(*setting, marks=pytest.mark.slow)
        for setting in [
            (Shape(5, 0, 1, discrete=True), None),
            (Shape(4, 0, 2, 2, input_noise=True), None),
            (Shape(3, 1, 1, cross=True, discrete=True, single=True), None),
        ]
    ),
    pytest.param(
        Shape(5, 1, 2, 2, input_noise=True, cross=True, discrete=True),
        False,
        marks=pytest.mark.exhaustive,
    ),
]


@pytest.mark.parametrize(("shape", "native"), SAMPLE, ids=str)
def test_a_sample(shape, native):
    check_a_sample(shape, native)


def check_a_sample(shape, native):
    verdicts = judge(shape, draw(shape, 6, seed=1), native)
    assert [v for v in verdicts if v.wrong or v.false_cause or v.estimate < v.error] == []
    assert np.mean([not v.needless_refusal for v in verdicts if v.well_conditioned]) >= 0.98
    assert np.mean([v.cause_named for v in verdicts if v.cause_named is not None]) >= 0.8
    solved = [v for v in verdicts if v.status == Status.SUCCESS]
    assert np.mean([np.isfinite(v.estimate) for v in solved]) >= 0.98


def test_the_judge_finds_each_kind_of_fault():
    shape, blocks = Shape(1, 0, 1), {k: np.ones((1, 1)) for k in ("A", "B2", "Q", "R22")}
    case, P = examine("plain", Problem(blocks), shape), np.array([[1 + 2**0.5]])
    assert not verdict_on(case, shape, Status.SUCCESS, P, -P).wrong
    assert verdict_on(case, shape, Status.SUCCESS, P * (1 + 1e-7), -P).wrong
    assert verdict_on(case, shape, Status.SUCCESS, P, -P * (1 + 1e-7)).wrong
    assert verdict_on(case, shape, Status.SUCCESS, np.inf * P, -P).wrong
    refused = verdict_on(case, shape, Status.PRECISION_EXHAUSTED, np.nan * P, np.nan * P)
    assert refused.needless_refusal
    assert not refused.false_cause
    for cause in (Status.CRITICAL, Status.NOT_STABILIZED, Status.R22_NOT_POSITIVE):
        assert verdict_on(case, shape, cause, np.nan * P, np.nan * P).false_cause


def test_the_reference_solves_noisy_games_whose_P_is_singular():
    """The second state is stable, costs nothing and does not act on the first."""
    shape, rng = Shape(2, 0, 1, 1), np.random.default_rng(0)
    for _ in range(10):
        (a, b, c, rate), (coupling, input_gain) = rng.uniform(0.2, 2, 4), rng.standard_normal(2)
        blocks = {
            "A": np.array([[a, 0], [coupling, -rate]]),
            "B2": np.array([[b], [input_gain]]),
            "C": np.array([[[c, 0], [coupling, 0]]]),
            "Q": np.zeros((2, 2)),
            "R22": np.eye(1),
        }
        P = np.diag([(2 * a + c**2) / b**2, 0])
        for start in (None, P + 1e-20 * (1 - np.eye(2))):
            case = examine("hidden states", Problem(blocks, start=start), shape)
            assert case.P is not None
            np.testing.assert_allclose(case.P[0], P, rtol=1e-14, atol=1e-14)


def test_the_reference_confirms_a_float32_answer_whose_null_space_is_slightly_turned():
    """With Q = 0 the stable modes span the null space of P. Zero noise selects Newton's method."""
    n, rng = 6, np.random.default_rng(0)
    for _ in range(20):
        A, B = rng.standard_normal((n, n)) / n**0.5, rng.standard_normal((n, 2))
        blocks = {"A": A, "B1": B[:, :1], "B2": B[:, 1:], "C": 0 * A[None], "Q": 0 * A}
        blocks |= {"R11": -np.eye(1), "R22": np.eye(1)}
        P = scipy.linalg.solve_continuous_are(A, B, 0 * A, np.diag([-1.0, 1.0]))
        problem = Problem(blocks, start=np.float64(np.float32(P)))
        case = examine("hidden states", problem, Shape(n, 1, 1, 1, single=True))
        assert case.movement < 0.1
        assert np.linalg.norm(case.P[0] - P) <= 1e-8 * np.linalg.norm(P)
