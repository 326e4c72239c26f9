"""Solve a game again in a basis that suits its P.

Where P is huge in a direction between the coordinate axes, the stored P and K have lost the digits
that a certificate or a derivative needs, and the Lyapunov equation of the closed loop cannot be
solved. In a basis that makes P diagonal neither is so. The same holds for R(P) and the inputs.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._game.coordinates import Coordinates
from .._game.equation import Equation, input_weight
from .._game.parts import disassemble
from .._game.scaling import apply
from .._linalg.basis import Basis, diagonalizing
from .._linalg.loops import blank, iterate
from .._linalg.stacks import Flag, Matrix, block_diagonal, rows, symmetric, t
from .._runtime.chunks import from_stacks, to_stacks
from .methods.method import Method
from .pipeline import begin_flat
from .task import Origin, Outcome, Task

# A pass resolves up to a working precision's worth of the spread of P's eigenvalues.
PASSES = 5


def choose_coordinates(task: Task, P: Matrix) -> tuple[Coordinates, Flag]:
    """Those for a rough P of the task's game, and whether they are better than the task's own."""
    n, m1, R = rows(P), task.eq.maximizers or 0, input_weight(task.eq, P)
    if task.origin is not None:
        # Pivots are chosen in the first units, so that all changes together stay well-conditioned.
        scaling = task.origin.scaling
        P, R = scaling.from_scaled(P), R / scaling.input / t(scaling.input)
    each_player = block_diagonal(R[..., :m1, :m1, :], R[..., m1:, m1:, :])
    (T, inverse), better = diagonalizing(block_diagonal(P, each_player))
    new = Coordinates(Basis(T[..., :n, :n, :], inverse[..., :n, :n, :]), T[..., n:, n:, :])
    return new if task.origin is None else task.origin.coordinates.then(new), better


def first_stage_in(coordinates: Coordinates, task: Task, first: Method) -> tuple[Task, Outcome]:
    """The task in new coordinates, balanced afresh, and what the method `first` makes of it."""
    eq, low = coordinates.exactly(task.eq, task.low)
    parts = disassemble(eq)
    parts["A"] = jnp.where(task.active, parts["A"], jnp.nan)
    if task.P is not None:
        parts["P0"] = symmetric(coordinates.states.form(task.P))
    found = to_stacks(begin_flat(first, eq.maximizers is not None, from_stacks(parts)))
    state, units, rate = scaling = found.scaling
    # The parts of a discrete game count time in steps.
    scaling = scaling if eq.h is None else scaling._replace(rate=rate / eq.h)
    P, K = scaling.to_scaled(found.P), found.K * t(state) / units
    R_inverse = found.R_inverse / units / t(units) * rate
    # Steps beyond the limit were not to be taken.
    residual = jnp.where(task.steps + found.steps <= task.max_steps, found.residual, jnp.inf)
    steps = jnp.minimum(task.steps + found.steps, task.max_steps)
    origin = Origin(task.eq, coordinates, scaling)
    eq, low = apply(eq, scaling), apply(low, scaling)
    local = task._replace(eq=eq, low=low, P=P, steps=steps, origin=origin)
    return local, Outcome(P, K, R_inverse, residual, steps, found.status)


class Rebased(NamedTuple):
    """A game in the coordinates of its `origin`, and its root there."""

    eq: Equation
    low: Equation
    origin: Origin
    root: Outcome


def rebase(task: Task, first: Method) -> Rebased:
    """Find the root near `task.P` again and again, until its basis cannot be improved."""
    assert task.P is not None

    def one_pass(
        now: tuple[Coordinates, Flag, Rebased | None],
    ) -> tuple[Coordinates, Flag, Rebased]:
        local, root = first_stage_in(now[0], task._replace(active=now[1]), first)
        assert local.origin is not None
        return *choose_coordinates(local, root.P), Rebased(local.eq, local.low, local.origin, root)

    start = choose_coordinates(task, task.P)[0], task.active
    nothing = blank(lambda: one_pass((*start, None))[2], task.P)
    return iterate(one_pass, (*start, nothing), lambda now: task.active & now[1], PASSES)[2]
