"""The promises that every public function keeps on one device, in both precisions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ..project.test_public_interface import public_objects
from ..support import sampled
from .problems import COUNT, in_other_units, unit_factors
from .table import (
    EXEMPT,
    FAILED,
    TABLE,
    batch_axes,
    entries,
    floats,
    function_of,
    inputs_of,
)

RAISING = [name for name, entry in TABLE.items() if entry.cause]
# All that `vmap` does not map: a key is split along leading axes only.
SAME_UNDER_VMAP = [name for name in TABLE if not name.startswith("simulate")]


@pytest.fixture(autouse=True)
def _release_compiled_code():
    """After each test: together, these programs have more memory mappings than Linux allows."""
    yield
    jax.clear_caches()


def test_the_table_is_complete():
    exempt = {name for names in EXEMPT.values() for name in names.split()}
    functions = {name[3:] for name, item in public_objects() if not isinstance(item, property)}
    assert functions == exempt | {name.split()[0] for name in TABLE}


def with_gradient(name):
    """Under `jit` and `vmap`: the outputs, and the gradient of their sum with given weights."""

    def run(x, weights):
        mapped = jax.vmap(function_of(TABLE[name]), (batch_axes(x),))
        _, pull_back, y = jax.vjp(lambda x: (floats(y := mapped(x)), y), x, has_aux=True)
        return y, pull_back(weights)[0]

    return jax.jit(run)


def weights_for(name, dtype):
    rng = np.random.default_rng(3)
    shapes = floats(jax.eval_shape(function_of(TABLE[name]), inputs_of(TABLE[name], dtype)))
    return {key: rng.standard_normal(Y.shape).astype(dtype) for key, Y in shapes.items()}


def assert_close(ours, theirs, tolerance):
    for key, Y in theirs.items():
        assert ours[key].dtype == Y.dtype
        X, Y = np.asarray(ours[key], float), np.asarray(Y, float)
        assert np.isfinite(Y).all(), key
        assert np.abs(X - Y).max() <= tolerance * np.abs(Y).max(), key


def check_leading_axes(name, x, y, tolerance):
    eager = function_of(TABLE[name])(x)
    assert jax.tree.map(jnp.shape, eager) == jax.tree.map(jnp.shape, y)
    assert all(Y.dtype in (bool, x[next(iter(x))].dtype) for Y in eager.values())
    assert np.all(eager.get("success", True))
    if name in SAME_UNDER_VMAP:
        assert_close(y, eager, tolerance)


def check_units(name, run, x, y, weights, tolerance):
    dtype = x[next(iter(x))].dtype
    factors = unit_factors(np.finfo(dtype).precision / 3, TABLE[name].discrete, "discount" in x)
    changed, _ = run(in_other_units(x, factors), weights)
    back = {k: (np.asarray(Y) / factors.get(k, 1)).astype(Y.dtype) for k, Y in changed.items()}
    assert_close(back, y, tolerance)


def check_a_failed_member(name, run, x, y, weights):
    others = np.arange(COUNT) != FAILED
    masked = {key: (W.T * others).T for key, W in weights.items()}
    spoiled = inputs_of(TABLE[name], x[next(iter(x))].dtype, failing=True)
    (mixed, gradient), (_, expected) = run(spoiled, masked), run(x, masked)
    assert any(not np.all(Y[FAILED]) or np.isnan(Y[FAILED]).any() for Y in mixed.values())
    for key, Y in y.items():
        np.testing.assert_array_equal(mixed[key][others], Y[others])
    for key, G in expected.items():
        # A weight made from NaN has no gradient of its own to mask.
        kept = others if name.startswith("learn") else ...
        np.testing.assert_allclose(gradient[key][kept], G[kept], rtol=1e-5, equal_nan=False)


def check_finite_differences(name, run, x, weights, gradient):
    rng = np.random.default_rng(4)

    def loss(key, step):
        y, _ = run(x | {key: x[key] + step}, weights)
        return sum(np.sum(W * y[k]) for k, W in weights.items())

    h, tolerance = TABLE[name].step, 1e-6 if TABLE[name].digits > 0.5 else 1e-3
    for key, X in x.items():
        D = rng.standard_normal(X.shape)
        values = np.array([loss(key, k * h * D) for k in (-2, -1, 1, 2)])
        error = abs(np.sum(gradient[key] * D) - values @ [1, -8, 8, -1] / (12 * h))
        rounding = 1e-14 * abs(values[0]) / h
        assert error <= tolerance * np.linalg.norm(gradient[key]) + rounding, key


@pytest.mark.slow
@pytest.mark.parametrize("name", entries())
def test_batches_derivatives_failures_and_units(name):
    run, gradients = with_gradient(name), {}
    for dtype in (np.float64, np.float32):
        x, weights = inputs_of(TABLE[name], dtype), weights_for(name, dtype)
        tolerance = 50 * np.finfo(dtype).eps ** TABLE[name].digits
        y, gradients[dtype] = run(x, weights)
        if dtype == np.float32:
            check_leading_axes(name, x, y, min(tolerance, 1e-2))
        check_units(name, run, x, y, weights, min(tolerance, 1e-2))
        check_a_failed_member(name, run, x, y, weights)
        if dtype == np.float64:
            check_finite_differences(name, run, x, weights, gradients[dtype])
    # Differences have too few digits in float32. A key draws other numbers there.
    if name in SAME_UNDER_VMAP:
        expected = jax.tree.map(np.float32, gradients[np.float64])
        assert_close(gradients[np.float32], expected, TABLE[name].gradient_error)


def linear_loss(name):
    """Its gradient needs no output's value, so a check on those alone would be dropped."""
    return lambda x: next(iter(floats(function_of(TABLE[name], throw=True)(x)).values())).sum()


