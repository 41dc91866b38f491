"""Cox processes whose intensity is a Poisson process, with their exact marginal likelihood."""

from coxjax.poisson_driven._drivers import Driver, Function, Polynomial
from coxjax.poisson_driven._integrals import integrals
from coxjax.poisson_driven._model import PoissonDriven
from coxjax.poisson_driven._monotone import monotone
from coxjax.poisson_driven._recursion import log_sum
from coxjax.poisson_driven._theorem import log_coefficients

__all__ = [
    "Driver",
    "Function",
    "PoissonDriven",
    "Polynomial",
    "integrals",
    "log_coefficients",
    "log_sum",
    "monotone",
]
