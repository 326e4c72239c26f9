"""Find the engine's library for this processor, and hand its functions to XLA."""

import ctypes
import functools
import importlib.resources
import os
from typing import Any, NamedTuple

import jax

# Set it to the name of an instruction set to use that one, or to "none".
_CHOICE = "GTARE_INSTRUCTIONS"
# The engine has the same number. Raise both whenever a handler's buffers or options change.
BINDING_VERSION = 2
HANDLERS = (
    "first_stage",
    "newton",
    "fallback",
    "tangent",
    "cotangent",
    "accuracy",
    "lyapunov",
    "stability",
)
_REINSTALL = "install gtare-jax again with pip's --force-reinstall --no-cache-dir --no-deps."
_REMEDY = f"To get it, install a C++17 compiler (g++ or clang++), and then {_REINSTALL}"
_STALE = f"it was built from other sources. To build it anew, {_REINSTALL}"
# The instruction sets beyond the baseline, from the fastest down.
_WIDER = ("avx512", "avx2")


class Engine(NamedTuple):
    """The instruction set of the library that was loaded, or the reason why none was."""

    instructions: str | None
    reason: str = ""

    def __str__(self) -> str:
        if self.instructions:
            return f"The native engine is loaded ({self.instructions})."
        return f"The native engine is not in use: {self.reason}"


def _open(instructions: str) -> ctypes.CDLL | None:
    path = importlib.resources.files(__package__ or "") / f"engine_{instructions}.so"
    return ctypes.CDLL(str(path)) if path.is_file() else None


def _address(capsule: object) -> int:
    """Of the function that a Cython module exports in a capsule."""
    text, pointer, item = ctypes.c_char_p, ctypes.c_void_p, ctypes.py_object
    name = ctypes.PYFUNCTYPE(text, item)(("PyCapsule_GetName", ctypes.pythonapi))
    get = ctypes.PYFUNCTYPE(pointer, item, text)(("PyCapsule_GetPointer", ctypes.pythonapi))
    return get(capsule, name(capsule))


def _lapack(kind: str) -> Any:
    """SciPy's routines for one type, as `Routines` in lapack.h lists them."""
    blas, lapack = (
        importlib.import_module(f"scipy.linalg.cython_{name}").__pyx_capi__
        for name in ("blas", "lapack")
    )
    capsules = blas[f"{kind}gemm"], lapack[f"{kind}getf2"], lapack[f"{kind}getri"]
    if "int64" in repr(capsules):
        raise OSError("SciPy's BLAS takes 64-bit integers")
    return (ctypes.c_void_p * len(capsules))(*map(_address, capsules))


def _version(library: ctypes.CDLL) -> int:
    """Of its binding. The first did not state it."""
    return library.gtare_binding_version() if hasattr(library, "gtare_binding_version") else 1


def _register(library: ctypes.CDLL) -> None:
    library.gtare_use_lapack(*map(_lapack, "sdcz"))
    # Until the back end has started, JAX would put off the registration, and so its errors.
    jax.devices("cpu")
    for name in (f"gtare_{handler}" for handler in HANDLERS):
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(library[name]), platform="cpu")


@functools.cache
def engine() -> Engine:
    """Load the engine, once."""
    choice = os.environ.get(_CHOICE)
    if choice == "none":
        return Engine(None, f"{_CHOICE} is none.")
    try:
        baseline = _open("baseline")
        if baseline is None:
            return Engine(None, f"it was not built. {_REMEDY}")
        if _version(baseline) != BINDING_VERSION:
            return Engine(None, _STALE)
        runs = [name for name in _WIDER if baseline[f"gtare_has_{name}"]()]
        usable = {name: X for name in runs if (X := _open(name))} | {"baseline": baseline}
        choice = choice or next(iter(usable))
        if choice not in usable:
            return Engine(None, f"{_CHOICE} is {choice}; expected {', '.join(usable)} or none.")
        if _version(usable[choice]) != BINDING_VERSION:
            return Engine(None, _STALE)
        _register(usable[choice])
    except (OSError, AttributeError, RuntimeError) as error:
        return Engine(None, f"it does not load ({error}). {_REMEDY}")
    return Engine(choice)


def has_native_engine() -> bool:
    """Whether the C++ engine is built and loads. `gtare --version` says why if not.

    Without it everything still works, on the JAX engine, but a CPU is several times slower.
    """
    return engine().instructions is not None
