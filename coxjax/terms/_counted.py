"""The probability of counts given their log rates, and its Gaussian approximation.

A count has the mean exposed × (background + rate), and is Poisson or, with a dispersion, negative
binomial. Each method takes a model whose parameters are all fixed.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, xlogy

from coxjax.core._parts import is_on
from coxjax.data import Counts
from coxjax.numerics._arrays import safe_log
from coxjax.numerics._discrete import dispersed_loss, log_dispersed_ways
from coxjax.terms._model import TermModel


class Counted(NamedTuple):
    """Counts; the factor from a rate to a mean count; and the log of that over the count or 1."""

    counts: jax.Array
    exposed: jax.Array
    offset: jax.Array

    @classmethod
    def of(cls, counts: jax.Array, exposed: jax.Array) -> "Counted":
        """Take counts, which need not be whole."""
        return cls(counts, exposed, safe_log(exposed / jnp.maximum(counts, 1.0), 0.0))

    @classmethod
    def in_bins(cls, data: Counts) -> "Counted":
        """Take a data set; a missing bin is not exposed."""
        edges, exposure = data._pieces()
        return cls.of(jnp.asarray(data.values), exposure * jnp.diff(edges))

    def means(self, log_rate: jax.Array) -> jax.Array:
        """Return the mean counts, less the background's."""
        return self.exposed * jnp.exp(jnp.where(self.exposed > 0, log_rate, 0.0))

    def log_fits(self, model: TermModel, log_rate: jax.Array) -> jax.Array:
        """Return each count's log probability less `log_peaks`, which keeps huge counts' digits.

        It leaves out `log_ways` too, which is dear, and does not change with the rates.
        """
        counts, size, is_seen = self.counts, jnp.maximum(self.counts, 1.0), self.exposed > 0
        if is_on(model._background):
            log_rate = jnp.logaddexp(log_rate, jnp.log(model._background))
        excess = jnp.where(is_seen | (counts > 0), log_rate + self.offset, 0.0)
        if is_on(model._dispersion):
            loss = dispersed_loss(counts, size * jnp.exp(excess), model._dispersion) - size
        else:
            loss = size * jnp.expm1(excess)
        return counts * excess - jnp.where(is_seen, loss + (size - counts), -counts)

    def log_ways(self, model: TermModel) -> jax.Array:
        """Return the part of the counts' log probability that depends on the dispersion alone."""
        if not is_on(model._dispersion):
            return jnp.zeros(())
        return log_dispersed_ways(self.counts, model._dispersion).sum()

    def log_peaks(self) -> jax.Array:
        """Return the log probability of the counts at their own means; by Stirling if large."""
        counts, large = self.counts, jnp.maximum(self.counts, 1e3)
        stirling = -jnp.log(2 * math.pi * large) / 2 - 1 / (12 * large)
        plain = xlogy(counts, counts) - counts - gammaln(counts + 1)
        return jnp.where(counts < 1e3, plain, stirling).sum()

    def expansion(self, model: TermModel, mean: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the slope of `log_fits` and a positive curvature, where `means` are as given."""
        if not (is_on(model._background) or is_on(model._dispersion)):
            return self.counts - mean, mean
        dispersion = model._dispersion if is_on(model._dispersion) else 0.0
        total = mean + self.exposed * model._with_background(jnp.zeros(()))
        share, damping = mean / jnp.where(total > 0, total, 1.0), 1 / (1 + dispersion * total)
        slope = share * damping * (self.counts - total)
        precision = share * mean * damping**2 * (1 + dispersion * self.counts)
        # Where the background makes the curvature larger it is kept, and else left out.
        return slope, precision + (1 - share) * jnp.maximum(-slope, 0.0)


class Mixed(NamedTuple):
    """Events at knots, as `Counted`, where each may be the background's and so needs its own m.

    Attributes
    ----------
    knot, weight, ratio : (shares,)
        Each share of an event: its knot, its size, and its m over the mean of m at that knot.
    peak : (knots,)
        The mean of m² over the square of that mean.
    """

    plain: Counted
    knot: jax.Array
    weight: jax.Array
    ratio: jax.Array
    peak: jax.Array

    @property
    def counts(self) -> jax.Array:
        return self.plain.counts

    def means(self, log_rate: jax.Array) -> jax.Array:
        return self.plain.means(log_rate)

    def _total(self, values: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(self.weight * values, self.knot, self.counts.size)

    def log_fits(self, model: TermModel, log_rate: jax.Array) -> jax.Array:
        share = jax.nn.sigmoid(log_rate - jnp.log(model._background))[self.knot]
        return self.plain.log_fits(model, log_rate) + self._total(
            jnp.log1p(share * (self.ratio - 1))
        )

    def log_ways(self, model: TermModel) -> jax.Array:
        return jnp.zeros(())

    def expansion(self, model: TermModel, mean: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The curvature is Fisher's, as that of a single event is far from its mean."""
        odds = mean / (self.plain.exposed * model._with_background(jnp.zeros(())) + 1e-300)
        own, usual = odds[self.knot] * self.ratio, odds * self.peak
        return self._total(1 - 1 / (1 + own)) - mean, mean * (1 - 1 / (1 + usual))
