"""`output_feedback`, with python-control as the judge of each loop."""

import functools

import control
import jax
import numpy as np
import pytest

import gtare_jax as gt
from benchmarks.workload import measured_plants
from gtare_jax import Status, hinf

from .. import oracles
from ..support import case_names, one, read_case, sampled, statuses
from .plants import loop_of

COUNT = 100


def design(blocks, gamma=None):
    return hinf.output_feedback(hinf.Plant(**blocks), gamma, throw=False)


@functools.cache
def family():
    """Every block is full, and nothing is normalized."""
    blocks = measured_plants(3, COUNT)
    return blocks, design(blocks)


@pytest.mark.slow
def test_the_best_gamma_is_where_the_controllers_end():
    blocks, best = family()
    assert best.success.all()
    above, below = (design(blocks, factor * best.gamma) for factor in (1.05, 1 - 1e-4))
    assert above.success.all()
    causes = Status.LEVEL_NOT_ATTAINED, Status.NO_SOLUTION_FOUND, Status.R11_NOT_NEGATIVE
    assert set(statuses(below)) <= set(causes)
    assert np.isnan(below.A).all()
    np.testing.assert_allclose(above.gamma, 1.05 * best.gamma)
    for i in range(COUNT):
        plant, gamma = one(blocks, i), float(best.gamma[i])
        assert oracles.failed_condition(plant, gamma * (1 + 1e-5)) is None
        assert oracles.failed_condition(plant, gamma * (1 - 1e-5))
        assert gamma < oracles.system_norm(loop_of(plant, above, i)) < 1.05 * gamma
        assert oracles.system_norm(loop_of(plant, best, i)) < gamma * (1 + 1e-4)


@pytest.mark.slow
def test_failures_name_their_cause():
    blocks = {name: X.copy() for name, X in family()[0].items()}
    blocks["A"][:4] = np.diag([1, -1, -2]), np.diag([1, -1, -2]), *2 * [np.diag([0, -1, -2])]
    blocks["Bu"][0, 0] = blocks["Cy"][1, :, 0] = blocks["Cz"][2, :, 0] = blocks["Bw"][3, 0] = 0
    blocks["Dzu"][4] = blocks["Dyw"][5] = 0
    blocks["Dyu"][6] = np.nan
    found = design(blocks)
    assert statuses(found)[:7] == [
        *(Status.NOT_STABILIZED, Status.NOT_DETECTABLE),
        *(Status.CRITICAL, Status.CRITICAL_MEASUREMENT),
        *(Status.R22_NOT_POSITIVE, Status.SINGULAR_MEASUREMENT, Status.NONFINITE_INPUT),
    ]
    np.testing.assert_array_equal(found.gamma[7:], family()[1].gamma[7:])
    with pytest.raises(gt.SolveError, match=r"(?s)7 of 100.*detectable.*regularize=True"):
        hinf.output_feedback(hinf.Plant(**blocks))


SCALAR = {"A": 1, "Bw": [[1, 0]], "Bu": 1, "Cz": [1, 0], "Dzu": [0, 1], "Cy": 1, "Dyw": [[0, 1]]}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"C": 0.1}, "noise terms"),
        ({"Cy": None, "Dyw": None}, "measurements="),
        ({"Bu": None, "Dzu": None}, "controls="),
        ({"Dzu": None}, "control is free.*regularize=True"),
        ({"Dyw": None}, "measurement is exact.*regularize=True"),
    ],
)
def test_what_is_refused_at_once(change, words):
    with pytest.raises(ValueError, match=words):
        hinf.output_feedback(hinf.Plant(**SCALAR | change))


def test_a_system_is_split_at_its_last_inputs_and_outputs():
    blocks = one(measured_plants(3, 1))
    plant = hinf.Plant.from_statespace(oracles.system(blocks), controls=1, measurements=2)
    for name, X in blocks.items():
        np.testing.assert_array_equal(getattr(plant, name), X)


@pytest.mark.exhaustive
def test_the_norm_under_a_controller():
    blocks, best = family()
    plant, controller = hinf.Plant(**blocks), design(blocks, 1.5 * best.gamma)
    expected = [oracles.system_norm(loop_of(one(blocks, i), controller, i)) for i in range(COUNT)]
    np.testing.assert_allclose(hinf.norm(plant, controller), expected, rtol=1e-6)
    # Static feedback moves the pole to 1 + D.
    static = [control.ss([], [], [], D) for D in (-3, 0)]
    found = [float(hinf.norm(hinf.Plant(**SCALAR), K)) for K in static]
    expected = oracles.system_norm(control.ss(-2, [[1, -3]], [[1], [-3]], [[0, 0], [0, -3]]))
    assert found == [pytest.approx(expected, rel=1e-6), np.inf]


