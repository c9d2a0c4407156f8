"""Chaotic twins: the untuned nonlinear filter beside DAPPER's tuned EnKF and LETKF."""

import contextlib
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

import lrpd
from measuring.isolation import peak_bytes
from measuring.tables import table
from measuring.timing import timed
from problems.chaotic import CASES, Array, Function, Twin, lorenz96, twin

SEEDS, TUNING_SEEDS = (0, 1, 2), (3, 4, 5)
INFLATIONS = 1.0, 1.005, 1.01, 1.015, 1.02, 1.03, 1.04, 1.06, 1.08, 1.11, 1.15, 1.2, 1.3
RADII = 2, 3, 4, 6, 9, 14, 20, 28, 40, 60, 90


class Ensemble(NamedTuple):
    members: int
    inflation: float
    radius: float | None = None  # None for the global EnKF
    batch: int = 4  # neighbouring states that share a local analysis
    rotate: bool = True

    def __str__(self) -> str:
        name = "EnKF" if self.radius is None else f"LETKF, radius {self.radius:.3g}"
        return f"{name}, inflation {self.inflation}{'' if self.rotate else ', no rotation'}"


# With as many members as lrpd has model runs, and then the LETKF's usual few. `tune` found them.
# On the 1,000 states of "blocks", the global EnKF diverges.
TUNED = {
    "rank 10": [Ensemble(31, 1.02), Ensemble(31, 1.015, 20)],
    "rank 20": [Ensemble(51, 1.01), Ensemble(51, 1.015, 28)],
    "full rank": [Ensemble(82, 1.01), Ensemble(82, 1.015, 28)],
    "every 2nd": [Ensemble(51, 1.015), Ensemble(51, 1.015, 20), Ensemble(7, 1.04, 4, 2)],
    # Random rotations make the large ensembles lose track here.
    "every 4th": [
        Ensemble(71, 1.02, rotate=False),
        Ensemble(71, 1.01, 20, rotate=False),
        Ensemble(10, 1.08, 4, 2),
    ],
    "Kuramoto": [Ensemble(51, 1.01), Ensemble(51, 1.01, 60, 16)],
    "blocks": [Ensemble(57, 1.02, 14, 10), Ensemble(7, 1.06, 4)],
}
# From DAPPER's mods/Lorenz96/sakov2008.py and mods/KS/bocquet2019.py. The first three cases have
# the same twins, so one of them shows these.
RECOMMENDED = {
    "rank 10": [Ensemble(24, 1.013), Ensemble(7, 1.04, 4, 2)],
    "Kuramoto": [Ensemble(20, 1.03), Ensemble(6, 1.06, 25 / 1.82)],
}


class Run(NamedTuple):
    means: Array
    variances: Array
    seconds: float


Method = Callable[[Twin, Function, int], Run]


class Counted:
    """A model function that counts the states it has moved."""

    def __init__(self, f: Function) -> None:
        self.f, self.runs = f, 0

    def __call__(self, x: Array) -> Array:
        self.runs += x.size // x.shape[-1]
        return self.f(x)


