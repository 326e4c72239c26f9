"""A controller that sees only the measurement, at a given level or at the best."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._game.blocks import conform
from .._linalg.basis import Basis
from .._linalg.floats import epsilon
from .._linalg.products import matmul
from .._runtime.compiling import in_its_precision, jit_keeping
from .._runtime.internals import Tracer
from .._runtime.masking import only_where
from .._solution.details import detailed
from .._solution.status import Status, first_failure
from .._solution.throw import raise_on_failure
from .._solution.wording import Terms
from .._solver import is_unstabilizable
from . import _axes, _central, _search, _units
from ._controller import Controller
from ._gradient import level_gradient
from ._halves import Normal, halves, normalize
from ._plant import (
    BLOCKS,
    COMPANIONS,
    Plant,
    as_level,
    blocks_of,
    for_each_plant,
    inner,
    is_noisy,
    with_companions,
)

# At a distance d from the best level the controller has a pole near 1 / d, and rounding moves its
# loop's gain by eps / d. The search keeps this many times sqrt(eps) away.
_CLOSEST = 10


def _estimate(plant: Plant, start: Array, rtol: float) -> Array:
    return _search.estimate(functools.partial(_central.is_plausible, halves(plant)), start, rtol)


def _confirm(plant: Plant, start: Array, hint: Array, rtol: float) -> _search.Found:
    return _search.search(functools.partial(_central.central, plant), start, hint, rtol)


def _kept_away(rtol: float, estimate: Array) -> tuple[float, Array]:
    """The tolerance that a controller can keep, and the level to try first."""
    wider = max(rtol, _CLOSEST * epsilon(estimate) ** 0.5)
    return wider, estimate * (1 + (wider - rtol) / 3)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _best(rtol: float, plant: Plant, estimate: Array) -> tuple[Controller, Array]:
    """The controller at the best level of a normal plant, and a level that is not attained."""
    rtol, hint = _kept_away(rtol, estimate)
    gamma, lower, found, status = _search.on_a_flat_batch(_confirm, rtol, plant, hint)
    return dataclasses.replace(found, gamma=gamma, success=status == 0, status=status), lower


@_best.defjvp
@in_its_precision
def _(rtol: float, primals: tuple[Plant, Array], tangents: tuple[Plant, Array]) -> tuple[Any, Any]:
    best, lower = _best(rtol, *primals)
    plant, d_plant = (only_where(best.success, p[0]) for p in (primals, tangents))
    gamma = jnp.where(best.success, best.gamma, 1)
    pair, d_pair = jax.jvp(halves, (plant,), (d_plant,))
    # The gradient needs no controller, and so can start from closer by.
    estimate = lax.stop_gradient(primals[1])
    closest = jnp.where(best.success & (lower < estimate) & (estimate < gamma), estimate, gamma)
    gradient = level_gradient(_central.barrier, pair, closest)
    # A best level of zero has no singularity to follow.
    gradient = only_where(best.success & (lower > 0), gradient)
    _, change = jax.jvp(lambda plant: _central.central(plant, gamma), (plant,), (d_plant,))
    change = dataclasses.replace(change, gamma=inner(gradient, d_pair, gamma.ndim))
    return (best, lower), (change, jnp.zeros_like(lower))


def _on_its_axes(plant: Plant, rtol: float) -> Controller:
    """It stays on them: its fast pole would cost the level's last digits on any others."""
    of_the_control = jax.tree.map(lambda X: X[..., 0, :, :], halves(lax.stop_gradient(plant)))
    plant = _axes.turn(plant, _axes.value_axes(of_the_control))
    rtol = max(rtol, epsilon(plant.A) ** 0.5)
    estimate = _search.on_a_flat_batch(_estimate, rtol, plant)
    near = _central.pole_axes(halves(lax.stop_gradient(plant)), _kept_away(rtol, estimate)[1])
    return _best(rtol, _axes.turn(plant, near), estimate)[0]


def _with_true_cause(plant: Plant, status: Array) -> Array:
    """A pole that cannot be moved, or seen, is the cause of a failure at any level."""
    pair = halves(plant)
    assert pair.Bu is not None
    wanted = jnp.stack(2 * [(status != Status.SUCCESS) & (status != Status.NONFINITE_INPUT)], -1)
    lost = is_unstabilizable(pair.A, pair.Bu, False, wanted)
    return first_failure(
        (~lost[..., 0], Status.NOT_STABILIZED),
        (~lost[..., 1], Status.NOT_DETECTABLE),
        (status != Status.NOT_STABILIZED, Status.PRECISION_EXHAUSTED),
        (status == Status.SUCCESS, status),
    )


def _turned_back(found: Controller, basis: Basis) -> Controller:
    A, B, C = only_where(found.success, (found.A, found.B, found.C))
    A, B = matmul(basis.T, A), matmul(basis.T, B)
    return dataclasses.replace(found, A=matmul(A, basis.inverse), B=B, C=matmul(C, basis.inverse))


