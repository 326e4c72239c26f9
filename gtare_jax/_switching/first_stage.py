"""The first stage: value iteration, with a certificate from worst-case bounds.

Most switching games are mild, and this serves them with a third of the fallback's code to compile.
Time advances by the steps of a discrete game, and by Euler's method in a continuous one. The
Lyapunov certificate X is the cost of the weight I, so the same steps find it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._game.equation import Linearization, coupling, linearize, signs_hold
from .._linalg.coupled import Coupled, in_all, joint_norm, mixed, worst
from .._primitives.extrema import maximum
from .._primitives.floats import epsilon, ratio
from .._primitives.loops import blank, for_each, iterate
from .._primitives.norms import norm
from .._primitives.products import mul
from .._primitives.stacks import Flag, Matrix, Number, fill, identity, symmetric
from .._solution.status import Status
from .._solver.certificate import is_robust
from .._solver.sensitivity import Rounding, worst_case_sensitivity
from .._solver.task import Outcome, Task
from .certificate import is_certificate
from .equations import Regimes

# Each gain is held for this many steps of time, which are cheaper without its update (modified
# policy iteration). X needs far fewer digits than P, and takes only one.
_HELD = 6
# The iteration has converged at a relative residual of this many roundings.
_ROUNDINGS = 4
# The residual may stay this factor above one that shrinks by the next in each step. A game that
# converges more slowly is solved sooner by the fallback.
_HEAD_START, _SLOWEST_FALL, _MOST_STEPS = 100, 0.9, 500
# The bound on the error of P must be below eps to this power, as it is far above the error itself.
_DIGITS = 0.625


class _Iterate(NamedTuple):
    P: Matrix
    X: Matrix
    point: Linearization  # at the P that the dynamics act on, with the whole residual
    decay: Matrix  # the closed loop's operator on X, negated
    length: Number  # of the next step
    error: Number
    allowed: Number  # the largest error at which the iteration goes on
    steps: Number


def _advance(regimes: Regimes, last: _Iterate) -> _Iterate:
    """Evaluate the equations at the last P and X."""
    P, X = last.P, last.X
    eq, T = regimes
    point = linearize(eq, regimes.ahead(P), pivot=False)
    G, decay = point.G + mixed(T, P), -Coupled(point.L, T)(X)
    if eq.h is None:
        # The rates of a balanced game are near 1, though those of its first loops may be far lower.
        leaving = jnp.swapaxes(jnp.abs(T).sum(-2, keepdims=True), -3, -1)
        length = 1 / (point.L.size() + leaving + 1)
    else:
        length = eq.h
    residual = ratio(joint_norm(G), joint_norm(point.size + norm(P) / length))
    # X has converged when its residual is below a quarter.
    error = maximum(residual, 4 * _ROUNDINGS * epsilon(P) * joint_norm(decay - identity(X)))
    allowed = jnp.where(last.steps == 0, _HEAD_START * error, _SLOWEST_FALL * last.allowed)
    point = point._replace(G=G, residual=residual)
    return _Iterate(P, X, point, decay, length, error, allowed, last.steps + 1)


def _is_certified(task: Task, regimes: Regimes, end: _Iterate, coarseness: float) -> Flag:
    """Whether the five conditions hold. The residuals' own rounding counts as part of them."""
    P, X, point, eps = end.P, end.X, end.point, epsilon(end.P)
    sizes = jax.tree.map(jnp.abs, (P, point.K))
    terms = jax.tree.map(jnp.abs, regimes)
    of_G = terms.residual(*sizes) + point.L.identity_norm() * 2 * sizes[0]
    of_G = eps * worst(norm(of_G))
    of_E = jnp.abs(point.gain_residual) + eps * terms.gain_residual(*sizes)
    # A residual of norm d moves P by at most 2dX.
    moved, ahead = 2 * (joint_norm(point.G) + of_G), regimes.ahead(X)
    dK = mul(jnp.abs(point.R_inverse), of_E + moved * jnp.abs(coupling(task.eq, ahead, point.L)))
    accurate = task.value_error(moved * X, point._replace(P=P)) <= eps**_DIGITS
    accurate &= task.gain_error(dK, point) <= task.tolerance.gain
    # One rounding of the data is half an eps, which cancels that factor 2.
    rounding = Rounding(jnp.ones_like(X[..., :1, :]), coarseness * of_G)
    robust = is_robust(task, point, worst_case_sensitivity(task, point, rounding, ahead, dK))
    maximizer, minimizer = signs_hold(task.eq, point.R)
    return is_certificate(X, end.decay) & in_all(accurate & robust & maximizer & minimizer)


def iterate_values(task: Task, regimes: Regimes, coarseness: float) -> Outcome:
    """Solve balanced games, or leave them with the status NEEDS_FALLBACK.

    Their data were rounded `coarseness` times as much as our numbers.
    """
    Q = task.eq.Q

    def step(last: _Iterate) -> _Iterate:
        loop, length = Coupled(last.point.L, regimes.T), last.length
        Z = for_each(_HELD, lambda _, Z: Z + length * (last.point.G + loop(Z)), 0 * last.P)
        X = last.X + length * (identity(Q) - last.decay)
        return _advance(regimes, last._replace(P=symmetric(last.P + Z), X=X))

    def running(now: _Iterate) -> Flag:
        return task.active & (now.error > _ROUNDINGS * epsilon(Q)) & (now.error <= now.allowed)

    # In discrete time R may be singular, so P starts at the cost of one step. The first step has
    # the length zero, so that the loop holds the only compiled copy of the equations.
    P, one = jnp.zeros_like(Q) if task.eq.h is None else task.eq.h * Q, fill(task.steps, 1, Q.dtype)
    point = blank(lambda: linearize(task.eq, P, pivot=False), Q)._replace(residual=one)
    start = _Iterate(P, 0 * P, point, 0 * P, fill(Q, 0), one, one, task.steps)
    end = iterate(step, start, running, _MOST_STEPS)
    certified = task.active & _is_certified(task, regimes, end, coarseness)
    status = jnp.where(certified, 0 * end.steps, Status.NEEDS_FALLBACK.value)
    return Outcome.at(end.point._replace(P=end.P), end.steps, status)
