"""Solve the Lyapunov equation that a form states, and bound the error of its results.

A first pass finds X and a Lyapunov certificate Y, with L(Y) = -I. The inverse of a stable -L keeps
the order of symmetric matrices, so a residual of norm r changes the entry ij of X by at most
r sqrt(Y_ii Y_jj). Where that is too much, `stability` examines the system, and `refine` solves the
equation of a stable one. Everything here is in float64.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from .._game.assembly import Parts
from .._game.scaling import balance_system
from .._linalg import lyapunov
from .._linalg.basis import Basis
from .._linalg.lyapunov import Lyapunov
from .._native import operations
from .._native.lowering import rescue_in_jax, run_in_jax
from .._native.runners import Runner
from .._primitives.elimination import is_positive_definite
from .._primitives.floats import EPS, ratio, scale_of
from .._primitives.norms import diagonal, largest_entry, norm, norm_in_range
from .._primitives.stacks import Matrix, Number, fill, identity, is_alone, lanes, rows, t
from .._runtime.batching import over_problems
from .._runtime.chunks import all_at_once, count_of, from_stacks, to_stacks
from .._runtime.compiling import in_operand_precision
from .._runtime.masking import only_where
from .._runtime.sharding import broadcast
from .._solution.status import Status, first_failure
from .refinement import Frame, refine, refine_for
from .stability import Stability, margin_of, stability_of_flat_batch
from .statement import TOLERANCE, Form, Stacks

# The relative residuals that the solves for X, for the certificate and for a derivative aim for.
_FOR_X, _FOR_THE_CERTIFICATE, _FOR_A_DERIVATIVE = EPS**0.9, 0.05, EPS**0.8
# A derivative is refused if it needs a plain inverse with a larger condition number.
_LARGEST_CONDITION = EPS**-0.75 / 20


class _Found(NamedTuple):
    X: Matrix
    results: list[Matrix]
    status: Number
    refined: Number  # whether the first pass was not enough
    frame: Frame


def _solve(L: Lyapunov, M: Matrix, tolerance: float) -> tuple[Matrix, Number]:
    if lanes(M) > 1:
        return lyapunov.solve(L, M, fill(M, tolerance))
    return operations.solve_stack(None, L, M, tolerance)


def certificate_of(L: Lyapunov) -> tuple[Matrix, Number]:
    """Y and m with L(Y) <= -m I. That m is near 1 if Y shows L to be stable, and otherwise 0."""
    eye, root_n = jnp.broadcast_to(identity(L.A), L.A.shape), rows(L.A) ** 0.5
    L, tolerance = dataclasses.replace(L, symmetric=True), _FOR_THE_CERTIFICATE / root_n
    solve = lyapunov.solve_quickly if L.C is None and is_alone(eye) else _solve
    Y, missed = solve(L, eye, tolerance)
    return Y, jnp.where(is_positive_definite(Y), 1 - root_n * missed, 0)


def _first_pass(form: Form, rounding: float, data: Stacks) -> tuple[Matrix, list[Matrix], Any, Any]:
    """X, the results, whether they are certified, and the scales of the states."""
    (L, M, results), terms, _ = form(data)
    state, _, rate = balance_system(L, ratio(terms.M, largest_entry(terms.M)))
    state /= largest_entry(state)
    unit = scale_of(largest_entry(state * terms.M * t(state)))
    M, M_terms = (state * X * t(state) / unit for X in (M, terms.M))
    margin = margin_of(L, rounding) / rate
    L, size = L.scaled(state).time_scaled(rate), terms.L.scaled(state).time_scaled(rate).size()

    Y, room = certificate_of(L)
    # This is the relative error that rounding gives any solution, such as a derivative.
    loss = EPS * (size + L.identity_norm()) * norm(Y)
    room -= 2 * margin * norm(Y)
    stable = (loss < TOLERANCE) & (room > 0.5)

    X, missed = _solve(L, jnp.where(stable, M, 0), _FOR_X)
    residual = missed * norm(M) + EPS * (size * norm(X) + norm(M_terms))
    roots = jnp.sqrt(residual / room * diagonal(Y))
    accurate = stable & (norm(roots) ** 2 <= TOLERANCE * norm(X))

    X, error = (Z * (unit / rate) / state / t(state) for Z in (X, roots * t(roots)))
    found = results(X)
    for result, bound in zip(found, terms.results(error / EPS + abs(X)), strict=True):
        accurate &= EPS * norm_in_range(bound) <= TOLERANCE * norm_in_range(result)
    return X, found, accurate, state


def _system(form: Form, data: Stacks) -> tuple[Lyapunov, Matrix]:
    statement = form(data)
    return statement.formula.L, statement.drift_terms()


def _on_flat_batch(form: Form, rounding: float, data: Parts) -> _Found:
    n = data["A"].shape[-2]

    def blank(data: Stacks) -> _Found:
        _, M, results = form(data).formula
        frame = Frame(Basis(M, M), fill(M, 1), M[..., :1, :])
        return _Found(M, results(M), fill(M, 0, jnp.int32), fill(M, False, bool), frame)

    def with_runner(runner: Runner, data: Parts) -> _Found:
        X, results, accurate, state = runner.map(
            functools.partial(_first_pass, form, rounding), data, n
        )

        def examine() -> Stability:
            L, terms = all_at_once(functools.partial(_system, form), data)
            # NaN ends the examination at once.
            L = dataclasses.replace(L, A=only_where(~accurate, L.A, jnp.nan))
            return stability_of_flat_batch(L, terms, rounding)

        unused = Stability(~accurate, ~accurate, Basis(X, X), X[:, :1, :1])
        stable, unstable, basis, rate = lax.cond(accurate.all(), lambda: unused, examine)
        frame, work = Frame(basis, rate, state), functools.partial(refine, form)
        X, results, solved = runner.rescue(
            work, (data, frame), (X, results, accurate), stable[:, 0, 0], n
        )
        status = first_failure(
            (~unstable, Status.NOT_STABILIZED), (solved, Status.PRECISION_EXHAUSTED)
        )
        return _Found(X, results, status, stable, frame)

    shapes = jax.eval_shape(functools.partial(all_at_once, blank), data)
    return run_in_jax(with_runner, data, shapes)


def _solver(form: Form, adjoint: bool, L: Lyapunov, data: Parts, found: _Found) -> Any:
    """The inverse of the operator L of these data, or of its adjoint."""

    def on_flat_batch(problem: tuple[Lyapunov, Parts, Frame, Array, Array]) -> Array:
        L, data, frame, refined, M = problem
        plain = only_where(~refined, M)
        X, _, converged = operations.solve_lyapunov(
            L, plain, frame.state, _FOR_A_DERIVATIVE, None, adjoint
        )

        wanted = jnp.broadcast_to(refined[:, 0, 0], (count_of(problem),))
        X = jnp.where(converged, X, jnp.nan)
        work = functools.partial(refine_for, form, adjoint)
        return rescue_in_jax(work, (data, frame, M), X, wanted, M.shape[-1])

    fixed = lax.stop_gradient((L, data, found.frame, found.refined & (found.status == 0)))
    return lambda _, B: over_problems(on_flat_batch, (*fixed, -B))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(form: Form, data: Parts, found: _Found) -> tuple[Array, list[Array]]:
    """X and the results, as functions of the data."""
    return found.X, found.results


@functools.partial(_solution.defjvp, symbolic_zeros=True)
@in_operand_precision
def _(form: Form, primals: tuple[Parts, _Found], tangents: tuple[Parts, Any]) -> tuple[Any, Any]:
    (X, results), found = _solution(form, *primals), primals[1]
    changes = {name: Y for name, Y in tangents[0].items() if not isinstance(Y, SymbolicZero)}
    condition = form(to_stacks(broadcast(primals[0]))).condition
    solved = (found.status == 0) & from_stacks(condition < fill(to_stacks(X), _LARGEST_CONDITION))
    data, changes, point = only_where(solved, broadcast((primals[0], changes, X)))
    moving = {name: data[name] for name in changes}

    def formula(moving: Parts) -> Any:
        return form(to_stacks(data | moving)).formula

    def residual(moving: Parts) -> Array:
        L, M, _ = formula(moving)
        return from_stacks(L(to_stacks(point)) + M)

    L = from_stacks(formula({}).L)
    dX = lax.custom_linear_solve(
        lambda X: from_stacks(to_stacks(L)(to_stacks(X))),
        -only_where(solved, jax.jvp(residual, (moving,), (changes,))[1]),
        *(_solver(form, adjoint, L, data, found) for adjoint in (False, True)),
    )
    dX = only_where(solved, dX)
    _, d_results = jax.jvp(
        lambda moving, X: from_stacks(formula(moving).results(to_stacks(X))),
        (moving, point),
        (changes, dX),
    )
    return (X, only_where(solved, results, jnp.nan)), (dX, only_where(solved, d_results))


def certified(form: Form, data: Parts, rounding: float) -> tuple[list[Array], Array]:
    """The results of a form, and a status. Those of a failure are NaN, with zero derivatives.

    The data are matrices with equally many leading axes, and `A` is the first by name. `rounding`
    is the eps of the type in which the user gave them.
    """
    work = functools.partial(_on_flat_batch, form, rounding)
    found = over_problems(work, lax.stop_gradient(data))
    results = _solution(form, data, found)[1]
    return only_where(found.status == 0, results, jnp.nan), found.status[..., 0, 0]
