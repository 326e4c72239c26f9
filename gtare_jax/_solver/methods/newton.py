"""The Newton-Kleinman method (Kleinman, 1968), with iterative refinement.

Each step solves the Lyapunov equation L_K(Z) + G(P) = 0, and adds Z to P.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp

from ..._game.assembly import Parts
from ..._game.equation import Linearization, cross_weight, input_weight
from ..._game.residual import linearize_accurately
from ..._primitives import double_double
from ..._primitives.double_double import DoubleDouble
from ..._primitives.elimination import inverse
from ..._primitives.extrema import maximum
from ..._primitives.floats import epsilon, ratio
from ..._primitives.loops import blank, iterate
from ..._primitives.norms import diagonal, norm, total
from ..._primitives.products import mul
from ..._primitives.stacks import Flag, Matrix, Number, fill, symmetric
from ..certificate import (
    Correction,
    Verdict,
    certify,
    is_near_root,
    newton_correction,
    second_order,
)
from ..pipeline import run_first_stage
from ..result import Result
from ..sensitivity import rounding_at
from ..task import Outcome, Task
from .method import Method, mark_step_limit

# The first steps from a rough start may grow. After this many that did not shrink, the iteration
# has either diverged or reached the level of rounding.
_MOST_SETBACKS = 4
# The first stage's limit on steps of refinement, of which it usually takes one or two. A game that
# needs more goes to the fallback.
_QUICK_REFINEMENTS = 6
# The iteration stops when a correction is smaller than the tolerance by this factor.
_STEP_MARGIN = 4


def evaluate_with_gain(
    task: Task, P: Matrix, K: DoubleDouble, gain_residual: Matrix
) -> tuple[Linearization, DoubleDouble]:
    """Linearize at P in double-double, and improve the gain K, whose S(P) + R(P) K is given."""
    R = input_weight(task.eq, P)
    R_inverse = inverse(R, pivot=task.thorough)
    K = double_double.add(*double_double.add(K, -mul(R_inverse, gain_residual)))
    return linearize_accurately(task.eq, task.low, P, K, (R, R_inverse)), K


def no_gain(task: Task, P: Matrix) -> tuple[DoubleDouble, Matrix]:
    S = cross_weight(task.eq, P)
    return double_double.of(jnp.zeros_like(S)), S


def evaluate(task: Task, P: Matrix) -> Linearization:
    """The equation at P in double-double."""
    return evaluate_with_gain(task, P, *no_gain(task, P))[0]


class Refined(NamedTuple):
    point: Linearization
    correction: Correction
    steps: Number


class _State(NamedTuple):
    last: Refined
    P: Matrix  # where to evaluate next
    guess: tuple[DoubleDouble, Matrix]  # a K for that P, and its S(P) + R(P) K
    change: Number  # the last correction, relative to the tolerance
    length: Number  # the norm of that correction
    setbacks: Number


def _iterate_accurately(task: Task) -> Refined:
    """Take Newton steps on a double-double residual, until the next would hardly change P and K.

    This is iterative refinement: the error of P is not limited by the condition number times
    the working precision.
    """
    assert task.P is not None
    tolerance = task.tolerance
    # Unless the root is nearly double, the error after the last correction is a small fraction of
    # that correction.
    aim = tolerance.rtol if task.thorough else tolerance.acceptable
    # Towards a nearly double root each step gains one bit.
    limit = jnp.finfo(task.P.dtype).nmant if task.thorough else _QUICK_REFINEMENTS
    # Only the method `Newton` has a start that may be far from the root, and no other limit.
    from_afar = task.thorough and task.origin is None
    limit = task.max_steps if from_afar else limit

    def running(now: _State) -> Flag:
        hopeful = now.setbacks < (_MOST_SETBACKS if task.thorough else 1)
        return task.active & hopeful & (now.change > 1) & (now.last.steps < task.max_steps)

    def step(now: _State) -> _State:
        # A huge early step leaves an asymmetry, which no later one would remove.
        point, K = evaluate_with_gain(task, symmetric(now.P), *now.guess)
        correction = newton_correction(task, point, running(now))
        Z = correction.P
        # In a new basis, the small entries of P decide whether its loop is the right one.
        own = ratio(norm(Z), norm(point.P) + ratio(point.size, point.L.size()))
        own += ratio(norm(second_order(point, correction.K)), point.size)
        # The certificate also counts the residual that the correction leaves, relative to each
        # state's own terms. Where P has rows of zeros, that is the last to become small.
        own += jnp.where(is_near_root(point.residual, task), correction.missed, 0)
        in_P = maximum(task.value_error(Z, point), own) / aim
        change = _STEP_MARGIN * maximum(in_P, task.gain_error(correction.K, point) / tolerance.gain)
        setback = change >= now.change
        if from_afar:
            # Far above the root each step halves P, so the relative correction need not shrink.
            falling = (norm(Z) < now.length) | (total(diagonal(Z)) < 0)
            setback &= ~(falling & (norm(Z) > epsilon(Z) ** 0.25 * norm(point.P)))
        return _State(
            Refined(point, correction, now.last.steps + 1),
            point.P + Z,
            (K, -mul(point.R, correction.K)),
            change,
            norm(Z),
            now.setbacks + setback.astype(jnp.int32),
        )

    def at(P: Matrix) -> Refined:
        point = evaluate(task, P)
        return Refined(
            point, Correction(P, point.K, rounding_at(task, point), point.size), task.steps
        )

    # The accurate residual is slow to compile, so the loop holds its only call. Its first turn
    # only evaluates the start, and is not counted as a step.
    nothing = blank(functools.partial(at, task.P), task.P)._replace(steps=task.steps - 1)
    change, setbacks = fill(task.P, jnp.inf), jnp.zeros_like(task.steps)
    first = _State(nothing, task.P, no_gain(task, task.P), change, change, setbacks)
    end = iterate(step, first, running, 1 + limit).last
    return end._replace(steps=maximum(end.steps, task.steps))


def refine(task: Task) -> tuple[Outcome, Verdict]:
    """Accurate Newton steps from `task.P`, and the certificate."""
    point, correction, steps = _iterate_accurately(task)
    verdict = certify(task, point, correction)
    # The last correction is within the tolerance, and brings P and K nearer still.
    corrected = point._replace(P=point.P + correction.P, K=point.K + correction.K)
    return Outcome.at(corrected, steps, verdict.status), verdict


def _run(task: Task) -> Outcome:
    if task.P is None:
        task = task._replace(P=jnp.zeros_like(task.eq.A))
    return mark_step_limit(task, refine(task)[0])


class Newton(Method):
    """The Newton-Kleinman method (Kleinman, 1968), from `P0` or else from zero.

    Each step solves the Lyapunov equation L_K(Z) + G(P) = 0 and adds Z to P. The gain at the start
    must stabilize the system. If it does not, the game fails: no other method is tried.

    Args:
        rtol: The relative error in P to certify. The default depends on the dtype and on n.
        max_steps: The most Newton steps.

    Raises:
        ValueError: An option has an impossible value.

    Example:
        >>> import gtare_jax as gt
        >>> game = gt.Game(A=0.0, B2=1.0, Q=4.0, R22=1.0)
        >>> print(f"{gt.solve(game, gt.Newton(), P0=3.0).P[0, 0]:.3f}")
        2.000
    """

    def _first_stage(self, signs: bool, parts: Parts) -> Result:
        return run_first_stage("newton", _run, None, self, signs, parts)

    def _default_steps(self, bits: int) -> int:
        return bits
