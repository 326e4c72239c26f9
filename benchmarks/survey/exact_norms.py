"""The H2 and H-infinity norms in high precision. It uses no code of the library."""

import itertools

import flint

from .exact import Game, Root, Wide, evaluate
from .exact_hinf import _eye, _in_continuous_time, _is_positive_definite, _joined
from .exact_loops import (
    Answer,
    Data,
    Dynamics,
    Part,
    characteristic,
    dynamics,
    lyapunov,
    roots,
    scalar,
    stability,
    trace,
    under,
)
from .exact_plans import Unfinished
from .shape import Shape

# The relative error of a norm with noise. Its derivative has about the square root of this.
_GAP = 2.0**-80
# That of a peak. Its derivative has the square root of this, over the damping ratio.
_PEAK_GAP = 2.0**-160
_MOST_LEVELS, _MOST_TRIALS, _MOST_STEPS = 60, 200, 60


def h2_norm(x: Data, shape: Shape, near: Answer | None = None) -> Answer | None:
    Cz = under(x, "Cz", "Dzu", "K")
    if (P := lyapunov(dynamics(x, shape), Cz.T @ Cz)) is None:
        return None
    square = sum(trace(B.T @ P @ B) for B in (x["Bw"], *x.get("Dw", [])))
    square += trace(x["Dzw"].T @ x["Dzw"]) if "Dzw" in x else 0
    return Answer([Part(scalar(abs(square.mid()).sqrt()), P.norm() ** 0.5 * x["Bw"].norm())])


def _gain(system: list[Wide], frequency: flint.arb | None) -> flint.arb:
    """The largest singular value of the response to two inputs. `None` is infinity."""
    A, B, C, G = (flint.acb_mat(X.entries) for X in system)
    if frequency is not None:
        pencil = flint.acb_mat(_eye(A.nrows()).entries) * flint.acb(0, frequency) - A
        G += C * pencil.solve(B, algorithm="approx")
    (a, b), (_, d) = (G.conjugate().transpose() * G).mid().tolist()
    spread = abs(flint.acb((a.real - d.real) / 2, abs(b)).mid())
    return ((a.real + d.real) / 2 + spread).mid().sqrt().mid()


def _crossings(system: list[Wide], level: flint.arb) -> list[flint.arb]:
    """The frequencies at which a singular value is the level: the Hamiltonian's imaginary poles."""
    A, B, C, D = system
    inverse = (level * level * _eye(len(D.T)) - D.T @ D).inverse()
    F = A + B @ inverse @ D.T @ C
    H = _joined([[F, B @ inverse @ B.T], [-1 * C.T @ (C + D @ inverse @ D.T @ C), -1 * F.T]])
    even = flint.fmpq_poly(characteristic(H).coeffs()[::2])
    return sorted((-s.real).sqrt().mid() for s in roots(even) if s.imag == 0 and s.real < 0)


def _peak(system: list[Wide]) -> flint.arb | None:
    """The frequency of the largest gain, by level sets (Bruinsma and Steinbuch, 1990)."""
    # A response that vanishes at all these frequencies is zero.
    trials = [None, *map(flint.arb, range(len(system[0]) + 1))]
    for _ in range(_MOST_LEVELS):
        best = max(trials, key=lambda frequency: _gain(system, frequency))
        gain = _gain(system, best)
        ends = _crossings(system, gain + gain * _PEAK_GAP) if gain > 1e-100 else []
        if not ends:
            return best
        trials = [(low * high).sqrt().mid() for low, high in itertools.pairwise(ends)]
    raise Unfinished


def _at_level(game: Game, square: flint.arb) -> Game:
    return game._replace(R=game.R - square * _eye(len(game.R)))


def _bounded_real(game: Game, P: Wide) -> Root | None:
    """The stabilizing root with R(P) < 0, by Newton's method from below it.

    If there is such a root, every iterate is stabilizing and has R(P) < 0.
    """
    for _ in range(_MOST_STEPS):
        at = evaluate(game, P)
        step = _is_positive_definite(-1 * at.R) and lyapunov(_loop(game, at), at.G)
        if not step:
            return None
        if step.norm() <= 1e-32 * P.norm():
            return at
        P = P + step
    raise Unfinished


