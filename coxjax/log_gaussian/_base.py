"""What the samplers and the regression know of the model: its parameters and its path."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from numpyro.distributions import constraints

from coxjax.core import Model, Parameter, Plan, parameter
from coxjax.core._priors import Params
from coxjax.data import Counts
from coxjax.log_gaussian._terms import Bins, Term


class FieldPath(NamedTuple):
    """One draw of the intensity: its log in each bin, with the bins as `Counts` holds them."""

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


class FieldModel(Model[Counts, Plan, FieldPath]):
    """Terms, a level and a field; `LogGaussian` adds the operations."""

    terms: Sequence[Term] = ()
    sigma2: Parameter = parameter(constraints.positive)
    beta: Parameter = parameter(constraints.positive)
    level: Parameter = parameter()

    def __post_init__(self) -> None:
        terms: tuple[object, ...] = (
            tuple(self.terms) if isinstance(self.terms, list | tuple) else (self.terms,)
        )
        for term in terms:
            if not isinstance(term, Term):
                raise TypeError(
                    f"terms has {term!r}, which is not a term. Give a list of instances, such as "
                    "[cx.log_gaussian.Weekday(), cx.log_gaussian.Trend()], or subclass Term."
                )
        self._set("terms", terms)
        super().__post_init__()

    def _log_mean(self, bins: Bins) -> jax.Array:
        """Return log μ in each bin. Called with every parameter fixed."""
        total = jnp.full(bins.time.shape, self.level)
        for term in self.terms:
            effect = term.effect(bins)
            if jnp.shape(effect) not in ((), total.shape):
                raise ValueError(
                    f"{type(term).__name__}.effect gave shape {jnp.shape(effect)} for {total.size} "
                    "bins. Compute it from bins.time, since bins are padded and run into forecasts."
                )
            total += effect
        return total
