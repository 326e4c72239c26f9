"""One step of the Riccati differential equation dP/ds = G(P), where s is the time to go.

The method is the linearly implicit Euler method with extrapolation (Hairer and Wanner, 1996). The
derivative of G is the closed loop's Lyapunov operator, so each of its substeps is one Lyapunov
equation, and stiff drift or noise does not limit the step. Arrays here are stacks in float64.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._game.equation import Equation, closed_loop, coupling, cross_weight, residual_at
from .._linalg.lyapunov import Lyapunov
from .._primitives.floats import scale_of
from .._primitives.norms import diagonal, largest_entry
from .._primitives.products import mul
from .._primitives.stacks import Flag, Matrix, Number, places, symmetric, t
from .._runtime.chunks import from_stacks, to_stacks
from .._runtime.sharding import vary_together
from .._solver.derivatives import solve_lyapunov
from .intervals import Span
from .stage import cost_of_noise
from .weight import Weight, weight_at

# A step is taken with each of these numbers of substeps. Its order is how many of them are used.
COUNTS = (1, 2, 3, 4, 6, 8, 12)
# Extrapolation magnifies the errors of the substeps, so they get nearly all digits.
_SUBSTEP_DIGITS = 0.9
# The error of an entry below this fraction of the largest is measured relative to that fraction.
_SMALL_ENTRY = 1e-3


class Slope(NamedTuple):
    """The differential equation at some P."""

    G: Matrix
    L: Lyapunov
    K: Matrix
    weight: Weight


def slope_at(eq: Equation, W: Matrix | None, P: Matrix) -> Slope:
    weight = weight_at(eq, P)
    K = -weight.solve(cross_weight(eq, P))
    return Slope(residual_at(eq, P, K) + cost_of_noise(W, P), closed_loop(eq, K), K, weight)


def sizes_of(P: Matrix, n: int) -> Matrix:
    """The size that each entry's error is measured relative to.

    The first n states are the game's own.
    """
    P, own = jnp.abs(lax.stop_gradient(P)), places(P) < n
    # The value's quadratic terms are not judged against its linear ones, nor those against c.
    floor = jnp.where(own | t(own), largest_entry(P[..., :n, :, :]), largest_entry(P))
    floor = jnp.where(own & t(own), largest_entry(P[..., :n, :n, :]), floor)
    roots = jnp.sqrt(diagonal(P))
    return P + roots * t(roots) + _SMALL_ENTRY * floor + float(jnp.finfo(P.dtype).tiny) ** 0.5


def _weights(counts: np.ndarray) -> np.ndarray:
    """The Lagrange weights that extrapolate a polynomial in 1 / count to zero."""
    return np.array([np.prod([k / (k - j) for j in counts if j != k]) for k in counts])


class Step(NamedTuple):
    h: Number
    scales: Matrix  # of the states, for the Lyapunov solves
    active: Flag

    @classmethod
    def of(cls, P: Matrix, G: Matrix, h: Number, active: Flag, n: int) -> "Step":
        h = jnp.where(active, h, 1)
        return cls(h, scale_of(lax.rsqrt(diagonal(sizes_of(abs(P) + h * abs(G), n)))), active)


def extrapolate(
    L: Lyapunov, rest: Callable[[Matrix, Number], Matrix], step: Step, counts: Sequence[int]
) -> tuple[Matrix, Matrix]:
    """Z after a step of dZ/ds = L(Z) + rest(Z, s) from zero, and an estimate of its error."""
    zero = jnp.zeros_like(step.scales * t(step.scales))

    def euler(count: Array) -> Matrix:
        rate = count / step.h
        damped = L.shifted_by(rate / 2)

        def substep(Z: Matrix, index: Array) -> tuple[Matrix, None]:
            wanted = step.active & (index < count)
            given = rate * Z + rest(Z, jnp.where(wanted, (index + 1) / rate, 0))
            problem = from_stacks((damped, given, step.scales, wanted))
            return jnp.where(wanted, to_stacks(solve_lyapunov(*problem, _SUBSTEP_DIGITS)), Z), None

        return lax.scan(
            substep, vary_together(zero, step), jnp.arange(counts[-1], dtype=zero.dtype)
        )[0]

    Z, best = jax.vmap(euler)(jnp.array(counts, zero.dtype)), _weights(np.array(counts))
    error = best - np.append(0, _weights(np.array(counts[1:])))

    def combined(weights: np.ndarray) -> Matrix:
        return jnp.sum(weights.reshape(-1, *[1] * zero.ndim) * Z, 0)

    return combined(best), combined(error)


def change_over(
    span: Span, share: Number, P: Matrix, slope: Slope, step: Step, counts: Sequence[int]
) -> tuple[Matrix, Matrix]:
    """The change of P in a step from that share of the interval, and an estimate of its error."""
    eq, W = span.at(share)

    def rest(Z: Matrix, time: Number) -> Matrix:
        if span.varies:
            later = share + time / jnp.where(step.active, span.length, 1)
            return slope_at(*span.at(later), P + Z).G - slope.L(Z)
        weight = slope.weight if eq.has_fixed_weight else weight_at(eq, P + Z)
        N = coupling(eq, Z, slope.L)
        return slope.G + cost_of_noise(W, Z) - symmetric(mul(t(N), weight.solve(N)))

    return extrapolate(slope.L, rest, step, counts)


def carried(L: Lyapunov, X: Matrix, step: Step, counts: Sequence[int]) -> tuple[Matrix, Matrix]:
    """X after a step of dX/ds = L(X), and an estimate of its error."""
    slope = L(X)
    Z, error = extrapolate(L, lambda *_: slope, step, counts)
    return X + Z, error
