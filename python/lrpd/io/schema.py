"""What a file holds of each type. These names are the file format, and must never change."""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import scipy

from .. import _checks as checks
from .._types import Array
from ..control.plant import DiscretePlant, Plant
from ..control.regulator import Regulator
from ..covariance.base import Covariance
from ..covariance.fa import FA
from ..covariance.factors import Factors
from ..covariance.gaussian import Gaussian
from ..covariance.low_rank import LowRank
from ..covariance.ppca import PPCA
from ..filtering.belief import Belief
from ..filtering.calibrate.audit import Audit
from ..filtering.calibrate.errors import Errors
from ..filtering.calibrate.progress import DIVERGING, WASTED, Progress
from ..filtering.estimates import Estimates
from ..filtering.online import KalmanFilter
from ..filtering.options import checked_options
from ..inference.fit import Fit, FitStats
from ..linalg.small import plus_identity
from ..linalg.tall import hstack, inner, tall
from ..models.base import Model
from ..models.continuous import ContinuousModel
from ..models.discrete import DiscreteModel
from ..operators.expressions import Combination, Diagonal, Gram, Outer, Structured
from ..riccati.solution import RiccatiStats, Solution

Fields = dict[str, Any]
_FORMS: dict[str, type[Covariance]] = {"LowRank": LowRank, "PPCA": PPCA, "FA": FA}


class WrongModel(Exception):
    """A filter is valid, but cannot run on the model that comes with it."""


class Schema(NamedTuple):
    kind: type
    split: Callable[[Any], Fields]
    join: Callable[..., Any]  # raises TypeError or ValueError if the fields do not fit


def _plain(kind: type, names: str, join: Callable[..., Any] | None = None) -> Schema:
    return Schema(kind, lambda x: {n: getattr(x, n) for n in names.split()}, join or kind)


def _require(condition: object, what: str) -> None:
    if not condition:
        raise ValueError(what)


def _table(value: Any, name: str, shape: tuple[int | None, ...]) -> Array:
    """A finite float64 array. None in `shape` stands for any length."""
    fits = isinstance(value, np.ndarray) and value.dtype == np.float64 and value.ndim == len(shape)
    fits = fits and all(n in (None, size) for n, size in zip(shape, value.shape, strict=True))
    _require(fits, f"{name} has the wrong shape or type")
    checks.require_finite(value.reshape(-1), name)
    return np.ascontiguousarray(value)


def _diagonal(value: Any, dim: int) -> Any:
    diagonal = _table(value, "the diagonal", (dim,)) if np.ndim(value) else float(value)
    _require(0.0 <= np.min(diagonal) < np.inf, "a variance is negative")
    return diagonal


def _covariance(form: type[Covariance], U: Any, R: Any, s: Any = 0.0, psi: Any = None) -> Any:
    """Checks as the constructors do, but changes no bit and allows for a long run's rounding."""
    U = _table(U, "U", (None, None))
    dim, rank = U.shape
    R = _table(R, "R", (rank, rank))
    _require(U.size and np.ndim(psi) == (form is FA) and not np.ndim(s), "the parts do not fit")
    defect = checks.largest(plus_identity(inner(tall(U), tall(U)), -1.0))
    _require(defect <= 1e-6, "U is not orthonormal")
    _require(checks.largest(R - R.T) <= 1e-6 * checks.largest(R), "R is not symmetric")
    P = form._trusted(U, R, _diagonal(s if psi is None else psi, dim))
    P._require_semidefinite(1e-6)
    return P


def _solution(t: Any, covariances: list[Any], final: Any, stats: Any) -> Solution:
    parts = (*covariances, final)
    _require(all(isinstance(P, Covariance) for P in parts), "a state is no covariance")
    _require(isinstance(stats, RiccatiStats), "the statistics are missing")
    return Solution(_table(t, "t", (len(covariances),)), covariances, final, stats)


