"""A row for each function around `solve`: its problems, its call, and its reference."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

import gtare_jax as gt

from ..workload import Blocks
from . import exact_loops, exact_norms
from . import function_families as draw
from .function_reference import Row
from .shape import Shape

Call = Callable[[Blocks, Shape, bool], list[Any]]

_STRATEGIES = ("K1", "K2", "k1", "k2")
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
    """The game, and the strategies among the blocks."""
    blocks = {name: X for name, X in x.items() if name not in _STRATEGIES}
    strategies = {name: X for name, X in x.items() if name in _STRATEGIES}
    return gt.Game(**blocks, discrete=shape.discrete), strategies


def _of_a_game(function: Callable[..., Any], throws: bool = True) -> Call:
    def call(x: Blocks, shape: Shape, throw: bool) -> list[Any]:
        game, strategies = _game(x, shape)
        return [function(game, **strategies, **{"throw": throw} if throws else {})]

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
}
