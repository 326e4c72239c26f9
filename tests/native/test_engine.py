"""The native engine against NumPy. CI runs this file under the sanitizers too."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import gtare_jax as gt
from benchmarks import workload
from gtare_jax._linalg.lyapunov import Lyapunov
from gtare_jax._native.operations import solve_lyapunov

from .. import oracles
from ..support import one, statuses
from .games import NATIVE, needs_engine, ordinary

pytestmark = needs_engine


def solve(blocks, **options):
    return gt.solve(gt.Game(**blocks), NATIVE, throw=False, **options)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    "shape",
    [
        *[(9, 1, 1, 1, 1), (1, 2, 1, 1, 0), (8, 2, 3, 4, 5), (3, 3, 0, 2, 2), (4, 4, 2, 0, 0)],
        *[(5, 4, 1, 1, 2), (7, 5, 0, 0, 1), (9, 7, 1, 40, 0), (3, 24, 5, 6, 2), (2, 25, 0, 1, 1)],
        *[(1, 26, 0, 0, 0), (1, 64, 1, 70, 0), (2, 65, 2, 0, 2), (1, 131, 9, 35, 0)],
    ],
    ids=str,
)
def test_every_layout_finds_the_root(shape, dtype):
    blocks = ordinary(*shape, dtype)
    solution, bound = solve(blocks), 2000 * np.finfo(dtype).eps
    assert solution.success.all()
    assert solution.P.dtype == dtype
    for i, P in enumerate(np.asarray(solution.P, float)):
        G, K, _ = oracles.riccati(one(blocks, i), P)
        assert np.linalg.norm(G) < bound * np.linalg.norm(blocks["Q"][i])
        assert np.linalg.eigvalsh(P).min() > 0
        np.testing.assert_allclose(np.vstack([solution.K1[i], solution.K2[i]]), K, 0, bound)


@pytest.mark.parametrize(
    "shape", [(2, 1, 1, 0), (4, 1, 2, 2), (9, 2, 2, 1), (26, 2, 2, 0)], ids=str
)
def test_a_game_gets_the_same_bits_beside_any_neighbours(shape):
    # Planted games take different routes, and some fail.
    blocks, P, _ = oracles.plant_batch(0, 11, *shape)
    blocks["A"][3], blocks["B2"][6], blocks["R11"][8] = np.nan, np.inf, 0
    P0 = P * np.resize([0, 1.01, -30, np.nan], 11)[:, None, None]
    together = solve(blocks, P0=P0)
    assert 2 <= together.success.sum() <= 8
    for order in (np.random.default_rng(0).permutation(11), *np.arange(11)[:, None]):
        apart = solve(one(blocks, order), P0=P0[order])
        for ours, theirs in zip(jax.tree.leaves(apart), jax.tree.leaves(together), strict=True):
            np.testing.assert_array_equal(ours, np.asarray(theirs)[order])


@pytest.mark.parametrize("n", [3, 6, 66])
def test_entries_that_are_not_finite_or_barely_so(n):
    blocks = ordinary(26, n, 1, 2, 1)
    for game, X in enumerate(blocks.values()):
        X[game].flat[0], X[12 + game].flat[-1] = (np.nan, np.inf, -np.inf)[game % 3], 1e308
    blocks["A"][24] = blocks["B2"][24] = 0
    found = statuses(solve(blocks))
    assert found[:12] == 12 * [gt.Status.NONFINITE_INPUT]
    assert gt.Status.NONFINITE_INPUT not in found[12:]
    assert found[25] == gt.Status.SUCCESS


@pytest.mark.parametrize("n", [4, 8, 26])
def test_refinement_reaches_what_working_precision_cannot(n):
    blocks = workload.outputs(n, 5)
    solution = solve(blocks)
    assert solution.success.all()
    for game, P in zip(workload.split(blocks), np.asarray(solution.P), strict=True):
        assert np.linalg.norm(oracles.riccati(game, P)[0]) < 1e-12 * (1 + np.linalg.norm(P)) ** 2


@pytest.mark.parametrize(("symmetric", "adjoint"), [(True, False), (True, True), (False, True)])
@pytest.mark.parametrize(("n", "channels"), [(1, 1), (4, 2), (5, 0), (7, 3), (25, 1)])
def test_the_lyapunov_solve_and_its_adjoint(n, channels, symmetric, adjoint):
    blocks, rng = ordinary(5, n, 0, 0, channels), np.random.default_rng(n)
    A, C, M = blocks["A"], blocks["C"], rng.standard_normal((1, n, n))
    M = M + M.mT if symmetric else M
    tall = C.swapaxes(1, 2).reshape(5, channels * n, n) if channels else None
    state = 2.0 ** rng.integers(-1, 2, (5, n, 1))
    L = Lyapunov(A, tall, None, symmetric)
    X, _, converged = solve_lyapunov(L, M, state, 1e-13, True, adjoint)
    assert converged.all()
    A, C = (A.mT, C.mT) if adjoint else (A, C)
    expected = [oracles.lyapunov(A[i], M[0], C[i]) for i in range(5)]
    assert oracles.relative_error(X, expected).max() < 1e-11


@pytest.mark.parametrize(
    "shape", [(9, 2, 1, 1, 0), (5, 4, 0, 2, 2), (3, 7, 2, 0, 1), (2, 26, 1, 3, 1)]
)
def test_the_error_bound_in_every_layout(shape):
    blocks = ordinary(*shape)
    error = gt.accuracy(gt.Game(**blocks), (1 + 1e-6) * solve(blocks).P).error
    assert ((error > 1e-6) & (error < 3e-6)).all()


def test_a_shared_block_is_read_in_place():
    blocks = one(ordinary(1, 8, 2, 2, 50))
    blocks["Q"] = blocks["Q"] * np.linspace(1, 2, 500)[:, None, None]
    blocks["C"] /= 5
    program = jax.jit(lambda blocks: solve(blocks).P).lower(blocks).compile()
    assert program.memory_analysis().temp_size_in_bytes < 500 * blocks["C"].nbytes / 10
    last = solve(blocks | {"Q": blocks["Q"][-1]})
    assert last.success
    np.testing.assert_array_equal(program(blocks)[-1], last.P)


def test_several_python_threads_at_once():
    # Many small games are spread over XLA's threads, and so are the products of a large one.
    batches = [
        ordinary(*shape) for shape in [(300, 4, 1, 2, 1), (1, 70, 2, 2, 0), (3, 66, 1, 1, 0)]
    ]
    expected = [solve(blocks).P for blocks in batches]
    with ThreadPoolExecutor(6) as pool:
        found = list(pool.map(lambda blocks: np.asarray(solve(blocks).P), 6 * batches))
    for ours, theirs in zip(found, 6 * expected, strict=True):
        assert np.isfinite(ours).all()
        np.testing.assert_array_equal(ours, theirs)
