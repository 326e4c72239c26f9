"""Every status, its message, and how it is raised."""

import pickle

import jax
import numpy as np
import pytest

import gtare_jax as gt
from gtare_jax import Status

from .. import oracles
from ..support import statuses

SCALAR = {"A": 1.0, "B1": 0.5, "B2": 1.0, "Q": 1.0, "R11": -1.0, "R22": 1.0}
NOISE = {"C": 0.5, "D1": 0.0, "D2": 0.0}


@pytest.mark.parametrize("noise", [{}, NOISE], ids=["noise-free", "noisy"])
@pytest.mark.parametrize(
    ("change", "status", "words"),
    [
        ({"Q": np.nan}, Status.NONFINITE_INPUT, "Found in Q"),
        ({"R11": 4.0}, Status.R11_NOT_NEGATIVE, "R11 = -gamma"),
        ({"R11": 1.0, "R22": -1.0}, Status.R11_NOT_NEGATIVE, "swap the players"),
        ({"R22": -1.0}, Status.R22_NOT_POSITIVE, "sign of R22"),
        ({"R22": 0.0}, Status.R22_NOT_POSITIVE, "singular"),
        ({"B1": 0.0, "B2": 0.0}, Status.NOT_STABILIZED, "stabilizable"),
        ({"B1": 3.0}, Status.NO_SOLUTION_FOUND, "raise gamma"),
    ],
)
def test_causes(noise, change, status, words):
    with pytest.raises(gt.SolveError, match=words) as caught:
        gt.solve(gt.Game(**SCALAR | noise | change))
    solution = caught.value.solution
    assert isinstance(caught.value, np.linalg.LinAlgError)
    assert statuses(solution) == [status]
    assert not solution.success
    assert all(np.isnan(X).all() for X in (solution.P, solution.K1, solution.K2))
    assert "float64" not in solution.message


@pytest.mark.parametrize(
    ("change", "status"),
    [
        ({"A": 0.0, "Q": 0.0}, Status.CRITICAL),
        ({"A": -1.0, "B1": 1.0, "B2": 0.0}, Status.CRITICAL),
        (NOISE | {"B1": 0.0, "C": 0.0, "D2": 1.0}, Status.NOT_STABILIZED),
        (NOISE | {"B1": 0.0, "C": 0.0, "D1": 3.0}, Status.R11_NOT_NEGATIVE),
    ],
)
def test_causes_that_show_only_at_the_solution(change, status):
    assert statuses(gt.solve(gt.Game(**SCALAR | change), throw=False)) == [status]


def test_divergence_and_exhausted_precision():
    game = gt.Game(**SCALAR | {"B1": 3.0})
    assert statuses(gt.solve(game, gt.Newton(), throw=False)) == [Status.DIVERGED]
    exact = gt.solve(gt.Game(**SCALAR), gt.Auto(rtol=1e-25), throw=False)
    assert statuses(exact) == [Status.PRECISION_EXHAUSTED]


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_non_finite_entry_in_any_block(bad):
    blocks, P, _ = oracles.plant_batch(0, 13, 3, 1, 2, 2)
    for game, X in enumerate(blocks.values()):
        X[game].flat[-1] = bad
    solution = gt.solve(gt.Game(**blocks), throw=False)
    assert statuses(solution) == 12 * [Status.NONFINITE_INPUT] + [Status.SUCCESS]
    assert oracles.relative_error(solution.P[12], P[12]) < 1e-10
    assert solution.message.startswith("12 of 13 games failed.\nGames 0, 1, 2, 3, 4 and 7 more: ")


@pytest.mark.parametrize(
    ("change", "p"),
    [
        ({"A": -1.0, "Q": 0.0}, 0.0),
        ({"Q": 0.0, "B1": 0.0}, 2.0),
        ({"A": -1.0, "B1": 0.0, "B2": 0.0}, 0.5),
        ({"A": 0.0, "B1": 0.0}, 1.0),
        ({"A": 5e3, "B1": 0.0, "B2": 1e-6}, 1e16),
    ],
)
def test_degenerate_games_that_have_an_answer(change, p):
    np.testing.assert_allclose(gt.solve(gt.Game(**SCALAR | change)).P, [[p]], rtol=1e-12)


def test_a_weight_that_is_singular_but_for_rounding():
    d = np.random.default_rng(0).standard_normal((40, 1, 2))
    solution = gt.solve(gt.Game(A=1, Q=1, B2=[1, 1], R22=d.mT @ d), throw=False)
    assert set(statuses(solution)) == {Status.R22_NOT_POSITIVE}


def test_an_empty_batch():
    solution = gt.solve(gt.Game(**SCALAR | {"A": np.zeros((0, 1, 1))}))
    assert solution.P.shape == solution.K1.shape == (0, 1, 1)
    assert solution.success.shape == (0,)


def test_a_float32_failure_names_float64():
    with pytest.raises(gt.SolveError, match=r"float64.*jax_enable_x64"):
        gt.solve(gt.Game(**SCALAR | {"A": np.float32(0), "Q": 0}))


def test_under_jit_the_error_has_the_same_cause():
    solve = jax.jit(lambda game: gt.solve(game).P)
    assert np.isfinite(solve(gt.Game(**SCALAR)))
    with pytest.raises(Exception, match="Player 1 maximizes"):
        jax.block_until_ready(solve(gt.Game(**SCALAR | {"R11": 1.0})))


def test_an_error_survives_the_trip_from_a_worker_process():
    with pytest.raises(gt.SolveError) as caught:
        gt.solve(gt.Game(**SCALAR | {"R11": 1.0}))
    assert pickle.loads(pickle.dumps(caught.value)).solution.status == Status.R11_NOT_NEGATIVE


def test_every_status_has_its_own_message():
    assert len({status.message for status in Status}) == len(Status)
