"""Cox processes whose intensity is a function of a diffusion."""

from coxjax.diffusion import bridges
from coxjax.diffusion._base import Path
from coxjax.diffusion._links import Cdf, Exp, Link
from coxjax.diffusion._model import DiffusionCox
from coxjax.diffusion._processes import OU, Brownian, Cauchy, Diffusion, DoubleWell
from coxjax.diffusion.exact._plans import ExactPlan
from coxjax.diffusion.spectral._plan import SpectralPlan

__all__ = [
    "OU",
    "Brownian",
    "Cauchy",
    "Cdf",
    "Diffusion",
    "DiffusionCox",
    "DoubleWell",
    "ExactPlan",
    "Exp",
    "Link",
    "Path",
    "SpectralPlan",
    "bridges",
]
