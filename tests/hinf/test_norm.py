"""The norm of a loop, against python-control and closed forms."""

import re

import control
import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import gtare_jax as gt
from gtare_jax import hinf

from .. import oracles
from ..support import one
from .plants import random_plants, scalar_plant


def stable_loops(rng):
    """Random, lightly damped, stiff and optimally controlled loops with four states."""
    for _ in range(60):
        A, B, C = (rng.standard_normal(shape) for shape in ((4, 4), (4, 2), (2, 4)))
        edge, T, zero = np.linalg.eigvals(A).real.max(), np.eye(4) + 0.2 * A, np.zeros((2, 2))
        modes = zip(10 ** rng.uniform(-1, 1, 2), 10 ** rng.uniform(-3, -0.2, 2), strict=True)
        b = rng.standard_normal((4, 1))
        P = scipy.linalg.solve_continuous_are(A, b, np.eye(4), 1)
        yield A - (edge + 10 ** rng.uniform(-2, 0)) * np.eye(4), B, C, rng.standard_normal((2, 2))
        yield (
            scipy.linalg.block_diag(*([[0, 1], [-w * w, -2 * w * z]] for w, z in modes)),
            B,
            C,
            zero,
        )
        yield T @ np.diag(-(10 ** rng.uniform(-2, 2, 4))) @ np.linalg.inv(T), B, C, zero
        yield A - b @ b.T @ P, B, C, zero


@pytest.mark.exhaustive
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 1e-2), (np.float64, 1e-6)])
def test_random_loops_in_any_units(dtype, rtol):
    rng = np.random.default_rng(0)
    loops = [[np.float32(X) for X in loop] for loop in stable_loops(rng)]
    if dtype == np.float64:
        double = control.ss(control.tf(1, [1, 2e-4, 1]) ** 2)
        loops.append([double.A, double.B @ [[1, 0]], [[1], [0]] @ double.C, np.zeros((2, 2))])
    A, B, C, D = (np.array(X, float) for X in zip(*loops, strict=True))
    blocks = {"A": A, "Bw": B, "Cz": C, "Dzw": D, "Bu": B[..., :0], "Dzu": D[..., :0]}
    expected = [oracles.closed_loop_norm(one(blocks, i), np.zeros((0, 4))) for i in range(240)]
    expected += [2.5e7] * (len(A) - 240)
    w, z = 2.0 ** rng.integers(-40, 40, (2, len(A), 1, 1))
    scaled = {"A": A, "Bw": B * w, "Cz": z * C, "Dzw": z * D * w}
    found = hinf.norm(hinf.Plant(**{name: X.astype(dtype) for name, X in scaled.items()}))
    np.testing.assert_allclose(found / (w * z).ravel().astype(dtype), expected, rtol)


@pytest.mark.slow
def test_second_order_loops_in_float32():
    dampings, gaps = np.linspace(0.05, 0.7, 100), np.geomspace(1e-3, 1, 20)
    loops = [([[0, 1], [-1, -2 * z]], [[0], [1]], [[1, 0]]) for z in dampings]
    # The difference of two nearly equal lags, and a very sharp resonance.
    loops += [(np.diag([-1, -1 - gap]), [[1], [1]], [[1, -1]]) for gap in gaps]
    loops += [([[0, 1], [-1, -2e-5]], [[0], [1]], [[1, 0]]), (np.eye(2), [[0], [1]], [[1, 0]])]
    A, Bw, Cz = (np.float32(X) for X in zip(*loops, strict=True))
    plants = hinf.Plant(A=A, Bw=Bw, Cz=Cz)
    found = hinf.norm(plants)
    expected = [*(0.5 / dampings / np.sqrt(1 - dampings**2)), *(gaps / (1 + gaps))]
    np.testing.assert_allclose(found, [*expected, 5e4, np.inf], 2e-4)
    assert found.dtype == np.float32
    gaps = -1 - A[100:120, 1, 1].astype(float)
    energies = 1 / 2 + 1 / (2 + 2 * gaps) - 2 / (2 + gaps)
    np.testing.assert_allclose(hinf.h2_norm(plants)[100:120], energies**0.5, 1e-6)


def test_differences_of_nearly_equal_lags_and_poles_far_apart():
    """The gap g gives the gain g / (1 + g) at rest, and the energy g^2 / (2 (1 + g) (2 + g))."""
    gaps = 2.0 ** np.arange(-36, 45, 4)
    A = -np.eye(2) - gaps[:, None, None] * np.diag([0, 1])
    plants = hinf.Plant(A=A, Bw=[1, 1], Cz=[[1, -1]])
    np.testing.assert_allclose(hinf.norm(plants, throw=True), gaps / (1 + gaps), 1e-7)
    expected = gaps / np.sqrt(2 * (1 + gaps) * (2 + gaps))
    np.testing.assert_allclose(hinf.h2_norm(plants, throw=True), expected, 6e-8)


