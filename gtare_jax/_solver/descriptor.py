"""The Riccati equations of SciPy and python-control, which may have a descriptor matrix E."""

import dataclasses
import functools
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._game.arrays import require, warn_if_asymmetric
from .._game.game import Game
from .._game.shapes import Block, batch_shape, conform
from .._linalg.division import around_loop, invert, left_divide
from .._linalg.precise import Precise, orthogonalizing, product, quotient, transposed
from .._primitives.double_double import of
from .._primitives.float64 import in_float64
from .._primitives.floats import epsilon
from .._primitives.matrices import eye_like, size_of
from .._primitives.products import matmul
from .._runtime.compiling import jit_with_bounded_cache
from .._runtime.masking import all_finite, only_where
from .._runtime.sharding import broadcast
from .._solution.details import detailed
from .._solution.messages import Messages
from .._solution.solution import Solution, SolveError, with_messages
from .._solution.status import Status, first_failure
from .._solution.throw import raise_on_failure
from .methods.auto import Auto
from .poles import poles_of
from .regulators import Regulator
from .solve import with_status

Value = TypeVar("Value")

_BLOCKS = {
    "a": Block("n", "n"),
    "q": Block("n", "n"),
    "b": Block("n", "m"),
    "r": Block("m", "m"),
    "e": Block("n", "n"),
    "s": Block("n", "m"),
}
# A gain from which another is computed is refined to its last digits, by asking this of P.
_TIGHT = Auto(rtol=1e-13)
# Its error then counts as this many roundings.
_GAIN_ROUNDINGS = 64


class ScipyMessages(Messages):
    """The messages in the names of SciPy's arguments."""

    def texts(self) -> dict[str, str]:
        cost = "q" + self.only(" - s r^-1 s'", "s")
        weight = "r + b'Xb" if self.discrete else "r"
        return {
            "NOT_STABILIZED": self.not_stabilized(True, "a", noisy=False),
            "NO_SOLUTION_FOUND": "No stabilizing solution was found: the "
            f"{'symplectic pencil' if self.discrete else 'Hamiltonian'} has eigenvalues on "
            f"{self.edge}. Check that {cost} is positive semidefinite, or enlarge an indefinite r.",
            "CRITICAL": self.critical("q"),
            "SINGULAR_WEIGHT": f"{weight}{self.only(' or e', 'e')} is singular to working "
            "precision. Add the identity to r, times about 1e-6 of the largest weight"
            + self.only(", or eliminate the algebraic states of e", "e")
            + ".",
        }


class _Reduced(NamedTuple):
    """A descriptor equation as a plain one, in the state z with x = Uz."""

    regulator: Regulator
    fault: Array
    M: Array | None = None  # EU. The plain equation's solution is M'XM.
    U_inverse: Array | None = None


@jit_with_bounded_cache(32)
def _reduce(arrays: dict[str, Array], *, discrete: bool, for_gain: bool = False) -> _Reduced:
    """Divide by E, in a basis where its small singular values belong to single states.

    In any other, rounding E^-1 A would change the slow modes by eps times the fast ones. The states
    are scaled so that the certificate's norm is that of X or, `for_gain`, that of the gain.
    """
    rank = len(batch_shape(arrays, _BLOCKS))
    x = broadcast({name: lax.broadcast_to_rank(X, rank + 2) for name, X in arrays.items()})
    finite = all_finite(x, rank)
    singular = jnp.zeros_like(finite) if discrete else invert(x["r"])[1]
    singular |= invert(x["e"])[1] if "e" in x else False
    fault = first_failure((finite, Status.NONFINITE_INPUT), (~singular, Status.SINGULAR_WEIGHT))
    usable = fault == Status.SUCCESS
    A, B, Q, R, S = x["a"], x["b"], x["q"], x["r"], x["s"].mT if "s" in x else None
    M = U_inverse = None
    if "e" in x:
        A, B, Q, S = only_where(usable, (A, B, Q, S))
        E = jnp.where(usable[..., None, None], x["e"], eye_like(A))
        (T, T_inverse), scales = orthogonalizing(E)
        U, n = T * scales.mT, A.shape[-1]
        EU = product(E, U)
        AB = jax.tree.map(lambda *both: jnp.concatenate(both, -1), product(A, U), of(B))
        AB, back = quotient(EU, AB), scales if for_gain else jnp.ones_like(scales)
        A = jax.tree.map(lambda X: back * X[..., :n] / back.mT, AB)
        B = jax.tree.map(lambda X: back * X[..., n:], AB)
        U, M, U_inverse = U / back.mT, EU.high / back.mT, T_inverse * (back / scales)
        Q, S = product(U.mT, Q, U), None if S is None else product(S, U)
    # NaN tells the solver not to try.
    return _Reduced(
        Regulator.of(only_where(usable, A, jnp.nan), B, Q, R, S, discrete), fault, M, U_inverse
    )


@jit_with_bounded_cache(32)
def _restore(solution: Solution, reduced: _Reduced) -> Solution:
    _, status, M, U_inverse = reduced
    status = jnp.where(status == Status.SUCCESS, solution.status, status)
    if M is None or U_inverse is None:
        return with_status(solution, status)
    X, K = only_where(solution.success, (solution.P, solution.K2))
    inverse = invert(M)[0]
    for _ in range(2):
        X = left_divide(M.mT, inverse.mT, X).mT
    solution = dataclasses.replace(solution, P=X / 2 + X.mT / 2, K2=matmul(K, U_inverse))
    in_range = all_finite((solution.P, solution.K2), status.ndim)
    return with_status(
        solution, first_failure((status == 0, status), (in_range, Status.OUT_OF_RANGE))
    )


