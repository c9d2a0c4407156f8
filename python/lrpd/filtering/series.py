"""A run's observations, times and controls, step by step and in the model's order.

Labels are aligned here, so that a filter sees only arrays.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from .._errors import warn_of_input
from .._types import Array
from ..arguments import checks
from ..arguments.labels import Coordinate, Labels
from ..arguments.matching import Order, check_same_steps, rearranged
from ..arguments.observations import Row, Steps
from ..covariance.gaussian import Gaussian, labels_of_states, with_states_in_order
from ..linalg.rows import held
from ..models.matrices import Matrices
from ..models.schedule import Entry
from ..operators.explicit import Scaling
from ..processes.agreement import same_everywhere
from .base import Step
from .model import PreparedModel


class Orders(NamedTuple):
    """What a `LabelAlignment` has learned so far."""

    by_role: dict[str, Order]
    observes_states: bool  # whether an observation has an entry for each state


class LabelAlignment:
    """The rows of C set the order of the sensors, or without labels the first observation does.

    `model` is the run's own copy, to whose orders this adds those of "ys" and "us".
    """

    def __init__(self, model: Matrices, known: Orders | None = None) -> None:
        self._model, self.orders, self._observes_states = model, model.orders, False
        if known is not None:
            self._restore(known)

    def ordered(self, prior: Gaussian) -> Gaussian:
        """The prior, with its states in the model's order."""
        own = Order.of(labels_of_states(prior), "prior")
        if own is None:
            return prior
        order = self.orders["states"] = self.orders.get("states", own).enriched(own)
        if (ordered := with_states_in_order(prior, order, "prior")) is not prior:
            _warn_of_states(order, "prior")
        return ordered

    @property
    def of_states(self) -> Labels | None:
        order = self.orders.get("ys" if self._observes_states else "states")
        return order and order.labels

    def expected(self, C: Entry | None) -> Order | None:
        """The order that the model asks of an observation, if any."""
        if C is None or (own := Order.of(C.sides.rows, "C")) is not None:
            return C and own
        noise = Order.of(self._model.schedules["N"].given.sides.rows, "N")
        return (isinstance(C.operator, Scaling) and self.orders.get("states")) or noise

    def matched(self, row: Row, name: str, time: float, C: Entry | None = None) -> Array:
        """The observation, with NaN for the sensors that it lacks. `C` replaces the model's."""
        if row.labels is not None and C is None and self._model.has_h:
            first = self.orders.setdefault("ys", Order(row.labels, name))
            return rearranged(row.values, first.places(row.labels, name, fewer=True))
        if row.labels is None or (C is None and "C" not in self._model.schedules):
            return row.values
        is_own, C = C is None, C or self._model.entry("C", time)
        order: Order | None
        if is_own and (not self._model.varies("C") or _observes_each_state(C)):
            order = self.orders.get("ys") or self._first_order(row.labels, name, C)
        elif (order := Order.of(C.sides.rows, "C")) is None:
            if _observes_each_state(C):
                order = self.orders.get("states")
            elif is_own:
                self._warn_if_shuffled(row.labels, name)
        return rearranged(row.values, order and order.places(row.labels, name, fewer=True))

    def snapshot(self) -> Orders:
        return Orders(dict(self.orders), self._observes_states)

    def _restore(self, known: Orders) -> None:
        self.orders.clear()
        self.orders.update(known.by_role)
        self._observes_states = known.observes_states

    @contextmanager
    def rolled_back_on_error(self) -> Iterator[None]:
        """A call that fails sets no order."""
        before = self.snapshot()
        try:
            yield
        except BaseException:
            self._restore(before)
            raise

    def _first_order(self, labels: Labels, name: str, C: Entry) -> Order:
        order, known = Order(labels, name), self.expected(C)
        if known is not None and known.places(labels, name, fewer=True) is not None:
            if known.source != "N" or known.labels.size != labels.size:
                order = known
                if _observes_each_state(C):
                    _warn_of_states(known, name)
            elif not isinstance(C.operator, Scaling):
                warn_of_input(
                    f"N and {name} list the sensors in different orders, and the rows of C are "
                    f"taken to follow {name}; give C labels too"
                )
        self._observes_states = _observes_each_state(C)
        if order.labels.has_keys and C.sides.rows is None:
            self.orders.setdefault("states" if self._observes_states else "sensors", order)
        self.orders["ys"] = order
        return order

    def _warn_if_shuffled(self, labels: Labels, name: str) -> None:
        """A C that varies may follow each observation, or keep one order."""
        noise = Order.of(self._model.schedules["N"].given.sides.rows, "N")
        first = self.orders.setdefault("ys", noise or Order(labels, name))
        if "doubted" not in self.orders and first.is_shuffled(labels):
            self.orders["doubted"] = first
            warn_of_input(
                f"{name} has the sensors of {first.source} in another order, but C varies and has "
                "no labels, so its rows are matched by position; let C return a labelled matrix"
            )

    def control(self, row: Row, name: str, B: Entry) -> Array:
        if row.labels is None:
            return row.values
        order = Order.of(B.sides.cols, "B")
        if order is None and isinstance(B.operator, Scaling):
            order = self.orders.get("states")
        if order is None:
            order = self.orders.setdefault("us", Order(row.labels, name))
            if self._model.varies("B") and not order.is_shuffled(row.labels):
                return row.values
        return rearranged(row.values, order.places(row.labels, name))


