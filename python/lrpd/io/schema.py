"""What a file holds of each type. These names are the file format, and must never change."""

from __future__ import annotations

import cmath
import math
from functools import partial
from typing import Any

import numpy as np
import scipy

from ..arguments import checks
from ..arguments.matching import Sides
from ..arguments.results import Labelling
from ..control.observer import Observer, model_and_feedback
from ..control.regulator import DiscretePlant, Plant, Regulator, plant_and_feedback
from ..covariance.base import Covariance
from ..covariance.conversion import covariance_with, factors_of
from ..covariance.factor_analysis import FA, BlockFA
from ..covariance.gaussian import Gaussian, labels_of_states, with_labels
from ..covariance.spectral import PPCA, LowRank
from ..factors.forms import FA_FORM, LOW_RANK_FORM, PPCA_FORM, BlockForm, Form
from ..filtering.estimates import Estimates, labelling_of
from ..inference.fit import Fit, FitStats
from ..learning.data import LearningStats
from ..learning.driver import LearnedModel
from ..learning.offset import labelled
from ..learning.parameters import ParameterFit
from ..linalg.small import largest, plus_identity
from ..linalg.sweep import inner
from ..linalg.tall import tall
from ..models.model import ContinuousModel, DiscreteModel, Model, matrices_of
from ..models.schedule import Given
from ..operators.convert import snapshot
from ..operators.expressions import (
    Combination,
    Diagonal,
    Gram,
    Outer,
    Structured,
    borrowed_arrays,
    weighted_terms,
)
from ..riccati.driver import RiccatiStats, Solution
from .fields import (
    DRIFT,
    LABEL_SCHEMAS,
    Fields,
    Schema,
    checked_labels,
    diagonal,
    indices,
    plain,
    require,
    table,
)
from .filters import FILTER_SCHEMAS
from .imputers import IMPUTER_SCHEMAS

_MOST_COLUMNS = 2**62  # of a process's rows, whose numbers are global


def _covariance(form: Form, U: Any, R: Any, s: Any = 0.0, psi: Any = None) -> Any:
    """Checks as the constructors do, but changes no bit and allows for a long run's rounding."""
    U = table(U, "U", (None, None))
    dim, rank = U.shape
    R = table(R, "R", (rank, rank))
    D = diagonal(s if psi is None else psi, dim)
    require(U.size and bool(D.size) != form.is_isotropic, "the parts do not fit")
    require(D.block == form.block, "the blocks do not fit")
    defect = largest(plus_identity(inner(tall(U), tall(U)), -1.0))
    require(defect <= DRIFT, "U is not orthonormal")
    require(largest(R - R.T) <= DRIFT * largest(R), "R is not symmetric")
    return covariance_with(form, U, R, D, DRIFT)


def _block_fa(U: Any, R: Any, D: Any) -> Any:
    return _covariance(BlockForm(D.shape[1] if D.ndim == 2 else 1), U, R, psi=D)


def _solution(
    t: Any, covariances: list[Any], final: Any, stats: Any, error: Any = None
) -> Solution:
    parts = (*covariances, final)
    require(all(isinstance(P, Covariance) for P in parts), "a state is no covariance")
    require(isinstance(stats, RiccatiStats), "the statistics are missing")
    return Solution(table(t, "t", (len(covariances),)), covariances, final, stats, _error(error))


def _error(value: Any) -> float | None:
    """Files before version 6 have none."""
    require(value is None or float(value) >= 0.0, "the error is negative")
    return None if value is None else float(value)


def _gaussian(mean: Any, cov: Any, labels: Any = None) -> Gaussian:
    return with_labels(Gaussian(mean, cov), checked_labels(labels, cov.dim))


def _split_estimates(estimates: Estimates) -> Fields:
    fields = {name: x for name, x in vars(estimates).items() if name != "_labelling"}
    return fields | labelling_of(estimates)._asdict()


