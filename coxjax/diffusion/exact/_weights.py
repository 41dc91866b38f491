"""Poisson weights: a finite, exact stand-in for exp(-∫φ) on each segment between knots.

On a segment of length Δ the path is the line between its knots plus √Δ times a standard bridge,
which lies in a layer. For any U that bounds φ over the layer and any rate c, with points ψ from a
Poisson process of rate c,

    W = exp((c - U) Δ) ∏ (U - φ(X_ψ)) / c

is positive with mean exp(-∫φ). With W in that factor's place, the law of the knots and parameters
is the exact posterior: Theorem 1 of the diffusion paper, which takes the tightest U. Here U is at
least φ̄ + c, where φ̄ is φ at the middle of the line, which keeps W near exp(-φ̄ Δ) and smooth.

With counts, each counted event has a latent time, uniform in its bin: one more point on its
segment's bridge, which contributes λ.

As a density of the points, W times their Poisson law does not depend on c. So `refresh` can propose
them at any rate, with bridges and layers from their prior, for all segments at once, and accept
each by the ratio of weights.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.diffusion import _killing
from coxjax.diffusion._base import DiffusionModel
from coxjax.diffusion._killing import LogFactor
from coxjax.diffusion.bridges._layers import LAYERS, reach_of, sample_layers, sample_points
from coxjax.diffusion.exact._knots import Knots
from coxjax.numerics import _random
from coxjax.numerics._arrays import Numeric, compact, merge_ranks, select, sum_of_logs
from coxjax.numerics._platforms import by_platform
from coxjax.terms._terms import Design

HEADROOM = 1.3
"""How many more points than the tuned rates give may be proposed, where the path calls for them."""
_USUAL_REACH = 2.3


class Lines(NamedTuple):
    """The straight line between the knots' values on each segment."""

    middle: jax.Array
    rise: jax.Array

    @classmethod
    def of(cls, values: jax.Array) -> "Lines":
        """Join X at the knots."""
        first, second = values[:-1], values[1:]
        return cls((first + second) / 2, second - first)


class Points(NamedTuple):
    """Points on the segments' standard bridges; `segment` is past the last one in padding.

    Only the Gibbs sampler's Poisson points have a `height`.
    """

    segment: jax.Array
    fraction: jax.Array
    offset: jax.Array
    height: jax.Array | None = None

    @classmethod
    def empty(cls, capacity: int, segments: int) -> "Points":
        """Return a buffer of padding."""
        return cls(
            jnp.full(capacity, segments, jnp.int32), jnp.zeros(capacity), jnp.zeros(capacity)
        )

    def of(self, values: jax.Array) -> jax.Array:
        """Return each point's entry in an array over the segments."""
        return values.at[self.segment].get(mode="clip")

    def values(self, knots: Knots, lines: Lines) -> jax.Array:
        """Return X at the points."""
        line = self.of(lines.middle) + self.of(lines.rise) * (self.fraction - 0.5)
        return line + self.of(jnp.sqrt(knots.lengths)) * self.offset

    def designs(self, model: DiffusionModel, knots: Knots) -> tuple[Design, ...] | None:
        """Return the designs of terms that change within a segment; the parameters play no part."""
        if knots.designs is None or model._is_stepwise:
            return None
        bins = knots.designs.bins
        rows = jax.tree.map(lambda leaf: self.of(leaf) if jnp.ndim(leaf) else leaf, bins)
        time = rows.time + self.of(knots.lengths) * (self.fraction - 0.5)
        return model._designs(rows._replace(time=time))

    def log_factors(self, model: DiffusionModel, knots: Knots) -> LogFactor:
        """Return log m at the points, for terms that change only at knots."""
        return None if (logs := knots.log_factors(model)) is None else self.of(logs)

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


class Weights(NamedTuple):
    """The weights' parts: logs by segment, factors by Poisson point, logs by latent event."""

    segments: jax.Array
    factors: jax.Array
    events: jax.Array
    phi: jax.Array

    def total(self) -> jax.Array:
        """Return the sum of the log weights."""
        return self.segments.sum() + sum_of_logs(self.factors) + self.events.sum()

    def by_segment(self, bridges: Bridges) -> jax.Array:
        """Return each segment's log weight."""
        sums = self.segments.at[bridges.points.segment].add(jnp.log(self.factors), mode="drop")
        return sums.at[bridges.events.segment].add(self.events, mode="drop")


