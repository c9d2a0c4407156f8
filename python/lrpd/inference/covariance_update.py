"""The two updates of the covariance P = S (I + Q (Λ − I) Qᵀ) S, each with the other part fixed.

With H = S E[∇²V/ε] S and Π = I − Q Qᵀ, the KL divergence is stationary where

    H Q = Q Λ⁻¹    and    diag(Π H Π) = diag(Π).

`LowRankUpdate` works on the first equation, and `DiagonalUpdate` on the second. As in factor
analysis, psi is diag(S²), and a Heywood case is a psi that runs off to 0 or ∞.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..diagonals.base import Diag
from ..diagonals.diagonal import ABSENT, DiagonalMatrix, as_diag
from ..linalg import small
from ..linalg.bases import complement, new_directions, qr, widened
from ..linalg.draws import normal
from ..linalg.precision import EPS, FEW_ROUNDINGS, HALF_DIGITS, LOOSE_ROUNDING
from ..linalg.rows import empty, local, own, share, summed, whole
from ..linalg.sweep import Sweep, column_dots, inner, row_dots
from ..linalg.tall import Tall, as_rows, hstack, tall
from ..processes.agreement import shared
from .expectations import (
    MIN_BATCH,
    SMALL_DIM,
    ExpectedHessian,
    GradientSource,
    SplitSample,
    antithetic_gradients,
    batches,
    is_low_dimensional,
)
from .step_size import MAX_GROWTH, MAX_SHRINKAGE, NO_REDUCTION, Reduction, StepFraction, total
from .target import Target, Unbounded
from .whitened import Whitened, gram_spectrum, representable

_FREE_CHANGES, _MAX_HYSTERESIS = 8, 0.05  # of the kept directions; the second in nats
_MIN_PROBES = 4  # in each half; fewer leave the standard error of a regression unknown
_SIGNIFICANT = 3.0  # standard errors
_LOCALIZED = 0.8  # the share of a basis vector in one block, from which on it can hide S there
_EARLY_STEPS = 100  # after these S changes only by its regression, since the safeguards could cycle
# psi is reset, so many times at most, once it is this many times outside the range of its
# coordinate's variances, and its logarithm moves on by more than jitter.
_MAX_RESETS, _RESET_RATIO, _JITTER = 3, 10.0, 0.02
_HEYWOOD_RATIO = 1e4  # the farthest that psi may then leave that range
# An entry of S² is badly scaled if it is wrong by this factor, and the regression is this sure.
_BADLY_SCALED, _SURE = 4.0, 0.8
_MAX_CORRELATION = 0.7  # an eigenvalue of one step within a block, which keeps it from overshooting


class LowRankUpdate:
    """One iteration of LOBPCG (Knyazev 2001) for the eigenvectors at both ends of H's spectrum.

    The search space holds Q, the next Ritz vector at each end (the guard vectors), their
    residuals, their last moves, and two directions from the diagonal's update. H is sampled anew
    at every step, so there is no inner iteration.
    """

    def __init__(self, target: Target, rng: np.random.Generator) -> None:
        self._target, self._rng = target, rng
        self._select = _Selection()
        self._guards: Tall | None = None
        self._moves: list[Tall] = []
        self._previous: Array | None = None

    def __call__(
        self,
        sample: SplitSample,
        rule: StepFraction,
        mean: Array,
        cov: Whitened,
        candidates: list[Tall],
        damping: float,
    ) -> tuple[Whitened, Reduction]:
        rank = cov.rank
        H = ExpectedHessian(self._target, sample, mean, cov, self._rng)
        V, tracked, projected, noise = self._project(H, cov, candidates)

        # The Ritz pairs, by way of H whitened with the current P, where rounding is relative.
        deviations = np.sqrt(_padded(cov.variances, V.cols))
        ratios, rotation = small.eigh(
            small.symmetrize(deviations[:, None] * projected * deviations)
        )
        if ratios[0] < -1.0 / EPS and ratios[-1] < 0.0:
            raise Unbounded
        ratios = _positive(ratios)
        variances, vectors = gram_spectrum(deviations[:, None] * rotation / np.sqrt(ratios))
        precisions = 1.0 / variances

        # The diagonal's update has made the trace of Π H Π equal to d − p. That gives the trace
        # outside the search space, unless noise makes it negative.
        unseen = cov.dim - V.cols
        searched = np.trace(small.from_spectrum(ratios, rotation[rank:]))
        outside = max(cov.dim - rank - searched, unseen / MAX_GROWTH) if unseen else 0.0
        keep, rest = self._select(precisions, outside, cov.dim, rank)
        # Twice the divergence is tr(H P) − log det P, plus a constant. The selection allows for a
        # later change of S, so it may first rise, and either way the fit is not yet stationary.
        before = ratios.sum() - np.log(cov.variances).sum()
        after = rank + np.log(precisions[keep]).sum() + precisions[rest].sum()
        reduction = Reduction(0.5 * abs(float(before - after)), noise)

        # Q moves all the way to the kept Ritz vectors, and Λ a fraction of the way.
        update = small.from_spectrum(_limited(-np.log(ratios)), rotation)[:rank, :rank]
        fraction = damping * rule.choose(self._previous, update.ravel(), reduction)
        old = deviations[:, None] * vectors[:, keep]
        new, eigenvectors, previous = _interpolate(old, variances[keep], rule, fraction)
        self._previous = previous.ravel()
        basis = qr(V @ (vectors[:, keep] @ eigenvectors))[0]

        if unseen:
            guards = np.unique(np.r_[rest[:1], rest[-1:]])
            moves = vectors[:, np.r_[keep, guards]]
            moves[:tracked] = 0.0
            moves = moves[:, np.abs(moves).max(axis=0) > HALF_DIGITS]
            self._moves = [(V @ moves).stored()] if moves.size else []
            self._guards = (V @ vectors[:, guards]).stored() if guards.size else None
        return replace(cov, basis=basis, variances=representable(new)), reduction

    def _project(
        self, H: ExpectedHessian, cov: Whitened, candidates: list[Tall]
    ) -> tuple[Tall, int, Array, float]:
        """The search space V, the number of its columns that are Q or guards, VᵀH V, the noise."""
        V, rank = tall(cov.basis), cov.rank
        if is_low_dimensional(cov):
            V = tall(share(shared(np.linalg.qr)(whole(cov.basis), mode="complete")[0], cov.dim))
        elif self._guards is not None:
            V = widened(V, self._guards)
        variances = _padded(cov.variances, V.cols)
        image, error = H.apply(V, variances)
        with Sweep(cov.dim) as sweep:
            stored = tall(sweep.store(image))
            core, image_gram = sweep.inner(V, image), sweep.inner(image, image)
            error_inside = sweep.inner(tall(cov.basis), error)[:, :rank]
            error_squares = sweep.column_dots(error, error)[:rank]
        image = stored
        del error
        # The KL divergence that the sampling error would cause, within Q and across it.
        inside = small.symmetrize(np.sqrt(cov.variances)[:, None] * error_inside)
        across = max(float(error_squares.sum() - np.square(error_inside).sum()), 0.0)
        noise = 0.25 * float(np.square(inside).sum()) + 0.5 * across
        if V.cols == cov.dim:
            return V, V.cols, core / np.sqrt(variances), noise

        residual = image - V @ core
        squares = image_gram.diagonal() - np.square(core).sum(axis=0)
        if np.any(squares < HALF_DIGITS * image_gram.diagonal()):  # the difference has cancelled
            squares = column_dots(residual, residual)
        useful = np.eye(V.cols)[:, squares > HALF_DIGITS**2]
        candidates = ([residual @ useful] if useful.size else []) + self._moves + candidates
        W = new_directions(V, hstack(candidates)) if candidates else None
        if W is None:
            return V, V.cols, core / np.sqrt(variances), noise
        space = hstack([V, W])
        left = np.vstack([core, inner(W, image)]) / np.sqrt(variances)
        del image, residual, candidates
        self._moves = []  # frees their memory for the products
        return space, V.cols, np.hstack([left, inner(space, H.apply(W, np.ones(W.cols))[0])]), noise


def _padded(variances: Array, size: int) -> Array:
    return np.r_[variances, np.ones(size - len(variances))]


def _positive(ratios: Array) -> Array:
    """Whitened curvatures, with those of a flat or concave target set to widen the Gaussian."""
    ratios = np.where(ratios > 0.0, ratios, 1.0 / MAX_GROWTH)
    return np.maximum(ratios, max(LOOSE_ROUNDING, FEW_ROUNDINGS * float(ratios.max())))


def _limited(log_factors: Array) -> Array:
    return np.clip(log_factors, -math.log(MAX_SHRINKAGE), math.log(MAX_GROWTH))


class _Selection:
    """Chooses how many directions to keep at each end of the spectrum, for the least KL divergence.

    The rest are always consecutive, as in extreme components analysis (Welling, Agakov and Williams
    2003). A choice changes the expected Hessian, so two may each favour the other. After a few
    changes, a further one must therefore gain twice as much as the last.
    """

    def __init__(self) -> None:
        self._first = self._changes = 0
        self._least_gain = 0.0

    def __call__(
        self, precisions: Array, outside: float, dim: int, rank: int
    ) -> tuple[Array, Array]:
        """The indices of the sorted precisions to keep, and of the rest.

        The rest share one variance with those that are not listed, whose sum is `outside`.
        """
        count = len(precisions)
        if count > rank:
            windows = np.lib.stride_tricks.sliding_window_view(precisions, count - rank)
            means = (windows.sum(axis=1) + outside) / (dim - rank)
            divergences = 0.5 * ((dim - rank) * np.log(means) - np.log(windows).sum(axis=1))
            if (gain := divergences[self._first] - divergences.min()) > self._least_gain:
                self._first, self._changes = int(np.argmin(divergences)), self._changes + 1
                if self._changes > _FREE_CHANGES:
                    self._least_gain = min(2.0 * gain, _MAX_HYSTERESIS)
        rest = np.arange(self._first, self._first + count - rank)
        return np.setdiff1d(np.arange(count), rest), rest


def _interpolate(
    old: Array, new: Array, rule: StepFraction, fraction: float
) -> tuple[Array, Array, Array]:
    """The p × p covariance a `fraction` of the way along the geodesic from oldᵀ old to diag(new).

    Returns its eigenvalues, its eigenvectors, and the logarithm of the full update in their basis.
    """
    deviations = np.sqrt(new)
    excess, rotation = gram_spectrum(shared(np.linalg.qr)(old / deviations)[1].T)
    logs = _limited(-np.log(excess))
    roots = np.sqrt(excess) * np.exp(0.5 * rule.log_factors(logs, fraction))
    factor = deviations[:, None] * rotation * roots
    values, vectors = gram_spectrum(factor)
    return values, vectors, small.from_spectrum(logs, (vectors / np.sqrt(values)).T @ factor)


class _ProbeSums(NamedTuple):
    """Sums over `count` probes u and their images y = Π H u, in the pattern of S."""

    uu: Diag
    yu: Diag
    yy: Diag
    probes: int


class DiagonalUpdate:
    """Divides S² by the ratio diag(Π H Π) / diag(Π), in the FA form.

    The ratio is the slope of a regression of y = Π H u on random probes u = Π z, coordinate by
    coordinate (Bekas, Kokiopoulou and Saad 2007). It has no noise once the form holds H exactly.
    """

    def __init__(self, target: Target, rng: np.random.Generator) -> None:
        self._target, self._rng = target, rng
        self._steps = 0
        self._previous: Array | None = None
        self._resets = np.array(0)  # for each coordinate
        self._badly_scaled = np.array(False)  # at every step so far, which noise alone seldom does
        self._lacks_correlations = (
            False  # within its blocks, worth over a nat for each unit of rank
        )

    @property
    def is_equilibrating(self) -> bool:
        """Whether S is still so wrong that an update of Q would spend the rank on mending it."""
        is_wrong = self._lacks_correlations or bool(self._badly_scaled.any())
        return is_wrong and self._steps <= _EARLY_STEPS

    def __call__(
        self, sample: SplitSample, rule: StepFraction, mean: Array, cov: Whitened, damping: float
    ) -> tuple[Whitened, Reduction, list[Tall]]:
        """Also returns the residuals of two probes, along which H is far from diagonal.

        With them `LowRankUpdate` can leave an invariant subspace of H that is not the best one.
        """
        if cov.rank == cov.dim:
            return cov.equilibrated(), NO_REDUCTION, []
        self._steps += 1
        if self._steps <= _EARLY_STEPS:
            cov = self._absorb_localized(cov, rule.scale_tolerance)
        # A basis vector with Λ = 1 is not in use, so the probes need not avoid it.
        used = np.abs(np.log(cov.variances)) > HALF_DIGITS
        Q = tall(cov.basis) if used.all() else tall(cov.basis) @ np.diag(used.astype(float))
        first, _, _ = self._probe(sample.halves[0], sample.pairs, mean, cov, Q)
        second, u, y = self._probe(sample.halves[1], sample.pairs, mean, cov, Q)

        weights = self._pooled(np.maximum(1.0 - row_dots(Q, Q), 0.0))  # diag(Π)
        ratio, error, disagreement = self._regress(first, second, weights, cov.dim)
        residuals = (y - u.scaled(as_diag(ratio.squeeze()))).stored()

        # An estimate is followed only as far as it stands out from its standard error.
        concave = ratio < -_SIGNIFICANT * error
        error[concave] = 0.0
        floor = np.where(concave, 1.0 / MAX_GROWTH, np.maximum(error, LOOSE_ROUNDING))
        ratio = np.maximum(ratio, floor)
        confidence = 1.0 / (1.0 + _SIGNIFICANT * (error / ratio) ** 2)
        wanted = confidence * _limited(-np.log(ratio))
        logs, resets = self._avoid_heywood_cases(cov, wanted)
        is_far = np.abs(logs) > math.log(_BADLY_SCALED)
        was_far = self._badly_scaled | (self._steps == 1)
        self._badly_scaled = was_far & is_far & (confidence > _SURE)
        divergences = np.where(logs == wanted, 0.5 * (ratio - 1.0 - np.log(ratio)), 0.0)
        noises = 0.25 * (disagreement / np.maximum(ratio, 1.0)) ** 2
        # Between entries that change by very different factors, a correlation would be magnified.
        usable = (weights > LOOSE_ROUNDING) & ~is_far
        correlations, off_diagonal = self._correlations(first, second, ratio, confidence * usable)
        self._lacks_correlations = off_diagonal.predicted > off_diagonal.noise + cov.rank
        reduction = total(
            Reduction(float((weights * divergences).sum()), float((weights * noises).sum())),
            off_diagonal,
        )

        update = np.sqrt(weights) * logs
        fraction = rule.choose(self._previous, update, reduction)
        self._previous = update
        taken = damping * (resets + rule.log_factors(logs, fraction))
        root = as_diag(np.exp(0.25 * taken).squeeze())
        by = root.sandwich((-0.5 * damping * fraction * correlations).mapped(np.exp))
        return cov.rescaled(by), reduction, [residuals]

    def _regress(
        self, first: _ProbeSums, second: _ProbeSums, weights: Array, dim: int
    ) -> tuple[Array, Array, Array]:
        """The slopes of y on u, their standard errors, and half the difference of the halves'."""
        one, two = (
            [self._pooled(sums.entries(dim)) for sums in (half.uu, half.yu, half.yy)]
            for half in (first, second)
        )
        uu, yu, yy = (a + b for a, b in zip(one, two, strict=True))
        seen = weights > LOOSE_ROUNDING
        uu = np.where(seen, uu, np.inf)
        ratio = np.where(seen, yu / uu, 1.0)
        observations = 2 * first.probes * dim // len(weights)
        error = np.sqrt(np.maximum(yy / uu - ratio**2, 0.0) / (observations - 1))
        return ratio, error, (one[1] - two[1] - ratio * (one[0] - two[0])) / uu

    def _probe(
        self, source: GradientSource, pairs: int, mean: Array, cov: Whitened, Q: Tall
    ) -> tuple[_ProbeSums, Tall, Tall]:
        """The sums over one half of the sample, and two of its u and y."""
        sums, count = [ABSENT] * 3, 0
        for z, radii in self._directions(max(pairs, _MIN_PROBES, cov.scale.block), cov.dim):
            u = complement(Q, z).stored()
            y = complement(Q, self._products(source, mean, cov, Q, u, radii).scaled(cov.scale.T))
            y = y.stored()
            with Sweep(cov.dim) as sweep:
                parts = [cov.scale.part_of(a, b, sweep) for a, b in ((u, u), (y, u), (y, y))]
            sums = [old + part for old, part in zip(sums, parts, strict=True)]
            count += u.cols
        uu, yu, yy = sums
        return _ProbeSums(uu, yu, yy, count), tall(u.array()[:, :2]), tall(y.array()[:, :2])

    def _directions(self, count: int, dim: int) -> Iterator[tuple[Tall, Array]]:
        """Batches of z, each with the step that makes a central difference along it unbiased."""
        if dim > SMALL_DIM:
            for part in batches(count, dim, MIN_BATCH):
                size = part.stop - part.start
                yield normal(dim, size, self._rng).stored(), np.ones((size, 1))
            return
        # Whole orthonormal bases give the diagonal of a constant H exactly.
        for part in batches(math.ceil(count / dim), dim * dim):
            bases = shared(np.linalg.qr)(
                self._rng.standard_normal((part.stop - part.start, dim, dim))
            )[0]
            rows = bases.transpose(0, 2, 1).reshape(-1, dim)
            yield tall(share(rows.T, dim)), np.sqrt(self._rng.chisquare(dim + 2, (len(rows), 1)))

    def _products(
        self, source: GradientSource, mean: Array, cov: Whitened, Q: Tall, u: Tall, radii: Array
    ) -> Tall:
        """∇²V/ε times each column of S u, each at a random point of its own."""
        steps, centre = as_rows(u.scaled(cov.scale)), tall(mean) @ np.ones((1, u.cols))
        if self._target.uses_hvp:
            points = as_rows(centre + cov.colored(normal(cov.dim, u.cols, self._rng).stored()))
            products = empty(*steps.shape)
            for n in range(u.cols):
                products[n : n + 1] = self._target.hessian_products(points[n], steps[n : n + 1])
            return tall(products.T)
        # The difference integrates outside the span of Q, so its centre is random only within.
        latent = cov.root @ self._rng.standard_normal((cov.rank, u.cols))
        steps *= radii
        centres = as_rows(centre + (Q @ latent).scaled(cov.scale))
        quotients, minus = antithetic_gradients(source, centres, steps)
        quotients -= minus
        quotients *= 0.5 / radii
        return tall(quotients.T)

    def _pooled(self, values: Array) -> Array:
        """Numbers for each coordinate, summed over those that share an entry of S."""
        return values

    def _absorb_localized(self, cov: Whitened, least: float) -> Whitened:
        """Moves into S the variance of each uncorrelated coordinate that lies nearly within Q.

        The probes cannot see such a coordinate, and it wastes a unit of rank. That is how FA comes
        to its poor local minima. Changes of the logarithm below `least` are not made.
        """
        leverage, log_marginal, log_precision = _coordinates(cov)
        # The log-ratio of the marginal variance to the conditional one is of second order.
        is_uncorrelated = log_marginal + log_precision < least**2
        marked = (leverage > _LOCALIZED) & is_uncorrelated & (np.abs(log_precision) > least)
        if not marked.any():
            return cov
        return cov.rescaled(DiagonalMatrix(np.exp(np.where(marked, -0.5 * log_precision, 0.0))))

    def _avoid_heywood_cases(self, cov: Whitened, logs: Array) -> tuple[Array, Array | float]:
        """The changes `logs` of log psi, kept from running to 0 or ∞, and resets to make instead.

        A psi outside the range from its coordinate's conditional variance to the marginal one needs
        a basis vector to make up the difference. That is seldom the optimum, so at first such a psi
        is reset to the conditional variance. If it keeps leaving, it is only bounded.
        """
        leverage, log_marginal, log_precision = _coordinates(cov)
        is_rising = (log_marginal < -math.log(_RESET_RATIO)) & (logs > _JITTER)
        is_falling = (log_precision < -math.log(_RESET_RATIO)) & (logs < -_JITTER)
        allowed = _MAX_RESETS if self._steps <= _EARLY_STEPS else 0
        reset = (leverage > _LOCALIZED) & (is_rising | is_falling) & (self._resets < allowed)
        self._resets = self._resets + reset
        lowest, highest = (
            -log_precision - math.log(_HEYWOOD_RATIO),
            log_marginal + math.log(_HEYWOOD_RATIO),
        )
        bounded = np.clip(logs, np.minimum(lowest, 0.0), np.maximum(highest, 0.0))
        return np.where(reset, 0.0, bounded), np.where(reset, -log_precision, 0.0)

    def _correlations(
        self, first: _ProbeSums, second: _ProbeSums, ratio: Array, confidence: Array
    ) -> tuple[Diag, Reduction]:
        """The off-diagonal entries of Π H Π that S can hold, scaled by its diagonal `ratio`."""
        return ABSENT, NO_REDUCTION


