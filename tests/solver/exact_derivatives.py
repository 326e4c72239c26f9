"""First derivatives of P and K in 256-bit arithmetic, by Kronecker products."""

import flint
import numpy as np

from benchmarks.survey import exact
from benchmarks.survey.exact import Wide


class Derivatives:
    """Those of one game, in the blocks A, B, Q and R with both players side by side."""

    def __init__(self, game: exact.Game, P: Wide):
        self.n = n = len(P)
        self.game, self.at = game, (at := exact.evaluate(game, P))
        self.eye = eye = Wide(np.eye(n))
        # What multiplies P on the right in S(P) + R(P) K, after B'.
        self.ahead = at.A if game.discrete else eye
        sides = [(at.A, self.ahead), (-1 * eye, eye) if game.discrete else (eye, at.A)]
        system = flint.arb_mat(n * n, n * n)
        for U, V in [*sides, *zip(at.C, at.C, strict=True)]:
            U, V = U.T.entries.tolist(), V.T.entries.tolist()
            system += flint.arb_mat([[u * v for u in Ui for v in Vj] for Ui in U for Vj in V])
        self.system = Wide(system)

    def _solve(self, system: Wide, M: Wide) -> Wide:
        X = system.solve(Wide(flint.arb_mat(self.n**2, 1, M.symmetric().entries.entries())))
        return -1 * Wide(flint.arb_mat(self.n, self.n, X.entries.entries()))

    def tangent(self, changes):
        """dP and dK, for the changes of some blocks by name."""
        game, at = self.game, self.at
        dA, dB, dQ, dR = (
            Wide(changes[k]) if k in changes else 0 * getattr(game, k) for k in "ABQR"
        )
        moved, dR = at.P @ (dA + dB @ at.K), dR.symmetric()
        dP = self._solve(self.system, dQ + at.K.T @ dR @ at.K + 2 * self.ahead.T @ moved)
        dE = dR @ at.K + (dB.T @ at.P + game.B.T @ dP) @ self.ahead
        dE += game.discrete * game.B.T @ moved
        for C, D in zip(at.C, game.D, strict=True):
            dE += D.T @ dP @ C
        return dP.rounded(), -at.R.solve(dE).rounded()

    def gradient(self, of_P, of_K):
        """That of <of_P, P> + <of_K, K>, by name."""
        game, at = self.game, self.at
        of_E = -1 * at.R.solve(Wide(of_K))
        M = Wide(of_P) + game.B @ of_E @ self.ahead.T
        for C, D in zip(at.C, game.D, strict=True):
            M += D @ of_E @ C.T
        Y = self._solve(self.system.T, M)
        A = at.P @ (2 * self.ahead @ Y + game.discrete * game.B @ of_E)
        B, R = A @ at.K.T + at.P @ self.ahead @ of_E.T, ((at.K @ Y + of_E) @ at.K.T).symmetric()
        return {name: X.rounded() for name, X in zip("ABQR", (A, B, Y, R), strict=True)}
