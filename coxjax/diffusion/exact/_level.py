"""Coordinates for HMC in which `level` has the same spread whatever `rho` and `sigma` are.

The data fix the mean of the log intensity, which is `level` plus the mean of Y. The slower and
wider Y is, the less that says of `level`: a funnel, whose mouth and neck no one step size suits.
So HMC moves `level` less a guess at its conditional mean, over a guess at its spread. The guesses
affect only speed.
"""

import jax.numpy as jnp
import numpyro.distributions as dist

from coxjax.core._coordinates import Coordinates
from coxjax.core._priors import Params
from coxjax.core._protocols import Standards
from coxjax.diffusion._base import DiffusionModel
from coxjax.diffusion._links import Exp
from coxjax.diffusion._processes import derivative
from coxjax.diffusion.exact._skeleton import Skeleton
from coxjax.diffusion.exact._surrogate import moments

_UNIT = 2.0


def level_coordinates(model: DiffusionModel, skeleton: Skeleton) -> Coordinates:
    """Standardise a free `level`, if the diffusion starts in equilibrium."""
    prior = model.link.level if type(model.link) is Exp else None
    is_real = isinstance(prior, dist.Distribution) and prior.support is dist.constraints.real
    if prior is None or not (is_real and model.diffusion.start is None):
        return Coordinates(model)
    (centre, variance), knots, reference = moments(prior), skeleton.knots, skeleton.reference
    duration, usual = knots.times[-1], reference.log_factors(model, knots)
    mean = knots.lengths @ reference.log_rate[1:] / duration
    logs = reference.log_rate[1:] + (0.0 if usual is None else usual)
    expected = knots.lengths * knots.exposure * jnp.exp(logs)

    def standards(params: Params) -> Standards:
        fixed, zero, events = model._at(params), jnp.zeros(()), expected.sum() + 1e-3
        reversion = fixed.diffusion._linear_drift(zero)[1] + 1e-6 / duration
        spread = derivative(fixed.diffusion.transform, zero) ** 2 / reversion
        seen = 1 / (spread / (2 + reversion * duration) + 1 / events)
        logs = knots.log_factors(fixed)
        shift = 0.0 if logs is None or usual is None else expected @ (logs - usual) / events
        precision = seen + 1 / variance
        middle = (seen * (mean - shift) + centre / variance) / precision
        return {"level": (middle, _UNIT * precision**-0.5)}

    return Coordinates(model, standards)
