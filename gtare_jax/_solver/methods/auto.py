"""The default method: a fast first stage for all games, and a fallback for those left unsolved."""

from typing import Literal

import equinox as eqx
import numpy as np

from ..._game.assembly import Parts
from ..._native.lowering import Native
from ..._pickles import restore
from ..pipeline import run_fallback, run_first_stage
from ..result import Result
from .fallback import fall_back
from .first_stage import first_stage, refinement
from .method import Method


class Auto(Method):
    """The default method, which needs no start and no assumption on the signs of Q and R22.

    In its first stage every game gets steps of the structure-preserving doubling algorithm (SDA)
    and of the Newton-Kleinman method, and where it needs them, iterative refinement in
    double-double arithmetic. Games that are still not certified go to the fallback, which repeats
    this in a basis that diagonalizes P. If that finds no root, it follows a homotopy in complex
    weights. A good `P0` saves time, and a bad one only costs time.

    Args:
        rtol: The relative error in P to certify. The default depends on the dtype and on n.
        max_steps: The most updates of P, in the first stage and the fallback together.
        native: The engine, for derivatives too. `None` takes the C++ engine on a CPU, generated
            kernels on an NVIDIA GPU, and plain XLA where neither can run. `True` insists on the C++
            engine, `"kernels"` insists on generated kernels, and `False` uses plain XLA.
        fallback: `False` leaves out the fallback, which saves compile time without the C++
            engine. A game that needs it fails with `Status.NEEDS_FALLBACK`. Derivatives then do
            without a change of basis, and those of an ill-conditioned game are not checked.

    Raises:
        ValueError: An option has an impossible value.

    Example:
        >>> import gtare_jax as gt
        >>> game = gt.Game(A=0.0, B2=1.0, Q=4.0, R22=1.0)
        >>> print(f"{gt.solve(game, gt.Auto(rtol=1e-3)).P[0, 0]:.2f}")
        2.00
    """

    native: bool | Literal["kernels"] | None = eqx.field(static=True, default=None)
    fallback: bool = eqx.field(static=True, default=True)

    def __check_init__(self) -> None:
        named = isinstance(self.native, str) and self.native == "kernels"
        if not (named or isinstance(self.native, bool | np.bool_ | None)):
            raise ValueError(f"native must be True, False, 'kernels' or None; got {self.native!r}.")
        if not isinstance(self.fallback, bool | np.bool_):
            raise ValueError(f"fallback must be True or False; got {self.fallback!r}.")

    __setstate__ = restore

    @property
    def _native(self) -> Native:
        return bool(self.native) if isinstance(self.native, np.bool_) else self.native

    @property
    def _uses_fallback(self) -> bool:
        return bool(self.fallback)

    def _first_stage(self, signs: bool, parts: Parts) -> Result:
        return run_first_stage("first_stage", first_stage, refinement, self, signs, parts)

    def _fallback(self, signs: bool, parts: Parts, last: Result) -> Result:
        return run_fallback(fall_back, self, signs, parts, last) if self.fallback else last

    def _default_steps(self, bits: int) -> int:
        # This exceeds the limits of all passes together, so that a failure reports its own cause
        # and not the step limit.
        return 700 + 6 * bits
