"""A controller with states of its own, and the loop that it closes."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._linalg.division import around_loop
from .._linalg.matrices import padded
from .._linalg.products import matmul
from .._runtime.exporting import exportable
from .._solution.solution import describe
from .._solution.status import Status
from .._solution.wording import Terms, message, with_advice
from ._plant import BLOCKS, Plant, blocks_of, with_blocks

_ANY_PLANT = Terms("controller", frozenset(BLOCKS))


@exportable
class Controller(eqx.Module):
    """The output feedback u = K(s) y. Every field has the batch's axes in front.

        dk/dt = A k + B y,    u = C k + D y

    Attributes:
        A, B, C, D: n x n, n x my, mu x n and mu x my; NaN on failure.
        gamma: A level that it attains; NaN on failure.
        success: Whether it was found.
        status: A `Status`, as an integer.
    """

    A: Float[Array, "*batch n n"]
    B: Float[Array, "*batch n my"]
    C: Float[Array, "*batch mu n"]
    D: Float[Array, "*batch mu my"]
    gamma: Float[Array, "*batch"]
    success: Bool[Array, "*batch"]
    status: Int[Array, "*batch"]
    _terms: Terms = eqx.field(static=True, default=_ANY_PLANT, kw_only=True, repr=False)

    def _explain(self, status: Status, detail: str = "") -> str:
        return with_advice(message(status.name, self._terms) + detail, status.name, self.A.dtype)

    @property
    def message(self) -> str:
        """The cause and the remedy, in words. Read it outside `jit`."""
        return describe(np.asarray(self.status), self._explain)

    def to_statespace(self) -> Any:
        """The controller as a system of python-control's, which must be installed."""
        if self.A.ndim > 2:
            raise ValueError(
                f"This is a batch of shape {self.A.shape[:-2]}, and a system is one controller. "
                "Pick it with jax.tree.map(lambda X: X[index], controller)."
            )
        if not self.success:
            raise ValueError(f"There is no controller to convert. {self.message}")
        try:
            import control
        except ImportError:
            raise ImportError("to_statespace needs python-control: pip install control.") from None
        return control.ss(*(np.asarray(X, float) for X in (self.A, self.B, self.C, self.D)))


def matrices_of(controller: Any) -> dict[str, Array]:
    """Under their names in `COMPANIONS`."""
    return {f"controller.{name}": getattr(controller, name) for name in "ABCD"}


def connect(plant: Plant, controller: Mapping[str, Array]) -> tuple[Plant, Array | bool]:
    """The closed loop, whose state is the plant's and then the controller's, and if it is one.

    It is not if the loop through Dyu and D is singular. All blocks have the batch's axes.
    """
    A, B, C, D = (controller[f"controller.{name}"] for name in "ABCD")
    x, n, k = blocks_of(plant), plant.A.shape[-1], A.shape[-1]
    mw = plant.Bw.shape[-1]

    def placed(X: Array, start: int) -> Array:
        return padded(X, columns=(start, n + k + mw - start - X.shape[-1]))

    # Each signal is a matrix that takes it from x, k and w, in that order.
    y = placed(x["Cy"], 0)
    y += placed(x["Dyw"], n + k) if "Dyw" in x else 0
    u, well_posed = matmul(D, y) + placed(C, n), True
    if "Dyu" in x:
        u, well_posed = around_loop(matmul(D, x["Dyu"]), u)
        y += matmul(x["Dyu"], u)

    loop = {}
    for of_x, of_w, of_u in (("A", "Bw", "Bu"), ("Cz", "Dzw", "Dzu"), ("C", "Dw", "Du")):
        noise = BLOCKS[of_x].noise
        terms = [placed(x[name], start) for name, start in ((of_x, 0), (of_w, n + k)) if name in x]
        terms += [matmul(x[of_u], u[..., None, :, :] if noise else u)] if of_u in x else []
        if terms:
            M = padded(sum(terms[1:], terms[0]), rows=(0, k * noise))
            if of_x == "A":
                M = jnp.concatenate([M, matmul(B, y) + placed(A, n)], -2)
            loop |= {of_x: M[..., : n + k], of_w: M[..., n + k :]}
    return with_blocks(plant, loop), well_posed
