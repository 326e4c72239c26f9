"""The gains of a continuous plan between two of its times, computed again from its game.

Arrays here are stacks in float64.
"""

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from .._game.scaling import Scaling
from .._primitives.floats import epsilon
from .._primitives.norms import inner, largest_entry
from .._primitives.products import mul
from .._primitives.stacks import Flag, Matrix, Number, fill, rows, t
from .extrapolation import COUNTS, Step, change_over, sizes_of, slope_at
from .flowing import Constant, Leaper
from .intervals import Span, blocks_at, equation_of, length_of
from .time_axis import Stacks
from .weight import weight_at

# Without a flow, the order and the tolerance of each step.
_ORDER, _TOLERANCE = 5, 1e-8
# The rounding of the plan's P may move the poles of its loop by this share of their size.
_POLE_ERROR = 1e-3


class Course(eqx.Module):
    """A plan's game on one interval. Without one there are no gains, and P stays as it is."""

    n: int = eqx.field(static=True)
    now: Stacks | None
    scaling: Scaling | None  # unless the game has an exact flow

    def gain(self, P: Matrix, share: Number) -> Matrix | float:
        if self.now is None:
            return 0.0
        if self.scaling is None:
            return Constant.of(equation_of(self.now)).gain(P)
        K = slope_at(*Span(self.now, self.scaling).at(share), self.scaling.to_scaled(P)).K
        return self.scaling.gain_from_scaled(K)

    def advance(self, P: Matrix, share: Number, taken: Number) -> tuple[Matrix, Flag]:
        """P after one step back in time, and whether the step was short enough."""
        if self.now is None:
            return P, fill(P, True, bool)
        if self.scaling is None:
            game, most = Constant.of(equation_of(self.now)), taken * length_of(self.now)
            P, h = Leaper(game, self.n, epsilon(P)).advance(P, most)
            return P, h >= most
        span, P = Span(self.now, self.scaling), self.scaling.to_scaled(P)
        slope, h = slope_at(*span.at(share), P), taken * span.length
        Z, error = change_over(
            span, share, P, slope, Step.of(P, slope.G, h, h > 0, self.n), COUNTS[:_ORDER]
        )
        accurate = largest_entry(error / sizes_of(abs(P) + abs(P + Z), self.n)) <= _TOLERANCE
        return self.scaling.from_scaled(P + Z), accurate

    def determines(self, P: Matrix, eps: float) -> Flag:
        """Whether a P that is rounded to `eps` still gives the gain at the end of the interval."""
        if self.now is None:
            return fill(P, True, bool)
        eq, P = lax.stop_gradient((equation_of(blocks_at(self.now, 0.0)), P))
        G = mul(eq.B, weight_at(eq, P).inverse, t(eq.B))
        GP, length = mul(G, P), lax.stop_gradient(length_of(self.now))
        rate = jnp.sqrt(jnp.abs(inner(GP, t(GP))))
        return eps * inner(abs(G), abs(P)) * length <= _POLE_ERROR * (rate * length + rows(P))
