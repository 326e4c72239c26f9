"""H-infinity state feedback, with or without noise."""

from ._level import Optimum, norm, optimal_gamma
from ._plant import Plant
from ._synthesis import solve

__all__ = ["Optimum", "Plant", "norm", "optimal_gamma", "solve"]
