"""The stabilizing solution in 256-bit arithmetic, by python-flint. It uses no code of the library.

Without noise it comes from the structure-preserving doubling algorithm. With noise it comes from
Newton's method, whose residuals have 256 bits and whose steps are solved by Kronecker products in
float64. A stabilizing solution is unique, so it does not matter where that method starts.
"""

from collections.abc import Callable
from typing import NamedTuple

import flint
import numpy as np
import scipy.linalg

from tests import oracles

from ..workload import Blocks

flint.ctx.prec = 256

# The doubling stops when its error is about the square of this, far below any that is judged.
_CONVERGED = 1e-20
# Enough for a pole at 1e-22 of the largest.
_DOUBLINGS = 80
_NEWTON_STEPS = 30
# A share of a matrix that is far below any error that is judged, and far above a rounding.
_NEGLIGIBLE = 1e-40


class Wide:
    """A matrix of 256-bit numbers, with NumPy's operators."""

    def __init__(self, entries: "np.ndarray | flint.arb_mat") -> None:
        if isinstance(entries, np.ndarray):
            entries = flint.arb_mat(*entries.shape, entries.astype(float).ravel().tolist())
        self.entries = entries.mid()

    def __add__(self, other: "Wide") -> "Wide":
        return Wide(self.entries + other.entries)

    def __sub__(self, other: "Wide") -> "Wide":
        return Wide(self.entries - other.entries)

    def __matmul__(self, other: "Wide") -> "Wide":
        return Wide(self.entries * other.entries)

    def __rmul__(self, factor: float) -> "Wide":
        return Wide(self.entries * factor)

    def __len__(self) -> int:
        return self.entries.nrows()

    @property
    def T(self) -> "Wide":
        return Wide(self.entries.transpose())

    def solve(self, other: "Wide") -> "Wide":
        return Wide(self.entries.solve(other.entries, algorithm="approx"))

    def inverse(self) -> "Wide":
        return self.solve(Wide(np.eye(len(self))))

    def symmetric(self) -> "Wide":
        return 0.5 * (self + self.T)

    def rounded(self) -> np.ndarray:
        return np.array(list(map(float, self.entries.entries()))).reshape(len(self), -1)

    def norm(self) -> float:
        return float((self.entries * self.entries.transpose()).trace().mid().sqrt())


class Game(NamedTuple):
    """The blocks of both players side by side, with one C and one D for each noise channel."""

    A: Wide
    B: Wide
    C: list[Wide]
    D: list[Wide]
    Q: Wide
    S: Wide
    R: Wide
    maximizers: int
    discrete: bool


def widen(blocks: Blocks, discrete: bool, change: Callable[[np.ndarray], Wide] = Wide) -> Game:
    A, B, C, D, Q, S, R = oracles.stacked(blocks)
    A, B, Q, S, R = map(change, (A, B, Q, S, R))
    C, D = list(map(change, C)), list(map(change, D))
    m1 = blocks["B1"].shape[1] if "B1" in blocks else 0
    return Game(A, B, C, D, Q.symmetric(), S, R.symmetric(), m1, discrete)


class Root(NamedTuple):
    """The equation at P, with the drift and the noise of its closed loop."""

    P: Wide
    K: Wide
    R: Wide
    G: Wide
    A: Wide
    C: list[Wide]


def evaluate(game: Game, P: Wide) -> Root:
    A, B, C, D, Q, S, R, _, discrete = game
    PA = P @ A
    G, S = (Q - P, S) if discrete else (Q + PA + PA.T, S + B.T @ P)
    for c, d in [*zip(C, D, strict=True), *[(A, B)] * discrete]:
        Pc = P @ c
        G, S, R = G + c.T @ Pc, S + d.T @ Pc, R + d.T @ P @ d
    K = -1 * R.solve(S)
    noise = [c + d @ K for c, d in zip(C, D, strict=True)]
    return Root(P, K, R, (G + S.T @ K).symmetric(), A + B @ K, noise)


