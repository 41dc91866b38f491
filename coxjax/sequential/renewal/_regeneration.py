"""Moves that redraw all the missing points of a renewal process at once.

Run the process forward through each gap (s, e), given that it has not fired between its last
point and s. Let ℓ(t) be the last point before t. Against this proposal the completed process has,
for a stretch that ends at the event b, the weight

    w = π(b − ℓ(b)) ∏ S(s − ℓ(s)) / S(e − ℓ(e)),    the product being over the stretch's gaps,

with S(T − ℓ(T)) in place of π if no event follows. So the mean of w is the stretch's likelihood,
and a new draw is accepted with probability min(1, w′/w), each stretch on its own. A Poisson process
always accepts, and the length of a gap hardly matters. Very regular processes accept seldom, as the
draw must end in step with b, so `shift` also moves every point between its neighbours.

Each move costs O(capacity + gaps), and a loop over the gaps.
"""

import jax
import jax.numpy as jnp

from coxjax.numerics._random import as_splitmix, key_for, to_normal, uniform
from coxjax.sequential import _points
from coxjax.sequential._points import MoveInfo
from coxjax.sequential.renewal._laws import Law, log_densities, log_endings, log_survivals, resolved
from coxjax.sequential.renewal._start import Start
from coxjax.sequential.renewal._stretches import Stretches


def propose(
    key: jax.Array, law: Law, start: Start, gaps: jax.Array, before: jax.Array, capacity: int
) -> tuple[jax.Array, jax.Array]:
    """Run the process through the gaps, each after the event `before`; flag an overflow."""
    first_key, wait_key = jax.random.split(as_splitmix(key))
    slots, wait_key = jnp.arange(capacity), key_for(law, wait_key)
    waits = jax.vmap(lambda slot: law.sample(jax.random.fold_in(wait_key, slot)))(slots)
    # The gaps take their waits in turn from one stream. Any wait longer than a gap ends it, and
    # is cut so that it costs the later sums no digits.
    waits = jnp.minimum(waits, 2 * jnp.max(gaps[:, 1] - gaps[:, 0]))
    sums = jax.lax.cummax(jnp.append(0.0, jnp.cumsum(waits)))

    def fill(
        carry: tuple[jax.Array, jax.Array], gap: tuple[jax.Array, jax.Array, jax.Array]
    ) -> tuple[tuple[jax.Array, jax.Array], tuple[jax.Array, jax.Array, jax.Array]]:
        (last, offset), (edges, before, exponential) = carry, gap
        last = jnp.maximum(last, before)
        own = start.law_of_next(law, last == 0)
        hazard, limit = -log_survivals(own, edges - last)
        hazard += exponential
        fires = hazard < limit
        shortest, longest = edges - last
        first = last + own._invert(hazard, jnp.where(fires, shortest, longest), longest)
        stop = _points.rank(sums, sums[offset] + (edges[1] - first))
        stop = jnp.where(fires, jnp.maximum(stop, offset + 1), offset)
        final = _points.inside(first + (sums[stop - 1] - sums[offset]), edges[0], edges[1])
        return (jnp.where(fires, final, last), stop), (first, offset, stop)

    exponentials = -jnp.log(uniform(first_key, (len(gaps),)))
    first: tuple[jax.Array, jax.Array] = jnp.zeros(()), jnp.int64(0)
    filled = jax.lax.scan(fill, first, (gaps, before, exponentials))
    firsts, offsets, stops = filled[1]
    index = jnp.minimum(_points.rank(stops, slots, "right"), len(gaps) - 1)
    times = firsts[index] + (sums[:-1] - sums[offsets[index]])
    times = _points.inside(times, gaps[index, 0], gaps[index, 1])
    return jnp.where(slots < stops[-1], times, jnp.inf), stops[-1] > capacity


def log_weights(law: Law, stretches: Stretches, missing: jax.Array) -> jax.Array:
    """Return log w by stretch, padded with 0, and last the log survival of an unbroken tail."""
    starts, ends = stretches.gaps.T
    entering, leaving = stretches.latest(missing, starts), stretches.latest(missing, ends)
    is_open, duration = stretches.after == jnp.inf, stretches.duration
    unfinished = jnp.where(stretches.is_last & is_open, duration - leaving, 0.0)
    finished = resolved(stretches.after - leaving, duration)
    ages = jnp.concatenate([starts - entering, ends - leaving, unfinished, stretches.tail[None]])
    is_first = jnp.concatenate([entering, leaving, leaving, jnp.ones(1)]) == 0
    survivals = log_survivals(stretches.start.law_of_next(law, is_first), ages)
    at_start, at_end, at_close = survivals[:-1].reshape(3, -1)
    finished = jnp.where(stretches.is_last & ~is_open, finished, 0.0)
    closing = log_densities(stretches.start.law_of_next(law, leaving == 0), finished)
    by_gap = at_start - at_end + at_close + closing
    return jnp.append(jax.ops.segment_sum(by_gap, stretches.label, len(starts)), survivals[-1])


