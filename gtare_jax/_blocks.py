"""Turn what users pass for a matrix into an array of a known shape, or say what is wrong."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array

from ._warnings import warn


class Block(NamedTuple):
    """The names of a block's dimensions, and whether it has one matrix for each channel."""

    rows: str
    columns: str
    noise: bool = False

    @property
    def rank(self) -> int:
        return 3 if self.noise else 2


def _numeric(name: str, value: Any) -> np.ndarray | Array:
    if hasattr(value, "toarray"):
        value = value.toarray()
    try:
        if isinstance(value, jax.Array):
            array = value
        elif isinstance(value, list | tuple) and any(
            isinstance(entry, jax.Array) for entry in jax.tree.leaves(value)
        ):
            array = jnp.asarray(value)
        else:
            array = np.asarray(value)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{name} is not a matrix: its rows or parts differ in shape.") from error
    if array.dtype.kind == "c":
        raise TypeError(f"{name} has complex entries ({array.dtype}); expected real ones.")
    if array.dtype.kind not in "fiub" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(f"{name} must hold real numbers; got {value!r:.60}.")
    return array


def as_operand(name: str, value: Any) -> Any:
    """An optional matrix in a form that a jitted function takes as one argument."""
    return None if value is None else _numeric(name, value)


def require(values: Mapping[str, Any], *names: str) -> None:
    for name in names:
        if values.get(name) is None:
            raise TypeError(f"{name} is required; got None.")


def as_arrays(values: Mapping[str, Any]) -> dict[str, np.ndarray | Array]:
    """The values that are not `None`, in one floating type.

    Floating arrays decide the type. Lists, Python scalars and integers follow them.
    """
    arrays = {name: _numeric(name, value) for name, value in values.items() if value is not None}
    sizes = [
        array.dtype.itemsize
        for name, array in arrays.items()
        if hasattr(values[name], "dtype")
        and jnp.issubdtype(array.dtype, jnp.floating)
        and not getattr(array, "weak_type", False)
    ]
    wide = max(sizes, default=8) >= 8
    dtype = jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32)
    with np.errstate(over="ignore"):
        return {
            name: array
            if array.dtype == dtype and not getattr(array, "weak_type", False)
            else array.astype(dtype)
            for name, array in arrays.items()
        }


def _shape_error(name: str, block: Block, shape: tuple[int, ...], sizes: dict[str, int]) -> str:
    rows, columns = sizes.get(block.rows), sizes.get(block.columns)
    names = ("r x " if block.noise else "") + f"{block.rows} x {block.columns}"
    known = [f"{key} = {sizes[key]}" for key in dict.fromkeys(block[:2]) if key in sizes]
    message = f"{name} has shape {shape}; expected {names}"
    message += f" with {', '.join(known)}." if known else "."
    if len(shape) < 2 or block.rows == block.columns:
        return message
    if rows in (None, shape[-1]) and columns in (None, shape[-2]):
        return f"{message} It looks transposed: pass its transpose."
    return message


def _matrix_shape(
    name: str, block: Block, shape: tuple[int, ...], sizes: dict[str, int]
) -> tuple[int, ...]:
    """The shape with a scalar or vector read as a matrix. Records new dimensions in `sizes`."""
    full = shape
    if len(shape) < 2:
        length = shape[0] if shape else 1
        rows, columns = sizes.get(block.rows), sizes.get(block.columns)
        is_row = rows == 1 or (rows is None and columns == length)
        full = (1, length) if is_row else (length, 1)
    found = dict(sizes)
    for key, size in zip(block[:2], full[-2:], strict=True):
        if found.setdefault(str(key), size) != size:
            raise ValueError(_shape_error(name, block, shape, sizes))
    sizes.update(found)
    return (1, *full) if block.noise and len(full) == 2 else full


def batch_shape(arrays: Mapping[str, Any], blocks: Mapping[str, Block]) -> tuple[int, ...]:
    """The leading axes that the blocks broadcast to."""
    batches = {name: array.shape[: -blocks[name].rank] for name, array in arrays.items()}
    try:
        return np.broadcast_shapes(*batches.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in batches.items() if shape)
        raise ValueError(f"The batch axes of the blocks do not broadcast: {listed}.") from None


def conform(
    values: Mapping[str, Any], blocks: Mapping[str, Block]
) -> tuple[dict[str, Any], dict[str, int]]:
    """Arrays in the shapes that `blocks` describes, and the sizes of the named dimensions."""
    arrays = as_arrays({name: values.get(name) for name in blocks})
    sizes: dict[str, int] = {}
    for name, array in arrays.items():
        shape = _matrix_shape(name, blocks[name], array.shape, sizes)
        arrays[name] = array if shape == array.shape else array.reshape(shape)
    if sizes.get("n") == 0:
        raise ValueError("A is empty: the system needs at least one state.")
    channels = {name: array.shape[-3] for name, array in arrays.items() if blocks[name].noise}
    if len(set(channels.values())) > 1:
        listed = ", ".join(f"{name} has {count}" for name, count in channels.items())
        raise ValueError(f"The noise blocks must have the same number of channels: {listed}.")
    batch_shape(arrays, blocks)
    return arrays, sizes


def refuse_ambiguous_noise(arrays: Mapping[str, Any], blocks: Mapping[str, Block]) -> None:
    """Refuse a 3-D noise block whose first axis could be the channels or the batch."""
    batch = batch_shape(arrays, blocks)
    for name, array in arrays.items():
        if (
            blocks[name].noise
            and array.ndim == 3
            and len(array) > 1
            and batch[-1:] == (len(array),)
        ):
            raise ValueError(
                f"{name} has shape {array.shape} and the batch has {len(array)} games, which is "
                f"ambiguous. Pass {name}[None] for {len(array)} noise channels shared by all "
                f"games, or {name}[:, None] for one channel in each game."
            )


def warn_if_asymmetric(name: str, weight: np.ndarray | Array) -> None:
    """Warn about a concrete weight that is not symmetric to half its digits."""
    if isinstance(weight, Tracer) or weight.shape[-1] < 2:
        return
    if isinstance(weight, jax.Array) and not weight.is_fully_addressable:
        return
    W = np.asarray(weight)
    transposed = np.swapaxes(W, -1, -2)
    if np.array_equal(W, transposed):
        return
    with np.errstate(all="ignore"):
        gap = np.abs(W - transposed).max(axis=(-2, -1))
        asymmetric = gap > np.finfo(W.dtype).eps ** 0.5 * np.abs(W).max(axis=(-2, -1))
    if asymmetric.any():
        warn(
            f"{name} is not symmetric: entries differ from their mirror images by up to "
            f"{gap[asymmetric].max():.3g}. Only its symmetric part counts."
        )