def _estimates(
    means: Any, variances: Any, loglik: Any, final: Any, steps: Any, **notes: Any
) -> Estimates:
    means = _table(means, "means", (len(steps), None))
    _require(isinstance(final, Gaussian), "final is no Gaussian")
    for name, note in notes.items():
        fits = isinstance(note, np.ndarray) and note.shape == (len(steps),)
        _require(note is None or fits, f"{name} has the wrong shape or type")
    variances = _table(variances, "variances", means.shape)
    return Estimates(means, variances, float(loglik), final, steps, **notes)


def _fit(gaussian: Any, converged: Any, stats: Any) -> Fit:
    _require(isinstance(gaussian, Gaussian) and isinstance(stats, FitStats), "a part is missing")
    return Fit(gaussian, bool(converged), stats)


def _split_regulator(regulator: Regulator) -> Fields:
    pole = regulator.pole
    return {
        "plant": regulator._plant,
        "times": regulator.times,
        "costs": regulator.costs,
        "feedback": regulator._feedback,
        "pole": None if pole is None or cmath.isnan(pole) else [pole.real, pole.imag],
    }


def _regulator(
    plant: Any, times: Any, costs: list[Any], feedback: Any = None, pole: Any = None
) -> Regulator:
    _require(isinstance(plant, Plant), "the plant is missing")
    _require(costs and all(isinstance(X, Covariance) for X in costs), "a cost is no covariance")
    if not isinstance(feedback, Covariance | None):
        steps = () if times is None else (len(costs) - 1,)
        feedback = _table(feedback, "feedback", (*steps, None, costs[0].dim))
    times = None if times is None else _table(times, "times", (len(costs),))
    pole = None if feedback is None or times is not None else complex(*pole or [math.nan])
    return Regulator(plant, times, costs, feedback, pole)


def _matrices(model: Model) -> Fields:
    return {name: matrix.value for name, matrix in model._matrices.items()}


def _split_filter(kf: KalmanFilter) -> Fields:
    belief = kf._belief
    L, K, D = belief.factors
    return {
        "model": kf.model if kf.model._is_data else None,
        "time": kf.time,
        "loglik": kf.loglik,
        "form": belief.form.__name__,
        "rank": belief.rank,
        "is_cut": belief.is_cut,
        "mean": belief.mean,
        # Apart, as the filter holds them: joined, they would round differently from then on.
        "L": [term[0] for term in L.terms] if belief.factors.is_stored else [L.new_array()],
        "K": K,
        "D": D,
        "nis": None if math.isnan(kf.nis) else kf.nis,
        "inflation": kf._system.inflation,
        "gate": kf._gate,
        "seed": belief.seed,
        "audit": belief.audit,
    }


def _split_audit(audit: Audit) -> Fields:
    errors = audit.errors
    return {
        "errors": errors.samples,
        "blind": errors.blind,
        "seed": errors.seed,
        "gained": audit.gained,
        "refuted": audit.refuted,
        "variances": audit.variances,
        **audit.progress._asdict(),
    }


def _audit(errors: Any, blind: Any, seed: Any, gained: Any, variances: Any, **rest: Any) -> Audit:
    errors = _table(errors, "errors", (None, None))
    _require(errors.shape[1] > 1, "there are too few errors")
    blind = _table(blind, "blind", errors.shape)
    _require(rest["verdict"] in ("", WASTED, DIVERGING), "the verdict is unknown")
    numbers: Fields = {name: checks.number(rest[name], name) for name in Progress._fields[:-1]}
    return Audit(
        Errors(errors, blind, checks.count(seed, "seed", least=0)),
        _table(gained, "gained", (len(errors), 1)),
        bool(rest["refuted"]),
        Progress(**numbers, verdict=rest["verdict"]),
        None if variances is None else _table(variances, "variances", (len(errors),)),
    )


