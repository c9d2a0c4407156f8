import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.stats

import lrpd
from reference import assert_close

plt.switch_backend("agg")
PRIOR = lrpd.Gaussian(0.0, lrpd.FA(np.eye(6)[:, :1], 0.0, np.arange(1.0, 7)))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_the_band_is_that_of_the_component():
    estimates = lrpd.kalman_filter(lrpd.DiscreteModel(C=1.0), PRIOR, [None, None])
    ax = lrpd.plot.estimate(estimates, 3, truth=[1, 2])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(2 * 1.96)
    assert ax.lines[1].get_ydata().tolist() == [1, 2]


def test_the_band_of_nis_follows_the_number_of_readings():
    ys = [[1.0] * 6, None, [2.0] + [None] * 5]
    estimates = lrpd.kalman_filter(lrpd.DiscreteModel(C=1.0), PRIOR, ys)
    ax = lrpd.plot.nis(estimates, times=[0.0, 0.5, 1.0])
    first, gap, last = ax.collections[0].get_segments()
    assert first[:, 1] == pytest.approx(scipy.stats.chi2.interval(0.95, 6, scale=1 / 6))
    assert last[:, 1] == pytest.approx(scipy.stats.chi2.interval(0.95, 1))
    assert not gap.size
    assert np.array_equal(ax.lines[0].get_ydata(), estimates.nis, equal_nan=True)
    with pytest.raises(ValueError, match="older file"):
        lrpd.plot.nis(dataclasses.replace(estimates, nis=None))


@pytest.mark.parametrize(
    "place", [{"shape": (2, 3)}, {"coordinates": [[x, y] for y in (0, 5) for x in (1, 2, 3)]}]
)
def test_the_map_shows_the_variances(place):
    ax = lrpd.plot.variance_map(PRIOR, **place)
    assert_close(np.ravel([*ax.images, *ax.collections][0].get_array()), np.arange(1.0, 7))
    with pytest.raises(ValueError, match=next(iter(place))):
        lrpd.plot.variance_map(np.ones(5), **place)


@pytest.mark.parametrize(
    "points",
    [
        [[0, 0], [1, 0], [2, 0], [3, 0]],
        [[0, 0], [0, 0], [1, 1], [0, 1]],
        [[0, 5], [1, 2], [7, 3], [4, 9]],
    ],
    ids=["a line", "a shared place", "scattered"],
)
def test_states_that_form_no_grid_are_drawn_as_points(points):
    (drawn,) = lrpd.plot.field([1, 2, 3, 4], coordinates=points).collections
    assert drawn.get_offsets().tolist() == points
    assert drawn.get_array().tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize("shape", [(-2, -2), (0.5, 8), 4])
def test_a_shape_that_is_no_grid_is_named(shape):
    with pytest.raises((TypeError, ValueError), match="shape must be"):
        lrpd.plot.field([1, 2, 3, 4], shape=shape)


def test_the_history_shows_loss_and_rank():
    run = lrpd.solve_riccati(lrpd.problems.swarm(6), PRIOR.cov, (0, 1))
    ax = lrpd.plot.history(run, errors=[0.1])
    assert_close(ax.lines[0].get_ydata(), run.stats.discarded)
    assert_close(ax.figure.axes[1].lines[0].get_ydata(), run.stats.rank)
