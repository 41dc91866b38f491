"""Exact, fast inference for Cox processes in time, on JAX.

Wrap the data in `Events` or `Counts`, choose a model, and call `fit`. Importing this package
changes no JAX setting.
"""

from coxjax import (
    core,
    diffusion,
    log_gaussian,
    poisson,
    poisson_driven,
    sequential,
    smooth,
    switching,
    terms,
)
from coxjax.core._version import VERSION as _VERSION
from coxjax.data import Counts, DataWarning, Events, datasets, from_tables, pooled, stack, unstack
from coxjax.diffusion import DiffusionCox
from coxjax.log_gaussian import LogGaussian
from coxjax.poisson import Poisson
from coxjax.poisson_driven import PoissonDriven
from coxjax.sequential import Pairwise, Renewal
from coxjax.smooth import SmoothCox
from coxjax.switching import Epidemic, MarkovModulated, Switching
from coxjax.workflow import (
    Calibration,
    Estimate,
    Evidence,
    Fit,
    Fits,
    FitWarning,
    HeldOut,
    Prediction,
    Residuals,
    SharedFit,
    backtest,
    calibrate,
    compare,
    enable_cache,
    fit,
    fit_many,
    fit_shared,
    load,
    mle,
    simulate,
)

__version__ = _VERSION

__all__ = [
    "Calibration",
    "Counts",
    "DataWarning",
    "DiffusionCox",
    "Epidemic",
    "Estimate",
    "Events",
    "Evidence",
    "Fit",
    "FitWarning",
    "Fits",
    "HeldOut",
    "LogGaussian",
    "MarkovModulated",
    "Pairwise",
    "Poisson",
    "PoissonDriven",
    "Prediction",
    "Renewal",
    "Residuals",
    "SharedFit",
    "SmoothCox",
    "Switching",
    "backtest",
    "calibrate",
    "compare",
    "core",
    "datasets",
    "diffusion",
    "enable_cache",
    "fit",
    "fit_many",
    "fit_shared",
    "from_tables",
    "load",
    "log_gaussian",
    "mle",
    "poisson",
    "poisson_driven",
    "pooled",
    "sequential",
    "simulate",
    "smooth",
    "stack",
    "switching",
    "terms",
    "unstack",
]
