"""What the targets have in common."""

import functools
import os
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple, Protocol

import jax
from jaxtyping import Array

from ..cache import cached, digest, digest_of_files
from ..code.indices import Offset
from ..code.writer import Machine, Rule, Writer
from ..fusion import arrays_to_store
from ..rules import RULES
from ..splitting import Segment
from ..transfers import Window, with_transfers

INCLUDE = Path(__file__).parent / "include"


class Unavailable(RuntimeError):
    """This machine cannot build or run a target's kernels. The text says why."""


class Kernel(NamedTuple):
    source: str
    team: int = 1
    shared_bytes: int = 0  # of a GPU's shared memory, for each problem
    global_bytes: int = 0  # of the work space that does not fit there


class Target(Protocol):
    """Its `repr` names all that its code depends on."""

    def write(self, segment: Segment, order: int) -> Kernel: ...

    def compile(self, source: str) -> bytes: ...

    def launch(
        self,
        kernel: Kernel,
        code: Future[bytes],
        operands: Sequence[Array],
        results: Sequence[jax.ShapeDtypeStruct],
    ) -> Sequence[Array]:
        """The first operand holds the number of problems, and the step of each other operand."""
        ...

    def __hash__(self) -> int: ...


@functools.cache
def _compilers(_process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "gtare-compiler")


def key_of(target: Target, source: str) -> str:
    return digest(target, digest_of_files(INCLUDE, "*.h"), source)


@functools.lru_cache(maxsize=256)
def compiled(target: Target, source: str) -> Future[bytes]:
    """Start to compile a kernel beside the others, unless it is in the cache."""
    key = key_of(target, source)
    return _compilers(os.getpid()).submit(cached, key, lambda: target.compile(source))


def start_of(w: Writer, window: Window, size: int) -> Offset:
    """The first entry that a transfer of this size moves."""
    return (w.row * size if window.direction else Offset()) + window.start


def statements(segment: Segment, machine: Machine, transfers: Mapping[str, Rule]) -> Writer:
    """Write a segment. `transfers` has the target's rules for an `input` and an `output`."""
    block = with_transfers(segment)
    writer = Writer(machine, {**RULES, **transfers}, arrays_to_store(block))
    writer.run(block)
    return writer


def tables(writer: Writer) -> Iterator[str]:
    for (kind, entries), name in writer.tables.items():
        yield f"TABLE {kind} {name}[] = {{{entries}}};"
