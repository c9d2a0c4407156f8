"""Whether the variances of the filter and the smoother match their actual errors."""

import warnings

import numpy as np

import lrpd
from measuring.tables import table
from problems import twins

RANKS = {
    twins.wave: (5, 20),
    twins.ar2: (5,),
    twins.pairs: (5,),
    twins.noiseless: (5,),
    twins.exact_sensors: (8, 20),
    twins.seasonal: (5, 20),
    twins.fleet: (6,),
    twins.local_noise: (10,),
}


def filtered(twin: twins.Twin, prior: lrpd.Gaussian, rank: int) -> np.ndarray:
    """The plain filter's mean score at this rank, on the draws of `Twin.scores`."""
    scores = []
    for seed in range(3):
        truth, ys = twin.draw(seed, prior)
        run = lrpd.kalman_filter(twin.model, twin.prior(lrpd.FA, rank), ys, inflation=1.0)
        scores.append(twins.score(truth, run.means, run.variances))
    return np.mean(scores, axis=0)


def calibration() -> None:
    """Stated against actual error, on models that the form cannot hold.

    The data are drawn from the models themselves. Entries are the RMSE, the coverage of 95%
    intervals, and the stated over the actual RMSE.
    """
    warnings.filterwarnings("ignore", "the filter has lost track")  # as the plain one does
    entry = "{:.3g}, {:.2f}, {:.2g}".format
    row = table("model, d", "rank", "no data", "full rank", "filter", "smoother", "plain filter")
    for make, ranks in RANKS.items():
        twin = make()
        for rank in ranks:
            prior = twin.prior(lrpd.FA, rank)
            without_data, *scores = twin.scores(prior)
            best = filtered(twin, prior, twin.dim)[0]
            entries = (entry(*score) for score in (*scores, filtered(twin, prior, rank)))
            row(
                f"{make.__name__.replace('_', ' ')}, {twin.dim}", rank, without_data, best, *entries
            )
