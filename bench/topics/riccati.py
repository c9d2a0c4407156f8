"""The accuracy of the Riccati solvers against dense solutions, and what it costs."""

from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import lrpd
from measuring.errors import distance
from measuring.tables import table
from measuring.timing import after_pause, timed


def dense_swarm(model: lrpd.ContinuousModel, P0: np.ndarray, rtol: float) -> np.ndarray:
    S, Q = (model.C.T @ model.C) / model.N, np.diag(model.Q)

    def rate(t: float, flat: np.ndarray) -> np.ndarray:
        P = flat.reshape(P0.shape)
        return (Q - P @ (S @ P)).ravel()

    return solve_ivp(rate, (0, 10), P0.ravel(), t_eval=[10], rtol=rtol).y.reshape(P0.shape)


def swarm(plot: Path = Path("riccati_accuracy.png")) -> None:
    """Error against time on the swarm, for both methods and for dense `solve_ivp`."""
    from matplotlib.figure import Figure

    cases = ((200, 8), (200, 50), (1000, 8))
    methods = {
        "auto": [{"rtol": 1e-2}, {"rtol": 1e-3}],
        "euler": [{"dt": 0.05}, {"dt": 0.01}],
    }
    row = table("d", "p", "method", "options", "error:.3f", "steps", "seconds:.2f")
    figure = Figure(figsize=(13, 4), layout="constrained")
    axes = figure.subplots(1, len(cases), sharey=True)
    for ax, (dim, rank) in zip(axes, cases, strict=True):
        model, U = lrpd.problems.swarm(dim), lrpd.PPCA.identity(dim, rank, rng=0).U
        truth = dense_swarm(model, 2 * U @ U.T, 1e-6)
        dense, seconds = timed(dense_swarm, model, 2 * U @ U.T, 1e-3)
        ax.plot(seconds, distance(dense, truth), "k*", label="dense solve_ivp")
        row(dim, rank, "dense", None, f"{distance(dense, truth):.0e}", None, seconds)
        for colour, P0 in enumerate((lrpd.LowRank(U, 2), lrpd.PPCA(U, 2, 0), lrpd.FA(U, 2, 0))):
            for (method, settings), style in zip(methods.items(), ("o-", "s--"), strict=True):
                points, name = [], f"{type(P0).__name__} {method}"
                for options in settings:
                    solve = partial(lrpd.solve_riccati, model, P0, (0, 10), check=False)
                    run, seconds = timed(solve, method=method, **options)
                    points.append((seconds, error := distance(run.final.to_dense(), truth)))
                    row(dim, rank, name, str(options), error, run.stats.steps, seconds)
                ax.plot(*np.transpose(points), style, color=f"C{colour}", label=name)
        ax.set(title=f"d = {dim}, p = {rank}", xlabel="seconds", xscale="log")
    axes[0].set_ylabel("relative error at t = 10")
    axes[-1].legend(fontsize="small")
    figure.savefig(plot, dpi=110)


def heat(side: int = 500, rank: int = 10) -> None:
    """The 2-D heat equation with 250,000 states, against the variances of its modes."""
    model = lrpd.problems.heat((side, side))
    row = table("form", "steps", "factorisations", "seconds", "error of the leading variances:.0e")
    for form in (lrpd.PPCA, lrpd.FA):
        P0 = form.identity(side**2, rank, rng=0)
        run, seconds = timed(lrpd.solve_riccati, model, P0, (0, 1), check=False)
        # Three sensors among so many cells change little, so the sines are nearly exact modes.
        decay = 0.2 * (side + 1) ** 2 * (1 - np.cos(np.pi * np.arange(1, side + 1) / (side + 1)))
        rates = 2 * np.sort(np.add.outer(decay, decay), axis=None)[:rank]
        unobserved = np.exp(-rates) - np.expm1(-rates) / rates
        found = np.linalg.eigvalsh(run.final.U.T @ (run.final @ run.final.U))[::-1]
        counts = run.stats.steps, run.stats.factorizations
        row(form.__name__, *counts, seconds, distance(found, unobserved))


def steady_swarm() -> None:
    """A swarm's steady state, against the least error of its form and rank."""
    row = table("d", "form", "rank", "× least error:.3f", "seconds:.2f")
    for dim in (200, 1000):
        rng, agents = np.random.default_rng(0), dim // 2
        links = np.eye(agents)  # the first has the fix, and each other sees an earlier one
        links[np.arange(1, agents), rng.integers(0, np.arange(1, agents))] = -1.0
        C, q = np.kron(links, np.eye(2)), rng.uniform(0.1, 1.9, dim)
        # With A = 0 the solution is Q^½ (Q^½ S Q^½)^−½ Q^½.
        values, vectors = np.linalg.eigh((C * q**0.5).T @ (C * q**0.5) / 2.0)
        root = q[:, None] ** 0.5 * vectors / values**0.25
        truth, model = root @ root.T, lrpd.ContinuousModel(Q=q, C=sp.csr_array(C), N=2.0)
        for form in (lrpd.PPCA, lrpd.FA):
            for rank in (8, 50):
                start = form.identity(dim, rank, rng=0)
                P, seconds = after_pause(partial(lrpd.steady_state, model, start), 0.2)
                ours, best = (
                    np.linalg.norm(X.to_dense() - truth) for X in (P, form.approximate(truth, rank))
                )
                row(dim, form.__name__, rank, ours / best, seconds)
