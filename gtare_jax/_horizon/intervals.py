"""A continuous game on one interval between the times of its plan.

Each block is linear in time there. A place within the interval is the `share` of it that lies
between that place and the interval's end. With offsets, the last state is always 1.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._game.assembly import assemble, symmetric_part
from .._game.equation import Equation
from .._game.scaling import Scaling, apply, balance
from .._primitives.elimination import on_each
from .._primitives.extrema import maximum
from .._primitives.floats import scale_of
from .._primitives.norms import largest_entry
from .._primitives.stacks import Matrix, Number, identity, rows, t
from .time_axis import Stacks

# Among the stacks of an interval, these hold the blocks at its end, if those differ from its start.
_AT_THE_END = "{} at the end"
_NOT_BLOCKS = ("length", "remainder", "status", "solved", "P_end", "linear")


def equation_of(now: Stacks) -> Equation:
    """The equation, with the rate of discount folded into its drift."""
    eq = assemble(now)
    if "discount_rate" not in now:
        return eq
    return dataclasses.replace(eq, A=eq.A - now["discount_rate"] / 2 * identity(eq.A))


def length_of(now: Stacks) -> Number:
    """That of the interval, which is given as the sum of two numbers."""
    return now["length"] + now["remainder"]


def is_noisy(parts: Stacks) -> bool:
    return "C" in parts or "W" in parts


def varies(stacks: Stacks) -> bool:
    return any(X.shape[-4] > 1 for name, X in stacks.items() if name not in _NOT_BLOCKS)


def with_their_ends(stacks: Stacks) -> dict[str, Matrix]:
    """Stacks with an entry for each time, as those of the interval that begins then."""
    return dict(stacks) | {
        _AT_THE_END.format(name): jnp.concatenate([X[..., 1:, :, :, :], X[..., -1:, :, :, :]], -4)
        for name, X in stacks.items()
        if name not in _NOT_BLOCKS and X.shape[-4] > 1
    }


def changes(now: Stacks, name: str) -> bool:
    return _AT_THE_END.format(name) in now


def blocks_at(now: Stacks, share: Number | float) -> dict[str, Matrix]:
    return {
        name: share * X + (1 - share) * now[_AT_THE_END.format(name)] if changes(now, name) else X
        for name, X in now.items()
    }


class Span(NamedTuple):
    """The game on an interval, after balancing."""

    now: Stacks
    scaling: Scaling

    @property
    def varies(self) -> bool:
        return any(changes(self.now, name) for name in self.now)

    @property
    def length(self) -> Number:
        return length_of(self.now) * self.scaling.rate

    def at(self, share: Number | float) -> tuple[Equation, Matrix | None]:
        """The equation and the covariance W."""
        blocks, W = blocks_at(self.now, share), None
        if "W" in blocks:
            x = self.scaling.state / self.scaling.state[..., -1:, :, :]
            W = symmetric_part(blocks["W"]) / x / t(x) / self.scaling.rate
        return apply(equation_of(blocks), self.scaling), W


def _balance(n: int, typical: Stacks) -> Scaling:
    eq = equation_of(typical)
    if rows(eq.A) == n:
        return balance(eq)
    # The constant state takes no part in the balancing, and is scaled so that no offset is large.
    A, C, Q, S = jax.tree.map(lambda X: X.at[..., n, :].set(0), (eq.A, eq.C, eq.Q, eq.S))
    scaling = balance(dataclasses.replace(eq, A=A, C=C, Q=Q.at[..., n, :, :].set(0), S=S))
    scaling = scaling._replace(state=scaling.state.at[..., n, :, :].set(1))
    (eq, W), end = Span(typical, scaling).at(0.0), scaling.to_scaled(typical["P_end"])
    columns = eq.A[..., :n, :, :], eq.C, eq.Q[..., :n, :, :], eq.S, end
    sizes = [largest_entry(X[..., n:, :]) for X in columns if X is not None]
    sizes += [jnp.sqrt(largest_entry(X)) for X in (W, eq.Q[..., n:, n:, :]) if X is not None]
    unit = 1 / scale_of(functools.reduce(maximum, sizes))
    return scaling._replace(state=scaling.state.at[..., n:, :, :].set(unit))


def balancing(n: int, stacks: Stacks) -> Scaling:
    """One for the whole horizon of a game with n states of its own."""
    blocks = {k: X for k, X in stacks.items() if k == "P_end" or k not in _NOT_BLOCKS}
    typical = {
        k: jnp.abs(X).mean(-4) if X.shape[-4] > 1 else X[..., 0, :, :, :] for k, X in blocks.items()
    }
    return on_each(functools.partial(_balance, n), lax.stop_gradient(typical))
