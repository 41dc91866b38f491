"""The path move of ``method="gibbs"``: all blocks of a fresh partition, at once.

Every few knots are held fixed. Between them the knots are proposed from a biased Brownian bridge:
the skew-normal one for `Cdf`, otherwise the Gaussian tilt (23), which for `Exp` holds all of ∏g.
The two ends are proposed from (9) and (10) with the drift taken as linear, as it is for `OU`.

Let L and U bound φ over a segment's layer. The posterior is the proposal times c × p, where c holds
exp(-Σ L Δ) and what the proposal left out, and p = exp(-∫(φ - L)) is the probability that a Poisson
process of rate U - L has no point under the graph of φ - L. A block is accepted if it has none and
a uniform draw is below c' / c. With the global lower bound of φ in place of the current c, that is
the paper's indicator (8); the current c is larger, and exists for any φ. It is also one round of
the two-coin step of section 5.4, with Metropolis's odds for Barker's. Either way c p q(x → x')
min(1, c' / c) p' is symmetric, so the move is exact.

Candidates are drawn at the rate that the widest layer needs, then the layer given them, and then
those above its rate are dropped. That gives points given a layer at a bounded cost.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from coxjax.data import Data, Events
from coxjax.diffusion import _killing
from coxjax.diffusion._base import DiffusionModel
from coxjax.diffusion._links import Cdf
from coxjax.diffusion._processes import Diffusion, derivative
from coxjax.diffusion.bridges._biased import skew_tilt, tilted
from coxjax.diffusion.bridges._layers import LAYERS, reach_of
from coxjax.diffusion.exact import _surrogate, _weights
from coxjax.diffusion.exact._knots import Knots
from coxjax.diffusion.exact._skeleton import Skeleton
from coxjax.diffusion.exact._weights import Bridges, Lines, Points, RefreshInfo
from coxjax.numerics import _random
from coxjax.numerics._arrays import Numeric

_CANDIDATES = 3
"""The capacity for candidates, as a multiple of that for Poisson points."""


class Band(NamedTuple):
    """Bounds on φ over each segment's layer, and the rate of the points that count in W."""

    lower: jax.Array
    upper: jax.Array
    rates: jax.Array

    @classmethod
    def of(
        cls, model: DiffusionModel, skeleton: Skeleton, values: jax.Array, reach: Numeric
    ) -> "Band":
        """Bound φ within `reach` standard units of the line between the knots."""
        lower, upper = _weights.bounds(model, skeleton.knots, Lines.of(values), reach)
        return cls(
            lower, upper, jnp.clip((upper - lower) / 2, 1e-9 * skeleton.rates, skeleton.rates)
        )


def _partition(key: jax.Array, model: DiffusionModel, knots: Knots, size: jax.Array) -> jax.Array:
    """Mark the knots to hold fixed: one in `size`, from a random offset."""
    marks = jnp.floor(jnp.arange(knots.times.size) / size + _random.uniform(key, ()))
    is_cut = (jnp.diff(marks) > 0) & (knots.lengths > 0)
    return jnp.append(model.diffusion._fixed_start is not None, is_cut)


