"""Ordinary games need no later stage, on either engine."""

import functools

import numpy as np
import pytest

import gtare_jax as gt
from benchmarks import noisy, workload

from .. import oracles
from ..support import ENGINES


@pytest.mark.slow
@pytest.mark.parametrize("native", ENGINES)
@pytest.mark.parametrize("family", workload.EVERYDAY)
def test_everyday_families(family, native):
    blocks = workload.EVERYDAY[family](8, 300, seed=1)
    solution = gt.solve(gt.Game(**blocks), gt.Auto(native=native, fallback=False), throw=False)
    assert solution.success.mean() >= 0.99
    for i in np.flatnonzero(solution.success)[::10]:
        game, P = workload.split(blocks)[i], np.asarray(solution.P[i])
        assert oracles.relative_error(P, oracles.scipy_solution(game)) < 1e-6


NOISY = {
    "regulators": lambda: noisy.regulators(8, 2, 150, seed=1),
    "games": lambda: noisy.games(6, 1, 200, seed=1),
    "sampled games": lambda: noisy.games(8, 2, 100, seed=1, dt=0.1),
}
noisy_plants = functools.cache(lambda family: NOISY[family]())


@pytest.mark.slow
@pytest.mark.parametrize("native", [None, pytest.param(False, marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize(("dtype", "share"), [(np.float64, 0.99), (np.float32, 0.95)])
@pytest.mark.parametrize("family", NOISY)
def test_noisy_plants_with_few_inputs(family, dtype, share, native):
    blocks, P = noisy_plants(family)
    game = gt.Game(**{k: X.astype(dtype) for k, X in blocks.items()}, discrete="sampled" in family)
    solution = gt.solve(game, gt.Auto(native=native, fallback=False), throw=False)
    assert solution.success.mean() >= share
    assert np.nanmax(oracles.relative_error(solution.P, P)) < 4 * np.finfo(dtype).eps ** 0.5
