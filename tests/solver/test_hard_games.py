"""Games outside the paper's assumptions, in any units, and at the limit of solvability."""

import jax
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import gtare_jax as gt

from .. import oracles
from ..support import ENGINES

COUNT = 102
SHAPES = [(5, 1, 2, 1), (10, 3, 3, 2)]


def solved_share(blocks, P):
    solution = gt.solve(gt.Game(**blocks), throw=False)
    success = np.asarray(solution.success)
    assert (oracles.relative_error(solution.P, P)[success] < 1e-12).all()
    return success.mean()


@pytest.mark.parametrize("radius", [0.6, 0.9, 0.99])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_planted_games_with_noise(shape, radius):
    blocks, P, _ = oracles.plant_batch(1, COUNT, *shape, radius=radius)
    assert (np.linalg.eigvalsh(blocks["R22"])[:, 0] < 0).any()
    assert solved_share(blocks, P) == 1


def test_planted_games_without_noise():
    blocks, P, _ = oracles.plant_batch(1, COUNT, 7, 2, 3, 0)
    assert solved_share(blocks, P) == 1


def random_units(rng, count, n):
    return tuple(10 ** rng.uniform(-k, k, s) for k, s in ((4, (count, n)), (8, count), (5, count)))


def solve_in(units, blocks, native=None):
    """P, computed in other units and scaled back."""
    state, cost, _ = units
    game = gt.Game(**oracles.change_units(blocks, *units))
    P = gt.solve(game, gt.Auto(native=native), throw=False).P
    return P / (state[:, :, None] * state[:, None, :] * cost[:, None, None])


@pytest.mark.parametrize("shape", [(7, 2, 3, 0), SHAPES[0]], ids=str)
@pytest.mark.slow
def test_units_do_not_matter(shape):
    blocks, P, _ = oracles.plant_batch(2, COUNT, *shape)
    rng = np.random.default_rng(0)
    weights, units = rng.standard_normal(P.shape), random_units(rng, COUNT, shape[0])

    @jax.jit
    def solve(units):
        found, pull_back = jax.vjp(lambda blocks: solve_in(units, blocks), blocks)
        return found, *pull_back(weights)

    (found, scaled), (_, plain) = solve(units), solve(tuple(map(np.ones_like, units)))
    assert oracles.relative_error(found, P).max() < 1e-10
    for name in blocks:
        assert oracles.relative_error(scaled[name], plain[name]).max() < 1e-7


@pytest.mark.exhaustive
def test_the_jax_engine_solves_planted_games_in_any_units():
    blocks, P, _ = oracles.plant_batch(2, COUNT, *SHAPES[0])
    units = random_units(np.random.default_rng(0), COUNT, SHAPES[0][0])
    assert oracles.relative_error(solve_in(units, blocks, native=False), P).max() < 1e-10


@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_units_do_not_matter_in_sparse_games(noise):
    """Triangular, diagonal and weakly coupled plants, with states that no input or cost meets."""
    rng, n = np.random.default_rng(3), 6
    mask = rng.random((COUNT, n, n)) < rng.random((COUNT, 1, 1)) / 2
    coupling = np.triu(rng.standard_normal((COUNT, n, n)) * mask, 1)
    A = coupling * 10.0 ** rng.integers(-4, 1, (COUNT, 1, 1)) - np.eye(n) * rng.uniform(1, 3, n)
    weight = (rng.random((COUNT, n, 1)) < 0.6) | (np.arange(n) == 0)[:, None]
    B = rng.standard_normal((COUNT, n, 2)) * (rng.random((COUNT, n, 1)) < 0.5)
    blocks = {"A": A, "B2": B, "Q": weight * np.eye(n), "R22": np.tile(np.eye(2), (COUNT, 1, 1))}
    if noise:
        blocks["C"] = noise * (np.eye(n) + coupling / 4)[:, None]
    P = gt.solve(gt.Game(**blocks)).P
    assert oracles.relative_error(solve_in(random_units(rng, COUNT, n), blocks), P).max() < 1e-10


@given(
    seed=st.integers(0, 2**32),
    shape=st.sampled_from([(1, 1, 1, 1), (2, 1, 2, 0), (3, 2, 1, 3)]),
    radius=st.floats(0.01, 0.9999),
)
def test_a_success_is_always_the_planted_solution(seed, shape, radius):
    blocks, P, _ = oracles.plant_batch(seed, 9, *shape, radius=radius)
    errors = oracles.relative_error(
        solve_in(random_units(np.random.default_rng(seed), 9, shape[0]), blocks), P
    )
    assert np.nanmax(errors) < 6e-8


