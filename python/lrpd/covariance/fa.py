"""The form of factor analysis."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from .._caching import cached_property
from .._kernels import kernels
from .._types import Array, Diag, Seed
from ..arguments import checks
from ..arguments.labels import labels_of, vector_labels
from ..arguments.matching import Order, rearranged
from ..linalg import small
from ..linalg.bases import qr
from ..linalg.memory import empty
from ..linalg.roots import are_resolved, graded_root, square_root
from ..linalg.small import largest
from ..linalg.tall import Sweep, Tall, inner, row_dots, tall
from ..operators.base import Action, Operator
from .base import Covariance
from .compression import keeping_variances
from .factors import Cut, Factors, compressed
from .fitting import Iteration
from .inverse import Inverse
from .parts import checked_parts, factor_parts
from .ppca import PPCA
from .tangent import Tangent
from .whitening import share_along, woodbury

# While integrating, psi is not lowered below this share of the marginal variance.
_LEAST_SHARE = 1e-3


class FA(Covariance):
    """P = U R Uᵀ + diag(psi), for an orthonormal U, (d, p), a symmetric R, (p, p), and psi ≥ 0.

    R may be indefinite as long as P is positive semi-definite: that is how a diagonal minus a
    low-rank matrix is held. The arrays are copied.
    """

    _has_diagonal = True
    _base: Array

    def __init__(self, U: ArrayLike, R: ArrayLike, psi: ArrayLike) -> None:
        basis, core, rounding = checked_parts(U, R, "FA")
        self._adopt(basis, core, _psi_beside(U, psi, len(basis)))
        self._require_semidefinite(rounding)

    def _require_semidefinite(self, rounding: float) -> None:
        if small.definite_inverse(self._R) is not None:
            return
        values = self._spectrum[0]
        tolerance = rounding * max(-values[0], values[-1])
        if (
            values[0] < -tolerance
            and small.lowest_eigenvalue(self._R + self._share[0]) < -tolerance
        ):
            raise ValueError(
                "U R Uᵀ + diag(psi) must be positive semi-definite, but psi is too small to make "
                f"up for the eigenvalue {values[0]:g} of R"
            )

    @classmethod
    def identity(cls, dim: int, rank: int, scale: float = 1.0, *, rng: Seed = None) -> FA:
        """scale · I, on a random basis, with R = 0."""
        P = PPCA.identity(dim, rank, scale, rng=rng)
        return cls._trusted(P.U, np.zeros_like(P.R), np.full(P.dim, P.s))

    @classmethod
    def from_factor(cls, L: ArrayLike, psi: ArrayLike) -> FA:
        """L Lᵀ + diag(psi) for any L, (d, p), in O(d p²)."""
        U, core = factor_parts(L)
        return cls._trusted(U, core, _psi_beside(L, psi, len(U)))

    @property
    def psi(self) -> Array:
        """The diagonal part, (d,), read-only."""
        return self._base

    def inv(self) -> FA:
        """P⁻¹, in the same form. Raises `numpy.linalg.LinAlgError` if P is singular.

        The rank grows by one for each entry of psi that is zero or far below all others.
        """
        inverse = self._inverse
        U, T = qr(inverse.left)
        return self._trusted(U, small.symmetrize(T @ inverse.core @ T.T), inverse.diagonal)

    @cached_property
    def _inverse(self) -> Inverse:
        inverse = woodbury(self._U, self._R, self._base)
        if inverse is None:
            raise self._singular("some direction has no variance, to working precision")
        return inverse

    @cached_property
    def _share(self) -> tuple[Array, Array]:
        return share_along(self._basis, self._base, self._R)

    @cached_property
    def _roots(self) -> tuple[Array, Array, bool]:
        """Square roots of psi and of the core, and whether that core needs a share of psi."""
        whole = are_resolved(self._spectrum[0]) or graded_root(self._R) is not None
        core = self._R if whole else self._R + self._share[0]
        return np.sqrt(self._base), square_root(core), not whole

    def _color(self, noise: Array, rng: np.random.Generator) -> Tall:
        deviations, root, shares = self._roots
        latent = root.dot(rng.standard_normal((len(root), noise.shape[1])))
        own = tall(noise).scaled(deviations)
        if shares:  # take the part along U out of the diagonal's noise, since it is drawn afresh
            share, precision = self._share
            latent -= share @ inner(self._basis, own.scaled(precision))
        return own + self._basis @ latent

    def _project(self, action: Action, step: float | None = None) -> Tangent:
        U = self._basis
        spare, rate, along = fit_diagonal(self._U, action)
        if step is not None:
            # The marginal variance is at most psi + ‖R‖, which spares most steps a pass over U.
            bound = _LEAST_SHARE * (self._base + max(self._spectrum[0][-1], 0.0))
            if np.any((rate < 0.0) & (self._base + step * rate < bound)):
                floor = np.minimum(self._base, _LEAST_SHARE * self.diagonal())
                rate = np.maximum(rate, (floor - self._base) / step)
                along = compressed(rate, U)
        product = tall(spare) + U @ (0.5 * action.core) - U.scaled(rate)
        return self._tangent(product, action.core - along, rate, spare)

    def _diagonal_rate(self, action: Action) -> Array:
        return fit_diagonal(self._U, action)[1]

    @classmethod
    def _assemble(cls, U: Array, R: Array, base: Diag) -> FA:
        result = cls._trusted(U, R, np.maximum(small.entries_of(base, len(U)), 0.0))
        values = result._spectrum[0]
        if values[0] >= -small.EPS * values[-1]:
            return result
        missing = small.negative_part(R + result._share[0])
        return cls._trusted(U, R + missing, result._base) if missing.any() else result

    @classmethod
    def _nearest(cls, H: Operator, dim: int, rank: int) -> FA:
        isotropic = PPCA._nearest(H, dim, rank)
        candidates = [cls._assemble(isotropic.U, isotropic._core, isotropic.s)]
        if rank < dim:
            for psi in (np.maximum(H.diagonal, 0.0), isotropic.s):
                candidates.append(cls._descend(H, small.entries_of(psi, dim), isotropic._basis))
        scale = max(largest(isotropic.R), isotropic.s) or 1.0
        return min(reversed(candidates), key=lambda P: P._misfit(H, scale))

    @classmethod
    def _descend(cls, H: Operator, psi: Array, start: Tall, rounds: int = 1000) -> FA:
        """Alternates between the best low-rank part for psi and the best psi for that part."""
        rank = start.cols
        iteration = Iteration(H, start.rows, rank, both_ends=True, start=start)
        change = math.inf
        for _ in range(rounds):
            values = iteration.ritz_values(psi)
            keep = np.argsort(-np.abs(values), kind="stable")[:rank]
            done = iteration.advance(keep, change)
            U, R = tall(iteration.basis), np.diag(values[keep])
            plain = row_dots(U @ -R, U, H.diagonal, 0.0)
            if done:
                break
            # A Gauss–Newton step is far faster, but is trusted only while it is not much longer.
            product, _, diagonal = H.action(U, with_diagonal=True)
            rest = Action(product - U.scaled(psi), R, diagonal - psi)
            newton = psi + fit_diagonal(iteration.basis, rest)[1]
            change = small.norm(plain - psi)
            trusted = newton.min() >= 0.0 and small.norm(newton - psi) <= 30.0 * change
            psi = newton if trusted else plain
        return cls._assemble(iteration.basis, R, plain)

    def _improved(self, whole: Factors, rounds: int) -> FA:
        """This cut of `whole`, or a nearer one. Variances may belong on the diagonal that the
        low-rank part of `whole` holds, and a cut on its basis cannot move them there."""
        rival = self._descend(whole.operator(), whole.variances(), self._basis, rounds)
        return min(self, rival, key=lambda P: whole.distance(P._factors))

    @classmethod
    def _cut(cls, whole: Factors, rank: int) -> Cut:
        """The diagonal of what is cut goes to psi, so that the marginal variances are kept."""
        V, _, D = whole
        psi = small.entries_of(D, V.rows)
        if rank == V.rows:
            return cls._settle(whole, np.zeros(V.rows), rank)
        starts = [psi]
        if V.cols == V.rows:  # the split between K and D is then arbitrary
            level = PPCA._cut(Factors(V, whole.section(), 0.0), rank).kept._base
            starts += [np.full(V.rows, level), whole.variances()]
        cuts = [cls._settle(whole, start, rank) for start in starts]
        return cuts[0] if len(cuts) == 1 else min(cuts, key=lambda cut: cut.lost.norm())

    @classmethod
    def _settle(cls, whole: Factors, psi: Array, rank: int) -> Cut:
        """Alternates between the best low-rank part for psi and the best psi for that part."""
        V, K, D = whole
        for _ in range(12):  # one round is enough unless V spans much of the space
            values, vectors = small.eigh(K if psi is D else K + compressed(D - psi, V))
            order = np.argsort(-np.abs(values), kind="stable")
            values, vectors = values[order], vectors[:, order]
            rest = K - small.from_spectrum(values[:rank], vectors[:, :rank])
            if rank == V.rows:
                break
            previous, psi = psi, Factors(V, rest, D).variances()
            if small.norm(psi - previous) <= 0.05 * small.norm(values[rank:]) + 1e-14 * psi.max():
                break
        kept = cls._assemble((V @ vectors[:, :rank]).new_array(), np.diag(values[:rank]), psi)
        repair = kept.R - np.diag(values[:rank])
        if repair.any() and rank < V.rows:  # a negative part that psi could not carry is cut too
            rest = rest - vectors[:, :rank] @ repair @ vectors[:, :rank].T
            psi = Factors(V, rest, D).variances()
            kept = cls._assemble(kept.U, kept.R, psi)
        return Cut(kept, Factors(V, rest, D - psi), values, vectors)

    @classmethod
    def _reduce(cls, P: Factors, rank: int) -> Factors:
        return keeping_variances(P, rank)[0]

    @classmethod
    def _compress_exactly(cls, P: Factors, rank: int) -> Factors | None:
        cut, exact = keeping_variances(P, rank)
        if exact is None:
            exact = cut.matches(P.apply, P.variances())
        return cut if exact else None

    def _misfit(self, H: Operator, scale: float) -> float:
        """(‖H − P‖² − ‖H‖²) / scale²"""
        _, core, diagonal = H.action(self._basis, with_diagonal=True)
        R, psi = self._R / scale, self._base / scale
        along = R + 2.0 * (compressed(self._base, self._basis) - core) / scale
        return float(np.sum(R * along) + np.sum(psi * (psi - 2.0 * diagonal / scale)))


def _psi_beside(factor: ArrayLike, psi: ArrayLike, dim: int) -> Array:
    """In the order of the factor's rows, if both have labels."""
    values = checks.variances(psi, "psi", dim)
    if (labels := vector_labels(psi)) is None or (rows := labels_of(factor)) is None:
        return values
    order = Order.of(rows.along([0]), "the factor")
    return rearranged(values, order and order.places(labels, "psi"))


def fit_diagonal(U: Array, action: Action) -> tuple[Array, Array, Array]:
    """The x of least norm that minimises ‖Π (H − diag(x)) Π‖, with Π = I − U Uᵀ.

    Returns W = H U − ½ U UᵀHU, x and Uᵀ diag(x) U. It costs O(d p²) for each of a few iterations.
    """
    dim, rank = U.shape
    basis = tall(U)
    W = action.product - basis @ (0.5 * action.core)
    with Sweep(dim) as sweep:
        stored = sweep.store(W)
        inside = sweep.row_dots(basis, W)  # diag(Π H Π) = diag(H) − 2 diag(W Uᵀ)
        leverages = sweep.row_dots(basis, basis)
    along = np.zeros((rank, rank))
    if rank == dim:
        return stored, np.zeros(dim), along
    x, diagonal = empty(dim), np.ascontiguousarray(small.entries_of(action.diagonal, dim))
    kernels.solve_diagonal(U, leverages, diagonal, inside, empty(dim), x, along)
    return stored, x, along
