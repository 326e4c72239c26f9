"""The engines agree, with each instruction set that this machine has."""

import os

import jax
import numpy as np
import pytest

import gtare_jax as gt
from benchmarks.survey.judge import tolerance
from benchmarks.survey.reference import draw
from benchmarks.survey.shape import Shape
from gtare_jax._linalg.lyapunov import Lyapunov
from gtare_jax._native.load import engine
from gtare_jax._native.operations import solve_lyapunov

from .. import oracles
from ..support import run_python, statuses
from .games import FAULTS, JAX, NATIVE, SAMPLES, assert_agree, needs_engine, ordinary, outcome

pytestmark = needs_engine


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


ON_ONE_CORE = """
import os, runpy
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
runpy.run_module("tests.native.games", run_name="__main__")
"""


@pytest.fixture(scope="module")
def with_the_baseline(tmp_path_factory):
    folder = tmp_path_factory.mktemp("baseline")
    result = run_python("-m", "tests.native.games", folder, GTARE_INSTRUCTIONS="baseline")
    assert result.returncode == 0, result.stderr
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("name", [k if i == 0 else slow(k) for i, k in enumerate(SAMPLES)])
def test_solutions_statuses_and_gradients(name, with_the_baseline):
    expected = outcome(name, JAX)
    assert {k: code for k, code in enumerate(expected["status"]) if code} == FAULTS
    assert_agree(outcome(name, NATIVE), expected)
    assert_agree(np.load(with_the_baseline / f"{name}.npz"), expected)


def rounded_again(blocks, k):
    """A batch of the same size, of copies of game k whose A has been rounded once more."""
    copies = {name: np.broadcast_to(X[k], X.shape) for name, X in blocks.items()}
    A, rng = copies["A"], np.random.default_rng(0)
    return copies | {"A": np.nextafter(A, A * rng.choice([0, 1, 2], A.shape).astype(A.dtype))}


@pytest.mark.parametrize(
    "shape",
    [
        pytest.param(Shape(5, 0, 1, discrete=True), marks=pytest.mark.exhaustive),
        slow(Shape(3, 0, 1, 1, single=True)),
        pytest.param(Shape(6, 1, 2, 2, input_noise=True, cross=True), marks=pytest.mark.exhaustive),
    ],
    ids=str,
)
def test_hard_games(shape):
    """A status may differ only where rounding decides it. The rest take the same steps."""
    blocks = oracles.stack([case.problem.blocks for case in draw(shape, 4, seed=2)])
    game = gt.Game(**blocks, discrete=shape.discrete)
    ours, theirs = (jax.device_get(gt.solve(game, method, throw=False)) for method in (NATIVE, JAX))
    assert 0 < ours.success.mean() < 0.9
    both = ours.success & theirs.success
    assert (abs(ours.steps - theirs.steps)[both] <= 1).mean() >= 0.9
    for methods in ((NATIVE, JAX), (gt.Auto(native=True), gt.Auto(native=False))):
        first, second = (jax.device_get(gt.solve(game, method, throw=False)) for method in methods)
        for k in np.flatnonzero(first.status != second.status):
            nearby = gt.Game(**rounded_again(blocks, k), discrete=shape.discrete)
            ours, theirs = (set(statuses(gt.solve(nearby, X, throw=False))) for X in methods)
            ours, theirs = ours | {int(first.status[k])}, theirs | {int(second.status[k])}
            assert ours & theirs, f"game {k}"
        both = first.success & second.success
        assert oracles.relative_error(first.P[both], second.P[both]).max() < tolerance(shape)


@pytest.mark.parametrize(
    ("n", "channels", "symmetric"), [(6, 0, True), (7, 2, True), (26, 1, False)]
)
def test_a_rough_lyapunov_solve_stops_at_the_same_iterate(n, channels, symmetric):
    blocks = ordinary(9, n, 0, 0, channels)
    noise = 3 * blocks["C"].swapaxes(1, 2).reshape(9, -1, n) if channels else None
    L, state = Lyapunov(blocks["A"] + np.eye(n), noise, None, symmetric), np.ones((1, n, 1))
    M = blocks["Q"] * np.array([1, 1, 1, 1, 1, 1e300, 1e-300, 1e-310, 0])[:, None, None]
    ours, theirs = (
        jax.jit(lambda M, native=native: solve_lyapunov(L, M, state, 1e-3, native))(M)
        for native in (True, False)
    )
    assert theirs.error[:7].min() > 1e-12
    np.testing.assert_allclose(ours.error, theirs.error, 1e-3, 1e-14)
    np.testing.assert_array_equal(ours.converged, theirs.converged)


@pytest.mark.slow
def test_a_rough_doubling_stops_at_the_same_iterate():
    game = gt.Game(**ordinary(9, 6, 1, 2, 1))
    methods = (gt.Auto(max_steps=1, native=native, fallback=False) for native in (True, False))
    ours, theirs = (gt.solve(game, method, throw=False).residual for method in methods)
    np.testing.assert_allclose(ours, theirs, 1e-9)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="it cannot be kept to one core")
@pytest.mark.slow
def test_one_thread_gives_the_same_bits(tmp_path):
    result = run_python("-c", ON_ONE_CORE, tmp_path, GTARE_INSTRUCTIONS=engine().instructions)
    assert result.returncode == 0, result.stderr
    for name in SAMPLES:
        alone, found = np.load(tmp_path / f"{name}.npz"), outcome(name, NATIVE)
        for field in ("P", "K1", "K2", "residual", "steps"):
            np.testing.assert_array_equal(alone[field], found[field], f"{name}: {field}")


@pytest.mark.exhaustive
def test_the_jax_engine_bounds_errors_too():
    tests = "tests/judging/test_accuracy.py", "-k", "closed_form or planted_error"
    result = run_python("-m", "pytest", "-q", *tests, GTARE_INSTRUCTIONS="none")
    assert result.returncode == 0, result.stdout
