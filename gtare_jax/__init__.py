"""Saddle points of zero-sum linear-quadratic stochastic differential games, in JAX.

Names load on first use, so that `gtare --help` need not wait for JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import examples, hinf, learn, plot
    from ._analysis import cost, is_mean_square_stable, residual, solve_lyapunov
    from ._files import load, load_solution, save
    from ._game import Game
    from ._history import NestedHistory, nested_history
    from ._methods.auto import Auto
    from ._methods.nested import Nested
    from ._methods.newton import Newton
    from ._scipy import solve_continuous_are
    from ._simulation import Paths, second_moment, simulate
    from ._solution import Solution, SolveError
    from ._solve import solve
    from ._status import Status

__version__ = "0.1.0"

__all__ = [
    "Auto",
    "Game",
    "Nested",
    "NestedHistory",
    "Newton",
    "Paths",
    "Solution",
    "SolveError",
    "Status",
    "cost",
    "examples",
    "hinf",
    "is_mean_square_stable",
    "learn",
    "load",
    "load_solution",
    "nested_history",
    "plot",
    "residual",
    "save",
    "second_moment",
    "simulate",
    "solve",
    "solve_continuous_are",
    "solve_lyapunov",
]

_HOMES = {
    "_analysis": ("cost", "is_mean_square_stable", "residual", "solve_lyapunov"),
    "_files": ("load", "load_solution", "save"),
    "_game": ("Game",),
    "_history": ("NestedHistory", "nested_history"),
    "_methods.auto": ("Auto",),
    "_methods.nested": ("Nested",),
    "_methods.newton": ("Newton",),
    "_scipy": ("solve_continuous_are",),
    "_simulation": ("Paths", "second_moment", "simulate"),
    "_solution": ("Solution", "SolveError"),
    "_solve": ("solve",),
    "_status": ("Status",),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f".{home}", __name__), name)
        if name in __all__:
            return importlib.import_module(f".{name}", __name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
