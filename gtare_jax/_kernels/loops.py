"""Control flow in which each problem of a stack goes its own way."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .matrix import Flag

State = TypeVar("State")


def choose(condition: Flag, if_true: State, if_false: State) -> State:
    """`jnp.where` over two like pytrees of stacks."""
    return jax.tree.map(
        lambda yes, no: no if yes is no else jnp.where(condition, yes, no), if_true, if_false
    )


def iterate(
    step: Callable[[State], State], state: State, running: Callable[[State], Flag], limit: int
) -> State:
    """Apply `step` to each problem while it is `running`, at most `limit` times.

    A problem that has stopped keeps its state to the last bit, so its result does not depend
    on how long the others take. Write `running` so that NaN makes it false.
    """

    def go_on(carry: tuple[Array, Flag, State]) -> Array:
        count, active, _ = carry
        return (count < limit) & jnp.any(active)

    def advance(carry: tuple[Array, Flag, State]) -> tuple[Array, Flag, State]:
        count, active, old = carry
        new = step(old) if active.size == 1 else choose(active, step(old), old)
        return count + 1, running(new), new

    return lax.while_loop(go_on, advance, (jnp.int32(0), running(state), state))[2]


def where_needed(needed: Flag, compute: Callable[[], State], otherwise: State) -> State:
    """`compute()` for the problems that need it. It does not run when none does."""
    return lax.cond(
        jnp.any(needed), lambda: choose(needed, compute(), otherwise), lambda: otherwise
    )
