"""How fast a closed loop's mean square decays."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._game.arrays import as_operand
from .._game.assembly import Parts, equation_from, to_parts
from .._game.equation import Equation, closed_loop
from .._game.game import Game
from .._linalg.lyapunov import Lyapunov
from .._primitives import double_double
from .._primitives.float64 import in_float64
from .._primitives.matrices import eye_like
from .._primitives.products import matmul
from .._runtime.batching import may_be_any
from .._runtime.chunks import from_stacks, to_stacks
from .._runtime.compiling import in_operand_precision, jit_with_bounded_cache
from .._runtime.masking import for_each_entry, only_where, where_finite
from .._runtime.sharding import broadcast, on_each_device
from .slowest_mode import Slowest, rate_near, slowest_mode

# Two modes count as equally slow if the product of their shares of the eigenvector is over this.
_TIED_SHARE = 0.1


def _exact_loop(eq: Equation, K: Array) -> tuple[Lyapunov, Lyapunov]:
    """The closed loop in double-double, as its two parts."""

    def closed(A: Array | None, B: Array | None) -> Any:
        if A is None or B is None or not B.shape[-1]:
            return A, None if A is None else jnp.zeros_like(A)
        total = double_double.add(to_stacks(A), double_double.mul(*to_stacks((B, K))))
        return from_stacks(double_double.add(*total))

    A, C = closed(eq.A, eq.B), closed(eq.C, eq.D)
    return Lyapunov(A[0], C[0], None), Lyapunov(A[1], C[1], None)


def _on_a_cycle(loop: Lyapunov) -> Array:
    """Whether each of two states drives the other, directly or not."""
    n = loop.A.shape[-1]
    links = (loop.A != 0) | (eye_like(loop.A) != 0)
    if loop.C is not None:
        links |= (loop.C != 0).reshape(*links.shape[:-1], -1, n).any(-2)

    def twice_as_far(paths: Array, _: None) -> tuple[Array, None]:
        steps = paths.astype(jnp.float32)
        return matmul(steps, steps) > 0, None

    def closure() -> Array:
        return lax.scan(twice_as_far, links, length=n.bit_length())[0]

    paths = lax.cond(may_be_any(~links), closure, lambda: links)
    return paths & paths.mT


def _decoupled(loop: Lyapunov, on_a_cycle: Array) -> Lyapunov:
    """The loop without its one-way links, which move no mode but can make one defective."""
    rows = on_a_cycle.shape[-1]
    return jax.tree.map(
        lambda X: jnp.where(jnp.repeat(on_a_cycle, X.shape[-2] // rows, -2), X, 0), loop
    )


def _rate_of(slowest: Slowest, discrete: bool) -> Array:
    mode, rate, _ = slowest
    if discrete:
        growth = jnp.where(mode.value > 0.5, jnp.log1p(mode.excess), jnp.log(mode.value))
    else:
        growth = mode.value * rate
    return jnp.where(mode.found, 0 - growth, jnp.nan)


class _Problem(NamedTuple):
    parts: tuple[Lyapunov, Lyapunov]
    on_a_cycle: Array
    slowest: Slowest  # of the decoupled loop


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _rate(discrete: bool, loop: Lyapunov, problem: _Problem) -> Array:
    """The rate that was found, as a function of the loop."""
    return _rate_of(problem.slowest, discrete)


@_rate.defjvp
@in_operand_precision
def _(discrete: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """A simple mode depends on the one-way links through entries that are zero.

    So it is found again in the whole loop. Modes that tie have no derivative, and get that of the
    decoupled loop.
    """
    value, (loop, (parts, on_a_cycle, slowest)) = _rate(discrete, *primals), primals
    shares = jnp.sum(slowest.mode.X * eye_like(loop.A), -1, keepdims=True)
    tied = jnp.where(on_a_cycle, 0, shares * shares.mT).sum((-2, -1), keepdims=True) > _TIED_SHARE
    links = jax.tree.map(jnp.not_equal, parts[0], _decoupled(parts[0], on_a_cycle))
    linked = sum(X.sum((-2, -1), keepdims=True) for X in jax.tree.leaves(links)) > 0
    again = linked & ~tied & jnp.isfinite(value)

    def of_the_whole_loop() -> Slowest:
        whole = slowest_mode(only_where(again, parts, jnp.nan), discrete)
        return jax.tree.map(
            lambda X, Y: jnp.where(for_each_entry(again[..., 0, 0], X), X, Y), whole, slowest
        )

    near = lax.cond(may_be_any(again), of_the_whole_loop, lambda: slowest)
    usable = near.mode.found & jnp.isfinite(value)
    near, loop, change = only_where(
        usable[..., 0, 0], broadcast((near, loop, tangents[0]), value.ndim - 2), 1
    )
    change = jax.jvp(lambda loop: rate_near(near, loop, discrete), (loop,), (change,))[1]
    return only_where(usable | jnp.isinf(value), value, jnp.nan), only_where(usable, change)


def _of_each_game(discrete: bool, parts: Parts) -> Array:
    eq, extras = equation_from(parts)
    exact = _exact_loop(*lax.stop_gradient((eq, extras["K"])))
    on_a_cycle = _on_a_cycle(exact[0])
    decoupled = _decoupled(exact[0], on_a_cycle), _decoupled(exact[1], on_a_cycle)
    problem = _Problem(exact, on_a_cycle, slowest_mode(decoupled, discrete))
    loop = from_stacks(closed_loop(*to_stacks((eq, extras["K"]))))
    return _rate(discrete, loop, problem)[..., 0, 0]


@jit_with_bounded_cache(32)
def _decay_rate(game: Game, K1: Array | None, K2: Array | None) -> Array:
    parts = to_parts(game, discount=False, K1=K1, K2=K2)
    # Without its step the equation keeps A whole.
    parts.pop("h", None)
    rate = functools.partial(in_float64, functools.partial(_of_each_game, game.discrete))
    return on_each_device(lambda x: where_finite(rate, broadcast(x), x["A"].ndim - 2), parts)


def decay_rate(game: Game, K1: Any = None, K2: Any = None) -> Float[Array, "*batch"]:
    """The rate a at which E|x|^2 falls, as exp(-a t), from the worst start under u = Kx.

    It is positive exactly when the loop is mean-square stable. Without noise it is -2 Re(s) for the
    slowest pole s, or in discrete time -2 log|s|. With noise it comes from the rightmost eigenvalue
    of the loop's Lyapunov operator. Offsets, additive noise and the discount play no part.

    It has derivatives, for unstable loops too, wherever the slowest mode is simple. A complex pair
    of poles counts as simple. Where two modes are equally slow there is no derivative, and the
    result is that of one of them, or of a mixture.

    Args:
        game: The game. Only its dynamics count.
        K1: Player 1's gain, m1 x n. `None` means zero.
        K2: Player 2's gain, m2 x n. `None` means zero.

    Returns:
        The rate for each unit of time, or each step, with the batch's axes. It is negative for an
        unstable loop, and infinite for a discrete one whose state vanishes in finitely many steps.
        Its relative error is at most 6e-8. It is NaN, with zero derivatives, if the data are not
        finite or rounding hides the rate.

    Raises:
        ValueError: A gain has the wrong shape.

    Example:
        >>> import gtare_jax as gt
        >>> game = gt.Game(A=1.0, B2=1.0, C=0.5, Q=1.0, R22=1.0)
        >>> print(f"{gt.decay_rate(game):.2f} {gt.decay_rate(game, K2=-3.0):.2f}")
        -2.25 3.75
    """
    return _decay_rate(game, as_operand("K1", K1), as_operand("K2", K2))
