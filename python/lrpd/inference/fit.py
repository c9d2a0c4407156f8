"""`fit_gaussian`, its result, and the diagnostics of a finished fit: the ELBO and Pareto's k."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy

from .._errors import IntegrationError, warn
from .._progress import progress_bar
from .._types import Array, Seed
from ..arguments import checks
from ..covariance.conversion import form_of
from ..covariance.gaussian import LOG_2PI, Gaussian, labels_of_states, with_labels
from ..linalg.precision import LEAST_SQUARE
from ..linalg.rows import reusing_memory
from ..processes.agreement import shared
from ..processes.boundary import asks_to_stop, collective
from ..riccati.stepping import Breakdown
from .controller import AutoController, FitController, FitStatus
from .expectations import affordable_pairs, draws
from .stein import SteinController
from .target import NotFinite, OutOfGradients, Target
from .whitened import Whitened

_ELBO_PAIRS = (16, 48, 192, 768)  # drawn in rounds, until the standard error is small enough
_ELBO_ERROR = 0.01  # nats

_EQUAL_RATIOS = 1e-6  # nats: importance ratios that differ by less are those of an exact fit
_TAIL_SHARE = 5  # at most one ratio in so many belongs to the tail
_PRIOR_K, _PRIOR_WEIGHT = 0.5, 10.0  # the weak prior on k of Vehtari and others
_GRID = 30  # the least number of grid points, also theirs

_ADVICE = {
    FitStatus.MAX_STEPS: "raise max_steps, or go on from fit.gaussian",
    FitStatus.MAX_GRADIENTS: "raise max_gradients",
    FitStatus.TOO_NOISY: (
        "its samples are too noisy, as when a few far points have huge gradients: "
        "tighten a vague prior, or soften a steep wall in V"
    ),
    FitStatus.NO_PROGRESS: (
        "it has stopped improving: check that exp(−V) has a finite integral, and rescale the "
        "variables or use FA if their variances differ widely"
    ),
}
_METHODS: dict[str, tuple[Any, dict[FitStatus, str]]] = {
    "auto": (AutoController, _ADVICE),
    "stein": (
        SteinController,
        _ADVICE
        | {FitStatus.MAX_STEPS: 'raise max_steps or samples, lower dt, or use method="auto"'},
    ),
}


@dataclass(frozen=True, eq=False)
class FitStats:
    """The course of a run."""

    steps: int
    """Steps accepted."""
    rejections: int
    """Steps and trials of a line search that failed, as on a gradient that is not finite."""
    gradients: int
    """Points at which `grad` was evaluated."""
    hessian_products: int
    """Vectors that `hvp` was applied to."""
    elbo: float | None
    """E[−V/ε] plus the entropy, a lower bound on log ∫ exp(−V/ε). None without `potential`."""
    elbo_error: float | None
    """The standard error of `elbo`."""
    history: Array = field(repr=False)
    """The KL divergence, in nats, that a full step promised to remove, sampling noise included.
    A step that completes an average has the estimated error of that average instead."""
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
    """Whether the last steps had almost nothing left to gain, as `stats.history` shows. With
    sampling noise that can be 0.003 d nats. It says nothing of how Gaussian the target is."""
    stats: FitStats
    """The course of the run."""

    @property
    def __rows__(self) -> int:
        return self.gaussian.cov.dim


@collective
def fit_gaussian(
    grad: Callable[[Array], Any],
    initial: Gaussian,
    *,
    hvp: Callable[[Array, Array], Any] | None = None,
    potential: Callable[[Array], Any] | None = None,
    vectorized: bool = False,
    epsilon: float = 1.0,
    method: str = "auto",
    samples: int | None = None,
    dt: float | None = None,
    max_steps: int | None = None,
    max_gradients: int | None = None,
    rng: Seed = None,
    callback: Callable[[int, Gaussian], object] | None = None,
    progress: bool = False,
) -> Fit:
    """Fit a Gaussian to the density exp(−V/ε), by variational inference.

    The result q minimises KL(q ‖ exp(−V/ε)), in the form and rank of `initial`. At full rank it is
    the stationary point of μ̇ = −E[∇V], Ṗ = 2εI − E[∇²V] P − P E[∇²V]. Time and memory are linear
    in d. If V is not convex, the minimum is a local one.

    Parameters
    ----------
    grad : callable
        x ↦ ∇V(x), from (d,) to (d,).
    initial : Gaussian
        Where to start, with a `PPCA`, `FA` or `BlockFA` covariance.
    hvp : callable, optional
        (x, v) ↦ ∇²V(x) v. Without it, or if its results prove erratic, differences of `grad` are
        used.
    potential : callable, optional
        x ↦ V(x). It serves only to report the ELBO and Pareto's k.
    vectorized : bool, default False
        Whether `grad` maps (n, d) to (n, d), `potential` maps (n, d) to (n,), and `hvp` takes one
        x and maps (m, d) to (m, d).
    epsilon : float, default 1.0
        The temperature ε.
    method : {"auto", "stein"}, default "auto"
        "auto" updates the diagonal, the low-rank part and the mean in turn. "stein" is the paper's
        sampled flow, which works only in low dimension.
    samples : int, optional
        The points for each product with E[∇²V]. "auto" starts from this many (4 by default) and
        adds more as needed; "stein" keeps to it (64 by default).
    dt : float, optional
        The time step. In "stein" it defaults to a quarter of the inverse of the largest curvature.
        If it is given in "auto", the mean and the variances take the fixed share 1 − exp(−dt) of
        each update, and the run never ends by averaging its steps.
    max_steps : int, optional
        The most steps to take: by default 500 in "auto", and 10,000 in "stein".
    max_gradients : int, optional
        The most gradients and Hessian products to evaluate, counted together. By default there is
        no limit.
    rng : int or numpy.random.Generator, optional
        The source of the samples. By default they differ from call to call.
    callback : callable, optional
        Called with the step number and the Gaussian. A true result ends the run.
    progress : bool, default False
        Whether to show a progress bar.

    Returns
    -------
    Fit
        The Gaussian, whether it converged, and the course of the run.

    Raises
    ------
    IntegrationError
        If `grad` or `hvp` keeps returning NaN or infinity, or if exp(−V) proves to have no finite
        integral. Its `partial` is the last good `Fit`.

    Warns
    -----
    AccuracyWarning
        If the run ends by itself without converging. It then returns the best fit that it has
        passed, or its average so far.

    Examples
    --------
    >>> import lrpd
    >>> initial = lrpd.Gaussian(0.0, lrpd.FA.identity(10, 2, rng=0))
    >>> fit = lrpd.fit_gaussian(lambda x: 4.0 * (x - 3.0), initial, rng=0)
    >>> q = fit.gaussian
    >>> round(float(q.mean[0]), 1), round(float(q.cov.diagonal()[0]), 2)
    (3.0, 0.25)
    """
    if not callable(grad):
        raise TypeError(f"grad must be a function, not {type(grad).__name__}")
    _require_density(initial)
    for function, name in ((hvp, "hvp"), (potential, "potential"), (callback, "callback")):
        checks.optional_function(function, name)
    budget = math.inf if max_gradients is None else checks.count(max_gradients, "max_gradients")
    epsilon = checks.positive(epsilon, "epsilon")
    target = Target(grad, hvp, potential, bool(vectorized), epsilon, budget, initial.cov.dim)
    generator = checks.generator(rng, initial.cov.dim)
    samples = None if samples is None else checks.count(samples, "samples")
    dt = None if dt is None else checks.positive(dt, "dt")
    if method not in tuple(_METHODS):
        raise ValueError(f'method must be "auto" or "stein", not {method!r}')
    kind, advice = _METHODS[method]
    limit = kind.default_steps if max_steps is None else checks.count(max_steps, "max_steps")
    if target.has_potential:
        with suppress(NotFinite):  # a wrong shape should not wait for the end of the run
            target.potentials(np.ones((2, 1)) * initial.mean)
    try:
        controller: FitController[Any] = kind(target, initial, samples, dt, generator)
    except OutOfGradients:
        raise ValueError(f"max_gradients={budget} is too few to begin with; raise it") from None

    def result(state: Any, converged: bool) -> Fit:
        stats = FitStats(
            steps=controller.steps,
            rejections=controller.rejections,
            gradients=target.evaluations["grad"],
            hessian_products=target.evaluations["hvp"],
            elbo=None,
            elbo_error=None,
            history=np.array(list(controller.history.values()), dtype=float),
            history_steps=np.array(list(controller.history), dtype=int),
        )
        q = with_labels(state.gaussian, labels_of_states(initial)) if stats.steps else initial
        return Fit(q, converged, stats)

    def after_step(status: FitStatus) -> bool:
        report(limit if status is FitStatus.CONVERGED else controller.steps)
        return callback is not None and asks_to_stop(
            initial.cov.dim, callback, controller.steps, controller.state.gaussian
        )

    with reusing_memory(), progress_bar(progress, "Inference", limit) as report:
        try:
            status = controller.run(limit, after_step)
        except Breakdown as cause:
            message = f"the fit stopped after {controller.steps} steps: {cause}"
            raise IntegrationError(message, result(controller.state, False)) from None
    state = controller.state
    if status in advice:
        state, reduction = controller.best.or_latest(state)
        left = f", with about {reduction:.2g} nats still to gain" if controller.history else ""
        warn(f"the fit has not converged after {controller.steps} steps{left}; {advice[status]}")
    fit = result(state, status is FitStatus.CONVERGED)
    return _with_diagnostics(fit, state.cov, target, generator) if target.has_potential else fit


def _require_density(initial: Gaussian) -> None:
    wanted = "a Gaussian, such as Gaussian(0.0, PPCA.identity(dim, rank))"
    checks.instance(initial, "initial", Gaussian, wanted)
    if not form_of(initial.cov).has_diagonal:
        raise TypeError(
            f"initial must have a PPCA or FA covariance, not {type(initial.cov).__name__}, which "
            "has no variance outside its rank; use PPCA(U, R, s) with s > 0"
        )


def _with_diagnostics(fit: Fit, cov: Whitened, target: Target, rng: np.random.Generator) -> Fit:
    """Adds the ELBO, E[−V/ε − log q], and Pareto's k of the same antithetic sample.

    Both terms are taken at the same points, so the error vanishes as q nears the target.
    """
    mean, terms = fit.gaussian.mean, []
    for pairs in _ELBO_PAIRS:
        try:
            for white, offsets in draws(cov, pairs, rng):
                both = target.potentials(mean + offsets), target.potentials(mean - offsets)
                terms.append(0.5 * np.einsum("nd,nd->n", white, white) - np.array(both))
        except NotFinite:
            warn("there is no ELBO, since potential is NaN or infinite at a sample of the fit")
            return fit
        log_ratios = np.hstack(terms)
        values = log_ratios.mean(axis=0)
        error = float(values.std(ddof=1)) / math.sqrt(len(values))
        # A small sample that misses the tails of V has a small standard error all the same.
        if error <= _ELBO_ERROR and len(values) >= affordable_pairs(sum(_ELBO_PAIRS), cov.dim):
            break
    elbo = 0.5 * (cov.logdet() + cov.dim * LOG_2PI) + float(values.mean())
    k = pareto_k(log_ratios.ravel())
    return replace(fit, stats=replace(fit.stats, elbo=elbo, elbo_error=error, pareto_k=k))


@shared
def pareto_k(log_ratios: Array) -> float:
    """The shape of the tail of n importance ratios (Vehtari and others 2024).

    A generalised Pareto distribution is fitted to the largest min(n / 5, 3 √n) of them, by the
    method of Zhang and Stephens (2009).
    """
    count = math.ceil(min(len(log_ratios) / _TAIL_SHARE, 3.0 * math.sqrt(len(log_ratios))))
    logs = np.sort(log_ratios)[-count - 1 :] - log_ratios.max()
    if logs[0] > -_EQUAL_RATIOS:
        return 0.0
    ratios = np.exp(np.maximum(logs, math.log(LEAST_SQUARE)))
    excess = (ratios[1:] - ratios[0])[ratios[1:] > ratios[0]]
    count, points = len(excess), _GRID + math.isqrt(len(excess))
    quartile = excess[max(int(count / 4 + 0.5) - 1, 0)]
    rates = 1.0 / excess[-1] + (1.0 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    weights = scipy.special.softmax(count * (np.log(-rates / shapes) - shapes - 1.0))
    shape = float(np.log1p(-(weights @ rates) * excess).mean())
    return (count * shape + _PRIOR_WEIGHT * _PRIOR_K) / (count + _PRIOR_WEIGHT)
