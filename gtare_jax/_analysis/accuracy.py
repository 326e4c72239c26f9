"""How many digits of a given P are right.

With the Newton correction Z, the solution is P + Z + Y. The remainder Y answers to whatever Z left
of G(P), to the rounding of G(P), and to the curvature of G. As in the certificate, a witness X with
L_K(X) <= -I bounds the answer to any residual E: Y lies between -|E| X and |E| X.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._game.arrays import as_operand, require
from .._game.equation import (
    Equation,
    Point,
    coupling,
    linearize,
    running_cost,
    sensitivity,
    signs_hold,
)
from .._game.game import Game
from .._game.parts import Parts, assemble, symmetric_part, to_parts
from .._game.scaling import Scaling, apply, balance
from .._linalg import lyapunov, twofold
from .._linalg.elimination import is_positive_definite
from .._linalg.floats import epsilon, ratio
from .._linalg.norms import largest_entry, norm
from .._linalg.products import mul
from .._linalg.stacks import Matrix, Number, fill, identity, rows, symmetric, t
from .._native import operations
from .._runtime.batching import over_problems
from .._runtime.chunks import map_chunks
from .._runtime.compiling import jit_keeping
from .._runtime.exporting import exportable
from .._solver.certificate import ROUGH, rounding_bound

# The curvature is sampled in two directions only, and the rounding is typical, not the worst.
_SAFETY = 2


@exportable
class Accuracy(eqx.Module):
    """What `accuracy` found. Every field has the batch's axes, and none has a derivative.

    Attributes:
        error: An upper estimate of |P - exact| / |exact| in the Frobenius norm, for the
            coefficients as they are stored. It is infinite unless P is near the stabilizing
            solution.
        condition: About the most that P changes, relatively, for a relative change in each entry
            of each coefficient. It is infinite with `error`.
        decay: Under the gain of P, E|x|^2 is at most a constant times exp(-decay t). In discrete
            time t counts steps. It is 0 if the loop was not shown to be stable.
    """

    error: Float[Array, "*batch"]
    condition: Float[Array, "*batch"]
    decay: Float[Array, "*batch"]


def _unstored(parts: dict[str, Matrix], scaling: Scaling, point: Point) -> Matrix:
    """What G(P) lost when the weights were made symmetric, and a discrete A gave up its I."""
    lost = {
        name: twofold.add(parts[name] / 2, t(parts[name]) / 2).low for name in ("Q", "R11", "R22")
    }
    lost["A"] = twofold.add(parts["A"], -identity(parts["A"])).low
    lost |= {name: 0 * parts[name] for name in ("B1", "B2", "R12")}
    eq = apply(assemble(lost), scaling)
    G = running_cost(eq, point.K)
    return G + 2 * symmetric(mul(t(point.L.transition()), point.P, eq.A)) if "h" in parts else G


def _remainder(eq: Equation, point: Point, unit: Matrix, X: Matrix, Z: Matrix, E: Number) -> Number:
    """The least y that covers the residual E and the curvature at Z + yX. NaN if none does."""
    N_X, N_Z = (coupling(eq, M, point.L) for M in (X, Z))
    weighted = mul(t(N_X), point.R_inverse)
    XX, XZ = (norm(unit * mul(weighted, N)) for N in (N_X, N_Z))
    fixed, room = E + norm(unit * mul(t(N_Z), point.R_inverse, N_Z)), 1 - 2 * XZ
    y = 2 * fixed / (room + jnp.sqrt(room**2 - 4 * XX * fixed))
    return jnp.where(room > 0, y, jnp.nan)


def _judge(parts: dict[str, Matrix]) -> tuple[Number, Number, Number]:
    eq = assemble(parts)
    scaling = balance(eq)
    eq, P = apply(eq, scaling), scaling.to_scaled(parts["P"])
    point, eps = linearize(eq, symmetric_part(P), accurate=True), epsilon(P)

    # In these units, a relative change d in the coefficients changes G by at most d I.
    w, rounding = rounding_bound(sensitivity(eq, point))
    state = lax.rsqrt(w)
    L, unit = point.L.scaled(state), state * t(state)
    G, root_n = unit * (point.G + _unstored(parts, scaling, point)), rows(P) ** 0.5

    X, missed = lyapunov.solve(L, jnp.broadcast_to(identity(G), G.shape), fill(G, ROUGH / root_n))
    loss = L.size() * norm(X)
    margin = 1 - root_n * missed - eps * loss
    stable = is_positive_definite(X) & (margin > 0)
    X /= margin
    decay = jnp.where(stable, scaling.rate * lax.rsqrt(norm(mul(X, X))), 0)

    Z, missed = lyapunov.solve(L, jnp.where(stable, G, 0), jnp.minimum(ROUGH, 1 / loss))
    # The twofold residual has half as many digits again, counted from the largest terms.
    unseen = rounding * jnp.minimum(1, eps**0.5 / 2 * largest_entry(w) * largest_entry(1 / w))
    E = missed * norm(G) + eps * L.size() * norm(Z) + unseen
    X, Z = X / unit, Z / unit
    y = _remainder(eq, point, unit, X, Z, E)

    units = scaling.user_units()
    off, reach, size = (norm(units * M * t(units)) for M in (point.P - P + Z, X, point.P + Z))
    maximizer, minimizer = signs_hold(eq, point.R)
    near = stable & maximizer & minimizer & (y * reach <= size)
    error = _SAFETY * ratio(off + y * reach, size - y * reach) + eps
    condition = ratio(2 * rounding / eps * reach, size)
    return jnp.where(near, error, jnp.inf), jnp.where(near, condition, jnp.inf), decay


def _on_flat_batch(parts: Parts) -> list[Array]:
    n = parts["A"].shape[-1]
    return list(operations.accuracy(parts, lambda parts: map_chunks(_judge, parts, n)))


@jit_keeping(32)
def _accuracy(game: Game, P: Array) -> Accuracy:
    fields = over_problems(_on_flat_batch, lax.stop_gradient(to_parts(game, P=P)))
    return Accuracy(*(X[..., 0, 0] for X in fields))


def accuracy(game: Game, P: Any) -> Accuracy:
    """Judge any n x n P, from this solver or another, as the solution of a game.

    A small residual does not tell how many digits are right: `-log10(accuracy(game, P).error)`
    does. It takes one residual beyond working precision, and two Lyapunov solves.
    """
    require({"P": P}, "P")
    return _accuracy(game, as_operand("P", P))
