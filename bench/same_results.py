"""A regression check: seeded calls of the public interface, in two installations."""

import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib import import_module
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import lrpd
from measuring.command import execute
from measuring.isolation import installed_in, isolated, threads

Calls = Iterator[tuple[str, Callable[[], Any]]]

TOLERANCE = 1e-9
SENSITIVE = 1e-11  # a difference between instruction sets that shows rounding to be amplified
DIM, RANK = 160, 5
FORMS = "LowRank", "PPCA", "FA", "BlockFA"


def random(*shape: int, seed: int = 0) -> np.ndarray:
    return np.random.default_rng([seed, *shape]).standard_normal(shape)


def variances(size: int, seed: int = 0) -> np.ndarray:
    return np.exp(0.3 * random(size, seed=seed))


def band(seed: int = 0) -> Any:
    return sp.diags_array(list(random(3, DIM, seed=seed)), offsets=[-1, 0, 1], shape=(DIM, DIM))


def covariance(form: str, dim: int = DIM, rank: int = RANK) -> lrpd.Covariance:
    half = random(dim // 2, 2, 3)
    rest = {"PPCA": [0.7], "FA": [variances(dim)], "BlockFA": [half @ half.transpose(0, 2, 1)]}
    return getattr(lrpd, form).from_factor(random(dim, rank) / 3, *rest.get(form, []))


def transitions() -> dict[str, tuple[Any, Any]]:
    F, Q = sp.csr_array(0.2 * band() + 0.5 * sp.eye_array(DIM)), variances(DIM, 1)
    factored = lrpd.Gram(random(DIM, 3) / 4) + lrpd.Diagonal(Q)
    blocks = sp.block_diag(0.3 * random(DIM // 2, 2, 2), format="csr")
    return {
        "diagonal": (0.6 * variances(DIM, 2) ** 0.3, Q),
        "banded": (F, factored),
        "blocks": (blocks, Q),
        "operator": (aslinearoperator(F), factored),
        "local noise": (F, lrpd.problems.local_noise(np.arange(DIM), 2.0, Q)),
    }


def sensors() -> dict[str, tuple[Any, Any]]:
    return {
        "points": (sp.eye_array(DIM, format="csr")[::3], variances(54)),
        "few dense": (random(4, DIM), 0.5),
        "many dense": (random(130, DIM) / 8, variances(130)),
        "sparse": (sp.csr_array(band(3))[::2], variances(80)),
    }


def observations(steps: int, count: int) -> np.ndarray:
    ys = random(steps, count)
    ys[3], ys[5, ::2] = np.nan, np.nan
    return ys


def algebra() -> Calls:
    H, x = lrpd.Gram(random(DIM, 12)) + lrpd.Diagonal(variances(DIM)), random(DIM, 3)
    for form in FORMS:
        P, block = covariance(form), {"block": 2} if form == "BlockFA" else {}
        yield f"{form} product", partial(P.__matmul__, x)
        yield f"{form} step", lambda P=P: P.retract(P.project(H), 0.01)
        yield f"{form} approximate", partial(type(P).approximate, H, RANK, **block)
        yield f"{form} sample", partial(lrpd.Gaussian(0.0, P).sample, 4, rng=0)
        if form != "LowRank":
            yield f"{form} inverse", lambda P=P: (P.inv(), P.solve(x), P.logdet())
            yield f"{form} density", partial(lrpd.Gaussian(0.0, P).logpdf, x.T)


def online(model: Any, prior: lrpd.Gaussian, ys: np.ndarray, **options: Any) -> Any:
    kf, seen = lrpd.KalmanFilter(model, prior, gate=2.5, **options), []
    for y in ys:
        kf.update(y)
        kf.predict()
        seen.append((kf.mean, kf.variances))
    return seen, kf.state, kf.loglik


def filters() -> Calls:
    runs = {"filter": lrpd.kalman_filter, "smoother": lrpd.kalman_smoother, "online": online}
    for (first, (F, Q)), (second, (C, N)) in product(transitions().items(), sensors().items()):
        model, ys = lrpd.DiscreteModel(F, Q, C, N), observations(8, C.shape[0])
        for form, (name, run), inflation in product(FORMS, runs.items(), ("auto", 1.05)):
            call = partial(run, model, lrpd.Gaussian(0.0, covariance(form)), ys)
            yield (
                f"{name} {first}, {second}, {form}, {inflation}",
                partial(call, inflation=inflation),
            )
        prior = lrpd.Gaussian(0.0, covariance("FA"))
        yield f"paths {first}, {second}", partial(lrpd.sample_paths, model, prior, ys, 3, rng=0)
        yield f"simulate {first}, {second}", partial(lrpd.simulate, model, prior, 4, rng=0)
    small = lrpd.DiscreteModel(random(12, 12) / 4, variances(12), random(4, 12), 0.3)
    G = random(DIM, 3) * [1.0, 0.7, 0.01]
    converging = lrpd.DiscreteModel(0.5, lrpd.Gram(G) + lrpd.Diagonal(variances(DIM)), 1.0, 0.5)
    long = np.vstack([random(150, DIM), observations(10, DIM)])
    for (name, run), inflation in product(runs.items(), ("auto", 1.0)):
        call, prior = (
            partial(run, inflation=inflation),
            lrpd.Gaussian(0.0, covariance("FA", 12, 12)),
        )
        yield f"{name} full rank, {inflation}", partial(call, small, prior, observations(8, 4))
        prior = lrpd.Gaussian(0.0, covariance("FA", rank=2))
        yield f"{name} steady state, {inflation}", partial(call, converging, prior, long)


def drifts() -> dict[str, Any]:
    A = sp.csr_array(0.5 * band() - sp.eye_array(DIM))
    diffusion = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(DIM, DIM))
    return {"mild": A, "stiff": sp.csr_array(A + 300 * diffusion)}


def continuous() -> Calls:
    times, C = 0.1 * np.arange(7), random(4, DIM)
    for (name, A), form in product(drifts().items(), FORMS):
        model = lrpd.ContinuousModel(A, variances(DIM), C, 2.0)
        arguments = model, lrpd.Gaussian(0.0, covariance(form)), observations(7, 4)
        yield f"smoother {name}, {form}", partial(lrpd.kalman_smoother, *arguments, times=times)
        yield f"bucy {name}, {form}", partial(lrpd.kalman_bucy, *arguments, times, rtol=0.01)


def riccati() -> Calls:
    options: dict[str, dict[str, Any]] = {
        "default": {},
        "euler": {"method": "euler", "dt": 2e-4},
        "refined": {"refine": True},
        "adapted": {"adapt": lrpd.Adapt(0.2)},
    }
    for (name, A), form, how in product(drifts().items(), FORMS, options):
        model = lrpd.ContinuousModel(A, variances(DIM), random(4, DIM), 2.0)
        span = 0.0, 0.01 if how == "euler" else 0.5
        call = partial(lrpd.solve_riccati, model, covariance(form), span, **options[how])
        yield f"{how} {name}, {form}", call


def steady() -> Calls:
    dim = 700
    A = sp.diags_array([1.0, -2.2, 0.8], offsets=[-1, 0, 1], shape=(dim, dim), format="csr")
    C, G = random(3, dim) / 9, lrpd.Gram(random(dim, 2))
    models = {
        "dense": lrpd.ContinuousModel(drifts()["mild"], variances(DIM), random(4, DIM)),
        "RADI": lrpd.ContinuousModel(A, G, C),
        "iterative": lrpd.ContinuousModel(A, G + lrpd.Diagonal(variances(dim)), C),
        "discrete": lrpd.DiscreteModel(A / 5, G, C),
    }
    for (name, model), form in product(models.items(), ("PPCA", "FA")):
        start = covariance(form, DIM if name == "dense" else dim)
        yield f"{name}, {form}", partial(lrpd.steady_state, model, start)
    lqr, dlqr = partial(lrpd.lqr, A, C.T, G, 1.0), partial(lrpd.dlqr, A / 5, C.T, G, 1.0)
    yield "lqr", lambda: lqr().gain()
    yield "dlqr", lambda: dlqr().gain()
    yield "lqr, finite horizon", lambda: lqr(covariance("PPCA", dim), times=[0, 0.5, 1]).costs
    yield "dlqr, finite horizon", lambda: dlqr(covariance("FA", dim), steps=4).costs


def learning() -> Calls:
    table = np.cumsum(random(60, 2), axis=0) @ random(2, 20) + random(60, 20)
    table[random(60, 20, seed=1) > 0.5] = np.nan
    yield "fill_gaps", partial(lrpd.fill_gaps, table)


GROUPS = {f.__name__: f for f in (algebra, filters, continuous, riccati, steady, learning)}
FIELDS = "means", "variances", "loglik", "nis", "inflation", "final", "cov", "error"


def arrays(result: Any) -> list[np.ndarray]:
    """Its numbers. A covariance is made dense, as its factors are not unique."""
    if isinstance(result, lrpd.Covariance):
        return [result.to_dense()]
    if isinstance(result, lrpd.Gaussian | lrpd.Estimates | lrpd.Solution):
        result = [getattr(result, name, None) for name in FIELDS]
    if isinstance(result, list | tuple):
        return [array for part in result if part is not None for array in arrays(part)]
    return [np.nan_to_num(np.asarray(result, float))]


def results(groups: Sequence[str]) -> dict[str, Any]:
    """Each call's arrays, or the name of its error."""
    warnings.simplefilter("ignore")
    found: dict[str, Any] = {}
    for group in groups:
        for name, call in GROUPS[group]():
            try:
                found[f"{group}: {name}"] = arrays(call())
            except (lrpd.IntegrationError, np.linalg.LinAlgError) as error:
                found[f"{group}: {name}"] = type(error).__name__
    return found


def difference(first: Any, second: Any) -> float:
    if isinstance(first, str) or isinstance(second, str):
        return 0.0 if first == second else np.inf
    if [x.shape for x in first] != [x.shape for x in second]:
        return np.inf
    pairs = zip(first, second, strict=True)
    return max(np.linalg.norm(x - y) / (np.linalg.norm(y) or 1.0) for x, y in pairs)


def compare(cases: Sequence[str] = tuple(GROUPS), *, beside: Path) -> None:
    """Shows that a change which should keep the results has done so. To compare with a commit:

        git worktree add /tmp/old COMMIT && pip install --no-deps --target /tmp/site /tmp/old
        python bench/same_results.py --beside /tmp/site

    Where eigenvalues tie, rounding decides what a truncation keeps. Such calls are recognised by
    running the other installation with two instruction sets, and are counted apart.
    """
    other = installed_in(beside)
    ours, theirs, rounded = (
        isolated(results, cases, env=threads(1) | env)
        for env in ({}, other, other | {"LRPD_SIMD": "baseline"})
    )
    apart = {name: difference(ours[name], theirs[name]) for name in ours}
    own = {name: difference(rounded[name], theirs[name]) for name in ours}
    different = [name for name in ours if apart[name] > TOLERANCE]
    for name in different:
        print(f"{name:70} {apart[name]:8.1e}, and between instruction sets {own[name]:8.1e}")
    changed = sum(own[name] <= SENSITIVE for name in different)
    print(
        f"{len(ours) - len(different)} of {len(ours)} calls agree to {TOLERANCE:g}; "
        f"{len(different) - changed} others amplify rounding; {changed} have changed"
    )
    sys.exit(bool(changed))


if __name__ == "__main__":
    # Under its own name, by which the other processes find `results`.
    execute(import_module("same_results").compare, "bench/same_results.py", sys.argv[1:])
