"""What happened to a game, and what to do about it."""

import enum

import numpy as np
from numpy.typing import DTypeLike


class Status(enum.IntEnum):
    """The outcome for one game. It says what was observed, and claims no more.

    `Solution.status` holds these as integers, so `sol.status == Status.SUCCESS` works under
    `jit` and on batches. The numbers are stored in files and never change.
    """

    SUCCESS = 0
    NONFINITE_INPUT = 1
    R11_NOT_NEGATIVE = 2
    R22_NOT_POSITIVE = 3
    NOT_STABILIZED = 4
    NO_SOLUTION_FOUND = 5
    CRITICAL = 6
    DIVERGED = 7
    STEP_LIMIT = 8
    PRECISION_EXHAUSTED = 9
    SINGULAR_WEIGHT = 10
    LEVEL_NOT_ATTAINED = 11
    NEEDS_FALLBACK = 12

    @property
    def message(self) -> str:
        """The cause and the remedy."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.SUCCESS: "Solved: P passed the certificate.",
    Status.NONFINITE_INPUT: (
        "A coefficient is not finite: look for NaN or infinity where the blocks are computed."
    ),
    Status.R11_NOT_NEGATIVE: (
        "R11 + sum D1'P D1 is not negative definite. Player 1 maximizes, so its weight carries "
        "a minus sign: pass R11 = -gamma**2 * I, not gamma**2 * I. If B1 is your control, swap "
        "the players: the minimizer takes B2 and R22. If R11 is negative definite already, the "
        "noise D1 outweighs it: make R11 more negative (raise gamma)."
    ),
    Status.R22_NOT_POSITIVE: (
        "R22 + sum D2'P D2 is not positive definite. Player 2 minimizes, so each of its inputs "
        "needs a positive weight: check the sign of R22, and if it is singular add a small "
        "multiple of the identity. If B2 is a disturbance, pass it as B1 with R11."
    ),
    Status.NOT_STABILIZED: (
        "No stabilizing feedback was found. Check that the inputs reach every mode of A that is "
        "unstable or on the imaginary axis (the plant must be stabilizable), and that the noise "
        "is not too strong for any feedback."
    ),
    Status.NO_SOLUTION_FOUND: (
        "No stabilizing solution was found: the search ended on a root that is not real. Either "
        "player 1 is too strong, so make R11 more negative (raise gamma), or the cost has no "
        "lower bound, so check that Q - S2' R22^-1 S2 is positive semidefinite."
    ),
    Status.CRITICAL: (
        "The problem is critical: within rounding, the closed loop has a pole on the imaginary "
        "axis. Give every undamped mode some weight (add a small multiple of the identity to "
        "Q), or move R11 away from its limit (raise gamma)."
    ),
    Status.DIVERGED: (
        "The iteration diverged. The game may have no stabilizing solution, or lie outside this "
        "method's reach: the default method, Auto(), needs no start and tells the two apart."
    ),
    Status.STEP_LIMIT: (
        "The step limit was reached before P passed the certificate: raise max_steps."
    ),
    Status.PRECISION_EXHAUSTED: (
        "Precision is exhausted: the problem is too ill-conditioned for P to be certified. Look "
        "for a nearly uncontrollable unstable mode or rates far apart, or loosen rtol."
    ),
    Status.SINGULAR_WEIGHT: (
        "The weight on the inputs is singular, so some input is free and the gain is unbounded: "
        "add a small multiple of the identity to it."
    ),
    Status.LEVEL_NOT_ATTAINED: (
        "The game has a stabilizing solution, but K2 does not stabilize the plant on its own, "
        "so it does not attain this gamma: raise gamma, or call hinf.optimal_gamma."
    ),
    Status.NEEDS_FALLBACK: (
        "The first stage did not certify this game, and Auto(fallback=False) leaves out the later "
        "ones. Use Auto() to solve it, or to learn why it has no solution."
    ),
}

_USE_FLOAT64 = 'call jax.config.update("jax_enable_x64", True) at start-up and pass float64 arrays.'
_NEARLY_SINGULAR = "If the weight is only nearly singular, float64 may cure this"
_FLOAT32_ADVICE = {
    Status.NONFINITE_INPUT: "A number above 3e38 is infinite in float32, but not in float64",
    Status.R11_NOT_NEGATIVE: _NEARLY_SINGULAR,
    Status.R22_NOT_POSITIVE: _NEARLY_SINGULAR,
    Status.SINGULAR_WEIGHT: _NEARLY_SINGULAR,
}


def explain(status: Status, dtype: DTypeLike, message: str | None = None) -> str:
    """The status's message, or the one given, and in float32 how to get more precision."""
    message = message or status.message
    if status == Status.SUCCESS or np.dtype(dtype) != np.float32:
        return message
    advice = _FLOAT32_ADVICE.get(status, "This ran in float32, and float64 may cure it")
    return f"{message} {advice}: {_USE_FLOAT64}"
