"""What a file holds of a filter in mid-run. These names are the format, and must never change."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..arguments import checks
from ..arguments.matching import Order
from ..covariance.conversion import form_named
from ..factors.factors import Factors
from ..factors.triangular import root_of
from ..filtering.base import Filter
from ..filtering.calibration.ensemble import ADVICE, ErrorEnsemble, RankMonitor
from ..filtering.calibration.filter import CalibratedFilter, Calibration, LosslessFilter
from ..filtering.calibration.innovations import InnovationMonitor
from ..filtering.low_rank import LowRankFilter
from ..filtering.nonlinear.character import Character
from ..filtering.nonlinear.errors import SimulatedErrors
from ..filtering.nonlinear.filter import NonlinearFilter
from ..filtering.nonlinear.inflation import Relaxation
from ..filtering.nonlinear.propagation import ERROR_COUNT
from ..filtering.online import KalmanFilter, resumed, run_of
from ..filtering.run import FilterRun, Options
from ..filtering.series import Orders
from ..filtering.square_root import SquareRootFilter
from ..linalg.tall import hstack, tall
from ..models.model import Model, matrices_of
from ..operators.convert import as_operator, bound
from ..operators.explicit import Sparse
from .fields import (
    Fields,
    Schema,
    diagonal,
    require,
    table,
)


class WrongModel(Exception):
    """A filter is valid, but cannot run on the model that comes with it."""


def _split_filter(kf: KalmanFilter) -> Fields:
    run = run_of(kf)
    state, plain, orders = run.filter, run.filter.plain, run.labels.snapshot()
    L, K, D = plain.factors
    inner = state.inner if isinstance(state, NonlinearFilter) else state
    return {
        "model": kf.model if run.model.matrices.is_data else None,
        "time": kf.time,
        "loglik": kf.loglik,
        "form": state.form.name,
        "rank": plain.rank,
        "is_cut": plain.is_truncated,
        "mean": state.mean,
        # Apart, as the filter holds them: joined, they would round differently from then on.
        "L": L.arrays or [L.new_array()],
        "K": K,
        "D": D.values,
        **({} if plain.noise is None else {"Q": plain.noise.rows()}),
        "block": state.form.block,
        "nis": None if math.isnan(kf.nis) else kf.nis,
        **run.options._asdict(),
        "audit": inner.calibration if isinstance(inner, CalibratedFilter) else None,
        "orders": list(orders.by_role.items()),
        "reads_states": orders.observes_states,
        "excess": run.monitor.excess,
        **(_split_nonlinear(state) if isinstance(state, NonlinearFilter) else {}),
    }


def _split_nonlinear(state: NonlinearFilter) -> Fields:
    return {
        "constant": np.where(state.character.constant, 1.0, 0.0),
        "is_linear": state.character.is_linear,
        "relaxation": state.relaxation and list(state.relaxation),
        "step": state.step,
        "bias": state.bias,
        "simulated": state.simulated,
        "has_sigma_points": isinstance(state.inner, LowRankFilter),
    }


def _nonlinear(inner: Filter, seed: int | None, fields: Fields) -> NonlinearFilter:
    constant = table(fields["constant"], "constant", (inner.plain.factors.dim,)) > 0.0
    relaxation = None
    if seed is not None:
        parts = [checks.number(part, "relaxation") for part in fields["relaxation"]]
        require(len(parts) == 2 and min(parts) >= 0.0, "relaxation does not fit")
        relaxation = Relaxation(*parts)
    character = Character(bool(fields["is_linear"]), constant)
    step = checks.count(fields["step"], "step", least=0)
    bias = None if fields["bias"] is None else table(fields["bias"], "bias", constant.shape)
    if (simulated := fields["simulated"]) is not None:
        fits = isinstance(simulated, SimulatedErrors) and simulated.curved.shape == constant.shape
        require(fits and isinstance(inner, LowRankFilter | LosslessFilter), "the errors do not fit")
        require(fields["has_sigma_points"], "the errors do not belong")
    state = NonlinearFilter(
        inner, inner.form, character, relaxation, seed or 0, step, bias, simulated
    )
    return state.for_sigma_points() if fields["has_sigma_points"] else state


def _split_simulated(simulated: SimulatedErrors) -> Fields:
    return vars(simulated) | {"curved": np.where(simulated.curved, 1.0, 0.0)}


def _simulated(errors: Any, curved: Any, seed: Any, drift: Any, is_correcting: Any) -> Any:
    errors = table(errors, "errors", (None, ERROR_COUNT))
    curved = table(curved, "curved", errors.shape[:1]) > 0.0
    numbers = checks.count(seed, "seed", least=0), checks.number(drift, "drift")
    return SimulatedErrors(errors, curved, *numbers, bool(is_correcting))


def _split_calibration(calibration: Calibration) -> Fields:
    ensemble = calibration.ensemble
    return {
        "errors": ensemble.errors,
        "blind": ensemble.open_loop,
        "seed": ensemble.seed,
        "gained": calibration.increments,
        "refuted": calibration.rejected,
        "variances": calibration.variances,
        **calibration.monitor._asdict(),
    }


def _calibration(
    errors: Any, blind: Any, seed: Any, gained: Any, variances: Any, **rest: Any
) -> Calibration:
    errors = table(errors, "errors", (None, None))
    require(errors.shape[1] > 1, "there are too few errors")
    open_loop = table(blind, "blind", errors.shape)
    require(rest["verdict"] in ("", *ADVICE), "the verdict is unknown")
    numbers: Fields = {name: checks.number(rest[name], name) for name in RankMonitor._fields[:-1]}
    return Calibration(
        ErrorEnsemble(errors, open_loop, checks.count(seed, "seed", least=0)),
        table(gained, "gained", (len(errors), 1)),
        bool(rest["refuted"]),
        RankMonitor(**numbers, verdict=rest["verdict"]),
        None if variances is None else table(variances, "variances", (len(errors),)),
    )


def _in_its_mode(plain: LowRankFilter, seed: int | None, calibration: Any) -> Filter:
    if calibration is not None:
        dim = len(plain.mean)
        fits = isinstance(calibration, Calibration) and len(calibration.increments) == dim
        require(fits and seed is not None, "a part is missing")
    if plain.rank == plain.factors.dim:
        return SquareRootFilter.of(plain.mean, root_of(plain.prior.flattened()), plain.form)
    if seed is None:
        return plain
    if calibration is None:
        return LosslessFilter(plain, plain.form, seed)
    return CalibratedFilter.of(plain, seed, calibration)


def _filter(model: Any, mean: Any, L: list[Any], K: Any, D: Any, **rest: Any) -> KalmanFilter:
    dim = table(mean, "mean", (None,)).shape[0]
    columns = hstack(tall(table(block, "L", (dim, None))) for block in L)
    factors = Factors(columns, table(K, "K", (columns.cols,) * 2), diagonal(D, dim))
    form = form_named(rest["form"], checks.count(rest.get("block", 1), "block"))
    require(factors.D.block in (1, form.block) and dim % form.block == 0, "the blocks do not fit")
    noise: Any = None
    if rest.get("Q") is not None:
        noise = as_operator(bound(rest["Q"], "Q", "symmetric", dim), "Q", "square")
        require(isinstance(noise, Sparse) and noise.shape == (dim, dim), "Q does not fit")
        require(not rest["is_cut"] and factors.D.block == 1, "Q does not belong")
    rank = checks.count(rest["rank"], "rank", most=min(columns.cols, len(mean)))
    if not isinstance(model, Model):
        raise WrongModel(
            "it needs a DiscreteModel or a ContinuousModel, or a NonlinearModel, not "
            f"{type(model).__name__}"
        )
    # Version 1 has none of these, and goes on with the default options.
    options = Options.checked(rest.get("inflation", "auto"), rest.get("gate"), 0, None)
    seed, nis = rest.get("seed", options.seed), rest.get("nis")
    seed = None if seed is None else checks.count(seed, "seed", least=0)
    plain = LowRankFilter(mean, factors, form, rank, bool(rest["is_cut"]), noise)
    state = _in_its_mode(plain, seed, rest.get("audit"))
    if "constant" in rest:
        state = _nonlinear(state, seed, rest)
    time = checks.number(rest["time"], "time")
    matrices = matrices_of(model)
    if matrices.dim not in (None, len(mean)):
        raise WrongModel(f"the filter has {len(mean)} states, but {model!r} has {matrices.dim}")
    matrices.require_dim(dim, "the filter")
    if model.discrete and (time < 0 or time % 1):
        raise WrongModel(
            f"the filter's time {time:g} is no step number; it needs a ContinuousModel"
        )
    record = rest["time"], float(rest["loglik"]), math.nan if nis is None else float(nis)
    orders = matrices.orders | dict(rest.get("orders", ()))
    require(all(isinstance(order, Order) for order in orders.values()), "an order is damaged")
    known = Orders(orders, bool(rest.get("reads_states")))
    monitor = InnovationMonitor(checks.number(rest.get("excess", 0.0), "excess"))
    return resumed(FilterRun(model, state, options._replace(seed=seed), *record, known, monitor))


FILTER_SCHEMAS = {
    "KalmanFilter": Schema(KalmanFilter, _split_filter, _filter),
    "SimulatedErrors": Schema(SimulatedErrors, _split_simulated, _simulated),
    "Audit": Schema(Calibration, _split_calibration, _calibration),
}
