import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gtare_jax as gt
from gtare_jax import learn

WEIGHT = np.array([[4e3, 1, 0], [1, 2, -0.01], [0, -0.01, 1e-3]])
KINDS = [
    (learn.PositiveDefinite, WEIGHT, 1),
    (learn.NegativeDefinite, -WEIGHT, -1),
    (learn.Diagonal, np.diag([3, 1e-4, 2]), 1),
    (learn.Diagonal, -np.eye(3), -1),
]


@pytest.fixture(autouse=True)
def _as_optax_expects():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.parametrize(("kind", "start", "sign"), KINDS)
@given(seed=st.integers(0, 999), size=st.sampled_from([1, 100, 1e30]), single=st.booleans())
def test_weights_start_where_told_and_stay_valid(kind, start, sign, seed, size, single):
    weight = kind(start.astype(np.float32 if single else float))
    np.testing.assert_allclose(weight(), start, rtol=1e-4 if single else 1e-12, atol=1e-9)
    rng = np.random.default_rng(seed)
    update = jax.tree.map(
        lambda X: (size * rng.standard_normal(X.shape)).astype(X.dtype),
        eqx.filter(weight, eqx.is_inexact_array),
    )
    M = np.asarray(eqx.apply_updates(weight, update)())
    assert np.isfinite(np.linalg.cholesky(sign * M)).all()


def test_a_diagonal_keeps_its_zeros_and_invalid_starts_are_refused():
    np.testing.assert_allclose(learn.Diagonal([2, 0, -1])(), np.diag([2, 0, -1]))
    for kind, start in (
        (learn.PositiveDefinite, -1),
        (learn.NegativeDefinite, 1),
        (learn.Diagonal, WEIGHT),
    ):
        with pytest.raises(ValueError, match="starting matrix is not"):
            kind(start)


@pytest.mark.parametrize("start", [[1.0, 0, -2], [np.diag([1.0, 0]), np.diag([-2.0, 1])]])
def test_a_diagonal_under_plain_grad_and_the_usual_equinox_loop(start):
    weight, optimizer = learn.Diagonal(start), optax.adamw(0.1, weight_decay=0.5)
    signs = np.sign(weight())
    slope = jax.grad(lambda D: D().sum())(weight).log_root
    np.testing.assert_allclose(slope, 2 * np.diagonal(weight(), 0, -2, -1))
    state = optimizer.init(eqx.filter(weight, eqx.is_array))
    for _ in range(20):
        update, state = optimizer.update(
            eqx.filter_grad(lambda D: D().sum())(weight), state, weight
        )
        weight = eqx.apply_updates(weight, update)
    np.testing.assert_array_equal(np.sign(weight()), signs)


def test_a_large_weight_in_float32_is_the_one_given():
    F = np.random.default_rng(0).standard_normal((256, 512))
    for M in np.float32([np.eye(256), F @ F.T / 512]):
        np.testing.assert_allclose(learn.PositiveDefinite(M)(), M, atol=2e-5)
    # With rows that are all but parallel, only the margin keeps it definite.
    weight = learn.PositiveDefinite(M)
    steep = eqx.tree_at(lambda w: w.lower, weight, weight.lower.at[:, 0].set(1e4))
    assert np.isfinite(np.linalg.cholesky(steep())).all()


def oscillator(Q):
    A, eye = [[0, 1], [-1, 0.2]], np.eye(2)
    return gt.Game(A=A, B1=[0, 0.5], B2=eye, C=0.3 * eye, Q=Q, R11=-4, R22=eye)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("optimizer", "steps"), [(optax.adam(0.05), 400), (optax.lbfgs(), 25)])
def test_hidden_weights_are_recovered_from_gains(optimizer, steps, capsys):
    hidden = np.array([[3, 0.7], [0.7, 0.5]])
    observed = gt.solve(oscillator(hidden)).K2
    tuning = learn.tune(
        learn.PositiveDefinite(np.eye(2)),
        lambda Q: oscillator(Q()),
        lambda solution: jnp.sum((solution.K2 - observed) ** 2),
        optimizer,
        steps,
        progress=False,
    )
    assert tuning.loss == tuning.history.min() < 1e-5 * tuning.history[0]
    np.testing.assert_allclose(tuning.params(), hidden, atol=1e-2)
    assert capsys.readouterr().err == ""


