"""The density of a renewal process, split at the observed events (van Lieshout, section 4.2).

The process starts with a renewal at 0, and its density is S(T − tₙ) ∏ π(tᵢ − tᵢ₋₁). The time
between two neighbouring events is either a *whole* wait, or a *stretch* that holds one or more
gaps. Given the events, the points missing from different stretches are independent.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from coxjax.data import Events
from coxjax.numerics._arrays import Numeric
from coxjax.sequential import _points
from coxjax.sequential.renewal._laws import Law

_PLACEHOLDER = 1e-30


def log_densities(law: Law, waits: jax.Array) -> jax.Array:
    """Return log π of each wait, and 0 where a wait of 0 stands for none."""
    return jnp.where(waits > 0, law.log_density(jnp.where(waits > 0, waits, _PLACEHOLDER)), 0.0)


def log_survivals(law: Law, waits: Numeric) -> jax.Array:
    """Return log S of each wait, exactly 0 at 0."""
    return jnp.where(waits > 0, law.log_survival(jnp.where(waits > 0, waits, _PLACEHOLDER)), 0.0)


def resolved(waits: jax.Array, duration: Numeric) -> jax.Array:
    """Give waits that rounding made zero the length of one rounding error."""
    return jnp.where(waits > 0, waits, duration * 2.0**-54)


def log_endings(law: Law, start: jax.Array, end: jax.Array, duration: Numeric) -> jax.Array:
    """Return log π(end − start), or log S(duration − start) where `end` is infinite."""
    density = log_densities(law, jnp.where(end < jnp.inf, resolved(end - start, duration), 0.0))
    return density + log_survivals(law, jnp.where(end < jnp.inf, 0.0, duration - start))


class Waits(NamedTuple):
    """The waits that missing points begin or end, padded with 0, and the last, unfinished one."""

    finished: jax.Array
    unfinished: jax.Array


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
        The events that bound each gap's stretch: 0 if there is none before, infinity if none after.
    label : (gaps,)
        The number of each gap's stretch.
    is_last : (gaps,)
        Whether a gap is the last of its stretch.
    """

    whole: jax.Array
    tail: jax.Array
    gaps: jax.Array
    before: jax.Array
    after: jax.Array
    label: jax.Array
    is_last: jax.Array
    duration: Numeric

    @classmethod
    def of(cls, data: Events) -> "Stretches":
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
        return cls(whole, tail, gaps, starts[index], ends[index], label, is_last, data.duration)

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
        return Waits(finished, jnp.where(is_open, self.duration - latest[-1], self.tail))

    def log_whole(self, law: Law) -> jax.Array:
        """Return the log density of the whole waits."""
        return log_densities(law, self.whole).sum()

    def log_fragments(self, law: Law) -> jax.Array:
        """Approximate the likelihood of all but the whole waits, as if gaps were very long."""
        starts, ends = self.gaps.T
        is_closed = self.is_last & (self.after < jnp.inf)
        leading = starts - jnp.maximum(self.before, _points.shifted(ends)[0])
        trailing = jnp.where(self.is_last, jnp.minimum(self.after, self.duration) - ends, 0.0)
        fragments = jnp.concatenate([leading, trailing, self.tail[None]])
        return log_survivals(law, fragments).sum() - is_closed.sum() * law._log_mean(self.duration)
