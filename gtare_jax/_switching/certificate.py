"""Refine a root of the coupled equations by Newton's method, and certify it.

The five conditions are those of `_solver/certificate.py`, with the coupled Lyapunov operator in the
place of L_K. Its negative inverse keeps the order of symmetric matrices too, so the same bounds
hold. The errors of P and K are measured in each regime by itself.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._game.equation import Linearization, coupling, cross_weight, input_weight, signs_hold
from .._linalg.coupled import Coupled, in_all, joint_norm, mixed, solve, worst
from .._primitives import double_double
from .._primitives.double_double import DoubleDouble
from .._primitives.elimination import is_positive_definite
from .._primitives.extrema import max_over, maximum
from .._primitives.floats import epsilon, ratio
from .._primitives.loops import blank, iterate
from .._primitives.norms import diagonal, inner, largest_entry, norm
from .._primitives.products import mul
from .._primitives.random import random_factors
from .._primitives.stacks import Flag, Matrix, Number, fill, identity, lanes, rows, t
from .._runtime.sharding import vary_together
from .._solution.status import Status, first_failure
from .._solver.certificate import (
    CERTIFICATE_TOLERANCE,
    LARGEST_MARGIN_CHANGE,
    LARGEST_SENSITIVITY,
    Correction,
    is_near_root,
    is_robust,
    second_order,
)
from .._solver.sensitivity import SAMPLE_TRUSTED, SAMPLES, Sensitivity, perturbation, rounding_at
from .._solver.task import Task
from .equations import Regimes, linearize

# The relative residual of a Newton correction. What it leaves is included in the error bound.
_CORRECTION_PRECISION = 1e-6
# After this many steps that did not shrink, Newton's method has diverged or met rounding.
_MOST_SETBACKS = 4


class Root(NamedTuple):
    """A point with accurate residuals, and the Newton step from it."""

    P: Matrix
    point: Linearization
    correction: Correction

    @property
    def residual(self) -> Number:
        """The size of the residual, relative to the terms that make it up."""
        return joint_norm(self.correction.rounding.scales * self.point.G)

    def measured_by(self, P: Matrix) -> Linearization:
        """The point as errors are measured at it. A regime's own P may be zero."""
        return self.point._replace(P=jnp.abs(P) + epsilon(P) * jnp.abs(P).sum(-1, keepdims=True))


def _gain_change(regimes: Regimes, point: Linearization, dP: Matrix, dE: Matrix | float) -> Matrix:
    """The change of K, if P changes by dP, and S(P) + R(P) K by dE besides."""
    return -mul(point.R_inverse, dE + coupling(regimes.eq, regimes.ahead(dP), point.L))


def _correction(task: Task, T: Matrix, P: Matrix, point: Linearization, active: Flag) -> Correction:
    terms = jnp.abs(task.eq.Q) + mixed(jnp.abs(T), jnp.abs(P))
    terms += epsilon(P) ** 1.5 * point.size.sum(-1, keepdims=True) * identity(P)
    rounding = rounding_at(task._replace(eq=dataclasses.replace(task.eq, Q=terms)), point)
    G, scales = jnp.where(active, point.G, 0), rounding.scales
    found = solve(Coupled(point.L, T), G, scales, _CORRECTION_PRECISION)
    dK = _gain_change(Regimes(task.eq, T), point, found.X, point.gain_residual)
    missed = joint_norm(scales * (jnp.abs(found.residual) + jnp.abs(second_order(point, dK))))
    return Correction(found.X, dK, rounding, missed)


class _Newton(NamedTuple):
    last: Root
    P: Matrix  # where to evaluate next
    guess: tuple[DoubleDouble, Matrix]  # a K for that P, and its S(P) + R(P) K
    change: Number  # the relative size of the last correction
    setbacks: Number
    steps: Number


def refine(task: Task, regimes: Regimes, low: Regimes, P: Matrix) -> tuple[Root, Number]:
    """Take Newton steps on a double-double residual, until the next would hardly change P."""

    def running(now: _Newton) -> Flag:
        return task.active & (now.change > task.tolerance.rtol) & (now.setbacks < _MOST_SETBACKS)

    @jax.jit
    def at(
        P: Matrix, guess: tuple[DoubleDouble, Matrix], active: Flag
    ) -> tuple[Root, DoubleDouble]:
        point, K = linearize(regimes, low, P, *guess)
        return Root(P, point, _correction(task, regimes.T, P, point, active)), K

    def step(now: _Newton) -> _Newton:
        root, K = at(now.P, now.guess, running(now))
        Z, dK, _, missed = root.correction
        change = missed + joint_norm(ratio(norm(Z), norm(root.measured_by(now.P).P)))
        setbacks = now.setbacks + (change >= now.change).astype(jnp.int32)
        return _Newton(
            root, now.P + Z, (K, -mul(root.point.R, dK)), change, setbacks, now.steps + 1
        )

    guess = double_double.of(jnp.zeros_like(t(task.eq.B))), cross_weight(task.eq, regimes.ahead(P))
    # The accurate residual is slow to compile, so the loop holds its only call.
    nothing = blank(lambda: at(P, guess, task.active)[0], P)
    start = _Newton(
        nothing, P, guess, fill(task.steps, jnp.inf, P.dtype), 0 * task.steps, task.steps
    )
    end = iterate(step, start, running, task.max_steps)
    return end.last, end.steps


def _rounded(task: Task, T: Matrix, sample: Array) -> Regimes:
    """A change of each entry of the data by about one rounding."""
    stored = T if task.eq.h is None else T + identity(T) / task.eq.h[..., :1]
    factors = epsilon(T) / 2 * random_factors(T, 8 * sample + 7)
    return Regimes(perturbation(task, sample), factors * stored)


