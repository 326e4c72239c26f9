"""Offsets, additive noise and the discount in files."""

import dataclasses
import json

import numpy as np
import pytest
import scipy.io

import gtare_jax as gt
from gtare_jax._cli import main

from .. import affine
from ..support import FIXTURES, one
from .test_files import FORMATS, assert_same
from .test_workspaces import GAME, LQR

TERMS = {"bias": [1, 2], "qx": [3, 4], "qu2": 5, "W": [[1, 0], [0, 2]], "sigma": [1, 2]}
TERMS |= {"discount": 0.5}
WHOLE = gt.Game(A=LQR["A"], B2=LQR["B"], Q=LQR["Q"], R22=1, **TERMS)
LATER = {"q0": 2.5, "discount_rate": 1e-20}
WITH_A_RATE = dataclasses.replace(WHOLE, discount=None, **LATER)


def version_of(path):
    read = {".json": lambda path: json.loads(path.read_text()), ".npz": np.load}
    return read.get(path.suffix, scipy.io.loadmat)(path)["format_version"]


@pytest.mark.slow
@pytest.mark.parametrize("suffix", FORMATS)
def test_games_and_solutions_read_back_as_version_3(suffix, tmp_path):
    path, blocks = tmp_path / f"saved{suffix}", affine.games(2, 2, 2, False)
    grid = {name: np.stack(3 * [X]) for name, X in blocks.items()}
    lone = gt.Game(A=-1, Q=1, bias=[[1], [2]], sigma=[[[1]], [[2]]], discount=[1], discrete=True)
    for game in (WHOLE, lone, *(gt.Game(**x) for x in (one(blocks), blocks, grid))):
        gt.save(path, game)
        assert version_of(path) == 3
        assert_same(gt.load(path), game)
    for solution in map(gt.solve, (WHOLE, gt.Game(**grid))):
        gt.save(path, solution)
        assert version_of(path) == 3
        assert_same(gt.load_solution(path), solution)


@pytest.mark.parametrize("suffix", FORMATS)
def test_only_a_constant_cost_or_a_rate_needs_version_4(suffix, tmp_path):
    path, grid = tmp_path / f"saved{suffix}", np.arange(6.0).reshape(2, 3)
    for name in LATER:
        for value in (0.5, [0.5], grid[0], grid, grid[:, :1]):
            game = gt.Game(A=-1, Q=1, W=1, discrete=True, **{name: value})
            gt.save(path, game)
            assert version_of(path) == 4
            assert_same(gt.load(path), game)


@pytest.mark.parametrize("suffix", FORMATS)
def test_files_of_versions_3_and_4_still_open(suffix):
    assert_same(gt.load(FIXTURES / f"game_v3{suffix}"), WHOLE)
    assert_same(gt.load(FIXTURES / f"game_v4{suffix}"), WITH_A_RATE)


def test_a_q0_that_may_be_a_start_is_not_read_as_a_batch(load):
    later = LQR | affine.without(TERMS, "discount") | LATER
    assert_same(load(later), WITH_A_RATE)
    assert_same(load({name.upper(): X for name, X in later.items()}), WITH_A_RATE)
    assert load(LQR | {"qx": [[1, 2]] * 3, "q0": [1, 2, 3]}).q0.shape == (3,)
    assert load(LQR | {"q0": [1, 2], "format_version": 4}).q0.shape == (2,)
    for stray in ({"q0": [1, 2]}, {"Q0": np.eye(2).tolist()}, {"q0": "text"}):
        with pytest.warns(UserWarning, match="is ignored"):
            assert_same(load(LQR | stray), GAME)


def test_a_users_json_holds_them_under_any_spelling(load):
    assert_same(load(LQR | TERMS), WHOLE)
    assert_same(load({name.lower(): X for name, X in (LQR | TERMS).items()}), WHOLE)
    assert_same(load({name.upper(): X for name, X in (LQR | TERMS).items()}), WHOLE)
    with pytest.warns(UserWarning, match="'w' is ignored. Did you mean W"):
        assert_same(load(LQR | {"w": [1, 2, 3]}), GAME)
    with pytest.raises(ValueError, match=r"game\.json: discount must lie in"):
        load(LQR | {"discount": 2})


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_workspace_holds_them_only_if_it_says_so(load, suffix):
    for stray in (TERMS, {"W": "text", "sigma": np.ones(7), "bias": 1j}):
        with pytest.warns(UserWarning, match="is ignored. If it is .* format_version = 3"):
            assert_same(load(LQR | stray, suffix), GAME)
    assert_same(load(LQR | TERMS | {"format_version": 3}, suffix), WHOLE)
    with pytest.warns(UserWarning, match="is ignored. If it is .* format_version = 4"):
        assert_same(load(LQR | TERMS | LATER | {"format_version": 3}, suffix), WHOLE)
    later = affine.without(TERMS, "discount") | LATER
    assert_same(load(LQR | later | {"format_version": 4}, suffix), WITH_A_RATE)


def test_matlabs_columns_are_vectors(load):
    assert_same(load(LQR | TERMS | {"format_version": 3, "bias": [[1], [2]]}, ".mat"), WHOLE)


@pytest.mark.filterwarnings("ignore:.*unknown name")
@pytest.mark.parametrize("version", ["v6", "v7"])
def test_octave_overstates_the_size_of_short_texts(version):
    # Octave saved these texts of several rows alone, in a cell array, and in the game's struct.
    assert_same(gt.load(FIXTURES / f"octave_texts_{version}.mat"), GAME)


def test_the_command_shows_them(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    gt.save(tmp_path / "game.json", WHOLE)
    assert main(["solve", str(tmp_path / "game.json")]) == 0
    text = capsys.readouterr().out
    assert "bias, qx, qu2, W, sigma, discount" in text
    assert "u2 = K2 x + k2" in text
    assert "stable once it is discounted" in text
    assert f"c = {gt.solve(WHOLE).c:.6g}" in text
