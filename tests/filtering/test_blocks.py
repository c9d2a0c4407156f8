"""Filters whose D has blocks, or keeps a sparse Q whole, against the dense ones."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import lrpd
import reference
from problems import twins


def dense(M, size):
    if np.ndim(M) < 2 and not hasattr(M, "to_dense"):
        return M * np.eye(size)
    return M.toarray() if sp.issparse(M) else M if isinstance(M, np.ndarray) else M.to_dense()


def dense_runs(F, Q, C, N, prior, ys):
    dim, count = prior.cov.dim, ys.shape[1]
    matrices = dense(F, dim), dense(Q, dim), dense(C, dim), dense(N, count)
    return reference.kalman(prior.mean, prior.cov.to_dense(), ys, *matrices)


def assert_exact(F, Q, C, N, prior, ys, model=None, **options):
    model = model or lrpd.DiscreteModel(F, Q, C, N)
    for run, truth in zip(twins.RUNS, dense_runs(F, Q, C, N, prior, ys), strict=True):
        found = run(model, prior, ys, **options)
        np.testing.assert_allclose(found.means, truth.means, atol=1e-8)
        np.testing.assert_allclose(
            found.variances,
            truth.variances,
            atol=1e-8 if np.all(dense(N, ys.shape[1]).diagonal()) else 1e-5,
        )
        assert found.loglik == pytest.approx(truth.loglik)


def random_blocks(rng, count, rows, cols, square=False):
    blocks = rng.standard_normal((count, rows, cols)) / cols**0.5
    return sp.block_diag(blocks @ blocks.transpose(0, 2, 1) if square else blocks, format="csr")


@pytest.mark.parametrize("make", [twins.ar2, twins.pairs])
def test_models_in_pairs_are_exact(make):
    twin = make()
    prior = lrpd.Gaussian(0.0, lrpd.BlockFA.identity(twin.dim, 5, block=2, rng=0))
    assert_exact(twin.F, twin.q, twin.C, twin.N, prior, twin.draw(0)[1])


@pytest.mark.parametrize(("count", "block"), [(40, 3), (4, 4), (6, 16)])
@pytest.mark.parametrize("kind", ["independent", "correlated", "shuffled", "dense", "noiseless"])
def test_any_block_diagonal_model_is_exact(rng, count, block, kind):
    F, Q = (
        0.9 * random_blocks(rng, count, block, block),
        random_blocks(rng, count, block, block, True),
    )
    C, N = random_blocks(rng, count, 2, block), rng.uniform(0.1, 1.0, 2 * count)
    if kind == "noiseless":
        N[::2] = 0.0
    elif kind != "independent":
        N = random_blocks(rng, count, 2, 3, True)
    if kind == "shuffled":
        order = rng.permutation(2 * count)
        C, N = C[order], N[order][:, order]
    if kind == "dense":
        F, Q, C, N = (M.toarray() for M in (F, Q, C, N))
    ys = rng.standard_normal((6, 2 * count))
    ys[rng.random(ys.shape) < 0.3] = np.nan
    prior = lrpd.Gaussian(0.0, lrpd.BlockFA.identity(count * block, 1, block=block, rng=0))
    assert_exact(F, Q, C, N, prior, ys)


@pytest.mark.parametrize("count", [5, 50])
def test_in_continuous_time_too(rng, count):
    A, Q = (
        random_blocks(rng, count, 2, 2) - sp.eye_array(2 * count),
        random_blocks(rng, count, 2, 2, True),
    )
    C, ys = random_blocks(rng, count, 1, 2), rng.standard_normal((4, count))
    F = scipy.linalg.expm(0.5 * A.toarray())
    W = scipy.linalg.solve_continuous_lyapunov(A.toarray(), F @ Q @ F.T - Q.toarray())
    prior = lrpd.Gaussian(0.0, lrpd.BlockFA.identity(2 * count, 1, block=2, rng=0))
    assert_exact(
        F, W, C, 0.3, prior, ys, lrpd.ContinuousModel(A, Q, C, 0.3), times=0.5 * np.arange(4)
    )


def clocks(count):
    """A, Q and C of clocks whose phases are read, and whose rates have a common noise."""
    A, C = (sp.kron(sp.eye(count), M, "csr") for M in ([[0, 1], [0, -0.1]], [[1.0, 0]]))
    return A, lrpd.Gram(np.tile([0, 0.3], count)) + lrpd.Diagonal(np.tile([0.01, 0.02], count)), C


@pytest.mark.parametrize(("rank", "tolerance"), [(4, 2e-3), (6, 1e-3), (16, 1e-5), (24, 1e-8)])
def test_more_columns_bring_clocks_nearer_to_the_dense_filter(rng, rank, tolerance):
    (A, Q, C), ys = clocks(60), rng.standard_normal((12, 60))
    ys[rng.random(ys.shape) < 0.3] = np.nan
    F, W, _ = reference.discretized(A.toarray(), Q @ np.eye(120), np.zeros((120, 1)), 1.0)
    prior = lrpd.Gaussian(0.0, lrpd.BlockFA.identity(120, rank, block=2, rng=0))
    model, times = lrpd.ContinuousModel(A, Q, C, 0.25), np.arange(12.0)
    truth = dense_runs(F, W, C, 0.25, prior, ys)[0]
    reference.assert_estimates(lrpd.kalman_filter(model, prior, ys, times=times), truth, tolerance)


def test_the_smoother_takes_information_whose_blocks_are_singular():
    (A, Q, C), ys = clocks(60), np.zeros((25, 60))
    F, W, _ = reference.discretized(A.toarray(), Q @ np.eye(120), np.zeros((120, 1)), 1.0)
    prior = lrpd.Gaussian(0.0, lrpd.BlockFA.identity(120, 4, block=2, rng=0))
    model, times = lrpd.ContinuousModel(A, Q, C, 0.25), np.arange(25.0)
    found = lrpd.kalman_smoother(model, prior, ys, times=times, inflation=1.0)
    truth = dense_runs(F, W, C, 0.25, prior, ys)[1]
    np.testing.assert_allclose(found.variances, truth.variances, rtol=0.05)


def dense_means(twin, ys):
    """The filter's and the smoother's from the standard normal, by Bryson and Frazier's method."""
    F, Q, x, P, steps = twin.F, twin.covariance, np.zeros(twin.dim), np.eye(twin.dim), []
    for y in ys:
        C, y = twin.C[~np.isnan(y)], y[~np.isnan(y)]
        precision = np.linalg.inv(C @ (C @ P).T + twin.N * np.eye(len(y)))
        gain, weighed = (C @ P).T @ precision, precision @ (y - C @ x)
        x, P = x + (C @ P).T @ weighed, P - gain @ (C @ P)
        steps.append((x, P, C, gain, weighed))
        x, P = F @ x, F @ (F @ P).T + Q
        P = 0.5 * (P + P.T)
    pull, smoothed = np.zeros(twin.dim), []
    for x, P, C, gain, weighed in reversed(steps):
        smoothed.append(x + P @ pull)
        pull = F.T @ (pull + C.T @ (weighed - gain.T @ pull))
    return np.array([step[0] for step in steps]), np.array(smoothed[::-1])


