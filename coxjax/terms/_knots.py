"""Data as counts at knots, for a rate whose log is a level, plus terms, plus a latent field.

Counts stay as they are. An event is shared between the two knots around it, in proportion to its
nearness, and so is the exposure. The likelihood of the events is then that of those fractional
counts, times a factor in which the field has no part. That is exact for the terms, and for the
field it is the trapezoid rule; `Bridges` adds the leading term of what lies between the knots. The
knots are densest where the events are, since the field is best known there.

The work of an evaluation is linear in the knots and the panels of the terms, whatever the number of
events, unless a term is not linear in its parameters, or there is a background beside terms.
"""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from coxjax.core._parts import is_on
from coxjax.data import Counts, Data, Events
from coxjax.data._windows import merged, piece_at
from coxjax.numerics._arrays import Flag, add_up, interior, running_total, safe_log
from coxjax.numerics._reductions import combination
from coxjax.terms._absorption import known, log_at_events, seen_from, steps
from coxjax.terms._counted import Counted, Mixed
from coxjax.terms._frame import Bins
from coxjax.terms._model import TermModel
from coxjax.terms._terms import Term

_KNOTS_A_BLOCK = 8  # of events, within which the knots are even
_EVEN_SHARE = 0.25  # of the knots, which are spread evenly over the window
_NODES = 4  # of Gauss's rule, in a piece of at most a third of the fastest cycle


def is_linear(term: Term) -> bool:
    """Say whether a term's effect is a linear function of its parameters."""
    return term._is_linear


def is_mixed(model: TermModel, data: Data) -> bool:
    """Say whether any event may be the background's."""
    return isinstance(data, Events) and is_on(model._background)


def _in_means(model: TermModel, data: Data) -> bool:
    return isinstance(data, Counts) and hasattr(model, "_field_of_means")


def across(values: jax.Array) -> jax.Array:
    """Return the differences between the neighbours of all entries but the first."""
    return jnp.append(values[2:], values[-1]) - values[:-1]


def _with_terms(model: TermModel, are_linear: bool) -> TermModel:
    return model._replace(terms=tuple(x for x in model.terms if is_linear(x) == are_linear))


def coefficients(model: TermModel) -> jax.Array:
    """Return the parameters of a fixed model's linear terms, side by side."""
    values = [slot.value for term in _with_terms(model, True).terms for slot in term._slots()]
    return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, values)])


def _linear_effect(model: TermModel, bins: Bins, vector: jax.Array) -> jax.Array:
    """Return the effect of the linear terms, if their `coefficients` were this vector."""
    linear = _with_terms(model, True)
    slots = {slot.name: slot.value for term in linear.terms for slot in term._slots()}
    values = dict(zip(slots, ravel_pytree(list(slots.values()))[1](vector), strict=True))
    terms = tuple(term._mapped(lambda slot: values[slot.name]) for term in linear.terms)
    return linear._replace(terms=terms)._log_factor(bins)


class _Rule(NamedTuple):
    """A quadrature of the exposure at knots: ``(2, nodes, pieces)`` weights for either side."""

    weights: jax.Array
    cell: jax.Array

    def masses(self, values: jax.Array) -> jax.Array:
        rows = values.reshape(self.weights.shape[1:])
        return functools.reduce(
            jnp.add, (self.weights[:, k] * row[None] for k, row in enumerate(rows))
        )

    def at_knots(self, values: jax.Array, size: int) -> jax.Array:
        return _shared(self.masses(values).T, self.cell, size)


def _shared(parts: jax.Array, cell: jax.Array, size: int) -> jax.Array:
    """Add up, at each knot, the rows ``(n, 2)`` for the start and the end of their sorted cells."""
    totals = add_up(parts, cell, size - 1)
    return jnp.pad(totals[:, 0], (0, 1)) + jnp.pad(totals[:, 1], (1, 0))


