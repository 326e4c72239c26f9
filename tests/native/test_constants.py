"""Each header of the mathematics mirrors a Python module, and holds the same numbers."""

import ast
import importlib
import re

import pytest

import gtare_jax as gt

from ..support import ROOT

PACKAGE = ROOT / "gtare_jax"
ENGINE = PACKAGE / "_native" / "engine"
# From the bottom up. A header includes from its own folder and from earlier ones.
LAYERS = ["cpu", "primitives", "linalg", "game", "solution", "solver", "judging", "binding"]
SOURCES = {
    path.relative_to(ENGINE).as_posix(): path.read_text()
    for path in sorted(ENGINE.rglob("*.[hc]*"))
}
MIRRORED = [name[:-2] for name in SOURCES if not name.startswith(("cpu/", "binding/"))]
# Their numbers suit a layout or a compiler, and change no step of an algorithm.
OF_THE_LAYOUT = {
    f"primitives/{name}" for name in ("double_double", "elimination", "norms", "products")
}
ALGORITHMS = [name for name in MIRRORED if name not in OF_THE_LAYOUT]
# What only one engine has, with the reason.
UNSHARED = {
    "linalg/lyapunov": {"LARGEST_UNROUNDED": 24},  # the C++ engine chooses by its layout
    "linalg/doubling": {"STATES_PER_RANK": 3},  # only the C++ engine factors G
    "judging/stability": {"STEP_ROUNDINGS": 2},  # it is applied before either engine is called
}
# Numbers that are spelled in another way by the other engine.
SPELLED_OTHERWISE = {
    "linalg/lyapunov": {3},  # an axis of a stack
    "primitives/random": {24},  # a negative exponent in Python
    "solver/methods/homotopy": {5},  # `kMostLevels` in C++
    "solver/sensitivity": {5, 6},  # the seeds of two blocks, which Python counts
}
# They are in every formula. A half is also a square root.
TOO_COMMON = {0, 0.5, 1, 2}


def upper_case(name):
    return re.sub("(?<=[a-z0-9])(?=[A-Z])", "_", name).upper()


def python_source(name):
    return (PACKAGE / f"_{name}.py").read_text()


def named_in_cxx(name):
    found = re.findall(r"^constexpr \w+ k(\w+) = ([-+.\de]+);", SOURCES[f"{name}.h"], re.M)
    return {upper_case(constant): float(value) for constant, value in found}


def named_in_python(name):
    module = importlib.import_module(f"gtare_jax._{name}".replace("/", "."))
    assigned = re.findall(r"^([_A-Z][_A-Z, ]*) = ", python_source(name), re.M)
    values = {k.strip("_"): getattr(module, k) for line in assigned for k in line.split(", ")}
    return {k: value for k, value in values.items() if isinstance(value, int | float)}


def numbers_in_cxx(name):
    code = re.sub("//.*", "", SOURCES[f"{name}.h"]).replace("cbrt", "pow 3 ")
    found = re.findall(r"(?<![\w.])(\d+\.?\d*(?:e-?\d+)?)[uU]?(?![\w.])", code)
    return set(map(float, found)) - TOO_COMMON


def numbers_in_python(name):
    """All but the numbers of axes, which are negative, and the arguments of decorators."""
    nodes, skipped = list(ast.walk(ast.parse(python_source(name)))), set()
    for node in nodes:
        if isinstance(node, ast.UnaryOp) and type(getattr(node.operand, "value", None)) is int:
            skipped.add(node.operand)
        skipped.update(X for each in getattr(node, "decorator_list", ()) for X in ast.walk(each))
    values = (X.value for X in nodes if isinstance(X, ast.Constant) and X not in skipped)
    return {abs(x) for x in values if type(x) in (int, float, complex)} - TOO_COMMON


def with_any(*readers):
    """A pair of files that has no such number has nothing to compare, until either gets one."""
    return [name for name in ALGORITHMS if any(read(name) for read in readers)]


def test_includes_point_down():
    pairs = {
        (name.split("/")[0], included)
        for name, source in SOURCES.items()
        for included in re.findall(r'#include "(?!xla/)(\w+)', source)
    }
    assert ("solver", "game") in pairs
    assert [pair for pair in pairs if LAYERS.index(pair[1]) > LAYERS.index(pair[0])] == []


def test_each_header_of_the_mathematics_has_a_module():
    assert "solver/methods/first_stage" in MIRRORED
    assert [name for name in MIRRORED if not (PACKAGE / f"_{name}.py").exists()] == []


@pytest.mark.parametrize("name", with_any(named_in_cxx, named_in_python))
def test_named_constants(name):
    unshared = UNSHARED.get(name, {})
    assert unshared | named_in_cxx(name) == unshared | named_in_python(name)


@pytest.mark.parametrize(
    "name", sorted({*with_any(numbers_in_cxx, numbers_in_python)} - {"solution/status"})
)
def test_numbers_that_are_written_inline(name):
    unshared = {*UNSHARED.get(name, {}).values(), *SPELLED_OTHERWISE.get(name, ())}
    assert unshared | numbers_in_cxx(name) == unshared | numbers_in_python(name)


def test_the_statuses():
    found = dict(re.findall(r"^  k(\w+) = (\d+),", SOURCES["solution/status.h"], re.M))
    assert "NeedsFallback" in found
    assert all(gt.Status[upper_case(name)] == int(code) for name, code in found.items())
