"""Implicit derivatives. Nothing is ever differentiated through an iteration.

Arrays here are plain matrices with any leading axes, the same for all of them.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import Array

from .._game.assembly import Parts, equation_from
from .._game.equation import Equation, input_weight
from .._game.game import BLOCKS
from .._game.scaling import Scaling, apply
from .._linalg.lyapunov import Lyapunov, Solved, each_channel
from .._native import operations
from .._native.linear import LinearMap, Named, Shapes, transpose
from .._native.lowering import Native
from .._native.runners import InKernels
from .._primitives.elimination import inverse
from .._primitives.extrema import maximum
from .._primitives.floats import epsilon
from .._primitives.norms import diagonal, largest_entry, total
from .._primitives.products import mul
from .._primitives.stacks import Flag, Matrix, Number, t
from .._runtime.batching import may_be_any, over_problems
from .._runtime.chunks import from_stacks, revisit, to_stacks
from .._runtime.compiling import in_operand_precision
from .._runtime.masking import only_where, with_value
from .._solution.status import Status
from .change_of_basis import solve_in_new_basis
from .methods.auto import Auto
from .methods.method import Method
from .pipeline import resumed_task
from .result import Result
from .tangents import DERIVATIVE_DIGITS, Polished, Root, polish, root_at, root_changes
from .task import Transformation

# The engine for the Lyapunov equations. Within a kernel they are solved in place.
_Engine: TypeAlias = Native | Literal["in place"]


def solve_lyapunov(
    L: Lyapunov, M: Array, state: Array, wanted: Array, digits: float, native: _Engine = None
) -> Array:
    """X with L(X) + M = 0, differentiable to any order; NaN if the solve does not converge.

    `state` scales the states. The relative residual that is aimed for is eps ** digits. A problem
    that is not `wanted` costs nothing and gives zero, whatever its data.
    """
    L, M = only_where(wanted, (L, M))
    harmless = -jnp.eye(M.shape[-1], dtype=M.dtype).reshape((1,) * (M.ndim - 2) + M.shape[-2:])
    L = dataclasses.replace(L, A=jnp.where(wanted, L.A, harmless))
    state = jnp.where(wanted, lax.stop_gradient(state), 1)

    fixed, tolerance = lax.stop_gradient(L), epsilon(M) ** digits

    def solve(_: object, B: Array, adjoint: bool = False) -> Array:
        def flat(problems: tuple[Lyapunov, Array, Array]) -> Solved:
            engine = None if native == "in place" else native
            return operations.solve_lyapunov(*problems, tolerance, engine, adjoint)

        problems = fixed, -B, state
        X, _, converged = flat(problems) if native == "in place" else over_problems(flat, problems)
        return jnp.where(converged, X, jnp.nan)

    X = lax.custom_linear_solve(
        lambda X: from_stacks(to_stacks(L)(to_stacks(X))),
        -M,
        solve=solve,
        transpose_solve=functools.partial(solve, adjoint=True),
    )
    return only_where(wanted, X)


def solve_with_inverse(R: Matrix, R_inverse: Matrix, B: Matrix) -> Matrix:
    """R^-1 B for a stack of symmetric R, differentiable in R and B."""
    R_inverse = lax.stop_gradient(R_inverse)
    return lax.custom_linear_solve(
        lambda X: mul(R, X), B, solve=lambda _, B: mul(R_inverse, B), symmetric=True
    )


class _Point(NamedTuple):
    P: Array
    K: Array
    R_inverse: Array
    state: Array  # the scaling under which to solve
    wanted: Array
    exact: Root | None = None  # the same root, with a loop that is more accurate than A + BK


def _tangents(native: _Engine, eq: Equation, d_eq: Equation, point: _Point) -> tuple[Array, Array]:
    """The changes of P and K for a change of the equation. They are zero where not `wanted`."""
    given = eq, d_eq, point[:3], point.exact
    eq, d_eq, (P, K, R_inverse), exact = to_stacks(only_where(point.wanted, given))
    root = root_at(eq, P, K, R_inverse)
    root = root if exact is None else with_value(exact, root)

    def solve(M: Matrix) -> Matrix:
        L, M = from_stacks((root.L, M))
        digits = DERIVATIVE_DIGITS if exact is None else 1
        return to_stacks(solve_lyapunov(L, M, point.state, point.wanted, digits, native))

    divide = functools.partial(solve_with_inverse, input_weight(eq, P), R_inverse)
    dP, dK = from_stacks(root_changes(eq, d_eq, root, solve, divide))
    return dP, only_where(point.wanted, dK)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(native: _Engine, eq: Equation, point: _Point) -> tuple[Array, Array]:
    """The point's P and K, as functions of the equation that they solve."""
    return point.P, point.K


