"""Work for the child processes, large enough to be split among threads."""

import hashlib
import os

import numpy as np

import lrpd
from lrpd._kernels import kernels

DIM, RANK = 20_000, 8


def problem(seed=0):
    rng = np.random.default_rng(seed)
    P = lrpd.FA.from_factor(rng.standard_normal((DIM, RANK)) / 100, rng.uniform(1, 2, DIM))
    return P, rng.standard_normal((DIM, 40))


def digest(*arrays):
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()


def projection(P, G):
    tangent = P.project(lrpd.Gram(G))
    return digest(tangent.dU, tangent.dR, tangent.dpsi)


def fingerprint(seed=0):
    """Changes with any bit of a projection."""
    return projection(*problem(seed))


def riccati(model, P, seed):
    """Changes with any bit of an integration, a solve or a seeded sample."""
    final = lrpd.solve_riccati(model, P, (0, 2e-4), method="euler", dt=1e-4).final
    samples = lrpd.Gaussian(np.zeros(DIM), final).sample(2, rng=seed)
    return digest(final.U, final.R, final.psi, P.solve(samples.T))


def allowed_threads():
    return kernels.build_info()["threads"]


def live_threads():
    return len(os.listdir("/proc/self/task"))
