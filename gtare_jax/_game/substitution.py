"""The game that is left when a player's strategy u = Kx + k is fixed.

The strategy becomes part of the dynamics and the cost. With a large gain the terms of those cancel,
so they are formed in double-double arithmetic.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .._primitives import double_double
from .._primitives.products import mul
from .._primitives.stacks import t
from .._runtime.chunks import from_stacks, to_stacks
from .._runtime.masking import with_value
from .assembly import Parts
from .game import BLOCKS

OTHER = {1: 2, 2: 1}
_Operation = Callable[[Any, Any], Any]


def _substitute(x: Mapping[str, Any], fixed: int, add: _Operation, mul: _Operation) -> Any:
    """For stacks in either arithmetic. A block that is absent is zero."""

    def product(X: Any, Y: Any) -> Any:
        return None if X is None or Y is None else mul(X, Y)

    def total(X: Any, Y: Any) -> Any:
        return Y if X is None else X if Y is None else add(X, Y)

    def transposed(X: Any) -> Any:
        return jax.tree.map(t, X)

    def symmetric(X: Any) -> Any:
        half = jax.tree.map(lambda X: X / 2, X)
        return total(half, transposed(half))

    B, D, S, K, k, qu = (x.get(f"{name}{fixed}") for name in ("B", "D", "S", "K", "k", "qu"))
    free, R = OTHER[fixed], symmetric(x.get(f"R{fixed}{fixed}"))
    cross = x.get("R12") if free == 1 else transposed(x.get("R12"))
    slope = total(product(R, k), qu)
    added = {
        "A": product(B, K),
        "C": product(D, K),
        "Q": product(transposed(K), total(product(R, K), total(S, S))),
        f"S{free}": product(cross, K),
        "bias": product(B, k),
        "sigma": product(D, k),
        "qx": total(product(transposed(K), slope), product(transposed(S), k)),
        f"qu{free}": product(cross, k),
        "q0": product(transposed(k), total(slope, qu)),
    }
    new = {name: X for name, X in x.items() if str(fixed) not in name}
    new |= {name: total(new.get(name), X) for name, X in added.items() if X is not None}
    return new | {"Q": symmetric(new["Q"])}


def substituted(parts: Parts, players: Sequence[int]) -> tuple[Parts, Parts]:
    """The game without these players, and the rounding errors of its blocks.

    The parts hold their strategies, and all have the batch's axes.
    """
    plain = to_stacks({name: X for name, X in parts.items() if all(X.shape[-2:])})
    exact: Any = lax.stop_gradient(plain)
    for fixed in players:
        plain = _substitute(plain, fixed, jnp.add, mul)
        exact = _substitute(exact, fixed, double_double.add, double_double.mul)

    new, errors = {}, {}
    for name, X in plain.items():
        if isinstance(exact[name], double_double.DoubleDouble):
            high, errors[name] = double_double.two_sum(*exact[name])
            X = with_value(high, X)
        new[name] = X
    new, errors = from_stacks((new, {k: X for k, X in errors.items() if k in BLOCKS}))

    # Parts keep the blocks of an absent player, without entries.
    A = new["A"]
    sizes = {f"m{k}": 0 if k in players else parts[f"B{k}"].shape[-1] for k in OTHER}
    sizes["n"], names = A.shape[-1], ["B1", "B2", "R11", "R12", "R22"]
    names += [name for name in ("S1", "S2", "D1", "D2") if new.keys() & {name[0] + k for k in "12"}]
    for name in set(names) - new.keys():
        rows = new["C"].shape[-2] if BLOCKS[name].noise else sizes[BLOCKS[name].rows]
        new[name] = jnp.zeros_like(A, shape=(*A.shape[:-2], rows, sizes[BLOCKS[name].columns]))
    return new, errors
