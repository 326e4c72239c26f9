"""Stacks with an axis for time before their own. It is 1 long in one that never changes."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from .._primitives.stacks import Matrix
from .._runtime.sharding import vary_together

State = TypeVar("State")
Stacks: TypeAlias = Mapping[str, Matrix]


def over_steps(
    step: Callable[[State, Stacks], tuple[State, Any]],
    start: State,
    stacks: Stacks,
    steps: int,
    reverse: bool,
) -> tuple[State, Any]:
    """Scan along time. The results get an axis for time too."""
    fixed = {name: X[..., 0, :, :, :] for name, X in stacks.items() if X.shape[-4] == 1}
    varying = {k: jnp.moveaxis(X, -4, 0) for k, X in stacks.items() if k not in fixed}
    start = vary_together(start, stacks)
    end, found = lax.scan(lambda X, now: step(X, fixed | now), start, varying, steps, reverse)
    return end, jax.tree.map(lambda X: jnp.moveaxis(X, 0, -4), found)
