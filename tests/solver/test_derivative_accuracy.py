"""First derivatives are within eps^(1/4) / 2 of those in 256-bit arithmetic, or are NaN."""

import jax
import numpy as np
import pytest

import gtare_jax as gt
from benchmarks.survey import exact

from .. import oracles
from .exact_derivatives import Derivatives

N, M, COUNT = 4, 2, 12


def fast(rng, eps):
    """The gain cancels all but a small part of A."""
    A = np.round(rng.uniform(-1, 1, (N, N)) * eps**-0.2)
    return A, rng.standard_normal((N, M)), np.eye(N), np.eye(M)


def cheap(rng, eps):
    """One output is steered to zero in a step, so that P (A + BK) nearly vanishes."""
    A, B, C = (rng.standard_normal(shape) for shape in ((N, N), (N, M), (1, N)))
    return A / 4, B, C.T @ C + eps**0.5 * np.eye(N), eps**0.75 * np.eye(M)


def slow(rng, eps):
    """No input reaches a pole near 1, and in a rotated basis rounding moves that pole."""
    A, B = rng.standard_normal((N, N)) / 2, rng.standard_normal((N, M))
    A[-1], B[-1] = (1 - eps ** rng.uniform(0.3, 0.9)) * np.eye(N)[-1], 0
    T = np.linalg.qr(rng.standard_normal((N, N)))[0]
    return T @ A @ T.T, T @ B, np.eye(N), np.eye(M)


def errors_of(family, dtype, native, modes):
    """Each solved game's largest error in the derivatives of P and K by A and B, per tolerance."""
    rng, eps = np.random.default_rng(0), float(np.finfo(dtype).eps)
    games = [family(rng, eps) for _ in range(COUNT)]
    A, B, Q, R = (np.array(X, dtype) for X in zip(*games, strict=True))
    dA, dB, of_P, of_K = (rng.standard_normal(X.shape).astype(dtype) for X in (A, B, A, B.mT))

    def outputs(A, B):
        game = gt.Game(A=A, B2=B, Q=Q, R22=R, discrete=True)
        solution = gt.solve(game, gt.Auto(native=native), throw=False)
        return solution.P, solution.K2

    (P, _), pull_back = jax.vjp(outputs, A, B)
    found = [*pull_back((of_P, 0 * of_K)), *pull_back((0 * of_P, of_K))]
    if "forward" in modes:
        found += jax.jvp(outputs, (A, B), (dA, 0 * dB))[1]
        found += jax.jvp(outputs, (A, B), (0 * dA, dB))[1]
    errors = []
    for k in np.flatnonzero(np.isfinite(P).all((1, 2))):
        game = exact.widen({"A": A[k], "B2": B[k], "Q": Q[k], "R22": R[k]}, discrete=True)
        truth = Derivatives(game, exact.root(game).P)
        gradients = truth.gradient(of_P[k], 0 * of_K[k]), truth.gradient(0 * of_P[k], of_K[k])
        expected = [gradient[name] for gradient in gradients for name in "AB"]
        expected += [*truth.tangent({"A": dA[k]}), *truth.tangent({"B": dB[k]})]
        pairs = zip(found, expected, strict=False)
        errors.append(np.max([oracles.relative_error(X[k], Y) for X, Y in pairs]))
    return np.array(errors) / (eps**0.25 / 2)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("family", [fast, cheap, slow])
def test_hard_regulators(family, dtype):
    errors = errors_of(family, dtype, None, ["reverse", "forward"])
    assert not (errors > 1).any()
    assert (errors <= 1).sum() >= (COUNT // 2 if family is slow else COUNT - 1)


@pytest.mark.exhaustive
@pytest.mark.parametrize("native", ["kernels", False])
def test_the_other_engines(native):
    for family in (fast, cheap, slow):
        errors = errors_of(family, np.float32, native, ["reverse"])
        assert not (errors > 1).any()
        assert (errors <= 1).sum() >= COUNT // 2


def test_one_entry_for_a_plant_with_fast_unstable_poles():
    A = np.float32([[6, 4, -11, -19], [5, 19, -8, -1], [14, 17, 1, 13], [8, -6, -20, -9]])
    B, Q = np.float32([[-3, 2], [-1, 2], [1, -2], [1, -1]]), np.eye(4, dtype=np.float32)

    def gain(A):
        return gt.solve(gt.Game(A=A, B2=B, Q=Q, R22=Q[:2, :2], discrete=True)).K2[0, 0]

    np.testing.assert_allclose(jax.grad(gain)(A)[0, 0], 7.829945, 1e-4)