class Moments:
    """Stands in for DAPPER's statistics, and keeps only the moments of each analysis."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.means, self.variances = np.empty(shape), np.empty(shape)
        self.trHK = np.empty(shape[0])  # the EnKF writes into it

    def assess(self, k: int, ko: int | None = None, stage: str = "a", *, E: Array) -> None:
        if ko is not None and stage == "a":
            self.means[ko], self.variances[ko] = E.mean(axis=0), E.var(axis=0, ddof=1)

    def new_series(self, *_: Any) -> None:
        pass

    write = new_series


def ours(case: Twin, f: Function, seed: int) -> Run:
    model = partial(lrpd.NonlinearModel, f, C=case.model.C, vectorized=True)
    result, seconds = timed(lambda: lrpd.kalman_filter(model(), case.prior, case.ys))
    return Run(result.means, result.variances, seconds)


def hidden_markov_model(case: Twin, f: Function, batch: int) -> Any:
    from dapper import mods
    from dapper.tools.localization import nd_Id_localization

    (steps, d), seen = case.truth.shape, case.model.C.indices
    # DAPPER forecasts before its first observation, where the prior already holds.
    dynamics = {"M": d, "model": lambda E, t, dt: f(E) if t else E, "noise": 0}
    # Without the cache, it would work out the same distances in every step.
    localizer = cache(nd_Id_localization((d,), (batch,), seen))
    sensors = mods.partial_Id_Obs(d, seen) | {"noise": 1, "localizer": localizer}
    prior = mods.GaussRV(mu=case.prior.mean, C=0.1)
    return mods.HiddenMarkovModel(dynamics, sensors, mods.Chronology(1, dko=1, K=steps), prior)


def theirs(ensemble: Ensemble, case: Twin, f: Function, seed: int) -> Run:
    with contextlib.redirect_stdout(sys.stderr):  # the import may print a note on plotting
        from dapper import da_methods, set_seed
        from dapper.tools import progressbar

    progressbar.disable_progbar = progressbar.disable_user_interaction = True
    set_seed(1 + seed)  # it refuses 0
    members, inflation, radius, batch, rotate = ensemble
    if radius is None:
        method = da_methods.EnKF("Sqrt", members, infl=inflation, rot=rotate)
    else:
        method = da_methods.LETKF(members, radius, infl=inflation, rot=rotate)
    model = hidden_markov_model(case, f, batch)
    moments = method.stats = Moments(case.truth.shape)
    # The wrapper of `assimilate` would put DAPPER's own statistics back.
    _, seconds = timed(method.assimilate.__wrapped__, method, model, case.truth, case.ys)
    return Run(moments.means, moments.variances, seconds)


def measured(name: str, method: Method, seed: int) -> tuple[float, float, float, float]:
    """The RMSE, the coverage, the model runs a step and the seconds."""
    f, every, start, steps, _ = CASES[name]
    case, counted = twin(f, start, steps, seed, every), Counted(f)
    run = method(case, counted, seed)
    return *case.scores(run.means, run.variances), counted.runs / (steps - 1), run.seconds


def compare(cases: Sequence[str] = tuple(CASES)) -> None:
    """The nonlinear filter on chaotic models, beside DAPPER's EnKF and LETKF.

    It needs `pip install dapper`, best in an environment of its own, as that pins packages. All
    methods get the same truth, observations and first guess. The table has means over three seeds,
    with the seconds of a whole run.
    """
    scores = "RMSE:.3f", "worst seed:.3f", "coverage:.3f"
    row = table("case", "method", *scores, "runs a step:.0f", "seconds")
    for name in cases:
        ensembles = TUNED[name] + RECOMMENDED.get(name, [])
        for label, method in [("lrpd", ours), *((str(e), partial(theirs, e)) for e in ensembles)]:
            rows = np.array([measured(name, method, seed) for seed in SEEDS])
            error, *others = rows.mean(axis=0)
            row(name, label, error, rows[:, 0].max(), *others)


def neighbours(ensemble: Ensemble) -> Iterator[Ensemble]:
    for field, grid in (("inflation", INFLATIONS), ("radius", RADII)):
        if (value := getattr(ensemble, field)) is not None:
            at = grid.index(value)
            for other in grid[max(at - 1, 0) : at + 2]:
                yield ensemble._replace(**{field: other})


def tuned(name: str, ensemble: Ensemble) -> Ensemble:
    """Descends on the grid until no neighbour is 1% better."""
    seeds = TUNING_SEEDS[:1] if name == "blocks" else TUNING_SEEDS  # slow, and varies little

    @cache
    def error(trial: Ensemble) -> float:
        mean = np.mean([measured(name, partial(theirs, trial), seed)[0] for seed in seeds])
        print(f"  {trial.members} members, {trial}: {mean:.4f}", flush=True)
        return mean

    while error(best := min(neighbours(ensemble), key=error)) < 0.99 * error(ensemble):
        ensemble = best
    return ensemble


def tune(cases: Sequence[str] = tuple(CASES)) -> None:
    """The search for DAPPER's settings, on other seeds than those of `chaos`."""
    for name in cases:
        print(f"{name}: {[tuned(name, ensemble) for ensemble in TUNED[name]]}", flush=True)


def large(dim: int = 100_000, steps: int = 40) -> None:
    """The time and memory of the nonlinear filter on a large Lorenz-96."""
    case = twin(lorenz96, lrpd.BlockFA.identity(dim, 4, 0.1, block=20, rng=0), steps, every=2)
    before, counted = peak_bytes(), Counted(lorenz96)
    run = ours(case, counted, 0)
    costs = counted.runs / (steps - 1), run.seconds / steps, peak_bytes() / 1e6, before / 1e6
    columns = "runs a step:.0f", "seconds a step:.2f", "peak, MB", "before the filter, MB"
    row = table("d", "RMSE:.3f", "coverage:.3f", *columns)
    row(dim, *case.scores(run.means, run.variances), *costs)
