"""Loops and branches whose condition is evaluated separately for each problem of a stack."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._runtime.batching import largest
from .._runtime.sharding import on_the_mesh, vary_together
from .stacks import Flag

State = TypeVar("State")


def choose(condition: Flag, if_true: State, if_false: State) -> State:
    """`jnp.where` over two like pytrees of stacks."""
    return jax.tree.map(
        lambda yes, no: no if yes is no else jnp.where(condition, yes, no), if_true, if_false
    )


def iterate(
    step: Callable[[State], State],
    state: State,
    running: Callable[[State], Flag],
    limit: int,
    scratch: tuple[str, ...] = (),
) -> State:
    """Apply `step` to each problem while it is `running`, at most `limit` times.

    A problem that has stopped keeps its state to the last bit, so its result does not depend on how
    long the others take. That costs one selection for each array of the state. If the state is a
    named tuple, the fields listed in `scratch` skip it, and may go on changing after their problem
    has stopped. Write `running` so that NaN makes it false.
    """

    def go_on(carry: tuple[Array, Flag, State]) -> Array:
        count, active, _ = carry
        return (count < limit) & jnp.any(active)

    def advance(carry: tuple[Array, Flag, Any]) -> tuple[Array, Flag, State]:
        count, active, old = carry
        new = step(old)
        if active.size == 1:
            # An array without entries can lose the mark that it varies over devices.
            return count + 1, running(new), vary_together(new, old)
        if scratch:
            old = old._replace(**{name: getattr(new, name) for name in scratch})
        new = choose(active, new, old)
        return count + 1, active & running(new), new

    state = vary_together(state)
    return lax.while_loop(go_on, advance, (on_the_mesh(jnp.int32(0)), running(state), state))[2]


def for_each(count: int, step: Callable[[Array, State], State], state: State) -> State:
    """`lax.fori_loop(0, count, step, state)` with an int32 counter, whatever JAX's precision is.

    The count is fixed, so a kernel knows that the counter is the same for all problems.
    """
    return lax.fori_loop(np.int32(0), np.int32(count), step, state)


def blank(compute: Callable[[], State], like: Array) -> State:
    """Zeros shaped like `compute()`, which is traced but not run.

    They can start a loop whose body then holds the only compiled copy of `compute`.
    """
    return jax.tree.map(lambda X: jnp.zeros_like(like, X.dtype, X.shape), jax.eval_shape(compute))


def where_needed(needed: Flag, compute: Callable[[], State], otherwise: State) -> State:
    """`compute()` where it is `needed`, and `otherwise` elsewhere.

    `compute` is not run if no problem of the stack needs it.
    """
    # This gives both branches the shape of the stack, and inside `shard_map` its varying axes.
    otherwise = jax.tree.map(lambda X: jnp.where(needed, X, X), otherwise)
    return lax.cond(
        jnp.any(needed), lambda: choose(needed, compute(), otherwise), lambda: otherwise
    )


# `repeat` nests this many scans of this length.
_LEVELS, _BRANCHES = 4, 16
MOST_REPEATS = _BRANCHES**_LEVELS


def repeat(step: Callable[[Array, State], State], count: Array, state: State) -> State:
    """`lax.fori_loop(0, count, step, state)` that differentiates in reverse mode.

    Nested scans skip the blocks past `count`, which is at most `MOST_REPEATS`. Each block is
    recomputed on the way back, so memory grows with the logarithm of the count.
    """
    longest = largest(count)

    def block(level: int, first: Array, state: State) -> State:
        if level == 0:
            return choose(first < count, step(first, state), state)

        def part(state: State, start: Array) -> tuple[State, None]:
            run = functools.partial(block, level - 1, start)
            return lax.cond(start < longest, run, lambda state: state, state), None

        starts = first + _BRANCHES ** (level - 1) * jnp.arange(_BRANCHES, dtype=jnp.int32)
        return lax.scan(jax.checkpoint(part), state, starts)[0]

    return block(_LEVELS, jnp.int32(0), state)


# The scans of `iterate_with_derivatives` are at most this long.
_LONGEST_SCAN = 256


def iterate_with_derivatives(
    step: Callable[[State], State], state: State, running: Callable[[State], Flag], limit: int
) -> State:
    """`iterate` that differentiates in reverse mode, by nested scans as in `repeat`.

    It may go a little past the limit. A problem that has stopped still takes the steps of the
    others, and those must stay finite if they read anything but the state.
    """
    levels = math.ceil(math.log(limit, _LONGEST_SCAN))

    def block(level: int, carry: tuple[Flag, State]) -> tuple[Flag, State]:
        if level == 0:
            active, old = carry
            new = choose(active, step(choose(active, old, lax.stop_gradient(old))), old)
            return active & running(new), new

        def part(carry: tuple[Flag, State], _: None) -> tuple[tuple[Flag, State], None]:
            run = functools.partial(block, level - 1)
            return lax.cond(largest(carry[0].astype(jnp.int32)) > 0, run, lambda X: X, carry), None

        return lax.scan(jax.checkpoint(part), carry, length=math.ceil(limit ** (1 / levels)))[0]

    return block(levels, vary_together((running(state), state)))[1]
