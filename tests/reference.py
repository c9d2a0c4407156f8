"""Dense computations written straight from the equations. They share no code with the package."""

from types import SimpleNamespace

import numpy as np
import scipy.integrate
import scipy.linalg

import lrpd


def dense(P):
    U, R = P.U, P.R
    matrix = U @ R @ U.T
    if isinstance(P, lrpd.PPCA):
        return matrix + P.s * (np.eye(len(U)) - U @ U.T)
    if isinstance(P, lrpd.BlockFA):
        return matrix + scipy.linalg.block_diag(*P.blocks)
    return matrix + np.diag(P.psi) if isinstance(P, lrpd.FA) else matrix


def relative_error(value, truth):
    return np.linalg.norm(value - truth) / np.linalg.norm(truth)


def assert_close(value, truth, tolerance=1e-9, scale=None):
    """Compares in the Frobenius norm, relative to `scale` or else to the truth."""
    assert np.shape(value) == np.shape(truth)
    scale = np.linalg.norm(truth) if scale is None else scale
    error = np.linalg.norm(np.asarray(value) - truth)
    assert error <= tolerance * scale, f"off by {error:.2e}, at a scale of {scale:.2e}"


def assert_valid(P):
    assert_close(P.U.T @ P.U, np.eye(P.rank), 1e-11)
    values = np.linalg.eigvalsh(dense(P))
    assert values[0] >= -1e-10 * max(values[-1], np.abs(P.R).max())
    assert np.min(getattr(P, "psi", getattr(P, "s", 0.0))) >= 0.0


def projection(P, H):
    """Propositions 1 to 3: (δU, δR, δs or δψ, the tangent as a matrix)."""
    U, (d, p) = P.U, P.U.shape
    outside = np.eye(d) - U @ U.T if p < d else np.zeros((d, d))
    core, rate, shifted = P.R, 0.0, H
    if isinstance(P, lrpd.PPCA):
        core = P.R - P.s * np.eye(p)
        rate = np.trace(outside @ H) / max(d - p, 1)
    if isinstance(P, lrpd.FA):
        solver = np.linalg.pinv(outside * outside, 1e-12, hermitian=True)
        rate = solver @ np.diag(outside @ H @ outside)
        shifted = H - np.diag(rate)
    dU = outside @ shifted @ U @ scipy.linalg.pinvh(core, atol=1e-12 * np.abs(P.R).max())
    dR = U.T @ shifted @ U
    diagonal = np.diag(rate) if isinstance(P, lrpd.FA) else rate * outside
    return dU, dR, rate, dU @ core @ U.T + U @ core @ dU.T + U @ dR @ U.T + diagonal


def assert_projects(tangent, P, H, tolerance=1e-9):
    dU, dR, rate, matrix = projection(P, H)
    size = np.linalg.norm(H)
    assert_close(tangent.dU, dU, tolerance, max(np.linalg.norm(dU), 1e-3 * size))
    assert_close(tangent.dR, dR, tolerance, size)
    assert_close(getattr(tangent, "dpsi", getattr(tangent, "ds", 0.0)), rate, tolerance, size)
    assert_close(tangent.to_dense(), matrix, tolerance, size)


def riccati_rhs(P, A, Q, S):
    return A @ P + P @ A.T + Q - P @ S @ P


def riccati(P0, A, Q, S, t):
    """The exact solution, by short steps of the Hamiltonian flow."""
    d = len(P0)
    hamiltonian = np.block([[A, Q], [S, -A.T]])
    steps = int(np.ceil(t * np.abs(np.linalg.eigvals(hamiltonian)).max() / 2)) + 1
    flow = scipy.linalg.expm(hamiltonian * t / steps)
    P = P0
    for _ in range(steps):
        X, Y = flow[:d, :d] @ P + flow[:d, d:], flow[d:, :d] @ P + flow[d:, d:]
        P = np.linalg.solve(Y.T, X.T)
        P = (P + P.T) / 2
    return P


