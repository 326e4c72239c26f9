"""Find an unstable pole that no feedback can move, on any platform.

That is an s, not stable, at which [A - sI, B] loses rank (the Popov-Belevitch-Hautus test; Hautus,
1969). Newton's method on the smallest singular value finds it from a rough start.

A small singular value is no evidence: a long delay makes it tiny, and so do unsuitable units. The
evidence is a left null vector that is exact after a small relative change of each entry, so that a
zero stays zero (Oettli and Prager, 1964). No diagonal scaling changes that measure.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._primitives.extrema import max_over, maximum, min_over, minimum
from .._primitives.floats import as_complex, epsilon, ratio, scale_of
from .._primitives.loops import choose, iterate
from .._primitives.norms import every, inner, largest_entry, norm, row_sums, total
from .._primitives.products import mul
from .._primitives.stacks import Flag, Matrix, Number, constant, fill, identity, places, rows, t
from .._runtime.sharding import vary_together
from .singular import dominant_subspace, least_singular

# Each step gains one bit on a repeated pole, and far more on a simple one.
_SEARCH_STEPS = 30
# A start is given up after so many steps that did not halve the singular value.
_SEARCH_SETBACKS = 3
# The starting points are the Ritz values of A on a subspace of dimension at most `_SUBSPACE`. They
# are found by `_ROOT_SWEEPS` Durand-Kerner sweeps.
_SUBSPACE, _ROOT_SWEEPS = 8, 40
# The most scalings of the pencil for one start. Each resolves smaller entries of the null vector.
_SCALINGS = 4
# The identity in a discrete A is rounded only once, so its change is this fraction of an entry's.
IDENTITY_SHARE = 0.1


def _rough_poles(M: Matrix) -> Matrix:
    """The eigenvalues of a small M with a norm near 1, as a column, and to few digits.

    The Faddeev-LeVerrier recursion gives the characteristic polynomial, and the Durand-Kerner
    iteration its roots.
    """
    k, eye = rows(M), identity(M)

    def coefficient(N: Matrix, order: Array) -> tuple[Matrix, Number]:
        N = mul(M, N)
        c = -total(N * eye) / order
        return N + c * eye, c

    first = vary_together(jnp.broadcast_to(eye, M.shape), M)
    coefficients = as_complex(lax.scan(coefficient, first, jnp.arange(1, k + 1, dtype=M.dtype))[1])

    def sweep(_: Array, z: Matrix) -> Matrix:
        value = functools.reduce(lambda value, c: value * z + c, coefficients, jnp.ones_like(z))
        return z - ratio(value, jnp.prod(z - t(z) + as_complex(eye), -2, keepdims=True))

    # A spiral has no symmetry that the roots could get stuck in.
    spiral = constant((0.4 + 0.8j) ** np.arange(1, k + 1)[:, None], coefficients[0])
    return lax.fori_loop(0, _ROOT_SWEEPS, sweep, spiral + 0 * coefficients[0])


def _starts(A: Matrix, P: Matrix) -> Number:
    """The eigenvalues of A on the dominant eigenspace of P, along a new first axis."""
    W = dominant_subspace(P, _SUBSPACE)
    small = mul(W, A, t(W))
    poles = as_complex(norm(small)) * _rough_poles(ratio(small, norm(small)))
    return jnp.moveaxis(poles[..., None, :, :], -4, 0)


def _nearest_unstable(s: Number, h: Number | None) -> Number:
    """The point nearest to s with Re s >= 0, or in discrete time with |1 + hs| >= 1."""
    if h is None:
        return lax.complex(maximum(s.real, 0), s.imag)
    z, margin = 1 + as_complex(h) * s, minimum(2 * s.real + h * jnp.abs(s) ** 2, 0)
    outwards = jnp.where(z == 0, 1, z / as_complex(jnp.abs(z)))
    return s - outwards * as_complex(margin / (1 + jnp.abs(z)))


def _size(z: Matrix) -> Matrix:
    """About |z|, without squares that could underflow."""
    return jnp.abs(z.real) + jnp.abs(z.imag)


def _backward_error(pencil: Matrix, sizes: Matrix, h: Number | None, w: Matrix) -> Number:
    """The least relative change of the entries that makes w' a left null vector at an unstable s.

    `sizes` holds what the change of each entry is relative to.
    """
    n, image, terms = rows(w), mul(t(pencil), w), mul(t(sizes), _size(w))
    own, own_terms = image[..., :n, :, :], terms[..., :n, :, :]
    # The column that allows the least change sets s.
    slack = jnp.where(_size(w) > 0, own_terms / _size(w), jnp.inf)
    least = min_over(slack, -3, keepdims=True)
    chosen = places(w) == jnp.where(slack == least, places(w), n).min(-3, keepdims=True)
    s = _nearest_unstable(total(jnp.where(chosen, own / w, 0)), h)
    errors = ratio(_size(jnp.concatenate([own - s * w, image[..., n:, :, :]], -3)), terms)
    return jnp.where(
        (least < jnp.inf) & every(jnp.isfinite(errors)), largest_entry(errors), jnp.inf
    )


class _Descent(NamedTuple):
    next: Number
    s: Number  # the best so far
    value: Number  # the least singular value there
    u: Matrix  # its left vector
    setbacks: Number


def _descend(pencil: Matrix, shift: Matrix, h: Number | None, s: Number, active: Flag) -> _Descent:
    """Newton's method on the least singular value of `pencil - s * shift`, over the unstable s."""

    def step(last: _Descent) -> _Descent:
        s = _nearest_unstable(last.next, h)
        u, value, v = least_singular(pencil - s * shift)
        slope = inner(mul(jnp.conj(t(u)), shift), t(v))
        setbacks = last.setbacks + (value > last.value / 2).astype(jnp.int32)
        best = choose(value < last.value, (s, value, u), (last.s, last.value, last.u))
        return _Descent(s + as_complex(value) / slope, *best, setbacks)

    def running(now: _Descent) -> Flag:
        hopeful = jnp.isfinite(now.next) & (now.setbacks < _SEARCH_SETBACKS)
        return active & hopeful & (now.value > epsilon(now.value))

    u = jnp.ones_like(pencil[..., :1, :])
    first = _Descent(s, s, fill(s.real, jnp.inf), u, fill(s, 0, jnp.int32))
    return iterate(step, first, running, _SEARCH_STEPS)


