"""Users' checkpoints name our modules. The fixture holds every public class and function."""

import dataclasses
import pickle

import jax
import numpy as np
import pytest

import gtare_jax as gt

from .. import oracles
from ..support import FIXTURES, run_python
from .test_public_interface import public_objects

PATH = FIXTURES / "objects_v1.pickle"
P = oracles.scalar_root(1, 0.5, 1, 2, -1, 1, 0.5)


@pytest.fixture(scope="module")
def old():
    return pickle.loads(PATH.read_bytes())


@pytest.mark.slow
def test_games_and_methods_still_solve(old):
    for method, P0 in zip(old["methods"], (None, None, old["solution"].P), strict=True):
        np.testing.assert_allclose(gt.solve(old["game"], method, P0=P0).P, [[P]], rtol=1e-9)
    slope = jax.jit(jax.grad(lambda game: gt.solve(game).P.sum()))(old["game"]).Q
    np.testing.assert_allclose(slope, [[1 / (1.5 * P - 2.25)]], rtol=1e-9)
    np.testing.assert_allclose(gt.hinf.optimal_gamma(old["plant"]).gamma, 1, rtol=1e-6)


def test_old_objects_are_the_same_pytrees_as_new_ones(old):
    game = gt.Game(A=1, B1=0.5, B2=1, Q=2, R11=-1, R22=1, C=0.5)
    new = {
        "game": game,
        "solution": gt.solve(game),
        "plant": gt.hinf.Plant(A=1, Bw=1, Bu=1, Cz=[1, 0], Dzu=[0, 1]),
        "methods": [gt.Auto(rtol=1e-9), gt.Nested(max_steps=40), gt.Newton()],
    }
    for name, item in new.items():
        assert jax.tree.structure(old[name]) == jax.tree.structure(item), name


def test_results_and_weights_keep_their_values(old):
    assert old["solution"].message == gt.Status.SUCCESS.message
    assert old["status"] is gt.Status.CRITICAL
    assert isinstance(old["error"], gt.SolveError)
    assert old["error"].solution.status == gt.Status.R22_NOT_POSITIVE
    np.testing.assert_allclose(old["history"].P[-1] + old["history"].Z[-1], [[P]])
    np.testing.assert_allclose(old["paths"].u2, old["paths"].x * old["solution"].K2[0, 0])
    np.testing.assert_allclose(old["optimum"].gamma, 1, rtol=1e-6)
    np.testing.assert_allclose(1 + np.sqrt(1 + old["tuning"].params()), [[old["tuning"].loss]])
    W = np.array([[2, 0.5], [0.5, 1]])
    for weight, value in zip(old["weights"], (W, -W, np.diag([2, 0, -1])), strict=True):
        np.testing.assert_allclose(weight(), value, rtol=1e-12)


def test_functions_are_todays(old):
    assert "gt.solve" in old["functions"]
    assert old["functions"].items() <= dict(public_objects()).items()


def test_a_former_module_can_be_the_first_thing_imported():
    code = r"import pickle; print(pickle.loads(b'cgtare_jax._methods.auto\nAuto\n.').__name__)"
    assert run_python("-c", code).stdout == "Auto\n"


@pytest.mark.slow
def test_objects_of_the_second_release():
    old = pickle.loads((FIXTURES / "objects_v2.pickle").read_bytes())
    assert len(old["functions"]) == 52
    assert old["functions"].items() <= dict(public_objects()).items()
    np.testing.assert_allclose(gt.solve(old["game"], old["methods"][0]).P, [[P]], rtol=1e-9)
    np.testing.assert_allclose(gt.solve(old["discrete_game"]).P, [[2]], rtol=1e-9)
    np.testing.assert_allclose(old["horizon"].P, 2)
    assert old["accuracy"].error < 1e-12
    assert old["optimum"].status == gt.Status.SUCCESS
    assert old["status"] is gt.Status.CRITICAL_MEASUREMENT
    assert old["error"].solution.status == gt.Status.R22_NOT_POSITIVE

    controller = old["controller"]
    assert (controller.lower, controller.discrete, controller.gamma) == (None, False, 4)
    assert 1 + 3**0.5 < gt.hinf.norm(old["plant"], jax.tree.map(np.array, controller)) < 4


def test_the_second_releases_objects_lack_the_later_terms():
    old = pickle.loads((FIXTURES / "objects_v2.pickle").read_bytes())
    assert (old["game"].W, old["optimum"].solution.k2, old["horizon"].ts) == (None, None, None)
    game, plan = old["discrete_game"], old["horizon"]
    pole = (game.A + game.B2 @ plan.K2[0]).item()
    np.testing.assert_allclose(gt.rollout(game, plan, 1.0).x[0, :2, 0], [1, pole])


def test_an_old_result_keeps_the_messages_of_the_function_that_made_it():
    old = pickle.loads((FIXTURES / "objects_v2.pickle").read_bytes())
    for result, words in ((old["optimum"].solution, "Dzu"), (old["controller"], "regularize=True")):
        failed = dataclasses.replace(result, status=np.int32(gt.Status.R22_NOT_POSITIVE))
        assert words in pickle.loads(pickle.dumps(failed)).message


def test_objects_of_the_third_release():
    old = pickle.loads((FIXTURES / "objects_v3.pickle").read_bytes())
    assert len(old["functions"]) == 70
    assert old["functions"].items() <= dict(public_objects()).items()
    assert old["methods"][0] == gt.Auto(rtol=1e-9, native=False, fallback=False)
    np.testing.assert_allclose(old["response"].P, [[P]], rtol=1e-9)
    np.testing.assert_allclose(old["history"].P[-1] + old["history"].Z[-1], [[P]])
    np.testing.assert_allclose(old["horizon"].P, 2)
    np.testing.assert_allclose(old["continuous_horizon"].P.ravel(), np.tanh([1, 0.5, 0]), 1e-7)
    np.testing.assert_allclose(old["switching"].P, 2)
    np.testing.assert_allclose(old["paths"].x.ravel(), np.exp([0, -1]))
    np.testing.assert_allclose(old["stationary"].mean, [0.5])
    np.testing.assert_allclose(old["weights"][2](), np.diag([2, 0, -1]))
    assert old["accuracy"].error < 1e-12
    assert [str(error) for error in old["errors"]] == old["messages"]
    assert "stabilizable" in old["errors"][2].solution.message
    solution = gt.solve(old["whole_game"])
    assert jax.tree.structure(old["solution"]) == jax.tree.structure(solution)
    np.testing.assert_allclose(old["solution"].k2, solution.k2, rtol=1e-9)
    assert {type(old[name]) for name in ("controller", "h2")} == {gt.hinf.Controller}


@pytest.mark.slow
def test_a_stored_continuous_plan_is_still_followed_between_its_times():
    plan = pickle.loads((FIXTURES / "objects_v3.pickle").read_bytes())["continuous_horizon"]
    paths = gt.rollout(gt.Game(A=0, B2=1, Q=1, R22=1), plan, 1)
    np.testing.assert_array_equal(paths.ts, plan.ts)
    # Straight lines between its three times would be off by 1e-2.
    np.testing.assert_allclose(paths.x.ravel(), np.cosh([1, 0.5, 0]) / np.cosh(1), rtol=1e-4)
