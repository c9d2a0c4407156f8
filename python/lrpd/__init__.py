"""Low-rank plus diagonal covariances, at a cost linear in the dimension.

The public interface is what `__all__` lists, with the contents of the modules among it.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from ._errors import AccuracyWarning, IntegrationError
from ._kernels import show_config
from .covariance.base import Covariance
from .covariance.factor_analysis import FA, BlockFA
from .covariance.gaussian import Gaussian
from .covariance.spectral import PPCA, LowRank
from .covariance.tangent import Tangent
from .operators.expressions import Diagonal, Gram, Outer

# The rest is imported on first use, which keeps `import lrpd` short.
if TYPE_CHECKING:
    from . import interop, mpi, plot, problems
    from .control.lqr import dlqr, lqr
    from .control.observer import Observer, lqe
    from .control.regulator import Regulator
    from .filtering.batch import kalman_filter, kalman_smoother
    from .filtering.bucy import kalman_bucy
    from .filtering.estimates import Estimates
    from .filtering.nonlinear.forecast import forecast
    from .filtering.online import KalmanFilter
    from .filtering.simulation import sample_paths, simulate
    from .inference.fit import Fit, FitStats, fit_gaussian
    from .io.files import load, save
    from .learning.data import LearningStats
    from .learning.driver import LearnedModel, learn_model
    from .learning.gaps.imputer import Imputer, fill_gaps
    from .learning.parameters import ParameterFit, fit_parameters
    from .models.model import ContinuousModel, DiscreteModel, NonlinearModel
    from .riccati.adapt import Adapt
    from .riccati.driver import RiccatiStats, Solution, solve_riccati
    from .steady.driver import steady_state

_MODULES = ("interop", "mpi", "plot", "problems")
_HOMES = {
    "control.lqr": ("dlqr", "lqr"),
    "control.observer": ("Observer", "lqe"),
    "control.regulator": ("Regulator",),
    "filtering.batch": ("kalman_filter", "kalman_smoother"),
    "filtering.bucy": ("kalman_bucy",),
    "filtering.estimates": ("Estimates",),
    "filtering.nonlinear.forecast": ("forecast",),
    "filtering.online": ("KalmanFilter",),
    "filtering.simulation": ("sample_paths", "simulate"),
    "inference.fit": ("Fit", "FitStats", "fit_gaussian"),
    "io.files": ("load", "save"),
    "learning.data": ("LearningStats",),
    "learning.driver": ("LearnedModel", "learn_model"),
    "learning.gaps.imputer": ("Imputer", "fill_gaps"),
    "learning.parameters": ("ParameterFit", "fit_parameters"),
    "models.model": ("ContinuousModel", "DiscreteModel", "NonlinearModel"),
    "riccati.adapt": ("Adapt",),
    "riccati.driver": ("RiccatiStats", "Solution", "solve_riccati"),
    "steady.driver": ("steady_state",),
}

__version__ = "0.1.0"

__all__ = [
    "FA",
    "PPCA",
    "AccuracyWarning",
    "Adapt",
    "BlockFA",
    "ContinuousModel",
    "Covariance",
    "Diagonal",
    "DiscreteModel",
    "Estimates",
    "Fit",
    "FitStats",
    "Gaussian",
    "Gram",
    "Imputer",
    "IntegrationError",
    "KalmanFilter",
    "LearnedModel",
    "LearningStats",
    "LowRank",
    "NonlinearModel",
    "Observer",
    "Outer",
    "ParameterFit",
    "Regulator",
    "RiccatiStats",
    "Solution",
    "Tangent",
    "dlqr",
    "fill_gaps",
    "fit_gaussian",
    "fit_parameters",
    "forecast",
    "interop",
    "kalman_bucy",
    "kalman_filter",
    "kalman_smoother",
    "learn_model",
    "load",
    "lqe",
    "lqr",
    "mpi",
    "plot",
    "problems",
    "sample_paths",
    "save",
    "show_config",
    "simulate",
    "solve_riccati",
    "steady_state",
]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not TYPE_CHECKING:  # so that a type checker still notices a misspelt name

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            return _import_module(f".{name}", __name__)
        for home, names in _HOMES.items():
            if name in names:
                value = globals()[name] = getattr(_import_module(f".{home}", __name__), name)
                return value
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
