"""Whether a plant is called stabilizable does not depend on how cheap its control is."""

import numpy as np
import pytest

import gtare_jax as gt
from gtare_jax import Status, hinf

N, COUNT = 7, 256
each_type = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def sparse_plants(dtype, cut_off=False):
    """A, B and C in scattered units, with B from eps^-0.5 to 1 / eps times as large as A.

    A is lower Hessenberg with no zero on its superdiagonal, and the first input drives the last
    state alone. So the plant is controllable, unless an unstable first state is `cut_off`.
    """
    rng, eye = np.random.default_rng(0), np.eye(N)

    def sparse(*shape):
        return rng.standard_normal((COUNT, *shape)) * (rng.random((COUNT, *shape)) < 0.2)

    links = np.eye(N, k=1) * rng.uniform(0.5, 2, (COUNT, N, N))
    A = np.tril(sparse(N, N), -1) + eye * rng.standard_normal((COUNT, N, N)) + links
    B, C = sparse(N, 2), sparse(3, N)
    B[..., 0] = eye[-1]
    if cut_off:
        A[:, 0], B[:, 0] = eye[0], 0
    B *= np.finfo(dtype).eps ** -rng.uniform(0.5, 1, (COUNT, 1, 1))
    units = 2.0 ** rng.integers(-8, 9, (COUNT, 1, N))
    return (X.astype(dtype) for X in (A * units / units.mT, B / units.mT, C * units))


def share(solution, status):
    return np.mean(np.asarray(solution.status) == status)


@each_type
@pytest.mark.parametrize("native", [None, pytest.param(False, marks=pytest.mark.exhaustive)])
def test_a_regulator(native, dtype):
    def solve(A, B, C):
        game = gt.Game(A=A, B2=B, Q=C.mT @ C, R22=np.eye(2, dtype=dtype))
        return gt.solve(game, gt.Auto(native=native), throw=False)

    # The second factor makes the control extremely expensive.
    for factor in (1, np.finfo(dtype).eps ** 2):
        for cut_off in (False, True):
            A, B, C = sparse_plants(dtype, cut_off)
            named = share(solve(A, factor * B, C), Status.NOT_STABILIZED)
            assert named >= 0.95 if cut_off else named == 0


@pytest.mark.exhaustive
@each_type
@pytest.mark.parametrize("dual", [False, True])
def test_output_feedback_with_cheap_control_or_an_almost_exact_measurement(dual, dtype):
    def design(A, B, C):
        weighted = np.pad(C, ((0, 0), (0, 2), (0, 0))), np.eye(5, 2, -3, dtype)
        # The other side is ordinary, and reaches every state.
        other = np.eye(N, dtype=dtype), np.eye(N, 2 * N, 0, dtype), np.eye(N, 2 * N, N, dtype)
        if dual:
            control = {"A": A.mT, "Bu": other[0], "Cz": other[1].T, "Dzu": other[2].T}
            measurement = {"Cy": B.mT, "Bw": weighted[0].mT, "Dyw": weighted[1].T}
        else:
            control = {"A": A, "Bu": B, "Cz": weighted[0], "Dzu": weighted[1]}
            measurement = {"Cy": other[0], "Bw": other[1], "Dyw": other[2]}
        # No controller attains this gamma for most plants, so their failures are examined.
        return hinf.output_feedback(hinf.Plant(**control, **measurement), 1e-3, throw=False)

    found = design(*sparse_plants(dtype))
    assert share(found, Status.SUCCESS) < 0.5
    assert share(found, Status.NOT_STABILIZED) + share(found, Status.NOT_DETECTABLE) <= 0.01
    cause = Status.NOT_DETECTABLE if dual else Status.NOT_STABILIZED
    assert share(design(*sparse_plants(dtype, cut_off=True)), cause) >= 0.95
