"""Splitting a function into kernels, and running them on a batch."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from gtare_jax._kernels import programs, splitting
from gtare_jax._kernels.targets import cpu, cuda
from gtare_jax._native import runners
from gtare_jax._runtime import chunks

from . import test_rules
from .machines import (
    ON_A_GPU,
    Race,
    Simulated,
    assert_agrees_with_xla,
    simulate,
    target,
    translated,
)
from .test_rules import drawn

TEAMS = [None, 4]


def control_flow(X, Y, k):
    return test_rules.branches(X, Y, k), test_rules.loops(X, Y, k)


@pytest.mark.parametrize(
    ("team", "longest"),
    [(None, 40), *(pytest.param(*X, marks=pytest.mark.slow) for X in [(None, 7), (4, 20)])],
)
def test_any_cut_gives_the_same_results(team, longest, monkeypatch):
    monkeypatch.setattr(splitting, "LONGEST_KERNEL", longest)
    arguments = drawn(0, np.float64, 11)
    program = translated(control_flow, arguments, target(team))
    assert len(program.kernels) > 3
    assert any(isinstance(item, splitting.OuterLoop) for item in program.plan)
    assert_agrees_with_xla(control_flow, arguments, target(team))


def powers(X, Y):
    def step(Z, row):
        Z = jnp.dot(Z, X, precision="highest") / 4 + Y.T * row[None]
        return Z, Z.sum(0)

    return lax.scan(step, Y, X, reverse=True)


def matrices(count, n=6):
    return list(np.random.default_rng(0).standard_normal((2, count, n, n)))


@pytest.mark.parametrize("team", TEAMS)
def test_one_kernel_serves_every_batch_and_gives_the_same_bits(team):
    X, Y = matrices(19)
    program = translated(powers, (X, Y), target(team))

    def run(X, Y):
        return jax.jit(lambda *X: programs.run(program, target(team), X, len(Y)))(X, Y)[0]

    whole = run(X, Y)
    np.testing.assert_array_equal(run(X[7:8], Y[7:8]), whole[7:8])
    np.testing.assert_array_equal(run(X[::-3], Y[::-3]), whole[::-3])
    np.testing.assert_array_equal(run(X[5:6], Y), run(X[[5] * 19], Y))


@pytest.mark.parametrize(("team", "shared_bytes"), [(4, 8192), (64, 640)])
def test_what_does_not_fit_shared_memory_goes_to_global_memory(team, shared_bytes, monkeypatch):
    # Each team then takes several problems in turn.
    monkeypatch.setattr(cuda, "_MOST_SPILLING_BLOCKS", 2)
    arguments, small = matrices(37 if team == 4 else 5, 8), target(team, shared_bytes=shared_bytes)
    (kernel,) = translated(powers, arguments, small).kernels
    assert kernel.global_bytes > 0
    assert 512 <= cuda.grid_for(kernel, 5).shared_bytes <= shared_bytes
    assert_agrees_with_xla(powers, arguments, small)


def test_the_results_of_a_long_scan_take_no_shared_memory():
    def walk(X, steps):
        return lax.scan(lambda Z, step: 2 * (Z.T * step,), X, steps)[1]

    (kernel,) = translated(walk, [np.ones((1, 4, 4)), np.ones((1, 10**4))], target(4)).kernels
    assert kernel.global_bytes == 0
    assert kernel.shared_bytes < 1024


def there_and_back(X, rows):
    """Only some rows are read, one stack is joined to another row, and one is read again."""

    def forth(Z, row):
        Z = jnp.dot(Z, row, precision="highest") / 4 + X.T * 2
        return Z, (Z, Z.sum(0), Z > 0)

    end, (kept, sums, signs) = lax.scan(forth, rows[0], rows[1:])
    back = lax.scan(lambda Z, row: 2 * (Z / 2 + row.T,), end, kept, reverse=True)[1]
    return jnp.concatenate([end[None], back]), sums, signs


@pytest.mark.parametrize("team", TEAMS)
def test_the_stacks_of_a_scan_pass_one_row_at_a_time(team):
    rng = np.random.default_rng(0)
    arguments = rng.standard_normal((11, 5, 5)), rng.standard_normal((11, 31, 5, 5))
    assert_agrees_with_xla(there_and_back, arguments, target(team))
    (kernel,) = translated(there_and_back, arguments, target(team)).kernels
    work = kernel.global_bytes if team else int(re.findall(r"run, (\d+)\)", kernel.source)[0])
    # Only the stack that is read again needs room.
    assert 30 * 200 <= work < 38 * 200
    assert kernel.shared_bytes < 8 * 200


def _negated(X, alone):
    assert alone
    return -X, X[:0]


def test_a_cpu_builds_a_rescue_only_when_a_problem_needs_it(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    runner, (X, last), written = runners.InKernels(target()), matrices(11), []
    rescue = jax.jit(functools.partial(runner.rescue, _negated, n=6))
    write, wanted = cpu.Cpu.write, np.arange(11) % 3 > 0
    monkeypatch.setattr(cpu.Cpu, "write", lambda *X: written.append(1) or 1 / 0)
    np.testing.assert_array_equal(rescue(X, (last, X[:, :0]), wanted & False)[0], last)
    assert not written
    with pytest.raises((RuntimeError, ValueError), match="could not be built: ZeroDivisionError"):
        jax.block_until_ready(rescue(X, (last, X[:, :0]), wanted))
    monkeypatch.setattr(cpu.Cpu, "write", write)
    found = rescue(X, (last, X[:, :0]), wanted)[0]
    np.testing.assert_array_equal(found, np.where(wanted[:, None, None], -X, last))


def test_a_loop_updates_its_matrix_in_place():
    def relax(X):
        return lax.while_loop(lambda Z: Z.sum() > 1, lambda Z: Z / 2, 3 * X)

    (kernel,) = translated(relax, [np.ones((1, 8, 8))], target(32)).kernels
    assert kernel.shared_bytes == 8 * 8 * 8


@pytest.mark.skipif(ON_A_GPU, reason="it runs on the CPU's threads")
@pytest.mark.parametrize("team", [4, 64])
def test_a_missing_barrier_is_found(team):
    def chain(X):
        square = jnp.dot(X + 1, X)
        return jnp.dot(square, square).T

    X, simulated = matrices(2, 8)[0], Simulated(team=team)
    (kernel,) = translated(chain, [X], simulated).kernels
    sizes, results = np.int32([2, 64]), [jax.ShapeDtypeStruct((2, 64), np.float64)]

    def run(source):
        return simulate(kernel, simulated.compile(source), results, sizes, X)[0]

    np.testing.assert_allclose(run(kernel.source).reshape(X.shape), jax.vmap(chain)(X), rtol=1e-11)
    barriers = list(re.finditer(r"wait_for_team\(\);", kernel.source))
    assert len(barriers) == 3
    for barrier in barriers:
        with pytest.raises(Race):
            run(kernel.source[: barrier.start()] + kernel.source[barrier.end() :])


def _halved(chunk):
    X, last, _ = chunk
    return lax.while_loop(lambda Z: Z.sum() > 1, lambda Z: Z / 2, X + last)


def _halved_alone(X):
    return _halved((X, 1, None))


@pytest.mark.parametrize("team", TEAMS)
@pytest.mark.parametrize("in_chunks", [False, True])
def test_only_the_wanted_problems_run_a_kernel(team, in_chunks, monkeypatch):
    if in_chunks:
        monkeypatch.setattr(chunks, "even_size", lambda count, most: 4)
    X, last = np.abs(matrices(11))
    wanted = np.arange(11) % 3 > 0
    # The loop would never end for these.
    endless = np.where(wanted[:, None, None], X, np.inf)
    runner = runners.InKernels(target(team))
    found = jax.jit(functools.partial(runner.revisit, _halved, n=6))(endless, last, wanted)
    expected = jax.vmap(lambda X, last: _halved((X, last, None)))(X, last)
    np.testing.assert_array_equal(found, np.where(wanted[:, None, None], expected, last))
    mapped = jax.jit(functools.partial(runner.map, _halved_alone, n=6))(X)
    np.testing.assert_array_equal(mapped, jax.vmap(_halved_alone)(X))
