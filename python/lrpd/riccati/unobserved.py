"""The directions that keep a diffuse prior while the sensors take it from all the others.

At first they differ least from the diagonal, so a cut would drop them, and their variance would
fall with the diagonal's. They are found beforehand, and are spared the cuts until they stand out.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._types import Diag
from ..covariance.base import Covariance
from ..covariance.factors import Cut, Factors
from ..linalg import small
from ..linalg.bases import qr, widened
from ..linalg.draws import probes
from ..linalg.tall import Tall, column_dots, inner, tall
from ..models.equation import Equation
from ..operators.composite import add, parts_of
from ..operators.explicit import Scaling
from ..operators.inverse import invert
from .exact import Rates

_COLLAPSE = 10.0  # the factor by which the diagonal falls, and by which a direction stands out
_FEW = 0.25  # of the prior's variance; if more is left, the diagonal holds it
_ROUNDS, _GUARDS = 4, 4  # of inverse iteration, and its extra columns
_LASTING = 1e3  # the collapse, after which the directions lead without help
_BOOST = 10.0  # times the norm, which puts them ahead of all others


class Unobserved(NamedTuple):
    basis: Tall
    until: float
    even_until: float

    def needs_even(self, P: Covariance, t: float) -> bool:
        """Whether a step to t is to keep an even diagonal even, though its form need not.

        An uneven one takes a part of their variance with it, in the short steps of the collapse.
        """
        return t <= self.even_until and np.ndim(P._base) > 0 and np.ptp(P._base) == 0.0

    def added_to(self, V: Tall, D: Diag) -> Tall:
        """The step tests its equation on D⁻¹V, which must hold them too."""
        V = widened(V, self.basis)
        return V if isinstance(D, float) else widened(V, self.basis.scaled(D))

    def cut(self, form: type[Covariance], whole: Factors, rank: int) -> Cut:
        """The best cut that keeps them. The basis of `whole` holds them."""
        along = inner(whole.L, self.basis)
        boost = _BOOST * whole.norm() * along @ along.T
        cut = form._cut(whole._replace(K=whole.K + boost), rank)
        P, vectors = cut.kept, cut.vectors[:, :rank]
        R = small.symmetrize(P.R - vectors.T @ boost @ vectors)
        return cut._replace(kept=form._assemble(P.U, R, P._base))


def unobserved(equation: Equation, P: Covariance, t: float, span: float) -> Unobserved | None:
    """They lead the spectrum of (D⁻¹ + span · S)⁻¹."""
    explicit, _, other = parts_of(equation.S)
    if (isinstance(explicit, Scaling) and not other) or not np.any(P._base):
        return None
    level, noise, gain = (
        float(np.mean(X)) for X in (P._base, equation.Q.diagonal, equation.S.diagonal)
    )
    usual = float(Rates(0.0, max(noise, 0.0), max(gain, 0.0)).advance(level, span))
    if level < _COLLAPSE * usual:
        return None
    precision = 1.0 / np.maximum(P._base, usual)
    # Beyond this the factors would be singular, and tell no more.
    precision = np.maximum(precision, 1e-10 * span * gain)
    shift = Scaling(precision if np.ndim(precision) else float(precision))
    try:
        left = invert(add(shift, equation.S.scaled(span)), "D⁻¹ + S", rough=True)
    except np.linalg.LinAlgError:
        return None
    Z = probes(P.dim, min(P.rank + _GUARDS, P.dim))
    image = left.apply(Z).stored()
    if column_dots(Z, image).mean() > _FEW * small.trace_of(1.0 / shift.diagonal, P.dim):
        return None
    for _ in range(_ROUNDS):
        Z = tall(qr(image)[0])
        image = left.apply(Z).stored()
    values, vectors = small.eigh(small.symmetrize(inner(Z, image)))
    leading = vectors[:, values > _COLLAPSE * usual][:, -P.rank :]
    if not leading.size:
        return None
    # The diagonal falls like 1 / (gain · t).
    until, even_until = t + _LASTING / (level * gain), t + 1.0 / (_COLLAPSE * usual * gain)
    return Unobserved(tall(qr(image @ leading)[0]), until, even_until)
