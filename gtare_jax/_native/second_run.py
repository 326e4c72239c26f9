"""Compute again in double-double arithmetic, for the few problems that float64 does not serve."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from jax import lax
from jaxtyping import Array

from .._primitives.widening import wider
from .._runtime.batching import over_problems
from .._runtime.masking import with_value
from .._runtime.sharding import broadcast
from .lowering import rescue_in_jax

Result = TypeVar("Result")
Stacks = dict[str, Array]


def _widened(work: Callable[[Stacks], Result], stacks: Stacks, alone: bool) -> Result:
    return wider(work, stacks, np.dtype(np.float64), alone)


def in_double_double(
    work: Callable[[Stacks], Result], data: Stacks, found: Result, wanted: Array
) -> Result:
    """`found`, with the values of `work` for the problems that are `wanted`.

    All arrays are matrices, and `A` is the first of the data by name. `work` takes stacks of them,
    and must suit a runner. `found` must be finite, and keeps its derivatives.
    """

    def on_flat_batch(inputs: tuple[Stacks, Any, Array]) -> Result:
        data, found, wanted = inputs
        again = functools.partial(_widened, work)
        return rescue_in_jax(again, data, found, wanted[:, 0, 0], data["A"].shape[-1])

    better = over_problems(on_flat_batch, broadcast(lax.stop_gradient((data, found, wanted))))
    return with_value(better, found)
