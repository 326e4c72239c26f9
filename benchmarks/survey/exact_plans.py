"""Finite-horizon plans in 256-bit arithmetic. It uses no code of the library.

A discrete plan comes from the Riccati recursion. A continuous one with constant blocks and no noise
comes from the flow of the Hamiltonian. Offsets are the blocks of one more state that is always 1.
"""

import functools
import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import NamedTuple

import flint
import numpy as np

from tests import oracles

from ..workload import Blocks
from .exact import Game, Root, Wide, evaluate
from .exact_hinf import _is_positive_definite
from .shape import Shape

# A solution is singular where its steps fall below this share of the time that it has covered.
SHORTEST_STEP = 2.0**-30
_LARGEST = 1e300
_MOST_STEPS = 20_000
# The bound on a step times its change of tr(GP). A step over an escape makes that at least 4.
_BEND = 0.5


class Plan(NamedTuple):
    """With offsets P is [[P, p], [p', c]] and K is [K k]. Times before a failure hold NaN."""

    P: np.ndarray
    K: np.ndarray
    R: np.ndarray  # R(P), for each gain
    causes: tuple[str, ...]  # the names of the statuses that are true at `failed_step`
    failed_step: int


class Unfinished(Exception):
    """The method gave up, so nothing is known of the plan."""


class Failure(Exception):
    """The plan ends at the step being computed. The arguments name the causes."""


def collect(shape: Shape, P_end: np.ndarray, points: Iterator[list[np.ndarray]]) -> Plan:
    """The plan from its P, K and R(P) at each time, which come from the end backwards."""
    n, m, count = len(P_end), shape.m1 + shape.m2, shape.steps + (not shape.discrete)
    P, K = np.full((shape.steps + 1, n, n), np.nan), np.full((count, m, n), np.nan)
    P[-1], R = P_end, np.full((count, m, m), np.nan)
    for step in reversed(range(count)):
        try:
            P[step], K[step], R[step] = next(points)
        except Failure as failure:
            return Plan(P, K, R, failure.args, step)
        if not abs(P[step]).max() < _LARGEST:
            return Plan(P, K, R, ("DIVERGED",), step)
    return Plan(P, K, R, (), -1)


def require_signs(negative: bool, positive: bool) -> None:
    if not (negative and positive):
        raise Failure(
            *["R11_NOT_NEGATIVE"] * (not negative), *["R22_NOT_POSITIVE"] * (not positive)
        )


def _bordered(X: np.ndarray, column: np.ndarray, row: np.ndarray | None = None) -> np.ndarray:
    whole = np.zeros((*X.shape[:-2], X.shape[-2] + 1, X.shape[-1] + 1))
    whole[..., :-1, :-1], whole[..., :-1, -1] = X, column
    whole[..., -1, :-1] = 0 if row is None else row
    return whole


def _stage(x: Blocks, shape: Shape) -> Blocks:
    A, B, C, D, Q, S, R = oracles.stacked(x)
    W, P, none = x.get("W", 0 * A), x["P_end"], np.zeros(shape.n)
    if shape.offsets:
        A, C = _bordered(A, x["bias"]), _bordered(C, x.get("sigma", none))
        B, D = (_bordered(X, none)[..., :-1] for X in (B, D))
        Q, P = _bordered(Q, x["qx"], x["qx"]), _bordered(P, x["p_end"], x["p_end"])
        S, W = np.column_stack([S, np.append(x.get("qu1", []), x["qu2"])]), _bordered(W, none)
    return {"A": A, "B": B, "C": C, "D": D, "Q": Q, "S": S, "R": R, "W": W, "P_end": P}


def stages(terms: list[Blocks], shape: Shape) -> list[Blocks]:
    """For each time, both players' blocks with the extra state. Their first axis has the terms.

    The data are the exact sum of the terms, so a second term can be a change below their last bit.
    """
    found = []
    for k in range(shape.steps + (not shape.discrete) if shape.varying else 1):
        now = [
            {
                name: X[k % len(X)] if shape.varying and not name.endswith("_end") else X
                for name, X in x.items()
            }
            for x in terms
        ]
        stage = oracles.stack([_stage(x, shape) for x in now])
        if shape.offsets:
            stage["A"][0, -1, -1] = shape.discrete
            stage["discount"] = np.array([[[x["discount"]]] for x in now])
        found.append({name: np.asarray(X, float) for name, X in stage.items()})
    return found


def _summed(terms: np.ndarray) -> Wide:
    return functools.reduce(Wide.__add__, map(Wide, terms))


class Stage(NamedTuple):
    game: Game
    W: Wide
    discount: flint.arb


def widen(terms: list[Blocks], shape: Shape) -> tuple[list[Stage], Wide]:
    """The game at each time, or once if it is constant; and the terminal weight."""
    found, given = [], stages(terms, shape)
    for x in given:
        A, B, Q, S, R, W = (_summed(x[name]) for name in "ABQSRW")
        C, D = (list(map(_summed, x[name].swapaxes(0, 1))) for name in "CD")
        game = Game(A, B, C, D, Q.symmetric(), S, R.symmetric(), shape.m1, shape.discrete)
        discount = _summed(x["discount"]).entries[0, 0] if shape.offsets else flint.arb(1)
        found.append(Stage(game, W, discount))
    return found, _summed(given[0]["P_end"]).symmetric()


