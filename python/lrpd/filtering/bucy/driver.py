"""`kalman_bucy`."""

from __future__ import annotations

import math
from typing import Any, cast

from numpy.typing import ArrayLike

from ..._errors import warn
from ..._progress import progress_bar
from ..._types import Seed
from ...arguments import checks
from ...covariance.gaussian import Gaussian
from ...linalg.memory import reusing_memory
from ...models.matrices import ContinuousMatrices
from ...models.model import ContinuousModel
from ...processes.boundary import collective, serial
from ...riccati.driver import checked_rtol
from ..batch import Callback, failing_at
from ..belief import Belief, Outcome
from ..estimates import Estimates, Recorder
from ..options import checked_options
from ..prepared import PreparedModel, require_problem
from ..series import Series, Step
from ..update.sensors import Unreadable
from .flow import Flow
from .splitting import Splitting


@collective
def kalman_bucy(
    model: ContinuousModel,
    prior: Gaussian,
    ys: Any,
    times: ArrayLike,
    *,
    us: Any = None,
    rtol: float = 1e-4,
    inflation: float | str = "auto",
    rng: Seed = 0,
    every: int | None = 1,
    components: Any = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Estimates:
    """The continuous filter: ṁ = A m + B u + P CᵀN⁻¹(y − C m), beside the Riccati equation.

    N is a noise intensity. `ys[n]` and `us[n]` hold from `times[n]` to `times[n + 1]`, so their
    last rows may be left out. Row n of the result is the estimate at `times[n]`, and row 0 is the
    prior. `loglik` is relative to observations of pure noise: ∫ (y − ½ C m)ᵀ N⁻¹ C m dt. `nis` is
    that of the innovation's integral over the interval before each row.

    `rtol` bounds the error of each time step. With `inflation="auto"`, once the form has lost more
    than that, the run goes on as `kalman_filter` would, in steps that are short enough for an error
    of about √rtol. A number multiplies P at the start of each interval. The other arguments are
    those of `kalman_filter`.
    """
    checks.instance(model, "model", ContinuousModel, "a ContinuousModel")
    require_problem(model, prior)
    serial(prior.cov.dim, "kalman_bucy")
    checks.optional_function(callback, "callback")
    (factor, _, seed), rtol = checked_options(inflation, None, rng, None), checked_rtol(rtol)
    prepared = PreparedModel(model, prior.cov.dim, prior.cov.rank, factor)
    prior = prepared.roster.admit(prior)
    series = Series(prepared, ys, times, us, lasting=True)
    recorder = Recorder(prepared.dim, series.count, every, components)
    run = _Run(
        Flow(
            cast(ContinuousMatrices, prepared.model),
            prepared,
            prior,
            series.end - series.start,
            rtol,
        ),
        seed,
        rtol,
    )

    def result() -> Estimates:
        return recorder.result(
            run.way.loglik, run.way.gaussian(), series.labels, prepared.roster.state_labels
        )

    previous = None
    with reusing_memory(), progress_bar(progress, "Kalman–Bucy filter", series.count) as report:
        for step in series:
            outcome, growth = Outcome(), 1.0
            if previous is not None and step.time > previous.time:
                with failing_at(step, result):
                    outcome, growth = run.advance(previous, step)
            previous = step
            recorder.note(step.n, outcome, growth)
            if recorder.wants(step.n):
                recorder.record(step.n, *run.way.estimate())
            report(step.n + 1)
            if callback is not None and callback(step.n, run.way.gaussian()):
                break
    return result()


class _Run:
    """Follows the Riccati equation for as long as the form can, and then splits it."""

    def __init__(self, flow: Flow, seed: int | None, rtol: float) -> None:
        self.way: Flow | Splitting = flow
        self._seed, self._rtol = seed, rtol

    def advance(self, step: Step, following: Step) -> tuple[Outcome, float]:
        """What the readings of the interval came to, and the inflation over it."""
        flow = self.way
        if isinstance(flow, Splitting):
            return flow.advance(step, following)
        prepared = flow.prepared
        checked = self._seed is not None and prepared.rank < prepared.dim
        if (
            outcome := flow.advance(step, following, self._rtol if checked else math.inf)
        ) is not None:
            return outcome, prepared.inflation
        try:
            if step.y is not None:
                prepared.sensors(step.time)
        except Unreadable as cause:
            warn(f"the rank loses more than rtol, and the filter cannot correct for it: {cause}")
            self._seed = None
        else:
            belief = Belief.of(flow.gaussian(), self._seed)
            self.way = Splitting(flow, belief, step.time, self._rtol)
        return self.advance(step, following)