def beside_dense(twin, prior):
    """The scores of the filter and the smoother, with their errors over the dense ones'."""
    rows = []
    for seed in range(2):
        truth, ys = twin.draw(seed, prior)
        best = dense_means(twin, ys)
        for run, exact in zip(twins.RUNS, best, strict=True):
            found = run(twin.model, prior, ys)
            own = twins.score(truth, found.means, found.variances)
            rows.append((own.rmse / twins.score(truth, exact, found.variances).rmse, own.coverage))
    return np.reshape(rows, (-1, 2, 2)).mean(axis=0).T


@pytest.mark.unsanitized
def test_a_fleet_under_a_common_wind():
    twin = twins.fleet()
    errors, coverages = beside_dense(
        twin, lrpd.Gaussian(0.0, lrpd.BlockFA.identity(400, 6, block=4, rng=0))
    )
    assert errors.max() <= 1.03
    assert coverages.min() >= 0.92


@pytest.mark.parametrize("straddles", [False, True])
def test_blocks_that_the_model_couples(straddles):
    F = sp.csr_array(sp.kron(twins.ring(50, {0: 0.8, 1: 0.18}), [[0.9, 0.4], [-0.4, 0.9]]))
    C = twins.ring(100, {0: 1.0, 1: 0.5 * straddles})[::2]
    prior = lrpd.Gaussian(0.0, lrpd.BlockFA.identity(100, 4, block=2, rng=0))
    errors, coverages = beside_dense(twins.Twin(F, 0.1, C, 0.1, 30), prior)
    assert errors.max() <= 1.1
    assert coverages.min() >= 0.9


