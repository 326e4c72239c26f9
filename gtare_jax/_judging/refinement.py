"""Iterative refinement of a Lyapunov equation that is too ill-conditioned for float64.

The data, X and the residual are held in double-double, in the user's own basis. Each correction is
solved for in float64, in the basis in which `stability` found the system well-conditioned. The last
corrections show the error that is left.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._linalg.basis import Basis
from .._linalg.lyapunov import Lyapunov, each_channel, solve_scaled
from .._primitives.extrema import maximum
from .._primitives.floats import EPS, ratio
from .._primitives.loops import for_each, iterate
from .._primitives.norms import norm_in_range
from .._primitives.products import mul
from .._primitives.random import random_factors
from .._primitives.stacks import Flag, Matrix, Number, fill, identity, symmetric, t
from .._primitives.widening import roughly, wider
from .statement import TOLERANCE, Form, Formula, Stacks

# A round gains up to sixteen digits, or only one if the poles lie fifteen decades apart.
_ROUNDS = 12
# Each of these steps squares the residual of the basis's inverse.
_NEWTON_STEPS = 4
# The relative residual that a correction aims for, and the largest with which it is trusted.
_CORRECTION_TOLERANCE, _LARGEST_MISS = 1e-10, 0.25
# The error is taken to be this many times the larger of the last two corrections.
_SAFETY_FACTOR = 4
# A result that is zero but for rounding may be off by this share of its terms.
_FLOOR = EPS**1.75
# A form's own linear system must keep three quarters of the digits of a float64.
_LARGEST_CONDITION = EPS**-1.25


class Frame(NamedTuple):
    """The coordinates in which an equation is solved and judged."""

    basis: Basis
    rate: Number
    state: Matrix  # the scales under which X must be accurate, besides the user's units

    def dual(self) -> "Frame":
        """That of the adjoint equation."""
        return Frame(Basis(t(self.basis.inverse), t(self.basis.T)), self.rate, 1 / self.state)


def exact_inverse(V: Matrix, T: Matrix) -> Matrix:
    """The inverse of V from a rough one, by Newton's method. It is for code in double-double."""
    return for_each(_NEWTON_STEPS, lambda _, T: T + mul(T, identity(T) - mul(V, T)), T)


def transformed(L: Lyapunov, V: Matrix, T: Matrix) -> Lyapunov:
    """The system in the state V x, for the inverse T of V. It is for code in double-double."""
    C = None if L.C is None else each_channel(V, mul(L.C, T))
    return Lyapunov(mul(V, mul(L.A, T)), C, L.h, L.symmetric)


class _Round(NamedTuple):
    X: Matrix
    change: Number  # the largest relative change of a result by the last correction
    change_before: Number
    number: Number


def _largest_ratio(
    changes: Sequence[Matrix], results: Sequence[Matrix], terms: Sequence[Matrix]
) -> Number:
    each = (
        ratio(norm_in_range(change), norm_in_range(X) + _FLOOR / TOLERANCE * norm_in_range(size))
        for change, X, size in zip(changes, results, terms, strict=True)
    )
    return functools.reduce(maximum, each)


def _refined(formula: Formula, terms: Formula, frame: Frame) -> tuple[Matrix, Flag]:
    L, M, results = formula
    V, scales = frame.basis.inverse, frame.state * t(frame.state)
    T = exact_inverse(V, frame.basis.T)
    moved = transformed(L, V, T).time_scaled(frame.rate)

    def rounding_error(L: Lyapunov, M: Matrix, X: Matrix, number: Number) -> Matrix:
        """A sample of it. It keeps the corrections from being smaller than the error."""
        sample = EPS**2 * random_factors(X, number) * (L(abs(X)) + M)
        return symmetric(sample) if L.symmetric else sample

    def correction(L: Lyapunov, residual: Matrix) -> Matrix:
        Z, missed, _ = solve_scaled(
            L, residual, jnp.ones_like(V[..., :1, :]), _CORRECTION_TOLERANCE
        )
        return jnp.where(missed <= _LARGEST_MISS, Z, jnp.nan)

    def step(last: _Round) -> _Round:
        residual = L(last.X) + M + roughly(rounding_error, terms.L, terms.M, last.X, last.number)
        Z = roughly(correction, moved, mul(t(T), residual, T) / frame.rate)
        X = last.X + mul(t(V), Z, V)
        X = symmetric(X) if L.symmetric else X
        sizes = abs(X) + terms.M / frame.rate
        old, new = ([scales * Y, *results(Y)] for Y in (last.X, X))
        changes = [A - B for A, B in zip(new, old, strict=True)]
        change = roughly(_largest_ratio, changes, new, [scales * sizes, *terms.results(sizes)])
        return _Round(X, change, last.change, last.number + 1)

    def running(now: _Round) -> Flag:
        return (now.change > EPS) | (now.change_before > EPS) & (now.change >= 0)

    first = _Round(jnp.zeros_like(M), fill(M, jnp.inf), fill(M, jnp.inf), fill(M, 0, np.int32))
    end = iterate(step, first, running, _ROUNDS)
    limit = TOLERANCE / _SAFETY_FACTOR
    return end.X, (end.change <= limit) & (end.change_before <= limit)


def refine(
    form: Form, problem: tuple[Stacks, Frame], alone: bool
) -> tuple[Matrix, list[Matrix], Flag]:
    """X and the results of a stable system, and whether they meet the tolerance."""

    def work(problem: tuple[Stacks, Frame]) -> tuple[Matrix, list[Matrix], Flag]:
        formula, terms, condition = form(problem[0])
        X, accurate = _refined(formula, terms, problem[1])
        return X, formula.results(X), accurate & (condition < _LARGEST_CONDITION)

    return wider(work, problem, np.float64, alone)


def refine_for(
    form: Form, adjoint: bool, problem: tuple[Stacks, Frame, Matrix], alone: bool
) -> Matrix:
    """The X of the form's operator, or of its adjoint, for another M. It is NaN if it is unsure."""

    def work(problem: tuple[Stacks, Frame, Matrix]) -> Matrix:
        data, frame, M = problem
        L, terms = (formula.L for formula in form(data)[:2])
        if adjoint:
            L, terms, frame = L.adjoint(), terms.adjoint(), frame.dual()
        M = symmetric(M) if L.symmetric else M
        both = Formula(L, M, lambda X: []), Formula(terms, abs(M), lambda X: [])
        X, accurate = _refined(*both, frame)
        return jnp.where(accurate, X, jnp.nan)

    return wider(work, problem, np.float64, alone)
