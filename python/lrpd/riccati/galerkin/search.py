"""Where the solution is heading: candidates for the basis of a step."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._types import Array
from ...diagonals.base import Diag
from ...diagonals.diagonal import Rates
from ...factors.factors import Factors
from ...factors.forms import Form
from ...linalg import small
from ...linalg.bases import complement, qr, widened
from ...linalg.sweep import Sweep
from ...linalg.tall import Tall, tall
from ...models.equation import Equation, vanishes
from ...operators.base import Operator
from .sections import Sections
from .small_problem import units_for

_EXPLICIT_LIMIT = 2.0  # rate times step, at which Euler's scheme turns unstable
_POWERS = 4  # of the resolvent, after which the slow modes lead


@dataclass
class Search:
    """Widens bases for a step of size h."""

    equation: Equation
    resolvent: Operator | None
    h: float
    sections: Sections
    slack: float = 0.0  # by which a basis may be off orthonormal

    def follow(self, form: Form, P: Factors, rates: Rates, along: Array | None = None) -> Tall:
        """P.L, widened by the part of Ṗ · P.L `along` that neither it nor the diagonal holds."""
        V, K, D = P
        if V.cols == V.rows:
            return V
        A, Q, S = self.equation.A, self.equation.Q, self.equation.S
        # X are the directions in which the step tests the equation, and P X their image.
        X = V.raw if along is None else V @ along
        if form.is_isotropic:  # `along` spans eigenvectors of K, and V's own columns span V
            X = X if along is None else X.stored()
            back = np.eye(V.cols) if V.mix is None else np.linalg.inv(V.mix)
            image = (
                V @ (small.plus_identity(K, D.mean()) @ back)
                if along is None
                else X @ small.plus_identity(along.T @ K @ along, D.mean())
            )
            residual = Q.apply(X) - X.scaled(rates.slope(D))
        else:
            units = units_for(K, D, self.equation, self.h)
            precision, own = 1.0 / units, X
            with Sweep(V.rows) as sweep:
                tested = precision.between(V, own, sweep)
                own = own if along is None else tall(sweep.store(own))
            X = own.scaled(precision)
            image = V @ (K @ tested) + (own if units is D else X.scaled(D))
            known, rest = Q.parted_by(D.block)
            residual = own.scaled((known - rates.slope(D)) * precision)
            residual = residual if rest is None else residual + rest.apply(X)
        if not (vanishes(A) or vanishes(S)):
            image = image.stored()
        if not vanishes(A) and (A.shape or not form.is_isotropic):
            residual += A.apply(image)
            residual = residual if D.is_absent else residual + A.T.apply(X).scaled(D)
        if not (vanishes(S) or D.is_absent):
            residual -= S.apply(image).scaled(D)
        damping = _damping(self.h, D, rates.s)
        if self.resolvent is None and damping is None:
            coupled = S.parted[1]  # whose product with V serves the small problem too
            is_shared = along is None and coupled is S and not D.is_absent
            also = partial(self.sections.of, S, V, symmetric=True) if is_shared else None
            return widened(V, residual, also, slack=self.slack)
        return widened(V, self._smoothed(complement(V, residual.stored()).scaled(damping or 1.0)))

    def scout(self, U: Tall, D: Diag, Z: Tall) -> Tall:
        """U, widened by what each term of the equation makes of the random columns Z.

        A basis that the equation leaves invariant would never move by itself. Taking the terms
        one by one finds the range of any that has low rank, however large the others are.
        """
        A, Q, S = self.equation.A, self.equation.Q, self.equation.S
        V = U
        if Q.shape is not None:
            V = widened(V, self._smoothed(Q.apply(Z)))
        if not D.any():
            return V
        if S.shape is not None:
            V = widened(V, S.apply(Z.scaled(D)).scaled(D))
            # Where most of a diffuse prior collapses, what is not observed matters most.
            spared = _damping(self.h, D, S.diagonal)
            if spared is not None:
                V = widened(V, Z.scaled(spared * spared))
        if self.resolvent is not None:
            Z = Z.scaled(D)
            for _ in range(_POWERS):
                Z = tall(qr(self._smoothed(Z))[0])
            V = widened(V, Z)
        elif A.shape is not None:
            V = widened(V, A.apply(Z.scaled(D)) + A.T.apply(Z).scaled(D))
        return V

    def _smoothed(self, X: Tall) -> Tall:
        return X if self.resolvent is None else self.resolvent.apply(X)


def _damping(h: float, D: Diag, s: Diag) -> Diag | None:
    """What an implicit step leaves of each coordinate, or None if that makes no difference."""
    if not (D.size or s.size) or h * D.extent()[1] * s.extent()[1] < _EXPLICIT_LIMIT:
        return None
    stiffness = h * D * s
    return None if stiffness.extent()[1] < _EXPLICIT_LIMIT else 1.0 / (1.0 + stiffness)
