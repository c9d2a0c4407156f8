"""`fill_gaps` beside the best EOF fill and statsmodels' DynamicFactorMQ.

    python bench/gaps.py [--data DIR] [long wide outages small large clouds]

The EOF fill gets the rank that the truth favours, and its time is that of all the ranks it tried.
DynamicFactorMQ, which is given the true number of factors, runs on `small` alone: it holds each
series' own part as a state, so its cost is cubic in their number.
"""

import argparse
import resource
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

import lrpd
from problems import gappy

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import sst

SHAPES = {
    "long": (2000, 100),
    "wide": (30, 10_000),
    "outages": (400, 200),
    "small": (150, 40),
    "large": (100, 100_000),
}
EOF_RANKS = 2, 4, 5, 6, 8, 10, 13, 16, 20


def ours(ys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    filled = lrpd.fill_gaps(ys)
    return filled.means, filled.variances


def dynamic_factors(ys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    import pandas as pd
    from statsmodels.tsa.api import DynamicFactorMQ

    warnings.simplefilter("ignore")
    frame = pd.DataFrame(ys, pd.period_range("2000-01", periods=len(ys), freq="M"))
    found = DynamicFactorMQ(frame, factors=1, factor_multiplicities=5).fit(maxiter=50, disp=False)
    prediction = found.get_prediction(information_set="smoothed")
    return np.asarray(prediction.predicted_mean), np.asarray(prediction.se_mean) ** 2


def compare(name: str, truth: np.ndarray, ys: np.ndarray) -> None:
    print(f"{name}, T = {len(ys)}, d = {ys.shape[1]}")
    methods: dict[str, Callable[..., tuple[np.ndarray, np.ndarray]]] = {"fill_gaps": ours}
    if name == "small":
        methods["DynamicFactorMQ"] = dynamic_factors
    for title, method in methods.items():
        start = time.perf_counter()
        rmse, coverage = gappy.gap_scores(truth, ys, *method(ys))
        seconds = time.perf_counter() - start
        print(f"  {title:16} RMSE {rmse:.3f}, coverage {coverage:.3f}, {seconds:.1f} s", flush=True)
    if name == "large":
        print(f"  peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.2f} GB")
        return
    start = time.perf_counter()
    rmse = gappy.best_eof_error(truth, ys, EOF_RANKS)
    print(f"  {'best EOF':16} RMSE {rmse:.3f}, {time.perf_counter() - start:.1f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*SHAPES])
    parser.add_argument("--data", type=Path, metavar="DIR", help="the folder of pacific_sst.npz")
    options = parser.parse_args()
    for name in options.cases:
        if name == "clouds":
            compare(name, *sst.under_clouds(options.data)[:2])
            continue
        truth = gappy.factor_table(*SHAPES[name])
        ys = gappy.outages(truth, 60) if name == "outages" else gappy.scattered(truth)
        compare(name, truth, ys)


if __name__ == "__main__":
    main()
