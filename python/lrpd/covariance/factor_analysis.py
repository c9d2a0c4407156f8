"""`FA` and `BlockFA`: each state, or each block of states, has a variance of its own."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._caching import cached_property
from .._types import Array, MatrixLike, Seed
from ..arguments import checks
from ..arguments.checks import labels_of, real_array
from ..arguments.matching import Order, rearranged
from ..diagonals.base import Diag
from ..diagonals.blocks import Blocks, stack_of
from ..diagonals.diagonal import DiagonalMatrix
from ..factors.forms import FA_FORM, BlockForm, FAForm, Form
from ..factors.inverse import Inverse, inverse_of, share_along
from ..factors.projection import ProjectionSums
from ..factors.sampling import Root
from ..linalg import small
from ..linalg.bases import qr
from ..linalg.rows import full, held, own
from ..linalg.small import largest
from ..linalg.tall import Tall, tall
from ..operators.base import Action
from ..processes.boundary import collective, outward, row_layout_of
from .base import Covariance
from .parts import checked_parts, factor_parts, require_whole_blocks
from .spectral import PPCA
from .tangent import Velocity

# While integrating, psi is not lowered below this share of the marginal variance.
_LEAST_SHARE = 1e-3


class NonIsotropic(Covariance):
    _form: FAForm
    _base_name: str  # of D, as its constructor calls it

    def _require_semidefinite(self, rounding: float) -> None:
        if small.definite_inverse(self._R) is not None:
            return
        values = self._spectrum[0]
        tolerance = rounding * max(-values[0], values[-1])
        if (
            values[0] < -tolerance
            and small.lowest_eigenvalue(self._R + share_along(self._basis, self._base, self._R)[0])
            < -tolerance
        ):
            raise ValueError(
                f"the covariance must be positive semi-definite, but {self._base_name} is too "
                f"small to make up for the eigenvalue {values[0]:g} of R"
            )

    @collective
    def inv(self) -> Any:
        """Invert P.

        Returns
        -------
        FA or BlockFA
            P⁻¹, in the same form. The rank grows by one for each variance in the diagonal part
            that is zero or far below all others.

        Raises
        ------
        numpy.linalg.LinAlgError
            If P is singular.
        """
        inverse = self._inverse
        U, T = qr(inverse.left)
        return self._trusted(U, small.symmetrize(T @ inverse.core @ T.T), inverse.diagonal)

    @cached_property
    def _inverse(self) -> Inverse:
        inverse = inverse_of(self._U, self._R, self._base)
        if inverse is None:
            raise self._singular("some direction has no variance, to working precision")
        return inverse

    @cached_property
    def _root(self) -> Root:
        return Root.of(self._factors, self._spectrum[0])

    def _color(self, white: Tall, rng: np.random.Generator) -> Tall:
        return self._root.color(white, rng)

    def _project(
        self, action: Action, step: float | None = None, read: ProjectionSums | None = None
    ) -> Velocity:
        U = self._basis
        spare, rate, along = self._form.fit_diagonal(self._U, action, read)
        if step is not None and (held := self._held_back(rate, step)) is not rate:
            rate, along = held, held.along(U)
        product = tall(spare) - U.scaled(rate)
        return self._velocity(product, action.core - along, rate, spare)

    def _held_back(self, rate: Diag, step: float) -> Diag:
        psi, slope = self._base.entries(self.dim), rate.entries(self.dim)
        least, top = self._base.extent()[0], max(self._spectrum[0][-1], 0.0)
        if least + step * rate.extent()[0] >= _LEAST_SHARE * (least + top):
            return rate
        # The marginal variance is at most psi + ‖R‖, which spares most steps a pass over U.
        bound = _LEAST_SHARE * (psi + top)
        if not np.any((slope < 0.0) & (psi + step * slope < bound)):
            return rate
        floor = np.minimum(psi, _LEAST_SHARE * self._factors.variances())
        return rate.with_variances(np.maximum(slope, (floor - psi) / step), full(self.dim, 1.0))

    def _diagonal_rate(self, action: Action) -> Diag:
        return self._form.fit_diagonal(self._U, action)[1]


class FA(NonIsotropic):
    """The factor-analysis covariance P = U R Uᵀ + diag(psi).

    The arrays are copied. See `Covariance` for the methods that all forms share.

    Parameters
    ----------
    U : (d, p) array_like
        An orthonormal basis.
    R : (p, p) array_like
        The symmetric core, or its diagonal. It may be indefinite as long as P is positive
        semi-definite: that is how a diagonal minus a low-rank matrix is held.
    psi : (d,) array_like or float
        The diagonal part, at least 0.
    rows : lrpd.mpi.Rows, optional
        The split of the states over processes. By default one process holds them all.

    Examples
    --------
    >>> import numpy as np
    >>> import lrpd
    >>> P = lrpd.FA(np.eye(3, 1), [[4.0]], [1.0, 2.0, 3.0])
    >>> P.diagonal().round(2).tolist()
    [5.0, 2.0, 3.0]
    >>> P.solve(np.ones(3)).round(2).tolist()
    [0.2, 0.5, 0.33]
    """

    _form, _base_name = FA_FORM, "psi"

    @collective
    def __init__(self, U: ArrayLike, R: ArrayLike, psi: ArrayLike, *, rows: Any = None) -> None:
        basis, core, rounding = checked_parts(U, R, "FA", row_layout_of(rows))
        self._adopt(basis, core, _psi_beside(U, psi, basis.shape[0]))
        self._require_semidefinite(rounding)

    @classmethod
    @collective
    def identity(
        cls, dim: int, rank: int, scale: float = 1.0, *, rng: Seed = None, rows: Any = None
    ) -> FA:
        """Build scale · I, on a random basis, with R = 0.

        Parameters
        ----------
        dim : int
            The dimension d.
        rank : int
            The rank p, at most d.
        scale : float, default 1.0
            The variance of every state.
        rng : int or numpy.random.Generator, optional
            The source of the basis. By default it differs from call to call.
        rows : lrpd.mpi.Rows, optional
            The split of the states over processes. By default one process holds them all.

        Returns
        -------
        FA
            The scaled identity.
        """
        P = PPCA.identity(dim, rank, scale, rng=rng, rows=rows)
        return cls._trusted(P.U, np.zeros_like(P.R), cls._form.diagonal(P._base, P.dim))

    @classmethod
    @collective
    def from_factor(cls, L: ArrayLike, psi: ArrayLike, *, rows: Any = None) -> FA:
        """Build L Lᵀ + diag(psi), in O(d p²).

        Parameters
        ----------
        L : (d, p) array_like
            Any factor.
        psi : (d,) array_like or float
            The diagonal part, at least 0.
        rows : lrpd.mpi.Rows, optional
            The split of the states over processes. By default one process holds them all.

        Returns
        -------
        FA
            The covariance, of rank p.
        """
        U, core = factor_parts(L, row_layout_of(rows))
        return cls._trusted(U, core, _psi_beside(L, psi, U.shape[0]))

    @property
    def psi(self) -> Array:
        """The diagonal part, (d,), read-only."""
        return outward(self._base.values)


def _psi_beside(factor: ArrayLike, psi: ArrayLike, dim: int) -> Diag:
    """psi, checked, and in the order of the factor's rows if both have labels."""
    values = checks.variances(psi, "psi", dim)
    if (labels := labels_of(psi)) is None or (rows := labels_of(factor)) is None:
        return DiagonalMatrix(values)
    order = Order.of(rows.along([0]), "the factor")
    return DiagonalMatrix(rearranged(values, order and order.places(labels.squeezed(), "psi")))


