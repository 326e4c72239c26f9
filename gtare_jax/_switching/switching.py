"""Games whose regime switches as a Markov chain (Markov jump linear systems).

The coupled Riccati equations (Costa, Fragoso and Marques, 2005) are solved as one ordinary game:
see `regimes.py`, which has the notation too. That game's data hold the square roots of the
transitions, which have no derivative at zero, so the derivatives come from the coupled equations
themselves.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._game.affine import TERMS, discounted
from .._game.arrays import require
from .._game.assembly import Parts, equation_from, whole_parts
from .._game.equation import Equation, closed_loop, gain_residual_at, residual_at
from .._game.game import FIELDS, Game, blocks_of, has_terms
from .._game.shapes import Block, batch_shape, conform
from .._horizon.weight import weight_at
from .._judging.lyapunov import solve_if_stable
from .._judging.stability import stability
from .._linalg.lyapunov import Lyapunov
from .._linalg.markov import are_transitions, long_run, mixed
from .._primitives.matrices import eye_like, padded
from .._runtime.chunks import from_stacks, to_stacks
from .._runtime.compiling import in_operand_precision, jit_with_bounded_cache
from .._runtime.concrete import is_concrete
from .._runtime.masking import all_finite, only_where
from .._runtime.sharding import batch_of, broadcast, on_each_device, vary_together
from .._solution.messages import Messages
from .._solution.solution import Solution, with_messages
from .._solution.status import Status, first_failure
from .._solution.throw import raise_on_failure
from .._solver.offsets import (
    Offsets,
    completed,
    input_status,
    linear_terms,
    masked,
    root_of,
    status_with,
)
from .._solver.solve import make_solution
from .regimes import as_one_game, block_matrix, diagonal_blocks, solve_as_one_game


def _ahead(eq: Equation, generator: Array, P: Array) -> Array:
    """The P that the dynamics act on: in discrete time, the mean of the next regime's."""
    return P if eq.h is None else P + mixed(generator, P)


def _residuals(parts: Parts, generator: Array, P: Array, K: Array) -> tuple[Array, Array]:
    """The residuals of the coupled Riccati equations, and of the equations for the gains."""
    eq = equation_from(parts)[0]
    at = to_stacks((eq, _ahead(eq, generator, P), K))
    return from_stacks(residual_at(*at)) + mixed(generator, P), from_stacks(gain_residual_at(*at))


@jax.custom_jvp
def _root(parts: Parts, generator: Array, P: Array, K: Array, solved: Array) -> tuple[Array, Array]:
    """P and K, as functions of the equations that they solve."""
    return P, K


@_root.defjvp
@in_operand_precision
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    found, solved = _root(*primals), primals[4]
    (parts, generator), changes, (P, K) = only_where(solved, (primals[:2], tangents[:2], found))
    eq, count = equation_from(parts)[0], generator.shape[-1]
    L = from_stacks(closed_loop(*to_stacks((eq, K))))

    fixed, rates, gain = lax.stop_gradient((parts, generator, K))
    gains = jnp.split(gain, [parts["B1"].shape[-1]], -2)
    whole = whole_parts(
        as_one_game(fixed, rates), K1=block_matrix(gains[0]), K2=block_matrix(gains[1])
    )
    big, extras = to_stacks(equation_from(whole))
    loop = from_stacks(closed_loop(big, extras["K"]))

    def solver(loop: Lyapunov) -> Any:
        loop, verdict = vary_together((loop, stability(loop)))

        def solve(_: object, B: Array) -> Array:
            # Inside `shard_map`, JAX would give a wrong type to a constant that `jit` did not hide.
            X = jax.jit(solve_if_stable)(loop, -block_matrix(B), verdict)
            return only_where(solved, diagonal_blocks(X, count))

        return solve

    def operator(X: Array) -> Array:
        X = (X + X.mT) / 2
        return from_stacks(to_stacks(L)(to_stacks(_ahead(eq, generator, X)))) + mixed(generator, X)

    dG = jax.jvp(lambda x, T: _residuals(x, T, P, K)[0], (parts, generator), changes)[1]
    adjoint = from_stacks(to_stacks(loop).adjoint())
    dP = lax.custom_linear_solve(operator, -dG, solver(loop), solver(adjoint))
    drift = jax.jvp(
        lambda x, T, P: _residuals(x, T, P, K)[1], (parts, generator, P), (*changes, dP)
    )[1]
    weight = weight_at(*to_stacks((eq, _ahead(eq, generator, P))))
    return found, (dP, only_where(solved, -from_stacks(weight.solve(to_stacks(drift)))))


