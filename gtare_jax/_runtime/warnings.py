"""Warnings that point at the user's own line."""

import inspect
import traceback
import warnings

_OWN_PACKAGES = ("gtare_jax", "equinox")


def warn(message: str) -> None:
    frames = [frame for frame, _ in traceback.walk_stack(inspect.currentframe())]
    packages = (frame.f_globals.get("__name__", "").partition(".")[0] for frame in frames)
    level = next((k for k, name in enumerate(packages, 1) if name not in _OWN_PACKAGES), 1)
    warnings.warn(message, stacklevel=level)
