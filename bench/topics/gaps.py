"""`fill_gaps` beside other ways to fill a table."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

import lrpd
from measuring.isolation import peak_bytes
from measuring.tables import table
from measuring.timing import timed
from problems import gappy, public

SHAPES = {
    "long": (2000, 100),
    "wide": (30, 10_000),
    "outages": (400, 200),
    "small": (150, 40),
    "large": (100, 100_000),
}
EOF_RANKS = 2, 4, 5, 6, 8, 10, 13, 16, 20
DRAWS = 3

Fill = tuple[np.ndarray, np.ndarray | None]  # means and variances


def ours(ys: np.ndarray) -> Fill:
    filled = lrpd.fill_gaps(ys)
    return filled.means, filled.variances


def dynamic_factors(ys: np.ndarray, factors: int, iterations: int) -> Fill:
    import pandas as pd
    from statsmodels.tsa.api import DynamicFactorMQ

    warnings.simplefilter("ignore")
    frame = pd.DataFrame(ys, pd.period_range("1900-01", periods=len(ys), freq="M"))
    model = DynamicFactorMQ(frame, factors=1, factor_multiplicities=factors)
    found = model.fit(maxiter=iterations, disp=False).get_prediction(information_set="smoothed")
    return np.asarray(found.predicted_mean), np.asarray(found.se_mean) ** 2


def gaps(cases: Sequence[str] = ("clouds", *SHAPES), data: Path | None = None) -> None:
    """`fill_gaps` beside the best EOF fill and statsmodels' DynamicFactorMQ.

    The EOF fill gets the rank that the truth favours, and its time is that of all the ranks it
    tried. DynamicFactorMQ, which is given the true number of factors, runs on `small` alone: it
    holds each series' own part as a state, so its cost is cubic in their number.
    """
    row = table("case", "method", "RMSE:.3f", "coverage:.3f", "seconds:.1f", "peak, GB:.2f")
    for name in cases:
        if name == "clouds":
            truth, ys, _ = public.sst.under_clouds(data)
        else:
            truth = gappy.factor_table(*SHAPES[name])
            ys = gappy.outages(truth, 60) if name == "outages" else gappy.scattered(truth)
        label = f"{name}, {len(ys):,} × {ys.shape[1]:,}"
        fill, seconds = timed(ours, ys)
        scores = gappy.gap_scores(truth, ys, *fill)
        row(label, "fill_gaps", *scores, seconds, peak_bytes() / 1e9 if name == "large" else None)
        if name == "small":
            fill, seconds = timed(dynamic_factors, ys, factors=5, iterations=50)
            row(label, "DynamicFactorMQ", *gappy.gap_scores(truth, ys, *fill), seconds)
        if name != "large":
            rmse, seconds = timed(gappy.best_eof_error, truth, ys, EOF_RANKS)
            row(label, "best EOF", rmse, None, seconds)
        del fill  # or it would count towards the next peak


def hidden(gap: str, truth: np.ndarray, length: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The truth, which ends early for a forecast, and the cells to hide."""
    rng, steps = np.random.default_rng(seed), len(truth)
    marks = np.zeros(truth.shape, bool)
    if gap == "forecast":
        end = steps - int(rng.integers(steps // 4))
        marks[end - length : end] = True
        return truth[:end], marks[:end]
    for series in marks.T if gap == "blocks" else [marks]:
        for start in rng.integers(1, steps - length - 1, 3):
            series[start : start + length] = True
    return truth, marks


def entry(method: Callable[[np.ndarray], Fill], panel: np.ndarray, gap: str, length: int) -> str:
    rows = []
    for seed in range(DRAWS):
        truth, marks = hidden(gap, panel, length, seed)
        known = np.sum(~marks & ~np.isnan(truth), axis=0) > 1
        truth, marks = truth[:, known], marks[:, known]
        (means, variances), seconds = timed(method, np.where(marks, np.nan, truth))
        squares, scored = (means - truth) ** 2, marks & ~np.isnan(truth)
        covered = np.nan if variances is None else np.mean((squares <= 3.84 * variances)[scored])
        rows.append([squares[scored].mean(), covered, seconds])
    square, covered, seconds = np.mean(rows, axis=0)
    return f"{square**0.5:.2f}, {'' if np.isnan(covered) else f'{covered:.2f}, '}{seconds:.2f} s"


def imputers(data: Path | None = None) -> None:
    """`fill_gaps` on real panels, beside interpolation, scikit-learn and statsmodels.

    The panels are statsmodels' `macrodata`, and with --data the occupancy of Birmingham's car
    parks. Each entry is the RMSE in standard deviations of each series, the coverage of 95%
    intervals where a method has them, and the seconds, as means of three draws.
    """
    import pandas as pd
    import statsmodels.api as sm
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer, KNNImputer

    warnings.simplefilter("ignore")
    methods = {
        "`fill_gaps`": ours,
        "interpolation": lambda y: (
            pd.DataFrame(y).interpolate(limit_direction="both").values,
            None,
        ),
        "`KNNImputer`": lambda y: (KNNImputer().fit_transform(y), None),
        "`IterativeImputer`": lambda y: (IterativeImputer(random_state=0).fit_transform(y), None),
        "`DynamicFactorMQ`": partial(dynamic_factors, factors=3, iterations=20),
    }
    panels = {"macrodata": (sm.datasets.macrodata.load_pandas().data.iloc[:, 2:].to_numpy(), 8)}
    if data:
        panels["parking"] = public.parking(data), 18
    row = table("data, gaps", *methods)
    for name, (panel, length) in panels.items():
        panel = (panel - np.nanmean(panel, axis=0)) / np.nanstd(panel, axis=0)
        for gap in ("blocks", "outages", "forecast"):
            row(f"{name}, {gap}", *(entry(fill, panel, gap, length) for fill in methods.values()))
