"""The residual near a root, where its terms cancel, against rational arithmetic."""

from fractions import Fraction

import numpy as np
import pytest

import gtare_jax as gt

from .. import affine, oracles
from ..support import one


def exactly(x, P, discrete, rate):
    """For one noise channel and one input for each player."""
    A, B, C, D, Q, S, R, P = (
        np.vectorize(Fraction)(np.asarray(X, float)) for X in (*oracles.stacked(x), P)
    )
    C, D, Q, P = C[0], D[0], (Q + Q.T) / 2, (P + P.T) / 2
    G, S, R = Q + C.T @ P @ C - Fraction(rate) * P, S + D.T @ P @ C, R + D.T @ P @ D
    if discrete:
        G, S, R = G + A.T @ P @ A - P, S + B.T @ P @ A, R + B.T @ P @ B
    else:
        G, S = G + A.T @ P + P @ A, S + B.T @ P
    adjugate = np.array([[R[1, 1], -R[0, 1]], [-R[1, 0], R[0, 0]]])
    return (G - S.T @ adjugate @ S / (R[0, 0] * R[1, 1] - R[0, 1] * R[1, 0])).astype(float)


@pytest.mark.parametrize(
    ("dtype", "discrete", "rate"),
    [
        (np.float64, False, 0.25),
        pytest.param(np.float32, False, 1e-9, marks=pytest.mark.exhaustive),
        pytest.param(np.float64, True, 0.0, marks=pytest.mark.exhaustive),
    ],
)
def test_it_has_its_digits_at_any_distance_from_the_root(dtype, discrete, rate):
    x = affine.without(affine.games(3, 1, 6, discrete), *affine.TERMS)
    x = {name: X.astype(dtype) for name, X in x.items()}
    P = np.asarray(gt.solve(gt.Game(**x, discrete=discrete)).P)
    if rate > 1e-3:
        P = np.asarray(gt.solve(gt.Game(**x | {"A": x["A"] - rate / 2 * np.eye(3)})).P)
    P = (P * (1 + np.array([0, 0, 1e-13, 1e-10, 1e-6, 1])[:, None, None])).astype(dtype)
    G = gt.residual(gt.Game(**x, discrete=discrete, discount_rate=rate), P)
    for k in range(6):
        expected = exactly(one(x, k), P[k], discrete, float(dtype(rate)))
        assert oracles.relative_error(np.float64(G[k]), expected) < 4 * np.finfo(dtype).eps ** 0.5
