"""The engine also builds with Clang, without a warning, and then gives the same answers."""

import shutil
import sys
import sysconfig

import numpy as np
import pytest

from gtare_jax._native.load import engine

from ..support import ROOT, run_checked
from .games import NATIVE, SAMPLES, assert_agree, needs_engine, outcome


@pytest.mark.exhaustive
@needs_engine
@pytest.mark.skipif(not shutil.which("clang++"), reason="Clang is not installed")
def test_a_build_with_clang(tmp_path):
    install = sys.executable, "-m", "pip", "install", "--no-deps", "--target", tmp_path, ROOT
    build = {
        "SKBUILD_CMAKE_DEFINE": f"GTARE_STRICT=ON;GTARE_ONLY={engine().instructions}",
        "SKBUILD_BUILD_DIR": str(tmp_path / "build"),
    }
    run_checked(*install, cwd=tmp_path, CXX="clang++", **build)
    assert "clang++" in (tmp_path / "build/CMakeCache.txt").read_text()
    assert len(list(tmp_path.glob("gtare_jax/_native/*.so"))) == 1
    shutil.copytree(ROOT / "tests", tmp_path / "tests")
    # -S leaves out the editable install.
    command = sys.executable, "-S", "-m", "tests.native.games", tmp_path
    run_checked(*command, cwd=tmp_path, PYTHONPATH=sysconfig.get_path("purelib"))
    for name in SAMPLES:
        assert_agree(np.load(tmp_path / f"{name}.npz"), outcome(name, NATIVE))
