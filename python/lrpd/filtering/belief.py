"""What a filter knows between two of its operations, and those operations."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

from .._caching import cached_property
from .._errors import Overflow
from .._types import Array
from ..covariance.conversion import covariance_of, factors_of, form_of
from ..covariance.gaussian import LOG_2PI, Gaussian
from ..factors.compression import at_full_rank
from ..factors.factors import Factors
from ..factors.forms import FA_FORM, Form, form_for
from ..factors.triangular import as_factors, root_of, squared
from ..linalg.small import largest
from ..linalg.sweep import Sweep
from ..linalg.tall import Tall, tall
from .calibrate.audit import Audit
from .calibrate.progress import Progress
from .calibrate.trust import Trust
from .calibrate.watch import Watch
from .predict.transition import Transition
from .settling import Lap, Settling
from .square_root import Correction, Prediction
from .update.conditioning import Update
from .update.sensors import Sensors


class Outcome(NamedTuple):
    """How the readings of one update compare with their prediction."""

    loglik: float = 0.0
    nis: float = math.nan
    readings: int = 0
    trust: Trust = Trust()

    @classmethod
    def of(cls, count: int, distance: float, logdet: float) -> Outcome:
        """For the squared `distance` of the innovation, and the `logdet` of its covariance."""
        loglik = -0.5 * (distance + logdet + count * LOG_2PI)
        if not math.isfinite(loglik):
            raise Overflow
        return cls(loglik, distance / count, count)


@dataclass(frozen=True)
class Belief:
    """A Gaussian whose covariance is cut back to its rank only after an update.

    Cutting before it would throw away the very directions that the measurements are about to
    resolve. At full rank nothing is cut, and the factors are a square root.

    With a `seed`, the first operation that would lose something begins an `audit`. The factors
    then keep a variance for each state, as `FA` does, whatever form they are shown in.
    """

    mean: Array
    factors: Factors
    form: Form
    rank: int
    is_cut: bool = True
    seed: int | None = None
    audit: Audit | None = None
    inflation: float = 1.0  # of the trace, since the last prediction began
    settling: Settling = Settling()  # noqa: RUF009

    @classmethod
    def of(cls, prior: Gaussian, seed: int | None) -> Belief:
        P = prior.cov
        factors = factors_of(P)
        if P.rank == P.dim:  # R itself, since a large shift rounds the core's small variances away
            factors = as_factors(
                root_of(Factors(factors.L, P.R, factors.D - form_of(P).shift(factors.D)))
            )
        return cls(prior.mean, factors, form_of(P), P.rank, seed=seed)

    def __reduce__(self) -> tuple[Any, ...]:
        return Belief, tuple(getattr(self, field.name) for field in fields(self)[:-1])

    @property
    def is_full(self) -> bool:
        return self.rank == self.factors.dim

    @property
    def root(self) -> Array:
        """A square S with S Sᵀ = P, at full rank. A file may hold any factors."""
        return squared(root_of(self.factors))

    @property
    def progress(self) -> Progress:
        return Progress() if self.audit is None else self.audit.progress

    @property
    def _carrier(self) -> Form:
        return FA_FORM if self.audit is not None and self.form.is_isotropic else self.form

    @property
    def _must_be_exact(self) -> bool:
        return self.seed is not None and self.audit is None

    @property
    def _is_asleep(self) -> bool:
        """Whether its audit has seen enough of a rest, and leaves the steps of that out."""
        return self.audit is not None and self.settling.watch.is_over

    def _awake(self) -> Belief:
        if not self._is_asleep:
            return self
        assert self.audit is not None
        audit, lap = self.audit.resumed(), self.settling.lap
        if lap and not self.is_cut:
            audit = audit.predicted(lap.transition)
        return replace(self, audit=audit, settling=self.settling._replace(watch=Watch()))

    def audited(self) -> Belief:
        assert self.seed is not None
        return replace(self, audit=Audit.begun(self.factors, self.seed))

    def unaudited(self) -> Belief:
        """The plain belief that makes the same prediction."""
        form, settling = self._carrier, self.settling.unwatched()
        return replace(self, form=form, seed=None, audit=None, inflation=1.0, settling=settling)

    @cached_property
    def _cut(self) -> Belief:
        return self._awake()._cut_beside(None)

    def _cut_beside(self, sweep: Sweep | None) -> Belief:
        if (plain := self.factors.plain()).D is not self.factors.D:
            return replace(self, factors=plain)._cut_beside(sweep)
        if self.audit is not None:
            return self._corrected(self.audit, plain.variances())
        if not self._must_be_exact:
            return replace(self, factors=self.form.compress(plain, self.rank, sweep), is_cut=True)
        cut = self.form.compress_exactly(plain, self.rank)
        return self.audited()._cut if cut is None else replace(self, factors=cut, is_cut=True)

    def _corrected(self, audit: Audit, stated: Array, lap: Lap | None = None) -> Belief:
        audit, (untruncated, _, growth) = audit.corrected(self.factors, stated)
        if lap and untruncated is self.factors:
            cut = lap.start
        else:
            cut = form_for(untruncated.D).compress(untruncated, self.rank)
        inflation = self.inflation * growth
        return replace(self, factors=cut, is_cut=True, audit=audit, inflation=inflation)

    def cut(self) -> Belief:
        return self if self.is_cut else self._cut

    @cached_property
    def gaussian(self) -> Gaussian:
        cut = self.cut()
        factors = at_full_rank(cut.factors) if self.is_full else cut.factors
        if cut._carrier != self.form:
            factors = self.form.compress(factors, self.rank)
        return Gaussian(self.mean, covariance_of(self.form, factors.orthonormalized()))

    def variances(self) -> Array:
        cut = self.cut()
        if cut.audit is None or cut.audit.variances is None:
            return cut.factors.variances()
        return tall(cut.audit.variances).new_array()[:, 0]

    def innovation_variances(self, sensors: Sensors) -> Array:
        """diag(C P Cᵀ + N)"""
        variances = sensors.variances(self.factors)
        if (audit := self._awake().audit) is not None:
            variances = audit.measured_variances(sensors, variances)
        return variances + sensors.operators()[1].diagonal.weights

    def predicted(self, transition: Transition, mean: Array, inflation: float) -> Belief:
        if self.is_full:
            root = Prediction(self.root, transition, inflation).root
            return replace(self, mean=mean, factors=as_factors(root), inflation=inflation)
        start = self.cut()
        P, settling = start.factors, start.settling
        if (factors := settling.prior(P, transition)) is None:
            start = start._awake()
            if (factors := start._moved(transition)) is None:
                return start.audited().predicted(transition, mean, inflation)
            factors = factors.times(inflation)
            factors.require_finite()
            settling = settling.predicted(P, transition, factors)
        audit = start.audit
        if audit is not None and not start._is_asleep:
            audit = audit.predicted(transition)
        return Belief(
            mean, factors, self.form, self.rank, False, self.seed, audit, inflation, settling
        )

    def _moved(self, transition: Transition) -> Factors | None:
        """None if it must be exact, and is not."""
        form = self._carrier
        if not self._must_be_exact:
            return form.confine(transition.covariance(self.factors, form), self.rank)
        if (untruncated := transition.exact_covariance(self.factors, form)) is None:
            return None
        kept = form.confine(untruncated, self.rank)
        return (
            kept
            if kept is untruncated or kept.matches(untruncated.apply, untruncated.variances())
            else None
        )

    def updated(
        self, sensors: Sensors, innovation: Array, share: float = 1.0
    ) -> tuple[Belief, Outcome]:
        """The readings may be only a `share` of those of a step."""
        count = sensors.count
        if self.is_full:
            exact = Correction(self.root, sensors, innovation)
            posterior = self._shifted(tall(exact.shift), as_factors(exact.root))
            return posterior, Outcome.of(count, exact.squared, exact.logdet)
        if self._is_asleep and not self.settling.closed(self.factors, sensors):
            return self._awake().updated(sensors, innovation, share)
        update, lap = self.conditioned(sensors)
        audit = (self.audited() if self._must_be_exact and not update.is_exact else self).audit
        weighed = update.weigh(innovation[:, None])
        shift, distance = weighed.shift(self.factors), float(weighed.squared[0])
        if audit is None or self._is_asleep:
            outcome = Outcome.of(count, distance, update.logdet)
            posterior = self._shifted(shift, lap.start) if lap else self._plainly(update, shift)
            if audit is not None:
                posterior = replace(posterior, audit=audit.skipped(share))
                outcome = outcome._replace(trust=Trust(memory=0.0))  # as in `Audit.resumed`
        else:
            untruncated = update.narrowed(self.rank)
            audit, (shift, trust, spread, stated) = audit.updated(
                self.factors, sensors, update, lap.start if lap else untruncated, shift, share
            )
            logdet = update.logdet + count * math.log(spread)
            outcome = Outcome.of(count, distance / spread, logdet)._replace(trust=trust)
            posterior = self._shifted(shift, untruncated)._corrected(audit, stated, lap)
        return posterior._settled(self.factors, sensors, update), outcome

    def _settled(self, prior: Factors, sensors: Sensors, update: Update) -> Belief:
        """With a note of the `update` that has led here."""
        audit, settling = self.audit, self.settling
        if not settling.may_rest:
            return self
        if audit is not None and audit.refuted:  # its corrections are random
            return replace(self, settling=Settling())
        if not (lap := settling.closed(prior, sensors)):
            settling, cut = settling.updated(prior, sensors, update, self.factors)
            return replace(self, factors=cut, settling=settling)
        if audit is None or self._is_asleep:
            return self
        watch = settling.watch.after(lap.carry, audit.errors.samples, self.variances())
        return replace(self, settling=settling._replace(watch=watch))

    def conditioned(self, sensors: Sensors) -> tuple[Update, Lap | None]:
        """With the lap that it ends, if the covariance is at rest."""
        lap = self.settling.closed(self.factors, sensors)
        return (lap and lap.update) or sensors.condition(self.factors, self.rank), lap

    def _plainly(self, update: Update, shift: Tall) -> Belief:
        untruncated = update.posterior if self.form.is_isotropic else update.narrowed(self.rank)
        with Sweep(shift.rows) as sweep:
            mean = sweep.store(tall(self.mean) + shift)[:, 0]
            posterior = replace(self, mean=mean, factors=untruncated)._cut_beside(sweep)
        if math.isnan(largest(mean)):
            raise Overflow
        return posterior

    def _shifted(self, shift: Tall, factors: Factors) -> Belief:
        mean = (tall(self.mean) + shift).new_array()[:, 0]
        return replace(self, mean=mean, factors=factors, is_cut=True)
