"""Calls that are written once, and run both split over processes and whole.

Each takes a `Split` and returns whole arrays, which must not depend on how the rows are split.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import lrpd

D, RANK, STEPS = 90, 4, 6
FORMS = (lrpd.LowRank, lrpd.PPCA, lrpd.FA, lrpd.BlockFA)
BLOCK = {lrpd.BlockFA: {"block": 3}}


class Split:
    """The same interface for `Rows` and for none."""

    def __init__(self, rows=None):
        self.rows = rows
        self.own = slice(0, D) if rows is None else rows.slice

    def gather(self, x, axis=0):
        return np.asarray(x) if self.rows is None else self.rows.gather(x, axis)

    def dense(self, P):
        return self.gather(P.to_dense())

    def sensors(self, C):
        """Those whose first state is here."""
        firsts = C.indices[C.indptr[:-1]]
        return np.flatnonzero((firsts >= self.own.start) & (firsts < self.own.stop))


def draw(seed, *shape):
    return np.random.default_rng(seed).standard_normal(shape)


def variances(seed, size=D):
    return np.random.default_rng(seed).uniform(0.5, 1.5, size)


def covariance(s, form, seed=0, rank=RANK):
    U = np.linalg.qr(draw(seed, D, rank))[0][s.own]
    psi = 0.3 * variances(seed)[s.own]
    blocks = psi.reshape(-1, 3, 1) * np.eye(3) + 0.1
    rest = {lrpd.LowRank: (), lrpd.PPCA: (0.3,), lrpd.FA: (psi,), lrpd.BlockFA: (blocks,)}[form]
    return form(U, np.diag([9.0, 6.0, 4.0, 2.5][:rank]), *rest, rows=s.rows)


def prior(s, form):
    return lrpd.Gaussian(draw(1, D)[s.own], covariance(s, form))


def ring(centre, ahead, behind):
    shift = sp.eye_array(D, k=1) + sp.eye_array(D, k=1 - D)
    return sp.csr_array(centre * sp.eye_array(D) + ahead * shift + behind * shift.T)


def sensors(s, kind):
    """C, N and which readings are this process's."""
    if kind == "dense":
        order = "F" if s.own.start else "C"  # which must not matter
        return np.array(draw(2, 3, D)[:, s.own], order=order), variances(3, 3), np.arange(3), 3
    if kind == "all":
        return 1.0, variances(3)[s.own], s.own, D
    C = sp.eye_array(D, format="csr")[::4]
    if kind == "straddling":
        C = sp.csr_array(sum(w * sp.eye_array(D, k=k) for k, w in ((0, 1), (2, 0.5), (9, 0.3))))[
            ::4
        ]
    own = s.sensors(C)
    return C[own], variances(3, C.shape[0])[own], own, C.shape[0]


def readings(own, count):
    ys = draw(4, STEPS, count)
    ys[draw(5, STEPS, count) > 1.0] = np.nan
    return ys[:, own]


def discrete(s, kind):
    C, N, own, count = sensors(s, kind)
    F, Q = ring(0.7, 0.2, 0.05)[s.own], 0.1 * variances(6)[s.own]
    return lrpd.DiscreteModel(F, Q, C, N, rows=s.rows), readings(own, count)


def continuous(s, kind):
    C, N, own, count = sensors(s, kind)
    A, Q = ring(-1.5, 0.8, 0.3)[s.own], variances(6)[s.own]
    return lrpd.ContinuousModel(A, Q, C, N, rows=s.rows), readings(own, count)


def estimates(s, result):
    return s.gather(result.means, 1), s.gather(result.variances, 1), result.loglik


def algebra(s, form):
    P, x = covariance(s, form), draw(7, D, 3)[s.own]
    results = [s.dense(P), s.gather(P @ x), s.gather(P.diagonal()), P.trace()]
    if form is not lrpd.LowRank:
        p, q = prior(s, form), lrpd.Gaussian(0 * x[:, 0], covariance(s, form, 1))
        results += [s.gather(P.solve(x)), P.logdet(), p.logpdf(x.T), p.kl(q), p.entropy()]
    return *results, s.gather(prior(s, form).sample(5, rng=3), 1)


