"""Call any Optax optimizer with what it asks for."""

import inspect
from typing import Any

import jax


def initial_state(optimizer: Any, parameters: Any) -> Any:
    try:
        import optax
    except ImportError as error:
        raise ImportError("learn.tune needs Optax: pip install optax") from error
    state = optimizer.init(parameters)

    def looks_ahead(node: Any) -> bool:
        return isinstance(node, optax.LookaheadState)

    if any(map(looks_ahead, jax.tree.leaves(state, is_leaf=looks_ahead))):
        raise TypeError(
            "optax.lookahead needs two sets of parameters, and tune keeps one. Pass the optimizer "
            "inside it, or write your own loop."
        )
    return state


def propose(
    optimizer: Any, state: Any, parameters: Any, value: Any, gradient: Any, value_fn: Any
) -> tuple[Any, Any]:
    """The optimizer's update and its new state."""
    named = inspect.signature(optimizer.update).parameters
    # As a pytree, the function gets through a wrapper that traces its arguments.
    extras = {"value": value, "grad": gradient, "value_fn": jax.tree_util.Partial(value_fn)}
    if not any(parameter.kind == parameter.VAR_KEYWORD for parameter in named.values()):
        extras = {name: extra for name, extra in extras.items() if name in named}
    if "grad_fn" in named:
        extras["grad_fn"] = lambda parameters, _step: jax.grad(value_fn)(parameters)
    return optimizer.update(gradient, state, parameters, **extras)
