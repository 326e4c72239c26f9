"""What the stages of a method are given, and what they return."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from .._game.coordinates import Coordinates
from .._game.equation import Equation, Linearization, cross_weight
from .._game.scaling import Scaling
from .._linalg.lyapunov import Lyapunov
from .._primitives.extrema import maximum
from .._primitives.floats import epsilon, ratio
from .._primitives.norms import norm, row_sums
from .._primitives.products import mul
from .._primitives.stacks import Flag, Matrix, Number, identity, t

# Gives the X with L(X) + M = 0 to about a relative residual, and the residual that it reached.
LyapunovSolver: TypeAlias = Callable[[Lyapunov, Matrix, float], tuple[Matrix, Number]]


class Outcome(NamedTuple):
    P: Matrix
    K: Matrix
    R_inverse: Matrix
    residual: Number
    steps: Number
    status: Number

    @classmethod
    def at(cls, point: Linearization, steps: Number, status: Number) -> "Outcome":
        return cls(point.P, point.K, point.R_inverse, point.residual, steps, status)


class Transformation(NamedTuple):
    """A balanced game, with the change of basis and the second scaling that were applied to it."""

    eq: Equation
    coordinates: Coordinates
    scaling: Scaling

    def value(self, P: Matrix) -> Matrix:
        return self.coordinates.old_value(self.scaling.from_scaled(P))

    def gain(self, K: Matrix) -> Matrix:
        return self.coordinates.old_gain(self.scaling.gain_from_scaled(K))

    def outcome(self, found: Outcome) -> Outcome:
        U, R_inverse = (
            self.coordinates.inputs,
            self.scaling.inverse_weight_from_scaled(found.R_inverse),
        )
        P, K = self.value(found.P), self.gain(found.K)
        return found._replace(P=P, K=K, R_inverse=mul(U, R_inverse, t(U)))


class Tolerance(NamedTuple):
    """How close P and K must be. Errors are measured both with and without balancing."""

    rtol: float  # what the iterations aim for in P
    acceptable: float  # what will do in P once refinement can gain no more
    gain: float  # what will do in K
    scaling: Scaling  # the balancing of the user's game

    def in_value(self, error: Matrix, size: Matrix) -> Number:
        """An error of the balanced P, relative to a size."""
        scales = self.scaling.user_scales()
        return _in_both_scalings(error, size, scales * t(scales))

    def in_gain(self, error: Matrix, size: Matrix) -> Number:
        """An error of the balanced K, relative to a size."""
        scales = self.scaling.user_input_scales() * t(self.scaling.user_scales())
        return _in_both_scalings(error, size, scales)


class Task(NamedTuple):
    """A stack of scaled games, and how far the work on them has come."""

    eq: Equation
    low: Equation  # the rounding errors of the blocks of `eq`
    tolerance: Tolerance
    max_steps: int
    solve_lyapunov: LyapunovSolver
    P: Matrix | None  # the start: the user's, or what the last stage reached. May be NaN.
    residual: Number  # at that P, if a stage measured it
    steps: Number
    active: Flag
    origin: Transformation | None = None
    # False in the first stage, which leaves to the fallback every game that is hard or misses
    # `rtol`.
    thorough: bool = True

    def value_error(self, error: Matrix, point: Linearization) -> Number:
        """The size of an error, relative to P."""
        matrices = error, point.P, _value_floor(point)
        error, P, floor = matrices if self.origin is None else map(self.origin.value, matrices)
        return self.tolerance.in_value(error, jnp.abs(P) + jnp.abs(floor))

    def gain_error(self, error: Matrix, point: Linearization) -> Number:
        """The size of an error relative to K, or to the terms of K if those nearly cancel."""
        terms = cross_weight(jax.tree.map(jnp.abs, self.eq), abs(point.P) + _value_floor(point))
        floor = epsilon(error) ** 0.25 * terms / row_sums(jnp.abs(point.R))
        matrices = error, point.K, floor
        error, K, floor = matrices if self.origin is None else map(self.origin.gain, matrices)
        return self.tolerance.in_gain(error, jnp.abs(K) + jnp.abs(floor))


def _value_floor(point: Linearization) -> Matrix:
    """A small size that is added to |P| in relative errors, because the true P may be zero."""
    return ratio(point.size, point.L.size()) * epsilon(point.P) ** 0.5 * identity(point.P)


def _in_both_scalings(error: Matrix, size: Matrix, scales: Matrix) -> Number:
    return maximum(ratio(norm(error), norm(size)), ratio(norm(scales * error), norm(scales * size)))
