"""The program that an accelerator gets: as it is exported, and as a CPU runs it."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gtare_jax as gt
from benchmarks.workload import draw
from gtare_jax._runtime import chunks

from .. import oracles

FIRST_STAGE = functools.partial(gt.solve, method=gt.Auto(fallback=False), throw=False)


def loss(game):
    solution = gt.solve(game, throw=False)
    return sum(jnp.sum(X**2) for X in (solution.P, solution.K1, solution.K2))


def exported(function, game, *platforms):
    return jax.export.export(jax.jit(function), platforms=platforms)(game).mlir_module()


def batch_like(n, channels, count):
    one = gt.Game(**draw(n, channels, 1))
    return jax.tree.map(lambda X: jax.ShapeDtypeStruct((count, *X.shape[1:]), np.float32), one)


@pytest.mark.slow
@pytest.mark.parametrize(
    "shape", [(3, 2, 100), pytest.param((12, 0, 3), marks=pytest.mark.exhaustive)], ids=str
)
def test_a_gradient_exports_at_full_precision(shape):
    text = exported(jax.value_and_grad(loss), batch_like(*shape), "cuda", "tpu")
    assert "callback" not in text
    targets = re.findall(r"custom_call @(\w+)", text)
    assert targets
    assert not [target for target in targets if "lapack" in target]
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)


@pytest.mark.slow
def test_the_poles_of_a_regulator_export():
    def poles(game):
        return gt.control.lqr(game.A, game.B2, game.Q, game.R22, throw=False)[2]

    text = exported(poles, batch_like(3, 0, 100), "cuda", "tpu")
    assert "complex<f32>" in text
    assert not re.search(r"callback|custom_call @\w*(lapack|geev)", text)


@pytest.mark.parametrize("default", ["cpu", "gpu"])
def test_the_layout_follows_the_platform_that_is_compiled_for(default, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: default)
    games = batch_like(4, 2, 4000 if default == "cpu" else 8000)
    whole = f"tensor<4x4x{games.A.shape[0]}xf32>"
    for_a_gpu, for_a_cpu = (exported(FIRST_STAGE, games, name) for name in ("cuda", "cpu"))
    assert whole in for_a_gpu
    assert not re.search("custom_call|dot_general|x40xf32", for_a_gpu)
    assert whole not in for_a_cpu
    assert "tensor<4x4x40xf32>" in for_a_cpu


def test_it_lowers_for_a_gpu_inside_shard_map():
    mesh = jax.make_mesh((1,), ("games",), (jax.sharding.AxisType.Auto,))
    local = jax.shard_map(
        loss_of_each, mesh=mesh, in_specs=jax.P("games"), out_specs=jax.P("games")
    )
    assert "tensor<2x2x100xf32>" in exported(local, batch_like(2, 0, 100), "cuda")


def loss_of_each(game):
    return gt.solve(game, throw=False).P.sum((1, 2))


@pytest.mark.parametrize(
    ("dtype", "rtol"),
    [(np.float64, 1e-10), pytest.param(np.float32, 1e-3, marks=pytest.mark.exhaustive)],
)
@pytest.mark.slow
def test_the_accelerators_layout_gives_the_right_answers(dtype, rtol, monkeypatch):
    layout_for = chunks.layout_for
    monkeypatch.setattr(chunks, "layout_for", lambda *sizes: layout_for(*sizes[:3], on_cpu=False))
    blocks, P, _ = oracles.plant_batch(0, 101, 4, 1, 2, 2, radius=0.7)
    blocks["B1"][4] *= 100
    game = gt.Game(**{name: X.astype(dtype) for name, X in blocks.items()})
    solution = gt.solve(game, gt.Auto(native=False), throw=False)
    assert np.flatnonzero(~solution.success).tolist() == [4]
    assert np.nanmax(oracles.relative_error(solution.P, P)) < rtol
