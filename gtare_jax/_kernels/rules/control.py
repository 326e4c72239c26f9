"""Loops and branches.

A team follows its own problem's path. The problems in a register follow every path that any of them
takes, and a mask keeps the results of those that should not have.
"""

from collections.abc import Sequence

import numpy as np

from ..code.indices import ONLY_ENTRY, Index, Offset
from ..code.statements import Body, Choice, Loop
from ..code.values import Value
from ..code.writer import Rule, Writer
from ..graph.nodes import Step
from .entrywise import select
from .joins import undefined
from .views import by_axes


def _within_mask(w: Writer, condition: str) -> str:
    """A variable for the condition, which is false for a problem that is masked already."""
    name = w.name("m")
    w.emit(f"V<bool> {name} = {condition}{f' & {w.mask}' if w.mask else ''};")
    return name


def _where(w: Writer, mask: str, new: Value, old: Value) -> Value:
    """`new` for the problems of the mask, and `old` for the others in their register."""
    if not w.in_lanes or new is old:
        return new
    return select(w, Value((), np.dtype(bool), lambda _: mask), new, old)


def _assign_all(w: Writer, targets: Sequence[Value], xs: Sequence[Value]) -> None:
    """Assign at once, though the values may read the targets."""
    changed = [(target, x) for target, x in zip(targets, xs, strict=True) if x is not target]
    for target, x in [(target, w.copy(x)) for target, x in changed]:
        w.assign(target, x)


def _while(w: Writer, step: Step, xs: list[Value]) -> list[Value]:
    go = _within_mask(w, w.scalar(w.copy(xs[0])).at(ONLY_ENTRY))
    carry = [w.copy(x) for x in xs[1:]]
    loop, flag = Loop(f"ROLLED while (any({go}))", []), Value((), xs[0].dtype, lambda _: go)
    w.body.append(loop)
    with w.nested(loop.body, go if w.in_lanes else None):
        onward, *found = w.run(step.blocks[0], [flag, *carry])
        onward = w.copy(onward).at(ONLY_ENTRY)
        each = zip(found, carry, step.params["used"][1:], strict=True)
        _assign_all(w, carry, [_where(w, go, new, old) if used else new for new, old, used in each])
        w.emit(f"{go} &= {onward};")
    return [flag, *carry]


def _counter(w: Writer, step: Step, k: int, trip: str) -> Value | None:
    """Entry k of a scan's carry as a function of the trip, if it only counts the trips.

    It is then known to be the same for all the problems in a register.
    """
    (body,), start = step.blocks, step.inputs[k]
    if start.constant is None or start.shape or start.dtype.kind != "i":
        return None
    for inner in body.steps:
        if inner.name == "add" and inner.outputs[0] is body.results[k]:
            counter, increment = inner.inputs
            if counter is body.arguments[k] and increment.constant is not None:
                value = f"{int(start.constant)} + {int(increment.constant)} * Long({trip})"
                return w.scalar(Value((), start.dtype, lambda _, value=value: value, True))
    return None


def _scan(w: Writer, step: Step, xs: list[Value]) -> list[Value]:
    (body,), count, length = step.blocks, step.params["carried"], step.params["length"]
    carry = [w.copy(x) for x in xs[:count]]
    stacks = [undefined(w, like) for like in step.outputs[count:]]
    if length == 0:
        return [*carry, *stacks]
    trip = w.name("t")
    now = Offset.below(length, f"({length - 1} - {trip})" if step.params["reverse"] else trip)
    loop = Loop(f"ROLLED for (Place {trip} = 0; {trip} < {length}; ++{trip})", [])
    w.body.append(loop)
    with w.nested(loop.body, w.mask):
        state = [_counter(w, step, k, trip) or x for k, x in enumerate(carry)]
        rows = [by_axes(w, X, X.shape[1:], lambda axes: [now, *axes]) for X in xs[count:]]
        outer, w.row = w.row, now
        found = w.run(body, [*state, *(w.scalar(X) if X.size == 1 else X for X in rows)])
        w.row = outer
        for X, row in zip(stacks, found[count:], strict=True):
            w.assign(X, row, lambda index, X=X: Index.of_axes(X.shape, [now, *index.axes]))
            if X.buffer:
                X.buffer.stacked = True
        _assign_all(w, carry, found[:count])
    return [*carry, *stacks]


def _cond(w: Writer, step: Step, xs: list[Value]) -> list[Value]:
    which = w.copy(xs[0]).at(ONLY_ENTRY)
    targets = [undefined(w, like) for like in step.outputs]
    branches: list[tuple[str, Body]] = []
    for number, block in enumerate(step.blocks):
        mask, body = _within_mask(w, f"flag({which} == {number})"), []
        with w.nested(body, mask if w.in_lanes else None):
            for target, x in zip(targets, w.run(block), strict=True):
                # A later branch overwrites what the first gives to the wrong problems.
                w.assign(target, _where(w, mask, x, target) if number else x)
        if w.in_lanes:
            w.body.append(Choice([(f"if (any({mask}))", body), ("else", [])]))
        else:
            test = f"if ({mask})" if number < len(step.blocks) - 1 else ""
            branches.append((f"else {test}" if number else test, body))
    w.body += [Choice(branches)] if branches else []
    return targets


RULES = {"while": Rule(_while), "scan": Rule(_scan), "cond": Rule(_cond)}
