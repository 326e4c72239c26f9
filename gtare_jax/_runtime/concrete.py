"""Whether Python can read an array."""

from typing import Any

from .internals import Tracer


def is_concrete(X: Any) -> bool:
    """Whether X has values, all of them in this process."""
    return not isinstance(X, Tracer) and getattr(X, "is_fully_addressable", True)
