"""Files that hold more than a game, or names that change the problem."""

import gzip
import os
import struct
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse

import gtare_jax as gt
from gtare_jax._files import limits

from .test_files import FORMATS, assert_same

LQR = {"A": [[0, 1], [-2, -3]], "B": [[0], [1]], "Q": [[1, 0], [0, 1]], "R": 1}
GAME = gt.Game(A=LQR["A"], B2=LQR["B"], Q=LQR["Q"], R22=1)
every_format = pytest.mark.parametrize("suffix", FORMATS)


def element(kind, contents):
    return struct.pack("<II", kind, len(contents)) + contents + bytes(-len(contents) % 8)


@pytest.mark.filterwarnings("ignore:.*unknown name")
@pytest.mark.parametrize("nested", [False, True])
def test_unrelated_variables_are_not_read(nested, tmp_path, monkeypatch):
    others = {
        "b": 3.0,
        "n": 2,
        "labels": np.array(["ab", "cd"]),
        "mesh": scipy.sparse.eye_array(20_000, format="csc"),
        "log": np.zeros(100_000),
        "options": {"tolerance": 1e-3, "A": "text"},
    }
    path = tmp_path / "workspace.mat"
    beside = {"game": LQR | {"mesh": scipy.sparse.csc_array((20_000, 2))}} if nested else LQR
    scipy.io.savemat(path, others | beside, do_compression=True)
    # A MATLAB object, and the nameless store that goes with it.
    flags, texts = element(6, struct.pack("<II", 17, 0)), (b"title", b"MCOS", b"string")
    opaque = flags + b"".join(element(1, text) for text in texts) + element(14, b"")
    store = element(6, struct.pack("<II", 9, 0)) + element(5, bytes(8)) + element(1, b"")
    path.write_bytes(path.read_bytes() + element(14, opaque) + element(14, store))
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    assert_same(gt.load(path), GAME)


def test_two_structs_are_ambiguous(load):
    with pytest.raises(ValueError, match="first and second each hold a game"):
        load({"first": LQR, "second": LQR}, ".mat")
    assert load({"game": LQR, "Ts": 0.1}, ".mat").discrete
    with pytest.warns(UserWarning, match="struct game is read, and not R"):
        assert_same(load({"game": LQR, "R": 5}, ".mat"), GAME)


@every_format
@pytest.mark.parametrize("N", [[[0.5], [0.2]], [0.5, 0.2]])
def test_N_is_the_cross_weight_of_lqr(load, N, suffix):
    np.testing.assert_array_equal(load(LQR | {"N": N}, suffix).S2, [[0.5, 0.2]])


@every_format
@pytest.mark.parametrize(
    ("extra", "words"),
    [
        ({"dt": "0.1"}, "dt sets the time domain"),
        ({"Ts": -0.1}, "Ts sets the time domain"),
        ({"Ts": 0.1, "discrete": False}, "Ts says that time is discrete, and discrete that"),
        ({"E": [[2, 0], [0, 1]], "dt": 1}, "descriptor.*solve_discrete_are"),
        ({"E": [[2, 0], [0, 1]]}, "descriptor.*solve_continuous_are"),
        ({"N": [[1], [0]], "S2": [[0, 1]]}, "cross weight of lqr"),
        ({"N": [[1, 0], [0, 1]]}, "cross weight of lqr"),
    ],
)
def test_names_that_are_refused(load, extra, words, suffix):
    with pytest.raises(ValueError, match=words):
        load(LQR | extra, suffix)


@every_format
@pytest.mark.parametrize(
    ("extra", "words"),
    [
        ({"N": 100}, "no cross weight"),
        ({"E": [[-1], [-2]]}, "no descriptor"),
        ({"C": [[1, 0]]}, "not noise"),
        ({"c": 0.3, "d": 1}, None),
    ],
)
def test_names_that_are_explained(load, extra, words, suffix):
    with pytest.warns(UserWarning, match=words or "c is not n x n"):
        assert_same(load(LQR | extra, suffix), GAME)


@every_format
@pytest.mark.filterwarnings("error")
def test_names_that_change_nothing(load, suffix):
    assert_same(load(LQR | {"Ts": 0, "discrete": False, "E": LQR["Q"], "N": []}, suffix), GAME)
    with pytest.warns(UserWarning, match="C is read as noise.*output matrix, remove it"):
        assert load(LQR | {"C": LQR["Q"]}, suffix).C.shape == (1, 2, 2)


def test_a_null_player(load):
    assert_same(load(LQR | {"B1": None, "R11": None, "B2": None, "dt": None}), GAME)


def test_an_archive_with_other_members(load, tmp_path):
    with pytest.raises(ValueError, match=r"such as None.*leave C out"):
        load(LQR | {"C": None}, ".npz")
    np.savez(tmp_path / "game.npz", **LQR)
    with zipfile.ZipFile(tmp_path / "game.npz", "a") as archive:
        archive.writestr("readme.txt", "An LQR.")
    with pytest.warns(UserWarning, match="readme.txt"):
        assert_same(gt.load(tmp_path / "game.npz"), GAME)


def test_octaves_zip_format(load):
    with pytest.raises(ValueError, match="'-v7'"):
        load(gzip.compress(b"# Created by Octave"), ".mat")


@pytest.mark.skipif(os.name != "posix", reason="it needs file modes")
def test_the_draft_of_a_private_file_is_private(tmp_path, monkeypatch):
    path, modes = tmp_path / "game.json", []
    path.touch(0o600)
    monkeypatch.setattr(os, "fsync", lambda file: modes.append(os.fstat(file).st_mode & 0o777))
    gt.save(path, GAME)
    assert modes == [0o600]


@every_format
@pytest.mark.parametrize("extra", [{"Ts": 0.1}, {"ts": -1}, {"dt": 2}, {"discrete": True}], ids=str)
def test_names_that_make_time_discrete(load, extra, suffix):
    game = load(LQR | extra, suffix)
    assert game.discrete
    np.testing.assert_array_equal(game.A, LQR["A"])
