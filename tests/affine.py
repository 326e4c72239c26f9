"""Games with offsets, additive noise and a discount, and their equations in plain NumPy.

The references treat the offsets as the blocks of one more state, which is always 1.
"""

import numpy as np
import scipy.integrate
import scipy.linalg

from benchmarks.workload import draw

from . import oracles

TERMS = ("bias", "qx", "qu1", "qu2", "W", "sigma", "discount", "q0")


def games(n, channels, count, discrete, seed=0):
    """A batch with every block and term. W is singular."""
    rng, x = np.random.default_rng(seed), draw(n, channels, count, seed)
    m = x["B1"].shape[-1]
    if discrete:
        x["A"] = np.eye(n) + 0.3 * x["A"]
        x |= {name: 0.4 * x[name] for name in ("B1", "B2", "C") if name in x}
    shapes = {"S1": (m, n), "S2": (m, n), "R12": (m, m)}
    x |= {name: 0.05 * rng.standard_normal((count, *shape)) for name, shape in shapes.items()}
    shapes = {"bias": (n,), "qx": (n,), "qu1": (m,), "qu2": (m,), "W": (n, n - 1)}
    shapes |= {"sigma": (channels, n)} if channels else {}
    x |= {name: 0.5 * rng.standard_normal((count, *shape)) for name, shape in shapes.items()}
    return x | {"W": x["W"] @ x["W"].mT, "discount": rng.uniform(0.7, 0.95, count)}


def without(blocks, *names):
    return {name: X for name, X in blocks.items() if name not in names}


def bordered(P, p, c=0.0):
    P, p, c = np.asarray(P), np.asarray(p)[..., None], np.asarray(c)[..., None, None]
    return np.block([[P, p], [p.mT, c + 0 * P[..., :1, :1]]])


def value_of(result):
    return bordered(result.P, result.p, result.c)


def gain_of(result):
    K, k = np.concatenate([result.K1, result.K2], -2), np.concatenate([result.k1, result.k2], -1)
    return np.concatenate([K, k[..., None]], -1)


def homogeneous(blocks, discrete):
    """One game in the state [x; 1] with no discount, and its W."""
    A, B, C, D, Q, S, _ = oracles.stacked(blocks)
    n, m1 = len(A), len(blocks["R11"])
    qu = np.append(blocks.get("qu1", np.zeros(m1)), blocks.get("qu2", np.zeros(len(S) - m1)))
    A = np.block([[A, blocks.get("bias", np.zeros(n))[:, None]], [np.zeros(n), discrete]])
    C = np.concatenate([C, blocks.get("sigma", np.zeros((len(C), n)))[..., None]], -1)
    B, C, D = (np.concatenate([X, 0 * X[..., :1, :]], -2) for X in (B, C, D))
    S, W = np.column_stack([S, qu]), np.pad(blocks.get("W", np.zeros((n, n))), (0, 1))
    discount = blocks.get("discount", 1)
    if discrete:
        A, B, C, D, W = *(discount**0.5 * X for X in (A, B, C, D)), discount * W
    else:
        A = A + np.log(discount) / 2 * np.eye(n + 1)
    new = {"A": A, "B1": B[:, :m1], "B2": B[:, m1:], "C": C, "D1": D[..., :m1], "D2": D[..., m1:]}
    Q = bordered(Q, blocks.get("qx", np.zeros(n)), blocks.get("q0", 0.0))
    new |= {"Q": Q, "S1": S[:m1], "S2": S[m1:]}
    return without(blocks, *TERMS) | new, W


def riccati(blocks, V, discrete):
    """G and the gain, at the value [x; 1]'V[x; 1]."""
    game, W = homogeneous(blocks, discrete)
    G, K, _ = oracles.riccati(game, V, discrete)
    G[-1, -1] += np.sum(W * V)
    return G, K


def integrate(blocks, V_end, ts, method="DOP853", rtol=1e-12):
    """The value at each time, by SciPy."""

    def slope(_, V):
        V = V.reshape(V_end.shape)
        return riccati(blocks, (V + V.T) / 2, False)[0].ravel()

    to_go = (ts[-1] - np.asarray(ts))[::-1]
    found = scipy.integrate.solve_ivp(
        slope, (0, to_go[-1]), V_end.ravel(), method, to_go, rtol=rtol, atol=rtol / 10
    )
    return found.y.T[::-1].reshape(-1, *V_end.shape)


def moments(blocks, K, x0, ts, discrete):
    """E zz' for z = [x; 1] at each time, and the mean cost up to the last."""
    game, W = homogeneous(without(blocks, "discount"), discrete)
    A, B, C, D, Q, S, R = oracles.stacked(game)
    L = oracles.kronecker(A + B @ K, C + D @ K, discrete).T
    L[:, -1] += W.ravel()
    M, z = (Q + K.T @ S + S.T @ K + K.T @ R @ K).ravel(), np.append(x0, 1)
    start, eye, discount = np.outer(z, z).ravel(), np.eye(len(L)), blocks.get("discount", 1)
    if discrete:
        X = [np.linalg.matrix_power(eye + L, k) @ start for k in range(ts[-1] + 1)]
        cost = sum(discount**k * M @ X[k] for k in range(ts[-1]))
        return np.array(X)[ts].reshape(-1, *A.shape), cost
    X = np.array([scipy.linalg.expm(L * t) @ start for t in ts])
    whole = np.block([[L + np.log(discount) * eye, 0 * M[:, None]], [M, 0]])
    return X.reshape(-1, *A.shape), scipy.linalg.expm(whole * ts[-1])[-1, :-1] @ start
