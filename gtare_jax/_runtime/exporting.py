"""Let `jax.export` serialize programs that take or return this package's modules."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

import jax

Class = TypeVar("Class", bound=type[Any])


def exportable(cls: Class) -> Class:
    """Register a module with `jax.export`. Its static fields must have defaults.

    An export records the class's name and the order of its fields.

    Of the static fields, an export keeps only `discrete` and `dt`. A block that an older export
    lacks is `None`.
    """
    fields = dataclasses.fields(cls)

    def rebuild(aux_data: Any, children: Sequence[Any]) -> Any:
        module, remaining = object.__new__(cls), iter(children)
        for field in fields:
            fixed = field.metadata.get("static")
            value = aux_data.get(field.name, field.default) if fixed else next(remaining, None)
            object.__setattr__(module, field.name, value)
        return module

    def serialize(aux_data: Any) -> bytes:
        blank = jax.tree.structure(rebuild({}, [None] * len(fields)))
        module = blank.from_node_data_and_children(
            jax.tree_util.default_registry, (cls, aux_data), blank.children()
        ).unflatten([])
        if dt := getattr(module, "dt", None):
            return repr(dt).encode()
        return b"" if blank.node_data() == (cls, aux_data) else b"discrete"

    def deserialize(data: bytes) -> dict[str, Any]:
        return {"discrete": bool(data), "dt": None if data in (b"", b"discrete") else float(data)}

    jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=f"gtare_jax.{cls.__name__}",
        serialize_auxdata=serialize,
        deserialize_auxdata=deserialize,
        from_children=rebuild,
    )
    return cls
