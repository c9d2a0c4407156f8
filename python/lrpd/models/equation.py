"""The right-hand side of the Riccati equation at one time."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from .._caching import cached_property
from .._types import Array
from ..covariance.base import Covariance
from ..covariance.conversion import factors_of, form_of, plus_turning, project
from ..covariance.tangent import Velocity
from ..diagonals.base import Diag
from ..diagonals.diagonal import ABSENT, Isotropic, Rates
from ..factors.projection import ProjectionSums
from ..linalg.draws import probes
from ..linalg.sweep import Sweep, inner
from ..linalg.tall import Tall, total
from ..operators.base import Action, Operator
from ..operators.composite import add, congruence, multiply
from ..operators.explicit import Scaling
from ..operators.inverse import invert
from ..operators.krylov import largest_eigenvalue
from ..operators.norms import largest_gain, spectral_radius
from .schedule import Memo

ZERO: Operator = Scaling(0.0)
IDENTITY: Operator = Scaling(1.0)


class Observation(NamedTuple):
    """The factors of S = CᵀN⁻¹C."""

    C: Operator
    N: Operator
    precision: Operator  # N⁻¹


class _Products(NamedTuple):
    """The terms of `Equation.derivative` that do not depend on the kind of D."""

    AU: Tall | None
    B: Tall  # (A − D S) U
    HU: Tall  # H(D) U
    gain: Array  # UᵀS U


class _Sums(NamedTuple):
    """The sums over the rows that the projection needs, which are filled in when a sweep ends."""

    core: Array  # UᵀH(D) U
    drift: Array  # UᵀB
    diagonal: Diag  # the part of H(D) in the blocks of D
    read: ProjectionSums | None


@dataclass(eq=False)
class Equation:
    """H(P) = A P + P Aᵀ + Q − P S P. A mass matrix is already part of A and Q."""

    A: Operator
    Q: Operator
    S: Operator
    pencil: tuple[Operator, Operator]  # A without the mass matrix, and the mass matrix
    mass_first: bool = True  # whether the drift is E⁻¹A, and not A E⁻¹
    observation: Observation | None = None

    @property
    def coefficients(self) -> tuple[Operator, Operator, Operator]:
        return self.A, self.Q, self.S

    @cached_property
    def spread(self) -> float:
        """About the diameter of A's spectrum, by a few power iterations."""
        if isinstance(self.A, Scaling):
            least, most = self.A.diagonal.extent()
            return most - least
        x = probes(self.A.size, 1)
        centre = float(inner(x, self.A.apply(x))[0, 0] / inner(x, x)[0, 0])
        return 2.0 * largest_gain(add(self.A, Scaling(-centre)), self.A.size)

    @cached_property
    def radius(self) -> float:
        """About the spectral radius of A."""
        if isinstance(self.A, Scaling):
            return self.A.diagonal.magnitude()
        return spectral_radius(lambda x: [self.A.apply(x)], probes(self.A.size, 1))

    @cached_property
    def growth(self) -> float:
        """About λmax(A + Aᵀ), which bounds the rate at which A lets a variance grow."""
        return largest_eigenvalue(add(self.A, self.A.T))

    @cached_property
    def information_norm(self) -> float:
        """About the largest eigenvalue of S."""
        if isinstance(self.S, Scaling):
            return self.S.diagonal.extent()[1]
        return largest_gain(self.S, self.S.size)

    @cached_property
    def adjoint(self) -> Equation:
        """The equation that information follows backwards in time, when nothing is observed."""
        A, E = self.pencil
        return Equation(self.A.T, ZERO, self.Q, (A.T, E.T), mass_first=False)

    @cached_property
    def estimated(self) -> bool:
        """Whether a diagonal that PPCA and FA need is only an estimate."""
        return self.A.estimated or self.Q.estimated or self.S.estimated

    @cached_property
    def _mean_diagonals(self) -> list[float]:
        return [H.diagonal.mean() for H in self.coefficients]

    def _diagonal_product(self, D: Diag, X: Tall) -> Tall:
        """H(D) X for a diagonal D."""
        terms = [self.Q.apply(X)]
        if not D.is_absent:
            DX = X.scaled(D)
            if not vanishes(self.A):
                terms += [self.A.apply(DX), self.A.T.apply(X).scaled(D)]
            if not vanishes(self.S):
                terms.append(self.S.apply(DX).scaled(D).scaled(-1.0))
        return total(terms)

    def derivative(self, P: Covariance, step: float | None = None) -> Velocity:
        """The projection of H(P), with δU left as a formula.

        With P = U K Uᵀ + D and B = (A − D S) U,

            H(P) = H(D) + B K Uᵀ + U K Bᵀ − U K (UᵀS U) K Uᵀ,

        and only H(D) has a part outside the tangent space.
        """
        U, _, D = factors_of(P)
        AU, SU = None if vanishes(self.A) else self.A.apply(U), self.S.apply(U)
        B, HU = SU.scaled(-1.0).scaled(D), self._diagonal_product(D, U)
        B = B if AU is None else B + AU
        sums = self._isotropic_sums if form_of(P).is_isotropic else self._general_sums
        with Sweep(P.dim) as sweep:
            gain = sweep.inner(U, SU, symmetric=True)
            # Sensors join rows that lie far apart, and gathering those again would cost more.
            stored = sweep.store(SU) if SU.is_gathered else None
            core, drift, diagonal, read = sums(P, _Products(AU, B, HU, gain), sweep)
        if stored is not None:
            B, HU = B.with_stored(SU, stored), HU.with_stored(SU, stored)
        projected = project(P, Action(HU, core, diagonal), step, read)
        velocity = plus_turning(P, projected, B, drift, gain)
        return velocity if stored is None or read else velocity._replace(spare=stored)

    def _general_sums(self, P: Covariance, products: _Products, sweep: Sweep) -> _Sums:
        (U, _, D), (_, B, HU, _) = factors_of(P), products
        rates = Rates(*(H.part(D.block) for H in self.coefficients))
        diagonal = self.Q.diagonal if D.is_absent else rates.slope(D)
        core, drift = sweep.inner(U, HU, symmetric=True), sweep.inner(U, B)
        return _Sums(core, drift, diagonal, ProjectionSums.of(U, HU, sweep))

    def _isotropic_sums(self, P: Covariance, products: _Products, sweep: Sweep) -> _Sums:
        """D = s I comes out of the sums over the rows, and only the trace of H(D) is needed."""
        (U, _, D), (AU, _, _, gain) = factors_of(P), products
        with sweep:
            noise = sweep.inner(U, self.Q.apply(U), symmetric=True)
            drift = np.zeros(gain.shape) if AU is None else sweep.inner(U, AU)
        s, diagonal = D.mean(), ABSENT
        if form_of(P).has_diagonal:
            A, Q, S = self._mean_diagonals
            diagonal = Isotropic(Q + s * (2.0 * A - s * S))
        return _Sums(noise + s * (drift + drift.T - s * gain), drift - s * gain, diagonal, None)


