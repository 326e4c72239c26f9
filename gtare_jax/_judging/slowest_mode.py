"""The rightmost eigenvalue of a closed loop's Lyapunov operator, with a check of its error.

Without noise it comes from the poles. With noise it is found by inverse iteration. It is real, and
its left and right eigenvectors are positive semidefinite matrices (Schneider and Vidyasagar, 1970).
The inverse of s - L maps semidefinite matrices to semidefinite ones exactly when the shift s lies
to the right of it. So each step also tells on which side its shift was, and the iteration cannot be
drawn to another eigenvalue.

A loop here has no h. A discrete one holds its whole transition matrix, because A - I would lose the
digits of a small pole.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._game.scaling import balance_system
from .._linalg.basis import Basis
from .._linalg.eigenvalues import best_eigenvalue, spectrum_of
from .._linalg.lyapunov import Lyapunov
from .._native import operations
from .._native.lowering import map_in_jax, rescue_in_jax
from .._primitives.elimination import is_positive_definite
from .._primitives.extrema import maximum, min_over
from .._primitives.floats import epsilon, ratio, scale_of
from .._primitives.loops import choose, iterate
from .._primitives.norms import inner, largest_entry, norm, squared_norm
from .._primitives.stacks import Flag, Matrix, Number, fill, identity, rows
from .._runtime.batching import over_problems
from .._runtime.chunks import all_at_once, from_stacks, to_stacks
from .._runtime.compiling import in_operand_precision
from .._runtime.masking import with_value
from .._solver import derivatives
from .bracketing import Mode, applied, bracket, shifted
from .certified import certificate_of
from .refinement import transformed
from .statement import TOLERANCE

# A new shift lies this fraction of the way from the estimate to the last good shift.
_APPROACH = 1 / 16
# The most steps. They are enough to bisect once for every bit of a float64, and then to converge.
_STEPS = 80
# Powers of eps: the residual of a converged eigenvector, and the largest of one that has stalled.
_VECTOR_DIGITS, _WANTED_DIGITS = 0.93, 0.75
# An eigenvalue that comes out as zero is checked to this many rounding errors of the operator.
_ZERO_ROUNDINGS = 256
# At this share of the gap to the next mode, an eigenvalue behaves as if it were alone.
_SHARE_OF_THE_GAP = 1 / 8


class _Search(NamedTuple):
    X: Matrix  # the right eigenvector, with norm 1
    Y: Matrix  # the left one
    value: Number
    residual: Number  # the larger of the two, relative to |L|
    below: Number  # the largest shift that failed
    above: Number  # the least that did not
    stalled: Flag


def _rayleigh_quotient(L: Lyapunov, X: Matrix, Y: Matrix) -> Number:
    return inner(Y, L(X)) / inner(Y, X)


def _resolvent(L: Lyapunov, shift: Number, M: Matrix, active: Flag) -> Matrix:
    """(shift - L)^-1 M, with norm 1."""
    X, _ = operations.solve_stack(
        None, L.shifted_by(shift / 2), jnp.where(active, M, 0), epsilon(M)
    )
    X /= largest_entry(X)
    return X / norm(X)


def _search(L: Lyapunov) -> _Search:
    adjoint, size, eps = L.adjoint(), L.size(), epsilon(L.A)
    eye = jnp.broadcast_to(identity(L.A), L.A.shape)

    def judged(X: Matrix, Y: Matrix, below: Number, above: Number, last: Number) -> _Search:
        errors = (norm(LZ - inner(Z, LZ) * Z) for Z, LZ in ((X, L(X)), (Y, adjoint(Y))))
        residual = ratio(maximum(*errors), size)
        value = _rayleigh_quotient(L, X, Y)
        # From further away, a residual that does not fall may be that of two close eigenvalues.
        near = above - value < residual * size
        stalled = near & (residual < eps**_WANTED_DIGITS) & (residual > last / 2)
        return _Search(X, Y, value, residual, below, above, stalled)

    def running(now: _Search) -> Flag:
        return (now.residual > eps**_VECTOR_DIGITS) & ~now.stalled

    def step(now: _Search) -> _Search:
        inside = (now.below < now.value) & (now.value < now.above)
        approach = now.value + _APPROACH * (now.above - now.value)
        shift = jnp.where(inside, approach, (now.below + now.above) / 2)
        X = _resolvent(L, shift, now.X, running(now))
        good = is_positive_definite(X + eps**0.5 * eye)
        Y = _resolvent(adjoint, shift, now.Y, running(now) & good)
        good &= is_positive_definite(Y + eps**0.5 * eye)
        closed = now.above - shift <= eps * size
        failed = now._replace(below=shift, stalled=closed)
        return choose(good, judged(X, Y, now.below, shift, now.residual), failed)

    start, least = eye / rows(eye) ** 0.5, -size if L.h is None else maximum(-size, -1 / L.h)
    first = judged(start, start, least, 2 * size, fill(eye, jnp.inf))
    return iterate(step, first, running, _STEPS)


def _operator(loop: Lyapunov, discrete: bool) -> tuple[Lyapunov, Number]:
    """The loop's operator at unit size, and the factor by which A was divided to get there."""
    assert loop.C is not None
    if not discrete:
        unit = scale_of(lax.stop_gradient(loop.size()))
        return loop.time_scaled(unit), unit
    squares = lax.stop_gradient(squared_norm(loop.A) + squared_norm(loop.C))
    unit = scale_of(jnp.sqrt(2 * squares / rows(loop.A)))
    return Lyapunov(loop.A / unit - identity(loop.A), loop.C / unit, jnp.ones_like(unit)), unit


