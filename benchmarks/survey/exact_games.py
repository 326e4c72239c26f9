"""Riccati equations, replies and sampling in high precision. It uses no code of the library."""

import math

import flint
import numpy as np

from . import exact
from .exact import Game, Root, Wide, evaluate
from .exact_hinf import _eye, _joined
from .exact_loops import (
    Answer,
    Data,
    Dynamics,
    Part,
    entries,
    lyapunov,
    scalar,
    solve_triangles,
    stability,
    trace,
)
from .exact_plans import Unfinished
from .shape import Shape

_MOST_STEPS = 100
# After a step of this relative size, Newton's method is far within a difference quotient's step.
_CONVERGED = 1e-52
# The series of a step that is 2^-8 of every time constant then has about 350 bits.
_TERMS = 30
# The blocks of a sampled game, in the order of the parts that `discretize` gives.
SAMPLED = ("A", "B2", "bias", "Q", "S2", "R22", "qx", "qu2", "q0", "W")


def game_of(x: Data, discrete: bool) -> Game:
    """Both players side by side. They have no cross weight with each other."""
    players, C = [k for k in "12" if f"B{k}" in x], x.get("C", [])
    B = {k: x[f"B{k}"] for k in players}
    D = [_joined([[x[f"D{k}"][i] if f"D{k}" in x else 0 * B[k] for k in B]]) for i in range(len(C))]
    S = _joined([[x.get(f"S{k}", 0 * B[k].T)] for k in B])
    R = _joined([[x.get(f"R{i}{j}", 0 * B[i].T @ B[j]) for j in B] for i in B])
    maximizers = len(B["1"].T) if "1" in B else 0
    return Game(x["A"], _joined([list(B.values())]), C, D, x["Q"], S, R, maximizers, discrete)


def _closed(game: Game, K: Wide) -> tuple[Dynamics, Wide]:
    """The loop under a gain, and the weight on its state."""
    noise = [c + d @ K for c, d in zip(game.C, game.D, strict=True)]
    weight = game.Q + (K.T @ (2 * game.S + game.R @ K)).symmetric()
    return Dynamics(game.A + game.B @ K, noise, game.discrete), weight


def _costs(games: list[Game], gains: list[Wide], T: Wide | None) -> list[Wide] | None:
    """In each regime, the cost of the gains, if they stabilize. With no T there is one regime."""
    loops, weights = zip(*map(_closed, games, gains), strict=True)
    if T is None:
        X = lyapunov(loops[0], weights[0])
        return X and [X]
    rows = []
    for i, (loop, chances) in enumerate(zip(loops, entries(T), strict=True)):
        L = loop.matrix()
        eye = np.eye(len(L), dtype=int)
        coupled, own = (L + eye, -eye) if loop.discrete else (eye, L)
        rows.append([coupled.astype(object) * t + own * (i == j) for j, t in enumerate(chances)])
    return solve_triangles(np.block(rows), list(weights))


def _starts(games: list[Game]) -> list[list[Wide]]:
    """Gains that may stabilize: each regime's own without its noise, and zero."""
    alone = [exact.root(game._replace(C=[], D=[])) for game in games]
    zero = [0 * game.S for game in games]
    return [[at.K for at in alone], zero] if all(alone) else [zero]


def roots(
    games: list[Game], T: Wide | None = None, near: Answer | None = None
) -> list[Root] | None:
    """The stabilizing solution, by the Newton-Kleinman method.

    With one player and a stabilizing start, a step that fails proves that there is none.
    """
    starts = [[at.K for at in near.hint]] if near else _starts(games)
    P = next(filter(None, (_costs(games, gains, T) for gains in starts)), None)
    if P is None and T is None and not games[0].C:
        return None
    for _ in range(_MOST_STEPS if P else 0):
        ahead = P
        if T is not None and games[0].discrete:
            ahead = [sum(map(Wide.__rmul__, P, row), 0 * P[0]) for row in entries(T)]
        found = list(map(evaluate, games, ahead))
        signs = all(all(exact.signs_hold(*pair)) for pair in zip(games, found, strict=True))
        last, P = P, signs and _costs(games, [at.K for at in found], T)
        if not P and games[0].maximizers in (0, len(games[0].R)):
            return None
        if not P:
            break
        if all((X - Y).norm() <= _CONVERGED * X.norm() for X, Y in zip(P, last, strict=True)):
            return [at._replace(P=X) for at, X in zip(found, last, strict=True)]
    raise Unfinished


def _answer(found: list[Root] | None) -> Answer | None:
    if found is None:
        return None
    P, K, R = (_joined([[at[field]] for at in found]) for field in range(3))
    return Answer([Part(P), Part(K, (P.norm() / R.norm()) ** 0.5)], found)


