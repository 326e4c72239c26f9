"""The promises on a mesh. They run here on one device, and again in a process that has four."""

import re

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as Spec

from ..support import run_python
from .table import FAILED, SHARED, TABLE, batch_axes, floats, function_of, inputs_of
from .test_contract import assert_close

SEVERAL = jax.device_count() > 1
several = pytest.mark.skipif(not SEVERAL, reason="test_on_four_devices runs it")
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
@pytest.mark.parametrize("name", TABLE)
def test_every_way_traces(name):
    # Each way runs in one precision on four devices, and on one device a half of them in the other.
    for number, (axis_type, how) in enumerate(WAYS):
        if not SEVERAL and how in ("vmap", "partly manual"):
            continue
        x = inputs_of(TABLE[name], np.float32 if (number + SEVERAL) % 2 else np.float64)
        function, x, mesh = spread(function_of(TABLE[name], throw=True), x, axis_type, how)
        with jax.set_mesh(mesh if how == "set_mesh" else None):
            y, gradient = with_gradient(function).lower(x).out_info
        assert jax.tree.map(np.shape, gradient) == jax.tree.map(np.shape, x)
        if axis_type == EXPLICIT:
            assert all(Y.sharding.spec[0] == mesh.axis_names for Y in y.values()), how


@several
@pytest.mark.parametrize("name", TABLE)
def test_members_stay_on_their_devices(name):
    x = inputs_of(TABLE[name], np.float32, failing=True)
    function, sharded, _ = spread(function_of(TABLE[name]), x, AUTO, "axes")
    compiled = jax.jit(function).lower(sharded).compile()
    assert not re.findall("all-gather|all-to-all|all-reduce|collective-permute", compiled.as_text())
    others = np.arange(len(x[TABLE[name].spoil[0]])) != FAILED
    ours, theirs = (
        {key: np.asarray(Y)[others] for key, Y in y.items()}
        for y in (compiled(sharded), function_of(TABLE[name])(x))
    )
    assert_close(ours, theirs, 1e-3)


@pytest.mark.slow
def test_on_four_devices():
    files = __file__, "tests/runtime/on_four_devices.py"
    arguments = "-m", "pytest", "-q", "-m", "", "-k", "not test_on_four_devices", *files
    result = run_python(*arguments, JAX_NUM_CPU_DEVICES="4")
    assert result.returncode == 0, result.stdout
