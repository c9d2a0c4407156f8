import numpy as np
import pytest

from cases import orthonormal
from lrpd.linalg.small import eigh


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
