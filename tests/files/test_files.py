import io
import json
import os
import struct
import zipfile
import zlib

import chex
import jax
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import gtare_jax as gt
from gtare_jax._files import limits

from .. import oracles
from ..support import FIXTURES

FORMATS = [".json", ".npz", ".mat"]
BLOCKS = oracles.plant(np.random.default_rng(0), 3, 1, 2, 2)[0]
GAME = gt.Game(**BLOCKS)
LISTS = {name: X.tolist() for name, X in BLOCKS.items()}


def assert_same(ours, theirs):
    chex.assert_trees_all_equal_shapes_and_dtypes(ours, theirs)
    chex.assert_trees_all_equal(ours, theirs)


def solution(batch, dtype=float, n=2):
    """Made-up fields: one player absent, and a failed game."""
    rng = np.random.default_rng(0)
    status = (np.arange(np.prod(batch, dtype=int), dtype=np.int32) % 3).reshape(batch)
    P = np.where(status[..., None, None], np.nan, rng.random((*batch, n, n))).astype(dtype)
    residual = np.where(status, np.inf, 1e-16).astype(dtype)
    fields = P, P[..., :0, :], P[..., :1, :], status == 0, status, residual, status + 1
    return gt.Solution(*map(jax.numpy.asarray, fields))


GAMES = {
    "single": GAME,
    "float32": jax.tree.map(lambda X: X.astype("float32"), GAME),
    "batch": gt.Game(**oracles.plant_batch(0, 3, 3, 3, 3, 3)[0]),
    "shared-noise": gt.Game(**BLOCKS | {"A": np.ones((4, 1, 3, 3))}),
    "scalar": gt.Game(A=[[[1]]], Q=np.inf, C=np.nan),
    "empty": gt.Game(A=np.ones((0, 2, 2)), Q=np.eye(2)),
}


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("game", GAMES.values(), ids=GAMES)
def test_games_read_back_exactly(game, suffix, tmp_path):
    gt.save(tmp_path / f"g{suffix}", game)
    assert_same(gt.load(str(tmp_path / f"g{suffix}")), game)


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize(
    "shape", [[()], [(), "float32", 1], [(1,)], [(2,)], [(2, 1, 3)], [(0,)]], ids=str
)
def test_solutions_read_back_exactly(shape, suffix, tmp_path):
    path = tmp_path / f"s{suffix}"
    gt.save(path, solution(*shape))
    assert_same(gt.load_solution(path), solution(*shape))
    with pytest.raises(ValueError, match="load_solution"):
        gt.load(path)


@pytest.mark.parametrize("suffix", FORMATS)
def test_files_of_format_version_1_still_open(suffix):
    assert_same(gt.load(FIXTURES / f"game_v1{suffix}"), gt.examples.paper())
    saved = gt.load_solution(FIXTURES / f"solution_v1{suffix}")
    assert saved.status.tolist() == [gt.Status.SUCCESS, gt.Status.R22_NOT_POSITIVE]
    np.testing.assert_allclose(saved.P[0], [[3**0.5, 1], [1, 3**0.5]])
    assert np.isnan(saved.K2[1]).all()
    assert saved.K1.shape == (2, 0, 2)


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_newer_version_is_refused(load, suffix):
    with pytest.raises(ValueError, match=r"version 5.*newer"):
        load({"format_version": 5, "A": 1, "Q": 1}, suffix)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_json_as_windows_saves_it(load, encoding):
    text = json.dumps(LISTS | {"note": "café [[[", "Source": "x"}, indent=1, ensure_ascii=False)
    assert_same(load(text.replace("\n", "\r\n").encode(encoding), ".JSON"), GAME)


def test_other_names(load):
    renamed = {(f"{k[0]}_{k[1:]}" if k[1:] else k).lower(): X for k, X in LISTS.items()}
    assert_same(load(renamed), GAME)
    R21 = {"R21": BLOCKS["R12"].T.tolist()}
    assert_same(load(LISTS | R21), GAME)
    assert_same(load(LISTS | R21 | {"R12": None}), GAME)
    lqr = load({"A": 1, "B": 2, "Q": 3, "R": 4, "C": [], "B1": []})
    assert_same(lqr, gt.Game(A=1, B2=2, Q=3, R22=4))


def test_an_unknown_name_is_warned_about(load):
    with pytest.warns(UserWarning, match="'Sl' is ignored. Did you mean S1"):
        assert load({("Sl" if k == "S1" else k): X for k, X in LISTS.items()}).S1 is None


def cell(channels):
    cells = np.empty((1, len(channels)), object)
    for place, X in enumerate(channels):
        cells[0, place] = X
    return cells


@pytest.mark.parametrize("noise", [cell, lambda X: np.moveaxis(X, 0, -1), np.asarray])
def test_noise_channels_from_matlab(load, noise):
    values = BLOCKS | {name: noise(BLOCKS[name]) for name in ("C", "D1", "D2")}
    assert_same(load(values, ".mat"), GAME)
    assert_same(load({"game": values}, ".mat"), GAME)


def test_sparse_integer_and_empty_matrices_from_matlab(load):
    eye = np.eye(2)
    values = {"A": scipy.sparse.csc_array(eye), "Q": eye.astype(np.uint8), "B": [0, 1], "R": 1}
    values |= {"S2": np.zeros((0, 0)), "C": cell([np.zeros((0, 0)), scipy.sparse.csc_array(eye)])}
    assert_same(load(values, ".mat"), gt.Game(A=eye, Q=eye, B2=[0, 1], R22=1, C=[0 * eye, eye]))


