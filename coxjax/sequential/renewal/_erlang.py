"""An Erlang renewal process with gaps: its likelihood in closed form, and its missing points.

Such a process is every a-th point of a Poisson process of rate λ. Its *phase*, the number of
Poisson points since the last event, is a Markov chain on 0, …, a − 1. Over an observed time Δ it
rises by a Poisson(λΔ) number and must stay below a; over a gap it rises modulo a; an event is a
step out of a − 1. Filtering the phase through each stretch costs O(a²) a gap. In a
stationary process the first phase is uniform.

The missing points are drawn exactly: the phases at the gaps' edges backward through the filter;
then the number of Poisson points in each gap, which those fix modulo a; then their places, which
are uniform, so that their spacings are exponential draws scaled to fill the gap.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, logsumexp

from coxjax.numerics._arrays import Numeric, safe_log
from coxjax.numerics._random import as_splitmix, uniform
from coxjax.sequential import _points
from coxjax.sequential.renewal._laws import Erlang, log_survivals
from coxjax.sequential.renewal._stretches import Stretches

_LOG_ZERO = -1e30  # finite, so that gradients are
_FEWEST_TURNS, _DEVIATIONS = 16, 9
"""A gap's number of events is sought this far from its mean, which leaves out less than 1e-16."""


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


def _log_watched(law: Erlang, length: jax.Array) -> jax.Array:
    """Return the log probabilities of going from each phase to each, with no event on the way."""
    rise = _rises(law.shape)
    steps = _log_poisson(np.arange(float(law.shape)), law.rate, length)[rise % law.shape]
    return jnp.where(rise >= 0, steps, _LOG_ZERO)


def _log_hidden(law: Erlang, length: jax.Array) -> jax.Array:
    """Return those across a gap."""
    return _log_wrapped(law.shape, law.rate, length)[_rises(law.shape) % law.shape]


def _rises(shape: int) -> np.ndarray:
    return np.arange(shape)[None] - np.arange(shape)[:, None]


def _filtered(law: Erlang, stretches: Stretches) -> tuple[jax.Array, jax.Array]:
    """Return, by gap, the log weights of the phase at its start, and any stretch's that it ends."""
    renewed = jnp.where(np.arange(law.shape) == 0, 0.0, _LOG_ZERO)

    def watched(phase: jax.Array, length: jax.Array) -> jax.Array:
        return logsumexp(phase[:, None] + _log_watched(law, length), axis=0)

    def advance(
        carry: tuple[jax.Array, jax.Array], gap: tuple[jax.Array, ...]
    ) -> tuple[tuple[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]:
        (phase, time), ((start, end), before, after, is_last) = carry, gap
        entering = watched(phase, start - jnp.maximum(time, before))
        phase = logsumexp(entering[:, None] + _log_hidden(law, end - start), axis=0)
        final = watched(phase, jnp.minimum(after, stretches.duration) - end)
        total = jnp.where(after < jnp.inf, final[-1] + jnp.log(law.rate), logsumexp(final))
        return (jnp.where(is_last, renewed, phase), end), (entering, jnp.where(is_last, total, 0.0))

    gaps = stretches.gaps, stretches.before, stretches.after, stretches.is_last
    is_running = stretches.start.is_stationary & (stretches.before[0] == 0)
    first = jnp.where(is_running, -np.log(law.shape), renewed)
    return jax.lax.scan(advance, (first, jnp.zeros(())), gaps)[1]


def log_likelihood(law: Erlang, stretches: Stretches) -> jax.Array:
    """Return the log density of the observed events."""
    broken = _filtered(law, stretches)[1].sum()
    return stretches.log_whole(law) + broken + log_survivals(law, stretches.tail)


def _quantile(log_weights: jax.Array, share: jax.Array) -> jax.Array:
    totals = jnp.cumsum(jnp.exp(log_weights - log_weights.max()))
    return jnp.sum(totals < share * totals[-1])


def _draw_phases(
    key: jax.Array, law: Erlang, stretches: Stretches, capacity: int
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Draw, by gap, the phases at its start and its end, and the number of events between them."""
    shape, phases = law.shape, np.arange(law.shape)
    # A number that fits the capacity has a standard deviation of at most about √(capacity / a).
    reach = _FEWEST_TURNS + int(_DEVIATIONS * (capacity / shape) ** 0.5)

    def retreat(
        carry: tuple[jax.Array, jax.Array], gap: tuple[jax.Array, ...]
    ) -> tuple[tuple[jax.Array, jax.Array], tuple[jax.Array, jax.Array, jax.Array]]:
        (later, time), ((start, end), after, is_last, entering, shares) = carry, gap
        # What follows is the next gap in its phase, an event out of the last phase, or the end.
        time = jnp.where(is_last, jnp.minimum(after, stretches.duration), time)
        is_allowed = (phases == jnp.where(is_last, shape - 1, later)) | is_last & (after == jnp.inf)
        onward = logsumexp(_log_watched(law, time - end), axis=1, where=is_allowed[None])
        pairs = entering[:, None] + _log_hidden(law, end - start) + onward[None]
        first, last = jnp.divmod(_quantile(pairs.ravel(), shares[0]), shape)
        turns = jnp.floor(law.rate * (end - start) / shape) + np.arange(-reach, reach + 1)
        counts = shape * turns + (last - first)
        logs = jnp.where(counts >= 0, _log_poisson(counts, law.rate, end - start), -jnp.inf)
        return (first, start), (first, last, turns[_quantile(logs, shares[1])])

    entering, shares = _filtered(law, stretches)[0], uniform(key, (len(stretches.gaps), 2))
    gaps = stretches.gaps, stretches.after, stretches.is_last, entering, shares
    return jax.lax.scan(retreat, (jnp.int64(0), jnp.zeros(())), gaps, reverse=True)[1]


def draw_missing(
    key: jax.Array, law: Erlang, stretches: Stretches, capacity: int
) -> tuple[jax.Array, jax.Array]:
    """Draw the points in the gaps, given the events; flag an overflow.

    The same key with a larger capacity completes the same draw.
    """
    phase_key, place_key = jax.random.split(as_splitmix(key))
    first, last, numbers = _draw_phases(phase_key, law, stretches, capacity)
    ends = jnp.minimum(jnp.cumsum(jnp.append(0.0, numbers)), capacity + 1).astype(int)
    offsets, stops, slots, gaps = ends[:-1], ends[1:], jnp.arange(capacity), stretches.gaps
    index = jnp.minimum(_points.rank(stops, slots, "right"), len(gaps) - 1)
    # The Poisson points' spacings after each gap's last event, and before each event.
    steps = jnp.append(last + 1, law.shape - jnp.where(slots == offsets[index], first[index], 0))

    def add(step: jax.Array, waits: jax.Array) -> jax.Array:
        uniforms = uniform(jax.random.fold_in(place_key, step), steps.shape)
        return waits - jnp.where(step < steps, jnp.log(uniforms), 0.0)

    waits = jax.lax.fori_loop(0, law.shape, add, jnp.zeros(steps.shape))
    sums = jnp.append(0.0, jnp.cumsum(waits[len(gaps) :]))
    totals = sums[stops] - sums[offsets] + waits[: len(gaps)]
    low, high = gaps[index].T
    times = low + (high - low) * (sums[1:] - sums[offsets[index]]) / totals[index]
    is_used = slots < stops[-1]
    return jnp.where(is_used, _points.inside(times, low, high), jnp.inf), stops[-1] > capacity
