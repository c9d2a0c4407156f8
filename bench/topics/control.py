"""Regulators and Gramians, against dense solutions and beside pyMOR (pip install pymor)."""

from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

import lrpd
from measuring.errors import distance
from measuring.isolation import peak_bytes
from measuring.tables import table
from measuring.timing import after_pause, timed
from problems import public
from problems.twins import three_chains


def regulators(data: Path) -> None:
    """A jet engine and a steel rail over a finite horizon, against dense solutions."""
    row, (A, B, C) = table("plant", "error:.0e", "seconds:.2f"), public.jet_engine(data)
    truth = scipy.linalg.solve_continuous_are(A, B, C.T @ C, np.eye(3))
    X = lrpd.lqr(A, B, lrpd.Gram(C.T), 1.0, lrpd.PPCA.identity(30, 30, rng=0)).costs[0]
    row("jet engine, full rank", distance(X.to_dense(), truth))

    E, A, B, C = public.rail(data, 371)
    inverse = np.linalg.inv(E.T.toarray())
    L, drift = inverse @ C.T, inverse @ A.T
    gain = sp.csr_array(B @ B.T).toarray()
    flow = scipy.linalg.expm(np.block([[drift, L @ L.T / 1e12], [1e12 * gain, -drift.T]]))
    truth = 0.01 * L @ L.T / 1e12
    for _ in range(100):
        top, bottom = np.split(flow[:, :371] @ truth + flow[:, 371:], 2)
        truth = np.linalg.solve(bottom.T, top.T)
        truth = (truth + truth.T) / 2
    last = lrpd.LowRank.from_factor(np.pad(0.1 * L, ((0, 0), (0, 24))))
    solve = partial(lrpd.lqr, A, B, lrpd.Gram(C.T), 1.0, last, E=E, times=(0, 100), rtol=1e-5)
    regulator, seconds = timed(solve)
    row("rail, rank 30, rtol=1e-5", distance(regulator.costs[0].to_dense(), 1e12 * truth), seconds)


def residual(A: Any, E: Any, B: np.ndarray, C: np.ndarray, Z: np.ndarray) -> float:
    """Of X = Z Zᵀ, over the norm of CᵀC, by a QR factorisation that owes nothing to lrpd."""
    mass = Z if E is None else E.T @ Z
    T = np.linalg.qr(np.hstack([mass, A.T @ Z, C.T]), mode="r")
    mass, moved, outputs = np.split(T, [Z.shape[1], 2 * Z.shape[1]], axis=1)
    gain = mass @ (Z.T @ B)
    left = moved @ mass.T + mass @ moved.T + outputs @ outputs.T - gain @ gain.T
    return np.linalg.norm(left) / np.linalg.norm(C @ C.T)


def beside_pymor(
    title: str, A: Any, E: Any, B: Any, C: np.ndarray, rtol: float, rounds: int
) -> None:
    """A regulator beside RADI, or without B the observability Gramian beside ADI."""
    from pymor.core.logger import set_log_levels
    from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
    from pymor.solvers.matrix_equations.equations import LyapunovEquation, RiccatiEquation
    from pymor.solvers.matrix_equations.radi import RADIRiccatiSolver

    def ours() -> Any:
        if B is None:
            return lrpd.steady_state(lrpd.ContinuousModel(A.T, lrpd.Gram(C.T), E=E.T), rtol=rtol)
        return lrpd.lqr(A, B, lrpd.Gram(C.T), 1.0, E=E, rtol=rtol).costs[0]

    def theirs() -> np.ndarray:
        if B is None:
            equation = LyapunovEquation.from_matrices(A, E, C, trans=True)
            with suppress(RuntimeError):  # it finds no first shift, and RADI has to serve
                return equation.solve_lr(ADILyapunovSolver(adi_tol=rtol)).to_numpy()
        equation = RiccatiEquation.from_matrices(A, E, inputs, C, trans=True)
        return equation.solve_lr(RADIRiccatiSolver(radi_tol=rtol)).to_numpy()

    set_log_levels({"pymor": "ERROR"})
    seconds, peak, inputs = np.empty((rounds, 2)), 0.0, 0.0 * C.T if B is None else B
    for turn in seconds:
        X, turn[0] = after_pause(ours, 0.2)
        peak = peak or peak_bytes() / 1e9
        Z, turn[1] = after_pause(theirs, 0.2)
    (own, peer), L = np.median(seconds, axis=0), X.to_factor()[0]
    columns = "solver", "seconds", "rank", "residual:.1e", "times as fast:.1f", "GB:.2f"
    row = table(*columns, title=title)
    row("lrpd", own, L.shape[1], residual(A, E, inputs, C, L), peer / own, peak)
    row("pyMOR", peer, Z.shape[1], residual(A, E, inputs, C, Z))


def chains() -> None:
    """A regulator and both Gramians of three damped chains, d = 3,002, beside pyMOR."""
    E, A, B, C = three_chains(500, 2.0, 5.0)
    beside_pymor("regulator", A, E, B, C, 1e-10, rounds=5)
    beside_pymor("controllability Gramian", A.T, E.T, None, B.T, 1e-8, rounds=5)
    beside_pymor("observability Gramian", A, E, None, C, 1e-8, rounds=5)


def rail(data: Path) -> None:
    """The regulator of a steel rail, d = 1,357, beside pyMOR."""
    E, A, B, C = public.rail(data, 1357)
    B, C = (sp.csr_array(X, dtype=float).toarray() for X in (B, C))
    beside_pymor("regulator", A, E, B, C, 1e-10, rounds=7)


def plate(side: int = 500) -> None:
    """The regulator of a plate with five heaters and five thermometers, beside pyMOR."""
    x, y = np.indices((side, side)).reshape(2, -1) / side

    def patches(height: float) -> np.ndarray:
        near = np.abs(x - np.linspace(0.1, 0.9, 5)[:, None]) < 0.05
        return 1.0 * (near & (np.abs(y - height) < 0.05))

    thermometers = patches(0.7)
    C = 100.0 * thermometers / thermometers.sum(axis=1, keepdims=True)
    A = sp.csc_array(lrpd.problems.heat((side, side)).A)
    beside_pymor("regulator", A, None, patches(0.25).T, C, 1e-8, rounds=1)