class BlockFA(NonIsotropic):
    """The covariance P = U R Uᵀ + blockdiag(blocks).

    A block is b consecutive states, such as an agent's position and velocity. A model that is
    block diagonal is filtered exactly. The arrays are copied.

    Parameters
    ----------
    U, R
        As in `FA`.
    blocks : (d / b, b, b) or (b, b) array_like
        The positive semi-definite blocks. One b × b matrix stands for all.
    rows : lrpd.mpi.Rows, optional
        The split of the states over processes. By default one process holds them all.

    Examples
    --------
    >>> import numpy as np
    >>> import lrpd
    >>> P = lrpd.BlockFA(np.eye(4, 1), [[1.0]], [[2.0, 0.5], [0.5, 1.0]])
    >>> P.block_diagonal()[0].round(2).tolist()
    [[3.0, 0.5], [0.5, 1.0]]
    """

    _base_name = "blocks"

    @collective
    def __init__(self, U: ArrayLike, R: ArrayLike, blocks: ArrayLike, *, rows: Any = None) -> None:
        basis, core, rounding = checked_parts(U, R, "BlockFA", row_layout_of(rows))
        self._adopt(basis, core, checked_blocks(blocks, basis.shape[0]))
        self._require_semidefinite(rounding)

    @classmethod
    def _form_for(cls, base: Diag) -> Form:
        return BlockForm(base.block)

    @property
    def _form(self) -> FAForm:  # type: ignore[override]
        return BlockForm(self._base.block)

    def __repr__(self) -> str:
        return f"BlockFA(dim={self.dim}, rank={self.rank}, block={self._base.block})"

    @classmethod
    @collective
    def identity(
        cls,
        dim: int,
        rank: int,
        scale: float = 1.0,
        *,
        block: int,
        rng: Seed = None,
        rows: Any = None,
    ) -> BlockFA:
        """Build scale · I, on a random basis, with R = 0.

        Parameters
        ----------
        dim : int
            The dimension d.
        rank : int
            The rank p, at most d.
        scale : float, default 1.0
            The variance of every state.
        block : int
            The size b of a block, which must divide d.
        rng : int or numpy.random.Generator, optional
            The source of the basis. By default it differs from call to call.
        rows : lrpd.mpi.Rows, optional
            The split of the states over processes. By default one process holds them all.

        Returns
        -------
        BlockFA
            The scaled identity.
        """
        form, P = _form_of(block), PPCA.identity(dim, rank, scale, rng=rng, rows=rows)
        require_whole_blocks(P.dim, form.block)
        return cls._trusted(P.U, np.zeros_like(P.R), form.diagonal(P._base, P.dim))

    @classmethod
    @collective
    def from_factor(cls, L: ArrayLike, blocks: ArrayLike, *, rows: Any = None) -> BlockFA:
        """Build L Lᵀ + blockdiag(blocks), in O(d p²).

        Parameters
        ----------
        L : (d, p) array_like
            Any factor.
        blocks
            As in `BlockFA`.
        rows
            As in `BlockFA`.

        Returns
        -------
        BlockFA
            The covariance, of rank p.
        """
        U, core = factor_parts(L, row_layout_of(rows))
        return cls._trusted(U, core, checked_blocks(blocks, U.shape[0]))

    @classmethod
    @collective
    def approximate(  # type: ignore[override]
        cls, H: MatrixLike, rank: int, *, block: int, rows: Any = None
    ) -> BlockFA:
        """Find the matrix of this rank and block size that is nearest to H.

        Parameters
        ----------
        H : (d, d) matrix
            A symmetric matrix: dense, sparse, factored or a LinearOperator.
        rank : int
            The rank p of the result.
        block : int
            The size b of a block, which must divide d.
        rows : lrpd.mpi.Rows, optional
            The split of the states over processes. By default one process holds them all.

        Returns
        -------
        BlockFA
            The approximation.
        """
        return cls._approximate(_form_of(block), H, rank, rows)

    @classmethod
    @collective
    def from_samples(  # type: ignore[override]
        cls, X: ArrayLike, rank: int, *, block: int, rows: Any = None
    ) -> BlockFA:
        """Apply `approximate` to the sample covariance of X.

        Parameters
        ----------
        X : (n, d) array_like
            The samples.
        rank, block
            As in `approximate`.
        rows
            As in `approximate`.

        Returns
        -------
        BlockFA
            The approximation.
        """
        return cls._from_samples(_form_of(block), X, rank, rows)

    @property
    def blocks(self) -> Array:
        """The block-diagonal part, (d / b, b, b), read-only."""
        return stack_of(self._base)

    @collective
    def block_diagonal(self) -> Array:
        """Compute each block's whole covariance, in O(d p (p + b)).

        Returns
        -------
        (d / b, b, b) ndarray
            The diagonal blocks of P.
        """
        return stack_of(self._factors.part())