class Bridges(NamedTuple):
    """What the field's bridges between knots add to the log-likelihood of events.

    Let a bridge have the variance 2c u(1 - u) at the share u of its cell, where μ events are
    expected. To first order it adds c times the double integral of u(1 - v), for u < v, against
    the events less their rate, and corrects the trapezoid rule by μ (rise² / 12 - c / 6).

    Attributes
    ----------
    singles, pairs, mixed : (cells,)
        That integral is ``singles + pairs - mixed μ + μ² / 12``. In all but the first, u runs with
        the exposure and the terms, so that their sum has mean 0.
    share : (cells,)
        The ratio of μ to the sum of the mean counts at the cell's two knots.
    """

    singles: jax.Array
    pairs: jax.Array
    mixed: jax.Array
    share: jax.Array

    @classmethod
    def of(
        cls, data: Events, times: jax.Array, pieces: jax.Array, masses: jax.Array, powers: jax.Array
    ) -> "Bridges":
        """`masses` ``(2, pieces)`` are what each piece adds to the knots before and after it.

        Up to the share f of a piece it has the mass Σ powers[j] f^(j + 1). A straight line would
        not do: many events that follow a cycle within a piece would seem to crowd.
        """
        size, cell = times.size - 1, piece_at(times, data.clock)
        totals, piece = running_total(masses.sum(axis=0)), piece_at(pieces, data.clock)
        at_knots, share = jnp.interp(times, pieces, totals), _along(pieces, piece, data.clock)
        within = functools.reduce(lambda rest, row: (rest + row[piece]) * share, powers[::-1], 0.0)
        at_events = totals[piece] + within
        plain = _along(times, cell, data.clock) * data.mask
        along = jnp.clip(_along(at_knots, cell, at_events), 0, 1) * data.mask
        left, before = (1 - along) * data.mask, running_total(along)[:-1]
        columns = plain * (1 - plain), along * left, along, left, left * before
        singles, mixed, along, left, crossed = add_up(jnp.stack(columns, 1), cell, size).T
        own = _shared(masses.T, piece_at(times, pieces[:-1]), size + 1)
        pairs = 2 * (crossed - left * running_total(along)[:-1])
        return cls(singles, pairs, mixed, jnp.diff(at_knots) / (own[1:] + own[:-1] + 1e-300))

    def log_factor(
        self, spread: jax.Array, means: jax.Array, variance: jax.Array, rises: jax.Array
    ) -> jax.Array:
        """Take c; the posterior's mean counts, and its variances at the knots; its mean rise²."""
        mean = self.share * (means[1:] + means[:-1])
        square = mean**2 * (1 + (variance[1:] + variance[:-1]) / 2)
        crowding = self.singles + self.pairs - self.mixed * mean + square / 12
        first_order = spread * crowding + mean * (rises / 12 - spread / 6)
        # Where the knots are too far apart for the expansion, it fades, and makes no false mode.
        excess = spread * (1 + jnp.maximum(mean, 6 * self.singles)) / 2 + rises / 8
        return jnp.sum(first_order / (1 + excess**4))


class _Events(NamedTuple):
    """What terms need of events: the design's sum, and for other terms the events themselves.

    Beside a background, `shares` holds the knots around each event, and its share in each.
    """

    rule: _Rule
    design: jax.Array
    bins: Bins | None
    mask: jax.Array | None
    shares: tuple[jax.Array, jax.Array] | None = None