def test_pages_that_fit_both_ways(load):
    values = {"A": np.eye(2), "Q": np.eye(2), "C": np.arange(8.0).reshape(2, 2, 2)}
    with pytest.raises(ValueError, match=r"ambiguous.*cell array"):
        load(values, ".mat")
    np.testing.assert_array_equal(
        load(values | {"format_version": 1}, ".mat").C[1], values["C"][..., 1]
    )


@pytest.mark.parametrize(
    ("contents", "suffix", "words"),
    [
        (b"", ".json", "empty"),
        (b'{"A": [[1, 2]', ".json", "cut off"),
        (b'{"A": 1,}', ".json", "trailing comma"),
        (b"[1]", ".json", "one JSON object"),
        (b'{"A": 1, "A": 2}', ".json", "appears twice"),
        (b"[" * 100_000, ".json", "nested deeper"),
        (b'{"Q": 1, "A": ' + b"[" * 99 + b"1" + b"]" * 99 + b"}", ".json", "nested deeper"),
        ('{"A": 1, "Q": 1, "note": "café"}'.encode("cp1252"), ".json", "not valid utf-8.*Save it"),
        ('{"A": 1, "Q": 1}'.encode("utf-16")[:-1], ".json", "cut off"),
        ({"A": np.eye(3), "B": np.ones((3, 1)), "R": np.eye(3)}, ".mat", "plant with no weights"),
        ({"A": 1, "B": 1}, ".json", "plant with no weights"),
        ({"A": 1, "B": 1, "R": 1}, ".json", "Q is missing; found"),
        (b"A = 1", ".txt", "must end in"),
        (b"A = 1", ".npz", "not a valid .npz"),
        (b"MATLAB 7.3 MAT-file".ljust(600), ".mat", "v7.3.*'-v7'"),
        (b"# Created by Octave", ".mat", "'-v7'"),
        ({"A": 1}, ".json", "Q is missing"),
        ({"A_": 1, "a": 1, "Q": 1}, ".json", "both be A"),
        ({"A": "1,5", "Q": 1}, ".json", "A must hold numbers"),
        ({"A": [[1, 2], [3]], "Q": 1}, ".json", "rows differ"),
        ({"A": 10**400, "Q": 1}, ".json", "beyond the range"),
        ({"A": 1j, "Q": 1}, ".mat", "complex"),
        ({"A": 1, "B": 1, "C": 1, "D": 0, "Q": 1, "R": 1}, ".mat", "state-space"),
        (LISTS | {"R21": [1, 2]}, ".json", "not the transpose"),
        ({"A": np.array([{}]), "Q": 1}, ".npz", "pickled"),
        ({"A": np.ones((20_000, 1, 1, 1)), "Q": np.ones((20_000, 1, 1))}, ".npz", "limit"),
        ({"A": scipy.sparse.csc_array((50_000, 50_000)), "Q": 1}, ".mat", "limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_file_and_the_cause(load, contents, suffix, words):
    with pytest.raises(ValueError, match=f"game{suffix}: .*{words}"):
        load(contents, suffix)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_compressed_files_are_held_to_the_limit(load, suffix, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    with pytest.raises(ValueError, match="larger than the limit"):
        load({"A": np.zeros((700, 1, 1)), "Q": np.zeros((700, 1, 1))}, suffix)


def test_declared_sizes_are_refused_before_anything_is_allocated(load):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as zipped, zipped.open("A.npy", "w") as member:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(member, header)
    head = struct.pack("<8I2H4s", 6, 8, 6, 0, 5, 8, 1, 1, 1, 1, b"A")
    packed = zlib.compress(struct.pack("<II", 14, 2**31) + head)
    mat = b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed)) + packed
    for contents, suffix in ((archive.getvalue(), ".npz"), (mat, ".mat")):
        with pytest.raises(ValueError, match="limit"):
            load(contents, suffix)
    nested = np.ones(1)
    for _ in range(40):
        nested = cell([nested])
    with pytest.raises(ValueError, match="nested deeper"):
        load({"C": nested}, ".mat")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("suffix", FORMATS)
def test_damage_gives_a_game_or_a_value_error(load, suffix):
    data, rng, refused = (FIXTURES / f"game_v1{suffix}").read_bytes(), np.random.default_rng(0), 0
    for _ in range(200):
        damaged = bytearray(data)
        damaged[rng.integers(len(data))] = rng.integers(256)
        try:
            load(bytes(damaged), suffix)
        except ValueError:
            refused += 1
        with pytest.raises(ValueError, match=f"game{suffix}"):
            load(data[: rng.integers(len(data) - 2)], suffix)
    assert refused > 10


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_failed_write_leaves_the_old_file(suffix, tmp_path, monkeypatch):
    path = tmp_path / f"g{suffix}"
    path.write_text("old")

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        gt.save(path, GAME)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("suffix", FORMATS)
def test_only_a_discrete_game_needs_version_2(suffix, tmp_path):
    read = {".json": lambda path: json.loads(path.read_text()), ".npz": np.load}
    for discrete, version in ((False, 1), (True, 2)):
        game, path = (
            gt.Game(A=0.5, B2=[1, 2], Q=3, R22=np.eye(2), discrete=discrete),
            tmp_path / f"game{suffix}",
        )
        gt.save(path, game)
        assert read.get(suffix, scipy.io.loadmat)(path)["format_version"] == version
        assert gt.load(path).discrete is discrete
        assert_same(gt.load(path), game)
    assert_same(gt.load(FIXTURES / f"game_v2{suffix}"), game)
    with pytest.raises(ValueError, match="the caller that it is continuous"):
        gt.load(path, discrete=False)
