"""The directions that keep a diffuse prior while the sensors take it from all the others.

At first they differ least from the diagonal, so a cut would drop them, and their variance would
fall with the diagonal's. They are found beforehand, and are spared the cuts until they stand out.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...covariance.base import Covariance
from ...covariance.conversion import factors_of, form_of
from ...diagonals.base import Diag
from ...diagonals.diagonal import ABSENT, Isotropic, Rates
from ...factors.factors import Factors
from ...factors.forms import Form, Truncation
from ...linalg import small
from ...linalg.bases import qr, widened
from ...linalg.draws import probes
from ...linalg.sweep import column_dots, inner
from ...linalg.tall import Tall, tall
from ...models.equation import Equation
from ...operators.composite import add, parts_of
from ...operators.explicit import Scaling
from ...operators.inverse import invert

_COLLAPSE = 10.0  # the factor by which the diagonal falls, and by which a direction stands out
_FEW = 0.25  # of the prior's variance; if more is left, the diagonal holds it
_ROUNDS, _GUARDS = 4, 4  # of inverse iteration, and its extra columns
_LASTING = 1e3  # the collapse, after which the directions lead without help
_BOOST = 10.0  # times the norm, which puts them ahead of all others
_LEAST_PRECISION = 1e-10  # of the sensors': with less the factors would be singular


class Unobserved(NamedTuple):
    basis: Tall
    until: float
    even_until: float

    def needs_even(self, P: Covariance, t: float) -> bool:
        """Whether a step to t is to keep an even diagonal even, though its form need not.

        An uneven one takes a part of their variance with it, in the short steps of the collapse.
        """
        least, most = factors_of(P).D.extent()
        return t <= self.even_until and least == most and not form_of(P).is_isotropic

    def added_to(self, V: Tall, form: Form, D: Diag) -> Tall:
        """The step tests its equation on D⁻¹V, which must hold them too."""
        V = widened(V, self.basis)
        return V if form.is_isotropic else widened(V, self.basis.scaled(D))

    def cut(self, form: Form, untruncated: Factors, rank: int) -> Truncation:
        """The best cut that keeps them. The basis of `untruncated` holds them."""
        along = inner(untruncated.L, self.basis)
        boost = _BOOST * untruncated.norm() * along @ along.T
        cut = form.truncate(untruncated._replace(K=untruncated.K + boost), rank)
        P, vectors = cut.kept, cut.vectors[:, :rank]
        K = small.symmetrize(P.K - vectors.T @ boost @ vectors)
        return cut._replace(kept=form.valid(P._replace(K=K)))


def unobserved(equation: Equation, P: Covariance, t: float, span: float) -> Unobserved | None:
    """They lead the spectrum of (D⁻¹ + span · S)⁻¹."""
    (explicit, _, other), D = parts_of(equation.S), factors_of(P).D
    if (isinstance(explicit, Scaling) and not other) or not D.any():
        return None
    first, noise, gain = (X.mean() for X in (D, equation.Q.diagonal, equation.S.diagonal))
    usual = (
        Rates(ABSENT, Isotropic(max(noise, 0.0)), Isotropic(max(gain, 0.0)))
        .advance(Isotropic(first), span)
        .mean()
    )
    if first < _COLLAPSE * usual:
        return None
    precision = 1.0 / D.at_least(usual)
    shift = Scaling(precision.at_least(_LEAST_PRECISION * span * gain))
    try:
        left = invert(add(shift, equation.S.scaled(span)), "D⁻¹ + S", rough=True)
    except np.linalg.LinAlgError:
        return None
    Z = probes(P.dim, min(P.rank + _GUARDS, P.dim))
    image = left.apply(Z).stored()
    if column_dots(Z, image).mean() > _FEW * (1.0 / shift.diagonal).trace(P.dim):
        return None
    for _ in range(_ROUNDS):
        Z = tall(qr(image)[0])
        image = left.apply(Z).stored()
    values, vectors = small.eigh(small.symmetrize(inner(Z, image)))
    leading = vectors[:, values > _COLLAPSE * usual][:, -P.rank :]
    if not leading.size:
        return None
    # The diagonal falls like 1 / (gain · t).
    until, even_until = t + _LASTING / (first * gain), t + 1.0 / (_COLLAPSE * usual * gain)
    return Unobserved(tall(qr(image @ leading)[0]), until, even_until)
