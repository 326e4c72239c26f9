"""A function of float64 stacks, run in double-double arithmetic."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax import lax

from gtare_jax._primitives.elimination import inverse, is_positive_definite, semidefinite_factor
from gtare_jax._primitives.loops import iterate, where_needed
from gtare_jax._primitives.norms import total
from gtare_jax._primitives.products import mul
from gtare_jax._primitives.stacks import t
from gtare_jax._primitives.widening import roughly, wider


def widely(function, *arrays):
    stacks = [np.asarray(X)[..., None] for X in arrays]
    run = jax.jit(lambda X: wider(lambda X: function(*X), X, stacks[0].dtype, alone=True))
    return jax.tree.map(lambda X: np.asarray(X[..., 0]), run(stacks))


def test_each_operation_has_twice_the_digits():
    a, b = np.random.default_rng(0).uniform(0.1, 10, (2, 50, 1))

    def errors_of_float64(a, b, product, quotient, root):
        return a * b - product, a / b - quotient, jnp.sqrt(a) - root, lax.rsqrt(a) * root - 1

    found = widely(errors_of_float64, a, b, a * b, a / b, np.sqrt(a))
    for k, (x, y) in enumerate(zip(a[:, 0], b[:, 0], strict=True)):
        X, Y, root = Fraction(x), Fraction(y), Fraction(np.sqrt(x))
        excess = (X - root**2) / (2 * root)
        exact = X * Y - Fraction(x * y), X / Y - Fraction(x / y), excess, -excess / root
        np.testing.assert_allclose([E[k, 0] for E in found], np.array(exact, float), atol=3e-29)


@pytest.mark.parametrize("pivot", [False, True])
@pytest.mark.parametrize(("dtype", "n"), [(np.float64, 11), (np.float32, 6)])
def test_the_inverse_of_a_hilbert_matrix(dtype, n, pivot):
    # Its inverse has whole entries, which the type holds exactly.
    M = scipy.linalg.invhilbert(n, exact=True).astype(dtype)
    found = widely(lambda M: inverse(M, pivot=pivot), M)
    assert found.dtype == dtype
    np.testing.assert_allclose(found, scipy.linalg.hilbert(n), rtol=4 * np.finfo(dtype).eps)


def test_factors_and_signs_below_a_rounding():
    def examine(M, shift):
        L = semidefinite_factor(M + shift)
        signs = [is_positive_definite(M + sign * shift) for sign in (1, -1)]
        return signs, mul(L, t(L)) - M

    signs, shift = widely(examine, np.ones((2, 2)), 1e-24 * np.eye(2))
    assert np.ravel(signs).tolist() == [True, False]
    np.testing.assert_allclose(shift, 1e-24 * np.eye(2), atol=1e-30)


def test_loops_and_branches_carry_both_parts_and_an_estimate_does_not():
    def accumulate(one, small):
        def step(state):
            return where_needed(state[1] > 2, lambda: state[0] + small, state[0]), state[1] + 1

        grown = iterate(step, (one, 0 * one), lambda state: state[1] < 10, 100)[0]
        grown = lax.scan(lambda X, Y: (X + Y, None), grown, jnp.stack([small] * 3))[0]
        return total(grown - one), roughly(lambda X, Y: X - Y, grown, one)

    np.testing.assert_allclose(np.ravel(widely(accumulate, [[1.0]], [[1e-25]])), [1e-24, 0])


def test_what_has_no_wider_version_is_named():
    with pytest.raises(NotImplementedError, match="exp has no version in double-double"):
        widely(jnp.exp, [[1.0]])
