"""Pick problems out of a batch, as NumPy picks entries out of an array."""

import copy
import functools
from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from .internals import Tracer


def _checked(index: Any, batch: tuple[int, ...]) -> list[Any]:
    """The entries of an index, with integers in the place of masks. JAX would clip a bad one."""
    entries = index if isinstance(index, tuple) else (index,)
    entries = [np.asarray(X, None if X else int) if isinstance(X, list) else X for X in entries]
    stand_ins = (np.zeros(X.shape, X.dtype) if isinstance(X, Tracer) else X for X in entries)
    try:
        np.broadcast_to(False, batch)[tuple(stand_ins)]
    except IndexError as error:
        raise IndexError(f"The batch axes have the shape {batch}: {error}.") from None

    def expanded(entry: Any) -> tuple[Any, ...]:
        if not isinstance(entry, bool) and getattr(entry, "dtype", None) != np.dtype(bool):
            return (entry,)
        if isinstance(entry, Tracer) or not np.ndim(entry):
            raise IndexError("A mask must have the batch's axes, and cannot be traced.")
        return np.nonzero(np.asarray(entry))

    return [part for entry in entries for part in expanded(entry)]


def _picked(X: Any, rank: int, entries: list[Any], batch: tuple[int, ...]) -> Any:
    """For an array whose last `rank` axes are its own. Its shared axes stay shared."""
    if np.ndim(X) <= rank:
        return X
    X = jnp.asarray(X)[(None,) * (len(batch) + rank - np.ndim(X))]
    skipped = len(batch) - sum(entry is not None and entry is not ... for entry in entries)
    index, axis = [], 0
    for entry in entries:
        if entry is None or entry is ...:
            index.append(entry)
            axis += skipped if entry is ... else 0
            continue
        first = slice(None) if isinstance(entry, slice) else np.zeros((1,) * np.ndim(entry), int)
        index.append(entry if X.shape[axis] == batch[axis] else first)
        axis += 1
    return X[(*index, *[slice(None)] * rank)]


def ranks_beyond(batch: Any, fields: Mapping[str, Any]) -> dict[str, int]:
    """How many more axes each array among the fields has than `batch`, which has the batch's."""
    return {name: X.ndim - np.ndim(batch) for name, X in fields.items() if hasattr(X, "ndim")}


class Indexable:
    """A module whose arrays have batch axes in front."""

    # Or Python would iterate over it by indexing, and NumPy would take it for a sequence.
    __iter__ = None

    def _ranks(self) -> Mapping[str, int]:
        """For each field with batch axes, how many other axes it has."""
        raise NotImplementedError

    def __getitem__(self, index: Any) -> Self:
        """Pick from the batch axes, by any index that NumPy takes. Shared blocks stay shared."""
        fields = {name: X for name, X in vars(self).items() if X is not None}
        ranks = {name: rank for name, rank in self._ranks().items() if name in fields}
        shapes = ((np.shape(fields[name]), rank) for name, rank in ranks.items())
        batch = np.broadcast_shapes(*(shape[: max(len(shape) - rank, 0)] for shape, rank in shapes))
        if not batch:
            raise IndexError(f"This {type(self).__name__} is a single one: it has no batch axes.")
        entries, picked = _checked(index, batch), copy.copy(self)
        for name, X in fields.items():
            if isinstance(X, Indexable):
                vars(picked)[name] = X[index]
            elif name in ranks:
                vars(picked)[name] = jax.tree.map(
                    functools.partial(_picked, rank=ranks[name], entries=entries, batch=batch), X
                )
        return picked
