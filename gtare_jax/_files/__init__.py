"""Games and solutions in .json, .npz and .mat files. docs/files.md describes the format."""

import contextlib
import functools
import math
import os
import secrets
import shutil
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import IO, Any

import jax
import jax.numpy as jnp
import numpy as np

from .._game.arrays import as_switch
from .._game.game import FIELDS, Game, blocks_of
from .._game.shapes import batch_shape, conform
from .._runtime.warnings import warn
from .._solution.solution import OFFSETS, Solution
from .._solution.status import Status
from . import json_file, mat_file, names, npz_file, selection
from .limits import check_entries

# Each has read(file, required names) -> values by name, and write(file, arrays, header).
_FORMATS = {".json": json_file, ".npz": npz_file, ".mat": mat_file}
# What `gtare solve --json` adds to a solution.
_OF_THE_COMMAND = "message", "read", "discrete", "digits"
# The fields that every Solution has.
_SOLUTION = "P", "K1", "K2", "success", "status", "residual", "steps"


def format_of(path: Path) -> ModuleType:
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f"{path}: the name must end in .json, .npz or .mat.")
    return _FORMATS[path.suffix.lower()]


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Put the file's name in front of whatever is wrong with its contents."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from error


@contextlib.contextmanager
def _opened(
    path: Path, reader: ModuleType, kind: str, required: tuple[str, ...]
) -> Iterator[tuple[Mapping[str, Any], names.Header, list[str]]]:
    """The file's values, its header, and the names that are not the header's."""
    with _naming(path):
        if path.exists() and not path.is_file():
            raise ValueError("this is not a regular file.")
        if path.stat().st_size == 0:
            raise ValueError("the file is empty.")
        with path.open("rb") as file:
            values = reader.read(file, required)
            header, rest = names.take_header(values)
            _check_header(header, kind, path)
            yield values, header, rest


def _check_header(header: names.Header, kind: str, path: Path) -> None:
    if header.kind not in (None, kind):
        other = "load_solution" if kind == "game" else "load"
        raise ValueError(f"it holds a {header.kind}, not a {kind}. Read it with {other}.")
    if header.dtype == "float64" and jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        warn(
            f"{path} was saved in float64 and is rounded to float32. To keep every digit, call "
            'jax.config.update("jax_enable_x64", True) at start-up.'
        )


def _build_game(arrays: dict[str, np.ndarray], dtype: str | None, discrete: bool) -> Game:
    arrays = names.merge_R21(arrays)
    for name in ("A", "Q"):
        if name not in arrays:
            raise ValueError(f"{name} is missing; found {', '.join(arrays) or 'no block'}.")
    shaped, _ = conform(arrays, FIELDS)
    games = math.prod(batch_shape(shaped, FIELDS))
    each = (math.prod(X.shape[X.ndim - FIELDS[name].rank :]) for name, X in shaped.items())
    check_entries(games * sum(each))
    return Game(
        **{name: X.astype(dtype or X.dtype) for name, X in arrays.items()}, discrete=discrete
    )


def load(path: str | os.PathLike[str], *, discrete: bool | None = None) -> Game:
    """Read a game, or a batch, from a .json, .npz or .mat file that names its blocks as `Game`.

    Letter case and underscores do not matter, `R21` may stand for `R12`, and `B` and `R` for `B2`
    and `R22`. `N` is the cross weight, as for `lqr`. Any other name gives a warning, and its value
    is not read. Offsets, additive noise and the discount are read from any JSON file, but from the
    other formats only if they have the `format_version` that `save` writes: 3, or 4 with `q0` or
    `discount_rate`.

    Time is discrete if the file has `discrete: true`, or a positive `dt` or `Ts`.

    Args:
        path: The file's name.
        discrete: The time domain of a file that names none. It must agree with a file that does.

    Returns:
        The `Game`.

    Raises:
        ValueError: The file is malformed, ambiguous, too large or from a newer version, or it holds
            a descriptor system.
        OSError: It cannot be opened.

    Example:
        >>> import pathlib, gtare_jax as gt
        >>> _ = pathlib.Path("lqr.json").write_text('{"A": 0, "B": 2, "Q": 4, "R": 1}')
        >>> print(gt.load("lqr.json").B2)
        [[2.]]
    """
    path = Path(path)
    reader = format_of(path)
    with _opened(path, reader, "game", ("A", "Q")) as (values, header, rest):
        asked = None if discrete is None else as_switch("discrete", discrete)
        version, is_workspace = header.version or 0, reader is not json_file
        blocks, discrete = selection.find_blocks(values, rest, path, asked, version, is_workspace)
        build = functools.partial(_build_game, dtype=header.dtype, discrete=discrete)
        if reader is mat_file:
            return mat_file.in_either_layout(blocks, header, build)
        arrays = {name: names.as_array(name, value, header) for name, value in blocks.items()}
        return build(names.without_empty(arrays, header))