def _estimates(
    means: Any, variances: Any, loglik: Any, final: Any, steps: Any, **notes: Any
) -> Estimates:
    is_filled = notes.get("logliks") is None  # `fill_gaps` gives fields, with NaN for land
    cells = [None] * (max(np.ndim(means) - 1, 0) if is_filled else 1)
    means = table(means, "means", (len(indices(steps, "steps", 2**63)), *cells), gaps=is_filled)
    require(isinstance(final, Gaussian), "final is no Gaussian")
    times, states, components = (notes.pop(name, None) for name in Labelling._fields)
    if components is not None:
        count = len(indices(components, "components", final.cov.dim))
        require(count == means.shape[1], "components do not fit")
    times, states = checked_labels(times, len(steps)), checked_labels(states, final.cov.dim)
    labelling = Labelling(times, states, components)
    iterations = notes.pop("iterations", None)
    require(iterations is None or int(iterations) == iterations >= 0, "iterations is no count")
    for name, note in notes.items():
        fits = isinstance(note, np.ndarray) and note.shape == (len(steps),)
        require(note is None or fits, f"{name} has the wrong shape or type")
    variances = table(variances, "variances", means.shape, gaps=is_filled)
    require(not np.any(variances < 0.0), "a variance is negative")
    require(np.array_equal(np.isnan(means), np.isnan(variances)), "the gaps do not fit")
    notes |= {"iterations": iterations, "_labelling": labelling}
    return Estimates(means, variances, float(loglik), final, steps, **notes)


def _fit(gaussian: Any, converged: Any, stats: Any) -> Fit:
    require(isinstance(gaussian, Gaussian) and isinstance(stats, FitStats), "a part is missing")
    return Fit(gaussian, bool(converged), stats)


def _split_learned(learned: LearnedModel) -> Fields:
    offset = learned.offset
    return vars(learned) | {"offset": np.asarray(offset), "labels": getattr(offset, "labels", None)}


def _learned(model: Any, prior: Any, offset: Any, stats: Any, labels: Any = None) -> LearnedModel:
    kinds = zip((model, prior, stats), (DiscreteModel, Gaussian, LearningStats), strict=True)
    require(all(isinstance(part, kind) for part, kind in kinds), "a part is missing")
    offset = table(offset, "offset", (None,) * np.ndim(offset), gaps=True)
    return LearnedModel(model, prior, labelled(offset, checked_labels(labels, offset.size)), stats)


def _parameter_fit(x: Any, cov: Any, model: Any, prior: Any, **numbers: Any) -> ParameterFit:
    is_whole = isinstance(model, DiscreteModel | ContinuousModel) and isinstance(prior, Gaussian)
    require(is_whole, "a part is missing")
    x = table(x, "x", (None,))
    cov = table(cov, "cov", (len(x), len(x)), gaps=True)  # a variance may be infinite
    require(np.all(cov.diagonal() >= 0.0), "a variance is negative")
    kinds = {"loglik": float, "loglik_error": float, "converged": bool, "evaluations": int}
    numbers = {name: kinds[name](value) for name, value in numbers.items()}
    return ParameterFit(x, cov, model=model, prior=prior, **numbers)


def _split_regulator(regulator: Regulator) -> Fields:
    pole, (plant, feedback) = regulator.pole, plant_and_feedback(regulator)
    return {
        "plant": plant,
        "times": regulator.times,
        "costs": regulator.costs,
        "feedback": feedback,
        "pole": _split_pole(pole),
        "error": regulator.error,
        "method": regulator.method,
    }


def _split_pole(pole: complex | None) -> list[float] | None:
    return None if pole is None or cmath.isnan(pole) else [pole.real, pole.imag]


def _regulator(
    plant: Any,
    times: Any,
    costs: list[Any],
    feedback: Any = None,
    pole: Any = None,
    error: Any = None,
    method: Any = None,
) -> Regulator:
    require(isinstance(method, str | None), "the method is no name")
    require(isinstance(plant, Plant), "the plant is missing")
    require(costs and all(isinstance(X, Covariance) for X in costs), "a cost is no covariance")
    if not isinstance(feedback, Covariance | None):
        steps = () if times is None else (len(costs) - plant.discrete,)
        feedback = table(feedback, "feedback", (*steps, None, costs[0].dim))
    times = None if times is None else table(times, "times", (len(costs),))
    pole = None if feedback is None or times is not None else complex(*pole or [math.nan])
    return Regulator(plant, times, costs, feedback, pole, _error(error), method)


def _split_observer(observer: Observer) -> Fields:
    model, feedback = model_and_feedback(observer)
    return {
        "model": model,
        "covariance": observer.covariance,
        "feedback": feedback,
        "pole": _split_pole(observer.pole),
        "method": observer.method,
    }


def _observer(model: Any, covariance: Any, feedback: Any, pole: Any, method: Any) -> Observer:
    require(isinstance(model, ContinuousModel | DiscreteModel), "the model is missing")
    require(isinstance(covariance, Covariance), "the covariance is missing")
    require(isinstance(method, str), "the method is no name")
    if not isinstance(feedback, Covariance):
        feedback = table(feedback, "feedback", (None, covariance.dim))
    return Observer(model, covariance, feedback, complex(*pole or [math.nan]), method)


