"""NumPy's .npz: a zip archive of arrays. Nothing is unpickled."""

import json
import math
import zipfile
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from .limits import check_entries, check_expanded


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Any:
    with archive.open(member) as stream:
        first = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
            stream
        )
    if dtype.hasobject:
        # Harmless under a name that is not a block. As a block it is refused as not numeric.
        return np.array("a pickled object, which is never loaded", object)
    check_entries(math.prod(shape))
    if math.prod(shape) * dtype.itemsize > member.file_size:
        raise EOFError(f"{member.filename} is cut off")
    with archive.open(member) as stream:
        return npy.read_array(stream, allow_pickle=False)


def read(file: IO[bytes]) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(file) as archive:
            members = archive.infolist()
            # The zip reader never returns more than the sizes that are declared here.
            check_expanded(sum(member.file_size for member in members))
            values = {m.filename.removesuffix(".npy"): _read_member(archive, m) for m in members}
    except ValueError:
        raise
    except Exception as error:  # zip, zlib and the header parser each have their own
        raise ValueError(f"not a valid .npz file, or cut off ({error}).") from error
    if len(values) < len(members):
        raise ValueError("a name appears twice.")
    if values and all(name.startswith("arr_") for name in values):
        raise ValueError("the arrays have no names. Save them as np.savez(path, A=A, Q=Q, ...).")
    check_entries(sum(X.size for X in values.values()))
    return values


def write(file: IO[bytes], arrays: dict[str, np.ndarray], header: dict[str, Any]) -> None:
    values: dict[str, Any] = arrays | header | {"shapes": json.dumps(header["shapes"])}
    np.savez(file, **values)
