"""Krylov methods: Arnoldi's process, block conjugate gradients and BiCGStab."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .._types import Array
from ..diagonals.diagonal import Isotropic
from ..linalg import small
from ..linalg.bases import new_directions, qr
from ..linalg.draws import probes
from ..linalg.precision import (
    CHAIN_ROUNDING,
    EPS,
    HALF_DIGITS,
    LOOSE_ROUNDING,
    MANY_ROUNDINGS,
    QUARTER_DIGITS,
    SMALLEST,
)
from ..linalg.roots import square_root
from ..linalg.rows import zeros
from ..linalg.sweep import Sweep, column_dots, inner
from ..linalg.tall import Tall, hstack, tall
from ..processes.agreement import agreed, shared
from .base import Operator
from .composite import Product
from .explicit import Scaling, Sparse
from .norms import gershgorin_bound

_MOST_RESTARTS, _RESTART_GAIN = 4, 4.0  # one that does not halve the residual has met rounding
_MOST_ITERATIONS, _SWEEPS = 20_000, 4  # in all, and times d, after which it must have stalled
_MOST_CG_ITERATIONS = 2000  # enough for a condition number of 10⁴ at ten digits
_MOST_PASSES = 3  # of an orthogonalisation, each of which recovers eight digits
_RITZ_WIDTH = 16  # which finds the rim of a spectrum to about a tenth

# A matrix with one column for each right-hand side, as blocks of rows that stand above each other.
Stack: TypeAlias = list[Tall]


def ritz_values(A: Operator) -> Array:
    """Estimates of the outer eigenvalues, from a Krylov space."""
    V = krylov(tall(qr(probes(A.size, 1))[0]), A, _RITZ_WIDTH)
    return shared(np.linalg.eigvals)(inner(V, A.apply(V)))


def largest_eigenvalue(H: Operator) -> float:
    """λmax of a symmetric H: a bound if H is diagonal or sparse, and else an estimate."""
    if isinstance(H, Scaling):
        return H.diagonal.extent()[1]
    if isinstance(H, Sparse):
        return gershgorin_bound(H)
    found = float(ritz_values(H).real.max())
    return found if H.estimated else max(found, H.diagonal.extent()[1])


def krylov(V: Tall, M: Operator, count: int) -> Tall:
    """Arnoldi's process: the orthonormal V, and up to `count` directions from its last column."""
    newest = (V @ np.eye(V.cols)[:, -1:]).stored()
    for _ in range(count):
        extra = new_directions(V, M.apply(newest))
        if extra is None:
            break
        V, newest = hstack([V, extra]), extra
    return V.stored()


def ritz_pairs(
    apply: Callable[[Array], Array], start: Array, steps: int
) -> tuple[Array, Array, Callable[[Array], Array]]:
    """Ritz values, their residuals, and a function that gives the Ritz vectors for a mask.

    It takes so many `steps` of Arnoldi's process on one process, in real or complex arithmetic.
    """
    V, H = np.empty((steps + 1, len(start)), start.dtype), np.zeros((steps + 1, steps), start.dtype)
    V[0] = start / np.linalg.norm(start)
    for n in range(1, steps + 1):
        image = apply(V[n - 1])
        size = np.linalg.norm(image)
        for _ in range(2):  # Gram–Schmidt with reorthogonalisation
            along = (V[:n] @ image.conj()).conj()
            image, H[:n, n - 1] = image - along @ V[:n], H[:n, n - 1] + along
        H[n, n - 1] = np.linalg.norm(image)
        if abs(H[n, n - 1]) <= MANY_ROUNDINGS * size:
            break
        V[n] = image / H[n, n - 1]
    values, vectors = np.linalg.eig(H[:n, :n])

    def ritz_vectors(mask: Array) -> Array:
        return V[:n].T @ vectors[:, mask]

    return values.astype(complex), np.abs(H[n, n - 1] * vectors[-1]), ritz_vectors


