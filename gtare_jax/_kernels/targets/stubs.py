"""Make a CPU's kernel known to XLA before it is built, so that only its first run waits."""

import atexit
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
_REGISTERING = threading.Lock()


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
def _registered(kernel: Promised) -> Any:
    """The cache keeps the returned function alive for XLA."""
    stub, lock = loaded(kernel.stub), threading.Lock()
    stub.gtare_error.restype = ctypes.c_void_p
    provide = functools.cache(lambda: stub.gtare_set_kernel(loaded(kernel.build()).gtare_kernel))

    @_Handler
    def builder(frame: int) -> int | None:
        try:
            with lock:
                provide()
        # XLA would take any exception that escapes for a success.
        except BaseException as error:
            message = f"A kernel could not be built: {error!r}"
            return stub.gtare_error(ctypes.c_void_p(frame), message.encode())
        return None

    stub.gtare_set_builder(builder)
    # A program whose result nobody waits for may still be running when Python ends.
    atexit.register(stub.gtare_set_builder, None)
    jax.ffi.register_ffi_target(kernel.name, jax.ffi.pycapsule(stub.gtare_stub), platform="cpu")
    return builder


def register(kernel: Promised) -> None:
    # XLA refuses a second function for one name.
    with _REGISTERING:
        _registered(kernel)
