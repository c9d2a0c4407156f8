"""The matrix of a form that is nearest to the exact solution, from a block Krylov space."""

from __future__ import annotations

import math

import numpy as np

from ...diagonals.base import Diag
from ...factors.factors import Factors
from ...factors.forms import Form, Truncation
from ...linalg import small
from ...linalg.bases import new_directions, widened
from ...linalg.draws import probes, signs
from ...linalg.rows import numbers
from ...linalg.sweep import Sweep, inner
from ...linalg.tall import Tall, hstack, tall
from ..adapt import RankControl
from .sweeps import ExactSolution, Tolerance, in_batches

_BLOCKS, _OVERSAMPLING = 3, 5  # of the Krylov space, and the columns of each beyond the rank
# Probes for the diagonal add about 1 / (2 · this) to the error. A prime seldom divides a grid.
_PERIOD, _LONG_PERIOD, _SMALL = 17, 61, 2**13  # the longer one up to that dimension
_DIAGONAL_ROUNDS = 3  # each leaves the share of the space that the basis spans, about
_SHARE = 0.1  # of the error, for that of the products
_LOOSEST, _TIGHTEST = 0.02, 1e-4  # of the solution, for the same
_MOST_PASSES, _WORTH_A_PASS = 4, 0.5  # one that leaves less of the error is followed by another
_AIM = 0.8  # of a tolerance, which leaves room for the error of the estimate
_UNSEEN_SHARE = 0.5  # of the aim, for what lies outside the basis


class _Sketch:
    """The products of the solution with an orthonormal basis, and with probes for its diagonal."""

    def __init__(self, exact: ExactSolution, P: Factors, form: Form, accuracy: float) -> None:
        self._exact, self._form, self._accuracy = exact, form, accuracy
        self._rng, self._size = np.random.default_rng(1), 0.0
        period = min(max(_LONG_PERIOD if P.dim <= _SMALL else _PERIOD, form.block), P.dim)
        phases = numbers(P.dim)[:, None] % period
        self._probes = tall(signs(P.dim, 1, self._rng) * (phases == np.arange(period)))
        self._probed, self._size = self._times(self._probes), 0.0
        self.basis = widened(P.L, probes(P.dim, _OVERSAMPLING, self._rng)).stored()
        self._image = self._times(self.basis)
        self._fit(form.holding(P.D, P.dim))

    def _times(self, X: Tall) -> Tall:
        """Later blocks of a Krylov space need no more digits than the first."""

        def allowed(value: Tall) -> float:
            least = self._size * math.sqrt(value.cols)
            return self._accuracy * max(small.norm(value.array()), least)

        image = in_batches(self._exact, X, Tolerance(allowed)).value
        self._size = self._size or small.norm(image.array()) / math.sqrt(X.cols)
        return image

    def _fit(self, D: Diag) -> None:
        """Sets `model`, which has the solution's products with the basis and about its diagonal,
        and `unseen`, the norm of what it lacks."""
        V, Z, dim = self.basis, self._probes, self.basis.rows
        for _ in range(_DIAGONAL_ROUNDS):
            image = (self._image - V.scaled(D)).stored()
            L = widened(V, image).stored()
            K = np.zeros((L.cols, L.cols))
            K[:, : V.cols] = inner(L, image)
            K[: V.cols, V.cols :] = K[V.cols :, : V.cols].T
            model = Factors(L, small.symmetrize(K), D)
            with Sweep(dim) as sweep:
                missing = D.part_of(self._probed - model.apply(Z), Z, sweep)
            D = self._form.diagonal(D + missing.symmetric, dim)
        self.model = model._replace(D=D)
        self.unseen = small.norm((self._probed - self.model.apply(Z)).array())

    def extend(self, cut: Truncation, count: int) -> bool:
        """By the residuals of so many of the leading vectors of a truncated model."""
        X = (self.model.L @ cut.vectors[:, :count]).stored()
        block = new_directions(self.basis, self.model.apply(X) - X.scaled(cut.kept.D))
        if block is None:
            return False
        self._image = hstack([self._image, self._times(block)])
        self.basis = hstack([self.basis, block])
        self._fit(self.model.D)
        return True


def refit(P: Factors, form: Form, exact: ExactSolution, error: float) -> Factors:
    """At the rank of P, which has about this relative `error`."""
    rank = P.rank
    for _ in range(_MOST_PASSES):
        error = min(error, _LOOSEST / _SHARE)
        sketch = _Sketch(exact, P, form, max(_SHARE * error, _TIGHTEST))
        for _ in range(_BLOCKS - 1):
            sketch.extend(form.truncate(sketch.model, rank), rank + _OVERSAMPLING)
        P = form.best_approximation(sketch.model, rank)
        before, error = (
            error,
            math.hypot(sketch.model.distance(P), sketch.unseen) / (P.norm() or 1.0),
        )
        if error > _WORTH_A_PASS * before or _SHARE * before <= _TIGHTEST:
            break
    return P


def refit_within(P: Factors, form: Form, exact: ExactSolution, ranks: RankControl) -> Factors:
    """At the least rank that meets the tolerance, or else at the highest that is allowed."""
    sketch = _Sketch(exact, P, form, min(_SHARE * ranks.tol, _LOOSEST))
    while True:
        model, width = sketch.model, sketch.basis.cols
        budget = _AIM * ranks.tol * model.norm()
        cut = form.truncate(model, min(width, ranks.limit))
        if sketch.unseen <= _UNSEEN_SHARE * budget:
            break
        if width >= _BLOCKS * (ranks.limit + _OVERSAMPLING) or not sketch.extend(cut, width):
            break
    return ranks.cut(form, model, cut, sketch.unseen, budget).kept.stored()
