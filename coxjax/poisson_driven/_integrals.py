"""Integrals of the driver, and their inverse.

Let R(s) be the integral of the exposure, terms included, after s. A latent jump at s has no event
with probability exp(-wR(s)), so such jumps have the intensity α(s) = γ(s) exp(-wR(s)), with the
integral A(t) from 0 to t.

`_quadrature` cuts the window into segments where γ is smooth and R is linear. Gauss-Legendre
quadrature covers the last 45 / w of a stretch, before which α has fallen by exp(-45). That is exact
to rounding for a polynomial, whatever wT, and adds positive terms only, where a closed form
cancels.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.data import Data, Events
from coxjax.numerics._arrays import Numeric, interior, rank, safe_log
from coxjax.numerics._precision import require_float64
from coxjax.poisson_driven._drivers import Driver
from coxjax.poisson_driven._quadrature import cut
from coxjax.poisson_driven._recursion import LOG_ZERO

_REACH = 45.0
_MOST_ROOT_STEPS = 100


def _locate(edges: jax.Array, values: jax.Array) -> jax.Array:
    """Return the segment that holds each value; one on an edge goes to the segment before."""
    # Not a search of edges[1:-1]; see `interior`.
    return jnp.maximum(rank(edges[:-1], values) - 1, 0)


class Measure:
    """The intensity α on a row of segments, with γ floored at zero.

    `decay` is w times the exposure in each segment; with 0 throughout, α is γ.
    """

    def __init__(self, driver: Driver, edges: jax.Array, decay: Numeric = 0.0) -> None:
        self._driver, self._edges = driver, edges
        self._decay = jnp.broadcast_to(decay, edges.size - 1)
        drops = self._decay * jnp.diff(edges)
        # wR at each right edge
        self._after = jax.lax.cumsum(jnp.append(drops, 0.0), reverse=True)[1:]
        masses = self._log_within(jnp.arange(edges.size - 1), edges[1:])

        def add(total: jax.Array, mass: jax.Array) -> tuple[jax.Array, jax.Array]:
            return jnp.logaddexp(total, mass), total

        self.log_total, before = jax.lax.scan(add, jnp.float64(LOG_ZERO), masses)
        self._log_at_edges = jnp.append(before, self.log_total)

    @classmethod
    def of(cls, driver: Driver, weight: Numeric, data: Data, refine: int = 1) -> "Measure":
        """Return α on the window of `data`."""
        edges = cut(driver, data.duration, interior(data._pieces()[0]), refine)
        return cls(driver, edges, weight * data._exposure_at((edges[1:] + edges[:-1]) / 2))

    def _rate(self, times: jax.Array) -> jax.Array:
        rate = self._driver._on(times)
        return jnp.where(rate < 0, 0.0, rate)

    def _rule(self, end: jax.Array, length: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the nodes' distances back from each `end`, and their weights times γ."""
        nodes, weights = np.polynomial.legendre.leggauss(self._driver._nodes())
        back = jnp.outer((nodes + 1) / 2, length)
        return back, jnp.outer(weights / 2, length) * self._rate(end[None, :] - back)

    def _near(self, length: jax.Array, decay: jax.Array) -> jax.Array:
        is_long = decay * length > _REACH
        return jnp.where(is_long, _REACH / jnp.where(is_long, decay, 1.0), length)

    def _exponent(self, segment: jax.Array, times: jax.Array) -> jax.Array:
        """Return wR at `times`."""
        return self._after[segment] + self._decay[segment] * (self._edges[segment + 1] - times)

    def _log_within(self, segment: jax.Array, times: jax.Array) -> jax.Array:
        """Return the log of α's integral from the start of each segment to its time."""
        decay = self._decay[segment]
        back, masses = self._rule(times, self._near(times - self._edges[segment], decay))
        total = jnp.sum(masses * jnp.exp(-decay[None, :] * back), axis=0)
        return safe_log(total, LOG_ZERO) - self._exponent(segment, times)

    def log_integral(self, times: jax.Array) -> jax.Array:
        """Return log A at `times`, ``(n,)``."""
        segment = _locate(self._edges, times)
        return jnp.logaddexp(self._log_at_edges[segment], self._log_within(segment, times))

    def deficit(self) -> jax.Array:
        """Return ∫(γ - α), with no subtraction, which would lose a small weight."""
        length = jnp.diff(self._edges)
        near = self._near(length, self._decay)
        back, masses = self._rule(self._edges[1:], near)
        exponent = self._after[None, :] + self._decay[None, :] * back
        far = self._rule(self._edges[1:] - near, length - near)[1]
        return jnp.sum(far - masses * jnp.expm1(-exponent))

    def invert(self, log_targets: jax.Array, is_wanted: jax.Array) -> jax.Array:
        """Return the times at which log A meets the wanted targets, and inf for the others.

        Newton's method, with bisection wherever it would leave its bracket or stall.
        """
        segment = _locate(self._log_at_edges, log_targets)
        low, high = self._edges[segment], self._edges[segment + 1]
        before, after = self._log_at_edges[segment], self._log_at_edges[segment + 1]
        goal = log_targets + safe_log(-jnp.expm1(before - log_targets), LOG_ZERO)
        # Start from the answer for a constant driver.
        log_share = jnp.minimum(goal - after - safe_log(-jnp.expm1(before - after), LOG_ZERO), 0.0)
        drop = jnp.maximum(self._decay[segment] * (high - low), 1e-6)
        back = -jnp.logaddexp(-drop, log_share + jnp.log(-jnp.expm1(-drop))) / drop
        start = high - jnp.clip(back, 0, 1) * (high - low)
        tolerance = 1e-14 * self._edges[-1]

        def improve(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            times, low, high, is_open, steps = carry
            value = self._log_within(segment, times)
            low, high = jnp.where(value < goal, times, low), jnp.where(value < goal, high, times)
            slope = self._rate(times) * jnp.exp(-self._exponent(segment, times) - value)
            newton = times - (value - goal) / slope
            is_sound = (newton >= low) & (newton <= high) & jnp.isfinite(slope) & (steps < 40)
            new = jnp.where(is_open, jnp.where(is_sound, newton, (low + high) / 2), times)
            return new, low, high, jnp.abs(new - times) > tolerance, steps + 1

        first: tuple[jax.Array, ...] = start, low, high, is_wanted, jnp.asarray(0)
        times, *_ = jax.lax.while_loop(
            lambda carry: carry[3].any() & (carry[4] < _MOST_ROOT_STEPS), improve, first
        )
        return jnp.where(is_wanted, times, jnp.inf)


class Integrals(NamedTuple):
    """All that the likelihood needs of the driver.

    Attributes
    ----------
    log_at_events : (capacity,)
        log A(tᵢ); about -1e12 where A is 0.
    deficit : ()
        ∫(γ - α) over the window: the mean number of latent jumps that have an event.
    """

    log_at_events: jax.Array
    deficit: jax.Array


def integrals(driver: Driver, weight: Numeric, data: Events, refine: int = 1) -> Integrals:
    """Integrate α(s) = γ(s) exp(-wR(s)), where R(s) is the observed time after s. Differentiable.

    The log-likelihood is ``log_sum(log_at_events, ...) - baseline * R(0) - deficit``.

    Parameters
    ----------
    driver
        With all its parameters fixed.
    weight
        w.
    data
        The events, with their window and gaps.
    refine
        A factor on the driver's number of panels.
    """
    require_float64()
    measure = Measure.of(driver._at({}), weight, data, refine)
    return Integrals(measure.log_integral(jnp.asarray(data.clock)), measure.deficit())
