"""Ordinary games need no later stage, on either engine."""

import numpy as np
import pytest

import gtare_jax as gt
from benchmarks import workload

from .. import oracles
from ..support import ENGINES


@pytest.mark.parametrize("native", ENGINES)
@pytest.mark.parametrize("family", workload.EVERYDAY)
def test_everyday_families(family, native):
    blocks = workload.EVERYDAY[family](8, 300, seed=1)
    solution = gt.solve(gt.Game(**blocks), gt.Auto(native=native, fallback=False), throw=False)
    assert solution.success.mean() >= 0.99
    for i in np.flatnonzero(solution.success)[::10]:
        game, P = workload.split(blocks)[i], np.asarray(solution.P[i])
        assert oracles.relative_error(P, oracles.scipy_solution(game)) < 1e-6
