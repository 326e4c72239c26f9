"""Regime switching on seeded families, against 60 digits and against one game of all regimes."""

import itertools
import json

import jax
import numpy as np
import pytest

import gtare_jax as gt
from gtare_jax import Status

from ..support import CASES
from . import families
from .families import CHAINS, PLANTS, N, as_batch, error, problem

EXHAUSTIVE = pytest.mark.exhaustive
DOMAINS = [pytest.param(False, marks=pytest.mark.slow), pytest.param(True, marks=EXHAUSTIVE)]


def solve(x, discrete, dtype=np.float64):
    """The status, P and K. Every problem has one shape, and so one compiled program serves."""
    found = gt.solve_switching(*as_batch([x], discrete, dtype), throw=False)
    K = np.concatenate([found.K1[0], found.K2[0]], 1)
    return Status(int(found.status[0, 0])), np.array(found.P[0]), K


def check(x, discrete, dtype=np.float64):
    """The status, after checking the solution if there is one."""
    x = {name: X.astype(dtype) for name, X in x.items()}
    status, P, K = solve(x, discrete, dtype)
    if status == Status.SUCCESS:
        exact = families.exact_solution(x, K, discrete)
        assert exact is not None
        assert max(error(P, exact[0]), error(K, exact[1])) < 4 * np.finfo(dtype).eps ** 0.5
    return status


@pytest.mark.parametrize("discrete", DOMAINS)
@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=EXHAUSTIVE) for k in range(1, 6))])
def test_no_solution_is_wrong_and_no_cause_is_false(discrete, seed):
    kinds = [*itertools.product(PLANTS, CHAINS)]
    problems = [problem(*kind, discrete, seed) for kind in kinds]
    statuses = [check(x, discrete) for x in problems]
    as_one, _ = families.solved_as_one_game(problems, discrete)
    for (plant, jumps), ours, theirs in zip(kinds, statuses, as_one, strict=True):
        refusable = plant == "oblique" and ours == Status.PRECISION_EXHAUSTED
        assert theirs != 0 or ours == 0 or refusable, (plant, jumps, ours)
        # A regulator with a positive cost has a solution if it can be stabilized.
        assert ours != Status.NO_SOLUTION_FOUND or plant in ("game", "indefinite")
    assert statuses.count(Status.PRECISION_EXHAUSTED) <= 2


@EXHAUSTIVE
@pytest.mark.parametrize("discrete", [False, True])
def test_float32(discrete):
    for kind in itertools.product(PLANTS, CHAINS):
        x = problem(*kind, discrete, 0)
        status = check(x, discrete, np.float32)
        if kind[0] in ("plain", "game", "units") and kind[1] in ("dense", "absorbing", "none"):
            assert status == solve(x, discrete)[0]


def diagonal(discrete, a, b2=1.0, q=1.0, b1=0.0, r22=1.0, rate=0.1):
    """Only the first state matters. The others are stable, and have a weight but no input."""
    x = {name: 0 * X for name, X in problem("plain", "none", discrete, 0).items()}
    x |= {"A": x["A"] + (0.5 if discrete else -1) * np.eye(3), "Q": x["Q"] + np.eye(3)}
    for name, value in {"A": a, "B1": b1, "B2": b2, "Q": q, "R11": -1, "R22": r22}.items():
        x[name][:, 0, 0] = value
    return x | {"T": rate * (np.ones((N, N)) - N * np.eye(N)) + discrete * np.eye(N)}


@pytest.mark.parametrize("discrete", DOMAINS)
def test_causes(discrete):
    # The first regime has no input. It can be stabilized if it is left fast enough.
    edge, still = (0.7**-0.5 if discrete else 0.15), float(discrete)
    first = np.arange(N) == 0
    cases = [
        (Status.SUCCESS, {"a": np.where(first, 0.999 * edge, still), "b2": ~first}),
        (Status.NOT_STABILIZED, {"a": np.where(first, 1.001 * edge, still), "b2": ~first}),
        (Status.NOT_STABILIZED, {"a": still, "b2": 0}),
        (Status.CRITICAL, {"a": still, "q": 0}),
        (Status.SUCCESS, {"a": still + 0.5, "q": 0}),
        (Status.SUCCESS, {"a": still - 0.5, "q": 0}),
        (Status.NO_SOLUTION_FOUND, {"a": still - 0.5, "b1": 1, "b2": 0}),
        (Status.R22_NOT_POSITIVE, {"a": still - 0.5, "r22": np.where(first, -100, 1)}),
    ]
    found = [check(diagonal(discrete, **blocks), discrete) for _, blocks in cases]
    assert found == [status for status, _ in cases]


