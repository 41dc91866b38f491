"""Knots: the times at which the exact samplers hold the path.

Events, the edges of gaps and bins, and the steps of the exposure and the terms must be knots. The
rest of the capacity subdivides the stretches between them, evenly in a *need* that warm-up
measures. The posterior is the same for any knots; they decide only how many Poisson points a sweep
takes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from coxjax.data import Data, Events
from coxjax.data._windows import piece_at
from coxjax.diffusion._base import DiffusionModel
from coxjax.diffusion._killing import LogFactor
from coxjax.terms._absorption import known, seen_from, steps
from coxjax.terms._frame import Bins
from coxjax.terms._terms import Design


class Designs(NamedTuple):
    """For a model with terms: the segments' middles, and the terms' designs there and at knots."""

    bins: Bins
    middles: tuple[Design, ...]
    knots: tuple[Design, ...]


class Knots(NamedTuple):
    """Sorted times, padded by repeating the last.

    Attributes
    ----------
    times, events : (knots,)
        The time, and the number of observed events at it (0 for counts).
    exposure, piece : (knots - 1,)
        Each segment's exposure, and which of the data's pieces (for counts, bins) it is in.
    """

    times: jax.Array
    events: jax.Array
    exposure: jax.Array
    piece: jax.Array
    designs: Designs | None = None

    @property
    def lengths(self) -> jax.Array:
        """The segments' lengths."""
        return jnp.diff(self.times)

    def log_factors(self, model: DiffusionModel) -> LogFactor:
        """Return log m at the segments' middles."""
        return None if self.designs is None else model._log_factor_of(self.designs.middles)

    def locate(self, times: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the segment of each time, and the fraction of it that has passed."""
        segment = piece_at(self.times, times).astype(jnp.int32)
        length = self.lengths[segment]
        return segment, jnp.where(length > 0, (times - self.times[segment]) / length, 0.0)


def required(model: DiffusionModel, data: Data) -> jax.Array:
    """Return the times that must be knots, sorted, with repeats."""
    edges = steps(model, data)[0]
    return jnp.sort(jnp.append(edges, data.clock)) if isinstance(data, Events) else edges


def can_hold(model: DiffusionModel, data: Data, knots: Knots) -> jax.Array:
    """Say whether knots, perhaps placed for other data, include all the times that these need."""
    # Where terms step is computed anew, and may round otherwise; the data's own times are exact.
    cuts, slack = steps(model, data)[0], 1e-13 * data.duration
    own = jnp.append(data._pieces()[0], data.clock if isinstance(data, Events) else cuts[:0])
    near, same = (knots.times[jnp.searchsorted(knots.times, x)] for x in (cuts - slack, own))
    is_near = jnp.all(jnp.abs(near - cuts) <= slack)
    return is_near & jnp.all(same == own) & (knots.times[-1] == data.duration)


def place(
    model: DiffusionModel, data: Data, capacity: int, times: jax.Array, need: jax.Array
) -> Knots:
    """Place `capacity` knots, given the positive `need` of each stretch between sorted `times`."""
    fixed = required(model, data)
    total = jnp.append(0.0, jnp.cumsum(need))
    marks = jnp.interp(fixed, times, total / total[-1])
    shares, is_real = jnp.diff(marks), jnp.diff(fixed) > 0

    def parts(density: jax.Array) -> jax.Array:
        return jnp.where(is_real, jnp.floor(shares * density) + 1, 0).astype(jnp.int32)

    def halve(_: int, bracket: jax.Array) -> jax.Array:
        middle = bracket.mean()
        return bracket.at[(parts(middle).sum() >= capacity).astype(int)].set(middle)

    counts = parts(jax.lax.fori_loop(0, 24, halve, jnp.array([0.0, capacity]))[0])
    ends, slot = jnp.cumsum(counts), jnp.arange(capacity)
    stretch = jnp.searchsorted(ends, slot, side="right")
    rank = slot - (ends - counts)[stretch]
    inner = jnp.interp(
        marks[stretch] + shares[stretch] * rank / counts[stretch], total / total[-1], times
    )
    knots = jnp.where(
        rank == 0, fixed[stretch], jnp.clip(inner, fixed[stretch], fixed[stretch + 1])
    )
    return at_times(model, data, jnp.where(slot < ends[-1], knots, data.duration))


def at_times(model: DiffusionModel, data: Data, times: jax.Array) -> Knots:
    """Return the knots at sorted `times`, which include all the required ones."""
    edges, exposure = data._pieces()
    piece = piece_at(edges, times[:-1]).astype(jnp.int32)
    events = jnp.zeros(times.size)
    if isinstance(data, Events):
        events = events.at[jnp.searchsorted(times, data.clock)].add(data.mask * 1.0)
    designs = None
    if model.terms:
        frame = model._known_frame()
        middles, here = (
            known(frame.bins(x)) for x in ((times[1:] + times[:-1]) / 2, seen_from(data, times))
        )
        middles, here = (x._replace(seconds=jnp.asarray(x.seconds, float)) for x in (middles, here))
        designs = Designs(middles, model._designs(middles), model._designs(here))
    return Knots(times, events, exposure[piece], piece, designs)


def rough_log_rate(data: Data, times: jax.Array) -> jax.Array:
    """Estimate the log intensity at `times` from the exposed time that a few neighbours span."""
    if isinstance(data, Events):
        places = jnp.concatenate([jnp.zeros(1), data.clock, jnp.atleast_1d(data.duration)])
        counts = jnp.minimum(jnp.arange(places.size), data.size + 1.0)
    else:
        places = data.edge_clock
        counts = jnp.append(0.0, jnp.cumsum(data.values)) + places / data.duration
    exposed = data._exposed_time(places)
    reach = 3 + jnp.sqrt(counts[-1]) / 4
    here = jnp.interp(times, places, counts)
    ends = jnp.clip(jnp.stack([here - reach, here + reach]), 0, counts[-1])
    first, last = jnp.interp(ends, counts, exposed)
    # One more event at the mean rate keeps ties, and data with no exposure, finite.
    wait = jnp.where(exposed[-1] > 0, exposed[-1], data.duration) / counts[-1]
    return jnp.log((ends[1] - ends[0] + 0.25) / (last - first + 0.25 * wait))
