"""The posterior of the log rate, as a density of white noise.

The log rate in bin i is rᵢ = log μᵢ - σ²/2 + xᵢ, where x is a stationary Ornstein-Uhlenbeck process
at the bins' middles. Samplers move noise that `_gauss_markov` turns into x, given Gaussian
pseudo-observations of r. With none, the noise is van Lieshout's Γ of (12), scaled to variance 1.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, xlogy

from coxjax.core._parts import is_on
from coxjax.data import Counts
from coxjax.log_gaussian._base import FieldModel
from coxjax.numerics._arrays import Numeric
from coxjax.numerics._discrete import dispersed_loss, log_dispersed_ways
from coxjax.numerics._gauss_markov import GaussMarkov, colour, whiten
from coxjax.terms._frame import Bins


class Pseudo(NamedTuple):
    """The factors exp(shift r - precision r² / 2) that imitate each bin's likelihood."""

    precision: jax.Array
    shift: jax.Array

    @classmethod
    def none(cls, data: Counts) -> "Pseudo":
        """Return factors of 1."""
        return cls(jnp.zeros(data.values.size), jnp.zeros(data.values.size))

    @classmethod
    def around(
        cls, model: FieldModel, log_rate: jax.Array, mean: jax.Array, data: Counts
    ) -> "Pseudo":
        """Expand at `log_rate`, where the field's own `mean` count is about as given."""
        slope, precision = data.values - mean, mean
        if not model._is_poisson:
            total = mean + exposed(data) * model._with_background(jnp.zeros(()))
            share = mean / jnp.where(total > 0, total, 1.0)
            damping = 1 / (1 + _dispersion(model) * total)
            slope = share * damping * (data.values - total)
            precision = share * mean * damping**2 * (1 + _dispersion(model) * data.values)
            # Where the background makes the curvature larger it is kept, and else left out.
            precision += (1 - share) * jnp.maximum(-slope, 0.0)
        return cls(precision, precision * log_rate + slope)


def _dispersion(model: FieldModel) -> jax.Array:
    return model.dispersion if is_on(model.dispersion) else jnp.zeros(())


def exposed(data: Counts) -> jax.Array:
    """Return the factor from each bin's rate to its mean count; 0 in missing bins."""
    edges, exposure = data._pieces()
    return exposure * jnp.diff(edges)


def mean_counts(log_rate: jax.Array, data: Counts) -> jax.Array:
    """Return the mean count in each bin."""
    return exposed(data) * jnp.exp(jnp.where(exposed(data) > 0, log_rate, 0.0))


def shrunk(log_mean: jax.Array, sigma2: Numeric, data: Counts) -> jax.Array:
    """Return log rates between the mean's and the counts', as a gamma prior would give."""
    expected = mean_counts(log_mean, data)
    return log_mean + jnp.log1p(sigma2 * data.values) - jnp.log1p(sigma2 * expected)


def log_fits(model: FieldModel, log_rate: jax.Array, data: Counts) -> jax.Array:
    """Return each count's log probability less `log_peak`, which keeps huge counts' digits.

    It leaves out `log_ways` too, which is dear, and does not change with the rates.
    """
    size, is_seen = jnp.maximum(data.values, 1.0), exposed(data) > 0
    if is_on(model.background):
        log_rate = jnp.logaddexp(log_rate, jnp.log(model.background))
    excess = jnp.where(
        is_seen, log_rate + jnp.log(jnp.where(is_seen, exposed(data), 1.0) / size), 0
    )
    if is_on(model.dispersion):
        loss = dispersed_loss(data.values, size * jnp.exp(excess), model.dispersion) - size
    else:
        loss = size * jnp.expm1(excess)
    return jnp.where(is_seen, data.values * excess - loss + (data.values - size), 0.0)


def log_ways(model: FieldModel, data: Counts) -> jax.Array:
    """Return the part of the counts' log probability that depends on the dispersion alone."""
    if not is_on(model.dispersion):
        return jnp.zeros(())
    return log_dispersed_ways(jnp.asarray(data.values), model.dispersion).sum()


def log_peak(counts: jax.Array) -> jax.Array:
    """Return the log probability of each count at its own mean, with Stirling's series if large."""
    large = jnp.maximum(counts, 1e3)
    stirling = -jnp.log(2 * math.pi * large) / 2 - 1 / (12 * large)
    return jnp.where(counts < 1e3, xlogy(counts, counts) - counts - gammaln(counts + 1), stirling)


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
