"""Helpers that several test files share."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gtare_jax as gt

from .conftest import USER_ENVIRONMENT

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
CASES = ROOT.parent / "shared" / "cases"


def case_names(folder):
    """The public cases as pytest parameters, alike shapes together to share compiled code."""
    files = sorted((CASES / folder).glob("*.json"))
    if not files:
        reason = "the public cases are not in ../shared/cases"
        return [pytest.param(None, marks=pytest.mark.skip(reason=reason))]
    shapes = {f.stem: [X.shape for X in read_case(folder, f.stem)[0].values()] for f in files}
    return sorted(shapes, key=shapes.get)


def read_case(folder, name):
    """The blocks of a public case, and all of its fields."""
    path = CASES / folder / f"{name}.json"
    if not path.exists():
        pytest.skip("the public cases are not in ../shared/cases")
    case = json.loads(path.read_text())
    blocks = {k: np.array(v, float) for k, v in case.items() if isinstance(v, list) and k[0] != "P"}
    return blocks, case


def one(blocks, index=0):
    return {name: X[index] for name, X in blocks.items()}


def statuses(solution):
    return [gt.Status(int(code)) for code in np.ravel(solution.status)]


def run_python(*arguments, timeout=300, cwd=ROOT, **environment):
    """Run Python as a user would: optimized code, and none of the suite's JAX settings."""
    return subprocess.run(
        [sys.executable, *map(str, arguments)],
        env=USER_ENVIRONMENT | {"PYTHONPATH": str(ROOT)} | environment,
        cwd=cwd,
        timeout=timeout,
        capture_output=True,
        text=True,
    )
