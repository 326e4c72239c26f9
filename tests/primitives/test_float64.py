"""`in_float64` keeps its digits under every transformation, in a float32 program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gtare_jax._primitives.float64 import in_float64


def cubes(x):
    """The sum of the cubes, in a way that float32 would lose entirely."""

    def function(x):
        y = jnp.pad(x, 1) + 1e8
        return jnp.sum((y[1:] - 1e8) ** 3), jnp.all(x > 0)

    value, positive = in_float64(function, x)
    return jnp.where(positive, value, 0)


WAYS = {
    "value": (cubes, 36),
    "gradient": (jax.grad(cubes), [3, 12, 27]),
    "forward": (jax.jacfwd(cubes), [3, 12, 27]),
    "reverse twice": (jax.grad(lambda x: jax.grad(cubes)(x).sum()), [6, 12, 18]),
    "hessian": (jax.hessian(cubes), np.diag([6, 12, 18])),
    "mapped": (jax.grad(lambda x: jax.vmap(cubes)(jnp.stack([x, -x])).sum()), [3, 12, 27]),
}


@pytest.mark.parametrize("way", WAYS)
def test_each_way(way):
    function, expected = WAYS[way]
    with jax.enable_x64(False):
        for run in (function, jax.jit(function)):
            found = run(jnp.array([1.0, 2.0, 3.0]))
            assert found.dtype == np.float32
            np.testing.assert_allclose(found, expected, rtol=1e-6)
