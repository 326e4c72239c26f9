"""Continuous plans with noise or varying blocks, by the Taylor series method.

It uses no code of the library. The same code runs in long double and in flint's numbers.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import flint
import numpy as np

from ..workload import Blocks
from .exact_plans import (
    SHORTEST_STEP,
    Failure,
    Plan,
    Unfinished,
    collect,
    require_signs,
    stages,
)
from .shape import Shape

_MOST_STEPS = 3000
# This is shorter than any time constant, and the steps grow from it by up to the given factor.
_FIRST_STEP, _GROWTH = 2.0**-72, 256.0
# At a singular point, a weight below this share of its own block has lost its sign.
_VANISHED = 1e-3

Numbers = Callable[[np.ndarray | float], np.ndarray]


def _long(X: np.ndarray | float) -> np.ndarray:
    return np.asarray(X, np.longdouble)


# A ball's radius is dropped after each term. It grows fast, and a wide ball loses its midpoint.
_wide = np.frompyfunc(lambda x: flint.arb(x).mid(), 1, 1)


class Coefficients(NamedTuple):
    drift: np.ndarray  # [A B], in which A has half the logarithm of the discount
    noise: np.ndarray  # [C D], for each channel
    weight: np.ndarray  # [[Q, S'], [S, R]]
    W: np.ndarray


def _coefficients(stage: Blocks, numbers: Numbers) -> Coefficients:
    x = {name: numbers(X).sum(0) for name, X in stage.items()}
    if "discount" in x:
        x["A"] = x["A"] + np.log(x["discount"]) / 2 * numbers(np.eye(len(x["A"])))
    weight = np.block([[x["Q"], x["S"].T], [x["S"], x["R"]]])
    noise = np.concatenate([x["C"], x["D"]], -1)
    return Coefficients(np.hstack([x["A"], x["B"]]), noise, (weight + weight.T) / 2, x["W"])


def _is_definite(X: np.ndarray) -> bool:
    while len(X) and X[0, 0] > 0:
        X = X[1:, 1:] - X[1:, :1] * X[:1, 1:] / X[0, 0]
    return not len(X)


def _check_signs(R: np.ndarray, m1: int) -> None:
    require_signs(_is_definite(-R[:m1, :m1]), _is_definite(R[m1:, m1:]))


def _inverse(R: np.ndarray) -> np.ndarray:
    """By Gauss-Jordan elimination. A quasi-definite matrix needs no pivoting."""
    X = np.hstack([R, np.eye(len(R), dtype=int)])
    for k in range(len(R)):
        row = X[k] / X[k, k]
        X = X - X[:, k, None] * row
        X[k] = row
    return X[:, len(R) :]


def _expand(
    P0: np.ndarray, now: Coefficients, slope: Coefficients, unit: float, order: int, shape: Shape
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The series of P, K and R(P) in the time to go, in units of `unit`, as is the slope."""
    n, size = now.drift.shape
    P, M = np.zeros((order + 1, n, n), P0.dtype), np.zeros((order, size, size), P0.dtype)
    P[0], K, before = P0, np.zeros((order, size - n, n), P0.dtype), 0 * now.noise
    M[0], M[1], numbers = now.weight, slope.weight, _wide if P0.dtype == object else _long
    for k in range(order):
        PF, sloped = P[k] @ now.drift, shape.varying and k > 0
        if sloped:
            PF += P[k - 1] @ slope.drift
        M[k, :n] += PF
        M[k, :, :n] += PF.T
        if shape.channels:
            PN = P[k] @ now.noise
            if sloped:
                PN += P[k - 1] @ slope.noise
                M[k] += (slope.noise.mT @ before).sum(0)
            M[k] += (now.noise.mT @ PN).sum(0)
            before = PN
        if k == 0:
            _check_signs(M[0, n:, n:], shape.m1)
            inverse, known = -_inverse(M[0, n:, n:]), M[0, :, :n]
        else:
            known = M[k, :, :n] + (M[1 : k + 1, :, n:] @ K[k - 1 :: -1]).sum(0)
        K[k] = numbers(inverse @ known[n:])
        G = known[:n] + M[0, :n, n:] @ K[k]
        if shape.additive:
            G[-1, -1] += (P[k] * now.W).sum() + ((P[k - 1] * slope.W).sum() if sloped else 0)
        P[k + 1] = numbers((G + G.T) * unit / (2 * k + 2))
    return P, K, M[:, n:, n:]


