"""A row for each function around `solve`: its problems, its call, and its reference."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

import gtare_jax as gt

from ..workload import Blocks
from . import exact_games, exact_loops, exact_norms
from . import function_families as draw
from . import function_games as games
from .function_reference import Row
from .shape import Shape

Call = Callable[[Blocks, Shape, bool], list[Any]]

# The arguments that come beside a game.
_COMPANIONS = ("K1", "K2", "k1", "k2", "dt", "transitions")
_NOISY = {"channels": 1, "input_noise": True}
_TERMS = {"offsets": True, "additive": True}


def _everywhere(*shapes: Shape) -> list[Shape]:
    """In both time domains and both precisions."""
    both = (False, True)
    return [x._replace(discrete=d, single=s) for x in shapes for s in both for d in both]


def _in_turn(first: Shape, second: Shape) -> list[Shape]:
    """Each in both time domains and both precisions, but compiled only twice."""
    return [x[k] for k, x in enumerate(map(_everywhere, (first, second, second, first)))]


def _game(x: Blocks, shape: Shape) -> tuple[gt.Game, Blocks]:
    """The game, and the companions among the blocks."""
    blocks = {name: X for name, X in x.items() if name not in _COMPANIONS}
    companions = {name: X for name, X in x.items() if name in _COMPANIONS}
    return gt.Game(**blocks, discrete=shape.discrete), companions


def _of_a_game(function: Callable[..., Any], throws: bool = True) -> Call:
    def call(x: Blocks, shape: Shape, throw: bool) -> list[Any]:
        game, companions = _game(x, shape)
        return [function(game, **companions, **{"throw": throw} if throws else {})]

    return call


def _of_a_plant(function: Callable[..., Any]) -> Call:
    def call(x: Blocks, shape: Shape, throw: bool) -> list[Any]:
        blocks = {name: X for name, X in x.items() if name != "K"}
        return [function(gt.hinf.Plant(**blocks, discrete=shape.discrete), x.get("K"), throw=throw)]

    return call


def _solve_lyapunov(x: Blocks, shape: Shape, throw: bool) -> list[Any]:
    return [gt.solve_lyapunov(**x, discrete=shape.discrete, throw=throw)]


def _is_stable(x: Blocks, shape: Shape, throw: bool) -> list[Any]:
    """An unstable loop is given as infinity, as the norms give it."""
    (stable,) = _of_a_game(gt.is_mean_square_stable, throws=False)(x, shape, throw)
    return [jnp.where(stable, 1.0, jnp.inf)]


def _stationary(x: Blocks, shape: Shape, throw: bool) -> list[Any]:
    (found,) = _of_a_game(gt.stationary)(x, shape, throw)
    return [found.mean, found.covariance]


def _solution(found: gt.Solution, players: str = "12") -> list[Any]:
    return [found.P, jnp.concatenate([getattr(found, f"K{k}") for k in players], -2)]


def _solve(x: Blocks, shape: Shape, throw: bool) -> list[Any]:
    return _solution(*_of_a_game(gt.solve)(x, shape, throw))


def _best_response(x: Blocks, shape: Shape, throw: bool) -> list[Any]:
    return _solution(*_of_a_game(gt.best_response)(x, shape, throw), "2" if "K1" in x else "1")


def _solve_switching(x: Blocks, shape: Shape, throw: bool) -> list[Any]:
    return _solution(*_of_a_game(gt.solve_switching)(x, shape, throw))


def _descriptor(x: Blocks, shape: Shape, throw: bool) -> list[Any]:
    return [
        (gt.solve_discrete_are if shape.discrete else gt.solve_continuous_are)(**x, throw=throw)
    ]


@functools.partial(jax.jit, static_argnums=(1, 2))
def _discretize(x: Blocks, shape: Shape, throw: bool) -> list[Any]:
    """It is compiled, because a concrete dt that is refused raises for the whole batch."""
    (game,) = _of_a_game(gt.discretize, throws=False)(x, shape, throw)
    return [getattr(game, name) for name in exact_games.SAMPLED]


_LOOPS = _everywhere(Shape(6, 0, 2), Shape(3, 0, 1, **_NOISY))
_WITH_TERMS = _in_turn(Shape(5, 0, 0, **_TERMS), Shape(3, 0, 1, **_NOISY, **_TERMS))

ROWS = {
    "solve_lyapunov": Row(
        draw.equation,
        _solve_lyapunov,
        exact_loops.solve_lyapunov,
        _everywhere(Shape(4, 0, 0, 2)) + _in_turn(Shape(16, 0, 0), Shape(8, 0, 0)),
    ),
    "cost": Row(draw.loop_of_a_game, _of_a_game(gt.cost), exact_loops.cost, _LOOPS),
    "is_mean_square_stable": Row(
        draw.loop_of_a_game, _is_stable, exact_loops.stability, _LOOPS, differentiable=False
    ),
    "h2_norm": Row(
        draw.h2_plant,
        _of_a_plant(gt.hinf.h2_norm),
        exact_norms.h2_norm,
        _in_turn(Shape(4, 0, 0), Shape(20, 0, 0)) + _everywhere(Shape(4, 0, 1, **_NOISY)),
    ),
    "norm": Row(
        draw.plant,
        _of_a_plant(gt.hinf.norm),
        exact_norms.norm,
        _everywhere(Shape(4, 0, 1))
        + _in_turn(Shape(8, 0, 0), Shape(2, 0, 0))
        + _in_turn(Shape(2, 0, 1, **_NOISY), Shape(3, 0, 0, 1)),
        kinked=True,
        least_tolerance=1e-4,
    ),
    "decay_rate": Row(
        draw.loop_of_a_game,
        _of_a_game(gt.decay_rate, throws=False),
        exact_loops.decay_rate,
        _LOOPS,
        kinked=True,
    ),
    "stationary": Row(draw.loop_of_a_game, _stationary, exact_loops.stationary, _WITH_TERMS),
    "average_cost": Row(
        draw.loop_of_a_game,
        _of_a_game(gt.average_cost),
        exact_loops.average_cost,
        _in_turn(Shape(3, 0, 1, **_NOISY, **_TERMS), Shape(5, 0, 2, **_TERMS)),
    ),
    "discretize": Row(
        games.sampled,
        _discretize,
        exact_games.discretize,
        [Shape(4, 0, 1, single=single, **_TERMS) for single in (False, True)],
    ),
    "best_response": Row(
        games.reply,
        _best_response,
        exact_games.best_response,
        _in_turn(Shape(4, 1, 1), Shape(3, 1, 1, **_NOISY, cross=True)),
    ),
    "exploitability": Row(
        games.gains,
        _of_a_game(gt.exploitability, throws=False),
        exact_games.exploitability,
        _in_turn(Shape(2, 1, 1, **_NOISY), Shape(4, 1, 1)),
    ),
    "solve_switching": Row(
        games.switching,
        _solve_switching,
        exact_games.solve_switching,
        _in_turn(Shape(3, 0, 1), Shape(2, 0, 1, **_NOISY)),
    ),
    "switching_cost": Row(
        games.switching_loop,
        _of_a_game(gt.cost),
        exact_games.switching_cost,
        _in_turn(Shape(2, 0, 1, **_NOISY), Shape(3, 0, 1)),
    ),
    "descriptor": Row(
        games.descriptor, _descriptor, exact_games.descriptor, _everywhere(Shape(3, 0, 1))
    ),
    "solve": Row(
        games.game,
        _solve,
        exact_games.solve,
        _everywhere(Shape(6, 0, 2)) + _in_turn(Shape(3, 0, 1, **_NOISY), Shape(4, 1, 1)),
    ),
}
