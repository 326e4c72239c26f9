"""BiCGStab (van der Vorst) on stacks of matrices.

JAX's own version stops a whole batch on one shared norm and does not report failure.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from .loops import choose, iterate
from .matrix import Flag, Matrix, Number, fill, ratio, squared_norm, total


class _State(NamedTuple):
    X: Matrix
    residual: Matrix
    direction: Matrix
    image: Matrix  # of the direction
    rho: Number
    alpha: Number
    omega: Number
    error: Number  # the squared norm of the residual; NaN after a breakdown
    second_half: Flag


def bicgstab(
    operator: Callable[[Matrix], Matrix],
    precondition: Callable[[Matrix], Matrix],
    B: Matrix,
    tolerance: Number,
    limit: int,
) -> Matrix:
    """X with |B - operator(X)| <= tolerance |B|, or the last finite iterate.

    The loop takes one half of a textbook iteration at a time. So the operator is compiled
    once, and a problem can stop after either half. `limit` counts halves.
    """
    goal = tolerance**2 * squared_norm(B)

    def half_step(s: _State) -> _State:
        rho = jnp.where(s.second_half, s.rho, total(B * s.residual))
        beta = (rho / s.rho) * (s.alpha / s.omega)
        turned = s.residual + beta * (s.direction - s.omega * s.image)
        direction = jnp.where(s.second_half, s.direction, turned)
        step = precondition(jnp.where(s.second_half, s.residual, direction))
        image = operator(step)
        # The first half makes the residual orthogonal to B, the second to its own image.
        test = jnp.where(s.second_half, image, B)
        length = ratio(total(test * s.residual), total(test * image))
        usable = jnp.isfinite(length)
        residual = s.residual - length * image
        return _State(
            X=jnp.where(usable, s.X + length * step, s.X),
            residual=residual,
            direction=direction,
            image=jnp.where(s.second_half, s.image, image),
            rho=rho,
            alpha=jnp.where(s.second_half, s.alpha, length),
            omega=jnp.where(s.second_half, length, s.omega),
            error=choose(usable, squared_norm(residual), fill(B, jnp.nan)),
            second_half=~s.second_half,
        )

    zero, one = jnp.zeros_like(B), fill(B, 1)
    start = _State(zero, B, zero, zero, one, one, one, squared_norm(B), fill(B, False, bool))
    return iterate(half_step, start, lambda s: s.error > goal, limit).X
