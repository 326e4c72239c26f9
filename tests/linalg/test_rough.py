"""Corrections that are computed in float32 cost a float64 solve none of its digits."""

import jax
import numpy as np
import pytest

import gtare_jax as gt
from gtare_jax._linalg.lyapunov import Lyapunov, solve_quickly
from gtare_jax._runtime.chunks import from_stacks, to_stacks

from .. import oracles


def noisy_system(rng, n, spread):
    """A stable A whose poles span the factor `spread`, and one channel of noise."""
    U = np.linalg.qr(rng.standard_normal((n, n)))[0]
    A, C = 0.3 * rng.standard_normal((2, n, n)) / n**0.5
    return A - U * np.geomspace(1, spread, n) @ U.T, C[None]


def test_a_correction_does_not_depend_on_the_range_of_float32():
    rng = np.random.default_rng(0)
    (A, C), M = noisy_system(rng, 32, 3), rng.standard_normal((32, 32))
    M += M.T
    L, exact = Lyapunov(*to_stacks((A[None], C)), None), oracles.lyapunov(A, M, C)
    solve = jax.jit(lambda M: solve_quickly(L, to_stacks(M[None]), np.full((1, 1, 1, 1), 1e-5)))
    for size in (1e-60, 1, 1e60):
        X, error = from_stacks(solve(size * M))
        assert oracles.relative_error(X[0], size * exact) < 1e-4
        assert 0 < error.item() < 2e-5
    assert not any(np.any(part) for part in solve(0 * M))


@pytest.mark.parametrize(("n", "count"), [(4, 8), (32, 2)])
def test_stiff_games_get_all_the_digits_that_their_data_hold(n, count):
    def game(rng, spread):
        (A, C), (B, F) = noisy_system(rng, n, spread), rng.standard_normal((2, n, n)) / n**0.5
        P = np.eye(n) + 0.1 * F @ F.T
        blocks = {"A": A, "B2": B, "C": C, "Q": 0 * A, "R22": np.eye(n)}
        G = oracles.riccati(blocks, P)[0]
        return blocks | {"Q": -(G + G.T) / 2, "P": P}

    rng = np.random.default_rng(n)
    # At the last spread, the slow poles are below float32's rounding of the fast ones.
    for spread in (10, 1e4, 1e8):
        blocks = oracles.stack([game(rng, spread) for _ in range(count)])
        P = blocks.pop("P")
        error = oracles.relative_error(gt.solve(gt.Game(**blocks)).P, P)
        assert error.max() < 1e-14 * spread
