import numpy as np
import pytest

from cases import orthonormal
from lrpd._kernels import kernels
from lrpd.linalg import roots
from lrpd.linalg.small import definite_inverse, eigenvalues, eigh, symmetrize
from reference import assert_close


def with_spectrum(rng, values):
    axes = orthonormal(rng, len(values), len(values))
    return (axes * values) @ axes.T


def graded(rng, n):
    scales = np.logspace(0, -150, n)
    return rng.standard_normal((n, n)) * scales * scales[:, None]


MATRICES = {
    "random": lambda rng, n: rng.standard_normal((n, n)),
    "zero": lambda rng, n: np.zeros((n, n)),
    "ones": lambda rng, n: np.ones((n, n)),
    "repeated": lambda rng, n: with_spectrum(rng, np.arange(n) % 3 - 1.0),
    "clustered": lambda rng, n: with_spectrum(rng, 1.0 + 1e-15 * np.arange(n)),
    "hollow": lambda rng, n: np.eye(n, k=1),
    "wilkinson": lambda rng, n: np.diag(np.abs(np.arange(n) - n // 2)) / 2 + np.eye(n, k=1),
    "falling": graded,
    "rising": lambda rng, n: graded(rng, n)[::-1, ::-1],
    "scattered": lambda rng, n: 10.0 ** rng.uniform(-100, 0, (n, n)) * (rng.random((n, n)) < 0.2),
}


@pytest.mark.parametrize("kind", MATRICES)
@pytest.mark.parametrize("scale", [1e-290, 1.0, 1e290])
def test_eigh_matches_lapack(rng, kind, scale):
    for n in (1, 2, 3, 8, 9, 21, 50, 67):
        half = MATRICES[kind](rng, n)
        matrix = (half + half.T) / (np.abs(half).max() or 1.0)
        values, vectors = eigh(scale * matrix)
        assert np.array_equal(eigenvalues(scale * matrix), values)
        values /= scale
        tolerance = 2e-14 * np.linalg.norm(matrix)
        assert np.abs(values - np.linalg.eigvalsh(matrix)).max() <= tolerance
        assert np.abs(matrix @ vectors - vectors * values).max() <= tolerance
        assert np.abs(vectors.T @ vectors - np.eye(n)).max() < 2e-14


def test_a_diagonal_matrix_gets_its_own_entries_back(rng):
    entries = rng.standard_normal(13) * np.logspace(-30, 30, 13)
    assert np.array_equal(eigh(np.diag(entries))[0], np.sort(entries))


@pytest.mark.parametrize("flaw", [np.nan, np.inf])
def test_eigh_refuses_what_is_not_finite(flaw):
    with pytest.raises(FloatingPointError):
        eigh(np.array([[1.0, flaw], [flaw, 1.0]]))


@pytest.mark.parametrize("n", [1, 2, 10, 33, 101])
def test_symmetric_parts_and_inverses(rng, n):
    rough = rng.standard_normal((n, 2 * n))[:, ::2]
    assert np.array_equal(symmetrize(rough), (rough + rough.T) / 2)
    values = rng.uniform(1, 100, n)
    matrix = symmetrize(with_spectrum(rng, values))
    assert_close(definite_inverse(matrix), np.linalg.inv(matrix), 1e-12)
    raised = matrix + np.diag(0.5 * matrix.diagonal())
    assert_close(definite_inverse(matrix, 0.5), np.linalg.inv(raised), 1e-12)
    values[n // 2] = -1e-3
    assert definite_inverse(with_spectrum(rng, values)) is None
    assert definite_inverse(np.full((n, n), np.nan)) is None


@pytest.mark.parametrize("rank", [2, 6])
def test_roots_are_right_in_each_rows_own_units(rng, rank):
    factor, units = rng.standard_normal((6, rank)), rng.permutation(np.logspace(-40, 40, 6))
    factor[3] = 0.0
    L = roots.square_root(factor @ factor.T * np.outer(units, units)) / units[:, None]
    assert_close(L @ L.T, factor @ factor.T, 1e-12)


def test_a_diagonal_of_rounding_errors_does_not_inflate_a_root():
    matrix = np.array([[1.0, 1e-16], [1e-16, 1e-40]])
    L = roots.square_root(matrix)
    assert_close(L @ L.T, matrix, 1e-14)


@pytest.mark.parametrize("n", [3, 16, 77, 150])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_asymmetry_is_found_in_any_place(rng, n, order, dtype):
    half = rng.integers(-9, 9, (n, n))
    for i, j in {(0, 1), (n - 1, 0), (n - 2, n - 1), (n // 2, n // 4)}:
        matrix = np.array(half + half.T, dtype, order=order)
        assert kernels.symmetrize(matrix, None) == 0.0
        matrix[i, j] += 0.5
        assert kernels.symmetrize(matrix, None) == 1.0 / float(np.abs(matrix + matrix.T).max())
        for flaw in (np.nan, np.inf, -np.inf):
            matrix[i, j] = flaw
            assert np.isnan(kernels.symmetrize(matrix, None))
            both = matrix.copy(order)
            both[j, i] = flaw
            assert np.isnan(kernels.symmetrize(both, None))
    square = np.ascontiguousarray(half, np.float64)
    assert np.array_equal(symmetrize(square, in_place=True), (half + half.T) / 2)
