"""Work on the principal axes of P.

A P that is huge in one oblique direction makes the closed loop so far from normal that no
Lyapunov equation in it can be solved. With that direction on an axis it is only badly scaled.
The rotation rounds the data, and the certificate allows for that.
"""

import jax
import jax.numpy as jnp

from ..._game.equation import in_basis
from ..._linalg import axes
from ..._linalg.stacks import Flag, Matrix, symmetric, t
from ..certificate import Rotation
from .method import Outcome, Task


def onto_axes(task: Task, P: Matrix, wanted: Flag) -> tuple[Task, Matrix]:
    """The task with the start P, turned by U onto the axes of P where `wanted`; and U."""
    U = axes.principal_axes(P, wanted)
    basis = axes.Basis(U, t(U))
    rotation = Rotation(wanted, U, in_basis(*jax.tree.map(jnp.abs, (task.eq, basis))))
    tolerance = task.tolerance._replace(rotation=rotation)
    eq, P = in_basis(task.eq, basis), symmetric(basis.form(P))
    return task._replace(eq=eq, P=P, tolerance=tolerance), U


def turn_back(outcome: Outcome, U: Matrix) -> Outcome:
    P, K = axes.turn_back(outcome.P, outcome.K, axes.Basis(U, t(U)))
    return outcome._replace(P=P, K=K)
