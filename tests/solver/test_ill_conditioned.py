"""Badly conditioned games on both engines, against solutions in 256-bit arithmetic."""

import jax
import numpy as np
import pytest
import scipy.signal

import gtare_jax as gt
from benchmarks.survey import exact
from benchmarks.survey.families import Problem
from benchmarks.survey.judge import verdict_on
from benchmarks.survey.reference import examine
from benchmarks.survey.shape import Shape
from gtare_jax import Status

from .. import oracles

# Families of one shape share a compiled program.
COUNT = 50
each_engine = pytest.mark.parametrize(
    "native",
    [pytest.param(None, id="default"), pytest.param(False, id="jax", marks=pytest.mark.slow)],
)


def judged(games, native, discrete=False, dtype=np.float64):
    """The verdicts on regulators, of which none is a wrong success or a false cause."""
    games = [{name: np.array(X, dtype, ndmin=2) for name, X in game.items()} for game in games]
    n, m = games[0]["B2"].shape
    shape = Shape(n, 0, m, discrete=discrete, single=dtype == np.float32)
    game = gt.Game(**oracles.stack(games), discrete=discrete)
    found = jax.device_get(gt.solve(game, gt.Auto(native=native), throw=False))
    verdicts = [
        verdict_on(examine("", Problem(game), shape), shape, Status(status), P, K)
        for game, status, P, K in zip(games, found.status, found.P, found.K2, strict=True)
    ]
    assert [v for v in verdicts if v.wrong or v.false_cause] == []
    np.testing.assert_array_equal(found.P, found.P.mT)
    return verdicts


def all_solved(verdicts):
    return {v.status for v in verdicts} == {Status.SUCCESS}


def skewed(rng, n, condition):
    U, V = (np.linalg.qr(rng.standard_normal((n, n)))[0] for _ in range(2))
    T = U * np.geomspace(1, condition, n) @ V
    A, B = np.linalg.solve(T, rng.standard_normal((n, n)) @ T), rng.standard_normal((n, 1))
    return {"A": A, "B2": np.linalg.solve(T, B), "Q": T.T @ T, "R22": 1}


@each_engine
@pytest.mark.parametrize(
    ("dtype", "conditions"),
    [(np.float64, (1e4, 1e9)), pytest.param(np.float32, (3e1, 3e4), marks=pytest.mark.exhaustive)],
)
def test_skewed_coordinates(dtype, conditions, native):
    rng = np.random.default_rng(0)
    games = [skewed(rng, 2, condition) for condition in np.geomspace(*conditions, COUNT)]
    games[-1] |= {
        "A": [[-230534623.3988338, 124499015.94346473], [-426880581.6622541, 230534622.34338424]],
        "B2": [[0.3827802736835074], [0.7087935950668378]],
        "Q": [
            [9.366203365315658e16, -5.058169067073091e16],
            [-5.058169067073091e16, 2.7316377098793436e16],
        ],
    }
    verdicts = judged(games, native, dtype=dtype)
    assert sum(v.well_conditioned for v in verdicts) >= 10
    assert not any(v.needless_refusal for v in verdicts)
    assert Status.PRECISION_EXHAUSTED in {v.status for v in verdicts}


@each_engine
@pytest.mark.parametrize(
    ("dtype", "largest"),
    [pytest.param(np.float64, 7e15, marks=pytest.mark.exhaustive), (np.float32, 1e7)],
)
def test_a_gain_that_must_cancel_a_huge_drift(dtype, largest, native):
    A = np.geomspace(10, largest, COUNT).astype(dtype)
    game = gt.Game(A=A[:, None, None], B2=3, Q=1, R22=1, discrete=True)
    solution, a = gt.solve(game, gt.Auto(native=native), throw=False), np.float64(A)
    half = (a**2 + 8) / 18
    errors = abs(solution.P[:, 0, 0] / (half + np.sqrt(half**2 + 1 / 9)).astype(dtype) - 1)
    assert (errors[solution.success] <= 4 * np.finfo(dtype).eps ** 0.5).all()
    assert solution.success[largest**0.75 > A].all()
    assert set(solution.status.tolist()) <= {Status.SUCCESS, Status.PRECISION_EXHAUSTED}


@each_engine
@pytest.mark.parametrize(
    ("dtype", "A", "Q"),
    [(np.float32, -1e-10, 1e30), (np.float32, -1e15, 1e-30), (np.float64, -1e-100, 1e250)],
)
def test_a_solution_that_the_type_cannot_hold(dtype, A, Q, native):
    with pytest.raises(gt.SolveError, match=r"P .* out of range") as caught:
        gt.solve(gt.Game(A=dtype(A), Q=dtype(Q)), gt.Auto(native=native, fallback=False))
    assert caught.value.solution.status == Status.OUT_OF_RANGE


def transfer_function(rng, index):
    poles = -np.arange(1, 6) * 0.05 if index == 0 else -0.03 * rng.uniform(0.5, 5, 5)
    denominator = np.poly(np.exp(poles))
    A, B, C, _ = scipy.signal.tf2ss([denominator.sum()], denominator)
    return {"A": A, "B2": B, "Q": C.T @ C, "R22": 1}


def rank_one(rng, _):
    A, B, C = rng.standard_normal((5, 5)) / 5**0.5, *rng.standard_normal((2, 5, 1))
    return {"A": A, "B2": B, "Q": C @ C.T, "R22": 10 ** rng.uniform(-16, -4)}


