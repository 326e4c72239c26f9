"""A failure names its true cause, in the caller's own words."""

import re

import jax
import numpy as np
import pytest

import gtare_jax as gt
from gtare_jax import Status, hinf

from .. import oracles

N = 10


def unstabilizable(count):
    """A and B with a cut-off mode on the axis or right of it, in coordinates of every kind."""
    rng, plants = np.random.default_rng(0), []
    for i in range(count):
        s, A, B = rng.uniform(0.1, 2), rng.standard_normal((N, N)), rng.standard_normal((N, 2))
        mode = [[[0]], [[s]], [[0, s], [-s, 0]], [[s, 1], [-1, s]], [[0, 1], [0, 0]]][i % 5]
        k = len(mode)
        A[-k:], B[-k:] = np.pad(mode, ((0, 0), (N - k, 0))), 0
        dense = rng.standard_normal((N, N))
        T = [np.eye(N), np.linalg.qr(dense)[0], dense * 10 ** rng.uniform(-2, 2, (N, 1))][i % 3]
        plants.append((T @ A @ np.linalg.inv(T), T @ B))
    return map(np.array, zip(*plants, strict=True))


@pytest.mark.parametrize(
    "dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.exhaustive)]
)
def test_unstabilizable_plants_say_so(dtype):
    A, B = (X.astype(dtype) for X in unstabilizable(300))
    game = gt.Game(A=A, B2=B, Q=np.eye(N, dtype=dtype), R22=np.eye(2, dtype=dtype))
    assert (gt.solve(game, throw=False).status == Status.NOT_STABILIZED).mean() >= 0.99


@pytest.mark.exhaustive
def test_so_they_do_through_hinf_though_the_disturbance_reaches_the_mode():
    A, B = unstabilizable(300)
    Bw = np.random.default_rng(1).standard_normal((N, 1))
    plant = hinf.Plant(A=A, Bw=Bw, Bu=B, Cz=np.eye(N + 2, N), Dzu=np.eye(N + 2, 2, -N))
    for solution in (hinf.solve(plant, 5, False), hinf.optimal_gamma(plant, throw=False).solution):
        assert (solution.status == Status.NOT_STABILIZED).mean() >= 0.99
        assert not re.search("R11|R22|D2|noise", solution.message)


@pytest.mark.parametrize(
    ("A", "B", "words"),
    [
        ([[-1, 1], [1, -1]], [1, -1], "No input can move the pole at 0[.]"),
        ([[2, 0], [0, 2]], [1, 1], "pole at 2[.]"),
        ([[0.5, 3], [-3, 0.5]], [0, 0], "poles at 0.5 [+]- 3i"),
    ],
)
def test_an_eager_error_gives_the_pole(A, B, words):
    with pytest.raises(gt.SolveError, match=f"stabilizable.*{words}"):
        gt.solve(gt.Game(A=A, B2=B, Q=np.eye(2), R22=1))
    with pytest.raises(gt.SolveError, match=f"mode of a .*{words}"):
        gt.solve_continuous_are(A, B, np.eye(2), 1)


def test_the_messages_of_an_lqr_speak_of_nothing_else():
    solution = jax.jit(lambda game: gt.solve(game, gt.Auto(fallback=False), throw=False))(
        gt.Game(A=1, B2=1, Q=1, R22=1)
    )
    of_hinf = Status.LEVEL_NOT_ATTAINED, Status.SINGULAR_MEASUREMENT
    possible = set(Status) - {Status.R11_NOT_NEGATIVE, *of_hinf}
    for status in possible:
        assert not re.search("(?i)player 1|R11|B1|gamma|noise|D2|S2", solution._explain(status))


def test_a_plant_is_told_how_much_to_regularize_and_that_works():
    A, Bu = [[0, 1], [-1, 0]], [0, 1]
    with pytest.raises(gt.SolveError, match="zero on the imaginary axis") as caught:
        hinf.solve(hinf.Plant(A=A, Bw=Bu, Bu=Bu, Cz=np.zeros((3, 2)), Dzu=[0, 0, 40]), 1e3)
    assert not re.search("R11|Dzw", caught.value.solution.message)
    share = float(re.search(r"eps = (\S+) times", caught.value.solution.message)[1])
    Cz = share * 40 * np.eye(3, 2)
    assert hinf.solve(hinf.Plant(A=A, Bw=Bu, Bu=Bu, Cz=Cz, Dzu=[0, 0, 40]), 1e3).success


def pendulum(links, length):
    """A chain of unit masses, balanced upright on a cart of unit mass."""
    above = np.arange(links, 0, -1.0)
    M = np.zeros((links + 1, links + 1))
    M[0, 0], M[1:, 1:] = links + 1, length**2 * np.minimum.outer(above, above)
    M[0, 1:] = M[1:, 0] = length * above
    pull, zero = np.linalg.solve(M, np.diag([0, *(9.81 * length * above)])), np.zeros_like(M)
    A = np.block([[zero, np.eye(links + 1)], [pull, zero]])
    return A, np.concatenate([zero[0], np.linalg.inv(M)[0]])[:, None]


@pytest.mark.slow
def test_long_pendulums_are_solved():
    A, B = map(np.array, zip(*(pendulum(10, x) for x in np.geomspace(0.02, 2, 6)), strict=True))
    P = gt.solve(gt.Game(A=A, B2=B, Q=np.eye(22), R22=1)).P
    assert np.abs(P).max() > 1e15
    assert oracles.relative_error(P, list(map(oracles.precise_lqr, A, B))).max() < 1e-6


def test_nearly_equal_unstable_poles_are_solved_or_blamed_on_precision():
    gaps = np.geomspace(1e-3, 1e-11, 33)
    A = np.array([np.diag([1, 1 + gap]) for gap in gaps])
    solution = gt.solve(gt.Game(A=A, B2=[1, 1], Q=np.eye(2), R22=1), throw=False)
    assert solution.success[gaps >= 1e-6].all()
    assert set(solution.status.tolist()) <= {Status.SUCCESS, Status.PRECISION_EXHAUSTED}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("native", [None, pytest.param(False, marks=pytest.mark.exhaustive)])
def test_a_delay_is_not_mistaken_for_a_missing_input(native, dtype):
    """The input reaches an unstable state after nine steps, unless the first link is cut."""
    poles, links = np.meshgrid(np.geomspace(2, 2e3, 8), [1, 0])
    A = np.tile(np.eye(N, k=1, dtype=dtype), (2, 8, 1, 1))
    A[..., 0, 0], A[..., 0, 1], eye = poles, links, np.eye(N, dtype=dtype)
    game = gt.Game(A=A, B2=eye[-1], Q=np.diag(eye[0]), R22=1, discrete=True)
    delayed, cut = gt.solve(game, gt.Auto(native=native), throw=False).status.tolist()
    assert set(delayed) == {Status.SUCCESS, Status.PRECISION_EXHAUSTED}
    assert set(cut) == {Status.NOT_STABILIZED}


def test_a_negative_weight_that_noise_cannot_make_up_for_is_named():
    with pytest.raises(gt.SolveError, match="positive semidefinite, and R22 too"):
        gt.solve(gt.Game(A=-1, B2=1, D2=1, Q=2, R22=-0.3))
