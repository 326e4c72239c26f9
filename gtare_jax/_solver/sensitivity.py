"""Estimate how one rounding of the user's data changes P and the Lyapunov certificate.

A bound is cheap, but assumes that all errors conspire, and in a loop far from normal it is too
large by many orders. There the effect is estimated from a few perturbations of the data, by the
small-sample method of Kenney and Laub (1994).
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._game.equation import (
    Equation,
    Linearization,
    closed_loop,
    coupling,
    gain_residual_at,
    input_weight,
    residual_at,
)
from .._game.scaling import apply
from .._linalg.lyapunov import Lyapunov
from .._primitives.extrema import max_over, maximum
from .._primitives.floats import epsilon, ratio
from .._primitives.norms import diagonal, inner, largest_entry, norm, row_sums
from .._primitives.products import mul
from .._primitives.random import random_factors
from .._primitives.stacks import Flag, Matrix, Number, fill, identity, rows, symmetric, t
from .._runtime.sharding import vary_together
from .task import Task

# With four samples, the largest is under a tenth of the typical effect about once in 25,000 times.
SAMPLES = 4
# Near the stability boundary one mode is far slower than the rest, and this many steps of inverse
# iteration find it. If the last still changes it by more than `_MODE_CHANGE`, there is no such
# mode.
_INVERSE_ITERATIONS, _MODE_CHANGE = 3, 0.1
# The relative residual that the samples' Lyapunov solves aim for, and the largest that is accepted.
_SAMPLE_PRECISION, SAMPLE_TRUSTED = 1e-3, 0.05


class Rounding(NamedTuple):
    """In the states scaled by `state`, one rounding changes G(P) by at most `bound` I."""

    state: Matrix
    bound: Number

    @property
    def scales(self) -> Matrix:
        return self.state * t(self.state)

    @property
    def double_double_bound(self) -> Number:
        """The same bound for the error of G(P) in double-double."""
        return rows(self.state) * epsilon(self.state) * self.bound


def rounding_at(task: Task, point: Linearization) -> Rounding:
    """Bound the change E of G(P) that one rounding of the data causes.

    If |E| <= T entry by entry, then E lies between the diagonal matrices -w and w.

    w_i = s_i sum_j T_ij / s_j will do for any s > 0. With s near the roots of T's diagonal, a state
    whose terms are small gets a small bound, whatever its scale.
    """
    T = residual_at(*jax.tree.map(jnp.abs, (task.eq, point.P, point.K)))
    T += 2 * point.L.identity_norm() * jnp.abs(point.P)
    sums = row_sums(T)
    largest = largest_entry(sums)
    # In a new basis, the terms of a state that the cost does not see are rounding errors, which
    # balancing has magnified. So the smallest size that counts is set under the original scaling.
    squares = 1 if task.origin is None else task.origin.scaling.state**2
    floor = maximum(largest, largest_entry(diagonal(T) / squares) * squares) * epsilon(T) ** 1.5
    s = jnp.sqrt(diagonal(T) + sums * (sums / largest) + floor)
    w = jnp.where(largest > 0, s * row_sums(T / t(s)) + floor, 1)
    return Rounding(lax.rsqrt(w), jnp.where(largest > 0, fill(T, epsilon(T) / 2), 0))


class Sensitivity(NamedTuple):
    """Relative changes of P, and of a Lyapunov certificate X of its closed loop."""

    P: Number  # by one rounding of the data
    X: Number  # by that, or by the next Newton step. A change of R(P) counts too.
    pole: Number  # likewise, of the slowest mode's rate of decay. It is 0 unless it was sampled.
    slow: Flag  # whether the loop may have a pole near the stability boundary


def worst_case_sensitivity(
    task: Task, point: Linearization, rounding: Rounding, X: Matrix, dK: Matrix
) -> Sensitivity:
    """Bound the sensitivities, from the Newton correction dK and the X with L_K(X) = -I.

    That equation is scaled as in `rounding`.

    Like `rounding`, it holds only in the user's own basis.
    """
    N, scales = coupling(task.eq, X, point.L), rounding.scales
    loop = closed_loop(*jax.tree.map(jnp.abs, (task.eq, point.K))).scaled(rounding.state)
    directly = epsilon(X) * (loop.size() + 2 * loop.identity_norm()) * norm(scales * X)
    by_the_gain = 2 * norm(scales * rounding.bound * mul(t(N), point.R_inverse, N))
    in_P = task.value_error(rounding.bound * X, point)
    by_newton = 2 * norm(scales * mul(t(N), dK))
    in_R = rounding.bound * inner(abs(point.R_inverse), abs(input_weight(task.eq, X) - task.eq.R))
    return Sensitivity(
        in_P, directly + by_the_gain + by_newton + in_R, fill(X, 0), fill(X, True, bool)
    )


def perturbation(task: Task, sample: Array) -> Equation:
    """A change of each entry of the user's data by about one rounding, in the task's basis."""
    eq = task.eq if task.origin is None else task.origin.eq
    stored = dataclasses.replace(eq, A=eq.A + eq.open_loop.identity_norm() * identity(eq.A))
    blocks = {
        name: epsilon(X) / 2 * random_factors(X, 8 * sample + k) * X
        for k, name in enumerate("ABQRSCD")
        if (X := getattr(stored, name)) is not None
    }
    blocks |= {name: symmetric(blocks[name]) for name in "QR"}
    change = dataclasses.replace(jax.tree.map(jnp.zeros_like, eq), **blocks)
    if task.origin is None:
        return change
    return apply(task.origin.coordinates.in_working_precision(change), task.origin.scaling)


def _slowest_modes(task: Task, L: Lyapunov, active: Flag) -> Matrix:
    """The slowest eigenvector of a stable L, and that of its adjoint. NaN if it is not found."""

    def of(L: Lyapunov) -> Matrix:
        def step(X: Matrix, _: None) -> tuple[Matrix, Number]:
            Y = task.solve_lyapunov(L, X, _SAMPLE_PRECISION)[0]
            Y = ratio(Y, norm(Y))
            return Y, norm(Y - X)

        start = vary_together(jnp.where(active, identity(L.A), 0), L)
        X, changes = lax.scan(step, start, length=_INVERSE_ITERATIONS)
        return jnp.where(changes[-1] <= _MODE_CHANGE, X, jnp.nan)

    return lax.map(of, jax.tree.map(lambda *both: jnp.stack(both), L, L.adjoint()))


def sampled_sensitivity(
    task: Task, point: Linearization, rounding: Rounding, X: Matrix, active: Flag
) -> Sensitivity:
    """Estimate the sensitivities from any certificate X, with two solves for each sample."""
    eq, P, K, scales = task.eq, point.P, point.K, rounding.scales
    L = point.L.scaled(rounding.state)

    def solve(M: Matrix) -> Matrix:
        Y, missed = task.solve_lyapunov(L, jnp.where(active, scales * M, 0), _SAMPLE_PRECISION)
        return jnp.where(missed <= SAMPLE_TRUSTED, Y / scales, jnp.nan)

    # A step of inverse iteration brings out the slowest mode, however little X weighs it.
    X, last = solve(X), X
    slowness = largest_entry(diagonal(X) / diagonal(last)) * (point.L.size() + eq.open_loop.size())

    slow = slowness > epsilon(X) ** -0.5
    # Only the cause of a failure depends on the slowest mode.
    modes = _slowest_modes(task, L, active & slow) if task.thorough else None

    def residuals(eq: Equation) -> tuple[Matrix, Matrix]:
        return residual_at(eq, P, K), gain_residual_at(eq, P, K)

    def effect(sample: Array) -> tuple[Number, Number, Number]:
        # Sample 0 leaves the data as they are, and takes the Newton step.
        change = jax.tree.map(lambda X: jnp.where(sample > 0, X, 0), perturbation(task, sample))
        dG, dE = jax.jvp(residuals, (eq,), (change,))[1]
        dG, dE = jnp.where(sample > 0, dG, point.G), jnp.where(sample > 0, dE, point.gain_residual)

        def loop_change(dP: Matrix, X: Matrix) -> Matrix:
            """The change of L_K(X) at a fixed X."""
            dK = -mul(point.R_inverse, dE + coupling(eq, dP, point.L))
            return jax.jvp(lambda eq, K: closed_loop(eq, K)(X), (eq, K), (change, dK))[1]

        def solve_once(M: Matrix, _: None) -> tuple[Matrix, Matrix]:
            """The change of P, and in the second turn that of X. One compiled solve serves both."""
            Y = solve(M)
            return loop_change(Y, X), Y

        dP, dX = lax.scan(solve_once, dG, length=2)[1]
        pole = fill(X, 0)
        if modes is not None:
            mode, dual = modes[0] / scales, modes[1] * scales
            pole = abs(inner(dual, loop_change(dP, mode)) / inner(dual, point.L(mode)))
        # `in_R` is the root of the sum of this matrix's squared eigenvalues, which no basis
        # changes.
        relative = mul(point.R_inverse, jax.jvp(input_weight, (eq, P), (change, dP))[1])
        in_R = jnp.sqrt(abs(inner(relative, t(relative))))
        in_X = maximum(largest_entry(ratio(diagonal(dX), diagonal(X))), in_R)
        return task.value_error(dP, point), in_X, pole

    in_P, in_X, pole = lax.map(effect, jnp.arange(1 + SAMPLES, dtype=jnp.int32))
    return Sensitivity(max_over(in_P[1:], 0), max_over(in_X, 0), max_over(pole, 0), slow)
