"""How far a result lies from the truth, or from a peer's."""

from typing import Any

import numpy as np

import lrpd


def distance(matrix: np.ndarray, truth: np.ndarray) -> float:
    return np.linalg.norm(matrix - truth) / np.linalg.norm(truth)


def difference(ours: Any, theirs: Any) -> float:
    """The largest relative difference between the parts of two results."""
    if isinstance(ours, tuple):
        return float(np.max([difference(*pair) for pair in zip(ours, theirs, strict=True)]))
    return float(np.abs(ours - theirs).max() / np.abs(theirs).max())


def in_deviations(gaussian: lrpd.Gaussian, *samples: np.ndarray) -> float:
    """The log-density of a true draw has a known mean, and a variance of d / 2."""
    apart = max(np.abs(gaussian.logpdf(z) + gaussian.entropy()).max() for z in samples)
    return float(apart / (gaussian.cov.dim / 2) ** 0.5)