def construction(s, form):
    X = (draw(8, 12, RANK) @ draw(9, RANK, D) + 0.3 * draw(10, 12, D))[:, s.own]
    H = lrpd.Gram(draw(11, D, 6)[s.own]) + lrpd.Diagonal(variances(12)[s.own])
    made = (
        form.from_samples(X, RANK, rows=s.rows, **BLOCK.get(form, {})),
        form.approximate(H, RANK, rows=s.rows, **BLOCK.get(form, {})),
        lrpd.FA.identity(D, RANK, rng=0, rows=s.rows),
    )
    return [s.dense(P) for P in made]


def geometry(s, form):
    P = covariance(s, form)
    changes = lrpd.Gram(draw(13, D, 3)[s.own]), ring(1.0, 0.4, 0.4)[s.own]
    moved = [s.dense(P.retract(P.project(H), 0.01)) for H in changes]
    return *moved, *map(P.residual, changes)


def riccati(s, form, kind, options):
    model, _ = continuous(s, kind)
    solution = lrpd.solve_riccati(model, covariance(s, form), [0.0, 0.2], **options)
    return s.dense(solution.final), solution.stats.steps


def checked_riccati(s, form, kind):
    model, _ = continuous(s, kind)
    solution = lrpd.solve_riccati(model, covariance(s, form), [0.0, 0.2], check=True, refine=True)
    return s.dense(solution.final), solution.error


def stiff_riccati(s, form):
    C, N, *_ = sensors(s, "dense")
    model = lrpd.ContinuousModel(ring(-401, 210, 190)[s.own], 1.0, C, N, rows=s.rows)
    return [s.dense(lrpd.solve_riccati(model, covariance(s, form), [0.0, 0.1]).final)]


def filtering(s, form, kind, call):
    model, ys = discrete(s, kind)
    return estimates(s, call(model, prior(s, form), ys))


def sampled_filtering(s, form):
    model, ys = continuous(s, "points")
    return estimates(s, lrpd.kalman_filter(model, prior(s, form), ys, times=0.1 * np.arange(STEPS)))


def taylor_filtering(s, form):
    """At this rank the model is too large to be discretised densely."""
    (model, ys), start = continuous(s, "points"), lrpd.Gaussian(0.0, covariance(s, form, rank=2))
    return estimates(s, lrpd.kalman_filter(model, start, ys, times=0.1 * np.arange(STEPS)))


def operator_filtering(s, form):
    F, (C, N, own, count) = ring(0.7, 0.2, 0.05), sensors(s, "points")
    held = s.own.stop - s.own.start

    def product(matrix):
        return lambda X: matrix[s.own] @ s.gather(X)

    forward, back = product(F), product(sp.csr_array(F.T))
    step = LinearOperator((held, held), forward, back, forward, float, back)
    model = lrpd.DiscreteModel(lambda _: step, 0.1, C, N, rows=s.rows)
    return estimates(s, lrpd.kalman_filter(model, prior(s, form), readings(own, count)))


def local_noise(s, kind):
    C, N, own, count = sensors(s, kind)
    Q = lrpd.problems.local_noise(np.arange(D) + 0.3 * draw(15, D), 1.2)[s.own]
    model = lrpd.DiscreteModel(ring(0.7, 0.2, 0.05)[s.own], Q, C, N, rows=s.rows)
    start = lrpd.Gaussian(0.0, lrpd.FA.from_factor(draw(16, D, 1)[s.own], 1.0, rows=s.rows))
    return estimates(s, lrpd.kalman_smoother(model, start, readings(own, count), gate=5.0))


def converging(s, form):
    """So long that the gain converges, and is reused."""
    G = draw(17, D, RANK + 1) * [1.0, 0.8, 0.6, 0.4, 0.01]
    Q = lrpd.Gram(G[s.own]) + lrpd.Diagonal(variances(6)[s.own])
    model = lrpd.DiscreteModel(0.3, Q, 1.0, 0.2, rows=s.rows)
    return estimates(s, lrpd.kalman_smoother(model, prior(s, form), draw(4, 150, D)[:, s.own]))


def paths(s, form):
    model, _ = discrete(s, "points")
    states, ys = lrpd.simulate(model, prior(s, form), 4, rng=0)
    return s.gather(states, 1), s.gather(lrpd.sample_paths(model, prior(s, form), ys, 3, rng=0), 2)


def exact_smoothing(s, form, kind):
    model, ys = discrete(s, kind)
    smoothed = lrpd.kalman_smoother(model, prior(s, form), ys, rtol=1e-10)
    paths = lrpd.sample_paths(model, prior(s, form), ys, 3, rtol=1e-10, rng=0)
    return *estimates(s, smoothed), s.gather(paths, 2)


