"""The two ways to run JAX code on each problem of a flat batch: by plain XLA, and as kernels.

The code is a function of stacks. For a kernel it is traced on one problem alone. It must be a
module's function or a `partial` of one, because its pickle names its kernels in the cache.
"""

import dataclasses
import functools
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._kernels import programs
from .._kernels.programs import Program
from .._kernels.targets.cpu import Cpu
from .._kernels.targets.target import Target
from .._primitives.stacks import is_alone
from .._runtime import chunks
from .._runtime.chunks import count_of, from_stacks

Result = TypeVar("Result")

# If the arrays that pass between the kernels of a batch could take more memory than this, the batch
# runs in chunks.
_MOST_BYTES = 2**30


def _of_the_inputs(work: Callable[[Any, bool], Result], chunk: tuple[PyTree, Any, Array]) -> Result:
    return work(chunk[0], is_alone(chunk[2]))


@dataclasses.dataclass(frozen=True)
class ByXla:
    rescuer: "InKernels | None" = None

    map = staticmethod(chunks.map_chunks)
    revisit = staticmethod(chunks.revisit)

    def rescue(
        self,
        work: Callable[[Any, bool], Result],
        inputs: PyTree,
        results: Result,
        wanted: Array,
        n: int,
    ) -> Result:
        """`revisit` for work that is seldom needed. It takes the inputs, and whether `is_alone`."""
        if self.rescuer is not None:
            return self.rescuer.rescue(work, inputs, results, wanted, n)
        return self.revisit(functools.partial(_of_the_inputs, work), inputs, results, wanted, n)


def _named(work: Callable[..., Any], arguments: Any, n: int) -> tuple[object, Any]:
    """A name that determines the kernels, and the arguments of one problem as stacks."""
    examples = jax.tree.map(lambda X: jax.ShapeDtypeStruct((*X.shape[1:], 1), X.dtype), arguments)
    leaves, structure = jax.tree.flatten(examples)
    name = pickle.dumps(work), str(structure), [(X.shape, X.dtype.name) for X in leaves], n
    return name, examples


def _if_wanted(
    work: Callable[[Any], Result], inputs: PyTree, last: Result, wanted: Array
) -> Result:
    def once(state: tuple[Array, Result]) -> tuple[Array, Result]:
        return jnp.zeros_like(wanted), work((inputs, state[1], jnp.ones_like(wanted)))

    return lax.while_loop(lambda state: state[0][0, 0, 0], once, (wanted, last))[1]


class InKernels(NamedTuple):
    """Its methods are those of `_runtime/chunks.py`. Here no problem waits long for another."""

    target: Target

    def _program(self, work: Callable[..., Any], arguments: Any, n: int, masked: bool) -> Program:
        name, examples = _named(work, arguments, n)
        make = functools.partial(
            programs.translate, work, examples, self.target, n, all_loops=masked
        )
        return programs.remembered(name, self.target, make)

    def _runner(self, program: Program, count: int) -> tuple[Callable[[Any], Any], int]:
        """The function that runs a chunk, and the size of a chunk."""
        size = chunks.even_size(count, max(1, _MOST_BYTES // max(1, program.bytes_between_kernels)))
        return lambda chunk: from_stacks(programs.run(program, self.target, chunk, size)), size

    def map(
        self, work: Callable[[Any], Result], inputs: PyTree, n: int, quick: bool = True
    ) -> Result:
        run, size = self._runner(self._program(work, [inputs], n, False), count_of(inputs))
        return chunks.in_slices(run, size, inputs)

    def revisit(
        self,
        work: Callable[[Any], Result],
        inputs: PyTree,
        results: Result,
        wanted: Array,
        n: int,
        quick: bool = False,
    ) -> Result:
        arguments = inputs, results, wanted[:, None, None]
        program = self._program(functools.partial(_if_wanted, work), arguments, n, True)
        run, size = self._runner(program, len(wanted))
        if size == len(wanted):
            return run(arguments)
        return chunks.gathered(run, size, (inputs, results, wanted))

    def rescue(
        self,
        work: Callable[[Any, bool], Result],
        inputs: PyTree,
        results: Result,
        wanted: Array,
        n: int,
    ) -> Result:
        """As in `ByXla`. A CPU builds the kernel only when a problem first needs it."""
        if not isinstance(self.target, Cpu):
            return self.revisit(functools.partial(_of_the_inputs, work), inputs, results, wanted, n)
        (name, example), arguments = _named(work, inputs, n), (inputs, results, wanted)
        return programs.run_on_demand(
            name, lambda X: work(X, True), example, self.target, arguments
        )


Runner: TypeAlias = ByXla | InKernels
