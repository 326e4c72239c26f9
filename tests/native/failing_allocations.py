"""Every failed allocation is an exception, after which the engine still gives the same answer.

test_sanitizers.py runs this file, on a build that is linked with failing_allocator.cc.
"""

import ctypes
import itertools
from pathlib import Path

import jax
import numpy as np
import pytest

import gtare_jax as gt
from benchmarks import workload
from gtare_jax._native import load

from .games import NATIVE, ordinary
from .test_fallback import mixed


@pytest.fixture(scope="module")
def allocator():
    library = Path(load.__file__).with_name(f"engine_{load.engine().instructions}.so")
    return ctypes.CDLL(str(library))


def quickly(game):
    return gt.solve(game, NATIVE, throw=False).P


def count_failures(function, argument, allocator, arm):
    """Call arm(1), arm(2), ... each before a run of the function, until one succeeds."""
    program = jax.jit(function)
    expected = jax.device_get(program(argument))
    for number in itertools.count(1):
        arm(number)
        try:
            found = jax.device_get(program(argument))
        except (ValueError, RuntimeError) as error:
            if "Out of memory for work space" not in str(error):
                raise
        else:
            allocator.fail_at(0)
            jax.tree.map(np.testing.assert_array_equal, found, expected)
            return number - 1


@pytest.mark.parametrize(
    "blocks",
    [ordinary(1, 2, 1, 1, 1), ordinary(1, 5, 1, 1, 0), workload.heat_equation(25)],
    ids=["unrolled", "in lanes", "alone"],
)
def test_each_allocation_in_turn(blocks, allocator):
    assert count_failures(quickly, gt.Game(**blocks), allocator, allocator.fail_at) > 100


def each_handler(game):
    """Functions and their arguments, which together reach each handler of the engine."""

    def value(game):
        return gt.solve(game, throw=False).P

    solution = gt.solve(game, throw=False)
    yield value, game
    yield jax.linearize(value, game)[1], game
    yield jax.vjp(value, game)[1], jax.numpy.ones_like(solution.P)
    yield lambda P: gt.accuracy(game, P), solution.P
    yield lambda P: gt.solve(game, gt.Newton(), P0=P, throw=False).P, solution.P
    yield lambda K2: gt.is_mean_square_stable(game, solution.K1, K2), solution.K2
    yield jax.linearize(lambda K2: gt.cost(game, solution.K1, K2), solution.K2)[1], solution.K2


@pytest.mark.parametrize(
    "blocks",
    [mixed(2, 1, 1, skew=0.4)[0], ordinary(1, 25, 1, 2, 0)],
    ids=["hard games", "alone"],
)
def test_a_failure_through_each_call(blocks, allocator):
    """These runs allocate too often to fail each in turn, but do so from far fewer places."""

    def arm(_):
        allocator.fail_at_new_site()

    counts = [count_failures(*each, allocator, arm) for each in each_handler(gt.Game(**blocks))]
    assert sum(counts) > 100


@pytest.mark.parametrize("shape", [(200, 5, 1, 1, 0), (1, 66, 1, 1, 0)], ids=["a batch", "helpers"])
def test_a_failure_while_other_threads_are_at_work(shape, allocator):
    def arm(number):
        allocator.fail_at(number if number < 30 else 30 + (number - 30) ** 3)

    assert count_failures(quickly, gt.Game(**ordinary(*shape)), allocator, arm) > 30
