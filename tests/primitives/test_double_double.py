"""Double-double sums keep their low part, whichever operands the compiler knows."""

import jax
import numpy as np

from gtare_jax._primitives import double_double
from gtare_jax._primitives.double_double import DoubleDouble


def test_a_sum_with_a_closed_over_constant():
    rng = np.random.default_rng(0)
    c, other, x = rng.uniform(1, 2, (3, 3, 3, 1)).astype(np.float32)
    x *= np.float32(1e-4)

    @jax.jit
    def sums(x):
        add = double_double.add
        return add(c, x), add(x, c), add(DoubleDouble(c, 0 * c), x), add(add(x, c), other)

    for (high, low), more in zip(sums(x), (0, 0, 0, other), strict=True):
        np.testing.assert_allclose(
            np.float64(high) + np.float64(low), np.float64(c) + x + more, 1e-14
        )
