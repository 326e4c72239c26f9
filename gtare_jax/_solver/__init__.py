"""From a game to its certified solution, with derivatives.

Besides the public names, `hinf` and `learn` may use four: `solve_quietly`, `with_status`,
`probe` and `is_unstabilizable`.
"""

from .diagnosis import is_unstabilizable
from .methods.auto import Auto
from .methods.nested import Nested
from .methods.newton import Newton
from .probe import probe
from .scipy import solve_continuous_are, solve_discrete_are
from .solve import solve, solve_quietly, with_status

__all__ = [
    "Auto",
    "Nested",
    "Newton",
    "is_unstabilizable",
    "probe",
    "solve",
    "solve_continuous_are",
    "solve_discrete_are",
    "solve_quietly",
    "with_status",
]