def _checked(shape: Shape) -> Callable[[Game, Wide], Root]:
    """`evaluate`, which fails unless R11(P) < 0 and R22(P) > 0."""
    eye = np.eye(shape.m1 + shape.m2)
    first, second = Wide(eye[: shape.m1]), Wide(eye[shape.m1 :])

    def checked(game: Game, P: Wide) -> Root:
        try:
            at = evaluate(game, P)
            R = at.R
        except ZeroDivisionError:
            pairs = [*game.D, *[game.B] * game.discrete]
            at, R = None, sum((D.T @ P @ D for D in pairs), game.R)
        negative = _is_positive_definite(-1 * first @ R @ first.T)
        require_signs(negative, _is_positive_definite(second @ R @ second.T))
        if at is None:
            raise Unfinished
        return at

    return checked


def _recursion(given: list[Stage], P: Wide, shape: Shape) -> Iterator[Root]:
    checked, corner = _checked(shape), Wide(np.diag(np.arange(len(P)) == shape.n))
    for k in reversed(range(shape.steps)):
        game, W, discount = given[k % len(given)]
        P = discount * P if shape.offsets else P
        at = checked(game, P)
        P = P + at.G + (P @ W).entries.trace() * corner if shape.additive else P + at.G
        yield at._replace(P=P)


def _flows(A: Wide, G: Wide, Q: Wide) -> Callable[[int], tuple[Wide, Wide, Wide]]:
    """For a level k, the (E, G, H) with which a time 2^k takes P to H + E'P (I + GP)^-1 E."""
    n = len(A)
    eye, top, bottom = Wide(np.eye(n)), Wide(np.eye(n, 2 * n)), Wide(np.eye(n, 2 * n, n))
    M = top.T @ (G @ bottom - A @ top) + bottom.T @ (Q @ top + A.T @ bottom)
    rate = math.log2(M.norm() or 1)

    @functools.cache
    def flow(level: int) -> tuple[Wide, Wide, Wide]:
        # Doubling is cheaper than the series, so few levels start from one.
        if level + rate > -8 or level % 8:
            E, G, H = flow(level - 1)
            W = (eye + G @ H).inverse()
            WE = W @ E
            return E @ WE, (G + E @ W @ G @ E.T).symmetric(), (H + E.T @ H @ WE).symmetric()
        whole = identity = Wide(np.eye(2 * n))
        for k in range(math.ceil(flint.ctx.prec / -(level + rate)), 0, -1):
            whole = identity + flint.arb(2.0**level) / k * (M @ whole)
        E = (top @ whole @ top.T).inverse()
        return E, E @ top @ whole @ bottom.T, bottom @ whole @ top.T @ E

    return flow


def _flow(stage: Stage, P: Wide, shape: Shape, watch: bool) -> Iterator[Root]:
    """Steps of powers of two. With `watch` they are so short that they pass no escape.

    With P = Y X^-1, an escape is a zero of the entire function det X, whose logarithmic derivative
    is tr(GP - A). So tr(GP) has a pole there with a residue of at least 1, whatever the basis and
    however briefly P is away. The steps are kept short against the distance to any such pole.
    """
    game, eye, checked = stage.game, Wide(np.eye(len(P))), _checked(shape)
    yield checked(game, P)
    free, G = evaluate(game, 0 * P), game.B @ game.R.solve(game.B.T)
    A = free.A + stage.discount.log() / 2 * eye
    flow, covered, trials = _flows(A, G, free.G), Fraction(0), 0
    rate = 1 + A.norm() + G.norm() * P.norm() + (G.norm() * free.G.norm()) ** 0.5
    level = -math.ceil(math.log2(8 * rate)) if watch else math.inf
    for goal in map(Fraction, shape.ts[-1] - shape.ts[-2::-1]):
        while left := goal - covered:
            used = math.floor(math.log2(left))
            used = int(min(level, used - (2.0**used > left)))
            E, gramian, H = flow(used)
            moved = (H + E.T @ P @ (eye + gramian @ P).solve(E)).symmetric()
            bend = 2.0**used * abs(float((G @ (moved - P)).entries.trace())) if watch else 0
            if bend <= _BEND:
                P, covered = moved, covered + Fraction(2) ** used
                level += used == level and bend < _BEND / 4
            else:
                level = used - 1
                if 2.0**level < SHORTEST_STEP * covered:
                    raise Failure("DIVERGED")
            if (trials := trials + 1) > _MOST_STEPS:
                raise Unfinished
        yield checked(game, P)


def roots(given: list[Stage], P_end: Wide, shape: Shape, watch: bool = True) -> Iterator[Root]:
    """P with its gain at each time that has one, from the end backwards."""
    if shape.discrete:
        return _recursion(given, P_end, shape)
    return _flow(given[0], P_end, shape, watch)


def plan(terms: list[Blocks], shape: Shape, bits: int = 256) -> Plan:
    """The plan of the sum of the terms, for a shape that needs no series."""
    with flint.ctx.workprec(bits):
        given, P_end = widen(terms, shape)
        points = ([X.rounded() for X in at[:3]] for at in roots(given, P_end, shape))
        try:
            return collect(shape, P_end.rounded(), points)
        except ZeroDivisionError:
            raise Unfinished from None
