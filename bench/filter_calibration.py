"""Error and calibration of the filter and the smoother, on models that low rank plus diagonal
cannot hold. The data are drawn from the models themselves. Prints a Markdown table."""

import numpy as np

import lrpd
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


def main() -> None:
    entry = "{:.3g}, {:.2f}, {:.3g}".format
    print("| model | d | rank | no data | full rank | plain filter | filter | smoother |")
    print("| --- " * 8 + "|")
    for make, ranks in RANKS.items():
        twin = make()
        for rank in ranks:
            prior = twin.prior(lrpd.FA, rank)
            blind, *scores = twin.scores(prior)
            best = filtered(twin, prior, twin.dim)[0]
            cells = [f"`{make.__name__}`", twin.dim, rank, f"{blind:.3g}", f"{best:.3g}"]
            cells += [entry(*score) for score in (filtered(twin, prior, rank), *scores)]
            print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
