"""Offsets, additive noise and the discount over an infinite horizon."""

import jax
import numpy as np
import pytest

import gtare_jax as gt
from benchmarks.survey import exact
from gtare_jax import Status

from .. import affine, oracles
from ..support import one, statuses

SCALAR = {"A": 0.5, "B2": 1, "Q": 1, "R22": 1}


@pytest.mark.slow
@pytest.mark.parametrize("discrete", [False, True])
def test_the_value_solves_the_game_with_one_more_state(discrete):
    blocks = affine.games(5, 2, 20, discrete)
    blocks["discount"][::2] = 1
    solution = gt.solve(gt.Game(**blocks, discrete=discrete))
    assert not np.any(solution.c[::2])
    strategies = {name: getattr(solution, name) for name in ("K1", "K2", "k1", "k2")}
    average = gt.average_cost(gt.Game(**blocks, discrete=discrete), **strategies)
    np.testing.assert_allclose(solution.average_cost, average, 1e-10)
    for i, (V, K) in enumerate(
        zip(affine.value_of(solution), affine.gain_of(solution), strict=True)
    ):
        G, expected = affine.riccati(one(blocks, i), V, discrete)
        G[-1, -1] -= 0 if i % 2 else solution.average_cost[i]
        np.testing.assert_allclose(G, 0, atol=1e-11 * abs(V).max())
        np.testing.assert_allclose(K, expected, atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("discrete", [False, True])
def test_functions_of_the_quadratic_part_obey_the_discount(discrete):
    blocks = affine.games(2, 1, 3, discrete)
    game = gt.Game(**blocks, discrete=discrete)
    solution = gt.solve(game)
    np.testing.assert_allclose(gt.cost(game, solution.K1, solution.K2), solution.P, rtol=1e-10)
    np.testing.assert_allclose(gt.residual(game, solution.P), 0, atol=1e-11)
    assert (gt.accuracy(game, solution.P).error < 1e-11).all()


def test_a_discount_allows_a_plant_that_cannot_be_stabilized():
    game = gt.Game(A=1.1, Q=1, W=2, discount=0.5, discrete=True)
    solution, P = gt.solve(game), 1 / (1 - 0.5 * 1.21)
    assert (solution.P[0, 0], solution.c) == pytest.approx((P, 2 * P))
    assert not gt.is_mean_square_stable(game)
    assert np.isnan(solution.average_cost)


def test_many_references_share_one_plant():
    references = np.linspace(-1, 1, 5)
    game = gt.Game(A=0, B2=1, Q=4, R22=1, qx=-4 * references[:, None])
    solution = gt.solve(game)
    assert {X.shape[0] for X in jax.tree.leaves(solution)} == {5}
    np.testing.assert_allclose(solution.k2[:, 0], 2 * references, atol=1e-15)
    np.testing.assert_allclose(solution.average_cost, -4 * references**2, atol=1e-15)
    assert gt.cost(game, K2=-2).shape == (5, 1, 1)


@pytest.mark.slow
@pytest.mark.parametrize("discrete", [False, True])
def test_cheap_control_keeps_its_digits(discrete):
    blocks = affine.without(affine.games(4, 0, 12, discrete), "S1", "S2", "R12", "qu2", "W")
    blocks["R22"] = blocks["R22"] * np.geomspace(1e-4, 1e-12, 12)[:, None, None]
    solution = gt.solve(gt.Game(**blocks, discrete=discrete))
    for i, (V, K) in enumerate(
        zip(affine.value_of(solution), affine.gain_of(solution), strict=True)
    ):
        game = affine.without(affine.homogeneous(one(blocks, i), discrete)[0], "C", "D1", "D2")
        root = exact.solve(exact.widen(game, discrete))
        assert oracles.relative_error(V[:, -1:], root.P.rounded()[:, -1:]) < 1e-9
        assert oracles.relative_error(K[:, -1:], root.K.rounded()[:, -1:]) < 1e-9


def test_a_game_without_the_terms_is_as_before():
    game = gt.Game(**SCALAR)
    solution = gt.solve(game)
    assert (len(jax.tree.leaves(game)), len(jax.tree.leaves(solution))) == (4, 7)
    assert "with_offsets" not in str(jax.make_jaxpr(gt.solve)(game))
    assert "with_offsets" in str(jax.make_jaxpr(gt.solve)(gt.Game(**SCALAR, bias=1)))


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({"bias": [1, 2, 3]}, r"bias has shape \(3,\); expected n entries, with n = 2"),
        ({"qx": [[1], [2]]}, r"qx has shape \(2, 1\).*pass qx\[\.\.\., 0\]"),
        ({"qu2": [1, 2]}, r"qu2 has shape.*sweep, pass qu2\[\.\.\., None\]"),
        ({"qu1": 1}, "qu1 is given without B1"),
        ({"W": 1}, r"W has shape \(\).*W \* jnp.eye\(2\)"),
        ({"W": [[1, 2], [2, 1]]}, "W .* must be positive semidefinite, .* eigenvalue -1"),
        ({"W": np.diag([1e4, -1e-9])}, "W .* must be positive semidefinite"),
        ({"W": [[0, 1e-3], [1e-3, 0]]}, "W .* must be positive semidefinite"),
        ({"sigma": np.eye(2), "C": np.eye(2)}, "C has 1, sigma has 2"),
        ({"sigma": np.eye(2), "discount": [0.5, 0.6]}, "sigma has shape .* ambiguous"),
        ({"bias": np.ones((3, 2)), "discount": [0.5, 0.6]}, r"bias \(3,\), discount \(2,\)"),
        *(({"discount": d}, r"discount must lie in \(0, 1\]") for d in (0, -1, 1.01, [1, np.inf])),
    ],
)
def test_bad_terms_are_named(terms, words):
    with pytest.raises(ValueError, match=words):
        gt.Game(A=np.eye(2), Q=np.eye(2), B2=[0, 1], R22=1, **terms)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_singular_covariances_in_any_units_are_accepted(dtype):
    rng = np.random.default_rng(0)
    G = (rng.standard_normal((500, 6, 2)) * 10 ** rng.uniform(-6, 6, (500, 6, 1))).astype(dtype)
    G[::3, 2], G[0] = 0, 0
    eye = np.eye(6, dtype=dtype)
    solution = gt.solve(gt.Game(A=-eye / 2, Q=eye, W=G @ G.mT))
    np.testing.assert_allclose(solution.average_cost, (G**2).sum((1, 2)), rtol=1e-5)


def test_under_jit_bad_terms_fail_with_a_status_and_no_derivative():
    W = np.array([1, -1, 1, 1, np.nan, 1])[:, None, None]
    discount = np.array([0.5, 0.5, 0, 2, 0.5, np.nan])

    def solve(Q, W, discount, throw=False):
        return gt.solve(gt.Game(**SCALAR | {"Q": Q}, W=W, discount=discount), throw=throw)

    def first(*arguments):
        solution = solve(*arguments)
        return solution.c[0], solution

    gradient, solution = jax.jit(jax.grad(first, (0, 1, 2), has_aux=True))(1.0, W, discount)
    assert statuses(solution) == [0, *3 * [Status.INVALID_INPUT], *2 * [Status.NONFINITE_INPUT]]
    assert "W must be positive semidefinite; discount must lie in" in solution.message
    assert np.isnan(solution.P[1:]).all()
    assert gradient[0] > 0
    assert not np.any(gradient[1][1:])
    assert not np.any(gradient[2][1:])
    with pytest.raises(gt.SolveError, match="Found in bias"):
        gt.solve(gt.Game(**SCALAR, bias=np.nan))
