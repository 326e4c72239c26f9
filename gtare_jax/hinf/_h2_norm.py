"""The H2 norm of a closed loop, from its observability Gramian."""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._game.assembly import Parts
from .._judging.certified import certified
from .._judging.statement import Computed, Formula, Stacks, Statement, divided
from .._linalg.lyapunov import Lyapunov, tall
from .._primitives.floats import scale_of
from .._primitives.matrices import size_of
from .._primitives.norms import inner, total
from .._primitives.products import matmul, mul
from .._primitives.stacks import Matrix, identity, rows, t
from .._runtime.masking import only_where
from .._solution.status import Status
from ._closed_loop import Factors, factors_of, inputs_of
from ._plant import Plant

# A feedthrough counts as zero if the controller cancels it to within this many rounding errors.
_CANCELLING_ROUNDINGS = 100


def _form(data: Stacks) -> Statement:
    """The data are `Factors`, with S in three parts: `z`, `A` for the drift, and `noise`."""
    n, p, h = rows(data["A"]), rows(data["z"]), data.get("h")
    drift = data["A"]
    if h is not None:
        drift = jnp.concatenate([drift[..., :n, :] - identity(drift), drift[..., n:, :]], -2)
    S = jnp.concatenate([data["z"], drift, data["noise"]], -3)
    loop, condition = Computed(S, abs(S)), 1
    if "F" in data:
        F = data["F"]
        inputs = Computed(mul(F, data["V"]), mul(abs(F), abs(data["V"])))
        if "G" in data:
            around = identity(F) - mul(F, data["G"]), identity(F) + mul(abs(F), abs(data["G"]))
            inputs, condition = divided(Computed(*around), inputs)
        loop = Computed(
            S + mul(data["U"], inputs.value), abs(S) + mul(abs(data["U"]), inputs.terms)
        )

    def block(first: int, last: int, columns: slice) -> Computed:
        return loop.map(lambda X: X[..., first:last, columns, :])

    def side_by_side(blocks: list[Computed]) -> Computed:
        return Computed(*(jnp.concatenate(X, -2) for X in zip(*blocks, strict=True)))

    x, w, firsts = slice(n), slice(n, None), range(p, rows(S), n)
    A, *channels = (block(first, first + n, x) for first in firsts)
    C = [tall(X, len(channels)) for X in side_by_side(channels)] if channels else [None, None]
    # In continuous time w must not reach z or the noise directly, which `h2_measure` checks.
    entries = [block(first, first + n, w) for first in firsts[: 1 if h is None else None]]
    weight, direct = side_by_side(entries).map(t).gramian(), block(0, p, w).gramian()

    def formula(k: int) -> Formula:
        def energy(X: Matrix) -> list[Matrix]:
            extra = 0 if h is None else total(direct[k] * identity(direct[k]))
            return [inner(weight[k], X) + extra]

        return Formula(Lyapunov(A[k], C[k], h), block(0, p, x).gramian()[k], energy)

    return Statement(formula(0), formula(1), condition)


def _at_unit_size(factors: Factors, p: int, n: int) -> tuple[Factors, Array]:
    """The loop with w and z scaled, so that its energy is in range; and the factor in its norm."""
    S, U, F, G, V = factors
    w = scale_of(lax.stop_gradient(size_of(S[..., p:, n:]) + size_of(V[..., n:])))
    z = scale_of(lax.stop_gradient(size_of(S[..., :p, :n]) + size_of(U[..., :p, :])))
    S, V = (jnp.concatenate([X[..., :n], X[..., n:] / w], -1) for X in (S, V))
    S, U = (jnp.concatenate([X[..., :p, :] / z, X[..., p:, :]], -2) for X in (S, U))
    return Factors(S, U, F, G, V), (w * z)[..., 0, 0]


def _has_an_impulse(factors: Factors, inputs: Array | None, p: int, n: int, eps: float) -> Array:
    """Whether w reaches z or the noise directly."""
    found = jnp.zeros_like(factors.S[..., 0, 0], bool)
    for place in (slice(p), slice(p + n, None)):
        D, allowed = factors.S[..., place, n:], 0
        if inputs is not None:
            U, fed_back = factors.U[..., place, :], inputs[..., n:]
            terms = matmul(jnp.abs(U), jnp.abs(fed_back))
            D += matmul(U, fed_back)
            allowed = jnp.where(terms > 0, _CANCELLING_ROUNDINGS * eps * size_of(terms), 0)
        found |= (jnp.abs(D) > allowed).any((-2, -1))
    return found


def h2_measure(rounding: float, loops: tuple[Plant, Mapping[str, Array]]) -> tuple[Array, Array]:
    """The H2 norm, and whether it is infinite."""
    plant, p = loops[0], loops[0].Cz.shape[-2]
    factors = factors_of(*loops)
    n = factors.S.shape[-1] - plant.Bw.shape[-1]
    factors, unit = _at_unit_size(factors, p, n)
    data: Parts = dict(zip(("z", "A", "noise"), jnp.split(factors.S, [p, p + n], -2), strict=True))
    data |= {"h": jnp.ones_like(factors.S[..., :1, :1])} if plant.discrete else {}
    inputs, well_posed, fixed = None, jnp.ones_like(unit, bool), lax.stop_gradient(factors)
    if factors.F is not None:
        data |= {name: X for name in "UFGV" if (X := getattr(factors, name)) is not None}
        inputs, _, regular = inputs_of(fixed)
        well_posed &= regular
    infinite = ~well_posed
    if not plant.discrete:
        infinite |= _has_an_impulse(fixed, inputs, p, n, rounding)
    # NaN tells the solver not to try.
    data["A"] = only_where(~infinite, data["A"], jnp.nan)
    (energy,), status = certified(_form, data, rounding)
    energy = energy[..., 0, 0]
    root = only_where(energy > 0, jnp.sqrt(only_where(energy > 0, energy, 1)))
    norm = only_where(~jnp.isnan(energy), unit * root, jnp.nan)
    return norm, infinite | (status == Status.NOT_STABILIZED)
