"""Sums, maxima and the like along axes. The order of the terms depends on the team alone."""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from ..code.indices import ONLY_ENTRY, Index, Offset
from ..code.values import Value, type_name
from ..code.writer import Rule, Writer
from ..graph.nodes import Node, Step
from .entrywise import COMBINATIONS
from .views import reshaped, transposed

WARP = 32
# Up to this many terms, each thread adds all of them sooner than a team could share the sum.
_MOST_UNSHARED = 4
_PARTS, _FEWEST_IN_PARTS = 4, 48

# From the variables of the totals so far and of the next terms, the new totals.
Combine: TypeAlias = Callable[[list[str], list[str]], list[str]]


def _neutral(kind: str, dtype: np.dtype) -> np.ndarray:
    if kind not in ("max", "min"):
        return np.full((), kind in ("mul", "and")).astype(dtype)
    ends = (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return np.full((), ends[kind == "min"], dtype)


def _totals(w: Writer, starts: Sequence[Value]) -> list[str]:
    names = [w.name("a") for _ in starts]
    for name, start in zip(names, starts, strict=True):
        value = w.read(start, ONLY_ENTRY, varying=True)
        w.emit(f"{type_name(start.dtype, False)} {name} = {value};")
    return names


def _accumulate(w: Writer, totals: list[str], terms: list[str], combine: Combine) -> None:
    for total, new in zip(totals, combine(totals, terms), strict=True):
        w.emit(f"{total} = {new};")


def _by_each_thread(
    w: Writer, step: Step, xs: Sequence[Value], starts: Sequence[Value], combine: Combine
) -> list[Value]:
    """Each entry of the result is one thread's work. A single entry is every thread's."""
    shape, axes = xs[0].shape, sorted(step.params["axes"])
    order = [k for k in range(len(shape)) if k not in axes] + axes
    xs, inner = [transposed(w, x, order) for x in xs], tuple(shape[k] for k in axes)
    targets, out = [w.storage(like) for like in step.outputs], step.outputs[0]
    in_order = all(x.in_order for x in xs)
    loop = w.each if out.size > 1 else w.serially
    with w.statement(*(X.buffer for X in targets if X.buffer)), loop(out.shape, in_order) as outer:
        totals = _totals(w, starts)
        if xs[0].size:
            with w.serially(inner, in_order) as index:
                place = Index(xs[0].shape, outer.flat * math.prod(inner) + index.flat)
                if not in_order:
                    place = Index.of_axes(place.shape, [*outer.axes, *index.axes])
                _accumulate(w, totals, [w.read(x, place, varying=True) for x in xs], combine)
        for target, total in zip(targets, totals, strict=True):
            w.emit(f"{w.entry(target, outer)} = {total};")
    return targets


def _by_the_team(
    w: Writer, x: Value, out: Node, start: Value, kind: str, combine: Combine
) -> Value:
    """Each thread reduces its own entries, each warp its threads', and all threads the warps'."""
    with w.statement():
        (total,) = _totals(w, [start])
        with w.each(x.shape) as index:
            _accumulate(w, [total], [w.read(x, index)], combine)
        if x.dtype == bool:
            w.emit(f"{total} = {'all' if kind == 'and' else 'any'}_in_warp({total});")
        else:
            name, (new,) = type_name(x.dtype), combine(["x"], ["y"])
            w.emit(f"{total} = across_warp({total}, []({name} x, {name} y) {{ return {new}; }});")
    if w.team > WARP:
        warps = w.in_memory(Node((w.team // WARP,), x.dtype))
        assert warps.buffer is not None
        with w.statement(warps.buffer):
            mine = Index(warps.shape, Offset.below(warps.size, f"member() / {WARP}"))
            w.emit(f"if (member() % {WARP} == 0) {w.entry(warps, mine)} = {total};")
        with w.statement():
            (total,) = _totals(w, [start])
            with w.serially(warps.shape) as index:
                _accumulate(w, [total], [w.read(warps, index)], combine)
    return Value(out.shape, out.dtype, lambda _: total)


def _in_four_parts(w: Writer, x: Value, out: Node, start: Value, combine: Combine) -> Value:
    """One total would make each addition wait for the last. A CPU can overlap four."""
    target, rounds = w.storage(out), x.size // _PARTS
    with w.statement():
        totals = _totals(w, [start] * _PARTS)
        with w.serially((rounds,)) as index:
            for k, total in enumerate(totals):
                _accumulate(
                    w, [total], [w.read(x, Index(x.shape, index.flat * _PARTS + k))], combine
                )
        rest = (Index(x.shape, Offset(constant=k)) for k in range(rounds * _PARTS, x.size))
        for term in [*totals[1:], *(w.read(x, index) for index in rest)]:
            _accumulate(w, totals[:1], [term], combine)
        w.emit(f"{w.entry(target, ONLY_ENTRY)} = {totals[0]};")
    return target


def _simple(kind: str) -> Rule:
    def combine(totals: list[str], terms: list[str]) -> list[str]:
        return [COMBINATIONS[kind].format(*totals, *terms)]

    def write(w: Writer, step: Step, xs: list[Value]) -> Value | list[Value]:
        (x,), (out,) = xs, step.outputs
        if x.size == out.size:
            return reshaped(w, x, out.shape)
        start = w.constant(_neutral(kind, x.dtype))
        if w.team > 1 and out.size == 1 and x.size > _MOST_UNSHARED:
            return _by_the_team(w, x, out, start, kind, combine)
        if (
            w.in_lanes
            and out.size == 1
            and x.size >= _FEWEST_IN_PARTS
            and x.in_order
            and not x.uniform
        ):
            return _in_four_parts(w, x, out, start, combine)
        return _by_each_thread(w, step, xs, [start], combine)

    return Rule(write)


def _reduce(w: Writer, step: Step, xs: list[Value]) -> list[Value]:
    """A reduction of several arrays at once, by a function of their entries."""
    (block,), count = step.blocks, len(step.outputs)

    def combine(totals: list[str], terms: list[str]) -> list[str]:
        named = zip(block.arguments, totals + terms, strict=True)
        given = [Value((), like.dtype, lambda _, name=name: name) for like, name in named]
        return _totals(w, w.run(block, given))

    return _by_each_thread(w, step, xs[:count], xs[count:], combine)


RULES = {
    "reduce_sum": _simple("add"),
    "reduce_prod": _simple("mul"),
    **{f"reduce_{kind}": _simple(kind) for kind in ("max", "min", "and", "or")},
    "reduce": Rule(_reduce),
}
