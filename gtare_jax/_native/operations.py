"""What the engine can do, on flat batches `(problems, rows, columns)`.

An operand that the batch shares has length 1, and one that is absent is 0 x 0. The order of
operands and results is that of the structs in pipeline.h, accuracy.h and handlers.cc.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._game.game import BLOCKS
from .._linalg import lyapunov
from .._linalg.lyapunov import Lyapunov, Solved
from .._linalg.stacks import Matrix, Number
from .._runtime.chunks import count_of, from_stacks, map_chunks, to_stacks
from .lowering import Call, run


def _call(
    handler: str,
    operands: Mapping[str, Array | None],
    results: Sequence[tuple[int, int, Any]],
    twin: Callable[[dict[str, Array]], Any],
    native: bool | None,
    **options: Any,
) -> Sequence[Array]:
    """Run a handler. `twin` takes the operands that are present, by name."""
    count, absent = count_of(operands), jnp.zeros((1, 0, 0), results[0][2])
    present = [X is not None for X in operands.values()]
    names = list(operands)

    def flat_twin(*arrays: Array) -> list[Array]:
        given = {name: X for name, X, there in zip(names, arrays, present, strict=True) if there}
        return jax.tree.leaves(twin(given))

    shapes = tuple(jax.ShapeDtypeStruct((count, *shape), dtype) for *shape, dtype in results)
    call = Call(handler, tuple(options.items()), shapes, flat_twin)
    return run(call, [absent if X is None else X for X in operands.values()], native)


def first_stage(
    parts: Mapping[str, Array],
    twin: Callable[[dict[str, Array]], Any],
    native: bool | None,
    rtol: float,
    acceptable: float,
    gain: float,
    max_steps: int,
    signs: bool,
) -> Sequence[Array]:
    """The leaves of the pipeline's `Result` after the first stage of `Auto`."""
    n, m = parts["A"].shape[-1], parts["B1"].shape[-1] + parts["B2"].shape[-1]
    real, integer = parts["A"].dtype, np.int32
    matrices = [(*shape, real) for shape in ((n, n), (m, n), (m, m), (n, 1), (m, 1), (1, 1))]
    return _call(
        "gtare_first_stage",
        {name: parts.get(name) for name in (*BLOCKS, "h", "P0")},
        [*matrices, (1, 1, integer), (1, 1, real), (1, 1, integer)],
        twin,
        native,
        rtol=np.float64(rtol),
        acceptable=np.float64(acceptable),
        gain=np.float64(gain),
        max_steps=np.int64(max_steps),
        signs=signs,
    )


def accuracy(
    parts: Mapping[str, Array], twin: Callable[[dict[str, Array]], Any]
) -> Sequence[Array]:
    """The fields of `Accuracy` for the games and their P."""
    operands = {name: parts.get(name) for name in (*BLOCKS, "h", "P")}
    return _call("gtare_accuracy", operands, 3 * [(1, 1, parts["A"].dtype)], twin, None)


def solve_lyapunov(
    L: Lyapunov,
    M: Array,
    state: Array,
    tolerance: float,
    native: bool | None,
    adjoint: bool = False,
) -> Solved:
    """`lyapunov.solve_in_units`, for L or its adjoint."""
    n, symmetric = M.shape[-1], L.symmetric

    def work(x: dict[str, Array]) -> Solved:
        L, state = Lyapunov(x["A"], x.get("C"), x.get("h"), symmetric), x["state"]
        L, state = (L.adjoint(), 1 / state) if adjoint else (L, state)
        return lyapunov.solve_in_units(L, x["M"], state, tolerance)

    results = _call(
        "gtare_lyapunov",
        {"A": L.A, "C": L.C, "h": L.h, "M": M, "state": state},
        [(n, n, M.dtype), (1, 1, M.dtype), (1, 1, np.bool_)],
        lambda x: map_chunks(work, x, n),
        native,
        tolerance=np.float64(tolerance),
        symmetric=symmetric,
        adjoint=adjoint,
    )
    return Solved(*results)


def solve_stack(
    native: bool | None, L: Lyapunov, M: Matrix, tolerance: float
) -> tuple[Matrix, Number]:
    """`lyapunov.solve` on a stack with one lane. The native one takes no time to compile."""
    L, M = from_stacks((L, M))
    state = jnp.ones((1, M.shape[-1], 1), M.dtype)
    return to_stacks(solve_lyapunov(L, M, state, tolerance, native)[:2])
