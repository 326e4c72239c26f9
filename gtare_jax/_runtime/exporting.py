"""Let `jax.export` serialize programs that take or return this package's modules."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

import jax

Class = TypeVar("Class", bound=type[Any])


def exportable(cls: Class) -> Class:
    """Register a module that has no static field. Exported files hold its name and field order."""

    def rebuild(aux_data: Any, children: Sequence[Any]) -> Any:
        module = object.__new__(cls)
        for field, child in zip(dataclasses.fields(cls), children, strict=True):
            object.__setattr__(module, field.name, child)
        return module

    jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=f"gtare_jax.{cls.__name__}",
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: None,
        from_children=rebuild,
    )
    return cls
