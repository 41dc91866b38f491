"""Poisson and binomial draws in double precision; entry i depends on the key and on i alone.

`jax.random.poisson` works in single precision, which fails large means, and `jax.random.binomial`
cuts the Stirling series short in its acceptance test.

Poisson means under 10 are inverted term by term. Larger ones take the transformed rejection method,
PTRS, with the log probability in a form that does not cancel. Binomial draws are by rejection from
the bound p(m + k) ≤ p(m) min(1, exp(1 - p(m)|k|)), which holds for a log-concave law with mode m.
"""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, xlog1py, xlogy

from coxjax.numerics._arrays import times_log
from coxjax.numerics._random import uniform

_SMALL = 10.0
_TERMS = 64  # A mean of 10 exceeds this with probability 1e-30.


def _log_probability(k: jax.Array, mean: jax.Array) -> jax.Array:
    ratio = (mean - k) / k
    stirling = k * (jnp.log1p(ratio) - ratio) - jnp.log(2 * math.pi * k) / 2 - 1 / (12 * k)
    return jnp.where(k > 1e4, stirling, k * jnp.log(mean) - mean - gammaln(k + 1))


def _by_inversion(key: jax.Array, mean: jax.Array) -> jax.Array:
    def add(k: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        count, left, term = carry
        return count + (left > term), left - term, term * mean / (k + 1)

    start = jnp.zeros(mean.shape), uniform(key, mean.shape), jnp.exp(-mean)
    return jax.lax.fori_loop(0, _TERMS, add, start)[0]


def _by_rejection(key: jax.Array, mean: jax.Array) -> jax.Array:
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    a = -0.059 + 0.02483 * b
    height = 1.1239 + 1.1328 / (b - 3.4)

    def propose(carry: tuple[jax.Array, int]) -> tuple[jax.Array, int]:
        count, attempt = carry
        u, v = uniform(jax.random.fold_in(key, attempt), (mean.size, 2)).T
        margin = 0.5 - jnp.abs(u - 0.5)
        k = jnp.floor((2 * a / margin + b) * (u - 0.5) + mean + 0.43)
        is_under = jnp.log(v * height / (a / margin**2 + b)) <= _log_probability(k, mean)
        return jnp.where((count < 0) & (k >= 0) & is_under, k, count), attempt + 1

    start = jnp.full(mean.shape, -1.0), 0
    return jax.lax.while_loop(lambda carry: jnp.any(carry[0] < 0), propose, start)[0]


def poisson(key: jax.Array, mean: jax.Array) -> jax.Array:
    """Draw a count, as a float, for each of `mean`, ``(n,)``; NaN or inf is passed on."""
    small_key, large_key = jax.random.split(key)
    is_whole = mean < 2.0**100  # Beyond this, the spread is about the mean's rounding.
    is_large = is_whole & (mean >= _SMALL)
    large = _by_rejection(large_key, jnp.where(is_large, mean, _SMALL))
    return jnp.where(
        mean < _SMALL, _by_inversion(small_key, mean), jnp.where(is_large, large, mean)
    )


def binomial(key: jax.Array, count: jax.Array, chance: jax.Array) -> jax.Array:
    """Draw the successes, as a float, in each of `count` trials, ``(n,)``."""

    def log_mass(k: jax.Array) -> jax.Array:
        ways = gammaln(k + 1) + gammaln(count - k + 1)
        return xlogy(k, chance) + xlog1py(count - k, -chance) - ways

    mode = jnp.minimum(jnp.floor((count + 1) * chance), count)
    top = log_mass(mode)
    height = jnp.exp(top + gammaln(count + 1))
    flat = 1 + height / 2

    def propose(carry: tuple[jax.Array, int]) -> tuple[jax.Array, int]:
        drawn, attempt = carry
        u, v = uniform(jax.random.fold_in(key, attempt), (count.size, 2)).T
        area = jnp.abs(2 * u - 1) * (flat + 1)
        envelope = jnp.minimum(flat + 1 - area, 1.0)
        distance = (jnp.minimum(area, flat) - jnp.log(envelope)) / height
        k = mode + jnp.sign(u - 0.5) * jnp.round(distance)
        is_under = (k >= 0) & (k <= count) & (jnp.log(v * envelope) <= log_mass(k) - top)
        return jnp.where((drawn < 0) & is_under, k, drawn), attempt + 1

    start = jnp.where(height < 1, -1.0, mode), 0
    return jax.lax.while_loop(lambda carry: jnp.any(carry[0] < 0), propose, start)[0]


def log_negative_binomial(count: jax.Array, mean: jax.Array, dispersion: jax.Array) -> jax.Array:
    """Return the log probability for the variance mean + dispersion × mean²; 0 gives Poisson's."""
    varying = times_log(count, mean) - dispersed_loss(count, mean, dispersion)
    return varying + log_dispersed_ways(count, dispersion) - gammaln(count + 1)


def dispersed_loss(count: jax.Array, mean: jax.Array, dispersion: jax.Array) -> jax.Array:
    """Return (count + 1 / dispersion) log(1 + dispersion × mean), which tends to the mean."""
    x = dispersion * mean
    safe = jnp.where(x < 1e-6, 1.0, x)
    return (count * x + mean) * jnp.where(x < 1e-6, 1 - x / 2, jnp.log1p(safe) / safe)


def log_dispersed_ways(count: jax.Array, dispersion: jax.Array) -> jax.Array:
    """Return log Γ(count + k) - log Γ(k) - count × log k, for k = 1 / dispersion.

    For a large k that cancels, and Stirling's series serves.
    """
    is_small = dispersion < 1e-4
    small, shape = jnp.where(is_small, dispersion, 0.0), 1 / jnp.where(is_small, 1.0, dispersion)
    plain = gammaln(count + shape) - gammaln(shape) - count * jnp.log(shape)
    series = dispersed_loss(count - 0.5, count, small) - count
    return jnp.where(is_small, series + small / 12 * (1 / (1 + small * count) - 1), plain)
