"""What the forms share: each is U K Uᵀ + D, with an orthonormal U and a D of its own kind."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._caching import cached_property
from .._errors import warn
from .._kernels import kernels
from .._types import Array, MatrixLike
from ..arguments import checks
from ..arguments.checks import real_array
from ..arguments.observations import as_samples
from ..diagonals.base import Diag
from ..factors.factors import Factors
from ..factors.forms import Form
from ..factors.inverse import Inverse, apply
from ..factors.projection import ProjectionSums
from ..linalg import cores, small
from ..linalg.bases import qr
from ..linalg.precision import FEW_ROUNDINGS, HALF_DIGITS, LARGE_DENSE, NEAR_UNDERFLOW
from ..linalg.rows import share
from ..linalg.small import largest
from ..linalg.sweep import squared_norm
from ..linalg.tall import Tall, tall
from ..operators.base import Action, Operator
from ..operators.composite import Factored, add
from ..operators.convert import as_operator, bound, require_shape, snapshot
from ..operators.expressions import Structured, require_finite_factors
from ..operators.norms import magnitude, squared_normal_part
from ..operators.split import diag_operator
from ..processes.boundary import (
    collective,
    inward,
    outward,
    require_same_split,
    row_layout_of,
    serial,
)
from ..processes.layout import RowLayout
from .parts import factor_and_diagonal, require_whole_blocks
from .tangent import Point, Tangent, Velocity

Self = TypeVar("Self", bound="Covariance")


class Covariance(Structured):
    """The common interface of `LowRank`, `PPCA`, `FA` and `BlockFA`. Instances are immutable."""

    _form: Form
    _U: Array
    _R: Array
    _base: Diag  # D
    _basis: Tall  # U, as a formula

    @classmethod
    def _trusted(cls: type[Self], U: Array, R: Array, base: Diag) -> Self:
        """Takes over arrays that are valid and that nobody else writes to."""
        self = object.__new__(cls)
        self._adopt(U, R, base)
        return self

    @classmethod
    def _assemble(cls: type[Self], U: Array, R: Array, base: Diag) -> Self:
        """The valid covariance nearest to parts that rounding or a step left slightly invalid."""
        P = cls._trusted(U, R, cls._form_for(base).diagonal(base, U.shape[0]))
        R = P._form.repaired(P._basis, P._R, P._base, P._spectrum)
        return P if R is P._R else cls._trusted(U, R, P._base)

    @classmethod
    def _of_factors(cls: type[Self], P: Factors) -> Self:
        R = small.plus_identity(P.K, cls._form_for(P.D).shift(P.D))
        return cls._assemble(P.L.array(), R, P.D)

    @classmethod
    def _form_for(cls, base: Diag) -> Form:
        return cls._form

    def _adopt(self, U: Array, R: Array, base: Diag) -> None:
        base.freeze()
        vars(self).update(_U=checks.frozen(U), _R=checks.frozen(R), _base=base, _basis=tall(U))

    def __reduce__(self) -> tuple[Any, ...]:
        return self._trusted, (self._U, self._R, self._base)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a {type(self).__name__} is immutable; build a new one")

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dim={self.dim}, rank={self.rank})"

    @property
    def U(self) -> Array:
        """The orthonormal basis, (d, p), read-only."""
        return outward(self._U)

    @property
    def R(self) -> Array:
        """The symmetric core, (p, p), read-only."""
        return self._R

    @property
    def dim(self) -> int:
        """The dimension d, which is the number of states."""
        return self._U.shape[0]

    @property
    def rank(self) -> int:
        """The rank p, which is the number of columns of `U`."""
        return self._U.shape[1]

    @property
    def __rows__(self) -> int | None:
        return self._basis.rows if vars(self) else None

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the matrix, (d, d)."""
        return self.dim, self.dim

    @collective
    def __matmul__(self, x: ArrayLike) -> Array:
        """P x for x of shape (d,) or (d, m), in O(d p m)."""
        return apply((self._base, None, self._U, self._core), x, "x")

    def __rmatmul__(self, x: ArrayLike) -> Array:
        return (self @ real_array(x, "x").T).T

    # With these, scipy.sparse.linalg takes P as an operator, and P.inv() as a preconditioner.
    matvec = rmatvec = matmat = rmatmat = __matmul__
    dtype = np.dtype(np.float64)
    ndim = 2

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        serial(self.dim, "numpy.asarray")
        if self.dim > LARGE_DENSE or copy is False:
            raise ValueError(
                f"{self!r} as an array would take {8 * self.dim**2 / 1e9:.3g} GB of new memory; "
                "call to_dense() if that is meant"
            )
        return self.to_dense().astype(dtype or np.float64, copy=False)

    @collective
    def solve(self, b: ArrayLike) -> Array:
        """Solve P x = b by Woodbury's identity, in O(d p m).

        The first call factors P in O(d p²), and later calls reuse that.

        Parameters
        ----------
        b : (d,) or (d, m) array_like
            The right-hand sides.

        Returns
        -------
        ndarray
            P⁻¹ b, in the shape of `b`.

        Raises
        ------
        numpy.linalg.LinAlgError
            If P is singular.
        """
        return apply(self._inverse.parts, b, "b")

    @collective
    def logdet(self) -> float:
        """Compute the log-determinant.

        Returns
        -------
        float
            log det P.

        Raises
        ------
        numpy.linalg.LinAlgError
            If P is singular.
        """
        return self._inverse.logdet

    @abstractmethod
    def inv(self: Self) -> Self:
        """Invert P.

        Returns
        -------
        Covariance
            P⁻¹, in the same form.

        Raises
        ------
        numpy.linalg.LinAlgError
            If P is singular.
        """

    @collective
    def diagonal(self) -> Array:
        """The variances, (d,), in O(d p²)."""
        return self._factors.variances()

    @collective
    def trace(self) -> float:
        """The sum of the variances."""
        return float(np.trace(self._core)) + self._base.trace(self.dim)

    @collective
    def to_dense(self) -> Array:
        """P as a (d, d) array, or this process's rows of it."""
        return share(self._factors.to_dense(), self.dim)

    @collective
    def to_factor(self) -> tuple[Array, Array]:
        """Write P as L Lᵀ + diag(v).

        Returns
        -------
        L : (d, p) ndarray
            The factor, which is PyTorch's `cov_factor`.
        v : (d,) ndarray
            The diagonal part, which is PyTorch's `cov_diag`.

        Raises
        ------
        ValueError
            If P is below its diagonal part in some direction.
        """
        return factor_and_diagonal(self._factors, repr(self))

    @collective
    def project(self, H: MatrixLike) -> Tangent:
        """Project H orthogonally onto the tangent space at P.

        It costs O(d p²) besides one product of H with U. Where the core (R, or R − sI in PPCA) is
        singular, δU uses its pseudo-inverse.

        Parameters
        ----------
        H : (d, d) matrix
            A symmetric matrix: dense, sparse, factored or a LinearOperator.

        Returns
        -------
        Tangent
            The projection.
        """
        return self._tangent(self._project(self._checked_action(H)[1]))

    @collective
    def residual(self, H: MatrixLike) -> float:
        """Measure the part of H that lies outside the tangent space at P.

        It is a difference of squares, so it resolves no less than about 1e-7 ‖H‖.

        Parameters
        ----------
        H : (d, d) matrix
            A symmetric matrix: dense, sparse, factored or a LinearOperator.

        Returns
        -------
        float
            ‖H − project(H)‖, in the Frobenius norm.
        """
        operator, action = self._checked_action(H)
        rate = self._diagonal_rate(action)
        rest = add(operator, diag_operator(-rate))
        product = action.product - self._basis.scaled(rate)
        core = action.core - rate.along(self._basis)
        with np.errstate(over="ignore", invalid="ignore"):
            squared = self._squared_residual(rest, product, core)
        if NEAR_UNDERFLOW < squared < math.inf:
            return math.sqrt(squared)
        scale = magnitude(operator, self.dim)  # the squares may have left the range of float64
        if scale < np.finfo(np.float64).tiny:
            return 0.0
        parts = rest.scaled(1.0 / scale), product.scaled(1.0 / scale), core / scale
        with np.errstate(over="ignore", invalid="ignore"):
            size = scale * math.sqrt(self._squared_residual(*parts))
        if math.isnan(size):
            raise ValueError("H overflows float64; rescale it")
        return size

    @collective
    def retract(self: Self, tangent: Tangent, step: float) -> Self:
        """Take a step along a tangent, in O(d p²).

        U follows the QR retraction. R follows the exponential one if it is positive definite, and
        the additive one otherwise. A variance that would pass zero stops there.

        Parameters
        ----------
        tangent : Tangent
            A direction at P, as `project` returns it.
        step : float
            The multiple of `tangent` to move by.

        Returns
        -------
        Covariance
            The covariance that is reached, of the same form and rank.
        """
        checks.instance(tangent, "tangent", Tangent, "a Tangent, as project returns")
        step = checks.number(step, "step")
        form, origin, name = tangent._point
        if form != self._form or (origin.dim, origin.rank) != self._U.shape:
            raise ValueError(f"tangent belongs to {name}, but must belong to {self!r}")
        require_same_split(origin.dim, self.dim, "tangent", "the covariance")
        try:
            with np.errstate(over="raise", invalid="raise"):
                R = self._retracted_core(tangent.dR, step)
                return self._retracted(tangent._velocity, step, R)
        except FloatingPointError:
            raise ValueError(
                f"step={step:g} overflows the covariance; take a shorter one"
            ) from None

    @classmethod
    @collective
    def approximate(cls: type[Self], H: MatrixLike, rank: int, *, rows: Any = None) -> Self:
        """Find the matrix of this form and rank that is nearest to H, in the Frobenius norm.

        A large H is only multiplied by tall matrices. For `FA` the problem is not convex: the
        result is a local minimum, no farther from H than the nearest `PPCA`.

        Parameters
        ----------
        H : (d, d) matrix
            A symmetric matrix: dense, sparse, factored or a LinearOperator.
        rank : int
            The rank p of the result.
        rows : lrpd.mpi.Rows, optional
            The split of the states over processes. By default one process holds them all.

        Returns
        -------
        Covariance
            The approximation, of the class that this is called on.
        """
        return cls._approximate(cls._form, H, rank, rows)

    @classmethod
    def _approximate(cls: type[Self], form: Form, H: MatrixLike, rank: int, rows: Any) -> Self:
        H = _own(H, row_layout_of(rows))
        operator = as_operator(H, "H", "symmetric")
        if operator.shape is None and np.ndim(H) == 0:
            raise ValueError("H is a scalar, which has no dimension; pass numpy.full(d, H)")
        require_finite_factors(H, "H")
        dim = operator.size or 1
        require_whole_blocks(dim, form.block)
        _warn_if_estimated(operator, form.has_diagonal)
        return cls._of_factors(form.nearest(operator, dim, checks.count(rank, "rank", most=dim)))

    @classmethod
    @collective
    def from_samples(cls: type[Self], X: ArrayLike, rank: int, *, rows: Any = None) -> Self:
        """Apply `approximate` to the sample covariance of X, as `numpy.cov` defines it.

        Parameters
        ----------
        X : (n, d) array_like
            The samples. Each may be a field. Labelled ones are brought into the order of the first.
        rank
            As in `approximate`.
        rows
            As in `approximate`.

        Returns
        -------
        Covariance
            The approximation, of the class that this is called on.
        """
        return cls._from_samples(cls._form, X, rank, rows)

    @classmethod
    def _from_samples(cls: type[Self], form: Form, X: ArrayLike, rank: int, rows: Any) -> Self:
        samples = inward(as_samples(X, "X"), row_layout_of(rows), "X", -1)
        if samples.ndim != 2 or len(samples) < 2 or samples.size == 0:
            raise ValueError(f"X must have shape (n, d) with n ≥ 2, but has shape {samples.shape}")
        if math.isnan(largest(samples)) and np.isnan(samples).any():
            raise ValueError("X has NaN or masked entries; learn_model takes data with gaps")
        checks.require_finite(samples, "X")
        n, dim = samples.shape
        require_whole_blocks(dim, form.block)
        rank = checks.count(rank, "rank", most=dim)
        G = np.subtract(samples.T, samples.mean(axis=0, dtype=np.float64)[:, None], order="C")
        return cls._of_factors(form.nearest(Factored(tall(G), 1.0 / (n - 1)), dim, rank))

    # What each form defines.

    @abstractmethod
    def _require_semidefinite(self, rounding: float) -> None: ...

    @property
    def _core(self) -> Array:
        """K"""
        return self._R

    @property
    @abstractmethod
    def _inverse(self) -> Inverse: ...

    @abstractmethod
    def _color(self, white: Tall, rng: np.random.Generator) -> Tall:
        """Draws from N(0, P), made of standard normal ones."""

    @abstractmethod
    def _project(
        self, action: Action, step: float | None = None, read: ProjectionSums | None = None
    ) -> Velocity:
        """The projection of H. For a `step`, the diagonal's rate is limited to keep it positive."""

    @abstractmethod
    def _diagonal_rate(self, action: Action) -> Diag:
        """The δD of `_project`."""

    # Shared machinery.

    @property
    def _factors(self) -> Factors:
        return Factors(self._basis, self._core, self._base)

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors of R."""
        return small.eigh(self._R)

    @property
    def _shift(self) -> float:
        return self._form.shift(self._base)

    @cached_property
    def _core_inverse(self) -> tuple[Array, Array]:
        """The pseudo-inverse of K, and a basis of its null space."""
        core, shift = self._core, self._shift
        inverse = small.definite_inverse(core)
        if (
            inverse is not None
            and kernels.max_abs(inverse) * (kernels.max_abs(core) + shift) < 1.0 / HALF_DIGITS
        ):
            return inverse, inverse[:, :0]
        values, vectors = self._spectrum
        cutoff = FEW_ROUNDINGS * len(values) * max(-values[0], values[-1], shift)
        values = values - shift
        null = np.abs(values) <= cutoff
        return (vectors / np.where(null, np.inf, values)) @ vectors.T, vectors[:, null]

    @property
    def _R_is_definite(self) -> bool:
        values = self._spectrum[0]
        return bool(values[0] > 0.5 * FEW_ROUNDINGS * self.rank * values[-1])

    def _operator(self) -> Operator:
        return self._factors.operator()

    def _checked_action(self, H: MatrixLike) -> tuple[Operator, Action]:
        H = _own(H, dim := self._basis.rows)
        operator = as_operator(H, "H", "symmetric")
        require_shape(operator, "H", dim, dim)
        _warn_if_estimated(operator, self._form.has_diagonal)
        with np.errstate(over="ignore", invalid="ignore"):
            form = self._form
            action = operator.action(self._basis, form.has_diagonal, trace_only=form.is_isotropic)
            if (block := self._form.block) > 1:
                action = action._replace(diagonal=self._base.holding(operator.part(block)))
            total = largest(action.core) + action.diagonal.trace(dim)
        if not math.isfinite(total):
            require_finite_factors(H, "H")
            raise ValueError("H overflows float64; rescale it")
        return operator, action

    def _squared_residual(self, H: Operator, product: Tall, core: Array) -> float:
        """‖H − project(H)‖², for an H less the tangent's diagonal, with H U and UᵀH U given."""
        U, null = self._basis, self._core_inverse[1]
        squared = squared_normal_part(H, U, product, core)
        if null.size and self.rank < self.dim:  # what the pseudo-inverse could not express
            squared += 2.0 * squared_norm((product - U @ core) @ null)
        return squared

    def _tangent(self, velocity: Velocity) -> Tangent:
        """Computes δU now, so that the tangent no longer depends on borrowed arrays."""
        dU, dR, dD, spare = velocity
        dD.freeze()
        velocity = Velocity(tall(checks.frozen(dU.new_array(spare))), checks.frozen(dR), dD)
        return Tangent(Point(self._form, self._factors, repr(self)), velocity)

    def _velocity(
        self, product: Tall, core: Array, rate: Diag, spare: Array | None = None
    ) -> Velocity:
        """The tangent with δR = `core` and δU = (`product` − U `core`) K⁺."""
        U = self._basis
        if U.cols == U.rows:
            return Velocity(U.scaled(0.0), core, rate)
        return Velocity((product + U @ -core) @ self._core_inverse[0], core, rate, spare)

    def _retracted_core(self, dR: Array, step: float) -> Array:
        """R^½ exp(step · R^−½ δR R^−½) R^½ if R is positive definite, and else R + step · δR."""
        if not self._R_is_definite:
            return self._R + step * dR
        return cores.exponential_retraction(*self._spectrum, step * dR)

    def _retracted(
        self: Self, velocity: Velocity, step: float, R: Array, turn: Array | None = None
    ) -> Self:
        """The QR retraction of U, or of U `turn`, with the new core R. It uses up `spare`."""
        moved = self._basis + velocity.dU.scaled(step)
        U = qr(moved if turn is None else moved @ turn, velocity.spare)[0]
        return self._assemble(U, R, self._base + step * velocity.dD)

    def _singular(self, cause: str) -> np.linalg.LinAlgError:
        return np.linalg.LinAlgError(f"{self!r} is singular: {cause}")


def _own(H: MatrixLike, rows: int | None) -> MatrixLike:
    return bound(snapshot(H, "H", rows), "H", "symmetric", rows) if type(rows) is RowLayout else H


def _warn_if_estimated(H: Operator, needs_diagonal: bool) -> None:
    if needs_diagonal and H.estimated:
        warn(
            "the diagonal of H is estimated by probing; for an exact result, give the "
            "LinearOperator a diagonal() method"
        )