class BiCGStab(Operator):
    """An inverse by van der Vorst's iteration, on all columns at once.

    It serves rows that are split over processes, which SciPy's solvers cannot sum over. A `rough`
    one goes as far, so as to agree with factors, but settles for less.
    """

    def __init__(self, matrix: Operator, name: str, rough: bool) -> None:
        self._matrix, self._name, self._rough, self.shape = matrix, name, rough, matrix.shape
        is_known = not matrix.estimated and np.all(matrix.diagonal.weights)
        self._jacobi = 1.0 / matrix.diagonal if is_known else Isotropic(1.0)

    @property
    def T(self) -> Operator:
        return BiCGStab(self._matrix.T, self._name, self._rough)

    def scaled(self, by: float) -> Operator:
        return Product([Scaling(by), self])

    def apply(self, X: Tall) -> Tall:
        B = X.array()
        B = B / (scales := np.abs(B).max(axis=0) + SMALLEST)
        solution, residual, size = zeros(*B.shape), B, _dots(B, B)
        left = np.ones(X.cols) * (size > 0.0)
        for _ in range(_MOST_RESTARTS):  # from the true residual, which the updated one leaves
            if left.max() <= LOOSE_ROUNDING**2:
                break
            better = solution + self._correction(residual, LOOSE_ROUNDING**2 * size / _RESTART_GAIN)
            rest = B - self._image(better)
            now = _dots(rest, rest) / (size + SMALLEST)
            if not now.max() < left.max() / _RESTART_GAIN:
                break
            solution, residual, left = better, rest, now
        if left.max() > HALF_DIGITS**2 and not self._rough:
            raise np.linalg.LinAlgError(
                f"an iterative solve with {self._name} did not converge: it is singular or badly "
                "conditioned; one process could factor it"
            )
        return tall(solution).scaled(self._jacobi) @ np.diag(scales)

    def _image(self, X: Array) -> Array:
        return self._matrix.apply(tall(X).scaled(self._jacobi)).new_array()

    def _correction(self, r: Array, goal: Array) -> Array:
        shadow, direction, x, along = r, r, zeros(*r.shape), _dots(r, r)
        for _ in range(min(_MOST_ITERATIONS, _SWEEPS * self.size)):
            if not (active := _dots(r, r) > goal).any():
                break
            image = self._image(direction)
            alpha = active * _ratio(along, _dots(shadow, image))
            half = r - alpha * image
            turned = self._image(half)
            omega = active * _ratio(_dots(turned, half), _dots(turned, turned))
            x, r = x + alpha * direction + omega * half, half - omega * turned
            along, before = _dots(shadow, r), along
            direction = r + _ratio(along * alpha, before * omega) * (direction - omega * image)
        return x


def _dots(X: Array, Y: Array) -> Array:
    return column_dots(tall(X), tall(Y))


def _ratio(top: Array, bottom: Array) -> Array:
    """Zero where the iteration has broken down, so that it starts afresh."""
    return top / np.where(np.abs(bottom) > SMALLEST, bottom, np.inf)


class System(Protocol):
    """H v = b with a positive definite H, of whose solution only some outputs G v are wanted."""

    def multiply(self, v: Stack) -> tuple[Stack, Sequence[Tall]]:
        """H v and G v"""

    def precondition(self, index: int, residual: Tall) -> Tall:
        """One block of M⁻¹ r, for a block-diagonal M that resembles H."""


class Iterate(NamedTuple):
    increments: list[Tall]  # what this iteration adds to the outputs
    reduction: float  # the norm of the residual over that of b, both weighted by M⁻¹
    bound: float  # on the relative error in the norm of H, if H is at least M


