"""A model's free parameters as one unconstrained vector."""

import math
from collections.abc import Callable, Container
from typing import Protocol, Self, TypeVar, cast, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, ImproperUniform, constraints
from numpyro.distributions.transforms import Transform

from coxjax.core._parts import Slot
from coxjax.core._priors import Parameter, Params
from coxjax.core._protocols import HasFunnels, HasRidges, Standards
from coxjax.data import Data


class HasPriors(Protocol):
    """What coordinates need of a `Model`."""

    @property
    def priors(self) -> dict[str, Distribution]: ...
    def log_prior(self, params: Params) -> jax.Array: ...
    def sample_prior(self, key: jax.Array) -> Params: ...
    def _transforms(self) -> dict[str, Transform]: ...
    def _check_names(self, params: Params) -> None: ...
    def _mapped(self, function: Callable[[Slot], Parameter]) -> Self: ...


_ModelT = TypeVar("_ModelT", bound=HasPriors)


@runtime_checkable
class _Centrable(Protocol):
    """A model with terms, whose priors may hold at the covariates' means and not at 0."""

    def _centred(self) -> Self: ...
    def _recentred(self, params: Params, sign: int) -> tuple[Params, jax.Array]: ...


def centred(model: _ModelT) -> _ModelT:
    """Return the model of the same likelihood whose priors are plain and independent."""
    return cast(_ModelT, model._centred()) if isinstance(model, _Centrable) else model


def recentred(model: HasPriors, params: Params, sign: int) -> tuple[Params, jax.Array]:
    """Take parameters to those of the `centred` model, or with -1 back; add the log Jacobian."""
    if isinstance(model, _Centrable):
        return model._recentred(params, sign)
    return params, jnp.zeros(())


class Coordinates:
    """The map between the free parameters of a bound model and a flat vector. Traceable.

    The vector is that of the `centred` model, so a covariate's origin leaves no ridge in it. It
    also standardises those of that model's parameters that `standards` guesses from the rest, which
    opens funnels.
    """

    def __init__(
        self, model: HasPriors, standards: Callable[[Params], Standards] = lambda _: {}
    ) -> None:
        self._given, self._standards = model, standards
        self._model = model = centred(model)
        self._bijections = model._transforms()
        self._shapes = {
            name: self._bijections[name].inverse_shape(prior.shape())
            for name, prior in model.priors.items()
        }
        self.size = sum(math.prod(shape) for shape in self._shapes.values())

    @classmethod
    def given(cls, model: HasPriors, data: Data) -> "Coordinates":
        """Standardise as a model that `HasFunnels` would."""
        plain = centred(model)
        if not isinstance(plain, HasFunnels):
            return cls(model)
        return cls(model, lambda params: plain._given_the_rest(params, data))

    def _sheared(self, free: Params, sign: int) -> Params:
        return self._model._sheared(free, sign) if isinstance(self._model, HasRidges) else free

    def indices(self, names: Container[str]) -> np.ndarray:
        """Return the entries of the vector that belong to these parameters."""
        sizes = [math.prod(shape) for shape in self._shapes.values()]
        return np.flatnonzero(np.repeat(np.array([x in names for x in self._shapes], bool), sizes))

    def to_vector(self, params: Params) -> jax.Array:
        """Return the vector of `params`."""
        params = recentred(self._given, params, 1)[0]
        free = {
            name: self._bijections[name].inv(jnp.asarray(params[name], dtype=jnp.float64))
            for name in self._shapes
        }
        for name, (centre, scale) in self._standards(params).items():
            free[name] = (free[name] - centre) / scale
        free = self._sheared(free, 1)
        parts = [jnp.ravel(free[name]) for name in self._shapes]
        return jnp.concatenate([jnp.zeros(0), *parts])

    def from_vector(self, vector: jax.Array) -> tuple[Params, jax.Array]:
        """Return the parameters, and the log prior density of the vector, Jacobian included."""
        free, start = {}, 0
        for name, shape in self._shapes.items():
            free[name] = vector[start : start + math.prod(shape)].reshape(shape)
            start += math.prod(shape)
        free, params, log_jacobian = self._sheared(free, -1), {}, jnp.zeros(())
        for name in self._shapes:
            transform = self._bijections[name]
            params[name] = transform(free[name])
            log_jacobian += transform.log_abs_det_jacobian(free[name], params[name]).sum()
        for name, (centre, scale) in self._standards(params).items():
            params[name] = centre + scale * params[name]
            log_jacobian += jnp.log(scale)
        return recentred(self._given, params, -1)[0], self._model.log_prior(params) + log_jacobian

    def dispersed(self, key: jax.Array, guess: Params) -> jax.Array:
        """Return a random vector a little way from `guess` toward a draw from the prior."""
        centre = self.to_vector(guess)
        toward = self.to_vector(self._given.sample_prior(key)) - centre
        return centre + jnp.clip(0.3 * jnp.nan_to_num(toward), -0.5, 0.5)


class _Declared(Coordinates):
    """Coordinates under flat priors, whose density is the Jacobian of the parameters returned."""

    def __init__(self, model: HasPriors, flat: HasPriors) -> None:
        super().__init__(flat)
        self._given = model

    def from_vector(self, vector: jax.Array) -> tuple[Params, jax.Array]:
        params, log_jacobian = super().from_vector(vector)
        return params, log_jacobian + recentred(self._given, params, -1)[1]


def declared_coordinates(model: HasPriors) -> Coordinates:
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

    return _Declared(model, centred(model)._mapped(widened))
