"""The generalized Lyapunov equation A'X + XA + sum_l C_l' X C_l + M = 0.

The r noise channels are held as one tall matrix, whose row `i * r + l` is row i of C_l. Read
as n rows, the same entries are [C_1 ... C_r]. A sum over channels is then two plain products.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from . import elimination
from .krylov import bicgstab
from .loops import iterate
from .matrix import (
    Flag,
    Matrix,
    Number,
    columns,
    epsilon,
    fill,
    identity,
    mul,
    norm,
    ratio,
    regroup,
    rows,
    squared_norm,
    symmetric,
    t,
)

# LU on the n(n+1)/2 unknowns costs O(n^6), and beats the iteration only up to this n.
LARGEST_DENSE = 4
# As a preconditioner, Smith's series may leave out this share of the drift's inverse. That is
# a bound for the slowest mode: a typical one is far more accurate.
_PRECONDITIONER_ERROR = 0.5


def wide(C: Matrix, n: int) -> Matrix:
    """Channels side by side."""
    return regroup(C, n, rows(C) // n * columns(C))


def tall(C: Matrix, channels: int) -> Matrix:
    """Channels interleaved by rows, from side by side."""
    return regroup(C, rows(C) * channels, columns(C) // channels)


def each_channel(X: Matrix, C: Matrix) -> Matrix:
    """X C_l for every channel l, tall like C."""
    return tall(mul(X, wide(C, rows(X))), rows(C) // rows(X))


def for_each_channel(column: Matrix, C: Matrix) -> Matrix:
    """A number for each state, repeated to match the rows of a tall C."""
    return jnp.repeat(column, rows(C) // rows(column), axis=-3)


class Lyapunov(eqx.Module):
    """The operator X -> A'X + XA + sum_l C_l' X C_l, by default on symmetric X."""

    A: Matrix
    C: Matrix | None
    symmetric: bool = eqx.field(static=True, default=True)

    def __call__(self, X: Matrix) -> Matrix:
        XA = mul(X, self.A)
        result = 2 * XA if self.symmetric else XA + mul(t(self.A), X)
        if self.C is not None:
            result += mul(t(self.C), each_channel(X, self.C))
        return symmetric(result) if self.symmetric else result

    def adjoint(self) -> "Lyapunov":
        """The operator Y -> AY + YA' + sum_l C_l Y C_l'."""
        C, n = self.C, rows(self.A)
        if C is not None:
            by_channel = C.reshape(*C.shape[:-3], n, rows(C) // n, n, C.shape[-1])
            C = jnp.swapaxes(by_channel, -4, -2).reshape(C.shape)
        return Lyapunov(t(self.A), C, self.symmetric)

    def scaled(self, state: Matrix) -> "Lyapunov":
        """The same system in the state `x / state`."""
        C = None if self.C is None else self.C / for_each_channel(state, self.C) * t(state)
        return Lyapunov(self.A / state * t(state), C, self.symmetric)

    def size(self) -> Number:
        """A bound on the operator's norm."""
        return 2 * norm(self.A) + (0 if self.C is None else squared_norm(self.C))


def _solve_dense(L: Lyapunov, M: Matrix) -> Matrix:
    n = rows(M)
    i, j = np.triu_indices(n) if L.symmetric else np.indices((n, n)).reshape(2, -1)
    unknown = np.zeros((n, n), int)
    unknown[j, i] = np.arange(len(i))
    unknown[i, j] = np.arange(len(i))
    basis = (unknown == np.arange(len(i))[:, None, None]).astype(M.dtype)
    basis = jnp.asarray(basis).reshape(len(i), *identity(M).shape)
    images = jax.tree.map(lambda X: X[None], L)(basis)
    system = jnp.moveaxis(images[..., i, j, :], 0, -2)
    x = elimination.solve(system, -M[..., i, j, None, :])
    return x[..., unknown, 0, :]