def without_noise(game: Game, at: Root, doublings: int = _DOUBLINGS) -> Root | None:
    """The stabilizing root with the noise terms held at a point (Chu, Fan and Lin, 2005)."""
    E, G, H, eye = at.A, game.B @ at.R.solve(game.B.T), at.G, Wide(np.eye(len(at.P)))
    if not game.discrete:
        shift = 0.7 * (E.norm() + (G.norm() * H.norm()) ** 0.5)
        moved = E - shift * eye
        resolvent = moved.inverse()
        W = 2 * shift * (moved + G @ resolvent.T @ H).inverse()
        E, G, H = eye + W, W @ G @ resolvent.T, W.T @ H @ resolvent
    for _ in range(doublings):
        size = E.norm()
        if not size < 1e60:
            return None
        if size < _CONVERGED:
            return evaluate(game, at.P + H.symmetric())
        W = (eye + G @ H).inverse()
        WE = W @ E
        E, G, H = E @ WE, G + E @ W @ G @ E.T, H + E.T @ H @ WE
    return None


def normalizing(X: Wide) -> tuple[Wide, np.ndarray]:
    """A T for which T'XT is a diagonal of signs, unless X is singular; and that diagonal."""
    T = Wide(np.diag(np.maximum(abs(np.diag(X.rounded())), 1e-200) ** -0.5))
    for _ in range(3):
        values, vectors = np.linalg.eigh((T.T @ X @ T).rounded())
        floor = 1e-14 * abs(values).max() or 1
        T = T @ Wide(vectors / np.maximum(abs(values), floor) ** 0.5)
        if abs(values).min() > 1e4 * floor:
            break
    return T, values


def _lyapunov_solver(at: Root, T: Wide, discrete: bool) -> Callable[[np.ndarray], np.ndarray]:
    """It takes M to the X with L(X) + M = 0, both in the basis T."""
    n, V = len(T), T.inverse()
    eye = np.eye(n)
    A = (V @ at.A @ T - Wide(discrete * eye)).rounded()
    C = [(V @ c @ T).rounded() for c in at.C]
    i, j = np.triu_indices(n)
    system = np.zeros((len(i), len(i)))
    for U, W in [(A, eye), (eye + discrete * A, A), *zip(C, C, strict=True)]:
        left, right = U.T[i], W.T[j]
        system += left[:, i] * right[:, j] + (i != j) * left[:, j] * right[:, i]
    scale = abs(system).max(1)
    factors = scipy.linalg.lu_factor(system / scale[:, None])

    def solve(M: np.ndarray) -> np.ndarray:
        X = np.empty((n, n))
        X[i, j] = X[j, i] = scipy.linalg.lu_solve(factors, -M[i, j] / scale)
        return X

    return solve


def _balancing(at: Root, T: Wide) -> np.ndarray:
    """The factors for the columns of T that balance the closed loop in that basis."""
    V = T.inverse()
    sizes = sum(abs((V @ X @ T).rounded()) for X in (at.A, *at.C))
    return scipy.linalg.matrix_balance(sizes, permute=False, separate=True)[1][0]


def _newton(game: Game, at: Root, tolerance: float) -> Root | None:
    for _ in range(_NEWTON_STEPS):
        # A singular P has no basis in which it is the identity.
        T = normalizing(at.P + Wide(_NEGLIGIBLE * at.P.norm() * np.eye(len(at.P))))[0]
        # If a step is about to turn its null space, the closed loop is badly scaled in that basis.
        scales = _balancing(at, T)
        T = T @ Wide(np.diag(scales))
        solve, V = _lyapunov_solver(at, T, game.discrete), T.inverse()
        if np.linalg.eigvalsh(solve(np.eye(len(T))))[0] <= 0:
            return None
        Z = solve((T.T @ at.G @ T).rounded())
        at = evaluate(game, at.P + V.T @ Wide(Z) @ V)
        if np.linalg.norm(Z / np.outer(scales, scales)) < tolerance:
            return at
    return None


def _zero_root(game: Game) -> Root | None:
    """P = 0, if the states cost nothing and are stable. An iteration would only come near it."""
    if game.Q.norm() or game.S.norm():
        return None
    at = evaluate(game, game.Q)
    return _newton(game, at, 1) if game.C else without_noise(game, at)


