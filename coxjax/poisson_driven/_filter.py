"""The Poisson-driven filter and smoother.

Ending the data at t multiplies α before it by exp(wR(t)), and so p_k by exp(kwR(t)). One run of the
recursion thus gives the likelihood of every beginning of the record. Given the past, Y(t) is k plus
a Poisson number of jumps with no event yet, whose mean is A(t) exp(wR(t)).

Given all the data, event i is the first of its jump with the probability ∂ log Σ p / ∂ log A(tᵢ),
and that jump came before t with the probability min(1, A(t) / A(tᵢ)).
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from coxjax.core._filter import Filtered, Law, Pass, interleaved
from coxjax.data import Events
from coxjax.numerics._arrays import running_total, safe_log, times_log
from coxjax.poisson_driven._base import JumpModel
from coxjax.poisson_driven._integrals import Measure
from coxjax.poisson_driven._quadrature import cut
from coxjax.poisson_driven._recursion import LOG_ZERO, log_sum
from coxjax.terms._filter import absorbed_up_to, logs_at_events, modulated

_SILENT = 256
"""Values that the number of jumps with no event may take. They hold a mean of up to 1,000."""
_LEAST_HELD = 1 - 1e-4  # of that number's law


def filtered(model: JumpModel, data: Events, times: jax.Array, cap: int) -> Pass:
    """Filter and smooth at sorted times, for a model with every parameter fixed."""
    baseline, weight, cap = model.baseline, model.weight, max(min(cap, data.clock.size), 1)
    exposed = absorbed_up_to(model, data, times)
    nodes, (asked, events) = interleaved(times, data.clock)
    is_event = jnp.zeros(nodes.size, bool).at[events].set(data.mask)
    passed = exposed._exposed_time(nodes)
    ahead = weight * (exposed._exposed_time(data.duration) - passed)
    log_integrals = Measure.of(model.driver, weight, exposed).log_integral(nodes)
    k, silent = jnp.arange(cap + 1.0), jnp.exp(log_integrals + ahead)
    log_rates = safe_log(baseline + weight * k, LOG_ZERO)

    def advance(carry: tuple[jax.Array, jax.Array], node: tuple) -> tuple[tuple, tuple]:
        (logs, kept), (is_event, log_integral, ahead, slot) = carry, node
        raised = jnp.append(LOG_ZERO, logs[:-1]) + jnp.log(weight) + log_integral
        later = jnp.where(is_event, jnp.logaddexp(logs + log_rates, raised), logs)
        tilted = jnp.stack([logs, later]) + (k * ahead)[None]
        totals = jax.nn.logsumexp(tilted, axis=1)
        kept = kept.at[slot].set(tilted[0] - totals[0], mode="drop")
        return (later, kept), (*totals, tilted[1, -1] - totals[1])

    slots = jnp.full(nodes.size, times.size).at[asked].set(jnp.arange(times.size))
    start = jnp.where(k > 0, LOG_ZERO, 0.0), jnp.zeros((times.size, k.size))
    rows = is_event, log_integrals, ahead, slots
    (_, kept), (before, after, at_cap) = jax.lax.scan(advance, start, rows)

    all_jumps = jnp.exp(Measure(model.driver, cut(model.driver, data.duration)).log_integral(nodes))
    rest = silent - all_jumps - baseline * passed
    expected = (running_total(after - before)[:-1] - before - rest)[asked]
    totals = (
        after + rest + jnp.zeros(nodes.size).at[events].set(logs_at_events(model, data)).cumsum()
    )
    totals = totals[jnp.searchsorted(nodes, times, "right") - 1]
    slopes = jax.grad(lambda logs: log_sum(logs, baseline, weight, cap, data.size)[0])
    firsts = jnp.zeros(nodes.size).at[events].set(slopes(log_integrals[events]))
    heights = jnp.stack(
        [jnp.exp(kept) @ k + silent[asked], _smoothed_heights(log_integrals, firsts)[asked]], 1
    )
    means = modulated(model, data, times, baseline + weight * heights)
    values, shares = _law(jnp.exp(kept), silent[asked])
    # The shares of k fall at least as fast as a normal density, whose sd is below √k.
    error = jnp.where(data.size > cap, jnp.exp(at_cap.max()) * cap**0.5, 0.0)
    return Pass(
        Filtered(
            means[:, 0], means[:, 1], expected, jnp.where(totals < LOG_ZERO / 2, -jnp.inf, totals)
        ),
        Law(modulated(model, data, times, baseline + weight * values), shares),
        None,
        jnp.where(model.driver._is_nonnegative(data.duration), error, jnp.inf),
    )


def _smoothed_heights(log_integrals: jax.Array, firsts: jax.Array) -> jax.Array:
    """Return the mean of Y at each node, from the chance that it is its jump's first event."""

    def retreat(later: jax.Array, node: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return (node[0] + node[1] * later,) * 2

    ratios = jnp.exp(-jnp.diff(log_integrals, append=log_integrals[-1]))
    ahead = jax.lax.scan(retreat, jnp.zeros(()), (firsts, ratios), reverse=True)[1]
    return jnp.exp(log_integrals) + running_total(firsts)[:-1] + ahead


def _law(shares: jax.Array, means: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Add a Poisson number to one that has these shares; return the sum's values and shares."""
    size, means = shares.shape[1] + _SILENT, means[:, None]
    values = jnp.floor(jnp.maximum(means - _SILENT / 2, 0.0)) + jnp.arange(size)[None]
    own = values[:, :_SILENT]
    poisson = jnp.exp(times_log(own, means) - means - gammaln(own + 1))
    summed = jnp.fft.irfft(jnp.fft.rfft(shares, size) * jnp.fft.rfft(poisson, size), size)
    return values, jnp.where(poisson.sum(axis=1, keepdims=True) > _LEAST_HELD, summed, jnp.nan)
