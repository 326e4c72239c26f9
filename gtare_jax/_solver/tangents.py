"""The changes of a root for a change of its equation, and a root at which they are accurate.

The formulas hold the closed loop, which is a small difference if the gain cancels much of A. From a
rounded K it then has few digits. So an ill-conditioned game gets its loop in double-double, and its
derivatives are computed from two differently rounded roots, as in the stochastic arithmetic of
Vignes (1993). They are trusted only if the two agree.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._game.equation import Equation, closed_loop, coupling, input_weight, running_cost
from .._game.scaling import apply, balance_system
from .._linalg.lyapunov import Lyapunov, each_channel
from .._primitives import double_double
from .._primitives.double_double import DoubleDouble
from .._primitives.extrema import maximum
from .._primitives.floats import epsilon
from .._primitives.loops import iterate
from .._primitives.products import mul
from .._primitives.random import random_factors
from .._primitives.stacks import Flag, Matrix, identity, symmetric, t
from .certificate import derivative_limit, newton_correction
from .methods.newton import evaluate_with_gain, no_gain
from .task import Task

# Derivatives are solved for to a relative residual of eps to this power. That is ten digits in
# float64, more than any use of a gradient needs. In a new basis they are solved to the last digit.
DERIVATIVE_DIGITS = 0.67
# The most Newton steps on a root that is certified already. Most games take one or two.
_POLISHING_STEPS = 4
# The blocks whose derivatives are checked. The others act through the same terms.
_PROBES = "ABQR"


class Root(NamedTuple):
    """What a derivative needs of a solution."""

    P: Matrix
    K: Matrix
    R_inverse: Matrix
    L: Lyapunov
    F: Matrix | None  # I + hA of a discrete loop. A copy keeps the digits of a small diagonal.


def root_at(eq: Equation, P: Matrix, K: Matrix, R_inverse: Matrix) -> Root:
    L = closed_loop(eq, K)
    return Root(P, K, R_inverse, L, None if eq.h is None else L.transition())


def root_changes(
    eq: Equation,
    change: Equation,
    root: Root,
    solve: Callable[[Matrix], Matrix],
    divide: Callable[[Matrix], Matrix],
) -> tuple[Matrix, Matrix]:
    """The changes of P and K. `solve` takes M to -L^-1(M), and `divide` takes N to R(P)^-1 N."""
    P, K, _, L, F = root
    # G(P) = 0 and dG/dP = L_K. G is stationary in K, so K may be held fixed.
    dL = closed_loop(change, K)
    drift = mul(P, dL.A)
    half, dE = drift, mul(change.R, K) + coupling(change, P, L, F)
    if change.S is not None:
        dE += change.S
    if eq.h is not None and F is not None:
        half, dE = mul(t(F), drift), dE + mul(t(eq.B), eq.h * drift)
    if L.C is not None and dL.C is not None:
        noise = each_channel(P, dL.C)
        half += mul(t(L.C), noise)
        dE = dE if eq.D is None else dE + mul(t(eq.D), noise)
    dP = solve(running_cost(change, K) + symmetric(2 * half))
    return dP, -divide(dE + coupling(eq, dP, L, F))


def _shaken(eq: Equation, root: Root) -> Root:
    """The root, as other rounding errors might have left it."""

    def errors(X: Matrix) -> Matrix:
        return epsilon(X) * X * random_factors(X, 2)

    P, K, R_inverse, L, F = root
    dR = symmetric(errors(input_weight(*jax.tree.map(jnp.abs, (eq, P)))))
    K, A, C, F = jax.tree.map(lambda X: X + errors(X), (K, L.A, L.C, F))
    R_inverse += mul(R_inverse, dR, R_inverse)
    return Root(P + symmetric(errors(P)), K, R_inverse, Lyapunov(A, C, L.h), F)


def _probe(task: Task, probe: Array) -> Equation:
    """A random change of one block of the balanced game, in the task's basis."""
    assert task.origin is not None
    eq, coordinates, scaling = task.origin
    blocks = {name: getattr(eq, name) for name in _PROBES}
    for k, name in enumerate(_PROBES):
        X = jnp.where(probe == k, random_factors(blocks[name], 0), 0 * blocks[name])
        blocks[name] = symmetric(X) if name in "QR" else X
    change = dataclasses.replace(jax.tree.map(jnp.zeros_like, eq), **blocks)
    return apply(coordinates.in_working_precision(change), scaling)


