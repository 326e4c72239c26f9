"""A gradient loop around `solve` that survives steps into unsolvable games."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from tqdm import tqdm

from .._game.game import Game
from .._solution.solution import Solution, SolveError
from .._solver import solve

if TYPE_CHECKING:
    import optax

Parameters = TypeVar("Parameters")

# A step that fails at a millionth of its length points out of the solvable set, not past it.
_MOST_HALVINGS = 20


@dataclasses.dataclass(frozen=True)
class Tuning(Generic[Parameters]):
    """The result of `tune`.

    Attributes:
        params: The parameters with the lowest loss.
        solution: The solution of their game.
        loss: That loss.
        history: The loss at the start and after each step.
        backoffs: How often each of those steps was halved; 0 for the start.
        blocked: Whether it ended early, at the edge of the solvable games.
    """

    params: Parameters
    solution: Solution
    loss: float
    history: Float[np.ndarray, " steps"]
    backoffs: Int[np.ndarray, " steps"]
    blocked: bool


class _Visit(NamedTuple):
    trainable: Any
    solution: Solution
    loss: Array
    gradient: Any
    usable: Array


def tune(
    params: Parameters,
    make_game: Callable[[Parameters], Game],
    loss: Callable[[Solution], Array],
    optimizer: "optax.GradientTransformation",
    steps: int = 200,
    *,
    progress: bool = True,
) -> Tuning[Parameters]:
    """Minimize `loss(solve(make_game(params)))` over the floating-point arrays in `params`.

    Each solve starts from the last. A step after which any game is unsolvable, or the loss or
    its gradient is not finite, is halved until that is no longer so.

    Args:
        params: Any pytree, such as a dict of `PositiveDefinite` weights or an Equinox model.
            Python floats in a plain container are tuned too.
        make_game: Builds the game, or a batch of games, from the parameters.
        loss: A scalar function of the solution.
        optimizer: Any Optax optimizer, those with a line search included.
        steps: How many updates to make.
        progress: Whether to show a progress bar on standard error.

    Raises:
        SolveError: The starting game is not solvable.
    """
    try:
        import optax
    except ImportError as error:
        raise ImportError("learn.tune needs Optax: pip install optax") from error
    if not isinstance(steps, numbers.Integral) or steps < 0:
        raise ValueError(f"steps must be a whole number, 0 or more; got {steps!r}.")
    params = jax.tree.map(
        lambda leaf: jnp.asarray(leaf, float) if isinstance(leaf, float) else leaf,
        params,
        is_leaf=lambda node: isinstance(node, eqx.Module),
    )
    trainable, fixed = eqx.partition(params, eqx.is_inexact_array)
    if not jax.tree.leaves(trainable):
        raise ValueError("params holds no floating-point array to tune.")
    trainable = jax.tree.map(lambda X: jnp.asarray(X, X.dtype), trainable)
    stepper = optax.with_extra_args_support(optimizer)

    def objective(trainable: Any, P0: Array | None) -> tuple[Array, Solution]:
        solution = solve(make_game(eqx.combine(trainable, fixed)), P0=P0, throw=False)
        return jnp.where(solution.success.all(), loss(solution), jnp.inf), solution

    @jax.jit
    def visit(trainable: Any, P0: Array) -> _Visit:
        (value, solution), gradient = jax.value_and_grad(objective, has_aux=True)(trainable, P0)
        finite = [jnp.isfinite(X).all() for X in jax.tree.leaves((value, gradient))]
        return _Visit(trainable, solution, value, gradient, jnp.stack(finite).all())

    @jax.jit
    def propose(here: _Visit, state: Any) -> tuple[Any, Any]:
        return stepper.update(
            here.gradient,
            state,
            here.trainable,
            value=here.loss,
            grad=here.gradient,
            value_fn=lambda trainable: objective(trainable, here.solution.P)[0],
        )

    @jax.jit
    def move(trainable: Any, update: Any, share: float) -> Any:
        return optax.apply_updates(trainable, jax.tree.map(lambda X: share * X, update))

    def advance(here: _Visit, update: Any) -> tuple[_Visit, int] | None:
        for halvings in range(_MOST_HALVINGS + 1):
            there = visit(move(here.trainable, update, 0.5**halvings), here.solution.P)
            if there.usable:
                return there, halvings
        return None

    # A NaN start is no start, and has the shape of the later ones: the solver compiles once.
    shape = jax.eval_shape(objective, trainable, None)[1].P
    best = here = visit(trainable, jnp.full(shape.shape, jnp.nan, shape.dtype))
    if not here.solution.success.all():
        raise SolveError(
            f"The starting game is not solvable. {here.solution.message}", here.solution
        )
    if not here.usable:
        raise ValueError(f"The loss ({here.loss}) or its gradient is not finite at the start.")

    state, history, backoffs = stepper.init(trainable), [float(here.loss)], [0]
    with tqdm(range(steps), desc="tuning", disable=not progress) as bar:
        for _ in bar:
            update, state = propose(here, state)
            if (advanced := advance(here, update)) is None:
                break
            here, halvings = advanced
            history.append(float(here.loss))
            backoffs.append(halvings)
            best = here if history[-1] < float(best.loss) else best
            bar.set_postfix(loss=history[-1], refresh=False)
    return Tuning(
        params=eqx.combine(best.trainable, fixed),
        solution=best.solution,
        loss=float(best.loss),
        history=np.array(history),
        backoffs=np.array(backoffs),
        blocked=len(history) <= steps,
    )
