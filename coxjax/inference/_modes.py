"""The modes of a posterior, each with Laplace's approximation, from values of its density alone.

The model's own starts are tried. More points are scattered about the first, the guess, out to
several of the prior's standard deviations, and further if none has any density. Climbs start from
the guess and from the best of the points that lie apart. One that comes near a known mode stops
there. Scan and climbs share one compiled copy of the density.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.numerics._arrays import select
from coxjax.numerics._matrices import eigh
from coxjax.numerics._optimise import Density, climb_by_values
from coxjax.numerics._random import normal

REAL_SHARE = 0.05
"""The share of the posterior from which a mode must not be missed."""

_RADII = (0.4, 4.0)  # of the scan, in the prior's standard deviations
_MOST_SCANS = 6
_TOLERANCE = 0.03
_MOST_STEPS = 60
_STEPS_A_CLIMB = 4  # in the budget, after which no further climb starts
_NEAR = 2.0  # standard deviations of a mode


class Modes(NamedTuple):
    """Modes by falling mass; unused rows have a share of 0.

    Attributes
    ----------
    positions, covariances : (modes, d), (modes, d, d)
        Laplace's approximation at each.
    values, shares
        The log density there, and the share of the posterior by that approximation.
    """

    positions: jax.Array
    covariances: jax.Array
    values: jax.Array
    shares: jax.Array

    @property
    def others(self) -> jax.Array:
        """The number of modes with real mass, besides the first."""
        return jnp.sum(self.shares[1:] >= REAL_SHARE)


class _Search(NamedTuple):
    """The scanned points' values, and the climbs' ends with the roots of their curvatures."""

    turn: jax.Array
    scans: jax.Array
    spent: jax.Array
    heights: jax.Array
    distances: jax.Array
    positions: jax.Array
    roots: jax.Array
    values: jax.Array


def find_modes(
    key: jax.Array, density: Density, starts: jax.Array, scale: jax.Array, climbs: int
) -> Modes:
    """Search with at most `climbs` climbs; `scale` is the prior's along each axis."""
    guess, size = starts[0], starts.shape[1]
    radii = np.geomspace(*_RADII, 2 * climbs * (size + 1) - 1)
    number, given = len(starts) + radii.size, (starts - guess[None]) / scale[None]
    given = jnp.where(jnp.isfinite(given), given, 0.0)  # A start may be outside a prior's support.

    def scattered(scans: jax.Array) -> jax.Array:
        draws = normal(jax.random.fold_in(key, scans), (radii.size, size))
        return jnp.concatenate([given, (radii + scans)[:, None] * draws])

    def advance(search: _Search) -> _Search:
        points, slot = scattered(search.scans), search.turn - number
        is_scan = slot < 0
        # Rank by height, but pass over the neighbours of earlier starts and of known modes.
        merit = search.heights - jnp.where(search.distances < size**0.5, 1e12, 0.0)
        is_guess = (slot == 0) & jnp.isfinite(search.heights[0])
        chosen = jnp.where(is_scan, search.turn, jnp.where(is_guess, 0, jnp.argmax(merit)))

        def is_known(position: jax.Array) -> jax.Array:
            white = jnp.einsum("mij,mj->mi", search.roots, position[None] - search.positions)
            return jnp.any(jnp.isfinite(search.values) & (jnp.sum(white**2, axis=1) < _NEAR**2))

        peak, steps = climb_by_values(
            lambda point: density(guess + scale * point),
            points[chosen],
            _TOLERANCE,
            jnp.where(is_scan, 0, _MOST_STEPS),
            is_known,
        )
        stiffness, axes = eigh(peak.curvature)
        # Where the mode is flat or on a wall, the prior's scale stands in.
        root = jnp.sqrt(jnp.maximum(jnp.abs(stiffness), 0.5))[:, None] * axes.T
        ends = jnp.stack([points[chosen], peak.position])
        distances = jnp.linalg.norm(points[:, None] - ends[None], axis=2).min(axis=1)
        climbed = search._replace(
            spent=search.spent + steps,
            heights=search.heights.at[chosen].set(-jnp.inf),
            distances=jnp.minimum(search.distances, distances),
            positions=search.positions.at[slot].set(peak.position),
            roots=search.roots.at[slot].set(root),
            values=search.values.at[slot].set(
                jnp.where(is_known(peak.position), -jnp.inf, peak.value)
            ),
        )
        heights = search.heights.at[chosen].set(peak.value)
        search = select(is_scan, search._replace(heights=heights), climbed)
        is_barren = (slot == -1) & ~jnp.isfinite(heights).any() & (search.scans + 1 < _MOST_SCANS)
        return search._replace(
            turn=jnp.where(is_barren, len(starts), search.turn + 1), scans=search.scans + is_barren
        )

    def goes_on(search: _Search) -> jax.Array:
        has_start = (search.turn < number) | jnp.isfinite(search.heights).any()
        has_budget = (search.spent < _STEPS_A_CLIMB * climbs) | (search.turn <= number + 1)
        return has_start & has_budget & (search.turn < number + climbs)

    zero = jnp.zeros((), int)
    start = _Search(
        zero,
        zero,
        zero,
        jnp.full(number, -jnp.inf, float),
        jnp.full(number, jnp.inf, float),
        jnp.zeros((climbs, size)),
        jnp.tile(jnp.eye(size), (climbs, 1, 1)),
        jnp.full(climbs, -jnp.inf, float),
    )
    end = jax.lax.while_loop(goes_on, advance, start)
    stiffness = jnp.sum(end.roots**2, axis=2)
    masses = end.values - jnp.log(stiffness).sum(axis=1) / 2
    shares = jnp.where(jnp.isfinite(masses).any(), jax.nn.softmax(masses), np.eye(climbs)[0])
    factors = end.roots / stiffness[:, :, None] * scale[None, None]
    covariances = jnp.einsum("mki,mkj->mij", factors, factors)
    modes = Modes(guess[None] + scale[None] * end.positions, covariances, end.values, shares)
    return jax.tree.map(lambda leaf: leaf[jnp.argsort(-shares)], modes)
