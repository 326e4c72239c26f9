"""What is public stays supported: public_interface.txt may gain lines, and never loses one."""

import ast
import dataclasses
import enum
import inspect
from pathlib import Path

import gtare_jax as gt

from .support import ROOT

PINNED = Path(__file__).parent / "public_interface.txt"


def public_objects(module=gt, prefix="gt"):
    for name in module.__all__:
        item = getattr(module, name)
        if inspect.ismodule(item):
            yield from public_objects(item, f"{prefix}.{name}")
            continue
        yield f"{prefix}.{name}", item
        for member in vars(item) if inspect.isclass(item) else ():
            value = getattr(item, member, None)
            if not member.startswith("_") and (callable(value) or isinstance(value, property)):
                yield f"{prefix}.{name}.{member}", value


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return "".join(str(inspect.Signature(bare)).split()).replace(",", ", ")


def interface():
    for name, item in public_objects():
        if isinstance(item, enum.EnumType):
            yield from (f"{name}.{member.name} = {member.value}" for member in item)
        elif isinstance(item, property):
            yield name
        else:
            yield name + signature(item.__init__ if inspect.isclass(item) else item)
        if dataclasses.is_dataclass(item):
            yield from (f"{name}.{field.name}" for field in dataclasses.fields(item))


def test_names_and_signatures_are_as_pinned():
    assert list(interface()) == PINNED.read_text().splitlines()


def test_every_public_name_has_a_docstring():
    assert [name for name, item in public_objects() if not item.__doc__] == []


# A module imports from its own layer and from those above it in this list.
LAYERS = [
    "_kernels _status _warnings _compiling _sharding",
    "_equation _batching _blocks",
    "_scaling _certificate _game _solution",
    "_methods",
    "_pipeline",
    "_derivatives",
    "_solve _analysis _history _simulation",
    "_scipy _files hinf learn examples",
    "plot _cli __main__ __init__",
]


def test_imports_point_one_way():
    layer = {name: place for place, names in enumerate(LAYERS) for name in names.split()}
    for path in (ROOT / "gtare_jax").rglob("*.py"):
        parts = path.relative_to(ROOT / "gtare_jax").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                targets = [node.module] if node.module else [alias.name for alias in node.names]
                for target in set(targets) - {"__version__"}:
                    assert layer[target.split(".")[0]] <= layer[parts[0]], (path.name, target)