class Knots(NamedTuple):
    """The times of the field's values, and what is counted.

    Attributes
    ----------
    counted, constant
        At each knot, or in each bin; and what their `log_fits` lack of the log-likelihood.
    design, bins
        The linear terms' design at some nodes, and the nodes themselves if there are other terms.
    spans
        Where the field is the means over cells: each one's width over the distance `across` it.
    """

    times: jax.Array
    counted: Counted
    constant: jax.Array
    design: jax.Array
    bins: Bins | None
    events: _Events | None = None
    bridges: Bridges | None = None
    spans: jax.Array | None = None

    @classmethod
    def of(
        cls, model: TermModel, data: Data, number: int, is_coarse: Flag, seen: Data | None = None
    ) -> "Knots":
        """Lay `number` cells over events, or in each bin; with 0, a knot at each bin's middle.

        `is_coarse` joins the cells in pairs, and takes a poorer rule for the terms; means over
        cells are exact, so there it drops the correction for their rises. `seen` is a part of the
        data, which alone is counted.
        """
        times, data = knot_times(model, data, number, is_coarse), data if seen is None else seen
        if isinstance(data, Events):
            return cls._of_events(model, data, times, is_coarse)
        counted, bins = Counted.in_bins(data), Bins.of(data)
        design = _design(model, known(bins))
        knots = cls(times, counted, counted.log_peaks(), *design)
        if not _in_means(model, data):
            return knots
        apart = across(jnp.pad((times[1:] + times[:-1]) / 2, (1, 0)))
        spans = jnp.diff(times) / jnp.where(apart > 0, apart, jnp.inf)
        return knots._replace(spans=jnp.where(is_coarse, 0.0, spans))

    @classmethod
    def _of_events(
        cls, model: TermModel, data: Events, times: jax.Array, is_coarse: Flag
    ) -> "Knots":
        cuts, exposure = steps(model, data)
        pieces = model._cuts(merged(times, interior(cuts)), model._panels)
        low, width = pieces[:-1], jnp.diff(pieces)
        rules = zip(*_rules(model._is_stepwise), strict=True)
        places, weights, integrals = (jnp.where(is_coarse, poor, usual) for poor, usual in rules)
        nodes, cell = low[None] + jnp.outer(places, width), piece_at(times, low)
        lengths = width * exposure[piece_at(cuts, low)]
        weights = jnp.outer(weights, lengths)
        along = _along(times, cell[None], nodes)
        rule = _Rule(jnp.stack([1 - along, along]) * weights[None], cell)
        exposed = rule.at_knots(jnp.ones(nodes.size), times.size)

        clock = jnp.asarray(data.clock)
        cell = piece_at(times, clock)
        along = _along(times, cell, clock)
        parts = jnp.stack([1 - along, along], 1) * data.mask[:, None]
        counts = _shared(parts, cell, times.size)
        counted = Counted.of(counts, exposed)
        constant = log_at_events(model._without_terms(), data) - counts @ (counted.offset + 1)
        knots = cls(times, counted, constant, jnp.zeros((0, nodes.size)), None)
        if model.terms:
            frame = model._known_frame()
            # A node takes the covariates and the weekday of its piece's middle, where none jumps.
            at_nodes = jax.tree.map(
                lambda x: jnp.tile(x, len(nodes)) if jnp.ndim(x) else x,
                known(frame.bins(low + width / 2)),
            )
            at_events = known(frame.bins(seen_from(data, clock)))
            design, bins = _design(model, at_nodes._replace(time=nodes.ravel()))
            total = jax.grad(lambda x: _linear_effect(model, at_events, x) @ (1.0 * data.mask))
            others = (None, None) if bins is None else (at_events, jnp.asarray(data.mask))
            events = _Events(rule, total(coefficients(model)), *others)
            if is_mixed(model, data):
                shares = jnp.stack([cell, cell + 1], 1), parts
                events = events._replace(bins=at_events, mask=jnp.asarray(data.mask), shares=shares)
            knots = cls(times, counted, constant, design, bins, events)
        if is_mixed(model, data):
            return knots
        factors = jnp.exp(knots._at_nodes(model))
        powers = integrals @ (factors.reshape(nodes.shape) * lengths[None])
        return knots._replace(bridges=Bridges.of(data, times, pieces, rule.masses(factors), powers))

    def _at_nodes(self, model: TermModel) -> jax.Array:
        logs = combination(coefficients(model), self.design)
        return (
            logs if self.bins is None else logs + _with_terms(model, False)._log_factor(self.bins)
        )

    def log_factors(self, model: TermModel) -> tuple[jax.Array, jax.Array]:
        """Return the log of the terms' mean factor in each count, and the rest of their effect.

        That is what the events' places between the knots add to the log-likelihood.
        """
        counts, exposed, _ = self.counted
        if not model.terms:
            return jnp.zeros(counts.size), jnp.zeros(())
        logs = self._at_nodes(model)
        if (events := self.events) is None:
            return logs, jnp.zeros(())
        means = events.rule.at_knots(jnp.exp(logs), counts.size)
        logs = jnp.log(jnp.where(exposed > 0, means, 1.0)) - safe_log(exposed, 0.0)
        if events.shares is not None:
            return logs, jnp.zeros(())
        total, others = coefficients(model) @ events.design, _with_terms(model, False)
        if events.bins is not None and events.mask is not None:
            total += jnp.where(events.mask, others._log_factor(events.bins), 0.0).sum()
        return logs, total - counts @ logs

    def mixed(self, model: TermModel) -> "Knots":
        """Return the knots of events beside a background, at the terms of a fixed model."""
        counts, exposed, _ = self.counted
        ones = jnp.ones(counts.size)
        mixed = Mixed(self.counted, jnp.arange(counts.size), counts, ones, ones)
        if (events := self.events) is not None and events.shares is not None:
            (knot, weight), means = events.shares, self.log_factors(model)[0]
            logs = model._log_factor(cast(Bins, events.bins))[:, None] - means[knot]
            ratio = jnp.exp(jnp.where(weight > 0, logs, 0.0))
            squares = events.rule.at_knots(jnp.exp(2 * self._at_nodes(model)), counts.size)
            peak = squares / (exposed * jnp.exp(2 * means) + 1e-300)
            mixed = Mixed(self.counted, knot.ravel(), weight.ravel(), ratio.ravel(), peak)
        return self._replace(counted=cast(Counted, mixed))


