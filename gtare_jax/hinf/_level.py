"""The best level of a plant, and its derivative."""

import functools
import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import zero_from_primal
from jaxtyping import Array, Bool, Float

from .._analysis.gains import is_mean_square_stable
from .._game.arrays import as_operand
from .._linalg.products import matmul
from .._runtime.compiling import in_its_precision, jit_keeping
from .._runtime.exporting import exportable
from .._runtime.masking import only_where
from .._solution.solution import Solution
from .._solution.status import Status
from .._solution.throw import raise_on_failure
from .._solver import solve
from . import _axes, _search
from ._gradient import level_gradient
from ._plant import (
    BLOCKS,
    Plant,
    batch_shape,
    blocks_of,
    broadcast,
    close_loop,
    inner,
    with_gain,
)
from ._synthesis import wording


@exportable
class Optimum(eqx.Module):
    """The best level of a plant. Every field has the plant's batch axes in front.

    Attributes:
        gamma: A level that `solution.K2` attains; NaN on failure.
        lower: The highest level that was found not to be attainable, or 0.
        solution: The solution at a level just under `gamma`, which its derivatives hold fixed.
        success: Whether the best level was found. If not, `solution.status` says why.
    """

    gamma: Float[Array, "*batch"]
    lower: Float[Array, "*batch"]
    solution: Solution
    success: Bool[Array, "*batch"]


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _optimum(plant: Plant, rtol: float) -> Optimum:
    gamma, lower, solution = _search.search(plant, rtol)
    return Optimum(gamma, lower, solution, solution.success)


@_optimum.defjvp
@in_its_precision
def _(rtol: float, primals: tuple[Plant], tangents: tuple[Plant]) -> tuple[Optimum, Optimum]:
    optimum = _optimum(*primals, rtol)
    success = optimum.success
    plant, d_plant = (only_where(success, p[0]) for p in (primals, tangents))
    gamma = jnp.where(success, optimum.gamma, 1)
    # A best level of zero has no singularity to follow.
    gradient = only_where(success & (optimum.lower > 0), level_gradient(plant, gamma))
    _, d_solution = jax.jvp(
        lambda plant: solve(plant.game(gamma), _search.method_for(gamma.dtype), throw=False),
        (plant,),
        (d_plant,),
    )
    d_gamma = inner(gradient, d_plant, success.ndim)
    return optimum, Optimum(d_gamma, jnp.zeros_like(d_gamma), d_solution, zero_from_primal(success))


@jit_keeping(8)
def _optimal_gamma(plant: Plant, *, rtol: float) -> Optimum:
    return _optimum(broadcast(plant, batch_shape(plant)), rtol)


def optimal_gamma(plant: Plant, rtol: float = 1e-6, throw: bool = True) -> Optimum:
    """The smallest gain from w to z that state feedback can attain, and a controller for it.

    It needs no bracket and always ends. `gamma` is differentiable in the plant wherever the
    best level is smooth. A best level of zero gives a `gamma` at the level of rounding.

    Args:
        plant: The plant, or a batch of them.
        rtol: How far `gamma` may lie above the best level. Where rounding hides the last
            digits, `lower` shows how close it is.
        throw: Whether a failure raises, as in `gtare_jax.solve`.
    """
    blocks = blocks_of(plant)
    if not (isinstance(rtol, numbers.Real) and 0 < rtol < 1):
        raise ValueError(f"rtol must be a number between 0 and 1; got {rtol!r}.")
    optimum = _optimal_gamma(plant, rtol=float(rtol))
    if not throw:
        return optimum
    words = functools.partial(wording, optimum.solution)
    return raise_on_failure(optimum, optimum.solution, words, blocks, BLOCKS)


@jit_keeping(8)
def _norm(plant: Plant, K: Array | None) -> Array:
    if K is not None:
        plant, K = with_gain(plant, K)
        basis = _axes.gain_axes(plant, K)
        plant, K = _axes.turn(plant, basis), matmul(K, basis.T)
    loop = close_loop(plant, K)
    optimum = _optimal_gamma(loop, rtol=float(jnp.finfo(loop.A.dtype).eps) ** 0.5)
    nonfinite = optimum.solution.status == Status.NONFINITE_INPUT
    return jnp.where(is_mean_square_stable(loop.game(1.0)) | nonfinite, optimum.gamma, jnp.inf)


def norm(plant: Plant, K: Any = None) -> Float[Array, "*batch"]:
    """The gain from w to z under u = K x: the largest sqrt(E int |z|^2 / E int |w|^2).

    K is mu x n, and `None` is the zero gain. The result is an upper bound, good to about half
    the working digits. It is infinite if the loop is not mean-square stable, and NaN if
    precision ran out.
    """
    blocks_of(plant)
    return _norm(plant, as_operand("K", K))
