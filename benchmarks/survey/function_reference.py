"""Draw the problems for a function, and find what is true of each."""

import hashlib
import inspect
import os
import pickle
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import flint
import numpy as np

from ..workload import Blocks
from . import exact, exact_loops
from .exact import Wide
from .exact_loops import Answer, Data, Part
from .exact_plans import Unfinished
from .families import Generator
from .function_families import FAMILIES
from .shape import Shape

BITS = 512
# The step of a difference quotient, relative to each entry.
_STEP = 2.0**-128
# One direction could happen to be one in which the result hardly changes.
_DIRECTIONS = 3
_SYMMETRIC = ("Q", "R11", "R22", "W", "q", "r")


class Row(NamedTuple):
    """How to judge one function."""

    draw: Callable[[Generator, Shape, str], Blocks]
    # It takes a batch of blocks, their shape and `throw`, and gives a list of results.
    call: Callable[[Blocks, Shape, bool], list[Any]]
    reference: Callable[..., Answer | None]
    shapes: list[Shape]
    # Whether it is a maximum, whose derivative jumps where two candidates tie.
    kinked: bool = False
    differentiable: bool = True
    # The tolerance that the function states for float64, if that is not the usual one.
    least_tolerance: float = 0


class Truth(NamedTuple):
    parts: list[np.ndarray]
    scales: list[float]  # what the error of each part is relative to
    movement: float  # how far one rounding of the data moves the parts, on those scales
    # The loss is the sum of the parts' entries, times these.
    weights: list[np.ndarray]
    slopes: np.ndarray  # its derivative in each direction, or NaN if it has none
    slope_movement: float


class Case(NamedTuple):
    """A problem as it is stored in its precision, and the truth about those numbers."""

    family: str
    number: int  # within its family
    blocks: Blocks
    truth: Truth | None  # `None` if there is no answer, as for a loop that is not stable
    judged: bool = True  # whether the reference came to an end


def tolerance(shape: Shape) -> float:
    return 4 * shape.eps**0.5


def slope_tolerance(shape: Shape) -> float:
    return shape.eps**0.25 / 2


def slope_error(found: np.ndarray, slopes: np.ndarray, shape: Shape) -> float:
    """The loss is about 1, so slopes below the tolerance of a value count as that large."""
    error = np.linalg.norm(found - slopes) / max(np.linalg.norm(slopes), tolerance(shape))
    return float(error) if np.isfinite(error) else np.inf


def _mirrored(name: str, X: np.ndarray) -> np.ndarray:
    return np.triu(X) + np.triu(X, 1).mT if name in _SYMMETRIC else X


def direction(blocks: Blocks, seed: int) -> Blocks:
    """Each entry times a number of size 1/2 to 1. The rows of transitions keep their sums."""
    rng, found = np.random.default_rng(seed), {}
    for name, X in blocks.items():
        factors = rng.choice([-1, 1], X.shape) * rng.integers(512, 1025, X.shape) / 1024
        X = _mirrored(name, factors * X)
        found[name] = X - np.diag(X.sum(1)) if name == "transitions" else X
    return found


def _widened(terms: list[np.ndarray]) -> Any:
    if terms[0].ndim > 2:
        return [_widened(list(layer)) for layer in zip(*terms, strict=True)]
    first, *others = (Wide(X if X.ndim == 2 else X.reshape(-1, 1)) for X in map(np.asarray, terms))
    return sum(others, first)


def widen(blocks: Blocks, *changes: Blocks) -> Data:
    """The exact sum of the blocks and the changes."""
    return {name: _widened([X, *(x[name] for x in changes)]) for name, X in blocks.items()}


def _times(factor: float, change: Blocks) -> Blocks:
    return {name: factor * X for name, X in change.items()}


def _roundings(blocks: Blocks, shape: Shape, count: int, seed: int) -> list[Blocks]:
    """So many roundings of each entry in a random direction, and their opposite."""
    change = direction(blocks, _DIRECTIONS + seed)
    return [_times(sign * count * shape.eps / 2, change) for sign in (1, -1)]


def _if_known(reference: Callable[..., Any], *arguments: Any) -> Answer | None:
    try:
        return reference(*arguments)
    except (Unfinished, ZeroDivisionError):
        return None


def survives(reference: Callable[..., Any], blocks: Blocks, shape: Shape) -> bool:
    """Whether there is an answer after each of several trials of a hundred roundings."""
    changes = (x for seed in range(4) for x in _roundings(blocks, shape, 100, seed))
    with flint.ctx.workprec(BITS):
        return all(_if_known(reference, widen(blocks, change), shape) for change in changes)


