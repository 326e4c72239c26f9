"""Plans that rounding would spoil are right, or are refused with a true cause."""

import json

import jax
import numpy as np
import pytest
import scipy.signal
import scipy.sparse

import gtare_jax as gt
from benchmarks.survey import plan_reference, plans
from benchmarks.survey.shape import Shape
from gtare_jax import Status

from .. import oracles
from ..support import CASES, statuses

EYE, ZERO = np.eye(2), np.zeros((2, 2))


def game(dtype, discrete=False, **blocks):
    return gt.Game(**{k: np.asarray(X, dtype) for k, X in blocks.items()}, discrete=discrete)


def judged(shape, **blocks):
    blocks = {name: np.asarray(X, shape.dtype) for name, X in blocks.items()}
    (verdict,) = plans.judge(shape, [plan_reference.examine("given", 0, blocks, shape)])
    assert verdict.judged
    assert plans.faults([verdict]) == []
    return verdict


def test_similar_inputs_are_run_again_and_their_neighbours_are_not():
    B2 = np.array([[[1, 1], [1, 1.001]], EYE])
    both = game(np.float32, True, A=[[1, 0.1], [0, 1]], B2=B2, Q=EYE, R22=1e-6 * EYE)
    plan, end = gt.finite_horizon(both, np.float32(EYE), steps=200), np.float32(EYE)
    assert plan.K2[0, 0, 0, 0] == pytest.approx(-367.6, rel=1e-4)
    # In float64 the gains would differ in their last bits.
    np.testing.assert_array_equal(plan.K2[1], gt.finite_horizon(both[1], end, steps=200).K2)


@pytest.mark.slow
@pytest.mark.parametrize(("single", "weight"), [(True, 1e8), (False, 1e16)])
def test_a_cart_pole_with_a_heavy_terminal_weight(single, weight):
    A = np.array([[0, 1, 0, 0], [0, 0, -0.98, 0], [0, 0, 0, 1], [0, 0, 21.56, 0]])
    system = A, np.array([[0], [1], [0], [-2.0]]), np.eye(4), np.zeros((4, 1))
    A, B = scipy.signal.cont2discrete(system, 0.05)[:2]
    shape = Shape(4, 0, 1, discrete=True, steps=20, single=single)
    verdict = judged(shape, A=A, B2=B, Q=0 * A, R22=[[1]], P_end=weight * np.eye(4))
    assert verdict.status == Status.SUCCESS


@pytest.mark.slow
def test_a_singular_heavy_terminal_weight_does_not_spoil_a_sign():
    blocks = {"A": [[1, 0.1], [0, 1]], "B2": EYE, "Q": EYE, "R22": EYE}
    shape = Shape(2, 0, 2, discrete=True, steps=10, single=True)
    assert judged(shape, **blocks, P_end=np.full((2, 2), 1e8)).status == Status.SUCCESS
    ends = np.float32([1e20, -1])[:, None, None] * np.ones((2, 2), np.float32)
    plan = gt.finite_horizon(game(np.float32, True, **blocks), ends, steps=10, throw=False)
    assert statuses(plan) == [Status.PRECISION_EXHAUSTED, Status.R22_NOT_POSITIVE]
    assert np.isnan(plan.K2).all()


