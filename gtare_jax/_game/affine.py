"""The terms beyond the homogeneous game: offsets, additive noise and the discount.

The solver never sees them. A discount is folded into the dynamics, and the offsets are the blocks
of one more state, which is always 1. Functions here take and give `Parts`: see `assembly.py`.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._primitives import double_double
from .._primitives.double_double import DoubleDouble
from .._primitives.elimination import has_cholesky_factor
from .._primitives.floats import epsilon
from .._primitives.matrices import eye_like, padded
from .._runtime.concrete import is_concrete
from .discount import factor_of, is_impossible
from .shapes import Block

TERMS = {
    "bias": Block("n"),
    "qx": Block("n"),
    "qu1": Block("m1"),
    "qu2": Block("m2"),
    "W": Block("n", "n"),
    "sigma": Block("n", noise=True),
    "discount": Block(),
    "q0": Block(),
    "discount_rate": Block(),
}

# Each of these becomes the last column of a block, and of a symmetric one the last row too.
_LAST_COLUMNS = {
    "A": "bias",
    "C": "sigma",
    "Q": "qx",
    "S1": "qu1",
    "S2": "qu2",
    "K1": "k1",
    "K2": "k2",
    "P_end": "p_end",
}
_DYNAMICS = ("A", "B1", "B2", "C", "D1", "D2")
# The blocks that gain a row, and those that gain a column.
_TALLER = ("A", "B1", "B2", "C", "D1", "D2", "Q", "W", "P", "P_end", "x0")
_WIDER = ("A", "C", "Q", "W", "P", "P_end", "S1", "S2", "K1", "K2")
# A variance that should be zero may be negative by this many rounding errors of the largest.
_VARIANCE_ROUNDINGS = 8


def _with_slack(W: Any, xp: Any) -> Any:
    """A matrix with a unit diagonal that is definite if W is semidefinite, but for rounding."""
    eye = np.eye(W.shape[-1], dtype=W.dtype)[(None,) * (W.ndim - 2)]
    variances = xp.abs(W * eye).sum(-1, keepdims=True)
    slack = _VARIANCE_ROUNDINGS * epsilon(W) * variances.max(-2, keepdims=True)
    slack = slack + epsilon(W) ** 0.5 * variances + np.finfo(W.dtype).tiny
    roots = xp.sqrt(variances + slack)
    return (W / 2 + W.mT / 2 + slack * eye) / roots / roots.mT


def check_covariance(name: str, W: Any, remedy: str) -> None:
    """Refuse a concrete matrix that is not positive semidefinite."""
    if not is_concrete(W):
        return
    W = np.asarray(W)
    W = W[np.isfinite(W).all((-2, -1))]
    with np.errstate(over="ignore"):
        indefinite = np.linalg.eigvalsh(_with_slack(W, np).clip(-2, 2))[:, 0] <= 0
    if indefinite.any():
        raise ValueError(
            f"{name} is a covariance, so it must be positive semidefinite, but it has the "
            f"eigenvalue {np.linalg.eigvalsh(W[indefinite][0])[0]:.3g}. {remedy}"
        )


def is_indefinite(W: Array) -> Array:
    """For each matrix, whether `check_covariance` would refuse it."""
    return jnp.isfinite(W).all((-2, -1)) & ~has_cholesky_factor(_with_slack(W, jnp))


def are_impossible(parts: Mapping[str, Array]) -> Array:
    """For each game, whether `Game` would refuse its values. NaN is not refused here."""
    impossible = jnp.zeros((1,) * (parts["A"].ndim - 2), bool)
    if "discount_rate" in parts:
        impossible |= is_impossible(parts["discount_rate"])[..., 0, 0]
    if "W" in parts:
        impossible |= is_indefinite(parts["W"])
    return impossible


def discounted(parts: Mapping[str, Array]) -> dict[str, Array]:
    """The game without a discount that has the same P and K. A bad discount gives it NaN."""
    parts = dict(parts)
    if "discount_rate" not in parts:
        return parts
    given = parts.pop("discount_rate")
    possible = (given >= 0) & (given < jnp.inf)
    rate = jnp.where(possible, given, 0)
    if "h" not in parts:
        A = parts["A"] - rate / 2 * eye_like(parts["A"])
        return parts | {"A": jnp.where(possible, A, jnp.nan)}

    def times(factor: Array, X: Array) -> Array:
        # One game's NaN stays out of the derivative in a discount that all share.
        usable = possible & jnp.isfinite(X)
        return jnp.where(usable, factor * jnp.where(usable, X, 0), jnp.nan)

    factors = dict.fromkeys(_DYNAMICS, jnp.exp(-rate / 2)) | {"W": jnp.exp(-rate)}
    return parts | {name: times(factors[name], X) for name, X in parts.items() if name in factors}


def lost_in_discounting(
    parts: Mapping[str, Array], errors: Mapping[str, Array]
) -> dict[str, Array]:
    """What the `discounted` blocks lack of the exact ones, if the given blocks lack `errors`."""
    errors = dict(errors)
    if "discount_rate" not in parts:
        return errors
    parts = lax.stop_gradient(dict(parts))
    rate, rounded = parts["discount_rate"], discounted(parts)
    blocks = {
        name: DoubleDouble(X, errors.get(name, jnp.zeros_like(X)))
        for name, X in parts.items()
        if name in _DYNAMICS and X.size
    }
    if "h" in parts:
        exact = {name: double_double.times(X, factor_of(rate / 2)) for name, X in blocks.items()}
    else:
        exact = {"A": double_double.add(blocks["A"], -rate / 2 * eye_like(parts["A"]))}
    return errors | {name: (X.high - rounded[name]) + X.low for name, X in exact.items()}


def has_offsets(parts: Mapping[str, Any]) -> bool:
    """Whether the value has a linear or a constant term."""
    return not parts.keys().isdisjoint((*_LAST_COLUMNS.values(), "W", "q0"))


def homogeneous(parts: Mapping[str, Array]) -> dict[str, Array]:
    """The same game in the state [x; 1]. Only W and the discount are left of its terms."""
    n = parts["A"].shape[-1]

    def grown(X: Array, taller: bool, columns: tuple[int, int]) -> Array:
        if not taller:
            return padded(X, columns=columns)
        channels = X.shape[-2] // n
        X = padded(X.reshape(*X.shape[:-2], channels, n, X.shape[-1]), (0, 1), columns)
        return X.reshape(*X.shape[:-3], channels * (n + 1), X.shape[-1])

    new = {
        name: grown(X, name in _TALLER, (0, int(name in _WIDER)))
        for name, X in parts.items()
        if name not in (*_LAST_COLUMNS.values(), "q0")
    }
    for name, vector in _LAST_COLUMNS.items():
        if vector in parts:
            column = grown(parts[vector], name in _TALLER, (n, 0))
            new[name] += column + column.mT if name in ("Q", "P_end") else column
    if "q0" in parts:
        new["Q"] += padded(parts["q0"], (n, 0), (n, 0))
    one = jnp.ones((1,) * parts["A"].ndim, parts["A"].dtype)
    if "h" in parts:
        new["A"] += padded(one, (n, 0), (n, 0))
    if "x0" in parts:
        new["x0"] += padded(one, (n, 0))
    return new
