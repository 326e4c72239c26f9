"""The exact flow of the Riccati differential equation dZ/ds = Q + A'Z + ZA - ZGZ.

Over a time h it takes Z to H + E'Z (I + G_h Z)^-1 E. The three matrices come from the exponential
of the Hamiltonian for a short time, and the step of the structure-preserving doubling algorithm
doubles that time. So the cost grows only with the logarithm of the stiffness.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import zero_from_primal

from .._primitives.elimination import (
    differentiable_inverse,
    inverse,
    is_positive_definite,
    on_each,
    semidefinite_factor,
)
from .._primitives.extrema import minimum
from .._primitives.floats import power_of_two, scale_of
from .._primitives.loops import choose, for_each, where_needed
from .._primitives.norms import diagonal, every, inner, total
from .._primitives.products import mul
from .._primitives.stacks import Flag, Matrix, Number, identity, rows, symmetric, t
from .._primitives.widening import roughly
from .._runtime.compiling import in_operand_precision
from .exponential import estimate_radius

# The first step is at most this long, in units of the Hamiltonian's spectral radius.
_FIRST_STEP = 0.25
# The orders at which its Taylor series is exact in float64, and in double-double.
_ORDER, _WIDE_ORDER = 12, 21
# A time is doubled only while I + G_s H keeps its eigenvalues this far from zero, for each s.
_CLEARANCE = 0.5
# A flow that has let a mode grow by more than this would lose digits if it were doubled.
_MOST_GROWTH = 30


class Flow(NamedTuple):
    F: Matrix  # E - I, which keeps the digits of the slow modes
    G: Matrix
    H: Matrix
    # Unless G is semidefinite: G_s lies between this and its negative for every s up to h.
    bound: Matrix | None
    h: Number
    can_double: Flag


def hamiltonian(A: Matrix, G: Matrix, Q: Matrix) -> Matrix:
    return jnp.concatenate([jnp.concatenate(row, -2) for row in ([-A, G], [Q, t(A)])], -3)


def rate_of(M: Matrix) -> Number:
    """That of a Hamiltonian, from a power that the Taylor series has too."""
    return estimate_radius(M, squarings=3)


def first_share(M: Matrix, span: Number) -> Number:
    """The share of a time that the first step takes. `span` is that time times the rate."""
    # Along a chain of more states than the series has terms, the rate may miss the last terms.
    return power_of_two(minimum(_FIRST_STEP / span, 1 if rows(M) <= _ORDER else 1 / 16))


def _unpivoted(M: Matrix) -> Matrix:
    return inverse(M, pivot=False)


def start(M: Matrix, bound: Matrix | None, h: Number, eps: float) -> Flow:
    """The flow over a first step, for the Hamiltonian M and a bound on its G."""
    X, order = h * M, _ORDER if eps >= jnp.finfo(M.dtype).eps else _WIDE_ORDER
    change = for_each(order - 1, lambda k, Y: X + mul(X, Y) * (1 / (order - k).astype(h.dtype)), X)
    (own, G), (H, _) = (jnp.split(half, 2, -2) for half in jnp.split(change, 2, -3))
    E = differentiable_inverse(_unpivoted, identity(own) + own)
    if bound is not None:
        bound = lax.stop_gradient(h * (bound + mul(E, bound, t(E))))
    return Flow(-mul(E, own), symmetric(mul(E, G)), symmetric(mul(H, E)), bound, h, h > 0)


class _Resolved(NamedTuple):
    """For W = (I + GH)^-1."""

    change: Matrix  # W - I
    HW: Matrix
    WG: Matrix
    # Whether the solution from zero exists for twice the time. It escapes where I + G_s H is
    # singular, and a doubling would step over that.
    is_clear: Flag
    reach: Number  # with a bound, no eigenvalue of G_s H is larger than this


def _by_a_factor(sign: int, given: tuple[Matrix, Matrix, Number]) -> _Resolved:
    """For a G that has this sign, so that G_s grows with s.

    With a factor of G, the rounding of a large H stays in the directions that the inputs reach.
    """
    G, H, slack = given
    L, eye = semidefinite_factor(sign * (G + slack * identity(G) * G)), identity(G)
    Y = mul(t(L), H)
    N = eye + sign * symmetric(mul(Y, L))
    LN = sign * mul(L, inverse(N, pivot=False))
    change = -mul(LN, Y)
    HW = H + mul(H, change)
    is_clear = is_positive_definite(N - _CLEARANCE * eye)
    found = _Resolved(change, HW, mul(LN, t(L)), is_clear, slack)
    # Far down a chain of states, the first steps leave G with errors that exceed its tiny entries.
    return where_needed(~every(jnp.isfinite(L)), lambda: _with_a_bound((G, H, sign * G)), found)


def _reach(bound: Matrix, Z: Matrix) -> Number:
    """No eigenvalue of XZ is larger than this, if X lies between the bound and its negative."""
    X = mul(bound, Z)
    return jnp.sqrt(jnp.abs(inner(X, t(X))))


def _with_a_bound(given: tuple[Matrix, Matrix, Matrix]) -> _Resolved:
    G, H, bound = given
    scales, GH = roughly(lambda X: scale_of(lax.rsqrt(jnp.abs(diagonal(X)))), bound), mul(G, H)
    reach = _reach(bound, H)
    # With these scales the pivots do not depend on the units of the states.
    W = inverse(scales * (identity(G) + GH), pivot=True) * t(scales)
    return _Resolved(-mul(W, GH), mul(H, W), mul(W, G), reach < 1 - _CLEARANCE, reach)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _resolve(sign: int, G: Matrix, H: Matrix, bound: Matrix | None, slack: Number) -> _Resolved:
    if bound is None:
        return on_each(functools.partial(_by_a_factor, sign), (G, H, slack))
    return on_each(_with_a_bound, (G, H, bound))


@_resolve.defjvp
@in_operand_precision
def _(
    sign: int, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[_Resolved, _Resolved]:
    found, (dG, dH) = _resolve(sign, *primals), tangents[:2]
    found = choose(every(jnp.isfinite(found.HW)), found, jax.tree.map(jnp.zeros_like, found))
    W, HW, WG = identity(dG) + found.change, found.HW, found.WG
    moved, weighed = mul(W, dG), mul(dH, W)
    return found, jax.tree.map(zero_from_primal, found)._replace(
        change=-mul(moved, HW) - mul(WG, weighed),
        HW=mul(t(W), weighed) - mul(HW, dG, HW),
        WG=mul(moved, t(W)) - mul(WG, dH, WG),
    )


def _is_tame(E: Matrix) -> Flag:
    """Whether the sums of the eigenvalues and of their squares show no large one."""
    most = rows(E) + _MOST_GROWTH
    return (jnp.abs(total(diagonal(E))) <= most) & (jnp.abs(inner(E, t(E))) <= most * _MOST_GROWTH)


def _slack(flow: Flow, eps: Number) -> Number:
    """The share by which the diagonal of G must grow, so that rounding leaves it definite."""
    return 2 * (rows(flow.G) + 2) * eps


def applies_to(flow: Flow, Z: Matrix) -> Flag:
    """Whether the solution from Z surely exists for as long as that from zero."""
    bound = flow.G if flow.bound is None else flow.bound
    return _reach(*lax.stop_gradient((bound, Z))) < 1 - _CLEARANCE


def doubled(flow: Flow, Z: Matrix, sign: int, eps: Number) -> Flow:
    """The flow over twice the time, or the same one if that is not safe to apply to Z.

    Without a bound, G has the given sign. It is taken to be right to about `eps`.
    """
    F, G, H, bound, h, _ = flow
    E, found = identity(F) + F, _resolve(sign, G, H, bound, _slack(flow, eps))
    change = F + mul(found.change, E)  # WE - I
    F += change + mul(F, change)
    if bound is not None:
        bound = lax.stop_gradient(bound + mul(E, bound, t(E)) * (1 / (1 - found.reach)))
    G += symmetric(mul(E, found.WG, t(E)))
    H += symmetric(mul(t(E), found.HW, E))
    is_clear = found.is_clear & applies_to(flow._replace(G=G, bound=bound), Z)
    new = Flow(F, G, H, bound, 2 * h, roughly(_is_tame, lax.stop_gradient(identity(F) + F)))
    return choose(is_clear, new, flow._replace(can_double=is_clear))


def applied(flow: Flow, Z: Matrix, sign: int, eps: Number) -> Matrix:
    """Where the flow takes Z. The other arguments are those of `doubled`."""
    E, found = identity(Z) + flow.F, _resolve(sign, flow.G, Z, flow.bound, _slack(flow, eps))
    return flow.H + symmetric(mul(t(E), found.HW, E))
