"""The plan of a continuous game that is constant and has no noise, by the exact flow.

Each leap shifts the equation to the present P, and doubles a short step for as long as that is
safe. The whole plan is computed twice, the second time with other first steps and with data that
differ by a few roundings. The difference estimates the error.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._game.assembly import symmetric_part
from .._game.equation import Equation, closed_loop, cross_weight, residual_at, signs_hold
from .._linalg import riccati_flow
from .._primitives.extrema import maximum
from .._primitives.loops import choose, iterate, iterate_with_derivatives, where_needed
from .._primitives.norms import inner, norm_in_range
from .._primitives.products import mul
from .._primitives.random import random_factors
from .._primitives.stacks import Flag, Matrix, Number, fill, rows, symmetric, t
from .._primitives.widening import roughly
from .._solution.status import Status, first_failure
from .intervals import equation_of, length_of
from .precision import Fields, Precision, Sizes, Verdict
from .time_axis import Stacks, over_steps
from .weight import inverse_of, refined, sign_status

# A leap ends once P has fallen to this share of itself, since more would cancel its digits.
_LEAST_SHARE = 0.03
_DOUBLINGS = 64
# The limit on the leaps in one interval.
MOST_LEAPS = 2**14
# A leap shorter than this share of the time to go has met an escape.
_SHORTEST_LEAP = 2.0**-48
# A gap between two lengths is at most this times the root of the tolerance, over the rate.
_GAP = 1e-3
# The two runs must agree this many times better than the tolerance, as chance can bring them close.
_MARGIN = 64
# They must also agree on the time of a failure, to this relative error.
_SAME_TIME = 1e-6
# The data of the second run move by up to so many times eps.
_MOVED = 2


def _hamiltonian(eq: Equation, G: Matrix, P: Matrix, K: Matrix) -> Matrix:
    """That of the equation for the change of P."""
    return riccati_flow.hamiltonian(closed_loop(eq, K).A, G, residual_at(eq, P, K))


class Constant(NamedTuple):
    """A game, with what its flow needs."""

    eq: Equation
    R_inverse: Matrix
    G: Matrix  # B R^-1 B'
    bound: Matrix | None  # with two players, the sum of their shares of G
    at_zero: Matrix  # the Hamiltonian of the equation itself
    rate: Number  # of that

    @classmethod
    def of(cls, eq: Equation) -> "Constant":
        m1 = eq.maximizers or 0
        R_inverse, bound = inverse_of(m1, eq.R), None
        G = symmetric(mul(eq.B, refined(eq.R, R_inverse, t(eq.B))))
        if 0 < m1 < rows(eq.R):
            B1, R11 = lax.stop_gradient((eq.B[..., :m1, :], eq.R[..., :m1, :m1, :]))
            bound = lax.stop_gradient(G) - 2 * mul(B1, inverse_of(0, R11), t(B1))
        zero = jnp.zeros_like(eq.A)
        M = _hamiltonian(eq, G, zero, -refined(eq.R, R_inverse, cross_weight(eq, zero)))
        return cls(eq, R_inverse, G, bound, M, roughly(riccati_flow.rate_of, M))

    def gain(self, P: Matrix) -> Matrix:
        return -refined(self.eq.R, self.R_inverse, cross_weight(self.eq, P))


class _Leap(NamedTuple):
    """The flow of the equation for P - origin."""

    origin: Matrix
    flow: riccati_flow.Flow
    rate: Number  # of that equation

    def keeps_digits(self, P: Matrix, n: int) -> Flag:
        own = lax.stop_gradient([X[..., :n, :n, :] for X in (P, self.origin)])
        return roughly(
            lambda P, origin: norm_in_range(P) >= _LEAST_SHARE * norm_in_range(origin), *own
        )


class Leaper(NamedTuple):
    """It takes a game with n states of its own back in time."""

    game: Constant
    n: int
    eps: float
    loop: Callable[..., Any] = iterate_with_derivatives
    first: Any = 1  # if it is below 1, the first steps are shorter and the roundings differ

    def _settings(self, P: Matrix) -> dict[str, Any]:
        return {"sign": -1 if self.game.eq.maximizers else 1, "eps": fill(P, self.eps) / self.first}

    def plan(self, P: Matrix, most: Number) -> _Leap:
        """A leap from P, over as much of the time `most` as one flow can span."""
        game = self.game
        M = _hamiltonian(game.eq, game.G, P, game.gain(P))

        def measure(
            M: Matrix, own: Number, most: Number, first: Any
        ) -> tuple[Number, Number, Flag]:
            drift, rate = M[..., : rows(P), : rows(P), :], maximum(riccati_flow.rate_of(M), own)
            share = first * riccati_flow.first_share(M, rate * most)
            return rate, share, jnp.abs(inner(drift, t(drift))) > rows(P) * own**2

        # A loop that is faster than the game is only passing, as after a heavy terminal weight. Its
        # drift is then far from normal, and the equation for P itself keeps more digits.
        rate, share, passing = roughly(
            measure, *lax.stop_gradient((M, game.rate, most, self.first))
        )
        M, origin, Z = choose(passing, (game.at_zero, 0 * P, P), (M, P, 0 * P))

        def running(flow: riccati_flow.Flow) -> Flag:
            kept = _Leap(origin, flow, rate).keeps_digits(origin + flow.H, self.n)
            return (flow.h < most) & kept & flow.can_double

        doubled = functools.partial(riccati_flow.doubled, Z=Z, **self._settings(P))
        flow = riccati_flow.start(M, game.bound, share * most, self.eps)
        return _Leap(origin, self.loop(doubled, flow, running, _DOUBLINGS), rate)

    def take(self, leap: _Leap, P: Matrix) -> Matrix:
        return leap.origin + riccati_flow.applied(leap.flow, P - leap.origin, **self._settings(P))

    def advance(self, P: Matrix, most: Number) -> tuple[Matrix, Number]:
        """P after one leap, and the time of that."""
        leap = self.plan(P, most)
        return self.take(leap, P), leap.flow.h


class _Run(NamedTuple):
    P: Matrix
    to_go: Number  # from the end of the horizon
    status: Number
    last: _Leap


def _across(leaper: Leaper, precision: Precision, run: _Run, length: Number) -> _Run:
    def step(state: tuple[_Run, Number]) -> tuple[_Run, Number]:
        (P, to_go, _, last), left = state
        # Equal intervals share a leap. Their lengths differ by roundings, which one slope makes up.
        gap = left - last.flow.h
        shared = abs(gap) * (last.rate + 1 / left) <= _GAP * precision.tolerance**0.5
        shared &= last.keeps_digits(P, leaper.n) & riccati_flow.applies_to(
            last.flow, P - last.origin
        )
        leap = where_needed(~shared, lambda: leaper.plan(P, left), last)
        P, h = leaper.take(leap, P), jnp.where(shared, left, leap.flow.h)
        slope = functools.partial(residual_at, leaper.game.eq, P)
        P = where_needed(shared, lambda: P + gap * slope(leaper.game.gain(P)), P)
        moving = (h >= left) | (h > _SHORTEST_LEAP * to_go)
        status = first_failure((moving & roughly(precision.is_in_range, P), Status.DIVERGED))
        return _Run(P, to_go + h, status, leap), left - h

    def running(state: tuple[_Run, Number]) -> Flag:
        return (state[0].status == 0) & (state[1] > 0)

    run, left = iterate(step, (run, length), running, MOST_LEAPS)
    status = first_failure((run.status == 0, run.status), (left <= 0, Status.STEP_LIMIT))
    return run._replace(status=status)


def _at_the_end(game: Constant, P: Matrix, status: Number) -> _Run:
    zero, never = fill(P, 0), fill(P, jnp.nan)
    flow = riccati_flow.Flow(P, P, P, game.bound, zero, fill(P, False, bool))
    return _Run(P, zero, status, _Leap(P, flow, never))


def _moved(parts: Stacks, amount: Number) -> dict[str, Matrix]:
    return {
        name: X + X * roughly(lambda X, a, seed=seed: a * random_factors(X, seed), X, amount)
        for seed, (name, X) in enumerate(parts.items())
    }


def by_the_flow(sizes: Sizes, precision: Precision, stacks: Stacks) -> Fields:
    """The checked plan. The last of the lengths is zero, and belongs to the last time."""
    times = {name: stacks[name] for name in ("length", "remainder")}
    parts = {k: X[..., 0, :, :, :] for k, X in stacks.items() if k not in (*times, "status")}
    zero, count = fill(parts["A"], 0), times["length"].shape[-4]
    horizon = roughly(lambda X: X.sum(-4), times["length"])

    def prepare(_: None, second: Number) -> tuple[None, tuple[Constant, _Run]]:
        moved = _moved(parts, second * (_MOVED * precision.eps))
        eq, given = equation_of(moved), stacks["status"][..., 0, :, :, :]
        status = first_failure((given == 0, given), (given != 0, sign_status(signs_hold(eq, eq.R))))
        game = Constant.of(eq)
        return None, (game, _at_the_end(game, symmetric_part(moved["P_end"]), status))

    def interval(state: tuple[_Run, Verdict], now: Stacks) -> tuple[tuple[_Run, Verdict], Fields]:
        def each(_: None, trial: tuple[Constant, _Run, Number]) -> tuple[None, tuple[_Run, Matrix]]:
            game, run, second = trial
            run = run._replace(status=jnp.where(state[1].status == 0, run.status, state[1].status))
            leaper = Leaper(game, sizes.n, precision.eps, iterate, 1 - second / 2)
            run = _across(leaper, precision, run, length_of(now))
            return None, (run, game.gain(run.P))

        runs, K = lax.scan(each, None, (games, state[0], seconds))[1]
        game = jax.tree.map(lambda X: X[0], games)
        apart = (X[1] - X[0] for X in (runs.P, K, runs.to_go))
        verdict = roughly(judge, state[1], game, runs, K[0], tuple(apart), horizon)
        return (runs, verdict), sizes.split(runs.P[0], K[0])

    def judge(
        last: Verdict, game: Constant, runs: _Run, K: Matrix, apart: Any, horizon: Number
    ) -> Verdict:
        eq, P = game.eq, runs.P[0]
        # Both runs may round the terms of B'P alike.
        terms = mul(jnp.abs(game.R_inverse), jnp.abs(t(eq.B)), jnp.abs(P))
        errors = _MARGIN * apart[0], _MARGIN * jnp.abs(apart[1]) + precision.eps * terms
        accurate, peaks = precision.judge(
            sizes, (P, K), errors, (horizon * eq.Q, horizon * eq.R), last.peaks
        )
        agree = (runs.status[0] == runs.status[1]) & (
            (jnp.abs(apart[2]) <= _SAME_TIME * runs.to_go[0])
            | (runs.status[0] == Status.STEP_LIMIT)
        )
        status = first_failure(
            (agree, Status.PRECISION_EXHAUSTED),
            (runs.status[0] == 0, runs.status[0]),
            (accurate, Status.PRECISION_EXHAUSTED),
        )
        return last.after(status, peaks)

    seconds = jnp.stack([zero, zero + 1])
    games, runs = lax.scan(prepare, None, seconds)[1]
    start = runs, Verdict.at_the_end(zero, count)
    (_, verdict), found = over_steps(interval, start, times, count, reverse=True)
    return verdict.on(found, masked=True)


def with_derivatives(sizes: Sizes, stacks: Stacks) -> tuple[Matrix, Matrix]:
    """P and K of games that are `solved`, unchecked. The arrays are in float64."""
    times = {name: stacks[name] for name in ("length", "remainder")}
    parts = {k: X[..., 0, :, :, :] for k, X in stacks.items() if k not in times}
    game, eps = Constant.of(equation_of(parts)), float(np.finfo(np.float64).eps)

    def step(state: tuple[Matrix, Number, Flag]) -> tuple[Matrix, Number, Flag]:
        P, h = Leaper(game, sizes.n, eps).advance(*state[:2])
        return P, state[1] - h, h < state[1]

    def interval(P: Matrix, now: Stacks) -> tuple[Matrix, tuple[Matrix, Matrix]]:
        # An interval without length has a derivative too.
        start = P, length_of(now), parts["solved"]
        P = iterate_with_derivatives(step, start, lambda state: state[2], 2 * MOST_LEAPS)[0]
        return P, (P, game.gain(P))

    start, count = symmetric_part(parts["P_end"]), times["length"].shape[-4]
    return over_steps(jax.checkpoint(interval), start, times, count, reverse=True)[1]