def _filter(model: Any, mean: Any, L: list[Any], K: Any, D: Any, **rest: Any) -> KalmanFilter:
    mean = _table(mean, "mean", (None,))
    columns = hstack(tall(_table(block, "L", (len(mean), None))) for block in L)
    factors = Factors(columns, _table(K, "K", (columns.cols,) * 2), _diagonal(D, len(mean)))
    rank = checks.count(rest["rank"], "rank", most=min(columns.cols, len(mean)))
    if not isinstance(model, DiscreteModel | ContinuousModel):
        raise WrongModel(
            f"it needs a DiscreteModel or a ContinuousModel, not {type(model).__name__}"
        )
    # Version 1 has none of these, and goes on with the default options.
    inflation, gate, seed = checked_options(rest.get("inflation", "auto"), rest.get("gate"), 0)
    seed, audit, nis = rest.get("seed", seed), rest.get("audit"), rest.get("nis")
    seed = None if seed is None else checks.count(seed, "seed", least=0)
    if audit is not None:
        _require(isinstance(audit, Audit) and len(audit.gained) == len(mean), "a part is missing")
    belief = Belief(mean, factors, _FORMS[rest["form"]], rank, bool(rest["is_cut"]), seed, audit)
    time = checks.number(rest["time"], "time")
    if model._dim not in (None, len(mean)):
        raise WrongModel(f"the filter has {len(mean)} states, but {model!r} has {model._dim}")
    if isinstance(model, DiscreteModel) and (time < 0 or time % 1):
        raise WrongModel(
            f"the filter's time {time:g} is no step number; it needs a ContinuousModel"
        )
    record = rest["time"], float(rest["loglik"]), math.nan if nis is None else float(nis)
    return KalmanFilter._resumed(model, belief, *record, inflation, gate)


def _sparse(data: Any, indices: Any, indptr: Any, shape: list[int]) -> Any:
    rows, cols = shape
    return scipy.sparse.csr_array((data, indices, indptr), (rows, cols))


def _combination(weights: list[float], terms: list[Structured]) -> Any:
    return sum(weight * term for weight, term in zip(weights, terms, strict=True))


def _split_combination(H: Combination) -> Fields:
    return {"weights": [w for w, _ in H._weighted()], "terms": [t for _, t in H._weighted()]}


_arrays = attrgetter("_arrays")
SCHEMAS = {
    "LowRank": _plain(LowRank, "U R", partial(_covariance, LowRank)),
    "PPCA": _plain(PPCA, "U R s", partial(_covariance, PPCA)),
    "FA": _plain(FA, "U R psi", partial(_covariance, FA)),
    "Gaussian": _plain(Gaussian, "mean cov"),
    "Solution": _plain(Solution, "t covariances final stats", _solution),
    "RiccatiStats": _plain(
        RiccatiStats, "steps rejections factorizations estimated_diagonal t rank form discarded"
    ),
    "Estimates": _plain(
        Estimates, "means variances loglik final steps logliks nis inflation readings", _estimates
    ),
    "Fit": _plain(Fit, "gaussian converged stats", _fit),
    "FitStats": _plain(
        FitStats,
        "steps rejections gradients hessian_products elbo elbo_error history history_steps "
        "pareto_k",
    ),
    "Regulator": Schema(Regulator, _split_regulator, _regulator),
    "KalmanFilter": Schema(KalmanFilter, _split_filter, _filter),
    "Audit": Schema(Audit, _split_audit, _audit),
    "ContinuousModel": Schema(ContinuousModel, _matrices, ContinuousModel),
    "DiscreteModel": Schema(DiscreteModel, _matrices, DiscreteModel),
    "DiscretePlant": Schema(DiscretePlant, _matrices, DiscretePlant),
    "Plant": Schema(Plant, _matrices, Plant),
    "Gram": Schema(Gram, _arrays, Gram),
    "Outer": Schema(Outer, _arrays, Outer),
    "Diagonal": Schema(Diagonal, _arrays, Diagonal),
    "Sum": Schema(Combination, _split_combination, _combination),
    "Sparse": _plain(scipy.sparse.csr_array, "data indices indptr shape", _sparse),
}