@pytest.mark.slow
def test_a_sign_that_is_lost_exactly_is_named():
    free = game(float, True, A=EYE, B2=[[1, 1], [2, 2]], Q=EYE, R22=ZERO)
    assert gt.finite_horizon(free, EYE, steps=2, throw=False).status == Status.R22_NOT_POSITIVE
    critical = gt.Game(A=1, B1=1, Q=1, R11=-1, discrete=True)
    plan = gt.finite_horizon(critical, 0, steps=2, throw=False)
    assert (plan.status, plan.failed_step) == (Status.R11_NOT_NEGATIVE, 0)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "horizon", [{"steps": 10}, {"ts": [0, 10]}], ids=["discrete", "continuous"]
)
def test_what_is_zero_by_cancellation_is_not_refused(dtype, horizon):
    def plan(end, **blocks):
        given = game(dtype, "steps" in horizon, A=EYE * ("steps" in horizon), **blocks)
        return gt.finite_horizon(given, np.asarray(end, dtype), **horizon)

    unseen = plan(np.ones((2, 2)), B2=[1, -1], Q=np.ones((2, 2)), R22=3)
    np.testing.assert_allclose(unseen.K2, 0, atol=1e-12)
    np.testing.assert_allclose(unseen.P[0], 11, rtol=1e-6)
    cancelled = plan(ZERO, B2=[0, 1], Q=np.full((2, 2), 3), S2=[[3, 3]], R22=3)
    np.testing.assert_allclose(cancelled.P, 0, atol=1e-12)


@pytest.mark.slow
def test_a_derivative_that_float64_cannot_give_is_refused():
    def first(A):
        plan = gt.finite_horizon(gt.Game(A=A, B2=1, Q=1, R22=1, discrete=True), 1e20, steps=1)
        return plan.P[0, 0, 0]

    assert first(0.7) == pytest.approx(1.49, rel=1e-12)
    with pytest.raises(gt.SolveError, match="or its derivative if one is taken"):
        jax.grad(first)(0.7)


@pytest.mark.slow
def test_an_oscillator_with_a_singular_terminal_weight():
    given = game(np.float32, A=[[0, 20], [-20, 0]], B2=[0, 1], Q=ZERO, R22=1)
    P, x = gt.finite_horizon(given, np.float32([[100, 0], [0, 0]]), ts=[0, 10]).P[0], [1, 0.5]
    assert x @ np.float64(P) @ x == pytest.approx(0.000508738, rel=1e-4)


@pytest.mark.slow
def test_hidden_unstable_modes():
    unseen = game(float, A=[[0, 1], [1, 0]], B2=[0, 1], Q=[[1, -1], [-1, 1]], R22=1)
    assert gt.finite_horizon(unseen, ZERO, ts=[0, 20]).P[0, 0, 0] == pytest.approx(2**0.5 - 1)
    for dtype, time, longer in ((np.float32, 10, 30), (np.float64, 20, 80)):
        unreached, end = game(dtype, A=EYE, B2=[1, 2], Q=EYE, R22=1), EYE.astype(dtype)
        plan = gt.finite_horizon(unreached, end, ts=[0, time])
        assert plan.P[0, 0, 0] == pytest.approx(1.2 * np.exp(2 * time), rel=1e-5)
        np.testing.assert_allclose(plan.K2[0, 0], -(1 + 6**0.5) / 5 * np.array([1, 2]), rtol=1e-5)
        # A convex regulator never escapes.
        plan = gt.finite_horizon(unreached, end, ts=[0, longer], throw=False)
        assert plan.status == Status.PRECISION_EXHAUSTED


@pytest.mark.slow
def test_a_chain_that_is_longer_than_the_taylor_series():
    n, time = 8, 100.0
    plan = gt.finite_horizon(
        gt.Game(A=np.eye(n, k=1), Q=np.diag(1e-20 * np.eye(n)[0])), np.zeros((n, n)), ts=[0, time]
    )
    powers, factorials = np.add.outer(range(n), range(n)) + 1, np.cumprod([1, *range(1, n)])
    exact = 1e-20 * time**powers / powers / np.outer(factorials, factorials)
    assert oracles.relative_error(plan.P[0], exact) < 1e-9


@pytest.mark.slow
def test_a_long_chain_with_one_input():
    n = 12
    chain = {"A": np.eye(n, k=1), "B2": np.eye(n)[:, -1:], "Q": np.diag(np.eye(n)[0]), "R22": [[1]]}
    assert judged(Shape(n, 0, 1), **chain, P_end=np.eye(n)).status == Status.SUCCESS


