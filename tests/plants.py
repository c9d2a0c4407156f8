"""Control problems, and the dense truth about a regulator."""

import warnings

import numpy as np
import scipy.linalg
import scipy.sparse as sp

import lrpd
from problems.twins import curvature


def chain(masses, damping, stiffness=1.0):
    """Masses on springs, with a force at each end. The whole chain is free to drift."""
    stretch, eye = np.diff(np.eye(masses), axis=0), np.eye(masses)
    A = np.block([[0 * eye, eye], [-stiffness * stretch.T @ stretch, -damping * eye]])
    return sp.csr_array(A), np.eye(2 * masses)[:, [masses, -1]] * stiffness


def rod(cells, growth=0.0, flow=0.0):
    """Heat that diffuses, grows and is carried along."""
    slope = sp.diags_array([1.0, -1.0], offsets=[-1, 1], shape=(cells, cells))
    return sp.csr_array(100.0 * curvature(cells) + growth * sp.eye_array(cells) + flow * slope)


def random_system(rng, discrete, stable):
    """A sparse A that may oscillate, a C, and the factor of a Q. Half of them are large."""
    dim = rng.integers(2, 30) if rng.random() < 0.5 else rng.integers(257, 280)
    A = sp.diags_array(list(rng.normal(size=(3, dim))), offsets=[-1, 0, 1], shape=(dim, dim))
    poles, margin = np.linalg.eigvals(A.toarray()), rng.uniform(0.03, 0.3) if stable else -0.03
    if discrete:
        A = A * (1.0 - margin) / np.abs(poles).max()
    else:
        A = A - (poles.real.max() + margin) * sp.eye_array(dim)
    sensors, inputs = rng.integers(1, 4, 2)
    return sp.csr_array(A), rng.normal(size=(sensors, dim)), rng.normal(size=(dim, inputs))


def solver(discrete):
    return lrpd.dlqr if discrete else lrpd.lqr


def honestly(solve, *arguments, rtol=1e-8, **options):
    """The result, which must have come with a warning exactly if its residual is above rtol."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "the residual is", lrpd.AccuracyWarning)
        result = solve(*arguments, rtol=rtol, **options)
    assert len(caught) == (result.residual > rtol)
    return result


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
