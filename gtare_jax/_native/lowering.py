"""Choose what runs an operation: the C++ engine, generated kernels, or plain XLA.

The choice is made when a program is lowered, because only then is its platform known.
"""

import functools
import math
import os
from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeAlias, TypeVar

import jax
from jaxtyping import Array, PyTree

from .._kernels.targets import cpu, cuda
from .._kernels.targets.target import Unavailable
from .._runtime.chunks import all_at_once
from .._runtime.platforms import LARGEST_IN_KERNELS, Body, Target, by_target
from .._runtime.sharding import batch_of
from .load import INSTRUCTIONS, engine, has_native_engine
from .runners import ByXla, InKernels, Runner

Result = TypeVar("Result")

# The option of `Auto`.
Native: TypeAlias = bool | Literal["kernels"] | None
# An operation that the C++ engine lacks gets kernels where it can, on a CPU too.
Engine: TypeAlias = Native | Literal["not C++"]

# Set it to one of these names to choose the engine wherever a call does not.
_VARIABLE = "GTARE_ENGINE"
_ENGINES: dict[str, Native] = {"": None, "kernels": "kernels", "xla": False}

# On a CPU, kernels beat plain XLA up to the first n if at least so many problems share a register,
# and otherwise up to the second.
_LARGEST_IN_A_BATCH, _LARGEST_ALONE, _FEWEST_LARGE = 64, 20, 4
# Beyond this n, the work space of a kernel takes gigabytes.
_LARGEST_RESCUE = 256


def _preferred(native: Engine) -> Engine:
    name = os.environ.get(_VARIABLE, "")
    if name not in _ENGINES:
        raise ValueError(f"{_VARIABLE} is {name}; expected kernels or xla, or leave it unset.")
    if native == "not C++" and name == "xla":
        return False
    return _ENGINES[name] if native is None else native


@functools.cache
def kernels_on(platform: str | None) -> InKernels | str:
    """The runner of kernels for a platform, or the reason why there is none."""
    if platform is None:
        return "they run only on a CPU or an NVIDIA GPU."
    if platform == "cpu" and os.environ.get(INSTRUCTIONS) == "none":
        return f"{INSTRUCTIONS} is none."
    try:
        return InKernels(cpu.find() if platform == "cpu" else cuda.find())
    except Unavailable as error:
        return str(error)


def _kernels_for(target: Target, native: Engine, operands: Sequence[Array]) -> InKernels | str:
    if target.for_export:
        return "an export must run where this package is not installed."
    n, widest = operands[0].shape[-2], max(X.shape[-1] for X in operands if X.ndim > 1)
    largest = LARGEST_IN_KERNELS
    if native == "not C++" and target.platform == "cpu":
        # Unless they are a flat batch of matrices, the arrays have one more axis of their own.
        is_batch = math.prod(batch_of(operands, max(1, operands[0].ndim - 3))) >= _FEWEST_LARGE
        largest = _LARGEST_IN_A_BATCH if is_batch else _LARGEST_ALONE
    if n > largest or widest > 2 * largest:
        return f"they take at most {largest} states, and twice as many inputs."
    return kernels_on(target.platform)


def uses_cxx(platform: str | None, native: Engine) -> bool:
    return platform == "cpu" and _preferred(native) in (None, True) and has_native_engine()


def may_be_native(native: Engine) -> bool:
    """Whether the option `native` allows anything but plain XLA."""
    if native is True and not has_native_engine():
        raise RuntimeError(f"Auto(native=True) cannot be obeyed. {engine()}")
    return _preferred(native) is not False


def runner_for(target: Target, native: Engine, operands: Sequence[Array]) -> Runner | None:
    """What runs the JAX code, or `None` for the C++ engine. The first operand is A."""
    if not target.for_export and uses_cxx(target.platform, native):
        return None
    if native is True:
        raise ValueError(
            "Auto(native=True) needs a program that runs on this machine's CPU, and this one is "
            "for an accelerator or for jax.export. Leave `native` out to let it choose an engine."
        )
    kernels = _kernels_for(target, native, operands)
    if isinstance(kernels, str) and native == "kernels":
        raise ValueError(f"Auto(native='kernels') cannot be obeyed: {kernels}")
    return ByXla() if isinstance(kernels, str) else kernels


def run(
    handler: Body,
    jax_version: Callable[..., Sequence[Array]],
    operands: Sequence[Array],
    results: Sequence[jax.ShapeDtypeStruct],
    native: Native,
) -> Sequence[Array]:
    """The results of the handler, or of `jax_version(runner, *operands)`. It has no derivative."""

    def body(target: Target, *operands: Array) -> Sequence[Array]:
        runner = runner_for(target, native, operands)
        return handler(*operands) if runner is None else jax_version(runner, *operands)

    if not may_be_native(native):
        return jax_version(ByXla(), *operands)
    return by_target(lambda target: functools.partial(body, target), operands, results)


def run_in_jax(
    function: Callable[[Runner, Any], Result], inputs: PyTree, results: PyTree
) -> Result:
    """`function(runner, inputs)`, for an operation that the C++ engine lacks.

    `results` gives the shapes and types. The first input is A. It has no derivative.
    """
    operands, structure = jax.tree.flatten(inputs)

    def body(target: Target, *operands: Array) -> Sequence[Array]:
        runner = runner_for(target, "not C++", operands)
        assert runner is not None
        if (
            isinstance(runner, ByXla)
            and target == ("cpu", False)
            and operands[0].shape[-1] <= _LARGEST_RESCUE
        ):
            # XLA would compile the seldom needed work beforehand, which takes most of its time.
            kernels = kernels_on("cpu")
            runner = runner if isinstance(kernels, str) else ByXla(kernels)
        return jax.tree.leaves(function(runner, jax.tree.unflatten(structure, operands)))

    if not may_be_native("not C++"):
        return function(ByXla(), inputs)
    types, structure_of_results = jax.tree.flatten(results)
    found = by_target(lambda target: functools.partial(body, target), operands, types)
    return jax.tree.unflatten(structure_of_results, found)


def map_in_jax(work: Callable[[Any], Result], inputs: PyTree, n: int) -> Result:
    """`Runner.map` on a flat batch, by `run_in_jax`."""
    results = jax.eval_shape(functools.partial(all_at_once, work), inputs)
    return run_in_jax(lambda runner, inputs: runner.map(work, inputs, n), inputs, results)


def rescue_in_jax(
    work: Callable[[Any, bool], Result], inputs: PyTree, results: Result, wanted: Array, n: int
) -> Result:
    """`Runner.rescue` on a flat batch, by `run_in_jax`."""

    def rescue(runner: Runner, operands: tuple[PyTree, Result, Array]) -> Result:
        inputs, results, wanted = operands
        return runner.rescue(work, inputs, results, wanted, n)

    return run_in_jax(rescue, (inputs, results, wanted), results)


def _on(platform: str) -> str:
    try:
        if _preferred(None) is False:
            return f"plain XLA, because {_VARIABLE} is xla."
    except ValueError as error:
        return f"nothing. {error}"
    if uses_cxx(platform, None):
        return "the native engine."
    kernels = kernels_on(platform)
    if isinstance(kernels, str):
        return f"plain XLA, and no generated kernels: {kernels}"
    limit = f"up to n = {LARGEST_IN_KERNELS}, and plain XLA beyond"
    return f"generated kernels ({kernels.target}) {limit}."


def what_runs_where() -> str:
    return (
        f"{engine()}\nOn a CPU: {_on('cpu')}\nOn an NVIDIA GPU: {_on('cuda')}\n"
        "On other accelerators, and in exports: plain XLA."
    )
