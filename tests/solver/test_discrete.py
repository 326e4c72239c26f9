"""Discrete games, against planted answers, SciPy and exact arithmetic."""

import jax
import numpy as np
import pytest
import scipy.linalg

import gtare_jax as gt
from benchmarks.workload import draw, held, split
from gtare_jax import Status

from .. import oracles
from ..support import ENGINES, statuses

COUNT = 100


def discrete(**blocks):
    return gt.Game(**blocks, discrete=True)


def planted(channels, radius):
    return oracles.plant_batch(0, COUNT, 5, 1, 2, channels, radius=radius, discrete=True)


@pytest.mark.parametrize(
    ("channels", "radius", "share"), [(0, 0.5, 1), (0, 0.999, 1), (2, 0.9, 1), (2, 0.99, 0.99)]
)
def test_planted_games(channels, radius, share):
    blocks, P, K = planted(channels, radius)
    solution = gt.solve(discrete(**blocks), throw=False)
    assert solution.success.mean() >= share
    assert np.nanmax(oracles.relative_error(solution.P, P)) < 1e-9
    assert np.nanmax(oracles.relative_error(np.hstack([solution.K1, solution.K2]), K)) < 1e-8


@pytest.mark.slow
def test_planted_games_in_float32():
    blocks, P, _ = planted(0, 0.9)
    solution = gt.solve(discrete(**jax.tree.map(np.float32, blocks)), throw=False)
    assert solution.success.mean() >= 0.99
    assert np.nanmax(oracles.relative_error(solution.P, P)) < 1e-2


@pytest.mark.parametrize("native", ENGINES)
@pytest.mark.slow
def test_a_short_sampling_time_loses_no_digits(native):
    blocks = held(draw(4, 0, 12), 1e-7)
    solution = gt.solve(discrete(**blocks), gt.Auto(native=native, fallback=False))
    assert max(map(oracles.discrete_error, split(blocks), np.asarray(solution.P))) < 1e-11


@pytest.mark.exhaustive
def test_the_other_methods_and_a_warm_start():
    blocks = held(draw(3, 0, 4), 0.3) | {"C": 0.2 * draw(3, 1, 4)["C"]}
    game = discrete(**blocks)
    cold = gt.solve(game, gt.Auto(fallback=False))
    for index, P in enumerate(np.asarray(cold.P)):
        assert abs(oracles.riccati(split(blocks)[index], P, discrete=True)[0]).max() < 1e-13
    warm = gt.solve(game, gt.Auto(fallback=False), P0=1.001 * cold.P)
    assert (warm.steps < cold.steps).all()
    for other in (warm, gt.solve(game, gt.Nested()), gt.solve(game, gt.Newton(), P0=1.1 * cold.P)):
        np.testing.assert_allclose(other.P, cold.P, rtol=1e-10, atol=1e-12)


def lqrs(seed=0):
    rng = np.random.default_rng(seed)
    A, B, root = (rng.standard_normal((COUNT, 4, k)) for k in (4, 2, 4))
    return A / 2, B, root @ root.mT, np.tile(np.eye(2), (COUNT, 1, 1)), rng


HARD = {
    "singular A": lambda A, B, Q, R: (A * [1, 1, 0, 0], B, Q, R),
    "nilpotent A": lambda A, B, Q, R: (np.triu(A, 1), B, Q, R),
    "fast growth": lambda A, B, Q, R: (30 * A, B, Q, R),
    "singular R": lambda A, B, Q, R: (A, B, Q, R * 0 + np.outer([0.3, 0.7], [0.3, 0.7])),
    "zero R": lambda A, B, Q, R: (A, B, Q, 0 * R),
    "tiny R": lambda A, B, Q, R: (A, B, Q, 1e-14 * R),
    "huge R": lambda A, B, Q, R: (A, B, Q, 1e12 * R),
    "no Q": lambda A, B, Q, R: (3 * A, B, 0 * Q, R),
}


@pytest.mark.parametrize("kind", HARD)
def test_hard_lqrs_in_any_units(kind):
    *matrices, rng = lqrs()
    A, B, Q, R = HARD[kind](*matrices)
    x, u = (10 ** rng.uniform(-4, 4, (COUNT, k, 1)) for k in (4, 2))
    game = discrete(A=A / x * x.mT, B2=B / x * u.mT, Q=x * Q * x.mT, R22=u * R * u.mT)
    solution = gt.solve(game)
    P, K = np.asarray(solution.P / x / x.mT), np.asarray(u * solution.K2 / x.mT)
    assert oracles.radius(A + B @ K) < 1
    for k in np.flatnonzero(P.any((1, 2)))[:10]:
        assert oracles.discrete_error({"A": A[k], "B2": B[k], "Q": Q[k], "R22": R[k]}, P[k]) < 1e-9


