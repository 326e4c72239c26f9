"""Work on the principal axes of P.

A P that is huge in one oblique direction makes the closed loop so far from normal that no
Lyapunov equation in it can be solved. With that direction on an axis it is only badly scaled.
The rotation rounds the data, and the certificate allows for that.
"""

import jax
import jax.numpy as jnp

from ..._game.equation import in_basis
from ..._linalg import axes
from ..._linalg.axes import Basis
from ..._linalg.floats import epsilon
from ..._linalg.norms import diagonal
from ..._linalg.products import mul
from ..._linalg.stacks import Flag, Matrix, symmetric, t
from ..certificate import Rotation
from .method import Outcome, Task


def onto_axes(task: Task, P: Matrix, wanted: Flag, normalized: Flag) -> tuple[Task, Basis]:
    """The task with the start P, on the axes of P where `wanted`; and that basis.

    Where it is `normalized` as well, each axis gets the unit in which P is 1 along it.
    """
    U = axes.principal_axes(P, wanted)
    units = jnp.where(normalized, axes.units_for(diagonal(mul(t(U), P, U)), epsilon(P)), 1)
    basis = Basis(U * t(units), t(U) / units)
    rotation = Rotation(wanted, basis, in_basis(*jax.tree.map(jnp.abs, (task.eq, basis))))
    tolerance = task.tolerance._replace(rotation=rotation)
    eq, P = in_basis(task.eq, basis), symmetric(basis.form(P))
    return task._replace(eq=eq, P=P, tolerance=tolerance), basis


def turn_back(outcome: Outcome, basis: Basis) -> Outcome:
    P, K = axes.turn_back(outcome.P, outcome.K, basis)
    return outcome._replace(P=P, K=K)
