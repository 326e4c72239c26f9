"""Decide when a kernel loads its inputs and stores its outputs.

An input is loaded just before its first use, and an output is stored once it exists. The stacks of
a scan pass one row at a time, so that the work space does not grow with their length.
"""

import collections
import math
from collections.abc import Container, Iterator, Sequence
from typing import NamedTuple

from .graph.nodes import Block, Node, Step
from .splitting import Segment, only_reshapes


class Window(NamedTuple):
    """Consecutive entries of one of a launch's inputs or outputs."""

    place: int | None  # of that array; `None` if it is empty
    whole: int  # its size
    start: int = 0
    direction: int = 0  # 1 or -1, if each trip of the scan moves on by the window's size


def places(nodes: Sequence[Node]) -> dict[Node, int]:
    """The number of each array among a launch's inputs or outputs. Empty arrays are not passed."""
    return {node: k for k, node in enumerate(node for node in nodes if node.size)}


def _load(node: Node, window: Window) -> Step:
    return Step("input", [], [node], {"window": window})


def _store(node: Node, window: Window) -> Step:
    return Step("output", [node], [], {"window": window})


def _start_of_rows(step: Step) -> int | None:
    """Where its result begins, if the step only cuts whole rows out of an array."""
    if step.name != "slice" or step.params["strides"] is not None:
        return None
    (x,), (out,) = step.inputs, step.outputs
    is_cut = 0 < out.size < x.size and out.shape[1:] == x.shape[1:]
    return int(step.params["start_indices"][0]) * math.prod(x.shape[1:]) if is_cut else None


class _Transfers:
    def __init__(self, segment: Segment) -> None:
        inputs = places(segment.inputs)
        self.sources = {X: Window(inputs.get(X), X.size) for X in segment.inputs}
        self.targets = collections.defaultdict(list)
        for X, k in places(segment.outputs).items():
            self.targets[X].append(Window(k, X.size))
        self.uses = collections.Counter(X for step in segment.steps for X in step.operands)
        # The steps that give arrays of the inputs, which are written only if something reads them.
        self.waiting = {X: _load(X, window) for X, window in self.sources.items()}

    def _is_part_of_an_input(self, step: Step) -> bool:
        if not (step.inputs and step.inputs[0] in self.sources) or step.outputs[0] in self.targets:
            return False
        window, out, start = self.sources[step.inputs[0]], step.outputs[0], _start_of_rows(step)
        if start is not None:
            self.sources[out] = window._replace(start=window.start + start)
            self.waiting[out] = _load(out, self.sources[out])
        elif only_reshapes(step):
            self.sources[out], self.waiting[out] = window, step
        return out in self.sources

    def _is_only_stored(self, step: Step) -> bool:
        """If it joins rows that nothing reads, each part is stored in its place instead."""
        out = step.outputs[0]
        if step.name != "concatenate" or step.params["dimension"] or self.uses[out]:
            return False
        if any(X.constant is not None or X in self.sources for X in step.inputs):
            return False
        start = 0
        for X in step.inputs:
            self.targets[X] += [each._replace(start=start) for each in self.targets[out] if X.size]
            self.uses[X] -= 1
            start += X.size
        return True

    def _by_rows(self, scan: Step) -> Step:
        (body,), carried = scan.blocks, scan.params["carried"]
        direction = -1 if scan.params["reverse"] else 1
        pairs = list(enumerate(zip(scan.inputs, body.arguments, strict=True)))
        loads = {
            k: _load(row, self.sources[X]._replace(direction=direction))
            for k, (X, row) in pairs[carried:]
            if X.size and X in self.sources
        }
        pairs = list(enumerate(zip(scan.outputs, body.results, strict=True)))
        stores = {
            k: [_store(row, each._replace(direction=direction)) for each in self.targets[X]]
            for k, (X, row) in pairs[carried:]
            if X.size and not self.uses[X]
        }

        def without(taken: Container[int], nodes: Sequence[Node]) -> list[Node]:
            return [X for k, X in enumerate(nodes) if k not in taken]

        steps = [*loads.values(), *body.steps, *(each for k in stores for each in stores[k])]
        body = Block(without(loads, body.arguments), steps, without(stores, body.results))
        inputs, outputs = without(loads, scan.inputs), without(stores, scan.outputs)
        return Step("scan", inputs, outputs, scan.params, [body])

    def _with_its_inputs(self, step: Step) -> Iterator[Step]:
        for node in step.operands:
            if node in self.waiting:
                yield from self._with_its_inputs(self.waiting.pop(node))
        yield step

    def steps(self, steps: Sequence[Step]) -> Iterator[Step]:
        steps = [step for step in steps if not self._is_part_of_an_input(step)]
        for step in [step for step in steps if not self._is_only_stored(step)]:
            step = self._by_rows(step) if step.name == "scan" else step
            yield from self._with_its_inputs(step)
            for node in step.outputs:
                yield from (_store(node, window) for window in self.targets.get(node, ()))


def with_transfers(segment: Segment) -> Block:
    """The segment's steps, among which are those named `input` and `output`."""
    return Block([], list(_Transfers(segment).steps(segment.steps)), [])
