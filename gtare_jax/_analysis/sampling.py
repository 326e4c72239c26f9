"""The discrete game of a continuous one whose inputs are held."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._game.arrays import as_operand
from .._game.equation import Equation
from .._game.game import BLOCKS, Game, blocks_of
from .._game.parts import for_each_game
from .._linalg.exponential import flow, keeps_its_digits
from .._linalg.stacks import symmetric
from .._runtime.chunks import from_stacks, to_stacks
from .._runtime.compiling import jit_keeping
from .._runtime.concrete import is_concrete
from .._runtime.masking import only_where, where_finite


def _hold(problem: tuple[Equation, Array]) -> tuple[Array, Array]:
    """Over one step, the flow and the cost of the state [x; u], in which u is constant."""
    eq, dt = problem
    S = jnp.zeros_like(eq.B.mT) if eq.S is None else eq.S
    drift = jnp.block([[eq.A, eq.B], [jnp.zeros_like(S), jnp.zeros_like(eq.R)]])
    E, W = flow(*to_stacks((drift, dt, jnp.block([[eq.Q, S.mT], [S, eq.R]]))))
    assert W is not None
    return from_stacks((E, symmetric(W)))


@jit_keeping(32)
def _discretize(game: Game, dt: Array) -> tuple[Game, Array]:
    """The discrete game, and where in the batch the step is too long."""

    def sample(eq: Equation, extras: dict[str, Array]) -> tuple[tuple[Array, Array], Array]:
        dt = extras["dt"]
        too_long = ~from_stacks(keeps_its_digits(*to_stacks((eq.A, dt))))
        dt = only_where((dt > 0) & ~too_long, dt, jnp.nan)
        return where_finite(_hold, (eq, dt), eq.A.ndim - 2), too_long

    (E, W), too_long = for_each_game(sample, game, dt=dt[..., None, None])
    n, m1 = game.A.shape[-1], 0 if game.B1 is None else game.B1.shape[-1]
    spans = {"n": slice(n), "m1": slice(n, n + m1), "m2": slice(n + m1, None)}
    absent = {inputs for inputs, B in (("m1", game.B1), ("m2", game.B2)) if B is None}
    blocks = {
        name: (E if name[0] in "AB" else W)[..., spans[rows], spans[columns]]
        for name, (rows, columns, noise) in BLOCKS.items()
        if not noise and absent.isdisjoint((rows, columns))
    }
    return Game(**blocks, discrete=True), too_long


def discretize(game: Game, dt: Any) -> Game:
    """The discrete game of a continuous one whose inputs are held for the time `dt`.

    It is exact: the sum of the new cost is the integral of the old, so it has cross weights
    even if the old one has none. A may be stiff or singular, and `dt` long.

    Args:
        game: A continuous game without noise, or a batch.
        dt: The sampling time. Its axes are batch axes, and it has derivatives. A game whose
            data is not finite gets NaN, and so does one whose traced `dt` is refused.

    Raises:
        ValueError: `dt` is not positive, or so long that the result would lose half its digits.
            That is beyond |A| dt = 8e11 (1e9 in float32), or once a mode that has not died out
            has turned by 3e8 radians (1e4 in float32).
    """
    blocks = blocks_of(game)
    if game.discrete:
        raise ValueError("The game is discrete already.")
    if noise := [name for name, X in blocks.items() if BLOCKS[name].noise and X.size]:
        raise ValueError(
            f"A game with noise ({', '.join(noise)}) has no exact discrete form here: over a step "
            "the noise acts on a state that it has itself moved. Leave the noise out, or state "
            "the discrete game yourself. For a short step, its C and D are sqrt(dt) times these."
        )
    if dt is None:
        raise TypeError("dt is required; got None.")
    dt = as_operand("dt", dt)
    if is_concrete(dt):
        steps = np.asarray(dt)
        if (bad := ~((steps > 0) & np.isfinite(steps))).any():
            raise ValueError(f"dt must be positive and finite; got {steps[bad][0]}.")
    sampled, too_long = _discretize(game, dt)
    if is_concrete(too_long) and np.any(too_long):
        raise ValueError(
            "dt is too long for A: in this precision, exp(A dt) would lose more than half its "
            "digits. Shorten dt, use float64, or take the fastest modes out of the model."
        )
    return sampled
