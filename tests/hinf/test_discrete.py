"""H-infinity in discrete time, against the frequency response."""

import jax
import numpy as np
import pytest
import scipy.optimize

import gtare_jax as gt
from gtare_jax import hinf

from .. import oracles
from ..support import one
from .plants import random_plants

COUNT = 60


def plants():
    blocks = random_plants(COUNT)
    blocks["A"] = (blocks["A"] + np.eye(3)) / 2
    # Discrete time needs no weight on the control.
    blocks["Dzu"][::4] = 0
    return blocks


def peak(plant, K):
    A, Cz = plant["A"] + plant["Bu"] @ K, plant["Cz"] + plant["Dzu"] @ K
    assert oracles.radius(A) < 1

    def loss(angle):
        z = np.exp(1j * np.asarray(angle))[..., None, None]
        response = Cz @ np.linalg.solve(z * np.eye(3) - A, plant["Bw"]) + plant["Dzw"]
        return -np.linalg.norm(response, 2, (-2, -1))

    angles, step = np.linspace(0, np.pi, 2001, retstep=True)
    best = angles[loss(angles).argmin()]
    bounds, options = (best - step, best + step), {"xatol": 1e-12}
    return -scipy.optimize.minimize_scalar(loss, bounds=bounds, options=options).fun


def is_attainable(plant, gamma):
    """Whether value iteration from zero settles while the disturbance stays bounded."""
    B, D = np.hstack([plant["Bw"], plant["Bu"]]), np.hstack([plant["Dzw"], plant["Dzu"]])
    A, Cz, P = plant["A"], plant["Cz"], 1e-9 * np.eye(3)
    for _ in range(3000):
        R, S = D.T @ D - gamma**2 * np.diag([1, 1, 0]) + B.T @ P @ B, D.T @ Cz + B.T @ P @ A
        if np.linalg.eigvalsh(R[:2, :2])[-1] >= 0:
            return False
        last, P = P, Cz.T @ Cz + A.T @ P @ A - S.T @ np.linalg.solve(R, S)
        P = (P + P.T) / 2
        if abs(P - last).max() < 1e-13 * abs(P).max():
            break
    return True


@pytest.mark.exhaustive
def test_the_best_gamma_its_controller_and_its_gradient():
    blocks = plants()

    @jax.jit
    def best(plant):
        def total(plant):
            optimum = hinf.optimal_gamma(plant, 1e-9, throw=False)
            return optimum.gamma.sum(), optimum

        return jax.grad(total, has_aux=True)(plant)

    gradient, optimum = best(hinf.Plant(**blocks, discrete=True))
    assert optimum.success.all()
    for k, (gamma, K) in enumerate(
        zip(*jax.device_get((optimum.gamma, optimum.solution.K2)), strict=True)
    ):
        assert peak(one(blocks, k), K) <= gamma * (1 + 1e-7)
        assert not is_attainable(one(blocks, k), 0.999 * gamma)
    rng = np.random.default_rng(1)
    step = {name: 1e-5 * rng.standard_normal(X.shape) for name, X in blocks.items()}
    up, down = (
        best(hinf.Plant(**{k: X + sign * step[k] for k, X in blocks.items()}, discrete=True))[
            1
        ].gamma
        for sign in (1, -1)
    )
    ours = sum((getattr(gradient, name) * X).sum((1, 2)) for name, X in step.items())
    size = 1e-5 * sum((getattr(gradient, name) ** 2).sum((1, 2)) for name in step) ** 0.5
    assert (abs(ours - (up - down) / 2) <= 1e-3 * size).mean() >= 0.98


@pytest.mark.exhaustive
def test_a_gamma_and_the_norm_of_its_loop():
    blocks = plants()
    plant = hinf.Plant(**blocks, discrete=True)
    K = np.asarray(hinf.solve(plant, 1e4).K2)
    peaks = [peak(one(blocks, k), K[k]) for k in range(COUNT)]
    np.testing.assert_allclose(hinf.norm(plant, K), peaks, rtol=1e-6)
    unstable = [oracles.radius(A) > 1 for A in blocks["A"]]
    np.testing.assert_array_equal(np.isinf(hinf.norm(plant, 0 * K)), unstable)
    with pytest.raises(gt.SolveError, match=r"gamma is too small.*Bw'PBw"):
        hinf.solve(plant, 0.01)
    gammas = np.array(peaks) * np.linspace(0.2, 1, 30)[:, None]
    status = np.asarray(hinf.solve(plant, gammas, throw=False).status)[:, blocks["Dzu"].any((1, 2))]
    assert gt.Status.LEVEL_NOT_ATTAINED in status
    assert gt.Status.R22_NOT_POSITIVE not in status
    assert np.isnan(hinf.norm(plant, np.nan * K)).all()
    blocks["Bu"] *= 0
    blocks["Dzu"][:] = 1
    status = hinf.solve(hinf.Plant(**blocks, discrete=True), 1e4, throw=False).status
    assert (status[np.array(unstable)] == gt.Status.NOT_STABILIZED).all()