def exact_smoothing_of_shared_cells(s):
    """The sensors are spread over the processes without regard to their cells, and some repeat."""
    C = sp.eye_array(D, format="csr")[(7 * np.arange(D)) % 60]
    model = lrpd.DiscreteModel(ring(0.7, 0.2, 0.05)[s.own], 0.1, C[s.own], 0.5, rows=s.rows)
    return estimates(
        s, lrpd.kalman_smoother(model, prior(s, lrpd.FA), readings(s.own, D), rtol=1e-10)
    )


def parameters(s):
    model, ys = discrete(s, "points")

    def build(x):
        if x[0] > 0.5 and s.own.start == 0:  # which only one process notices
            raise ArithmeticError
        noisy = lrpd.DiscreteModel(model.F, np.exp(x[0]), model.C, 0.3, rows=s.rows)
        return noisy, prior(s, lrpd.FA)

    fit = lrpd.fit_parameters(build, [-3.0], ys)
    return [np.round([*fit.x, *fit.cov[0], fit.loglik, fit.converged], 2)]


def online(s, form):
    model, ys = discrete(s, "straddling")
    kf = lrpd.KalmanFilter(model, prior(s, form), gate=4.0)
    for y in ys:
        kf.update(y)
        kf.predict()
    return s.gather(kf.state.mean), s.dense(kf.state.cov), kf.loglik


def nonlinear(s, form, way):
    """The last state is a parameter."""
    F, (linear, ys) = ring(0.5, 0.3, 0.1), discrete(s, "straddling")

    def f(x):
        x = s.gather(x, -1)
        moved = np.sin(x @ F.T) + 0.1 * x[..., -1:]
        moved[..., -1] = x[..., -1]
        return moved[..., s.own]

    def jacobian(x):
        x = s.gather(x)
        J = np.cos(F @ x)[:, None] * F.toarray() + 0.1 * np.eye(D)[-1]
        J[-1] = np.eye(D)[-1]
        return sp.csr_array(J)[s.own]

    if way == "jacobian":
        kf = lrpd.KalmanFilter(linear, prior(s, form))
        for y in ys:
            kf.update(y)
            kf.predict(f=f, jacobian=jacobian)
        return s.gather(kf.mean), s.gather(kf.variances), kf.loglik
    matrices = np.r_[np.full(D - 1, 0.1), 0.0][s.own], linear.C, linear.N
    model = lrpd.NonlinearModel(f, *matrices, vectorized=way != "filter", rows=s.rows)
    if way == "forecast":
        return estimates(s, lrpd.forecast(model, prior(s, form), 3))
    call = lrpd.kalman_filter if way == "filter" else lrpd.kalman_smoother
    return estimates(s, call(model, prior(s, form), ys))


def inference(s, form):
    target = lrpd.Gaussian(draw(14, D)[s.own], covariance(s, form, 2))
    start = lrpd.Gaussian(
        0 * target.mean, form.identity(D, RANK, rng=0, rows=s.rows, **BLOCK.get(form, {}))
    )
    fit = lrpd.fit_gaussian(lambda X: target.cov.solve((X - target.mean).T).T, start, rng=0)
    return s.gather(fit.gaussian.mean), s.dense(fit.gaussian.cov), fit.converged


def inference_with_curvature(s, form):
    """Two steps on a target that is not Gaussian. Later ones depend on rounding, also unsplit."""
    A, weights = ring(2.0, -0.7, -0.7), variances(18)

    def gradient(X):
        X = s.gather(X, 1) - 1.0
        return (X @ A + weights * np.tanh(X))[:, s.own]

    def hvp(x, V):
        x, V = s.gather(x) - 1.0, s.gather(V, 1)
        return (V @ A + V * weights / np.cosh(x) ** 2)[:, s.own]

    def potential(X):
        X = s.gather(X, 1) - 1.0
        return 0.5 * np.sum(X * (X @ A), axis=1) + np.log(np.cosh(X)) @ weights

    options = {"hvp": hvp, "potential": potential, "vectorized": True, "rng": 0}
    fit = lrpd.fit_gaussian(gradient, prior(s, form), max_gradients=400, **options)
    return s.gather(fit.gaussian.mean), s.dense(fit.gaussian.cov)


