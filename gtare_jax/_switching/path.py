"""Find a start near the stabilizing solution, by Newton's method along a homotopy.

The path begins with the identity for every weight, and with a discount so heavy that the gain zero
stabilizes. On its first leg that discount falls to nothing, which it can exactly if the system is
stabilizable. On the second, the game's own weights W take over as (1 - d) W + i d I, and the
damping d falls to zero. As `_solver/methods/homotopy.py` explains, every such game has one root
with Im P > 0, and its loop is stable. So the path cannot end early or branch, whatever the signs of
the weights, and it tends to the stabilizing solution if there is one.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._linalg.coupled import in_all, joint_norm, solve, worst
from .._primitives import elimination
from .._primitives.extrema import minimum
from .._primitives.floats import as_complex, epsilon
from .._primitives.loops import choose, iterate
from .._primitives.norms import diagonal, norm
from .._primitives.stacks import Flag, Matrix, Number, fill, identity, t
from .._solution.status import Status, first_failure
from .equations import Regimes

# A stride is the fall in the logarithm of the discount rate or of the damping. It is multiplied by
# one factor after a success, and by the other after a failure.
_FIRST_STRIDE, _LONGEST_STRIDE, _LONGER, _SHORTER = 2.0, 9.0, 2.0, 0.25
# A barely stabilizable system needs very short strides in the discount. P is analytic in a strip
# around the logarithm of the damping, so only rounding can call for short strides in that.
_SHORTEST_IN_DISCOUNT, _SHORTEST_IN_DAMPING = 1e-9, 2e-2
# The limits on Newton steps: for one stride in the damping, and in all.
_TRIES, _MOST_STEPS = 6, 600
# Every other root lies outside the half-space Im P > 0. So Newton's method has found the right one
# when its step is this small against Im P.
_ARRIVED = 0.3
# A step leaves this residual, relative to the imaginary weights. If rounding forbids that, the
# second number will do, relative to the residual that it started from.
_RESIDUAL, _SOLVED = 0.1, 1e-3
# A residual is rounded by up to |P| times eps to this power, which is a thousand roundings.
_DIGITS = 0.8
# If P doubles in a stride this short, it is next to a pole.
_AT_A_POLE = 0.01
# But beyond eps to this power, P is so large that rounding alone can shorten the strides.
_LARGEST_AT_A_POLE = -0.6
# A pole is on the boundary if P still grows about as fast as the discount falls, once that is below
# eps to this power.
_MARGINAL_DIGITS, _SHARE_OF_THE_STRIDE = 0.6, 0.9
# Im P falls as the damping at a simple real root, as its square root or slower at a multiple one,
# and not at all at a root that is not real. These powers of the damping tell the three apart.
_SIMPLE, _MULTIPLE = 0.7, 0.03
# The real part of an entry counts as zero if it is this small against the imaginary parts.
_NEGLIGIBLE = 1e-3


class Place(NamedTuple):
    """A point of the path, with the complex P and K there."""

    P: Matrix
    K: Matrix
    rate: Number  # of the discount
    damping: Number

    def needs_its_discount(self) -> Flag:
        """Im P is a Lyapunov certificate, which may show that the loop is stable without it."""
        size = joint_norm(self.P.imag)
        return (self.rate > 0) & ~((size > 0) & (self.rate * size < 1 / 2))


class Trend(NamedTuple):
    """The power of the damping that Im P fell with, at the last damping that rounding let show."""

    power: Number
    damping: Number


class Path(NamedTuple):
    reached: Place
    trial: Place  # Newton's last iterate
    tries: Number  # its steps since it set out from the place that was reached
    stride: Number
    at_a_pole: Flag  # whether P grows without bound as the discount falls
    marginal: Flag  # whether it has grown as a pole on the boundary makes it
    trend: Trend
    steps: Number
    running: Flag

    def start(self) -> Matrix:
        """A real P. Entries that tend to zero are made zero, which Newton's method never would."""
        P = self.reached.P
        roots = jnp.sqrt(jnp.abs(diagonal(P.imag)))
        return jnp.where(jnp.abs(P.real) <= _NEGLIGIBLE * roots * t(roots), 0, P.real)

    def cause(self) -> Number:
        """The cause that the path points to, if no root near its end is certified."""
        (power, damping), eps = self.trend, epsilon(self.stride)
        blocked = self.marginal | (self.reached.rate > 0) & self.at_a_pole
        return first_failure(
            (~blocked, Status.NOT_STABILIZED),
            (~((power < _MULTIPLE) & (damping < eps**0.25)), Status.NO_SOLUTION_FOUND),
            (~((power < _SIMPLE) & (damping < eps**0.5)), Status.CRITICAL),
            (jnp.zeros_like(self.at_a_pole), Status.PRECISION_EXHAUSTED),
        )


def _game_at(regimes: Regimes, rate: Number, damping: Number) -> Regimes:
    eq, T = regimes

    def weight(W: Matrix) -> Matrix:
        return lax.complex((1 - damping) * W, damping * identity(W) + jnp.zeros_like(W))

    S = None if eq.S is None else (1 - damping) * eq.S
    whole = jax.tree.map(as_complex, dataclasses.replace(eq, S=S))
    T = (T - rate * identity(T)) / (1 if eq.h is None else 1 + eq.h[..., :1] * rate)
    return Regimes(dataclasses.replace(whole, Q=weight(eq.Q), R=weight(eq.R)), T)