def in_a_scan(function):
    return lambda x: jax.lax.scan(lambda _, __: (None, function(x)), None, length=2)[1]


@pytest.mark.slow
@pytest.mark.parametrize("name", sampled(RAISING, len(RAISING)))
def test_a_failure_raises_from_a_gradient_in_a_scan(name):
    gradient = jax.jit(in_a_scan(jax.grad(linear_loss(name))))
    for _ in range(2):
        healthy = gradient(inputs_of(TABLE[name], np.float32))
        assert all(np.isfinite(G).all() for G in healthy.values())
        # JAX raises a ValueError from a program that has run before.
        with pytest.raises((RuntimeError, ValueError), match=TABLE[name].cause):
            jax.block_until_ready(gradient(inputs_of(TABLE[name], np.float32, failing=True)))


@pytest.mark.slow
@pytest.mark.parametrize("name", entries(RAISING))
def test_the_check_is_kept_under_vmap_and_absent_without_throw(name):
    x = inputs_of(TABLE[name], np.float64)
    mapped = jax.vmap(jax.grad(linear_loss(name)), (batch_axes(x),))
    assert jax.jit(mapped).lower(x).as_text().count("python_cpu_callback") == 1
    assert "gtare_raise" not in str(jax.make_jaxpr(function_of(TABLE[name]))(x))


@pytest.mark.slow
# JAX cannot lower a float64 random number there.
@pytest.mark.parametrize("name", entries(SAME_UNDER_VMAP))
def test_float64_inside_a_float32_program(name):
    def wide(x):
        with jax.enable_x64(True):
            y = floats(function_of(TABLE[name])({k: X.astype(float) for k, X in x.items()}))
            return {key: Y.astype(np.float32) for key, Y in y.items()}

    x = inputs_of(TABLE[name], np.float32)
    with jax.enable_x64(False):
        lowered = jax.jit(jax.vmap(jax.jit(wide), (batch_axes(x),))).lower(x)
    assert all(Y.dtype == np.float32 and Y.shape[0] == COUNT for Y in lowered.out_info.values())