def many_dense_sensors(s, form, count):
    """Their noise is correlated, and each process computes it for itself. So it does the inputs."""
    G = draw(19, count, count) / count**0.5
    C, N = draw(20, count, D)[:, s.own], G @ G.T + np.eye(count)
    F, B = ring(0.7, 0.2, 0.05)[s.own], draw(21, D, 2)[s.own]
    model = lrpd.DiscreteModel(F, 0.1 * variances(6)[s.own], C, N, B=B, rows=s.rows)
    ys, us = readings(slice(None), count), draw(22, STEPS, count) @ G[:, :2]
    return estimates(s, lrpd.kalman_smoother(model, prior(s, form), ys, us=us))


def mass_matrix(s, form):
    C, N, *_ = sensors(s, "dense")
    A, E = ring(-1.5, 0.8, 0.3)[s.own], ring(1.0, 0.2, 0.2)[s.own]
    model = lrpd.ContinuousModel(A, lrpd.Gram(draw(23, D, 2)[s.own]), C, N, E=E, rows=s.rows)
    return [s.dense(lrpd.solve_riccati(model, covariance(s, form), [0.0, 0.2]).final)]


def curved_sensors(s, form):
    (model, ys), C = discrete(s, "dense"), draw(2, 3, D) / D
    kf = lrpd.KalmanFilter(model, prior(s, form))
    for y in ys:
        kf.update(
            0.1 * y,
            h=lambda x: np.sin(C @ s.gather(x)),
            jacobian=lambda x: (np.cos(C @ s.gather(x))[:, None] * C)[:, s.own],
            N=0.01,
        )
        kf.predict()
    return s.gather(kf.mean), s.gather(kf.variances), kf.loglik


def seasonal(s):
    """The first row of F sums the states. The last ten are known, and stay so."""
    F, psi = np.eye(D, k=-1), variances(24) * (np.arange(D) < D - 10)
    F[0], F[-10:], F[:, -10:] = -1.0, 0.0, 0.0
    C = np.eye(1, D) + np.eye(1, D, 1)
    model = lrpd.DiscreteModel(sp.csr_array(F)[s.own], 0.0, C[:, s.own], 0.1, rows=s.rows)
    P = lrpd.FA.from_factor(np.zeros((D, 24))[s.own], psi[s.own], rows=s.rows)
    ys = draw(4, STEPS, 1)
    return estimates(s, lrpd.kalman_filter(model, lrpd.Gaussian(0.0, P), ys, inflation=1.0))


def checkpointed(s):
    """What `tests/io/version*/split` holds."""
    model, ys = discrete(s, "straddling")
    kf = lrpd.KalmanFilter(model, prior(s, lrpd.FA))
    for y in ys[:2]:
        kf.update(y)
        kf.predict()
    return {"Gaussian": prior(s, lrpd.BlockFA), "KalmanFilter": kf}


def _all():
    for form in FORMS:
        for call in (algebra, construction, geometry, online):
            yield call, form
        for way in ("filter", "smoother", "forecast", "jacobian"):
            yield nonlinear, form, way
        for kind in ("points", "straddling", "dense", "all"):
            yield filtering, form, kind, lrpd.kalman_filter
            yield filtering, form, kind, lrpd.kalman_smoother
        for kind in ("points", "straddling", "dense"):
            yield riccati, form, kind, {}
            yield riccati, form, kind, {"method": "euler", "dt": 0.01}
        yield riccati, form, "dense", {"adapt": lrpd.Adapt(tol=0.05, max_rank=8)}
    for form, kind in zip(FORMS, ("points", "all", "straddling", "dense"), strict=True):
        yield checked_riccati, form, kind
        yield exact_smoothing, form, kind
    yield (exact_smoothing_of_shared_cells,)
    yield (parameters,)
    yield (seasonal,)
    yield inference_with_curvature, lrpd.FA
    yield many_dense_sensors, lrpd.PPCA, 20
    yield many_dense_sensors, lrpd.FA, 200
    yield mass_matrix, lrpd.PPCA
    yield curved_sensors, lrpd.FA
    yield converging, lrpd.FA
    for kind in ("points", "straddling"):
        yield local_noise, kind
    for form in FORMS[1:]:
        yield taylor_filtering, form
        for call in (stiff_riccati, sampled_filtering, operator_filtering, paths, inference):
            yield call, form


def _name(part):
    return "+".join(part) if isinstance(part, dict) else getattr(part, "__name__", str(part))


SCENARIOS = {"-".join(map(_name, parts)).strip("-"): parts for parts in _all()}


def run(name, split):
    call, *args = SCENARIOS[name]
    return [np.asarray(value, float) for value in call(split, *args)]
