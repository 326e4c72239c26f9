"""Solve the survey's problems, and compare each answer with the truth."""

import time
from typing import NamedTuple

import jax
import numpy as np

import gtare_jax as gt
from gtare_jax import Status
from tests import oracles

from . import exact
from .reference import Case, examine, movement_of
from .shape import Shape

# A problem that one rounding of its data moves by less must be solved, in float64 and in float32.
WELL_CONDITIONED = {False: 1e-5, True: 1e-3}
# One that it moves by more must be refused: its data do not determine it.
_UNDETERMINED = 0.1
# If one of these has a solution, the rounding of its data gave it one.
_SOLVABLE_BY_ROUNDING = ("unstabilizable", "critical")


class Verdict(NamedTuple):
    family: str
    shape: Shape
    status: Status
    well_conditioned: bool
    movement: float
    error: float  # of P; NaN without a success
    gain_error: float
    wrong: bool
    false_cause: bool
    cause_named: bool | None  # `None` unless it was built to have no solution, and has none
    first_stage: bool = False  # whether it was solved there
    estimate: float = np.inf  # that of `accuracy`
    seconds: float = np.nan

    @property
    def needless_refusal(self) -> bool:
        return self.well_conditioned and self.status != Status.SUCCESS


def tolerance(shape: Shape) -> float:
    """What the manual promises of P and of K."""
    return 4 * float(np.finfo(shape.dtype).eps) ** 0.5


def _is_nearly_critical(case: Case, shape: Shape) -> bool:
    """Whether P is well determined, and yet a hundred roundings can take it away."""
    assert case.P is not None
    blocks = case.problem.blocks
    at = exact.evaluate(
        exact.widen(blocks, shape.discrete), exact.Wide(case.P[0]) + exact.Wide(case.P[1])
    )
    return (
        case.movement < WELL_CONDITIONED[shape.single]
        and movement_of(blocks, shape, at, 100) == np.inf
    )


def _is_false(status: Status, case: Case, shape: Shape) -> bool:
    """Whether a failure names a cause that is not true."""
    causes, solved = case.problem.causes, case.P is not None and all(case.signs)
    sure = solved and case.movement < _UNDETERMINED and case.family not in _SOLVABLE_BY_ROUNDING
    if status in (Status.R11_NOT_NEGATIVE, Status.R22_NOT_POSITIVE) and case.P is not None:
        return case.signs[status == Status.R22_NOT_POSITIVE] and case.movement < np.inf
    if status == Status.PRECISION_EXHAUSTED or (status in causes and not sure):
        return False
    # Rounding the data can take away the solution of a problem that was built to have one.
    lost = not causes and case.movement == np.inf
    if status == Status.NOT_STABILIZED:
        return not (lost and shape.channels and not solved)
    if status == Status.CRITICAL and sure:
        return not _is_nearly_critical(case, shape)
    return not (lost or (status == Status.NO_SOLUTION_FOUND and shape.m1 and not solved))


def _errors(case: Case, P: np.ndarray, K: np.ndarray) -> tuple[float, float]:
    if case.P is None or case.K is None or not all(case.signs):
        return np.inf, np.inf
    pairs = ((P - case.P[0]) - case.P[1], case.P[0]), (K - case.K, case.K)
    sizes = [[exact.Wide(X).norm() for X in pair] for pair in pairs]
    P_error, K_error = (error and error / size if size else error for error, size in sizes)
    return P_error, K_error


def verdict_on(case: Case, shape: Shape, status: Status, P: np.ndarray, K: np.ndarray) -> Verdict:
    P, K, errors = np.float64(P), np.float64(K), (np.nan, np.nan)
    if status == Status.SUCCESS:
        if case.P is None and shape.channels and np.isfinite(P).all():
            # The search for the truth finds no indefinite root, but can verify one.
            case = examine(case.family, case.problem._replace(start=P), shape)
        errors = _errors(case, P, K)
    solvable = case.P is not None and all(case.signs) and case.family not in _SOLVABLE_BY_ROUNDING
    right = all(error <= tolerance(shape) for error in errors)
    right &= solvable and case.movement < _UNDETERMINED
    causes = case.problem.causes
    return Verdict(
        family=case.family,
        shape=shape,
        status=status,
        well_conditioned=solvable and case.movement < WELL_CONDITIONED[shape.single],
        movement=case.movement,
        error=errors[0],
        gain_error=errors[1],
        wrong=status == Status.SUCCESS and not right,
        false_cause=status != Status.SUCCESS and _is_false(status, case, shape),
        cause_named=None if solvable or not causes else status in causes,
    )


def judge(shape: Shape, cases: list[Case], native: bool | None = None) -> list[Verdict]:
    """One batch of all the cases is solved, and then one for each family is timed."""
    blocks = oracles.stack([case.problem.blocks for case in cases])
    game, method = gt.Game(**blocks, discrete=shape.discrete), gt.Auto(native=native)
    quick = gt.solve(game, gt.Auto(native=native, fallback=False), throw=False).success
    solution = gt.solve(game, method, throw=False)
    estimates = np.asarray(gt.accuracy(game, solution.P).error, float)
    seconds = _times(game, method, [case.family for case in cases])
    found = jax.device_get(solution)
    K = np.concatenate([found.K1, found.K2], -2)
    return [
        verdict_on(case, shape, Status(found.status[i]), found.P[i], K[i])._replace(
            first_stage=bool(quick[i]), estimate=estimates[i], seconds=seconds[case.family]
        )
        for i, case in enumerate(cases)
    ]


def _times(game: gt.Game, method: gt.Auto, families: list[str]) -> dict[str, float]:
    """Seconds for each problem of a family. The others get NaN data, and so cost almost nothing."""
    seconds = {}
    for family in dict.fromkeys(families):
        chosen = np.array(families) == family
        A = np.where(chosen[:, None, None], game.A, np.nan)
        alone = jax.tree.map(lambda X, A=A: jax.numpy.asarray(A) if X is game.A else X, game)
        start = time.perf_counter()
        jax.block_until_ready(gt.solve(alone, method, throw=False))
        seconds[family] = (time.perf_counter() - start) / chosen.sum()
    return seconds
