"""Terms: known functions of time that multiply a rate by exp(Σ terms)."""

from coxjax.terms._terms import Covariate, Harmonics, Term, Trend, Weekday

__all__ = ["Covariate", "Harmonics", "Term", "Trend", "Weekday"]
