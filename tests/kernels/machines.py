"""The targets that the tests run kernels on, and a way to run a function on one."""

import dataclasses
import functools
import math
import platform
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np
import pytest

from gtare_jax._kernels import programs
from gtare_jax._kernels.cache import digest
from gtare_jax._kernels.targets import cpu, cuda
from gtare_jax._kernels.targets.target import INCLUDE

HARNESS = Path(__file__).with_name("simulated_gpu.h")
ON_A_GPU = jax.default_backend() == "gpu"


class Race(AssertionError):
    """ThreadSanitizer has found one."""


@dataclasses.dataclass(frozen=True)
class Forced(cuda.Cuda):
    """A GPU whose teams have a given size, or else the usual one."""

    team: int | None = None

    def write(self, segment, order):
        if self.team is None:
            return super().write(segment, order)
        return self.wrap(segment, *self.with_team(segment, self.team))


@dataclasses.dataclass(frozen=True)
class Simulated(Forced):
    """The source for a GPU, run by real threads under ThreadSanitizer."""

    capability: int = 90
    nvrtc_version: tuple[int, int] = (0, 0)
    shared_bytes: int = 200 * 1024
    harness: str = digest(HARNESS.read_text())

    def compile(self, source):
        team, rest = source.split("\n", 1)
        main = "int main(int count, char** words) { return launch(gtare_kernel, count, words); }"
        flags = "-std=c++17 -O0 -fsanitize=thread -ffp-contract=off -w -pthread -xc++ -"
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "kernel")
            done = subprocess.run(
                ["g++", *flags.split(), f"-I{INCLUDE}", "-o", path],
                input=f'{team}\n#include "{HARNESS}"\n{rest}\n{main}',
                capture_output=True,
                text=True,
                timeout=600,
            )
            assert done.returncode == 0, done.stderr[:3000]
            return path.read_bytes()

    def launch(self, kernel, code, operands, results):
        return jax.pure_callback(
            functools.partial(simulate, kernel, code.result(), results), results, *operands
        )


def simulate(kernel, code, results, *operands):
    """One launch, on NumPy arrays."""
    grid = cuda.grid_for(kernel, results[0].shape[0])
    lengths = [math.prod(X.shape) * X.dtype.itemsize for X in results]
    spill = [grid.global_bytes] * (grid.global_bytes > 0)
    arrays = [np.asarray(X).tobytes() for X in operands] + [b"\xff" * n for n in lengths + spill]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "kernel")
        path.write_bytes(code)
        path.chmod(0o700)
        # ThreadSanitizer does not start if the addresses are randomized too widely.
        command = ["setarch", platform.machine(), "-R", path, *grid[:3], *map(len, arrays)]
        done = subprocess.run(
            list(map(str, command)),
            input=b"".join(arrays),
            capture_output=True,
            timeout=600,
            env={"PATH": "/usr/bin:/bin", "TSAN_OPTIONS": "halt_on_error=1 symbolize=0"},
        )
    if b"ThreadSanitizer: data race" in done.stderr:
        raise Race(done.stderr.decode()[:3000])
    assert done.returncode == 0, done.stderr.decode()[:3000]
    starts = np.cumsum([sum(map(len, arrays[: len(operands)])), *lengths])
    found = (
        np.frombuffer(done.stdout, np.uint8, n, start)
        for n, start in zip(lengths, starts, strict=False)
    )
    # A flag that was never written is neither 0 nor 1.
    return [
        (raw != 0 if X.dtype == bool else raw.view(X.dtype)).reshape(X.shape)
        for X, raw in zip(results, found, strict=True)
    ]


def target(team=None, **card):
    """Without a team, the CPU. With one, the GPU if there is one, and otherwise its simulation."""
    if team is None:
        if ON_A_GPU:
            pytest.skip("the CPU's kernels are tested where it is the default device")
        return cpu.find()
    return (
        Forced(**vars(cuda.find()) | card, team=team) if ON_A_GPU else Simulated(**card, team=team)
    )


def translated(function, arguments, target):
    examples = [jax.ShapeDtypeStruct(X.shape[1:], X.dtype) for X in arguments]
    return programs.translate(function, examples, target, 8)


def in_kernels(function, arguments, target):
    """`jax.vmap(function)(*arguments)`. An argument of length 1 is shared."""
    program, count = translated(function, arguments, target), max(map(len, arguments))
    return jax.jit(lambda *X: programs.run(program, target, X, count))(*arguments)


def assert_agrees_with_xla(function, arguments, target):
    count = max(map(len, arguments))
    whole = [np.broadcast_to(X, (count, *X.shape[1:])) for X in arguments]
    expected = jax.jit(lambda X: jax.lax.map(lambda one: function(*one), X))(whole)
    found = in_kernels(function, arguments, target)
    for (path, X), Y in zip(
        jax.tree.leaves_with_path(expected), jax.tree.leaves(found), strict=True
    ):
        if np.issubdtype(X.dtype, np.inexact):
            rtol = 100 * np.finfo(X.dtype).eps
            options = {"rtol": rtol, "atol": rtol * np.abs(X[np.isfinite(X)]).max(initial=0)}
            np.testing.assert_allclose(Y, X, **options, err_msg=str(path), strict=True)
        else:
            np.testing.assert_array_equal(Y, X, err_msg=str(path), strict=True)
