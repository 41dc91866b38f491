"""Renewal and pairwise interaction processes, observed through a window with gaps."""

from coxjax.sequential._birth_death import as_top_level_api as birth_death
from coxjax.sequential._metropolis import as_top_level_api as metropolis
from coxjax.sequential._monte_carlo import monte_carlo_likelihood, monte_carlo_mle
from coxjax.sequential.pairwise._model import Pairwise
from coxjax.sequential.renewal._laws import Erlang, Gamma, Law, LogNormal, Weibull
from coxjax.sequential.renewal._model import Renewal
from coxjax.sequential.renewal._naive import naive_mle, naive_profile

__all__ = [
    "Erlang",
    "Gamma",
    "Law",
    "LogNormal",
    "Pairwise",
    "Renewal",
    "Weibull",
    "birth_death",
    "metropolis",
    "monte_carlo_likelihood",
    "monte_carlo_mle",
    "naive_mle",
    "naive_profile",
]
