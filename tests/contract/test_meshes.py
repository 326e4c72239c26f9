"""The promises on a mesh. They run here on one device, and again in a process that has four."""

import math
import os
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as Spec

from ..support import run_python
from .table import SHARED, TABLE, batch_axes, entries, floats, function_of, inputs_of

SEVERAL = jax.device_count() > 1
AUTO, EXPLICIT = AxisType.Auto, AxisType.Explicit
WAYS = [
    (AUTO, "axes"),
    (AUTO, "vmap"),
    (AUTO, "partly manual"),
    (EXPLICIT, "axes"),
    (EXPLICIT, "vmap"),
    (EXPLICIT, "set_mesh"),
    (EXPLICIT, "shard_map"),
    (EXPLICIT, "partly manual"),
]
WAYS_ON_ONE = [(EXPLICIT, "axes")]
# A search takes seconds to trace. These are the ways that differ most.
SEARCHES = ("hinf.optimal_gamma", "hinf.norm", "hinf.output_feedback")
WAYS_OF_SEARCHES = [(AUTO, "partly manual"), (EXPLICIT, "vmap"), (EXPLICIT, "axes")]
# Zeros stand in for an absent block, and they must be sharded like the others.
OTHER_BLOCKS = {
    "solve": "A B2 C Q R22",
    "solve_switching": "A B2 C Q R22 T",
    "hinf.h2_norm": "A Bw Bu Cz Dzu C Ku",
}
TRACED = TABLE | {
    f"{name} with other blocks": TABLE[name]._replace(inputs=inputs)
    for name, inputs in OTHER_BLOCKS.items()
}


def spread(function, x, axis_type, how):
    """The function's jitted form, its inputs sharded over a mesh of two axes, and that mesh."""
    side = 2 if SEVERAL else 1
    mesh = jax.make_mesh((side, side), ("outer", "inner"), (axis_type, axis_type))

    def specs(axes):
        return {key: Spec() if key in SHARED else Spec(axes) for key in x}

    if how == "vmap":
        function = jax.vmap(function, (batch_axes(x),))
    elif how in ("shard_map", "partly manual"):
        axes = mesh.axis_names if how == "shard_map" else ("outer",)
        function = jax.shard_map(
            function, mesh=mesh, in_specs=(specs(axes),), out_specs=Spec(axes), axis_names=set(axes)
        )
    shardings = {key: NamedSharding(mesh, spec) for key, spec in specs(mesh.axis_names).items()}
    return function, jax.device_put(x, shardings), mesh


def with_gradient(function):
    def run(x):
        values, pull_back, y = jax.vjp(lambda x: (floats(y := function(x)), y), x, has_aux=True)
        return y, pull_back(jax.tree.map(jax.numpy.ones_like, values))[0]

    return jax.jit(run)


@pytest.mark.slow
@pytest.mark.parametrize("name", entries(TRACED))
def test_every_way_traces(name):
    ways = WAYS_ON_ONE if not SEVERAL else WAYS_OF_SEARCHES if name.startswith(SEARCHES) else WAYS
    for number, (axis_type, how) in enumerate(ways):
        x = inputs_of(TRACED[name], np.float32 if number % 2 else np.float64)
        function, x, mesh = spread(function_of(TRACED[name], throw=True), x, axis_type, how)
        with jax.set_mesh(mesh if how == "set_mesh" else None):
            traced = with_gradient(function).trace(x)
            # Nested manual axes can trace and still not lower.
            y, gradient = (traced.lower() if how == "partly manual" else traced).out_info
        assert jax.tree.map(np.shape, gradient) == jax.tree.map(np.shape, x)
        if axis_type == EXPLICIT:
            assert all(Y.sharding.spec[0] == mesh.axis_names for Y in y.values()), how


@pytest.mark.skipif(not SEVERAL, reason="test_on_four_devices runs it")
@pytest.mark.parametrize("name", entries())
def test_members_stay_on_their_devices(name):
    x = inputs_of(TABLE[name], np.float32, failing=True)
    function, sharded, _ = spread(function_of(TABLE[name]), x, AUTO, "axes")
    compiled = jax.jit(function).lower(sharded).compile()
    assert not re.findall("all-gather|all-to-all|all-reduce|collective-permute", compiled.as_text())
    expected = np.load(Path(os.environ["ON_ONE_DEVICE"]) / f"{name}.npz")
    for key, Y in compiled(sharded).items():
        np.testing.assert_allclose(Y, expected[key], rtol=1e-3, atol=1e-4)


def groups(size=8):
    """CI's sample, and the other entries in groups small enough for the time limit of a process."""
    sample = [name for name in TRACED if name in entries()]
    others = [name for name in TRACED if name not in sample]
    count = math.ceil(len(others) / size)
    return [pytest.param(sample, id="sample")] + [
        pytest.param(others[i::count], id=f"group {i}", marks=pytest.mark.exhaustive)
        for i in range(count)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("names", groups())
def test_on_four_devices(names, tmp_path):
    tests = [f"{__file__}::test_every_way_traces[{name}]" for name in names]
    for name, entry in TABLE.items():
        if name in names:
            results = jax.jit(function_of(entry))(inputs_of(entry, np.float32, failing=True))
            np.savez(tmp_path / f"{name}.npz", **results)
            tests.append(f"{__file__}::test_members_stay_on_their_devices[{name}]")
    arguments = "-m", "pytest", "-q", "-m", "", *tests
    result = run_python(*arguments, JAX_NUM_CPU_DEVICES="4", ON_ONE_DEVICE=str(tmp_path))
    assert result.returncode == 0, result.stdout
    assert f"{len(tests)} passed" in result.stdout