def _reach(P: np.ndarray, tolerance: float) -> float:
    """Where the last two terms reach the tolerance, against each state's own size in P."""
    sizes, order = abs(P.astype(float)), len(P) - 1
    diagonal = sizes[: order // 2].diagonal(0, 1, 2).max(0)
    scale = (diagonal + 1e-40 * diagonal.max() + 1e-300) ** 0.5
    last = (sizes[-2:] / np.outer(scale, scale)).max((1, 2)) + 1e-300
    return min(((tolerance / last) ** (1 / np.array([order - 1, order]))).min(), _GROWTH)


def _at(series: np.ndarray, time: np.ndarray) -> np.ndarray:
    return (series * np.cumprod([1, *[time] * (len(series) - 1)])[:, None, None]).sum(0)


def _singularity(R: np.ndarray, weight: np.ndarray, m1: int) -> Failure:
    """Either R(P) has become singular, or P escapes."""
    _check_signs(R - _VANISHED * weight, m1)
    return Failure("DIVERGED")


def _points(
    given: list[Coefficients], P: np.ndarray, shape: Shape, numbers: Numbers, order: int
) -> Iterator[list[np.ndarray]]:
    # A step is then about a fifth of the radius of convergence.
    tolerance, to_go = 0.2**order, shape.ts[-1] - shape.ts[::-1]
    n, unit, covered, trials = len(P), _FIRST_STEP, 0.0, 0
    for k, goal in enumerate(to_go):
        start, first, last = to_go[max(k - 1, 0)], given[max(k - 1, 0)], given[k]
        rates = [(Y - X) / (goal - start or 1) for X, Y in zip(first, last, strict=True)]
        while covered < goal:
            passed = numbers(covered) - numbers(start)
            now = Coefficients(*(X + dX * passed for X, dX in zip(first, rates, strict=True)))
            slope = Coefficients(*(dX * unit for dX in rates))
            series, _, R = _expand(P, now, slope, unit, order, shape)
            reach = _reach(series, tolerance)
            if (trials := trials + 1) > _MOST_STEPS or not reach > 0:
                raise Unfinished
            if reach * unit < SHORTEST_STEP * covered:
                raise _singularity(R[0], now.weight[n:, n:], shape.m1)
            # With a unit far above the step, `_reach` would overrate the size of P.
            if reach >= 0.5:
                end = min(covered + reach * unit, goal)
                step = (numbers(end) - numbers(covered)) / unit
                for share in (0.25, 0.5, 0.75) * shape.input_noise:
                    _check_signs(_at(R, share * step), shape.m1)
                P, covered = numbers(_at(series, step)), end
            unit = 2.0 ** math.floor(math.log2(min(reach * unit, 1)))
        _, K, R = _expand(P, last, last, unit, 2, shape)
        yield [X.astype(float) for X in (P, K[0], R[0])]


def plan(terms: list[Blocks], shape: Shape, order: int = 22, wide: bool = False) -> Plan:
    """The plan of the sum of the terms. A higher order comes with a smaller tolerance."""
    numbers, given = _wide if wide else _long, stages(terms, shape)
    backwards = [_coefficients(x, numbers) for x in given[::-1]]
    backwards *= 1 if shape.varying else shape.steps + 1
    P = numbers(given[0]["P_end"]).sum(0)
    P = (P + P.T) / 2
    with np.errstate(all="ignore"):
        return collect(shape, P.astype(float), _points(backwards, P, shape, numbers, order))
