"""H-infinity state feedback, with or without noise."""

import sys

from ._norm import norm
from ._optimum import Optimum, optimal_gamma
from ._plant import Plant
from ._synthesis import solve

__all__ = ["Optimum", "Plant", "norm", "optimal_gamma", "solve"]

# Users' pickles name this module, which no longer exists.
sys.modules[f"{__name__}._level"] = sys.modules[__name__]
