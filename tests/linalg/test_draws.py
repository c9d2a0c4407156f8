import numpy as np
import pytest
import scipy.stats

from lrpd.linalg.draws import normal, uniform


def test_normal_draws_follow_the_curve_into_its_tails(rng):
    x = normal(1_000_000, 8, rng).array()
    edges = np.r_[-np.inf, np.linspace(-4.5, 4.5, 181), np.inf]
    expected = x.size * np.diff(scipy.stats.norm.cdf(edges))
    assert scipy.stats.chisquare(np.histogram(x, edges)[0], expected).pvalue > 1e-3
    neighbours = np.hstack([x[1:], x[:-1]])
    for values in (neighbours, neighbours**2):
        assert np.abs(np.corrcoef(values.T) - np.eye(16)).max() < 5e-3


@pytest.mark.parametrize("draw", [normal, uniform])
def test_a_draw_depends_on_its_seed_and_its_row_alone(draw):
    short, long = (draw(rows, 3, np.random.default_rng(1)).array() for rows in (7, 500_000))
    assert np.array_equal(short, long[:7])
    assert not np.array_equal(short, draw(7, 3, np.random.default_rng(2)).array())
