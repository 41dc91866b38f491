"""The density of a renewal process, split at the observed events (van Lieshout, section 4.2).

With a renewal at 0 (see `_start`), its density is S(T − tₙ) ∏ π(tᵢ − tᵢ₋₁). The time
between two neighbouring events is either a *whole* wait, or a *stretch* that holds one or more
gaps. Given the events, the points missing from different stretches are independent.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from coxjax.data import Events
from coxjax.numerics._arrays import Numeric
from coxjax.sequential import _points
from coxjax.sequential.renewal._laws import Law, log_densities, log_survivals, resolved
from coxjax.sequential.renewal._start import Start

_JUST_AFTER = 1e-300


class Waits(NamedTuple):
    """The waits that missing points begin or end, padded with 0, and the last, unfinished one.

    Also the first point, observed or missing, as `Stretches.first` has it.
    """

    finished: jax.Array
    unfinished: jax.Array
    first: jax.Array


class Stretches(NamedTuple):
    """A data set as a renewal process sees it.

    Attributes
    ----------
    whole : (events,)
        The wait before each event; 0 if a gap breaks it, or if the event is the origin.
    tail : ()
        The time after the last event; 0 if a gap breaks it.
    gaps : (gaps, 2)
    before, after : (gaps,)
        The events that bound each gap's stretch: 0 only if there is none before, and infinity if
        there is none after.
    label : (gaps,)
        The number of each gap's stretch.
    is_last : (gaps,)
        Whether a gap is the last of its stretch.
    first : ()
        The first event; infinity if there is none, and NaN if it is the origin.
    """

    whole: jax.Array
    tail: jax.Array
    gaps: jax.Array
    before: jax.Array
    after: jax.Array
    label: jax.Array
    is_last: jax.Array
    first: jax.Array
    start: Start

    @classmethod
    def of(cls, data: Events, is_stationary: bool = False) -> "Stretches":
        """Split a data set."""
        gaps = _points.gaps_of(data)
        ends = jnp.append(_points.observed(data), jnp.inf)
        starts, index = _points.shifted(ends)[0], _points.rank(ends, gaps[:, 0], "right")
        is_broken = jnp.zeros(ends.size, bool).at[index].set(True)
        is_origin = data.is_window_inferred & (jnp.arange(ends.size) == 0)
        is_whole = (ends < jnp.inf) & ~is_broken & ~is_origin
        whole = jnp.where(is_whole, resolved(ends - starts, data.duration), 0.0)[:-1]
        tail = jnp.where(is_broken[data.size], 0.0, data.duration - starts[data.size])
        is_last = jnp.append(jnp.diff(index) > 0, True)
        label = jnp.cumsum(is_last) - is_last
        before = jnp.maximum(starts[index], (index > 0) * _JUST_AFTER)
        first = jnp.where(data.is_window_inferred, jnp.nan, ends[0])
        start = Start(is_stationary, data.duration)
        return cls(whole, tail, gaps, before, ends[index], label, is_last, first, start)

    @property
    def duration(self) -> Numeric:
        """The window's length."""
        return self.start.duration

    def log_start(self, law: Law, first: jax.Array) -> jax.Array:
        """Return `Start.log_factor`, or 0 if `first` is NaN."""
        is_known = ~jnp.isnan(first)
        factor = self.start.log_factor(law, jnp.where(is_known, first, self.duration / 2))
        return jnp.where(is_known, factor, 0.0)

    def latest(self, missing: jax.Array, edges: jax.Array) -> jax.Array:
        """Return the last point, observed or missing, up to one edge of each gap."""
        return jnp.maximum(self.before, jnp.append(0.0, missing)[_points.rank(missing, edges)])

    def neighbours(self, missing: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the points, observed or missing, on either side of each missing point."""
        index = _points.gap_index(self.gaps, missing)
        previous, following = _points.shifted(missing)
        return jnp.maximum(previous, self.before[index]), jnp.minimum(following, self.after[index])

    def waits(self, missing: jax.Array) -> Waits:
        """Return all waits of the completed process but the whole ones."""
        latest = self.latest(missing, self.gaps[:, 1])
        starts = jnp.append(self.neighbours(missing)[0], latest)
        ends = jnp.append(missing, jnp.where(self.is_last, self.after, jnp.inf))
        finished = jnp.where(ends < jnp.inf, resolved(ends - starts, self.duration), 0.0)
        is_open = self.after[-1] == jnp.inf
        unfinished = jnp.where(is_open, self.duration - latest[-1], self.tail)
        return Waits(finished, unfinished, jnp.minimum(self.first, missing.min(initial=jnp.inf)))

    def log_whole(self, law: Law) -> jax.Array:
        """Return the log density of the whole waits, with the start's factor if no gap hides it."""
        first = jnp.where(self.before[0] > 0, self.first, jnp.nan)
        return log_densities(law, self.whole).sum() + self.log_start(law, first)

    def log_fragments(self, law: Law) -> jax.Array:
        """Approximate the likelihood of all but the whole waits, as if gaps were very long."""
        starts, ends = self.gaps.T
        is_closed = self.is_last & (self.after < jnp.inf)
        leading = starts - jnp.maximum(self.before, _points.shifted(ends)[0])
        trailing = jnp.where(self.is_last, jnp.minimum(self.after, self.duration) - ends, 0.0)
        fragments = jnp.concatenate([leading, trailing, self.tail[None]])
        is_first = jnp.pad(self.before[:1] == 0, (0, fragments.size - 1))
        survivals = log_survivals(self.start.law_of_next(law, is_first), fragments)
        return survivals.sum() - is_closed.sum() * law._log_mean(self.duration)
