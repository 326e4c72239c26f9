"""Paths of a discrete plant under a plan.

Every array here has the batch's axes and then an axis for time. Each path is a column.
"""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import Array

from .._game.affine import are_impossible, has_offsets, homogeneous
from .._game.assembly import Parts
from .._native.differentials import differential
from .._native.lowering import run_in_jax
from .._primitives.elimination import covariance_factor
from .._primitives.norms import every
from .._primitives.products import matmul, mul
from .._primitives.stacks import Matrix, fill, rows
from .._runtime.batching import over_problems
from .._runtime.chunks import count_of
from .._runtime.compiling import in_operand_precision
from .._runtime.masking import all_finite, only_where
from .._simulation.simulation import Draws
from .._solution.status import Status, first_failure
from .._solver.offsets import masked
from .intervals import is_noisy
from .precision import Fields
from .stage import Stage
from .time_axis import Stacks, over_steps


def _walk(steps: int, stacks: Stacks) -> Fields:
    """The states, inputs and costs; and whether the data are `finite`.

    `draws` has a row for each channel of noise, and `kicks` is the additive noise. A step's cost
    counts with its `weight`. A game that is not `usable` gets zeros, whatever its data.
    """

    def usable(X: Matrix) -> Matrix:
        return jnp.where(stacks["usable"][..., 0, :, :, :], X, 0) if "usable" in stacks else X

    def step(state: tuple[Matrix, ...], now: Stacks) -> tuple[tuple[Matrix, ...], Fields]:
        (x, cost, zero), now = state, {name: usable(X) for name, X in now.items()}
        stage = Stage.of(now)
        u1, u2 = mul(now["K1"], x), mul(now["K2"], x)
        u = jnp.concatenate([u1, u2], -3)
        effort = mul(stage.R, u) + (0 if stage.S is None else 2 * mul(stage.S, x))
        cost += now.get("weight", 1) * (
            (x * mul(stage.Q, x)).sum(-3, keepdims=True) + (u * effort).sum(-3, keepdims=True)
        )
        moved = mul(stage.A, x) + mul(stage.B, u)
        if "draws" in now:
            moved = moved.reshape(*x.shape[:-3], rows(x), 1 + rows(now["draws"]), *x.shape[-2:])
            moved = moved[..., 0, :, :] + (
                moved[..., 1:, :, :] * now["draws"][..., None, :, :, :]
            ).sum(-3)
        # This stays zero for as long as all the data are finite.
        zero += functools.reduce(
            operator.add, ((0 * X).sum((-3, -2), keepdims=True) for X in now.values())
        )
        new = moved + now.get("kicks", 0), cost, zero
        return new, {"x": new[0], "u1": u1, "u2": u2}

    x0 = usable(stacks["x0"][..., 0, :, :, :])
    data = {name: X for name, X in stacks.items() if name not in ("x0", "usable")}
    start = x0, jnp.zeros_like(x0[..., :1, :, :]), fill(x0, 0)
    (_, cost, zero), found = over_steps(jax.checkpoint(step), start, data, steps, reverse=False)
    ends = {"cost": cost, "finite": (zero == 0) & every(jnp.isfinite(x0))}
    found["x"] = jnp.concatenate([x0[..., None, :, :, :], found["x"]], -4)
    return found | {name: X[..., None, :, :, :] for name, X in ends.items()}


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _walk_all(steps: int, parts: Parts) -> Fields:
    """`_walk` for a batch. A game whose data are not finite has zero derivatives."""
    (n, paths), dtype = parts["x0"].shape[-2:], parts["A"].dtype
    shapes = {"x": (steps + 1, n, paths), "cost": (1, 1, paths)}
    shapes |= {f"u{k}": (steps, parts[f"K{k}"].shape[-2], paths) for k in (1, 2)}

    def on_flat_batch(parts: Parts) -> Fields:
        count, work = count_of(parts), functools.partial(_walk, steps)
        results = {name: jax.ShapeDtypeStruct((count, *X), dtype) for name, X in shapes.items()}
        results["finite"] = jax.ShapeDtypeStruct((count, 1, 1, 1), np.bool_)
        return run_in_jax(lambda runner, parts: runner.map(work, parts, n), parts, results)

    return over_problems(on_flat_batch, parts, parts["A"].ndim - 3)


@functools.partial(_walk_all.defjvp, symbolic_zeros=True)
@in_operand_precision
def _(steps: int, primals: tuple[Parts], tangents: tuple[Parts]) -> tuple[Fields, Fields]:
    found = _walk_all(steps, *primals)
    changes = {name: X for name, X in tangents[0].items() if not isinstance(X, SymbolicZero)}
    shapes = {name: X.shape for name, X in found.items() if name != "finite"}
    point = primals[0] | {"usable": found["finite"]}
    changes = differential(functools.partial(_walk, steps), point, changes, shapes)
    return found, changes | {"finite": zero_from_primal(found["finite"])}


def _noise(draws: Draws, steps: int, parts: Parts, bits: Array) -> Parts:
    n, found = parts["A"].shape[-1], {}

    def mapped(function: Callable[[Array], Array], axes: int) -> Callable[[Array], Array]:
        return jax.vmap(mapped(function, axes - 1)) if axes else function

    def normal(number: int, rows: int) -> Array:
        def one(bits: Array) -> Array:
            key = jax.random.fold_in(draws.key(bits), number)
            return jax.random.normal(key, (steps, rows, draws.paths), parts["A"].dtype)

        return mapped(one, bits.ndim - 1)(bits)

    if "C" in parts:
        found["draws"] = normal(0, parts["C"].shape[-2] // n)
    if "W" in parts:
        factor = mapped(covariance_factor, bits.ndim)((parts["W"] + parts["W"].mT) / 2)
        found["kicks"] = matmul(factor, normal(1, n))
    return found


def _weights(steps: int, rate: Array) -> Array:
    """The discount from the first step to each. A product of factors would lose a small rate."""
    if rate.shape[-3] == 1:
        counts = lax.broadcast_to_rank(
            jnp.arange(steps, dtype=rate.dtype)[:, None, None], rate.ndim
        )
        return jnp.exp(-counts * rate)
    before = jnp.concatenate([jnp.zeros_like(rate[..., :1, :, :]), rate[..., :-1, :, :]], -3)
    return jnp.exp(-jnp.cumsum(before, -3))


def take_steps(draws: Draws, steps: int, inputs: tuple[Parts, Array]) -> Fields:
    """x, u1, u2, the cost and a status, for a plant with its gains, and keys."""
    parts, bits = inputs
    rank, possible = parts["A"].ndim - 3, ~are_impossible(parts).any(-1)
    terms = {name: parts[name] for name in ("W", "discount_rate") if name in parts}
    finite = all_finite(terms, rank) if terms else possible
    parts = parts | masked(terms, possible & finite)
    parts = homogeneous(parts) if has_offsets(parts) else parts
    if "discount_rate" in parts:
        parts["weight"] = _weights(steps, parts.pop("discount_rate"))
    parts |= _noise(draws, steps, parts, bits)
    parts["x0"] = jnp.repeat(parts["x0"], draws.paths if is_noisy(parts) else 1, -1)
    found = _walk_all(steps, {name: X for name, X in parts.items() if name not in ("h", "W")})
    finite &= found["finite"][..., 0, 0, 0]
    status = first_failure((possible, Status.INVALID_INPUT), (finite, Status.NONFINITE_INPUT))
    arrays = {name: found[name] for name in ("x", "u1", "u2")} | {
        "cost": found["cost"][..., 0, 0, :]
    }
    return only_where(status == 0, arrays, jnp.nan) | {"status": status}
