"""Regulators whose blocks were computed from the user's data.

Rounding such a block would change the data, and so an ill-conditioned solution. Here the blocks are
in double-double, and the solver refines and certifies its result against their exact values.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._game.game import Game
from .._linalg.precise import Precise
from .._primitives.double_double import DoubleDouble
from .._runtime.sharding import broadcast
from .._solution.solution import Solution
from .methods.auto import Auto
from .methods.method import Method
from .solve import solve_without_raising


class Regulator(NamedTuple):
    game: Game  # of the rounded blocks
    low: Array | None  # their rounding errors, as [A B; Q S'; S R]

    @classmethod
    def of(
        cls, A: Precise, B: Precise, Q: Precise, R: Precise, S: Precise | None, discrete: bool
    ) -> "Regulator":
        """The regulator of these blocks, whose leading axes broadcast. S is m x n."""
        blocks = {"A": A, "B2": B, "Q": Q, "R22": R} | ({} if S is None else {"S2": S})
        high = {k: X.high if isinstance(X, DoubleDouble) else X for k, X in blocks.items()}
        low = {k: X.low for k, X in blocks.items() if isinstance(X, DoubleDouble)}
        game = Game(**high, discrete=discrete)
        if not low:
            return cls(game, None)
        rank, (n, m) = max(X.ndim for X in high.values()), high["B2"].shape[-2:]
        shapes = {"A": (n, n), "B2": (n, m), "Q": (n, n), "R22": (m, m), "S2": (m, n)}
        low = {k: jnp.zeros(shape, game.A.dtype) for k, shape in shapes.items()} | low
        x: dict[str, Any] = broadcast(jax.tree.map(lambda X: lax.broadcast_to_rank(X, rank), low))
        Q, R = ((x[k] + x[k].mT) / 2 for k in ("Q", "R22"))
        layout: Any = [[x["A"], x["B2"]], [Q, x["S2"].mT], [x["S2"], R]]
        return cls(game, jnp.block(layout))

    def merged(self) -> "Regulator":
        """The regulator with the errors added to its blocks, which are now of a wider type."""
        game, low = self
        if low is None:
            return self
        n = game.A.shape[-1]
        (A, B), (Q, _), (S, R) = (jnp.split(X, [n], -1) for X in jnp.split(low, [n, 2 * n], -2))
        pairs = (game.A, A), (game.B2, B), (game.Q, Q), (game.R22, R), (game.S2, S)
        sums: Any = (X if X is None else lax.broadcast_to_rank(X, Y.ndim) + Y for X, Y in pairs)
        A, B, Q, R, S = sums
        return Regulator.of(A, B, Q, R, S, game.discrete)

    def solve(self, method: Method | None = None, signs: bool = True) -> Solution:
        """As `solve_without_raising`."""
        return solve_without_raising(
            self.game, Auto() if method is None else method, None, signs, self.low
        )
