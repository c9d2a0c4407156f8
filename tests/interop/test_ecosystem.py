import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from sklearn.decomposition import PCA, FactorAnalysis

import lrpd
from cases import covariance, every_form, invertible_forms, orthonormal, sparse, spd
from lrpd import interop
from reference import assert_close, dense


@invertible_forms
@pytest.mark.parametrize("solver", [spla.cg, spla.gmres, spla.minres, spla.bicg])
def test_scipy_solves_with_it_and_preconditions_with_its_inverse(rng, form, solver):
    P, b, steps = covariance(form, rng, 50, 4), rng.standard_normal(50), []
    assert_close(solver(P, b, rtol=1e-12)[0], np.linalg.solve(dense(P), b), 1e-8)
    options = {"callback_type": "pr_norm"} if solver is spla.gmres else {}
    x = solver(dense(P), b, M=P.inv(), callback=steps.append, **options)[0]
    assert_close(dense(P) @ x, b)
    assert len(steps) <= 2


@every_form
def test_scipy_finds_its_eigenvalues(rng, form):
    P = covariance(form, rng, 50, 4)
    assert_close(spla.eigsh(P, 2)[0], np.linalg.eigvalsh(dense(P))[-2:])


def test_a_large_covariance_does_not_become_an_array_by_accident():
    assert_close(np.asarray(lrpd.PPCA.identity(5, 1)), np.eye(5))
    large = lrpd.PPCA.identity(10**6, 1)
    with pytest.raises(ValueError, match="to_dense"):
        np.asarray(large)
    assert repr(large) == "PPCA(dim=1000000, rank=1)"


@every_form
@pytest.mark.parametrize("rank", [3, 8])
def test_the_factor_and_the_diagonal(rng, form, rank):
    P = covariance(form, rng, 8, rank)
    L, v = P.to_factor()
    assert_close(L @ L.T + np.diag(v), dense(P))
    assert (v.min() > 0) == (form is not lrpd.LowRank or rank == 8)


@pytest.mark.parametrize("library", ["torch", "numpyro"])
@pytest.mark.unsanitized
def test_distributions_and_tensors_of_other_libraries(library):
    """In a process of its own, since their threads would outlive the test."""
    if not find_spec(library):
        pytest.skip(f"{library} is not installed")
    script = f"""
import numpy as np, lrpd
from lrpd.interop import to_{library} as to, from_{library} as back
rng = np.random.default_rng(0)
gaussian = lrpd.Gaussian(rng.random(9), lrpd.PPCA.from_factor(rng.random((9, 3)), 0.5))
other = to(gaussian)
assert np.isclose(float(other.log_prob(other.loc * 2)), gaussian.logpdf(other.loc * 2), 1e-5)
assert back(other).kl(gaussian) < 1e-9
G = other.cov_factor
assert np.allclose(gaussian.cov.project(lrpd.Gram(G)).dR, gaussian.cov.R - 0.5 * np.eye(3), 0, 1e-5)
run = lrpd.kalman_filter(lrpd.DiscreteModel(other.cov_diag, C=G.T), gaussian, G)
assert run.means.shape == (9, 9)
"""
    assert subprocess.call([sys.executable, "-c", script]) == 0


def test_what_the_other_side_cannot_hold_is_refused(rng):
    U = orthonormal(rng, 8, 2)
    with pytest.raises(ValueError, match="narrower than its diagonal"):
        interop.to_sklearn(lrpd.PPCA(U, [0.1, 3], 1.0))
    with pytest.raises(ValueError, match="positive diagonal"):
        interop.to_sklearn(lrpd.FA(U, 1.0, 0.0))
    with pytest.raises(TypeError, match="fitted"):
        interop.from_sklearn(PCA())


@pytest.mark.parametrize("kind", [PCA, FactorAnalysis])
def test_estimators_of_scikit_learn(rng, kind):
    X = rng.standard_normal((60, 8)) @ spd(rng, 8) + 3
    estimator = kind(3).fit(X)
    gaussian = interop.from_sklearn(estimator)
    assert_close(dense(gaussian.cov), estimator.get_covariance())
    assert_close(gaussian.logpdf(X), estimator.score_samples(X))
    back = interop.to_sklearn(gaussian)
    assert_close(back.score_samples(X), estimator.score_samples(X))
    assert back.transform(X).shape == (60, 3)


def test_a_direction_no_wider_than_the_rest_can_be_scored():
    gaussian, X = lrpd.Gaussian(0.0, lrpd.PPCA.identity(5, 2, rng=0)), np.ones((2, 5))
    assert_close(interop.to_sklearn(gaussian).score_samples(X), gaussian.logpdf(X))


def test_a_matlab_file_is_taken_as_it_comes(rng, tmp_path):
    given = {
        "A": sparse(rng, 6, 6) / 3,
        "C": 200 * np.tri(6, dtype=np.int16)[1:2],
        "q": rng.random(6),
        "N": 2,
        "rank": 2.0,
        "times": np.arange(4.0),
        "ys": rng.random(4),
        "mean": rng.random(6),
    }

    def run(m):
        prior = lrpd.Gaussian(m["mean"], lrpd.FA.identity(6, m["rank"], m["N"], rng=0))
        model = lrpd.ContinuousModel(m["A"], m["q"], m["C"], m["N"])
        return lrpd.kalman_filter(model, prior, m["ys"], times=m["times"]).means

    for layout in ("row", "column"):
        scipy.io.savemat(tmp_path / "model.mat", given, oned_as=layout)
        assert_close(run(scipy.io.loadmat(tmp_path / "model.mat")), run(given | {"rank": 2}))


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning", "ignore::DeprecationWarning")
def test_untidy_sparse_matrices_and_numpy_matrices(rng, tmp_path):
    values, columns = np.array([100, 100, 3, 3, 7], np.int8), np.array([1, 1, 0, 0, 0], np.int64)
    untidy = sp.csr_array((values, columns, np.array([0, 3, 5, 5], np.int64)), (3, 3))
    truth = np.array([[3.0, 200, 0], [10, 0, 0], [0, 0, 0]])
    scipy.io.mmwrite(tmp_path / "A.mtx", sp.coo_array(truth))
    P = covariance(lrpd.FA, rng, 3, 1)
    for A in (untidy, np.asmatrix(truth), scipy.io.mmread(tmp_path / "A.mtx"), truth.astype(">f8")):
        derivative = lrpd.ContinuousModel(A).derivative(P).to_dense()
        assert_close(derivative, lrpd.ContinuousModel(truth).derivative(P).to_dense())
    assert untidy.indices.tolist() == [1, 1, 0, 0, 0]


def test_limits_of_size_are_refused_at_once():
    with pytest.raises(ValueError, match="at most 2147483647"):
        lrpd.DiscreteModel(C=sp.coo_array((1, 2**31)))
    many = spla.aslinearoperator(sp.eye(5000))
    prior = lrpd.Gaussian(0.0, lrpd.FA.identity(5000, 1))
    with pytest.raises(ValueError, match="at most 4096"):
        lrpd.kalman_filter(lrpd.DiscreteModel(C=many), prior, np.zeros(5000))
