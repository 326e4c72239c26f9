"""The norm of a closed loop: the best level of a plant that has no control left."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._analysis.stability import stability
from .._game.arrays import as_operand, require
from .._game.parts import to_equation
from .._game.systems import is_system, read_system
from .._linalg.products import matmul
from .._runtime.compiling import jit_keeping
from .._runtime.masking import all_finite, only_where
from .._solution.status import Status
from .._solution.throw import raise_on_failure
from .._solution.wording import with_advice
from . import _axes
from ._controller import Controller, connect, matrices_of
from ._optimum import find_optimum
from ._plant import (
    BLOCKS,
    COMPANIONS,
    Plant,
    blocks_of,
    close_loop,
    for_each_plant,
    with_companions,
    without_measurement,
)

_HIDDEN = (
    "The loop is stable, but rounding hides its norm: a pole is too close to the edge of "
    "stability against the fastest one, or the parts of z cancel."
)


def _of_loops(plant: Plant, feedback: dict[str, Array]) -> tuple[Array, Array]:
    """The norms, and the status of each."""
    finite, well_posed = all_finite((plant, feedback), plant.A.ndim - 2), True
    plant, feedback = only_where(finite, (plant, feedback))
    K = feedback.pop("K", None)
    if feedback:
        plant, well_posed = connect(plant, feedback)
    if K is not None:
        basis = _axes.gain_axes(plant, K)
        plant, K = _axes.turn(plant, basis), matmul(K, basis.T)
    loop = close_loop(plant, K)
    eq, _ = to_equation(loop.game(1.0))
    stable, basis, _ = stability(eq.open_loop)
    stable = stable[..., 0, 0] & well_posed
    # NaN tells the search not to try.
    loop = only_where(finite & stable, _axes.turn(loop, only_where(stable, basis)), jnp.nan)
    optimum = find_optimum(loop, float(jnp.finfo(loop.A.dtype).eps) ** 0.5)
    unstable = finite & ~stable
    status = jnp.where(optimum.success | unstable, 0, Status.PRECISION_EXHAUSTED.value)
    status = jnp.where(finite, status, Status.NONFINITE_INPUT.value).astype(jnp.int32)
    return jnp.where(unstable, jnp.inf, optimum.gamma), status


@jit_keeping(8)
def _norm(plant: Plant, feedback: dict[str, Array]) -> tuple[Array, Array]:
    return for_each_plant(_of_loops, plant, **feedback)


def _read_feedback(plant: Plant, K: Any) -> tuple[Plant, dict[str, Any]]:
    """The plant, with a measurement only if that is used, and the feedback's matrices."""
    blocks = blocks_of(plant)
    if K is not None:
        require(blocks, "Bu")
    if not (isinstance(K, Controller) or is_system(K)):
        return without_measurement(plant), {} if K is None else {"K": as_operand("K", K)}
    if plant.Cy is None:
        raise ValueError("A controller needs a measurement: give the plant its Cy, Dyw and Dyu.")
    controller = K if isinstance(K, Controller) else read_system(K)
    if getattr(controller, "discrete", False) not in (None, plant.discrete):
        raise ValueError("The controller and the plant must be in the same time domain.")
    return plant, matrices_of(controller)


def norm(plant: Plant, K: Any = None, *, throw: bool = False) -> Float[Array, "*batch"]:
    """The gain from w to z under feedback: the largest sqrt(E int |z|^2 / E int |w|^2).

    The result is an upper bound, good to about half the working digits. It is infinite if the
    loop is not well posed and mean-square stable, and NaN if rounding hides it or the data is not
    finite.

    Args:
        plant: The plant, or a batch of them.
        K: A gain, mu x n, for u = K x. `None` is zero. Or for u = K(s) y a `Controller`, or a
            state-space system of python-control's or SciPy's.
        throw: Whether a NaN raises instead, with its cause, as in `gtare_jax.solve`.
    """
    plant, feedback = _read_feedback(plant, K)
    value, status = _norm(plant, feedback)
    if not throw:
        return value

    def wording(status: Status) -> str:
        text = _HIDDEN if status == Status.PRECISION_EXHAUSTED else status.message
        return with_advice(text, status.name, value.dtype)

    inputs = with_companions(plant, feedback)
    return raise_on_failure(value, status, wording, inputs, BLOCKS | COMPANIONS)