class IsotropicUpdate(DiagonalUpdate):
    """The PPCA form: all coordinates share one regression, and Q cannot hide the number S."""

    @property
    def is_equilibrating(self) -> bool:
        return False

    def _pooled(self, values: Array) -> Array:
        return np.array([values.sum()])

    def _regress(
        self, first: _ProbeSums, second: _ProbeSums, weights: Array, dim: int
    ) -> tuple[Array, Array, Array]:
        ratio, error, disagreement = super()._regress(first, second, weights, dim)
        # One difference is often small by chance, and random probes have their standard error.
        # H is symmetric, so the residuals come in equal pairs, which doubles their variance.
        expected = math.sqrt(2.0) * error if dim > SMALL_DIM else 0.0
        return ratio, error, np.maximum(np.abs(disagreement), expected)

    def _absorb_localized(self, cov: Whitened, least: float) -> Whitened:
        return cov

    def _avoid_heywood_cases(self, cov: Whitened, logs: Array) -> tuple[Array, Array | float]:
        return logs, 0.0


class BlockDiagonalUpdate(DiagonalUpdate):
    """The BlockFA form, in which S also follows the correlations within each block."""

    def _absorb_localized(self, cov: Whitened, least: float) -> Whitened:
        """Moves into S the variance of each basis vector that lies within one of its blocks."""
        cov = super()._absorb_localized(cov, least)
        stack = local(cov.basis).reshape(-1, cov.scale.block, cov.rank)
        shares = np.einsum("nik,nik->nk", stack, stack)
        localized = (shares > _LOCALIZED) & (cov.variances != 1.0)
        if not (freed := summed(localized.sum(axis=0), cov.dim) > 0).any():
            return cov
        inside = tall(own((stack * localized[:, None]).reshape(-1, cov.rank), cov.dim))
        with Sweep(cov.dim) as sweep:
            logs = cov.scale.part_of(inside @ np.diag(np.log(cov.variances)), inside, sweep)
        scale, rotation = (cov.scale * (0.5 * logs).mapped(np.exp)).polar()
        basis = tall(cov.basis).scaled(rotation).new_array()
        return Whitened(cov.form, scale, basis, np.where(freed, 1.0, cov.variances))

    def _correlations(
        self, first: _ProbeSums, second: _ProbeSums, ratio: Array, confidence: Array
    ) -> tuple[Diag, Reduction]:
        # From the residuals of the regression, so they too have no noise at an exact fit.
        halves = []
        for half in (first, second):
            residual = (half.yu - DiagonalMatrix(ratio) * half.uu).symmetric
            scaled = DiagonalMatrix(np.sqrt(confidence / ratio)).sandwich(residual)
            halves.append((scaled - DiagonalMatrix(scaled.weights)) * (0.5 / half.probes))
        estimate = (halves[0] + halves[1]).mapped(
            lambda values: np.clip(values, -_MAX_CORRELATION, _MAX_CORRELATION)
        )
        error = halves[0] - halves[1]
        return estimate, Reduction(*(0.25 * X.norm(X.size) ** 2 for X in (estimate, error)))


def _coordinates(cov: Whitened) -> tuple[Array, Array, Array]:
    """The leverages diag(Q Qᵀ), and the log-diagonals of S⁻¹ P S⁻¹ and of its inverse."""
    Q = tall(cov.basis)
    with Sweep(cov.dim) as sweep:
        leverage, variance, precision = (
            sweep.row_dots(Q @ np.diag(cov.variances**power), Q) for power in (0, 1, -1)
        )
    outside = np.maximum(1.0 - leverage, 0.0)
    return leverage, np.log(outside + variance), np.log(outside + precision)


DIAGONAL_UPDATES = {"PPCA": IsotropicUpdate, "FA": DiagonalUpdate, "BlockFA": BlockDiagonalUpdate}
