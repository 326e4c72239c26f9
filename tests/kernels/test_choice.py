"""Which engine runs where, and what is said when kernels cannot."""

import functools
import sys
import types

import jax
import numpy as np
import pytest

import gtare_jax as gt
from gtare_jax import compat
from gtare_jax._cli import main, solve_file
from gtare_jax._kernels.targets import cuda
from gtare_jax._kernels.targets.target import Unavailable
from gtare_jax._runtime import host

from ..support import run_python
from .machines import ON_A_GPU

pytestmark = pytest.mark.skipif(ON_A_GPU, reason="they are about a machine without a GPU")
INSISTING = functools.partial(gt.solve, method=gt.Auto(native="kernels"), throw=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("environment", "words"),
    [
        ({"GTARE_INSTRUCTIONS": "avx9"}, "On a CPU: generated kernels (built by "),
        ({"GTARE_ENGINE": "xla"}, "On a CPU: plain XLA, because GTARE_ENGINE is xla."),
        ({"GTARE_ENGINE": "kernels", "CXX": "no-such-compiler"}, "no-such-compiler did not run"),
        ({"GTARE_ENGINE": "kernels", "CXX": "g++ -nostdinc"}, "no generated kernels: g++ failed"),
        ({"GTARE_ENGINE": "fast"}, "GTARE_ENGINE is fast; expected kernels or xla"),
    ],
)
def test_the_version_says_what_runs_where(environment, words):
    result = run_python("-m", "gtare_jax", "--version", **environment)
    assert words in result.stdout
    assert "On an NVIDIA GPU: " in result.stdout


def test_insisting_on_kernels_names_the_obstacle():
    with pytest.raises(ValueError, match="at most 32 states"):
        INSISTING(gt.Game(A=-np.eye(33), Q=np.eye(33)))
    with pytest.raises(ValueError, match="an export must run where"):
        jax.export.export(jax.jit(INSISTING))(gt.Game(A=-1.0, Q=1.0))
    for platform, words in [("cuda", "found no NVIDIA GPU"), ("tpu", "only on a CPU or an NVIDIA")]:
        with pytest.raises(ValueError, match=words):
            jax.jit(INSISTING).trace(gt.Game(A=-1.0, Q=1.0)).lower(lowering_platforms=(platform,))


@pytest.mark.parametrize(
    ("release", "capabilities", "outcome"),
    [
        (13, ["9.0"], (90, 200)),
        (13, ["8.6", "8.0"], (80, 99)),
        (13, ["14.1"], (141, 48)),
        (13, ["6.1"], "compute capability 7.0"),
        (13, ["7.0"], "NVRTC failed"),
        (99, ["9.0"], r"NVRTC was not found.*jax\[cuda99\]"),
    ],
)
def test_the_cards_decide_the_target(release, capabilities, outcome, monkeypatch):
    pytest.importorskip("nvidia")
    monkeypatch.setitem(sys.modules, f"jax_plugins.xla_cuda{release}", types.ModuleType("plugin"))
    devices = [types.SimpleNamespace(compute_capability=X) for X in capabilities]
    monkeypatch.setattr(jax, "local_devices", lambda backend: devices)
    if isinstance(outcome, str):
        with pytest.raises(Unavailable, match=outcome):
            cuda.find()
    else:
        assert (cuda.find().capability, cuda.find().shared_bytes // 1024) == outcome


def test_numpy_callers_stay_on_the_cpu_unless_the_batch_is_large(monkeypatch, tmp_path):
    def spying(function):
        return lambda *X, **Y: devices.append(jax.default_device.value) or function(*X, **Y)

    devices, cpu = [], jax.devices("cpu")[0]
    monkeypatch.setattr(gt.control, "_solve", spying(gt.control._solve))
    monkeypatch.setattr(solve_file, "solve", spying(gt.solve))
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    monkeypatch.setattr(host, "_WORTH_A_GPU", 100)
    for count in (99, 100):
        A = np.ones((count, 1, 1))
        compat.lqr(A, 1, 1, 1)
        gt.save(tmp_path / "game.json", gt.Game(A=1, B1=A, B2=2, Q=1, R11=-9, R22=1))
        assert main(["solve", str(tmp_path / "game.json")]) == 0
    assert devices == [cpu, cpu, None, None]
