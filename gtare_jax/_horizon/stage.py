"""One step of the backward Riccati recursion of a discrete game, and a bound on its rounding error.

The drift is held as one more noise channel, so that x+ = Ax + Bu needs no code of its own.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._game.assembly import assemble
from .._linalg.lyapunov import each_channel, for_each_channel, tall, wide
from .._primitives.norms import diagonal, inner, row_sums
from .._primitives.products import mul
from .._primitives.stacks import Matrix, identity, places, rows, symmetric, t
from .._runtime.compiling import in_operand_precision
from .weight import divided


class Stage(NamedTuple):
    A: Matrix  # with the channels of C
    B: Matrix  # with the channels of D
    Q: Matrix
    R: Matrix
    S: Matrix | None
    W: Matrix | None

    @classmethod
    def of(cls, parts: Mapping[str, Matrix]) -> "Stage":
        eq = assemble(parts)
        A, B, n = eq.A, eq.B, rows(eq.A)
        if eq.C is not None:
            D = jnp.zeros_like(for_each_channel(B, eq.C)) if eq.D is None else eq.D
            A, B = (
                tall(jnp.concatenate([X, wide(Y, n)], -2), 1 + rows(Y) // n)
                for X, Y in ((A, eq.C), (B, D))
            )
        return cls(A, B, eq.Q, eq.R, eq.S, parts.get("W"))

    def weights(self, P: Matrix) -> tuple[Matrix, Matrix]:
        """R(P) and S(P)."""
        BP = t(each_channel(P, self.B))
        S = mul(BP, self.A)
        return self.R + symmetric(mul(BP, self.B)), S if self.S is None else S + self.S

    def closed_loop(self, K: Matrix) -> Matrix:
        return self.A + mul(self.B, K)

    def running_cost(self, K: Matrix) -> Matrix:
        """A matrix with the symmetric part Q + K'RK + K'S + S'K."""
        return self.Q + mul(t(K), mul(self.R, K) + (0 if self.S is None else 2 * self.S))

    def value(self, P: Matrix, K: Matrix) -> Matrix:
        """The value one step earlier than P under the gain K.

        At K(P) that is P + G(P), as a sum in which an error in K enters squared.
        """
        F = self.closed_loop(K)
        value = self.running_cost(K) + mul(t(F), each_channel(P, F))
        return symmetric(value) + cost_of_noise(self.W, P)


def cost_of_noise(W: Matrix | None, P: Matrix) -> Matrix | float:
    """The trace of PW, in the place of the value's constant term."""
    if W is None:
        return 0.0
    last = places(P) == rows(P) - 1
    return jnp.where(last & t(last), inner(W, P), 0)


@jax.custom_jvp
def _best_value(stage: Stage, P: Matrix, K: Matrix) -> Matrix:
    return stage.value(P, K)


@_best_value.defjvp
@in_operand_precision
def _(
    primals: tuple[Stage, Matrix, Matrix], tangents: tuple[Stage, Matrix, Matrix]
) -> tuple[Matrix, Matrix]:
    # The value is stationary in K, so K may be held fixed.
    (stage, P, K), (change, dP, _) = primals, tangents
    F = stage.closed_loop(K)
    moved = each_channel(dP, F) + each_channel(P, 2 * change.closed_loop(K))
    value = symmetric(change.running_cost(K) + mul(t(F), moved))
    return _best_value(*primals), value + cost_of_noise(stage.W, dP) + cost_of_noise(change.W, P)


def unchecked_step(stage: Stage, maximizers: int, P: Matrix) -> tuple[Matrix, Matrix]:
    """The earlier value and the gain, with derivatives of any order."""
    K = -divided(maximizers, *stage.weights(P))
    return _best_value(stage, P, K), K


class Errors(NamedTuple):
    """Bounds, to first order, on the rounding errors after a step."""

    P: Matrix  # the error lies between this semidefinite matrix and its negative
    R: Matrix  # likewise for R(P)
    K: Matrix  # for each entry


def _squared_sizes(P: Matrix, scales: Matrix, n: int) -> Matrix:
    """A column d for which -diag(d) <= P <= diag(d), with any signs for the entries of P.

    Any positive scales would do. No state but the constant one depends on that one's column.
    """
    scales = jnp.where(
        scales > 0, scales, row_sums(t(scales)) + float(jnp.finfo(P.dtype).tiny) ** 0.5
    )
    terms = jnp.abs(P) * t(1 / scales)
    if rows(P) > n:
        terms = jnp.where((places(P) < n) & (t(places(P)) >= n), 0, terms)
    return scales * row_sums(terms)


def errors_after(
    n: int, eps: float, stage: Stage, P: Matrix, E: Matrix, solved: tuple[Matrix, ...]
) -> Errors:
    """Carry the bound E on the error of P through one step, and add that step's own roundings.

    `solved` holds K, R(P), its inverse, and S(P) + R(P) K. Errors of different steps are added, and
    those within a sum are taken to be independent.
    """
    K, R, R_inverse, residual = solved
    F, tiny = stage.closed_loop(K), float(jnp.finfo(P.dtype).tiny)
    sizes = _squared_sizes(P, jnp.sqrt(jnp.abs(diagonal(P)) * eps + diagonal(E)), n)
    sizes = for_each_channel(jnp.where(sizes > 0, eps * sizes + tiny, 0), F)
    of_inputs = row_sums(t(stage.B**2 * sizes))
    of_drift = row_sums(t(stage.A**2 * sizes)) + row_sums(t(K**2 * of_inputs))
    carried = mul(t(F), each_channel(E, F))
    in_R = mul(t(stage.B), each_channel(E, stage.B)) + of_inputs * identity(R)

    # The error of K is R^-1 (B' dP F + what is left of S(P) + R(P) K).
    terms = mul(jnp.abs(R), jnp.abs(K)) + (0 if stage.S is None else 2 * jnp.abs(stage.S))
    left = jnp.abs(residual) + eps * terms
    direct = mul(jnp.abs(R_inverse), left)
    through_P = jnp.sqrt(jnp.abs(row_sums(mul(R_inverse, in_R) * R_inverse)))
    in_K = direct + through_P * t(jnp.sqrt(jnp.abs(diagonal(carried)) + of_drift))

    own = eps * jnp.abs(diagonal(stage.Q)) + row_sums(t(eps * jnp.abs(K) * terms + direct * left))
    in_P = carried + (of_drift + own) * identity(P) + cost_of_noise(stage.W, E)
    return Errors(in_P, in_R + eps * jnp.abs(diagonal(stage.R)) * identity(R), in_K)
