"""A cheap guess at whether a noise-free game has a solution P >= 0. It certifies nothing."""

from ..._game.equation import linearize_at_zero
from ..._linalg.elimination import is_positive_definite
from ..._linalg.floats import epsilon
from ..._linalg.norms import norm
from ..._linalg.stacks import identity
from ..._solution.status import Status
from ..certificate import first_failure
from .freeze import frozen_step
from .method import Method, Outcome, Stage, Task

# A level within 1e-7 of the best puts a pole about 3e-4 from the axis, and takes this many.
_DOUBLINGS = 20


def _run(task: Task) -> Outcome:
    start = linearize_at_zero(task.eq)
    half_digits = epsilon(start.P) ** 0.5
    P = frozen_step(task.eq, start, task.active, half_digits, _DOUBLINGS, pivot=False)
    semidefinite = is_positive_definite(P + half_digits * (1 + norm(P)) * identity(P))
    status = first_failure((semidefinite, Status.NO_SOLUTION_FOUND))
    return Outcome.at(start._replace(P=P), task.steps + 1, status)


class Probe(Method):
    """One frozen step. Only its verdict is meaningful, and only as a hint for a search."""

    def _stages(self) -> tuple[Stage, ...]:
        return (Stage(_run, quick=True),)

    def _default_steps(self, bits: int) -> int:
        return 1
