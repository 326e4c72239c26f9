"""What is public stays supported: public_interface.txt may gain lines, and never loses one."""

import dataclasses
import enum
import inspect

import gtare_jax as gt

from ..support import ROOT

PINNED = ROOT / "tests" / "public_interface.txt"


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
    bare = [
        p.replace(annotation=p.empty) for p in parameters if p.name != "self" and p.name[0] != "_"
    ]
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
            yield from (f"{name}.{f.name}" for f in dataclasses.fields(item) if f.name[0] != "_")


def test_names_and_signatures_are_as_pinned():
    assert list(interface()) == PINNED.read_text().splitlines()


def test_every_public_name_has_a_docstring():
    assert [name for name, item in public_objects() if not item.__doc__] == []
