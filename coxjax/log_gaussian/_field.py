"""The posterior of the log rate, as a density of white noise.

The log rate in bin i is rᵢ = log μᵢ - σ²/2 + xᵢ, where x is a stationary Ornstein-Uhlenbeck process
at the bins' middles. Samplers move noise that `_gauss_markov` turns into x, given Gaussian
pseudo-observations of r. With none, the noise is van Lieshout's Γ of (12), scaled to variance 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from coxjax.data import Counts
from coxjax.log_gaussian._base import FieldModel
from coxjax.numerics._arrays import Numeric
from coxjax.numerics._gauss_markov import GaussMarkov, colour, whiten
from coxjax.terms._counted import Counted
from coxjax.terms._frame import Bins


class Pseudo(NamedTuple):
    """The factors exp(shift r - precision r² / 2) that approximate each bin's likelihood."""

    precision: jax.Array
    shift: jax.Array

    @classmethod
    def none(cls, data: Counts) -> "Pseudo":
        """Return factors of 1."""
        return cls(jnp.zeros(data.values.size), jnp.zeros(data.values.size))

    @classmethod
    def around(
        cls, model: FieldModel, log_rate: jax.Array, mean: jax.Array, counted: Counted
    ) -> "Pseudo":
        """Expand at `log_rate`, where the field's own `mean` count is about as given."""
        slope, precision = counted.expansion(model, mean)
        return cls(precision, precision * log_rate + slope)


def shrunk(log_mean: jax.Array, sigma2: Numeric, data: Counts) -> jax.Array:
    """Return log rates between the mean's and the counts', as a gamma prior would give."""
    expected = Counted.in_bins(data).means(log_mean)
    return log_mean + jnp.log1p(sigma2 * data.values) - jnp.log1p(sigma2 * expected)


def steps(model: FieldModel, data: Counts) -> tuple[jax.Array, jax.Array]:
    """Return the factor by which the field decays from each bin to the next, and what is added."""
    change = jnp.expm1(-model.beta * jnp.diff(Bins.of(data).time))
    return 1 + change, -model.sigma2 * change * (2 + change)


class Field:
    """The map between noise and log rates, for a model whose parameters are all fixed."""

    def __init__(self, model: FieldModel, data: Counts, pseudo: Pseudo) -> None:
        bins = Bins.of(data)
        self._sigma2 = model.sigma2
        self.centre = model._log_mean(bins) - model.sigma2 / 2
        self.chain = GaussMarkov(
            *steps(model, data),
            precision=pseudo.precision + (jnp.arange(bins.time.size) == 0) / model.sigma2,
            shift=pseudo.shift - pseudo.precision * self.centre,
        )

    def colour(self, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the log rates, and their log prior density as a density of the noise."""
        values, log_density = colour(self.chain, noise)
        log_start = -0.5 * (values[0] ** 2 / self._sigma2 + jnp.log(self._sigma2))
        return self.centre + values, log_density + log_start

    def whiten(self, log_rate: jax.Array, spare: jax.Array) -> jax.Array:
        """Invert `colour`; the noise of padding is taken from `spare`, a standard normal draw."""
        return whiten(self.chain, log_rate - self.centre, spare)
