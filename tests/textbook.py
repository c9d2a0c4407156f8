"""Riccati equations of 80 states that a low rank finds hard, with their dense solutions."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

import lrpd
import reference

D = 80
EYE, HALF = sp.eye_array(D, format="csr"), sp.eye_array(D // 2)


class Problem(NamedTuple):
    A: Any
    Q: Any
    C: Any
    N: float
    end: float
    prior: float = 1.0

    def solve(self, form, rank, **options):
        P0 = form.identity(D, rank, self.prior, rng=0)
        model = lrpd.ContinuousModel(self.A, self.Q, self.C, self.N)
        return lrpd.solve_riccati(model, P0, (0, self.end), **options)


def stencil(*weights, size=D):
    return sp.diags_array(np.array(weights, float), offsets=[-1, 0, 1], shape=(size, size)).tocsr()


def sensors(count):
    """Of states with even indices, which in a mechanical model are positions."""
    return EYE[2 * (np.arange(1, count + 1) * D // (2 * count + 2))]


SPRINGS = stencil(-1, 2, -1, size=D // 2)


def masses(stiffness, friction, end, C, prior=1.0):
    forces = sp.kron(stiffness, [[0, 0], [1, 0]]) + sp.kron(friction, [[0, 0], [0, 1]])
    A = sp.csr_array(sp.kron(HALF, [[0, 1], [0, 0]]) - forces)
    return Problem(A, np.arange(D) % 2.0, C, 0.1, end, prior)


def in_other_units(problem, decades):
    units = 10 ** np.random.default_rng(1).uniform(-decades, decades, D)
    inverse = sp.diags_array(1 / units)
    A = sp.diags_array(units) @ problem.A @ inverse
    return problem._replace(A=A.tocsr(), Q=problem.Q * units**2, C=(problem.C @ inverse).tocsr())


def _problems():
    rng, ones, diffusion = np.random.default_rng(1), np.ones(D), stencil(1, -2, 1)
    bumps = np.exp(-400 * (np.linspace(0, 1, D)[:, None] - [0.2, 0.6]) ** 2)
    plume = 0.01 * D**2 * diffusion + D * stencil(0.25, 0, -0.25)
    swarm, own = lrpd.problems.swarm(D), sp.diags_array(rng.uniform(1, 9, D // 2))

    def swaying(t):
        return stencil(2 + 2 * np.sin(2 * t), -4.1, 2 - 2 * np.sin(2 * t))

    return {
        "heat": Problem(0.1 * D**2 * diffusion, ones, sensors(3), 0.1, 1),
        "transport": Problem(stencil(8, -8, 0), ones, sensors(5), 0.1, 5),
        "wave": masses(16 * SPRINGS, 0.05 * HALF, 3, sensors(4)),
        "chain": masses(SPRINGS, 0.1 * HALF, 10, sensors(5)),
        "oscillators": masses(own + SPRINGS / 2, 0.05 * HALF, 10, sensors(5)),
        "lyapunov": masses(SPRINGS + HALF / 10, 0.2 * HALF + SPRINGS / 10, 10, None, 0.0),
        "scaled_heat": in_other_units(Problem(diffusion - EYE / 10, ones, sensors(5), 0.1, 10), 1),
        "swarm": Problem(0 * EYE, swarm.Q, swarm.C, 2.0, 10),
        "two_sources": Problem(plume, lrpd.Gram(bumps), sensors(3), 0.01, 1, 0.0),
        "varying": Problem(swaying, ones, sensors(5), 0.1, 5),
        "diffuse": Problem(2 * diffusion, ones / 10, sensors(20), 0.1, 2, 1e4),
    }


PROBLEMS = _problems()


@cache
def solution(name):
    A, Q, C, N, end, prior = PROBLEMS[name]
    Q = np.diag(Q) if isinstance(Q, np.ndarray) else Q @ np.eye(D)
    S = 0 * Q if C is None else (C.T @ C).toarray() / N
    if callable(A):
        return reference.varying_riccati(prior * np.eye(D), A, lambda t: Q, lambda t: S, end)
    return reference.riccati(prior * np.eye(D), A.toarray(), Q, S, end)
