"""Seeded switching games of one shape, and references that share no code with the solver.

A problem is a dictionary of blocks whose first axis is the regime, with the transitions as "T".
"""

import numpy as np
import scipy.linalg
from flint import arb, arb_mat, ctx

import gtare_jax as gt

N, STATES = 4, 3
CHAINS = ("dense", "fast", "cycle", "absorbing", "clusters", "none")
PLANTS = ("plain", "game", "indefinite", "oblique", "stiff", "sparse", "units", "undamped")


def chain(kind, discrete, rng, count=N):
    eye = np.eye(count)
    rates = rng.uniform(0.1, 1, (count, count)) * (1 - eye)
    if kind == "cycle":
        rates = np.roll(eye, 1, 1)
    elif kind == "absorbing":
        rates = np.triu(rates)
    elif kind == "clusters":
        same = np.arange(count)[:, None] % 2 == np.arange(count) % 2
        rates *= np.where(same, 1 if discrete else 1e3, 1e-7)
    elif kind == "none":
        rates *= 0
    if discrete:
        rates /= 1 if kind == "cycle" else count
    elif kind in ("fast", "cycle"):
        rates *= 10 ** rng.uniform(3, 6)
    return rates + eye * (discrete - rates.sum(1, keepdims=True))


def problem(plant, jumps, discrete, seed):
    rng, n = np.random.default_rng([seed, PLANTS.index(plant), CHAINS.index(jumps)]), STATES

    def draw(*shape):
        return rng.standard_normal((N, *shape))

    eye, ones, factor = np.tile(np.eye(n), (N, 1, 1)), np.ones((N, 1, 1)), draw(n, n)
    x = {"A": draw(n, n), "B1": 0 * draw(n, 1), "B2": draw(n, 1), "C": 0 * draw(1, n, n)}
    x |= {"D2": 0 * draw(1, n, 1), "Q": factor @ factor.mT, "R11": -ones, "R22": ones}
    if plant == "game":
        x |= {"A": x["A"] - eye, "B1": 0.2 * draw(n, 1), "C": 0.3 * draw(1, n, n)}
        x["D2"] = 0.2 * draw(1, n, 1)
    elif plant == "indefinite":
        x |= {"B1": draw(n, 1) / (5 if discrete else 1), "Q": x["Q"] - 0.3 * eye}
    elif plant == "oblique":
        U, V = (np.linalg.qr(X)[0] for X in draw(n, n)[:2])
        S = U * np.logspace(0, rng.uniform(1, 4), n) @ V
        inverse = np.linalg.inv(S)
        x |= {"A": S @ x["A"] @ inverse, "B2": S @ x["B2"], "Q": inverse.T @ x["Q"] @ inverse}
    elif plant == "stiff":
        rates = np.logspace(0, -rng.uniform(2, 7), n)[:, None]
        x |= {"A": rates * (x["A"] - eye), "B2": rates * x["B2"]}
    elif plant == "sparse":
        x |= {"A": np.triu(x["A"]), "Q": eye * (draw(1, n) > 0)}
        x["B2"] *= draw(1, 1) > -0.5
    elif plant == "units":
        d = 10 ** rng.uniform(-8, 8, (n, 1))
        x |= {"A": d * x["A"] / d.T, "B2": d * x["B2"], "Q": x["Q"] / d / d.T}
    elif plant == "undamped":
        x |= {"A": x["A"] - x["A"].mT, "Q": x["Q"] * 10 ** rng.uniform(-10, -4)}
    if discrete:
        step = 1e-4 if jumps == "fast" else 0.3
        x |= {"A": np.array([*map(scipy.linalg.expm, step * x["A"])])}
        x |= {k: step * x[k] for k in ("B1", "B2")} | {k: step**0.5 * x[k] for k in ("C", "D2")}
    return x | {"Q": (x["Q"] + x["Q"].mT) / 2, "T": chain(jumps, discrete, rng)}


def as_batch(problems, discrete, dtype=np.float64):
    """The arguments of `solve_switching`."""
    x = {name: np.array([each[name] for each in problems], dtype) for name in problems[0]}
    T = x.pop("T")
    return gt.Game(**x, discrete=discrete), T


def as_one_game(x, discrete):
    """The ordinary game whose block diagonal P holds that of each regime. Each jump is a noise."""
    count, n = x["A"].shape[:2]
    big = {name: scipy.linalg.block_diag(*X) for name, X in x.items() if name[0] in "ABQR"}
    own = {name: scipy.linalg.block_diag(*x[name][:, 0]) for name in ("C", "D2")}
    roots = np.sqrt(np.maximum(x["T"], 0))
    # A weighted cyclic shift sends no two regimes to the same one, so P stays block diagonal.
    shifts = [np.kron((roots * np.roll(np.eye(count), s, 1)).T, np.eye(n)) for s in range(count)]
    own["D1"] = 0 * big["B1"]
    for drift, noise in (("A", "C"), ("B1", "D1"), ("B2", "D2")):
        if discrete:
            big[drift], *big[noise] = (J @ X for X in (big[drift], own[noise]) for J in shifts)
        else:
            big[noise] = [own[noise], *(J if drift == "A" else 0 * big[drift] for J in shifts[1:])]
    if not discrete:
        big["A"] += np.kron(np.diag(np.diag(x["T"])) / 2, np.eye(n))
    return {name: np.array(X) for name, X in big.items()}