@pytest.mark.slow
def test_a_stabilizing_solution_that_no_horizon_reaches():
    status, P, _ = solve(diagonal(False, a=1, b1=1.25), False)
    assert status == Status.SUCCESS
    np.testing.assert_allclose(P[:, 0, 0], (1 + (1 - 0.5625) ** 0.5) / -0.5625, 1e-12)


@pytest.mark.parametrize("discrete", DOMAINS)
def test_regimes_whose_costs_are_far_apart_or_zero(discrete):
    x = problem("plain", "absorbing", discrete, 0)
    factors = np.array([1, 1e-6, 1e-12, 0])[:, None, None]
    x |= {"Q": factors * x["Q"], "A": x["A"] / 4 if discrete else x["A"] - 3 * np.eye(3)}
    assert check(x, discrete) == Status.SUCCESS
    status, P, K = solve(x | {"Q": 0 * x["Q"]}, discrete)
    assert (status, P.any(), K.any()) == (Status.SUCCESS, False, False)


@EXHAUSTIVE
@pytest.mark.parametrize("discrete", [False, True])
def test_gradients(discrete):
    def value(x, weights):
        games = gt.Game(**{k: X for k, X in x.items() if k != "T"}, discrete=discrete)
        found = gt.solve_switching(games, x["T"], throw=False)
        return (found.P * weights).sum() + found.K2.sum(), (found.success[0], found.K1, found.K2)

    rng, gradient = np.random.default_rng(0), jax.jit(jax.grad(value, has_aux=True))
    weights, solved = rng.standard_normal((N, 3, 3)), 0
    for kind in itertools.product(PLANTS, CHAINS):
        x = problem(*kind, discrete, 0)
        slopes, (success, *K) = gradient(x, weights)
        if not success:
            assert not any(X.any() for X in slopes.values())
            continue
        change = {name: X * rng.standard_normal(X.shape) for name, X in x.items()}
        change["Q"] += change["Q"].mT
        dP, dK = families.exact_derivative(x, change, np.concatenate(K, 1), discrete)
        terms = np.array([np.sum(slopes[name] * change[name]) for name in x])
        exact = (dP * weights).sum() + dK[:, 1].sum()
        if kind[0] != "oblique" or np.isfinite(terms).all():
            assert abs(terms.sum() - exact) < 1e-5 * abs(terms).sum(), kind
        solved += 1
    assert solved > 30


def value_iteration(A, B, Q, R, T, steps):
    P = Q
    for _ in range(steps):
        mean = np.tensordot(T, P, 1)
        K = -np.linalg.solve(R + B.mT @ mean @ B, B.mT @ mean @ A)
        P = Q + K.mT @ R @ K + (A + B @ K).mT @ mean @ (A + B @ K)
    return P


@EXHAUSTIVE
@pytest.mark.parametrize(("count", "n"), [(1, 4), (200, 6), (3, 40)])
def test_other_sizes_against_value_iteration(count, n):
    rng = np.random.default_rng(0)
    A, B = 0.9 * rng.standard_normal((count, n, n)) / n**0.5, rng.standard_normal((count, n, 2))
    # The weight on the inputs may be singular.
    Q, R = np.eye(n), np.diag([1.0, 0])
    for kind in ("dense", "cycle", "absorbing"):
        T = families.chain(kind, True, rng, count)
        found = gt.solve_switching(gt.Game(A=A, B2=B, Q=Q, R22=R, discrete=True), T)
        assert error(found.P, value_iteration(A, B, Q + 0 * A, R, T, 500)) < 1e-10


@EXHAUSTIVE
def test_the_robot_arm():
    path = CASES.parent / "faults" / "cases" / "mjls_arm.json"
    if not path.exists():
        pytest.skip("the public cases are not in ../shared")
    case = json.loads(path.read_text())
    found = gt.solve_switching(gt.Game(**case["inputs"]["game"]), case["inputs"]["transitions"])
    for name, expected in case["expected"].items():
        assert error(getattr(found, name), np.array(expected)) < case["rtol"]
