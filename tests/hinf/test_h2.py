"""The H2 norm and the H2-optimal controller, against python-control and closed forms."""

import control
import jax
import numpy as np
import pytest

import gtare_jax as gt
from benchmarks.survey import exact_hinf
from benchmarks.workload import measured_plants
from gtare_jax import Status, hinf

from .. import oracles
from ..support import one, statuses
from .plants import loop_of

COUNT = 30


def plants(discrete):
    """Every block is full. In continuous time Dzw is one that a static gain cancels."""
    blocks = measured_plants(3, COUNT)
    if not discrete:
        blocks["Dzw"] = blocks["Dzu"] @ blocks["Dzw"][:, :1, :2] @ blocks["Dyw"]
    return blocks


def h2_of(loop):
    """python-control's norm. A continuous loop's feedthrough must be rounding, and is dropped."""
    assert loop.dt or np.abs(loop.D).max() < 1e-10
    return control.norm(control.ss(loop.A, loop.B, loop.C, loop.D * bool(loop.dt), loop.dt), 2)


@pytest.mark.exhaustive
@pytest.mark.parametrize("discrete", [False, True])
def test_no_change_of_the_controller_lowers_its_norm(discrete):
    blocks = plants(discrete)
    plant = hinf.Plant(**blocks, discrete=discrete)
    best = hinf.h2_feedback(plant)
    controllers = zip(*map(np.asarray, (best.A, best.B, best.C, best.D)), strict=True)
    exact = [exact_hinf.h2_norm(one(blocks, i), K, discrete) for i, K in enumerate(controllers)]
    np.testing.assert_allclose(best.gamma, exact, rtol=1e-9)
    # On the worst of these loops, python-control itself has only six digits.
    theirs = np.array([h2_of(loop_of(one(blocks, i), best, i)) for i in range(COUNT)])
    assert np.median(abs(best.gamma / theirs - 1)) < 1e-12

    own = hinf.Controller(best.A, best.B, best.C, best.D, discrete=discrete)
    slopes = jax.grad(lambda K: jax.numpy.log(hinf.h2_norm(plant, K)).sum())(own)
    # In continuous time any other D gives an infinite norm.
    for name in "ABCD" if discrete else "ABC":
        assert np.abs(getattr(slopes, name) * getattr(own, name)).max() < 1e-5


@pytest.mark.slow
def test_it_is_the_controller_of_h2syn():
    pytest.importorskip("slycot")
    blocks = measured_plants(3, COUNT)
    blocks["Dzw"] *= 0
    best = hinf.h2_feedback(hinf.Plant(**blocks))
    for i in range(COUNT):
        ours = jax.tree.map(lambda X, i=i: X[i], best).to_statespace()
        theirs = control.h2syn(oracles.system(one(blocks, i)), 2, 1)
        np.testing.assert_allclose(ours(0.7j), theirs(0.7j), rtol=1e-7)


@pytest.mark.slow
def test_failures_name_their_cause():
    blocks = plants(False)
    blocks["A"][:4] = np.diag([1, -1, -2]), np.diag([1, -1, -2]), *2 * [np.diag([0, -1, -2])]
    blocks["Bu"][0, 0] = blocks["Cy"][1, :, 0] = blocks["Cz"][2, :, 0] = blocks["Bw"][3, 0] = 0
    blocks["Dzu"][4] = blocks["Dyw"][5] = 0
    blocks["Dyu"][6], blocks["Dzw"][7] = np.nan, np.eye(3)
    assert statuses(hinf.h2_feedback(hinf.Plant(**blocks), throw=False))[:9] == [
        *(Status.NOT_STABILIZED, Status.NOT_DETECTABLE, Status.CRITICAL),
        *(Status.CRITICAL_MEASUREMENT, Status.R22_NOT_POSITIVE, Status.SINGULAR_MEASUREMENT),
        *(Status.NONFINITE_INPUT, Status.NO_SOLUTION_FOUND, Status.SUCCESS),
    ]
    with pytest.raises(gt.SolveError, match=r"Game 7: No controller gives a finite H2 norm"):
        hinf.h2_feedback(hinf.Plant(**blocks))


@pytest.mark.slow
def test_plants_whose_cost_the_control_can_cancel():
    # With a square Dzu and Dyw, X and Y are singular, and often zero.
    blocks = measured_plants(3, COUNT)
    blocks = {k: X[:, :1] if k[1:2] == "z" else X for k, X in blocks.items()}
    blocks = {k: X[..., :2] if k[-1] == "w" else X for k, X in blocks.items()}
    blocks["Dzw"] = 0 * blocks["Dzw"]
    best = hinf.h2_feedback(hinf.Plant(**blocks))
    for i in range(COUNT):
        loop = loop_of(one(blocks, i), best, i)
        X = oracles.lyapunov(loop.A, loop.C.T @ loop.C, np.zeros((0, 6, 6)))
        assert best.gamma[i] ** 2 == pytest.approx(np.trace(loop.B.T @ X @ loop.B), 1e-5, 1e-7)


def test_the_norm_with_noise_on_the_state():
    # The second moment of dx = (a x + 3 w) dt + c x dw settles at -9 / (2a + c^2).
    a = np.array([-1.0, -3, -0.5, 1])[:, None, None]
    found = hinf.h2_norm(hinf.Plant(A=a, Bw=3, Cz=2, C=1.2))
    np.testing.assert_allclose(found, [6 / 0.56**0.5, 6 / 4.56**0.5, np.inf, np.inf], rtol=1e-12)


@pytest.mark.slow
def test_feedthrough_counts_in_discrete_time_and_is_infinite_in_continuous_time():
    found = hinf.h2_norm(hinf.Plant(A=0.5, Bw=3, Cz=2, Dzw=1, C=0.5, Dw=4, discrete=True))
    assert found == pytest.approx((4 * 25 / 0.5 + 1) ** 0.5, rel=1e-12)
    assert hinf.h2_norm(hinf.Plant(A=-1, Bw=3, Cz=2, Dzw=1e-30)) == np.inf
