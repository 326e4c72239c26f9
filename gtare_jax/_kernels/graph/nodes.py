"""Arrays, the steps that compute them, and blocks of steps.

A step has the name and the parameters of a JAX primitive. Those that hold blocks differ from JAX's,
because a block reads outer arrays directly:

| step | inputs | arguments and results of a block |
| --- | --- | --- |
| `while` | the carry, whose first entry says whether to go on | the carry |
| `scan` | the carry, of length `carried`, and stacks | the carry, and a row of each stack |
| `cond` | the number of the branch | none, and the outputs |
| `reduce` | the arrays, and the start of each | two operands, and their combination |
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np


@dataclasses.dataclass(eq=False)
class Typed:
    shape: tuple[int, ...]
    dtype: np.dtype

    @functools.cached_property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclasses.dataclass(eq=False)
class Node(Typed):
    """An array of one problem."""

    constant: np.ndarray | None = None

    @classmethod
    def like(cls, X: Any) -> "Node":
        return cls(tuple(X.shape), np.dtype(X.dtype))

    @classmethod
    def of(cls, value: Any, dtype: Any) -> "Node":
        constant = np.asarray(value, dtype)
        return cls(constant.shape, constant.dtype, constant)


@dataclasses.dataclass(eq=False)
class Step:
    name: str
    inputs: Sequence[Node]
    outputs: Sequence[Node]
    params: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    blocks: Sequence["Block"] = ()

    @functools.cached_property
    def captured(self) -> list[Node]:
        """The outer arrays that its blocks read."""
        return list(dict.fromkeys(node for block in self.blocks for node in block.free()))

    @property
    def has_stacks(self) -> bool:
        most = max(len(self.inputs), len(self.outputs))
        return self.name == "scan" and most > self.params["carried"]

    @property
    def operands(self) -> list[Node]:
        return [*self.inputs, *self.captured]


@dataclasses.dataclass(eq=False)
class Block:
    arguments: Sequence[Node]
    steps: Sequence[Step]
    results: Sequence[Node]

    def free(self) -> list[Node]:
        """The arrays that it reads, and that are neither its own nor constant."""
        own = {*self.arguments, *(node for step in self.steps for node in step.outputs)}
        read = [*(node for step in self.steps for node in step.operands), *self.results]
        return [node for node in dict.fromkeys(read) if node not in own and node.constant is None]

    def walk(self) -> Iterator[Step]:
        """Every step, at any depth. A step comes before those of its blocks."""
        for step in self.steps:
            yield step
            for block in step.blocks:
                yield from block.walk()