def test_a_norm_that_rounding_hides_is_not_called_infinite():
    A = np.array(21 * [[[1, 1], [-2, -1 - 2.0**-40]]])
    with pytest.raises(gt.SolveError, match="rounding hides"):
        hinf.norm(hinf.Plant(A=A, Bw=[1, 1], Cz=[[1, -1]]), throw=True)


@pytest.mark.exhaustive
def test_filters_in_companion_form():
    filters = [
        scipy.signal.butter(12, cutoff, analog=True) for cutoff in np.geomspace(1e-3, 1e6, 19)
    ]
    A = np.array([scipy.linalg.companion(denominator) for _, denominator in filters])
    Cz = np.array([numerator * np.eye(12)[-1:] for numerator, _ in filters])
    np.testing.assert_allclose(hinf.norm(hinf.Plant(A=A, Bw=np.eye(12, 1), Cz=Cz)), 1, 1e-6)


@pytest.mark.slow
def test_loops_under_high_gains():
    # Nearly optimal gains, a gain that leaves a slow pole, and one that does not stabilize.
    blocks = random_plants(16, 2)
    blocks["A"][0], blocks["Bw"][0] = [[0.7, -0.6], [-0.9, 0.8]], [[-0.8, 0], [-0.8, 0]]
    blocks["Bu"][0], blocks["Cz"][0] = [[0.9], [-1.2]], np.eye(3, 2)
    blocks["Dzw"][0], blocks["Dzu"][0] = 0, [[0], [0], [1]]
    plants = hinf.Plant(**blocks)
    optimum = hinf.optimal_gamma(plants)
    K = np.array(optimum.solution.K2)
    K[0], K[1] = [[-4.75, -0.54]], -50 * K[1]
    assert np.abs(K[2:]).max() > 1e5
    found = hinf.norm(plants, K)
    np.testing.assert_allclose(found[:2], [254.88, np.inf], 1e-4)
    np.testing.assert_allclose(found[2:], optimum.gamma[2:], 1e-4)


@pytest.mark.exhaustive
def test_noise_and_the_derivative():
    # Under u = kx the gain is sqrt(1 + k^2) / |a + k + c^2 / 2|.
    slopes = jax.jit(jax.value_and_grad(lambda k: hinf.norm(scalar_plant(0.5, c=1), k)))
    gain, slope = slopes(-3.0)
    np.testing.assert_allclose(gain, 10**0.5 / 2, rtol=1e-7)
    np.testing.assert_allclose(slope, 10**0.5 / 4 - 1.5 / 10**0.5, rtol=1e-4)


def resonance(zeta):
    return hinf.Plant(A=jax.numpy.array([[0, 1], [-1, -2 * zeta]]), Bw=[0, 1], Cz=[[1, 0]])


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2, pytest.param(3, marks=pytest.mark.exhaustive)])
def test_derivatives_follow_a_peak_that_moves(order):
    ours, exact = lambda z: hinf.norm(resonance(z)), lambda z: 0.5 / z / (1 - z**2) ** 0.5
    for _ in range(order):
        ours, exact = jax.jacfwd(ours), jax.jacfwd(exact)
    assert jax.jit(ours)(0.3) == pytest.approx(float(exact(0.3)), rel=1e-6)


@pytest.mark.exhaustive
def test_second_derivatives_of_peaks_at_zero_and_at_infinity():
    def gain(x):
        # With the second Cz the gain rises towards that of Dzw.
        Cz = np.array([1, -1])[:, None, None] * np.eye(2)
        return hinf.norm(hinf.Plant(A=-x * np.eye(2), Bw=np.eye(2, 1), Cz=Cz, Dzw=[x, 2]))

    def exact(x):
        return jax.numpy.hypot(jax.numpy.array([x + 1 / x, x]), 2)

    np.testing.assert_allclose(jax.hessian(gain)(1.5), jax.hessian(exact)(1.5), rtol=1e-6)


@pytest.mark.slow
def test_peaks_between_poles_that_lie_15_decades_apart():
    # A resonance behind a slow and a fast lag, each of which has a gain of 1 at its frequency.
    frequencies = np.geomspace(1e-6, 1e7, 27)
    A = np.array(
        [scipy.linalg.block_diag([[0, w], [-w, -0.2 * w]], -1e-7, -1e8) for w in frequencies]
    )
    Bw = np.array([[[0, 0], [w, 0], [0, 1e-7], [0, 1e8]] for w in frequencies])
    found = hinf.norm(hinf.Plant(A=A, Bw=Bw, Cz=[[1, 0, 0, 0], [0, 0, 1, 1]]))
    np.testing.assert_allclose(found, 5 / 0.99**0.5, rtol=1e-7)


def test_a_plant_without_states():
    static = control.ss([], [], [], [[3, 0], [4, 0]])
    assert hinf.norm(hinf.Plant.from_statespace(static, controls=0)) == pytest.approx(5)


@pytest.mark.slow
def test_it_exports_for_accelerators():
    program = jax.export.export(jax.jit(hinf.norm), platforms=["cuda", "tpu"])
    text = program(jax.tree.map(np.float32, resonance(0.3))).mlir_module()
    assert not re.search(r"custom_call @\w*(lapack|geev)", text)
