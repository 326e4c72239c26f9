"""The game-theoretic algebraic Riccati equation. docs/equation.md has the notation."""

import functools
import operator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._linalg.lyapunov import Lyapunov, each_channel
from .._primitives.elimination import inverse, is_positive_definite
from .._primitives.floats import epsilon, ratio
from .._primitives.norms import norm
from .._primitives.products import mul
from .._primitives.stacks import Flag, Matrix, Number, identity, rows, symmetric, t


class Equation(eqx.Module):
    """A stack of games with the two players side by side: B = [B1 B2], and so on.

    C and D hold their channels as in `_linalg.lyapunov`. `None` is zero; D needs C.

    A discrete game, x+ = x + h (A x + B u) + ..., is the continuous one with sqrt(h) A and
    sqrt(h) B as one more channel. Its step h is 1 in the user's unit of time.
    """

    A: Matrix
    B: Matrix
    Q: Matrix
    R: Matrix
    S: Matrix | None
    C: Matrix | None
    D: Matrix | None
    h: Number | None
    # The number of inputs that belong to player 1. `None` puts no condition on the signs of R(P).
    maximizers: int | None = eqx.field(static=True)

    @property
    def open_loop(self) -> Lyapunov:
        return Lyapunov(self.A, self.C, self.h)

    @property
    def has_fixed_weight(self) -> bool:
        """Whether R(P) equals R for every P."""
        return self.D is None and self.h is None


class Linearization(NamedTuple):
    """The equation linearized at P."""

    P: Matrix
    K: Matrix  # K(P), or a gain near it
    gain_residual: Matrix  # S(P) + R(P) K
    R: Matrix  # R(P)
    R_inverse: Matrix
    L: Lyapunov  # the closed loop, which is also the derivative of G
    G: Matrix  # G(P)
    size: Number  # of the terms that make up G(P)
    residual: Number  # |G(P)| relative to that


def input_weight(eq: Equation, P: Matrix) -> Matrix:
    """R(P) = R + h B'PB + sum D'PD."""
    R = eq.R if eq.h is None else eq.R + eq.h * symmetric(mul(t(eq.B), P, eq.B))
    return R if eq.D is None else R + symmetric(mul(t(eq.D), each_channel(P, eq.D)))


def coupling(eq: Equation, X: Matrix, L: Lyapunov, F: Matrix | None = None) -> Matrix:
    """B'X (I + hA) + sum D'XC, for symmetric X and the A and C of an open or closed loop.

    `F` may hold a more accurate I + hA.
    """
    N = mul(t(eq.B), X) if eq.h is None else mul(t(eq.B), X, L.transition() if F is None else F)
    return N if eq.D is None or L.C is None else N + mul(t(each_channel(X, eq.D)), L.C)


def cross_weight(eq: Equation, P: Matrix) -> Matrix:
    """S(P) = B'P (I + hA) + sum D'PC + S."""
    N = coupling(eq, P, eq.open_loop)
    return N if eq.S is None else N + eq.S


def have_their_signs(R: Matrix, maximizers: int) -> tuple[Flag, Flag]:
    """Whether R11 < 0, and whether R22 > 0, as Cholesky's method finds."""
    m1 = maximizers
    return is_positive_definite(-R[..., :m1, :m1, :]), is_positive_definite(R[..., m1:, m1:, :])


def signs_hold(eq: Equation, R: Matrix) -> tuple[Flag, Flag]:
    """Whether R11 < 0, and whether R22 > 0, by more than the rounding of a singular matrix."""
    R = R[..., :0, :0, :] if eq.maximizers is None else R
    return have_their_signs(R * (1 - 2 * rows(R) * epsilon(R) * identity(R)), eq.maximizers or 0)


def closed_loop(eq: Equation, K: Matrix) -> Lyapunov:
    """L_K, the Lyapunov operator of A + BK and C + DK."""
    noise = eq.C if eq.C is None or eq.D is None else eq.C + mul(eq.D, K)
    return Lyapunov(eq.A + mul(eq.B, K), noise, eq.h)


def _effort(eq: Equation, K: Matrix) -> Matrix:
    """K'RK + 2 K'S."""
    RK = mul(eq.R, K)
    return mul(t(K), RK if eq.S is None else RK + 2 * eq.S)


def running_cost(eq: Equation, K: Matrix) -> Matrix:
    """Q + K'S + S'K + K'RK: the cost rate under u = Kx is x'(this)x."""
    return eq.Q + symmetric(_effort(eq, K))


def _terms(eq: Equation, P: Matrix, K: Matrix) -> list[Matrix]:
    """Matrices whose sum has the symmetric part L_K(P) + running_cost(K).

    At K = K(P) that is G(P). It is stationary in K there, so an error in K enters squared.
    """
    L = closed_loop(eq, K)
    drift = mul(2 * P, L.A)
    terms = [eq.Q, drift, _effort(eq, K)]
    if eq.h is not None:
        terms.append(mul(eq.h / 2 * t(L.A), drift))
    if L.C is not None:
        terms.append(mul(t(L.C), each_channel(P, L.C)))
    return terms


def residual_at(eq: Equation, P: Matrix, K: Matrix) -> Matrix:
    """L_K(P) + running_cost(K), which is G(P) at K = K(P)."""
    return symmetric(functools.reduce(operator.add, _terms(eq, P, K)))


def gain_residual_at(eq: Equation, P: Matrix, K: Matrix) -> Matrix:
    """S(P) + R(P) K, which is zero at K = K(P)."""
    return cross_weight(eq, P) + mul(input_weight(eq, P), K)


def _measure(G: Matrix, terms: list[Matrix]) -> tuple[Number, Number]:
    size = norm(functools.reduce(operator.add, map(jnp.abs, terms)))
    return size, ratio(norm(G), size)


def measure(eq: Equation, P: Matrix, K: Matrix, G: Matrix) -> tuple[Number, Number]:
    """The size of the terms of G(P), and that of G relative to it."""
    return _measure(G, _terms(eq, P, K))


@functools.partial(jax.jit, static_argnames="pivot")
def linearize(
    eq: Equation, P: Matrix, last: Linearization | None = None, *, pivot: bool = True
) -> Linearization:
    """Evaluate the equation at P, reusing what does not depend on P from the `last` point.

    `pivot` is for the inverse of R(P).
    """
    S, R = cross_weight(eq, P), input_weight(eq, P)
    R_inverse = last.R_inverse if last and eq.has_fixed_weight else inverse(R, pivot=pivot)
    K = -mul(R_inverse, S)
    G = residual_at(eq, P, K)
    return Linearization(
        P, K, S + mul(R, K), R, R_inverse, closed_loop(eq, K), G, *measure(eq, P, K, G)
    )


def linearize_at_zero(eq: Equation) -> Linearization:
    """`linearize` at P = 0, where most terms vanish."""
    P, R_inverse = jnp.zeros_like(eq.A), inverse(eq.R, pivot=False)
    if eq.S is None:
        zero, L = jnp.zeros_like(t(eq.B)), eq.open_loop
        return Linearization(P, zero, zero, eq.R, R_inverse, L, eq.Q, *_measure(eq.Q, [eq.Q]))
    K = -mul(R_inverse, eq.S)
    G = running_cost(eq, K)
    sizes = _measure(G, [eq.Q, _effort(eq, K)])
    return Linearization(P, K, eq.S + mul(eq.R, K), eq.R, R_inverse, closed_loop(eq, K), G, *sizes)
