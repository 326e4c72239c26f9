"""The plan of a continuous game: by the exact flow if it has one, and otherwise by steps.

Every array here has the batch's axes and then an axis for time, which is 1 long if the array never
changes. `length` and `remainder` sum to the length of the interval that begins at each time.
"""

import functools

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from .._game.assembly import Parts
from .._primitives.widening import as_type, wider_epsilon
from .._runtime.batching import over_problems
from .._runtime.chunks import all_at_once, from_stacks, to_stacks
from .._runtime.compiling import in_operand_precision
from .._runtime.masking import only_where
from .._runtime.sharding import broadcast
from . import flowing, integration
from .intervals import is_noisy, varies
from .precision import OUTCOME, Fields, Precision, Sizes, checked


def has_a_flow(parts: Parts) -> bool:
    return not (varies(to_stacks(parts)) or is_noisy(parts))


def _in_float64(dtype: np.dtype, differentiated: bool) -> Precision:
    return Precision(dtype.name, wider_epsilon(np.float32), True, differentiated)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def integrate(sizes: Sizes, differentiated: bool, parts: Parts) -> Fields:
    """Plan the games whose `status` is zero. One that fails has NaN, and zero derivatives."""
    dtype, times = parts["A"].dtype, parts["length"].shape[-3]
    if has_a_flow(parts):
        shapes = sizes.shapes(parts["B2"].shape[-1], times, times)
        work = functools.partial(flowing.by_the_flow, sizes)
        return checked(work, parts, shapes, differentiated, in_float64=True)
    work = functools.partial(integration.by_steps, sizes, _in_float64(dtype, differentiated))
    with jax.enable_x64(True):
        on_flat_batch = functools.partial(all_at_once, work)
        found = over_problems(on_flat_batch, as_type(parts, np.float64), parts["A"].ndim - 3)
        return as_type(found, dtype)


@functools.partial(integrate.defjvp, symbolic_zeros=True)
@in_operand_precision
def _(
    sizes: Sizes, _: bool, primals: tuple[Parts], tangents: tuple[Parts]
) -> tuple[Fields, Fields]:
    # Calling the function itself, not its body, is what gives derivatives of higher order.
    (parts,), found = primals, integrate(sizes, True, *primals)
    dtype, solved = parts["A"].dtype, found["status"] == 0
    changes = {name: X for name, X in tangents[0].items() if not isinstance(X, SymbolicZero)}
    changes.pop("status", None)
    again = functools.partial(integration.with_derivatives, sizes, _in_float64(dtype, True))
    again = functools.partial(flowing.with_derivatives, sizes) if has_a_flow(parts) else again

    def unchecked(moving: Parts) -> Fields:
        given = broadcast(only_where(solved[..., 0, 0, 0], parts | moving), solved.ndim - 3)
        with jax.enable_x64(True):
            P, K = as_type(again(to_stacks(as_type(given | {"solved": solved}, np.float64))), dtype)
        return only_where(solved[..., 0, 0, 0], from_stacks(sizes.split(P, K)))

    found_changes = jax.jvp(unchecked, ({name: parts[name] for name in changes},), (changes,))[1]
    return found, found_changes | {name: zero_from_primal(found[name]) for name in OUTCOME}
