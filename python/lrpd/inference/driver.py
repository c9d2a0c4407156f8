"""`fit_gaussian`."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from .._errors import IntegrationError, warn
from .._progress import progress_bar
from .._types import Array, Seed
from ..arguments import checks
from ..covariance.conversion import form_of
from ..covariance.gaussian import Gaussian, labels_of_states, with_labels
from ..linalg.rows import reusing_memory
from ..processes.boundary import asks_to_stop, collective
from ..riccati.stepping import Breakdown, Stepper, march
from .elbo import estimate_elbo
from .fit import Fit, FitStats
from .natural.method import Natural
from .natural.stopping import Verdict
from .retries import Retries
from .stein import Stein
from .target import Exhausted, NotFinite, Target
from .whitened import Whitened

_IN_A_ROW, _CLEARLY = 3, 2.0  # steps by which a state is judged; the factor that is no chance


class Method(Stepper[Any], Protocol):
    """A stepper whose states have a `gaussian`, and its covariance as a `cov`."""

    dt: float
    default_steps: int

    @property
    def shortened(self) -> int:
        """How often it has backed away from a failure within a step."""

    def start(self, initial: Gaussian) -> Any: ...

    def judge(self, state: Any, last: bool) -> Verdict:
        """Called once after each accepted step."""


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
    """The Gaussian q, in the form and rank of `initial`, that minimises KL(q ‖ exp(−V/ε)).

    At full rank it is the stationary point of μ̇ = −E[∇V], Ṗ = 2εI − E[∇²V] P − P E[∇²V]. Time and
    memory are linear in d. If V is not convex, the minimum is a local one.

    Args:
        grad: x ↦ ∇V(x), from (d,) to (d,).
        initial: where to start, with a `PPCA` or `FA` covariance.
        hvp: (x, v) ↦ ∇²V(x) v. Without it, differences of `grad` are used.
        potential: x ↦ V(x). It serves only to report the ELBO and Pareto's k.
        vectorized: `grad` maps (n, d) to (n, d), `potential` maps (n, d) to (n,), and `hvp` takes
            one x and maps (m, d) to (m, d).
        epsilon: the temperature ε.
        method: "auto" treats E[∇²V] as an operator and preconditions the flow with P. "stein" is
            the paper's sampled flow, which works only in low dimension.
        samples: the points in each expectation. "auto" starts from this many (4) and adds more as
            needed; "stein" keeps to it (64).
        dt: the time step. In "stein" it defaults to a quarter of the inverse of the largest
            curvature. In "auto" it makes each step go the fixed share 1 − exp(−dt) of the way.
        max_steps: the most steps to take (500 in "auto", 10,000 in "stein").
        max_gradients: the most gradients and Hessian products to evaluate, counted together.
        rng: a seed or a `numpy.random.Generator`.
        callback: called with the step number and the Gaussian. A true result ends the run.
        progress: whether to show a bar.

    Warns with `AccuracyWarning` if the run ends by itself without converging, and then returns the
    best fit that it has passed. Raises `IntegrationError`, with the last good `Fit` as its
    `partial`, if `grad` or `hvp` keeps returning NaN or infinity, or if exp(−V) proves to have no
    finite integral.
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
    stepper = _method(method, target, samples, dt, generator)
    limit = stepper.default_steps if max_steps is None else checks.count(max_steps, "max_steps")
    if target.has_potential:
        with suppress(NotFinite):  # a wrong shape should not wait for the end of the run
            target.potentials(np.ones((2, 1)) * initial.mean)

    try:
        start = stepper.start(initial)
    except Exhausted:
        raise ValueError(f"max_gradients={budget} is too few to begin with; raise it") from None
    controller, best = Retries(stepper.dt), _Best()
    state, steps, verdict, stopped, exhausted = start, 0, Verdict(None), False, False
    history: dict[int, float] = {}

    def result() -> Fit:
        stats = FitStats(
            steps=steps,
            rejections=controller.rejected + stepper.shortened,
            gradients=target.evaluations["grad"],
            hessian_products=target.evaluations["hvp"],
            elbo=None,
            elbo_error=None,
            history=np.array(list(history.values()), dtype=float),
            history_steps=np.array(list(history), dtype=int),
        )
        return Fit(
            with_labels(state.gaussian, labels_of_states(initial)) if steps else initial,
            verdict.converged,
            stats,
        )

    with reusing_memory(), progress_bar(progress, "Inference", limit) as report:
        try:
            for _, step in march(stepper, controller, 0.0, start, [math.inf]):
                state, steps = step.state, steps + 1
                verdict = stepper.judge(state, steps == limit)
                if verdict.gap is not None:
                    history[steps] = verdict.gap
                    best = _Best() if verdict.averaged else best
                    best.note(verdict.gap, state)
                report(limit if verdict.converged else steps)
                stopped = callback is not None and asks_to_stop(
                    initial.cov.dim, callback, steps, state.gaussian
                )
                if stopped or verdict.converged or verdict.hopeless or steps == limit:
                    break
        except Exhausted:
            exhausted = True
        except Breakdown as cause:
            message = f"the fit stopped after {steps} steps: {cause}"
            raise IntegrationError(message, result()) from None
    if not (verdict.converged or stopped):
        gap, state = best.choice(state)
        left = f", with about {gap:.2g} nats still to gain" if history else ""
        advice = "raise max_gradients" if exhausted else _advice(method, verdict)
        warn(f"the fit has not converged after {steps} steps{left}; {advice}")
    return _with_elbo(result(), state.cov, target, generator) if target.has_potential else result()


