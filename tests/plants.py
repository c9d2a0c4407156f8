"""Control problems, and the dense truth about a regulator."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

import lrpd
from twins import curvature


def chain(masses, damping, stiffness=1.0):
    """Masses on springs, with a force at each end. The whole chain is free to drift."""
    stretch, eye = np.diff(np.eye(masses), axis=0), np.eye(masses)
    A = np.block([[0 * eye, eye], [-stiffness * stretch.T @ stretch, -damping * eye]])
    return sp.csr_array(A), np.eye(2 * masses)[:, [masses, -1]] * stiffness


def rod(cells, growth=0.0, flow=0.0):
    """Heat that diffuses, grows and is carried along."""
    slope = sp.diags_array([1.0, -1.0], offsets=[-1, 1], shape=(cells, cells))
    return sp.csr_array(100.0 * curvature(cells) + growth * sp.eye_array(cells) + flow * slope)


def solver(discrete):
    return lrpd.dlqr if discrete else lrpd.lqr


def solution(discrete, A, B, Q, R, **more):
    solve = scipy.linalg.solve_discrete_are if discrete else scipy.linalg.solve_continuous_are
    return solve(A, B, Q, R, **more)


def gain(discrete, A, B, R, X, S=0.0, E=None):
    if discrete:
        return np.linalg.solve(R + B.T @ X @ B, B.T @ X @ A + np.transpose(S))
    return np.linalg.solve(R, B.T @ (X if E is None else X @ E) + np.transpose(S))


def residual(discrete, A, B, Q, R, X, S=0.0, E=None):
    K, XE = gain(discrete, A, B, R, X, S, E), X if E is None else X @ E
    drift, weight = (A.T @ X @ A - X, R + B.T @ X @ B) if discrete else (A.T @ XE + XE.T @ A, R)
    return np.linalg.norm(drift + Q - K.T @ weight @ K) / np.linalg.norm(Q)


def worst_pole(discrete, A, B, K, E=None):
    poles = np.linalg.eigvals(A - B @ K if E is None else np.linalg.solve(E, A - B @ K))
    pole = poles[np.argmax(np.abs(poles) if discrete else poles.real)]
    return complex(pole.real, abs(pole.imag))