def _form_of(block: int) -> Form:
    return BlockForm(checks.count(block, "block"))


def checked_blocks(blocks: ArrayLike, dim: int) -> Diag:
    given = real_array(blocks, "blocks")
    b = given.shape[-1] if given.ndim in (2, 3) else 0
    if not b or given.shape[-2] != b or (given.ndim == 3 and len(given) * b != held(dim)):
        raise ValueError(
            f"blocks must have shape (n, b, b) with n b = {held(dim)}, but has shape {given.shape}"
        )
    require_whole_blocks(dim, b)
    stack = np.broadcast_to(given, (held(dim) // b, b, b))
    D = Blocks(own(np.array(stack, np.float64, order="C").reshape(-1, b), dim))
    checks.require_finite(D.values, "blocks")
    if b == 1:
        return DiagonalMatrix(checks.variances(D.values[:, 0], "blocks", dim))
    variances = np.where(D.weights > 0.0, D.weights, largest(D.values) or 1.0)
    units = DiagonalMatrix(1.0 / np.sqrt(variances))
    correlations = units.sandwich(D)
    rounding = b * max(checks.rounding(blocks), checks.rounding(given))
    if largest((correlations - correlations.T).values) > rounding:
        raise ValueError("blocks must be symmetric, but some differ from their transposes")
    if correlations.extent()[0] < -rounding:
        raise ValueError(
            f"blocks must be positive semi-definite, but one has the eigenvalue {D.extent()[0]:g}"
        )
    return D.symmetric.at_least(0.0)
