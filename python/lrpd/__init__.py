"""Low-rank plus diagonal covariances, at a cost linear in the dimension.

The public interface is what `__all__` lists, with the contents of the modules among it.
"""

from . import interop, plot, problems
from ._errors import AccuracyWarning, IntegrationError
from ._kernels import show_config
from .covariance.base import Covariance
from .covariance.fa import FA
from .covariance.gaussian import Gaussian
from .covariance.low_rank import LowRank
from .covariance.ppca import PPCA
from .covariance.tangent import Tangent
from .filtering.batch import kalman_filter, kalman_smoother
from .filtering.bucy import kalman_bucy
from .filtering.estimates import Estimates
from .filtering.online import KalmanFilter
from .inference.driver import fit_gaussian
from .inference.fit import Fit, FitStats
from .io.files import load, save
from .models.continuous import ContinuousModel
from .models.discrete import DiscreteModel
from .operators.expressions import Diagonal, Gram, Outer
from .riccati.adapt import Adapt
from .riccati.driver import solve_riccati
from .riccati.lqr import Regulator, lqr
from .riccati.solution import RiccatiStats, Solution
from .riccati.steady import steady_state

__version__ = "0.1.0"

__all__ = [
    "FA",
    "PPCA",
    "AccuracyWarning",
    "Adapt",
    "ContinuousModel",
    "Covariance",
    "Diagonal",
    "DiscreteModel",
    "Estimates",
    "Fit",
    "FitStats",
    "Gaussian",
    "Gram",
    "IntegrationError",
    "KalmanFilter",
    "LowRank",
    "Outer",
    "Regulator",
    "RiccatiStats",
    "Solution",
    "Tangent",
    "fit_gaussian",
    "interop",
    "kalman_bucy",
    "kalman_filter",
    "kalman_smoother",
    "load",
    "lqr",
    "plot",
    "problems",
    "save",
    "show_config",
    "solve_riccati",
    "steady_state",
]
