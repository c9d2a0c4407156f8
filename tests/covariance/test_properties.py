"""Shapes, strides, types and scales, crossed with the public functions."""

import numpy as np
import scipy.integrate
import scipy.linalg
from hypothesis import example, given, settings
from hypothesis import strategies as st

import lrpd
import reference
from cases import FORMS, build, orthonormal, spd
from reference import assert_close, assert_valid, dense

LAYOUTS = {
    "c": np.ascontiguousarray,
    "fortran": np.asfortranarray,
    "reversed": lambda x: x[::-1].copy()[::-1],
    "spaced": lambda x: np.repeat(x, 2, axis=-1)[..., ::2],
    "swapped_bytes": lambda x: x.astype(x.dtype.newbyteorder()),
    "unaligned": lambda x: np.frombuffer(b"\0" + x.tobytes(), x.dtype, offset=1).reshape(x.shape),
    "list": np.ndarray.tolist,
}


class Case:
    """A covariance of size `scale`, and arrays in a drawn layout, each with its clean twin."""

    def __init__(self, form, d, share, exponent, layout, dtype, seed):
        self.rng, self.d, self.scale = np.random.default_rng(seed), d, 10.0**exponent
        self._layout, self._dtype, p = LAYOUTS[layout], dtype, 1 + int(share * (d - 1))
        U, R = orthonormal(self.rng, d, p), spd(self.rng, p)
        self.unit = build(form, U, R, diagonal := self.rng.uniform(0.2, 0.8, d))
        self.P = build(form, self._layout(U), self._layout(self.scale * R), self.scale * diagonal)
        self.regular = form is not lrpd.LowRank or p == d

    def array(self, *shape, size=1.0):
        values = self.rng.standard_normal(shape)
        if 1e-3 < size < 1e3:
            values = (np.rint(4 * values) if self._dtype == "int16" else values).astype(self._dtype)
        else:
            values *= size
        return self._layout(values), values.astype(float)

    def laid_out(self, values):
        """For values that the drawn type holds exactly."""
        return self._layout(values.astype(self._dtype))


def cases_of(dims, shares):
    return st.builds(
        Case,
        st.sampled_from(FORMS),
        dims,
        shares,
        st.sampled_from([-100, -37, 0, 0, 0, 41, 100]),
        st.sampled_from(list(LAYOUTS)),
        st.sampled_from(["float64", "float32", "float16", "int16", "longdouble"]),
        st.integers(0, 2**30),
    )


cases = cases_of(st.integers(1, 45), st.floats(0, 1))
small_cases = cases_of(st.integers(1, 7), st.sampled_from([0.5, 1.0, 1.0]))


@given(cases, st.integers(1, 11), st.sampled_from([1e-100, 1.0, 1e100]))
def test_algebra(case, width, size):
    P, unit, (x, clean) = case.P, dense(case.unit), case.array(case.d, width, size=size)
    assert_close(P @ x / case.scale / size, unit @ clean / size)
    assert_close(P.diagonal() / case.scale, np.diag(unit))
    if case.regular:
        assert_close(P.solve(x) * case.scale / size, np.linalg.solve(unit, clean) / size)
        assert_close(dense(P.inv()) * case.scale, np.linalg.inv(unit))
        logdet = np.linalg.slogdet(unit)[1] + case.d * np.log(case.scale)
        assert_close(P.logdet(), logdet, scale=abs(logdet) + 1)


@given(cases, st.integers(1, 11), st.sampled_from([1e-50, 1.0, 1e50]))
def test_projections_and_fits(case, width, size):
    G, clean = case.array(case.d, width, size=size)
    H = (clean / size) @ (clean / size).T
    truth, norm = reference.projection(case.unit, H)[3], np.linalg.norm(H)
    assert_close(case.P.project(lrpd.Gram(G)).to_dense() / size**2, truth, 1e-7, norm)
    assert_close(case.P.residual(lrpd.Gram(G)) / size**2, np.linalg.norm(H - truth), 1e-6, norm)
    assert_close(dense(lrpd.LowRank.from_factor(G)) / size**2, H)
    best = type(case.P).approximate(lrpd.Gram(G), min(width, case.d))
    assert_close(dense(best) / size**2, H, 1e-7)


@given(cases)
def test_gaussians(case):
    root = case.scale**0.5
    (mean, clean_mean), (x, clean) = (case.array(*s, case.d, size=root) for s in ((), (3,)))
    gaussian = lrpd.Gaussian(mean, case.P)
    assert np.isfinite(gaussian.sample(2, rng=0)).all()
    if case.regular:
        offsets, unit = (clean - clean_mean) / root, dense(case.unit)
        squared = np.sum(offsets * np.linalg.solve(unit, offsets.T).T, axis=1)
        logdet = np.linalg.slogdet(2 * np.pi * unit)[1] + case.d * np.log(case.scale)
        assert_close(gaussian.logpdf(x), -0.5 * (squared + logdet))
        assert gaussian.kl(gaussian) < 1e-9