def _middle_phi(model: DiffusionModel, knots: Knots, lines: Lines) -> jax.Array:
    return _killing.phi(model, lines.middle, knots.exposure, knots.log_factors(model))


def span(knots: Knots, lines: Lines, reach: Numeric) -> tuple[jax.Array, jax.Array]:
    """Bound X on each segment whose standard bridge stays within `reach`."""
    # The corner of |rise| is rounded off, as a corner in every segment would stall HMC.
    half = jnp.sqrt(lines.rise**2 + knots.lengths / 8 + 1e-300) / 2
    reach = half + reach * jnp.sqrt(knots.lengths)
    return lines.middle - reach, lines.middle + reach


def bounds(
    model: DiffusionModel, knots: Knots, lines: Lines, reach: Numeric
) -> tuple[jax.Array, jax.Array]:
    """Bound φ over `span`."""
    logs = None
    if knots.designs is not None:
        logs = model._log_factor_range(knots.designs.middles, knots.lengths / 2)
    return _killing.phi_bounds(model, *span(knots, lines, reach), knots.exposure, logs)


def log_knots(model: DiffusionModel, knots: Knots, values: jax.Array) -> jax.Array:
    """Return the log of the posterior's factors at the two ends and at the observed events."""
    logs = None if knots.designs is None else model._log_factor_of(knots.designs.knots)
    events = _killing.exposed(knots.events, _killing.log_rate(model, values, logs))
    return sum(_killing.log_ends(model, values[0], values[-1]), events.sum())


def weighed(
    model: DiffusionModel,
    knots: Knots,
    rates: jax.Array,
    upper: jax.Array,
    lines: Lines,
    bridges: Bridges,
    designs: tuple[Design, ...] | None = None,
) -> Weights:
    """Return log W, times λ at the latent events, for `rates` c, `upper` U, `Points.designs`."""
    points, events, segments = bridges.points, bridges.events, rates.size
    logs = points.log_factors(model, knots) if designs is None else model._log_factor_of(designs)
    phi = _killing.phi(model, points.values(knots, lines), points.of(knots.exposure), logs)
    factors = (points.of(upper) - phi) * points.of(1 / rates)
    log_rates = _killing.log_rate(
        model, events.values(knots, lines), events.log_factors(model, knots)
    )
    return Weights(
        segments=(rates - upper) * knots.lengths,
        factors=jnp.where(points.segment < segments, factors, 1.0),
        events=jnp.where(events.segment < segments, log_rates, 0.0),
        phi=phi,
    )


def _excess(rise: jax.Array, rates: jax.Array) -> jax.Array:
    """Return U - φ̄, a smooth maximum: a corner in every segment would stall HMC."""
    return rates * jnp.sqrt(jnp.sqrt(1 + (rise / rates) ** 4))


def log_weights(
    model: DiffusionModel,
    knots: Knots,
    rates: jax.Array,
    lines: Lines,
    bridges: Bridges,
    designs: tuple[Design, ...] | None,
    proposed: jax.Array | None = None,
) -> tuple[Weights, jax.Array]:
    """Return `weighed` with U at least φ̄ + `rates`, and whether a point violates the model's bound.

    The weights are those of points drawn at the `proposed` rates, if any are given.
    """
    bound, points = bounds(model, knots, lines, reach_of(bridges.layer))[1], bridges.points
    middle = _middle_phi(model, knots, lines)
    upper = middle + _excess(bound - middle, rates)
    result = weighed(
        model, knots, rates if proposed is None else proposed, upper, lines, bridges, designs
    )
    is_above = _killing.exceeds(result.phi, points.of(bound))
    return result, jnp.any((points.segment < rates.size) & is_above)


