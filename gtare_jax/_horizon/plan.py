"""A plan: the value and the strategies at each time of a horizon."""

import dataclasses

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from .._game.assembly import Parts
from .._pickles import restore
from .._runtime.exporting import exportable
from .._runtime.indexing import Indexable, ranks_beyond


@dataclasses.dataclass(frozen=True)
class TimeAxis:
    """Whether a plan's game had an axis for time, if that is known.

    All compare equal, so that plans are one kind of pytree however they were made.
    """

    present: bool | None = dataclasses.field(compare=False, default=None)


@exportable
class Horizon(Indexable, eqx.Module):
    """The saddle point over a finite horizon: u1 = K1[k] x + k1[k], and u2 likewise, at time k.

    Every field but `ts` has the batch axes in front. A failed game has NaN in its values and
    strategies. `k1`, `k2`, `p` and `c` are `None` unless the game has offsets, additive noise or a
    discount, or `p_end` is given.

    Attributes:
        P: The quadratic term of the value, times x n x n. From time k on, the value is x'P[k]x +
            2p[k]'x + c[k], discounted to that time. The last is the terminal weight.
        K1: Player 1's gains, steps x m1 x n. In discrete time there is one step fewer than there
            are times, and in continuous time there are as many.
        K2: Player 2's gains, steps x m2 x n.
        success: Whether P stayed finite, with R11(P) < 0 and R22(P) > 0, all the way, and the plan
            passed the check of its accuracy.
        status: A `Status`, as an integer.
        failed_step: The step k at which the game failed on its way back from the end, or -1. In
            continuous time that is between `ts[k]` and `ts[k + 1]`, or at the last time.
        k1: Player 1's constant terms, steps x m1.
        k2: Player 2's constant terms, steps x m2.
        p: The linear term of the value, times x n.
        c: The constant term of the value, one for each time.
        ts: The times of a continuous game, and otherwise `None`.

    Example:
        >>> import gtare_jax as gt
        >>> game = gt.Game(A=1.0, B2=1.0, Q=0.0, R22=1.0, discrete=True)
        >>> print(*(f"{P:.2f}" for P in gt.finite_horizon(game, 1.0, steps=3).P[:, 0, 0]))
        0.25 0.33 0.50 1.00
    """

    P: Float[Array, "*batch times n n"]
    K1: Float[Array, "*batch steps m1 n"]
    K2: Float[Array, "*batch steps m2 n"]
    success: Bool[Array, "*batch"]
    status: Int[Array, "*batch"]
    failed_step: Int[Array, "*batch"]
    k1: Float[Array, "*batch steps m1"] | None = None
    k2: Float[Array, "*batch steps m2"] | None = None
    p: Float[Array, "*batch times n"] | None = None
    c: Float[Array, "*batch times"] | None = None
    ts: Float[Array, " times"] | None = None
    # Only in a stored plan that has no `_game`: see `_pickles.on_its_nodes`.
    _between: Array | None = eqx.field(default=None, kw_only=True, repr=False)
    _time_axis: TimeAxis = eqx.field(static=True, default=TimeAxis(), kw_only=True, repr=False)
    # A continuous game's parts and gains, from which `rollout` finds those between the times.
    _game: Parts | None = eqx.field(default=None, kw_only=True, repr=False)

    def _ranks(self) -> dict[str, int]:
        return ranks_beyond(self.status, vars(self) | {"ts": None}) | {"_game": 3}

    __setstate__ = restore
