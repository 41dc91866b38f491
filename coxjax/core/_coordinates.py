"""A model's free parameters as one unconstrained vector."""

import math

import jax
import jax.numpy as jnp

from coxjax.core._model import Model
from coxjax.core._priors import Params


class Coordinates:
    """The map between the free parameters of a bound model and a flat vector. Traceable."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._bijections = model._transforms()
        self._shapes = {
            name: self._bijections[name].inverse_shape(prior.shape())
            for name, prior in model.priors.items()
        }
        self.size = sum(math.prod(shape) for shape in self._shapes.values())

    def to_vector(self, params: Params) -> jax.Array:
        """Return the vector of `params`."""
        free = {
            name: self._bijections[name].inv(jnp.asarray(params[name], dtype=jnp.float64))
            for name in self._shapes
        }
        free = self._model._sheared(free, 1)
        parts = [jnp.ravel(free[name]) for name in self._shapes]
        return jnp.concatenate([jnp.zeros(0), *parts])

    def from_vector(self, vector: jax.Array) -> tuple[Params, jax.Array]:
        """Return the parameters, and the log prior density of the vector, Jacobian included."""
        free, start = {}, 0
        for name, shape in self._shapes.items():
            free[name] = vector[start : start + math.prod(shape)].reshape(shape)
            start += math.prod(shape)
        free, params, log_jacobian = self._model._sheared(free, -1), {}, jnp.zeros(())
        for name in self._shapes:
            transform = self._bijections[name]
            params[name] = transform(free[name])
            log_jacobian += transform.log_abs_det_jacobian(free[name], params[name]).sum()
        return params, self._model.log_prior(params) + log_jacobian

    def dispersed(self, key: jax.Array, guess: Params) -> jax.Array:
        """Return a random vector a little way from `guess` toward a draw from the prior."""
        centre = self.to_vector(guess)
        toward = self.to_vector(self._model.sample_prior(key)) - centre
        return centre + jnp.clip(0.3 * jnp.nan_to_num(toward), -0.5, 0.5)
