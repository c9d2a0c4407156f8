"""Objects of PyTorch, NumPyro, scikit-learn and python-control. None of them is a dependency."""

from __future__ import annotations

from importlib import import_module
from typing import Any

import numpy as np

from ._errors import warn_of_input
from ._types import Array, MatrixLike
from .arguments import checks
from .arguments.labels import Coordinate, Labels
from .covariance.base import Covariance
from .covariance.conversion import factors_of, spectrum_of
from .covariance.factor_analysis import FA
from .covariance.gaussian import Gaussian, labels_of_states, with_labels
from .covariance.spectral import PPCA
from .linalg.precision import LOOSE_ROUNDING
from .models.model import ContinuousModel, DiscreteModel
from .processes.boundary import serial

__all__ = [
    "from_control",
    "from_numpyro",
    "from_sklearn",
    "from_torch",
    "to_numpyro",
    "to_sklearn",
    "to_torch",
]


def to_torch(gaussian: Gaussian | Covariance) -> Any:
    """Convert a Gaussian to PyTorch's low-rank normal distribution.

    Parameters
    ----------
    gaussian : Gaussian or Covariance
        What to convert. A covariance gets a zero mean.

    Returns
    -------
    torch.distributions.LowRankMultivariateNormal
        In float64.

    Raises
    ------
    ValueError
        If the covariance is not L Lᵀ + diag(v) with v > 0.

    Examples
    --------
    >>> import numpy as np
    >>> import lrpd
    >>> P = lrpd.FA.from_factor(np.ones((5, 1)), 0.5)
    >>> tuple(lrpd.interop.to_torch(P).event_shape)
    (5,)
    """
    torch = import_module("torch")
    parts = map(torch.tensor, _parts(gaussian, "PyTorch"))
    return torch.distributions.LowRankMultivariateNormal(*parts)


def to_numpyro(gaussian: Gaussian | Covariance) -> Any:
    """Convert a Gaussian to NumPyro's low-rank normal distribution.

    Parameters
    ----------
    gaussian : Gaussian or Covariance
        What to convert. A covariance gets a zero mean.

    Returns
    -------
    numpyro.distributions.LowRankMultivariateNormal
        In JAX's default precision.

    Raises
    ------
    ValueError
        If the covariance is not L Lᵀ + diag(v) with v > 0.

    Examples
    --------
    >>> import numpy as np
    >>> import lrpd
    >>> P = lrpd.FA.from_factor(np.ones((5, 1)), 0.5)
    >>> tuple(lrpd.interop.to_numpyro(P).event_shape)
    (5,)
    """
    parts = map(import_module("jax.numpy").asarray, _parts(gaussian, "NumPyro"))
    return import_module("numpyro.distributions").LowRankMultivariateNormal(*parts)


def from_torch(distribution: Any) -> Gaussian:
    """Convert PyTorch's low-rank normal distribution to a Gaussian.

    Parameters
    ----------
    distribution : torch.distributions.LowRankMultivariateNormal
        It must have no batch axes.

    Returns
    -------
    Gaussian
        In the FA form.

    Examples
    --------
    >>> import lrpd
    >>> import torch
    >>> from torch.distributions import LowRankMultivariateNormal
    >>> normal = LowRankMultivariateNormal(torch.zeros(5), torch.ones(5, 1), torch.ones(5))
    >>> lrpd.interop.from_torch(normal).cov.shape
    (5, 5)
    """
    if not all(hasattr(distribution, name) for name in ("loc", "cov_factor", "cov_diag")):
        raise TypeError(
            f"distribution must be a LowRankMultivariateNormal, not {type(distribution).__name__}"
        )
    if batch := tuple(distribution.batch_shape):
        raise ValueError(f"distribution has the batch shape {batch}; convert one member at a time")
    cov = FA.from_factor(distribution.cov_factor, distribution.cov_diag)
    return Gaussian(distribution.loc, cov)


def from_numpyro(distribution: Any) -> Gaussian:
    """Convert NumPyro's low-rank normal distribution to a Gaussian.

    Parameters
    ----------
    distribution : numpyro.distributions.LowRankMultivariateNormal
        It must have no batch axes.

    Returns
    -------
    Gaussian
        In the FA form.

    Examples
    --------
    >>> import numpy as np
    >>> import lrpd
    >>> import jax.numpy as jnp
    >>> from numpyro.distributions import LowRankMultivariateNormal
    >>> normal = LowRankMultivariateNormal(jnp.zeros(5), jnp.ones((5, 1)), jnp.ones(5))
    >>> lrpd.interop.from_numpyro(normal).cov.shape
    (5, 5)
    """
    return from_torch(distribution)


