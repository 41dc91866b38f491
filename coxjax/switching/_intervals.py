"""The data, arranged by intervals of time so that each interval's likelihood is one array pass.

*Spans* are the intervals cut further at gaps and bin edges. *Chunks* hold an interval's events
eight at a time, so that one log serves the product of eight rates. For a given trajectory the cost
is O(events + intervals), or O(bins + intervals) whatever the counts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from coxjax.data import Counts, Data, Events
from coxjax.numerics._arrays import add_up, interior, log_product, rank, running_total, times_log
from coxjax.numerics._discrete import binomial
from coxjax.switching._forms import Chosen, Form
from coxjax.switching._trajectory import Law, Trajectory, integral_between, integral_within

_CHUNK = 8
_Groups = tuple[jax.Array, jax.Array, jax.Array, jax.Array]


class Spans(NamedTuple):
    """Stretches that lie in one interval, their `owner`, and in one `piece` of the data.

    `counts` is None until `split_counts` has shared the bins' counts among them.
    """

    low: jax.Array
    high: jax.Array
    exposure: jax.Array
    owner: jax.Array
    piece: jax.Array
    counts: jax.Array | None = None

    @classmethod
    def of(cls, data: Data, edges: jax.Array) -> "Spans":
        """Merge sorted `edges` with those of the data's pieces."""
        limits, exposure = data._pieces()
        if limits.size == 2:
            owner = jnp.arange(edges.size - 1)
            piece = jnp.zeros_like(owner)
            return cls(edges[:-1], edges[1:], exposure[piece], owner, piece)
        places = jnp.arange(edges.size) + rank(interior(limits), edges, "left")
        is_edge = jnp.zeros(edges.size + limits.size - 2, int).at[places].set(1)
        owner = is_edge.cumsum() - 1
        piece = jnp.arange(is_edge.size) - owner
        cuts = jnp.where(is_edge == 1, edges[owner], limits[piece])
        owner, piece = jnp.clip(owner[:-1], 0, edges.size - 2), piece[:-1]
        return cls(cuts[:-1], cuts[1:], exposure[piece], owner, piece)

    def terms(self, form: Form | Chosen, start: jax.Array, origin: jax.Array) -> jax.Array:
        """Return ``(spans, starts)`` log-likelihood terms for visits that began at `origin`."""
        low, high = self.low[:, None], self.high[:, None]
        mass = form.integral(start, low - origin, high - origin)
        terms = -jnp.where(self.exposure[:, None] > 0, self.exposure[:, None] * mass, 0.0)
        if self.counts is None:
            return terms
        return terms + times_log(self.counts[:, None], mass / (high - low))


