"""The options `check` and `refine`: a low-rank result against products with the exact solution.

The error is measured by Hutchinson's estimator of the Frobenius norm. A result is refitted by a
randomised block Krylov method (Musco and Musco 2015), with probing for the diagonal.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from .._errors import warn
from .._progress import progress_bar
from ..covariance.base import Covariance
from ..covariance.conversion import covariance_of, factors_of, form_of
from ..covariance.factor_analysis import NonIsotropic
from ..diagonals.base import Diag
from ..factors.factors import Factors
from ..factors.forms import Form, Truncation
from ..linalg import small
from ..linalg.bases import new_directions, widened
from ..linalg.draws import probes, signs
from ..linalg.precision import CACHED_ENTRIES
from ..linalg.rows import numbers
from ..linalg.sweep import Sweep, inner
from ..linalg.tall import Tall, hstack, tall
from ..operators.base import Operator
from ..processes.agreement import agreed
from .adapt import Adapt, RankControl
from .dual import ExactSolution, Tolerance, in_batches

Check: TypeAlias = bool | Literal["auto"]

TOO_WRONG = 0.5  # a relative error, above which a result gives a warning
RESOLUTION = 1e-3  # smaller errors are not told apart, unless a tolerance asks for it
# What a run discards can grow afterwards, also in a stable model: a hundredfold with poor scaling.
_AMPLIFICATION = 5000.0
_GLOBAL_ERROR = 5.0  # times `rtol`: what the errors of all time steps add up to
_CHANCE = 1.2  # the factor by which an estimate may exceed a tolerance by chance

_FEWEST_COLUMNS, _MOST_COLUMNS = 4, 32  # of probes at once
_MOST_PROBES = 64  # which bring the worst case, an error of rank one, to a deviation of 9%
_DEVIATION = 0.1  # the relative standard deviation of an estimate that needs no more probes
_FAR_BELOW = 0.25  # of the least error that matters: an estimate below it needs no more either
_PRODUCT_SHARE = 0.3  # of the error, for that of the products. Being independent, it adds 4%
_LOOSEST = 0.25  # the largest relative error that is asked of a product
_OVERSHOOT = 1.5  # of what is asked: the errors of mesh and iteration add up to 1.2 at the most

_BLOCKS, _OVERSAMPLING = 3, 5  # of the Krylov space, and the columns of each beyond the rank
# Probes for the diagonal add about 1 / (2 · their number) to the error. A prime number of them
# seldom divides the width of a grid. The larger number is used up to the dimension that follows.
_PERIOD, _LONG_PERIOD, _SMALL = 17, 61, 2**13
_DIAGONAL_ROUNDS = 3  # each reduces the diagonal's error by about the basis's share of the space
_REFIT_SHARE = 0.1  # of the error, for that of the products in a refit
_REFIT_LOOSEST, _REFIT_TIGHTEST = 0.02, 1e-4  # bounds on the relative error of those products
_MOST_PASSES, _WORTH_A_PASS = 4, 0.5  # a refit that reduces the error so much is repeated
_AIM = 0.8  # of a tolerance, which leaves room for the error of the estimate
_OUTSIDE_SHARE = 0.5  # of that aim, for what lies outside the Krylov space


class Estimate(NamedTuple):
    """An estimate of a relative error in the Frobenius norm."""

    measured: float  # the distance from the computed products with the exact solution
    uncertainty: float  # the error of those products

    @property
    def is_resolved(self) -> bool:
        """Whether the products were about as accurate as was asked."""
        return self.uncertainty <= _OVERSHOOT * accuracy_for(self.measured, 0.0)

    @property
    def error(self) -> float:
        return self.measured if self.is_resolved else math.hypot(*self)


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
        """Whether to check a run that has `discarded` this share of its result, which may be NaN.

        `growth` gives the logarithm of the factor by which the model can let a variance grow.
        """
        if self.check != "auto":
            return bool(self.check)
        if _AMPLIFICATION * discarded > self.allowed or _GLOBAL_ERROR * rtol > self.allowed:
            return True
        return discarded > 0.0 and growth() > math.log(self.allowed / discarded)

    def improved(
        self,
        covariances: Sequence[Covariance],
        exact: Callable[[int], ExactSolution | None],
        progress: bool,
    ) -> tuple[list[Covariance], Estimate]:
        """The covariances, refitted as the options ask, and the error of the last one.

        `exact` gives the solution for each index, or None where the covariance is the initial one.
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
        if estimate.error > (TOO_WRONG if self.adapt is None else _CHANCE * self.adapt.tol):
            warn(self.warning(estimate, P, subject))

    def warning(self, estimate: Estimate, P: Covariance, subject: str) -> str:
        """A message that gives the error of the `subject`, and the options that would lower it."""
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