def _slowest_pole(A: Array, spectrum: Array, discrete: bool) -> Array:
    return best_eigenvalue(A, spectrum, jnp.abs if discrete else jnp.real)[..., None, None]


class _Estimate(NamedTuple):
    """In discrete time its sizes are relative to the value."""

    value: Number
    scale: Number  # that the tolerance is relative to
    residual: Number | float
    gap: Number | float  # to the next mode, or 0 if that is not known


def _from_the_poles(discrete: bool, A: Array, spectrum: Array) -> _Estimate:
    pole, poles = _slowest_pole(A, spectrum, discrete), spectrum[..., None, :]
    if discrete:
        value, scale, gaps = abs(pole) ** 2, abs(jnp.log(pole)), 1 - abs(poles) / abs(pole)
    else:
        value, scale, gaps = 2 * pole.real, abs(pole), pole.real - poles.real
    apart = abs(poles - pole) / (abs(pole) if discrete else 1)
    gaps = jnp.where(poles == jnp.conj(pole), apart, gaps)
    is_repeated = (poles == pole).sum(-1, keepdims=True) > 1
    gap = min_over(jnp.where(poles == pole, 1, gaps), -1, keepdims=True)
    return _Estimate(value, 2 * scale, 0 * value, jnp.where(is_repeated, 0, 2 * gap))


def _by_iteration(discrete: bool, loop: Lyapunov) -> Mode:
    X, Y = _search(_operator(loop, discrete)[0])[:2]
    image = applied(loop, X, discrete)
    value = inner(Y, image) / inner(Y, X)
    residual = norm(image - value * X) / (value if discrete else 1)
    estimate = _Estimate(value, abs(jnp.log(value) if discrete else value), residual, 0)
    return _checked(discrete, (loop, estimate))._replace(X=X, Y=Y)


def _checked(discrete: bool, problem: tuple[Lyapunov, _Estimate]) -> Mode:
    """The estimate, which is `found` if a certificate a little to its right confirms it.

    That certificate's size, times the distance, bounds the factor by which the eigenvalue magnifies
    a residual. The distance is far less than the gap, or else is the tolerance.
    """
    (loop, (value, scale, residual, gap)), eps = problem, epsilon(problem[0].A)
    size = shifted(loop, value, True).size() + 1 if discrete else maximum(loop.size(), 1)
    allowed = jnp.where(scale == 0, _ZERO_ROUNDINGS * eps * size, TOLERANCE / 2 * scale)
    distance = maximum(allowed, _SHARE_OF_THE_GAP * gap)
    L = shifted(loop, value * (1 + distance) if discrete else value + distance, discrete)
    X, margin = certificate_of(L)
    found = (margin > 0.5) & ((residual + eps * size) * norm(X) * distance < allowed / 4)
    if discrete:
        vanishes = largest_entry(applied(jax.tree.map(abs, loop), identity(X), True)) == 0
        value, found = jnp.where(vanishes, 0, value), found | vanishes
    # Next to the eigenvalue, X shows on which states its modes live.
    X = jnp.where(distance > allowed, 0, X / norm(X))
    return Mode(value, value - 1, X, X, Basis.unchanged(X), loop, found)


def _balanced(discrete: bool, parts: tuple[Lyapunov, Lyapunov]) -> tuple[Any, Matrix, Number]:
    """Both parts after balancing and at unit size, the scales of the states, and that size."""
    state, _, rate = balance_system(parts[0])
    if not discrete:
        return tuple(L.scaled(state).time_scaled(rate) for L in parts), state, rate
    return tuple(L.scaled(state) for L in parts), state, jnp.ones_like(rate)


class Slowest(NamedTuple):
    mode: Mode  # of the loop on the time scale `rate`
    rate: Array
    spectrum: Array | None  # the poles of the mode's loop, if it has no noise


