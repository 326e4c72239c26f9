"""The backward Riccati recursion of a discrete game: its check, and its derivatives.

Every array here has the batch's axes and then an axis for time, which is 1 long if the array is the
same at each step.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from .._game.assembly import Parts, symmetric_part
from .._game.equation import have_their_signs
from .._native.differentials import differential
from .._primitives.loops import where_needed
from .._primitives.norms import diagonal, every
from .._primitives.products import mul
from .._primitives.stacks import Flag, Matrix, Number, fill, identity, places
from .._primitives.widening import as_type, roughly
from .._runtime.compiling import in_operand_precision
from .._solution.status import Status, first_failure
from .precision import OUTCOME, Fields, Precision, Sizes, Verdict, checked
from .stage import Errors, Stage, errors_after, unchecked_step
from .time_axis import Stacks, over_steps
from .weight import invert, refined, sign_status

# The bounds hold to first order, so R(P) must keep its signs under this many times its own bound.
_SIGN_MARGIN = 4


def _with_the_end(found: Fields, end: Fields) -> Fields:
    ends = {name: X[..., None, :, :, :] for name, X in end.items()}
    return found | {name: jnp.concatenate([found[name], X], -4) for name, X in ends.items()}


def _discounted(now: Stacks, P: Matrix) -> Matrix:
    return now["discount"] * P + now["discount_low"] * P if "discount" in now else P


class _Sweep(NamedTuple):
    P: Matrix
    error: Matrix  # the bound for P
    verdict: Verdict


def _signs_with(R: Matrix, margin: Matrix, m1: int) -> tuple[Flag, Flag]:
    """Whether both signs of R hold by a semidefinite margin."""
    return have_their_signs(R + jnp.where(places(R) < m1, margin, -margin), m1)


def _cause(
    precision: Precision, m1: int, now: Stacks, R: Matrix, error: Matrix, P: Matrix, signs: Any
) -> Number:
    """Why a step has failed, if all before it have passed."""
    own = Stage.of(now).R
    # A sign that the error hides is at fault if R lacks it too, or the error is below a rounding.
    sharp = every(diagonal(error) <= precision.rounding * jnp.abs(diagonal(own)))
    rounding = precision.rounding * jnp.abs(diagonal(own)) * identity(own)
    each = zip(signs, _signs_with(R, -error, m1), _signs_with(own, rounding, m1), strict=True)
    first, second = (holds | (may & given & ~sharp) for holds, may, given in each)
    finite = functools.reduce(jnp.logical_and, (every(jnp.isfinite(X)) for X in now.values()))
    return first_failure(
        (finite, Status.NONFINITE_INPUT),
        (every(jnp.isfinite(R)), Status.DIVERGED),
        (first & second, sign_status((first, second))),
        (signs[0] & signs[1], Status.PRECISION_EXHAUSTED),
        (roughly(precision.is_in_range, P), Status.DIVERGED),
        (fill(P, False, bool), Status.PRECISION_EXHAUSTED),
    )


def _checked_step(
    sizes: Sizes, precision: Precision, last: _Sweep, now: Stacks
) -> tuple[_Sweep, Matrix]:
    stage, later = Stage.of(now), _discounted(now, last.P)
    R, S = stage.weights(later)
    R_inverse = invert(sizes.m1, R)
    K = -refined(R, R_inverse, S)
    P, solved = stage.value(later, K), (K, R, R_inverse, S + mul(R, K))

    def judge(stage: Stage, later: _Sweep, solved: Any, P: Matrix) -> tuple[Errors, Flag, Any]:
        errors = errors_after(sizes.n, precision.eps, stage, *later[:2], solved)
        found, weights = (P, solved[0]), (stage.Q, solved[1])
        accurate, peaks = precision.judge(
            sizes, found, (errors.P, errors.K), weights, later.verdict.peaks
        )
        return errors, accurate & precision.is_in_range(P), peaks

    ahead = _Sweep(later, _discounted(now, last.error), last.verdict)
    errors, accurate, peaks = roughly(judge, stage, ahead, solved, P)
    margin = _SIGN_MARGIN * errors.R
    signs = _signs_with(R, margin, sizes.m1)
    status = first_failure((signs[0] & signs[1] & accurate, Status.PRECISION_EXHAUSTED))
    if precision.is_last:
        cause = functools.partial(_cause, precision, sizes.m1, now, R, margin, P, signs)
        status = where_needed((last.verdict.status == 0) & (status != 0), cause, status)
    return _Sweep(P, errors.P, last.verdict.after(status, peaks)), K


def _sweep(sizes: Sizes, steps: int, precision: Precision, stacks: Stacks) -> Fields:
    def step(last: _Sweep, now: Stacks) -> tuple[_Sweep, Fields]:
        new, K = _checked_step(sizes, precision, last, now)
        return new, sizes.split(new.P, K)

    data = {name: X for name, X in stacks.items() if name != "P_end"}
    P = symmetric_part(stacks["P_end"][..., 0, :, :, :])
    # The first run leaves every failure to the last, so that its own code is short.
    cause = Status.NONFINITE_INPUT if precision.is_last else Status.PRECISION_EXHAUSTED
    verdict = Verdict.at_the_end(P, steps)._replace(
        status=first_failure((every(jnp.isfinite(P)), cause))
    )
    end, found = over_steps(step, _Sweep(P, jnp.zeros_like(P), verdict), data, steps, reverse=True)
    return end.verdict.on(_with_the_end(found, sizes.split(P, None)), masked=precision.is_last)


def _unchecked_sweep(sizes: Sizes, steps: int, stacks: Stacks) -> Fields:
    """The values and gains, computed in float64. They are zero for a game that is not `solved`."""
    dtype, solved = stacks["A"].dtype, stacks["solved"][..., 0, :, :, :]

    def masked(arrays: Any) -> Any:
        return jax.tree.map(lambda X: jnp.where(solved, X, 0), arrays)

    def step(later: Matrix, now: Stacks) -> tuple[Matrix, Fields]:
        now = as_type(masked(now), np.float64)
        P, K = unchecked_step(Stage.of(now), sizes.m1, _discounted(now, later))
        return P, masked(sizes.split(*as_type((P, K), dtype)))

    data = {name: X for name, X in stacks.items() if name not in ("P_end", "solved")}
    end = masked(stacks["P_end"][..., 0, :, :, :])
    with jax.enable_x64(True):
        start = symmetric_part(as_type(end, np.float64))
        found = over_steps(jax.checkpoint(step), start, data, steps, reverse=True)[1]
    return _with_the_end(found, sizes.split(symmetric_part(end), None))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def recur(sizes: Sizes, steps: int, differentiated: bool, parts: Parts) -> Fields:
    """Run the recursion backwards from `P_end`. A game that fails has NaN, and zero derivatives."""
    shapes = sizes.shapes(parts["B2"].shape[-1], steps + 1, steps)
    return checked(functools.partial(_sweep, sizes, steps), parts, shapes, differentiated)


@functools.partial(recur.defjvp, symbolic_zeros=True)
@in_operand_precision
def _(
    sizes: Sizes, steps: int, _: bool, primals: tuple[Parts], tangents: tuple[Parts]
) -> tuple[Fields, Fields]:
    # Calling the function itself, not its body, is what gives derivatives of higher order.
    found = recur(sizes, steps, True, *primals)
    changes = {name: X for name, X in tangents[0].items() if not isinstance(X, SymbolicZero)}
    shapes = {name: X.shape for name, X in found.items() if name not in OUTCOME}
    function = functools.partial(_unchecked_sweep, sizes, steps)
    point = primals[0] | {"solved": found["status"] == 0}
    zero = jax.tree.map(functools.partial(zero_from_primal, symbolic_zeros=True), found)
    return found, zero | differential(function, point, changes, shapes)
