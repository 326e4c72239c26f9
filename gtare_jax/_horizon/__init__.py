"""Plans over a finite horizon, in both time domains, and the paths that follow them."""

from .horizon import finite_horizon
from .plan import Horizon, TimeAxis
from .rollout import rollout

__all__ = ["Horizon", "TimeAxis", "finite_horizon", "rollout"]
