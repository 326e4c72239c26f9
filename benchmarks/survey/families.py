"""Seeded families of problems. Each takes a generator and a shape, and draws one problem."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from gtare_jax import Status
from tests import oracles

from ..workload import Blocks
from . import exact
from .shape import Shape


class Problem(NamedTuple):
    blocks: Blocks
    # The failures that are true of it by construction. With none, it was built to be solvable.
    causes: tuple[Status, ...] = ()
    start: np.ndarray | None = None  # the solution that it was built from


Generator = np.random.Generator


def _decades(rng: Generator, shape: Shape, low: float, high: float) -> float:
    """A power of ten from a range. In float32 the exponent is in proportion to the digits."""
    return 10 ** (rng.uniform(low, high) * (0.45 if shape.single else 1))


def _orthogonal(rng: Generator, n: int) -> np.ndarray:
    return np.linalg.qr(rng.standard_normal((n, n)))[0]


def _random(rng: Generator, shape: Shape) -> Blocks:
    """Gaussian blocks, whose noise and player 1 are still of any strength."""
    n, m1, m2, r = shape[:4]
    normal = rng.standard_normal
    A, root = normal((n, n)) / n**0.5, normal((n, n)) / n**0.5
    if shape.discrete:
        A = scipy.linalg.expm(A * 10 ** rng.uniform(-2, 0)) if rng.random() < 0.5 else A
    blocks = {"A": A, "B2": normal((n, m2)), "Q": root @ root.T + 0.1 * np.eye(n)}
    blocks["R22"] = np.eye(m2)
    if m1:
        blocks |= {"B1": normal((n, m1)), "R11": -np.eye(m1)}
    if shape.cross:
        blocks |= {"S2": 0.3 * normal((m2, n)) @ root.T / (n * m2) ** 0.5}
        blocks |= {"S1": np.zeros((m1, n)), "R12": np.zeros((m1, m2))} if m1 else {}
    if r:
        blocks["C"] = normal((r, n, n)) / (n * r) ** 0.5
    for name, m in (("D1", m1), ("D2", m2)):
        if shape.input_noise and m:
            blocks[name] = normal((r, n, m)) / (n * r) ** 0.5
    return blocks


def _weighted(blocks: Blocks, **weights: np.ndarray) -> Blocks:
    """With other weights, and no cross weight that could make the cost indefinite."""
    return blocks | weights | {name: 0 * X for name, X in blocks.items() if name[0] == "S"}


# Noise that no feedback could fail to stabilize, and a player 1 that is never too strong, are
# held to this multiple of the Gaussian blocks.
_STRONGEST = 8.0


def _at_strength(blocks: Blocks, shape: Shape, noise: float, player: float) -> tuple[Blocks, bool]:
    """The blocks with the noise, and then player 1, at a share of the most that has a solution.

    It also tells whether there was such a most.
    """
    limited = True
    for names, share in ((("C", "D1", "D2"), noise), (("B1", "D1"), player)):
        if names[0] not in blocks:
            continue
        game, of_noise = exact.widen(blocks, shape.discrete), names[0] == "C"

        def path(s: float, game: exact.Game = game, of_noise: bool = of_noise) -> exact.Game:
            return exact.weakened(game, s, 0) if of_noise else exact.weakened(game, 1, s)

        edge = _edge(path, game, of_noise, min(abs(1 - share) / 2, 0.2))
        limited &= share < 1 or edge < _STRONGEST
        blocks = blocks | {name: share * edge * blocks[name] for name in names if name in blocks}
    return blocks, limited


def _edge(
    path: Callable[[float], exact.Game], game: exact.Game, of_noise: bool, resolution: float
) -> float:
    first = None if of_noise or not game.C else exact.solve(path(0))
    return exact.follow(path, _STRONGEST, resolution, first)[0]


def _solvable(rng: Generator, shape: Shape, blocks: Blocks) -> Problem:
    return Problem(_at_strength(blocks, shape, rng.uniform(0.05, 0.8), rng.uniform(0.1, 0.8))[0])


def _in_state(problem: Problem, T: np.ndarray) -> Problem:
    """The same problem for the old state T x, rounded as a user's program would round it."""
    V, blocks = np.linalg.inv(T), dict(problem.blocks)
    for name, X in blocks.items():
        X = V @ X if name[0] in "ABCD" else T.T @ X if name == "Q" else X
        blocks[name] = X @ T if name[0] in "ACQS" else X
    start = None if problem.start is None else T.T @ problem.start @ T
    return Problem(blocks, problem.causes, start)


