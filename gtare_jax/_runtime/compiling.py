"""`jax.jit` for large programs that are called with many different shapes."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

Result = TypeVar("Result")


def jit_keeping(count: int) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """Compile a function, and keep only the `count` programs that were used last.

    On the CPU one solver takes about a thousand memory mappings, and Linux ends a process at
    65,530. `jax.jit` keeps every program, so a loop over sixty sizes would crash. Keyword
    arguments are static.
    """

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        @functools.lru_cache(maxsize=count)
        def program(_shapes: Hashable, **static: Any) -> Callable[..., Result]:
            return jax.jit(functools.partial(function, **static))

        @functools.wraps(function)
        def call(*arrays: Any, **static: Any) -> Result:
            shapes = tuple(
                (np.shape(X), getattr(X, "dtype", None)) for X in jax.tree.leaves(arrays)
            )
            return program(shapes, **static)(*arrays)

        return call

    return decorate
