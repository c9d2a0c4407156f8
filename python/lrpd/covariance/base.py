"""What the three forms share: each is U K Uᵀ + D, with orthonormal U and diagonal D."""

from __future__ import annotations

import math
from abc import abstractmethod
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as checks
from .._errors import warn
from .._kernels import kernels
from .._types import Array, Diag, MatrixLike
from ..linalg import small
from ..linalg.bases import qr
from ..linalg.memory import empty
from ..linalg.tall import Sweep, Tall, squared_norm, tall
from ..operators.base import Action, Operator
from ..operators.composite import add
from ..operators.convert import as_operator, require_shape, require_symmetric
from ..operators.explicit import Scaling
from ..operators.expressions import Structured, require_finite_factors
from ..operators.factored import Factored
from ..operators.norms import magnitude, squared_normal_part
from .compression import at_full_rank
from .factors import Cut, Factors
from .tangent import Tangent

Form = TypeVar("Form", bound="Covariance")

_MAX_IMPLICIT_DIM = 4096  # the largest that numpy.asarray makes dense


class Inverse(NamedTuple):
    """P⁻¹ = diag(diagonal) + W L core Lᵀ W with W = diag(weights), and log det P."""

    diagonal: Diag
    weights: Array | None
    factor: Array
    core: Array
    logdet: float

    @property
    def left(self) -> Tall:
        """W L"""
        return tall(self.factor).scaled(1.0 if self.weights is None else self.weights)

    @property
    def operator(self) -> Operator:
        return add(Factored(self.left, self.core), Scaling(self.diagonal))