def test_a_dead_beat_loop_whose_input_reaches_the_cost_late():
    A, B, Q = np.eye(4, k=1), np.eye(4)[:, 3:], np.diag([1.0, 0, 0, 0])
    A[3] = [0.5, -1, 2, 3]
    for unit in (1e-9, 1, 1e9):
        solution = gt.solve(discrete(A=A, B2=unit * B, Q=Q, R22=0))
        np.testing.assert_allclose(solution.P, np.eye(4), atol=1e-12)
        np.testing.assert_allclose(unit * solution.K2, -A[3:], rtol=1e-12)


def test_solve_discrete_are_returns_what_scipy_does():
    A, B, Q, R, rng = lqrs(1)
    E, S = np.eye(4) + 0.1 * rng.standard_normal(A.shape), 0.01 * rng.standard_normal(B.shape)
    Q, R = Q + np.eye(4), R * [1, 0]
    R[::2, 0, 0] = -1e4
    B[::2, :, 0] *= 0.1
    ours = gt.solve_discrete_are(A, B, Q, R, E, S)
    theirs = [
        scipy.linalg.solve_discrete_are(*X, False) for X in zip(A, B, Q, R, E, S, strict=True)
    ]
    assert oracles.relative_error(ours, theirs).max() < 1e-8
    # No game: the weight is negative at the solution.
    np.testing.assert_allclose(gt.solve_discrete_are(2, 1, -1, -1), [[-2 - 5**0.5]])


def turning(angle):
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def test_unstabilizable_plants_say_so():
    A, B, Q, R, rng = lqrs()
    for k in range(COUNT):
        s = rng.uniform(1, 2)
        mode = [[[1]], [[-1]], [[-s]], turning(s), s * turning(s), [[1, 1], [0, 1]]][k % 6]
        size = len(mode)
        A[k, -size:], B[k, -size:] = np.pad(mode, ((0, 0), (4 - size, 0))), 0
    T = np.linalg.qr(rng.standard_normal(A.shape))[0]
    solution = gt.solve(discrete(A=T @ A @ T.mT, B2=T @ B, Q=Q, R22=R), throw=False)
    assert (solution.status == Status.NOT_STABILIZED).mean() >= 0.99


def test_a_sampled_oscillator_without_damping_is_critical_however_it_rounds():
    _, B, Q, R, _ = lqrs()
    A = np.stack(
        [scipy.linalg.block_diag(turning(a), 0.5, 0) for a in np.geomspace(1e-5, 3, COUNT)]
    )
    game = discrete(A=A, B2=B, Q=Q * np.diag([0, 0, 1, 1]), R22=R)
    assert set(statuses(gt.solve(game, throw=False))) == {Status.CRITICAL}
    assert not gt.is_mean_square_stable(game).any()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"A": np.diag([0, -1.5]), "B2": np.eye(2) * [1, 0]}, "unit circle.*pole at -1.5[.]"),
        ({"A": np.eye(2), "Q": np.zeros((2, 2))}, "critical.*unit circle"),
        (
            {"A": [[0, -1], [0, 2]], "Q": np.diag([1, 0]), "R22": [[4, 2], [2, 1]]},
            "critical|Precis",
        ),
        ({"B2": np.ones((2, 2)), "R22": np.zeros((2, 2))}, "R22 [+] B2'PB2 is not positive"),
        ({"B1": [3, 0], "R22": np.zeros((2, 2))}, "R11 [+] B1'PB1 is not negative"),
    ],
)
def test_a_failure_is_worded_in_discrete_terms(change, words):
    blocks = {"A": np.eye(2) / 2, "B1": [0, 0], "B2": [[1, 0], [1, 1]], "Q": np.eye(2)}
    with pytest.raises(gt.SolveError, match=words) as caught:
        gt.solve(discrete(**blocks | {"R11": -1, "R22": np.eye(2)} | change))
    assert "imaginary" not in str(caught.value)


def test_the_time_domain_is_a_switch_that_survives_an_export():
    with pytest.raises(TypeError, match="discrete must be True or False"):
        gt.Game(A=1, Q=1, discrete=0.1)
    for game in (gt.Game(A=1, Q=1), discrete(A=1, Q=1)):
        exported = jax.export.export(jax.jit(lambda game: game))(game)
        assert jax.export.deserialize(exported.serialize()).call(game).discrete is game.discrete
