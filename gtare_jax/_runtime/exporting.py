"""Let `jax.export` serialize programs that take or return this package's modules."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

import jax

Class = TypeVar("Class", bound=type[Any])


def exportable(cls: Class) -> Class:
    """Register a module whose static fields have defaults. Exports hold its name and order."""

    def rebuild(aux_data: Any, children: Sequence[Any]) -> Any:
        module = object.__new__(cls)
        remaining = iter(children)
        for field in dataclasses.fields(cls):
            value = field.default if field.metadata.get("static") else next(remaining)
            object.__setattr__(module, field.name, value)
        return module

    jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=f"gtare_jax.{cls.__name__}",
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: None,
        from_children=rebuild,
    )
    return cls
