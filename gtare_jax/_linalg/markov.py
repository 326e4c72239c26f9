"""Markov chains with finitely many regimes, given by plain N x N matrices."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._primitives.floats import epsilon, scale_of
from .._primitives.matrices import eye_like, size_of
from .._primitives.products import matmul


def are_transitions(T: Any, discrete: bool, xp: Any) -> Any:
    """Whether each row is one of a generator or of a stochastic matrix, to half its digits."""
    eye = np.eye(T.shape[-1], dtype=bool)[(None,) * (T.ndim - 2)]
    size = xp.abs(T).sum(-1)
    signs = (-4 * epsilon(T) * size[..., None] <= T) | (eye & (not discrete))
    return signs.all(-1) & (xp.abs(T.sum(-1) - int(discrete)) <= epsilon(T) ** 0.5 * size)


def long_run(generator: Array, rate: Array, cost: Array) -> tuple[Array, Array]:
    """The total cost from each regime, or 0 if it has no limit; and the cost for each unit of time.

    `cost` is a column of the regimes' costs for each unit of time, and `rate` one of the rates at
    which they discount it. The chain is sampled, and its step is doubled until nothing changes.
    That needs no subtraction, and it serves chains in which some regimes never reach others.
    """
    eye = eye_like(generator)
    step = 1 / (4 * scale_of(size_of(lax.stop_gradient(generator - rate * eye))))

    def double(last: tuple[Array, Array, Array], _: None) -> tuple[Any, None]:
        moves, lost, total = last
        moves, lost, total = matmul(moves, moves), *(X + matmul(moves, X) for X in (lost, total))
        # Each row is normalized again, because squaring doubles the rounding error of its sum.
        whole = moves.sum(-1, keepdims=True) + lost
        return (moves / whole, lost / whole, total), None

    first = eye + step * (generator - rate * eye), step * rate, step * cost
    moves, _, total = lax.scan(double, first, length=2 * jnp.finfo(cost.dtype).nmant)[0]
    return jnp.where(moves.sum(-1, keepdims=True) > 0, 0, total), matmul(moves, cost)