def _matrices(model: Model | Plant) -> Fields:
    given = (model if isinstance(model, Plant) else matrices_of(model)).given()
    return {name: each if any(each.sides) else each.value for name, each in given.items()}


def _labelled(value: Any, sides: Any) -> Given:
    value = snapshot(value, "a matrix")
    shape = (value.shape * 2)[-2:]
    if (
        len(value.shape) == 2
        and 1 in shape
        and None not in sides
        and sides[0].size == sides[1].size
    ):
        shape = (max(shape),) * 2  # a diagonal, as a row or a column
    return Given(value, Sides(*map(checked_labels, sides, shape)))


def _split_sparse(matrix: Any) -> Fields:
    return {name: getattr(matrix, name) for name in ("data", "indices", "indptr", "shape")}


def _sparse(data: Any, indptr: Any, shape: list[int], **rest: Any) -> Any:
    """SciPy's own check trusts the row pointers of a matrix without entries."""
    rows, cols = (checks.count(size, "shape", least=0, most=_MOST_COLUMNS) for size in shape)
    data = table(data, "data", (None,), gaps=True)
    columns = indices(rest["indices"], "indices", cols)
    starts = indices(indptr, "indptr", len(data) + 1)
    fits = len(starts) == rows + 1 and len(columns) == starts[-1] == len(data) and starts[0] == 0
    require(fits and np.all(starts[1:] >= starts[:-1]), "the rows of a sparse matrix do not fit")
    return scipy.sparse.csr_array((data, columns, starts), (rows, cols))


def _combination(weights: list[float], terms: list[Structured]) -> Any:
    return sum(weight * term for weight, term in zip(weights, terms, strict=True))


def _split_combination(H: Combination) -> Fields:
    terms = weighted_terms(H)
    return {"weights": [w for w, _ in terms], "terms": [term for _, term in terms]}


SCHEMAS = {
    "LowRank": plain(LowRank, "U R", partial(_covariance, LOW_RANK_FORM)),
    "PPCA": plain(PPCA, "U R s", partial(_covariance, PPCA_FORM)),
    "FA": plain(FA, "U R psi", partial(_covariance, FA_FORM)),
    "BlockFA": Schema(
        BlockFA, lambda P: {"U": P.U, "R": P.R, "D": factors_of(P).D.values}, _block_fa
    ),
    "Gaussian": Schema(
        Gaussian, lambda x: {"mean": x.mean, "cov": x.cov, "labels": labels_of_states(x)}, _gaussian
    ),
    "Solution": plain(Solution, "t covariances final stats error", _solution),
    "RiccatiStats": plain(
        RiccatiStats, "steps rejections factorizations estimated_diagonal t rank form discarded"
    ),
    "Estimates": Schema(Estimates, _split_estimates, _estimates),
    "Fit": plain(Fit, "gaussian converged stats", _fit),
    "FitStats": plain(
        FitStats,
        "steps rejections gradients hessian_products elbo elbo_error history history_steps "
        "pareto_k",
    ),
    "LearnedModel": Schema(LearnedModel, _split_learned, _learned),
    "LearningStats": plain(LearningStats, "history ranks held_out rmse coverage"),
    "ParameterFit": plain(
        ParameterFit, "x cov loglik loglik_error converged evaluations model prior", _parameter_fit
    ),
    "Regulator": Schema(Regulator, _split_regulator, _regulator),
    "Observer": Schema(Observer, _split_observer, _observer),
    **FILTER_SCHEMAS,
    **IMPUTER_SCHEMAS,
    "ContinuousModel": Schema(ContinuousModel, _matrices, ContinuousModel),
    "DiscreteModel": Schema(DiscreteModel, _matrices, DiscreteModel),
    "DiscretePlant": Schema(DiscretePlant, _matrices, DiscretePlant),
    "Plant": Schema(Plant, _matrices, Plant),
    "Gram": Schema(Gram, borrowed_arrays, Gram),
    "Outer": Schema(Outer, borrowed_arrays, Outer),
    "Diagonal": Schema(Diagonal, borrowed_arrays, Diagonal),
    "Sum": Schema(Combination, _split_combination, _combination),
    "Sparse": Schema(scipy.sparse.csr_array, _split_sparse, _sparse),
    "Labelled": Schema(Given, lambda x: {"value": x.value, "sides": x.sides}, _labelled),
    **LABEL_SCHEMAS,
}
