"""The engine's tests again, on a build with the address and undefined-behaviour sanitizers."""

import shutil
import sys
import sysconfig

import pytest

from ..support import ROOT, run_checked

FILES = [f"tests/native/test_{name}.py" for name in ("engine", "fallback")]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it preloads GCC's runtime")
def test_the_sanitizers_find_nothing(tmp_path):
    def run(*command, **environment):
        return run_checked(*command, cwd=tmp_path, **environment)

    install = sys.executable, "-m", "pip", "install", "--no-deps", "--target", tmp_path, ROOT
    run(*install, CXX="g++", SKBUILD_CMAKE_DEFINE="GTARE_SANITIZE=ON")
    assert b"__asan_report" in (tmp_path / "gtare_jax/_native/engine_baseline.so").read_bytes()
    for folder in ("tests", "benchmarks"):
        shutil.copytree(ROOT / folder, tmp_path / folder)

    runtimes = [run("g++", f"-print-file-name=lib{name}.so").strip() for name in ("asan", "stdc++")]
    # -S leaves out the editable install. Python itself leaks at exit.
    report = run(
        *(sys.executable, "-S", "-m", "pytest", "-q", "-s", *FILES),
        PYTHONPATH=sysconfig.get_path("purelib"),
        LD_PRELOAD=" ".join(runtimes),
        ASAN_OPTIONS="detect_leaks=0",
    )
    assert "passed" in report
    assert "skipped" not in report
