"""The log-Gaussian Cox process on bins: a full Bayesian fit, and van Lieshout's moment route."""

from coxjax.log_gaussian._contrast import minimum_contrast
from coxjax.log_gaussian._model import LogGaussian
from coxjax.log_gaussian._regression import regression
from coxjax.terms import Harmonics, Term, Trend, Weekday

__all__ = ["Harmonics", "LogGaussian", "Term", "Trend", "Weekday", "minimum_contrast", "regression"]
