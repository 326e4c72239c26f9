import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import gtare_jax as gt


def test_eigenvalues_are_drawn_on_the_given_axes():
    Z = np.array([np.diag([1.0, 2]), np.diag([0.1, -1e-17])])
    history = gt.NestedHistory(P=0 * Z, Z=Z, M=-Z, residual=np.ones(2))
    left, right = Figure().subplots(2)
    assert gt.plot.z_eigenvalues(history, left) is left
    np.testing.assert_allclose(left.lines[0].get_ydata(), [2, 0.1])
    assert left.get_yscale() == "log"
    # A negative eigenvalue is shown as it is.
    assert gt.plot.m_eigenvalues(history, right).lines[1].get_ydata()[0] == -2
    assert right.get_yscale() == "symlog"


def test_trajectories():
    x = np.arange(24.0).reshape(2, 4, 3)
    paths = gt.Paths(ts=np.arange(4.0), x=x, u1=x[..., :0], u2=-x[..., :2], cost=np.zeros(2))
    axes = gt.plot.trajectories(paths, path=1)
    assert [len(ax.lines) for ax in axes] == [3, 0, 2]
    np.testing.assert_array_equal(axes[2].lines[1].get_ydata(), -x[1, :, 1])
    with pytest.raises(ValueError, match="three axes"):
        gt.plot.trajectories(paths, axes[:2])
    with pytest.raises(IndexError, match="only 2 paths"):
        gt.plot.trajectories(jax.tree.map(jax.numpy.asarray, paths), path=7)


def test_tuning_history():
    tuning = gt.learn.Tuning(None, None, 1.0, np.array([3.0, 1, 2]), np.array([0, 0, 4]), False)
    loss, shortened, best = (
        line.get_xydata().tolist() for line in gt.plot.tuning_history(tuning).lines
    )
    assert (loss, shortened, best) == ([[0, 3], [1, 1], [2, 2]], [[2, 2]], [[1, 1]])