@_root.defjvp
@in_operand_precision
def _(
    native: _Engine, primals: tuple[Equation, _Point], tangents: tuple[Equation, _Point]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    # Calling the function itself, not its body, is what gives derivatives of higher order.
    eq, point = primals
    P, K = _root(native, eq, point)
    return (P, K), _tangents(native, eq, tangents[0], point._replace(P=P, K=K))


def _options(parts: Parts) -> operations.Options:
    """The options with which a game is solved again in a new basis, whatever its method was."""
    return Auto()._options(parts)


def _needs_a_new_basis(parts: Parts, result: Result) -> Array:
    """Whether a solved game's derivative would lose half its digits without a change of basis.

    It loses a factor of about |P|^1.5 in accuracy after balancing, or |L| |P| if the closed loop L
    is large. It is also proportional to P times a discrete loop, or times the loop's noise, which
    lose what the gain cancels. The first stage leaves a sensitive loop to the fallback.
    """
    eq, result = to_stacks((equation_from(parts)[0], result))
    state, scales, rate = result.scaling
    eq, P = apply(eq, result.scaling), result.scaling.to_scaled(result.P)
    *_, L, F = root_at(eq, P, result.K / scales * t(state), result.R_inverse)
    R_inverse = largest_entry(result.R_inverse / scales / t(scales) * rate)
    size, drift, eps = maximum(largest_entry(P), R_inverse), largest_entry(L.A), epsilon(P)
    loop = drift if eq.h is None else drift + eq.h * drift**2
    needed = (size > eps ** (-1 / 3)) | (loop * size > eps**-0.5)
    # The trace is the sum of the time constants. A slow state's residual hardly shows in the norm.
    needed |= ~(eps**0.5 * drift * abs(total(diagonal(inverse(L.A, pivot=True)))) <= 1)

    def cancels(terms: Number, rest: Matrix) -> Flag:
        lost = eps**0.5 * maximum(R_inverse, 1) * largest_entry(P) * terms
        return lost > largest_entry(each_channel(P, rest))

    if eq.h is not None and F is not None:
        needed |= cancels(1 + eq.h * largest_entry(L.A - eq.A), F)
    if eq.D is not None and eq.C is not None and L.C is not None:
        needed |= cancels(largest_entry(eq.C), L.C)
    return from_stacks((needed | result.used_fallback) & (result.status == Status.SUCCESS))


class _InNewBasis(NamedTuple):
    """A solved game in the coordinates of its `origin`, and its root there."""

    eq: Equation
    origin: Transformation
    polished: Polished
    needed: Flag


def _find_new_basis(
    options: operations.Options,
    native: Native,
    chunk: tuple[tuple[dict[str, Matrix], Result], Any, Flag],
) -> _InNewBasis:
    (parts, result), _, active = chunk
    task = resumed_task(options, native, parts, result, active)
    eq, low, origin, *rough = solve_in_new_basis(task)
    found = polish(task._replace(eq=eq, low=low, origin=origin), root_at(eq, *rough))
    # A root that differs from the certified P by more than eps^(1/4) is another one.
    P = result.scaling.to_scaled(result.P)
    same = largest_entry(origin.value(found.root.P) - P) <= epsilon(P) ** 0.25 * largest_entry(P)
    return _InNewBasis(eq, origin, found._replace(trusted=found.trusted & same), active)


def _in_new_basis(native: Native, parts: Parts, result: Result) -> _InNewBasis:
    """The solved games that need a change of basis, in that basis."""
    work = functools.partial(_find_new_basis, _options(parts), native)

    def on_flat_batch(problems: tuple[Parts, Result]) -> _InNewBasis:
        wanted = _needs_a_new_basis(*problems)
        return revisit(work, problems, None, wanted[:, 0, 0], result.P.shape[-1])

    return over_problems(on_flat_batch, lax.stop_gradient((parts, result)))


def _root_by_way_of(
    native: _Engine, there: _InNewBasis, scaling: Scaling, eq: Equation
) -> tuple[Array, Array]:
    """P and K as functions of the user's equation, differentiated in the new basis.

    Where that is needed and cannot be trusted, their derivatives are NaN.
    """
    wanted = there.polished.trusted
    factor = jnp.where(there.needed & ~wanted, jnp.nan, jnp.ones_like(eq.A[..., :1, :1]))
    # A reverse derivative meets the factor last on this side, and a forward one on the other.
    eq = jax.tree.map(lambda X: factor * X, eq)
    there, scaling, eq = only_where(wanted, (there, scaling, eq), 1)
    (root, state, _), (origin, scaling, eq) = there.polished, to_stacks((there.origin, scaling, eq))
    plain = apply(origin.coordinates.in_working_precision(apply(eq, scaling)), origin.scaling)
    point = _Point(root.P, root.K, root.R_inverse, state, wanted, root)
    P, K = to_stacks(_root(native, with_value(there.eq, from_stacks(plain)), point))
    P, K = scaling.from_scaled(origin.value(P)), scaling.gain_from_scaled(origin.gain(K))
    return factor * from_stacks(P), factor * from_stacks(K)


def _changes_of_root(
    native: _Engine,
    parts: Parts,
    result: Result,
    solved: Array,
    new_basis: _InNewBasis | None,
    changes: Named,
) -> Named:
    """The first derivative in JAX. Unlike the C++ engine's, it can be differentiated again."""
    moving = {name: parts[name[1:]] for name in changes}

    def equation(moving: Named) -> Equation:
        return equation_from(parts | {name[1:]: X for name, X in moving.items()})[0]

    eq, d_eq = jax.jvp(equation, (moving,), (changes,))
    point = _Point(result.P, result.K, result.R_inverse, result.scaling.state, solved)
    if new_basis is None:
        dP, dK = _tangents(native, eq, d_eq, point)
    else:
        wanted = new_basis.needed
        plain = _tangents(native, eq, d_eq, point._replace(wanted=solved & ~wanted))

        def with_the_new_basis() -> tuple[Array, Array]:
            root = functools.partial(_root_by_way_of, native, new_basis, result.scaling)
            return jax.tree.map(jnp.add, plain, jax.jvp(root, (eq,), (d_eq,))[1])

        dP, dK = lax.cond(may_be_any(wanted), with_the_new_basis, lambda: plain)
    return {"dP": dP, "dK": dK}


class _OfOneGame(NamedTuple):
    """The kernels of the first derivative, or of its transpose. They take stacks of one game."""

    transposed: bool
    shapes: Shapes  # of the outputs
    fallback: bool

    def _outputs(self, x: Named, solved: Array, new_basis: Any) -> Named:
        parts, result = _game_in(x)
        linear = functools.partial(_changes_of_root, "in place", parts, result, solved, new_basis)
        inputs = {name: X for name, X in x.items() if name[0] == "d" and name[1:] in x}
        found = (
            transpose(linear, self.shapes, x["A"], inputs) if self.transposed else linear(inputs)
        )
        return to_stacks(found)

    def as_given(self, stacks: Named) -> tuple[Named, Flag]:
        """The outputs, unless the game needs a new basis; and whether it does."""
        x = from_stacks(stacks)
        needed = _needs_a_new_basis(*_game_in(x)) & self.fallback
        return self._outputs(x, (x["status"] == Status.SUCCESS) & ~needed, None), to_stacks(needed)

    def in_new_basis(self, chunk: tuple[Named, Any, Flag]) -> Named:
        x, active = from_stacks((chunk[0], chunk[2]))
        found = _find_new_basis(_options(x), None, (_game_in(chunk[0]), None, chunk[2]))
        return self._outputs(x, active, from_stacks(found))


def _game_in(x: Named) -> tuple[Parts, Result]:
    return {name: X for name, X in x.items() if name in operations.PARTS}, Result.from_names(x)


def _in_kernels(
    transposed: bool, fallback: bool, runner: InKernels, x: Named, shapes: Shapes
) -> Named:
    n, kernels = x["A"].shape[-1], _OfOneGame(transposed, shapes, fallback)
    found, needed = runner.map(kernels.as_given, x, n)
    return runner.revisit(kernels.in_new_basis, x, found, needed[:, 0, 0], n) if fallback else found


def _first_derivative(method: Method, parts: Parts, result: Result, changes: Named) -> Named:
    """dP and dK for changes of some blocks, which are named dA, dQ and so on."""
    fixed, structure = jax.tree.flatten((parts, result))
    options, native, fallback = _options(parts), method._native, method._uses_fallback

    def jax_version(fixed: Sequence[Array], changes: Named) -> Named:
        parts, result = jax.tree.unflatten(structure, fixed)
        new_basis = _in_new_basis(native, parts, result) if fallback else None
        solved = result.status == Status.SUCCESS
        return _changes_of_root(native, parts, result, solved, new_basis, changes)

    def handler(
        name: str, runner: InKernels | None, fixed: Sequence[Array], inputs: Named, shapes: Shapes
    ) -> Named:
        parts, result = jax.tree.unflatten(structure, fixed)
        in_kernels = functools.partial(_in_kernels, name == "cotangent", fallback)
        operands = parts | result.by_name() | inputs
        return operations.derivative(name, in_kernels, runner, operands, shapes, options, fallback)

    tangent, cotangent = (functools.partial(handler, name) for name in ("tangent", "cotangent"))
    shapes = {"dP": result.P.shape, "dK": result.K.shape}
    return LinearMap(jax_version, tangent, cotangent, shapes, native)(fixed, changes)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(method: Method, parts: Parts, result: Result) -> Result:
    """`result`, with the derivatives of P and K in the coefficients. A failed game's are zero."""
    return result


@functools.partial(differentiable.defjvp, symbolic_zeros=True)
@in_operand_precision
def _(
    method: Method, primals: tuple[Parts, Result], tangents: tuple[Parts, Result]
) -> tuple[Result, Result]:
    result = differentiable(method, *primals)
    zero = jax.tree.map(functools.partial(zero_from_primal, symbolic_zeros=True), result)
    moving = {name: X for name, X in tangents[0].items() if not isinstance(X, SymbolicZero)}
    changes = {f"d{name}": X for name, X in moving.items() if name in BLOCKS}
    if not changes:
        return result, zero
    found = _first_derivative(method, primals[0], result, changes)
    return result, zero._replace(P=found["dP"], K=found["dK"])