def solved_as_one_game(problems, discrete):
    """The status and the P of each regime, from `solve`."""
    games = [as_one_game(x, discrete) for x in problems]
    blocks = {name: np.array([game[name] for game in games]) for name in games[0]}
    found = gt.solve(gt.Game(**blocks, discrete=discrete), throw=False)
    count, n = problems[0]["A"].shape[:2]
    return np.array(found.status), np.einsum(
        "biaic->biac", np.reshape(found.P, (-1, count, n, count, n))
    )


def _exactly(X):
    return np.vectorize(lambda value: arb(float(value)), otypes=[object])(X)


def _divided(M, B):
    found = arb_mat(M.tolist()).solve(arb_mat(B.tolist()), algorithm="approx")
    return np.array(found.tolist(), object)


def _evaluate(x, K, discrete):
    """The cost matrices of the gains, and a certificate if all its blocks are positive definite."""
    count, n = x["A"].shape[:2]
    A = x["A"] + x["B2"] @ K[:, 1:] + x["B1"] @ K[:, :1]
    C = x["C"][:, 0] + x["D2"][:, 0] @ K[:, 1:]
    M = x["Q"] + K[:, :1].mT @ x["R11"] @ K[:, :1] + K[:, 1:].mT @ x["R22"] @ K[:, 1:]
    eye, same, rows = np.eye(n, dtype=int), np.eye(n * n, dtype=int), []
    for i in range(count):
        noise, F = np.kron(C[i].T, C[i].T), A[i].T
        jumps = np.kron(F, F) + noise if discrete else same
        own = -same if discrete else np.kron(F, eye) + np.kron(eye, F) + noise
        rows.append([x["T"][i, j] * jumps + own * int(i == j) for j in range(count)])
    sides = np.stack([M.ravel(), np.tile(eye.ravel(), count)], 1)
    return _divided(np.block(rows), -sides).T.reshape(2, count, n, n)


def _is_definite(X):
    return all(arb_mat(Y[:k, :k].tolist()).det() > 0 for Y in X for k in range(1, len(Y) + 1))


def exact_cost(x, K, discrete):
    """The cost matrices to 60 digits, or `None` if the gains do not stabilize."""
    with ctx.workprec(250):
        P, X = _evaluate({k: _exactly(X) for k, X in x.items()}, _exactly(K), discrete)
        return P.astype(float) if _is_definite(X) else None


def _kleinman(x, K, discrete, steps):
    """P and K after some steps of Kleinman's iteration, and whether they make a saddle point."""
    B = np.concatenate([x["B1"], x["B2"]], -1)
    D = np.concatenate([0 * x["B1"], x["D2"][:, 0]], -1)
    R = np.block([[x["R11"], 0 * x["R11"]], [0 * x["R11"], x["R22"]]])
    for _ in range(steps):
        P, X = _evaluate(x, K, discrete)
        V = np.tensordot(x["T"], P, 1) if discrete else P
        S = B.mT @ V @ x["A"] if discrete else B.mT @ V
        weight = R + D.mT @ V @ D + int(discrete) * B.mT @ V @ B
        K = -np.array([*map(_divided, weight, S + D.mT @ V @ x["C"][:, 0])])
    return P, K, all(map(_is_definite, (X, -weight[:, :1, :1], weight[:, 1:, 1:])))


def exact_solution(x, K, discrete, steps=3):
    """P and K from a good gain, in 60 digits. `None` if they are not the stabilizing solution."""
    with ctx.workprec(250):
        *found, right = _kleinman(
            {k: _exactly(X) for k, X in x.items()}, _exactly(K), discrete, steps
        )
        return [X.astype(float) for X in found] if right else None


def exact_derivative(x, change, K, discrete):
    """The derivatives of P and K along a change of the data, by a difference in 60 digits."""
    with ctx.workprec(250):
        ends = ({k: _exactly(x[k]) + _exactly(h * change[k]) for k in x} for h in (0, 2.0**-90))
        here, there = (_kleinman(end, _exactly(K), discrete, 4)[:2] for end in ends)
        return [(Y - X).astype(float) * 2.0**90 for X, Y in zip(here, there, strict=True)]


def error(found, exact):
    """The largest relative error of any regime, of which some may be zero."""
    sizes = np.linalg.norm(exact, axis=(-2, -1))
    floor = 1e-15 * sizes.max() + 1e-300
    return (np.linalg.norm(np.asarray(found) - exact, axis=(-2, -1)) / (sizes + floor)).max()
