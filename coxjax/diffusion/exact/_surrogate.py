"""A Gaussian imitation of the knots' posterior, which whitens them for HMC.

The drift is replaced by a linear one, and the Poisson log likelihood by its second-order expansion
in the log intensity around a reference that warm-up learns. The result follows the parameters, so
a move of `level`, `rho` or `sigma` carries the path with it: non-centred where the data are weak,
centred where they are strong. It never depends on the current path, and affects only speed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from coxjax.core._parts import is_on
from coxjax.core._priors import Parameter
from coxjax.diffusion import _killing
from coxjax.diffusion._base import DiffusionModel
from coxjax.diffusion._killing import LogFactor
from coxjax.diffusion._processes import Diffusion
from coxjax.diffusion.exact._knots import Knots
from coxjax.diffusion.exact._weights import Points
from coxjax.numerics._arrays import Numeric
from coxjax.numerics._gauss_markov import GaussMarkov
from coxjax.terms import Term


class Reference(NamedTuple):
    """Posterior means at the knots, of Y and of log g and its square; and of the known parts."""

    y: jax.Array
    log_rate: jax.Array
    log_rate_squared: jax.Array
    terms: Sequence[Term]
    background: Parameter

    @classmethod
    def at(cls, model: DiffusionModel, values: jax.Array) -> "Reference":
        """Return the reference of a single path."""
        log_rate = _killing.log_own_rate(model, values)
        y = model.diffusion.transform(values)
        return cls(y, log_rate, log_rate**2, model.terms, model.background)

    def log_factors(self, model: DiffusionModel, knots: Knots) -> LogFactor:
        """Return log m at the segments' middles, at the terms' mean parameters."""
        return knots.log_factors(model._replace(terms=self.terms))


class Observed(NamedTuple):
    """The pseudo-observations: exp(score η - weight η² / 2) at each knot.

    η is log g, plus the change from `log_factors` in the segments beside it, by their `shares`.
    """

    y: jax.Array
    weight: jax.Array
    score: jax.Array
    log_factors: LogFactor
    shares: jax.Array


def _halves(segments: jax.Array) -> jax.Array:
    """Share a quantity on segments between their knots."""
    return (jnp.pad(segments, (1, 0)) + jnp.pad(segments, (0, 1))) / 2


def observed(model: DiffusionModel, knots: Knots, reference: Reference, events: Points) -> Observed:
    """Expand the likelihood; a latent event counts toward the knots on either side."""
    counts = knots.events + _halves(
        jnp.zeros_like(knots.exposure).at[events.segment].add(1, mode="drop")
    )
    variance = jnp.clip(reference.log_rate_squared - reference.log_rate**2, 0.0, 2.0)
    rate = jnp.exp(reference.log_rate + variance / 2)
    logs, exposed = reference.log_factors(model, knots), knots.exposure * knots.lengths
    shares = exposed if logs is None else exposed * jnp.exp(logs)
    expected = weight = _killing.exposed(_halves(shares), rate)
    if is_on(reference.background):
        signal = expected / (expected + reference.background * _halves(exposed) + 1e-300)
        counts, weight = counts * signal, expected * signal
    score = counts - expected + weight * reference.log_rate
    return Observed(reference.y, weight, score, logs, shares)


def moments(law: dist.Distribution) -> tuple[jax.Array, jax.Array]:
    """Return a law's mean and variance; if it has none, a point of its support, and 1."""
    try:
        mean, variance = law.mean, law.variance
    except NotImplementedError:
        mean, variance = jnp.nan, jnp.nan
    mean = jnp.where(jnp.isfinite(mean), mean, law.support.feasible_like(jnp.zeros(())))
    return mean, jnp.where(jnp.isfinite(variance), variance, 1.0)


def start_moments(diffusion: Diffusion) -> tuple[Numeric, Numeric]:
    """Return roughly the mean and variance of X at time 0."""
    if isinstance(diffusion.start, dist.Distribution):
        return moments(diffusion.start)
    mean = 0.0 if diffusion.start is None else diffusion.start
    return mean, diffusion._default_start_variance()


def end_tilts(
    diffusion: Diffusion, x: jax.Array, push: Numeric, reversion: Numeric
) -> tuple[jax.Array, jax.Array]:
    """Return (a, b) by knot: exp(-a X² + b X) imitates f₀ e^-A at the first and e^A at the last."""
    mean, variance = start_moments(diffusion)
    is_first, is_last = jnp.arange(x.size) == 0, jnp.arange(x.size) == x.size - 1
    first = jnp.maximum(1 / variance - reversion, 1e-3 / variance)
    return (is_first * first + is_last * reversion) / 2, is_first * (
        mean / variance - push
    ) + is_last * push


def chain(model: DiffusionModel, knots: Knots, data: Observed) -> GaussMarkov:
    """Return the imitation at the model's parameters, as Brownian steps and pseudo-observations."""
    x = model.diffusion.lamperti(data.y)
    log_rate, slope = jax.jvp(lambda x: _killing.log_own_rate(model, x), (x,), (jnp.ones_like(x),))
    if (logs := knots.log_factors(model)) is not None and data.log_factors is not None:
        changes = data.shares * (logs - data.log_factors)
        log_rate += _halves(changes) * (1 / (_halves(data.shares) + 1e-100))
    push, reversion = model.diffusion._linear_drift(x)
    end_a, end_b = end_tilts(model.diffusion, x, push, reversion)
    pull = reversion * _halves(
        knots.lengths
    )  # The linear drift's energy is (push - reversion X)² / 2.
    precision = data.weight * slope**2 + reversion * pull + 2 * end_a
    shift = slope * (data.score - data.weight * (log_rate - slope * x)) + push * pull + end_b
    return GaussMarkov(jnp.ones(x.size - 1), knots.lengths, precision, shift)
