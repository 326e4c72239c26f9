"""The named values of a file, each read and checked only when it is asked for."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np


class Variables(Mapping[str, Any]):
    """A mapping of names to what their readers return. Its file must still be open."""

    def __init__(self, readers: Mapping[str, Callable[[], Any]]) -> None:
        self._readers, self._values = readers, {}

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            self._values[name] = self._readers[name]()
        return self._values[name]

    def __contains__(self, name: object) -> bool:
        return name in self._readers

    def __iter__(self) -> Iterator[str]:
        return iter(self._readers)

    def __len__(self) -> int:
        return len(self._readers)


def unread(description: str) -> np.ndarray:
    """A stand-in for a value that is never read. As a block it is refused with these words."""
    return np.array(Unread(description), object)


class Unread(str):
    """What a value is, in place of the value."""