@given(cases, st.integers(1, 5))
@example(Case(lrpd.LowRank, 2, 0.0, 100, "c", "float32", 0), 1)  # C / √N underflows in float32
def test_a_riccati_step_and_a_filter_step(case, sensors):
    d, scale, unit = case.d, case.scale, dense(case.unit)
    (A, clean_A), (C, clean_C) = case.array(d, d), case.array(sensors, d)
    model = lrpd.ContinuousModel(A, scale, C, scale)
    H = reference.riccati_rhs(unit, clean_A, np.eye(d), clean_C.T @ clean_C)
    truth = reference.projection(case.unit, H)[3]
    assert_close(model.derivative(case.P).to_dense() / scale, truth, 1e-7, np.linalg.norm(H))
    final = lrpd.solve_riccati(model, case.P, (0, 0.02), dt=0.01).final
    assert_valid(final)
    if case.P.rank == d:
        exact = reference.riccati(unit, clean_A, np.eye(d), clean_C.T @ clean_C, 0.02)
        assert_close(dense(final) / scale, exact)

    ys, clean = case.array(2, sensors, size=scale**0.5)
    discrete = lrpd.DiscreteModel(A, scale, C, scale)
    matrices = clean_A, np.eye(d), clean_C, np.eye(sensors)
    truths = reference.kalman(np.zeros(d), unit, clean / scale**0.5, *matrices)
    estimates = lrpd.kalman_filter(discrete, lrpd.Gaussian(0.0, case.P), ys)
    assert_close(estimates.means[0] / scale**0.5, truths[0].means[0], 1e-8)
    assert_valid(estimates.final.cov)
    smoothed = lrpd.kalman_smoother(discrete, lrpd.Gaussian(0.0, case.P), ys)
    assert np.all(smoothed.variances <= (1 + 1e-6) * estimates.variances + 1e-9 * scale)
    if case.P.rank == d:
        assert_close(smoothed.variances / scale, truths[1].variances, 1e-7)


def stable_drift(case):
    """In the drawn layout, and its clean twin. Even a low rank then has a limit."""
    clean = np.rint(case.rng.standard_normal((case.d, case.d)))
    clean -= np.ceil(np.linalg.norm(clean, 2) + 1) * np.eye(case.d)
    return case.laid_out(clean), clean


def assert_within_its_rank(P, truth, scale):
    assert_valid(P)
    dropped = np.linalg.eigvalsh(truth)[: P.dim - P.rank]  # the loss of the best LowRank
    best = np.linalg.norm(dropped) / np.linalg.norm(truth)
    assert_close(dense(P) / scale, truth, 1.5 * best + 1e-7)


@settings(max_examples=15)
@given(small_cases, st.integers(1, 3))
def test_steady_states_and_regulators(case, count):
    (A, clean_A), (B, clean_B) = stable_drift(case), case.array(case.d, count)
    eye, scale, C = np.eye(case.d), case.scale, case.laid_out(clean_B.T)
    truth = scipy.linalg.solve_continuous_are(clean_A.T, clean_B, eye, np.eye(count))
    limit = lrpd.steady_state(lrpd.ContinuousModel(A, scale, C, scale), case.P)
    assert_within_its_rank(limit, truth, scale)

    regulator = lrpd.lqr(A, B, scale, scale, case.P)
    truth = scipy.linalg.solve_continuous_are(clean_A, clean_B, eye, np.eye(count))
    assert_within_its_rank(regulator.costs[0], truth, scale)
    K, (x, clean) = clean_B.T @ truth, case.array(case.d)
    assert_close(regulator.gain(), K)
    assert_close(regulator.control(x), -K @ clean, scale=np.linalg.norm(K) * np.linalg.norm(clean))


@settings(max_examples=15)
@given(small_cases, st.integers(1, 3))
def test_the_continuous_filter(case, sensors):
    d, scale, root = case.d, case.scale, case.scale**0.5
    (A, clean_A), (C, clean_C) = stable_drift(case), case.array(sensors, d)
    y, clean = case.array(1, sensors, size=root)
    h = 0.1 / (1 + np.sum(clean_C**2) + np.linalg.norm(clean_A, 2))
    model, prior = lrpd.ContinuousModel(A, scale, C, scale), lrpd.Gaussian(root, case.P)
    final = lrpd.kalman_bucy(model, prior, y, [0, h]).final

    def rate(t, z):
        mean, P = z[:d], z[d:].reshape(d, d)
        pull = P @ clean_C.T @ (clean[0] / root - clean_C @ mean)
        change = reference.riccati_rhs(P, clean_A, np.eye(d), clean_C.T @ clean_C)
        return np.r_[clean_A @ mean + pull, change.ravel()]

    start = np.r_[np.ones(d), dense(case.unit).ravel()]
    end = scipy.integrate.solve_ivp(rate, (0, h), start, rtol=1e-10, atol=1e-12).y[:, -1]
    exact = case.P.rank == d
    assert_valid(final.cov)
    assert_close(final.mean / root, end[:d], 1e-4 if exact else 3e-3)
    assert_close(dense(final.cov) / scale, end[d:].reshape(d, d), 1e-8 if exact else 0.05)