def _proposed_rates(
    model: DiffusionModel, knots: Knots, rates: jax.Array, lines: Lines
) -> tuple[jax.Array, jax.Array]:
    """Return the rates to propose points at, and the shortfall.

    In a layer, the points have intensity U - φ. The rates follow that of a typical layer, as far
    as there is room. Where a layer's is still far higher, no proposal holds enough points, so it
    is never visited, and the bias does not show in R-hat. The shortfall is the expected number of
    segments that should be in such a layer.
    """
    reach = np.array(LAYERS[:4])[:, None]
    uppers = jax.vmap(lambda reach: bounds(model, knots, lines, reach)[1])(reach)
    needed = _excess(uppers - _middle_phi(model, knots, lines)[None], rates[None])
    extra = jnp.nan_to_num(needed[1] - rates, posinf=1e100)
    room = (HEADROOM - 1) * jnp.sum(rates * knots.lengths)
    proposed = rates + extra * jnp.minimum(1, room / jnp.sum(extra * knots.lengths))
    lack = jnp.maximum(jnp.sqrt(needed) - jnp.sqrt(proposed)[None], 0)
    beyond = np.minimum(2 * np.exp(-2 * np.array([0.0, *LAYERS[:3]]) ** 2), 1.0)[:, None]
    return proposed, jnp.where(knots.lengths[None] * lack**2 < 4, 0.0, beyond).max(axis=0).sum()


def wanted_rates(model: DiffusionModel, knots: Knots, lines: Lines) -> jax.Array:
    """Return the rate to aim for: how far φ can rise above φ̄ in all but the rarest layers."""
    rise = bounds(model, knots, lines, _USUAL_REACH)[1] - _middle_phi(model, knots, lines)
    return jnp.maximum(rise, 0.0)


def demand(model: DiffusionModel, knots: Knots, rates: jax.Array, lines: Lines) -> jax.Array:
    """Return how many times as many points as `rates` give are wanted."""
    return wanted_rates(model, knots, lines) @ knots.lengths / (rates @ knots.lengths)


def _searched_ranks(ordered: jax.Array, queries: jax.Array) -> jax.Array:
    return jnp.searchsorted(ordered, queries, side="right").astype(jnp.int32)


def poisson_points(key: jax.Array, means: jax.Array, capacity: int) -> tuple[Points, jax.Array]:
    """Draw sorted points with `means` a segment, and offset 0; return them and an overflow flag."""
    totals, arrivals = jnp.cumsum(means), _random.arrivals(key, capacity + 1)
    segment = by_platform(merge_ranks, _searched_ranks, totals, arrivals[:-1])
    points = Points.empty(capacity, means.size)._replace(segment=segment)
    fraction = jnp.clip(1 - (points.of(totals) - arrivals[:-1]) / points.of(means), 0.0, 1.0)
    fraction = jnp.where(segment < means.size, fraction, 0.0)
    return points._replace(fraction=fraction), arrivals[-1] < totals[-1]


def _merged(old: Points, new: Points, is_new: jax.Array) -> tuple[Points, jax.Array]:
    """Take the points of the segments marked `is_new` from `new`; also flag an overflow."""
    capacity, segments = old.segment.size, is_new.size
    both = jax.tree.map(jnp.append, old, new)
    is_right = both.of(is_new) == (jnp.arange(both.segment.size) >= capacity)
    order, count = compact((both.segment < segments) & is_right, capacity)
    points = jax.tree.map(lambda field: field[order], both)
    segment = jnp.where(jnp.arange(capacity) < count, points.segment, segments)
    return points._replace(segment=segment), count > capacity


def runs(is_first: jax.Array) -> jax.Array:
    """Label each segment by the first of its run."""
    return jax.lax.cummax(jnp.where(is_first, jnp.arange(is_first.size, dtype=jnp.int32), 0))


def scattered(key: jax.Array, knots: Knots, events: Points, is_first: jax.Array) -> Points:
    """Move each latent event to a uniform time in its run of segments, cut at the bins' edges."""
    segments, group = is_first.size, runs(is_first | (jnp.diff(knots.piece, prepend=-1) > 0))
    last = jnp.zeros_like(group).at[group].max(jnp.arange(segments, dtype=group.dtype))
    first, last = events.of(group), events.of(last[group])
    start, end = knots.times[first], knots.times[last + 1]
    segment, fraction = knots.locate(start + (end - start) * _random.uniform(key, first.shape))
    segment = jnp.where(events.segment < segments, jnp.clip(segment, first, last), segments)
    return Points(segment, fraction, events.offset)