def _spliced(
    gaps: jax.Array, is_new: jax.Array, new: jax.Array, old: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Take each gap's points from `new` or from `old`; flag an overflow."""
    slots = jnp.arange(old.size)
    ranges = jnp.where(is_new[:, None], _points.rank(new, gaps), old.size + _points.rank(old, gaps))
    stops = jnp.cumsum(ranges[:, 1] - ranges[:, 0])
    index = jnp.minimum(_points.rank(stops, slots, "right"), len(gaps) - 1)
    times = jnp.append(new, old)[ranges[index, 1] - stops[index] + slots]
    return jnp.where(slots < stops[-1], times, jnp.inf), stops[-1] > old.size


def choose(
    key: jax.Array, stretches: Stretches, points: jax.Array, weights: jax.Array
) -> tuple[jax.Array, MoveInfo]:
    """Accept or reject each stretch; `points` and their `weights` stack the new on the old."""
    gaps, (new, old) = stretches.gaps, weights[:, :-1]
    threshold = jnp.log(uniform(key, (len(gaps),)))
    # A state of no density, as one made under other parameters may be, is always left.
    is_accepted = ((threshold < new - old) | ~jnp.isfinite(old))[stretches.label]
    missing, overflow = _spliced(gaps, is_accepted, points[0], points[1])
    is_real = gaps[:, 1] > gaps[:, 0]
    rate = jnp.where(is_real.any(), jnp.mean(is_accepted, where=is_real, dtype=jnp.float64), 1.0)
    return missing, MoveInfo(rate, jnp.isnan(new).any(), overflow)


def refresh(
    key: jax.Array, law: Law, stretches: Stretches, missing: jax.Array
) -> tuple[jax.Array, MoveInfo]:
    """Propose new points for every stretch, and accept each stretch on its own."""
    proposal_key, accept_key = jax.random.split(as_splitmix(key))
    proposal, overflow = propose(
        proposal_key, law, stretches.start, stretches.gaps, stretches.before, missing.size
    )
    points = jnp.stack([proposal, missing])
    weights = jax.vmap(lambda points: log_weights(law, stretches, points))(points)
    missing, info = choose(accept_key, stretches, points, weights)
    return missing, info._replace(overflow=info.overflow | overflow)


def shift(key: jax.Array, law: Law, stretches: Stretches, missing: jax.Array) -> jax.Array:
    """Move every other point by a random walk between its neighbours, and then the rest."""
    gaps, duration, slots = stretches.gaps, stretches.duration, jnp.arange(missing.size)

    def half(
        missing: jax.Array, draws: tuple[jax.Array, tuple[jax.Array, ...]]
    ) -> tuple[jax.Array, None]:
        parity, (size, direction, threshold) = draws
        left, right = stretches.neighbours(missing)
        room = jnp.minimum(right, duration) - left
        proposal = missing + room * jnp.exp(-1 - 4 * size) * to_normal(direction)
        is_valid = (proposal > left) & (proposal < right) & _points.is_missing(gaps, proposal)
        both = jnp.where(is_valid, jnp.stack([proposal, missing]), 0.0)
        waits = jnp.stack([both - left[None], right[None] - both])
        terms = log_densities(law, jnp.where(waits < jnp.inf, resolved(waits, duration), 0.0))
        # Only the last point can lack a right neighbour; survival functions are costly.
        last = jnp.maximum(_points.count(missing) - 1, 0)
        ending = log_endings(law, both[:, last], jnp.full(2, jnp.inf), duration)
        new, old = terms.sum(0) + jnp.where(right[None] == jnp.inf, ending[:, None], 0.0)
        new, old = (
            jnp.stack([new, old])
            .at[:, 0]
            .add(jnp.where(left[0] == 0, stretches.start.log_factor(law, both[:, 0]), 0.0))
        )
        is_accepted = is_valid & (slots % 2 == parity) & (jnp.log(threshold) < new - old)
        return jnp.where(is_accepted, proposal, missing), None

    draws = tuple(uniform(key, (missing.size, 3)).T)
    return jax.lax.scan(lambda points, parity: half(points, (parity, draws)), missing, slots[:2])[0]
