"""The coupled Lyapunov equations L_i(X_i) + sum_j T_ij X_j + M_i = 0 of a Markov jump system.

Here the lanes of a stack are the N regimes of one problem, and the problems lie along the leading
axes. What belongs to a whole problem, such as the generator T, is a stack with one lane. In
discrete time I + hT holds the probabilities, and L_i acts on the mean of the next regime's X.

The equations are solved by GMRES. Its preconditioner is the squared Smith iteration, in which
each regime has its mean transition matrix over 1, 2, 4, ... steps. That leaves out only the
variance of those matrices. So it is exact if there are no jumps, if they are certain, or if the
regimes are alike, and it becomes exact as the jumps get fast. Where very different regimes last
long, the means can grow although the system is stable. The series then follows each regime only
until its first jump, which converges for every stable system (the block Jacobi method).
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from .._primitives.elimination import inverse
from .._primitives.extrema import clip, max_over, maximum
from .._primitives.floats import ratio, scale_of
from .._primitives.loops import choose, iterate
from .._primitives.norms import largest_entry, norm, row_sums, squared_norm
from .._primitives.products import mul
from .._primitives.stacks import Flag, Matrix, Number, fill, identity, lanes, rows, symmetric, t
from .._runtime.batching import over_problems
from .._runtime.chunks import from_stacks, map_chunks, to_stacks
from .._runtime.compiling import in_operand_precision
from .._runtime.masking import only_where
from .._runtime.sharding import vary_together
from .gmres import gmres
from .lyapunov import Lyapunov

Result = TypeVar("Result")

# In continuous time, the first step is this fraction of the time that the fastest motion takes.
_FIRST_STEP = 0.5
# Smith's series ends when the squared norm of every transition matrix is below this.
_DECAYED = 0.1
# A pole within rounding of the stability boundary needs one level of squaring for each bit.
_MOST_LEVELS = 56
# The limits on the iterations of GMRES, and on the rounds of refinement that restart it.
_ITERATIONS, _ROUNDS = 80, 8
# No round aims for a smaller relative residual, because the one that GMRES updates drifts.
_ROUND_TOLERANCE = 1e-8
# Refinement ends at a relative correction of the first size. Rounding makes corrections as large as
# the error, so a solution is refused if its last correction or its residual exceeds the second.
_SETTLED, _UNCERTAIN = 1e-11, 1e-5
# A round that cannot halve a relative residual above this has not merely met rounding.
_SPOILED = 1e-3
# Beyond this n, `map_chunks` leaves the lanes free.
_NOT_IN_LANES = 9


def mixed(T: Matrix, X: Matrix) -> Matrix:
    """The sum over j of T_ij X_j."""
    if jnp.iscomplexobj(X):
        return lax.complex(*jnp.split(mixed(T, jnp.concatenate([X.real, X.imag], -3)), 2, -3))
    axes = tuple(range(X.ndim - 3))
    layout = ((X.ndim - 1,), (X.ndim - 2,)), (axes, axes)
    return lax.dot_general(X, T[..., 0], layout, precision=lax.Precision.HIGHEST)


def ahead(T: Matrix, h: Number | None, X: Matrix) -> Matrix:
    """The X that the dynamics act on: in discrete time, the mean of the next regime's."""
    return X if h is None else X + h * mixed(T, X)


def worst(X: Matrix) -> Matrix:
    """The maximum over the regimes."""
    return max_over(X, -1, keepdims=True)


def in_all(flag: Flag) -> Flag:
    return flag.all(-1, keepdims=True)


def joint_norm(X: Matrix) -> Number:
    """The Frobenius norm of all regimes together."""
    return jnp.sqrt(jnp.sum((X * jnp.conj(X)).real, (-3, -2, -1), keepdims=True))


def for_each_problem(work: Callable[[Any], Result], inputs: PyTree) -> Result:
    """`work(inputs)` on chunks of the batch, with no derivative. The first input is n x n."""
    first = jax.tree.leaves(inputs)[0]
    size = max(_NOT_IN_LANES, math.isqrt(lanes(first) * (lanes(first) + rows(first) ** 2)))

    def in_chunks(flat: PyTree) -> Result:
        return map_chunks(lambda chunk: to_stacks(work(from_stacks(chunk))), flat, size)

    return over_problems(in_chunks, lax.stop_gradient(inputs), first.ndim - 3)


