"""All that exists only so that the pickles of earlier releases open.

A pickle names the module of each class and function, and holds the fields that a class had then.
This module is loaded with the package, so it imports what it needs only when a pickle asks for it.
"""

import dataclasses
import functools
import importlib
import sys
import types
from typing import Any

# Each module that no longer exists, and the one that has its names today. "" is the package itself.
_FORMER_MODULES = {
    **dict.fromkeys(["_history", "_scipy", "_solve", "_status", "_analysis.defect"], ""),
    **dict.fromkeys(["_methods", "_methods.auto", "_methods.nested", "_methods.newton"], ""),
    **dict.fromkeys(["hinf._level", "hinf._optimum", "hinf._synthesis"], "hinf"),
    "_solution.wording": "_pickles",
    "_analysis": "",
    "_analysis.horizon": "_horizon",
    **{
        f"_analysis.{name}": f"{folder}.{name}"
        for folder, names in {
            "_horizon": "rollout",
            "_judging": "accuracy decay gains lyapunov residual responses stationary",
            "_simulation": "moments sampling simulation",
            "_solver": "history",
            "_switching": "switching",
        }.items()
        for name in names.split()
    },
}
# For each caller that a `Terms` served: today's class, and the names that it needs among the given.
_CALLERS = {
    "game": ("_solution.messages", "Messages", ()),
    "scipy": ("_solver.scipy", "ScipyMessages", ()),
    "lqr": ("control", "ControlMessages", ()),
    "lqe": ("control", "ControlMessages", ()),
    "plant": ("hinf._messages", "PlantMessages", ("gamma",)),
    "level": ("hinf._messages", "PlantMessages", ()),
    "controller": ("hinf._messages", "ControllerMessages", ("gamma",)),
    "best controller": ("hinf._messages", "ControllerMessages", ()),
}


def _todays(module: str, name: str) -> Any:
    # Tools that scan all modules ask for names such as `__file__`, and must not load the package.
    if name.startswith("__"):
        raise AttributeError(name)
    return getattr(importlib.import_module(f".{module}", __package__), name)


def register_former_modules() -> None:
    for former, today in _FORMER_MODULES.items():
        module = types.ModuleType(f"{__package__}.{former}")
        vars(module)["__getattr__"] = functools.partial(_todays, today)
        sys.modules[module.__name__] = module


class Terms:
    """As it is unpickled, it becomes an instance of the class that serves its caller today."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        module, kind, names = _CALLERS[state["caller"]]
        self.__class__ = _todays(module, kind)
        _todays("_solution.messages", "Messages").__init__(
            self, [*state["given"], *names], state["discrete"]
        )


def restore(instance: Any, state: dict[str, Any]) -> None:
    """The `__setstate__` of a class whose fields have changed. A later field gets its default."""
    if "_terms" in state:
        state["_messages"] = state.pop("_terms")
    if "positive" in state:
        # A `Diagonal` held its signs as two masks.
        signs = state.pop("positive").astype(int) - state.pop("negative").astype(int)
        store = _todays("learn._weights", "store_signs")
        state["_signs"], state["_far_signs"] = store(signs.astype(state["log_root"].dtype))
    for field in dataclasses.fields(instance):
        state.setdefault(
            field.name, None if field.default is dataclasses.MISSING else field.default
        )
    vars(instance).update(state)


def on_its_nodes(plan: Any) -> tuple[Any, Any]:
    """A continuous plan of format 3 with all its nodes as times, and the places of its own times.

    It held no game. Besides its times it had 63 nodes, with the times to go T (j / 64)^3, and held
    by how much [K k] differed from its straight line at each.
    """
    jax = importlib.import_module("jax")
    jnp, ts, (m1, n) = jax.numpy, plan.ts, plan.K1.shape[-2:]
    shares = (jnp.arange(1, 64, dtype=ts.dtype) / 64) ** 3
    nodes = jnp.concatenate([ts, ts[-1] - (ts[-1] - ts[0]) * shares])
    order = jnp.argsort(nodes)
    weights = jax.vmap(lambda row: jnp.interp(nodes[order], ts, row))(
        jnp.eye(len(ts), dtype=ts.dtype)
    )

    def at_the_nodes(X: Any) -> Any:
        return jnp.einsum("tk,...tij->...kij", weights, X, precision="highest")

    between, players = plan._between, {"1": slice(m1), "2": slice(m1, None)}
    fields = {"P": at_the_nodes(plan.P), "p": None, "c": None, "ts": nodes[order], "_between": None}
    for k, rows in players.items():
        fields[f"K{k}"] = at_the_nodes(getattr(plan, f"K{k}")) + between[..., rows, :n]
        if (offset := getattr(plan, f"k{k}")) is not None:
            fields[f"k{k}"] = at_the_nodes(offset[..., None])[..., 0] + between[..., rows, n]
    return dataclasses.replace(plan, **fields), jnp.argsort(order)[: len(ts)]
