"""The likelihood of an Erlang renewal process with gaps, in closed form.

Such a process is every a-th point of a Poisson process of rate λ. Its *phase*, the number of
Poisson points since the last event, is a Markov chain on 0, …, a − 1. Over an observed time Δ it
rises by a Poisson(λΔ) number and must stay below a; over a gap it rises modulo a; an event is a
step out of a − 1. Filtering the phase through each stretch costs O(a²) a gap. In a
stationary process the first phase is uniform.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, logsumexp

from coxjax.numerics._arrays import Numeric, safe_log
from coxjax.sequential.renewal._laws import Erlang, log_survivals
from coxjax.sequential.renewal._stretches import Stretches

_LOG_ZERO = -1e30  # finite, so that gradients are


def _log_poisson(counts: Numeric, rate: jax.Array, length: jax.Array) -> jax.Array:
    log_length = safe_log(length, _LOG_ZERO)
    return counts * (jnp.log(rate) + log_length) - rate * length - gammaln(counts + 1.0)


def _log_wrapped(shape: int, rate: jax.Array, length: jax.Array) -> jax.Array:
    """Return the log probabilities of a Poisson(rate × length) number modulo `shape`.

    While the mean is below shape², some are tiny, and 32 positive terms reach double precision.
    Beyond, all are near 1 / shape, so the finite Fourier sum does not cancel.
    """
    phases, mean = np.arange(shape), rate * length
    first_turn = jnp.maximum(jnp.floor(mean / shape) - 12, 0)
    counts = shape * first_turn + (shape * np.arange(32.0)[:, None] + phases[None])
    direct = logsumexp(_log_poisson(counts, rate, length), axis=0)
    angles, large = 2 * np.pi * phases[:, None] / shape, jnp.maximum(mean, shape**2 / 2)
    waves = jnp.cos(large * np.sin(angles) - angles * phases[None])
    fourier = jnp.log(jnp.mean(jnp.exp(large * (np.cos(angles) - 1)) * waves, axis=0))
    return jnp.where(mean < shape**2, direct, fourier)


def log_likelihood(law: Erlang, stretches: Stretches) -> jax.Array:
    """Return the log density of the observed events."""
    shape, rate = law.shape, law.rate
    rise = np.arange(shape)[None] - np.arange(shape)[:, None]
    renewed = jnp.where(np.arange(shape) == 0, 0.0, _LOG_ZERO)

    def watched(phase: jax.Array, length: jax.Array) -> jax.Array:
        steps = _log_poisson(np.arange(float(shape)), rate, length)[rise % shape]
        return logsumexp(phase[:, None] + jnp.where(rise >= 0, steps, _LOG_ZERO), axis=0)

    def advance(
        carry: tuple[jax.Array, jax.Array], gap: tuple[jax.Array, ...]
    ) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        (phase, time), ((start, end), before, after, is_last) = carry, gap
        phase = watched(phase, start - jnp.maximum(time, before))
        steps = _log_wrapped(shape, rate, end - start)[rise % shape]
        phase = logsumexp(phase[:, None] + steps, axis=0)
        final = watched(phase, jnp.minimum(after, stretches.duration) - end)
        total = jnp.where(after < jnp.inf, final[-1] + jnp.log(rate), logsumexp(final))
        return (jnp.where(is_last, renewed, phase), end), jnp.where(is_last, total, 0.0)

    gaps = stretches.gaps, stretches.before, stretches.after, stretches.is_last
    is_running = stretches.start.is_stationary & (stretches.before[0] == 0)
    first = jnp.where(is_running, -np.log(shape), renewed)
    broken = jax.lax.scan(advance, (first, jnp.zeros(())), gaps)[1].sum()
    return stretches.log_whole(law) + broken + log_survivals(law, stretches.tail)
