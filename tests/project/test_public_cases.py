"""CAREX, COMPleib, stochastic examples and users' bug reports, with the default options."""

import jax
import numpy as np
import pytest

import gtare_jax as gt
from benchmarks.error_bounds import of_a_problem
from benchmarks.survey.families import Problem
from benchmarks.survey.judge import verdict_on
from benchmarks.survey.reference import examine
from benchmarks.survey.shape import Shape

from .. import oracles
from ..support import case_names, of_common_shapes, read_case, sampled


def check(game, case, method):
    solution = gt.solve(game, method, throw=False)
    assert case["expect"] in ("either", "solution" if solution.success else "no_solution")
    if solution.success:
        assert oracles.relative_error(solution.P, case["P"]) <= case["rtol"]


def check_error_bounds(blocks, case, discrete):
    if case["expect"] == "solution":
        for estimated, true in of_a_problem(blocks, case["P"], discrete).values():
            assert estimated >= true


@pytest.mark.parametrize("name", case_names("riccati"))
def test_riccati(name):
    blocks, case = read_case("riccati", name)
    check(gt.Game(**blocks), case, gt.Auto())
    check_error_bounds(blocks, case, discrete=False)


def check_discrete(blocks, case, method):
    game = gt.Game(**blocks, discrete=True)
    if "P" in case or case["expect"] != "either" or "C" in blocks:
        return check(game, case, method)
    # No solution is on record, so a success must show that it is one.
    solution = gt.solve(game, method, throw=False)
    if solution.success:
        G, K, _ = oracles.riccati(blocks, np.asarray(solution.P), discrete=True)
        assert np.linalg.norm(G) < 1e-14 * np.linalg.norm(solution.P)
        assert oracles.radius(blocks["A"] + blocks["B2"] @ K) < 1 - 1e-12


@pytest.mark.parametrize("name", case_names("discrete"))
def test_discrete(name):
    blocks, case = read_case("discrete", name)
    check_discrete(blocks, case, gt.Auto())
    check_error_bounds(blocks, case, discrete=True)


@pytest.mark.parametrize("name", of_common_shapes("riccati", 4))
def test_riccati_by_plain_xla(name):
    blocks, case = read_case("riccati", name)
    check(gt.Game(**blocks), case, gt.Auto(native=False))


@pytest.mark.parametrize("name", of_common_shapes("discrete", 3))
def test_discrete_by_plain_xla(name):
    check_discrete(*read_case("discrete", name), gt.Auto(native=False))


def plants(refused):
    def is_wanted(name):
        return not isinstance(name, str) or refused == (
            read_case("hinf", name)[1]["expect"] == "refusal"
        )

    return list(filter(is_wanted, case_names("hinf")))


@pytest.mark.slow
@pytest.mark.parametrize("name", plants(refused=False))
def test_a_plants_game(name):
    blocks, case = read_case("hinf", name)
    solution = gt.solve(gt.hinf.Plant(**blocks).game(case["gamma"]))
    assert oracles.relative_error(solution.P, case["P"]) <= case["rtol"]
    if "C" not in blocks:
        assert oracles.closed_loop_norm(blocks, solution.K2) <= case["gamma"]


def is_within_a_rounding_of_the_axis(blocks, P):
    """Whether the exact closed loop has a pole that float32 cannot tell from an undamped one."""
    blocks = {name: np.float64(X) for name, X in blocks.items()}
    A, B, *_ = oracles.stacked(blocks)
    poles = np.linalg.eigvals(A + B @ oracles.riccati(blocks, P)[1])
    return -poles.real.max() <= np.finfo(np.float32).eps * abs(poles).max()


def check_float32(game, case):
    """It must be solved, unless it is so ill-conditioned that float32 cannot determine it."""
    solution = gt.solve(jax.tree.map(np.float32, game), throw=False)
    if solution.success:
        assert case["expect"] != "no_solution"
        assert oracles.relative_error(solution.P, case["P"]) <= 1e-2
        return
    assert "float64" in solution.message
    if case["expect"] == "solution":
        blocks = {k: np.float32(X) for k, X in vars(game).items() if np.ndim(X)}
        shape = Shape(len(case["P"]), 0, 0, single=True)
        truth = examine("", Problem(blocks, start=np.array(case["P"], float)), shape)
        refusal = verdict_on(truth, shape, gt.Status(int(solution.status)), solution.P, solution.K2)
        if refusal.status == gt.Status.CRITICAL:
            assert not refusal.false_cause or is_within_a_rounding_of_the_axis(blocks, truth.P[0])
        else:
            assert not refusal.false_cause
            assert not refusal.needless_refusal


@pytest.mark.parametrize("name", sampled(case_names("riccati"), 5))
def test_riccati_in_float32(name, request):
    if name == "carex_4_1":
        reason = "its data determine P, but cond(P) is beyond the digits of a pair of float32"
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    blocks, case = read_case("riccati", name)
    check_float32(gt.Game(**blocks), case)


@pytest.mark.parametrize("name", of_common_shapes("hinf", 4, plants(refused=False)))
def test_a_plants_best_gamma_and_its_game_in_float32(name):
    blocks, case = read_case("hinf", name)
    plant = gt.hinf.Plant(**blocks)
    check_float32(plant.game(case["gamma"]), case)
    optimum = gt.hinf.optimal_gamma(plant)
    assert float(optimum.gamma) == pytest.approx(case["optimal_gamma"], rel=2e-6)
    if "C" not in blocks:
        assert oracles.peak_gain(blocks, optimum.solution.K2) <= optimum.gamma


@pytest.mark.parametrize("name", sampled(plants(refused=True), 4))
def test_a_singular_plant(name):
    blocks, case = read_case("hinf", name)
    cause = "dependent columns" if "dependent" in case["note"] else "zero on the imaginary axis"
    with pytest.raises(gt.SolveError, match=f"(?i){cause}.*regularize"):
        gt.hinf.optimal_gamma(gt.hinf.Plant(**blocks))
