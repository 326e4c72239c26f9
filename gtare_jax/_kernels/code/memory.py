"""Place a kernel's buffers in its work space.

This is register allocation by graph colouring (Chaitin, 1982). Two buffers interfere if one is
written while the other is still needed. Those that do not may share memory, and if one is a copy or
an entrywise function of the other, they are merged: the copy vanishes, or the update is in place.
"""

import collections
from collections.abc import Sequence, Set

from .statements import Body, Buffer, Loop, Statement, walk

# The widest load that a thread has.
ALIGNMENT = 16
# The results of a scan are written and read once, so many of them do not deserve fast memory.
_LONGEST_FAST_STACK = 4096


class _Graph:
    """Which buffers interfere, after some have been merged."""

    def __init__(self) -> None:
        self.neighbours: dict[Buffer, set[Buffer]] = collections.defaultdict(set)
        self._merged_into: dict[Buffer, Buffer] = {}

    def leader(self, buffer: Buffer) -> Buffer:
        while buffer in self._merged_into:
            buffer = self._merged_into[buffer]
        return buffer

    def separate(self, a: Buffer, b: Buffer) -> None:
        a, b = self.leader(a), self.leader(b)
        if a is not b:
            self.neighbours[a].add(b)
            self.neighbours[b].add(a)

    def merge_if_possible(self, a: Buffer, b: Buffer) -> None:
        a, b = self.leader(a), self.leader(b)
        if a is not b and (a.type, a.size) == (b.type, b.size) and b not in self.neighbours[a]:
            self._merged_into[b] = a
            for other in self.neighbours.pop(b, ()):
                self.neighbours[other].remove(b)
                self.separate(a, other)


def _touched(statement: Statement, *, writes: bool) -> list[Buffer]:
    """The buffers of the work space that it writes, or that it reads."""
    found = [X.buffer for X in statement.accesses if X.writes == writes]
    found += statement.defines if writes else ()
    return [buffer for buffer in dict.fromkeys(found) if buffer.pointer is None]


def _live_before(body: Body, live: Set[Buffer], graph: _Graph | None) -> Set[Buffer]:
    """The buffers that are needed before the body, from those that are needed after it."""
    for item in reversed(body):
        if isinstance(item, Loop):
            live = live | _live_before(item.body, live, None)
            if graph:
                _live_before(item.body, live, graph)
        elif not isinstance(item, Statement):
            live = set().union(*(_live_before(inner, live, graph) for _, inner in item.branches))
        elif item.accesses or item.defines:
            read, written = _touched(item, writes=False), _touched(item, writes=True)
            if graph:
                elsewhere = {X.buffer for X in item.accesses if not (X.own and item.entrywise)}
                others = {*live, *written, *elsewhere.intersection(read)} - {item.copies}
                for buffer in written:
                    for other in others:
                        graph.separate(buffer, other)
            live = {*live, *written}.difference(item.defines).union(read)
    return live


def _merged(body: Body) -> _Graph:
    """The graph of the body, from which the needless copies are removed."""
    graph = _Graph()
    _live_before(body, set(), graph)
    statements = sorted(walk(body), key=lambda pair: (pair[0].copies is None, -pair[1]))
    pairs = [
        (statement, a, b)
        for statement, _ in statements
        for a in _touched(statement, writes=True)
        for b in _touched(statement, writes=False)
    ]
    for statement, a, b in pairs:
        if statement.entrywise:
            graph.merge_if_possible(a, b)
    for statement, a, b in pairs:
        # An operand that is not exactly in the place of the result must not overlap it.
        graph.separate(a, b)
        if statement.copies and graph.leader(a) is graph.leader(b):
            statement.lines, statement.accesses = [], {}
    return graph


def _first_fit(length: int, taken: Sequence[Buffer], boundary: int, start: int) -> int:
    for low, high in sorted([(boundary, boundary), *((X.start, X.start + X.bytes) for X in taken)]):
        if start + length <= low:
            break
        start = max(start, -(-high // ALIGNMENT) * ALIGNMENT)
    return start


def place_buffers(body: Body, buffers: Sequence[Buffer], boundary: int = 0) -> int:
    """Give each buffer its `start`, and return the bytes that they need.

    The memory below `boundary` is faster. It goes to the buffers of the innermost loops, and no
    buffer crosses it.
    """
    graph = _merged(body)
    depths: dict[Buffer, int] = {}
    for statement, depth in walk(body):
        for buffer in (graph.leader(X.buffer) for X in statement.accesses if not X.buffer.pointer):
            depths[buffer] = max(depth, depths.get(buffer, 0))

    long = {graph.leader(X) for X in buffers if X.stacked and X.bytes > _LONGEST_FAST_STACK}

    def place(order: list[Buffer]) -> int:
        placed: set[Buffer] = set()
        for buffer in order:
            taken, first = [*graph.neighbours[buffer] & placed], boundary * (buffer in long)
            buffer.start = _first_fit(buffer.bytes, taken, boundary, first)
            placed.add(buffer)
        return max((buffer.start + buffer.bytes for buffer in order), default=0)

    # The largest first leave the fewest gaps.
    by_size = sorted(depths, key=lambda buffer: -buffer.bytes)
    end = place(by_size)
    if 0 < boundary < end and any(X.start >= boundary and X not in long for X in depths):
        end = place(sorted(by_size, key=lambda buffer: -depths[buffer]))
    for buffer in buffers:
        buffer.start = graph.leader(buffer).start
    return -(-end // ALIGNMENT) * ALIGNMENT
