"""The native first derivative against its twin in JAX, and under each of JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gtare_jax as gt
from benchmarks.survey.reference import draw
from benchmarks.survey.shape import Shape

from .. import oracles
from ..support import one
from .games import needs_engine, ordinary

pytestmark = needs_engine


def outputs(blocks, discrete=False, **options):
    game = gt.Game(**blocks, discrete=discrete)
    solution = gt.solve(game, gt.Auto(**options), throw=False)
    whole = jnp.concatenate([solution.P, solution.K1, solution.K2], -2)
    return jnp.where(solution.success[..., None, None], whole, 0)


def like(tree, seed=0):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda X: rng.standard_normal(X.shape).astype(X.dtype), tree)


def both_modes(function, blocks, direction):
    """The tangent, some weights of the outputs, and their cotangent."""
    tangent = jax.jvp(function, (blocks,), (direction,))[1]
    weights = like(tangent)
    return tangent, weights, jax.vjp(function, blocks)[1](weights)[0]


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize(
    "shape", [(9, 3, 1, 2, 2), (5, 6, 0, 1, 0), (3, 7, 2, 0, 1), (2, 26, 2, 3, 1)], ids=str
)
def test_every_layout_against_differences(shape, discrete):
    blocks = ordinary(*shape)
    blocks["A"] = np.eye(shape[1]) + blocks["A"] / 2 if discrete else blocks["A"]
    direction, function = like(blocks), jax.jit(lambda blocks: outputs(blocks, discrete))
    tangent, weights, cotangent = both_modes(function, blocks, direction)
    ahead, behind = (
        function(jax.tree.map(lambda X, D, h=h: X + h * D, blocks, direction))
        for h in (1e-6, -1e-6)
    )
    assert oracles.relative_error(tangent, (ahead - behind) / 2e-6).max() < 1e-7
    pairs = sum(np.sum(cotangent[name] * direction[name]) for name in blocks)
    np.testing.assert_allclose(pairs, np.sum(weights * tangent), 1e-9)


@pytest.mark.parametrize(
    "shape",
    [
        Shape(5, 0, 1, discrete=True),
        pytest.param(Shape(4, 1, 2, 2, input_noise=True, cross=True), marks=pytest.mark.exhaustive),
    ],
    ids=str,
)
@pytest.mark.slow
def test_hard_games_get_the_derivatives_of_the_jax_engine(shape):
    cases = [case for case in draw(shape, 3, seed=3) if case.movement < 1e-9]
    blocks = oracles.stack([case.problem.blocks for case in cases])
    # Each entry changes in proportion to its size, so that the units do not matter.
    direction = jax.tree.map(np.multiply, blocks, like(blocks))
    ours, theirs = (
        jax.jit(
            lambda blocks, native=native: both_modes(
                lambda blocks: outputs(blocks, shape.discrete, native=native), blocks, direction
            )
        )(blocks)
        for native in (True, False)
    )
    assert not gt.solve(
        gt.Game(**blocks, discrete=shape.discrete), gt.Auto(fallback=False), throw=False
    ).success.all()
    assert oracles.relative_error(ours[0], theirs[0]).max() < 1e-5
    assert oracles.relative_error(*(X[2]["A"] * blocks["A"] for X in (ours, theirs))).max() < 1e-5


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_shared_block_gets_the_sum_over_the_solved_games(dtype):
    blocks = one(ordinary(1, 5, 1, 2, 2, dtype))
    blocks["B1"] = blocks["B1"] * np.linspace(0, 30, 3000, dtype=dtype).reshape(3, -1, 1, 1)
    blocks["Q"] = blocks["Q"] * np.array([1, 2, 3], dtype).reshape(3, 1, 1, 1)
    batch = blocks["B1"].shape[:2]
    copies = {
        k: np.broadcast_to(X, batch + X.shape[-2 - (k[0] in "CD") :]) for k, X in blocks.items()
    }
    assert 0.1 < gt.solve(gt.Game(**blocks), throw=False).success.mean() < 0.9

    gradient = jax.jit(jax.grad(lambda blocks: jnp.tanh(outputs(blocks)).sum()))
    shared, each = gradient(blocks), gradient(copies)
    for name, X in shared.items():
        expected = np.float64(each[name]).sum({"B1": (), "Q": (1,)}.get(name, (0, 1)))
        bound = 100 * np.finfo(dtype).eps * np.abs(np.float64(each[name])).sum()
        np.testing.assert_allclose(X, expected.reshape(X.shape), 0, bound, err_msg=name)


def test_a_shared_gradient_takes_no_copy_for_each_game():
    blocks = one(ordinary(1, 8, 2, 2, 50))
    blocks["Q"] = blocks["Q"] * np.linspace(1, 2, 500)[:, None, None]
    program = jax.jit(jax.grad(lambda blocks: outputs(blocks).sum())).lower(blocks).compile()
    assert program.memory_analysis().temp_size_in_bytes < 500 * blocks["C"].nbytes / 5


def root(a, q):
    """P = a + sqrt(a^2 + q)."""
    return gt.solve(gt.Game(A=a, B2=1, Q=q, R22=1), gt.Auto(fallback=False)).P[0, 0]


def mapped(function):
    return lambda a, q: jax.vmap(function, (0, None))(a * jnp.arange(3.0), q)


def summed(function):
    return lambda a, q: function(a, q).sum()


def scanned(function):
    return lambda a, q: jax.lax.scan(lambda x, _: (function(x, q), None), a, length=2)[0]


def transposed_twice(function):
    def twice(a, q):
        back = jax.linear_transpose(jax.linearize(function, a, q)[1], a, q)
        return jax.linear_transpose(back, a)((a, q))

    return twice


BOTH = 0, 1
TRANSFORMATIONS = {
    "jacfwd of vmap": lambda f: jax.jacfwd(mapped(f), BOTH),
    "jacrev of vmap": lambda f: jax.jacrev(mapped(f), BOTH),
    "vmap of grad": lambda f: mapped(jax.grad(f, BOTH)),
    "grad of vmap": lambda f: jax.grad(summed(mapped(f)), 1),
    "grad of scan": lambda f: jax.grad(scanned(f), BOTH),
    "grad of checkpoint": lambda f: jax.grad(jax.checkpoint(f), BOTH),
    "transposed twice": transposed_twice,
    "hessian": lambda f: jax.hessian(f, BOTH),
    "grad of vmap of grad": lambda f: jax.grad(summed(mapped(jax.grad(f))), BOTH),
    "grad of jacfwd": lambda f: jax.grad(jax.jacfwd(f), BOTH),
    "third order": lambda f: jax.grad(jax.jacfwd(jax.grad(f)), 1),
}


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_a_transformation_against_the_closed_form(name):
    found, expected = (
        jax.jit(TRANSFORMATIONS[name](function))(0.7, 2.0)
        for function in (root, lambda a, q: a + jnp.sqrt(a**2 + q))
    )
    for X, Y in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(X, Y, 1e-9)


def test_an_empty_batch_has_a_zero_gradient():
    def total(q):
        return gt.solve(gt.Game(A=np.zeros((0, 1, 1)), B2=1, Q=q, R22=1)).P.sum()

    assert jax.grad(total)(1.0) == 0
