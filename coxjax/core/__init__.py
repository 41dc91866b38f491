"""What a user's own diffusion, link, form, driver, term or law is written with."""

from coxjax.core._model import Model, Plan, Simulation
from coxjax.core._parts import Part, parameter, static
from coxjax.core._priors import Parameter, Scale
from coxjax.core._protocols import LikelihoodInfo

__all__ = [
    "LikelihoodInfo",
    "Model",
    "Parameter",
    "Part",
    "Plan",
    "Scale",
    "Simulation",
    "parameter",
    "static",
]