class Coupled(eqx.Module):
    """The operator X -> L_i(X_i) + sum_j T_ij X_j on symmetric matrices, or its adjoint.

    With `on_vectors` it is the operator of the first moments, p -> A_i'p_i + sum_j T_ij p_j.
    """

    L: Lyapunov
    T: Matrix
    on_vectors: bool = eqx.field(static=True, default=False)
    adjoint: bool = eqx.field(static=True, default=False)

    def __call__(self, X: Matrix) -> Matrix:
        L, h = self.L.adjoint() if self.adjoint else self.L, self.L.h
        own = (lambda p: mul(t(L.A), p)) if self.on_vectors else L
        if not self.adjoint:
            return own(ahead(self.T, h, X)) + mixed(self.T, X)
        return own(X) + mixed(t(self.T), X if h is None else X + h * own(X))


class _Step(NamedTuple):
    """What happens over a stretch of time, from a start in each regime."""

    F: Matrix  # the mean transition matrix of the state
    W: Matrix  # the probabilities of the regimes at its end


def _first_step(L: Lyapunov, T: Matrix) -> _Step:
    """One short step. Rows of T that do not sum to zero are a discount, which F takes over."""
    eye, sums = identity(L.A), row_sums(T)
    own = jnp.swapaxes(sums, -3, -1)
    if L.h is not None:
        h = L.h.real[..., :1]
        F = jnp.sqrt(jnp.abs(1 + h * own)).astype(eye.dtype) * L.transition()
        return _Step(F, ratio(identity(T) + h * T, 1 + h * sums))
    A, T = L.A + own.astype(eye.dtype) / 2 * eye, T - sums * identity(T)
    h = _FIRST_STEP / scale_of(2 * maximum(worst(norm(A)), largest_entry(T)))
    # This is the Cayley transform. The matrix is diagonally dominant.
    F = 2 * inverse(eye - h.astype(eye.dtype) / 2 * A, pivot=False) - eye
    return _Step(F, identity(T) + h * T)


class _Squaring(NamedTuple):
    step: _Step
    size: Number  # the largest squared norm of its F
    levels: Number  # how many steps came before it
    steps: _Step  # those steps, along one more leading axis


def _square(first: _Step, active: Flag) -> _Squaring:
    """Double the step until the transition matrices have decayed, or overflow."""
    size = worst(squared_norm(first.F))

    def double(last: _Squaring) -> _Squaring:
        (F, W), level = last.step, last.levels.max()
        twice = _Step(mul(mixed(W, F), F), mul(W, W))
        store = functools.partial(lax.dynamic_update_index_in_dim, index=level, axis=0)
        return _Squaring(
            step=twice,
            size=worst(squared_norm(twice.F)),
            levels=last.levels + 1,
            steps=jax.tree.map(store, last.steps, last.step),
        )

    def running(now: _Squaring) -> Flag:
        return active & (now.size > _DECAYED) & (now.size < jnp.inf)

    none = fill(size, 0, jnp.int32)
    room = jax.tree.map(lambda X: jnp.zeros_like(X, shape=(_MOST_LEVELS, *X.shape)), first)
    start = _Squaring(first, size, none, room)
    return iterate(double, start, running, _MOST_LEVELS, scratch=("step", "steps"))


def _smith(operator: Coupled, steps: _Step, levels: Number, M: Matrix) -> Matrix:
    """The sum of M's images after 0, 1, ..., 2^levels - 1 steps, as the mean matrices give them."""
    count = levels.max()

    def extend(index: Number, X: Matrix) -> Matrix:
        # The short steps come last, because they restore the differences between the regimes.
        level = index if operator.adjoint else count - 1 - index
        F, W = (lax.dynamic_index_in_dim(each, level, keepdims=False) for each in steps)
        F, Y = (t(F), X) if operator.adjoint else (F, mixed(W, X))
        Y = mul(t(F), Y) if operator.on_vectors else mul(t(F), Y, F)
        return X + jnp.where(level < levels, mixed(t(W), Y) if operator.adjoint else Y, 0)

    X = lax.fori_loop(jnp.int32(0), count, extend, M)
    return X if operator.on_vectors else symmetric(X)


