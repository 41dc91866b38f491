"""A small series with a gap, an exposure and a covariate; and every family with terms."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import coxjax as cx
from coxjax.diffusion import OU, Exp
from coxjax.poisson_driven import Polynomial
from coxjax.sequential import Erlang
from coxjax.switching import Constant, Exponential
from coxjax.terms import Covariate, Harmonics, Trend
from tests.support import FEW

EXPOSURE = pd.Series([2.0, 0.0, 0.5], [0.0, 2.5, 3.0])
X = pd.DataFrame({"x": [1.0, 0.3, -0.5, 0.2]}, [0.0, 2.6, 3.0, 4.0])
EVENTS = cx.Events(FEW, (0, 5), exposure=EXPOSURE, covariates=X)
COUNTS = EVENTS.binned(np.linspace(0, 5, 11))
TERMS = [Covariate("x", 0.4), Harmonics(1.3, harmonics=[0.6, -0.2]), Trend(0.1)]
FREE = [Covariate("x", dist.Normal(0, 0.7)), Harmonics(1.3, harmonics=dist.Normal(0, 0.5))]


def factor(t):
    angle, x = 2 * np.pi * t / 1.3, X["x"].to_numpy()[np.searchsorted(X.index, t, "right") - 1]
    return np.exp(0.4 * x + 0.6 * np.cos(angle) - 0.2 * np.sin(angle) + 0.1 * t)


def exposure(t):
    return np.select([t < 2.5, t < 3], [2.0, 0.0], 0.5)


def families(terms):
    """Models in which only the terms may be free."""
    forms = [Constant(0.7), Exponential(3.0, -0.4)]
    return {
        "DiffusionCox": cx.DiffusionCox(OU(0.7, 0.9), Exp(0.2), terms=terms, background=0.4),
        "MarkovModulated": cx.MarkovModulated(2, [0.7, 3.0], [0.5, 0.8], terms=terms),
        "Switching": cx.Switching(forms, rates=[0.5, 0.8], terms=terms),
        "PoissonDriven": cx.PoissonDriven(Polynomial([0.8]), 0.5, 0.6, terms=terms),
        "Renewal": cx.Renewal(Erlang(2, 2.5), terms=terms),
        "LogGaussian": cx.LogGaussian(terms, 0.4, 0.7, 0.5, background=0.4, dispersion=0.2),
    }


def pairs(terms, *left_out):
    """Each model with each kind of data that it takes, by name."""
    return {
        f"{name}-{type(data).__name__}": (model, data)
        for name, model in families(terms).items()
        for data in (EVENTS, COUNTS)
        if isinstance(data, model._takes) and f"{name}-{type(data).__name__}" not in left_out
    }
