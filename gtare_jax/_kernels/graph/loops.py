"""Write a `cond` or a `scan` as `while` loops, the one kind of control flow between kernels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .nodes import Block, Node, Step


def _add(steps: list[Step], name: str, inputs: Sequence[Node], like: Any, **params: Any) -> Node:
    steps.append(Step(name, inputs, [Node.like(like)], params))
    return steps[-1].outputs[0]


def _zeros(steps: list[Step], like: Node) -> Node:
    return _add(steps, "broadcast_in_dim", [Node.of(0, like.dtype)], like, broadcast_dimensions=())


def _of_cond(step: Step) -> list[Step]:
    """Each branch is a loop that runs at most once, and overwrites the results so far."""
    steps: list[Step] = []
    no, (which,) = Node.of(False, bool), step.inputs
    branches = sorted(enumerate(step.blocks), key=lambda branch: len(branch[1].steps))
    if branches[0][1].steps:
        results = [_zeros(steps, X) for X in step.outputs]
    else:
        results = branches.pop(0)[1].results
    for number, block in branches:
        chosen = _add(steps, "eq", [which, Node.of(number, which.dtype)], no)
        carry = [Node.like(X) for X in (no, *results)]
        outputs = step.outputs if block is branches[-1][1] else list(map(Node.like, results))
        body = Block(carry, block.steps, [no, *block.results])
        params = {"used": [False] + [True] * len(outputs)}
        steps.append(Step("while", [chosen, *results], [Node.like(no), *outputs], params, [body]))
        results = outputs
    return steps


def _of_scan(step: Step) -> list[Step]:
    """The carry gains a counter."""
    (body,), length = step.blocks, step.params["length"]
    zero, one, last = (Node.of(k, np.int32) for k in (0, 1, length - 1))
    go, trip, steps = Node.of(length > 0, bool), Node.like(zero), list(body.steps)
    onward = _add(steps, "lt", [trip, last], go), _add(steps, "add", [trip, one], trip)
    loop = Block([Node.like(go), trip, *body.arguments], steps, [*onward, *body.results])
    outputs = [Node.like(go), Node.like(trip), *step.outputs]
    params = {"used": [False, False, *step.params["used"]]}
    return [Step("while", [go, zero, *step.inputs], outputs, params, [loop])]


def as_while_loops(step: Step) -> list[Step]:
    """Steps that compute the outputs of a `cond`, or of a `scan` without stacks."""
    return _of_cond(step) if step.name == "cond" else _of_scan(step)