class Covariance(Structured):
    """The common interface of `LowRank`, `PPCA` and `FA`. Instances are immutable."""

    _has_diagonal: ClassVar[bool]  # whether a projection needs the diagonal of its argument

    _U: Array
    _R: Array
    _base: Diag  # D

    @classmethod
    def _trusted(cls: type[Form], U: Array, R: Array, base: Diag) -> Form:
        """Takes over arrays that are valid and that nobody else writes to."""
        self = object.__new__(cls)
        self._adopt(U, R, base)
        return self

    def _adopt(self, U: Array, R: Array, base: Diag) -> None:
        base = base if isinstance(base, float) else checks.frozen(base)
        vars(self).update(_U=checks.frozen(U), _R=checks.frozen(R), _base=base)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._trusted, (self._U, self._R, self._base)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a {type(self).__name__} is immutable; build a new one")

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dim={self.dim}, rank={self.rank})"

    @property
    def U(self) -> Array:
        """The orthonormal basis, (d, p), read-only."""
        return self._U

    @property
    def R(self) -> Array:
        """The symmetric core, (p, p), read-only."""
        return self._R

    @property
    def dim(self) -> int:
        """d"""
        return self._U.shape[0]

    @property
    def rank(self) -> int:
        """p"""
        return self._U.shape[1]

    @property
    def shape(self) -> tuple[int, int]:
        """(d, d)"""
        return self.dim, self.dim

    def __matmul__(self, x: ArrayLike) -> Array:
        """P x for x of shape (d,) or (d, m), in O(d p m)."""
        return _apply(self._base, None, self._U, self._core, x, "x")

    def __rmatmul__(self, x: ArrayLike) -> Array:
        return (self @ checks.real_array(x, "x").T).T

    # With these, scipy.sparse.linalg takes P as an operator, and P.inv() as a preconditioner.
    matvec = rmatvec = matmat = rmatmat = __matmul__
    dtype = np.dtype(np.float64)
    ndim = 2

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if self.dim > _MAX_IMPLICIT_DIM or copy is False:
            raise ValueError(
                f"{self!r} as an array would take {8 * self.dim**2 / 1e9:.3g} GB of new memory; "
                "call to_dense() if that is meant"
            )
        return self.to_dense().astype(dtype or np.float64, copy=False)

    def solve(self, b: ArrayLike) -> Array:
        """P⁻¹ b for b of shape (d,) or (d, m), by Woodbury's identity, in O(d p m).

        The first call factors P in O(d p²), and later calls reuse that.
        Raises `numpy.linalg.LinAlgError` if P is singular.
        """
        return _apply(*self._inverse[:4], b, "b")

    def logdet(self) -> float:
        """log det P. Raises `numpy.linalg.LinAlgError` if P is singular."""
        return self._inverse.logdet

    @abstractmethod
    def inv(self: Form) -> Form:
        """P⁻¹, in the same form. Raises `numpy.linalg.LinAlgError` if P is singular."""

    def diagonal(self) -> Array:
        """The variances, (d,), in O(d p²)."""
        variances = self._factors.diagonal()
        return np.maximum(variances, 0.0, out=variances)

    def trace(self) -> float:
        """The sum of the variances."""
        return float(np.trace(self._core)) + small.trace_of(self._base, self.dim)

    def to_dense(self) -> Array:
        """P as a (d, d) array."""
        dense = small.symmetrize(self._U @ self._core @ self._U.T)
        dense.flat[:: self.dim + 1] += self._base
        return dense

    def to_factor(self) -> tuple[Array, Array]:
        """L, (d, p), and v, (d,), with P = L Lᵀ + diag(v): PyTorch's `cov_factor` and `cov_diag`.

        Raises ValueError if P is below its diagonal part in some direction.
        """
        core, base = self._core, self._base
        if self.rank == self.dim:  # the split is free, so make the diagonal positive if possible
            core = self._factors.section()
            base = max(0.5 * small.lowest_eigenvalue(core), 0.0)
            core = small.plus_identity(core, -base)
        lowest = small.lowest_eigenvalue(core)
        if lowest < -1e-12 * max(checks.largest(core), float(np.min(base))):
            raise ValueError(
                f"{self!r} is narrower than its diagonal part in some direction (by {-lowest:.3g}),"
                " which L Lᵀ + diag(v) cannot hold; its inverse may fit, or else use to_dense()"
            )
        factor = (self._basis @ small.square_root(core)[:, ::-1]).new_array()
        return factor, small.entries_of(base, self.dim).copy()

    def project(self, H: MatrixLike) -> Tangent:
        """The orthogonal projection of a symmetric H onto the tangent space at P.

        It costs O(d p²) besides one product of H with U. Where the core (R, or R − sI in PPCA) is
        singular, δU uses its pseudo-inverse.
        """
        return self._project(self._checked_action(H)[1])._evaluated()

    def residual(self, H: MatrixLike) -> float:
        """‖H − project(H)‖, in the Frobenius norm.

        It is a difference of squares, so it resolves no less than about 1e-7 ‖H‖.
        """
        operator, action = self._checked_action(H)
        scale = magnitude(operator, self.dim)
        if scale < np.finfo(np.float64).tiny:
            return 0.0
        rate = self._project(action)._rate
        rest = add(operator, Scaling(-rate)).scaled(1.0 / scale)
        squared = squared_normal_part(rest, self._basis)
        null = self._core_inverse[1]
        if null.size and self.rank < self.dim:  # what the pseudo-inverse could not express
            product, core, _ = rest.action(self._basis, with_diagonal=False)
            squared += 2.0 * squared_norm((product - self._basis @ core) @ null)
        return scale * math.sqrt(squared)

    def retract(self: Form, tangent: Tangent, step: float) -> Form:
        """The covariance that a `step` along `tangent` reaches, in O(d p²).

        U follows the QR retraction. R follows the exponential one if it is positive definite, and
        the additive one otherwise. A variance that would pass zero stops there.
        """
        checks.instance(tangent, "tangent", Tangent, "a Tangent, as project returns")
        step = checks.number(step, "step")
        origin = tangent._point
        if type(origin) is not type(self) or origin._U.shape != self._U.shape:
            raise ValueError(f"tangent belongs to {origin!r}, but must belong to {self!r}")
        try:
            with np.errstate(over="raise", invalid="raise"):
                return self._retract(tangent, step, self._retract_core(tangent.dR, step))
        except FloatingPointError:
            raise ValueError(
                f"step={step:g} overflows the covariance; take a shorter one"
            ) from None

    @classmethod
    def approximate(cls: type[Form], H: MatrixLike, rank: int) -> Form:
        """The matrix of this form and rank that is nearest to a symmetric H (Frobenius norm).

        It iterates on products with H. For `FA` the problem is not convex: the result is a local
        minimum, no farther from H than the nearest `PPCA`.
        """
        operator = as_operator(H, "H", "symmetric")
        if operator.shape is None and np.ndim(H) == 0:
            raise ValueError("H is a scalar, which has no dimension; pass numpy.full(d, H)")
        require_finite_factors(H, "H")
        dim = operator.size or 1
        _warn_if_estimated(operator, cls._has_diagonal)
        return cls._nearest(operator, dim, checks.count(rank, "rank", most=dim))

    @classmethod
    def from_samples(cls: type[Form], X: ArrayLike, rank: int) -> Form:
        """`approximate` for the sample covariance of X, (n, d), as `numpy.cov` defines it."""
        samples = checks.real_array(X, "X")
        if samples.ndim != 2 or len(samples) < 2 or samples.size == 0:
            raise ValueError(f"X must have shape (n, d) with n ≥ 2, but has shape {samples.shape}")
        checks.require_finite(samples, "X")
        n, dim = samples.shape
        rank = checks.count(rank, "rank", most=dim)
        G = np.subtract(samples.T, samples.mean(axis=0, dtype=np.float64)[:, None], order="C")
        return cls._nearest(Factored(tall(G), 1.0 / (n - 1)), dim, rank)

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
    def _color(self, noise: Array, rng: np.random.Generator) -> Tall:
        """Draws from N(0, P), made of the (d, n) standard normal `noise`."""

    @abstractmethod
    def _project(self, action: Action, step: float | None = None) -> Tangent:
        """With a `step`, the diagonal's rate is held back so that the step keeps it positive."""

    @classmethod
    @abstractmethod
    def _assemble(cls: type[Form], U: Array, R: Array, base: Diag) -> Form:
        """The valid covariance nearest to parts that rounding or a step left slightly invalid."""

    @classmethod
    @abstractmethod
    def _nearest(cls: type[Form], H: Operator, dim: int, rank: int) -> Form: ...

    @classmethod
    @abstractmethod
    def _cut(cls, whole: Factors, rank: int) -> Cut:
        """The best matrix of a rank that the orthonormal `whole.L` offers. D is of this form."""

    @classmethod
    @abstractmethod
    def _reduce(cls, P: Factors, rank: int) -> Factors:
        """`_compress`, below full rank."""

    @classmethod
    def _confine(cls, P: Factors, rank: int) -> Factors:
        """P as a filter of this form carries it to the next update."""
        return at_full_rank(P) if rank == P.L.rows else P

    # Shared machinery.

    @classmethod
    def _compress(cls, P: Factors, rank: int) -> Factors:
        """Nearly P, with `rank` stored columns and this form's kind of diagonal."""
        return at_full_rank(P) if rank == P.L.rows else cls._reduce(P, rank)

    @classmethod
    def _from_factors(cls: type[Form], P: Factors) -> Form:
        """For a diagonal of this form's kind."""
        V, K, D = P.orthonormalized()
        return cls._assemble(V.array(), small.plus_identity(K, cls._shift_of(D)), D)

    @classmethod
    def _shift_of(cls, D: Diag) -> float:
        """The c in K = R − c I."""
        return 0.0

    @property
    def _factors(self) -> Factors:
        return Factors(self._basis, self._core, self._base)

    @cached_property
    def _basis(self) -> Tall:
        return tall(self._U)

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors of R."""
        return small.eigh(self._R)

    @property
    def _shift(self) -> float:
        return self._shift_of(self._base)

    @cached_property
    def _core_inverse(self) -> tuple[Array, Array]:
        """The pseudo-inverse of K, and a basis of its null space."""
        values, vectors = self._spectrum
        shift, listed = self._shift, values.tolist()
        cutoff = 8 * len(listed) * small.EPS * max(-listed[0], listed[-1], shift)
        values = values - shift
        if min([abs(value - shift) for value in listed]) > cutoff:
            return (vectors / values).dot(vectors.T), vectors[:, :0]
        null = np.abs(values) <= cutoff
        return (vectors / np.where(null, np.inf, values)) @ vectors.T, vectors[:, null]

    @property
    def _R_is_definite(self) -> bool:
        values = self._spectrum[0]
        return bool(values[0] > 4 * self.rank * small.EPS * values[-1])

    def _operator(self) -> Operator:
        return add(Factored(self._basis, self._core), Scaling(self._base))

    def _checked_action(self, H: MatrixLike) -> tuple[Operator, Action]:
        operator = as_operator(H, "H", "symmetric")
        require_shape(operator, "H", self.dim, self.dim)
        _warn_if_estimated(operator, self._has_diagonal)
        with np.errstate(over="ignore", invalid="ignore"):
            action = operator.action(
                self._basis, self._has_diagonal, evened=isinstance(self._base, float)
            )
            if not math.isfinite(
                checks.largest(action.core) + small.trace_of(action.diagonal, self.dim)
            ):
                require_finite_factors(H, "H")
                raise ValueError("H overflows float64; rescale it")
        return operator, action

    def _tangent(
        self, product: Tall, core: Array, rate: Diag, spare: Array | None = None
    ) -> Tangent:
        """The tangent with δR = `core` and δU = (`product` − U `core`) K⁺."""
        if self.rank == self.dim:
            return Tangent(self, self._basis.scaled(0.0), core, rate)
        dU = (product + self._basis @ -core) @ self._core_inverse[0]
        return Tangent(self, dU, core, rate, spare)

    def _retract_core(self, dR: Array, step: float) -> Array:
        if not self._R_is_definite:
            return self._R + step * dR
        values, vectors = self._spectrum
        root, inverse_root = vectors * np.sqrt(values), vectors / np.sqrt(values)
        rates, axes = small.eigh(inverse_root.T @ dR @ inverse_root)
        return small.from_spectrum(np.exp(step * rates), root @ axes)

    def _retract(self: Form, tangent: Tangent, step: float, R: Array) -> Form:
        """Uses up a tangent that has not been evaluated."""
        U = qr(self._basis + tangent._dU.scaled(step), tangent._spare)[0]
        return self._assemble(U, R, self._base + step * tangent._rate)

    def _singular(self, cause: str) -> np.linalg.LinAlgError:
        return np.linalg.LinAlgError(f"{self!r} is singular: {cause}")


def _apply(
    diagonal: Diag, weights: Array | None, factor: Array, core: Array, x: ArrayLike, name: str
) -> Array:
    vectors = checks.real_array(x, name)
    dim = len(factor)
    if vectors.ndim not in (1, 2) or len(vectors) != dim:
        raise ValueError(
            f"{name} must have shape ({dim},) or ({dim}, m), but has shape {vectors.shape}"
        )
    out = empty(*vectors.shape)
    scale, entries = (diagonal, None) if isinstance(diagonal, float) else (1.0, diagonal)
    if out.size and not kernels.apply(scale, entries, weights, factor, core, vectors, out):
        checks.require_finite(vectors, name)
        raise ValueError(f"the result overflows float64; rescale {name}")
    return out


def _warn_if_estimated(H: Operator, needs_diagonal: bool) -> None:
    if needs_diagonal and H.estimated:
        warn(
            "the diagonal of H is estimated by probing; for an exact result, give the "
            "LinearOperator a diagonal() method"
        )


def checked_parts(U: ArrayLike, R: ArrayLike, form: str) -> tuple[Array, Array, float]:
    """Copies of a caller's U and R, and the rounding error to allow for in R."""
    given = checks.matrix(U, "U", "(d, p)")
    dim, rank = given.shape
    if rank > dim:
        raise ValueError(f"U must have shape (d, p) with p ≤ d, but has shape {given.shape}")
    core = checks.real_array(R, "R")
    if core.ndim < 2 and core.size == rank:
        core = np.diag(core.reshape(-1))
    elif core.ndim == 0:
        core = core * np.eye(rank)
    if core.shape != (rank, rank):
        raise ValueError(f"R must have shape ({rank}, {rank}) to fit U, but has shape {core.shape}")
    checks.require_finite(core, "R")
    rounding = checks.rounding(core.dtype)
    require_symmetric(core, "R")
    core = small.symmetrize(core.astype(np.float64, copy=False))

    with Sweep(dim) as sweep:
        source = tall(given)
        basis, gram = sweep.store(source), sweep.inner(source, source)
    defect = checks.largest(small.plus_identity(gram, -1.0))
    if not defect <= 1e-5:
        checks.require_finite(given, "U")
        raise ValueError(
            f"U must have orthonormal columns, but UᵀU is {defect:.1e} away from the identity; "
            f"for any other factor use {form}.from_factor"
        )
    if defect > 1e-12:  # as after a trip through float32
        basis, triangle = qr(tall(basis))
        core = small.symmetrize(triangle @ core @ triangle.T)
    return basis, core, rounding


def factor_parts(L: ArrayLike) -> tuple[Array, Array]:
    """U and K with U K Uᵀ = L Lᵀ."""
    factor = checks.matrix(L, "L", "(d, p)")
    try:
        U, triangle = qr(tall(factor))
        with np.errstate(over="ignore", invalid="ignore"):
            core = small.symmetrize(triangle @ triangle.T)
        if math.isfinite(checks.largest(core)):
            return U, core
    except FloatingPointError:
        pass
    checks.require_finite(factor, "L")
    raise ValueError("L Lᵀ overflows float64; rescale L")
