"""NumPy's .npz: a zip archive of arrays. Nothing is unpickled."""

import contextlib
import functools
import json
import math
import zipfile
from collections.abc import Collection, Iterator
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from .limits import Budget
from .variables import Variables, unread


@contextlib.contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        yield
    except ValueError:
        raise
    except Exception as error:  # zip, zlib and the header parser each have their own
        raise ValueError(f"not a valid .npz file, or cut off ({error}).") from error


@_reporting_damage()
def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, budget: Budget) -> np.ndarray:
    # The zip reader never returns more than the size that is declared here.
    budget.spend(size=member.file_size)
    with archive.open(member) as stream:
        first = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
            stream
        )
    if dtype.hasobject:
        return unread("a pickled object, such as None, which is never loaded")
    budget.spend(entries=math.prod(shape))
    if math.prod(shape) * dtype.itemsize > member.file_size:
        raise EOFError(f"{member.filename} is cut off")
    with archive.open(member) as stream:
        return npy.read_array(stream, allow_pickle=False)


def read(file: IO[bytes], _required: Collection[str]) -> Variables:
    with _reporting_damage():
        archive, budget = zipfile.ZipFile(file), Budget()
    readers = {
        member.filename.removesuffix(".npy"): functools.partial(
            _read_member, archive, member, budget
        )
        for member in archive.infolist()
    }
    if len(readers) < len(archive.infolist()):
        raise ValueError("a name appears twice.")
    if readers and all(name.startswith("arr_") for name in readers):
        raise ValueError("the arrays have no names. Save them as np.savez(path, A=A, Q=Q, ...).")
    return Variables(readers)


def write(file: IO[bytes], arrays: dict[str, np.ndarray], header: dict[str, Any]) -> None:
    values: dict[str, Any] = arrays | header | {"shapes": json.dumps(header["shapes"])}
    np.savez(file, **values)
