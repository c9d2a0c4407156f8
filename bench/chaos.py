"""Chaotic twins: the untuned nonlinear filter beside DAPPER's tuned EnKF and LETKF.

    python bench/chaos.py [compare | tune] [--cases "rank 20" Kuramoto]
    python bench/chaos.py large [--dim 100000] [--steps 40]

All but `large` need `pip install dapper`, best in an environment of its own, as it pins packages.
All methods get the same truth, observations and first guess. The table has means over three seeds,
with the seconds of a whole run. `tune` searches for DAPPER's settings on other seeds.
"""

import argparse
import contextlib
import resource
import sys
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import lrpd
from problems.chaotic import CASES, Array, Function, Twin, lorenz96, twin
from report import figure, heading, line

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
    start, model = time.perf_counter(), lrpd.NonlinearModel(f, C=case.model.C, vectorized=True)
    result = lrpd.kalman_filter(model, case.prior, case.ys)
    return Run(result.means, result.variances, time.perf_counter() - start)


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
    start = time.perf_counter()
    # The wrapper of `assimilate` would put DAPPER's own statistics back.
    method.assimilate.__wrapped__(method, model, case.truth, case.ys)
    return Run(moments.means, moments.variances, time.perf_counter() - start)


def measured(name: str, method: Method, seed: int) -> tuple[float, float, float, float]:
    """The RMSE, the coverage, the model runs a step and the seconds."""
    f, every, start, steps, _ = CASES[name]
    case, counted = twin(f, start, steps, seed, every), Counted(f)
    run = method(case, counted, seed)
    return *case.scores(run.means, run.variances), counted.runs / (steps - 1), run.seconds


def compare(names: list[str]) -> None:
    print(heading("case", "method", "RMSE", "worst seed", "coverage", "runs a step", "seconds"))
    for name in names:
        ensembles = TUNED[name] + RECOMMENDED.get(name, [])
        for label, method in [("lrpd", ours), *((str(e), partial(theirs, e)) for e in ensembles)]:
            rows = np.array([measured(name, method, seed) for seed in SEEDS])
            error, coverage, runs, seconds = rows.mean(axis=0)
            cells = f"{error:.3f}", f"{rows[:, 0].max():.3f}", f"{coverage:.3f}", f"{runs:.0f}"
            print(line(name, label, *cells, figure(seconds)), flush=True)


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


def tune(names: list[str]) -> None:
    for name in names:
        print(f"{name}: {[tuned(name, ensemble) for ensemble in TUNED[name]]}", flush=True)


def peak_bytes() -> int:
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # There ru_maxrss starts at the size of the parent.
    return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])


def large(d: int, steps: int) -> None:
    case = twin(lorenz96, lrpd.BlockFA.identity(d, 4, 0.1, block=20, rng=0), steps, every=2)
    before, counted = peak_bytes(), Counted(lorenz96)
    run = ours(case, counted, 0)
    peak = peak_bytes()
    error, coverage = case.scores(run.means, run.variances)
    print(f"Lorenz-96, d = {d:,}, {steps} steps: RMSE {error:.3f}, coverage {coverage:.3f}")
    print(f"{counted.runs / (steps - 1):.0f} model runs and {run.seconds / steps:.2f} s a step")
    print(f"peak resident memory {peak / 1e6:,.0f} MB ({before / 1e6:,.0f} MB before the filter)")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = "compare", "tune", "large"
    parser.add_argument("command", nargs="?", choices=commands, default="compare")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--dim", type=int, default=100_000, help="for `large`")
    parser.add_argument("--steps", type=int, default=40, help="for `large`")
    options = parser.parse_args()
    if options.command == "large":
        large(options.dim, options.steps)
    elif options.command == "tune":
        tune(options.cases)
    else:
        compare(options.cases)


if __name__ == "__main__":
    main()
