"""Make a CPU's kernel known to XLA before it is built, so that only its first run waits."""

import ctypes
import dataclasses
import functools
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

SOURCE = '#define LANE_BYTES 8\n#include "stub.h"'
_Handler = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)


def loaded(code: bytes) -> ctypes.CDLL:
    """A new copy of a library."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "kernel.so")
        path.write_bytes(code)
        return ctypes.CDLL(str(path))


@dataclasses.dataclass(frozen=True)
class Promised:
    name: str  # which must determine the kernel
    stub: bytes = dataclasses.field(compare=False)  # what `SOURCE` compiles to
    build: Callable[[], bytes] = dataclasses.field(compare=False)


@functools.cache
def register(kernel: Promised) -> Any:
    """Register it under its name. The cache keeps the returned function alive for XLA."""
    stub, lock = loaded(kernel.stub), threading.Lock()
    stub.gtare_error.restype = ctypes.c_void_p

    @functools.cache
    def built() -> Any:
        run = _Handler(("gtare_kernel", loaded(kernel.build())))
        stub.gtare_forward_to(run)
        return run

    def first_call(frame: int) -> int | None:
        try:
            with lock:
                run = built()
        # XLA would take any exception that escapes for a success.
        except BaseException as error:
            message = f"A kernel could not be built: {error!r}"
            return stub.gtare_error(ctypes.c_void_p(frame), message.encode())
        return run(frame)

    function = _Handler(first_call)
    stub.gtare_forward_to(function)
    jax.ffi.register_ffi_target(kernel.name, jax.ffi.pycapsule(stub.gtare_stub), platform="cpu")
    return function
