"""From a known intensity to data, and from data to a rough intensity."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from coxjax.data import Counts, Data
from coxjax.numerics._arrays import add_up, bisect, rank, running_total
from coxjax.numerics._discrete import poisson
from coxjax.numerics._random import arrivals, as_splitmix
from coxjax.switching._intervals import Spans


def observe(
    key: jax.Array, like: Data, edges: jax.Array, integral: Callable[..., jax.Array], capacity: int
) -> tuple[Data, jax.Array]:
    """Draw what `like` observes of a Poisson process; return it and an overflow flag.

    ``integral(interval, low, high)`` integrates the intensity within an interval between `edges`.
    """
    key, spans = as_splitmix(key), Spans.of(like, edges)
    mass = spans.exposure * integral(spans.owner, spans.low, spans.high)
    mass = jnp.where((spans.exposure > 0) & (mass > 0), mass, 0.0)
    if isinstance(like, Counts):
        means = add_up(mass, spans.piece, like.values.size)
        return like._with_counts(poisson(key, means)), jnp.asarray(False)
    total, targets = running_total(mass), arrivals(key, capacity + 1)
    size, targets = (targets < total[-1]).sum(), targets[:-1]
    index = jnp.minimum(rank(total, targets, "right"), mass.size) - 1
    owner, low, rest = spans.owner[index], spans.low[index], targets - total[index]
    rest /= spans.exposure[index]
    times = bisect(lambda time: integral(owner, low, time) < rest, low, spans.high[index])
    return like._with_events(times, size), size > capacity


def rough_rates(data: Data, edges: jax.Array) -> jax.Array:
    """Return the events per exposed time between `edges`, never 0; NaN where nothing is seen."""
    if isinstance(data, Counts):
        totals = jnp.interp(edges, data.edge_clock, running_total(jnp.asarray(data.values)))
    else:
        totals = jnp.minimum(rank(jnp.append(data.clock, jnp.inf), edges, "right"), data.size)
    exposed = jnp.diff(data._exposed_time(edges))
    is_seen = exposed > 0.01 * exposed.max()
    return jnp.where(is_seen, (jnp.diff(totals) + 0.3) / exposed, jnp.nan)
