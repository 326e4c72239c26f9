"""`batch[index]`, against NumPy's indexing of the same blocks after broadcasting."""

import jax
import numpy as np
import pytest

import gtare_jax as gt
from gtare_jax import hinf
from gtare_jax._game.game import FIELDS, blocks_of

BATCH = (3, 4)
INDICES = [
    *(1, -1, np.int32(2), slice(1, None), slice(0), None, ..., [], [2, 0], (1, 2), (..., 3)),
    *((slice(None), None, 1), ([0, 2], [1, 3]), ([[0], [1]], [1, 3]), (1, None, [0, 1])),
    *(np.array([True, False, True]), np.arange(12).reshape(BATCH) % 5 == 0),
]


def partly_shared():
    draw = np.random.default_rng(0).uniform
    shapes = {"A": (3, 1, 2, 2), "B2": (4, 2, 1), "C": (*BATCH, 2, 2, 2), "bias": (1, 4, 2)}
    blocks = {name: draw(size=shape) for name, shape in shapes.items()}
    return gt.Game(**blocks, Q=np.eye(2), R22=1, discount=draw(size=4), discrete=True)


@pytest.mark.parametrize("index", INDICES, ids=lambda index: repr(index)[:24])
def test_any_index_picks_as_in_numpy(index):
    game, places = partly_shared(), np.arange(12).reshape(BATCH)[index]
    picked = game[index]
    assert picked.discrete
    assert picked.Q is game.Q
    for name, X in blocks_of(game).items():
        own = X.shape[X.ndim - FIELDS[name].rank :]
        expected = np.broadcast_to(X, BATCH + own).reshape(12, *own)[places]
        np.testing.assert_array_equal(
            np.broadcast_to(getattr(picked, name), expected.shape), expected
        )


def test_a_block_stays_shared_along_one_axis():
    game = partly_shared()
    assert game[:, 1:].A.shape == (3, 1, 2, 2)
    assert game[np.array([2, 0])].B2.shape == (1, 4, 2, 1)


def test_a_traced_index_and_a_gradient():
    def entry(game, index):
        return game[index, 1].A[0, 0]

    game = partly_shared()
    np.testing.assert_array_equal(
        jax.vmap(entry, (None, 0))(game, np.arange(3)), game.A[:, 0, 0, 0]
    )
    assert np.argwhere(jax.jit(jax.grad(entry))(game, 2).A).tolist() == [[2, 0, 0, 0]]


def test_a_bad_index_is_refused():
    game = partly_shared()
    for index in (3, (0, 0, 0), [0, 5], "A", 0.5, np.array([True, False])):
        with pytest.raises(IndexError, match=r"batch axes have the shape \(3, 4\)"):
            game[index]
    with pytest.raises(IndexError, match="no batch axes"):
        game[0, 0][0]
    with pytest.raises(TypeError, match="not iterable"):
        list(game)


def assert_same(picked, single):
    assert jax.tree.structure(picked) == jax.tree.structure(single)
    for X, Y in zip(jax.tree.leaves(picked), jax.tree.leaves(single), strict=True):
        np.testing.assert_allclose(X, Y, strict=True)


@pytest.mark.exhaustive
def test_solutions_and_plans():
    games = gt.Game(A=0, B2=[[[1]], [[0]], [[2]]], Q=1, R22=1, qx=1)
    solution = gt.solve(games, throw=False)
    assert_same(solution[2], gt.solve(games[2]))
    assert "No stabilizing feedback" in solution[1].message
    assert solution[solution.success].success.tolist() == [True, True]

    # As many times as games, so that nothing can go by the shapes.
    plan = gt.finite_horizon(games, 1, ts=[0, 1, 2], varying=False)
    np.testing.assert_array_equal(plan[2].ts, plan.ts)
    whole, picked = gt.rollout(games, plan, 1), gt.rollout(games[2], plan[2], 1)
    np.testing.assert_allclose(picked.x, whole.x[2])


def test_plants_and_their_designs():
    plants = hinf.Plant(A=[[[-1]], [[-2]]], Bw=1, Bu=1, Cz=[1, 0], Dzu=[0, 1])
    assert plants[1].A.tolist() == [[-2]]
    solution = gt.solve(plants.game(2.0))
    optimum = hinf.Optimum(np.array([2.0, 3]), np.zeros(2), solution, solution.success)[1]
    assert optimum.gamma == 3
    assert_same(optimum.solution, solution[1])
    controller = hinf.Controller(plants.A, plants.Bw, plants.Bu, 0.0, gamma=np.array([2.0, 3]))[1]
    assert (controller.A.tolist(), controller.B.shape, controller.gamma) == ([[-2]], (1, 1), 3)