class Chunks(NamedTuple):
    """Events as ``(8, chunks)`` times with a mask; each chunk lies in one interval, its `owner`."""

    times: jax.Array
    mask: jax.Array
    owner: jax.Array

    @classmethod
    def of(cls, data: Events, edges: jax.Array) -> "Chunks":
        """Group the events between sorted `edges`."""
        clock, number = jnp.append(data.clock, data.duration), edges.size - 1
        first = jnp.where(edges < edges[-1], rank(clock, edges, "left"), data.size)
        before = running_total((jnp.diff(first) + _CHUNK - 1) // _CHUNK)
        size = data.clock.size // _CHUNK + number
        owner = jnp.zeros(size, int).at[interior(before)].add(1, mode="drop").cumsum()
        begin = (first - _CHUNK * before)[owner] + _CHUNK * jnp.arange(size)
        index = begin[None, :] + jnp.arange(_CHUNK)[:, None]
        mask = index < first[owner + 1][None, :]
        return cls(jnp.where(mask, clock.take(index, mode="clip"), edges[owner][None]), mask, owner)

    def terms(self, form: Form | Chosen, start: jax.Array, origin: jax.Array) -> jax.Array:
        """Return ``(chunks, starts)`` sums of log rates for visits that began at `origin`."""
        rates = form.rate(start[None], self.times[..., None] - origin[None])
        return log_product(jnp.where(self.mask[..., None], rates, 1.0))


class Intervals(NamedTuple):
    """The data between `edges`; `chunks` is None for counts."""

    edges: jax.Array
    spans: Spans
    chunks: Chunks | None

    @classmethod
    def of(cls, data: Data, edges: jax.Array) -> "Intervals":
        """Arrange the data between sorted `edges`, which run from 0 to the window's end."""
        chunks = Chunks.of(data, edges) if isinstance(data, Events) else None
        return cls(edges, Spans.of(data, edges), chunks)

    @property
    def parts(self) -> list[Spans | Chunks]:
        """The spans, and the chunks if there are any."""
        return [self.spans] if self.chunks is None else [self.spans, self.chunks]

    def exposed(self) -> jax.Array:
        """Return each interval's integral of the exposure."""
        spans = self.spans
        return add_up(spans.exposure * (spans.high - spans.low), spans.owner, self.edges.size - 1)

    def totals(self) -> jax.Array:
        """Return each interval's number of events."""
        if self.chunks is None:
            assert self.spans.counts is not None
            return add_up(self.spans.counts, self.spans.owner, self.edges.size - 1)
        return add_up(1.0 * self.chunks.mask.sum(axis=0), self.chunks.owner, self.edges.size - 1)

    def terms(self, form: Form | Chosen, starts: jax.Array, origins: jax.Array) -> jax.Array:
        """Return ``(intervals, starts)`` log-likelihoods of visits that began at `origins`."""
        start, origin = starts[None, :], origins[:, None]
        terms = sum(
            add_up(part.terms(form, start, origin[part.owner]), part.owner, origins.size)
            for part in self.parts
        )
        return jnp.where(form.lowest(start, self.edges[1:, None] - origin) < 0, -jnp.inf, terms)


def visit_terms(model: Law, path: Trajectory, data: Data, intervals: Intervals) -> jax.Array:
    """Return each visit's share of the log-likelihood, up to a constant; -inf if it is negative.

    `intervals` is arranged by the path's edges. A bin belongs to the visit at its left edge.
    """
    size = path.forms.size
    if isinstance(data, Counts):
        spans, (limits, exposure) = intervals.spans, data._pieces()
        mass = integral_within(model, path, spans.owner, spans.low, spans.high)
        means = exposure * add_up(mass, spans.piece, exposure.size)
        terms = add_up(_bin_terms(data, means), path._visit_at(limits[:-1]), size)
    else:
        terms = jnp.zeros(size)
        for part in intervals.parts:
            which, start, origin = (
                x[part.owner, None] for x in (path.forms, path.starts, path.edges)
            )
            own = part.terms(Chosen(model.forms, which), start, origin)
            terms += add_up(own[:, 0], part.owner, size)
    return jnp.where(_turns_negative(model, path), -jnp.inf, terms)


def log_likelihood(model: Law, path: Trajectory, data: Data) -> jax.Array:
    """Return the sum of `visit_terms`; for counts, by a shorter route."""
    if isinstance(data, Events):
        return visit_terms(model, path, data, Intervals.of(data, path.edges)).sum()
    limits, exposure = data._pieces()
    total = _bin_terms(data, exposure * integral_between(model, path, limits)).sum()
    return jnp.where(_turns_negative(model, path).any(), -jnp.inf, total)


def _bin_terms(data: Counts, means: jax.Array) -> jax.Array:
    """Relative to a perfect fit, so that huge counts lose no digits to the sum."""
    return times_log(data.values, means / jnp.maximum(data.values, 1)) - (means - data.values)


def _turns_negative(model: Law, path: Trajectory) -> jax.Array:
    lowest = Chosen(model.forms, path.forms).lowest(path.starts, jnp.diff(path.edges))
    return path.mask & (lowest < 0)


def split_counts(key: jax.Array, data: Counts, spans: Spans, mass: jax.Array) -> Spans:
    """Share each bin's count among its spans, multinomially by `mass`, in rounds of halving."""
    width, bins = spans.high - spans.low, data.values.size
    mass = jnp.maximum(mass, 0.0)
    # A state of zero density may give a bin no mass; any split will do to leave it.
    mass = jnp.where(add_up(mass, spans.piece, bins)[spans.piece] > 0, mass, width)
    shares = jnp.where(mass > 0, mass / add_up(mass, spans.piece, bins)[spans.piece], 0.0)
    total, index = running_total(shares), jnp.arange(mass.size)
    last = jnp.max(jnp.where(width > 0, index + 1, 0))
    bounds = jnp.minimum(running_total(add_up(jnp.ones_like(index), spans.piece, bins)), last)

    def halve(groups: _Groups) -> _Groups:
        low, high, count, turn = groups
        middle = (low + high + 1) // 2
        share = jnp.nan_to_num((total[middle] - total[low]) / (total[high] - total[low]), nan=1.0)
        is_leader = (index == low) & (high - low > 1)
        drawn = binomial(jax.random.fold_in(key, turn), count * is_leader, jnp.clip(share, 0, 1))
        left, is_left = jnp.where(high - low > 1, drawn[low], count), index < middle
        return (
            jnp.where(is_left, low, middle),
            jnp.where(is_left, middle, high),
            jnp.where(is_left, left, count - left),
            turn + 1,
        )

    counts = jnp.where(index < last, jnp.asarray(data.values)[spans.piece], 0.0)
    start = (bounds[spans.piece], bounds[spans.piece + 1], counts, jnp.zeros((), int))
    groups = jax.lax.while_loop(lambda g: jnp.any((g[1] - g[0] > 1) & (g[2] > 0)), halve, start)
    return spans._replace(counts=groups[2])