class _Series(NamedTuple):
    X: Matrix
    power: Matrix
    remainder: Number


def _smith(
    A: Matrix, invert: Callable[[Matrix], Matrix], active: Flag, tolerance: Number
) -> Callable[[Matrix], Matrix]:
    """The map from M to X with A'X + XA + M = 0, by Smith's squared iteration.

    A Cayley transform gives X = E'XE + N, whose series each step sums twice as far. The number
    of steps depends on A alone, so the map is linear and can precondition a Krylov method.
    """
    shift = norm(A) / rows(A) ** 0.5
    resolvent = invert(shift * identity(A) - A)
    E = 2 * shift * resolvent - identity(A)
    # A pole closer to the axis than rounding can tell needs one step for each bit.
    limit = jnp.finfo(A.dtype).nmant + 5

    def extend(X: Matrix, power: Matrix) -> _Series:
        return _Series(X + mul(t(power), X, power), power, squared_norm(power) ** 2)

    def solve(M: Matrix) -> Matrix:
        return iterate(
            lambda series: extend(series.X, mul(series.power, series.power)),
            extend(2 * shift * mul(t(resolvent), M, resolvent), E),
            lambda series: active & (series.remainder > tolerance),
            limit,
        ).X

    return solve


def approximate(
    L: Lyapunov, M: Matrix, tolerance: Number, limit: int, *, pivot: bool = False
) -> Matrix:
    """One unchecked attempt at X with L(X) + M = 0, aiming at a relative residual `tolerance`.

    It costs O(r n^3) time for each of at most `limit` applications of L, and O(r n^2) memory.
    A problem whose M is zero costs nothing.
    """
    if L.C is not None and rows(M) <= LARGEST_DENSE:
        return _solve_dense(L, M)
    invert = elimination.pivoted_inverse if pivot else elimination.inverse
    active = squared_norm(M) > 0
    if L.C is None:
        X = _smith(L.A, invert, active, tolerance**2)(M)
    else:
        precondition = _smith(L.A, invert, active, fill(M, _PRECONDITIONER_ERROR))
        keep_form = symmetric if L.symmetric else lambda X: X
        X = bicgstab(L, lambda R: keep_form(precondition(R)), -M, tolerance, limit)
    return symmetric(X) if L.symmetric else X


class _Refinement(NamedTuple):
    X: Matrix
    residual: Matrix
    error: Number
    improving: Flag


# Restarts cure a breakdown or the drift of the updated residual. Few problems need a second.
_ROUNDS = 6
# With noise at the edge of stability BiCGStab needs up to about n^2 applications, and restarts
# lose its memory. This many serve the sizes at which that happens.
PATIENT_LIMIT = 400


@jax.jit
def solve(L: Lyapunov, M: Matrix, tolerance: Number) -> tuple[Matrix, Number]:
    """X with L(X) + M = 0, and its true residual relative to M.

    The solution is refined until that is below `tolerance` or stops falling.
    """
    scale = norm(M)

    def running(state: _Refinement) -> Flag:
        return state.improving & (state.error > tolerance)

    def refine(state: _Refinement) -> _Refinement:
        remaining = jnp.clip(tolerance / state.error, epsilon(M), 0.1)
        residual = jnp.where(running(state), state.residual, 0)
        X = state.X + approximate(L, residual, remaining, PATIENT_LIMIT, pivot=True)
        residual = L(X) + M
        error = ratio(norm(residual), scale)
        return _Refinement(X, residual, error, error < state.error / 2)

    start = _Refinement(jnp.zeros_like(M), M, ratio(scale, scale), fill(M, True, bool))
    end = iterate(refine, start, running, _ROUNDS)
    return end.X, end.error


def proves_stability(L: Lyapunov, X: Matrix) -> Flag:
    """Whether X > 0 and L(X) < 0, which holds for some X exactly when L is stable."""
    return elimination.is_positive_definite(X) & elimination.is_positive_definite(-L(X))
