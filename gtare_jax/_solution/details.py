"""Details that an error message can add outside `jit`, where the data can be read."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np
from jaxtyping import Array

from .._game.game import Game, blocks_of
from .._runtime.concrete import is_concrete
from .messages import Messages
from .status import Status


class Explained(Protocol):
    """A result that can put its statuses into words."""

    @property
    def status(self) -> Array: ...

    @property
    def _messages(self) -> Messages: ...

    def _explain(self, status: Status, detail: str = "") -> str: ...


def _fixed_pole(A: np.ndarray, B: np.ndarray, eps: float, discrete: bool) -> complex | None:
    """The unstable or marginal pole that is nearest to uncontrollable, if it is very near.

    The solver has already found that such a pole exists. This only names it, and uses SciPy so that
    raising an error compiles nothing.
    """
    from scipy.linalg import eig, matrix_balance

    A, (state, _) = matrix_balance(A - discrete * np.eye(len(A)), permute=False, separate=True)
    B, size = B / state[:, None], np.linalg.norm(A) or 1
    B /= np.maximum(np.linalg.norm(B, axis=0), np.finfo(float).tiny)
    # Random feedback moves every controllable pole, and so separates a repeated one.
    gain = np.random.default_rng(0).standard_normal(B.T.shape) / len(A)
    poles, left = eig(A / size + B @ gain, left=True, right=False)[:2]
    decay = -np.real(poles) - discrete * size * abs(poles) ** 2 / 2
    reach = np.linalg.norm(left.conj().T @ B, axis=1) + np.maximum(decay, 0)
    if reach.min() > eps ** (1 / 3):
        return None
    pole = complex(poles[reach.argmin()])
    # A repeated pole is only accurate to sqrt(eps), so smaller parts count as zero.
    real, imaginary = (size * x * (abs(x) > eps**0.5) for x in (pole.real, abs(pole.imag)))
    return complex(real + discrete, imaginary)


def _critical_pole(blocks: Mapping[str, np.ndarray], eps: float, discrete: bool) -> complex | None:
    """The eigenvalue of a game's extended pencil that lies on the stability boundary, if any."""
    from scipy.linalg import block_diag, eigvals

    A, B, Q, R, S = (blocks[name] for name in "ABQRS")
    eye, zero = np.eye(len(A)), np.zeros_like(A)
    if discrete:
        M = np.block([[A, zero, B], [Q, -eye, S.T], [S, 0 * S, R]])
        N = np.block([[eye, zero, 0 * B], [zero, -A.T, 0 * B], [0 * S, -B.T, 0 * R]])
    else:
        M, N = np.block([[A, zero, B], [-Q, -A.T, -S.T], [S, B.T, R]]), block_diag(eye, eye, 0 * R)
    poles = eigvals(M, N)
    poles = poles[np.isfinite(poles)]
    size = 1 if discrete else np.linalg.norm(A) or 1
    margins = abs(abs(poles) - 1 if discrete else np.real(poles)) / size
    if not (margins < eps ** (1 / 3)).any():
        return None
    pole = complex(poles[margins.argmin()])
    imaginary = abs(pole.imag) * (abs(pole.imag) > eps ** (1 / 3) * size)
    return complex(pole.real / abs(pole) if discrete else 0, imaginary)


def _in_words(noun: str, pole: complex, digits: int) -> str:
    real = f"{pole.real:.{digits}g}"
    return f"{noun}s at {real} +- {pole.imag:.4g}i" if pole.imag else f"{noun} at {real}"


def _name_the_zero(solution: Explained, game: Game) -> str:
    """Where a regulator without noise is critical. Its loop has a pole at a zero of its plant."""
    given = blocks_of(game)
    if not (
        {"B2", "R22"} <= given.keys() <= {"A", "B2", "Q", "R22", "S2"}
        and all(map(is_concrete, (solution.status, *given.values())))
    ):
        return ""
    status = np.asarray(solution.status)
    place = tuple(np.argwhere(status == Status.CRITICAL)[0].tolist())
    blocks = {name[0]: _member(X, status, place) for name, X in given.items()}
    eps = float(np.finfo(game.A.dtype).eps)
    zero = _critical_pole({"S": 0 * blocks["B"].T} | blocks, eps, game.discrete)
    if zero is None:
        return ""
    where = f"In game {place[0] if len(place) == 1 else place}, the" if place else "The"
    return f" {where} cause is the {_in_words('zero', zero, 4)}."


def _member(X: Any, status: np.ndarray, place: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(np.asarray(X, float), status.shape + X.shape[-2:])[place]


def _name_the_pole(solution: Explained, cause: Status, A: Any, *inputs: Any) -> str:
    inputs = tuple(B for B in inputs if B is not None)
    # With a discount, some unstable poles need not be moved.
    if solution._messages.any("discount", "discount_rate") or not all(
        map(is_concrete, (solution.status, A, *inputs))
    ):
        return ""
    status, discrete = np.asarray(solution.status), bool(solution._messages.discrete)
    place = tuple(np.argwhere(status == cause)[0].tolist())
    eps = float(np.finfo(A.dtype).eps)
    A, *columns = (_member(X, status, place) for X in (A, *inputs))
    pole = _fixed_pole(A, np.hstack([A[:, :0], *columns]), eps, discrete)
    if pole is None:
        return ""
    where = f"In game {place[0] if len(place) == 1 else place}, no" if place else "No"
    # After a short step, all discrete poles are close to 1.
    poles = _in_words("pole", pole, 7 if discrete else 4)
    fault = "input can move" if cause == Status.NOT_STABILIZED else "measurement can see"
    return f" {where} {fault} the {poles}."


def detailed(
    solution: Explained,
    given: Mapping[str, Any],
    A: Array,
    *inputs: Array | None,
    transposed: tuple[Array, Array] | None = None,
    game: Game | None = None,
) -> Callable[[Status], str]:
    """The function that gives an error's message, from the user's blocks, A and its input matrices.

    For a system with a measurement C, `transposed` holds A' and C'. With the `game`, the message
    also says where a critical regulator is critical.
    """

    def explain(status: Status) -> str:
        detail = ""
        if status == Status.NONFINITE_INPUT:
            readable = {name: np.asarray(X) for name, X in given.items() if is_concrete(X)}
            culprits = [name for name, X in readable.items() if not np.isfinite(X).all()]
            detail = f" Found in {', '.join(culprits)}." if culprits else ""
        elif status == Status.NOT_STABILIZED:
            detail = _name_the_pole(solution, status, A, *inputs)
        elif status == Status.NOT_DETECTABLE and transposed:
            detail = _name_the_pole(solution, status, *transposed)
        elif status == Status.CRITICAL and game is not None:
            detail = _name_the_zero(solution, game)
        return solution._explain(status, detail)

    return explain
