"""H-infinity state feedback, with or without noise, and output feedback."""

import sys

from ._controller import Controller
from ._norm import norm
from ._optimum import Optimum, optimal_gamma
from ._output_feedback import output_feedback
from ._plant import Plant
from ._synthesis import solve

__all__ = ["Controller", "Optimum", "Plant", "norm", "optimal_gamma", "output_feedback", "solve"]

# Users' pickles name this module, which no longer exists.
sys.modules[f"{__name__}._level"] = sys.modules[__name__]
