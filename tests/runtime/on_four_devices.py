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
        (AxisType.Auto, "axes", True),
        (AxisType.Auto, "vmap", False),
        (AxisType.Explicit, "axes", False),
        (AxisType.Explicit, "vmap", False),
        (AxisType.Explicit, "shard_map", True),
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
