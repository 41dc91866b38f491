"""A model's free parameters as one unconstrained vector."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from numpyro.distributions import ImproperUniform, constraints

from coxjax.core._model import Model, Standards
from coxjax.core._parts import Slot
from coxjax.core._priors import Parameter, Params
from coxjax.data import Data


class Coordinates:
    """The map between the free parameters of a bound model and a flat vector. Traceable.

    It also standardises the parameters that `standards` guesses from the rest, which opens funnels.
    """

    def __init__(
        self, model: Model, standards: Callable[[Params], Standards] = lambda _: {}
    ) -> None:
        self._model, self._standards = model, standards
        self._bijections = model._transforms()
        self._shapes = {
            name: self._bijections[name].inverse_shape(prior.shape())
            for name, prior in model.priors.items()
        }
        self.size = sum(math.prod(shape) for shape in self._shapes.values())

    @classmethod
    def given(cls, model: Model, data: Data) -> "Coordinates":
        """Standardise by `Model._given_the_rest`."""
        return cls(model, lambda params: model._given_the_rest(params, data))

    def to_vector(self, params: Params) -> jax.Array:
        """Return the vector of `params`."""
        free = {
            name: self._bijections[name].inv(jnp.asarray(params[name], dtype=jnp.float64))
            for name in self._shapes
        }
        for name, (centre, scale) in self._standards(params).items():
            free[name] = (free[name] - centre) / scale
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
        for name, (centre, scale) in self._standards(params).items():
            params[name] = centre + scale * params[name]
            log_jacobian += jnp.log(scale)
        return params, self._model.log_prior(params) + log_jacobian

    def dispersed(self, key: jax.Array, guess: Params) -> jax.Array:
        """Return a random vector a little way from `guess` toward a draw from the prior."""
        centre = self.to_vector(guess)
        toward = self.to_vector(self._model.sample_prior(key)) - centre
        return centre + jnp.clip(0.3 * jnp.nan_to_num(toward), -0.5, 0.5)


def declared_coordinates(model: Model) -> Coordinates:
    """Return coordinates on all the values that each parameter can take, whatever its prior.

    Maximum likelihood ranges over these. A prior with structure keeps its own support.
    """

    def base(support: constraints.Constraint) -> constraints.Constraint:
        is_repeated = isinstance(support, constraints.independent)
        return base(support.base_constraint) if is_repeated else support

    def widened(slot: Slot) -> Parameter:
        if slot.is_free and base(slot.support).event_dim == base(slot.value.support).event_dim == 0:
            return ImproperUniform(base(slot.support), (), slot.value.shape())
        return slot.value

    return Coordinates(model._mapped(widened))
