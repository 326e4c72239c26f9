"""Draw the survey's problems, and find what is true of each."""

import hashlib
import pickle
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..workload import Blocks
from . import exact
from .families import FAMILIES, Problem
from .shape import Shape

# Each shape is compiled once for each precision, so their number sets the survey's time.
_SHAPES = [
    Shape(1, 0, 1),
    Shape(2, 0, 1),
    Shape(4, 1, 5, cross=True),
    Shape(5, 0, 1),
    Shape(8, 2, 2, cross=True),
    Shape(14, 0, 2),
    Shape(30, 0, 1),
    Shape(1, 0, 2, discrete=True),
    Shape(3, 1, 1, cross=True, discrete=True),
    Shape(5, 0, 1, discrete=True),
    Shape(6, 0, 2, cross=True, discrete=True),
    Shape(22, 1, 3, discrete=True),
    Shape(1, 1, 1, 1, input_noise=True, cross=True),
    Shape(3, 0, 1, 1),
    Shape(4, 0, 2, 2, input_noise=True),
    Shape(6, 1, 2, 2, input_noise=True, cross=True),
    Shape(10, 0, 2, 2),
    Shape(26, 0, 5, 1),
    Shape(2, 0, 3, 1, input_noise=True, discrete=True),
    Shape(5, 1, 2, 2, input_noise=True, cross=True, discrete=True),
    Shape(7, 0, 1, 1, discrete=True),
    Shape(16, 2, 4, 1, input_noise=True, discrete=True),
]
SHAPES = [shape._replace(single=single) for single in (False, True) for shape in _SHAPES]


def draws_for(shape: Shape) -> int:
    """How many problems each family has. The exact solution of a large one takes seconds."""
    return (72 if shape.n <= 8 else 16 if shape.n <= 14 else 4) // (1 + shape.single)


class Case(NamedTuple):
    """A problem as it is stored in its precision, and the truth about those numbers."""

    family: str
    problem: Problem
    # The stabilizing root as the sum of two float64 matrices, or `None` if none was found.
    P: np.ndarray | None
    K: np.ndarray | None
    signs: tuple[bool, bool]  # whether R11(P) < 0, and whether R22(P) > 0
    # How far one rounding of the data moves P, relatively. It is infinite if P may not survive.
    movement: float


def movement_of(blocks: Blocks, shape: Shape, at: exact.Root, roundings: int = 1) -> float:
    """The largest of two random roundings and their opposites, each solved for exactly."""
    unit, moves = roundings * float(np.finfo(shape.dtype).eps) / 2, []
    for seed, sign in ((0, 1), (0, -1), (1, 1), (1, -1)):
        rng = np.random.default_rng(seed)

        def perturb(X: np.ndarray, rng: np.random.Generator = rng, sign: int = sign) -> exact.Wide:
            return exact.Wide(X) + exact.Wide(sign * unit * X * rng.choice([-1, 1], X.shape))

        game = exact.widen(blocks, shape.discrete, perturb)
        other = exact.root(game, at.P, 1e-8)
        if other is None or not all(exact.signs_hold(game, other)):
            return np.inf
        moves.append((other.P - at.P).norm() / (at.P.norm() or 1))
    return max(moves)


def examine(family: str, problem: Problem, shape: Shape) -> Case:
    game = exact.widen(problem.blocks, shape.discrete)
    at = exact.solve(game, problem.start)
    if at is None:
        return Case(family, problem, None, None, (True, True), np.inf)
    P = at.P.rounded()
    P = np.stack([P, (at.P - exact.Wide(P)).rounded()])
    movement = movement_of(problem.blocks, shape, at)
    return Case(family, problem, P, at.K.rounded(), exact.signs_hold(game, at), movement)


def draw(shape: Shape, count: int, seed: int = 0) -> list[Case]:
    """So many problems of each family that has this shape."""
    cases = []
    for family, make in FAMILIES.items():
        for index in range(count):
            rng = np.random.default_rng([seed, zlib.crc32(family.encode()), index, *shape[:8]])
            if problem := make(rng, shape):
                blocks = {
                    name: ((X + X.T) / 2 if name in ("Q", "R11", "R22") else X).astype(shape.dtype)
                    for name, X in problem.blocks.items()
                }
                cases.append(examine(family, problem._replace(blocks=blocks), shape))
    return cases


def stored(shape: Shape, seed: int, folder: Path) -> list[Case]:
    """`draw`, kept in a folder until the code that draws or solves the problems changes."""
    here = Path(__file__).parent
    code = b"".join(
        (here / f"{name}.py").read_bytes() for name in ("exact", "families", "reference")
    )
    name = "-".join(map(str, [seed, *map(int, shape), hashlib.sha256(code).hexdigest()[:8]]))
    path = folder / f"{name}.pickle"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(draw(shape, draws_for(shape), seed)))
    return pickle.loads(path.read_bytes())
