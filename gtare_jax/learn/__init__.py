"""Tune games by gradient descent. `tune` needs Optax, from the `learn` extra."""

from ._tuning import Tuning, tune
from ._weights import Diagonal, NegativeDefinite, PositiveDefinite

__all__ = ["Diagonal", "NegativeDefinite", "PositiveDefinite", "Tuning", "tune"]
