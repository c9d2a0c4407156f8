"""Error against gradients, beside dense batch-and-match (Cai and others 2024).

The error is the worst of the means and deviations, in standard deviations of the best Gaussian,
as a median over seeds. DIR is that of inference_posteriors.py, and adds sblrc.
"""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import lrpd
from inference_posteriors import Sblrc
from problems.posteriors import REGRESSIONS, best_gaussian

BUDGETS = (125, 250, 500, 1000, 2000, 4000, 8000)
BATCH = 32

Gradient = Callable[[np.ndarray], np.ndarray]
Course = Iterator[tuple[int, np.ndarray, np.ndarray]]  # gradients so far, means and deviations


def ours(grad: Gradient, dim: int, seed: int) -> Course:
    spent, course = [0], []

    def counted(x: np.ndarray) -> np.ndarray:
        spent[0] += len(x)
        return grad(x)

    def note(_: int, q: lrpd.Gaussian) -> None:
        course.append((spent[0], q.mean, q.cov.diagonal() ** 0.5))

    start = lrpd.Gaussian(0.0, lrpd.FA.identity(dim, dim, rng=seed))
    lrpd.fit_gaussian(counted, start, vectorized=True, rng=seed, callback=note)
    return iter(course)


def batch_and_match(grad: Gradient, dim: int, seed: int) -> Course:
    """With the paper's schedule for targets that are not Gaussian, λ = BATCH · d / t."""
    rng, mean, cov = np.random.default_rng(seed), np.zeros(dim), np.eye(dim)
    for step in range(1, BUDGETS[-1] // BATCH + 1):
        rate = BATCH * dim / step
        share = rate / (1.0 + rate)
        try:
            x = mean + rng.standard_normal((BATCH, dim)) @ np.linalg.cholesky(cov).T
            scores = -grad(x)
            score, shift = scores.mean(axis=0), mean - x.mean(axis=0)
            U = rate * np.cov(scores.T, bias=True) + share * np.outer(score, score)
            V = cov + rate * np.cov(x.T, bias=True) + share * np.outer(shift, shift)
            L = np.linalg.cholesky(V)  # cov U cov + cov = V is solved where V is the identity
            values, vectors = np.linalg.eigh(L.T @ U @ L)
        except np.linalg.LinAlgError:
            return
        root = L @ vectors * np.sqrt(2.0 / (1.0 + np.sqrt(1.0 + 4.0 * values.clip(0.0))))
        cov = root @ root.T
        mean = (1.0 - share) * mean + share * (cov @ score + x.mean(axis=0))
        yield step * BATCH, mean, cov.diagonal() ** 0.5


def compare(name: str, grad: Gradient, dim: int, seeds: int) -> None:
    start = lrpd.Gaussian(0.0, lrpd.FA.identity(dim, dim, rng=0))
    near = lrpd.fit_gaussian(grad, start, vectorized=True, rng=0).gaussian
    best = np.array(best_gaussian(grad, near, np.random.default_rng(0)))
    for label, method in (("lrpd", ours), ("batch-and-match", batch_and_match)):
        errors, ends = np.full((seeds, len(BUDGETS)), np.inf), np.zeros(seeds)
        for seed in range(seeds):
            with np.errstate(all="ignore"):
                for spent, *moments in method(grad, dim, seed):
                    error = np.abs((moments - best) / best[1]).max()
                    errors[seed, np.array(BUDGETS) >= spent], ends[seed] = error, spent
        row = "".join(f"{error:9.2g}" for error in np.median(errors, axis=0))
        end = f"   ends at {np.median(ends):.0f}" if method is ours else ""
        print(f"{name:24}{label:16}{row}{end}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, metavar="DIR")
    parser.add_argument("--seeds", type=int, default=11)
    options = parser.parse_args()
    print(f"{'gradients':40}" + "".join(f"{budget:9}" for budget in BUDGETS))
    for name, posterior in REGRESSIONS.items():
        compare(name, posterior.grad, posterior.dim, options.seeds)
    if options.data:
        problem = Sblrc(options.data)
        compare("sblrc", problem.grad, problem.dim, options.seeds)


if __name__ == "__main__":
    main()