def _newton_step(regimes: Regimes, start: Place, active: Flag) -> tuple[Place, Flag, Flag]:
    """The next iterate, whether it has Im P > 0, and whether the step was small against that."""
    P, K, rate, damping = start
    game, eps = _game_at(regimes, rate, damping), epsilon(rate)
    G = jnp.where(active, game.residual(P, K), 0)
    state = lax.rsqrt(damping + eps**_DIGITS * jnp.abs(diagonal(P)))
    tolerance = _RESIDUAL * minimum(1, 1 / joint_norm(state * jnp.abs(G) * t(state)))
    found = solve(game.loop(K), G, state * t(state), tolerance)
    Z = jnp.where(found.error <= tolerance + _SOLVED, found.X, jnp.nan)
    P += Z
    K -= elimination.solve(game.weight(P), game.gain_residual(P, K))
    # The imaginary part is known no better than half the digits of the real one.
    Y = P.imag + (eps**0.5 * jnp.abs(P.real) + eps**_DIGITS * P.imag) * identity(P.imag)
    sides = [_ARRIVED * Y + sign * part for sign in (1, -1) for part in (Z.real, Z.imag)]
    definite = in_all(elimination.is_positive_definite(jnp.stack([Y, *sides])))
    return Place(P, K, rate, damping), definite[0], definite.all(0)


def _onward(place: Place, stride: Number) -> Place:
    """The same P and K, as a start for the place one stride further."""
    factor = jnp.exp(-stride)
    rate = jnp.where(place.needs_its_discount(), factor * place.rate, 0)
    return place._replace(rate=rate, damping=jnp.where(place.rate > 0, 1, factor * place.damping))


def _after_arrival(path: Path, new: Place) -> Path:
    stride, first_leg = path.stride, path.reached.rate > 0
    size = joint_norm(path.reached.P.imag)
    growth = jnp.log(joint_norm(new.P.imag) / size)
    doubles = (growth > math.log(2)) & (size < epsilon(stride) ** _LARGEST_AT_A_POLE)
    rounding = epsilon(stride) ** _DIGITS * joint_norm(new.P)
    fall = jnp.log((path.reached.damping + rounding) / (new.damping + rounding))
    slight = (new.rate > 0) & (new.rate < epsilon(stride) ** _MARGINAL_DIGITS)
    longer = minimum(_LONGER * stride, _LONGEST_STRIDE)
    return path._replace(
        reached=new,
        tries=0 * path.tries,
        stride=jnp.where(first_leg & (new.rate == 0), _FIRST_STRIDE, longer),
        at_a_pole=(stride < _AT_A_POLE) & (path.at_a_pole | doubles),
        marginal=path.marginal | slight & (growth > _SHARE_OF_THE_STRIDE * stride),
        trend=choose(fall >= 1, Trend(-growth / fall, new.damping + rounding), path.trend),
    )


def follow_path(regimes: Regimes, active: Flag) -> Path:
    """Follow the path of balanced games until P is real, or no progress is made."""
    eq, eps = regimes.eq, epsilon(regimes.T)

    def goes_on(path: Path) -> Flag:
        P, _, rate, damping = path.reached
        is_real = in_all(norm(P.imag) <= eps**0.5 * (norm(P.real) + eps**0.5))
        least = jnp.where(path.trend.power < _MULTIPLE, eps**0.5, eps**1.5)
        has_room = (rate > eps) | ~path.reached.needs_its_discount()
        first_leg = has_room & (path.stride > _SHORTEST_IN_DISCOUNT)
        second_leg = ~is_real & (damping > least) & (path.stride > _SHORTEST_IN_DAMPING)
        return jnp.where(rate > 0, first_leg, second_leg)

    def step(path: Path) -> Path:
        start = choose(path.tries == 0, _onward(path.reached, path.stride), path.trial)
        new, positive, small = _newton_step(regimes, start, path.running)
        # On the first leg this is Kleinman's iteration, which converges from any stabilizing gain.
        arrived = jnp.where(new.rate > 0, positive, small)
        has_tries = (path.tries + 1 < _TRIES) & (joint_norm(new.P) < jnp.inf)
        hopeful = jnp.where(path.reached.rate > 0, positive, has_tries)
        again = path._replace(trial=new, tries=path.tries + 1)
        shorter = path._replace(tries=0 * path.tries, stride=_SHORTER * path.stride)
        then = choose(arrived, _after_arrival(path, new), choose(hopeful, again, shorter))
        return then._replace(steps=path.steps + 1, running=goes_on(then))

    one, none = fill(active, 1, eq.A.dtype), fill(active, 0, jnp.int32)
    P, K = (as_complex(jnp.zeros_like(X)) for X in (eq.A, t(eq.B)))
    # No mode grows as fast as this first rate.
    place = Place(P, K, worst(eq.open_loop.size()) + 1, one)
    no = none > 0
    first = Path(place, place, none, _FIRST_STRIDE * one, no, no, Trend(one, one), none, active)
    return iterate(step, first, lambda path: path.running, _MOST_STEPS)
