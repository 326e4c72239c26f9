"""Choose a game's blocks from all that a file holds, by name, and read only those.

A few other names change the problem by convention. Each is obeyed, refused or explained.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._game.affine import TERMS
from .._game.game import BLOCKS, FIELDS
from .._runtime.warnings import warn
from .limits import check_entries
from .names import TIME, VERSION_OF_TERM, Header, as_array, plain, warn_of_unknown

_KNOWN = (*BLOCKS, "R21")
_ONE_PLAYER = {"B": "B2", "R": "R22"}


def _shape(value: Any) -> tuple[int, ...]:
    try:
        return np.shape(value)
    except ValueError:  # rows of different lengths, which are refused later
        return (len(value),)


def _is_empty(value: Any) -> bool:
    return value is None or 0 in _shape(value)


class _Choice:
    """The names of a file that are not yet accounted for, and the blocks that were found."""

    def __init__(self, values: Mapping[str, Any], names: Iterable[str], path: Path) -> None:
        self.values, self.left, self.path = values, list(names), path
        self.blocks: dict[str, Any] = {}
        self.spelled: dict[str, str] = {}

    def spellings(self, key: str) -> list[str]:
        return [name for name in self.left if plain(name) == key]

    def take(self, key: str, block: str) -> None:
        names = [key] if key in self.left else self.spellings(plain(key))
        if len(names) > 1:
            raise ValueError(f"{' and '.join(names)} would both be {block}: keep one.")
        for name in names:
            self.left.remove(name)
            if self.values[name] is not None:
                self.blocks[block], self.spelled[block] = self.values[name], name

    def has(self, *blocks: str) -> bool:
        return any(not _is_empty(self.blocks.get(block)) for block in blocks)

    def explain(self, message: str) -> None:
        warn(f"{self.path}: {message}")

    def numbers(self, name: str) -> np.ndarray | None:
        """The value of a name that may have nothing to do with the game, if it is numeric."""
        try:
            value = self.values[name]
            if hasattr(value, "toarray"):
                check_entries(math.prod(value.shape))
                value = value.toarray()
            return np.zeros(0) if value is None else as_array(name, value, Header())
        except ValueError:
            return None

    def conventional(self, letter: str) -> Iterator[tuple[str, np.ndarray | None]]:
        """The values under a matrix's letter. A lower-case scalar, such as `n`, is not one."""
        for name in self.spellings(letter):
            X = self.numbers(name)
            if name == letter or (X is not None and X.size > 1):
                self.left.remove(name)
                if X is None or X.size:
                    yield name, X


def _is_discrete(choice: _Choice, asked: bool | None) -> bool:
    """What the file says of its time domain, which must agree with what the caller `asked`."""
    said = {} if asked is None else {asked: "the caller"}
    for name in [name for key in TIME for name in choice.spellings(key)]:
        choice.left.remove(name)
        X = choice.numbers(name)
        # MATLAB writes -1 for a discrete system with no stated sampling time.
        if X is None or not ((X >= 0) | (X == -1)).all() or 0 < np.count_nonzero(X) < X.size:
            raise ValueError(
                f"{name} sets the time domain, so it must be true or a sampling time for discrete "
                "time, and false or 0 for continuous time. Correct it, or remove it."
            )
        if X.size:
            said[bool(X.any())] = name
    if len(said) > 1:
        raise ValueError(
            f"{said[True]} says that time is discrete, and {said[False]} that it is continuous."
        )
    return True in said


def _refuse_a_descriptor(choice: _Choice, n: int, discrete: bool) -> None:
    for name, E in choice.conventional("E"):
        if E is None or not (E.size == n == 1 or E.shape[-2:] == (n, n) or E.shape[:2] == (n, n)):
            choice.explain(f"{name} is not n x n, so it is no descriptor matrix, and is ignored.")
        elif not np.array_equal(E.squeeze(), np.eye(n).squeeze()):
            left, domain = ("x+", "discrete") if discrete else ("dx/dt", "continuous")
            raise ValueError(
                f"{name} makes this a descriptor system, E {left} = Ax + Bu, which a game is not. "
                f"Call solve_{domain}_are(A, B, Q, R, e={name}), or remove {name}."
            )


def _take_the_cross_weight(choice: _Choice, n: int) -> None:
    for name, N in choice.conventional("N"):
        if N is None or n not in (N.shape or (1,)):
            choice.explain(f"{name} is not n x m, so it is no cross weight, and is ignored.")
            continue
        N = N.reshape(n, 1) if N.size == n else N
        inputs = math.prod(_shape(choice.blocks.get("B2", ()))) // n
        if choice.has("B1", "R11", "S2") or not choice.has("B2") or N.shape != (n, inputs):
            raise ValueError(
                f"{name} looks like the cross weight of lqr, but that is n x m, for one player "
                f"with no S2. Give its transpose as S1 or S2, and remove {name}."
            )
        choice.blocks["S2"] = N.T


