"""The code in the README and in docs/ runs, and their links lead somewhere."""

import re
import shlex

import jax
import pytest

import gtare_jax as gt
from gtare_jax._cli import main

from ..support import ROOT
from .test_public_interface import public_objects

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    text, names = page.read_text(encoding="utf-8"), {}
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        for language, code in re.findall(r"(?ms)^```(\w+)\n(.*?)^```", text):
            if language == "python":
                exec(compile(code, page.name, "exec"), names)
            for command in re.findall(r"(?m)^gtare (solve .*)", code):
                assert main(shlex.split(command, comments=True)) == 0


def test_every_status_is_explained():
    text = (ROOT / "docs" / "failures.md").read_text(encoding="utf-8")
    assert [s.name for s in gt.Status if f"| {s.value} | `{s.name}` |" not in text] == []


def test_the_reference_lists_every_public_name():
    listed = re.findall(
        r"(?m)^\| `(gt\.[\w.]+)", (ROOT / "docs" / "reference.md").read_text("utf-8")
    )
    names = {name for name, _ in public_objects()}
    members = {name for name in names if name.rpartition(".")[0] in names}
    assert names - members <= set(listed) <= names
