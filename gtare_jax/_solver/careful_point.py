"""The later stage of a derivative: the solution again, on its own axes.

Where P is huge in an oblique direction, the stored P and K have lost the digits that a
derivative needs, and the Lyapunov equation of the closed loop cannot be solved. In a basis that
makes P diagonal neither is so. Nothing here is differentiated.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._game.equation import Equation, closed_loop, in_basis, linearize, running_cost
from .._game.parts import Parts, assemble
from .._linalg.axes import Basis, normalizing
from .._linalg.floats import epsilon
from .._linalg.norms import every, largest_entry
from .._linalg.products import mul
from .._linalg.stacks import Flag, Matrix
from .._native import operations
from .._runtime.batching import over_problems
from .._runtime.chunks import revisit
from .._runtime.sharding import vary_together
from .._solution.status import Status
from .pipeline import Result

# Kleinman's steps square the error of the gain, which starts with a third of the digits.
_STEPS = 2


class CarefulPoint(NamedTuple):
    """P, K and R(P)^-1 in a new basis, for the games that are `wanted`."""

    wanted: Array
    basis: Basis
    P: Array
    K: Array
    R_inverse: Array


def _find(native: bool | None, eq: Equation, result: Result) -> CarefulPoint:
    state, _, rate = result.scaling
    basis, oblique = normalizing(result.scaling.to_scaled(result.P))
    basis = basis.after_units(state)
    eq = in_basis(eq, basis)

    def improve(_: Array, point: tuple[Matrix, Matrix, Matrix]) -> tuple[Matrix, Matrix, Matrix]:
        K = point[1]
        L, M = closed_loop(eq, K).slowed(rate), running_cost(eq, K) / rate
        new = linearize(eq, operations.solve_stack(native, L, M, epsilon(M) ** 0.75)[0])
        return new.P, new.K, new.R_inverse

    start = result.P, mul(result.K, basis.T), result.R_inverse
    P, K, R_inverse = lax.fori_loop(0, _STEPS, improve, start)
    # The certified P has at least a third of the digits. One that differs more is a wrong root.
    error, size = (result.scaling.to_scaled(X) for X in (basis.old_form(P) - result.P, result.P))
    same = largest_entry(error) <= epsilon(P) ** 0.25 * largest_entry(size)
    return CarefulPoint(oblique & same & every(jnp.isfinite(K)), basis, P, K, R_inverse)


def careful_point(native: bool | None, parts: Parts, result: Result) -> CarefulPoint:
    """The point at which to differentiate the games that need it. The others cost nothing."""

    def work(chunk: tuple[tuple[dict[str, Matrix], Result], CarefulPoint, Flag]) -> CarefulPoint:
        parts, result = chunk[0]
        return _find(native, assemble(parts), result)

    def on_flat_batch(problems: tuple[Parts, Result]) -> CarefulPoint:
        result = problems[1]
        P, state = result.P, result.scaling.state
        # In balanced units a derivative loses about |P|^1.5 roundings: here, half its digits.
        huge = jnp.abs(state * P * state.mT).max((-2, -1), keepdims=True) > epsilon(P) ** (-1 / 3)
        wanted = huge & (result.status == Status.SUCCESS)
        blank = CarefulPoint(wanted, Basis(P, P), P, result.K, result.R_inverse)
        blank = vary_together(jax.tree.map(jnp.zeros_like, blank), P)
        return revisit(work, problems, blank, wanted[:, 0, 0], P.shape[-1])

    return over_problems(on_flat_batch, lax.stop_gradient((parts, result)))
