"""Diffusions of unit volatility, dX = α(X) dt + dW, and the protocol for a user's own."""

import math
from collections.abc import Callable, Mapping
from typing import ClassVar, TypeGuard, cast

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import constraints

from coxjax.core._parts import Part, parameter
from coxjax.core._priors import Parameter, Scale, checked
from coxjax.numerics._arrays import Numeric
from coxjax.numerics._random import key_for


def derivative(function: Callable[[jax.Array], jax.Array], x: jax.Array) -> jax.Array:
    """Differentiate a function that acts on each entry alone."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


class Diffusion(Part):
    """A diffusion X on the real line with unit volatility, of which the link sees Y = transform(X).

    A subclass gives `potential` and `energy_bounds`; to be simulated or forecast, it also gives
    `energy_floor` and `slope_ceiling`. It may declare a parameter ``sigma``, for Y = sigma X, and a
    field ``start``: X at time 0, as a number or a distribution. All methods act entry by entry.
    """

    sigma = cast(Parameter, 1.0)
    start = cast(Parameter, None)

    def __post_init__(self) -> None:
        super().__post_init__()
        name = f"{type(self).__name__}'s start"
        self._set("start", checked(name, self.start, constraints.real, 0))

    def potential(self, x: jax.Array) -> jax.Array:
        """Return A, whose derivative is the drift α."""
        raise NotImplementedError(f"{type(self).__name__} needs a method potential(self, x).")

    def drift(self, x: jax.Array) -> jax.Array:
        """Return α = A'."""
        return derivative(self.potential, x)

    def energy(self, x: jax.Array) -> jax.Array:
        """Return (α² + α') / 2."""
        drift, slope = jax.jvp(self.drift, (x,), (jnp.ones_like(x),))
        return (drift**2 + slope) / 2

    def energy_bounds(self, low: jax.Array, high: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return a lower and an upper bound on `energy` over [low, high]. Tighter is faster."""
        raise NotImplementedError(
            f"{type(self).__name__} needs a method energy_bounds(self, low, high) that returns a "
            "lower and an upper bound on (drift² + drift') / 2 between low and high."
        )

    def energy_floor(self) -> Numeric | None:
        """Return a lower bound on `energy` over the whole line, or None if there is none."""
        return None

    def slope_ceiling(self) -> Numeric | None:
        """Return an upper bound on α' over the whole line, or None if there is none."""
        return None

    def transform(self, x: jax.Array) -> jax.Array:
        """Return Y, an increasing function of X. Its slope is Y's volatility."""
        return self.sigma * x

    def lamperti(self, y: jax.Array) -> jax.Array:
        """Return X = ∫ dy / volatility(y), the inverse of `transform`."""
        return y / self.sigma

    def log_default_start(self, x: jax.Array) -> jax.Array:
        """Return the log density of X at time 0 when `start` is None; standard normal here."""
        return jax.scipy.stats.norm.logpdf(x)

    def sample_default_start(self, key: jax.Array) -> jax.Array:
        """Draw from `log_default_start`."""
        return jax.random.normal(key)

    @property
    def _fixed_start(self) -> Numeric | None:
        """X at time 0 if it is a number, or else None."""
        return None if isinstance(self.start, dist.Distribution) else self.start

    def _log_start(self, x: jax.Array) -> jax.Array:
        """Return the log density of X at time 0; zero for a fixed start."""
        if self.start is None:
            return self.log_default_start(x)
        if self._fixed_start is not None:
            return jnp.zeros_like(x)
        is_inside = self.start.support(x)
        safe = jnp.where(is_inside, x, self.start.support.feasible_like(x))
        return jnp.where(is_inside, self.start.log_prob(safe), -jnp.inf)

    def _sample_start(self, key: jax.Array) -> jax.Array:
        if self.start is None:
            return self.sample_default_start(key_for(self, key))
        if self._fixed_start is not None:
            return jnp.asarray(self.start)
        return self.start.sample(key_for(self.start, key))

    def _linear_drift(self, x: jax.Array) -> tuple[Numeric, Numeric]:
        """Return (a, k) such that the drift is roughly a - k X around the states `x`."""
        reversion = jnp.maximum(-derivative(self.drift, x).mean(), 0.0)
        return (self.drift(x) + reversion * x).mean(), reversion

    def _default_start_variance(self) -> Numeric:
        """Return roughly the variance under `log_default_start`."""
        return 1.0


def _squares(low: jax.Array, high: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the range of x² over [low, high]."""
    return jnp.clip(0.0, low, high) ** 2, jnp.maximum(low**2, high**2)


def _slow_priors(scale: Scale) -> dict[str, dist.Distribution]:
    """About ten correlation times in the window, and Y's spread near a half."""
    return {
        "rho": dist.LogNormal(math.log(10 / scale.duration), 1.25),
        "sigma": dist.LogNormal(math.log(2 / math.sqrt(scale.duration)), 1.0),
    }


class OU(Diffusion):
    """The Ornstein-Uhlenbeck process dX = -rho X dt + dW, with Y = sigma X.

    Parameters
    ----------
    rho
        The rate of return to 0, per unit of time. Default: LogNormal(log(10 / T), 1.25), where T is
        the window's length.
    sigma
        Y's volatility. Default: LogNormal(log(2 / √T), 1).
    start
        X at time 0: a number or a distribution. Default: the stationary law, N(0, 1 / (2 rho)).
    """

    rho: Parameter = parameter(constraints.positive)
    sigma: Parameter = parameter(constraints.positive)
    start: Parameter = None

    _time_scales: ClassVar[Mapping[str, str]] = {"rho": "Memory"}

    def default_priors(self, scale: Scale) -> Mapping[str, dist.Distribution]:
        return _slow_priors(scale)

    def potential(self, x: jax.Array) -> jax.Array:
        return -self.rho * x**2 / 2

    def energy(self, x: jax.Array) -> jax.Array:
        return self._of_square(x**2)

    def _of_square(self, square: jax.Array) -> jax.Array:
        return self.rho / 2 * (self.rho * square - 1)

    def energy_bounds(self, low: jax.Array, high: jax.Array) -> tuple[jax.Array, jax.Array]:
        nearest, farthest = _squares(low, high)
        return self._of_square(nearest), self._of_square(farthest)

    def energy_floor(self) -> Numeric | None:
        return -self.rho / 2

    def slope_ceiling(self) -> Numeric | None:
        return -self.rho

    def log_default_start(self, x: jax.Array) -> jax.Array:
        return 0.5 * jnp.log(self.rho / math.pi) - self.rho * x**2

    def sample_default_start(self, key: jax.Array) -> jax.Array:
        return jax.random.normal(key) / jnp.sqrt(2 * self.rho)

    def _linear_drift(self, x: jax.Array) -> tuple[Numeric, Numeric]:
        return 0.0, self.rho

    def _default_start_variance(self) -> Numeric:
        return 0.5 / self.rho

    @property
    def _reversion(self) -> Numeric:
        return self.rho


class Brownian(Diffusion):
    """Brownian motion, dX = dW, with Y = sigma X: a rough rate that never returns to a mean.

    Parameters
    ----------
    sigma
        Y's volatility. Default: LogNormal(log(2 / √T), 1), where T is the window's length.
    start
        X at time 0: a number or a distribution. Default: 0, so that the link's own parameters give
        the rate at the start.
    """

    sigma: Parameter = parameter(constraints.positive)
    start: Parameter = None

    _reversion: ClassVar[float] = 1e-100
    """The formulas of `OU` at this rate are those of their limit, to the last digit."""

    def __post_init__(self) -> None:
        self._set("start", 0.0 if self.start is None else self.start)
        super().__post_init__()

    def default_priors(self, scale: Scale) -> Mapping[str, dist.Distribution]:
        return {"sigma": _slow_priors(scale)["sigma"]}

    def potential(self, x: jax.Array) -> jax.Array:
        return jnp.zeros_like(x)

    def energy_bounds(self, low: jax.Array, high: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jnp.zeros_like(low), jnp.zeros_like(high)

    def energy_floor(self) -> Numeric | None:
        return 0.0

    def slope_ceiling(self) -> Numeric | None:
        return 0.0

    def _linear_drift(self, x: jax.Array) -> tuple[Numeric, Numeric]:
        return 0.0, 0.0


def is_gaussian(diffusion: Diffusion) -> TypeGuard[OU | Brownian]:
    """Say whether the drift is known to be ``-_reversion × X``; a subclass may have another."""
    return type(diffusion) in (OU, Brownian)


class DoubleWell(Diffusion):
    """The double well dX = -rho X (sigma² X² - mu) dt + dW: Y = sigma X lingers near ±√mu.

    Parameters
    ----------
    rho, sigma
        As for `OU`, with the same defaults.
    mu
        The square of the wells' position; there is one well if it is not positive.
        Default: LogNormal(log 0.5, 0.75).
    start
        X at time 0: a number or a distribution. Default: the stationary law.
    """

    rho: Parameter = parameter(constraints.positive)
    mu: Parameter = parameter()
    sigma: Parameter = parameter(constraints.positive)
    start: Parameter = None

    def default_priors(self, scale: Scale) -> Mapping[str, dist.Distribution]:
        return _slow_priors(scale) | {"mu": dist.LogNormal(math.log(0.5), 0.75)}

    def potential(self, x: jax.Array) -> jax.Array:
        return self.rho * x**2 * (self.mu / 2 - (self.sigma * x) ** 2 / 4)

    def energy(self, x: jax.Array) -> jax.Array:
        return self._of_square((self.sigma * x) ** 2)

    def _of_square(self, square: jax.Array) -> jax.Array:
        """Return the energy as a cubic in Y²."""
        return (
            self.rho / 2 * (self._depth * square * (square - self.mu) ** 2 - 3 * square + self.mu)
        )

    @property
    def _depth(self) -> jax.Array:
        return self.rho / self.sigma**2

    def _turning_points(self) -> tuple[jax.Array, jax.Array]:
        """Return Y² at the cubic's local maximum and at its local minimum."""
        root = jnp.sqrt(self.mu**2 + 9 / self._depth)
        return (2 * self.mu - root) / 3, (2 * self.mu + root) / 3

    def energy_bounds(self, low: jax.Array, high: jax.Array) -> tuple[jax.Array, jax.Array]:
        nearest, farthest = _squares(self.sigma * low, self.sigma * high)
        peak, trough = (jnp.clip(point, nearest, farthest) for point in self._turning_points())
        return (
            jnp.minimum(self._of_square(nearest), self._of_square(trough)),
            jnp.maximum(self._of_square(peak), self._of_square(farthest)),
        )

    def energy_floor(self) -> Numeric | None:
        trough = jnp.maximum(self._turning_points()[1], 0.0)
        return jnp.minimum(self.rho * self.mu / 2, self._of_square(trough))

    def slope_ceiling(self) -> Numeric | None:
        return self.rho * self.mu

    def _stationary(self) -> tuple[jax.Array, jax.Array, Callable[[jax.Array], jax.Array]]:
        """Return the range of |X| outside which the log density, 0 at its peak, is below -45."""
        least = jnp.minimum(self.mu, 0.0) ** 2
        reach = jnp.sqrt(least + 90 / self._depth)
        squares = jax.lax.stop_gradient(jnp.stack([self.mu - reach, self.mu + reach]))
        low, high = jnp.sqrt(jnp.maximum(squares, 0.0)) / self.sigma
        return (
            low,
            high,
            lambda x: self._depth / 2 * (least - ((self.sigma * x) ** 2 - self.mu) ** 2),
        )

    def log_default_start(self, x: jax.Array) -> jax.Array:
        low, high, log_density = self._stationary()
        # The midpoint rule converges exponentially here, and 96 nodes reach double precision.
        nodes = low + (high - low) * (jnp.arange(96) + 0.5) / 96
        return log_density(x) - jnp.log(2 * (high - low) * jnp.exp(log_density(nodes)).mean())

    def sample_default_start(self, key: jax.Array) -> jax.Array:
        low, high, log_density = self._stationary()
        # Each candidate passes with probability above 1/9, so all fail once in 1e16 draws.
        places, tests = jax.random.uniform(key, (2, 320), minval=-1.0)
        candidates = jnp.sign(places) * low + (high - low) * places
        return candidates[jnp.argmax(jnp.abs(tests) < jnp.exp(log_density(candidates)))]

    def _linear_drift(self, x: jax.Array) -> tuple[Numeric, Numeric]:
        # The OU process whose rate is minus the mean slope of this drift under its own law.
        variance = (self.mu + jnp.sqrt(self.mu**2 + 6 / self._depth)) / 6
        return 0.0, self.sigma**2 / (2 * variance)

    def _default_start_variance(self) -> Numeric:
        return 0.5 / self._linear_drift(jnp.zeros(()))[1]


class Cauchy(Diffusion):
    """The diffusion dX = -X / (1 + X²) dt + dW, with a Cauchy stationary law; Y = sigma X.

    It makes rare, long excursions. Its time scale is one unit of the data, so choose that unit.

    Parameters
    ----------
    sigma
        Y's volatility. Default: LogNormal(log 0.4, 0.75).
    start
        X at time 0: a number or a distribution. Default: N(0, 1).
    """

    sigma: Parameter = parameter(constraints.positive)
    start: Parameter = None

    def default_priors(self, scale: Scale) -> Mapping[str, dist.Distribution]:
        return {"sigma": dist.LogNormal(math.log(0.4), 0.75)}

    def potential(self, x: jax.Array) -> jax.Array:
        return -jnp.log1p(x**2) / 2

    def energy(self, x: jax.Array) -> jax.Array:
        return self._of_square(x**2)

    def _of_square(self, square: jax.Array) -> jax.Array:
        return (square - 0.5) / (1 + square) ** 2

    def energy_bounds(self, low: jax.Array, high: jax.Array) -> tuple[jax.Array, jax.Array]:
        nearest, farthest = _squares(low, high)
        return (
            jnp.minimum(self._of_square(nearest), self._of_square(farthest)),
            self._of_square(jnp.clip(2.0, nearest, farthest)),
        )

    def energy_floor(self) -> Numeric | None:
        return -0.5

    def slope_ceiling(self) -> Numeric | None:
        return 0.125

    def _linear_drift(self, x: jax.Array) -> tuple[Numeric, Numeric]:
        return 0.0, 0.35
