"""Reach the stabilizing solution of any game through complex weights.

Real iterations fail on a game with indefinite weights because the equations on the way may
have no real solution. Add `i d` to the diagonals of Q and R, with d > 0, and they all have one:
the imaginary part of G(P) = 0 reads

    L_K(Im P) + d (I + K*K) = 0        (L_K with conjugate transposes),

so a root with Im P > 0 has a stable closed loop. The frozen step is a holomorphic map of the
half-space Im P > 0 into itself, and such a map draws every start to its one fixed point there.
As d falls to zero that point tends to the stabilizing solution if the game has one. If it has
none, the imaginary part stays.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._game.equation import Equation, linearize
from ..._linalg.floats import epsilon
from ..._linalg.loops import iterate
from ..._linalg.norms import norm, squared_norm
from ..._linalg.stacks import Flag, Matrix, Number, fill, identity
from ..._solution.status import Status, first_failure
from .freeze import frozen_step

# The weights are scaled to about 1, and the first damping is well below that.
_FIRST_DAMPING = 0.1
# Without noise a step lands on the path, and the damping can fall fast. With noise it only
# moves towards the path, and near the edge of stability it loses a path that falls faster.
_NOISE_FREE_DECAY, _NOISE_FREE_STEPS = 1e-3, 12
_NOISY_DECAY, _NOISY_STEPS = 0.6, 100
# Such a step needs few digits. Cut short, the doubling still ends in the half-space.
_NOISY_PRECISION = 1e-3
# Steps under this share of the imaginary part that shrink as fast as the damping cannot add up
# to remove it. The damping then falls as without noise, to finish sooner.
_FADING = 0.02
# "As fast" allows for steps that lag: the damping's factor to this power.
_FADING_POWER = 0.8
# An imaginary part that the last step changed by less than this share is there to stay.
_SETTLED = 1e-3
# A P that still gains this factor a step at the end is running away, if only linearly.
_GROWTH = 1 + 0.5 / _NOISY_STEPS


class Path(NamedTuple):
    P: Matrix
    damping: Number
    steps: Number
    imaginary: Number  # |Im P| against |P|
    moved: Number  # the last step against |P|
    broken: Flag  # whether a step failed
    growing: Flag


class Start(NamedTuple):
    """Where the path ended."""

    P: Matrix  # the real part; NaN where it is of no use
    steps: Number
    real: Flag  # whether the imaginary part has all but gone
    huge: Flag  # whether P is so large that rounding may have kept it from that
    suspicion: Number  # the `Status` that explains a failure from here


def continue_to_real(
    eq: Equation, active: Flag, steps: Number, max_steps: int, floor: Number | float = 0
) -> Start:
    """Follow the damped solution until it is real, or stops moving.

    Steps and the imaginary part are measured against |P| + `floor`, and a little more in case
    both are zero.
    """
    eps = epsilon(eq.A)
    noisy = eq.C is not None
    decay = _NOISY_DECAY if noisy else _NOISE_FREE_DECAY
    limit = _NOISY_STEPS if noisy else _NOISE_FREE_STEPS
    precision = _NOISY_PRECISION if noisy else eps
    doublings = jnp.finfo(eq.A.dtype).nmant + 5
    complex_eq = jax.tree.map(lambda X: jax.lax.complex(X, jnp.zeros_like(X)), eq)

    def imaginary(X: Matrix) -> Matrix:
        return jax.lax.complex(jnp.zeros_like(X), X)

    one, no = fill(eq.A, 1), jnp.zeros_like(active)
    origin = imaginary(one * identity(eq.A))

    def gain(path: Path) -> Number:
        """A bound on the rates of the closed loop. Those of the open loop are scaled to 1."""
        return norm(path.P) * squared_norm(eq.B)

    def stalled(path: Path) -> Flag:
        return path.moved <= eps**0.375 * path.imaginary

    def running(path: Path) -> Flag:
        unfinished = (path.imaginary > eps**0.5) & ~path.broken & ~stalled(path)
        return active & unfinished & (path.steps < max_steps)

    def step(path: Path) -> Path:
        damped = dataclasses.replace(
            complex_eq,
            Q=complex_eq.Q + imaginary(path.damping * identity(eq.Q)),
            R=complex_eq.R + imaginary(path.damping * identity(eq.R)),
        )
        # Correcting the last P gains digits, unless its closed loop is all cancellation.
        # Without noise any start leads to the same place.
        base = path.P if noisy else jnp.where(gain(path) < eps**-0.25, path.P, origin)
        point = linearize(damped, base)
        P = frozen_step(damped, point, running(path), precision, doublings, pivot=True)
        size = norm(P) + floor + eps**0.5
        moved = norm(P - path.P) / size
        found = jnp.isfinite(moved) & jnp.isfinite(size)
        fading = moved < jnp.minimum(_FADING * path.imaginary, decay**_FADING_POWER * path.moved)
        return Path(
            P=jnp.where(found, P, path.P),
            damping=jnp.where(fading, path.damping * _NOISE_FREE_DECAY, path.damping * decay),
            steps=path.steps + 1,
            imaginary=jnp.where(found, norm(P.imag) / size, path.imaginary),
            moved=jnp.where(found, moved, path.moved),
            broken=~found,
            growing=jnp.where(found, norm(P) > _GROWTH * norm(path.P), path.growing),
        )

    first = Path(origin, _FIRST_DAMPING * one, steps, one, one, broken=no, growing=no)
    path = iterate(step, first, running, limit)

    # With damping, only the lack of any stabilizing feedback stops the first step or lets P run
    # away. Rounding can give an unreachable mode a trace of input, and P a huge finite value.
    never_started = path.broken & (path.steps == steps + 1)
    real = path.imaginary <= eps**0.25
    settled = path.imaginary * _SETTLED > path.moved
    runaway = path.growing if noisy else gain(path) > 1 / eps**0.5
    suspicion = first_failure(
        (~never_started & (settled | ~runaway), Status.NOT_STABILIZED),
        (real | ~(settled | noisy), Status.NO_SOLUTION_FOUND),
        (real, Status.PRECISION_EXHAUSTED),
        (no, Status.CRITICAL),
    )
    huge = gain(path) > eps**-0.25
    hopeless = never_started | (stalled(path) & ~real & ~huge)
    return Start(jnp.where(hopeless, jnp.nan, path.P.real), path.steps, real, huge, suspicion)
