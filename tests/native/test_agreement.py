"""The engines agree, with each instruction set that this machine has."""

import os

import numpy as np
import pytest

from gtare_jax._native.load import engine

from ..support import run_python, sampled
from .games import FAULTS, JAX, NATIVE, SAMPLES, needs_engine, outcome

pytestmark = needs_engine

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


@pytest.mark.parametrize("name", sampled(SAMPLES, 5))
def test_solutions_statuses_and_gradients(name, with_the_baseline):
    expected = outcome(name, JAX)
    assert {k: code for k, code in enumerate(expected["status"]) if code} == FAULTS
    bound = 1e-4 if name == "float32" else 1e-9
    for found in (outcome(name, NATIVE), np.load(with_the_baseline / f"{name}.npz")):
        np.testing.assert_array_equal(found["status"], expected["status"])
        assert np.abs(found["steps"] - expected["steps"])[expected["success"]].max() <= 1
        for field in expected.keys() - {"status", "success", "steps", "residual"}:
            size = np.nanmax(np.abs(expected[field]), initial=0)
            assert found[field].dtype == expected[field].dtype
            np.testing.assert_allclose(found[field], expected[field], 0, bound * size, True, field)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="it cannot be kept to one core")
@pytest.mark.slow
def test_one_thread_gives_the_same_bits(tmp_path):
    result = run_python("-c", ON_ONE_CORE, tmp_path, GTARE_INSTRUCTIONS=engine().instructions)
    assert result.returncode == 0, result.stderr
    for name in SAMPLES:
        alone, found = np.load(tmp_path / f"{name}.npz"), outcome(name, NATIVE)
        for field in ("P", "K1", "K2", "residual", "steps"):
            np.testing.assert_array_equal(alone[field], found[field], f"{name}: {field}")


@pytest.mark.slow
def test_the_jax_engine_bounds_errors_too():
    tests = "tests/analysis/test_accuracy.py", "-k", "closed_form or planted_error"
    result = run_python("-m", "pytest", "-q", *tests, GTARE_INSTRUCTIONS="none")
    assert result.returncode == 0, result.stdout
