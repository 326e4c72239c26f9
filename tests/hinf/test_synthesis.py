"""Plants, and a controller for a given level."""

import control
import numpy as np
import pytest

import gtare_jax as gt
from gtare_jax import Status, hinf

from ..support import one, statuses
from .plants import random_plants, scalar_plant


def test_a_stabilizing_solution_below_the_best_level_is_no_controller():
    plant = scalar_plant(1)
    np.testing.assert_allclose(gt.solve(plant.game(0.8)).P, [[-2.95]], atol=0.01)
    solution = hinf.solve(plant, [0.5, 0.8, 1.2], throw=False)
    assert statuses(solution) == [Status.NO_SOLUTION_FOUND, Status.LEVEL_NOT_ATTAINED, 0]
    with pytest.raises(gt.SolveError, match="K2 does not stabilize"):
        hinf.solve(plant, 0.8)
    with pytest.raises(ValueError, match="gamma must be positive"):
        hinf.solve(plant, -2)


def test_from_statespace():
    b = one(random_plants(1))
    system = control.ss(
        b["A"], np.hstack([b["Bw"], b["Bu"]]), b["Cz"], np.hstack([b["Dzw"], b["Dzu"]])
    )
    plant = hinf.Plant.from_statespace(system, controls=1)
    assert all(np.array_equal(getattr(plant, name), X) for name, X in b.items())
    with pytest.raises(ValueError, match="discrete time"):
        hinf.Plant.from_statespace(control.c2d(system, 0.1), 1)
    with pytest.raises(ValueError, match="controls must leave"):
        hinf.Plant.from_statespace(system, 3)
    with pytest.raises(TypeError, match="state-space"):
        hinf.Plant.from_statespace(control.tf(1, [1, 1]), 0)
