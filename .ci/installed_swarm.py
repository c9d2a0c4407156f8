"""Checks an installed lrpd: its files, and the swarm in each form against the dense solution."""

import argparse
import sys
from pathlib import Path

import numpy as np
import scipy
from scipy.integrate import solve_ivp

import lrpd
from lrpd._kernels import kernels

DIM, RANK, END = 60, 15, 4.0


def swarm_errors() -> list[float]:
    model = lrpd.problems.swarm(DIM)
    U, R = lrpd.PPCA.identity(DIM, RANK, rng=0).U, 2 * np.eye(RANK)
    S, Q = (model.C.T @ model.C).toarray() / model.N, np.diag(model.Q)

    def rate(t: float, flat: np.ndarray) -> np.ndarray:
        P = flat.reshape(DIM, DIM)
        return (Q - P @ S @ P).ravel()

    exact = solve_ivp(rate, (0, END), (U @ R @ U.T).ravel(), rtol=1e-6).y[:, -1].reshape(DIM, DIM)
    errors = []
    for P0 in (lrpd.FA(U, R, 0), lrpd.PPCA(U, R, 0), lrpd.LowRank(U, R)):
        P = lrpd.solve_riccati(model, P0, (0, END), method="euler", dt=0.02).final
        errors.append(float(np.linalg.norm(P.to_dense() - exact) / np.linalg.norm(exact)))
    return errors


def require(condition: bool, complaint: str) -> None:
    if not condition:
        sys.exit(f"failed: {complaint}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("expected", nargs="*", help="facts of the build, such as simd=avx2")
    parser.add_argument("--bundled", action="store_true", help="libgomp must be the wheel's own")
    options = parser.parse_args()

    print(f"Python {sys.version.split()[0]}, NumPy {np.__version__}, SciPy {scipy.__version__}")
    lrpd.show_config()
    package = Path(lrpd.__file__).resolve().parent
    require(package.is_relative_to(Path(sys.prefix).resolve()), f"lrpd comes from {package}")
    for name in ("py.typed", "_kernels/_baseline.pyi"):
        require((package / name).exists(), f"{name} is not installed")
    for fact in options.expected:
        key, value = fact.split("=")
        found = str(kernels.build_info()[key])
        require(found.startswith(value), f"{key} is {found}, not {value}")
    if options.bundled:
        maps = Path("/proc/self/maps").read_text().split()
        runtimes = {Path(word).parent.name for word in maps if "libgomp" in word}
        require(runtimes == {"lrpd.libs"}, f"libgomp was loaded from {runtimes}")

    fa, ppca, low_rank = swarm_errors()
    print(f"swarm errors: FA {fa:.4f}, PPCA {ppca:.4f}, low rank {low_rank:.4f}")
    require(fa < ppca < low_rank and fa < 0.25, "the swarm is too far from the dense solution")


if __name__ == "__main__":
    main()
