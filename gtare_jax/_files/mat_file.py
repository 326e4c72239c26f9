"""MATLAB's .mat, through SciPy.

MATLAB puts a matrix's own axes first and its pages after them: n x n x channels x games. That
is how files are written. SciPy's `savemat` keeps NumPy's order, so both are met when reading.
"""

import json
import math
import warnings
from collections.abc import Callable, Collection
from typing import IO, Any

import jax
import numpy as np
import scipy.io
import scipy.sparse

from .._game.game import BLOCKS, Game
from .._runtime.warnings import warn
from . import mat_workspace, names
from .limits import check_entries
from .mat_workspace import Variable
from .names import Header
from .variables import Variables

_SCALAR_TERMS = ("discount", "q0", "discount_rate")
_PER_GAME_NUMBERS = ("success", "status", "residual", "steps", "c", "average_cost", *_SCALAR_TERMS)
_VECTORS = ("bias", "qx", "qu1", "qu2", "k1", "k2", "p")


def _is_noise(name: str) -> bool:
    return name in BLOCKS and BLOCKS[name].noise


def _page_order(name: str, rank: int) -> list[int]:
    """Which of the library's axes stands at each place in MATLAB's layout."""
    if name in _VECTORS and rank:
        return [rank - 1, *range(rank - 1)]
    if name in _PER_GAME_NUMBERS or rank < 3:
        return list(range(rank))
    own = [rank - 2, rank - 1, rank - 3] if _is_noise(name) else [rank - 2, rank - 1]
    return [*own, *range(rank - len(own))]


def _fields(variable: Variable) -> dict[str, Variable]:
    try:
        return variable.fields() if variable.fields else {}
    except ValueError:
        # A struct that is too large or is not understood may have nothing to do with the game.
        return {}


def read(file: IO[bytes], required: Collection[str]) -> Variables:
    """The workspace if it has the `required` names, or else the struct in it that has."""
    found = mat_workspace.variables(file)

    def is_complete(variables: Collection[str]) -> bool:
        return set(map(names.plain, required)) <= set(map(names.plain, variables))

    if len(found) == 1 and (fields := next(iter(found.values())).fields):
        found = fields()
    elif not is_complete(found):
        structs = {k: inside for k, X in found.items() if is_complete(inside := _fields(X))}
        if len(structs) > 1:
            raise ValueError(f"{' and '.join(structs)} each hold a game: save one of them alone.")
        for name, inside in structs.items():
            if stray := [k for k in found if k in (*BLOCKS, "B", "R", "N", "E") and k != name]:
                warn(f"The struct {name} is read, and not {', '.join(stray)} beside it.")
            found = {k: X for k, X in found.items() if names.plain(k) in names.TIME} | inside
    return Variables({name: variable.read for name, variable in found.items()})


def write(file: IO[bytes], arrays: dict[str, np.ndarray], header: dict[str, Any]) -> None:
    pages = {name: X.transpose(_page_order(name, X.ndim)) for name, X in arrays.items()}
    # The header goes first: a file cut off between two variables is otherwise still valid.
    scipy.io.savemat(file, header | {"shapes": json.dumps(header["shapes"])} | pages)


def _dense(name: str, value: Any) -> np.ndarray:
    if scipy.sparse.issparse(value):
        check_entries(math.prod(value.shape))
        if value.format == "csc":
            value.check_format(full_check=True)
        value = value.toarray()
    return names.as_array(name, value, Header())


def _channels(name: str, cell: np.ndarray) -> np.ndarray:
    """A cell array of noise channels, in the library's layout. An empty channel is zero."""
    if not _is_noise(name) or max(cell.shape) != cell.size:
        raise ValueError(f"{name} is a cell array; only a row of noise channels may be one.")
    channels = [_dense(name, value) for value in cell.flat]
    shapes = {X.shape for X in channels if X.size} or {(0, 0)}
    shape = shapes.pop()
    if shapes or len(shape) != 2:
        raise ValueError(f"the cells of {name} must be matrices of one size.")
    check_entries(len(channels) * math.prod(shape))
    return np.stack([X if X.size else np.zeros(shape) for X in channels])


def _from_pages(name: str, X: np.ndarray) -> np.ndarray:
    return X.transpose(np.argsort(_page_order(name, X.ndim)))


def as_array(name: str, value: Any, header: Header) -> np.ndarray:
    """An array that `write` stored, in the library's layout."""
    X = _dense(name, value)
    # MATLAB drops trailing axes of length 1.
    rank = len((header.shapes or {}).get(name, ()))
    X = X.reshape(X.shape + (1,) * (rank - X.ndim))
    if name in (*_VECTORS, *_SCALAR_TERMS) and rank < 2 and X.ndim == 2 and 1 in X.shape:
        # It has no array with fewer than two axes.
        X = X.reshape(() if name in _SCALAR_TERMS and X.size == 1 else -1)
    return names.as_array(name, _from_pages(name, X), header)


def in_either_layout(
    blocks: dict[str, Any], header: Header, build: Callable[[dict[str, np.ndarray]], Game]
) -> Game:
    """Build the game in the one layout of the pages that fits."""
    cells = {
        name: _channels(name, value)
        for name, value in blocks.items()
        if isinstance(value, np.ndarray) and value.dtype == object and value.size
    }
    plain = {name: value for name, value in blocks.items() if name not in cells}
    if header.version is not None:
        if missing := (header.shapes or {}).keys() - blocks.keys():
            raise ValueError(
                f"it was saved with {', '.join(sorted(missing))}, and is cut off. If you removed "
                "them on purpose, remove the variable shapes too."
            )
        arrays = {name: as_array(name, value, header) for name, value in plain.items()}
        return build(names.without_empty(arrays | cells, header))

    stored = names.without_empty({k: _dense(k, value) for k, value in plain.items()}, header)
    cells = names.without_empty(cells, header)
    for name in ("B1", "B2"):
        # `savemat` writes a vector as a row.
        if name in stored and "A" in stored and stored[name].shape == (1, stored["A"].shape[1]):
            stored[name] = stored[name].T
    paged = [name for name, X in stored.items() if X.ndim > 2]
    layouts = [{name: _from_pages(name, X) for name, X in stored.items()}, stored]
    games, errors = [], []
    for arrays in layouts if paged else layouts[:1]:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                games.append((build(arrays | cells), arrays))
        except ValueError as error:
            errors.append(error)
    if not games:
        raise errors[0]
    if len(games) == 2:
        first, second = (jax.tree.leaves(game) for game, _ in games)
        if not all(map(np.array_equal, first, second)):
            raise ValueError(
                f"the layout of {', '.join(paged)} is ambiguous: with the shape "
                f"{stored[paged[0]].shape}, the pages could be the first axis or the last. Store "
                "noise channels as a cell array, or add the variable format_version = 1 to say "
                "that pages come last."
            )
    return build(games[0][1] | cells)