def _proposed(
    key: jax.Array,
    model: DiffusionModel,
    data: Data,
    skeleton: Skeleton,
    values: jax.Array,
    is_fixed: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Propose the free knots; also return, by knot, the log ratio of what the proposal omits."""
    tilt_key, bridge_key = jax.random.split(key)
    knots, diffusion = skeleton.knots, model.diffusion
    centre = diffusion.lamperti(skeleton.reference.y)
    end_a, end_b = _surrogate.end_tilts(diffusion, centre, *diffusion._linear_drift(centre))
    is_linear = type(diffusion).transform is Diffusion.transform
    is_skew = type(model.link) is Cdf and is_linear and isinstance(data, Events)
    if isinstance(data, Events) and is_skew:
        index = jnp.searchsorted(knots.times, data.clock)
        tilts = skew_tilt(tilt_key, values[index], diffusion.sigma, 0.0)
        a, b = (jnp.zeros_like(values).at[index].add(tilt * data.mask) for tilt in tilts)
    else:
        b = knots.events * derivative(lambda x: _killing.log_own_rate(model, x), centre)
        a = jnp.zeros_like(b)
    moved = tilted(bridge_key, knots.times, values, is_fixed, a + end_a, b + end_b)

    def omitted(x: jax.Array) -> jax.Array:
        first, last = _killing.log_ends(model, x[0], x[-1])
        ends = ((end_a * x - end_b) * x).at[0].add(first).at[-1].add(last)
        if is_skew:
            return ends
        return ends + _killing.exposed(knots.events, _killing.log_own_rate(model, x)) - b * x

    return moved, omitted(moved) - omitted(values)


def _log_bound(knots: Knots, band: Band, events: Points, log_rates: jax.Array) -> jax.Array:
    """Return each segment's share of log c, given log g at the latent events."""
    return (-band.lower * knots.lengths).at[events.segment].add(log_rates, mode="drop")


def sweep(
    key: jax.Array,
    model: DiffusionModel,
    data: Data,
    skeleton: Skeleton,
    size: jax.Array,
    values: jax.Array,
    bridges: Bridges,
) -> tuple[jax.Array, Bridges, RefreshInfo]:
    """Move the path in blocks of about `size` segments."""
    cut_key, knot_key, point_key, event_key, bridge_key, mark_key, test_key = jax.random.split(
        key, 7
    )
    knots, segments = skeleton.knots, skeleton.rates.size
    is_fixed = _partition(cut_key, model, knots, size)
    block = _weights.runs(is_fixed[:-1])
    block_of_knot = jnp.append(0, block)
    moved, log_omitted = _proposed(knot_key, model, data, skeleton, values, is_fixed)
    events = _weights.scattered(event_key, knots, bridges.events, is_fixed[:-1])

    def log_bound(values: jax.Array, bridges: Bridges) -> tuple[Band, jax.Array]:
        band = Band.of(model, skeleton, values, reach_of(bridges.layer))
        log_rates = _killing.log_own_rate(model, bridges.events.values(knots, Lines.of(values)))
        return band, _log_bound(knots, band, bridges.events, log_rates)

    log_current = log_bound(values, bridges)[1]
    uniform = _random.uniform(test_key, (segments,))

    def passes(log_proposed: jax.Array) -> jax.Array:
        total = jnp.zeros(segments).at[block].add(log_proposed - log_current)
        return (uniform < jnp.exp(total.at[block_of_knot].add(log_omitted)))[block]

    # No layer gives a larger c than the widest. A block that fails even so needs no candidates,
    # which keeps a wild proposal from filling their buffer.
    widest = Band.of(model, skeleton, moved, LAYERS[-1])
    highest = _killing.rate_bounds(model, *_weights.span(knots, Lines.of(moved), LAYERS[-1]), None)[
        1
    ]
    is_hopeful = passes(_log_bound(knots, widest, events, jnp.log(events.of(highest))))

    # Beside the points that test the block come those that Theorem 3 keeps in reserve.
    ceiling = jnp.where(
        is_hopeful, widest.upper - widest.lower + skeleton.rates - widest.rates, 0.0
    )
    capacity = _CANDIDATES * bridges.points.segment.size
    points, is_full = _weights.poisson_points(point_key, ceiling * knots.lengths, capacity)
    proposal = _weights.bridges_through(bridge_key, points, events, segments)
    points, (band, log_proposed) = proposal.points, log_bound(moved, proposal)
    lower, upper, rates = (points.of(bound) for bound in band)
    phi = _killing.phi(
        model, points.values(knots, Lines.of(moved)), points.of(knots.exposure), None
    )
    mark = lower + points.of(ceiling) * _random.uniform(mark_key, (capacity,))
    height = jnp.where(mark < upper, rates * (mark - phi) / (upper - phi), rates + mark - upper)
    kept = jnp.where(height < points.of(skeleton.rates), points.segment, segments)
    proposal = proposal._replace(points=points._replace(segment=kept, height=height))

    kills = jnp.where(mark < phi, -jnp.inf, 0.0)
    is_accepted = is_hopeful & passes(log_proposed.at[points.segment].add(kills, mode="drop"))
    is_outside = _killing.exceeds(phi, upper) | _killing.exceeds(lower, phi)
    is_looser = _killing.exceeds(band.upper, widest.upper) | _killing.exceeds(
        widest.lower, band.lower
    )
    is_violation = jnp.any((points.segment < segments) & is_outside) | is_looser.any()
    bridges, info = _weights.renewed(knots, bridges, proposal, is_accepted, is_full, is_violation)
    is_moved = is_accepted[block_of_knot] & ~info.overflow
    return jnp.where(is_moved, moved, values), bridges, info
