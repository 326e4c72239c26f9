"""The best gamma and its gradient."""

import jax
import numpy as np
import pytest

from gtare_jax import Status, hinf

from .. import oracles
from ..support import one, statuses
from .plants import random_plants, scalar_plant


@pytest.mark.parametrize("c", [None, pytest.param(0.6, marks=pytest.mark.exhaustive)])
@pytest.mark.slow
def test_each_kind_of_limit_and_its_derivative(c):
    # With drift = a + c^2 / 2: a pole of P at bw / bu if the drift is positive, a branch point
    # at bw / sqrt(bu^2 + drift^2) if not, and d itself if the disturbance misses the state.
    a, bw, bu, d = np.array([[1, 2, 0.5, 0], [-2, 3e4, 1, 0], [-1, 0, 1, 0.3]]).T
    drift = a[1] + (c or 0) ** 2 / 2
    root = np.hypot(bu[1], drift)

    def best_gamma(*parameters):
        optimum = hinf.optimal_gamma(scalar_plant(*parameters, c=c))
        return optimum.gamma.sum(), optimum

    slopes, optimum = jax.jit(jax.grad(best_gamma, (0, 1, 2, 3), has_aux=True))(a, bw, bu, d)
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


def scalars(a, bw, bu=1, cz=(), dzu=()):
    """Five plants with one state and two outputs."""
    A, Bw, Bu = (np.broadcast_to(X, 5)[:, None, None] for X in (a, bw, bu))
    Cz, Dzu = (np.broadcast_to(X, (5, 2))[..., None] for X in (cz, dzu))
    return hinf.Plant(A=A, Bw=Bw, Bu=Bu, Cz=Cz, Dzu=Dzu)


def test_a_best_gamma_of_zero():
    # The disturbance misses the plant, or the control cancels z exactly.
    optimum = hinf.optimal_gamma(scalars(a=-1, bw=[0, 1, 2, 3, 4], cz=[[0.3, 0]], dzu=[[0.7, 0]]))
    assert (optimum.gamma < 1e-6).all()
    np.testing.assert_allclose(optimum.solution.K2[:, 0, 0], -3 / 7, rtol=1e-6)


@jax.jit
def with_gradient(blocks):
    def best_gamma(blocks):
        optimum = hinf.optimal_gamma(hinf.Plant(**blocks), rtol=1e-10, throw=False)
        return optimum.gamma.sum(), optimum

    return jax.grad(best_gamma, has_aux=True)(blocks)


def flat(blocks):
    return np.concatenate([np.reshape(blocks[k], (len(blocks[k]), -1)) for k in sorted(blocks)], 1)


@pytest.mark.slow
def test_the_gradient_against_finite_differences():
    blocks, rng = random_plants(300, 2), np.random.default_rng(1)
    # Half are unstable plants with a plain cost, as in a textbook.
    blocks["A"][:150] = 2 * rng.standard_normal((150, 2, 2))
    blocks["Cz"][:150], blocks["Dzw"][:150], blocks["Dzu"][:150] = np.eye(3, 2), 0, [[0], [0], [1]]
    blocks["A"][0], blocks["Bw"][0], blocks["Bu"][0] = (
        [[0, 2], [2, 1]],
        [[1, 0], [3, 0]],
        [[1], [-1]],
    )
    direction = {name: rng.standard_normal(X.shape) for name, X in blocks.items()}
    gradient, _ = with_gradient(blocks)
    assert gradient["A"][0, 0, 0] == pytest.approx(18.55, abs=0.01)

    def best_gamma(h):
        return with_gradient({name: X + h * direction[name] for name, X in blocks.items()})[1].gamma

    h = 1e-4
    expected = (best_gamma(-2 * h) - 8 * best_gamma(-h) + 8 * best_gamma(h) - best_gamma(2 * h)) / (
        12 * h
    )
    errors = abs((flat(gradient) * flat(direction)).sum(1) - expected)
    assert (errors < 1e-3 * np.linalg.norm(flat(gradient), axis=1)).mean() >= 0.99


def two_masses(rng):
    """Lightly damped, with the control on the first and the disturbance on the second."""
    K = rng.uniform(0.5, 2) * np.array([[rng.choice([1, 2]), -1], [-1, 1]])
    A = np.block([[np.zeros((2, 2)), np.eye(2)], [-K, -(10 ** rng.uniform(-3, -1)) * K]])
    unit, Cz = np.eye(4), np.diag([1, 1, 0, 0])[:3] * rng.choice([[0, 1, 0, 0], [1, 1, 0, 0]])
    return {
        "A": A,
        "Bw": unit[:, 3:] * [1, 0],
        "Bu": unit[:, 2:3],
        "Cz": Cz,
        "Dzu": [[0], [0], [1]],
    }


@pytest.mark.exhaustive
def test_float32_against_bisection_on_schur_forms():
    blocks, rng = random_plants(200, 4), np.random.default_rng(1)
    blocks["A"][:60] += np.eye(4)
    for i in range(140, 200):
        for name, X in (two_masses(rng) | {"Dzw": 0}).items():
            blocks[name][i] = X
    blocks = jax.tree.map(np.float32, blocks)
    gradient, optimum = with_gradient(blocks)
    assert optimum.gamma.dtype == np.float32
    assert optimum.success.mean() >= 0.99
    assert optimum.success[140:].all()
    found, exact = flat(gradient), flat(with_gradient(jax.tree.map(np.float64, blocks))[0])
    errors = np.linalg.norm(found - exact, axis=1) / np.linalg.norm(exact, axis=1)
    assert errors[optimum.success].max() < 9e-3
    for i in np.flatnonzero(optimum.success):
        plant, gamma = one(jax.tree.map(np.float64, blocks), i), float(optimum.gamma[i])
        assert oracles.is_attainable(plant, 1.01 * gamma), i
        assert not oracles.is_attainable(plant, gamma / 1.01), i


def test_controllers_attain_their_gamma():
    blocks = random_plants(16, 2)
    optimum = hinf.optimal_gamma(hinf.Plant(**blocks))
    for i in range(16):
        attained = oracles.peak_gain(one(blocks, i), optimum.solution.K2[i])
        assert optimum.lower[i] * (1 - 1e-3) <= attained <= optimum.gamma[i]


def test_refusals_end_and_leave_the_other_plants_alone():
    a, bu, cz, dzu = np.array(
        [[1, 0, 1, 1], [1, 1, 1, 0], [0, 1, 0, 1], [np.nan, 1, 1, 1], [1] * 4]
    ).T
    plants = scalars(a, 1, bu, np.outer(cz, [1, 0]), np.outer(dzu, [0, 1]))
    optimum = hinf.optimal_gamma(plants, throw=False)
    assert statuses(optimum.solution) == [
        Status.NOT_STABILIZED,
        Status.R22_NOT_POSITIVE,
        Status.CRITICAL,
        Status.NONFINITE_INPUT,
        Status.SUCCESS,
    ]
    np.testing.assert_allclose(optimum.gamma, 4 * [np.nan] + [1], rtol=1e-6)