def knot_times(model: TermModel, data: Data, number: int, is_coarse: Flag) -> jax.Array:
    """Return the times of `Knots`; coarse ones stand in pairs at one time."""

    def thinned(times: jax.Array) -> jax.Array:
        index = jnp.arange(times.size)
        return times[jnp.where(is_coarse & (index < times.size - 1), index // 2 * 2, index)]

    places = jnp.arange(number + 1) / max(number, 1)
    if isinstance(data, Events):
        times = _spread(data, places)
        if data.gap_clock.size:  # Imputing needs a knot wherever anything jumps.
            times = merged(times, interior(steps(model, data)[0]))
        return thinned(times)
    edges, bins = jnp.asarray(data.edge_clock), Bins.of(data)
    places = places if _in_means(model, data) else thinned(places)
    inner = edges[:-1, None] + jnp.outer(bins.width, places[:-1])
    return jnp.append(inner, edges[-1]) if number else bins.time


def _design(model: TermModel, bins: Bins) -> tuple[jax.Array, Bins | None]:
    """Return the linear terms' design ``(coefficients, bins)``, and the bins for any others."""
    columns = jnp.eye(coefficients(model).size)
    design = jax.vmap(lambda vector: _linear_effect(model, bins, vector))(columns)
    return design, bins if _with_terms(model, False).terms else None


def _rules(is_stepwise: bool) -> list[tuple[np.ndarray, ...]]:
    """Return a poorer Gauss rule on (0, 1) and the usual one, padded to one size.

    Each has its places, its weights, and the matrix that takes values there to the coefficients
    of their polynomial's integral, from the first power up.
    """
    rules: list[tuple[np.ndarray, ...]] = []
    sizes = (1, 1) if is_stepwise else (_NODES - 1, _NODES)
    for size in sizes:
        places, weights = np.polynomial.legendre.leggauss(size)
        places = (places + 1) / 2
        integrals = np.linalg.inv(np.vander(places, increasing=True))
        integrals, spare = integrals / np.arange(1, size + 1)[:, None], (0, sizes[1] - size)
        places = np.pad(places, spare, constant_values=0.5)
        rules.append((places, np.pad(weights / 2, spare), np.pad(integrals, spare)))
    return rules


def _along(times: jax.Array, cell: jax.Array, clock: jax.Array) -> jax.Array:
    """Return how far each time lies along its cell, from 0 to 1."""
    width = times[cell + 1] - times[cell]
    return jnp.where(width > 0, (clock - times[cell]) / jnp.where(width > 0, width, 1.0), 0.0)


def _spread(data: Events, places: jax.Array) -> jax.Array:
    """Map places from 0 to 1 to times, whose density is about the root of the events' rate."""
    blocks = max(places.size // _KNOTS_A_BLOCK, 1)
    inner = jnp.append(data.clock, data.duration)[jnp.arange(1, blocks) * data.size // blocks]
    ends = jnp.concatenate([jnp.zeros(1), inner, jnp.atleast_1d(data.duration)])
    roots = jnp.pad(jnp.sqrt(jnp.diff(ends)).cumsum(), (1, 0))
    shares = _EVEN_SHARE * ends / data.duration + (1 - _EVEN_SHARE) * roots / roots[-1]
    return jnp.where(places < 1, jnp.interp(places, shares, ends), data.duration)