def _exchanged(
    key: jax.Array, knots: Knots, events: Points, log_rates: jax.Array
) -> tuple[Points, jax.Array]:
    """Pair each bin's segments at random, and share a pair's events by length × exp(`log_rates`).

    Also returns the labels of the pairs. Distant partners let events cross a bin in one step.
    """
    pair_key, event_key = jax.random.split(key)
    segments, index = knots.piece.size, jnp.arange(knots.piece.size, dtype=jnp.int32)
    first = runs((jnp.diff(knots.piece, prepend=-1) > 0) | (knots.lengths == 0))
    size = jnp.zeros_like(index).at[first].add(1)[first]
    shift = (_random.uniform(pair_key, (segments,))[first] * size).astype(jnp.int32)
    partner = first + (shift + first - index) % size
    log_masses = jnp.log(knots.lengths) + log_rates
    chance = jax.nn.sigmoid(log_masses[partner] - log_masses)
    choice, fraction = _random.uniform(event_key, (events.segment.size, 2)).T
    is_moved = (events.segment < segments) & (choice < events.of(chance))
    segment = jnp.where(is_moved, events.of(partner), events.segment)
    return Points(segment, fraction, events.offset), jnp.minimum(index, partner)


def bridges_through(key: jax.Array, points: Points, events: Points, segments: int) -> Bridges:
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


def renewed(
    knots: Knots,
    bridges: Bridges,
    proposal: Bridges,
    is_accepted: jax.Array,
    overflow: jax.Array,
    is_violation: jax.Array,
) -> tuple[Bridges, RefreshInfo]:
    """Take the accepted segments from the proposal; after an overflow, take none."""
    points, is_crowded = _merged(bridges.points, proposal.points, is_accepted)
    is_moved = proposal.events.of(is_accepted)
    events = select(is_moved, proposal.events, bridges.events)
    result = Bridges(points, events, jnp.where(is_accepted, proposal.layer, bridges.layer))
    overflow, is_real = overflow | is_crowded, knots.lengths > 0
    result = select(overflow, bridges, result)
    return result, RefreshInfo(
        jnp.sum(is_accepted & is_real) / is_real.sum(), overflow, is_violation
    )


def refresh(
    key: jax.Array,
    model: DiffusionModel,
    knots: Knots,
    rates: jax.Array,
    lines: Lines,
    bridges: Bridges,
) -> tuple[Bridges, RefreshInfo, jax.Array]:
    """Renew the bridges by Metropolis-Hastings, segment by segment; also return the shortfall.

    With counts, pairs of segments in a bin are renewed together, and share their events.
    """
    point_key, event_key, bridge_key, accept_key = jax.random.split(key, 4)
    events, segments = bridges.events, rates.size
    proposed, shortfall = _proposed_rates(model, knots, rates, lines)
    points, is_full = poisson_points(
        point_key, proposed * knots.lengths, bridges.points.segment.size
    )
    if events.segment.size:
        log_rates = _killing.log_rate(model, lines.middle, knots.log_factors(model))
        events, group = _exchanged(event_key, knots, events, log_rates)
    proposal = bridges_through(bridge_key, points, events, segments)

    def weigh(bridges: Bridges) -> tuple[jax.Array, jax.Array]:
        designs = bridges.points.designs(model, knots)
        weights, is_violation = log_weights(model, knots, rates, lines, bridges, designs, proposed)
        if events.segment.size:  # The proposal has this much of λ already.
            weights = weights._replace(events=weights.events - bridges.events.of(log_rates))
        return weights.by_segment(bridges), is_violation

    (old, new), violations = jax.vmap(weigh)(
        jax.tree.map(lambda *b: jnp.stack(b), bridges, proposal)
    )
    log_ratio, uniform = new - old, _random.uniform(accept_key, (segments,))
    if events.segment.size:
        log_ratio, uniform = jnp.zeros(segments).at[group].add(log_ratio)[group], uniform[group]
    is_accepted = uniform < jnp.exp(log_ratio)
    return *renewed(knots, bridges, proposal, is_accepted, is_full, violations.any()), shortfall
