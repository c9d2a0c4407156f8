"""Which entry of a labelled reading or control belongs to which row of a model."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from .._errors import warn_of_input
from .._types import Array
from ..arguments.labels import Labels
from ..arguments.matching import Order, rearranged
from ..arguments.observations import Row
from ..covariance.gaussian import Gaussian, labels_of_states, with_states_in_order
from ..models.matrices import Matrices
from ..models.schedule import Entry
from ..operators.explicit import Scaling


class Roster:
    """The rows of C set the order of the sensors. If they have no labels, the first reading does.

    `model` is the run's own twin, to whose orders this adds those of "ys" and "us".
    """

    def __init__(self, model: Matrices) -> None:
        self._model, self.orders = model, model.orders
        self._is_state = False  # whether a reading has an entry for each state

    def admit(self, prior: Gaussian) -> Gaussian:
        """The prior, with its states in the model's order."""
        own = Order.of(labels_of_states(prior), "prior")
        if own is None:
            return prior
        order = self.orders["states"] = self.orders.get("states", own).enriched(own)
        if (ordered := with_states_in_order(prior, order, "prior")) is not prior:
            _warn_of_states(order, "prior")
        return ordered

    @property
    def state_labels(self) -> Labels | None:
        order = self.orders.get("ys" if self._is_state else "states")
        return order and order.labels

    def expected(self, C: Entry | None) -> Order | None:
        """The order that the model asks of a reading, if any."""
        if C is None or (own := Order.of(C.sides.rows, "C")) is not None:
            return C and own
        noise = Order.of(self._model.schedules["N"].given.sides.rows, "N")
        return (isinstance(C.operator, Scaling) and self.orders.get("states")) or noise

    def matched(self, row: Row, name: str, time: float, C: Entry | None = None) -> Array:
        """The reading, with NaN for the sensors that it lacks. `C` replaces the model's."""
        if row.labels is None or (C is None and "C" not in self._model.schedules):
            return row.values
        is_own, C = C is None, C or self._model.entry("C", time)
        order: Order | None
        if is_own and (not self._model.varies("C") or _reads_states(C)):
            order = self.orders.get("ys") or self._enrol(row.labels, name, C)
        elif (order := Order.of(C.sides.rows, "C")) is None:
            if _reads_states(C):
                order = self.orders.get("states")
            elif is_own:
                self._doubt(row.labels, name)
        return rearranged(row.values, order and order.places(row.labels, name, fewer=True))

    def snapshot(self) -> tuple[dict[str, Order], bool]:
        return dict(self.orders), self._is_state

    def restore(self, orders: dict[str, Order], is_state: bool) -> None:
        self.orders.clear()
        self.orders.update(orders)
        self._is_state = is_state

    @contextmanager
    def on_trial(self) -> Iterator[None]:
        """A call that fails sets no order."""
        before = self.snapshot()
        try:
            yield
        except BaseException:
            self.restore(*before)
            raise

    def _enrol(self, labels: Labels, name: str, C: Entry) -> Order:
        order, known = Order(labels, name), self.expected(C)
        if known is not None and known.places(labels, name, fewer=True) is not None:
            if known.source != "N" or known.labels.size != labels.size:
                order = known
                if _reads_states(C):
                    _warn_of_states(known, name)
            elif not isinstance(C.operator, Scaling):
                warn_of_input(
                    f"N and {name} list the sensors in different orders, and the rows of C are "
                    f"taken to follow {name}; give C labels too"
                )
        self._is_state = _reads_states(C)
        if order.labels.has_keys and C.sides.rows is None:
            self.orders.setdefault("states" if self._is_state else "sensors", order)
        self.orders["ys"] = order
        return order

    def _doubt(self, labels: Labels, name: str) -> None:
        """A C that varies may follow each reading, or keep one order."""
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


def _reads_states(C: Entry) -> bool:
    return isinstance(C.operator, Scaling) and C.sides.rows is None


def _warn_of_states(order: Order, name: str) -> None:
    warn_of_input(
        f"{name} is matched by label to {order.source}, whose order the states of the result have; "
        "read them with to_pandas or to_xarray, or give both one order"
    )
