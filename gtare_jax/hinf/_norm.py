"""The norm of a closed loop: the best level of a plant that has no control left."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._analysis.stability import stability
from .._game.arrays import as_operand
from .._game.blocks import conform
from .._game.parts import to_equation
from .._linalg.products import matmul
from .._runtime.compiling import jit_keeping
from .._runtime.masking import all_finite, only_where
from .._solution.status import Status
from .._solution.throw import raise_on_failure
from .._solution.wording import with_advice
from . import _axes
from ._optimum import find_optimum
from ._plant import WITH_GAIN, Plant, blocks_of, close_loop, for_each_plant

_HIDDEN = (
    "The loop is stable, but rounding hides its norm: a pole is too close to the edge of "
    "stability against the fastest one, or the parts of z cancel."
)


def _of_loops(plant: Plant, K: Array | None) -> tuple[Array, Array]:
    """The norms, and the status of each."""
    finite = all_finite((plant, K), plant.A.ndim - 2)
    plant, K = only_where(finite, (plant, K))
    if K is not None:
        basis = _axes.gain_axes(plant, K)
        plant, K = _axes.turn(plant, basis), matmul(K, basis.T)
    loop = close_loop(plant, K)
    eq, _ = to_equation(loop.game(1.0))
    stable, basis, _ = stability(eq.open_loop)
    # NaN tells the search not to try.
    loop = only_where(
        finite & stable[..., 0, 0], _axes.turn(loop, only_where(stable, basis)), jnp.nan
    )
    optimum = find_optimum(loop, float(jnp.finfo(loop.A.dtype).eps) ** 0.5)
    unstable = finite & ~stable[..., 0, 0]
    status = jnp.where(optimum.success | unstable, 0, Status.PRECISION_EXHAUSTED.value)
    status = jnp.where(finite, status, Status.NONFINITE_INPUT.value).astype(jnp.int32)
    return jnp.where(unstable, jnp.inf, optimum.gamma), status


@jit_keeping(8)
def _norm(plant: Plant, K: Array | None) -> tuple[Array, Array]:
    return for_each_plant(_of_loops, plant, K)


def norm(plant: Plant, K: Any = None, *, throw: bool = False) -> Float[Array, "*batch"]:
    """The gain from w to z under u = K x: the largest sqrt(E int |z|^2 / E int |w|^2).

    The result is an upper bound, good to about half the working digits. It is infinite if the
    loop is not mean-square stable, and NaN if rounding hides it or the data is not finite.

    Args:
        plant: The plant, or a batch of them.
        K: The gain, mu x n. `None` is zero.
        throw: Whether a NaN raises instead, with its cause, as in `gtare_jax.solve`.
    """
    blocks, K = blocks_of(plant), as_operand("K", K)
    value, status = _norm(plant, K)
    if not throw:
        return value

    def wording(status: Status) -> str:
        text = _HIDDEN if status == Status.PRECISION_EXHAUSTED else status.message
        return with_advice(text, status.name, value.dtype)

    inputs = conform(blocks | {"K": K}, WITH_GAIN)[0]
    return raise_on_failure(value, status, wording, inputs, WITH_GAIN)