def conjugate_gradients(system: System, residual: Stack, room: int = 0) -> Iterator[Iterate]:
    """Block conjugate gradients (O'Leary, 1980) from v = 0. The `residual` b is overwritten.

    The columns share one Krylov space. The iteration goes on for as long as the caller asks, or
    until it finds no direction of descent. If H is ill-conditioned, rounding makes it search the
    same directions again and again. It prevents that for its first ones, as far as there is `room`
    for their entries.
    """
    earlier = _EarlierDirections(residual, room)
    direction, first, energy = [], 0.0, 0.0
    for index, block in enumerate(residual):
        with Sweep(block.rows) as sweep:
            z = system.precondition(index, block)
            direction.append(tall(sweep.store(z)))
            squares = sweep.column_dots(block, z)
        first += float(squares.sum())
    while first > 0.0:
        earlier.conjugate(direction)
        image, outputs = system.multiply(direction)
        curvature, slope = _products(direction, image, residual)
        inverse = _pseudoinverse(curvature)
        if not inverse.any():
            return
        step, overlap, left = inverse @ slope, 0.0 * slope, 0.0
        for index, block in enumerate(image):
            updated = residual[index] - block @ step
            z = system.precondition(index, updated)
            with Sweep(block.rows) as sweep:
                residual[index] = tall(sweep.store(updated))
                crossed, squares = sweep.inner(block, z), sweep.column_dots(updated, z)
            overlap, left = overlap + crossed, left + float(squares.sum())
        earlier.note(direction, image, inverse)
        del image
        energy += agreed(float(np.vdot(slope, step)))
        reduction, bound = ((max(left, 0.0) / (unit or first)) ** 0.5 for unit in (first, energy))
        yield Iterate([output @ step for output in outputs], reduction, bound)
        del outputs
        for index, block in enumerate(residual):
            conjugate = system.precondition(index, block) - direction[index] @ (inverse @ overlap)
            direction[index] = conjugate.stored()


class _EarlierDirections:
    """Directions V with VᵀH V = I, and their images H V, against which new ones are conjugated."""

    def __init__(self, blocks: Stack, room: int) -> None:
        self._size = sum(int(block.rows) for block in blocks)
        self._most = room // max(2 * self._size, 1)  # columns
        self._V: Stack = []
        self._images: Stack = []

    def note(self, direction: Stack, image: Stack, inverse: Array) -> None:
        """`inverse` is that of directionᵀ image."""
        count = (self._V[0].cols if self._V else 0) + len(inverse)
        if count >= self._size:  # the space is exhausted, and only rounding errors are left
            self._V, self._images = [], []
        elif count <= self._most:
            root = square_root(inverse)
            self._V, self._images = (
                [hstack([*kept[n : n + 1], (block @ root).stored()]) for n, block in enumerate(new)]
                for kept, new in ((self._V, direction), (self._images, image))
            )

    def conjugate(self, direction: Stack) -> None:
        """Nearly dependent columns are also made orthonormal, lest what sets them apart be lost."""
        for _ in range(_MOST_PASSES if self._most >= direction[0].cols else 0):
            if self._V:
                along = np.sum([*map(inner, self._images, direction)], axis=0)
                pairs = zip(direction, self._V, strict=True)
                direction[:] = [(X - V @ along).stored() for X, V in pairs]
            gram = np.sum([*map(inner, direction, direction)], axis=0)
            lengths = np.sqrt(np.maximum(gram.diagonal(), SMALLEST))
            values, vectors = small.eigh(gram / lengths / lengths[:, None])
            if values[0] >= QUARTER_DIGITS * values[-1]:
                break
            root = vectors / lengths[:, None] / np.sqrt(np.maximum(values, EPS * values[-1]))
            direction[:] = [(X @ root).stored() for X in direction]


def _products(left: Stack, first: Stack, second: Stack) -> tuple[Array, Array]:
    """leftᵀ first and leftᵀ second"""
    products = []
    for X, Y, Z in zip(left, first, second, strict=True):
        with Sweep(X.rows) as sweep:
            products.append((sweep.inner(X, Y), sweep.inner(X, Z)))
    return tuple(np.sum(products, axis=0))


