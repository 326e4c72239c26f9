"""Write the statements of one kernel.

A team of threads shares each problem, and strides through the entries of each array. Every thread
has its own copy of each scalar, so loops and branches are ordinary C++. On a CPU the team is one
thread, and a number is a register that holds one problem in each lane.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from typing import NamedTuple

import numpy as np

from ..graph.nodes import Block, Node, Step, Typed
from .indices import ONLY_ENTRY, Index, Offset
from .statements import Access, Body, Buffer, Statement
from .values import Value, bits, literal, type_name

# A thread's loop is unrolled this many times, unless its body is longer than so many lines. That
# would lengthen the compile time, and gain little.
_UNROLLING, _LONGEST_UNROLLED = 4, 12


class Rule(NamedTuple):
    """How to translate a primitive."""

    write: Callable[["Writer", Step, list[Value]], Value | Sequence[Value]]
    # The operations for one entry, if the result is an expression. `None` if it writes statements.
    cost: int | None = None
    moves: bool = False  # whether an entry of the result comes from another place in its operand


class Machine(NamedTuple):
    team: int
    in_lanes: bool
    flag_bytes: int  # of a boolean in the work space


class Writer:
    def __init__(self, machine: Machine, rules: Mapping[str, Rule], to_store: Set[Node]) -> None:
        self.team, self.in_lanes, self._flag_bytes = machine
        self.body: Body = []
        self.buffers: list[Buffer] = []
        self.tables: dict[tuple[str, str], str] = {}
        # In lanes, the flag of the problems for which the present loop or branch counts.
        self.mask: str | None = None
        self.row = Offset()  # of the stacks of the present scan
        self._rules, self._to_store, self._numbers = rules, to_store, itertools.count()
        self._values: dict[Node, Value] = {}
        self._statement: Statement | None = None
        self._entries: dict[tuple[Value, Offset], str] = {}
        self._own: Offset | None = None

    def name(self, prefix: str) -> str:
        return f"{prefix}{next(self._numbers)}"

    @contextlib.contextmanager
    def statement(self, *defines: Buffer) -> Iterator[Statement]:
        """What is emitted inside needs no barrier. Within another statement, it joins that."""
        outer = self._statement
        if outer is None:
            self._statement, self._entries = Statement(defines=defines), {}
            self.body.append(self._statement)
        assert self._statement is not None
        yield self._statement
        self._statement = outer

    def emit(self, line: str) -> None:
        with self.statement() as statement:
            statement.lines.append(line)

    def touch(self, buffer: Buffer, *, writes: bool, at: Offset | None = None) -> None:
        assert self._statement is not None
        self._statement.accesses[Access(buffer, writes, at is not None and at == self._own)] = None

    @contextlib.contextmanager
    def nested(self, body: Body, mask: str | None) -> Iterator[None]:
        """Write the body of a loop or a branch."""
        outer = self.body, self.mask
        self.body, self.mask = body, mask
        yield
        self.body, self.mask = outer

    @contextlib.contextmanager
    def scope(self, head: str) -> Iterator[None]:
        """Braces within a statement."""
        outer, self._entries = self._entries, dict(self._entries)
        self.emit(f"{head} {{")
        yield
        self.emit("}")
        self._entries = outer

    @contextlib.contextmanager
    def _stride(self, count: int, team: int) -> Iterator[Offset]:
        assert self._statement is not None
        i, first, lines = self.name("i"), "member()" if team > 1 else "0", self._statement.lines
        head, place = f"for (Place {i} = {first}; {i} < {count}; {i} += {team})", len(lines)
        with self.scope(head if count > team else f"if (const Place {i} = {first}; {i} < {count})"):
            yield Offset.below(count, i)
        if count > team:
            body, few = lines[place + 1 : -1], count <= _UNROLLING * team
            short = len(body) <= _LONGEST_UNROLLED and "}" not in body
            pragma = (
                "UNROLLED" if short and few else "IN_FOURS" if short and team == 1 else "ROLLED"
            )
            lines[place] = f"{pragma} {lines[place]}"

    @contextlib.contextmanager
    def serially(self, shape: tuple[int, ...], in_order: bool = True) -> Iterator[Index]:
        """A loop in which each thread visits all the entries of an array."""
        with contextlib.ExitStack() as loops:
            lengths = (math.prod(shape),) if in_order else shape
            axes = [
                loops.enter_context(self._stride(n, 1)) if n != 1 else Offset() for n in lengths
            ]
            yield Index(shape, axes[0]) if in_order else Index.of_axes(shape, axes)

    @contextlib.contextmanager
    def each(self, shape: tuple[int, ...], in_order: bool = True) -> Iterator[Index]:
        """A loop in which the team shares the entries of an array."""
        with contextlib.ExitStack() as loop:
            if self.team == 1:
                index = loop.enter_context(self.serially(shape, in_order))
            else:
                index = Index(shape, loop.enter_context(self._stride(math.prod(shape), self.team)))
            self._own = index.flat
            yield index
            self._own = None

    def read(self, x: Value, index: Index, *, varying: bool = False) -> str:
        """A variable that holds an entry. With `varying` its type has a number for each problem."""
        if x.size == 1:
            index = Index(x.shape, Offset())
        key = x, index.flat
        if key not in self._entries:
            name = expression = x.at(index)
            if not (expression.isidentifier() or x.is_literal):
                name = self.name("v")
                self.emit(f"const {x.type} {name} = {expression};")
            self._entries[key] = name
        return f"spread({self._entries[key]})" if varying and x.uniform else self._entries[key]

    def scalar(self, x: Value) -> Value:
        """An array of one entry, evaluated now."""
        with self.statement():
            name = self.read(x, ONLY_ENTRY)
        return Value(x.shape, x.dtype, lambda _: name, x.uniform)

    def in_memory(self, like: Typed, pointer: str | None = None) -> Value:
        """A new buffer, whose entries are undefined."""
        itemsize = self._flag_bytes if like.dtype == bool else like.dtype.itemsize
        buffer = Buffer(self.name("b"), type_name(like.dtype, False), like.size, itemsize, pointer)
        self.buffers.append(buffer)

        def at(index: Index) -> str:
            self.touch(buffer, writes=False, at=index.flat)
            return f"{buffer.name}[{index.flat}]"

        return Value(like.shape, like.dtype, at, buffer=buffer)

    def storage(self, like: Typed) -> Value:
        """Something to assign to: a variable for one entry, and otherwise a buffer."""
        if like.size != 1:
            return self.in_memory(like)
        name = self.name("s")
        self.emit(f"{type_name(like.dtype, False)} {name}{{}};")
        return Value(like.shape, like.dtype, lambda _: name)

    def entry(self, target: Value, index: Index) -> str:
        """An entry of some storage, to be assigned to."""
        if target.buffer is None:
            return target.at(index)
        self.touch(target.buffer, writes=True, at=index.flat)
        return f"{target.buffer.name}[{index.flat}]"

    def assign(
        self, target: Value, x: Value, place: Callable[[Index], Index] | None = None
    ) -> None:
        """Write x over all of the target, or each of its entries to a `place` there."""
        if x.size == 0:
            return
        buffers = [target.buffer] if target.buffer and place is None else []
        loop = self.each if target.buffer else self.serially
        with (
            self.statement(*buffers) as statement,
            loop(x.shape, x.in_order and not place) as index,
        ):
            if buffers:
                statement.entrywise, statement.copies = True, x.whole_buffer
            value = self.read(x, index, varying=True)
            self.emit(f"{self.entry(target, place(index) if place else index)} = {value};")

    def copy(self, x: Value) -> Value:
        """New storage that holds x. `memory.py` removes the copy if it is needless."""
        target = self.storage(x)
        self.assign(target, x)
        return target

    def copy_in_memory(self, x: Value) -> Value:
        target = self.in_memory(x)
        self.assign(target, x)
        return target

    def _table(self, X: np.ndarray, index: Index) -> str:
        if X.dtype.kind == "c":
            real, imaginary = (self._table(part.copy(), index) for part in (np.real(X), np.imag(X)))
            return f"{type_name(X.dtype)}{{{real}, {imaginary}}}"
        raw = X if X.dtype == bool else bits(X)
        key = type_name(raw.dtype), ", ".join(str(int(x)) + "U" for x in raw.flat)
        name = self.tables.get(key) or self.tables.setdefault(key, self.name("table"))
        return f"same_bits<{type_name(X.dtype)}>({name}[{index.flat}])"

    def constant(self, X: np.ndarray) -> Value:
        if X.size and X.tobytes() == X.flat[0].tobytes() * X.size:
            text = literal(np.asarray(X.flat[0]))
            return Value(X.shape, X.dtype, lambda _: text, True, is_literal=True)
        return Value(X.shape, X.dtype, lambda index: self._table(X, index), True)

    def value(self, node: Node) -> Value:
        if node not in self._values:
            assert node.constant is not None
            self._values[node] = self.constant(node.constant)
        return self._values[node]

    def run(self, block: Block, arguments: Sequence[Value] = ()) -> list[Value]:
        """Translate the steps of a block, and return its results."""
        self._values |= zip(block.arguments, arguments, strict=True)
        for step in block.steps:
            if step.outputs and not any(node.size for node in step.outputs):
                found = [self.constant(np.zeros(X.shape, X.dtype)) for X in step.outputs]
            else:
                found = self._rules[step.name].write(self, step, [*map(self.value, step.inputs)])
            found = [found] if isinstance(found, Value) else found
            for node, x in zip(step.outputs, found, strict=True):
                stored = self.copy(x) if node in self._to_store else x
                self._values[node] = self.scalar(x) if x.size == 1 else stored
        return [self.value(node) for node in block.results]
