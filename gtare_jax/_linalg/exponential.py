"""The matrix exponential and its Gramian, by scaling and squaring with a Taylor series.

It uses only products, and it serves stiff systems too.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array

from .._primitives.floats import epsilon, ratio
from .._primitives.loops import choose
from .._primitives.norms import diagonal, inner, largest_entry
from .._primitives.products import mul
from .._primitives.stacks import Flag, Matrix, Number, identity, t
from .._primitives.widening import roughly
from .._runtime.batching import largest
from .._runtime.sharding import vary_together

Tree = TypeVar("Tree")

# The interval is halved at most once for every two bits of the mantissa, and this many times more.
STIFFNESS_BITS = 24
# The order of the Taylor series for that step.
_ORDER = 4
# Reverse mode keeps one state for each of so many rounds, and computes those between again. All but
# the fewest are skipped where the series allows it.
_ROUNDS, _FEWEST_ROUNDS = 5, 2


class Integrals(NamedTuple):
    """Over [0, h], with E(u) = exp(Au) and the discount b(u) = exp(-rate u)."""

    E: Matrix  # E(h)
    M: Matrix | None  # the integral of b E'ME
    W: Matrix | None  # the integral of E W E', which is the covariance that the noise W builds up
    noise_cost: Number | None  # the integral of b trace(M W(u)), for that covariance W(u)


class _Flow(NamedTuple):
    """`Integrals` whose E lacks the 1 of each diagonal entry that has stayed near it.

    That keeps the digits of a slow mode, which E itself would round away, and those of a mode that
    dies out, which E - I would.
    """

    integrals: Integrals
    ones: Matrix  # a column
    h: Array

    def whole(self) -> Integrals:
        return self.integrals._replace(E=self.integrals.E + self.ones * identity(self.ones))


def _halvings(A: Matrix) -> int:
    """How often the interval is halved at most."""
    return -(-(jnp.finfo(A.dtype).nmant // 2 + STIFFNESS_BITS) // _ROUNDS) * _ROUNDS


def estimate_radius(A: Matrix, squarings: int = 4) -> Number:
    """Estimate the spectral radius as the kth root of the largest entry of |A|^k, k = 2^squarings.

    Unlike a norm, it hardly depends on the scaling of the states.
    """
    power, rate = jnp.abs(lax.stop_gradient(A)), 1
    for done in range(squarings + 1):
        size = largest_entry(power)
        rate, power = rate * size**0.5**done, ratio(power, size)
        power = mul(power, power)
    return jnp.asarray(rate)


def is_series_accurate(A: Matrix, h: Array) -> Flag:
    """Whether the Taylor series is accurate: up to |A| h = 8e11 in float64, and 1e9 in float32."""
    return ~(
        estimate_radius(A) * jnp.abs(h) > 2.0 ** _halvings(A) * epsilon(A) ** (1 / (_ORDER + 1))
    )


def _discount(rate: Number | None, h: Array) -> Number | float:
    return 1.0 if rate is None else roughly(lambda rate, h: jnp.exp(-rate * h), rate, h)


def _shifted(A: Matrix, rate: Number | None) -> Matrix:
    return A if rate is None else A - rate / 2 * identity(A)


def _first_step(
    A: Matrix, h: Array, M: Matrix | None, W: Matrix | None, rate: Number | None
) -> _Flow:
    """The flow over a tiny time h.

    JAX's `expm` would need exp(-A'h) for the integrals, which overflows in a stiff loop.
    """

    def gramian(X: Matrix, M: Matrix | None) -> Matrix | None:
        if M is None:
            return None
        G = M
        for k in range(_ORDER, 1, -1):
            G = M + (mul(t(X), G) + mul(G, X)) / k
        return h * G

    F = X = A * h
    for k in range(_ORDER, 1, -1):
        F = X + mul(X, F) / k
    found = Integrals(F, gramian(_shifted(A, rate) * h, M), gramian(t(X), W), None)
    if M is not None and W is not None and found.M is not None:
        # This has the first two terms of the series.
        cost = h * inner(W, found.M / 3 + h * M / 6) * _discount(rate, h / 3)
        found = found._replace(noise_cost=cost)
    return vary_together(_Flow(found, jnp.ones_like(diagonal(F)), h))


def _double(rate: Number | None, state: _Flow) -> _Flow:
    (F, M, W, cost), ones, h = state
    E, discount = state.whole().E, _discount(rate, h)
    if cost is not None and M is not None and W is not None:
        cost += discount * (cost + inner(M, W))
    M = None if M is None else M + discount * mul(t(E), M, E)
    W = None if W is None else W + mul(E, W, t(E))
    F = (ones + t(ones)) * F + mul(F, F)
    fallen = jnp.where(diagonal(F) < -0.5, ones, 0)
    return _Flow(Integrals(F + fallen * identity(F), M, W, cost), ones - fallen, 2 * h)


def _only_if(possible: Flag, found: Tree) -> Tree:
    return jax.tree.map(
        lambda X: jnp.where(lax.broadcast_to_rank(possible, X.ndim), X, jnp.nan), found
    )


@jax.jit
def integrals(
    A: Matrix,
    h: Array,
    M: Matrix | None = None,
    W: Matrix | None = None,
    rate: Number | None = None,
) -> Integrals:
    """The `Integrals`. Unless the series is accurate they are NaN, with zero derivatives."""
    length, both = _halvings(A) // _ROUNDS, jnp.abs(A) + jnp.abs(_shifted(0 * A, rate))
    possible = is_series_accurate(both, h)
    tiny = jnp.where(possible, h, 0) * 2.0 ** -(length * _FEWEST_ROUNDS)
    radius, rounds = estimate_radius(both), jnp.full_like(possible, _FEWEST_ROUNDS, jnp.int32)
    for _ in range(_ROUNDS - _FEWEST_ROUNDS):
        coarse = radius * jnp.abs(tiny) > epsilon(A) ** (1 / _ORDER) / 2
        tiny, rounds = jnp.where(coarse, tiny * 2.0**-length, tiny), rounds + coarse.astype("int32")
    most = largest(rounds)

    def one_round(state: _Flow, index: Array) -> tuple[_Flow, None]:
        def run(state: _Flow) -> _Flow:
            # A problem that is done squares zeros, which cannot overflow.
            active, step = index < rounds, jax.checkpoint(lambda X, _: (_double(rate, X), None))
            start = jax.tree.map(lambda X: jnp.where(active, X, 0), state)
            return choose(active, lax.scan(step, start, length=length)[0], state)

        return lax.cond(index < most, run, lambda state: state, state), None

    first, indices = _first_step(A, tiny, M, W, rate), jnp.arange(_ROUNDS, dtype=jnp.int32)
    return _only_if(possible, lax.scan(jax.checkpoint(one_round), first, indices)[0].whole())


def integrals_in_one_loop(
    A: Matrix, h: Array, M: Matrix | None, W: Matrix | None, rate: Number | None
) -> Integrals:
    """`integrals` with all the halvings and no check, as double-double arithmetic needs them."""
    first = _first_step(A, h * 2.0 ** -_halvings(A), M, W, rate)
    return lax.scan(lambda X, _: (_double(rate, X), None), first, length=_halvings(A))[0].whole()


def flow(A: Matrix, h: ArrayLike, M: Matrix | None = None) -> tuple[Matrix, Matrix | None]:
    """E = exp(Ah), and the integral of exp(A'u) M exp(Au) over [0, h]."""
    return integrals(A, h, M)[:2]


@jax.jit
def flows(A: Matrix, h: Array, M: Matrix, rate: Number | None) -> Integrals:
    """`integrals` for h, h/2, h/4, ..., along a new first axis of over `STIFFNESS_BITS` entries."""

    def step(state: _Flow, _: None) -> tuple[_Flow, Integrals]:
        state = _double(rate, state)
        return state, state.whole()

    possible = is_series_accurate(_shifted(A, rate), h)
    first = _first_step(A, jnp.where(possible, h, 0) * 2.0 ** -_halvings(A), M, None, rate)
    return _only_if(possible, lax.scan(step, first, length=_halvings(A), reverse=True)[1])
