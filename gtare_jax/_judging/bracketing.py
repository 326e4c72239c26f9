"""The slowest mode of a loop where that is too ill-conditioned for float64, as a defective one is.

A shift s lies to the right of the rightmost eigenvalue of L exactly when L - s is stable. The shift
is lowered for as long as a certificate shows that. Meanwhile the loop follows, in double-double,
the basis in which the certificate (s - L)^-1 I is nearly I. In that basis a short step can fail
only because the eigenvalue is near.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._linalg.basis import Basis, normalizing
from .._linalg.lyapunov import Lyapunov, each_channel, proves_stability, solve
from .._primitives.extrema import maximum
from .._primitives.floats import EPS, scale_of
from .._primitives.loops import choose, for_each, iterate
from .._primitives.norms import every, inner, largest_entry, norm, squared_norm
from .._primitives.products import mul
from .._primitives.stacks import Flag, Matrix, Number, fill, identity, rows, symmetric, t
from .._primitives.widening import roughly, wider
from .refinement import exact_inverse, transformed
from .statement import TOLERANCE

# The factors by which the step grows after a success, and shrinks after a failure.
_GROWTH, _SHRINKAGE = 1.5, 0.25
# The most steps. About three of them gain two bits.
_STEPS = 250
# A shift is resolved to this many rounding errors of the operator.
_SHIFT_ROUNDINGS = 16
# The last step is this share of the tolerance, because an eigenvalue of multiplicity k makes a step
# fail from about k steps away.
_LAST_STEP = 1 / 16
_TRIAL_TOLERANCE, _INVERSE_ITERATIONS = 1e-3, 3


class Mode(NamedTuple):
    """A loop's slowest mode. A discrete loop is held with its whole transition matrix, and no h."""

    value: Number  # the eigenvalue of L, or in discrete time of X -> A'XA + sum C'XC
    excess: Number  # that less 1, with all its digits
    X: Matrix  # its eigenvector
    Y: Matrix  # and that of the adjoint
    basis: Basis
    loop: Lyapunov  # in that basis, as X and Y are
    found: Flag


def shifted(loop: Lyapunov, shift: Number, discrete: bool) -> Lyapunov:
    """An operator that is stable if the mode is faster than the shift.

    In discrete time its eigenvalues are relative to the shift.
    """
    if not discrete:
        return loop.shifted_by(shift / 2)
    root = jnp.sqrt(shift)
    C = None if loop.C is None else loop.C / root
    return Lyapunov(loop.A / root - identity(loop.A), C, jnp.ones_like(shift))


def applied(loop: Lyapunov, X: Matrix, discrete: bool) -> Matrix:
    if not discrete:
        return loop(X)
    image = mul(t(loop.A), X, loop.A)
    return image if loop.C is None else image + mul(t(loop.C), each_channel(X, loop.C))


def _lowered(shift: Number, step: Number, discrete: bool) -> Number:
    return shift / (1 + step) if discrete else shift - step


def _is_nilpotent(loop: Lyapunov) -> Flag:
    def step(_: Number, X: Matrix) -> Matrix:
        X = applied(loop, X, True)
        return X / roughly(lambda X: scale_of(largest_entry(X)), X)

    return every(for_each(rows(loop.A), step, identity(loop.A) + 0 * loop.A) == 0)


class _Bracket(NamedTuple):
    loop: Lyapunov
    basis: Basis
    certificate: Matrix
    above: Number  # the shift of that certificate
    step: Number
    resolution: Number
    closed: Flag  # whether a step of that length has failed


def _trial(L: Lyapunov, X: Matrix, step: Number) -> tuple[Flag, Basis, Matrix]:
    """Whether a shifted operator is stable; a basis for its certificate; and that, in the basis."""
    Y = solve(L, X, fill(X, _TRIAL_TOLERANCE))[0]
    stable = proves_stability(L, Y)
    X += jnp.where(stable, step * Y, 0)
    basis = normalizing(X, insist=True)[0]
    return stable, basis, symmetric(mul(t(basis.T), X, basis.T))


def _eigenvector(L: Lyapunov) -> Matrix:
    def step(_: Number, X: Matrix) -> Matrix:
        X = symmetric(solve(L, X, fill(X, EPS))[0])
        return X / norm(X)

    return for_each(_INVERSE_ITERATIONS, step, identity(L.A) + 0 * L.A)


def _bracket(discrete: bool, parts: tuple[Lyapunov, Lyapunov]) -> Mode:
    loop = jax.tree.map(jnp.add, *parts)
    noise = 0 if loop.C is None else squared_norm(loop.C)
    size = squared_norm(loop.A) + noise if discrete else loop.size()

    def resolution(L: Lyapunov, shift: Number) -> Number:
        # This bounds the magnitude of the logarithm from below.
        rate = abs(shift - 1) / maximum(shift, 1) if discrete else abs(shift)
        terms = L.size() + 1 if discrete else maximum(L.size(), size)
        return maximum(_LAST_STEP * TOLERANCE * rate, _SHIFT_ROUNDINGS * EPS * terms)

    def advance(now: _Bracket) -> _Bracket:
        shift = _lowered(now.above, now.step, discrete)
        L = shifted(now.loop, shift, discrete)
        stable, (T, V), X = roughly(_trial, L, now.certificate, now.step)
        T = exact_inverse(V, T)
        onward = transformed(now.loop, V, T), roughly(Basis.then, now.basis, Basis(T, V)), X, shift
        least = roughly(resolution, L, shift)
        step = maximum(jnp.where(stable, _GROWTH, _SHRINKAGE) * now.step, least)
        closed = ~stable & (now.step <= 2 * least)
        return _Bracket(*choose(stable, onward, now[:4]), step, least, closed)

    vanishes = _is_nilpotent(loop) if discrete else fill(size, False, bool)
    step = jnp.ones_like(size) if discrete else size
    same = Basis.unchanged(loop.A)
    first = _Bracket(loop, same, same.T, 2 * size, step, step, vanishes)
    end = iterate(advance, first, lambda now: ~now.closed, _STEPS)

    L = shifted(end.loop, _lowered(end.above, -end.resolution, discrete), discrete)
    X, Y = (roughly(_eigenvector, each) for each in (L, L.adjoint()))
    value = inner(Y, applied(end.loop, X, discrete)) / inner(Y, X)
    distance = abs(end.above - value) / (end.above if discrete else 1)
    # An error of the first transformations is magnified by all the later ones.
    drift = EPS**2 * norm(end.basis.T) * norm(end.basis.inverse) * size
    drift /= jnp.sqrt(size * end.above) if discrete else 1
    found = end.closed & (maximum(distance, drift) <= end.resolution / _LAST_STEP / 2)
    value = jnp.where(vanishes, 0, value)
    return Mode(value, value - 1, X, Y, end.basis, end.loop, found | vanishes)


def bracket(discrete: bool, parts: tuple[Lyapunov, Lyapunov], alone: bool) -> Mode:
    """The mode of a balanced loop that is the sum of two parts."""
    return wider(functools.partial(_bracket, discrete), parts, jnp.float64, alone)
