"""Generated code is kept on disk, and nothing that is there can do harm."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from gtare_jax._kernels import cache

from ..support import ROOT, run_python
from .machines import ON_A_GPU

# It prints how many functions were translated, and how many kernels compiled.
SOLVE = """
import sys
sys.meta_path[:] = [finder for finder in sys.meta_path if isinstance(finder, type)]
from unittest import mock
import numpy as np
import gtare_jax as gt
from gtare_jax._kernels import programs
from gtare_jax._kernels.targets import cpu, cuda

def spy(owner, name):
    return mock.patch.object(owner, name, autospec=True, side_effect=getattr(owner, name)).start()

translate = spy(programs, "translate")
compilers = spy(cpu.Cpu, "compile"), spy(cuda.Cuda, "compile")
game = gt.Game(A=np.ones((int(sys.argv[1]), 1, 1)), B2=1, Q=3, R22=1)
assert abs(gt.solve(game, gt.Auto(native="kernels", fallback=False)).P - 3).max() < 1e-5
print(translate.call_count, sum(each.call_count for each in compilers))
"""


@pytest.mark.slow
def test_processes_share_their_kernels(tmp_path):
    package = shutil.copytree(ROOT / "gtare_jax", tmp_path / "gtare_jax")

    def work(batch):
        result = run_python("-c", SOLVE, batch, cwd=tmp_path, XDG_CACHE_HOME=str(tmp_path))
        assert result.returncode == 0, result.stderr
        return tuple(map(int, result.stdout.split()))

    with ThreadPoolExecutor(2) as pool:
        translated, compiled = map(max, zip(*pool.map(work, [5, 5]), strict=True))
    assert min(translated, compiled) > 0
    assert work(1) == work(77) == (0, 0)

    # Other sources are translated again. The kernels turn out the same, and are not compiled again.
    with (package / "_linalg" / "doubling.py").open("a") as file:
        file.write("# changed\n")
    assert work(5) == (2, 0)
    with (package / "_kernels" / "targets" / "include" / "product.h").open("a") as file:
        file.write("// changed\n")
    assert work(5)[1] >= compiled


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache.cached("key", lambda: b"first") == b"first"
    assert cache.cached("key", lambda: b"second") == b"first"
    return tmp_path / "gtare-jax" / "kernels"


@pytest.mark.parametrize("damage", [lambda X: b"", lambda X: X[:-1], lambda X: X[:-1] + b"!"])
def test_a_damaged_entry_is_made_again(folder, damage):
    (folder / "key").write_bytes(damage((folder / "key").read_bytes()))
    assert cache.cached("key", lambda: b"second") == b"second"
    assert cache.cached("key", lambda: b"third") == b"second"


def test_a_folder_that_others_can_write_to_is_not_trusted(folder):
    folder.chmod(0o777)
    assert cache.cached("key", lambda: b"second") == b"second"


def test_it_works_without_a_folder(folder, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder / "key"))
    assert cache.cached("key", lambda: b"second") == b"second"


def test_the_entries_that_were_used_longest_ago_are_deleted(folder, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 400)
    cache.cached("idle", lambda: bytes(200))
    for age, name in enumerate(["idle", "key"], 1):
        os.utime(folder / name, (1e9 - age, 1e9 - age))
    cache.cached("key", bytes)
    cache.cached("new", lambda: bytes(200))
    assert sorted(os.listdir(folder)) == ["key", "new"]


@pytest.mark.slow
@pytest.mark.skipif(ON_A_GPU, reason="a GPU's kernels are built before they are launched")
def test_python_can_end_while_a_kernel_is_being_built(tmp_path):
    code = """
import numpy as np, gtare_jax as gt
A = np.tile(np.eye(6), (2048, 1, 1))
game = gt.Game(A=A, B2=np.eye(6, 1), Q=np.eye(6), R22=1, discrete=True)
plan = gt.finite_horizon(game, np.full((6, 6), 1e8), steps=50, throw=False)
print(plan.P.is_ready())
"""
    for _ in range(2):
        done = run_python("-c", code, XDG_CACHE_HOME=str(tmp_path))
        assert (done.returncode, done.stdout, done.stderr) == (0, "False\n", "")
