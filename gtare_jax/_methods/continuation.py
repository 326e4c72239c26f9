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

from .._certificate import first_failure
from .._equation import Equation, linearize
from .._kernels.loops import iterate
from .._kernels.matrix import Flag, Matrix, Number, epsilon, fill, identity, norm, squared_norm
from .._status import Status
from .freeze import frozen_step

# The weights are scaled to about 1, and the first damping is well below that.
_FIRST_DAMPING = 0.1
# Without noise a step lands on the path, and the damping can fall fast. With noise it only
# moves towards the path; the last tenth of the solvable games need it to fall this slowly.
_NOISE_FREE_DECAY, _NOISE_FREE_STEPS = 1e-3, 12
_NOISY_DECAY, _NOISY_STEPS = 0.6, 100
# A P that still gains this factor a step at the end is running away, if only linearly.
_GROWTH = 1 + 0.5 / _NOISY_STEPS


class Path(NamedTuple):
    P: Matrix
    damping: Number
    steps: Number
    imaginary: Number  # |Im P| against |P|
    moved: Number  # the last step against |P|; NaN if it failed
    growing: Flag


class Start(NamedTuple):
    """Where the path ended."""

    P: Matrix  # the real part; NaN where it is of no use
    steps: Number
    suspicion: Number  # the `Status` that explains a failure from here


def continue_to_real(
    eq: Equation, active: Flag, steps: Number, max_steps: int, floor: Number | float = 0
) -> Start:
    """Follow the damped solution until it is real, or stops moving.

    `floor` is added to |P| wherever something is measured against it.
    """
    eps = epsilon(eq.A)
    noisy = eq.C is not None
    decay = _NOISY_DECAY if noisy else _NOISE_FREE_DECAY
    limit = _NOISY_STEPS if noisy else _NOISE_FREE_STEPS
    doublings = jnp.finfo(eq.A.dtype).nmant + 5
    complex_eq = jax.tree.map(lambda X: jax.lax.complex(X, jnp.zeros_like(X)), eq)

    def imaginary(X: Matrix) -> Matrix:
        return jax.lax.complex(jnp.zeros_like(X), X)

    def stalled(path: Path) -> Flag:
        return path.moved <= eps**0.375 * path.imaginary

    def running(path: Path) -> Flag:
        unfinished = (path.imaginary > eps**0.5) & (path.moved >= 0) & ~stalled(path)
        return active & unfinished & (path.steps < max_steps)

    def step(path: Path) -> Path:
        damped = dataclasses.replace(
            complex_eq,
            Q=complex_eq.Q + imaginary(path.damping * identity(eq.Q)),
            R=complex_eq.R + imaginary(path.damping * identity(eq.R)),
        )
        P = frozen_step(damped, linearize(damped, path.P), running(path), eps, doublings)
        size = norm(P) + floor
        moved = norm(P - path.P) / size
        found = jnp.isfinite(moved) & jnp.isfinite(size)
        return Path(
            P=jnp.where(found, P, path.P),
            damping=path.damping * decay,
            steps=path.steps + 1,
            imaginary=jnp.where(found, norm(P.imag) / size, path.imaginary),
            moved=jnp.where(found, moved, jnp.nan),
            growing=jnp.where(found, norm(P) > _GROWTH * norm(path.P), path.growing),
        )

    one = fill(eq.A, 1)
    P = imaginary(one * identity(eq.A))
    first = Path(P, _FIRST_DAMPING * one, steps, one, one, jnp.zeros_like(active))
    path = iterate(step, first, running, limit)

    # With damping, only the lack of any stabilizing feedback stops the first step or lets P run
    # away. Rounding can give an unreachable mode a trace of input, and P a huge finite value.
    never_started = jnp.isnan(path.moved) & (path.steps == steps + 1)
    runaway = (noisy & path.growing) | (norm(path.P) * squared_norm(eq.B) > 1 / eps**0.5)
    suspicion = first_failure(
        (~(never_started | runaway), Status.NOT_STABILIZED),
        (path.imaginary <= eps**0.25, Status.NO_SOLUTION_FOUND),
        (path.imaginary <= eps**0.5, Status.CRITICAL),
        (jnp.zeros_like(active), Status.PRECISION_EXHAUSTED),
    )
    hopeless = never_started | (stalled(path) & (path.imaginary > eps**0.25))
    return Start(jnp.where(hopeless, jnp.nan, path.P.real), path.steps, suspicion)
