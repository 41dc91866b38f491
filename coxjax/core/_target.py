"""A posterior as a density on a flat vector, for any sampler or optimiser."""

import dataclasses
from collections.abc import Hashable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from coxjax.core._coordinates import Coordinates, HasPriors
from coxjax.core._priors import Params
from coxjax.data import Data
from coxjax.numerics._precision import require_float64


class _Likely(HasPriors, Protocol):
    def log_likelihood(self, params: Params, data: Any, plan: Any) -> jax.Array: ...


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Target:
    """The result of `Model.target`: a pytree whose methods are traceable.

    The vector is unconstrained, and its entries need not be one to a parameter: a level is measured
    from where the data and the other parameters put it, which opens funnels and ridges.

    Attributes
    ----------
    model, data, plan
        The model with its priors bound, and the other arguments of its `log_likelihood`.
    """

    model: _Likely
    data: Data
    plan: Hashable = dataclasses.field(metadata={"static": True})
    _log_prior_mass: ArrayLike = dataclasses.field(repr=False)

    @property
    def _coordinates(self) -> Coordinates:
        require_float64()
        return Coordinates.given(self.model, self.data)

    @property
    def size(self) -> int:
        """The length of the vector."""
        return self._coordinates.size

    def logdensity(self, vector: ArrayLike) -> jax.Array:
        """Return the log of prior × likelihood × Jacobian, which integrates to the evidence."""
        params, log_prior = self._from_vector(vector)
        value = log_prior + self.model.log_likelihood(params, self.data, self.plan)
        return jnp.where(log_prior == -jnp.inf, -jnp.inf, value - self._log_prior_mass)

    def params(self, vector: ArrayLike) -> Params:
        """Return the free parameters at a vector, on their natural scale."""
        return self._from_vector(vector)[0]

    def vector(self, params: Params) -> jax.Array:
        """Return the vector of the free parameters; the inverse of `params`."""
        self.model._check_names(params)
        return self._coordinates.to_vector(params)

    def _from_vector(self, vector: ArrayLike) -> tuple[Params, jax.Array]:
        coordinates, vector = self._coordinates, jnp.asarray(vector, dtype=jnp.float64)
        if vector.shape != (coordinates.size,):
            raise ValueError(
                f"vector has shape {vector.shape}. Give one of shape ({coordinates.size},); for "
                "many, use jax.vmap."
            )
        return coordinates.from_vector(vector)