def _offsets(parts: Parts, generator: Array) -> Offsets:
    """The affine terms of the solution, for parts that hold the gains and P."""
    (count, n), discrete = parts["A"].shape[-3:-1], "h" in parts
    ahead = parts["P"] + int(discrete) * mixed(generator, parts["P"])
    terms = linear_terms(parts | {"P": ahead})
    coupling = padded(terms.ahead, columns=(0, terms.M.shape[-1] - n))
    M = block_matrix(terms.M) + block_matrix(coupling.mT, generator).mT
    both, regular = root_of(M, terms.b.reshape(*M.shape[:-1], 1))
    p, k = jnp.split(both.reshape(terms.b.shape), [n], -2)
    cost_rate = terms.cost_rate(p + int(discrete) * mixed(generator, p), k)[..., 0]
    rate = terms.rate[..., 0]
    c, average = long_run(generator * (1 - int(discrete) * rate), rate, cost_rate)
    regular = jnp.broadcast_to(regular[..., None], (*regular.shape, count))
    return Offsets(p, k, c[..., None], average[..., None], regular)


def _solve(with_offsets: bool, inputs: tuple[Parts, Array]) -> Solution:
    rank, count = inputs[1].ndim - 2, inputs[1].shape[-1]
    parts, transitions = broadcast(inputs, rank)
    parts = {
        k: jnp.broadcast_to(X, (*X.shape[:rank], count, *X.shape[-2:])) for k, X in parts.items()
    }
    own, discrete = input_status(parts).max(-1), "h" in parts
    status = first_failure(
        (own == 0, own),
        (all_finite(transitions, rank), Status.NONFINITE_INPUT),
        (
            are_transitions(lax.stop_gradient(transitions), discrete, jnp).all(-1),
            Status.INVALID_INPUT,
        ),
    )
    parts = masked(parts, status == 0)
    generator = only_where(status == 0, transitions - int(discrete) * eye_like(transitions))
    kept = {k: X for k, X in parts.items() if k == "discount_rate" or k not in TERMS}
    quadratic = discounted(kept)

    whole = solve_as_one_game(quadratic, generator, status == 0)
    status = jnp.where(status == 0, whole.status, status)
    P, K1, K2 = (diagonal_blocks(X, count) for X in (whole.P, whole.K1, whole.K2))
    P, K = _root(quadratic, generator, P, jnp.concatenate([K1, K2], -2), status == 0)

    def for_each_regime(X: Array) -> Array:
        return jnp.broadcast_to(X[..., None], (*X.shape, count))

    numbers = map(for_each_regime, (status, whole.residual, whole.steps))
    solution = make_solution(P, K, K1.shape[-2], *numbers)
    if not with_offsets:
        return solution
    parts |= {name: getattr(solution, name) for name in ("P", "K1", "K2")}
    found = _offsets(masked(parts, status == 0), generator)
    return completed(solution, for_each_regime(status_with(found, solution.status).max(-1)), found)


@jit_with_bounded_cache(16, hot=True)
def _solve_switching(games: Game, transitions: Array) -> tuple[Solution, Parts]:
    parts = whole_parts(games)
    rank = max(len(batch_of(parts)) - 1, transitions.ndim - 2)
    parts = {name: lax.broadcast_to_rank(X, rank + 3) for name, X in parts.items()}
    transitions = lax.broadcast_to_rank(transitions.astype(parts["A"].dtype), rank + 2)
    solve = functools.partial(_solve, has_terms(games))
    inputs = parts | {"transitions": transitions[..., None, :, :]}
    return on_each_device(solve, (parts, transitions), rank), inputs


def _read_transitions(games: Game, transitions: Any) -> Array:
    require({"transitions": transitions}, "transitions")
    T = conform({"transitions": transitions}, {"transitions": Block("N", "N")})[0]["transitions"]
    batch, count = batch_shape(blocks_of(games), FIELDS), T.shape[-1]
    if count == 0 or batch[-1:] not in ((), (1,), (count,)):
        raise ValueError(
            f"transitions has shape {T.shape}, but the games have the leading axes {batch}, of "
            "which the last is the regime."
        )
    if is_concrete(T):
        rows = np.asarray(T)[np.isfinite(np.asarray(T)).all((-2, -1))]
        for row in rows[~are_transitions(rows, games.discrete, np)][:1]:
            rule = (
                "probabilities that sum to 1"
                if games.discrete
                else ("the rates of leaving a regime, with minus their sum on the diagonal")
            )
            raise ValueError(
                f"In {'discrete' if games.discrete else 'continuous'} time each row of transitions "
                f"must hold {rule}; got {np.array2string(row, precision=8)}, whose sum is "
                f"{row.sum():.9g}."
            )
    return T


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
        `average_cost` is that of a start in each regime.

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
    solution, inputs = _solve_switching(games, _read_transitions(games, transitions))
    solution = with_messages(solution, Messages([*blocks_of(games), "transitions"], games.discrete))
    if not throw:
        return solution
    return raise_on_failure(solution, solution, solution._explain, inputs)
