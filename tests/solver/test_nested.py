"""The nested scheme on batches. test_paper.py checks its iterates against the paper's."""

import numpy as np
import pytest

import gtare_jax as gt
from benchmarks import workload
from gtare_jax import Status

from .. import oracles
from ..support import one, statuses


@pytest.mark.parametrize(
    ("channels", "discrete", "dtype"), [(2, False, np.float32), (0, True, np.float64)]
)
def test_each_game_of_a_batch_goes_its_own_way(channels, discrete, dtype):
    blocks = workload.draw(4, channels, 20)
    blocks["B1"] *= np.linspace(0, 1.2, 20)[:, None, None]
    blocks["B1"][3] *= 100
    blocks["B2"][5] = 0
    blocks = workload.held(blocks, 0.1) if discrete else blocks
    blocks["A"][7] = np.nan
    game = gt.Game(**{name: X.astype(dtype) for name, X in blocks.items()}, discrete=discrete)
    nested, auto = (gt.solve(game, method, throw=False) for method in (gt.Nested(), gt.Auto()))
    assert np.flatnonzero(~nested.success).tolist() == [3, 5, 7]
    assert statuses(nested)[5:8:2] == [Status.NOT_STABILIZED, Status.NONFINITE_INPUT]
    assert nested.steps[0] < nested.steps[-1]
    errors = oracles.relative_error(nested.P, auto.P)[nested.success]
    assert errors.max() < np.finfo(dtype).eps ** 0.6


def test_the_step_limit_counts_outer_steps():
    game = gt.Game(**one(workload.draw(4, 2, 1)))
    solution = gt.solve(game, gt.Nested(max_steps=2), throw=False)
    assert (solution.status, solution.steps) == (Status.STEP_LIMIT, 2)


def test_a_value_that_is_zero_by_cancellation():
    rng = np.random.default_rng(0)
    B1, B2, S1, S2 = 0.1 * rng.standard_normal((4, 30, 3, 1))
    blocks = {"A": -np.eye(3), "B1": B1, "B2": B2, "S1": S1.mT, "S2": S2.mT, "R11": -1, "R22": 1}
    solution = gt.solve(gt.Game(**blocks, Q=S2 @ S2.mT - S1 @ S1.mT), gt.Nested(), throw=False)
    auto = gt.solve(gt.Game(**blocks, Q=S2 @ S2.mT - S1 @ S1.mT), throw=False)
    assert statuses(solution) == statuses(auto)
    assert np.nanmax(np.abs(solution.P), initial=0) < 1e-16
