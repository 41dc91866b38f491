"""Terms: known functions of time that multiply a rate by exp(Σ terms)."""

from coxjax.terms._cycles import Harmonics
from coxjax.terms._grouped import Factor
from coxjax.terms._power_law import PowerLaw
from coxjax.terms._spline import Spline
from coxjax.terms._terms import Covariate, Term, Trend, Weekday

__all__ = ["Covariate", "Factor", "Harmonics", "PowerLaw", "Spline", "Term", "Trend", "Weekday"]
