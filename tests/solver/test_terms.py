"""A constant cost and a small rate of discount in every function, and the accuracy of offsets."""

import jax
import numpy as np
import pytest

import gtare_jax as gt
from benchmarks.survey import exact

from .. import affine

# 5% a year, with time in seconds.
RATE = 0.05 / 31536000
ROOT = 2**0.5 - 1


def scalar(dtype=np.float64, **terms):
    return gt.Game(**{"A": dtype(-1), "B2": 1, "Q": 1, "R22": 1} | terms)


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        (
            {"discount": float(np.exp(-RATE))},
            r"float32 would change its rate .* discount_rate=1\.58",
        ),
        ({"discount": [0.5, 1e-50]}, "discount_rate=115"),
        ({"discount": 0.5, "discount_rate": 1}, "not both"),
        ({"discount_rate": -1}, "discount_rate must be finite and not negative"),
        ({"discount_rate": np.inf}, "discount_rate must be finite and not negative"),
    ],
)
def test_a_rate_that_would_be_lost_is_refused(terms, words):
    with pytest.raises(ValueError, match=words):
        scalar(np.float32, **terms)


@pytest.mark.slow
def test_a_small_rate_and_a_constant_in_float32():
    # The last loop is stable only under its discount.
    A, B, rate = np.float32([[-1, -1, 1, 0.1], [1, 1, 0, 0], [RATE, 0, -1, 1]])
    game = gt.Game(A=A[:, None, None], B2=B[:, None, None], Q=1, R22=1, W=1, q0=2)
    solution = jax.jit(
        lambda rate: gt.solve(gt.Game(**vars(game) | {"discount_rate": rate}), throw=False)
    )(rate)
    assert solution.c.dtype == np.float32
    assert solution.status.tolist() == [0, 0, gt.Status.INVALID_INPUT, 0]
    np.testing.assert_allclose(solution.c, [(2 + ROOT) / RATE, 0, np.nan, 3.25], 1e-6)
    np.testing.assert_allclose(solution.average_cost, [2 + ROOT, 2 + ROOT, np.nan, np.nan], 1e-6)


@pytest.mark.parametrize(
    ("dtype", "rate"),
    [(np.float64, 1e-11), pytest.param(np.float32, 1e-9, marks=pytest.mark.exhaustive)],
)
def test_folding_a_rate_into_the_dynamics_keeps_its_digits(dtype, rate):
    # The second state stays as it is.
    game = gt.Game(A=np.diag([0.5, 1]).astype(dtype), Q=np.eye(2, dtype=dtype), discrete=True)
    solution = gt.solve(gt.Game(**vars(game) | {"discount_rate": rate}))
    np.testing.assert_allclose(solution.P[1, 1], -1 / np.expm1(-rate), np.finfo(dtype).eps ** 0.5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("discrete", [False, True])
def test_plans_and_paths_obey_both(discrete):
    # Nothing moves, so the cost is q0 times the discounted time. A factor would round to 1.
    steps, rate = 60_000, 2e-8 if discrete else 1e-9
    length = steps if discrete else 1e9
    game = gt.Game(A=np.float32(discrete), Q=0, q0=3, discount_rate=rate, discrete=discrete)
    expected = 3 * np.expm1(-rate * length) / np.expm1(-rate)
    horizon = {"steps": steps} if discrete else {"ts": [0, length]}
    plan = gt.finite_horizon(game, 0, **horizon)
    simulated = gt.simulate(game, None, None, 1, [0, length], jax.random.key(0))
    found = [plan.c[0], gt.rollout(game, plan, 1).cost[0], simulated.cost[0]]
    np.testing.assert_allclose(found, expected, 4 * np.finfo(np.float32).eps ** 0.5)


@pytest.mark.exhaustive
def test_tuning_finds_a_constant_and_a_rate():
    optax = pytest.importorskip("optax")

    def game(x):
        return scalar(Q=0, q0=x["q0"], discount_rate=jax.numpy.exp(x["rate"]))

    def loss(solution):
        return (solution.average_cost - 3) ** 2 + (solution.c - 6) ** 2

    with jax.numpy_dtype_promotion("standard"):
        start = {"q0": np.float64(2), "rate": np.float64(-1)}
        found = gt.learn.tune(start, game, loss, optax.lbfgs(), 30, progress=False).params
    np.testing.assert_allclose([found["q0"], np.exp(found["rate"])], [3, 0.5], 1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_offsets_of_hard_plants_are_right_or_refused(dtype, discrete):
    rng, count, n = np.random.default_rng(0), 120, 4
    x = affine.without(affine.games(n, 0, count, False), "S1", "S2", "R12", "W", "qu1")
    # In turn far from normal, stiff, defective and a delay, in a rotated basis.
    coupling = np.triu(rng.standard_normal((count, n, n)), 1) * 10 ** rng.uniform(
        0, 3, (count, 1, 1)
    )
    poles = np.array([[0.5, 0.6, 0.7, 0.8], [1e-4, 1e-2, 1, 1e4], [0.5] * n, [1.0] * n])
    A = coupling - np.tile(poles, (count // 4, 1))[..., None] * np.eye(n)
    A = (
        np.eye(n) + A / np.maximum(abs(np.diagonal(A, 0, 1, 2)).max(1), 1)[:, None, None]
        if discrete
        else A
    )
    U = np.linalg.qr(rng.standard_normal((count, n, n)))[0]
    x |= {
        "A": U @ A @ U.mT,
        "B1": 0 * x["B1"],
        "B2": x["B2"] * 10 ** rng.uniform(-4, 2, (count, 1, 1)),
    }
    x = {name: X.astype(dtype) for name, X in x.items()}
    solution = gt.solve(gt.Game(**x, discrete=discrete), throw=False)
    quadratic = affine.without(x, "bias", "qx", "qu2")
    solvable = gt.solve(gt.Game(**quadratic, discrete=discrete), throw=False).success
    assert int(solution.success.sum()) >= 0.9 * int(solvable.sum()) > count / 2
    for i in np.flatnonzero(solution.success):
        blocks = {name: np.float64(X[i]) for name, X in x.items()}
        game = affine.without(affine.homogeneous(blocks, discrete)[0], "C", "D1", "D2")
        root = exact.solve(exact.widen(game, discrete))
        V, K = root.P.rounded(), root.K.rounded()
        expected = {"p": V[:n, n], "c": V[n, n], "k2": K[len(K) // 2 :, n]}
        for name, X in expected.items():
            error = np.linalg.norm(np.float64(getattr(solution, name)[i]) - X) / np.linalg.norm(X)
            assert error < 4 * np.finfo(dtype).eps ** 0.5, (i, name)
