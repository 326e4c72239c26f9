"""From a JAX function of one problem to the kernels for a batch, and their launches."""

import pickle
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._runtime.platforms import by_target
from .._runtime.sharding import vary_together
from .cache import cached, digest, digest_of_files
from .graph.nodes import Block, Node, Step
from .graph.pruning import prune
from .graph.reading import read
from .rules import check
from .splitting import OuterLoop, Pieces, Segment, segments, split
from .targets.cpu import Cpu
from .targets.target import Kernel, Target, compiled

_PACKAGE = Path(__file__).parent.parent


class Launch(NamedTuple):
    kernel: Kernel
    inputs: Sequence[Node]
    outputs: Sequence[Node]


Plan: TypeAlias = list[Launch | OuterLoop[Launch]]


class Program(NamedTuple):
    """All that a later process needs, so that it does not trace the function again."""

    arguments: Sequence[Node]
    plan: Plan
    results: Sequence[Node]
    shapes: Any  # the results as a pytree of `Node`, with their true shapes
    kernels: list[Kernel]
    bytes_between_kernels: int  # for each problem, at most


def _graph(function: Callable[..., Any], examples: Sequence[Any]) -> tuple[Block, Any]:
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    block = prune(read(closed))
    check(block)
    return block, shapes


def translate(
    function: Callable[..., Any],
    examples: Sequence[Any],
    target: Target,
    order: int,
    *,
    all_loops: bool = False,
) -> Program:
    """The program for a function of one problem, whose arguments are like the examples.

    `order` is the number of rows of a typical matrix. `all_loops` is for `split`.
    """
    block, shapes = _graph(function, examples)
    pieces, results = split(block, all_loops=all_loops)
    kernels: list[Kernel] = []

    def plan_of(pieces: Pieces) -> Plan:
        plan: Plan = []
        for piece in pieces:
            if not isinstance(piece, Segment):
                start, carry, body, following, outputs = piece
                plan.append(OuterLoop(start, carry, plan_of(body), following, outputs))
            elif outputs := [node for node in piece.outputs if node.size]:
                kernels.append(target.write(piece, order))
                # The compiler works on it while the next is written.
                compiled(target, kernels[-1].source)
                plan.append(Launch(kernels[-1], [X for X in piece.inputs if X.size], outputs))
        return plan

    plan = plan_of(pieces)
    passed = {X for segment in segments(pieces) for X in segment.outputs}.difference(results)
    passed = sum(X.size * X.dtype.itemsize for X in passed)
    return Program(block.arguments, plan, results, jax.tree.map(Node.like, shapes), kernels, passed)


def _key(name: object, target: Target) -> str:
    settings = jax.__version__, jax.dtypes.canonicalize_dtype(float)
    return digest(name, target, settings, digest_of_files(_PACKAGE, "*.py", "*.h"))


def remembered(name: object, target: Target, make: Callable[[], Program]) -> Program:
    """A program from the cache, or else `make()`.

    The `repr` of the name, with the package's own code, must determine the program.
    """
    program = pickle.loads(cached(_key(name, target), lambda: pickle.dumps(make())))
    for kernel in program.kernels:
        compiled(target, kernel.source)
    return program


def _sizes(inputs: Sequence[Array], count: int) -> Array:
    """The batch's size, and the step from one problem to the next in each input.

    They are data, so that one kernel serves every batch.
    """
    return jnp.asarray([count, *(X.shape[1] * (len(X) > 1) for X in inputs)], np.int32)


def _launch(target: Target, launch: Launch, inputs: list[Array], count: int) -> Sequence[Array]:
    results = [jax.ShapeDtypeStruct((count, X.size), X.dtype) for X in launch.outputs]

    def call(*operands: Array) -> Sequence[Array]:
        code = compiled(target, launch.kernel.source)
        return target.launch(launch.kernel, code, operands, results)

    # A GPU waits for the compiler only when this launch is lowered. By then the program's other
    # kernels have been written, and are compiling too.
    return by_target(lambda _: call, vary_together([_sizes(inputs, count), *inputs]), results)


def _repeat(
    target: Target, loop: OuterLoop[Launch], arrays: dict[Node, Array], count: int
) -> Sequence[Array]:
    def trip(carry: list[Array]) -> list[Array]:
        inner = arrays | dict(zip(loop.carry, carry, strict=True))
        _execute(target, loop.body, inner, count)
        return _for_all(inner, loop.following, count)

    return lax.while_loop(
        lambda carry: jnp.any(carry[0]), trip, _for_all(arrays, loop.start, count)
    )


def _execute(target: Target, plan: Plan, arrays: dict[Node, Array], count: int) -> None:
    for item in plan:
        if isinstance(item, Launch):
            found = _launch(target, item, [arrays[node] for node in item.inputs], count)
        else:
            found = _repeat(target, item, arrays, count)
        arrays |= zip(item.outputs, found, strict=True)


def _for_all(arrays: dict[Node, Array], nodes: Sequence[Node], count: int) -> list[Array]:
    """Arrays with a row for each problem."""
    rows = [arrays[X] if X.size else jnp.zeros((1, 0), X.dtype) for X in nodes]
    return vary_together(
        [jnp.broadcast_to(X, (count, X.shape[1])) for X in rows], [*arrays.values()]
    )


def run(program: Program, target: Target, arguments: Sequence[Any], count: int) -> Any:
    """The results for `count` problems, along a new first axis.

    The arguments have such an axis too. Its length is 1 in those that all problems share.
    """
    given = zip(program.arguments, vary_together(jax.tree.leaves(arguments)), strict=True)
    arrays = {node: X.reshape(len(X), node.size) for node, X in given}
    _execute(target, program.plan, arrays, count)
    found = iter(_for_all(arrays, program.results, count))
    return jax.tree.map(lambda node: next(found).reshape(count, *node.shape), program.shapes)


def run_on_demand(
    name: object,
    function: Callable[[Any], Any],
    example: Any,
    target: Cpu,
    arguments: tuple[Any, Any, Array],
) -> Any:
    """Replace the results of the wanted problems, by a kernel that is made when one first is.

    The arguments are the function's inputs as for `run`, the results so far, and a flag for each
    problem. The name is as for `remembered`.
    """
    inputs, results, wanted = arguments
    key, leaves = _key((name, "on demand"), target), jax.tree.leaves(results)

    def write() -> bytes:
        with jax.enable_x64(True), jax.disable_jit(False):
            block, mask = _graph(function, [example])[0], Node((), np.dtype(bool))
        copies = [Step("reshape", [X], [Node.like(X)]) for X in block.results]
        outputs = [step.outputs[0] for step in copies]
        segment = Segment(mask, [*block.steps, *copies], [mask, *block.arguments], outputs)
        return target.write(segment, 0).source.encode()

    def overwrite(state: tuple[Array, Sequence[Array]]) -> tuple[Array, Sequence[Array]]:
        given = [X.reshape(len(X), -1) for X in jax.tree.leaves((wanted, inputs)) if X.size]
        operands = vary_together([_sizes(given, len(wanted)), *given, *state[1]])
        new = target.launch_on_demand(key, lambda: cached(key, write).decode(), operands, len(olds))
        return vary_together((jnp.zeros_like(state[0]), new), state)

    olds = [X for X in leaves if X.size]
    start = vary_together((jnp.any(wanted), olds))
    found = iter(lax.while_loop(lambda state: state[0], overwrite, start)[1])
    return jax.tree.map(lambda X: next(found) if X.size else X, results)
