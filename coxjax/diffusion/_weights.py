"""Poisson weights: a finite, exact stand-in for exp(-∫φ) on each segment between knots.

On a segment of length Δ the path is the line between its knots plus √Δ times a standard bridge,
which lies in a layer. For any U that bounds φ over the layer and any rate c, with points ψ from a
Poisson process of rate c,

    W = exp((c - U) Δ) ∏ (U - φ(X_ψ)) / c

is positive with mean exp(-∫φ). With W in that factor's place, the law of the knots and parameters
is the exact posterior: Theorem 1 of the diffusion paper, which takes the tightest U. Here U is at
least φ̄ + c, where φ̄ is the mean of φ at the two knots, which keeps W near exp(-φ̄ Δ) and smooth.

With counts, each counted event has a latent time, uniform in its bin: one more point on its
segment's bridge, which contributes g.

The points and layers depend on neither the parameters nor the knots' values. So `refresh` can
propose them from their prior for all segments at once, and accept each by the ratio of weights.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.core import _random
from coxjax.diffusion import _killing
from coxjax.diffusion._knots import Knots
from coxjax.diffusion._path import compact
from coxjax.diffusion.bridges._layers import LAYERS, reach_of, sample_layers, sample_points

_USUAL_REACH = 2.3


class Points(NamedTuple):
    """Points on the segments' standard bridges; `segment` is past the last one in padding."""

    segment: jax.Array
    fraction: jax.Array
    offset: jax.Array

    @classmethod
    def empty(cls, capacity: int, segments: int) -> "Points":
        """Return a buffer of padding."""
        return cls(
            jnp.full(capacity, segments, jnp.int32), jnp.zeros(capacity), jnp.zeros(capacity)
        )

    def of(self, values: jax.Array) -> jax.Array:
        """Return each point's entry in an array over the segments."""
        return values.at[self.segment].get(mode="clip")

    def values(self, knots: Knots, values: jax.Array) -> jax.Array:
        """Return X at the points, given X at the knots."""
        line = self.of(values[:-1]) * (1 - self.fraction) + self.of(values[1:]) * self.fraction
        return line + self.of(jnp.sqrt(knots.lengths)) * self.offset

    def times(self, knots: Knots) -> jax.Array:
        """Return the points' times; the window's end in padding."""
        times = self.of(knots.times[:-1]) + self.of(knots.lengths) * self.fraction
        is_used = self.segment < knots.exposure.size
        return jnp.where(is_used, jnp.minimum(times, self.of(knots.times[1:])), knots.times[-1])


class Bridges(NamedTuple):
    """All that is known of the path between knots: Poisson points, latent events and layers."""

    points: Points
    events: Points
    layer: jax.Array


class Terms(NamedTuple):
    """The log weights' terms by segment, Poisson point and latent event; and a violated bound."""

    segments: jax.Array
    points: jax.Array
    events: jax.Array
    is_violation: jax.Array

    def total(self) -> jax.Array:
        """Return the sum of the log weights."""
        return self.segments.sum() + self.points.sum() + self.events.sum()

    def by_segment(self, bridges: Bridges) -> jax.Array:
        """Return each segment's log weight."""
        sums = self.segments.at[bridges.points.segment].add(self.points, mode="drop")
        return sums.at[bridges.events.segment].add(self.events, mode="drop")


def _mean_phi(model: Any, knots: Knots, values: jax.Array) -> jax.Array:
    rate, energy = _killing.rate(model, values), model.diffusion.energy(values)
    return (_killing.exposed(knots.exposure, rate[:-1] + rate[1:]) + energy[:-1] + energy[1:]) / 2


def _bound(model: Any, knots: Knots, values: jax.Array, reach: Any) -> jax.Array:
    reach = reach * jnp.sqrt(knots.lengths)
    return _killing.phi_bounds(model, values[:-1], values[1:], reach, knots.exposure)[1]