def load_solution(path: str | os.PathLike[str]) -> Solution:
    """Read back a solution that `save` or `gtare solve` wrote.

    Args:
        path: The name of a .json, .npz or .mat file.

    Returns:
        The `Solution`.

    Raises:
        ValueError: The file is malformed, too large or from a newer version, or holds no solution.
        OSError: It cannot be opened.

    Example:
        >>> import gtare_jax as gt
        >>> gt.save("solution.npz", gt.solve(gt.Game(A=0.0, B2=1.0, Q=4.0, R22=1.0)))
        >>> print(f"{gt.load_solution('solution.npz').P[0, 0]:.2f}")
        2.00
    """
    path = Path(path)
    reader = format_of(path)
    with _opened(path, reader, "solution", ("P", "status")) as (values, header, rest):
        has_offsets = (header.version or 0) >= names.TERMS_VERSION
        fields = (*_SOLUTION, *OFFSETS) if has_offsets else _SOLUTION
        if missing := [name for name in fields if name not in values]:
            raise ValueError(f"this is not a saved solution: it has no {', '.join(missing)}.")
        names.warn_of_unknown(set(rest) - {*fields, *_OF_THE_COMMAND}, fields, path)
        as_array = mat_file.as_array if reader is mat_file else names.as_array
        X = {name: as_array(name, values[name], header) for name in fields}
        batch, n = X["status"].shape, X["P"].shape[-1:]
        m1, m2 = (X[name].shape[-2:-1] for name in ("K1", "K2"))
        shapes = {"P": n + n, "K1": m1 + n, "K2": m2 + n, "k1": m1, "k2": m2, "p": n}
        if not (n and m1 and m2 and all(X[k].shape == batch + shapes.get(k, ()) for k in X)):
            raise ValueError("the shapes of the solution's fields do not agree.")
        known = np.isin(X["status"], list(Status)).all()
        if not known or (X["success"] != (X["status"] == Status.SUCCESS)).any():
            raise ValueError("status holds an unknown code, or disagrees with success.")
        real = jax.dtypes.canonicalize_dtype(header.dtype or np.float64)
        types = {"success": bool, "status": np.int32, "steps": np.int32}
        arrays: dict[str, Any] = {k: jnp.asarray(X[k].astype(types.get(k, real))) for k in X}
        return Solution(**arrays)


def contents(item: Game | Solution) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """The arrays of a saved file, and its header."""
    if isinstance(item, Solution):
        kind, offsets = "solution", () if item.p is None else OFFSETS
        fields = {name: getattr(item, name) for name in (*_SOLUTION, *offsets)}
        versions = [names.TERMS_VERSION] * bool(offsets)
    elif isinstance(item, Game):
        kind, fields = "game", blocks_of(item)
        versions = [version for name, version in names.VERSION_OF_TERM.items() if name in fields]
        batch = batch_shape(fields, FIELDS)
        for name, X in fields.items():
            # As many channels as games would be ambiguous when it is read back.
            if (
                FIELDS[name].noise
                and X.ndim == FIELDS[name].rank
                and batch[-1:] == X.shape[:1] != (1,)
            ):
                fields[name] = X[None]
    else:
        raise TypeError(f"Expected a Game or a Solution to save; got {type(item).__name__}.")
    arrays = {name: np.asarray(X) for name, X in fields.items()}
    header = {
        "format_version": names.FIRST_VERSION,
        "kind": kind,
        "dtype": next(iter(arrays.values())).dtype.name,
        "shapes": {name: X.shape for name, X in arrays.items()},
    }
    if isinstance(item, Game) and item.discrete:
        header |= {"format_version": names.DISCRETE_VERSION, "discrete": True}
    if versions:
        header["format_version"] = max(versions)
    return arrays, header


def _replace(path: Path, write: Callable[[IO[bytes]], None]) -> None:
    """Write beside `path` and rename, so that a failure leaves the old file whole."""
    target = path.resolve()
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        # Nobody may read the draft who may not read the file that it replaces.
        mode = target.stat().st_mode & 0o666 if target.exists() else 0o666
        with open(draft, "xb", opener=functools.partial(os.open, mode=mode)) as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def save(path: str | os.PathLike[str], game_or_solution: Game | Solution) -> None:
    """Write a game or a solution to a file, so that it reads back exactly.

    Args:
        path: The file's name, which ends in .json, .npz or .mat.
        game_or_solution: A `Game` or a `Solution`, with any batch axes.

    Raises:
        ValueError: The extension is none of these, or the file would be too large to read back.
        OSError: It cannot be written. An old file at `path` is then untouched.

    Example:
        >>> import gtare_jax as gt
        >>> gt.save("paper.mat", gt.examples.paper())
        >>> gt.load("paper.mat").C.shape
        (2, 3, 3)
    """
    path = Path(path)
    writer = format_of(path)
    arrays, header = contents(game_or_solution)
    with _naming(path):
        check_entries(sum(X.size for X in arrays.values()))
        _replace(path, lambda file: writer.write(file, arrays, header))