@pytest.mark.slow
def test_weights_are_tuned_to_a_specification(capsys):
    # The closed loop's state energy from x0 = (1, 1) is to be 0.5.
    energy_game = eqx.tree_at(
        lambda g: (g.R11, g.R22), oscillator(np.eye(2)), replace_fn=jnp.zeros_like
    )

    def energy(solution):
        return gt.cost(energy_game, solution.K1, solution.K2).sum()

    tuning = learn.tune(
        learn.Diagonal([1.0, 1.0]),
        lambda Q: oscillator(Q()),
        lambda solution: jnp.log(energy(solution) / 0.5) ** 2,
        optax.sgd(1.0),
        60,
    )
    assert tuning.history[0] > 0.1
    np.testing.assert_allclose(energy(tuning.solution), 0.5, rtol=1e-3)
    assert "60/60" in capsys.readouterr().err


def limited(optimizer, start=2.0, steps=50):
    """P grows as gamma falls, up to 1 at gamma = 1, below which there is no solution."""
    return learn.tune(
        {"gamma": start},
        lambda p: gt.Game(A=-1, B1=1, Q=1, R11=-p["gamma"] * jnp.abs(p["gamma"])),
        lambda solution: -solution.P.sum(),
        optimizer,
        steps,
        progress=False,
    )


@pytest.mark.exhaustive
def test_a_line_search_goes_on_after_an_unsolvable_trial():
    optimizer = optax.chain(optax.sgd(1e3), optax.scale_by_backtracking_linesearch(3))
    tuning = limited(optimizer, steps=5)
    assert tuning.params["gamma"] < 1.5


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.MultiSteps(optax.polyak_sgd(f_min=-1), 2),
        optax.MultiSteps(optax.chain(optax.sgd(1.0), optax.contrib.reduce_on_plateau()), 2),
        optax.contrib.sam(optax.sgd(1.0), optax.sgd(0.01)),
    ],
    ids=["polyak", "plateau", "sam"],
)
def test_optimizers_that_wrap_others(optimizer):
    with jax.debug_nans(True):
        assert limited(optimizer, steps=6).params["gamma"] < 1.95


def test_lookahead_is_refused():
    with pytest.raises(TypeError, match="lookahead"):
        limited(optax.lookahead(optax.sgd(1.0), 2, 0.5))


@pytest.mark.exhaustive
def test_a_lost_derivative_names_the_game_and_float64():
    # The second game's dP/dQ is 5e29, and the loss multiplies it by 1e10.
    A = np.float32([-1, -1e-30])[:, None, None]
    with pytest.raises(ValueError, match=r"(?s)Game 1: It is solved.*float64"):
        learn.tune(
            np.float32(1e-30) * jnp.ones((), np.float32),
            lambda q: gt.Game(A=A, Q=q),
            lambda solution: 1e10 * solution.P.sum(),
            optax.sgd(1.0),
        )


def test_steps_past_the_limit_are_shortened():
    tuning = limited(optax.sgd(20.0))
    assert tuning.backoffs.max() > 0
    assert tuning.blocked
    assert 1 < tuning.params["gamma"] < 1.01
    assert np.isfinite(tuning.history).all()
    with pytest.raises(gt.SolveError, match="starting game"):
        limited(optax.sgd(20.0), 0.5)


@pytest.mark.slow
def test_a_network_trains_in_float32_through_unsolvable_games():
    inputs = np.linspace(-1, 1, 32, dtype=np.float32)[:, None]
    strength = np.where(np.arange(32) % 8 == 0, 30, 0.2).astype(np.float32)[:, None, None]
    network = eqx.nn.MLP(1, 2, 16, 1, key=jax.random.key(0), dtype=np.float32)
    optimizer = optax.adam(0.02)

    def loss(network):
        a, q = jax.vmap(network)(inputs).T[..., None, None]
        game = gt.Game(A=a, Q=jnp.exp(q), B1=strength, B2=1, R11=-1, R22=1, C=0.3)
        solution = gt.solve(game, throw=False)
        errors = (solution.K2[:, 0, 0] + 2 + inputs[:, 0]) ** 2
        return jnp.where(solution.success, errors, 0).mean(), solution.success

    @eqx.filter_jit
    def step(network, state):
        (value, success), gradient = eqx.filter_value_and_grad(loss, has_aux=True)(network)
        update, state = optimizer.update(gradient, state)
        return eqx.apply_updates(network, update), state, value, success

    state, losses = optimizer.init(eqx.filter(network, eqx.is_array)), []
    for _ in range(100):
        network, state, value, success = step(network, state)
        assert success.sum() == 28
        losses.append(value)
    assert losses[-1] < losses[0] / 100
    for X in jax.tree.leaves(eqx.filter(network, eqx.is_array)):
        assert X.dtype == np.float32
        assert np.isfinite(X).all()
