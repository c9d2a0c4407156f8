"""The Riccati equation of Pacific sea-surface temperature, in all three forms at rank 10."""

import argparse

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.integrate import solve_ivp

import lrpd
import sst

DECAY, RANK, END, DT = -0.16, 10, 2.0, 0.01


def dense_rate(P: np.ndarray, Q: np.ndarray) -> np.ndarray:
    return 2 * DECAY * P + Q - P[:, ::10] @ P[::10]


def dense_euler(P0: lrpd.Covariance, Q: np.ndarray) -> np.ndarray:
    """The paper's scheme again, on d × d matrices and without the package's kernels."""
    U, R, eye = P0.U, P0.R, np.eye(len(Q))
    s, psi = getattr(P0, "s", 0.0), getattr(P0, "psi", np.zeros(len(Q)))

    def matrix() -> np.ndarray:
        return U @ (R - s * np.eye(RANK)) @ U.T + np.diag(s + psi)

    for _ in range(round(END / DT)):
        H = dense_rate(matrix(), Q)
        HU, core = H @ U, R - s * np.eye(RANK)
        outside = np.diag(H) - np.sum((2 * HU - U @ (U.T @ HU)) * U, axis=1)  # diag(Π H Π)
        if isinstance(P0, lrpd.PPCA):
            s += DT * outside.sum() / (len(Q) - RANK)
        if isinstance(P0, lrpd.FA):
            dpsi = scipy.linalg.solve((eye - U @ U.T) ** 2, outside, assume_a="pos")
            psi, HU = psi + DT * dpsi, HU - dpsi[:, None] * U
        dR = U.T @ HU
        basis, triangle = np.linalg.qr(U + DT * (HU - U @ dR) @ np.linalg.inv(core))
        U, R = (
            basis * np.sign(np.diag(triangle)),
            R @ scipy.linalg.expm(DT * np.linalg.solve(R, dR)),
        )
    return matrix()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    sst.add_data_option(parser)
    parser.add_argument(
        "--check", action="store_true", help="also run Euler's scheme on dense matrices (minutes)"
    )
    options = parser.parse_args()
    G, q, _, _ = sst.load(options.data)
    dim, L = len(q), G[:, :RANK]
    psi = q + np.sum(G[:, RANK:] ** 2, axis=1)
    C = scipy.sparse.identity(dim, format="csr")[::10]
    model = lrpd.ContinuousModel(DECAY, lrpd.Gram(G) + lrpd.Diagonal(q), C, 1.0)

    Q = G @ G.T + np.diag(q)
    exact = solve_ivp(
        lambda t, P: dense_rate(P.reshape(dim, dim), Q).ravel(),
        (0, END),
        (L @ L.T + np.diag(psi)).ravel(),
        t_eval=[END],
        rtol=1e-5,
    ).y.reshape(dim, dim)

    def distance(P: lrpd.Covariance, truth: np.ndarray) -> float:
        return np.linalg.norm(P.to_dense() - truth) / np.linalg.norm(truth)

    print(f"d = {dim}, p = {RANK}: relative error at t = {END:g} against the dense solution")
    starts = (
        lrpd.LowRank.from_factor(L),
        lrpd.PPCA.from_factor(L, psi.mean()),
        lrpd.FA.from_factor(L, psi),
    )
    for P0 in starts:
        euler = lrpd.solve_riccati(model, P0, (0, END), method="euler", dt=DT).final
        auto = lrpd.solve_riccati(model, P0, (0, END), check=True)
        line = f"{type(P0).__name__:8} auto {distance(auto.final, exact):.4f}"
        line += f" (estimated {auto.error:.2f})"
        line += f"  Euler {distance(euler, exact):.4f}"
        if options.check:
            line += (
                f"  ({distance(euler, dense_euler(P0, Q)):.1e} from the scheme on dense matrices)"
            )
        print(line)


if __name__ == "__main__":
    main()
