"""Low-rank plus diagonal covariances, at a cost linear in the dimension.

The public interface is what `__all__` lists, with the contents of `lrpd.problems`.
"""

from . import problems
from ._errors import AccuracyWarning, IntegrationError
from ._kernels import show_config
from .covariance.base import Covariance
from .covariance.fa import FA
from .covariance.gaussian import Gaussian
from .covariance.low_rank import LowRank
from .covariance.ppca import PPCA
from .covariance.tangent import Tangent
from .inference.driver import fit_gaussian
from .inference.fit import Fit, FitStats
from .models.continuous import ContinuousModel
from .operators.expressions import Diagonal, Gram, Outer
from .riccati.driver import solve_riccati
from .riccati.solution import RiccatiStats, Solution

__version__ = "0.1.0"

__all__ = [
    "FA",
    "PPCA",
    "AccuracyWarning",
    "ContinuousModel",
    "Covariance",
    "Diagonal",
    "Fit",
    "FitStats",
    "Gaussian",
    "Gram",
    "IntegrationError",
    "LowRank",
    "Outer",
    "RiccatiStats",
    "Solution",
    "Tangent",
    "fit_gaussian",
    "problems",
    "show_config",
    "solve_riccati",
]
