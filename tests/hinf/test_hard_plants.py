"""Output feedback for stiff, discrete and singular plants, judged in 256-bit arithmetic."""

import json

import jax
import numpy as np
import pytest

import gtare_jax as gt
from benchmarks.survey import controllers
from benchmarks.survey.exact_hinf import is_attainable, keeps_its_gain
from benchmarks.workload import measured_plants, split
from gtare_jax import hinf

from ..support import CASES, sampled


def read(name):
    paths = list(CASES.parent.glob(f"**/{name}.json"))
    if not paths:
        pytest.skip("the public cases are not in ../shared")
    case = json.loads(paths[0].read_text())
    return {k: np.array(v, float) for k, v in case.items() if isinstance(v, list)}, case


def keeps_its_word(blocks, K, index=()):
    matrices = [np.asarray(X)[index] for X in (K.A, K.B, K.C, K.D)]
    return keeps_its_gain(blocks, matrices, float(K.gamma[index]) * (1 + 1e-4), K.discrete)


def test_the_judge_on_a_closed_form():
    # The best gamma is sqrt(2). Under u = -y the gain is largest at zero frequency.
    blocks = {"A": [0], "Bw": [[1, 0]], "Bu": [1], "Cz": [1, 0], "Dzu": [0, 1], "Cy": [1]}
    blocks |= {"Dzw": [[0, 0], [0, 0]], "Dyw": [[0, 1]], "Dyu": [0]}
    blocks = {name: np.array(X, float).reshape(len(X), -1) for name, X in blocks.items()}
    assert [is_attainable(blocks, gamma, False) for gamma in (1.414, 1.415)] == [False, True]
    static = [np.array([[x]]) for x in (-1.0, 0, 0, -1)]
    peak = np.linalg.norm([[1, -1], [-1, 0]], 2)
    assert [keeps_its_gain(blocks, static, k * peak, False) for k in (0.999, 1.001)] == [
        False,
        True,
    ]
    assert not keeps_its_gain(blocks, [*static[:3], np.eye(1)], 100, False)


@pytest.mark.exhaustive
@pytest.mark.parametrize("shape", sampled(controllers.SHAPES[2:], 4), ids=str)
def test_a_sample_of_the_survey(shape):
    verdicts = controllers.judge(shape, seed=1, count=6)
    assert not [v for v in verdicts if v.wrong or v.false_cause]
    assert np.mean([v.solved for v in verdicts]) >= 0.95


PUBLISHED = ["octave_discrete", "raoc_dc_servo", "raoc_difficult_2_at_level"]


@pytest.mark.slow
@pytest.mark.parametrize("name", sampled([*PUBLISHED, "coursework_no_W2_regularized"], 2))
def test_a_published_design(name):
    blocks, case = read(name)
    plant = hinf.Plant(**blocks, discrete=case.get("discrete", False))
    found = hinf.output_feedback(plant, case.get("gamma"))
    assert keeps_its_word(blocks, found)
    assert found.to_statespace().dt == plant.discrete
    if "gamma" not in case:
        assert found.lower <= case["optimal_gamma"] * (1 + 1e-7)
        assert found.gamma == pytest.approx(case["optimal_gamma"], rel=case["rtol"])


@pytest.mark.slow
def test_the_norm_of_a_loop_with_poles_from_1e_7_to_1e_7():
    blocks, case = read("raoc_difficult_2_norm_of_best")
    controller = hinf.Controller(*(np.array(case["controller"][name]) for name in "ABCD"))
    found = hinf.norm(hinf.Plant(**blocks), controller)
    assert found == pytest.approx(case["optimal_gamma"], rel=case["rtol"])


@pytest.mark.exhaustive
def test_discrete_plants_with_poles_at_1_and_minus_1_and_no_feedthrough():
    blocks = measured_plants(3, 12)
    T = blocks["A"] + 2 * np.eye(3)
    blocks["A"] = T @ np.diag([1, -1, 0.5]) @ np.linalg.inv(T)
    blocks["A"][:4], blocks["Dzu"][::2], blocks["Dyw"][::3] = np.diag([1, -1, 0.5]), 0, 0
    best = hinf.output_feedback(hinf.Plant(**blocks, discrete=True))
    assert (best.gamma < 1.001 * best.lower).all()
    assert all(keeps_its_word(x, best, k) for k, x in enumerate(split(blocks)))


