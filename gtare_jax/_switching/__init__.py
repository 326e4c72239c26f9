"""Games whose regime switches as a Markov chain."""

from .gains import cost_with_switching, is_stable_with_switching
from .switching import solve_switching

__all__ = ["cost_with_switching", "is_stable_with_switching", "solve_switching"]
