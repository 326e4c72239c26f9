"""What a solve returns, and the error that holds it when a game fails."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._pickles import restore
from .._runtime.exporting import exportable
from .._runtime.indexing import Indexable, ranks_beyond
from .messages import UNKNOWN, Messages, with_advice
from .status import Status

# A message lists this many of the failed games for each cause.
_LISTED = 5
# The fields that only a game with offsets, additive noise or a discount has.
OFFSETS = ("k1", "k2", "p", "c", "average_cost")


def describe(statuses: np.ndarray, explain: Callable[[Status], str]) -> str:
    """The message for one game, or for a batch a list of the failed games and their causes."""
    if statuses.ndim == 0:
        return explain(Status(int(statuses)))
    failed = statuses != Status.SUCCESS
    if not failed.any():
        return f"All {statuses.size} games were solved and passed the certificate."
    lines = [f"{failed.sum()} of {statuses.size} games failed."]
    for code in np.unique(statuses[failed]):
        places = np.argwhere(statuses == code).tolist()
        shown = ", ".join(str(p[0] if len(p) == 1 else tuple(p)) for p in places[:_LISTED])
        more = f" and {len(places) - _LISTED} more" if len(places) > _LISTED else ""
        noun = "Game" if len(places) == 1 else "Games"
        lines.append(f"{noun} {shown}{more}: {explain(Status(int(code)))}")
    return "\n".join(lines)


@exportable
class Solution(Indexable, eqx.Module):
    """A saddle point: u1 = K1 x + k1 and u2 = K2 x + k2, with the value x'Px + 2p'x + c.

    Every field has the game's batch axes in front. A failed game has NaN in its value and
    strategies. The last five fields are `None` unless the game has offsets, additive noise or a
    discount.

    Attributes:
        P: The stabilizing solution of the Riccati equation, n x n.
        K1: Player 1's gain, m1 x n. It has no rows if the player is absent.
        K2: Player 2's gain, m2 x n. It has no rows if the player is absent.
        success: Whether P passed the certificate.
        status: A `Status`, as an integer.
        residual: The norm of G(P) relative to the size of its terms, after balancing.
        steps: How many times P was updated.
        k1: Player 1's constant term, a vector of m1 entries.
        k2: Player 2's constant term, a vector of m2 entries.
        p: The linear term of the value, a vector of n entries.
        c: The value of the state 0. Without a discount it is set to 0, so that the value measures
            the cost of a start at x against one at 0.
        average_cost: The long-run cost of these strategies for each unit of time, without any
            discount. It is NaN if the loop is not stable without the discount, or its cost could
            not be certified.

    Example:
        >>> import gtare_jax as gt
        >>> solutions = gt.solve(gt.Game(A=0.0, B2=[[[1.0]], [[0.0]]], Q=4.0, R22=1.0), throw=False)
        >>> print(solutions.success, f"{solutions[0].P[0, 0]:.2f}")
        [ True False] 2.00
    """

    P: Float[Array, "*batch n n"]
    K1: Float[Array, "*batch m1 n"]
    K2: Float[Array, "*batch m2 n"]
    success: Bool[Array, "*batch"]
    status: Int[Array, "*batch"]
    residual: Float[Array, "*batch"]
    steps: Int[Array, "*batch"]
    _messages: Messages = eqx.field(static=True, default=UNKNOWN, kw_only=True, repr=False)
    k1: Float[Array, "*batch m1"] | None = None
    k2: Float[Array, "*batch m2"] | None = None
    p: Float[Array, "*batch n"] | None = None
    c: Float[Array, "*batch"] | None = None
    average_cost: Float[Array, "*batch"] | None = None

    def _ranks(self) -> dict[str, int]:
        return ranks_beyond(self.status, vars(self))

    __setstate__ = restore

    def _explain(self, status: Status, detail: str = "") -> str:
        players = (name for name, K in (("B1", self.K1), ("B2", self.K2)) if K.shape[-2])
        messages = self._messages if self._messages.given else Messages(players, None)
        return with_advice(messages.of(status.name) + detail, status.name, self.P.dtype)

    @property
    def message(self) -> str:
        """The cause and the remedy, in words. Read it outside `jit`."""
        return describe(np.asarray(self.status), self._explain)


def with_messages(solution: Solution, messages: Messages) -> Solution:
    return dataclasses.replace(solution, _messages=messages)


class SolveError(np.linalg.LinAlgError):
    """The error that is raised when a game is not solved. It is a `numpy.linalg.LinAlgError`.

    Args:
        message: The cause and the remedy.
        solution: The `Solution`, which is kept as the attribute `solution`. It holds any games of
            the batch that were solved. It is `None` if the call gives no solution.

    Example:
        >>> import gtare_jax as gt
        >>> try:
        ...     gt.solve(gt.Game(A=1.0, B2=0.0, Q=1.0, R22=1.0))
        ... except gt.SolveError as error:
        ...     print(gt.Status(int(error.solution.status)).name)
        NOT_STABILIZED
    """

    def __init__(self, message: str, solution: Solution | None = None) -> None:
        super().__init__(message)
        self.solution = solution
