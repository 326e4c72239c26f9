"""Make sense of the names and values in a file, whatever its format."""

import difflib
import json
import math
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._game.affine import TERMS
from .._runtime.warnings import warn
from .limits import check_depth
from .variables import Unread

# Version 2 adds discrete time, version 3 offsets, additive noise and the discount, and version 4
# q0 and discount_rate. Everything is saved in the earliest version that holds it, for older
# releases.
FIRST_VERSION, DISCRETE_VERSION, TERMS_VERSION, FORMAT_VERSION = 1, 2, 3, 4
VERSION_OF_TERM = dict.fromkeys(TERMS, TERMS_VERSION) | {"q0": 4, "discount_rate": 4}

_HEADER = ("format_version", "kind", "dtype", "shapes")
# Names that put a game in discrete time, in their plain form.
TIME = ("TS", "DT", "DISCRETE")
_DESCRIPTIVE = frozenset({
    "author", "citation", "comment", "comments", "date", "description", "expect", "licence",
    "license", "name", "note", "notes", "reference", "source", "title", "units", "url",
})  # fmt: skip


class Header(NamedTuple):
    """What `save` records beside the arrays. A file from elsewhere has none of it."""

    version: int | None = None
    kind: str | None = None
    dtype: str | None = None
    shapes: dict[str, tuple[int, ...]] | None = None


def take_header(values: Mapping[str, Any]) -> tuple[Header, list[str]]:
    """The checked header, and the other names."""
    if "format_version" not in values:
        return Header(), list(values)

    def take(name: str) -> Any:
        value = values.get(name)
        return value.item() if isinstance(value, np.ndarray) and value.size == 1 else value

    version, kind, dtype, shapes = map(take, _HEADER)
    if not isinstance(version, int | float) or not 1 <= version < math.inf or version % 1:
        raise ValueError(f"format_version must be a whole number from 1; got {version!r:.40}.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"it has format version {version:.0f}, from a newer gtare-jax; this one reads up to "
            f"version {FORMAT_VERSION}. Upgrade gtare-jax."
        )
    try:
        shapes = json.loads(shapes) if isinstance(shapes, str) else shapes or {}
        shapes = {name: tuple(map(int, shape)) for name, shape in dict(shapes).items()}
    except (ValueError, TypeError, OverflowError, RecursionError):
        raise ValueError("the header's shapes are malformed.") from None
    if kind not in (None, "game", "solution") or dtype not in (None, "float32", "float64"):
        raise ValueError(f"the header has an unknown kind ({kind!r:.40}) or dtype ({dtype!r:.40}).")
    return Header(int(version), kind, dtype, shapes), [k for k in values if k not in _HEADER]


def plain(name: str) -> str:
    return "".join(name.split()).replace("_", "").upper()


def warn_of_unknown(unknown: Iterable[str], known: Collection[str], path: Path) -> None:
    by_plain = {plain(name): name for name in known}
    for name in sorted(unknown):
        if name.strip().lower() in _DESCRIPTIVE:
            continue
        # A digit typed as the letter that looks like it is the likeliest slip.
        typed = plain(name[:40])
        typed = typed[:1] + typed[1:].replace("L", "1").replace("I", "1")
        nearest = difflib.get_close_matches(typed, by_plain, n=2, cutoff=0.4)
        hint = " or ".join(by_plain[m] for m in nearest if abs(len(typed) - len(m)) <= 2)
        hint = f"Did you mean {hint}?" if hint else f"The names are {', '.join(known)}."
        warn(f"{path}: the unknown name {name!r:.40} is ignored. {hint}")


def as_array(name: str, value: Any, header: Header) -> np.ndarray:
    """A value as an array of real numbers, in the shape that the header gives if it fits."""
    first, depth = value, 0
    while isinstance(first, list) and first:
        first, depth = first[0], depth + 1
        check_depth(depth)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} is not a matrix: its rows differ in length.") from None
    if array.dtype.kind == "c":
        raise ValueError(f"{name} has complex entries; expected real ones.")
    if array.dtype.kind not in "fiub":
        array = _spelled_out(name, array)
    shape = (header.shapes or {}).get(name)
    if shape is not None:
        same = [size for size in shape if size != 1] == list(array.squeeze().shape)
        if same or array.size == 0 == math.prod(shape):
            return array.reshape(shape)
    return array


def _spelled_out(name: str, array: np.ndarray) -> np.ndarray:
    """Numbers from entries that include JSON's stand-ins for NaN and infinity."""
    entries = array.ravel().tolist()
    for entry in entries:
        if isinstance(entry, Unread):
            raise ValueError(f"{name} is {entry}. Store a matrix, or leave {name} out.")
        if not (entry is None or isinstance(entry, int | float)):
            raise ValueError(f"{name} must hold numbers, not text or other values: {entry!r:.40}.")
    try:
        return np.array(entries, float).reshape(array.shape)
    except OverflowError:
        raise ValueError(f"{name} has an entry beyond the range of float64.") from None


def without_empty(arrays: dict[str, np.ndarray], header: Header) -> dict[str, np.ndarray]:
    """`[]` is an absent block, unless it was saved as an array with no entries."""
    return {name: X for name, X in arrays.items() if X.size or name in (header.shapes or {})}


def merge_R21(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Replace R21 by its transpose R12. If both are given they must agree."""
    arrays = dict(arrays)
    if "R21" in arrays:
        R21 = arrays.pop("R21")
        transposed = R21.mT if R21.ndim > 1 else R21
        R12 = arrays.setdefault("R12", transposed)
        if min(R12.ndim, transposed.ndim) < 2:
            R12, transposed = R12.squeeze(), transposed.squeeze()
        rounding = 1e-7 * np.abs(R12).max()
        if R12.shape != transposed.shape or (np.abs(R12 - 1.0 * transposed) > rounding).any():
            raise ValueError("R21 is not the transpose of R12: correct one, or leave it out.")
    return arrays