def _for_the_user(found: Controller, normal: Normal, units: _units.Units) -> Controller:
    x, u, y = units.state, normal.u * units.z, normal.y / units.w
    A, B, C, D = only_where(found.success, (found.A, found.B, found.C, found.D))
    values = x * A / x.mT, x * matmul(B, y), matmul(u, C) / x.mT, matmul(u, matmul(D, y))
    return _with_status([*values, found.gamma * units.level], found.status)


def _with_status(values: list[Array], status: Array) -> Controller:
    A, B, C, D, gamma = only_where(status == 0, values, jnp.nan)
    return Controller(A, B, C, D, gamma, status == 0, status)


def _design(plant: Plant, extras: dict[str, Array], rtol: float) -> Controller:
    normal = normalize(plant)
    units = _units.units_of(normal.plant)
    scaled = _units.scaled(normal.plant, units)
    basis = _axes.signal_axes(lax.stop_gradient(scaled))
    # NaN tells the solver not to try.
    turned = only_where(normal.status == 0, _axes.turn(scaled, basis), jnp.nan)
    if "gamma" in extras:
        level = extras["gamma"][..., 0, 0] / units.level
        found = _turned_back(_central.central(turned, level), basis)
    else:
        found = _on_its_axes(turned, rtol)
    found = _for_the_user(found, normal, units)
    # The best controller's loop is too stiff for a test of its gain, which would refuse good ones.
    kept = _central.keeps_its_word(plant, found, gain="gamma" in extras)
    status = jnp.where(found.success & ~kept, Status.PRECISION_EXHAUSTED.value, found.status)
    status = jnp.where(normal.status == 0, _with_true_cause(scaled, status), normal.status)
    return _with_status([found.A, found.B, found.C, found.D, found.gamma], status)


@jit_keeping(8)
def _output_feedback(plant: Plant, gamma: Array | None, *, rtol: float) -> Controller:
    return for_each_plant(functools.partial(_design, rtol=rtol), plant, gamma=gamma)


@jit_keeping(8)
def _faults(plant: Plant, gamma: Array | None) -> Array:
    return for_each_plant(lambda plant, _: normalize(plant).status, plant, gamma=gamma)


def _refused_at_once(plant: Plant, gamma: Array | None) -> Controller | None:
    """The failure of plants that are all singular. An eager call need not compile the rest."""
    if any(isinstance(X, Tracer) for X in jax.tree.leaves((plant, gamma))):
        return None
    status = _faults(plant, gamma)
    if isinstance(status, Tracer) or not status.is_fully_addressable or not np.all(status):
        return None
    sizes = conform(blocks_of(plant), BLOCKS)[1]
    shapes = [(sizes[rows], sizes[columns]) for rows in ("n", "mu") for columns in ("n", "my")]
    blank = [jnp.zeros_like(status, plant.A.dtype, status.shape + s) for s in (*shapes, ())]
    return _with_status(blank, status)


def _check(plant: Plant) -> None:
    blocks = {name: X for name, X in blocks_of(plant).items() if 0 not in X.shape[-2:]}
    if plant.discrete:
        raise ValueError(
            "output_feedback needs a plant in continuous time, which its two Riccati equations "
            "are for. Design for the continuous plant, and sample the controller."
        )
    if is_noisy(plant):
        raise ValueError(
            "output_feedback needs a plant without the noise terms C, Dw and Du: with them, "
            "control and estimation do not separate. Leave them out, and check the loop with "
            "hinf.norm."
        )
    for name, signal, option in (
        ("Bu", "control", "controls"),
        ("Cy", "measurement", "measurements"),
    ):
        if name not in blocks:
            raise ValueError(
                f"output_feedback needs a {signal}: give the plant {name}, or pass {option}= to "
                "from_statespace."
            )


def output_feedback(
    plant: Plant, gamma: Any = None, *, rtol: float = 1e-6, throw: bool = True
) -> Controller:
    """A controller u = K(s) y under which the loop is stable, with a gain below `gamma`.

    It is the central controller of Glover and Doyle, with as many states as the plant. The plant
    is continuous and has no noise terms. Dzu has independent columns, and Dyw independent rows.

    Args:
        plant: The plant with its measurement, or a batch of them.
        gamma: The level, whose axes are batch axes. `None` finds the best level, which is then
            differentiable in the plant. The controller's own derivatives hold the level fixed.
        rtol: How far the level that is found may lie above the best. In float32 it is at least
            0.0035.
        throw: Whether a failure raises, as in `gtare_jax.solve`.
    """
    _check(plant)
    rtol, level = _search.check_rtol(rtol), None if gamma is None else as_level(plant, gamma)
    controller = _refused_at_once(plant, level) or _output_feedback(plant, level, rtol=rtol)
    given = with_companions(plant, {"gamma": level})
    terms = Terms("best controller" if level is None else "controller", frozenset(given))
    controller = dataclasses.replace(controller, _terms=terms)
    if not throw:
        return controller
    words = detailed(controller, given, plant.A, plant.Bu, transposed=(plant.A.mT, given["Cy"].mT))
    return raise_on_failure(controller, controller.status, words, given, BLOCKS | COMPANIONS)