@pytest.mark.exhaustive
def test_the_best_gammas_gradient_whichever_condition_is_active():
    blocks, rng = measured_plants(3, 400), np.random.default_rng(1)
    # A stable plant that y tells all about is limited by X alone, and its transpose by Y.
    blocks["A"][:300] -= 3 * np.eye(3)
    blocks["Bw"][:100, :, 0] *= 0.01
    blocks["Dyw"][:100] = 0.03 * np.eye(2, 3, 1) + 0.001 * blocks["Dyw"][:100]
    blocks["Dzu"][100:200] *= 0.03
    blocks["Dzw"][200:300] *= 10
    direction = {name: X * rng.standard_normal(X.shape) for name, X in blocks.items()}

    @jax.jit
    def best_gamma(h):
        def at(h):
            moved = {name: X + h * direction[name] for name, X in blocks.items()}
            return hinf.output_feedback(hinf.Plant(**moved), rtol=1e-9, throw=False).gamma

        return jax.jvp(at, (h,), (1.0,))

    (gamma, slope), h = best_gamma(0.0), 1e-3
    expected = np.array([1, -8, 8, -1]) @ [best_gamma(k * h)[0] for k in (-2, -1, 1, 2)] / (12 * h)
    right = abs(slope - expected) < 1e-3 * np.maximum(abs(expected), gamma)
    below = np.asarray(gamma) * (1 - 1e-5)
    active = np.array([oracles.failed_condition(one(blocks, i), below[i]) for i in range(400)])
    for condition in ("feedthrough", "X", "Y", "coupling"):
        assert (active == condition).sum() >= 15, condition
        assert right[active == condition].mean() >= 0.95, condition


@pytest.mark.exhaustive
def test_float32():
    blocks, best = family()
    rough = design(jax.tree.map(np.float32, blocks))
    assert rough.success.mean() >= 0.95
    ratios = (np.asarray(rough.gamma) / np.asarray(best.gamma))[rough.success]
    assert ((ratios > 1 - 1e-4) & (ratios < 1.02)).all()
    for i in np.flatnonzero(rough.success):
        loop = loop_of(one(blocks, i), rough, i)
        assert oracles.system_norm(loop) < 1.01 * float(rough.gamma[i])


@pytest.mark.exhaustive
def test_a_controller_that_float32_spoils_is_refused():
    blocks = measured_plants(10, 400)
    gamma = np.float32(1.5 * design(blocks).gamma)
    rough = design(jax.tree.map(np.float32, blocks), gamma)
    assert 0.9 <= rough.success.mean() < 1
    assert Status.PRECISION_EXHAUSTED in statuses(rough)
    for i in np.flatnonzero(rough.success):
        assert oracles.system_norm(loop_of(one(blocks, i), rough, i)) < 1.01 * gamma[i]


def public(expect):
    names = case_names("output_feedback")
    return [
        name
        for name in names
        if not isinstance(name, str) or read_case("output_feedback", name)[1]["expect"] == expect
    ]


@pytest.mark.parametrize("name", sampled(public("solution"), 7))
@pytest.mark.slow
def test_a_public_plant_in_any_coordinates(name):
    blocks, case = read_case("output_feedback", name)
    rng, n = np.random.default_rng(0), len(blocks["A"])
    T = rng.standard_normal((COUNT, n, n))
    T[0], T[COUNT // 2 :] = (
        np.eye(n),
        T[COUNT // 2 :] * 10 ** rng.uniform(-4, 4, (COUNT // 2, 1, n)),
    )
    turned = blocks | {k: blocks[k] @ T for k in ("A", "Cz", "Cy")}
    turned |= {k: np.linalg.inv(T) @ turned[k] for k in ("A", "Bw", "Bu")}
    plant, gamma = hinf.Plant(**turned), 1.05 * case["optimal_gamma"]
    np.testing.assert_allclose(hinf.output_feedback(plant).gamma, case["optimal_gamma"], rtol=1e-5)
    controller = hinf.output_feedback(plant, gamma)
    for i in range(COUNT // 2):
        assert oracles.system_norm(loop_of(blocks, controller, i)) < gamma


@pytest.mark.parametrize("name", public("refusal"))
def test_a_singular_public_plant(name):
    blocks, case = read_case("output_feedback", name)
    cause = "Dzu has dependent columns" if "Dzu = 0" in case["note"] else "Dyw has dependent rows"
    with pytest.raises(gt.SolveError, match=f"{cause}.*regularize=True"):
        hinf.output_feedback(hinf.Plant(**blocks))
