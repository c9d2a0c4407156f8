"""When a run's result is checked against the exact solution, refitted to it, or warned of."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from .._errors import warn
from .._progress import progress_bar
from ..covariance.base import Covariance
from ..covariance.conversion import covariance_of, factors_of, form_of
from ..covariance.factor_analysis import NonIsotropic
from ..factors.factors import Factors
from .adapt import Adapt, RankControl
from .exact.error import Estimate, error_of
from .exact.refit import refit, refit_within
from .exact.sweeps import ExactSolution

Check: TypeAlias = bool | Literal["auto"]

TOO_WRONG = 0.5  # a relative error, above which a result gives a warning
RESOLUTION = 1e-3  # smaller errors are not told apart, unless a tolerance asks for it
# What a run discards can grow afterwards, also in a stable model: a hundredfold in poor units.
_AMPLIFICATION = 5000.0
_STEPS = 5.0  # times `rtol`: what the errors of the time steps come to
_NOISE = 1.2  # of a tolerance: an estimate may pass it by so much by chance


@dataclass(frozen=True)
class Accuracy:
    """The options `check` and `refine`, and the `adapt` whose tolerance is to be met."""

    check: Check
    refine: bool
    adapt: Adapt | None = None

    def __post_init__(self) -> None:
        is_auto = isinstance(self.check, str) and self.check == "auto"
        if not is_auto and not isinstance(self.check, bool | np.bool_):
            raise ValueError(f'check must be "auto", True or False, not {self.check!r}')
        if not isinstance(self.refine, bool | np.bool_):
            raise TypeError(f"refine must be True or False, not {self.refine!r}")

    @property
    def allowed(self) -> float:
        return TOO_WRONG if self.adapt is None else self.adapt.tol

    def checks(self, discarded: float, growth: Callable[[], float], rtol: float = 0.0) -> bool:
        """Whether a run is checked that has `discarded` this share of its result, or else NaN.

        `growth` gives the logarithm of the factor by which the model can let a variance grow.
        """
        if self.check != "auto":
            return bool(self.check)
        if _AMPLIFICATION * discarded > self.allowed or _STEPS * rtol > self.allowed:
            return True
        return discarded > 0.0 and growth() > math.log(self.allowed / discarded)

    def improved(
        self,
        covariances: Sequence[Covariance],
        exact: Callable[[int], ExactSolution | None],
        progress: bool,
    ) -> tuple[list[Covariance], Estimate]:
        """The covariances, refitted as the options ask, and the error of the last one.

        `exact` gives the solution for each index, or None where the covariance is the given one.
        """
        results, last = list(covariances), len(covariances) - 1
        results[last], estimate = self._improved(results[last], exact(last))
        others = range(last)
        if not self.refine:
            if self.adapt is None or not last:
                return results, estimate
            # If the last and that of the highest rank meet the tolerance, the others should too.
            hardest = max(others, key=lambda n: (results[n].rank, n))
            results[hardest], other = self._improved(results[hardest], exact(hardest))
            is_kept = all(results[n] is covariances[n] for n in (hardest, last))
            if is_kept and max(estimate.error, other.error) <= self.allowed:
                return results, estimate
        with progress_bar(progress, "Refining", last) as report:
            for n in others:
                results[n] = self._improved(results[n], exact(n))[0]
                report(n + 1)
        return results, estimate

    def _improved(self, P: Covariance, exact: ExactSolution | None) -> tuple[Covariance, Estimate]:
        if exact is None:
            return P, Estimate(0.0, 0.0)
        form, least = form_of(P), RESOLUTION if self.adapt is None else self.adapt.tol
        least = min(least, RESOLUTION) if self.refine or self.check != "auto" else least
        estimate = error_of(factors_of(P), exact, least)

        def better(candidate: Factors) -> tuple[Covariance, Estimate]:
            theirs = error_of(candidate, exact, least)
            if theirs.error < estimate.error:
                return covariance_of(form, candidate), theirs
            return P, estimate

        if self.refine and estimate.measured > estimate.uncertainty:
            P, estimate = better(refit(factors_of(P), form, exact, estimate.error))
        if self.adapt is not None and estimate.measured > max(self.allowed, estimate.uncertainty):
            ranks = RankControl(self.adapt, P.dim, P.rank)
            P, estimate = better(refit_within(factors_of(P), form, exact, ranks))
        return P, estimate

    def warn_if_wrong(self, estimate: Estimate, P: Covariance, subject: str) -> None:
        if estimate.error > (TOO_WRONG if self.adapt is None else _NOISE * self.adapt.tol):
            warn(self.warning(estimate, P, subject))

    def warning(self, estimate: Estimate, P: Covariance, subject: str) -> str:
        if estimate.uncertainty > estimate.measured:
            return (
                f"{subject} could be checked only to a relative error of {estimate.error:.2g}, as "
                "the exact solution needs too many steps or iterations; shorten the horizon, or "
                "pass check=False"
            )
        figure = f"the estimated relative error of {subject} is {estimate.error:.2g}"
        if P.rank == P.dim:
            return f"{figure}, from the time steps; lower rtol or dt"
        if self.adapt is None:
            remedies = ["raise the rank", "or let adapt=Adapt(tol) choose it"]
            if not isinstance(P, NonIsotropic):
                remedies.insert(0, "use FA if the variances differ widely")
            if not self.refine:
                remedies.insert(0, "pass refine=True")
            return f"{figure} at rank {P.rank}; {', '.join(remedies)}"
        if P.rank == RankControl(self.adapt, P.dim, P.rank).limit:
            return (
                f"max_rank={P.rank} kept the run from meeting tol={self.adapt.tol:g}: "
                f"{figure}; raise max_rank or tol"
            )
        return f"{figure}, above tol={self.adapt.tol:g}; lower rtol, and ask for a lower tol"
