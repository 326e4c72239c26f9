"""Solve a game's Riccati equation, certify the solution, and differentiate it.

Besides the public names, the workflows may use `solve_without_raising`, `with_status`, `Regulator`,
`poles_of`, `solve_with_gain`, `rough_solve` and `is_unstabilizable`.
"""

from .descriptor import solve_with_gain
from .diagnosis import is_unstabilizable
from .history import NestedHistory, nested_history
from .methods.auto import Auto
from .methods.nested import Nested
from .methods.newton import Newton
from .poles import poles_of
from .regulators import Regulator
from .rough_solve import rough_solve
from .scipy import solve_continuous_are, solve_discrete_are
from .solve import solve, solve_without_raising, with_status

__all__ = [
    "Auto",
    "Nested",
    "NestedHistory",
    "Newton",
    "Regulator",
    "is_unstabilizable",
    "nested_history",
    "poles_of",
    "rough_solve",
    "solve",
    "solve_continuous_are",
    "solve_discrete_are",
    "solve_with_gain",
    "solve_without_raising",
    "with_status",
]
