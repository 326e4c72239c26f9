"""One player's best response to the other's strategy, and how far a pair is from the saddle point.

A fixed strategy becomes part of the dynamics and the cost. What is left is a game with one player,
which the ordinary solver solves and certifies.
"""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._game.affine import check_covariance, is_indefinite
from .._game.arrays import as_operand
from .._game.assembly import Parts, game_from, symmetric_part, to_parts, whole_parts
from .._game.game import Game, blocks_of
from .._primitives.extrema import minimum
from .._primitives.matrices import eye_like
from .._primitives.products import matmul
from .._runtime.chunks import from_stacks, to_stacks
from .._runtime.compiling import jit_with_bounded_cache
from .._runtime.masking import all_finite, only_where, where_finite
from .._runtime.sharding import broadcast, on_each_device
from .._solution.details import detailed
from .._solution.messages import Messages
from .._solution.solution import Solution, with_messages
from .._solution.status import Status
from .._solution.throw import raise_on_failure
from .._solver.methods.auto import Auto
from .._solver.solve import solve_without_raising
from .gains import is_stable

_OTHER = {1: 2, 2: 1}
# These say that a player who can stabilize the loop has no best way to do so.
_UNBOUNDED = Status.R11_NOT_NEGATIVE, Status.R22_NOT_POSITIVE, Status.NO_SOLUTION_FOUND


class _ResponseMessages(Messages):
    """The messages of `best_response`, where an unsolvable game means an unbounded reply."""

    def texts(self) -> dict[str, str]:
        free, gain, size = (2, "K1", "negative") if self.any("K1") else (1, "K2", "large")
        unbounded = f"Against this {gain}, player {free} can make the cost arbitrarily {size}"
        no_reply = f"{unbounded}, so no reply is best."
        sign = f"{self.weight(free)} is not {'negative' if free == 1 else 'positive'} definite"
        return super().texts() | {
            "NO_SOLUTION_FOUND": no_reply,
            "R11_NOT_NEGATIVE" if free == 1 else "R22_NOT_POSITIVE": f"{sign}. {no_reply}",
            "NOT_STABILIZED": f"No reply of player {free} was found that stabilizes the loop "
            f"together with this {gain}.",
        }


def _substituted(fixed: int, parts: Parts) -> tuple[Parts, Array]:
    """The other player's game when this one plays Kx + k, and the constant that its cost lacks."""
    free, R = _OTHER[fixed], from_stacks(symmetric_part(to_stacks(parts[f"R{fixed}{fixed}"])))
    B, K, D = parts[f"B{fixed}"], parts[f"K{fixed}"], parts.get(f"D{fixed}")
    S = parts.get(f"S{fixed}", jnp.zeros_like(K))
    cross = parts["R12"] if free == 1 else parts["R12"].mT
    added = {
        "A": matmul(B, K),
        "Q": matmul(K.mT, matmul(R, K) + 2 * S),
        f"S{free}": matmul(cross, K),
    }
    added |= {} if D is None else {"C": matmul(D, K)}
    zero = jnp.zeros_like(K[..., :1])
    k, qu = parts.get(f"k{fixed}", zero), parts.get(f"qu{fixed}", zero)
    slope = matmul(R, k) + qu
    if f"k{fixed}" in parts or f"qu{fixed}" in parts:
        added |= {"bias": matmul(B, k), "qx": matmul(K.mT, slope) + matmul(S.mT, k)}
        added |= {f"qu{free}": matmul(cross, k)} | ({} if D is None else {"sigma": matmul(D, k)})
    kept = {name: X for name, X in parts.items() if str(fixed) not in name}
    new = kept | {name: X + kept[name] if name in kept else X for name, X in added.items()}
    return new, matmul(k.mT, slope + qu)[..., 0, 0]


def _one_player_game(parts: Parts, fixed: int) -> tuple[Game, Array]:
    def substitute(parts: Parts) -> tuple[Parts, Array]:
        rank = parts["A"].ndim - 2
        return where_finite(functools.partial(_substituted, fixed), broadcast(parts), rank)

    new, constant = on_each_device(substitute, parts)
    return game_from(new), constant


@jit_with_bounded_cache(32)
def _against(game: Game, strategy: dict[str, Any], *, fixed: int) -> tuple[Game, Array, Parts]:
    parts = whole_parts(game, **strategy)
    return *_one_player_game(parts, fixed), parts


@jit_with_bounded_cache(32)
def _with_both_players(reply: Solution, constant: Array, parts: Parts, *, fixed: int) -> Solution:
    def complete(inputs: tuple[Solution, Array, Parts]) -> dict[str, Array]:
        reply, constant, parts = broadcast(inputs, inputs[1].ndim)
        K = parts[f"K{fixed}"]
        fields = {f"K{fixed}": K}
        if reply.c is not None and reply.average_cost is not None:
            given = parts.get("discount_rate", jnp.zeros_like(K[..., :1, :1]))[..., 0, 0]
            discounts, constant = reply.success & (given > 0), only_where(reply.success, constant)
            rate = only_where(discounts, given, 1)
            rate = -jnp.expm1(-rate) if "h" in parts else rate
            fields |= {
                f"k{fixed}": parts.get(f"k{fixed}", jnp.zeros_like(K[..., :1]))[..., 0],
                "c": reply.c + only_where(discounts, constant / rate),
                "average_cost": reply.average_cost + only_where(~discounts, constant),
            }
        return only_where(reply.success, fields, jnp.nan)

    fields = on_each_device(complete, (reply, constant, parts), constant.ndim)
    return dataclasses.replace(reply, **fields)


