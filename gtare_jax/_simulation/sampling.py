"""The discrete game of a continuous one whose inputs are held."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._game.affine import are_impossible, has_offsets, homogeneous
from .._game.arrays import as_operand
from .._game.assembly import Parts, equation_from, whole_parts
from .._game.game import BLOCKS, Game, blocks_of
from .._linalg.exponential import flow, is_exponential_accurate
from .._primitives.extrema import maximum
from .._primitives.matrices import eye_like
from .._primitives.products import matmul
from .._primitives.stacks import symmetric
from .._runtime.chunks import from_stacks, to_stacks
from .._runtime.compiling import jit_with_bounded_cache
from .._runtime.concrete import is_concrete
from .._runtime.masking import all_finite, only_where
from .._runtime.sharding import broadcast, on_each_device
from .._solver.offsets import masked


def _hold(parts: Parts) -> dict[str, Array]:
    """Over one step: the flow E and the cost M of the state [x; u], in which u is constant."""
    eq, extras = equation_from(parts)
    S, dt = jnp.zeros_like(eq.B.mT) if eq.S is None else eq.S, extras["dt"]
    drift = jnp.block([[eq.A, eq.B], [jnp.zeros_like(S), jnp.zeros_like(eq.R)]])
    cost, held = jnp.block([[eq.Q, S.mT], [S, eq.R]]), {}

    def integrals(A: Array, M: Array | None) -> tuple[Array, Any]:
        E, gramian = flow(*to_stacks((A, dt, M)))
        return from_stacks((E, None if gramian is None else symmetric(gramian)))

    if "discount_rate" in extras:
        growth = -extras["discount_rate"]
        held["discount"] = maximum(jnp.exp(growth * dt), np.finfo(dt.dtype).tiny)
        held["E"] = integrals(drift, None)[0]
        held["M"] = integrals(drift + growth / 2 * eye_like(drift), cost)[1]
    else:
        held["E"], held["M"] = integrals(drift, cost)
    if "W" in extras:
        held["W"] = integrals(eq.A.mT, extras["W"])[1]
    return held


def _sample(parts: Parts) -> tuple[dict[str, Array], Array]:
    """`_hold` for a whole game, and where the step is too long."""
    parts, n = broadcast(parts), parts["A"].shape[-1]
    too_long = ~from_stacks(is_exponential_accurate(*to_stacks((parts["A"], parts["dt"]))))[
        ..., 0, 0
    ]
    usable = all_finite(parts, too_long.ndim) & ~are_impossible(parts)
    usable &= (parts["dt"][..., 0, 0] > 0) & ~too_long
    parts = masked(parts, usable)
    if "sigma" in parts:
        # Without multiplicative noise on its channels, sigma is independent noise, and joins W.
        sigma = parts.pop("sigma").reshape(*usable.shape, parts.pop("C").shape[-2] // n, n)
        parts["W"] = parts.get("W", 0) + matmul(sigma.mT, sigma)
    held = _hold(homogeneous(parts) if has_offsets(parts) else parts)
    return only_where(usable, held, jnp.nan), too_long


@jit_with_bounded_cache(32)
def _discretize(game: Game, dt: Array) -> tuple[Game, Array]:
    """The discrete game, and where in the batch the step is too long."""
    parts = whole_parts(game, dt=dt[..., None, None])
    held, too_long = on_each_device(_sample, parts)
    E, M = held["E"], held["M"]
    (n, m1), inputs = parts["B1"].shape[-2:], parts["A"].shape[-1] + has_offsets(parts)
    spans = {"n": slice(n), "m1": slice(inputs, inputs + m1), "m2": slice(inputs + m1, None)}
    spans = {k: span for k, span in spans.items() if k == "n" or f"B{k[1]}" in blocks_of(game)}
    blocks = {
        name: (E if name[0] in "AB" else M)[..., spans[rows], spans[columns]]
        for name, (rows, columns, noise) in BLOCKS.items()
        if not noise and rows in spans and columns in spans
    }
    if parts.keys() & {"bias", "qx", "qu1", "qu2"}:
        linear = {"qx": "n", "qu1": "m1", "qu2": "m2"}
        blocks |= {name: M[..., spans[k], n] for name, k in linear.items() if k in spans}
    if "bias" in parts:
        blocks["bias"] = E[..., :n, n]
    if "W" in held:
        blocks["W"] = held["W"][..., :n, :n]
    if "discount" in held:
        blocks["discount"] = held["discount"][..., 0, 0]
    return Game(**blocks, discrete=True), too_long


def discretize(game: Game, dt: Any) -> Game:
    """The discrete game of a continuous one whose inputs are held for the time `dt`.

    It is exact: the sum of the new cost is the integral of the old, so it has cross weights
    even if the old one has none. A may be stiff or singular, and `dt` long.

    Offsets, additive noise and the discount carry over, and `sigma` becomes part of `W`. A bias or
    a noise also costs something within each step that no strategy can change. A game has no such
    constant, so the new one's `c` and `average_cost` leave it out.

    Args:
        game: A continuous game without multiplicative noise, or a batch.
        dt: The sampling time. Its axes are batch axes, and it has derivatives. A game whose
            data is not finite gets NaN, and so does one whose traced `dt` is refused.

    Returns:
        The discrete `Game`.

    Raises:
        ValueError: `dt` is not positive, or so long that the result would lose half its digits.
            That is beyond |A| dt = 8e11 (1e9 in float32), or once a mode that has not died out
            has turned by 3e8 radians (1e4 in float32).

    Example:
        >>> import gtare_jax as gt
        >>> game = gt.discretize(gt.Game(A=0.0, B2=1.0, Q=1.0, R22=1.0, W=3.0), 0.5)
        >>> print(f"{game.B2[0, 0]:.2f} {game.W[0, 0]:.2f}")
        0.50 1.50
    """
    blocks = blocks_of(game)
    if game.discrete:
        raise ValueError("The game is discrete already.")
    if noise := [name for name, X in blocks.items() if name in ("C", "D1", "D2") and X.size]:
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