def test_blocks_of_one_state_give_the_numbers_of_fa():
    twin = twins.wave()
    fa, ys = twin.prior(lrpd.FA, 4), twin.draw(0)[1][:12]
    blocks = lrpd.Gaussian(fa.mean, lrpd.BlockFA(fa.cov.U, fa.cov.R, fa.cov.psi[:, None, None]))
    first, second = (lrpd.kalman_smoother(twin.model, prior, ys) for prior in (fa, blocks))
    np.testing.assert_allclose(first.means, second.means, atol=1e-12)
    np.testing.assert_allclose(first.variances, second.variances, atol=1e-12)
    assert isinstance(second.final.cov, lrpd.BlockFA)


def test_a_sensor_corrects_its_neighbours(rng):
    Q = lrpd.problems.local_noise(np.arange(300), 3.0, rng.uniform(1, 2, 300))
    C, ys = twins.points(300, np.s_[::10]), rng.standard_normal((2, 30))
    ys[0] = np.nan
    prior = lrpd.Gaussian(0.0, lrpd.FA.identity(300, 2, rng=0))
    found = lrpd.kalman_filter(lrpd.DiscreteModel(0.5, Q, C, 0.1), prior, ys, inflation=1.0)
    truth = dense_runs(0.5, Q, C, 0.1, prior, ys)[0]
    np.testing.assert_allclose(found.means, truth.means, atol=1e-9)
    np.testing.assert_allclose(found.variances, truth.variances, atol=1e-9)
    assert found.loglik == pytest.approx(truth.loglik)


@pytest.mark.unsanitized
def test_local_noise():
    twin = twins.local_noise()
    errors, coverages = beside_dense(twin, twin.prior(lrpd.FA, 10))
    assert errors[0] <= 1.08
    assert coverages.min() >= 0.88


@pytest.mark.parametrize("kind", ["blocks", "local"])
def test_a_filter_is_saved_between_prediction_and_update(tmp_path, kind):
    twin = twins.ar2() if kind == "blocks" else twins.local_noise(20)
    P = (
        lrpd.BlockFA.identity(100, 2, block=2, rng=0)
        if kind == "blocks"
        else twin.prior(lrpd.FA, 2).cov
    )
    kf, y = lrpd.KalmanFilter(twin.model, lrpd.Gaussian(0.0, P), gate=5.0), twin.draw(0)[1][0]
    kf.predict()
    lrpd.save(tmp_path / "filter", kf)
    loaded = lrpd.load(tmp_path / "filter")
    for each in kf, loaded:
        each.update(y)
    np.testing.assert_allclose(loaded.state.cov.to_dense(), kf.state.cov.to_dense(), atol=1e-12)


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_the_helper_gives_a_covariance(rng, axes):
    points = rng.random((200, axes))
    for period in (None, 1.0):
        Q = lrpd.problems.local_noise(points, 0.2, 2.0, period=period).toarray()
        assert np.linalg.eigvalsh(Q)[0] > -1e-12
        np.testing.assert_allclose(Q.diagonal(), 2.0)
    far = np.linalg.norm(points[:, None] - points, axis=2) > 0.4
    assert not lrpd.problems.local_noise(points, 0.2).toarray()[far].any()
