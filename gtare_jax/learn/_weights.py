"""Weights that stay valid whatever an optimizer does to their parameters."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, Bool, Float

from .._game.arrays import as_operand, require, warn_if_asymmetric
from .._game.blocks import Block, conform
from .._linalg.products import matmul


def _square(matrix: Any) -> Array:
    values = {"matrix": matrix}
    require(values, "matrix")
    M = conform(values, {"matrix": Block("m", "m")})[0]["matrix"]
    warn_if_asymmetric("matrix", M)
    return jnp.asarray(M)


def _check(valid: Array, problem: str) -> None:
    if not isinstance(valid, Tracer) and not valid:
        raise ValueError(f"The starting matrix {problem}.")


def _bounded(logarithm: Array) -> Array:
    """exp(), kept so far from overflow and underflow that products of four are safe too."""
    limit = np.log(np.finfo(logarithm.dtype).max) / 4.5
    return jnp.exp(jnp.clip(logarithm, -limit, limit))


def _eye(like: Array) -> Array:
    return lax.broadcast_to_rank(jnp.eye(like.shape[-1], dtype=like.dtype), like.ndim)


class PositiveDefinite(eqx.Module):
    """An m x m matrix F F' > 0, with F = diag(exp(log_scale)) (I + the strict part of lower).

    It starts at `matrix`; call it for its value. A step in the parameters is a relative change,
    so one learning rate suits weights of any size. Leading axes are batch axes.
    """

    log_scale: Float[Array, "*batch m"]
    lower: Float[Array, "*batch m m"]

    def __init__(self, matrix: Any) -> None:
        F = jnp.linalg.cholesky(_square(matrix))
        _check(jnp.isfinite(F).all(), "is not positive definite")
        scale = jnp.diagonal(F, axis1=-2, axis2=-1)
        self.log_scale = jnp.log(scale)
        self.lower = jnp.tril(F / scale[..., None], -1)

    def __call__(self) -> Float[Array, "*batch m m"]:
        eye, m = _eye(self.lower), self.lower.shape[-1]
        largest = _bounded(jnp.full((), jnp.inf, eye.dtype))
        unit = eye + jnp.tril(jnp.clip(self.lower, -largest, largest), -1)
        F = _bounded(self.log_scale)[..., None] * unit
        M = matmul(F, F.mT)
        # Raising the diagonal by a few roundings keeps the computed product definite too. The
        # errors are a share of the correlations, so a row's margin goes by their sum.
        root = lax.stop_gradient(jnp.sqrt(jnp.diagonal(M, axis1=-2, axis2=-1)))[..., None]
        correlations = lax.stop_gradient(jnp.abs(M) / root / root.mT).sum(-1, keepdims=True)
        margin = _MARGIN * (m + m**0.5 * correlations) * float(jnp.finfo(F.dtype).eps)
        return M * (1 + margin * eye)


class NegativeDefinite(eqx.Module):
    """An m x m matrix that stays negative definite, as R11 must: minus a `PositiveDefinite`."""

    negated: PositiveDefinite

    def __init__(self, matrix: Any) -> None:
        M = -_square(matrix)
        _check(jnp.isfinite(jnp.linalg.cholesky(M)).all(), "is not negative definite")
        self.negated = PositiveDefinite(M)

    def __call__(self) -> Float[Array, "*batch m m"]:
        return -self.negated()


class Diagonal(eqx.Module):
    """A diagonal m x m matrix whose entries keep their signs, and whose zeros stay zero.

    It starts at `matrix`, a diagonal matrix or the vector of its entries; call it for its value.
    """

    log_root: Float[Array, "*batch m"]
    positive: Bool[Array, "*batch m"]
    negative: Bool[Array, "*batch m"]

    def __init__(self, matrix: Any) -> None:
        given = as_operand("matrix", matrix)
        M = _square(jnp.diag(given) if given is not None and given.ndim == 1 else matrix)
        _check(jnp.isfinite(M).all() & (M * (1 - _eye(M)) == 0).all(), "is not finite and diagonal")
        entries = jnp.diagonal(M, axis1=-2, axis2=-1)
        self.log_root = jnp.log(jnp.where(entries == 0, 1, jnp.abs(entries))) / 2
        self.positive, self.negative = entries > 0, entries < 0

    def __call__(self) -> Float[Array, "*batch m m"]:
        size = _bounded(self.log_root) ** 2
        entries = jnp.where(self.positive, size, jnp.where(self.negative, -size, 0))[..., None]
        return entries * _eye(entries.mT)
