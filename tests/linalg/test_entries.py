import numpy as np
import pytest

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
