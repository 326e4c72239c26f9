"""The sample time, from a system through a plant and its controller, and back."""

import pickle

import jax
import numpy as np
import pytest
import scipy.signal

from gtare_jax import hinf

control = pytest.importorskip("control")

MATRICES = 0.5, [[1, 0, 1]], [[1], [0], [1]], [[0, 0, 0], [0, 0, 1], [0, 1, 0]]
FEEDBACK = 0.0, 0.0, 0.0, -0.25


def plant_with(dt):
    return hinf.Plant.from_statespace(control.ss(*MATRICES, dt), 1, 1)


@pytest.mark.parametrize(
    "design", [hinf.h2_feedback, pytest.param(hinf.output_feedback, marks=pytest.mark.exhaustive)]
)
def test_a_design_keeps_it(design):
    controller = design(plant_with(0.1))
    assert (controller.dt, controller.to_statespace().dt) == (0.1, 0.1)
    assert control.ss(*MATRICES, 0.1).lft(controller.to_statespace(), 1, 1).dt == 0.1


def test_it_is_read_from_any_system():
    assert [(plant.discrete, plant.dt) for plant in map(plant_with, (0, None, True, 1))] == [
        (False, None),
        (False, None),
        (True, None),
        (True, 1.0),
    ]
    assert hinf.Plant.from_statespace(scipy.signal.StateSpace(*MATRICES, dt=0.2), 1, 1).dt == 0.2
    assert hinf.Plant.from_statespace(scipy.signal.dlti(*MATRICES), 1, 1).dt is None
    assert hinf.Controller(*FEEDBACK, discrete=True).to_statespace().dt is True


@pytest.mark.parametrize("norm", [hinf.norm, hinf.h2_norm])
def test_a_controller_with_another_one_is_refused(norm):
    for controller in (
        hinf.Controller(*FEEDBACK, dt=1),
        control.ss(*FEEDBACK, 1),
        scipy.signal.StateSpace(*FEEDBACK, dt=1),
    ):
        with pytest.raises(ValueError, match=r"sample time dt = 1, but the plant has dt = 0\.1"):
            norm(plant_with(0.1), controller)


def test_one_that_is_unstated_or_rounded_fits():
    # The loop is x+ = x / 4 + w1 - w2 / 4, with the outputs x and -(x + w2) / 4.
    expected = ((17 / 16) ** 2 / (15 / 16) + 1 / 16) ** 0.5
    for dt in (True, None, np.float32(0.1).item()):
        found = hinf.h2_norm(plant_with(0.1), control.ss(*FEEDBACK, dt))
        np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("dt", [0, -1, True, np.nan, [0.1, 0.2], "0.1"])
def test_an_impossible_one_is_refused(dt):
    with pytest.raises(ValueError, match="dt must be one positive number"):
        hinf.Plant(A=1, Bw=1, Cz=1, dt=dt)
    with pytest.raises(ValueError, match="dt must be one positive number"):
        hinf.Controller(*FEEDBACK, dt=dt)


def test_indexing_pickles_and_exports_keep_it():
    plant = hinf.Plant(A=np.ones((2, 1, 1)), Bw=1, Cz=1, dt=0.1)
    for module in (plant, hinf.Controller(*np.ones((4, 2, 1, 1)), dt=0.1)):
        exported = jax.export.export(jax.jit(lambda module: module))(module)
        copy = jax.export.deserialize(exported.serialize()).call(module)
        for kept in (module[0], pickle.loads(pickle.dumps(module)), copy):
            assert (kept.discrete, kept.dt) == (True, 0.1)
