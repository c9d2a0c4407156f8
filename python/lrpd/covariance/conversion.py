"""Between the public covariances and the working form that the algorithms hold."""

from __future__ import annotations

import math

import numpy as np

from .._types import Array
from ..diagonals.base import Diag
from ..diagonals.diagonal import ABSENT
from ..factors.factors import Factors
from ..factors.forms import BlockForm, Form
from ..linalg.precision import SUM_ROUNDING
from ..linalg.rows import identity
from ..linalg.tall import Tall
from .base import Covariance
from .factor_analysis import FA, BlockFA
from .spectral import PPCA, LowRank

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
    """On the orthonormal basis U."""
    return P._factors


def covariance_of(form: Form, P: Factors) -> Covariance:
    """For an orthonormal basis and a D of this form's kind. It takes over the arrays."""
    return CLASSES[form.name]._of_factors(form.own(P))


def covariance_with(
    form: Form, U: Array, R: Array, D: Diag, rounding: float | None = None
) -> Covariance:
    """Of exactly these parts. Raises ValueError if they are invalid by more than `rounding`."""
    P = CLASSES[form.name]._trusted(U, R, form.holding(D, U.shape[0]))
    if rounding is not None:
        P._require_semidefinite(rounding)
    return P


def of_dense(form: Form, X: Array, dim: int) -> Covariance:
    """On the axes of the coordinates."""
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