class _Best:
    """The state with the least to gain. One small gap may be luck, so a few in a row count."""

    def __init__(self) -> None:
        self._gaps = deque[float](maxlen=_IN_A_ROW)
        self._least: tuple[float, Any] = math.inf, None

    def note(self, gap: float, state: Any) -> None:
        self._gaps.append(gap)
        if len(self._gaps) == _IN_A_ROW and max(self._gaps) <= self._least[0]:
            self._least = max(self._gaps), state

    def choice(self, last: Any) -> tuple[float, Any]:
        """The `last` has had the most steps, so it stands unless it is clearly worse."""
        if max(self._gaps, default=0.0) > _CLEARLY * self._least[0]:
            return self._least
        return (self._gaps[-1] if self._gaps else math.inf), last


def _require_density(initial: Gaussian) -> None:
    wanted = "a Gaussian, such as Gaussian(0.0, PPCA.identity(dim, rank))"
    checks.instance(initial, "initial", Gaussian, wanted)
    if not form_of(initial.cov).has_diagonal:
        raise TypeError(
            f"initial must have a PPCA or FA covariance, not {type(initial.cov).__name__}, which "
            "has no variance outside its rank; use PPCA(U, R, s) with s > 0"
        )


def _method(
    name: str, target: Target, samples: int | None, dt: float | None, rng: np.random.Generator
) -> Method:
    samples = None if samples is None else checks.count(samples, "samples")
    dt = None if dt is None else checks.positive(dt, "dt")
    if name == "auto":
        return Natural(target, samples, dt, rng)
    if name != "stein":
        raise ValueError(f'method must be "auto" or "stein", not {name!r}')
    return Stein(target, samples, dt, rng)


def _advice(method: str, verdict: Verdict) -> str:
    if method == "stein":
        return 'raise max_steps or samples, lower dt, or use method="auto"'
    if verdict.noisy:
        return (
            "its samples are too noisy, as when a few far points have huge gradients: "
            "tighten a vague prior, or soften a steep wall in V"
        )
    if verdict.hopeless:
        return (
            "it has stopped improving: check that exp(−V) has a finite integral, and rescale the "
            "variables or use FA if their variances differ widely"
        )
    return "raise max_steps, or go on from fit.gaussian"


def _with_elbo(fit: Fit, cov: Whitened, target: Target, rng: np.random.Generator) -> Fit:
    try:
        evidence = estimate_elbo(target, fit.gaussian.mean, cov, rng)
    except NotFinite:
        warn("there is no ELBO, since potential is NaN or infinite at a sample of the fit")
        return fit
    return replace(fit, stats=replace(fit.stats, **evidence._asdict()))
