"""Kernels for a CPU: one problem in each lane of a vector register, built by the C++ compiler."""

import dataclasses
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Array

from ..cache import digest, digest_of_files
from ..code.memory import place_buffers
from ..code.statements import Buffer, text
from ..code.values import Value, type_name
from ..code.writer import Machine, Rule, Writer
from ..graph.nodes import Block, Step
from ..splitting import Segment
from ..transfers import places
from . import stubs
from .target import INCLUDE, Kernel, Unavailable, compiled, key_of, start_of, statements, tables

# Sums are never contracted or reordered, because double-double arithmetic needs them exact. The
# work space holds arrays of several types in turn, and a lane that has stopped may overflow.
_FLAGS = (
    *("-std=c++17", "-O2", "-march=native", "-ffp-contract=off", "-fno-math-errno"),
    *(
        "-fno-strict-aliasing",
        "-fwrapv",
        "-fno-exceptions",
        "-fPIC",
        "-fvisibility=hidden",
        "-w",
        "-xc++",
    ),
)
# A compiler that takes longer than this has hung.
_TIMEOUT = 600


def _transfer(w: Writer, step: Step, x: Value, buffer: Buffer) -> str:
    window, kind = step.params["window"], type_name(x.dtype)
    entries = window.place, start_of(w, window, x.size), x.size, window.direction * x.size
    where = f"{buffer.name}, {{{', '.join(map(str, entries))}}}"
    if step.name == "input":
        return f"group.load<{kind}>({where});"
    return f"group.store<{kind}>({where}, {window.whole});"


def _input(w: Writer, step: Step, _: list[Value]) -> Value:
    x = w.in_memory(step.outputs[0])
    assert x.buffer is not None
    with w.statement(x.buffer):
        w.touch(x.buffer, writes=True)
        w.emit(_transfer(w, step, x, x.buffer))
    return x


def _output(w: Writer, step: Step, xs: list[Value]) -> list[Value]:
    (x,) = xs
    buffer = x.whole_buffer or w.copy_in_memory(x).buffer
    assert buffer is not None
    with w.statement():
        w.touch(buffer, writes=False)
        w.emit(_transfer(w, step, x, buffer))
    return []


def _lane_bytes(segment: Segment) -> int:
    """The width of a lane, which is that of the widest real number."""
    nodes = [*segment.inputs, *(X for s in Block([], segment.steps, []).walk() for X in s.outputs)]
    return 8 if any(X.dtype in (np.float64, np.complex128) for X in nodes) else 4


def _skipping(segment: Segment) -> Iterator[str]:
    """The function that says whether a problem runs the kernel, and serves one that does not."""
    inputs, outputs = places(segment.inputs), places(segment.outputs)
    yield "static bool skips(const Buffers& buffers, Place problem) {"
    if segment.mask:
        yield f"if (*buffers.input<bool>({inputs[segment.mask]}, problem)) return false;"
    for node, old in segment.kept.items():
        if node.size:
            arguments = f"{outputs[node]}, {inputs[old] if old else -1}, problem, {node.size}"
            yield f"buffers.keep<{type_name(node.dtype)}>({arguments});"
    yield f"return {'true' if segment.mask else 'false'};\n}}"


@dataclasses.dataclass(frozen=True)
class Cpu:
    command: tuple[str, ...]
    # A digest of XLA's interface, and of the compiler's predefined macros, which name its version
    # and the instruction set.
    fingerprint: str
    jaxlib_headers: str

    def write(self, segment: Segment, order: int) -> Kernel:
        width = _lane_bytes(segment)
        machine = Machine(team=1, in_lanes=True, flag_bytes=width)
        writer = statements(segment, machine, {"input": Rule(_input), "output": Rule(_output)})
        work = place_buffers(writer.body, writer.buffers)
        lines = [
            f"#define LANE_BYTES {width}",
            '#include "handler.h"',
            *tables(writer),
            *_skipping(segment),
            "static void run(const Group& group, char* work) {",
            *(
                f"auto* const {X.name} = reinterpret_cast<{X.type}*>(work + {X.start} * kLanes);"
                for X in writer.buffers
            ),
            *text(writer.body),
            "}",
            "EXPORTED XLA_FFI_Error* gtare_kernel(XLA_FFI_CallFrame* frame) {",
            f"return handle(frame, skips, run, {work});",
            "}",
        ]
        return Kernel("\n".join(lines))

    def compile(self, source: str) -> bytes:
        with tempfile.TemporaryDirectory() as folder:
            path, includes = Path(folder, "kernel.so"), (f"-I{INCLUDE}", f"-I{self.jaxlib_headers}")
            _run([*self.command, *includes, "-shared", "-", "-o", str(path)], source)
            return path.read_bytes()

    def _promised(self, name: str, build: Callable[[], bytes]) -> str:
        name = f"gtare_kernel_{name[:32]}"
        stubs.register(stubs.Promised(name, compiled(self, stubs.SOURCE).result(), build))
        return name

    def launch(
        self,
        kernel: Kernel,
        code: Future[bytes],
        operands: Sequence[Array],
        results: Sequence[jax.ShapeDtypeStruct],
    ) -> Sequence[Array]:
        name = self._promised(key_of(self, kernel.source), code.result)
        return jax.ffi.ffi_call(name, results)(*operands)

    def launch_on_demand(
        self, name: str, source: Callable[[], str], operands: Sequence[Array], in_place: int
    ) -> Sequence[Array]:
        """Launch a kernel that is written and built only when it first runs.

        It overwrites the last `in_place` operands, which are returned. The name must determine it.
        """
        olds = range(len(operands) - in_place, len(operands))
        call = jax.ffi.ffi_call(
            self._promised(name, lambda: compiled(self, source()).result()),
            [jax.ShapeDtypeStruct(operands[k].shape, operands[k].dtype) for k in olds],
            input_output_aliases={k: place for place, k in enumerate(olds)},
        )
        return call(*operands)

    def __str__(self) -> str:
        return f"built by {self.command[0]}"


def _run(command: Sequence[str], source: str) -> str:
    try:
        done = subprocess.run(
            command, input=source, capture_output=True, text=True, timeout=_TIMEOUT
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise Unavailable(f"{command[0]} did not run ({error}).") from error
    if done.returncode:
        raise Unavailable(f"{command[0]} failed: {done.stderr[:2000].strip()}")
    return done.stdout


def find() -> Cpu:
    """The target for this machine's compiler, which is `CXX` or else the first on the path."""
    named = shlex.split(os.environ.get("CXX", ""))
    compiler = named or [name for name in ("c++", "g++", "clang++") if shutil.which(name)][:1]
    if not compiler or os.name != "posix":
        raise Unavailable("there is no C++ compiler. Install g++ or clang++.")
    command = (*compiler, *_FLAGS)
    macros = _run([*command, "-dM", "-E", "-"], "")
    headers = jax.ffi.include_dir()
    interface = digest_of_files(Path(headers, "xla", "ffi"), "c_api.h")
    target = Cpu(command, digest(sorted(macros.splitlines()), interface), headers)
    try:
        stubs.loaded(compiled(target, stubs.SOURCE).result())
    except OSError as error:
        raise Unavailable(f"what {compiler[0]} builds cannot be loaded ({error}).") from error
    return target
