"""The best level, its gradient, and the norm of a loop."""

import jax
import numpy as np
import pytest

import gtare_jax as gt
from gtare_jax import Status, hinf

from .. import oracles
from ..support import one, statuses
from .plants import random_plants, scalar_plant


@pytest.mark.parametrize("c", [None, 0.6])
def test_each_kind_of_limit_and_its_derivative(c):
    # With drift = a + c^2 / 2: a pole of P at bw / bu if the drift is positive, a branch point
    # at bw / sqrt(bu^2 + drift^2) if not, and d itself if the disturbance misses the state.
    a, bw, bu, d = np.array([[1, 2, 0.5, 0], [-2, 3e4, 1, 0], [-1, 0, 1, 0.3]]).T
    drift = a[1] + (c or 0) ** 2 / 2
    root = np.hypot(bu[1], drift)

    def level(*parameters):
        optimum = hinf.optimal_gamma(scalar_plant(*parameters, c=c))
        return optimum.gamma.sum(), optimum

    slopes, optimum = jax.jit(jax.grad(level, (0, 1, 2, 3), has_aux=True))(a, bw, bu, d)
    best = np.array([4, bw[1] / root, 0.3])
    assert (optimum.lower <= best).all()
    assert (best < optimum.gamma).all()
    np.testing.assert_allclose(optimum.gamma, best, rtol=1e-6)
    expected = [
        [0, -best[1] * drift / root**2, 0],
        [2, 1 / root, 0],
        [-8, -best[1] * bu[1] / root**2, 0],
        [0, 0, 1],
    ]
    np.testing.assert_allclose(slopes, expected, rtol=1e-4, atol=1e-4)


def test_a_best_level_of_zero():
    # The disturbance misses the plant, or the control cancels z exactly.
    plants = hinf.Plant(A=-1, Bw=np.array([0, 1.0])[:, None, None], Bu=1, Cz=0.3, Dzu=0.7)
    optimum = hinf.optimal_gamma(plants)
    assert (optimum.gamma < 1e-6).all()
    np.testing.assert_allclose(optimum.solution.K2[:, 0, 0], -3 / 7, rtol=1e-6)


def test_random_plants_against_their_frequency_response_and_finite_differences():
    blocks = random_plants(16)
    rng = np.random.default_rng(1)
    direction = {name: rng.standard_normal(X.shape) for name, X in blocks.items()}

    @jax.jit
    def along(h):
        def level(h):
            moved = {name: X + h * direction[name] for name, X in blocks.items()}
            return hinf.optimal_gamma(hinf.Plant(**moved), throw=False)

        return jax.jvp(level, (h,), (1.0,))

    optimum, tangent = along(0.0)
    for i in range(16):
        attained = oracles.peak_gain(one(blocks, i), optimum.solution.K2[i])
        assert optimum.gamma[i] * (1 - 1e-3) <= attained <= optimum.gamma[i]
    h = 2e-3
    levels = [along(k * h)[0].gamma for k in (-2, -1, 1, 2)]
    expected = (levels[0] - 8 * levels[1] + 8 * levels[2] - levels[3]) / (12 * h)
    assert (abs(tangent.gamma - expected) < 1e-3 * np.maximum(abs(expected), optimum.gamma)).all()


def test_controllers_against_python_control():
    blocks = random_plants(9)
    optimum = hinf.optimal_gamma(hinf.Plant(**blocks), rtol=1e-2)
    for i in range(9):
        attained = oracles.closed_loop_norm(one(blocks, i), optimum.solution.K2[i])
        assert optimum.lower[i] <= attained <= optimum.gamma[i]


def test_the_norm_under_a_nearly_optimal_gain():
    plants = hinf.Plant(**random_plants(9))
    optimum = hinf.optimal_gamma(plants)
    assert np.abs(optimum.solution.K2).max() > 1e5
    np.testing.assert_allclose(hinf.norm(plants, optimum.solution.K2), optimum.gamma, rtol=1e-4)


def test_norm():
    blocks = random_plants(9)
    plant = hinf.Plant(**blocks)
    K = np.array(gt.solve(plant.game(1e6)).K2)
    K[0] *= -50
    gains = hinf.norm(plant, K)
    assert gains[0] == np.inf
    expected = [oracles.closed_loop_norm(one(blocks, i), K[i]) for i in range(1, 9)]
    np.testing.assert_allclose(gains[1:], expected, rtol=1e-7)


def test_norm_with_noise_and_its_derivative():
    # Under u = kx the gain is sqrt(1 + k^2) / |a + k + c^2 / 2|.
    gain, slope = jax.value_and_grad(lambda k: hinf.norm(scalar_plant(0.5, c=1), k))(-3.0)
    np.testing.assert_allclose(gain, 10**0.5 / 2, rtol=1e-7)
    np.testing.assert_allclose(slope, 10**0.5 / 4 - 1.5 / 10**0.5, rtol=1e-4)


def test_refusals_end_and_leave_the_other_plants_alone():
    a, bu, cz, dzu = np.array(
        [[1, 0, 1, 1], [1, 1, 1, 0], [0, 1, 0, 1], [np.nan, 1, 1, 1], [1] * 4]
    ).T
    plants = hinf.Plant(
        A=a[:, None, None], Bw=1, Bu=bu[:, None, None],
        Cz=np.outer(cz, [1, 0])[..., None], Dzu=np.outer(dzu, [0, 1])[..., None],
    )  # fmt: skip
    optimum = hinf.optimal_gamma(plants, throw=False)
    assert statuses(optimum.solution) == [
        Status.NOT_STABILIZED,
        Status.R22_NOT_POSITIVE,
        Status.CRITICAL,
        Status.NONFINITE_INPUT,
        Status.SUCCESS,
    ]
    np.testing.assert_allclose(optimum.gamma, 4 * [np.nan] + [1], rtol=1e-6)


def test_float32():
    blocks = random_plants(16)
    optimum = hinf.optimal_gamma(hinf.Plant(**jax.tree.map(np.float32, blocks)), throw=False)
    assert optimum.gamma.dtype == np.float32
    assert optimum.success.sum() >= 12
    for i in np.flatnonzero(optimum.success):
        attained = oracles.peak_gain(one(blocks, i), np.float64(optimum.solution.K2[i]))
        assert attained == pytest.approx(float(optimum.gamma[i]), rel=1e-2)
