"""HMC, the marginal sampler and warm-up. Private; it knows the model protocol, and no family."""

from coxjax.core._likelihood_model import SAMPLERS
from coxjax.inference import _marginal
from coxjax.inference.importance import _sampler

SAMPLERS.update(marginal=_marginal, importance=_sampler)