def log_weights(
    model: Any, knots: Knots, rates: jax.Array, values: jax.Array, bridges: Bridges
) -> Terms:
    """Return log W, times g at the latent events, for Poisson `rates` c and knot `values`."""
    points, events, segments = bridges.points, bridges.events, rates.size
    bound = _bound(model, knots, values, reach_of(bridges.layer))
    upper = jnp.maximum(bound, _mean_phi(model, knots, values) + rates)
    is_used = points.segment < segments
    phi = _killing.phi(model, points.values(knots, values), points.of(knots.exposure))
    log_rates = _killing.log_rate(model, events.values(knots, values))
    return Terms(
        segments=(rates - upper) * knots.lengths,
        points=jnp.log(jnp.where(is_used, (points.of(upper) - phi) * points.of(1 / rates), 1.0)),
        events=jnp.where(events.segment < segments, log_rates, 0.0),
        is_violation=jnp.any(is_used & _killing.exceeds(phi, points.of(bound))),
    )


def wanted_rates(model: Any, knots: Knots, values: jax.Array) -> jax.Array:
    """Return how far φ can rise above φ̄ in all but the rarest layers: the rate c to aim for."""
    return jnp.maximum(
        _bound(model, knots, values, _USUAL_REACH) - _mean_phi(model, knots, values), 0
    )


def shortfall(model: Any, knots: Knots, rates: jax.Array, values: jax.Array) -> jax.Array:
    """Return the expected number of segments that are in a layer that `refresh` cannot reach.

    In a layer, the points have intensity U - φ. Where that is far above c, no proposal holds
    enough of them, so the layer is never visited, and the bias does not show in R-hat.
    """
    reach = np.array(LAYERS[:4])[:, None]
    bounds = jax.vmap(lambda reach: _bound(model, knots, values, reach))(reach)
    needed = jnp.maximum(bounds - _mean_phi(model, knots, values)[None], rates[None])
    distance = knots.lengths[None] * (jnp.sqrt(needed) - jnp.sqrt(rates)[None]) ** 2
    beyond = np.minimum(2 * np.exp(-2 * np.array([0.0, *LAYERS[:3]]) ** 2), 1.0)[:, None]
    return jnp.where(distance < 4, 0.0, beyond).max(axis=0).sum()


def poisson_points(key: jax.Array, means: jax.Array, capacity: int) -> tuple[Points, jax.Array]:
    """Draw sorted points with `means` a segment, and offset 0; return them and an overflow flag."""
    totals, arrivals = jnp.cumsum(means), _random.arrivals(key, capacity + 1)
    segment = jnp.searchsorted(totals, arrivals[:-1], side="right").astype(jnp.int32)
    points = Points.empty(capacity, means.size)._replace(segment=segment)
    fraction = jnp.clip(1 - (points.of(totals) - arrivals[:-1]) / points.of(means), 0.0, 1.0)
    fraction = jnp.where(segment < means.size, fraction, 0.0)
    return points._replace(fraction=fraction), arrivals[-1] < totals[-1]


def merged(old: Points, new: Points, is_new: jax.Array) -> tuple[Points, jax.Array]:
    """Take the points of the segments marked `is_new` from `new`; also flag an overflow."""
    capacity, segments = old.segment.size, is_new.size
    both = jax.tree.map(jnp.append, old, new)
    keep = (both.segment < segments) & (both.of(is_new) == (jnp.arange(2 * capacity) >= capacity))
    order, count = compact(keep, capacity)
    segment = jnp.where(jnp.arange(capacity) < count, both.segment[order], segments)
    return Points(segment, both.fraction[order], both.offset[order]), count > capacity


def _groups(key: jax.Array, knots: Knots) -> jax.Array:
    """Label each segment by the first of a random run of neighbours in its bin."""
    index = jnp.arange(knots.piece.size, dtype=jnp.int32)
    power, shift = jax.random.uniform(key, (2,))
    size = 2 ** (1 + jnp.floor(3 * power**2).astype(jnp.int32))
    is_first = (index % size == (shift * size).astype(jnp.int32)) | (
        jnp.diff(knots.piece, prepend=-1) > 0
    )
    return jax.lax.cummax(jnp.where(is_first, index, 0))


