"""What variational inference returns."""

from __future__ import annotations

from dataclasses import dataclass, field

from .._types import Array
from ..covariance.gaussian import Gaussian


@dataclass(frozen=True, eq=False)
class FitStats:
    """The course of a run."""

    steps: int
    """Steps accepted."""
    rejections: int
    """Steps that failed, as on a gradient that is not finite, and were shortened."""
    gradients: int
    """Points at which `grad` was evaluated."""
    hessian_products: int
    """Vectors that `hvp` was applied to."""
    elbo: float | None
    """E[−V/ε] plus the entropy, a lower bound on log ∫ exp(−V/ε). None without `potential`."""
    elbo_error: float | None
    """The standard error of `elbo`."""
    history: Array = field(repr=False)
    """The KL divergence, in nats, that a full step promised to remove, sampling noise included."""
    history_steps: Array = field(repr=False)
    """The steps at which `history` was measured: all of them, unless the method is "stein"."""
    pareto_k: float | None = None
    """Pareto's k of the ratios of the target to the fit. Above 0.7, the fit misses mass that
    matters. None without `potential`, and in a file from before format version 4."""


@dataclass(frozen=True, eq=False)
class Fit:
    """The result of `fit_gaussian`."""

    gaussian: Gaussian
    """The approximation, in the form and rank of `initial`. Without convergence, the best one."""
    converged: bool
    """Whether the run reached a stationary point. It says nothing of how Gaussian the target is."""
    stats: FitStats
    """The course of the run."""

    @property
    def __rows__(self) -> int:
        return self.gaussian.cov.dim