def _loop(game: Game, at: Root) -> Dynamics:
    return Dynamics(at.A, at.C, game.discrete)


def descent(game: Game, gap: float = _GAP) -> list[tuple[flint.arb, Root]]:
    """Values of gamma^2 that fall to the least, by bisection, with their roots. Zero has none."""
    P, above = lyapunov(Dynamics(game.A, game.C, game.discrete), game.Q), []
    # A trial at a round number could be the norm itself, where the root is double.
    low, square, stride = None, flint.arb.pi().mid(), flint.arb(4)
    for _ in range(_MOST_TRIALS):
        if found := _bounded_real(_at_level(game, square), P):
            above, P = [*above, (square, found)], found.P
        else:
            low = square
        if low is None or not above:
            square, stride = square / stride if low is None else square * stride, stride * stride
        elif above[-1][0] - low < gap * low:
            return above
        else:
            square = (low * above[-1][0]).sqrt().mid()
        if square < 1e-100:
            return []
    raise Unfinished


def _worst_moment(game: Game, above: list[tuple[flint.arb, Root]]) -> list[Wide]:
    """P, and the second moments of (x, w) and of w under the worst disturbance, w = Kx + v.

    At the norm either R(P) becomes singular, and v has the covariance -R(P)^-1; or the loop loses
    its stability, and its slowest mode needs no v. The moments then grow without bound, and their
    difference from those at a slightly larger gamma is rid of the other modes.
    """

    def moments(at: Root, singular: bool) -> tuple[Wide, Wide]:
        V = -1 * at.R.inverse() if singular else _eye(len(at.R))
        inputs = [*game.D, *[game.B] * (game.discrete or not singular)]
        X = lyapunov(_loop(game, at).adjoint, sum((B @ V @ B.T for B in inputs), 0 * at.P))
        of_w = at.K @ X @ at.K.T + int(singular) * V
        return _joined([[X, X @ at.K.T], [at.K @ X, of_w]]), of_w

    square, last = above[-1]
    before = [at for higher, at in above if higher - square > 8 * _GAP * square][-1]
    singular = bool(-square * trace(last.R.inverse()) > _GAP**-0.75)
    return [last.P, *map(Wide.__sub__, moments(last, singular), moments(before, singular))]


def _lagrangian(game: Game, P: Wide, moment: Wide, of_w: Wide) -> flint.arb:
    """That of the bounded real lemma's inequality. It is gamma^2, to first order in the data."""
    drift, state = _joined([[game.A, game.B]]), _joined([[_eye(len(P)), 0 * game.B]])
    form = _joined([[game.Q, game.S.T], [game.S, game.R]])
    form += drift.T @ P @ drift - state.T @ P @ state if game.discrete else 2 * state.T @ P @ drift
    for noise in (_joined([pair]) for pair in zip(game.C, game.D, strict=True)):
        form += noise.T @ P @ noise
    return (trace(moment @ form) / trace(of_w)).mid()


def norm(x: Data, shape: Shape, near: Answer | None = None) -> Answer | None:
    if not (near or stability(x, shape)):
        return None
    L, B, C, D = dynamics(x, shape), x["Bw"], under(x, "Cz", "Dzu", "K"), x["Dzw"]
    terms = C.norm() * B.norm() / (L.A.norm() or 1)
    if not L.C:
        system = {"A": L.A, "Bw": B, "Cz": C, "Dzw": D}
        system = list((_in_continuous_time(system) if L.discrete else system).values())
        frequency = near.hint if near else _peak(system)
        return Answer([Part(scalar(_gain(system, frequency)), terms)], frequency)
    noise = x.get("Dw", [0 * B] * len(L.C))
    game = Game(L.A, B, L.C, noise, C.T @ C, D.T @ C, D.T @ D, len(B.T), L.discrete)
    if near:
        hint = near.hint
    else:
        above = descent(game)
        hint = above and _worst_moment(game, above)
    return Answer([Part(scalar(_lagrangian(game, *hint).sqrt() if hint else 0), terms)], hint)
