"""Read and check the arguments of a switching game, and run a function on them in float64."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._game.arrays import require
from .._game.assembly import Parts
from .._game.game import FIELDS, Game, blocks_of
from .._game.shapes import Block, batch_shape, conform
from .._linalg.markov import are_transitions
from .._primitives.float64 import in_float64
from .._runtime.compiling import is_eager
from .._runtime.concrete import is_concrete
from .._runtime.masking import all_finite, only_where
from .._runtime.sharding import batch_of, broadcast, on_each_device
from .._solution.status import Status, first_failure
from .._solver.offsets import input_status, masked

Result = TypeVar("Result")


def read_transitions(games: Game, transitions: Any) -> Array:
    """The transitions as an array. Impossible values are refused here if they are concrete."""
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


class Checked(NamedTuple):
    """Switching games with all the batch's axes. Those whose status is a failure are zero."""

    parts: Parts  # whose last leading axis is the regime
    transitions: Array
    status: Array


def _checked(parts: Parts, transitions: Array) -> Checked:
    rank, count = transitions.ndim - 2, transitions.shape[-1]
    parts, transitions = broadcast((parts, transitions), rank)
    parts = {
        k: jnp.broadcast_to(X, (*X.shape[:rank], count, *X.shape[-2:])) for k, X in parts.items()
    }
    own, possible = input_status(parts).max(-1), are_transitions(transitions, "h" in parts, jnp)
    status = first_failure(
        (own == 0, own),
        (all_finite(transitions, rank), Status.NONFINITE_INPUT),
        (possible.all(-1), Status.INVALID_INPUT),
    )
    return Checked(masked(parts, status == 0), only_where(status == 0, transitions), status)


class Options(NamedTuple):
    dtype: Any  # that the data were stored in
    fallback: bool  # whether it takes up the games that the first stage leaves


def in_stages(
    program: Callable[..., tuple[Result, Array, Parts]], *arguments: Any
) -> tuple[Result, Array, Parts]:
    """Call a program that takes the keyword `fallback`, and whose second result is the status.

    The fallback takes long to compile, so an eager call compiles it only if a game needs it.
    """
    if is_eager(arguments):
        found = program(*arguments, fallback=False)
        if not jnp.any(found[1] == Status.NEEDS_FALLBACK.value):
            return found
    return program(*arguments, fallback=True)


def for_each_chain(
    function: Callable[[Options, Checked], Result], parts: Parts, transitions: Array, fallback: bool
) -> tuple[Result, Parts]:
    """Run a function in float64 on each device's games. The second result is for `throw`."""
    count, dtype = transitions.shape[-1], parts["A"].dtype
    if batch_of(parts)[-1:] not in ((), (1,), (count,)):
        raise ValueError(
            f"transitions has {count} regimes, but the games and their gains have the leading axes "
            f"{batch_of(parts)}, of which the last is the regime."
        )
    rank = max(len(batch_of(parts)) - 1, transitions.ndim - 2)
    parts = {name: lax.broadcast_to_rank(X, rank + 3) for name, X in parts.items()}
    transitions = lax.broadcast_to_rank(transitions.astype(dtype), rank + 2)

    def local(inputs: tuple[Parts, Array]) -> Result:
        return in_float64(functools.partial(function, Options(dtype, fallback)), _checked(*inputs))

    inputs = parts | {"transitions": transitions[..., None, :, :]}
    return on_each_device(local, (parts, transitions), rank), inputs
