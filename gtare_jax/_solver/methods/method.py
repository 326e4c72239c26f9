"""What every method has: its options, and the stages it runs."""

import abc
import numbers
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from ..._solution.status import Status
from ..task import Outcome, Task


class Stage(NamedTuple):
    """One pass over the games that are not solved yet."""

    run: Callable[[Task], Outcome]
    # The operation of the C++ engine that does the same, if there is one. Only for such a stage do
    # all games take about as long, so that JAX runs them side by side.
    native: Callable[..., Sequence[Array]] | None = None


class Method(eqx.Module):
    """The options that all methods share."""

    rtol: float | None = eqx.field(static=True, default=None)
    max_steps: int | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        rtol, steps = self.rtol, self.max_steps
        if rtol is not None and not (isinstance(rtol, numbers.Real) and 0 < rtol < 1):
            raise ValueError(f"rtol must be a number between 0 and 1, or None; got {rtol!r}.")
        if steps is not None and not (isinstance(steps, numbers.Integral) and 0 < steps < 2**31):
            raise ValueError(f"max_steps must be a positive integer, or None; got {steps!r}.")

    @abc.abstractmethod
    def _stages(self) -> tuple[Stage, ...]: ...

    @abc.abstractmethod
    def _default_steps(self, bits: int) -> int:
        """The step limit for a type with this many bits of mantissa."""

    def _native(self) -> bool | None:
        """Whether to use the native engine, as in `Auto`."""
        return None

    def _falls_back(self) -> bool:
        """Whether derivatives have their later stage."""
        return True

    def _tolerances(self, n: int, dtype: DTypeLike) -> tuple[float, float, float]:
        """The error in P to aim for, the one to accept, and the one to accept in K."""
        # Aim for three quarters of the digits, or what sums of n terms leave of them. Rather
        # than refuse an ill-conditioned game, accept a little under half.
        eps = float(jnp.finfo(dtype).eps)
        aim, half = max(eps**0.75 / 2, min(1000 * n * eps, eps**0.5 / 8)), 4 * eps**0.5
        if self.rtol is None:
            return aim, half, half
        return float(self.rtol), float(self.rtol), max(float(self.rtol), half)

    def _step_limit(self, dtype: DTypeLike) -> int:
        return int(self.max_steps or self._default_steps(jnp.finfo(dtype).nmant))


def blame_step_limit(task: Task, outcome: Outcome) -> Outcome:
    """A game that failed with its steps used up was cut short, whatever else was seen."""
    cut_short = (outcome.status != Status.SUCCESS) & (outcome.steps >= task.max_steps)
    return outcome._replace(status=jnp.where(cut_short, Status.STEP_LIMIT.value, outcome.status))
