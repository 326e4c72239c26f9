"""CAREX, COMPleib, stochastic examples and users' bug reports, with the default options."""

import numpy as np
import pytest

import gtare_jax as gt

from .. import oracles
from ..support import case_names, read_case


@pytest.fixture
def pad(request):
    """Add stable states and idle inputs that change no answer, to share compiled code."""

    def pad(blocks, shapes):
        n = len(blocks["A"])
        if request.config.getoption("--exact-shapes") or "C" in blocks:
            return blocks
        size = next(size for size in (6, 12, 30, 64, 100) if size >= n)
        padded = {}
        for name, (rows, diagonal) in shapes.items():
            X = blocks.get(name, np.zeros((0, 0)))
            padded[name] = np.zeros((rows * size, size))
            padded[name][: X.shape[0], : X.shape[1]] = X
            new = np.arange(X.shape[1], size)
            padded[name][(rows - 1) * size + new, new] = diagonal
        return padded

    return pad


# For each block: its rows in units of the padded size, and the new diagonal entries.
GAME = dict.fromkeys(["Q", "B1", "B2", "S1", "S2", "R12"], (1, 0))
GAME |= {"A": (1, -1), "R11": (1, -1), "R22": (1, 1)}
PLANT = {"A": (1, -1), "Bw": (1, 0), "Bu": (1, 0), "Cz": (3, 0), "Dzw": (3, 0), "Dzu": (3, 1)}


def check_float32(game, case, pad):
    blocks = pad({name: X for name, X in vars(game).items() if X is not None}, GAME)
    solution = gt.solve(gt.Game(**{k: np.float32(X) for k, X in blocks.items()}), throw=False)
    if solution.success:
        n = len(game.A)
        assert oracles.relative_error(solution.P[:n, :n], case["P"]) <= 1e-2
    else:
        assert "float64" in solution.message


@pytest.mark.parametrize("name", case_names("riccati"))
def test_riccati(name, pad):
    blocks, case = read_case("riccati", name)
    game = gt.Game(**blocks)
    solution = gt.solve(game, throw=False)
    assert case["expect"] in ("either", "solution" if solution.success else "no_solution")
    if solution.success:
        assert oracles.relative_error(solution.P, case["P"]) <= case["rtol"]
    check_float32(game, case, pad)


@pytest.mark.parametrize("name", case_names("hinf"))
def test_plant(name, pad):
    blocks, case = read_case("hinf", name)
    padded = pad(blocks, PLANT)
    plant = gt.hinf.Plant(**padded)
    if case["expect"] == "refusal":
        cause = "dependent columns" if "dependent" in case["note"] else "zero on the imaginary axis"
        with pytest.raises(gt.SolveError, match=f"(?i){cause}.*regularize"):
            gt.hinf.optimal_gamma(plant)
        return
    game = gt.hinf.Plant(**blocks).game(case["gamma"])
    solution = gt.solve(game)
    assert oracles.relative_error(solution.P, case["P"]) <= case["rtol"]
    check_float32(game, case, pad)

    optimum = gt.hinf.optimal_gamma(plant)
    assert float(optimum.gamma) == pytest.approx(case["optimal_gamma"], rel=2e-6)
    if "C" not in blocks:
        assert oracles.peak_gain(padded, optimum.solution.K2) <= optimum.gamma
        assert oracles.closed_loop_norm(blocks, solution.K2) <= case["gamma"]
