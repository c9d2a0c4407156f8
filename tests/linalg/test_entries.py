import numpy as np
import pytest
import scipy.linalg

from lrpd._kernels import kernels

SIZES = [1, 7, 64, 993, 700_001]


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("step", [1, -2])
def test_a_copy_knows_its_extent(rng, size, dtype, step):
    given = rng.standard_normal(abs(step) * size).astype(dtype)[::step]
    copy = np.empty(size)
    assert kernels.copy_column(given, copy) == kernels.extent(given) == (given.min(), given.max())
    assert np.array_equal(copy, given)


@pytest.mark.parametrize("size", SIZES)
def test_reciprocals(rng, size):
    values, out = 10.0 ** rng.uniform(-200, 200, size), np.empty(size)
    assert kernels.invert_diagonal(values, out) == (values.min(), values.max())
    assert np.array_equal(out, 1.0 / values)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("flaw", [np.nan, np.inf, -np.inf])
def test_a_flaw_shows_wherever_it_is(size, flaw):
    for place in {0, size // 3, size - 1}:
        values, out = np.ones(size), np.empty(size)
        values[place] = flaw
        ends = kernels.copy_column(values, out) + kernels.invert_diagonal(values, out)
        assert np.isnan([*ends, *kernels.extent(values), kernels.max_abs(values)]).all()


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("count", [1, 3])
def test_offsets_are_mirrored_about_one_centre_or_their_own(rng, size, count):
    centres, offsets = rng.standard_normal((count, size)), rng.standard_normal((3, size))
    ahead, behind = np.empty((2, 3, size))
    kernels.mirror_rows(centres, offsets, ahead, behind)
    assert np.array_equal(ahead, centres + offsets)
    assert np.array_equal(behind, centres - offsets)


@pytest.mark.parametrize("reach", [1e-9, 0.1, 0.447, 0.448, 2.0])
def test_scalar_riccati_equations_are_solved_to_rounding(rng, reach):
    """`reach` is the step times the equation's rate, on both sides of the change of formula."""
    a, (x, q) = rng.uniform(-1, 1, 50), 10.0 ** rng.uniform(-1, 1, (2, 50))
    s, out = (1.0 - a * a) / q, np.empty(50)
    assert kernels.scalar_riccati(x, a, q, s, reach, out)
    flow = scipy.linalg.expm(reach * np.array([[a, q], [s, -a]]).transpose(2, 0, 1))
    top, bottom = flow[:, :, 0].T * x + flow[:, :, 1].T
    np.testing.assert_allclose(out, top / bottom, rtol=2e-14)