def _differences(answer: Answer, other: Answer | None) -> list[np.ndarray]:
    def difference(X: Wide, Y: Wide) -> np.ndarray:
        if np.isfinite(X.norm() + Y.norm()):
            return (Y - X).rounded()
        return np.where(X.rounded() == Y.rounded(), 0, np.inf)

    if other is None:
        return [np.full(part.value.rounded().shape, np.inf) for part in answer.parts]
    return [difference(a.value, b.value) for a, b in zip(answer.parts, other.parts, strict=True)]


def _scale(part: Part, movement: float, shape: Shape) -> float:
    """Its size. If it is zero but for rounding, it may be off by one rounding of its terms."""
    size = float(np.linalg.norm(part.value.rounded())) if part.size is None else part.size
    if np.isinf(size):
        return 1.0
    floor = shape.eps * part.terms / tolerance(shape)
    is_zero = size <= max(movement, 1e-60 * part.terms)
    return max(size, is_zero * floor, float(np.finfo(shape.dtype).tiny) / shape.eps)


def _truth(row: Row, blocks: Blocks, shape: Shape) -> Truth | None:
    if (answer := row.reference(widen(blocks), shape)) is None:
        return None
    steps = [_times(_STEP, direction(blocks, k)) for k in range(_DIRECTIONS * row.differentiable)]

    def quotients(at: Answer, *changes: Blocks) -> list[list[np.ndarray]]:
        moved = (
            _if_known(row.reference, widen(blocks, *changes, step), shape, at) for step in steps
        )
        return [[X / _STEP for X in _differences(at, other)] for other in moved]

    changes, first = _roundings(blocks, shape, 1, 0), quotients(answer)
    rounded = [_if_known(row.reference, widen(blocks, change), shape) for change in changes]
    moves = [_differences(answer, other) for other in rounded]
    moves += [[shape.eps / 2 * X for X in quotient] for quotient in first]
    moves = np.max([list(map(np.linalg.norm, move)) for move in moves], 0)
    scales = [_scale(*pair, shape) for pair in zip(answer.parts, moves, strict=True)]
    parts, rng = [part.value.rounded() for part in answer.parts], np.random.default_rng(0)
    limit = float(np.finfo(shape.dtype).max) ** 0.5
    weights = [
        (rng.choice([-1, 1], X.shape) * (1 / limit < scale < limit) / scale).astype(shape.dtype)
        for X, scale in zip(parts, scales, strict=True)
    ]

    def slopes(found: list[list[np.ndarray]]) -> np.ndarray:
        return np.array([sum(map(np.vdot, weights, quotient)) for quotient in found])

    exact_slopes, slope_movement = slopes(first), 0.0
    for other, change in zip(rounded, changes, strict=True):
        moved = slopes(quotients(other, change)) if other else np.inf
        slope_movement = max(slope_movement, slope_error(moved, exact_slopes, shape))
    exists = all(np.isfinite(X).all() for X in (*parts, exact_slopes))
    if not exists or (row.kinked and slope_movement > slope_tolerance(shape) / 10):
        exact_slopes = np.full_like(exact_slopes, np.nan)
    return Truth(parts, scales, max(moves / scales), weights, exact_slopes, slope_movement)


def examine(row: Row, family: str, number: int, blocks: Blocks, shape: Shape) -> Case:
    try:
        with flint.ctx.workprec(BITS), np.errstate(all="ignore"):
            return Case(family, number, blocks, _truth(row, blocks, shape))
    except (Unfinished, ZeroDivisionError):
        return Case(family, number, blocks, None, judged=False)


def problem(row: Row, shape: Shape, family: str, number: int, seed: int = 0) -> Blocks:
    """The blocks of one problem of the survey."""
    rng = np.random.default_rng([seed, zlib.crc32(family.encode()), number, *shape])
    drawn = row.draw(rng, shape, family)
    return {name: np.asarray(_mirrored(name, X), shape.dtype) for name, X in drawn.items()}


def cases(row: Row, shape: Shape, count: int, seed: int, folder: Path | None) -> list[Case]:
    """So many of each family. A folder keeps them until they or their references change."""
    drawn = [(f, k, problem(row, shape, f, k, seed)) for f in FAMILIES for k in range(count)]
    if folder is None:
        return [examine(row, *each, shape) for each in drawn]
    sources = [inspect.getfile(code) for code in (exact, exact_loops, row.reference, examine)]
    data = [X.tobytes() for *_, blocks in drawn for X in blocks.values()]
    code = hashlib.sha256(b"".join([*(Path(name).read_bytes() for name in sources), *data]))
    path = folder / f"{row.reference.__name__}-{shape.discrete:d}{code.hexdigest()[:16]}.pickle"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        # Another process may be reading the folder.
        unfinished = path.with_suffix(f".{os.getpid()}")
        unfinished.write_bytes(pickle.dumps([examine(row, *each, shape) for each in drawn]))
        unfinished.replace(path)
    return pickle.loads(path.read_bytes())