def plain(rng: Generator, shape: Shape) -> Problem:
    return _solvable(rng, shape, _random(rng, shape))


def companion(rng: Generator, shape: Shape) -> Problem | None:
    """A transfer function in controller form, with its output weighted. It may be sampled."""
    n = shape.n
    if not 1 < n <= 10:
        return None
    poles = -rng.uniform(-0.2, 1, n) * n * (1 + 0j)
    for k in range(0, rng.integers(n // 2 + 1) * 2, 2):
        poles[k : k + 2] = poles[k] + np.array([1j, -1j]) * rng.uniform(0, n)
    if shape.discrete:
        poles = np.exp(poles / n * _decades(rng, shape, -5 / n, 0) / 2)
    denominator, blocks = np.poly(poles).real, _random(rng, shape)
    output = rng.standard_normal((1, n)) * (np.arange(n) >= rng.integers(n))
    output *= abs(np.polyval(denominator, shape.discrete) / np.polyval(output[0], shape.discrete))
    blocks["A"] = scipy.linalg.companion(denominator)
    blocks["B2"][:, 0] = np.eye(n)[0]
    return _solvable(rng, shape, _weighted(blocks, Q=output.T @ output))


def _skew(rng: Generator, n: int, condition: float) -> np.ndarray:
    return _orthogonal(rng, n) * np.geomspace(1, condition, n) @ _orthogonal(rng, n)


def skewed(rng: Generator, shape: Shape) -> Problem:
    """After a change of state with a condition number of 1e1 to 1e9."""
    return _in_state(plain(rng, shape), _skew(rng, shape.n, _decades(rng, shape, 1, 9)))


def graded(rng: Generator, shape: Shape) -> Problem | None:
    """The entries of A and B2, and the diagonal of Q, are spread over up to 12 decades."""
    if shape.n > 10:
        return None
    blocks, half = _random(rng, shape), _decades(rng, shape, 1, 6)
    # Entries of a discrete A that are far above 1 would put P out of range.
    top = {"A": -0.6 if shape.discrete else 0, "B2": 0}
    for name, shift in top.items():
        blocks[name] = blocks[name] * half ** (rng.uniform(-1, 1, blocks[name].shape) + shift)
    return _solvable(rng, shape, _weighted(blocks, Q=np.diag(half ** rng.uniform(-1, 1, shape.n))))


def scaled(rng: Generator, shape: Shape) -> Problem:
    """The units of the states are up to 16 decades apart."""
    units = _decades(rng, shape, 1, 8) ** rng.uniform(-1, 1, shape.n)
    return _in_state(plain(rng, shape), np.diag(units))


def stiff(rng: Generator, shape: Shape) -> Problem:
    """The states' rates are up to 10 decades apart. Half of the problems are rotated."""
    blocks, eye = _random(rng, shape), np.eye(shape.n)
    rates = _decades(rng, shape, 2, 10) ** -rng.random((shape.n, 1))
    drift = rng.standard_normal(eye.shape) / shape.n**0.5 - 0.7 * eye
    blocks["A"] = scipy.linalg.expm(3 * rates * drift) if shape.discrete else rates * drift
    for name in blocks.keys() - {"A"}:
        blocks[name] = blocks[name] * {"B": rates, "C": rates**0.5, "D": rates**0.5}.get(name[0], 1)
    turned = rng.random() < 0.5
    return _in_state(_solvable(rng, shape, blocks), _orthogonal(rng, shape.n) if turned else eye)


def cheap_control(rng: Generator, shape: Shape) -> Problem:
    blocks = _random(rng, shape)
    return _solvable(rng, shape, _weighted(blocks, R22=blocks["R22"] / _decades(rng, shape, 2, 14)))


def expensive_control(rng: Generator, shape: Shape) -> Problem:
    blocks = _random(rng, shape)
    return _solvable(rng, shape, blocks | {"R22": blocks["R22"] * _decades(rng, shape, 2, 14)})


def low_rank(rng: Generator, shape: Shape) -> Problem:
    """Q has a rank of 1 or 2, and R22 is from 1e-8 (in discrete time 1e-16) to 1."""
    blocks, output = _random(rng, shape), rng.standard_normal((rng.integers(1, 3), shape.n))
    R22 = blocks["R22"] / _decades(rng, shape, 0, 16 if shape.discrete else 8)
    return _solvable(rng, shape, _weighted(blocks, Q=output.T @ output, R22=R22))


def hidden_states(rng: Generator, shape: Shape) -> Problem | None:
    """The cost does not see some stable states, so P has rows of zeros. Half the time Q is zero."""
    if shape.n < 2:
        return None
    blocks, seen = _random(rng, shape), rng.permutation(shape.n) < rng.integers(1, shape.n)
    rates = 10 ** rng.uniform(-1, 2, shape.n)
    poles = np.diag(np.exp(-rates / 10) if shape.discrete else -rates)
    blocks["A"] = np.where(seen, blocks["A"], poles)
    blocks |= {"C": blocks["C"] * seen} if shape.channels else {}
    blocks["B2"] *= 10 ** rng.uniform(-1, 2, shape.m2)
    Q = blocks["Q"] * np.outer(seen, seen) * rng.integers(2)
    return _solvable(rng, shape, _weighted(blocks, Q=Q))


def similar_inputs(rng: Generator, shape: Shape) -> Problem | None:
    """Two cheap inputs differ by 1e-2 to 1e-10."""
    if shape.m2 < 2:
        return None
    blocks, gap = _random(rng, shape), 1 / _decades(rng, shape, 2, 10)
    for name in {"B2", "D2"} & blocks.keys():
        blocks[name][..., 1] = blocks[name][..., 0] + gap * blocks[name][..., 1]
    return _solvable(rng, shape, _weighted(blocks, R22=blocks["R22"] / _decades(rng, shape, 6, 13)))


def strong_noise(rng: Generator, shape: Shape) -> Problem | None:
    """The noise is 0.8 to 0.999 of the most that any feedback can stabilize."""
    if not shape.channels:
        return None
    share = 1 - 10 ** rng.uniform(-2 if shape.single else -3, -0.7)
    return Problem(_at_strength(_random(rng, shape), shape, share, rng.uniform(0.1, 0.8))[0])


def near_best_gamma(rng: Generator, shape: Shape) -> Problem | None:
    """Gamma is 1.0001 to 1.1 times the best."""
    if not shape.m1:
        return None
    share = 1 - _decades(rng, shape, -3, 0) / 10
    return Problem(_at_strength(_random(rng, shape), shape, rng.uniform(0.05, 0.8), share)[0])


def indefinite(rng: Generator, shape: Shape) -> Problem | None:
    """Built from its solution, so that Q and R22 may be indefinite. A third are mildly skewed."""
    if not shape.cross or (shape.channels and not shape.input_noise):
        return None
    radius, size = 1 - 10 ** rng.uniform(-2, -0.2), rng.choice([0.05, 0.3, 1])
    blocks, P, _ = oracles.plant(rng, *shape[:4], radius, size, shape.discrete)
    blocks = {name: X for name, X in blocks.items() if X.size}
    condition = _decades(rng, shape, 0, 4) if rng.random() < 1 / 3 else 1
    return _in_state(Problem(blocks, (), P), _skew(rng, shape.n, condition))


def _with_a_mode(rng: Generator, shape: Shape, growth: float) -> tuple[Blocks, int]:
    """Solvable blocks whose A ends with a mode that nothing else drives; and that mode's size."""
    blocks, angle = plain(rng, shape).blocks, rng.uniform(0.1, 3)
    mode = np.array(
        [[growth, angle], [-angle, growth]] if shape.n > 2 and angle > 1 else [[growth]]
    )
    k = len(mode)
    blocks["A"][-k:] = 0
    blocks["A"][-k:, -k:] = scipy.linalg.expm(mode) if shape.discrete else mode
    for name in {"C", "D1", "D2"} & blocks.keys():
        blocks[name][:, -k:] = 0
    return blocks, k


def _often_rotated(rng: Generator, shape: Shape, blocks: Blocks, *causes: Status) -> Problem:
    T = _orthogonal(rng, shape.n) if rng.random() < 0.7 else np.eye(shape.n)
    return _in_state(Problem(blocks, causes), T)


def unstabilizable(rng: Generator, shape: Shape) -> Problem:
    """No input reaches an unstable or undamped mode, but for the rounding of a rotation."""
    blocks, k = _with_a_mode(rng, shape, rng.choice([0, rng.uniform(0.1, 1)]))
    for name in {"B1", "B2"} & blocks.keys():
        blocks[name][-k:] = 0
    return _often_rotated(rng, shape, blocks, Status.NOT_STABILIZED)


def critical(rng: Generator, shape: Shape) -> Problem | None:
    """The cost does not see an undamped mode, but for the rounding of a rotation."""
    if shape.m1:
        return None
    blocks, k = _with_a_mode(rng, shape._replace(channels=0, input_noise=False), 0)
    blocks["A"] = blocks["A"].T
    blocks["Q"][-k:] = blocks["Q"][:, -k:] = 0
    if shape.channels:
        # This noise is weak against the damping, and leaves the mode alone.
        noisy, others = _random(rng, shape), np.arange(shape.n) < shape.n - k
        blocks["A"][:-k, :-k] = (0.5 if shape.discrete else -1) * np.eye(shape.n - k)
        blocks |= {"C": 0.2 * noisy["C"] * others}
        blocks |= {"D2": 0.1 * noisy["D2"]} if shape.input_noise else {}
    return _often_rotated(rng, shape, _weighted(blocks), Status.CRITICAL)


def excessive_noise(rng: Generator, shape: Shape) -> Problem | None:
    """The noise is 1.02 to 2 times the most that any feedback can stabilize."""
    if not shape.channels or shape.m1:
        return None
    blocks, limited = _at_strength(_random(rng, shape), shape, 1 + 50 ** -rng.random(), 0)
    return Problem(blocks, (Status.NOT_STABILIZED,)) if limited else None


def below_best_gamma(rng: Generator, shape: Shape) -> Problem | None:
    """Gamma is 0.5 to 0.99 times the best. Some of these have a solution that is indefinite."""
    if not shape.m1:
        return None
    share = 1 + 100 ** -rng.random()
    blocks, _ = _at_strength(_random(rng, shape), shape, rng.uniform(0.05, 0.8), share)
    signs = Status.R11_NOT_NEGATIVE, Status.R22_NOT_POSITIVE
    return Problem(
        blocks, (Status.NO_SOLUTION_FOUND, *signs * (shape.discrete or shape.input_noise))
    )


FAMILIES: dict[str, Callable[[Generator, Shape], Problem | None]] = {
    family.__name__.replace("_", " "): family
    for family in (
        *(plain, companion, skewed, graded, scaled, stiff, cheap_control, expensive_control),
        *(low_rank, hidden_states, similar_inputs, strong_noise, near_best_gamma, indefinite),
        *(unstabilizable, critical, excessive_noise, below_best_gamma),
    )
}
