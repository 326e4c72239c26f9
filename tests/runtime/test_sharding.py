"""A sharded batch is solved and differentiated where it lies."""

import re
import socket
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as Spec

import gtare_jax as gt
from benchmarks.workload import draw

from ..support import run_python

BLOCKS = draw(3, 2, 32)
BLOCKS["B1"][5] *= 30
SHARED = {name: BLOCKS.pop(name)[0] for name in ("R11", "R22")}


def solve(blocks):
    return gt.solve(gt.Game(**blocks, **SHARED), throw=False)


def with_gradient(solve):
    def run(blocks):
        (P, K2), pull_back = jax.vjp(lambda blocks: ((s := solve(blocks)).P, s.K2), blocks)
        return P, pull_back((jnp.ones_like(P), jnp.ones_like(K2)))

    return run


@pytest.fixture(scope="module")
def on_one_device():
    return jax.jit(with_gradient(solve))(BLOCKS)


@pytest.mark.parametrize(
    ("axis_type", "how"),
    [
        (AxisType.Auto, "axes"),
        (AxisType.Auto, "vmap"),
        pytest.param(AxisType.Explicit, "axes", marks=pytest.mark.core),
        (AxisType.Explicit, "vmap"),
        (AxisType.Explicit, "shard_map"),
    ],
)
def test_several_devices(axis_type, how, on_one_device):
    mesh = jax.make_mesh((4,), ("games",), (axis_type,))
    sharding = NamedSharding(mesh, Spec("games"))
    function = {
        "axes": solve,
        "vmap": jax.vmap(solve),
        "shard_map": jax.shard_map(
            solve, mesh=mesh, in_specs=Spec("games"), out_specs=Spec("games")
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


PROCESS = """
import sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
address, rank = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
import gtare_jax as gt
from benchmarks.workload import draw

sharding = jax.NamedSharding(jax.make_mesh((2,), ("games",)), jax.P("games"))
mine = {name: X[8 * rank : 8 * rank + 8] for name, X in draw(2, 0, 16).items()}
spread = {name: jax.make_array_from_process_local_data(sharding, X) for name, X in mine.items()}

def run(blocks):
    game = gt.Game(**blocks)
    gradient = jax.jit(jax.grad(lambda game: gt.solve(game, throw=False).P.sum()))(game)
    return gt.solve(game).P, gradient.A

for together, alone in zip(run(spread), run(mine), strict=True):
    assert together.shape[0] == 16
    np.testing.assert_allclose(together.addressable_data(0), alone, rtol=1e-9)
"""


def test_two_processes(unoptimized):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    with ThreadPoolExecutor(2) as pool:
        runs = pool.map(
            lambda rank: run_python("-c", PROCESS, address, rank, XLA_FLAGS=unoptimized), (0, 1)
        )
    for result in runs:
        assert result.returncode == 0, result.stderr
