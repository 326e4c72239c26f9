"""The eigenvalues of real matrices, on any device."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._primitives import lapack
from .._primitives.extrema import max_over, maximum
from .._primitives.floats import as_complex, epsilon, scale_of
from .._primitives.loops import iterate
from .._primitives.matrices import eye_like, size_of
from .._primitives.products import matmul
from .._runtime.batching import over_problems
from .._runtime.chunks import from_stacks, to_stacks
from .._runtime.compiling import in_operand_precision
from .._runtime.masking import all_finite, only_where
from .._runtime.platforms import by_platform
from .division import invert, left_divide

_BALANCING_SWEEPS = 20
_STEPS_PER_EIGENVALUE = 40


def _balanced(M: Array) -> Array:
    """A diagonal similarity that makes each row about as large as its column (Osborne, 1960)."""

    def sweep(_: Array, M: Array) -> Array:
        sizes = jnp.abs(M) * (1 - eye_like(M))
        # All states move at once, so each goes half of the way.
        scales = scale_of((sizes.sum(-1) / sizes.sum(-2)) ** 0.25 * 2**0.5)[..., None]
        return M / scales * scales.mT

    return lax.fori_loop(jnp.int32(0), jnp.int32(_BALANCING_SWEEPS), sweep, M)


class _Deflation(NamedTuple):
    M: Array  # with zeros in the rows and columns after `last`
    found: Array  # a column of the eigenvalues so far, and NaN for the others
    last: Array
    steps: Array


def by_qr_algorithm(M: Array) -> Array:
    """The shifted QR algorithm in complex arithmetic, with no reduction to Hessenberg form.

    It takes O(n^4) operations, but only such as every device has.
    """
    n, M = M.shape[-1], _balanced(M)
    places = jnp.arange(n, dtype=jnp.int32)[None, :, None]
    negligible = epsilon(M) * size_of(M)

    def step(now: _Deflation) -> _Deflation:
        at, before = places == now.last, places < now.last
        corner = jnp.where(at & at.mT, now.M, 0).sum((-2, -1), keepdims=True)
        rest = size_of(jnp.where(at & before.mT, now.M, 0))
        # A shift that turns about the corner leaves the real axis, and breaks any cycle.
        shift = (
            corner + lax.complex(rest * jnp.cos(now.steps), rest * jnp.sin(now.steps)) / 2
        ) * jnp.where(at | before, eye_like(now.M), 0)
        Q, R = jnp.linalg.qr(now.M - shift)
        deflates = rest <= negligible
        return _Deflation(
            jnp.where(deflates, jnp.where(before & before.mT, now.M, 0), matmul(R, Q) + shift),
            jnp.where(deflates & at, corner, now.found),
            now.last - deflates.astype(jnp.int32),
            now.steps + 1,
        )

    zero, M = jnp.zeros_like(negligible), as_complex(M)
    first = _Deflation(M, M[..., :1] * jnp.nan, zero.astype(jnp.int32) + (n - 1), zero)
    return iterate(step, first, lambda now: now.last >= 0, _STEPS_PER_EIGENVALUE * n).found[..., 0]


def eigenvalues(M: Array) -> Array:
    """The eigenvalues of a flat batch, in no set order. A matrix that is not finite gets NaN.

    Only a CPU is sure to have LAPACK's routine.
    """

    def find(on_cpu: bool, M: Array) -> Array:
        if on_cpu:
            return from_stacks(lapack.eigenvalues(to_stacks(M)))[..., 0]
        return by_qr_algorithm(M)

    finite = all_finite(M, 1)
    return only_where(finite, by_platform(find, only_where(finite, M)), jnp.nan)


@jax.custom_jvp
def _as_functions(M: Array, values: Array, spectrum: Array) -> Array:
    """Some eigenvalues of M, along a last axis, as functions of M. `spectrum` holds them all."""
    return values


@_as_functions.defjvp
@in_operand_precision
def _(primals: tuple[Array, Array, Array], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """A simple eigenvalue changes by trace(P dM), for the projector P onto its eigenvector.

    Next to the eigenvalue, the resolvent's fourth power is all but a multiple of P. Unlike the
    inverse of all eigenvectors, it exists even if other eigenvalues are defective.
    """
    (M, _, spectrum), values = primals, _as_functions(*primals)
    radius = scale_of(max_over(jnp.abs(spectrum), -1, keepdims=True))

    @jax.checkpoint
    def change(value: Array) -> Array:
        distances = jnp.abs(spectrum - lax.stop_gradient(value)[..., None])
        gap = jnp.sort(jnp.concatenate([distances, radius], -1), -1)[..., 1:2]
        offset = as_complex(maximum(epsilon(M) ** 0.2 * gap, 4 * epsilon(M) * radius))[..., None]
        eye = as_complex(eye_like(M))
        shifted = (value[..., None, None] + offset) * eye - as_complex(M)
        inverse = invert(shifted)[0]
        finite = all_finite(inverse, M.ndim - 2)
        R = left_divide(*only_where(finite, (shifted, inverse, offset * eye)))
        R /= as_complex(scale_of(size_of(lax.stop_gradient(R))))
        square = matmul(R, R)
        P = matmul(square, square)
        trace = jnp.sum(P * eye, (-2, -1), keepdims=True)
        P = only_where(trace != 0, P / only_where(trace != 0, trace, 1))
        return jnp.sum(P.mT * as_complex(tangents[0]), (-2, -1))

    return values, jnp.moveaxis(lax.map(change, jnp.moveaxis(values, -1, 0)), 0, -1)


def spectrum_of(M: Array) -> Array:
    """The eigenvalues of matrices with any leading axes. They have no derivative."""
    return over_problems(eigenvalues, lax.stop_gradient(M))


def differentiable_eigenvalues(M: Array) -> Array:
    """The eigenvalues of finite matrices with any leading axes.

    Their derivative takes O(n^4) operations.
    """
    spectrum = spectrum_of(M)
    return _as_functions(M, spectrum, spectrum)


def best_eigenvalue(M: Array, spectrum: Array, score: Callable[[Array], Array]) -> Array:
    """The one of M's eigenvalues that has the highest score, with its derivatives."""
    scores, places = score(spectrum), lax.broadcasted_iota(jnp.int32, spectrum.shape, M.ndim - 2)
    best = jnp.where(scores < max_over(scores, -1, keepdims=True), -1, places)
    best = best.max(-1, keepdims=True)
    value = jnp.where(places == best, spectrum, 0).sum(-1, keepdims=True)
    return _as_functions(M, value, spectrum)[..., 0]
