"""The sizes and options of a survey's problem."""

from typing import NamedTuple

import numpy as np


class Shape(NamedTuple):
    """What a compiled program depends on. `solve` needs only the fields up to `single`."""

    n: int
    m1: int
    m2: int
    channels: int = 0
    input_noise: bool = False
    cross: bool = False
    discrete: bool = False
    single: bool = False
    steps: int = 4  # in continuous time, the intervals between the times
    offsets: bool = False  # bias, qx, qu1, qu2, p_end and a discount
    additive: bool = False  # W, and sigma if there are channels; only with offsets
    varying: bool = False

    @property
    def dtype(self) -> type:
        return np.float32 if self.single else np.float64

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    @property
    def ts(self) -> np.ndarray:
        """The times of a continuous game. They are uneven, and exact in either precision."""
        return np.round(192 * (1 - np.linspace(1, 0, self.steps + 1) ** 1.5)) / 64

    @property
    def length(self) -> float:
        """The T that turns a running cost into a value."""
        return 1.0 if self.discrete else float(self.ts[-1])

    @property
    def needs_series(self) -> bool:
        return not self.discrete and bool(self.channels or self.additive or self.varying)

    def __repr__(self) -> str:
        options = list(self._asdict().items())[3:]
        given = [f"{name}={x}" for name, x in options if x != self._field_defaults[name]]
        return f"Shape({', '.join([*map(str, self[:3]), *given])})"
