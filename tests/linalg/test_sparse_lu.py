import numpy as np
import pytest
import scipy.sparse as sp

from lrpd.linalg.tall import tall
from lrpd.operators.inverse import SparseInverse


def system(kind, rng, d=60):
    M = sp.random_array((d, d), density=0.1, random_state=rng)
    units = sp.diags_array(10 ** rng.uniform(-2, 2, d))
    if kind == "general":
        return sp.csr_array(units @ (M + sp.eye_array(d)))
    if kind == "saddle":  # symmetric, with pivots off the diagonal
        return sp.csr_array(sp.bmat([[None, M + sp.eye_array(d)], [M.T + sp.eye_array(d), None]]))
    M = units @ (M + 4 * sp.eye_array(d)) @ units
    return sp.csr_array(M + M.T)


@pytest.mark.parametrize("kind", ["general", "definite", "saddle"])
def test_solves_with_a_matrix_and_its_transpose_for_any_number_of_columns(kind):
    rng = np.random.default_rng(0)
    matrix = system(kind, rng)
    inverse, dense = SparseInverse(matrix, "M"), matrix.toarray()
    assert inverse.log_abs_determinant == pytest.approx(np.linalg.slogdet(dense)[1])
    for cols in [*range(1, 19), 35]:
        B = rng.standard_normal((len(dense), cols))
        for ours, M in ((inverse, dense), (inverse.T, dense.T)):
            truth = np.linalg.solve(M, B)
            assert np.abs(ours.apply(tall(B)).array() - truth).max() < 1e-10 * np.abs(truth).max()
