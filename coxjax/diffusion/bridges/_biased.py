"""Brownian bridges biased by a link at given times: appendix A1 of the diffusion paper.

Every function draws Brownian motion at sorted `times`, pinned to `values` where `is_fixed`, so one
call serves any number of adjacent bridges in linear time. The density at the other times is that
of the bridges, times a factor g(x) at each. Give a time twice for two factors. An end that is not
fixed is free, as in the paper's (9) and (10).
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from coxjax.diffusion._links import FAR_TAIL, mills_ratio
from coxjax.numerics import _gauss_markov, _random
from coxjax.numerics._arrays import Flag, Numeric
from coxjax.numerics._precision import require_float64


def tilted(
    key: jax.Array,
    times: Numeric,
    values: Numeric,
    is_fixed: Flag,
    a: Numeric = 0.0,
    b: Numeric = 0.0,
) -> jax.Array:
    """Draw exactly when g(x) = exp(-a x² + b x): equation (25), or (23) if `a` is 0.

    Parameters
    ----------
    times, values, is_fixed : (n,)
        `values` matters only where `is_fixed`.
    a, b : () or (n,)
        The tilt; `a` is not negative.

    Examples
    --------
    >>> ends = jnp.array([True, False, True])
    >>> tilted(jax.random.key(0), jnp.arange(3.0), jnp.ones(3), ends, b=0.5)[ends]
    Array([1., 1.], dtype=float64)
    """
    require_float64()
    times, values = jnp.asarray(times, dtype=jnp.float64), jnp.asarray(values)
    # A pseudo-observation this precise pins a value to within rounding.
    pin = 1e36 / (times[-1] - times[0])
    precision, shift = jnp.where(is_fixed, pin, 2 * a), jnp.where(is_fixed, pin * values, b)
    chain = _gauss_markov.GaussMarkov(jnp.ones(times.size - 1), jnp.diff(times), precision, shift)
    return jnp.where(
        is_fixed, values, _gauss_markov.colour(chain, _random.normal(key, times.shape))[0]
    )


def positive_normal(key: jax.Array, mean: Numeric) -> jax.Array:
    """Draw N(mean, 1) given that it is positive, by inversion, however far below 0 `mean` is."""
    mean = jnp.asarray(mean, dtype=jnp.float64)
    uniform = _random.uniform(key, mean.shape)
    near, far = jnp.maximum(mean, -FAR_TAIL), jnp.maximum(-mean, FAR_TAIL)
    body = near - jax.scipy.special.ndtri(uniform * jax.lax.erfc(-near / math.sqrt(2)) / 2)
    excess = jnp.zeros_like(mean)
    for _ in range(4):  # Each round gains three digits.
        twice = -2 * jnp.log(uniform * mills_ratio(far) / mills_ratio(far + excess))
        excess = twice / (jnp.sqrt(far**2 + twice) + far)
    return jnp.maximum(jnp.where(mean < -FAR_TAIL, excess, body), 0.0)


def skew_tilt(
    key: jax.Array, values: jax.Array, a: Numeric, b: Numeric
) -> tuple[jax.Array, jax.Array]:
    """Draw the Gaussian tilt that stands for Φ(a x + b) in one sweep from `values`."""
    latent = positive_normal(key, a * values + b)
    return jnp.broadcast_to(a**2 / 2, latent.shape), (latent - b) * a


def skew_normal(
    key: jax.Array,
    times: Numeric,
    values: Numeric,
    is_fixed: Flag,
    a: Numeric,
    b: Numeric = 0.0,
    sweeps: int = 1,
) -> jax.Array:
    """Move `values` by Gibbs sweeps when g(x) = Φ(a x + b).

    A sweep draws a truncated normal at each time given the bridge, then the bridge given those. It
    is reversible for the skew-normal bridge, so it is an exact Metropolis-Hastings proposal; but
    no finite number of sweeps is an independent draw. For that, use `by_rejection`.
    """

    def sweep(index: jax.Array, values: jax.Array) -> jax.Array:
        tilt_key, bridge_key = jax.random.split(jax.random.fold_in(_random.as_splitmix(key), index))
        return tilted(bridge_key, times, values, is_fixed, *skew_tilt(tilt_key, values, a, b))

    require_float64()
    return jax.lax.fori_loop(0, sweeps, sweep, jnp.asarray(values, dtype=jnp.float64))


def by_rejection(
    key: jax.Array,
    times: Numeric,
    values: Numeric,
    is_fixed: Flag,
    log_g: Callable[[jax.Array], jax.Array],
    a: Numeric = 0.0,
    b: Numeric = 0.0,
    c: Numeric = 0.0,
    most_tries: int = 10_000,
) -> tuple[jax.Array, jax.Array]:
    """Draw exactly for any g(x) ≤ exp(-a x² + b x + c), by rejection from `tilted`.

    That is equation (27); with ``a=0`` it is (24); with ``a=b=0`` and ``c=log M`` it is (28); and
    with ``log_g`` a normal log distribution function and no tilt it is (26).

    Returns
    -------
    values : (n,)
        NaN on a bridge that was not accepted in `most_tries`, or on which g passed its bound.
    is_complete : ()
        Whether there is no such bridge.
    """
    require_float64()
    is_fixed = jnp.asarray(is_fixed)
    bridge, size = jnp.cumsum(is_fixed), is_fixed.size

    def attempt(
        carry: tuple[jax.Array, jax.Array, jax.Array],
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        index, drawn, is_done = carry
        bridge_key, test_key = jax.random.split(jax.random.fold_in(_random.as_splitmix(key), index))
        x = tilted(bridge_key, times, values, is_fixed, a, b)
        slack = jnp.where(is_fixed, 0.0, log_g(x) + a * x**2 - b * x - c)
        total = jnp.zeros(size + 1).at[bridge].add(jnp.where(slack > 1e-9, jnp.inf, slack))
        is_new = (jnp.log(_random.uniform(test_key, total.shape)) < total)[bridge] & ~is_done
        x = jnp.where(total[bridge] < jnp.inf, x, jnp.nan)
        return index + 1, jnp.where(is_new, x, drawn), is_done | is_new

    start = (jnp.zeros((), dtype=int), jnp.where(is_fixed, jnp.asarray(values), jnp.nan), is_fixed)
    drawn = jax.lax.while_loop(lambda s: (s[0] < most_tries) & ~s[2].all(), attempt, start)[1]
    return drawn, ~jnp.isnan(drawn).any()
