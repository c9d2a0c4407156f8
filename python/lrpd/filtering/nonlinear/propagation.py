"""The mean and the covariance of f(x), from one call of f."""

from __future__ import annotations

import math

import numpy as np

from ..._errors import warn
from ..._types import Array
from ...diagonals.base import Diag
from ...diagonals.diagonal import ABSENT, DiagonalMatrix
from ...factors.compression import made_definite
from ...factors.factors import Factors
from ...linalg import small
from ...linalg.draws import signs
from ...linalg.precision import LOOSE_ROUNDING
from ...linalg.small import reciprocal
from ...linalg.sweep import Sweep, row_dots
from ...linalg.tall import Tall, hstack, tall
from ..base import PlainFilter
from .character import Character
from .constants import PinnedForm
from .functions import ModelFunction
from .sigma_points import KURTOSIS, SigmaPoints

ERROR_COUNT = 4  # simulated errors, for which the call has room
_SHRUNK = 0.1  # their share that f is given, so that they show the truncation and not its curvature
# The probes' shared part, per unit of relative variance among their eigenvalues, and at most.
# Less starves the columns of new directions, and more fills them with correlations by chance.
_SHARED_SLOPE, _MOST_SHARED = 2.5, 0.7
# The second differences miss the p (p − 1) / 2 mixed derivatives. Each counts as this part of a
# pure one, up to that part of a variance: beyond it the expansion fails, and would feed on itself.
_MIXED, _MOST_MIXED = 0.3, 0.06
_REPEATED = 1e-2  # of a deviation: by this much f may differ from itself, as on a GPU
_HADAMARD = np.kron([[1.0, 1.0], [1.0, -1.0]], [[1.0, 1.0], [1.0, -1.0]])


class Propagation:
    """The distribution of f(x), and its covariance with x."""

    def __init__(
        self, start: PlainFilter, f: ModelFunction, seed: int, errors: Array | None = None
    ) -> None:
        rng, P = np.random.default_rng([seed, f.step]), start.factors
        has_parameters = isinstance(start.form, PinnedForm) and bool(start.form.places)
        is_first = f.step == 0
        spared = ERROR_COUNT + 2 * has_parameters + is_first
        self._points = points = SigmaPoints(start.mean, P, rng, spared)
        more = {}
        if errors is not None:
            more["errors"] = tall(errors).scaled(_SHRUNK)
        if is_first:
            more["mean"] = points.probes @ np.zeros((points.probes.cols, 1))
        if start.rank == P.dim:
            more["corners"] = _corners(points.columns, rng)
        elif has_parameters:
            more["pair"] = tall(signs(P.dim, 1, rng)).scaled(P.D.root) @ np.array([[1.0, -1.0]])
        (centre, first, second, probed, shift), changes = points.differences(f, *more.values())
        found = dict(zip(more, changes, strict=True))

        self.mean = (tall(centre) + shift).new_array()[:, 0]
        offsets, moved = hstack([points.columns, points.probes]), hstack([first, probed])
        spread, curved = row_dots(moved, moved), row_dots(second, second)
        self.errors = found["errors"].scaled(1.0 / _SHRUNK) if "errors" in found else None
        self.nonlinearity = (curved + row_dots(shift, shift)) * reciprocal(spread)
        if is_first and np.any(row_dots(found["mean"], found["mean"]) > _REPEATED**2 * spread):
            warn(
                "f gave two different values for the same state, so the results may be wrong. Put "
                "its noise in Q, and if it is vectorized, let it treat each row on its own"
            )

        if "corners" in found:
            second = hstack([second, _crossed(found["corners"], first.cols, spread)])
        else:
            room = _MOST_MIXED * spread * reciprocal(curved)
            second = second.scaled(np.sqrt(1.0 + np.minimum(_MIXED * (first.cols - 1) / 2, room)))
        self.character = Character.of(offsets, moved, hstack([second, shift]), start.mean, centre)

        self.curvature = None  # the scatter of the second order where the columns fall short
        if "pair" in found:
            mixed = found["pair"] @ np.array([[0.5], [0.5]])
            missed = row_dots(probed, probed) * reciprocal(spread)
            self.curvature = np.sqrt(row_dots(mixed, mixed) + missed * row_dots(second, second))
        self._assemble(first, probed, second)

    def _assemble(self, first: Tall, probed: Tall, second: Tall) -> None:
        points, constant = self._points, self.character.constant
        # The probes correlate distant states by chance, which constant ones would never forget.
        shared = np.where(constant, 0.0, _shared_part(probed, points.D))
        self._shared, self._own = np.sqrt(shared), np.sqrt(1.0 - shared)
        self._probed = probed.scaled(self._own)
        D = ABSENT if points.D.is_absent else _blocks_of(self._probed, points.D)
        columns = hstack([first, probed.scaled(self._shared), second])
        crossed = np.ones(second.cols - first.cols)
        weights = np.r_[points.signs, np.ones(probed.cols), points.signs > 0.0, crossed]
        P = Factors(columns, np.diag(weights), D)
        self.covariance = P if weights.min() >= 0.0 else made_definite(P)
        self.upper_bound = Factors(columns, np.diag(np.maximum(weights, 0.0)), D)

    def origin(self) -> tuple[Tall, Diag, Diag]:
        """What f took to the first columns of `covariance`; the covariance of the rest of x with
        the rest of f(x), within the blocks; and that of the rest of x itself."""
        points = self._points
        with Sweep(points.columns.rows) as sweep:
            cross = points.D.part_of(points.probes.scaled(self._own), self._probed, sweep)
        columns = hstack([points.columns, points.probes.scaled(self._shared)])
        return columns, cross, DiagonalMatrix(self._own).sandwich(points.D)


def _corners(columns: Tall, rng: np.random.Generator) -> Tall:
    """Sums of all the columns, with signs whose products are orthogonal for most pairs."""
    p = columns.cols
    pattern = _HADAMARD[rng.permutation(p) % 4] * rng.choice([-1.0, 1.0], (p, 1))
    return columns @ (min(math.sqrt(KURTOSIS / p), 1.0) * np.hstack([pattern, -pattern]))


def _crossed(changes: Tall, p: int, spread: Array) -> Tall:
    """The mixed derivatives, from the changes of f at the corners. For few columns, that is all
    of them. For more it is an estimate, and limited."""
    crossed = changes @ (max(p / KURTOSIS, 1.0) / 8.0 * np.tile(_HADAMARD[:, 1:], (2, 1)))
    if p <= len(_HADAMARD):
        return crossed
    room = _MOST_MIXED * spread * reciprocal(row_dots(crossed, crossed))
    return crossed.scaled(np.sqrt(np.minimum(room, 1.0)))


def _blocks_of(X: Tall, like: Diag) -> Diag:
    """Those of X Xᵀ."""
    with Sweep(X.rows) as sweep:
        return like.holding(ABSENT).plus_part(X, np.eye(X.cols), sweep)


def _shared_part(probed: Tall, D: Diag) -> float:
    """The part of the probes' outer product that becomes columns. The rest goes to D.

    Independent blocks give the same eigenvalue in every direction, and coupled ones do not.
    """
    if probed.cols == 1:
        return 0.0
    unit = probed.scaled(np.sqrt(reciprocal(row_dots(probed, probed)))).stored()
    blocks = _blocks_of(unit, D) + DiagonalMatrix(LOOSE_ROUNDING)
    values = small.eigenvalues((1.0 / blocks).gram(unit))[1:]
    if not values[-1]:
        return 0.0
    return float(min(_SHARED_SLOPE * values.var() / values.mean() ** 2, _MOST_SHARED))
