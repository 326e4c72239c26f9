"""Lyapunov equations, moments and rates in high precision. It uses no code of the library.

Each reference takes the data and their shape, and gives an `Answer`, or `None` for a loop that is
not stable. It may use `near`, the answer for data that differ only by a difference quotient's step.
"""

from typing import Any, NamedTuple

import flint
import numpy as np

from .exact import Wide
from .exact_hinf import _eye, _is_positive_definite
from .shape import Shape

# Each block is a `Wide`, or a list with one for each channel or regime. A vector is a column.
Data = dict[str, Any]

# Enough for a pole at 1e-45 of the largest entry.
_DOUBLINGS = 160
# A Lyapunov operator whose inverse is larger is singular, but for the rounding of this arithmetic.
_SINGULAR = 1e120


class Part(NamedTuple):
    """One of a function's results."""

    value: Wide
    terms: float = 0.0  # the size of what may have cancelled in it
    size: float | None = None  # what its error is relative to, if not its norm


class Answer(NamedTuple):
    parts: list[Part]
    hint: Any = None  # whatever makes the answer for nearby data cheap


def scalar(x: "flint.arb | float") -> Wide:
    return Wide(flint.arb_mat([[x]]))


def trace(X: Wide) -> flint.arb:
    return X.entries.trace().mid()


def entries(X: Wide) -> np.ndarray:
    return np.array(X.entries.tolist(), object)


def from_entries(X: np.ndarray) -> Wide:
    return Wide(flint.arb_mat(X.tolist()))


class Dynamics(NamedTuple):
    """The operator L(X) = A'X + XA + sum C'XC, or A'XA - X + sum C'XC."""

    A: Wide
    C: list[Wide]
    discrete: bool

    @property
    def adjoint(self) -> "Dynamics":
        return Dynamics(self.A.T, [c.T for c in self.C], self.discrete)

    def matrix(self, skew: bool = False) -> np.ndarray:
        """That of L on the upper triangle of a symmetric X, or of a skew-symmetric one."""
        A, eye = entries(self.A), np.eye(len(self.A), dtype=int)
        i, j = np.triu_indices(len(A), skew)
        pairs = [(A, A), (eye, -eye)] if self.discrete else [(A, eye), (eye, A)]
        found, mirror = np.zeros((len(i), len(i)), object), (i != j) * (-1 if skew else 1)
        for U, V in [*pairs, *((c, c) for c in map(entries, self.C))]:
            left, right = U.T[i], V.T[j]
            found += left[:, i] * right[:, j] + mirror * left[:, j] * right[:, i]
        return found


def solve_triangles(matrix: np.ndarray, M: list[Wide], skew: bool = False) -> list[Wide] | None:
    """The X, one for each M, that the matrix takes to -M. It gives `None` if it is not stable.

    The operator is stable if its solution for identities is positive definite.
    """
    n = len(M[0])
    i, j = np.triu_indices(n, skew)
    constants = np.vstack([np.column_stack([entries(X)[i, j], 1 * (i == j)]) for X in M])
    try:
        columns = entries(from_entries(matrix).solve(from_entries(-constants)))
    except ZeroDivisionError:
        return None
    found = np.zeros((2, len(M), n, n), object)
    found[..., j, i] = (-1 if skew else 1) * columns.T.reshape(2, len(M), -1)
    found[..., i, j] = columns.T.reshape(2, len(M), -1)
    certificates = map(from_entries, found[1])
    stable = skew or all(_is_positive_definite(X) and X.norm() < _SINGULAR for X in certificates)
    return list(map(from_entries, found[0])) if stable else None


def _by_doubling(L: Dynamics, M: Wide) -> Wide | None:
    """Smith's iteration, after a Cayley transform in continuous time."""
    E, X, eye = L.A, M, _eye(len(M))
    if not L.discrete:
        shift = 1.5 * E.norm() or 1.0
        resolvent = (shift * eye - E).inverse()
        E, X = 2 * shift * resolvent - eye, 2 * shift * resolvent.T @ M @ resolvent
    for _ in range(_DOUBLINGS):
        size = E.norm()
        if not 1e-40 < size < 1e60:
            return X if size < 1 else None
        E, X = E @ E, X + E.T @ X @ E
    return None


def lyapunov(L: Dynamics, M: Wide) -> Wide | None:
    """X with L(X) + M = 0, if L is stable. With noise, only the symmetric part of M counts."""
    if not L.C:
        return _by_doubling(L, M)
    found = solve_triangles(L.matrix(), [M.symmetric()])
    return found and found[0]


