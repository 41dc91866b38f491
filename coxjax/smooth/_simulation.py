"""Counts and events along a path. Each function takes a model that has the frame of `like`."""

import jax
import jax.numpy as jnp

from coxjax.core import Simulation
from coxjax.data import Counts, Data, Events
from coxjax.data._windows import merged
from coxjax.numerics._arrays import Numeric, compact, rank, running_total
from coxjax.numerics._random import arrivals, uniform
from coxjax.smooth._paths import SmoothPath, integrals
from coxjax.terms._absorption import absorbed, known
from coxjax.terms._model import TermModel

_MOST_PANELS = 2048  # More would tighten the bound on the terms, and cost more than that saves.


def observed(
    key: jax.Array, model: TermModel, level: Numeric, path: SmoothPath, like: Data, capacity: int
) -> Simulation:
    """Draw what `like` observes, which must lie within the path."""
    if isinstance(like, Events):
        return _thinned(key, model, level, path, like, capacity)
    (edges, exposure), own = like._pieces(), absorbed(model, like)._pieces()[1]
    means = own * jnp.where(own > 0, integrals(level, path, edges), 0.0)
    means += exposure * jnp.diff(edges) * model._with_background(jnp.zeros(()))
    counts: Counts = like._with_counts(model._draw_counts(key, means))
    return Simulation(counts, path, jnp.asarray(False))


def _thinned(
    key: jax.Array, model: TermModel, level: Numeric, path: SmoothPath, like: Events, capacity: int
) -> Simulation:
    """Thin the points of a rate that bounds this one in steps."""
    arrival_key, thinning_key = jax.random.split(key)
    cuts = merged(path.times, jnp.clip(like._pieces()[0], path.times[0], path.times[-1]))
    cuts = model._cuts(cuts, min(8 * model._panels, _MOST_PANELS))
    widths, middles = jnp.diff(cuts), (cuts[1:] + cuts[:-1]) / 2
    logs = level + jnp.interp(cuts, path.times, path.values)
    highest = jnp.maximum(logs[1:], logs[:-1])
    if model.terms:
        designs = model._designs(known(model._known_frame().bins(middles)))
        highest += model._log_factor_range(designs, widths / 2)[1]
    ceiling, exposed = model._with_background(jnp.exp(highest)), like._exposure_at(middles) * widths
    masses = jnp.where(exposed > 0, exposed * ceiling, 0.0)
    totals, targets = running_total(masses), arrivals(arrival_key, capacity + 1)
    is_inside, targets = targets < totals[-1], targets[:-1]
    piece = jnp.minimum(rank(totals, targets, "right"), masses.size) - 1
    times = cuts[piece] + widths[piece] * jnp.minimum((targets - totals[piece]) / masses[piece], 1)
    logs = level + jnp.interp(times, path.times, path.values) + model._log_factor_at(times)
    chance = jnp.where(is_inside[:-1], model._with_background(jnp.exp(logs)) / ceiling[piece], 0.0)
    order, size = compact(uniform(thinning_key, chance.shape) < chance, capacity)
    # A term of the user's that passes its guessed bound gives NaN, and no wrong draw.
    is_wrong = jnp.any(chance > 1 + 1e-9) | jnp.isnan(totals[-1])
    events = like._with_events(jnp.where(is_wrong, jnp.nan, times[order]), size + is_wrong)
    return Simulation(events, path, is_inside[-1])
