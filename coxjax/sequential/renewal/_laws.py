"""Laws of the waiting time between events: a density π and a survival function S = 1 − F."""

import math
import numbers
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln, log_ndtr, logsumexp, xlogy
from numpyro.distributions import Distribution, constraints

from coxjax.core import Parameter, Part, Scale, parameter, static
from coxjax.core._parts import scaling
from coxjax.numerics._arrays import Numeric
from coxjax.numerics._incomplete_gamma import log_upper_gamma

_SHORTEST, _LONGEST = 1e-300, 1e300
_PLACEHOLDER = 1e-30
_FEW_PHASES = 16
_NODES = np.linspace(-3.2, 5.2, 1024)


class Law(Part):
    """The law of the wait between two events of a `Renewal` process.

    A subclass gives `log_density` and `log_survival`, elementwise on arrays of positive waits.
    The density must be positive on (0, ∞). `sample` is optional and only saves time; `mode` is
    needed by `birth_death` alone.

    Examples
    --------
    >>> class Lomax(Law):
    ...     tail: Parameter = parameter(constraints.positive)
    ...     def log_density(self, wait):
    ...         return jnp.log(self.tail) - (self.tail + 1) * jnp.log1p(wait)
    ...     def log_survival(self, wait):
    ...         return -self.tail * jnp.log1p(wait)
    >>> Lomax(3.0)
    Lomax(tail=3)
    """

    _is_log_concave: ClassVar[bool] = False
    """Whether log π is concave wherever `mode` is not NaN, which gives tighter local bounds."""

    def log_density(self, wait: jax.Array) -> jax.Array:
        """Return log π(wait)."""
        raise NotImplementedError(f"Give {type(self).__name__} a method log_density(wait).")

    def log_survival(self, wait: jax.Array) -> jax.Array:
        """Return the log probability of a wait longer than `wait`."""
        raise NotImplementedError(f"Give {type(self).__name__} a method log_survival(wait).")

    def sample(self, key: jax.Array) -> jax.Array:
        """Draw one wait; by default, by inverting `log_survival`."""
        return self._invert(jax.random.exponential(key), _SHORTEST, _LONGEST)

    def mode(self) -> jax.Array:
        """Return the wait up to which π rises and after which it falls; NaN if π is unbounded."""
        raise NotImplementedError(
            f"{type(self).__name__} has no mode, which local bounds need. Give it a method "
            "mode(), or use cx.sequential.metropolis."
        )

    def _log_mean(self, duration: Numeric) -> jax.Array:
        """Return roughly the log of the mean wait. It steers proposals and biases nothing."""
        nodes, step = jnp.linspace(-18.0, 0.0, 181, retstep=True)
        log_waits = jnp.log(duration) + nodes
        return logsumexp(log_waits + self.log_survival(jnp.exp(log_waits))) + jnp.log(step)

    def _log_excess(self, wait: jax.Array, duration: Numeric) -> jax.Array:
        """Return log ∫ S from `wait` on, which at 0 is the log mean; infinity if that diverges.

        The trapezoid rule has its nodes 2.5% apart near the mean, and reaches e²⁷⁰ times as far.
        """
        logs = jax.lax.stop_gradient(self._log_mean(duration)) + 3 * np.sinh(_NODES)
        weights = logs + np.log(3 * np.cosh(_NODES) * (_NODES[1] - _NODES[0]))

        def excess(wait: jax.Array) -> jax.Array:
            terms = weights + jnp.maximum(self.log_survival(wait + jnp.exp(logs)), -1e30)
            return jnp.where(terms[-1] < terms.max() - 20, logsumexp(terms), jnp.inf)

        return jnp.vectorize(excess)(wait)

    def _invert(self, hazard: jax.Array, low: Numeric, high: Numeric) -> jax.Array:
        """Return the wait in [low, high] at which −log S reaches `hazard`.

        Newton's method runs on log(−log S) against log wait, which is nearly a line, inside a
        bracket. From the 20th step it only bisects, so 80 steps always reach the tolerance.
        """

        def advance(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            count, at, low, high, _ = carry
            wait = jnp.exp(at)
            reached = -self.log_survival(wait)
            is_short = reached < hazard
            low, high = jnp.where(is_short, at, low), jnp.where(is_short, high, at)
            slope = jnp.exp(at + self.log_density(wait) + reached) / reached
            guess = at - jnp.log(reached / hazard) / slope
            is_safe = (guess >= low) & (guess <= high) & jnp.isfinite(slope) & (count < 20)
            guess = jnp.where(is_safe, guess, (low + high) / 2)
            return count + 1, guess, low, high, jnp.abs(guess - at)

        low, high = (jnp.log(jnp.maximum(jnp.float64(end), _SHORTEST)) for end in (low, high))
        start = jnp.where(high < math.log(_LONGEST) - 1, high, jnp.maximum(low, 0.0))
        first: tuple[jax.Array, ...] = jnp.asarray(0), start, low, high, high - low
        carry = jax.lax.while_loop(
            lambda carry: (carry[0] < 80) & (carry[4] > 1e-12), advance, first
        )
        return jnp.exp(carry[1])


def log_densities(law: Law, waits: jax.Array) -> jax.Array:
    """Return log π of each wait, and 0 where a wait of 0 stands for none."""
    return jnp.where(waits > 0, law.log_density(jnp.where(waits > 0, waits, _PLACEHOLDER)), 0.0)


def log_survivals(law: Law, waits: Numeric) -> jax.Array:
    """Return log S of each wait, exactly 0 at 0."""
    return jnp.where(waits > 0, law.log_survival(jnp.where(waits > 0, waits, _PLACEHOLDER)), 0.0)


def resolved(waits: jax.Array, duration: Numeric) -> jax.Array:
    """Give waits that rounding made zero the length of one rounding error."""
    return jnp.where(waits > 0, waits, duration * 2.0**-54)


def log_endings(law: Law, start: jax.Array, end: jax.Array, duration: Numeric) -> jax.Array:
    """Return log π(end − start), or log S(duration − start) where `end` is infinite."""
    density = log_densities(law, jnp.where(end < jnp.inf, resolved(end - start, duration), 0.0))
    return density + log_survivals(law, jnp.where(end < jnp.inf, 0.0, duration - start))


class Gamma(Law):
    """Gamma waits, of mean shape / rate: bursty below shape 1, and regular above it.

    Parameters
    ----------
    shape
        Default prior: LogNormal(0, 1.5).
    rate
        Per unit of time. Default prior: LogNormal(log of the events' rate, 2).
    """

    shape: Parameter = parameter(constraints.positive)
    rate: Parameter = scaling(constraints.positive)
    _is_log_concave: ClassVar[bool] = True

    def default_priors(self, scale: Scale) -> dict[str, Distribution]:
        return {"shape": dist.LogNormal(0.0, 1.5), "rate": dist.LogNormal(math.log(scale.rate), 2)}

    def log_density(self, wait: jax.Array) -> jax.Array:
        shape = jnp.float64(self.shape)
        constant = shape * jnp.log(self.rate) - gammaln(shape)
        return constant + xlogy(shape - 1, wait) - self.rate * wait

    def log_survival(self, wait: jax.Array) -> jax.Array:
        return log_upper_gamma(jnp.float64(self.shape), self.rate * wait)

    def sample(self, key: jax.Array) -> jax.Array:
        return jax.random.gamma(key, jnp.float64(self.shape)) / self.rate

    def mode(self) -> jax.Array:
        return jnp.where(self.shape >= 1, (self.shape - 1) / self.rate, jnp.nan)

    def _log_mean(self, duration: Numeric) -> jax.Array:
        return jnp.log(self.shape / self.rate)

    def _log_excess(self, wait: jax.Array, duration: Numeric) -> jax.Array:
        longer = Gamma()._replace(shape=self.shape + 1.0, rate=self.rate)
        return _log_excess_by_bias(self, longer, wait, duration)


class Erlang(Gamma):
    """Gamma waits of a whole-number shape, whose likelihood has a closed form even with gaps.

    Parameters
    ----------
    shape
        A whole number, never estimated. 1 gives a Poisson process.
    rate
        Per unit of time. Default prior: LogNormal(log of shape times the events' rate, 2).

    Examples
    --------
    >>> Erlang(2, rate=4.0)
    Erlang(shape=2, rate=4)
    """

    shape: Parameter = static()

    def __post_init__(self) -> None:
        shape = self.shape.item() if getattr(self.shape, "shape", None) == () else self.shape
        if not (isinstance(shape, numbers.Real) and float(shape) >= 1 and float(shape) % 1 == 0):
            raise ValueError(
                f"Erlang's shape={self.shape!r} is not a whole number from 1 up. Give one, or use "
                "cx.sequential.Gamma, whose shape may be fractional or estimated."
            )
        self._set("shape", int(float(shape)))
        super().__post_init__()

    def default_priors(self, scale: Scale) -> dict[str, Distribution]:
        return {"rate": dist.LogNormal(math.log(self.shape * scale.rate), 2)}

    def log_survival(self, wait: jax.Array) -> jax.Array:
        if self.shape > _FEW_PHASES:
            return super().log_survival(wait)
        scaled = self.rate * wait
        capped, series = jnp.minimum(scaled, 1e19), jnp.zeros_like(scaled)
        for k in range(self.shape - 1, 0, -1):
            series = capped / k * (1 + series)
        return jnp.log1p(series) - scaled

    def sample(self, key: jax.Array) -> jax.Array:
        if self.shape > _FEW_PHASES:
            return super().sample(key)
        return -jnp.log(1 - jax.random.uniform(key, (self.shape,))).sum() / self.rate


class Weibull(Law):
    """Waits with survival exp(−(wait / scale)^shape): bursty below shape 1, regular above it.

    Parameters
    ----------
    shape
        Default prior: LogNormal(0, 1).
    scale
        In units of time. Default prior: LogNormal(log of the mean wait, 2).
    """

    shape: Parameter = parameter(constraints.positive)
    scale: Parameter = scaling(constraints.positive, power=-1)
    _is_log_concave: ClassVar[bool] = True

    def default_priors(self, scale: Scale) -> dict[str, Distribution]:
        return {"shape": dist.LogNormal(0.0, 1), "scale": dist.LogNormal(-math.log(scale.rate), 2)}

    def log_density(self, wait: jax.Array) -> jax.Array:
        log_hazard = jnp.log(self.shape / self.scale) + xlogy(self.shape - 1, wait / self.scale)
        return log_hazard + self.log_survival(wait)

    def log_survival(self, wait: jax.Array) -> jax.Array:
        return -jnp.power(wait / self.scale, self.shape)

    def mode(self) -> jax.Array:
        mode = self.scale * jnp.power(1 - 1 / self.shape, 1 / self.shape)
        return jnp.where(self.shape >= 1, mode, jnp.nan)

    def _log_mean(self, duration: Numeric) -> jax.Array:
        return jnp.log(self.scale) + gammaln(1 + 1 / self.shape)

    def _log_excess(self, wait: jax.Array, duration: Numeric) -> jax.Array:
        hazard = jnp.maximum(-log_survivals(self, wait), _SHORTEST)
        # For a regular process the hazard can underflow long before the mean.
        early = jnp.log1p(-jnp.minimum(wait / jnp.exp(self._log_mean(duration)), 1 - 1e-16))
        share = jnp.where(hazard > _SHORTEST, log_upper_gamma(1 / self.shape, hazard), early)
        return self._log_mean(duration) + share

    def _invert(self, hazard: jax.Array, low: Numeric, high: Numeric) -> jax.Array:
        return jnp.clip(self.scale * hazard ** (1 / self.shape), low, high)


class LogNormal(Law):
    """Waits whose logarithm is normal.

    Parameters
    ----------
    mu
        The mean of the log wait. Default prior: Normal(log of the mean wait, 2).
    sigma
        Its standard deviation. Default prior: LogNormal(0, 1).
    """

    mu: Parameter = scaling(power=-1, is_log=True)
    sigma: Parameter = parameter(constraints.positive)

    def default_priors(self, scale: Scale) -> dict[str, Distribution]:
        return {"mu": dist.Normal(-math.log(scale.rate), 2), "sigma": dist.LogNormal(0.0, 1)}

    def log_density(self, wait: jax.Array) -> jax.Array:
        log_wait = jnp.log(wait)
        return jax.scipy.stats.norm.logpdf(log_wait, self.mu, self.sigma) - log_wait

    def log_survival(self, wait: jax.Array) -> jax.Array:
        return log_ndtr((self.mu - jnp.log(wait)) / self.sigma, series_order=8)

    def sample(self, key: jax.Array) -> jax.Array:
        return jnp.exp(self.mu + self.sigma * jax.random.normal(key))

    def mode(self) -> jax.Array:
        return jnp.exp(self.mu - self.sigma**2)

    def _log_mean(self, duration: Numeric) -> jax.Array:
        return self.mu + self.sigma**2 / 2

    def _log_excess(self, wait: jax.Array, duration: Numeric) -> jax.Array:
        longer = self._replace(mu=self.mu + self.sigma**2)
        return _log_excess_by_bias(self, longer, wait, duration)


def _log_excess_by_bias(law: Law, longer: Law, wait: jax.Array, duration: Numeric) -> jax.Array:
    """Return `Law._log_excess` from the exact mean, and the law weighted by length."""
    whole = law._log_mean(duration) + log_survivals(longer, wait)
    share = wait * jnp.exp(log_survivals(law, wait) - whole)
    return whole + jnp.log1p(-jnp.minimum(share, 1 - 1e-15))
