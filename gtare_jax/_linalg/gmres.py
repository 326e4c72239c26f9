"""GMRES in its adaptive simpler form (Jiranek and Rozloznik, 2010), for real or complex arrays.

Unlike BiCGStab it cannot break down, and its residual never grows, however poor the preconditioner.
The price is memory for its directions. A problem is all entries along the last three axes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._primitives.loops import iterate
from .._primitives.stacks import Flag, Number

# The residual is the next direction if the last step took its squared norm below this fraction.
# Otherwise it is nearly the last direction again, and that direction's image takes its place.
_PROGRESS = 0.8


def _inner(X: Array, Y: Array) -> Number:
    return jnp.sum(jnp.conj(X) * Y, (-3, -2, -1), keepdims=True)


class _State(NamedTuple):
    X: Array
    error: Number  # the squared norm of the residual
    residual: Array
    source: Array  # of the next direction
    pairs: Array  # the directions so far, each with its image. The images are orthonormal.
    taken: Array  # how many of them there are


def gmres(
    operator: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    B: Array,
    tolerance: Number,
    limit: int,
) -> Array:
    """X with |B - operator(X)| <= tolerance |B|, or the best of `limit` iterations."""
    size = _inner(B, B).real

    def step(last: _State) -> _State:
        def orthogonalize(k: Array, pair: Array) -> Array:
            earlier = lax.dynamic_index_in_dim(last.pairs, k, keepdims=False)
            return pair - _inner(earlier[1:], pair[1:]) * earlier

        direction = precondition(last.source)
        pair = jnp.stack([direction, operator(direction)])
        pair = lax.fori_loop(jnp.int32(0), last.taken, orthogonalize, pair)
        length = jnp.sqrt(_inner(pair[1:], pair[1:]).real)
        pair /= length.astype(B.dtype)
        share = _inner(pair[1], last.residual)
        residual = last.residual - share * pair[1]
        error = _inner(residual, residual).real
        return _State(
            X=jnp.where(jnp.isfinite(error), last.X + share * pair[0], last.X),
            error=error,
            residual=residual,
            source=jnp.where(error < _PROGRESS * last.error, residual, pair[1]),
            pairs=lax.dynamic_update_index_in_dim(last.pairs, pair, last.taken, 0),
            taken=last.taken + 1,
        )

    def running(now: _State) -> Flag:
        return now.error > tolerance**2 * size

    room = jnp.zeros_like(B, shape=(limit, 2, *B.shape))
    start = _State(jnp.zeros_like(B), size, B, B, room, jnp.int32(0))
    return iterate(step, start, running, limit, scratch=_State._fields[1:]).X
