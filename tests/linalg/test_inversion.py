import numpy as np
import pytest

from cases import orthonormal
from lrpd._kernels import kernels
from reference import assert_close


def inverted(U, K, psi):
    precision, core = np.empty_like(psi), np.empty_like(K)
    return kernels.invert(U, K, psi, precision, core), precision, core


@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
def test_an_indefinite_core_is_inverted_at_any_scale(rng, scale):
    U, psi, K = orthonormal(rng, 203, 4), rng.uniform(1, 30, 203), np.diag([-0.5, 0.0, 2.0, 1e3])
    logdet, precision, core = inverted(U, scale * K, scale * psi)
    dense, left = U @ K @ U.T + np.diag(psi), U * (scale * precision)[:, None]
    assert_close(np.diag(scale * precision) + left @ (core / scale) @ left.T, np.linalg.inv(dense))
    assert logdet == pytest.approx(np.linalg.slogdet(dense)[1] + 203 * np.log(scale), rel=1e-13)


def test_a_long_diagonal_has_the_log_determinant_of_its_entries(rng):
    psi = np.r_[np.full(5000, 2.0 - 1e-15), rng.uniform(0.01, 50, 300_001)]
    logdet = inverted(orthonormal(rng, len(psi), 2), np.zeros((2, 2)), psi)[0]
    assert logdet == pytest.approx(np.log(psi).sum(), rel=1e-13)


@pytest.mark.parametrize(("first", "core"), [(0.0, 1.0), (1e-5, 1.0), (1.0, -1.0), (1.0, -2.0)])
def test_hard_cases_are_declined(rng, first, core):
    psi = np.r_[first, np.ones(30)]
    assert inverted(orthonormal(rng, 31, 2), np.diag([1.0, core]), psi)[0] is None
