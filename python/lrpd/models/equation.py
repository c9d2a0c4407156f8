"""The right-hand side of the Riccati equation at one time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from .._types import Diag
from ..covariance.base import Covariance
from ..covariance.tangent import Tangent
from ..linalg import small
from ..linalg.tall import Sweep, Tall, total
from ..operators.base import Action, Operator
from ..operators.explicit import Scaling


@dataclass(eq=False)
class Equation:
    """H(P) = A P + P Aᵀ + Q − P S P. A mass matrix is already part of A and Q."""

    A: Operator
    Q: Operator
    S: Operator

    @cached_property
    def estimated(self) -> bool:
        """Whether a diagonal that PPCA and FA need is only an estimate."""
        return self.A.estimated or self.Q.estimated or self.S.estimated

    def diagonal_rate(self, D: Diag) -> Diag:
        """diag(H(D)) for a diagonal D."""
        if small.is_zero(D):
            return self.Q.diagonal
        return self.Q.diagonal + D * (2.0 * self.A.diagonal - D * self.S.diagonal)

    def diagonal_image(self, D: Diag, X: Tall) -> Tall:
        """H(D) X for a diagonal D."""
        terms = [self.Q.apply(X)]
        if not small.is_zero(D):
            DX = X.scaled(D)
            if not vanishes(self.A):
                terms += [self.A.apply(DX), self.A.T.apply(X).scaled(D)]
            if not vanishes(self.S):
                terms.append(self.S.apply(DX).scaled(D).scaled(-1.0))
        return total(terms)

    def derivative(self, P: Covariance, step: float | None = None) -> Tangent:
        """The projection of H(P), with δU left as a formula.

        With P = U K Uᵀ + D and B = (A − D S) U,

            H(P) = H(D) + B K Uᵀ + U K Bᵀ − U K (UᵀS U) K Uᵀ,

        and only H(D) has a part outside the tangent space.
        """
        U, K, D = P._basis, P._core, P._base
        AU, SU = self.A.apply(U), self.S.apply(U)
        B = AU - SU.scaled(D)
        image = self.diagonal_image(D, U)
        with Sweep(P.dim) as sweep:
            own = sweep.inner(U, image, symmetric=True)
            gain = sweep.inner(U, SU, symmetric=True)
            drift = sweep.inner(U, B)
        diagonal = self.diagonal_rate(D) if P._has_diagonal else 0.0
        tangent = P._project(Action(image, own, diagonal), step)

        dR = tangent.dR + small.symmetrize(2.0 * drift @ K - K @ gain @ K)
        dU = tangent._dU
        if P.rank < P.dim:
            dU += (B - U @ drift) @ (K @ P._core_inverse[0])
        return Tangent(P, dU, dR, tangent._rate, tangent._spare)


def vanishes(operator: Operator) -> bool:
    return isinstance(operator, Scaling) and small.is_zero(operator.diagonal)
