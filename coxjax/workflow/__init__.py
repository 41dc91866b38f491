"""The workflow layer: fits, simulations, studies, and what to do with their results.

It knows no family by name. It validates on the host, turns float64 on for its own work only, and
returns NumPy arrays.
"""

from coxjax.workflow import _update  # noqa: F401  # It completes `Fit`.
from coxjax.workflow._backtest import backtest
from coxjax.workflow._compare import compare
from coxjax.workflow._fit import fit
from coxjax.workflow._load import load
from coxjax.workflow._mle import Estimate, mle
from coxjax.workflow._simulate import simulate
from coxjax.workflow.results._prediction import Prediction
from coxjax.workflow.results._residuals import Residuals
from coxjax.workflow.results._result import Fit
from coxjax.workflow.results._scores import Evidence, HeldOut
from coxjax.workflow.results._shared import SharedFit
from coxjax.workflow.running._cache import enable_cache
from coxjax.workflow.running._messages import FitWarning
from coxjax.workflow.studies._calibrate import Calibration, calibrate
from coxjax.workflow.studies._many import Fits, fit_many
from coxjax.workflow.studies._shared import fit_shared

__all__ = [
    "Calibration",
    "Estimate",
    "Evidence",
    "Fit",
    "FitWarning",
    "Fits",
    "HeldOut",
    "Prediction",
    "Residuals",
    "SharedFit",
    "backtest",
    "calibrate",
    "compare",
    "enable_cache",
    "fit",
    "fit_many",
    "fit_shared",
    "load",
    "mle",
    "simulate",
]
