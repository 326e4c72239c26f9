"""The Lyapunov equation of a stable system."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._game.arrays import as_switch, require
from .._game.assembly import Parts, assemble, blocks_to_parts
from .._game.shapes import Block, conform, refuse_ambiguous_noise
from .._linalg.lyapunov import Lyapunov
from .._primitives.float64 import in_float64
from .._primitives.floats import epsilon
from .._runtime.compiling import jit_with_bounded_cache
from .._runtime.masking import all_finite, only_where
from .._runtime.sharding import on_each_device
from .._solution.messages import Messages, with_advice
from .._solution.status import Status, first_failure
from .._solution.throw import raise_on_failure
from .._solver.offsets import input_status
from .certified import certified
from .statement import Form, Formula, Stacks, Statement, itself

Result = TypeVar("Result")


def checked(
    form: Form, parts: Parts, prepare: Callable[[Parts], Parts] = dict
) -> tuple[list[Array], Array]:
    """The `certified` results of a form for a game's parts, in their type, and a status.

    `prepare` makes the form's data from valid parts. It must not round them.
    """
    rounding = epsilon(parts["A"])

    def in_wide_type(problem: tuple[Parts, Array]) -> tuple[list[Array], Array]:
        data = prepare(problem[0])
        # NaN tells the solver not to try.
        return certified(form, data | {"A": only_where(problem[1], data["A"], jnp.nan)}, rounding)

    def on_a_device(parts: Parts) -> tuple[list[Array], Array]:
        given = input_status(parts)
        results, status = in_float64(in_wide_type, (parts, given == 0))
        # A result is NaN if its derivative is refused.
        in_range = all_finite([jnp.where(jnp.isinf(X), X, 0) for X in results], given.ndim)
        status = first_failure(
            (given == 0, given),
            (status == 0, status),
            (in_range, Status.OUT_OF_RANGE),
            (all_finite(results, given.ndim), Status.PRECISION_EXHAUSTED),
        )
        return only_where(status == 0, results, jnp.nan), status

    return on_each_device(on_a_device, parts)


def report(result: Result, status: Array, parts: Parts) -> Result:
    """The result of a Lyapunov equation, or an error with the cause of its NaN."""
    messages = Messages(parts, "h" in parts)
    system = "The closed loop" if "K1" in parts else "The system"
    fault = f"has a pole on or beyond {messages.edge}"
    if "C" in parts:
        fault = f"is not mean-square stable: it {fault}, or its noise is too strong"
    texts = {
        Status.NOT_STABILIZED: f"{system} {fault}. A margin within rounding counts as none."
        + messages.only(" decay_rate(game, K1, K2) tells how far it is from stable.", "K1"),
        Status.PRECISION_EXHAUSTED: f"Precision is exhausted. {system} is so far from normal, or "
        "so stiff, that rounding hides its stability or the solution of its Lyapunov equation.",
        Status.OUT_OF_RANGE: "The result is out of range: it is too large for its floating-point "
        "type. Rescale the states or the weights.",
    }

    def explain(cause: Status) -> str:
        text = texts.get(cause) or messages.of(cause.name)
        # The equation is solved in float64 in any case.
        is_wide = cause in (Status.NOT_STABILIZED, Status.PRECISION_EXHAUSTED)
        return text if is_wide else with_advice(text, cause.name, parts["A"].dtype)

    return raise_on_failure(result, status, explain, parts)


_LYAPUNOV_BLOCKS = {"A": Block("n", "n"), "M": Block("n", "n"), "C": Block("n", "n", noise=True)}


def _form(data: Stacks) -> Statement:
    eq = assemble(data)
    L, M = Lyapunov(eq.A, eq.C, eq.h, symmetric=False), data["M"]
    return Statement(Formula(L, M, itself), Formula(jax.tree.map(abs, L), abs(M), itself))


@jit_with_bounded_cache(32)
def _solve_lyapunov(
    A: Array, M: Array, C: Array | None, *, discrete: bool
) -> tuple[Array, Array, Parts]:
    parts = blocks_to_parts({"A": A, "Q": M, "C": C}, discrete, M=M)
    (X,), status = checked(_form, parts)
    return X, status, parts


def solve_lyapunov(
    A: Any, M: Any, C: Any = None, *, discrete: bool = False, throw: bool = False
) -> Float[Array, "*batch n n"]:
    """Solve the Lyapunov equation A'X + XA + sum_l C_l' X C_l + M = 0 of a stable system.

    Args:
        A: The state matrix, n x n.
        M: The constant term, n x n. It need not be symmetric.
        C: The noise terms, r x n x n.
        discrete: Whether A'XA - X takes the place of A'X + XA.
        throw: Whether a failure raises. If not, X is NaN, with zero derivatives.

    Returns:
        X, of shape (*batch, n, n). Before it is rounded, its relative error is at most 6e-8.

    Raises:
        SolveError: With `throw`, if the system is not mean-square stable, the data are not
            finite, or X cannot be found to that tolerance.

    Example:
        >>> import gtare_jax as gt
        >>> print(f"{gt.solve_lyapunov(A=-1.0, M=3.0, C=1.0)[0, 0]:.2f}")
        3.00
    """
    values = {"A": A, "M": M, "C": C}
    require(values, "A", "M")
    arrays, _ = conform(values, _LYAPUNOV_BLOCKS)
    refuse_ambiguous_noise(arrays, _LYAPUNOV_BLOCKS)
    X, status, parts = _solve_lyapunov(
        arrays["A"], arrays["M"], arrays.get("C"), discrete=as_switch("discrete", discrete)
    )
    return report(X, status, parts) if throw else X