def graded(rng, _):
    half = rng.uniform(3.5, 6)
    A, B, q = (10 ** rng.uniform(-half, half, shape) for shape in ((5, 5), (5, 1), 5))
    A, B = A * rng.standard_normal(A.shape) / 10 ** (0.8 * half), B * rng.standard_normal(B.shape)
    return {"A": A, "B2": B, "Q": np.diag(q), "R22": 1}


def similar_inputs(rng, _):
    A, (b, other) = rng.standard_normal((5, 5)) / 5**0.5, rng.standard_normal((2, 5))
    B = np.stack([b, b + 10 ** rng.uniform(-10, -4) * other], 1)
    return {"A": A, "B2": B, "Q": np.eye(5), "R22": 10 ** rng.uniform(-13, -11) * np.eye(2)}


@each_engine
@pytest.mark.parametrize("family", [transfer_function, rank_one, graded, similar_inputs])
def test_discrete_families_are_solved(family, native):
    rng = np.random.default_rng(0)
    assert all_solved(judged([family(rng, k) for k in range(COUNT)], native, discrete=True))


@pytest.mark.slow
@pytest.mark.parametrize(
    "family",
    [transfer_function, graded, pytest.param(similar_inputs, marks=pytest.mark.exhaustive)],
)
def test_their_first_and_second_derivatives(family):
    """In the logarithm of R22, against differences of 256-bit solutions."""
    rng, step = np.random.default_rng(0), 2.0**-20
    games = [
        {k: np.array(X, float, ndmin=2) for k, X in family(rng, i).items()} for i in range(COUNT)
    ]
    blocks = oracles.stack(games)

    def value(s):
        return gt.solve(gt.Game(**blocks | {"R22": s * blocks["R22"]}, discrete=True)).P

    first, second = jax.jit(
        lambda s: jax.jvp(lambda s: jax.jvp(value, (s,), (1.0,))[1], (s,), (1.0,))
    )(1.0)
    for i, game in enumerate(games):
        wide = exact.widen(game, discrete=True)
        low, P, high = (exact.root(wide._replace(R=(1 + k * step) * wide.R)).P for k in (-1, 0, 1))
        slope, curvature = (
            (high - low).rounded() / (2 * step),
            (high - P + low - P).rounded() / step**2,
        )
        assert oracles.relative_error(first[i], slope) < 1e-6
        assert np.linalg.norm(second[i] - curvature) < 1e-5 * np.linalg.norm(
            abs(curvature) + abs(slope)
        )


@pytest.mark.slow
@pytest.mark.parametrize("n", [20, pytest.param(30, marks=pytest.mark.exhaustive)])
def test_the_error_of_a_huge_solution_is_estimated(n):
    rng = np.random.default_rng(n)
    A, B = rng.standard_normal((6, n, n)) / n**0.5, rng.standard_normal((6, n, 1))
    game = gt.Game(A=A, B2=B, Q=np.eye(n), R22=1)
    P = np.asarray(gt.solve(game).P)
    expected = np.array(list(map(oracles.precise_lqr, A, B)))
    for found, most in ((P, 1e-12), (P * (1 + 1e-9), 3e-9)):
        estimate = gt.accuracy(game, found).error
        assert ((oracles.relative_error(found, expected) <= estimate) & (estimate < most)).all()
    assert np.isinf(gt.accuracy(game, 2 * P).error).all()


@pytest.mark.slow
def test_stable_states_that_the_cost_does_not_see():
    # With Q = 0 the cheapest stabilizing feedback mirrors the unstable pole, and ignores the rest.
    A = np.array([[-0.9, 1.1, 0, 0], [8, 0, 0, 0], [-0.5, -65, -150, 0], [0, 0, 0, -0.05]])
    A = A * np.random.default_rng(0).uniform(0.5, 1.5, (100, 4, 4))
    B = np.array([[1.0, 0], [0, 800], [0, 0], [0, 0]])
    solution = gt.solve(gt.Game(A=A, B2=B, Q=np.zeros((4, 4)), R22=np.eye(2)))
    poles = np.sort(np.linalg.eigvals(A + B @ np.asarray(solution.K2)).real)
    np.testing.assert_allclose(poles, np.sort(-abs(np.linalg.eigvals(A))), rtol=1e-9)


def least_effort(rng):
    """A noisy plant with Q = 0. Its last three states are stable, and act on no others."""
    A, C = rng.standard_normal((2, 6, 6)) * (np.arange(6) < 3)
    A[3:, 3:] = np.diag(-(10 ** rng.uniform(-1, 2, 3)))
    B2 = rng.standard_normal((6, 2)) * 10 ** rng.uniform(0, 2, 2)
    return {"A": A, "B2": B2, "C": 0.1 * C[None], "Q": np.zeros((6, 6)), "R22": np.eye(2)}


@pytest.mark.parametrize("native", [None, pytest.param(False, marks=pytest.mark.exhaustive)])
def test_noisy_games_whose_P_has_rows_of_zeros(native):
    rng = np.random.default_rng(0)
    games = [least_effort(rng) for _ in range(200)]
    solution = gt.solve(gt.Game(**oracles.stack(games)), gt.Auto(native=native))
    for game, P in zip(games, np.asarray(solution.P), strict=True):
        K = oracles.riccati(game, P)[1]
        assert oracles.abscissa(game["A"] + game["B2"] @ K, game["C"]) < 0
        cost = oracles.lyapunov(game["A"] + game["B2"] @ K, K.T @ K, game["C"])
        assert np.linalg.norm(P - cost) <= 1e-8 * np.linalg.norm(cost) + 1e-30