def _sample(
    task: Task, regimes: Regimes, root: Root, coarseness: float, active: Flag
) -> tuple[Matrix, Matrix, Matrix]:
    """Pairs of solves with the closed loop, stacked along a new axis; and the changes of R(P).

    The first pair is the Lyapunov certificate X, and a step of inverse iteration from it, which
    brings out the slowest mode. The others are a change of P, and the change that follows in that
    mode: first for the Newton step, and then for roundings of the data. One compiled solver serves
    them all.
    """
    P, point, scales = root.P, root.point, root.correction.rounding.scales
    K, loop = point.K, Coupled(point.L, regimes.T)
    precision = CERTIFICATE_TOLERANCE / (rows(P) * lanes(P)) ** 0.5

    def residuals(regimes: Regimes) -> tuple[Matrix, Matrix]:
        return regimes.residual(P, K), regimes.gain_residual(P, K)

    def turn(mode: Matrix, index: Array) -> tuple[Matrix, tuple[Matrix, Matrix, Matrix]]:
        factor = jnp.where(index > 1, coarseness, 0.0)
        change = jax.tree.map(lambda X: factor * X, _rounded(task, regimes.T, index))
        dG, dE = jax.jvp(residuals, (regimes,), (change,))[1]
        dG = jnp.where(index > 1, dG, jnp.where(index > 0, point.G, identity(P) / scales))
        dE = jnp.where(index > 1, dE, point.gain_residual)

        def solve_once(M: Matrix, _: None) -> tuple[Matrix, Matrix]:
            found = solve(loop, jnp.where(active, M, 0), scales, precision)
            Y = jnp.where(found.error <= SAMPLE_TRUSTED, found.X, jnp.nan)
            dK = _gain_change(regimes, point, Y, dE)
            dL = jax.jvp(lambda x, K: x.loop(K)(mode), (regimes, K), (change, dK))[1]
            return jnp.where(index > 0, dL, Y), Y

        dP, dX = lax.scan(solve_once, dG, length=2)[1]
        dR = jax.jvp(Regimes.weight, (regimes, P), (change, dP))[1]
        return jnp.where(index > 0, mode, dX), (dP, dX, mul(point.R_inverse, dR))

    turns = jnp.arange(2 + SAMPLES, dtype=jnp.int32)
    return lax.scan(turn, vary_together(jnp.zeros_like(P), regimes), turns)[1]


def is_certificate(X: Matrix, decay: Matrix) -> Flag:
    """Whether X > 0, and the loop's operator takes it to -decay < -I / 2, in every regime."""
    return in_all(is_positive_definite(jnp.stack([X, decay - identity(X) / 2])).all(0))


class Verdict(NamedTuple):
    status: Number  # DIVERGED means that P is not a root at all
    conclusive: Flag  # whether the status is about the stabilizing root, and so is the true cause


def certify(task: Task, regimes: Regimes, root: Root, coarseness: float) -> Verdict:
    """Judge each active game. Its data were rounded `coarseness` times as much as our numbers."""
    P, point, (Z, dK, rounding, missed) = root
    is_root, eps = task.active & is_near_root(root.residual, task), epsilon(P)
    dP, dX, dR = _sample(task, regimes, root, coarseness, is_root)
    X, mode = dP[0], dX[0]
    stable = is_root & is_certificate(X, -rounding.scales * Coupled(point.L, regimes.T)(X))
    # A scaled residual of norm d then moves P by at most 2dX.
    unknown = 2 * (missed + rows(P) * eps * worst(rounding.bound)) * X

    changes = jnp.concatenate([(jnp.abs(Z) + jnp.abs(unknown))[None], dP[2:]])
    in_P = worst(jax.vmap(task.value_error, (0, None))(changes, root.measured_by(P)))
    dK = jnp.abs(dK) + jnp.abs(_gain_change(regimes, point, unknown, 0))
    in_K = task.gain_error(dK, root.measured_by(point.P))
    # That bound holds only if R(P)^-1 has at least one correct digit.
    terms = input_weight(*jax.tree.map(jnp.abs, (task.eq, point.P)))
    invertible = eps * inner(abs(point.R_inverse), terms) <= CERTIFICATE_TOLERANCE
    accurate = (in_P[0] <= task.tolerance.acceptable) & in_all(
        (in_K <= task.tolerance.gain) & invertible
    )

    growth = largest_entry(ratio(diagonal(dX), diagonal(jnp.stack([X, *[mode] * (len(dX) - 1)]))))
    in_X = worst(max_over(maximum(growth, jnp.sqrt(abs(inner(dR, t(dR)))))[1:], 0))
    slowness = worst(growth[0] * (point.L.size() + task.eq.open_loop.size()))
    found = Sensitivity(
        max_over(in_P[1:], 0), in_X, 0 * in_X, slowness > (coarseness * eps) ** -0.5
    )
    # Next to a double root, the margin of stability is in doubt long before P is.
    determined = max_over(in_P, 0) <= LARGEST_SENSITIVITY
    critical = stable & found.slow & determined & (in_X > LARGEST_MARGIN_CHANGE)
    maximizer, minimizer = map(in_all, signs_hold(task.eq, point.R))
    status = first_failure(
        (is_root, Status.DIVERGED),
        (stable, Status.NOT_STABILIZED),
        (~critical, Status.CRITICAL),
        (in_all(is_robust(task, point, found)) & accurate, Status.PRECISION_EXHAUSTED),
        (maximizer, Status.R11_NOT_NEGATIVE),
        (minimizer, Status.R22_NOT_POSITIVE),
    )
    return Verdict(status, critical | stable & accurate & jnp.isfinite(in_X))
