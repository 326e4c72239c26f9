"""From a game to its certified solution, with derivatives."""

from .methods.auto import Auto
from .methods.nested import Nested
from .methods.newton import Newton
from .scipy import solve_continuous_are
from .solve import solve

__all__ = ["Auto", "Nested", "Newton", "solve", "solve_continuous_are"]