def solve(x: Data, shape: Shape, near: Answer | None = None) -> Answer | None:
    return _answer(roots([game_of(x, shape.discrete)], None, near))


def _regimes(x: Data, shape: Shape) -> list[Data]:
    blocks = {name: X for name, X in x.items() if name != "transitions"}
    return [{name: X[i] for name, X in blocks.items()} for i in range(len(x["A"]))]


def solve_switching(x: Data, shape: Shape, near: Answer | None = None) -> Answer | None:
    games = [game_of(each, shape.discrete) for each in _regimes(x, shape)]
    return _answer(roots(games, x["transitions"], near))


def switching_cost(x: Data, shape: Shape, near: Answer | None = None) -> Answer | None:
    games = [game_of(each, shape.discrete) for each in _regimes(x, shape)]
    costs = _costs(games, x["K2"], x["transitions"])
    return costs and Answer([Part(_joined([[X] for X in costs]))])


def descriptor(x: Data, shape: Shape, near: Answer | None = None) -> Answer | None:
    inverse = x["e"].inverse()
    game = Game(inverse @ x["a"], inverse @ x["b"], [], [], x["q"], x["s"].T, x["r"], 0, False)
    found = roots([game._replace(discrete=shape.discrete)], None, near)
    return found and Answer([Part(inverse.T @ found[0].P @ inverse)], found)


def against(x: Data, fixed: str, discrete: bool) -> Game:
    """The other player's game, when this one plays its gain."""

    def alone(player: str) -> Game:
        other = "1" if player == "2" else "2"
        return game_of({name: X for name, X in x.items() if other not in name}, discrete)

    loop, weight = _closed(alone(fixed), x[f"K{fixed}"])
    return alone("1" if fixed == "2" else "2")._replace(A=loop.A, C=loop.C, Q=weight)


def best_response(x: Data, shape: Shape, near: Answer | None = None) -> Answer | None:
    return _answer(roots([against(x, "1" if "K1" in x else "2", shape.discrete)], None, near))


def exploitability(x: Data, shape: Shape, near: Answer | None = None) -> Answer | None:
    if not (near or stability(x, shape)):
        return None
    replies = []
    for k, fixed in enumerate("21"):
        reply = _answer(roots([against(x, fixed, shape.discrete)], None, near and near.hint[k]))
        if reply is None:
            return None
        replies.append(reply)
    high, low = (reply.parts[0].value for reply in replies)
    return Answer([Part(scalar(trace(high - low)), high.norm())], replies)


def discretize(x: Data, shape: Shape, near: Answer | None = None) -> Answer:
    """By the series of a short step, which is then doubled. The held state is (x, u, 1)."""
    n, m, dt = shape.n, shape.m2, x["dt"].entries[0, 0]
    X, U, one = map(Wide, np.split(np.eye(n + m + 1), [n, n + m]))
    F = X.T @ (x["A"] @ X + x["B2"] @ U + x["bias"] @ one)
    cross = U.T @ x["S2"] @ X + (X.T @ x["qx"] + U.T @ x["qu2"]) @ one
    weight = X.T @ x["Q"] @ X + U.T @ x["R22"] @ U + cross + cross.T
    doublings = max(math.ceil(math.log2(F.norm() * float(dt))) + 8, 0)
    h, W = dt / 2**doublings, X.T @ x["W"] @ X
    # The transition, the cost, the covariance, and the cost of the noise.
    power, costs, spreads = _eye(len(F)), h * weight, h * W
    E, G, V, c = 0 * F, 0 * F, 0 * F, flint.arb(0)
    for k in range(_TERMS):
        E, G, V, c = E + power, G + costs, V + spreads, c + h / (k + 2) * trace(costs @ W)
        power = h / (k + 1) * (F @ power)
        costs = 2 * h / (k + 2) * (costs @ F).symmetric()
        spreads = 2 * h / (k + 2) * (F @ spreads).symmetric()
    for _ in range(doublings):
        E, G, V, c = E @ E, G + E.T @ G @ E, V + E @ V @ E.T, 2 * c + trace(G @ V)
    G = G + c * (one.T @ one)
    # Rounding a transition that has died out changes no path.
    parts = [Part(X @ E @ X.T, size=max((X @ E @ X.T).norm(), shape.eps))]
    parts += [Part(X @ E @ Y.T, E.norm()) for Y in (U, one)]
    pairs = (X, X), (U, X), (U, U), (X, one), (U, one), (one, one)
    return Answer([*parts, *(Part(Y @ G @ Z.T, G.norm()) for Y, Z in pairs), Part(X @ V @ X.T)])
