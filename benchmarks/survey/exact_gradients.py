"""The gradient of a plan in 256-bit arithmetic, by reverse-mode differentiation of `Wide`."""

import itertools
from collections.abc import Callable

import flint
import numpy as np

from ..workload import Blocks
from . import exact_plans
from .exact import Wide
from .shape import Shape

Pullback = Callable[[Wide], Wide]


class Recorded(Wide):
    """A matrix that remembers its operands, each with the map from its adjoint to theirs."""

    _births = itertools.count()

    def __init__(self, value: Wide, *operands: tuple[Wide, Pullback]) -> None:
        self.value, self.entries, self.birth = value, value.entries, next(self._births)
        self.operands = [(X, back) for X, back in operands if isinstance(X, Recorded)]

    def __add__(self, other: Wide) -> Wide:
        return Recorded(self.value + _value(other), (self, _same), (other, _same))

    __radd__ = __add__

    def __sub__(self, other: Wide) -> Wide:
        return self + -1 * other

    def __rsub__(self, other: Wide) -> Wide:
        return other + -1 * self

    def __rmul__(self, factor: float) -> Wide:
        return Recorded(factor * self.value, (self, lambda Z: factor * Z))

    def __matmul__(self, other: Wide) -> Wide:
        return _product(self, other)

    def __rmatmul__(self, other: Wide) -> Wide:
        return _product(other, self)

    @property
    def T(self) -> Wide:
        return Recorded(self.value.T, (self, lambda Z: Z.T))

    def solve(self, other: Wide) -> Wide:
        V = self.value.inverse()
        return Recorded(V, (self, lambda Z: -1 * V.T @ Z @ V.T)) @ other


def _same(Z: Wide) -> Wide:
    return Z


def _value(X: Wide) -> Wide:
    return X.value if isinstance(X, Recorded) else X


def _product(left: Wide, right: Wide) -> Wide:
    X, Y = _value(left), _value(right)
    return Recorded(X @ Y, (left, lambda Z: Z @ Y.T), (right, lambda Z: X.T @ Z))


def _adjoints(outputs: list[tuple[Recorded, Wide]]) -> Callable[[Recorded], np.ndarray]:
    """It gives the gradient of the sum of the pairs' inner products, for any of their inputs."""
    pending, leaves = {X.birth: (X, Z) for X, Z in outputs}, {}
    while pending:
        X, Z = pending.pop(max(pending))
        if not X.operands:
            leaves[X.birth] = Z
        for Y, back in X.operands:
            pending[Y.birth] = Y, pending[Y.birth][1] + back(Z) if Y.birth in pending else back(Z)
    return lambda X: leaves[X.birth].rounded()


def gradient(blocks: Blocks, shape: Shape, of_P: np.ndarray, of_K: np.ndarray, bits: int) -> Blocks:
    """That of <of_P, P[0]> + <of_K, K> in A, B2, Q, R22 and P_end, for a plan that exists."""
    n, m1, extra = shape.n, shape.m1, (0, int(shape.offsets))
    with flint.ctx.workprec(bits):
        given, P_end = exact_plans.widen([blocks], shape)
        inputs = [{name: Recorded(getattr(x.game, name)) for name in "ABQR"} for x in given]
        given = [x._replace(game=x.game._replace(**X)) for x, X in zip(given, inputs, strict=True)]
        P_end = Recorded(P_end)
        roots = list(exact_plans.roots(given, P_end, shape, watch=False))[::-1]
        gains = zip(roots, np.pad(of_K, [(0, 0), (0, 0), extra]), strict=True)
        outputs = [(roots[0].P, np.pad(of_P, extra)), *((at.K, Z) for at, Z in gains)]
        adjoint = _adjoints([(X, Wide(Z)) for X, Z in outputs])
    A, B, Q, R = (np.stack([adjoint(x[name]) for x in inputs]) for name in "ABQR")
    found = {"A": A[:, :n, :n], "B2": B[:, :n, m1:], "Q": Q[:, :n, :n], "R22": R[:, m1:, m1:]}
    found["P_end"] = adjoint(P_end)[:n, :n]
    return {name: X.reshape(blocks[name].shape) for name, X in found.items()}
