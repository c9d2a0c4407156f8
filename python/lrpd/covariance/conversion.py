"""What the algorithms need of the public covariances: factors, projections and retractions."""

from __future__ import annotations

import math

import numpy as np

from .._types import Array
from ..diagonals.base import Diag
from ..diagonals.diagonal import ABSENT
from ..factors.factors import Factors
from ..factors.forms import BlockForm, Form
from ..factors.projection import ProjectionSums
from ..linalg import small
from ..linalg.precision import SUM_ROUNDING
from ..linalg.rows import identity
from ..linalg.tall import Tall
from ..operators.base import Action
from .base import Covariance
from .factor_analysis import FA, BlockFA
from .spectral import PPCA, LowRank
from .tangent import Tangent, Velocity

CLASSES: dict[str, type[Covariance]] = {
    "LowRank": LowRank,
    "PPCA": PPCA,
    "FA": FA,
    "BlockFA": BlockFA,
}


def form_of(P: Covariance) -> Form:
    return P._form


def form_named(name: str, block: int = 1) -> Form:
    return BlockForm(block) if CLASSES[name] is BlockFA else CLASSES[name]._form


def factors_of(P: Covariance) -> Factors:
    """P as U K Uᵀ + D, with its orthonormal basis U."""
    return P._factors


def covariance_of(form: Form, P: Factors) -> Covariance:
    """The public class for factors with an orthonormal basis. It takes over the arrays."""
    return CLASSES[form.name]._of_factors(form.own(P))


def covariance_with(
    form: Form, U: Array, R: Array, D: Diag, rounding: float | None = None
) -> Covariance:
    """The public class with exactly these parts, checked if a `rounding` is given."""
    P = CLASSES[form.name]._trusted(U, R, form.holding(D, U.shape[0]))
    if rounding is not None:
        P._require_semidefinite(rounding)
    return P


def of_dense(form: Form, X: Array, dim: int) -> Covariance:
    """A full-rank covariance with U = I and R = X."""
    P = covariance_with(form, identity(dim), X, form.diagonal(ABSENT, dim))
    values = P._spectrum[0]
    # A repair goes through the eigenvectors, so it is made only where it outweighs their rounding.
    return P if values[0] >= -SUM_ROUNDING * values[-1] else P._assemble(P._U, X, P._base)


def is_definite(P: Covariance) -> bool:
    try:
        return math.isfinite(P.logdet())
    except np.linalg.LinAlgError:
        return False


def colored(P: Covariance, white: Tall, rng: np.random.Generator) -> Tall:
    """Draws from N(0, P), made of standard normal ones."""
    return P._color(white, rng)


def project(
    P: Covariance, action: Action, step: float | None = None, read: ProjectionSums | None = None
) -> Velocity:
    """The projection of H at P. For a `step`, D's rate is limited to keep it positive."""
    return P._project(action, step, read)


def plus_turning(P: Covariance, velocity: Velocity, B: Tall, along: Array, core: Array) -> Velocity:
    """The velocity plus the tangent B K Uᵀ + U K Bᵀ − U K `core` K Uᵀ. `along` is UᵀB."""
    (dU, dR, dD, spare), K = velocity, P._core
    if P.rank < P.dim:
        (inverse, null), outside = P._core_inverse, B + P._basis @ -along
        dU += outside @ K.dot(inverse) if null.size else outside
    return Velocity(dU, dR + small.symmetrize((along + along - K.dot(core)).dot(K)), dD, spare)


def spectrum_of(P: Covariance) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of R."""
    return P._spectrum


def retract_core(P: Covariance, dR: Array, step: float) -> Array:
    return P._retracted_core(dR, step)


def retract(
    P: Covariance, velocity: Velocity, step: float, R: Array, turn: Array | None = None
) -> Covariance:
    return P._retracted(velocity, step, R, turn)


def tangent_at(P: Covariance, velocity: Velocity) -> Tangent:
    return P._tangent(velocity)
