"""`fill_gaps` beside interpolation, scikit-learn's imputers and statsmodels' DynamicFactorMQ.

    python bench/imputers.py [--data DIR]

The panels are statsmodels' `macrodata`, and with DIR the occupancy of Birmingham's car parks. Each
entry is the RMSE in standard deviations of each series, the coverage of 95% intervals where a
method has them, and the seconds, as means of three draws.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.io
import statsmodels.api as sm
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer

import lrpd

DRAWS = 3
Fill = tuple[np.ndarray, np.ndarray | None]


def ours(ys: np.ndarray) -> Fill:
    filled = lrpd.fill_gaps(ys)
    return filled.means, filled.variances


def dynamic_factors(ys: np.ndarray) -> Fill:
    frame = pd.DataFrame(ys, pd.period_range("1900-01", periods=len(ys), freq="M"))
    model = sm.tsa.DynamicFactorMQ(frame, factors=1, factor_multiplicities=3)
    prediction = model.fit(maxiter=20, disp=False).get_prediction(information_set="smoothed")
    return np.asarray(prediction.predicted_mean), np.asarray(prediction.se_mean) ** 2


METHODS: dict[str, Callable[[np.ndarray], Fill]] = {
    "`fill_gaps`": ours,
    "interpolation": lambda ys: (pd.DataFrame(ys).interpolate(limit_direction="both").values, None),
    "`KNNImputer`": lambda ys: (KNNImputer().fit_transform(ys), None),
    "`IterativeImputer`": lambda ys: (IterativeImputer(random_state=0).fit_transform(ys), None),
    "`DynamicFactorMQ`": dynamic_factors,
}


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
        start = time.perf_counter()
        means, variances = method(np.where(marks, np.nan, truth))
        seconds, scored = time.perf_counter() - start, marks & ~np.isnan(truth)
        squares = (means - truth) ** 2
        covered = np.nan if variances is None else np.mean((squares <= 3.84 * variances)[scored])
        rows.append([squares[scored].mean(), covered, seconds])
    square, covered, seconds = np.mean(rows, axis=0)
    return f"{square**0.5:.2f}, {'' if np.isnan(covered) else f'{covered:.2f}, '}{seconds:.2f} s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, metavar="DIR", help="with birmingham_parking.mat")
    folder = parser.parse_args().data
    warnings.simplefilter("ignore")
    panels = {"macrodata": (sm.datasets.macrodata.load_pandas().data.iloc[:, 2:].to_numpy(), 8)}
    if folder is not None:
        counts = scipy.io.loadmat(folder / "birmingham_parking.mat")["tensor"].reshape(30, -1).T
        panels["parking"] = np.where(counts == 0, np.nan, counts), 18
    print(f"| data, gaps | {' | '.join(METHODS)} |\n{'| --- ' * (1 + len(METHODS))}|")
    for name, (panel, length) in panels.items():
        panel = (panel - np.nanmean(panel, axis=0)) / np.nanstd(panel, axis=0)
        for gap in ("blocks", "outages", "forecast"):
            entries = (entry(method, panel, gap, length) for method in METHODS.values())
            print(f"| {name}, {gap} | {' | '.join(entries)} |", flush=True)


if __name__ == "__main__":
    main()