def root(game: Game, start: Wide | None = None, tolerance: float = 1e-20) -> Root | None:
    """The stabilizing root, whatever the signs of R(P). With noise the start must be near it."""
    try:
        with np.errstate(all="ignore"):
            if found := _zero_root(game):
                return found
            if not game.C:
                # Doubling from zero would miss an unstable mode that the cost does not see.
                nudge = Wide(_NEGLIGIBLE * (game.Q.norm() or 1) * np.eye(len(game.A)))
                return without_noise(game, evaluate(game, nudge))
            return start and _newton(game, evaluate(game, start), tolerance)
    except (ZeroDivisionError, ValueError, np.linalg.LinAlgError):
        return None


def signs_hold(game: Game, at: Root) -> tuple[bool, bool]:
    """Whether R11(P) < 0, and whether R22(P) > 0."""
    eye, m1 = np.eye(len(at.R)), game.maximizers

    def is_definite(pick: np.ndarray, sign: int) -> bool:
        return not pick.size or all(sign * normalizing(Wide(pick) @ at.R @ Wide(pick.T))[1] > 0)

    return is_definite(eye[:m1], -1), is_definite(eye[m1:], 1)


def weakened(game: Game, noise: float, player: float) -> Game:
    """The game with its noise, and with the effect of player 1's inputs, multiplied."""
    inputs = Wide(np.diag(np.where(np.arange(len(game.R)) < game.maximizers, player, 1)))
    C, D = [noise * c for c in game.C], [noise * d @ inputs for d in game.D]
    return game._replace(B=game.B @ inputs, C=C, D=D)


def follow(
    path: Callable[[float], Game], end: float, resolution: float, first: Root | None = None
) -> tuple[float, Root | None]:
    """The last point of a path from 0 to `end` at which the game has a solution P >= 0, and that.

    The game at 0 is a regulator, which has no noise unless its solution is given as `first`.
    P grows along the path. The point is right to the relative `resolution`.
    """
    last, low, high = first or root(path(0)._replace(C=[], D=[])), 0.0, np.inf
    trial, retried = end, False
    for _ in range(100):
        if last is None or low == end or (high <= low * (1 + resolution) and retried):
            break
        game = path(trial)
        found = _next_on_the_path(game, last)
        if found is not None:
            last, low, high = found, trial, np.inf if trial >= high else high
        # With noise, a failure from far away may be the fault of the start. It is tried again.
        retried = found is None and (trial <= low * (1 + resolution) or not game.C)
        high = high if found else trial
        if np.isinf(high):
            trial = min(2 * low, end)
        else:
            middle = (low * high) ** 0.5 if low else high * min(high / end, 0.25)
            trial = high if high <= low * (1 + resolution) else middle
            if trial < 1e-40:
                break
    return low, last


def _next_on_the_path(game: Game, last: Root) -> Root | None:
    try:
        start: Root | None = last
        for _ in range(bool(game.C)):
            start = start and without_noise(game, evaluate(game, start.P))
    except ZeroDivisionError:
        return None
    found = start and root(game, start.P, 1e-4)
    if found is None or not all(signs_hold(game, found)):
        return None
    return found if np.linalg.eigvalsh(_scaled_like(found.P, last.P))[0] > -1e-3 else None


def _scaled_like(P: Wide, other: Wide) -> np.ndarray:
    """P, scaled to a norm of at most 1 in a basis where a negative part of it would show."""
    T = normalizing(other + Wide(1e-12 * np.diag(np.diag(other.rounded()))))[0]
    X = (T.T @ P @ T).rounded()
    return X / max(1, min(abs(X).max(), 1e3))


def solve(game: Game, start: np.ndarray | None = None) -> Root | None:
    """The stabilizing root. With noise and no start, only a solution P >= 0 is found."""
    if not game.C:
        return root(game)
    if start is not None:
        return root(game, Wide(start).symmetric())
    reached, last = follow(lambda s: weakened(game, s, s), 1, 0.01)
    return root(game, last.P) if last and reached == 1 else None
