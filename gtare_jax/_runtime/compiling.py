"""Trace and compile under the settings that the code needs, whatever the caller's are."""

import contextlib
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

    It is compiled under `jax.disable_jit` too, where its loops would take hours. `jax.debug_nans`
    does not look into it, because NaN is how one stage tells the next that a game is unsolved.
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
            with jax.disable_jit(False), jax.debug_nans(False):
                return program(shapes, **static)(*arrays)

        return call

    return decorate


def in_its_precision(rule: Callable[..., Result]) -> Callable[..., Result]:
    """For a rule that JAX calls later, when the caller's `with jax.enable_x64` may have ended."""

    @functools.wraps(rule)
    def call(*arguments: Any) -> Result:
        wide = any(getattr(X, "dtype", None) == np.float64 for X in jax.tree.leaves(arguments))
        with jax.enable_x64(True) if wide else contextlib.nullcontext():
            return rule(*arguments)

    return call
