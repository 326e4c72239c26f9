"""Check the structure of a MAT file before SciPy reads it.

SciPy trusts the sizes and type codes in the file: a damaged one can exhaust memory or crash the
process. Level 5 files are a tree of elements, each a type, a length and that many bytes.
"""

import math
import struct
import zlib
from collections.abc import Iterator

from .limits import MAX_BYTES, check_depth, check_entries, check_expanded

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = frozenset({1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18})
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17
_COMPLEX = 0x800
_DAMAGED = "not a valid MAT file: it is damaged or cut off."
_SAVE_AGAIN = "Save it again in MATLAB or Octave with save('name.mat', '-v7')."


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    position = 0
    while position < len(data):
        kind, size = struct.unpack_from(order + "II", data, position)
        if kind >> 16:  # a small element packs its length and contents into the tag
            kind, size, start, length = kind & 0xFFFF, kind >> 16, position + 4, 8
        else:
            start, length = position + 8, 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > min(len(data), position + length):
            raise ValueError(_DAMAGED)
        yield kind, data[start : start + size]
        position += length


def _count_entries(matrix: memoryview, order: str, depth: int) -> int:
    """The entries of a matrix element and of all that it holds."""
    check_depth(depth)
    parts = list(_elements(matrix, order))
    if not parts:
        return 0
    children = [part for kind, part in parts if kind == _MATRIX]
    plain = sum(kind in _PLAIN_TYPES for kind, _ in parts)
    (flags,) = struct.unpack_from(order + "I", parts[0][1])
    array_class, count = flags & 0xFF, 0
    sound = plain + len(children) == len(parts) > 1 and len(parts[0][1]) == 8
    if sound and array_class != _OPAQUE:
        shape = struct.unpack(f"{order}{len(parts[1][1]) // 4}i", parts[1][1])
        count = math.prod(shape)
        check_entries(count)
        sound = min(shape, default=-1) >= 0
        if array_class == _CELL:
            sound &= len(children) == count
        elif array_class not in (_STRUCT, _OBJECT, _FUNCTION):
            expected = (6 if array_class == _SPARSE else 4) + bool(flags & _COMPLEX)
            sound &= plain == len(parts) == expected
    if not sound:
        raise ValueError(_DAMAGED)
    return count + sum(_count_entries(child, order, depth + 1) for child in children)


def check(data: bytes) -> None:
    """Raise `ValueError` unless SciPy can safely be given these bytes."""
    if data.startswith((b"MATLAB 7.3", b"\x89HDF")) or data[124:128] in (b"\0\2IM", b"\2\0MI"):
        raise ValueError(f"this is a MATLAB v7.3 (HDF5) file, which is not read. {_SAVE_AGAIN}")
    if 0 in data[:4]:  # level 4: plain matrices, with no compression and no nesting
        return
    if data[126:128] not in (b"IM", b"MI"):
        raise ValueError(f"not a binary MAT file, or cut off. {_SAVE_AGAIN}")
    order = "<" if data[126:128] == b"IM" else ">"
    expanded = entries = 0
    try:
        for kind, part in _elements(memoryview(data)[_HEADER_BYTES:], order):
            if kind == _COMPRESSED:
                tag = zlib.decompressobj().decompress(part[:4096], 8)
                size = 8 + struct.unpack(order + "II", tag)[1]
                check_expanded(expanded := expanded + size)
                inflated = zlib.decompressobj().decompress(part, min(size, MAX_BYTES))
                kind, part = next(_elements(memoryview(inflated), order))
            if kind != _MATRIX:
                raise ValueError(_DAMAGED)
            check_entries(entries := entries + _count_entries(part, order, 1))
    except (struct.error, zlib.error):
        raise ValueError(_DAMAGED) from None