def _scattered(key: jax.Array, knots: Knots, events: Points, group: jax.Array) -> Points:
    """Move each latent event to a uniform time in its group of segments."""
    segments = group.size
    last = jnp.zeros_like(group).at[group].max(jnp.arange(segments, dtype=group.dtype))
    first, last = events.of(group), events.of(last[group])
    start, end = knots.times[first], knots.times[last + 1]
    segment, fraction = knots.locate(start + (end - start) * _random.uniform(key, first.shape))
    segment = jnp.where(events.segment < segments, jnp.clip(segment, first, last), segments)
    return Points(segment, fraction, events.offset)


def _bridges_through(key: jax.Array, points: Points, events: Points, segments: int) -> Bridges:
    """Draw the bridges at the Poisson points and latent events, and then their layers."""
    offset_key, layer_key = jax.random.split(key)
    segment, fraction, size = points.segment, points.fraction, points.segment.size
    if events.segment.size:
        both = jax.tree.map(jnp.append, points, events)
        order = jnp.argsort(2 * both.segment + both.fraction, stable=False)
        segment, fraction = both.segment[order], both.fraction[order]
    offset = sample_points(offset_key, segment, fraction)
    layer = sample_layers(layer_key, segment, fraction, offset, segments)
    if events.segment.size:
        offset = jnp.zeros_like(offset).at[order].set(offset, unique_indices=True)
    return Bridges(
        points._replace(offset=offset[:size]), events._replace(offset=offset[size:]), layer
    )


class RefreshInfo(NamedTuple):
    """The share of segments renewed, and what went wrong."""

    acceptance_rate: jax.Array
    overflow: jax.Array
    is_violation: jax.Array


def refresh(
    key: jax.Array, model: Any, knots: Knots, rates: jax.Array, values: jax.Array, bridges: Bridges
) -> tuple[Bridges, RefreshInfo]:
    """Renew the bridges by Metropolis-Hastings, segment by segment.

    With counts, short runs of segments in a bin are renewed together, and share their events anew.
    """
    point_key, group_key, event_key, bridge_key, accept_key = jax.random.split(key, 5)
    lengths, events, segments = knots.lengths, bridges.events, rates.size
    points, is_full = poisson_points(point_key, rates * lengths, bridges.points.segment.size)
    if events.segment.size:
        group = _groups(group_key, knots)
        events = _scattered(event_key, knots, events, group)
    proposal = _bridges_through(bridge_key, points, events, segments)

    def weigh(bridges: Bridges) -> tuple[jax.Array, jax.Array]:
        terms = log_weights(model, knots, rates, values, bridges)
        return terms.by_segment(bridges), terms.is_violation

    (old, new), violations = jax.vmap(weigh)(
        jax.tree.map(lambda *b: jnp.stack(b), bridges, proposal)
    )
    log_ratio = new - old
    if events.segment.size:
        log_ratio = jnp.zeros(segments).at[group].add(log_ratio)
    is_accepted = _random.uniform(accept_key, (segments,)) < jnp.exp(log_ratio)
    if events.segment.size:
        is_accepted = is_accepted[group]
    points, is_crowded = merged(bridges.points, proposal.points, is_accepted)
    events = jax.tree.map(
        lambda new, old: jnp.where(events.of(is_accepted), new, old),
        proposal.events,
        bridges.events,
    )
    renewed = Bridges(points, events, jnp.where(is_accepted, proposal.layer, bridges.layer))
    overflow = is_full | is_crowded
    rate = jnp.sum(is_accepted & (lengths > 0)) / jnp.sum(lengths > 0)
    bridges = jax.tree.map(lambda old, new: jnp.where(overflow, old, new), bridges, renewed)
    return bridges, RefreshInfo(rate, overflow, violations.any())
