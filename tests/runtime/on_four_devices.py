"""Sharded batches. test_sharding.py runs this file in a process that has four devices."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as Spec

import gtare_jax as gt
from benchmarks.workload import draw

BLOCKS = draw(3, 2, 32)
BLOCKS["B1"][5] *= 30
SHARED = {name: BLOCKS.pop(name)[0] for name in ("R11", "R22")}


def solve(blocks, fallback=False):
    return gt.solve(gt.Game(**blocks, **SHARED), gt.Auto(fallback=fallback), throw=False)


def with_gradient(solve):
    def run(blocks):
        (P, K2), pull_back = jax.vjp(lambda blocks: ((s := solve(blocks)).P, s.K2), blocks)
        return P, pull_back((jnp.ones_like(P), jnp.ones_like(K2)))

    return run


@pytest.fixture(scope="module")
def on_one_device():
    return jax.jit(with_gradient(solve))(BLOCKS)


@pytest.mark.parametrize(
    ("axis_type", "how", "fallback"),
    [
        (AxisType.Auto, "axes", False),
        (AxisType.Auto, "vmap", False),
        (AxisType.Explicit, "vmap", True),
        (AxisType.Explicit, "shard_map", False),
    ],
)
def test_several_devices(axis_type, how, fallback, on_one_device):
    mesh = jax.make_mesh((4,), ("games",), (axis_type,))
    sharding, plain = (
        NamedSharding(mesh, Spec("games")),
        functools.partial(solve, fallback=fallback),
    )
    function = {
        "axes": plain,
        "vmap": jax.vmap(plain),
        "shard_map": jax.shard_map(
            plain, mesh=mesh, in_specs=Spec("games"), out_specs=Spec("games")
        ),
    }[how]
    blocks = jax.device_put(BLOCKS, sharding)
    compiled = jax.jit(with_gradient(function)).lower(blocks).compile()
    assert not re.findall("all-gather|all-to-all|all-reduce|collective-permute", compiled.as_text())
    result = compiled(blocks)
    assert np.isnan(np.asarray(result[0])[5]).all()
    for ours, theirs in zip(jax.tree.leaves(result), jax.tree.leaves(on_one_device), strict=True):
        assert ours.sharding.is_equivalent_to(sharding, ours.ndim)
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)


# The game has no solution at b = 5.
GOOD, BAD = np.full(8, 0.5), np.where(np.arange(8) == 5, 5, 0.5)


def total(b):
    game = gt.Game(A=1, B1=b[:, None, None], B2=1, Q=1, R11=-1, R22=1)
    return gt.solve(game, gt.Auto(fallback=False)).P.sum()


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit, "in_shardings"])
def test_a_failure_raises_on_every_device(axis_type):
    placed = axis_type != "in_shardings"
    mesh = jax.make_mesh((4,), ("games",), (axis_type if placed else AxisType.Auto,))
    sharding = NamedSharding(mesh, Spec("games"))
    step = jax.jit(jax.value_and_grad(total), in_shardings=sharding)
    for _ in range(10):
        good, bad = jax.device_put((GOOD, BAD), sharding) if placed else (GOOD, BAD)
        with pytest.raises((RuntimeError, ValueError), match="did not certify"):
            jax.block_until_ready(step(bad))
        assert np.isfinite(step(good)[1]).all()


@pytest.mark.parametrize("axes", [("outer", "inner"), ("outer",)])
def test_inside_shard_map_a_failure_is_nan_in_the_gradient_too(axes):
    def step(b):
        value, gradient = jax.value_and_grad(total)(b)
        return jax.lax.psum(value, axes), gradient

    mesh, spec = jax.make_mesh((2, 2), ("outer", "inner"), (AxisType.Auto,) * 2), Spec(axes)
    specs = {"in_specs": spec, "out_specs": (Spec(), spec), "axis_names": set(axes)}
    step = jax.jit(jax.shard_map(step, mesh=mesh, **specs))
    (_, expected), (value, gradient) = step(GOOD), step(BAD)
    assert np.isnan(value)
    np.testing.assert_allclose(gradient, np.where(BAD == 5, np.nan, expected))
    np.testing.assert_allclose(expected, jax.jit(jax.grad(total))(GOOD))