def under(x: Data, name: str, factor: str, gain: str) -> Any:
    """The block `name`, plus `factor` times `gain` if there are both."""
    if factor not in x or gain not in x:
        return x.get(name, [])
    if isinstance(x[name], list):
        return [c + d @ x[gain] for c, d in zip(x[name], x[factor], strict=True)]
    return x[name] + x[factor] @ x[gain]


def dynamics(x: Data, shape: Shape) -> Dynamics:
    """The closed loop of a game, or of a plant."""
    A, C = x["A"], x.get("C", [])
    for B, D, K in (("B1", "D1", "K1"), ("B2", "D2", "K2"), ("Bu", "Du", "K")):
        A, C = under(x | {"A": A}, "A", B, K), under(x | {"C": C}, "C", D, K)
    return Dynamics(A, C, shape.discrete)


def stability(x: Data, shape: Shape, near: Answer | None = None) -> Answer | None:
    return lyapunov(dynamics(x, shape), 0 * x["A"]) and Answer([Part(scalar(1))])


def solve_lyapunov(x: Data, shape: Shape, near: Answer | None = None) -> Answer | None:
    L, M = dynamics(x, shape), x["M"]
    X = lyapunov(L, M)
    if X and L.C:
        X = X + solve_triangles(L.matrix(skew=True), [M - M.symmetric()], skew=True)[0]
    return X and Answer([Part(X)])


def _weight(x: Data) -> Wide:
    if "K2" not in x:
        return x["Q"]
    return x["Q"] + (x["K2"].T @ (2 * x["S2"] + x["R22"] @ x["K2"])).symmetric()


def cost(x: Data, shape: Shape, near: Answer | None = None) -> Answer | None:
    X = lyapunov(dynamics(x, shape), _weight(x))
    return X and Answer([Part(X)])


def stationary(x: Data, shape: Shape, near: Answer | None = None) -> Answer | None:
    L, eye = dynamics(x, shape), _eye(shape.n)
    if not (near or stability(x, shape)):
        return None
    mean = (int(L.discrete) * eye - L.A).solve(under(x, "bias", "B2", "k2"))
    W = x.get("W", 0 * eye)
    for channel, c in enumerate(L.C):
        g = c @ mean
        if "D2" in x:
            g = g + x["D2"][channel] @ x["k2"]
        if "sigma" in x:
            g = g + x["sigma"].T @ Wide(np.eye(len(L.C))[:, [channel]])
        W = W + g @ g.T
    X = lyapunov(L.adjoint, W)
    return X and Answer([Part(mean), Part(X)])


def average_cost(x: Data, shape: Shape, near: Answer | None = None) -> Answer | None:
    if (moments := stationary(x, shape, near)) is None:
        return None
    mean, X = (part.value for part in moments.parts)
    terms = [scalar(trace(_weight(x) @ X)), mean.T @ x["Q"] @ mean, 2 * x["qx"].T @ mean]
    if "K2" in x:
        u = x["K2"] @ mean + x["k2"]
        terms += [u.T @ x["R22"] @ u, 2 * u.T @ x["S2"] @ mean, 2 * x["qu2"].T @ u]
    return Answer([Part(sum(terms[1:], terms[0]), sum(term.norm() for term in terms))])


def characteristic(X: Wide) -> flint.fmpq_poly:
    """The characteristic polynomial, without rounding."""
    pairs = (x.man_exp() for x in X.entries.entries())
    exact = [flint.fmpq(mantissa) * flint.fmpq(2) ** exponent for mantissa, exponent in pairs]
    return flint.fmpq_mat(len(X), len(X), exact).charpoly()


def roots(polynomial: flint.fmpq_poly) -> list[flint.acb]:
    """Each distinct root. A real one has an imaginary part of exactly zero."""
    with flint.ctx.workprec(224):
        return [root.mid() for root, _ in polynomial.complex_roots()]


def decay_rate(x: Data, shape: Shape, near: Answer | None = None) -> Answer:
    """From the exact characteristic polynomial, so that a defective eigenvalue loses nothing.

    Its error is relative to the modulus of the slowest mode's exponent, of which it is minus the
    real part. That is twice a pole, or an eigenvalue of L, or in discrete time their logarithm.
    """
    L = dynamics(x, shape)
    X = from_entries(L.matrix()) if L.C else L.A
    X = X + _eye(len(X)) if L.C and L.discrete else X
    modes = roots(characteristic(X))
    if L.discrete and not (modes := [mode.log() for mode in modes if mode != 0]):
        return Answer([Part(scalar(flint.arb("inf")))])
    factor, slowest = 1 if L.C else 2, max(mode.real.mid() for mode in modes)
    size = max(float(abs(s)) for s in modes if float(slowest - s.real) <= 1e-30 * float(abs(s)))
    size = abs(float(slowest)) if L.C else size
    return Answer([Part(scalar(-factor * slowest), factor * X.norm(), factor * size)])