def varying_riccati(P0, A, Q, S, t):
    """The same, for matrices that are functions of time."""
    d = len(P0)

    def rhs(time, flat):
        return riccati_rhs(flat.reshape(d, d), A(time), Q(time), S(time)).ravel()

    run = scipy.integrate.solve_ivp(rhs, (0, t), P0.ravel(), "DOP853", rtol=1e-12, atol=1e-13)
    return run.y[:, -1].reshape(d, d)


def retraction(P, dU, dR, rate, h):
    Q, T = np.linalg.qr(P.U + h * dU)
    U = Q * np.sign(np.diag(T))
    if np.linalg.eigvalsh(P.R)[0] > 1e-12:
        root = scipy.linalg.sqrtm(P.R).real
        inverse = np.linalg.inv(root)
        R = root @ scipy.linalg.expm(h * inverse @ dR @ inverse) @ root
    else:
        R = P.R + h * dR
    if isinstance(P, lrpd.PPCA):
        return lrpd.PPCA(U, R, P.s + h * rate)
    return lrpd.FA(U, R, P.psi + h * rate) if isinstance(P, lrpd.FA) else lrpd.LowRank(U, R)


def euler(P, A, Q, S, h, steps):
    for _ in range(steps):
        P = retraction(P, *projection(P, riccati_rhs(dense(P), A, Q, S))[:3], h)
    return P


def kalman(mean, P, ys, F, Q, C, N, push=None):
    """The filter, and a smoother that conditions every earlier state on each new observation.

    Matrices may be functions of the step.
    """
    F, Q, C, N = ((M if callable(M) else lambda n, M=M: M) for M in (F, Q, C, N))
    filtered, smoothed, crosses, loglik = [], [], [], 0.0
    for n, y in enumerate(ys):
        if n:
            mean = F(n - 1) @ mean + (push(n - 1) if push else 0.0)
            P = F(n - 1) @ P @ F(n - 1).T + Q(n - 1)
            crosses = [X @ F(n - 1).T for X in crosses]
        seen = np.zeros(0, int) if y is None else np.flatnonzero(~np.isnan(y))
        if seen.size:
            H, noise = C(n)[seen], N(n)[np.ix_(seen, seen)]
            total, innovation = H @ P @ H.T + noise, np.asarray(y)[seen] - H @ mean
            loglik -= 0.5 * np.linalg.slogdet(2 * np.pi * total)[1]
            loglik -= 0.5 * innovation @ np.linalg.solve(total, innovation)
            for (m, v), X in zip(smoothed, crosses, strict=True):
                gain = np.linalg.solve(total, H @ X.T).T
                m += gain @ innovation
                v -= np.sum(gain @ total * gain, axis=1)
                X -= gain @ (H @ P)
            gain = np.linalg.solve(total, H @ P).T
            left = np.eye(len(P)) - gain @ H
            mean, P = mean + gain @ innovation, left @ P @ left.T + gain @ noise @ gain.T
        filtered.append(np.array([mean, np.diag(P)]))
        smoothed.append(filtered[-1].copy())
        crosses.append(P.copy())

    def result(states):
        means, variances = np.swapaxes(states, 0, 1)
        return SimpleNamespace(means=means, variances=variances, loglik=loglik, P=P)

    return result(filtered), result(smoothed)


def assert_estimates(estimates, truth, tolerance=1e-8):
    assert_close(estimates.means, truth.means, tolerance)
    assert_close(estimates.variances, truth.variances, tolerance)
    assert_close(estimates.loglik, truth.loglik, tolerance)


def discretized(A, Q, B, h):
    """F, Q and B over the time h, by Van Loan's exponentials on steps that are short enough."""
    d, steps = len(A), int(np.linalg.norm(A, 2) * h) + 1
    flow = scipy.linalg.expm(np.block([[A, Q], [0 * A, -A.T]]) * h / steps)
    F, noise = flow[:d, :d], np.zeros((d, d))
    for _ in range(steps):
        noise = F @ noise @ F.T + flow[:d, d:] @ F.T
    forced = scipy.linalg.expm(np.block([[A, B], [np.zeros((B.shape[1], d + B.shape[1]))]]) * h)
    return forced[:d, :d], noise, forced[:d, d:]
