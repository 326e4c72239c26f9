"""Regime switching, against the coupled equations, QuantEcon and differences."""

import jax
import numpy as np
import pytest

import gtare_jax as gt
from gtare_jax import Status

from .. import affine
from ..support import one, statuses

FAILING = gt.Game(A=0.0, B2=[[[1.0]], [[0.0]]], Q=1.0, R22=1.0)


def chains(discrete, speeds, count=3, seed=0):
    """One for each speed, with some transitions of zero."""
    rng = np.random.default_rng(seed)
    T = rng.uniform(0.2, 1, (len(speeds), count, count)) * (1 - np.eye(count))
    T[::2, 0, 1] = T[::3, 2, 0] = 0
    T *= np.array(speeds)[:, None, None] / T.sum(-1, keepdims=True)
    return T + np.eye(count) * (discrete - T.sum(-1, keepdims=True))


def check_the_equations(blocks, T, solution, discrete, tolerance):
    for V, K, T_i in zip(affine.value_of(solution), affine.gain_of(solution), T, strict=True):
        mixed = np.einsum("ij,jkl->ikl", T_i, V)
        for i in range(len(V)):
            G, gain = affine.riccati(one(blocks, i), mixed[i] if discrete else V[i], discrete)
            G += mixed[i] - discrete * V[i]
            assert abs(G).max() < tolerance * abs(V).max() * max(1, abs(T_i).max())
            np.testing.assert_allclose(K[i], gain, atol=1e-9)


@pytest.mark.parametrize(
    "discrete",
    [pytest.param(False, marks=pytest.mark.exhaustive), pytest.param(True, marks=pytest.mark.slow)],
)
def test_both_players_with_noise_and_offsets_at_any_speed(discrete):
    blocks = affine.games(3, 2, 3, discrete)
    T = chains(discrete, [0, 1e-6, 0.3, 0.7, 1, 1] if discrete else [0, 1e-6, 1, 1e2, 1e4, 1e6])
    solution = gt.solve_switching(gt.Game(**blocks, discrete=discrete), T)
    assert solution.success.shape == (6, 3)
    check_the_equations(blocks, T, solution, discrete, 1e-11)
    alone = gt.solve(gt.Game(**blocks, discrete=discrete))
    np.testing.assert_allclose(affine.value_of(solution)[0], affine.value_of(alone), atol=1e-11)
    assert np.isfinite(alone.average_cost).any()
    np.testing.assert_allclose(solution.average_cost[0], alone.average_cost, 1e-9)


@pytest.mark.slow
def test_the_average_cost_follows_the_regimes_that_can_be_reached():
    # P is 1 in every regime, so each costs its own W.
    games = gt.Game(A=-0.5, Q=1, W=np.array([1.0, 2, 7])[:, None, None])
    T = [np.zeros((3, 3)), [[-4, 1, 3], [0, 0, 0], [0, 0, 0]], [[-1, 1, 0], [0, -2, 2], [2, 0, -2]]]
    solution = gt.solve_switching(games, T)
    np.testing.assert_allclose(solution.average_cost, [[1, 2, 7], [5.75, 2, 7], 3 * [2.75]], 1e-12)
    assert not np.any(solution.c)


@pytest.mark.exhaustive
def test_a_constant_cost_and_a_rate_of_discount():
    # P is 1 / 2 in both regimes. The first lasts for a time of 1, and the second for ever.
    games = gt.Game(A=-0.5, Q=1, q0=[3.0, 5.0], W=1, discount_rate=1.0)
    solution = gt.solve_switching(games, [[-1, 1], [0, 0]])
    np.testing.assert_allclose(solution.c, [4.5, 5.5], 1e-12)
    np.testing.assert_allclose(solution.average_cost, [6, 6], 1e-12)


@pytest.mark.exhaustive
def test_against_quantecon():
    # LQMarkov's iteration for P minimizes once the next regime is known. That is the same problem
    # if the next regime is certain, and otherwise one with a lower cost.
    quantecon = pytest.importorskip("quantecon")
    rng, certain = np.random.default_rng(0), np.eye(3)[[[1, 2, 0], [0, 1, 2], [1, 1, 0]]]
    for T in (*certain, *chains(True, [0.1, 0.5, 0.8])):
        A, B, C, N = (rng.standard_normal((3, *s)) / 2 for s in ((4, 4), (4, 2), (4, 2), (2, 4)))
        Q, R = 4 * np.eye(4) * rng.uniform(1, 2, (3, 1, 1)), np.tile(2 * np.eye(2), (3, 1, 1))
        P, d, F = quantecon.LQMarkov(T, R, Q, A, B, C, N, beta=0.9).stationary_values(5000)
        terms = {"W": C @ C.mT, "discount": 0.9, "discrete": True}
        ours = gt.solve_switching(gt.Game(A=A, B2=B, Q=Q, R22=R, S2=N, **terms), T)
        if T.max(-1).min() == 1:
            for X, expected in ((ours.P, P), (ours.K2, -F), (ours.c, d)):
                np.testing.assert_allclose(X, expected, rtol=1e-9, atol=1e-9)
        else:
            running = Q - F.mT @ N - N.mT @ F + F.mT @ R @ F
            theirs = gt.solve_switching(gt.Game(A=A - B @ F, Q=running, **terms), T)
            assert (d < ours.c).all()
            assert (ours.c < theirs.c).all()


@pytest.mark.slow
def test_derivatives_at_a_transition_of_zero():
    def value(rate):
        T = jax.numpy.array([[-rate, rate], [1, -1]])
        return gt.solve_switching(FAILING, T).P[0, 0, 0]

    # P is sqrt(1 + rate).
    slope = jax.jit(jax.value_and_grad(jax.grad(value)))
    np.testing.assert_allclose([slope(0.0), slope(3.0)], [[1 / 2, -1 / 4], [1 / 4, -1 / 32]], 1e-9)


@pytest.mark.parametrize(
    ("T", "discrete", "words"),
    [
        (np.ones((2, 3)), False, r"transitions has shape \(2, 3\); expected N x N"),
        (np.zeros((3, 3)), False, r"transitions has shape \(3, 3\), but the games .* \(2,\)"),
        (np.eye(2), False, "continuous time each row of transitions .* whose sum is 1"),
        ([[1, -1], [0, 0]], False, "the rates of leaving"),
        ([[0.5, 0.4], [0, 1]], True, "probabilities that sum to 1; .* whose sum is 0.9"),
        ([[1.5, -0.5], [0, 1]], True, "probabilities that sum to 1"),
    ],
)
def test_bad_transitions_are_named(T, discrete, words):
    with pytest.raises(ValueError, match=words):
        gt.solve_switching(gt.Game(A=[[[0.1]], [[0.2]]], Q=1, discrete=discrete), T)


@pytest.mark.slow
def test_failures_under_jit():
    T = np.array([[[-1, 2], [1, -1]], [[np.nan, 0], [0, 0]], [[-1, 1], [0, 0]], [[-3, 3], [1, -1]]])
    solution = jax.jit(lambda T: gt.solve_switching(FAILING, T, throw=False))(T)
    assert statuses(solution)[::2] == statuses(solution)[1::2]
    assert statuses(solution)[:4:2] == [Status.INVALID_INPUT, Status.NONFINITE_INPUT]
    assert statuses(solution)[4] in (Status.NOT_STABILIZED, Status.CRITICAL)
    assert "each row of transitions must sum to 0" in solution.message
    np.testing.assert_allclose(solution.P[3].ravel(), [2, 3])