def _derivatives_agree(task: Task, root: Root, other: Root, state: Matrix, active: Flag) -> Flag:
    """Whether two roots give the same derivatives.

    A derivative may vanish, so eps^(1/4) times the size of P or K is added to its size.
    """
    origin, scales, eps = task.origin, state * t(state), epsilon(state)
    assert origin is not None

    def changes(probe: Array, guess: Matrix, root: Root) -> tuple[Matrix, tuple[Matrix, Matrix]]:
        """The second root only corrects the first one's dP, which shows the solver's error too."""

        def solve(M: Matrix) -> Matrix:
            M = jnp.where(active, scales * (M + root.L(guess)), 0)
            return guess + task.solve_lyapunov(root.L.scaled(state), M, eps)[0] / scales

        divide = functools.partial(mul, root.R_inverse)
        dP, dK = root_changes(task.eq, _probe(task, probe), root, solve, divide)
        return dP, (origin.value(dP), origin.gain(dK))

    def agree(probe: Array) -> Flag:
        both = jax.tree.map(lambda *pair: jnp.stack(pair), root, other)
        dP, dK = lax.scan(functools.partial(changes, probe), jnp.zeros_like(root.P), both)[1]
        P, K = (eps**0.25 * abs(X) for X in (origin.value(root.P), origin.gain(root.K)))
        in_P = task.tolerance.in_value(dP[0] - dP[1], abs(dP[0]) + P)
        in_K = task.tolerance.in_gain(dK[0] - dK[1], abs(dK[0]) + K)
        return maximum(in_P, in_K) <= derivative_limit(P)

    return active & lax.map(agree, jnp.arange(len(_PROBES), dtype=jnp.int32)).all(0)


class Polished(NamedTuple):
    root: Root
    state: Matrix  # the scaling under which to solve
    trusted: Flag


def polish(task: Task, start: Root) -> Polished:
    """Newton steps in double-double in a new basis, until derivatives no longer depend on them."""
    eq, low = task.eq, task.low
    # In the new basis a huge eigenvalue of P belongs to a single state. Unless the closed loop is
    # balanced again, that state's scale keeps the residual from looking small.
    state = balance_system(start.L).state

    def running(now: tuple[Root, Flag, tuple[DoubleDouble, Matrix]]) -> Flag:
        return task.active & ~now[1]

    def step(
        now: tuple[Root, Flag, tuple[DoubleDouble, Matrix]],
    ) -> tuple[Root, Flag, tuple[DoubleDouble, Matrix]]:
        point, gain = evaluate_with_gain(task, symmetric(now[0].P), *now[2])
        dP, dK, *_ = newton_correction(task, point, running(now))
        F = next_F = None
        if eq.h is not None:
            feedback = double_double.mul(DoubleDouble(eq.B, low.B), gain)
            drift = double_double.add(DoubleDouble(eq.A, low.A), feedback)
            stepped = DoubleDouble(eq.h * drift.high, eq.h * drift.low)
            F = double_double.rounded(double_double.add(stepped, identity(eq.A)))
            next_F = F + eq.h * mul(eq.B, dK)
        before = Root(point.P, point.K, point.R_inverse, point.L, F)
        L = closed_loop(dataclasses.replace(eq, A=point.L.A, C=point.L.C), dK)
        after = Root(point.P + dP, point.K + dK, point.R_inverse, L, next_F)
        agree = _derivatives_agree(task, after, _shaken(eq, before), state, running(now))
        return after, agree, (gain, -mul(point.R, dK))

    first = start, jnp.zeros_like(task.active), no_gain(task, start.P)
    root, trusted, _ = iterate(step, first, running, _POLISHING_STEPS)
    return Polished(root, state, trusted)
