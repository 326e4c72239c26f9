"""What a solve returns, and how a failure is reported."""

from .solution import Solution, SolveError
from .status import Status

__all__ = ["Solution", "SolveError", "Status"]
