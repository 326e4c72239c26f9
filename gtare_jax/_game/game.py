"""The game as users state it."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from .._pickles import restore
from .._runtime.exporting import exportable
from .._runtime.indexing import Indexable
from .affine import TERMS, check_covariance
from .arrays import as_operand, as_switch, on_device, require, warn_if_asymmetric
from .discount import check_discount, refuse_both
from .shapes import Block, conform, refuse_ambiguous_noise

# In this order each block is checked against the sizes that the ones before it set.
BLOCKS = {
    "A": Block("n", "n"),
    "Q": Block("n", "n"),
    "B1": Block("n", "m1"),
    "B2": Block("n", "m2"),
    "R11": Block("m1", "m1"),
    "R22": Block("m2", "m2"),
    "C": Block("n", "n", noise=True),
    "D1": Block("n", "m1", noise=True),
    "D2": Block("n", "m2", noise=True),
    "S1": Block("m1", "n"),
    "S2": Block("m2", "n"),
    "R12": Block("m1", "m2"),
}
FIELDS = BLOCKS | TERMS


def _check_players(given: Mapping[str, Any]) -> None:
    """Refuse a player who has some blocks, but lacks inputs or a weight for them."""
    for B, D, R, S in (("B1", "D1", "R11", "S1"), ("B2", "D2", "R22", "S2")):
        if B in given and R not in given and D not in given:
            raise ValueError(f"{B} is given without {R}: the player's inputs need a weight.")
        if B not in given and D not in given:
            for name in (R, S, "R12", f"qu{B[1]}"):
                if name in given:
                    raise ValueError(f"{name} is given without {B}: the player has no inputs.")


@exportable
class Game(Indexable, eqx.Module):
    """A zero-sum linear-quadratic stochastic game.

        dx = (A x + B u + bias) dt + sum_l (C_l x + D_l u + sigma_l) dw_l + dv
        J  = E integral of discount^t (x'Qx + 2 u'Sx + u'Ru + 2 qx'x + 2 qu'u + q0) dt

    with u = [u1; u2], B = [B1 B2], D_l = [D1_l D2_l], S = [S1; S2], qu = [qu1; qu2] and
    R = [[R11, R12], [R12', R22]]. The noise dv has the covariance W dt. Player 1 maximizes J and
    player 2 minimizes it. An omitted block is zero: leave out B1 and R11 for LQR.

    With `discrete`, J is a sum over steps, and for independent w_l of mean 0 and variance 1

        x+ = A x + B u + bias + sum_l (C_l x + D_l u + sigma_l) w_l + v.

    Leading axes are batch axes, and broadcast across blocks. A scalar may stand for a 1 x 1
    block, a vector for a single row or column, and one matrix for a single noise channel. Only
    the symmetric parts of Q, R11, R22 and W count.

    Args:
        A: The state matrix, n x n.
        Q: The weight on the state, n x n.
        B1: Player 1's input matrix, n x m1.
        B2: Player 2's input matrix, n x m2.
        R11: The weight on player 1's inputs, m1 x m1. It is usually negative definite.
        R22: The weight on player 2's inputs, m2 x m2. It is usually positive definite.
        C: The noise that grows with the state, r x n x n.
        D1: The noise that grows with player 1's inputs, r x n x m1.
        D2: The noise that grows with player 2's inputs, r x n x m2.
        S1: The cross weight of player 1's inputs and the state, m1 x n.
        S2: The cross weight of player 2's inputs and the state, m2 x n.
        R12: The cross weight of the two players' inputs, m1 x m2.
        discrete: Whether time is discrete. Every function of the game obeys it.
        bias: The constant term of the dynamics, a vector of n entries.
        qx: The linear weight on the state, a vector of n entries.
        qu1: The linear weight on player 1's inputs, a vector of m1 entries.
        qu2: The linear weight on player 2's inputs, a vector of m2 entries.
        W: The covariance of additive noise that is independent of the rest, n x n.
        sigma: Additive noise on the channels of C, r x n.
        discount: The factor for one unit of time, or one step, in (0, 1].
        q0: The constant in the running cost, such as x_ref'Q x_ref in a tracking cost.
        discount_rate: The rate rho >= 0, in place of `discount=exp(-rho)`. That factor rounds to 1
            if the unit of time is short.

    Raises:
        ValueError: A block has the wrong shape, W is not positive semidefinite, the discount is
            outside (0, 1], or its rate is negative. Traced values are not checked until they are
            used, and then give the status `INVALID_INPUT`. A `discount` is also refused if the
            game's type would change its rate by over 0.1%.
        TypeError: A block does not hold real numbers.

    Example:
        >>> import gtare_jax as gt
        >>> game = gt.Game(A=0.0, B2=1.0, Q=1.0, R22=1.0, qx=-3.0)  # it tracks x = 3
        >>> print(f"{gt.solve(game).k2[0]:.3f}")
        3.000
    """

    A: Float[Array, "*batch n n"]
    Q: Float[Array, "*batch n n"]
    B1: Float[Array, "*batch n m1"] | None
    B2: Float[Array, "*batch n m2"] | None
    R11: Float[Array, "*batch m1 m1"] | None
    R22: Float[Array, "*batch m2 m2"] | None
    C: Float[Array, "*batch r n n"] | None
    D1: Float[Array, "*batch r n m1"] | None
    D2: Float[Array, "*batch r n m2"] | None
    S1: Float[Array, "*batch m1 n"] | None
    S2: Float[Array, "*batch m2 n"] | None
    R12: Float[Array, "*batch m1 m2"] | None
    discrete: bool = eqx.field(static=True, default=False)
    bias: Float[Array, "*batch n"] | None = None
    qx: Float[Array, "*batch n"] | None = None
    qu1: Float[Array, "*batch m1"] | None = None
    qu2: Float[Array, "*batch m2"] | None = None
    W: Float[Array, "*batch n n"] | None = None
    sigma: Float[Array, "*batch r n"] | None = None
    discount: Float[Array, "*batch"] | None = None
    q0: Float[Array, "*batch"] | None = None
    discount_rate: Float[Array, "*batch"] | None = None

    def __init__(
        self,
        *,
        A: Any,
        Q: Any,
        B1: Any = None,
        B2: Any = None,
        R11: Any = None,
        R22: Any = None,
        C: Any = None,
        D1: Any = None,
        D2: Any = None,
        S1: Any = None,
        S2: Any = None,
        R12: Any = None,
        discrete: bool = False,
        bias: Any = None,
        qx: Any = None,
        qu1: Any = None,
        qu2: Any = None,
        W: Any = None,
        sigma: Any = None,
        discount: Any = None,
        q0: Any = None,
        discount_rate: Any = None,
    ) -> None:
        values = dict(zip(BLOCKS, (A, Q, B1, B2, R11, R22, C, D1, D2, S1, S2, R12), strict=True))
        terms = bias, qx, qu1, qu2, W, sigma, discount, q0, discount_rate
        values |= dict(zip(TERMS, terms, strict=True))
        require(values, "A", "Q")
        discrete = as_switch("discrete", discrete)
        _check_players({name: X for name, X in values.items() if X is not None})
        arrays, _ = conform(values, FIELDS)
        refuse_ambiguous_noise(arrays, FIELDS)
        for name in ("Q", "R11", "R22", "W"):
            if name in arrays:
                warn_if_asymmetric(name, arrays[name])
        if discount is not None or discount_rate is not None:
            refuse_both(arrays)
            check_discount(arrays, as_operand("discount", discount))
        if "W" in arrays:
            check_covariance("W", arrays["W"], "For noise G dw, pass W = G G'.")
        # Equinox's checks of each assignment would take as long as solving a small game.
        vars(self).update(dict.fromkeys(FIELDS) | on_device(arrays), discrete=discrete)

    def _ranks(self) -> dict[str, int]:
        return {name: block.rank for name, block in FIELDS.items()}

    __setstate__ = restore


def blocks_of(game: Game) -> dict[str, Array]:
    """The blocks and terms that are present."""
    if not isinstance(game, Game):
        raise TypeError(f"Expected a Game, as in Game(A=A, Q=Q, ...); got {type(game).__name__}.")
    fields = vars(game)
    return {name: X for name in FIELDS if (X := fields[name]) is not None}


def has_terms(game: Game) -> bool:
    """Whether the game has offsets, additive noise or a discount."""
    fields = vars(game)
    return any(fields[name] is not None for name in TERMS)
