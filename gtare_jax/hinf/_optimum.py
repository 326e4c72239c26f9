"""The best level of a plant, and its derivative."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import zero_from_primal
from jaxtyping import Array, Bool, Float

from .._linalg.floats import epsilon
from .._linalg.products import matmul
from .._runtime.compiling import in_its_precision, jit_keeping
from .._runtime.exporting import exportable
from .._runtime.masking import only_where
from .._solution.details import detailed
from .._solution.solution import Solution
from .._solution.status import Status
from .._solution.throw import raise_on_failure
from .._solver import Auto, probe, solve, with_status
from . import _axes, _search, _units
from ._gradient import barrier, level_gradient
from ._plant import (
    BLOCKS,
    Plant,
    blocks_of,
    for_each_plant,
    inner,
    is_noisy,
    size_of,
    without_measurement,
)
from ._synthesis import attain, with_causes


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


def _estimate(plant: Plant, start: Array, rtol: float) -> Array:
    return _search.estimate(lambda gamma: probe(plant.game(gamma)).plausible, start, rtol)


def _confirm(plant: Plant, start: Array, hint: Array | None, rtol: float) -> _search.Found:
    # Without noise P is on its own axes, where it keeps half its digits. A large gain needs them.
    method = _search.method_for(start.dtype) if hint is None else Auto(rtol=epsilon(start) ** 0.5)
    return _search.search(lambda gamma: attain(plant.game(gamma), method), start, hint, rtol)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _optimum(rtol: float, plant: Plant, hint: Array | None) -> Optimum:
    gamma, lower, solution, status = _search.on_a_flat_batch(_confirm, rtol, plant, hint)
    solution = with_status(solution, status)
    return Optimum(gamma, lower, solution, solution.success)


@_optimum.defjvp
@in_its_precision
def _(
    rtol: float, primals: tuple[Plant, Any], tangents: tuple[Plant, Any]
) -> tuple[Optimum, Optimum]:
    optimum = _optimum(rtol, *primals)
    success = optimum.success
    plant, d_plant = (only_where(success, p[0]) for p in (primals, tangents))
    gamma = jnp.where(success, optimum.gamma, 1)
    # A best level of zero has no singularity to follow.
    gradient = only_where(success & (optimum.lower > 0), level_gradient(barrier, plant, gamma))
    _, d_solution = jax.jvp(
        lambda plant: solve(plant.game(gamma), _search.method_for(gamma.dtype), throw=False),
        (plant,),
        (d_plant,),
    )
    d_gamma = inner(gradient, d_plant, success.ndim)
    return optimum, Optimum(d_gamma, jnp.zeros_like(d_gamma), d_solution, zero_from_primal(success))


def _on_its_axes(plant: Plant, rtol: float) -> Optimum:
    if is_noisy(plant):
        return _optimum(rtol, plant, None)
    far = _axes.value_axes(lax.stop_gradient(plant))
    plant = _axes.turn(plant, far)
    hint = _search.on_a_flat_batch(_estimate, rtol, plant)
    near = _axes.pole_axes(lax.stop_gradient(plant), hint)
    optimum = _optimum(rtol, _axes.turn(plant, near), hint)
    solution = _axes.turn_back(_axes.turn_back(optimum.solution, near), far)
    return dataclasses.replace(optimum, solution=solution)


# A level of 1 / eps in balanced units says that only rounding lets the control reach some mode.
_ROUNDINGS = 100


def _unless_rounding(plant: Plant, found: Optimum) -> Optimum:
    """Refuse a huge level whose P is largest along a mode that Bu misses but for rounding."""
    if plant.Bu is None:
        return found
    B, P, gamma = lax.stop_gradient((plant.Bu.mT, found.solution.P, found.gamma))
    noise = _ROUNDINGS * epsilon(P)
    missed = size_of(matmul(B, P)) < noise * size_of(matmul(jnp.abs(B), jnp.abs(P)))
    lost = missed[..., 0, 0] & (gamma * noise > 1)
    status = jnp.where(lost, Status.PRECISION_EXHAUSTED.value, found.solution.status)
    solution = with_status(found.solution, status)
    return Optimum(only_where(~lost, found.gamma, jnp.nan), found.lower, solution, solution.success)


def find_optimum(plant: Plant, rtol: float) -> Optimum:
    """`optimal_gamma` for plants whose blocks all have the batch's axes."""
    units = _units.units_of(plant)
    plant = _units.scaled(plant, units)
    found = _unless_rounding(plant, _on_its_axes(plant, rtol))
    solution = _units.scale_back(found.solution, units)
    return Optimum(found.gamma * units.level, found.lower * units.level, solution, found.success)


@jit_keeping(8)
def _optimal_gamma(plant: Plant, *, rtol: float) -> Optimum:
    return for_each_plant(lambda plant, _: find_optimum(plant, rtol), plant)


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
    plant = without_measurement(plant)
    blocks, optimum = blocks_of(plant), _optimal_gamma(plant, rtol=_search.check_rtol(rtol))
    optimum = dataclasses.replace(optimum, solution=with_causes(plant, optimum.solution, "level"))
    if not throw:
        return optimum
    words = detailed(optimum.solution, blocks, plant.A, plant.Bu)
    return raise_on_failure(optimum, optimum.solution, words, blocks, BLOCKS)