@given(seed=st.integers(0, 2**32))
def test_a_success_on_a_random_game_is_a_saddle_point(seed):
    blocks, _, _ = oracles.plant_batch(seed, 9, 3, 2, 1, 3)
    blocks["Q"] += np.random.default_rng(seed).normal(0, 0.5, (9, 1, 1)) * np.eye(3)
    solution = gt.solve(gt.Game(**blocks), throw=False)
    assert np.isnan(np.asarray(solution.P)[~np.asarray(solution.success)]).all()
    for i in np.flatnonzero(solution.success):
        game = {name: X[i] for name, X in blocks.items()}
        G, K, R = oracles.riccati(game, np.asarray(solution.P[i]))
        A, B, C, D, Q, *_ = oracles.stacked(game)
        assert np.linalg.norm(G) < 1e-10 * np.linalg.norm(Q)
        assert np.linalg.eigvalsh(R[:2, :2]).max() < 0 < R[2, 2]
        assert oracles.abscissa(A + B @ K, C + D @ K) < 0


@pytest.mark.parametrize("c", [None, 0.8])
def test_near_the_critical_gamma(c):
    a, b1, b2, q = np.array([[-1, 1, 0, 1], [-2, 1.5, 1, 3], [-0.7, 2, 0.3, 0.2]]).T
    critical = b1 / np.sqrt(b2**2 + (a + (c or 0) ** 2 / 2) ** 2 / q)

    def solve(excess):
        r11 = -((critical * (1 + excess)) ** 2)
        columns = {"A": a, "B1": b1, "B2": b2, "Q": q, "R11": r11}
        game = gt.Game(**{k: X[:, None, None] for k, X in columns.items()}, R22=1, C=c)
        return gt.solve(game, throw=False), r11

    for excess in (1e-4, 1e-8, 1e-10):
        solution, r11 = solve(excess)
        expected = [oracles.scalar_root(*v, 1, c or 0) for v in zip(a, b1, b2, q, r11, strict=True)]
        np.testing.assert_allclose(solution.P[:, 0, 0], expected, rtol=1e-8)
    for excess in (0, -1e-10, -1e-4):
        assert not solve(excess)[0].success.any()


def rotated_modes(rng, a, b, q):
    """Decoupled scalar problems in a random orthogonal basis, and their exact solution."""
    U = np.linalg.qr(rng.standard_normal((len(a), len(a))))[0]
    p = [oracles.scalar_root(ai, 0, bi, qi, -1, 1) for ai, bi, qi in zip(a, b, q, strict=True)]
    blocks = {"A": U * a @ U.T, "B2": U * b, "Q": U * q @ U.T, "R22": np.eye(len(a))}
    return blocks, U * p @ U.T


@pytest.mark.parametrize(
    ("a", "b", "q", "rtol"),
    [
        pytest.param([1, 2, -1, 0.5], [1, 1, 1, 1], [0, 0, 1, 0], 1e-12, id="undetectable"),
        pytest.param([-3, 2, -1, 4], [1, 1, 1, 1], [-5, -3, 1, -2], 1e-12, id="indefinite"),
        pytest.param([-1e5, 1e-3, -1, 10], [1, 1, 1, 1], [1, 1e-4, 1, 1], 1e-8, id="stiff"),
        pytest.param([1, 2, -1, -3], [1e-6, 1, 0, 1], [1, 1, 1, 1], 1e-7, id="barely-controllable"),
        pytest.param([0, 0, 1, -1], [1e4, 1e4, 1e4, 1], [1, 2, 3, 4], 1e-8, id="cheap-control"),
    ],
)
def test_hard_kinds(a, b, q, rtol):
    rng = np.random.default_rng(0)
    games, P = zip(
        *(rotated_modes(rng, *np.array([a, b, q], float)) for _ in range(9)), strict=True
    )
    assert oracles.relative_error(gt.solve(gt.Game(**oracles.stack(games))).P, P).max() < rtol


def test_a_pole_on_the_axis_is_refused_in_any_basis():
    rng = np.random.default_rng(0)
    games = []
    for _ in range(9):
        U = np.linalg.qr(rng.standard_normal((4, 4)))[0]
        A = scipy.linalg.block_diag([[0, 2], [-2, 0]], 1, -1)
        games.append({"A": U @ A @ U.T, "B2": U, "Q": U * [0, 0, 1, 1] @ U.T, "R22": np.eye(4)})
    assert not gt.solve(gt.Game(**oracles.stack(games)), throw=False).success.any()


@pytest.mark.slow
@pytest.mark.parametrize("native", ENGINES)
def test_states_that_neither_inputs_nor_cost_anchor(native):
    A = [scipy.linalg.block_diag(1, [[-rate, 1], [0, -1]]) for rate in np.geomspace(1e-4, 1, 9)]
    game = gt.Game(A=np.float32(A), B2=[1, 0, 0], Q=np.diag([1, 0, 0]), R22=1)
    P = gt.solve(game, gt.Auto(native=native, fallback=native is None)).P
    np.testing.assert_allclose(P[:, 0, 0], 1 + 2**0.5, rtol=1e-5)