def from_sklearn(estimator: Any) -> Gaussian:
    """Convert a fitted scikit-learn decomposition to a Gaussian.

    Parameters
    ----------
    estimator : PCA or FactorAnalysis
        Its feature names label the mean.

    Returns
    -------
    Gaussian
        In the PPCA form for a `PCA`, and in the FA form for a `FactorAnalysis`.

    Examples
    --------
    >>> import numpy as np
    >>> import lrpd
    >>> from sklearn.decomposition import PCA
    >>> X = np.random.default_rng(0).standard_normal((30, 5))
    >>> lrpd.interop.from_sklearn(PCA(2).fit(X)).cov.U.shape
    (5, 2)
    """
    if not all(hasattr(estimator, name) for name in ("components_", "noise_variance_", "mean_")):
        raise TypeError(f"estimator must be a fitted PCA or FactorAnalysis, not {estimator!r}")
    directions, noise = estimator.components_.T, estimator.noise_variance_
    cov: Covariance
    if hasattr(estimator, "explained_variance_"):
        cov = PPCA(directions, estimator.explained_variance_, max(noise, 0.0))
    else:
        cov = FA.from_factor(directions, noise)
    gaussian = Gaussian(estimator.mean_, cov)
    if (names := getattr(estimator, "feature_names_in_", None)) is None:
        return gaussian
    key = Coordinate(None, (0,), np.array(names, object))
    return with_labels(gaussian, Labels((None,), (len(names),), (key,)))


def to_sklearn(gaussian: Gaussian | Covariance) -> Any:
    """Convert a Gaussian to a fitted scikit-learn decomposition.

    Parameters
    ----------
    gaussian : Gaussian or Covariance
        What to convert. A covariance gets a zero mean.

    Returns
    -------
    FactorAnalysis or PCA
        The first for the FA form, and the second for the others. Labels of the mean that are all
        text become its feature names.

    Raises
    ------
    ValueError
        If `to_factor` refuses the covariance, or if an `FA` has zeros in `psi`.

    Examples
    --------
    >>> import numpy as np
    >>> import lrpd
    >>> P = lrpd.FA.from_factor(np.ones((5, 1)), 0.5)
    >>> lrpd.interop.to_sklearn(P).components_.shape
    (1, 5)
    """
    decomposition = import_module("sklearn.decomposition")
    gaussian = _as_gaussian(gaussian)
    P = gaussian.cov
    if isinstance(P, FA):
        estimator = decomposition.FactorAnalysis(P.rank)
        _, factor, estimator.noise_variance_ = _parts(gaussian, "FactorAnalysis")
        estimator.components_ = factor.T
    else:
        P.to_factor()  # PCA would raise a variance below s to s, in silence
        values, vectors = spectrum_of(P)
        noise = factors_of(P).D.mean() if P.rank < P.dim else 0.0
        # PCA divides by their difference.
        values = np.maximum(values, (1.0 + LOOSE_ROUNDING) * noise)
        estimator = decomposition.PCA(P.rank)
        estimator.components_, estimator.n_components_ = (P.U @ vectors[:, ::-1]).T, P.rank
        estimator.explained_variance_ = values[::-1]
        estimator.explained_variance_ratio_ = values[::-1] / (P.trace() or 1.0)
        estimator.noise_variance_ = noise
    estimator.mean_, estimator.n_features_in_ = gaussian.mean.copy(), P.dim
    if (labels := labels_of_states(gaussian)) and (names := labels.feature_names) is not None:
        estimator.feature_names_in_ = names
    return estimator


def from_control(
    system: Any, Q: MatrixLike = 0.0, N: MatrixLike = 1.0
) -> ContinuousModel | DiscreteModel:
    """Convert a `StateSpace` of python-control or `scipy.signal` to a model.

    Parameters
    ----------
    system : StateSpace
        The matrices A, B and C.
    Q : (d, d) matrix, default 0.0
        The noise of the states, so pass `Gram(system.B)` for noise on the inputs.
    N : (k, k) matrix, default 1.0
        The noise of the observations.

    Returns
    -------
    ContinuousModel or DiscreteModel
        It is discrete if the system has a time step.

    Warns
    -----
    UserWarning
        If D is not zero, as a model has no feedthrough.

    Examples
    --------
    >>> import lrpd
    >>> from scipy.signal import StateSpace
    >>> system = StateSpace([[0.5]], [[1.0]], [[1.0]], [[0.0]], dt=0.1)
    >>> lrpd.interop.from_control(system, Q=0.1).discrete
    True
    """
    if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        raise TypeError(
            f"system must be a StateSpace, not {type(system).__name__}; convert it by "
            "control.ss(system) or system.to_ss()"
        )
    A, B, C, D = (checks.real_array(getattr(system, name), f"system.{name}") for name in "ABCD")
    if not A.size:
        raise ValueError("system has no states; give one with dynamics")
    if D.any():
        warn_of_input("system has a feedthrough D, which the model lacks; subtract D u from y")
    kind = DiscreteModel if system.dt else ContinuousModel
    return kind(A, Q, C if C.size else None, N, B=B if B.size else None)


def _as_gaussian(value: Gaussian | Covariance) -> Gaussian:
    checks.instance(value, "gaussian", (Gaussian, Covariance), "a Gaussian or a covariance")
    serial(value.__rows__ or 0, "a conversion to another library")
    return value if isinstance(value, Gaussian) else Gaussian(0.0, value)


def _parts(value: Gaussian | Covariance, library: str) -> tuple[Array, Array, Array]:
    gaussian = _as_gaussian(value)
    factor, diagonal = gaussian.cov.to_factor()
    if not np.all(diagonal > 0.0):
        raise ValueError(
            f"{library} needs a positive diagonal part, but that of {gaussian.cov!r} has zeros; "
            "add a small variance to it"
        )
    return gaussian.mean.copy(), factor, diagonal
