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

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from coxjax.core import _random
from coxjax.data import Data, Events
from coxjax.diffusion import _killing, _surrogate, _weights
from coxjax.diffusion._knots import Knots
from coxjax.diffusion._links import Cdf
from coxjax.diffusion._mesh import Mesh
from coxjax.diffusion._processes import Diffusion, derivative
from coxjax.diffusion._weights import Bridges, Lines, RefreshInfo
from coxjax.diffusion.bridges._biased import skew_tilt, tilted
from coxjax.diffusion.bridges._layers import LAYERS, reach_of

_CANDIDATES = 3
"""The capacity for candidates, as a multiple of that for Poisson points."""


class Band(NamedTuple):
    """Bounds on φ over each segment's layer, and the rate of the points that count in W."""

    lower: jax.Array
    upper: jax.Array
    rates: jax.Array

    @classmethod
    def of(cls, model: Any, mesh: Mesh, values: jax.Array, reach: Any) -> "Band":
        """Bound φ within `reach` standard units of the line between the knots."""
        lower, upper = _weights.bounds(model, mesh.knots, Lines.of(values), reach)
        return cls(lower, upper, jnp.clip((upper - lower) / 2, 1e-9 * mesh.rates, mesh.rates))


def _partition(key: jax.Array, model: Any, knots: Knots, size: jax.Array) -> jax.Array:
    """Mark the knots to hold fixed: one in `size`, from a random offset."""
    marks = jnp.floor(jnp.arange(knots.times.size) / size + _random.uniform(key, ()))
    is_cut = (jnp.diff(marks) > 0) & (knots.lengths > 0)
    return jnp.append(model.diffusion._fixed_start is not None, is_cut)


def _proposed(
    key: jax.Array, model: Any, data: Data, mesh: Mesh, values: jax.Array, is_fixed: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Propose the free knots; also return, by knot, the log ratio of what the proposal omits."""
    tilt_key, bridge_key = jax.random.split(key)
    knots, diffusion = mesh.knots, model.diffusion
    centre = diffusion.lamperti(mesh.reference.y)
    end_a, end_b = _surrogate.end_tilts(diffusion, centre, *diffusion._linear_drift(centre))
    is_linear = type(diffusion).transform is Diffusion.transform
    is_skew = type(model.link) is Cdf and is_linear and isinstance(data, Events)
    if isinstance(data, Events) and is_skew:
        index = jnp.searchsorted(knots.times, data.clock)
        tilts = skew_tilt(tilt_key, values[index], diffusion.sigma, 0.0)
        a, b = (jnp.zeros_like(values).at[index].add(tilt * data.mask) for tilt in tilts)
    else:
        a, b = 0.0, knots.events * derivative(lambda x: _killing.log_rate(model, x), centre)
    moved = tilted(bridge_key, knots.times, values, is_fixed, a + end_a, b + end_b)

    def omitted(x: jax.Array) -> jax.Array:
        first, last = _killing.log_ends(model, x[0], x[-1])
        ends = ((end_a * x - end_b) * x).at[0].add(first).at[-1].add(last)
        if is_skew:
            return ends
        return ends + _killing.exposed(knots.events, _killing.log_rate(model, x)) - b * x

    return moved, omitted(moved) - omitted(values)


def _log_bound(model: Any, knots: Knots, values: jax.Array, bridges: Bridges, band: Band) -> Any:
    """Return each segment's share of log c."""
    events = bridges.events
    log_rates = _killing.log_rate(model, events.values(knots, Lines.of(values)))
    return (-band.lower * knots.lengths).at[events.segment].add(log_rates, mode="drop")


def sweep(
    key: jax.Array,
    model: Any,
    data: Data,
    mesh: Mesh,
    size: jax.Array,
    values: jax.Array,
    bridges: Bridges,
) -> tuple[jax.Array, Bridges, RefreshInfo]:
    """Move the path in blocks of about `size` segments."""
    cut_key, knot_key, point_key, event_key, bridge_key, mark_key, test_key = jax.random.split(
        key, 7
    )
    knots, segments = mesh.knots, mesh.rates.size
    is_fixed = _partition(cut_key, model, knots, size)
    block = _weights.runs(is_fixed[:-1])
    block_of_knot = jnp.append(0, block)
    moved, log_omitted = _proposed(knot_key, model, data, mesh, values, is_fixed)

    # Beside the points that test the block come those that Theorem 3 keeps in reserve.
    widest = Band.of(model, mesh, moved, LAYERS[-1])
    ceiling = widest.upper - widest.lower + mesh.rates - widest.rates
    capacity = _CANDIDATES * bridges.points.segment.size
    points, is_full = _weights.poisson_points(point_key, ceiling * knots.lengths, capacity)
    events = _weights.scattered(event_key, knots, bridges.events, is_fixed[:-1])[0]
    proposal = _weights.bridges_through(bridge_key, points, events, segments)
    points, band = proposal.points, Band.of(model, mesh, moved, reach_of(proposal.layer))
    lower, upper, rates = (points.of(bound) for bound in band)
    phi = _killing.phi(model, points.values(knots, Lines.of(moved)), points.of(knots.exposure))
    mark = lower + points.of(ceiling) * _random.uniform(mark_key, (capacity,))
    height = jnp.where(mark < upper, rates * (mark - phi) / (upper - phi), rates + mark - upper)
    is_used = points.segment < segments
    kept = jnp.where(height < points.of(mesh.rates), points.segment, segments)
    proposal = proposal._replace(points=points._replace(segment=kept, height=height))

    current = Band.of(model, mesh, values, reach_of(bridges.layer))
    log_ratio = _log_bound(model, knots, moved, proposal, band) - _log_bound(
        model, knots, values, bridges, current
    )
    log_ratio = log_ratio.at[points.segment].add(jnp.where(mark < phi, -jnp.inf, 0.0), mode="drop")
    log_ratio = jnp.zeros(segments).at[block].add(log_ratio).at[block_of_knot].add(log_omitted)
    is_accepted = _random.uniform(test_key, (segments,)) < jnp.exp(log_ratio)
    is_violation = jnp.any(is_used & (_killing.exceeds(phi, upper) | _killing.exceeds(lower, phi)))
    bridges, info = _weights.renewed(
        knots, bridges, proposal, is_accepted[block], is_full, is_violation
    )
    return jnp.where(is_accepted[block_of_knot] & ~info.overflow, moved, values), bridges, info
