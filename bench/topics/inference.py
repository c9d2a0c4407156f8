"""`fit_gaussian` on small posteriors: its error, its gradients and how often it converges."""

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import lrpd
from measuring.tables import table
from problems.posteriordb import Sblrc
from problems.posteriors import HIERARCHIES, OTHERS, RARE_EVENTS, REGRESSIONS, best_gaussian

BUDGETS = (125, 250, 500, 1000, 2000, 4000, 8000)
BATCH = 32

Gradient = Callable[[np.ndarray], np.ndarray]
Course = Iterator[tuple[int, np.ndarray, np.ndarray]]  # gradients so far, means and deviations


def fitted(
    grad: Gradient, dim: int, rank: int, seed: int, form: type = lrpd.FA, **options: Any
) -> Any:
    """The fit that starts from N(0, I)."""
    start = lrpd.Gaussian(0.0, form.identity(dim, rank, rng=seed))
    return lrpd.fit_gaussian(grad, start, vectorized=True, rng=seed, **options)


def ours(grad: Gradient, dim: int, seed: int) -> Course:
    spent, course = [0], []

    def counted(x: np.ndarray) -> np.ndarray:
        spent[0] += len(x)
        return grad(x)

    def note(_: int, q: lrpd.Gaussian) -> None:
        course.append((spent[0], q.mean, q.cov.diagonal() ** 0.5))

    fitted(counted, dim, dim, seed, callback=note)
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


def gradients(data: Path | None = None, seeds: int = 11) -> None:
    """Error against gradients, beside dense batch-and-match (Cai and others 2024).

    The error is the worst of the means and deviations, in standard deviations of the best Gaussian,
    as a median over seeds. --data adds sblrc.
    """
    row = table("posterior", "method", *(f"{budget}:.2g" for budget in BUDGETS), "ends at:.0f")
    for name, posterior in (REGRESSIONS | ({"sblrc": Sblrc(data)} if data else {})).items():
        grad, dim = posterior.grad, posterior.dim
        near = fitted(grad, dim, dim, 0).gaussian
        best = np.array(best_gaussian(grad, near, np.random.default_rng(0)))
        for label, method in (("lrpd", ours), ("batch-and-match", batch_and_match)):
            errors, ends = np.full((seeds, len(BUDGETS)), np.inf), np.zeros(seeds)
            for seed in range(seeds):
                with np.errstate(all="ignore"):
                    for spent, *moments in method(grad, dim, seed):
                        error = np.abs((moments - best) / best[1]).max()
                        errors[seed, np.array(BUDGETS) >= spent], ends[seed] = error, spent
            row(
                name, label, *np.median(errors, axis=0), np.median(ends) if method is ours else None
            )


def sblrc(data: Path, seeds: int = 5) -> None:
    """A linear regression with 6 parameters, against reference draws.

    Errors are the worst over the seeds, in posterior standard deviations.
    """
    problem = Sblrc(data)
    mean, deviation = problem.draws.mean(axis=1), problem.draws.std(axis=1)
    row = table("form", "rank", "means:.3f", "deviations:.3f", "median gradients:.0f", "converged")
    for form in (lrpd.PPCA, lrpd.FA):
        for rank in (1, 3, 5, 6):
            fits = [fitted(problem.grad, problem.dim, rank, seed, form) for seed in range(seeds)]
            moments = np.array([(f.gaussian.mean, f.gaussian.cov.diagonal() ** 0.5) for f in fits])
            errors = np.abs((moments - [mean, deviation]) / deviation).max(axis=(0, 2))
            spent = np.median([fit.stats.gradients for fit in fits])
            row(form.__name__, rank, *errors, spent, str(all(fit.converged for fit in fits)))


def convergence(seeds: int = 20) -> None:
    """The ELBO, the gradients and the share that converges, for 25 posteriors.

    Run it before and after a change to a rule of the method. Each fit is in FA form, at rank 5.
    """
    warnings.simplefilter("ignore", lrpd.AccuracyWarning)
    posteriors = {"rare events": RARE_EVENTS, **OTHERS}
    posteriors |= {f"groups: {name}": posterior for name, posterior in HIERARCHIES.items()}
    posteriors |= {f"regression: {name}": posterior for name, posterior in REGRESSIONS.items()}
    row = table("posterior", "ELBO:.3f", "worst:.3f", "gradients:.0f", "most:.0f", "converged:.0%")
    for name, (dim, potential, grad) in posteriors.items():
        outcomes = []
        for fit in (fitted(grad, dim, 5, seed) for seed in range(seeds)):
            points = fit.gaussian.sample(4000, rng=1)
            elbo = -np.mean(potential(points) + fit.gaussian.logpdf(points))
            outcomes.append((elbo, fit.stats.gradients, fit.converged))
        elbos, spent, converged = np.array(outcomes).T
        row(name, np.median(elbos), elbos.min(), np.median(spent), spent.max(), converged.mean())
