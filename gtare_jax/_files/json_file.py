"""JSON: one object, with matrices as lists of rows. NaN is `null`."""

import json
import re
from collections.abc import Collection
from typing import IO, Any

import numpy as np

from .limits import MAX_JSON_BYTES, check_depth

_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))


def _check_size(size: int) -> None:
    if size > MAX_JSON_BYTES:
        raise ValueError(f"JSON is limited to {MAX_JSON_BYTES >> 20} MiB. Use .npz for more.")


def _decode(data: bytes) -> str:
    encoding = json.detect_encoding(data)
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise ValueError(f"the text is cut off, or is not valid {encoding}.") from None
        # A legacy code page can only show in descriptive text: names and numbers are ASCII.
        return data.decode("latin-1")


def _depth(text: str) -> int:
    brackets = _STRING.sub(b"", text.encode("ascii", "ignore")).translate(None, _NOT_BRACKETS)
    opening = np.isin(np.frombuffer(brackets, np.uint8), list(b"[{"))
    return int(np.cumsum(2 * opening.astype(np.int8) - 1, dtype=np.int32).max(initial=0))


def _refuse_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values = {}
    for name, value in pairs:
        if name in values:
            raise ValueError(f"the name {name!r:.40} appears twice.")
        values[name] = value
    return values


def read(file: IO[bytes], _required: Collection[str]) -> dict[str, Any]:
    _check_size(file.seek(0, 2))
    file.seek(0)
    text = _decode(file.read())
    check_depth(_depth(text))
    try:
        values = json.loads(text, object_pairs_hook=_refuse_repeats)
    except json.JSONDecodeError as error:
        cut_off = not text[error.pos :].strip() or error.msg.startswith("Unterminated")
        found = text[error.pos : error.pos + 12]
        hint = " (JSON has no comments or trailing commas)" if found[:1] in "/#%]}" else ""
        cause = "it is cut off" if cut_off else f"{error.msg}, at {found!r}{hint}"
        raise ValueError(
            f"not valid JSON at line {error.lineno}, column {error.colno}: {cause}."
        ) from None
    if not isinstance(values, dict):
        raise ValueError('expected one JSON object of named blocks, like {"A": ..., "Q": ...}.')
    return values


def to_text(arrays: dict[str, np.ndarray], header: dict[str, Any]) -> str:
    """Strict JSON, one name to a line. Infinity is a number too large for any float."""
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in header.items()]
    for name, X in arrays.items():
        numbers = json.dumps(X.tolist()).replace("NaN", "null").replace("Infinity", "1e999")
        lines.append(f"{json.dumps(name)}: {numbers}")
    return "{\n " + ",\n ".join(lines) + "\n}\n"


def write(file: IO[bytes], arrays: dict[str, np.ndarray], header: dict[str, Any]) -> None:
    data = to_text(arrays, header).encode()
    _check_size(len(data))
    file.write(data)
