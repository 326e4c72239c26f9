"""The conditions of H-infinity control in 256-bit arithmetic. It uses no code of the library."""

import flint
import numpy as np

from ..workload import Blocks
from .exact import Game, Wide, evaluate, without_noise

# Against the largest entry, a negative eigenvalue of this size is rounding.
_ROUNDING = 1e-35
# A root's residual may be the first number times its terms, plus the second. Just below the best
# gamma, a matrix that is not a root can have a relative residual below 1e-13.
_RELATIVE_RESIDUAL, _ABSOLUTE_RESIDUAL = 1e-30, 1e-47
# Enough for a pole at 1e-55 of the largest entry.
_DOUBLINGS = 190


def _joined(rows: list[list[Wide]]) -> Wide:
    lines = (zip(*(X.entries.tolist() for X in row), strict=True) for row in rows)
    return Wide(
        flint.arb_mat([[x for part in line for x in part] for row in lines for line in row])
    )


def _eye(n: int) -> Wide:
    return Wide(np.eye(n))


def _is_positive_definite(X: Wide) -> bool:
    rows = X.symmetric().entries.tolist()
    while rows:
        (pivot, *top), *rest = rows
        if not pivot > 0:
            return False
        rows = [
            [(x - a * y / pivot).mid() for x, y in zip(row, top, strict=True)] for a, *row in rest
        ]
    return True


def _in_continuous_time(x: dict[str, Wide]) -> dict[str, Wide]:
    """By the bilinear map, which keeps stability and gains."""
    resolvent = (x["A"] + _eye(len(x["A"]))).inverse()
    mapped = {"A": _eye(len(resolvent)) - 2 * resolvent}
    for name, X in x.items():
        if name[0] == "D":
            mapped[name] = X - x[f"C{name[1]}"] @ resolvent @ x[f"B{name[2]}"]
        elif name != "A":
            mapped[name] = resolvent @ X if name[0] == "B" else 2 * X @ resolvent
    return mapped


def _root(A: Wide, B: Wide, Q: Wide, S: Wide, R: Wide, start: float) -> Wide | None:
    game = Game(A, B, [], [], Q, S, R, 0, False)
    root = without_noise(game, evaluate(game, start * _eye(len(A))), _DOUBLINGS)
    if root is None:
        return None
    # With poles on the axis, rounding at last lets the doubling converge to what is no root.
    terms = abs(Q.rounded()) + abs(root.P.rounded()) @ abs(root.A.rounded())
    allowed = _RELATIVE_RESIDUAL * np.diag(terms) + _ABSOLUTE_RESIDUAL
    return root.P if (abs(np.diag(root.G.rounded())) < allowed).all() else None


def _closed_loop(plant: Blocks, controller: list[np.ndarray]) -> dict[str, Wide]:
    x, (A, B, C, D) = {k: Wide(X) for k, X in plant.items()}, map(Wide, controller)
    closing = (_eye(len(C)) - D @ x["Dyu"]).inverse()
    # The control and the measurement, as functions of x, of the controller's state and of w.
    u = [closing @ X for X in (D @ x["Cy"], C, D @ x["Dyw"])]
    y = [x["Cy"] + x["Dyu"] @ u[0], x["Dyu"] @ u[1], x["Dyw"] + x["Dyu"] @ u[2]]
    return {
        "A": _joined([[x["A"] + x["Bu"] @ u[0], x["Bu"] @ u[1]], [B @ y[0], A + B @ y[1]]]),
        "Bw": _joined([[x["Bw"] + x["Bu"] @ u[2]], [B @ y[2]]]),
        "Cz": _joined([[x["Cz"] + x["Dzu"] @ u[0], x["Dzu"] @ u[1]]]),
        "Dzw": x["Dzw"] + x["Dzu"] @ u[2],
    }


def h2_norm(plant: Blocks, controller: list[np.ndarray], discrete: bool) -> float:
    """That of a stable loop. In continuous time its feedthrough is left out."""
    A, B, C, D = _closed_loop(plant, controller).values()
    game = Game(A, 0 * B, [], [], C.T @ C, 0 * B.T, _eye(len(B.T)), 0, discrete)
    root = without_noise(game, evaluate(game, 0 * A), _DOUBLINGS)
    assert root is not None
    return np.trace((B.T @ root.P @ B + int(discrete) * D.T @ D).rounded()) ** 0.5


def keeps_its_gain(
    plant: Blocks, controller: list[np.ndarray], gamma: float, discrete: bool
) -> bool:
    """Whether the loop is stable with a gain below gamma, by the bounded real lemma."""
    loop = _closed_loop(plant, controller)
    A, B, C, D = (_in_continuous_time(loop) if discrete else loop).values()
    room = gamma * (gamma * _eye(len(D.T))) - D.T @ D
    return (
        _is_positive_definite(room)
        and _root(A, 0 * B, C.T @ C, 0 * B.T, room, 0) is not None
        and _root(A, B, C.T @ C, D.T @ C, -1 * room, 0) is not None
    )


def _control_root(x: list[Wide], gamma: float) -> Wide | None:
    """The X of Glover and Doyle, made just definite, if it exists and is semidefinite."""
    A, Bw, Bu, Cz, Dzw, Dzu = x
    R11, R12, R22 = Dzw.T @ Dzw - gamma * (gamma * _eye(len(Dzw.T))), Dzw.T @ Dzu, Dzu.T @ Dzu
    if not _is_positive_definite(R12 @ R22.solve(R12.T) - R11):
        return None
    S, R = _joined([[Dzw, Dzu]]).T @ Cz, _joined([[R11, R12], [R12.T, R22]])
    X = _root(A, _joined([[Bw, Bu]]), Cz.T @ Cz, S, R, 1)
    if X is None:
        return None
    X = X + _ROUNDING * (1 + X.norm()) * _eye(len(X))
    return X if _is_positive_definite(X) else None


def is_attainable(plant: Blocks, gamma: float, discrete: bool) -> bool:
    """Whether some controller for a regular plant attains gamma (Glover and Doyle, 1988)."""
    x = {name: Wide(X) for name, X in plant.items()}
    x = _in_continuous_time(x) if discrete else x
    X = _control_root([x[name] for name in ("A", "Bw", "Bu", "Cz", "Dzw", "Dzu")], gamma)
    Y = _control_root([x[name].T for name in ("A", "Cz", "Cy", "Bw", "Dzw", "Dyw")], gamma)
    return bool(X and Y and _is_positive_definite(gamma * (gamma * X.inverse()) - Y))
