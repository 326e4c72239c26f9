"""Kernels for an NVIDIA GPU: a team of threads for each problem, working in shared memory."""

import dataclasses
import re
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..code.barriers import insert_barriers
from ..code.indices import Index
from ..code.memory import ALIGNMENT, place_buffers
from ..code.statements import Buffer, text
from ..code.values import Value, type_name
from ..code.writer import Machine, Rule, Writer
from ..graph.nodes import Node, Step
from ..rules.reductions import WARP
from ..rules.views import reshaped
from ..splitting import Segment
from ..transfers import places
from . import nvrtc
from .target import INCLUDE, Kernel, Unavailable, compiled, start_of, statements, tables

# XLA's own call, which has the driver assemble PTX and launch it. Its name is not public.
PTX_CALL = "__gpu$xla.gpu.ptx"

# The shared memory that a block may ask for, in KB, by compute capability. An H100 has 227, but no
# launch with more than 200 has been tried. Every card has 48.
_SHARED_KB = {
    70: 96,
    75: 64,
    80: 163,
    86: 99,
    87: 163,
    89: 99,
    90: 200,
    100: 200,
    103: 200,
    120: 99,
}
_LEAST_SHARED_KB = 48
# PTX for this architecture runs on every later one.
_LATEST_ARCHITECTURE = 90
# A team grows until each of its warps has at most this much shared memory. About a dozen warps then
# fit on a multiprocessor, and hide one another's waits.
_BYTES_PER_WARP, _LARGEST_TEAM = 2**14, 256
_LONG_SCAN = 8
# One row of the banks of shared memory.
_BANK_BYTES = 128
# If a work space is partly in global memory, at most this many blocks take the problems in turn.
_MOST_SPILLING_BLOCKS = 1024


def _input(w: Writer, step: Step, _: list[Value]) -> Value:
    (x,), window = step.outputs, step.params["window"]
    pointer = f"in{window.place} + problem * sizes[{window.place + 1}]"
    if not window.direction:
        return w.in_memory(x, f"{pointer} + {window.start}")
    whole, start = w.in_memory(Node((window.whole,), x.dtype), pointer), start_of(w, window, x.size)
    return w.copy(Value(x.shape, x.dtype, lambda i: whole.at(Index(whole.shape, i.flat + start))))


def _output(w: Writer, step: Step, xs: list[Value]) -> list[Value]:
    (x,), window = xs, step.params["window"]
    pointer, buffer = f"out{window.place} + problem * {window.whole}", x.whole_buffer
    if window.direction:
        whole, start = Node((window.whole,), x.dtype), start_of(w, window, x.size)
        flat = reshaped(w, x, (x.size,))
        w.assign(w.in_memory(whole, pointer), flat, lambda i: Index(whole.shape, i.flat + start))
    elif buffer and buffer.stacked and not buffer.pointer:
        buffer.pointer = f"{pointer} + {window.start}"
    else:
        w.assign(w.in_memory(x, f"{pointer} + {window.start}"), x)
    return []


def _smallest_team(segment: Segment, order: int) -> int:
    """On an H100 a solver's fastest teams had up to 4 threads for n = 4, and 32 for n = 8 to 12.

    The steps of a long scan wait for one another, so there a thread has at most two entries.
    """
    team = 4 if order <= 4 else 16 if order <= 6 else WARP
    is_long = any(step.has_stacks and step.params["length"] > _LONG_SCAN for step in segment.steps)
    while is_long and 2 * team < order**2 and team < _LARGEST_TEAM:
        team *= 2
    return team


class Grid(NamedTuple):
    blocks: int
    threads: int  # in each block
    shared_bytes: int  # of each block
    global_bytes: int  # of all the work spaces together