def _observes_each_state(C: Entry) -> bool:
    return isinstance(C.operator, Scaling) and C.sides.rows is None


def _warn_of_states(order: Order, name: str) -> None:
    warn_of_input(
        f"{name} is matched by label to {order.source}, whose order the states of the result have; "
        "read them with to_pandas or to_xarray, or give both one order"
    )


def checked_control(
    prepared: PreparedModel, labels: LabelAlignment, u: Row | None, time: float, name: str
) -> Array | None:
    """u as a vector in the order of the columns of B."""
    if u is None:
        return None
    B, count = prepared.inputs(time, name)
    control = checks.exact_vector(labels.control(u, name, B), name, count)
    return same_everywhere(control, prepared.matrices.rows, name)


class Series:
    """Checks what it can at once, and the rest as the steps come, so `ys` may be a stream."""

    def __init__(
        self,
        prepared: PreparedModel,
        labels: LabelAlignment,
        ys: Any,
        times: Any,
        us: Any,
        *,
        lasting: bool = False,
        first: int = 0,
    ) -> None:
        """Observations that are `lasting` last until the next time, so the last may be left out.

        A discrete model begins at its step `first`.
        """
        self._prepared, self._alignment = prepared, labels
        if prepared.continuous and times is None:
            raise ValueError("times is needed: a continuous model has no step of its own")
        if not prepared.continuous and times is not None:
            raise ValueError("times has no meaning in a discrete model; use a ContinuousModel")
        self._times = None if times is None else checks.checked_times(times).tolist()
        self.start = self._times[0] if self._times else first
        self.end = self._times[-1] if self._times else 0
        model, regular = prepared.matrices, not prepared.continuous
        C = model.entry("C", self.start) if "C" in model else None
        width = None if C is None else held(C.operator.size or prepared.dim)
        order = labels.expected(C)
        self._ys = Steps(ys, "ys", width, order, fixed=not model.varies("C"), regular=regular)
        self.count = self._ys.count
        for name, matrix in model.schedules.items():
            if matrix.given.times and self._ys.times:
                check_same_steps(matrix.given.times, name, self._ys.times, "ys")
        self._lasting = lasting
        if self._times is not None:
            if self.count not in (None, len(self._times), len(self._times) - lasting):
                raise self._mismatch(self.count)
            self.count = len(self._times)

        self._us = None
        if us is not None:
            B, width = prepared.inputs(self.start, "us")
            order = Order.of(B.sides.cols, "B")
            fixed = not model.varies("B")
            self._us = Steps(us, "us", held(width), order, fixed=fixed, regular=False)
            if self._us.times and self._ys.times:
                check_same_steps(self._us.times, "us", self._ys.times, "ys")
            given = self._us.count
            if self.count is not None and given not in (None, self.count, self.count - 1):
                raise ValueError(
                    f"us must have a row for each of the {self.count} steps, or for all but the "
                    f"last, but has {given}"
                )

    @property
    def labels(self) -> Labels | None:
        """The labels of the time steps."""
        labels = self._ys.times
        if self._times is not None and (
            labels is None or not labels.has_keys or labels.size < len(self._times)
        ):
            times = Coordinate("time", (0,), np.array(self._times))
            return Labels(("time",), (len(self._times),), (times,))
        return labels

    @property
    def incomplete(self) -> int:
        """The steps that are known beforehand to have a gap."""
        rows = self._ys.rows
        if not isinstance(rows, np.ndarray) or not rows.size:
            return 0
        return int(np.isnan(rows.max(axis=tuple(range(1, rows.ndim)))).sum())

    def _mismatch(self, count: object) -> ValueError:
        assert self._times is not None
        return ValueError(f"times has {len(self._times)} entries, but ys has {count} steps")

    def __iter__(self) -> Iterator[Step]:
        controls = None if self._us is None else iter(self._us)
        time = self.start
        for n, row in enumerate(self._observations()):
            before, u = time, None
            time = self.start + n if self._times is None else self._times[n]
            if n and controls is not None:
                if (given := next(controls, _END)) is _END:
                    raise ValueError(f"us ended after {n - 1} rows, but ys goes on")
                u = checked_control(self._prepared, self._alignment, given, before, f"us[{n - 1}]")
            name = f"ys[{n}]"
            y = self._alignment.matched(row, name, time) if row and row.values.size else None
            yield Step(n, time, self._prepared.observation(y, name, time), before, u)

    def _observations(self) -> Iterator[Row | None]:
        count = 0
        for count, y in enumerate(self._ys, 1):
            if self._times is not None and count > len(self._times):
                raise self._mismatch("more")
            yield y
        if self._times is not None and count < len(self._times):
            if count < len(self._times) - self._lasting:
                raise self._mismatch(count)
            yield None


_END: Any = object()