# The last three follow from Dzw, or from the loop at zero frequency.
INFIMA = {"raoc_dc_integrator": None, "coursework_no_W2": None}
INFIMA |= {"control_152": 0.8, "control_367": (1 + 1 / 400) ** -0.5, "control_973": 2 / 3}


@pytest.mark.slow
@pytest.mark.parametrize("name", sampled(INFIMA, 5))
def test_a_singular_published_plant(name):
    blocks, case = read(name)
    found = hinf.output_feedback(hinf.Plant(**blocks), regularize=True)
    assert keeps_its_word(blocks, found)
    assert 1 <= found.gamma / (INFIMA[name] or case["optimal_gamma"]) <= 1.02
    assert found.lower == 0


@pytest.mark.exhaustive
@pytest.mark.parametrize("discrete", [False, True])
def test_singular_plants_in_any_units(discrete):
    blocks = measured_plants(3, 20)
    blocks["Dzu"][4:8] = blocks["Dyw"][8:12] = blocks["Dzu"][16:] = blocks["Dyw"][16:] = 0
    blocks["A"][12:, 0], blocks["Bw"][12:, 0] = discrete * np.eye(3)[0], 0
    blocks["Dzw"] *= 0
    plant = hinf.Plant(**blocks, discrete=discrete)
    found = hinf.output_feedback(plant, regularize=True)
    assert all(keeps_its_word(x, found, k) for k, x in enumerate(split(blocks)))
    # The first four are regular.
    assert (found.gamma < 1.00001 * found.lower)[:4].all()

    units = {"u": 1e7, "w": 1e-5, "y": 1e3, "z": 1e-4}
    other = {k: X * np.prod([units.get(c, 1) for c in k[1:]]) for k, X in blocks.items()}
    again = hinf.output_feedback(hinf.Plant(**other, discrete=discrete), regularize=True)
    np.testing.assert_allclose(again.gamma, 1e-9 * found.gamma, rtol=0.02)
    given = hinf.output_feedback(plant, 1.2 * found.gamma, regularize=True)
    assert all(keeps_its_word(x, given, k) for k, x in enumerate(split(blocks)))


@pytest.mark.exhaustive
def test_a_regularized_gamma_has_a_gradient():
    # The control is free, and cancels all but Dzw.
    def gamma(d):
        plant = hinf.Plant(A=-1, Bw=1, Bu=1, Cz=1, Dzw=d, Cy=1, Dyw=1)
        return hinf.output_feedback(plant, regularize=True).gamma

    np.testing.assert_allclose(jax.value_and_grad(gamma)(0.5), [0.5, 1], rtol=0.02)


@pytest.mark.exhaustive
def test_an_integrator_in_a_weight_is_to_be_moved():
    blocks, _ = read("raoc_dc_servo")
    blocks["A"][0, 0] = 0
    with pytest.raises(gt.SolveError, match=r"belongs to a weight.*see the pole at 0"):
        hinf.output_feedback(hinf.Plant(**blocks))


@pytest.mark.exhaustive
def test_the_advice_for_singular_state_feedback_works():
    blocks, _ = read("lmis_1")
    blocks.pop("K")
    with pytest.raises(gt.SolveError, match=r"more controls than.*append the rows eps \* I to Cz"):
        hinf.optimal_gamma(hinf.Plant(**blocks, discrete=True))
    eps = 1e-3 * max(np.abs(blocks[name]).max() for name in ("Cz", "Dzu"))
    rows = {k: np.pad(blocks[k], ((0, 4), (0, 0))) for k in ("Dzu", "Dzw")}
    rows["Cz"] = np.vstack([blocks["Cz"], eps * np.eye(4)])
    K = hinf.optimal_gamma(hinf.Plant(**blocks | rows, discrete=True)).solution.K2
    assert hinf.norm(hinf.Plant(**blocks, discrete=True), K) < 100 * eps
