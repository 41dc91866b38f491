"""What the samplers and the regression know of the model: its parameters and its path."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from numpyro.distributions import constraints

from coxjax.core import Parameter, Plan, parameter
from coxjax.core._parts import is_on, option, scaling
from coxjax.core._priors import Params
from coxjax.data import Counts
from coxjax.terms import Term
from coxjax.terms._frame import Bins
from coxjax.terms._laplace import Field
from coxjax.terms._model import TermModel


class FieldPath(NamedTuple):
    """One draw of the intensity less any background: its log in each of the bins of `Counts`."""

    log_rate: jax.Array
    edge_clock: jax.Array
    weekday: jax.Array

    @classmethod
    def on(cls, log_rate: jax.Array, data: Counts) -> "FieldPath":
        """Return the path with these log rates in the bins of `data`."""
        return cls(log_rate, jnp.asarray(data.edge_clock), jnp.asarray(data.weekday, jnp.int8))

    def _bin(self, times: jax.Array) -> jax.Array:
        last = jnp.sum(self.edge_clock < self.edge_clock[-1]) - 1  # Padding follows it.
        return jnp.clip(jnp.searchsorted(self.edge_clock, times, side="right") - 1, 0, last)

    def _within(self, times: jax.Array, values: jax.Array) -> jax.Array:
        return jnp.where((times >= 0) & (times <= self.edge_clock[-1]), values, jnp.nan)

    def pick(self, values: jax.Array, times: jax.Array) -> jax.Array:
        """Return the entry of `values` for the bin of each time; a bin holds its left edge."""
        return self._within(times, values[self._bin(times)])

    def area(self, times: jax.Array) -> jax.Array:
        """Return the intensity's integral from 0 to `times`."""
        rate, index = jnp.exp(self.log_rate), self._bin(times)
        totals = jnp.append(0.0, jnp.cumsum(rate * jnp.diff(self.edge_clock)))
        return self._within(times, totals[index] + rate[index] * (times - self.edge_clock[index]))


class FieldState(NamedTuple):
    """A sampler's state: the free parameters, and the log rate in each bin."""

    position: Params
    log_rate: jax.Array


class FieldModel(TermModel[Counts, Plan, FieldPath]):
    """Terms, a level and a field; `LogGaussian` adds the operations."""

    terms: Sequence[Term] = ()
    sigma2: Parameter = parameter(constraints.positive)
    beta: Parameter = parameter(constraints.positive)
    level: Parameter = scaling(is_log=True)
    background: Parameter = option()
    dispersion: Parameter = option()

    _time_scales: ClassVar[Mapping[str, str]] = {"beta": "Memory"}

    @property
    def _is_poisson(self) -> bool:
        """Whether a count is Poisson with the field's own rate."""
        return not (is_on(self.background) or is_on(self.dispersion))

    def _field(self, times: jax.Array) -> Field:
        """Return the law of S at sorted times. Called with every parameter fixed."""
        mean = jnp.full(times.size, -self.sigma2 / 2)
        return Field.of(times, self.beta, self.sigma2, self.sigma2, mean)

    def _path_of(
        self, data: Counts, times: jax.Array, log_mean: jax.Array, y: jax.Array
    ) -> FieldPath:
        return FieldPath.on(log_mean + y, data)

    def _log_mean(self, bins: Bins) -> jax.Array:
        """Return log μ in each bin. Called with every parameter fixed."""
        return self.level + self._log_factor(bins)
