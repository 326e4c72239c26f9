"""Paths of a discrete plant under a plan, with the noise already drawn.

Every array here has the batch's axes and then an axis for time. Each path is a column.
"""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from .._game.assembly import Parts
from .._native.differentials import differential
from .._native.lowering import run_in_jax
from .._primitives.norms import every
from .._primitives.products import mul
from .._primitives.stacks import Matrix, fill, rows
from .._runtime.batching import over_problems
from .._runtime.chunks import count_of
from .._runtime.compiling import in_operand_precision
from .precision import Fields
from .stage import Stage
from .time_axis import Stacks, over_steps


def _walk(steps: int, stacks: Stacks) -> Fields:
    """The states, inputs and costs; and whether the data are `finite`.

    `draws` has a row for each channel of noise, and `kicks` is the additive noise. A game that is
    not `usable` gets zeros, whatever its data.
    """

    def masked(X: Matrix) -> Matrix:
        return jnp.where(stacks["usable"][..., 0, :, :, :], X, 0) if "usable" in stacks else X

    def step(state: tuple[Matrix, ...], now: Stacks) -> tuple[tuple[Matrix, ...], Fields]:
        (x, cost, weight, zero), now = state, {name: masked(X) for name, X in now.items()}
        stage = Stage.of(now)
        u1, u2 = mul(now["K1"], x), mul(now["K2"], x)
        u = jnp.concatenate([u1, u2], -3)
        effort = mul(stage.R, u) + (0 if stage.S is None else 2 * mul(stage.S, x))
        cost += weight * (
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
        new = moved + now.get("kicks", 0), cost, weight * now.get("discount", 1), zero
        return new, {"x": new[0], "u1": u1, "u2": u2}

    x0 = masked(stacks["x0"][..., 0, :, :, :])
    data = {name: X for name, X in stacks.items() if name not in ("x0", "usable")}
    start = x0, jnp.zeros_like(x0[..., :1, :, :]), fill(x0, 1), fill(x0, 0)
    (_, cost, _, zero), found = over_steps(jax.checkpoint(step), start, data, steps, reverse=False)
    ends = {"cost": cost, "finite": (zero == 0) & every(jnp.isfinite(x0))}
    found["x"] = jnp.concatenate([x0[..., None, :, :, :], found["x"]], -4)
    return found | {name: X[..., None, :, :, :] for name, X in ends.items()}


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def walk(steps: int, parts: Parts) -> Fields:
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


@functools.partial(walk.defjvp, symbolic_zeros=True)
@in_operand_precision
def _(steps: int, primals: tuple[Parts], tangents: tuple[Parts]) -> tuple[Fields, Fields]:
    found = walk(steps, *primals)
    changes = {name: X for name, X in tangents[0].items() if not isinstance(X, SymbolicZero)}
    shapes = {name: X.shape for name, X in found.items() if name != "finite"}
    point = primals[0] | {"usable": found["finite"]}
    changes = differential(functools.partial(_walk, steps), point, changes, shapes)
    return found, changes | {"finite": zero_from_primal(found["finite"])}
