"""What a user's own model, diffusion, link, form, driver, term or law is written with."""

from coxjax.core._filter import Filtered
from coxjax.core._likelihood_model import LikelihoodModel
from coxjax.core._model import Model, Plan, Simulation
from coxjax.core._parts import Part, parameter, static
from coxjax.core._priors import Parameter, Scale
from coxjax.core._protocols import LikelihoodInfo
from coxjax.core._target import Target

__all__ = [
    "Filtered",
    "LikelihoodInfo",
    "LikelihoodModel",
    "Model",
    "Parameter",
    "Part",
    "Plan",
    "Scale",
    "Simulation",
    "Target",
    "parameter",
    "static",
]