def _tell_noise_from_outputs(choice: _Choice, n: int) -> None:
    """Question a C beside a plain B, where it is usually an output matrix and not noise."""
    name, C = choice.spelled.get("C"), choice.blocks.get("C")
    plain_B = plain(choice.spelled.get("B2", "")) == "B"
    if name is None or _is_empty(C) or not (plain_B or name != "C"):
        return
    same_case = name.isupper() == choice.spelled["A"].isupper()
    if plain_B and same_case and ("D" if name.isupper() else "d") in choice.left:
        raise ValueError(
            "A, B, C and D look like a state-space model, which is ambiguous: here C is the noise, "
            "not an output matrix. Remove C and D, or for noise name the blocks B2, C and D2."
        )
    if len(_shape(C)) > 2 or getattr(C, "dtype", None) == np.dtype(object):
        return
    if _shape(C) != (n, n) and not math.prod(_shape(C)) == n == 1:
        del choice.blocks["C"]
        choice.explain(f"{name} is not n x n, so it is not noise, and is ignored.")
    elif plain_B:
        choice.explain(
            f"{name} is read as noise that multiplies the state. If it is an output matrix, "
            "remove it. If it is noise, rename B to B2 and R to R22, which ends this warning."
        )


def _refuse_a_bare_plant(choice: _Choice, n: int) -> None:
    """Without Q, an R that does not fit the inputs is no weight either."""
    inputs = math.prod(_shape(choice.blocks.get("B2", ()))) // max(n, 1)
    has_R = choice.has("R22") and math.prod(_shape(choice.blocks["R22"])) <= inputs**2
    if choice.has("B2") and not (choice.has("Q", "R11") or has_R):
        raise ValueError(
            "it holds a plant with no weights, so Q is missing. Add the state weight Q, which is "
            f"{n} x {n}, and a weight R for the inputs."
        )


def _is_a_constant_cost(choice: _Choice, name: str) -> bool:
    """Whether a q0 is one number, or one for each game. A start or a first Q is often so named."""
    X = choice.numbers(name)
    batches = (
        _shape(value)[: -FIELDS[block].rank or None]
        for block, value in choice.blocks.items()
        if block in FIELDS
    )
    return X is not None and (X.size <= 1 or X.shape in batches)


def _take_the_terms(choice: _Choice, version: int, is_workspace: bool) -> list[str]:
    """Ignore the affine terms in a workspace, where their names may well mean other things.

    The result names the terms that the file may hold.
    """
    allowed = [term for term in TERMS if version >= VERSION_OF_TERM[term] or not is_workspace]
    # q0 comes last, because it is compared with the others.
    for term in sorted(TERMS, key=lambda term: term == "q0"):
        # Beside a capital A, a small w is not a matrix's name.
        doubtful = term == "W" and choice.spelled.get("A") == "A" and "W" not in choice.left
        if term == "q0" and term in allowed and version < VERSION_OF_TERM[term]:
            doubtful = not all(_is_a_constant_cost(choice, X) for X in choice.spellings("Q0"))
        if term in allowed and not doubtful:
            choice.take(term, term)
        elif term in choice.left:
            choice.left.remove(term)
            choice.explain(
                f"the unknown name {term!r} is ignored. If it is the game's {term}, add the "
                f"variable format_version = {VERSION_OF_TERM[term]}."
            )
    return allowed


def find_blocks(
    values: Mapping[str, Any],
    names: Iterable[str],
    path: Path,
    discrete: bool | None,
    version: int,
    is_workspace: bool,
) -> tuple[dict[str, Any], bool]:
    """The blocks among `names`, and whether time is discrete. The rest are warned about."""
    choice = _Choice(values, names, path)
    discrete = _is_discrete(choice, discrete)
    for block in _KNOWN:
        choice.take(block, block)
    for short, block in _ONE_PLAYER.items():
        if not choice.has("B1", "R11", block):
            choice.take(short, block)
    terms = _take_the_terms(choice, version, is_workspace)
    if choice.has("A"):
        # A batch has its matrices first or last, and a square one either way.
        shape = (1, 1, *_shape(choice.blocks["A"]))
        n = shape[-1] if shape[-1] == shape[-2] else shape[2]
        _tell_noise_from_outputs(choice, n)
        _refuse_a_descriptor(choice, n, discrete)
        _take_the_cross_weight(choice, n)
        _refuse_a_bare_plant(choice, n)
    warn_of_unknown(choice.left, (*_KNOWN, *terms), path)
    return choice.blocks, discrete