@shared
def _pseudoinverse(gram: Array) -> Array:
    """The inverse without the dependent directions, which appear once some columns converge."""
    lengths = np.sqrt(np.where(gram.diagonal() > 0.0, gram.diagonal(), np.inf))
    values, vectors = small.eigh(small.symmetrize(gram / lengths / lengths[:, None]))
    kept = values > LOOSE_ROUNDING * len(values)
    root = vectors[:, kept] / lengths[:, None] / np.sqrt(values[kept])
    return root @ root.T


class ColumnSolution(NamedTuple):
    """What conjugate gradients found, with their coefficients: a row for each iteration."""

    X: Tall
    steps: list[Array]  # the step lengths α
    ratios: list[Array]  # the ratios β of successive squared residuals
    converged: bool


@shared
def log_quadrature(steps: ArrayLike, ratios: ArrayLike) -> Array:
    """bᵀ log(H) b / bᵀb for each column b, by Lanczos quadrature from the coefficients of CG."""
    values = []
    for step, ratio in zip(np.transpose(steps), np.transpose(ratios), strict=True):
        step, ratio = step[step > 0.0], ratio[step > 0.0]
        diagonal = 1.0 / step + np.r_[0.0, (ratio / step)[:-1]]
        nodes, vectors = scipy.linalg.eigh_tridiagonal(diagonal, (np.sqrt(ratio) / step)[:-1])
        values.append(vectors[0] ** 2 @ np.log(np.maximum(nodes, EPS)))
    return np.array(values)


def column_coefficients(system: System, residual: Stack) -> Iterator[tuple[Array, Array]]:
    """Preconditioned CG on each column of the `residual` b, which is overwritten.

    It keeps no solution. Each iteration yields the step lengths α that led to it, zero at first,
    and the squared residuals rᵀM⁻¹r. A column with no direction of descent has α = 0.
    """
    direction: Stack = []
    step = before = np.zeros(residual[0].cols)
    while True:
        z = [system.precondition(index, block) for index, block in enumerate(residual)]
        squares = np.sum([*map(column_dots, residual, z)], axis=0)
        yield step, squares
        ratio, before = np.diag(_ratio(squares, before)), squares
        z = [new + old @ ratio for new, old in zip(z, direction, strict=False)] or z
        direction = [block.stored() for block in z]
        del z
        image = system.multiply(direction)[0]
        step = np.maximum(_ratio(squares, np.sum([*map(column_dots, direction, image)], 0)), 0.0)
        for index, block in enumerate(image):
            residual[index] = (residual[index] - block @ np.diag(step)).stored()
        del image


def solve_by_columns(
    H: Callable[[Tall], Tall], B: Tall, rtol: float, atol: float = 0.0
) -> ColumnSolution:
    """H X = B by conjugate gradients on each column, for a semi-definite H of about unit norm.

    From zero, the iterates stay out of the null space of H. Where the spectrum is clustered, this
    converges as fast as the block method, in fewer passes over the rows.
    """
    residual, direction, X = B.new_array(), B.new_array(), zeros(B.rows, B.cols)
    r, v = tall(residual), tall(direction)
    lengths, steps, ratios = column_dots(r, r), list[Array](), list[Array]()
    goal = np.maximum(rtol**2 * lengths, atol**2)
    while np.any(lengths > goal) and len(steps) < _MOST_CG_ITERATIONS:
        image = H(v)
        with Sweep(B.rows) as sweep:
            curvature, squares = sweep.column_dots(v, image), sweep.column_dots(v, v)
            image = tall(sweep.store(image))
        if not (descends := curvature > CHAIN_ROUNDING * squares).any():
            break
        steps.append(lengths / np.where(descends, curvature, np.inf))
        moved = r - image @ np.diag(steps[-1])
        with Sweep(B.rows) as sweep:
            sweep.store(tall(X) + v @ np.diag(steps[-1]), X)
            sweep.store(moved, residual)
            before, lengths = lengths, sweep.column_dots(moved, moved)
        ratios.append(lengths / np.where(before > 0.0, before, np.inf))
        (r + v @ np.diag(ratios[-1])).new_array(direction)
    return ColumnSolution(tall(X), steps, ratios, not np.any(lengths > goal))