class Assembly:
    """Makes equations from a model's matrices, and reuses whatever has not changed."""

    def __init__(self, noise_name: str = "N") -> None:
        self.inverse_mass = Memo(partial(invert, name="E"))
        self.precision = Memo(partial(invert, name=noise_name))
        self._drift = Memo(multiply)
        self._noise = Memo(lambda inverse_mass, Q: congruence(inverse_mass.T, Q))
        self._observation = Memo(Observation)
        self._information = Memo(congruence)
        self._equation = Memo(lambda A, Q, S, CN, *pencil: Equation(A, Q, S, pencil, True, CN))

    def __call__(
        self, A: Operator, Q: Operator, C: Operator | None, N: Operator, E: Operator | None
    ) -> Equation:
        pencil = A, IDENTITY
        if E is not None:
            inverse = self.inverse_mass(E)
            drift, Q = self._drift(inverse, A), self._noise(inverse, Q)
            pencil = (drift, IDENTITY) if isinstance(E, Scaling) else (A, E)
            A = drift
        if C is None:
            return self._equation(A, Q, ZERO, None, *pencil)
        sensors = self._observation(C, N, self.precision(N))
        return self._equation(A, Q, self._information(C, sensors.precision), sensors, *pencil)


class Equations:
    """The equation as a function of time. Those at the nodes of the last step are cached."""

    def __init__(self, at: Callable[[float], Equation], vary: bool) -> None:
        self.vary = vary
        self._last = math.inf
        self._at = lru_cache(maxsize=3)(at)

    def __call__(self, t: float) -> Equation:
        return self._at(min(t, self._last) if self.vary else 0.0)

    def begin(self, last: float) -> None:
        """Starts an interval, past whose `last` time the function may not even be defined."""
        self._last = last
        self._at.cache_clear()


def vanishes(operator: Operator) -> bool:
    return isinstance(operator, Scaling) and operator.diagonal.is_absent