def accuracy_for(error: float, least: float) -> float:
    """The relative accuracy that products need to measure this `error`, or else the `least`."""
    return min(_PRODUCT_SHARE * max(error, least), _LOOSEST)


def error_of(P: Factors, exact: ExactSolution, least: float) -> Estimate:
    """‖P − exact‖ / ‖exact‖. Errors below the `least` are not told apart."""
    return estimate_error(P.operator(), (P.dim, P.dim), exact, least, P.norm())


def estimate_error(
    own: Operator, shape: tuple[int, int], exact: ExactSolution, least: float, norm: float = 0.0
) -> Estimate:
    """‖own − exact‖ / ‖exact‖ for matrices of any `shape`, from products with random signs.

    The `norm` of `own`, if it is known, serves as a control variate.
    """
    rng, count, unit = np.random.default_rng(0), 0, 0.0
    width = min(max(CACHED_ENTRIES // shape[0], _FEWEST_COLUMNS), _MOST_COLUMNS)
    squares, moments = np.zeros(4), np.zeros(2)
    while count < _MOST_PROBES:
        Z = tall(signs(shape[1], width, rng))
        product = own.apply(Z).stored()
        value, error = exact.apply(Z, Tolerance(partial(_allowed_error, product, least)))
        if error == math.inf:
            return Estimate(0.0, math.inf)
        difference = (product - value).stored()
        sizes = [*(small.norm(X.array()) for X in (difference, value, product)), error]
        unit, count = unit or max(sizes) or 1.0, count + width
        squares += np.square(np.divide(sizes, unit))
        moments += _fourth_moments(difference.scaled(1.0 / unit))
        is_precise = moments[0] <= 2.0 * count * _DEVIATION**2 * moments[1]
        if is_precise or squares[0] <= (_FAR_BELOW * least) ** 2 * squares[1]:
            break
    apart, theirs, ours, uncertain = squares.tolist()
    if not theirs:
        return Estimate(math.inf if apart else 0.0, 0.0)
    if norm and ours:  # as far as the two matrices are alike, the probes misjudge both norms alike
        squared_cosine = min(max(ours + theirs - apart, 0.0) ** 2 / (4.0 * ours * theirs), 1.0)
        theirs *= (count * (norm / unit) ** 2 / ours) ** squared_cosine
    return agreed(Estimate(math.sqrt(apart / theirs), math.sqrt(uncertain / theirs)))


def _allowed_error(product: Tall, least: float, value: Tall) -> float:
    """In the exact product `value`, for its distance from our own `product` to be measured."""
    size = small.norm(value.array())
    return size and size * accuracy_for(small.norm((product - value).array()) / size, least)


def _fourth_moments(EZ: Tall) -> tuple[float, float]:
    """Estimates of ‖EᵀE‖² and ‖E‖⁴, up to one factor. Their ratio sets the variance of a probe."""
    gram = inner(EZ, EZ)
    diagonal = float(np.square(gram.diagonal()).sum())
    return float(np.square(gram).sum()) - diagonal, float(gram.trace()) ** 2 - diagonal


class _KrylovSketch:
    """Products of the exact solution with an orthonormal `basis`, and with probes for its diagonal.

    `model` reproduces the former, and about the diagonal. `outside` is the norm of what it misses.
    """

    def __init__(self, exact: ExactSolution, P: Factors, form: Form, accuracy: float) -> None:
        self._exact, self._form, self._accuracy = exact, form, accuracy
        rng = np.random.default_rng(1)
        period = min(max(_LONG_PERIOD if P.dim <= _SMALL else _PERIOD, form.block), P.dim)
        phases = numbers(P.dim)[:, None] % period
        self._probes = tall(signs(P.dim, 1, rng) * (phases == np.arange(period)))
        self._probed = self._times(self._probes)
        self.basis = widened(P.L, probes(P.dim, _OVERSAMPLING, rng)).stored()
        self._product = self._times(self.basis)
        self._column_norm = small.norm(self._product.array()) / math.sqrt(self.basis.cols)
        self._fit(form.holding(P.D, P.dim))

    def _times(self, X: Tall, column_norm: float = 0.0) -> Tall:
        """The exact solution times X. Shorter columns need only the accuracy of a `column_norm`."""

        def allowed(value: Tall) -> float:
            least = column_norm * math.sqrt(value.cols)
            return self._accuracy * max(small.norm(value.array()), least)

        return in_batches(self._exact, X, Tolerance(allowed)).value

    def _fit(self, D: Diag) -> None:
        """Alternates between the low-rank part for D, and the D for that part."""
        V, Z, dim = self.basis, self._probes, self.basis.rows
        for _ in range(_DIAGONAL_ROUNDS):
            product = (self._product - V.scaled(D)).stored()
            L = widened(V, product).stored()
            K = np.zeros((L.cols, L.cols))
            K[:, : V.cols] = inner(L, product)
            K[: V.cols, V.cols :] = K[V.cols :, : V.cols].T
            model = Factors(L, small.symmetrize(K), D)
            with Sweep(dim) as sweep:
                missing = D.part_of(self._probed - model.apply(Z), Z, sweep)
            D = self._form.diagonal(D + missing.symmetric, dim)
        self.model = model._replace(D=D)
        self.outside = small.norm((self._probed - self.model.apply(Z)).array())

    def extend(self, truncation: Truncation, count: int) -> bool:
        """Adds the residuals of the model's `count` leading Ritz vectors, unless they vanish."""
        X = (self.model.L @ truncation.vectors[:, :count]).stored()
        block = new_directions(self.basis, self.model.apply(X) - X.scaled(truncation.kept.D))
        if block is None:
            return False
        self._product = hstack([self._product, self._times(block, self._column_norm)])
        self.basis = hstack([self.basis, block])
        self._fit(self.model.D)
        return True


def refit(P: Factors, form: Form, exact: ExactSolution, error: float) -> Factors:
    """About the nearest matrix to `exact` of the rank of P, which has this relative `error`."""
    rank = P.rank
    for _ in range(_MOST_PASSES):
        before = min(error, _REFIT_LOOSEST / _REFIT_SHARE)
        sketch = _KrylovSketch(exact, P, form, max(_REFIT_SHARE * before, _REFIT_TIGHTEST))
        for _ in range(_BLOCKS - 1):
            sketch.extend(form.truncate(sketch.model, rank), rank + _OVERSAMPLING)
        P = form.best_approximation(sketch.model, rank)
        error = math.hypot(sketch.model.distance(P), sketch.outside) / (P.norm() or 1.0)
        if error > _WORTH_A_PASS * before or _REFIT_SHARE * before <= _REFIT_TIGHTEST:
            break
    return P


def refit_within(P: Factors, form: Form, exact: ExactSolution, ranks: RankControl) -> Factors:
    """A fit to `exact` of the least rank that meets the tolerance, up to the limit on the rank."""
    sketch = _KrylovSketch(exact, P, form, min(_REFIT_SHARE * ranks.tol, _REFIT_LOOSEST))
    while True:
        model, width = sketch.model, sketch.basis.cols
        budget = _AIM * ranks.tol * model.norm()
        truncation = form.truncate(model, min(width, ranks.limit))
        if sketch.outside <= _OUTSIDE_SHARE * budget:
            break
        if width >= _BLOCKS * (ranks.limit + _OVERSAMPLING) or not sketch.extend(truncation, width):
            break
    return ranks.truncate(form, model, truncation, sketch.outside, budget).kept.stored()
