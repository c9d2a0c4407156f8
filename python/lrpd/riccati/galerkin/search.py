"""Where the solution is heading: candidates for the basis of a step."""

from __future__ import annotations

from dataclasses import dataclass

from ..._types import Array
from ...diagonals.base import Diag
from ...diagonals.rates import Rates
from ...factors.factors import Factors
from ...factors.forms.base import Form
from ...linalg.bases import complement, qr, widened
from ...linalg.tall import Tall, inner, tall
from ...models.equation import Equation, vanishes
from ...operators.base import Operator
from .small_problem import units_for

_EXPLICIT_LIMIT = 2.0  # rate times step, at which Euler's scheme turns unstable
_POWERS = 4  # of the resolvent, after which the slow modes lead


@dataclass
class Search:
    """Widens bases for a step of size h."""

    equation: Equation
    resolvent: Operator | None
    h: float

    def follow(self, form: Form, P: Factors, rates: Rates, along: Array | None = None) -> Tall:
        """P.L, widened by the part of Ṗ · P.L `along` that neither it nor the diagonal holds."""
        V, K, D = P
        if V.cols == V.rows:
            return V
        A, S = self.equation.A, self.equation.S
        X, moved = (V, K) if along is None else ((V @ along).stored(), K @ along)
        if not form.is_even:  # the Galerkin step tests the equation in these directions
            X = X.scaled(1.0 / units_for(K, D, self.equation, self.h))
            moved = K @ inner(V, X)
        residual = self.equation.diagonal_image(D, X) - X.scaled(rates.slope(D))
        if moved.any():
            PX = V @ moved
            if A.shape is not None:
                residual += A.apply(PX)
            if not (vanishes(S) or D.is_absent):
                residual -= S.apply(PX).scaled(D)
        damping = _damping(self.h * D * rates.s)
        if self.resolvent is None and damping is None:
            return widened(V, residual)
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
            spared = _damping(self.h * D * S.diagonal)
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


def _damping(stiffness: Diag) -> Diag | None:
    """What an implicit step leaves of each coordinate, or None if that makes no difference."""
    return (
        None
        if stiffness.extent()[1] < _EXPLICIT_LIMIT or not stiffness.size
        else 1.0 / (1.0 + stiffness)
    )
