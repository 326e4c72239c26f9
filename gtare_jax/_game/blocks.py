"""The shapes of blocks: read the short forms, check sizes and batch axes, or say what is wrong."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .arrays import as_arrays


class Block(NamedTuple):
    """The names of a block's dimensions, and whether it has one matrix for each channel."""

    rows: str
    columns: str
    noise: bool = False

    @property
    def rank(self) -> int:
        return 3 if self.noise else 2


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