def grid_for(kernel: Kernel, count: int) -> Grid:
    threads = max(kernel.team, WARP)
    teams = threads // kernel.team
    blocks = -(-count // teams)
    blocks = min(blocks, _MOST_SPILLING_BLOCKS) if kernel.global_bytes else blocks
    return Grid(blocks, threads, teams * kernel.shared_bytes, blocks * teams * kernel.global_bytes)


def _head(segment: Segment, spills: bool) -> Iterator[str]:
    """The kernel up to its statements. It opens two braces."""
    inputs, outputs = places(segment.inputs), places(segment.outputs)
    parameters = [
        "const int* __restrict__ sizes",
        *(f"const {type_name(X.dtype)}* __restrict__ in{k}" for X, k in inputs.items()),
        *(f"{type_name(X.dtype)}* out{k}" for X, k in outputs.items()),
        *["char* spill"] * spills,
    ]
    yield 'extern "C" __global__ void __launch_bounds__(kThreads) gtare_kernel('
    yield f"{', '.join(parameters)}) {{"
    if spills:
        yield "for (Long problem = first_problem(); problem < sizes[0]; problem += all_teams()) {"
        yield "wait_for_team();"
    else:
        yield "if (const Long problem = first_problem(); problem < sizes[0]) {"
    if segment.mask:
        k = inputs[segment.mask]
        yield f"if (!in{k}[problem * sizes[{k + 1}]]) {{"
        for node, old in segment.kept.items():
            if node.size:
                source = f", in{inputs[old]} + problem * sizes[{inputs[old] + 1}]" if old else ""
                yield f"keep(out{outputs[node]} + problem * {node.size}, {node.size}{source});"
        yield f"{'continue' if spills else 'return'};\n}}"


@dataclasses.dataclass(frozen=True)
class Cuda:
    capability: int  # 90 for 9.0
    nvrtc_version: tuple[int, int]
    shared_bytes: int  # that a block may have

    def _room(self, team: int) -> int:
        """The shared memory of one team, less the padding between teams."""
        padding = 2 * _BANK_BYTES if team < WARP else 0
        return (self.shared_bytes // max(WARP // team, 1) - padding) // ALIGNMENT * ALIGNMENT

    def _shared(self, writer: Writer, work: int) -> int:
        """The bytes of a work space that lie in shared memory."""
        room = self._room(writer.team)
        ends = (X.start + X.bytes for X in writer.buffers if X.start < room and not X.pointer)
        return min(-(-max(ends, default=0) // ALIGNMENT) * ALIGNMENT, work, room)

    def with_team(self, segment: Segment, team: int) -> tuple[Writer, int]:
        machine = Machine(team, in_lanes=False, flag_bytes=1)
        writer = statements(segment, machine, {"input": Rule(_input), "output": Rule(_output)})
        return writer, place_buffers(writer.body, writer.buffers, self._room(team))

    def write(self, segment: Segment, order: int) -> Kernel:
        team = _smallest_team(segment, order)
        writer, work = self.with_team(segment, team)
        while self._shared(writer, work) * WARP > _BYTES_PER_WARP * team and team < _LARGEST_TEAM:
            team *= 2
        if team != writer.team:
            writer, work = self.with_team(segment, team)
        return self.wrap(segment, writer, work)

    def wrap(self, segment: Segment, writer: Writer, work: int) -> Kernel:
        insert_barriers(writer.body)
        team, room = writer.team, self._room(writer.team)
        shared, spilled = self._shared(writer, work), max(work - room, 0)
        if team < WARP:
            # The teams of one warp start in different banks.
            shared = -(-shared // _BANK_BYTES) * _BANK_BYTES + max(ALIGNMENT, 4 * team)

        def declaration(X: Buffer) -> str:
            place = f"shared_memory() + slot() * {shared} + {X.start}"
            if X.start >= room:
                place = f"spill + first_problem() * {spilled} + {X.start - room}"
            return f"auto* const {X.name} = {X.pointer or f'reinterpret_cast<{X.type}*>({place})'};"

        lines = [
            f"#define TEAM {team}",
            '#include "product.h"',
            *tables(writer),
            *_head(segment, spilled > 0),
            *map(declaration, writer.buffers),
            *text(writer.body),
            "}\n}",
        ]
        return Kernel("\n".join(lines), team, shared, spilled)

    def compile(self, source: str) -> bytes:
        # Without contraction the sums of double-double arithmetic are exact. Products call `fma`.
        architecture = f"-arch=compute_{min(self.capability, _LATEST_ARCHITECTURE)}"
        options = architecture, "-std=c++17", "-fmad=false", "-w", f"-I{INCLUDE}"
        return nvrtc.to_ptx(self.nvrtc_version[0], source, options).encode()

    def launch(
        self,
        kernel: Kernel,
        code: Future[bytes],
        operands: Sequence[Array],
        results: Sequence[jax.ShapeDtypeStruct],
    ) -> Sequence[Array]:
        grid = grid_for(kernel, results[0].shape[0])
        spill = [jax.ShapeDtypeStruct((grid.global_bytes,), np.uint8)] * (grid.global_bytes > 0)
        ptx = code.result().decode().replace("\\", "\\\\").replace('"', '\\"')
        ptx = ptx.replace("\n", "\\n").replace("\t", " ")
        config = (
            f'{{name="gtare_kernel",kernel_type="ptx",kernel_data="{ptx}",grid_x={grid.blocks},'
            f"grid_y=1,grid_z=1,block_x={grid.threads},block_y=1,block_z=1,"
            f"shared_mem_bytes={grid.shared_bytes}}}"
        )
        call = jax.ffi.ffi_call(
            PTX_CALL, [*results, *spill], custom_call_api_version=2, legacy_backend_config=config
        )
        return call(*operands)[: len(results)]

    def __str__(self) -> str:
        version = ".".join(map(str, self.nvrtc_version))
        return f"NVRTC {version}, compute capability {self.capability / 10}"


def for_card(capability: int, cuda_major: int) -> Cuda:
    shared = _SHARED_KB.get(capability, _LEAST_SHARED_KB) * 1024
    return Cuda(capability, nvrtc.version(cuda_major), shared)


def find() -> Cuda:
    """The target for this process's GPUs. If they differ, it is the one that all can run."""
    try:
        devices = jax.local_devices(backend="cuda")
    except RuntimeError as error:
        raise Unavailable("JAX has found no NVIDIA GPU.") from error
    # The driver can run the release of CUDA that JAX's plugin is named after.
    plugins = (re.fullmatch(r"jax_plugins\.xla_cuda(\d+)", name) for name in list(sys.modules))
    release = min((int(plugin[1]) for plugin in plugins if plugin), default=None)
    if release is None:
        raise Unavailable("JAX's CUDA plugin does not say which release of CUDA it is for.")
    capabilities = {round(10 * float(device.compute_capability)) for device in devices}
    if min(capabilities) < min(_SHARED_KB):
        raise Unavailable("they need compute capability 7.0 or later.")
    cards = [for_card(capability, release) for capability in sorted(capabilities)]
    target = dataclasses.replace(cards[0], shared_bytes=min(card.shared_bytes for card in cards))
    # This fails if NVRTC does not know the card.
    compiled(target, '#define TEAM 32\n#include "product.h"').result()
    return target