def _on_flat_batch(discrete: bool, parts: tuple[Lyapunov, Lyapunov]) -> Slowest:
    n = parts[0].A.shape[-1]
    parts, state, rate = map_in_jax(functools.partial(_balanced, discrete), parts, n)
    loop, spectrum = parts[0], None
    if loop.C is None:
        spectrum = spectrum_of(loop.A)
        problem = loop, _from_the_poles(discrete, loop.A, spectrum)
        mode = map_in_jax(functools.partial(_checked, discrete), problem, n)
    else:
        mode = all_at_once(functools.partial(_by_iteration, discrete), loop)
    hard = ~mode.found[:, 0, 0] & jnp.isfinite(loop.A).all((1, 2))
    mode = rescue_in_jax(functools.partial(bracket, discrete), parts, mode, hard, n)
    if (first := spectrum) is not None:
        spectrum = lax.cond(hard.any(), lambda: spectrum_of(mode.loop.A), lambda: first)
    basis = from_stacks(to_stacks(mode.basis).after_scaling(to_stacks(state)))
    return Slowest(mode._replace(basis=basis), rate, spectrum)


def slowest_mode(parts: tuple[Lyapunov, Lyapunov], discrete: bool) -> Slowest:
    """That of each loop, which is the sum of two parts. It has no derivative."""
    work = functools.partial(_on_flat_batch, discrete)
    return over_problems(work, lax.stop_gradient(parts))


@jax.custom_jvp
def _eigenvalue(L: Lyapunov, X: Matrix, Y: Matrix) -> Number:
    """The eigenvalue that belongs to the given eigenvectors, as a function of L."""
    return _rayleigh_quotient(L, X, Y)


@_eigenvalue.defjvp
@in_operand_precision
def _(primals: tuple[Lyapunov, Matrix, Matrix], tangents: tuple[Any, ...]) -> tuple[Number, Number]:
    X, Y = _eigenvectors(*primals)
    change = jax.jvp(lambda L: _rayleigh_quotient(L, X, Y), primals[:1], tangents[:1])[1]
    return _eigenvalue(*primals), change


@jax.custom_jvp
def _eigenvectors(L: Lyapunov, X: Matrix, Y: Matrix) -> tuple[Matrix, Matrix]:
    """The given eigenvectors, as functions of L.

    Only the eigenvalue's higher derivatives need their derivative.
    """
    return X, Y


@_eigenvectors.defjvp
@in_operand_precision
def _(primals: tuple[Lyapunov, Matrix, Matrix], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    (L, *given), (X, Y) = primals, _eigenvectors(*primals)
    value, d_value = jax.jvp(lambda L: _eigenvalue(L, *given), (L,), tangents[:1])
    # L - value is singular, so it is shifted a little, and one refinement makes up for that.
    margin = epsilon(X) ** 0.5 * lax.stop_gradient(L.size())

    def change(L: Lyapunov, dL: Lyapunov, X: Matrix, Y: Matrix) -> Matrix:
        def solve(M: Matrix) -> Matrix:
            problem = (
                L.shifted_by((value + margin) / 2),
                M,
                jnp.ones_like(X[..., :1, :]),
                margin > 0,
            )
            Z = to_stacks(derivatives.solve_lyapunov(*from_stacks(problem), _WANTED_DIGITS))
            return Z - X * inner(Y, Z) / inner(Y, X)

        Z = solve(jax.jvp(lambda L: L(X), (L,), (dL,))[1] - d_value * X)
        return Z + margin * solve(Z)

    dL = tangents[0]
    return (X, Y), (change(L, dL, X, Y), change(L.adjoint(), dL.adjoint(), Y, X))


def rate_near(slowest: Slowest, loop: Lyapunov, discrete: bool) -> Array:
    """The decay rate as a function of the loop whose mode was found, for its derivatives alone."""
    mode, rate, spectrum = slowest
    (T, V), fixed = to_stacks(mode.basis), to_stacks(lax.stop_gradient(loop))
    change = transformed(jax.tree.map(jnp.subtract, to_stacks(loop), fixed), V, T)
    moved = jax.tree.map(jnp.add, to_stacks(mode.loop), change.time_scaled(to_stacks(rate)))
    if spectrum is not None:
        pole = _slowest_pole(from_stacks(moved.A), spectrum, discrete)
        return -2 * (jnp.log(pole) if discrete else pole).real * rate
    L, unit = _operator(moved, discrete)
    value = _eigenvalue(L, *to_stacks((mode.X, mode.Y)))
    if not discrete:
        return -from_stacks(value * unit) * rate
    exact = to_stacks(mode.value) / unit**2
    return -from_stacks(jnp.log(with_value(exact, value)))
