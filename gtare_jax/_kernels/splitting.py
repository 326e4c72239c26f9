"""Cut a function into kernels that are short enough to compile in seconds.

A compiler's time grows faster than a kernel's length. So a long run of steps becomes several
kernels, and a long loop or branch becomes a loop of XLA's around the kernels of its body. That loop
goes on while any problem does, and its kernels skip the others.
"""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Generic, NamedTuple, TypeAlias, TypeVar

from .graph.loops import as_while_loops
from .graph.nodes import Block, Node, Step
from .rules import RULES

# The length of a kernel, in entrywise operations. A step that writes a loop of its own counts as
# several. On a 2020 processor, a kernel of this length takes two to three seconds to compile.
LONGEST_KERNEL = 2000
_LOOP_LENGTH = 6


@dataclasses.dataclass(eq=False)
class Segment:
    """The work of one kernel."""

    mask: Node | None  # the flag of the problems that run it
    steps: list[Step] = dataclasses.field(default_factory=list)
    inputs: list[Node] = dataclasses.field(default_factory=list)
    outputs: list[Node] = dataclasses.field(default_factory=list)
    # The outputs that the other problems get too, as copies of an input, or else as zeros.
    kept: dict[Node, Node | None] = dataclasses.field(default_factory=dict)


Leaf = TypeVar("Leaf")


class OuterLoop(NamedTuple, Generic[Leaf]):
    """A `while` loop between kernels. The first entry of its carry is the mask of its body."""

    start: Sequence[Node]
    carry: Sequence[Node]
    body: "list[Leaf | OuterLoop[Leaf]]"  # of segments, and later of their launches
    following: Sequence[Node]
    outputs: Sequence[Node]


Pieces: TypeAlias = list[Segment | OuterLoop[Segment]]


def segments(pieces: Pieces) -> Iterator[Segment]:
    for piece in pieces:
        yield from [piece] if isinstance(piece, Segment) else segments(piece.body)


def _length(step: Step) -> int:
    cost = RULES[step.name].cost
    own = _LOOP_LENGTH if cost is None else min(cost, 1)
    return own + sum(_length(inner) for block in step.blocks for inner in block.steps)


def only_reshapes(step: Step) -> bool:
    """Between kernels an array is flat, so such a step needs no kernel."""
    in_order = step.name in ("reshape", "squeeze", "broadcast_in_dim", "slice")
    in_order &= not (step.name == "reshape" and step.params.get("dimensions"))
    return in_order and step.inputs[0].size == step.outputs[0].size


class _Splitter:
    def __init__(self, longest: int) -> None:
        self.longest = longest
        # Views, and what depends on constants alone, are repeated in each kernel that reads them.
        self.repeated: dict[Node, Step] = {}
        self.constants: set[Node] = set()
        self.between_kernels: set[Node] = set()

    def _is_repeated(self, step: Step) -> bool:
        cost = RULES[step.name].cost
        fixed = all(X.constant is not None or X in self.constants for X in step.inputs)
        if cost is None or not (fixed or cost == 0):
            return False
        self.repeated |= dict.fromkeys(step.outputs, step)
        self.constants.update(step.outputs if fixed else ())
        return True

    def stored(self, segment: Segment, node: Node, *, anew: bool = False) -> Node:
        """An array with the same entries, which is in memory after the segment."""
        while (step := self.repeated.get(node)) and only_reshapes(step):
            node = step.inputs[0]
        if anew or node.constant is not None or node in self.repeated:
            segment.steps.append(Step("reshape", [node], [node := Node.like(node)]))
        self.between_kernels.add(node)
        return node

    def _flag(self, segment: Segment, node: Node) -> Node:
        """A flag that is stored for all problems, and is false for those that the segment skips."""
        flag = self.stored(segment, node, anew=segment.mask is not None)
        segment.kept |= {flag: None} if segment.mask else {}
        return flag

    def _outer_loop(self, before: Segment, step: Step) -> OuterLoop[Segment]:
        (block,), used = step.blocks, step.params["used"]
        start = [self._flag(before, step.inputs[0])]
        start += [self.stored(before, node) for node in step.inputs[1:]]
        body, last = self.cut(block.steps, block.arguments[0])
        following = [self._flag(last, block.results[0])]
        for old, new, keep in zip(block.arguments[1:], block.results[1:], used[1:], strict=True):
            following.append(self.stored(last, new, anew=keep and new is not old))
            last.kept |= {following[-1]: old} if keep and new is not old else {}
        return OuterLoop(start, block.arguments, body, following, step.outputs)

    def cut(
        self, steps: Iterable[Step], mask: Node | None, all_loops: bool = False
    ) -> tuple[Pieces, Segment]:
        """The pieces that run the steps, and the last of them, which is a segment."""
        segment, filled = Segment(mask), 0
        pieces: Pieces = [segment]
        waiting = list(steps)[::-1]
        while waiting:
            step = waiting.pop()
            if self._is_repeated(step):
                continue
            length = _length(step)
            # Between kernels, each trip of a scan would copy its whole stacks.
            is_cut = (length > self.longest or all_loops) and not step.has_stacks
            if is_cut and step.name in ("cond", "scan"):
                waiting += as_while_loops(step)[::-1]
            elif is_cut and step.name == "while":
                pieces += [self._outer_loop(segment, step), segment := Segment(mask)]
                filled = 0
            else:
                if filled + length > self.longest:
                    pieces.append(segment := Segment(mask))
                    filled = 0
                segment.steps.append(step)
                filled += length
        return pieces, segment

    def complete(self, segment: Segment) -> None:
        """Add the repeated steps that a segment needs, and find its inputs."""
        steps: dict[Step, None] = {}

        def add(step: Step) -> None:
            if step not in steps:
                for node in step.operands:
                    if node in self.repeated:
                        add(self.repeated[node])
                steps[step] = None

        for step in segment.steps:
            add(step)
        segment.steps = list(steps)
        others = [node for node in (segment.mask, *segment.kept.values()) if node]
        segment.inputs = Block([], segment.steps, others).free()
        self.between_kernels.update(segment.inputs)


def split(block: Block, *, all_loops: bool) -> tuple[Pieces, list[Node]]:
    """The pieces that compute a block, and its results.

    With `all_loops`, even a short loop of the block itself is left to XLA.
    """
    splitter = _Splitter(LONGEST_KERNEL)
    pieces, last = splitter.cut(block.steps, None, all_loops)
    results = [splitter.stored(last, node) for node in block.results]
    for segment in segments(pieces):
        splitter.complete(segment)
    for segment in segments(pieces):
        defined = (node for step in segment.steps for node in step.outputs)
        segment.outputs = [node for node in defined if node in splitter.between_kernels]
    return pieces, results
