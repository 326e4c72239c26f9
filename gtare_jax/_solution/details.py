"""Details that an error message can add outside `jit`, where the data can be read."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np
from jaxtyping import Array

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
    A, *columns = (
        np.broadcast_to(np.asarray(X, float), status.shape + X.shape[-2:])[place]
        for X in (A, *inputs)
    )
    pole = _fixed_pole(A, np.hstack([A[:, :0], *columns]), eps, discrete)
    if pole is None:
        return ""
    where = f"In game {place[0] if len(place) == 1 else place}, no" if place else "No"
    # After a short step, all discrete poles are close to 1.
    real = f"{pole.real:.{7 if discrete else 4}g}"
    poles = f"poles at {real} +- {pole.imag:.4g}i" if pole.imag else f"pole at {real}"
    fault = "input can move" if cause == Status.NOT_STABILIZED else "measurement can see"
    return f" {where} {fault} the {poles}."


def detailed(
    solution: Explained,
    given: Mapping[str, Any],
    A: Array,
    *inputs: Array | None,
    transposed: tuple[Array, Array] | None = None,
) -> Callable[[Status], str]:
    """The function that gives an error's message, from the user's blocks, A and its input matrices.

    For a system with a measurement C, `transposed` holds A' and C'.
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
        return solution._explain(status, detail)

    return explain