def best_response(
    game: Game,
    *,
    K1: Any = None,
    K2: Any = None,
    k1: Any = None,
    k2: Any = None,
    throw: bool = True,
) -> Solution:
    """One player's best stabilizing reply to the other's strategy u = Kx + k.

    Given K2, player 1 maximizes the cost over all gains that stabilize the loop together with K2.
    Given K1, player 2 minimizes it likewise. Offsets, additive noise and the discount are obeyed.

    Args:
        game: The game.
        K1: Player 1's gain, m1 x n, if player 2 is to reply.
        K2: Player 2's gain, m2 x n, if player 1 is to reply.
        k1: The constant term that goes with K1, a vector of m1 entries. `None` means zero.
        k2: The constant term that goes with K2, a vector of m2 entries. `None` means zero.
        throw: Whether a failure raises, as in `solve`.

    Returns:
        A `Solution` that holds the given strategy, the reply, and the value of the two together.

    Raises:
        TypeError: Both gains are given or neither is, or the replying player has a constant term.
        SolveError: No reply stabilizes the loop, or none is best because the cost has no bound.

    Example:
        >>> import gtare_jax as gt
        >>> game = gt.Game(A=0.0, B1=1.0, B2=1.0, Q=1.0, R11=-4.0, R22=1.0)
        >>> reply = gt.best_response(game, K2=-1.0)
        >>> print(f"{reply.K1[0, 0]:.3f} {reply.P[0, 0]:.3f}")
        0.293 1.172
    """
    if (K1 is None) == (K2 is None):
        raise TypeError("Give exactly one of K1 and K2: the gain that the other player replies to.")
    fixed, K, k, stray = (2, K2, k2, k1) if K1 is None else (1, K1, k1, k2)
    if stray is not None:
        free = _OTHER[fixed]
        raise TypeError(f"k{free} is given, but with K{fixed} it is player {free} who replies.")
    strategy = {f"K{fixed}": as_operand(f"K{fixed}", K), f"k{fixed}": as_operand(f"k{fixed}", k)}
    alone, constant, parts = _against(game, strategy, fixed=fixed)
    solution = _with_both_players(
        solve_without_raising(alone, Auto(), None), constant, parts, fixed=fixed
    )
    given = blocks_of(game) | {name: X for name, X in strategy.items() if X is not None}
    solution = with_messages(solution, _ResponseMessages(given, game.discrete))
    if not throw:
        return solution
    explain = detailed(solution, given, alone.A, alone.B1, alone.B2)
    return raise_on_failure(solution, solution, explain, parts)


@jit_with_bounded_cache(32)
def _both_games(game: Game, companions: dict[str, Any]) -> tuple[list[Game], Parts]:
    parts = to_parts(game, **companions)
    of_game = {name: X for name, X in parts.items() if name != "X0"}
    return [_one_player_game(of_game, fixed)[0] for fixed in (2, 1)], parts


@jit_with_bounded_cache(32)
def _gap(parts: Parts, highest: Solution, lowest: Solution) -> Array:
    def of_each_game(inputs: tuple[Parts, Solution, Solution]) -> Array:
        parts, highest, lowest = broadcast(inputs, rank)
        X0 = parts.get("X0", eye_like(parts["A"]))
        valid = all_finite(parts, rank) & ~is_indefinite(X0)
        unbounded = ~is_stable(parts)
        for status in _UNBOUNDED:
            unbounded |= (highest.status == status) | (lowest.status == status)
        known = valid & ~unbounded & highest.success & lowest.success
        X0, difference = only_where(known, (X0, highest.P - lowest.P))
        gap = jnp.sum(X0 * difference, (-2, -1))
        # Only rounding can make it negative. The derivative is right even then.
        gap -= lax.stop_gradient(minimum(gap, 0))
        return only_where(~(valid & unbounded), only_where(known, gap, jnp.nan), jnp.inf)

    rank = parts["A"].ndim - 2
    return on_each_device(of_each_game, (parts, highest, lowest), rank)


def exploitability(game: Game, K1: Any, K2: Any, X0: Any = None) -> Float[Array, "*batch"]:
    """The sum of what each player could gain by deviating alone from a pair of gains.

    It is trace(X0 (P_high - P_low)). P_high is the value of player 1's `best_response` to K2, and
    P_low that of player 2's to K1. It is never negative, and it is zero at the saddle point. It
    judges the quadratic part of the cost, with the discount: offsets and additive noise play no
    part.

    Args:
        game: The game.
        K1: Player 1's gain, m1 x n. `None` means zero.
        K2: Player 2's gain, m2 x n. `None` means zero.
        X0: The second moment E[x x'] of the start, n x n. By default it is the identity.

    Returns:
        The exploitability, with the batch's axes. It is infinite if the pair does not stabilize the
        loop, or if a player can gain without bound. It is NaN if the data are not valid, or if a
        reply could not be certified: `best_response` then gives the cause. The derivatives of an
        infinite or NaN result are zero.

    Raises:
        ValueError: X0 is not positive semidefinite. A traced one gives NaN.

    Example:
        >>> import gtare_jax as gt
        >>> game = gt.Game(A=0.0, B1=1.0, B2=1.0, Q=1.0, R11=-4.0, R22=1.0)
        >>> print(f"{gt.exploitability(game, 0.0, -1.0):.3f} {gt.exploitability(game, 0.0, 1.0)}")
        0.172 inf
    """
    companions = {name: as_operand(name, X) for name, X in (("K1", K1), ("K2", K2), ("X0", X0))}
    games, parts = _both_games(game, companions)
    if X0 is not None:
        check_covariance("X0", parts["X0"], "For a start at x0, pass the outer product x0 x0'.")
    return _gap(parts, *(solve_without_raising(each, Auto(), None) for each in games))
