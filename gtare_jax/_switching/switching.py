"""Games whose regime switches as a Markov chain (Markov jump linear systems).

The coupled Riccati equations are those of Costa, Fragoso and Marques (2005).
"""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .._game.assembly import Parts, whole_parts
from .._game.game import Game, blocks_of, has_terms
from .._game.scaling import Scaling
from .._game.substitution import substituted
from .._linalg.coupled import Coupled, ahead, solution_of
from .._linalg.lyapunov import Lyapunov
from .._linalg.markov import long_run
from .._primitives.products import matmul
from .._primitives.widening import as_type
from .._runtime.compiling import jit_with_bounded_cache
from .._runtime.masking import only_where
from .._solution.messages import Messages
from .._solution.solution import Solution, with_messages
from .._solution.status import Status, first_failure
from .._solution.throw import raise_on_failure
from .._solver.offsets import Offsets, completed, linear_terms, masked, root_of, status_with
from .._solver.solve import make_solution
from .equations import Regimes, from_lanes, regimes_from, to_lanes
from .inputs import Checked, Options, for_each_chain, in_stages, read_transitions
from .solver import solve_regimes


def _offsets(parts: Parts, regimes: Regimes, scaling: Scaling, solved: Array) -> Offsets:
    """The affine terms of the solution, for parts that hold the gains and P."""
    n, T, h = parts["A"].shape[-1], only_where(solved, regimes.T), regimes.eq.h

    def next_mean(X: Array) -> Array:
        return from_lanes(ahead(T, h, to_lanes(X)))

    terms = linear_terms(parts | {"P": next_mean(parts["P"])})
    # Adding K' times the equations for k to those for p leaves p alone, with the closed loop.
    both = jnp.concatenate([terms.M[..., :n], terms.b], -1)
    K = jnp.concatenate([parts["K1"], parts["K2"]], -2)
    F, b = to_lanes(jnp.split(both[..., :n, :] + matmul(K.mT, both[..., n:, :]), [n], -1))
    state, _, rate = scaling
    L = Lyapunov(jnp.swapaxes(F, -3, -2), None, h).scaled(state).time_scaled(rate)
    loop = Coupled(L, T / rate, on_vectors=True)
    p = from_lanes(solution_of(loop, state * b / rate, solved[..., None, None, None]) / state)
    found = jnp.isfinite(p).all((-3, -2, -1))
    p = only_where(found, p)

    k, regular = root_of(terms.R, matmul(terms.M[..., n:, :n], next_mean(p)) + terms.b[..., n:, :])
    cost_rate, discount = terms.cost_rate(next_mean(p), k)[..., 0], terms.rate[..., 0]
    c, average = long_run(T[..., 0] * (1 if h is None else 1 - discount), discount, cost_rate)
    return Offsets(p, k, c[..., None], average[..., None], regular & found[..., None])


def _solve(with_offsets: bool, options: Options, games: Checked, errors: Parts) -> Solution:
    """Solve games whose parts lack these `errors`. A discounted one has no average cost yet."""
    parts, transitions, status = games
    regimes, low = regimes_from(parts, errors, transitions)
    found, scaling = solve_regimes(options, regimes, low, (status == 0)[..., None, None, None])
    status = jnp.where(status == 0, found.status[..., 0, 0, 0], status)

    def for_each_regime(X: Array) -> Array:
        return jnp.broadcast_to(X[..., None], transitions.shape[:-1])

    numbers = (status, found.residual[..., 0, 0, 0], found.steps[..., 0, 0, 0])
    P, K = from_lanes((found.P, found.K))
    solution = make_solution(P, K, parts["B1"].shape[-1], *map(for_each_regime, numbers))
    if not with_offsets:
        return solution
    parts = masked(parts | {k: getattr(solution, k) for k in ("P", "K1", "K2")}, status == 0)
    offsets = _offsets(parts, regimes, scaling, status == 0)
    # An offset may be beyond the range of the caller's type.
    status = status_with(as_type(offsets, options.dtype), solution.status)
    return completed(solution, for_each_regime(status.max(-1)), offsets)


def _solve_whole(with_offsets: bool, options: Options, games: Checked) -> tuple[Solution, Array]:
    """The solution, and a status that shows whether any part of it needs the fallback."""
    solution = _solve(with_offsets, options, games, {})
    if "discount_rate" not in games.parts:
        return solution, solution.status
    # The average cost ignores the discount. It is that of the loop, as a game without players.
    is_discounted = (games.parts["discount_rate"] > 0).any((-3, -2, -1))
    wanted = is_discounted & solution.success[..., 0]
    loop = {name: X for name, X in games.parts.items() if name != "discount_rate"}
    loop |= {name: getattr(solution, name) for name in ("K1", "K2")}
    loop |= {name: getattr(solution, name)[..., None] for name in ("k1", "k2")}
    loop, errors = substituted(masked(loop, wanted), (1, 2))
    status = first_failure((wanted, Status.INVALID_INPUT))
    other = _solve(True, options, Checked(loop, games.transitions, status), errors)
    assert other.average_cost is not None
    assert solution.average_cost is not None
    average = jnp.where(is_discounted[..., None], other.average_cost, solution.average_cost)
    status = jnp.where(solution.success, other.status, solution.status)
    return dataclasses.replace(solution, average_cost=average), status


@jit_with_bounded_cache(16)
def _solve_switching(
    games: Game, transitions: Array, *, fallback: bool
) -> tuple[Solution, Array, Parts]:
    solve = functools.partial(_solve_whole, has_terms(games))
    (solution, status), inputs = for_each_chain(solve, whole_parts(games), transitions, fallback)
    return solution, status, inputs


def solve_switching(games: Game, transitions: Any, *, throw: bool = True) -> Solution:
    """The saddle point of a game that switches between N regimes, which both players observe.

    It solves the coupled Riccati equations G_i(P_i) + sum_j T_ij P_j = 0 for the P_i whose gains
    make the switching system mean-square stable. In discrete time the equations are G_i = 0 with
    sum_j T_ij P_j in the place of P in every product with A, B, C or D. A regime need not be
    stable, or stabilizable, on its own.

    Args:
        games: Games whose last leading axis is the regime. Any axes before it are batch axes.
        transitions: The N x N matrix T, with any batch axes. In continuous time T_ij is the rate
            of jumps from i to j, and each row sums to 0. In discrete time it is the probability
            that j follows i, and each row sums to 1.
        throw: Whether a failure raises, as in `solve`.

    Returns:
        A `Solution` with the regime as its last leading axis. All regimes succeed or fail together.
        `average_cost` is that of a start in each regime. It ignores the discount, as in `solve`.

    Raises:
        ValueError: `transitions` has the wrong shape, a negative rate or probability, or a row with
            the wrong sum. Traced values give the status `INVALID_INPUT`.
        SolveError: As in `solve`.

    Example:
        >>> import gtare_jax as gt
        >>> games = gt.Game(A=0.0, B2=[[[1.0]], [[0.0]]], Q=1.0, R22=1.0)  # the input can fail
        >>> solution = gt.solve_switching(games, [[-3.0, 3.0], [1.0, -1.0]])
        >>> print(*(f"{P:.2f}" for P in solution.P[:, 0, 0]))
        2.00 3.00
    """
    solution, _, inputs = in_stages(_solve_switching, games, read_transitions(games, transitions))
    solution = with_messages(solution, Messages([*blocks_of(games), "transitions"], games.discrete))
    if not throw:
        return solution
    return raise_on_failure(solution, solution, solution._explain, inputs)
