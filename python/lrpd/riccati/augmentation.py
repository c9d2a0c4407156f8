"""The directions by which a Galerkin step augments its basis.

Most come from the residual of the projected equation, as in a block Krylov method, or a rational
one if A is stiff. A randomised range finder (Halko, Martinsson and Tropp) supplies those that no
residual shows, and subspace iteration those in which a diffuse prior is never observed.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..covariance.base import Covariance
from ..covariance.conversion import factors_of, form_of
from ..diagonals.base import Diag
from ..diagonals.diagonal import ABSENT, Isotropic, Rates
from ..factors.factors import Factors
from ..factors.forms import PPCA_FORM, Form, Truncation
from ..linalg import small
from ..linalg.bases import complement, qr, widened
from ..linalg.draws import POWER_ITERATIONS, SPARE_COLUMNS, leading_subspace, probes
from ..linalg.precision import AMPLIFIED_ROUNDING
from ..linalg.sweep import column_dots, inner
from ..linalg.tall import Tall, tall
from ..models.equation import Equation
from ..operators.base import Operator
from ..operators.composite import add, parts_of
from ..operators.explicit import Scaling
from ..operators.inverse import invert
from .projection import Projection, ProjectionCache

_EXPLICIT_LIMIT = 2.0  # rate times step, at which Euler's scheme turns unstable
_SEPARATION = 10.0  # a ratio of two variances, at which one clearly dominates
_MOST_UNOBSERVED = 0.25  # of the prior's variance; if more remains, D itself represents it
_PROTECTED_DECAY = 1e3  # of D, after which the unobserved directions dominate without help


@dataclass
class Augmentation:
    """Augments orthonormal bases for a step of size h."""

    equation: Equation
    resolvent: Operator | None  # (I − γA)⁻¹, if A is stiff
    h: float
    cache: ProjectionCache
    slack: float = 0.0  # the loss of orthogonality that is allowed

    def by_residual(
        self, projection: Projection, P: Factors, rates: Rates, along: Array | None = None
    ) -> Tall:
        """P.L, augmented by `projection.residual`, with the stiff components of that damped."""
        (V, _, D), S = P, self.equation.S
        if V.cols == V.rows:
            return V
        residual = projection.residual(P, self.equation, self.h, rates, along)
        damping = _implicit_damping(self.h, D, rates.s)
        if self.resolvent is None and damping is None:
            # The residual applies S to V, so the same pass can find VᵀS V for the small equation.
            is_shared = along is None and S.parted[1] is S and not D.is_absent
            also = partial(self.cache.project, S, V, symmetric=True) if is_shared else None
            return widened(V, residual, also, slack=self.slack)
        return widened(V, self._smoothed(complement(V, residual.stored()).scaled(damping or 1.0)))

    def by_range_finder(self, U: Tall, D: Diag, Z: Tall) -> Tall:
        """U, augmented by the product of each term of the equation with the random columns Z.

        A basis that the equation leaves invariant has no residual. Taking the terms one by one
        finds the range of any that has low rank, however large the others are.
        """
        (A, Q, S), V = self.equation.coefficients, U
        if Q.shape is not None:
            V = widened(V, self._smoothed(Q.apply(Z)))
        if not D.any():
            return V
        if S.shape is not None:
            V = widened(V, S.apply(Z.scaled(D)).scaled(D))
            # Where the sensors remove most of a diffuse prior, the other states matter most.
            if (damping := _implicit_damping(self.h, D, S.diagonal)) is not None:
                V = widened(V, Z.scaled(damping * damping))
        if self.resolvent is not None:
            Z = Z.scaled(D)
            for _ in range(POWER_ITERATIONS):
                Z = tall(qr(self._smoothed(Z))[0])
            V = widened(V, Z)
        elif A.shape is not None:
            V = widened(V, A.apply(Z.scaled(D)) + A.T.apply(Z).scaled(D))
        return V

    def _smoothed(self, X: Tall) -> Tall:
        return X if self.resolvent is None else self.resolvent.apply(X)


def _implicit_damping(h: float, D: Diag, s: Diag) -> Diag | None:
    """(I + h D s)⁻¹, the resolvent of the sensors' diagonal s, or None if they are not stiff."""
    if not (D.size or s.size) or h * D.extent()[1] * s.extent()[1] < _EXPLICIT_LIMIT:
        return None
    stiffness = h * D * s
    return None if stiffness.extent()[1] < _EXPLICIT_LIMIT else 1.0 / (1.0 + stiffness)


class Unobserved(NamedTuple):
    """The few directions that keep a diffuse prior's variance, while the sensors reduce all others.

    At first they differ least from D, so truncation would drop them, and their variance would fall
    with that of D. So they are protected from truncation until they dominate.
    """

    basis: Tall
    until: float  # the time at which the protection ends
    isotropic_until: float  # and that up to which an isotropic D is kept isotropic

    def needs_ppca(self, P: Covariance, t: float) -> bool:
        """Whether the step to the time t is to be taken in PPCA, although P has another form.

        In the short first steps, a non-isotropic D would absorb a part of the unobserved variance.
        """
        least, most = factors_of(P).D.extent()
        return t <= self.isotropic_until and least == most and form_of(P) != PPCA_FORM

    def truncate(self, form: Form, untruncated: Factors, rank: int) -> Truncation:
        """The best truncation that keeps these directions, which must lie in `untruncated.L`."""
        along = inner(untruncated.L, self.basis)
        shift = _SEPARATION * untruncated.norm() * along @ along.T
        truncation = form.truncate(untruncated._replace(K=untruncated.K + shift), rank)
        P, vectors = truncation.kept, truncation.vectors[:, :rank]
        K = small.symmetrize(P.K - vectors.T @ shift @ vectors)
        return truncation._replace(kept=form.valid(P._replace(K=K)))


def find_unobserved(equation: Equation, P: Covariance, t: float, span: float) -> Unobserved | None:
    """The eigenvectors of (D⁻¹ + span · S)⁻¹ that dominate D's final size, if there are few."""
    (explicit, _, other), D = parts_of(equation.S), factors_of(P).D
    if (isinstance(explicit, Scaling) and not other) or not D.any():
        return None
    initial, noise, gain = (X.mean() for X in (D, equation.Q.diagonal, equation.S.diagonal))
    rates = Rates(ABSENT, Isotropic(max(noise, 0.0)), Isotropic(max(gain, 0.0)))
    final = rates.advance(Isotropic(initial), span).mean()
    if initial < _SEPARATION * final:
        return None
    prior = Scaling((1.0 / D.at_least(final)).at_least(AMPLIFIED_ROUNDING * span * gain))
    try:
        posterior = invert(add(prior, equation.S.scaled(span)), "D⁻¹ + S", rough=True)
    except np.linalg.LinAlgError:
        return None
    Z = probes(P.dim, min(P.rank + SPARE_COLUMNS, P.dim))
    Y = posterior.apply(Z).stored()
    if column_dots(Z, Y).mean() > _MOST_UNOBSERVED * (1.0 / prior.diagonal).trace(P.dim):
        return None
    Z, Y = leading_subspace(posterior.apply, Y)
    values, vectors = small.eigh(small.symmetrize(inner(Z, Y)))
    leading = vectors[:, values > _SEPARATION * final][:, -P.rank :]
    if not leading.size:
        return None
    # D falls like 1 / (gain · t).
    ends = t + _PROTECTED_DECAY / (initial * gain), t + 1.0 / (_SEPARATION * final * gain)
    return Unobserved(tall(qr(Y @ leading)[0]), *ends)
