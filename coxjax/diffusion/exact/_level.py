"""Coordinates for HMC in which `level` has the same spread whatever `rho` and `sigma` are.

The data fix the mean of the log intensity, which is `level` plus the mean of Y. The slower and
wider Y is, the less that says of `level`: a funnel, whose mouth and neck no one step size suits.
So HMC moves `level` less a guess at its conditional mean, over a guess at its spread. The guesses
affect only speed.
"""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from coxjax.core._coordinates import Coordinates
from coxjax.core._priors import Params
from coxjax.diffusion._base import DiffusionModel
from coxjax.diffusion._links import Exp
from coxjax.diffusion._processes import derivative
from coxjax.diffusion.exact._skeleton import Skeleton
from coxjax.diffusion.exact._surrogate import moments


class LevelCoordinates:
    """`Coordinates`, with a free `level` standardised if the diffusion starts in equilibrium."""

    def __init__(self, model: DiffusionModel, skeleton: Skeleton) -> None:
        self._model, self._plain = model, Coordinates(model)
        prior = model.link.level if type(model.link) is Exp else None
        self._prior = None
        is_real = isinstance(prior, dist.Distribution) and prior.support is dist.constraints.real
        if is_real and model.diffusion.start is None:
            self._prior = moments(prior)
        knots, log_rate = skeleton.knots, skeleton.reference.log_rate[1:]
        self._duration = knots.times[-1]
        self._mean = knots.lengths @ log_rate / self._duration
        self._events = knots.lengths @ (knots.exposure * jnp.exp(log_rate))

    def _law(self, params: Params) -> tuple[jax.Array, jax.Array]:
        """Guess the mean and standard deviation of `level` from the other parameters."""
        if self._prior is None:
            return jnp.zeros(()), jnp.ones(())
        diffusion, zero = self._model._at(params).diffusion, jnp.zeros(())
        reversion = diffusion._linear_drift(zero)[1] + 1e-6 / self._duration
        spread = derivative(diffusion.transform, zero) ** 2 / reversion
        seen = 1 / (spread / (2 + reversion * self._duration) + 1 / (self._events + 1e-3))
        precision = seen + 1 / self._prior[1]
        return (seen * self._mean + self._prior[0] / self._prior[1]) / precision, precision**-0.5

    def to_vector(self, params: Params) -> jax.Array:
        """Return the vector of `params`."""
        vector = self._plain.to_vector(params)
        if self._prior is None:
            return vector
        mean, spread = self._law(params)
        # The link's one parameter is the last.
        return vector.at[-1].set((vector[-1] - mean) / (_UNIT * spread))

    def from_vector(self, vector: jax.Array) -> tuple[Params, jax.Array]:
        """Return the parameters, and the log prior density of the vector, Jacobian included."""
        if self._prior is None:
            return self._plain.from_vector(vector)
        mean, spread = self._law(self._plain.from_vector(vector)[0])
        level = mean + _UNIT * spread * vector[-1]
        params, log_prior = self._plain.from_vector(jnp.append(vector[:-1], level))
        return params, log_prior + jnp.log(spread)


_UNIT = 2.0