@pytest.mark.slow
def test_a_mode_that_grows_from_almost_nothing_is_not_damped():
    # With noise there is no exact flow, and a long implicit step would damp any mode.
    given = gt.Game(A=np.diag([-1.0, 1]), Q=np.diag([2.0, 0]), W=EYE)
    plan = gt.finite_horizon(given, np.diag([1, 1e-30]), ts=[0, 35])
    np.testing.assert_allclose(np.diag(plan.P[0]), [1, 1e-30 * np.exp(70)], rtol=6e-8)


@pytest.mark.slow
def test_the_cd_player():
    path = CASES.parent / "faults" / "cases" / "slicot_cdplayer_dre.json"
    if not path.exists():
        pytest.skip(f"{path.name} is not beside the checkout")
    case = json.loads(path.read_text())

    def dense(X):
        if not isinstance(X, dict):
            return np.array(X)
        return scipy.sparse.coo_array((X["v"], (X["i"], X["j"])), X["shape"], float).toarray()

    given = gt.Game(**{name: dense(X) for name, X in case["inputs"]["game"].items()})
    plan = gt.finite_horizon(given, dense(case["inputs"]["P_end"]), ts=case["inputs"]["ts"])
    assert oracles.relative_error(plan.K2[0], np.array(case["expected"]["K2_first"])) < case["rtol"]


def sampled(*numbers):
    def mark(k):
        return pytest.mark.slow if k in numbers else pytest.mark.exhaustive

    return [pytest.param(X, marks=mark(k), id=str(k)) for k, X in enumerate(plan_reference.SHAPES)]


def check_a_sample(shape):
    verdicts = plans.sample(shape, seed=1, count=1 if shape.needs_series else 2)
    faults = [v for v in verdicts if v.wrong or v.wrong_gradient or v.false_cause or not v.judged]
    assert plans.faults(faults) == []
    assert sum(v.needless_refusal for v in verdicts) <= 1
    assert sum(v.status == Status.SUCCESS for v in verdicts) >= 10


@pytest.mark.parametrize("shape", sampled(4, 8, 20, 23))
def test_a_sample_of_the_survey(shape):
    check_a_sample(shape)


@pytest.mark.parametrize(
    "number",
    [pytest.param(18, marks=pytest.mark.slow)]
    + [pytest.param(k, marks=pytest.mark.exhaustive) for k in (1, 8, 24)],
)
def test_a_sample_on_plain_xla(number, monkeypatch):
    monkeypatch.setenv("GTARE_ENGINE", "xla")
    jax.clear_caches()
    check_a_sample(plan_reference.SHAPES[number])
    jax.clear_caches()


def test_the_judge_finds_each_kind_of_fault():
    shape, one = Shape(1, 0, 1, discrete=True, steps=1), np.ones((1, 1))
    blocks = dict.fromkeys(("A", "B2", "Q", "R22", "P_end"), one)
    case, P, K = (
        plan_reference.examine("plain", 0, blocks, shape),
        np.array([1.5 * one, one]),
        -one[None] / 2,
    )

    def verdict(status, P, K):
        return plans.verdict_on(case, shape, status, 0, P, K)

    assert not verdict(Status.SUCCESS, P, K).wrong
    assert verdict(Status.SUCCESS, P * (1 + 1e-7), K).wrong
    assert verdict(Status.SUCCESS, P, K * (1 + 1e-7)).wrong
    assert verdict(Status.SUCCESS, P * np.nan, K).wrong
    assert verdict(Status.PRECISION_EXHAUSTED, P, K).needless_refusal
    assert all(verdict(X, P, K).false_cause for X in (Status.DIVERGED, Status.R22_NOT_POSITIVE))


@pytest.mark.slow
def test_a_gain_beyond_the_range_of_float32_is_no_success():
    given = game(np.float32, A=0, B2=1, Q=0, R22=1e-14)
    plan = gt.finite_horizon(given, np.float32(1e26), ts=[0, 1], throw=False)
    assert plan.status == Status.PRECISION_EXHAUSTED
