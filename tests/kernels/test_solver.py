"""The solver as kernels, on the default device: a GPU if there is one, and otherwise the CPU."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gtare_jax as gt
from benchmarks.survey.shape import Shape
from gtare_jax._kernels.targets.cuda import PTX_CALL
from gtare_jax._native import lowering
from gtare_jax._native.runners import InKernels

from .. import oracles
from ..native.games import JAX, assert_agree, outcome
from ..project.test_public_cases import check, check_discrete
from ..solver.test_survey import check_a_sample
from ..support import of_common_shapes, one, read_case, statuses
from .machines import ON_A_GPU, Simulated

KERNELS = gt.Auto(native="kernels")
solve = functools.partial(gt.solve, method=KERNELS, throw=False)
slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive


@pytest.fixture
def only_kernels(monkeypatch):
    """For the functions that take no method. Any other engine fails the test."""
    runner_for, chosen = lowering.runner_for, []
    monkeypatch.setenv("GTARE_ENGINE", "kernels")
    monkeypatch.setattr(
        lowering, "runner_for", lambda *X: chosen.append(runner_for(*X)) or chosen[-1]
    )
    jax.clear_caches()
    yield
    jax.clear_caches()
    assert chosen
    assert all(isinstance(runner, InKernels) for runner in chosen)


def planted(count=11, shape=(3, 1, 2, 2), discrete=False):
    """Games with their P and K. The fifth has no solution, and the seventh holds NaN."""
    blocks, P, K = oracles.plant_batch(0, count, *shape, radius=0.7, discrete=discrete)
    blocks["B1"][4] *= 100
    blocks["A"][6, 0, 0] = np.nan
    P[[4, 6]] = K[[4, 6]] = np.nan
    return blocks, P, K


def assert_solved(solution, P, K, rtol):
    assert np.flatnonzero(~solution.success).tolist() == [4, 6]
    assert statuses(solution)[6] == gt.Status.NONFINITE_INPUT
    gains = np.concatenate([solution.K1, solution.K2], -2)
    assert (
        np.nanmax([oracles.relative_error(solution.P, P), oracles.relative_error(gains, K)]) < rtol
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "discrete", "dtype", "rtol"),
    [
        ((3, 1, 2, 2), False, np.float64, 1e-10),
        pytest.param((7, 2, 1, 1), True, np.float32, 1e-3, marks=slow),
        pytest.param((13, 3, 4, 0), False, np.float32, 1e-3, marks=exhaustive),
        pytest.param((32, 32, 32, 1), True, np.float64, 1e-9, marks=exhaustive),
    ],
)
def test_games_with_a_known_solution(shape, discrete, dtype, rtol):
    blocks, P, K = planted(11, shape, discrete)
    game = gt.Game(**{name: X.astype(dtype) for name, X in blocks.items()}, discrete=discrete)
    assert_solved(solve(game), P, K, rtol)


@pytest.mark.skipif(not ON_A_GPU, reason="it needs a GPU")
def test_a_gpu_runs_them_by_default():
    gradient = jax.jit(jax.grad(lambda game: gt.solve(game, throw=False).P.sum()))
    text = gradient.lower(gt.Game(**planted()[0])).as_text()
    assert PTX_CALL in text
    assert "dot_general" not in text


def test_a_games_bits_do_not_depend_on_its_batch():
    blocks = planted()[0]
    game = gt.Game(**blocks)
    whole = solve(game)
    shared = gt.Game(**one(blocks, 2) | {"A": blocks["A"][[0, 2, 3]]})
    for part, index in [
        (solve(game[4]), 4),
        (solve(shared)[1], 2),
        (jax.vmap(solve)(game[::-2]), slice(None, None, -2)),
    ]:
        for ours, theirs in zip(*map(jax.tree.leaves, (part, whole[index])), strict=True):
            np.testing.assert_array_equal(ours, theirs)


def skewed(blocks, size):
    """The same games in a basis in which P is ill-conditioned under every diagonal scaling."""
    n = blocks["A"].shape[-1]
    U = np.linalg.qr(np.random.default_rng(0).standard_normal((n, n)))[0]
    T = U * np.geomspace(1, size, n) @ U.T
    changed = {k: np.linalg.solve(T, blocks[k]) for k in ("A", "B1", "B2", "C", "D1", "D2")}
    changed |= {k: (blocks | changed)[k] @ T for k in ("A", "C", "S1", "S2")}
    return blocks | changed | {"Q": T @ blocks["Q"] @ T}, T


@slow
@pytest.mark.parametrize("size", [1, 1e4], ids=["as given", "in a new basis"])
def test_tangents_and_cotangents_solve_the_linearized_equation(size):
    plain, P, K = planted()
    blocks, T = skewed(plain, size)
    blocks["Q"] = (blocks["Q"] + blocks["Q"].mT) / 2
    change = np.diag([1.0, 2.0, 3.0])

    def moved(t):
        """One number moves the Q of all games."""
        return jnp.nan_to_num(
            solve(gt.Game(**blocks | {"Q": blocks["Q"] + t * (T @ change @ T)[None]})).P
        )

    expected = np.zeros_like(P)
    for k in np.flatnonzero(np.isfinite(P[:, 0, 0])):
        A, B, C, D, *_ = oracles.stacked(one(plain, k))
        expected[k] = T @ oracles.lyapunov(A + B @ K[k], change, C + D @ K[k]) @ T
    tolerance = 1e-9 * size
    tangent = jax.jit(lambda t: jax.jvp(moved, (t,), (1.0,))[1])(0.0)
    np.testing.assert_allclose(tangent, expected, rtol=0, atol=tolerance * abs(expected).max())
    weights = np.random.default_rng(0).random(P.shape)
    gradient = jax.jit(jax.grad(lambda t: jnp.sum(weights * moved(t))))(0.0)
    np.testing.assert_allclose(gradient, np.sum(weights * expected), rtol=tolerance)


@slow
def test_the_gradient_in_every_block_agrees_with_differences():
    blocks = planted()[0]
    blocks |= {"R12": 0 * blocks["R12"][0], "D1": blocks["D1"][:1]}

    def loss(blocks):
        solution = solve(gt.Game(**blocks))
        return sum(jnp.sum(jnp.nan_to_num(X) ** 2) for X in (solution.P, solution.K1, solution.K2))

    rng, gradient = np.random.default_rng(0), jax.jit(jax.grad(loss))(blocks)
    for name, X in blocks.items():
        change = 1e-7 * rng.standard_normal(X.shape)
        change = change + change.mT if name in ("Q", "R11", "R22") else change
        ahead, behind = (loss(blocks | {name: X + sign * change}) for sign in (1, -1))
        np.testing.assert_allclose(2 * np.sum(gradient[name] * change), ahead - behind, rtol=1e-4)


@exhaustive
@pytest.mark.parametrize("name", ["no maximizer", "no minimizer", "discrete"])
def test_empty_blocks_a_start_and_faulty_data(name):
    found = outcome(name, gt.Auto(native="kernels", fallback=False))
    assert_agree(jax.device_get(found), jax.device_get(outcome(name, JAX)))


@slow
@pytest.mark.parametrize(
    "method", [gt.Newton(), pytest.param(gt.Nested(), marks=exhaustive)], ids=str
)
def test_the_other_methods(method, only_kernels):
    game, printed = gt.examples.paper(), gt.examples.paper_printed_solution()
    P = np.asarray(gt.solve(game, method, P0=printed).P)
    np.testing.assert_allclose(P, printed, atol=2e-5)
    blocks = {name: np.asarray(X) for name, X in vars(game).items() if isinstance(X, jax.Array)}
    assert np.linalg.norm(oracles.riccati(blocks, P)[0]) < 1e-12


@pytest.mark.parametrize("discrete", [False, pytest.param(True, marks=exhaustive)])
def test_lyapunov_equations_and_the_test_of_stability(discrete, only_kernels):
    rng = np.random.default_rng(0)
    A, M = rng.standard_normal((2, 9, 5, 5))
    A, C = A / 5 - (not discrete) * np.eye(5), 0.1 * rng.standard_normal((9, 2, 5, 5))
    # One system is far from normal, and one unstable.
    U = np.linalg.qr(M[0])[0]
    A[0], C[0], C[3] = U @ (30 * np.eye(5, k=1) - 0.5 * np.eye(5)) @ U.T, 0, 30 * C[3]
    X = gt.solve_lyapunov(A, M, C, discrete=discrete)
    assert np.flatnonzero(np.isnan(X[:, 0, 0])).tolist() == [3]
    for k in (1, 2, 4, 8):
        np.testing.assert_allclose(X[k], oracles.lyapunov(A[k], M[k], C[k], discrete), atol=1e-12)


@pytest.mark.parametrize(
    "shape",
    [
        pytest.param(Shape(4, 0, 2, 2, input_noise=True), marks=slow),
        pytest.param(Shape(3, 1, 1, cross=True, discrete=True, single=True), marks=slow),
        pytest.param(Shape(5, 0, 1, discrete=True), marks=exhaustive),
        pytest.param(Shape(8, 2, 2, cross=True, single=True), marks=exhaustive),
        pytest.param(Shape(10, 0, 2, 2), marks=exhaustive),
    ],
    ids=str,
)
def test_a_sample_of_the_survey(shape, only_kernels):
    check_a_sample(shape, None)


# All shapes would take too long even on a GPU's host.
@pytest.mark.parametrize("name", of_common_shapes("riccati", 2)[:20])
def test_continuous_public_cases(name):
    blocks, case = read_case("riccati", name)
    check(gt.Game(**blocks), case, KERNELS)


@pytest.mark.parametrize("name", of_common_shapes("discrete", 1)[:20])
def test_discrete_public_cases(name):
    check_discrete(*read_case("discrete", name), KERNELS)


@pytest.mark.skipif(ON_A_GPU, reason="it runs on the CPU's threads")
@pytest.mark.parametrize(
    ("shape", "shared_bytes"),
    [
        pytest.param((3, 1, 2, 2), 200 * 1024, marks=slow),
        pytest.param((8, 2, 2, 2), 200 * 1024, marks=exhaustive),
        pytest.param((14, 2, 2, 0), 16 * 1024, marks=exhaustive),
    ],
)
def test_the_source_for_a_gpu_solves_games_without_a_race(shape, shared_bytes, monkeypatch):
    simulated = InKernels(Simulated(shared_bytes=shared_bytes))
    monkeypatch.setattr(lowering, "kernels_on", lambda platform: simulated)
    blocks, P, K = planted(7, shape)
    # The fallback looks for a pole that no input can move.
    blocks["A"][4] += 3 * np.eye(shape[0])
    blocks["R11"][4], blocks["R22"][4] = -np.eye(shape[1]), np.eye(shape[2])
    for name in ("B1", "B2", "D1", "D2"):
        blocks.get(name, np.zeros(7))[4] = 0
    jax.clear_caches()
    solution = solve(gt.Game(**blocks))
    jax.clear_caches()
    assert_solved(solution, P, K, 1e-10)
    assert statuses(solution)[4] == gt.Status.NOT_STABILIZED
