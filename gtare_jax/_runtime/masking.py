"""Keep a failed problem's NaN out of the values and derivatives of the rest of its batch."""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

Tree = TypeVar("Tree")


def for_each_entry(per_member: Array, X: Array) -> Array:
    """One value for each member, shaped to broadcast against an array X of the whole batch."""
    return per_member.reshape(per_member.shape + (1,) * (X.ndim - per_member.ndim))


def only_where(keep: Array, tree: Tree, otherwise: float = 0) -> Tree:
    """The arrays where `keep` holds, and a constant with no derivative elsewhere.

    A NaN in a masked problem then reaches neither the values nor the gradients of the others.
    """
    return jax.tree.map(
        lambda X: jnp.where(for_each_entry(keep, X), X, np.array(otherwise, X.dtype)), tree
    )


def with_value(exact: Tree, plain: Tree) -> Tree:
    """The values of `exact`, with the derivatives of a finite `plain`."""
    return jax.tree.map(lambda X, Y: X + (Y - lax.stop_gradient(Y)), exact, plain)


def all_finite(tree: PyTree, rank: int) -> Array:
    """For each member of a batch with `rank` axes, whether all its entries are finite."""
    each = (jnp.isfinite(X).all(tuple(range(rank, X.ndim))) for X in jax.tree.leaves(tree))
    return functools.reduce(operator.and_, each)


def where_finite(function: Callable[[Any], Tree], inputs: PyTree, rank: int) -> Tree:
    """`function(inputs)`, with NaN and zero derivatives for members whose inputs are not finite."""
    finite = all_finite(inputs, rank)
    return only_where(finite, function(only_where(finite, inputs)), jnp.nan)
