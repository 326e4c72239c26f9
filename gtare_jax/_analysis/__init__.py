"""What is done with a game or its solution."""

from .defect import residual
from .gains import cost, is_mean_square_stable
from .history import NestedHistory, nested_history
from .lyapunov import solve_lyapunov
from .moments import second_moment
from .simulation import Paths, simulate

__all__ = [
    "NestedHistory",
    "Paths",
    "cost",
    "is_mean_square_stable",
    "nested_history",
    "residual",
    "second_moment",
    "simulate",
    "solve_lyapunov",
]