class Solved(NamedTuple):
    X: Matrix
    residual: Matrix
    error: Number  # the norm of that residual, relative to M
    change: Number  # the norm of the last correction, relative to X
    with_jumps: Flag  # whether the preconditioner still includes them
    going: Flag


def solve(operator: Coupled, M: Matrix, scales: Matrix, tolerance: Number | float) -> Solved:
    """X with operator(X) + M = 0, refined until its residual is within tolerance or stops falling.

    The residual's entries are multiplied by `scales` before their norm is taken. A problem whose M
    is zero costs nothing.
    """
    M = M if operator.on_vectors else symmetric(M)
    scales /= scale_of(jnp.sum(scales * jnp.abs(M), (-3, -2, -1), keepdims=True))
    scales = scales.astype(M.dtype)
    size = joint_norm(scales * M)

    def running(now: Solved) -> Flag:
        return now.going & (now.error > tolerance) & (now.change > _SETTLED)

    def refine(last: Solved) -> Solved:
        T = jnp.where(last.with_jumps, operator.T, operator.T * identity(operator.T))
        series = _square(_first_step(operator.L, T), running(last))
        # Beside a very fast mode a slow one rounds to no decay at all, and its series is cut off.
        converges = running(last) & (series.size < jnp.inf)
        correction = gmres(
            lambda X: -scales * operator(X),
            lambda R: _smith(
                operator, series.steps, jnp.where(converges, series.levels, 0), R / scales
            ),
            scales * jnp.where(converges, last.residual, 0),
            clip(tolerance / last.error, _ROUND_TOLERANCE, 0.1),
            _ITERATIONS,
        )
        X = last.X + correction
        residual = operator(X) + M
        sizes = joint_norm(scales[None] * jnp.stack([residual, correction, X]))
        error, change = sizes[0] / size, ratio(sizes[1], sizes[2])
        halved = error < last.error / 2
        spoiled = ~halved & last.with_jumps & (last.error > _SPOILED)
        kept = choose(error < last.error, last._replace(X=X, residual=residual, error=error), last)
        return kept._replace(
            change=jnp.where(spoiled, 1, change),
            with_jumps=last.with_jumps & ~spoiled,
            going=halved | spoiled,
        )

    one, yes = ratio(size, size), fill(size, True, bool)
    return iterate(refine, Solved(jnp.zeros_like(M), M, one, one, yes, yes), running, _ROUNDS)


def _solve_fully(problem: tuple[Coupled, Matrix]) -> Matrix:
    found = solve(*problem, jnp.ones_like(problem[1]), tolerance=0.0)
    settled = (found.error <= _UNCERTAIN) & ((found.change <= _UNCERTAIN) | (found.error == 0))
    return jnp.where(settled, found.X, jnp.nan)


# Inside `shard_map`, JAX would give a wrong type to a constant that `jit` did not hide.
@jax.jit
@in_operand_precision
def _divide(operator: Coupled, B: Matrix, usable: Flag) -> Matrix:
    return for_each_problem(_solve_fully, vary_together((operator, only_where(usable, -B))))


def solution_of(operator: Coupled, M: Matrix, usable: Flag) -> Matrix:
    """X with operator(X) + M = 0, for a stable, balanced operator, with derivatives of any order.

    X is zero where the problem is not `usable`, and NaN where its digits cannot be found.
    """
    fixed = lax.stop_gradient(operator)
    return lax.custom_linear_solve(
        lambda X: operator(X if operator.on_vectors else symmetric(X)),
        -M,
        lambda _, B: _divide(fixed, B, usable),
        lambda _, B: _divide(dataclasses.replace(fixed, adjoint=True), B, usable),
    )
