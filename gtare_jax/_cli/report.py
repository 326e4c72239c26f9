"""Solutions as text for a terminal."""

import math
import textwrap

import numpy as np
from numpy.typing import ArrayLike

from .._game.affine import TERMS
from .._game.game import FIELDS, Game, blocks_of
from .._game.shapes import batch_shape, channels_of, conform
from .._judging import accuracy
from .._solution.solution import Solution

# What fits 100 columns. Of a larger matrix, the corner of this size is shown.
_LARGEST_SHOWN, _CORNER = 7, 4


def matrix_lines(X: ArrayLike, style: str = "13.6g") -> list[str]:
    return ["".join(f" {entry + 0.0:{style}}" for entry in row) for row in np.asarray(X)]


def matrix(name: str, X: ArrayLike) -> str:
    X = np.asarray(X)
    title = f"{name}  ({X.shape[0]} x {X.shape[1]})"
    if max(X.shape) > _LARGEST_SHOWN:
        title += f", norm {np.linalg.norm(X):.6g}. Its top left corner (-o or --json gives all):"
        X = X[:_CORNER, :_CORNER]
    return "\n".join([title, *matrix_lines(X)])


def _counted(count: int, noun: str) -> str:
    return f"{count or 'no'} {noun}{'s' * (count != 1)}"


def what_was_read(game: Game) -> str:
    """The sizes of a game, by which a user sees whether it is the one that was meant."""
    blocks = blocks_of(game)
    sizes, batch = conform(blocks, FIELDS)[1], batch_shape(blocks, FIELDS)
    channels = max(channels_of(blocks, FIELDS).values(), default=0)
    facts = [
        _counted(sizes["n"], "state"),
        f"{_counted(sizes.get('m1', 0), 'input')} of player 1",
        f"{_counted(sizes.get('m2', 0), 'input')} of player 2",
        _counted(channels, "noise channel"),
        *["a cross weight"] * ("S1" in blocks or "S2" in blocks),
        *(name for name in TERMS if name in blocks),
    ]
    games = _counted(math.prod(batch), "game") if batch else "a game"
    domain = "discrete" if game.discrete else "continuous"
    return f"Read {games} with {', '.join(facts)}. Time is {domain}."


def gains(solution: Solution) -> list[str]:
    lines = []
    for i, K, k in ((1, solution.K1, solution.k1), (2, solution.K2, solution.k2)):
        if K.size:
            lines.append(matrix(f"K{i}, for u{i} = K{i} x{f' + k{i}' * (k is not None)}", K))
            lines += [] if k is None else [matrix(f"k{i}", k[None])]
    return lines


def _rest_of_the_value(solution: Solution) -> list[str]:
    if solution.p is None or solution.c is None or solution.average_cost is None:
        return []
    average = f"the long-run average cost is {solution.average_cost:.6g}"
    if np.isnan(solution.average_cost):
        average = (
            "no long-run average cost was found: without the discount the loop may be unstable"
        )
    numbers = f"c = {solution.c:.6g}, and {average}."
    return [matrix("p, for the value x'Px + 2p'x + c", solution.p[None]), numbers]


def correct_digits(game: Game, solution: Solution) -> np.ndarray:
    """The correct digits of each P, relative to its norm. A failed game has none."""
    return np.floor(-np.log10(np.fmin(accuracy(game, solution.P).error, 1))).astype(int)


def certificate(solution: Solution, discounted: bool = False) -> str:
    signs = (("R11(P) < 0", solution.K1), ("R22(P) > 0", solution.K2))
    steps = int(solution.steps)
    lines = [
        f"Certificate, passed after {_counted(steps, 'step')}",
        f"relative residual {float(solution.residual):.1e}",
        *(sign for sign, K in signs if K.size),
        "the closed loop is mean-square stable" + " once it is discounted" * discounted,
        "the root is simple",
    ]
    return "\n  ".join(lines)


def _correct(digits: np.ndarray) -> str:
    least = int(digits.min())
    if least == 0:
        return "The error of P could not be estimated."
    return f"P has at least {_counted(least, 'correct digit')}, by an estimate of its error."


def _wrapped(message: str) -> str:
    return "\n".join(
        textwrap.fill(line, 100, subsequent_indent="  ") for line in message.split("\n")
    )


def describe(game: Game, solution: Solution, message: str) -> str:
    """One game in full, or a summary of a batch."""
    success, digits = np.asarray(solution.success), correct_digits(game, solution)
    if success.ndim == 0:
        if not success:
            return _wrapped(f"Not solved. {message}")
        parts = [matrix("P", solution.P), *_rest_of_the_value(solution), *gains(solution)]
        discounted = game.discount is not None or game.discount_rate is not None
        return "\n\n".join([*parts, certificate(solution, discounted), _correct(digits)])
    n = solution.P.shape[-1]
    lines = [f"A batch of shape {success.shape}, with n = {n}.", _wrapped(message)]
    if success.any():
        sizes = np.linalg.norm(np.asarray(solution.P)[success], axis=(-2, -1))
        lines += [
            f"Solved games: norm of P from {sizes.min():.6g} to {sizes.max():.6g}, relative "
            f"residual at most {np.asarray(solution.residual)[success].max():.1e}.",
            _correct(digits[success]),
            "-o or --json gives every P and gain.",
        ]
    return "\n".join(lines)