def checked(values: dict[str, Any]) -> dict[str, Array]:
    require(values, "a", "b", "q", "r")
    arrays, _ = conform(values, _BLOCKS)
    for name in ("q", "r"):
        warn_if_asymmetric(name, arrays[name])
    return arrays


def _or_raise(value: Value, solution: Solution, game: Game, arrays: dict[str, Array]) -> Value:
    solution = with_messages(solution, ScipyMessages(arrays, game.discrete))
    explain = detailed(solution, arrays, game.A, game.B2, game=game)
    return raise_on_failure(value, solution, explain, arrays)


def _solved(discrete: bool, arrays: dict[str, Array]) -> tuple[Solution, Game]:
    reduced = _reduce(arrays, discrete=discrete)
    return _restore(reduced.regulator.solve(signs=False), reduced), reduced.regulator.game


@jit_with_bounded_cache(32)
def _solved_in_float64(arrays: dict[str, Array], *, discrete: bool) -> tuple[Solution, Game]:
    """Dividing by E can make a plant so fast that float32 would not certify it."""
    solution, game = in_float64(functools.partial(_solved, discrete), arrays)
    fits = all_finite(solution.P, solution.status.ndim)
    status = first_failure((solution.success, solution.status), (fits, Status.OUT_OF_RANGE))
    return with_status(solution, status), game


def solution_of(arrays: dict[str, Array], discrete: bool, throw: bool) -> Array:
    if "e" in arrays and arrays["e"].dtype == jnp.float32:
        solution, game = _solved_in_float64(arrays, discrete=discrete)
    else:
        solution, game = _solved(discrete, arrays)
    return _or_raise(solution.P, solution, game, arrays) if throw else solution.P


def _stabilizing(arrays: dict[str, Array], discrete: bool) -> tuple[Array, Array, Array]:
    reduced = _reduce(arrays, discrete=discrete, for_gain="e" in arrays)
    plain = reduced.regulator.solve(signs=False)
    solution = _restore(plain, reduced)
    G = _or_raise(-solution.K2, solution, reduced.regulator.game, arrays)
    X = solution_of(arrays, discrete, True) if "e" in arrays else solution.P
    return X, poles_of(reduced.regulator, plain), G


@jit_with_bounded_cache(8)
def _backwards(arrays: dict[str, Array]) -> tuple[Regulator, Array]:
    """A discrete equation in reversed time, and whether A is singular.

    Its state is z = E x+, so that x = A^-1 (z - Bu), and its solution is -X.
    """
    rank = len(batch_shape(arrays, _BLOCKS))
    x = broadcast({name: lax.broadcast_to_rank(X, rank + 2) for name, X in arrays.items()})
    A, B, n = x["a"], x["b"], x["a"].shape[-1]
    eye, S = jnp.zeros_like(A) + eye_like(A), x.get("s", jnp.zeros_like(B))
    (T, _), scales = orthogonalizing(A)
    U, both = T * scales.mT, jnp.concatenate([eye, -B], -1)
    state = product(U, quotient(product(A, U), both))
    inputs = of(jnp.concatenate([0 * B.mT, 0 * x["r"] + eye_like(B)], -1))
    F = jax.tree.map(lambda *rows: jnp.concatenate(rows, -2), state, inputs)
    cost = product(transposed(F), jnp.block([[x["q"], S], [S.mT, x["r"]]]), F)
    drift = product(x.get("e", eye), state)
    first, last = slice(n), slice(n, None)

    def block(X: Precise, rows: slice, columns: slice) -> Precise:
        return jax.tree.map(lambda Y: Y[..., rows, columns], X)

    dynamics = block(drift, first, first), block(drift, first, last)
    weights = block(cost, first, first), block(cost, last, last), block(cost, last, first)
    return Regulator.of(*dynamics, *weights, True), invert(A)[1]


def _antistabilizing(arrays: dict[str, Array]) -> tuple[Array, Array, Array]:
    """The discrete solution whose poles are all unstable."""
    regulator, singular = _backwards(arrays)
    if all_finite(arrays, 0) and singular.any():
        raise SolveError("A is singular, so no solution has only unstable poles.")
    solution = regulator.solve(_TIGHT, signs=False)
    # From u = K (Ax + Bu). Large poles make I - KB a small difference.
    K = only_where(solution.success, solution.K2)
    A, B = (lax.broadcast_to_rank(arrays[name], K.ndim) for name in "ab")
    G, regular = around_loop(matmul(K, B), -matmul(K, A))
    inverse = invert(eye_like(B) - matmul(K, B))[0]
    terms = matmul(matmul(abs(inverse), abs(K)), abs(A) + matmul(abs(B), abs(G)))
    accurate = (
        regular
        & (_GAIN_ROUNDINGS * epsilon(G) ** 0.5 * size_of(terms) <= 4 * size_of(G))[..., 0, 0]
    )
    status = first_failure(
        (solution.success, solution.status), (accurate, Status.PRECISION_EXHAUSTED)
    )
    found = -solution.P, 1 / poles_of(regulator, solution), G
    return _or_raise(found, with_status(solution, status), regulator.game, arrays)


def solve_with_gain(
    values: dict[str, Any], discrete: bool, stabilizing: bool
) -> tuple[Array, Array, Array]:
    """X, the poles, and the gain G for u = -Gx, from SciPy's arguments by name.

    It is an eager call, and a failure raises. Unless `stabilizing`, all poles are unstable.
    """
    arrays = checked(values)
    if stabilizing:
        return _stabilizing(arrays, discrete)
    if discrete:
        return _antistabilizing(arrays)
    # In reversed time the signs of A and S change, and those of all results.
    X, poles, G = _stabilizing({k: -X if k in "as" else X for k, X in arrays.items()}, False)
    return -X, -poles, -G