class _Search(NamedTuple):
    s: Number
    left: Matrix  # the factors of the pencil's rows
    right: Matrix  # and of its columns
    hopeful: Flag
    least: Number


def distance_to_unstabilizable(
    A: Matrix, B: Matrix, h: Number | None, P: Matrix, active: Flag, goal: Number | float
) -> Number:
    """A bound on the relative change of each entry of A and B that makes the pair unstabilizable.

    P is finite, and largest along the modes that are hardest to stabilize. The search ends once
    the bound is under `goal`.
    """
    unit, eps = scale_of(norm(A)), epsilon(A)
    A, B, h = A / unit, B / scale_of(t(row_sums(t(jnp.abs(B))))), None if h is None else h * unit
    pencil = jnp.concatenate([A, B], -2)
    shift = jnp.concatenate([jnp.broadcast_to(identity(A), A.shape), jnp.zeros_like(B)], -2)
    sizes = jnp.abs(pencil) + (0 if h is None else IDENTITY_SHARE / h * shift)

    def running(now: _Search) -> Flag:
        return now.hopeful & (now.least > goal)

    def rescale(now: _Search) -> _Search:
        scaled = (as_complex(now.left * X * now.right) for X in (pencil, shift))
        _, s, value, u, _ = _descend(next(scaled), next(scaled), h, now.s, running(now))
        # A small entry may be the rounding error of a zero. If not, the next scaling shows it.
        w = jnp.where(jnp.abs(u) < eps**0.25, 0, jnp.conj(u) * as_complex(now.left))
        hopeful, error = value < eps**0.25, _backward_error(as_complex(pencil), sizes, h, w)
        left = maximum(jnp.abs(u), eps) * now.left
        left /= max_over(left, -3, keepdims=True)
        terms = mul(t(left), sizes)
        least = jnp.where(hopeful, minimum(now.least, error), now.least)
        return _Search(s, left, 1 / jnp.where(terms > 0, terms, 1), hopeful, least)

    def search(least: Number, start: Number) -> tuple[Number, None]:
        left, right = jnp.ones_like(pencil[..., :1, :]), jnp.ones_like(pencil[..., :1, :, :])
        first = _Search(start, left, right, active, least)
        return iterate(rescale, first, running, _SCALINGS).least, None

    return lax.scan(search, vary_together(fill(A, 1), A), _starts(A, P))[0]
