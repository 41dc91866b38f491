"""The modes of a posterior, each with Laplace's approximation, from values of its density alone.

The search has two stages, each a scan and some climbs. The first scans the model's own starts and
points scattered out to several of the prior's standard deviations, further if none has any density;
it climbs from the first start, the guess, and from the best points that lie apart. The second takes
the weightiest mode, moves one parameter at a time through its prior's whole range, and climbs from
the peaks of those profiles. That finds the other places of a term that has an unknown location.

A climb that comes near a known mode stops there. All stages share one copy of the density, and run
in NumPy or in JAX.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from scipy.special import logit

from coxjax.numerics._namespace import (
    Array,
    Source,
    branch,
    eigh,
    fold_in,
    namespace,
    normal,
    softmax,
    while_loop,
    with_row,
)
from coxjax.numerics._optimise import Ascent

REAL_SHARE = 0.05
"""The share of the posterior from which a mode must not be missed."""

COARSE, FINE = 12, 256
"""The points in a profile: of a parameter with a smooth effect, and of one that may have any."""

_RADII = (0.4, 4.0)  # of the scatter, in the prior's standard deviations
_MOST_SCATTERS = 6
_TOLERANCE = 0.03  # nats that a further step would gain
_MOST_STEPS = 60
_STEPS_A_CLIMB = 4  # in a stage's budget, after which no further climb starts
_NEAR = 2.0  # standard deviations of a mode
_SCATTER, _PROFILES, _DONE = range(3)

Densities: TypeAlias = Callable[[Array, Array, Array], Array]
"""``densities(points, number, floor)``, which does as `in_turn` with one value for each point."""


class Region(NamedTuple):
    """Where to search: the model's starts ``(n, d)``, and the prior's centre and scale."""

    starts: Array
    centre: Array
    scale: Array


class Modes(NamedTuple):
    """Modes by falling mass; unused rows have a share of 0.

    Attributes
    ----------
    positions, covariances : (modes, d), (modes, d, d)
        Laplace's approximation at each.
    values, shares
        The log density there, and the share of the posterior by that approximation.
    """

    positions: Array
    covariances: Array
    values: Array
    shares: Array

    @classmethod
    def at(cls, position: Array, scale: Array) -> "Modes":
        """Return one supposed mode."""
        xp = namespace(position)
        return cls(position[None], xp.diag(scale**2)[None], xp.zeros(1), xp.ones(1))

    @property
    def others(self) -> Array:
        """The number of modes with real mass, besides the first."""
        return (self.shares[1:] >= REAL_SHARE).sum()


class _Scan(NamedTuple):
    """Points in units of the prior; their heights, once known; their distances from the climbs."""

    stage: Array
    scatters: Array
    points: Array
    heights: Array
    distances: Array
    is_made: Array


class _Search(NamedTuple):
    """The scan and the climb in hand, and the climbs' ends with the roots of their curvatures."""

    scan: _Scan
    ascent: Ascent
    climbs: Array
    spent: Array
    positions: Array
    roots: Array
    values: Array

    def is_known(self, position: Array, value: Array) -> Array:
        """Say whether a point is near a mode that is about as high; a plateau hides no peak."""
        white = (self.roots * (position[None] - self.positions)[:, None]).sum(axis=2)
        return ((self.values > value - 1) & ((white**2).sum(axis=1) < _NEAR**2)).any()

    def log_masses(self) -> Array:
        return self.values - namespace(self.values).log((self.roots**2).sum(axis=2)).sum(axis=1) / 2


@np.errstate(all="ignore")
def find_modes(
    source: Source, densities: Densities, region: Region, resolution: np.ndarray, climbs: int
) -> Modes:
    """Search with at most `climbs` climbs in a stage, and `resolution` points along each axis."""
    xp, (starts, centre, scale) = namespace(region.starts), region
    size = centre.size
    if not size:
        return Modes.at(centre, scale)
    given = (starts - centre[None]) / scale[None]
    given = xp.where(xp.isfinite(given), given, 0.0)  # A start may be outside a prior's support.
    radii = np.geomspace(*_RADII, 2 * climbs * (size + 1) - 1)
    anywhere = np.ones(resolution[resolution > COARSE].sum())
    # These are even quantiles of a uniform prior, and reach further than those of a normal one.
    places = np.concatenate([logit((np.arange(n) + 0.5) / n) / 2**0.5 for n in resolution])
    axes = np.repeat(np.arange(size), resolution)
    numbers = len(given) + radii.size + anywhere.size, places.size, (size + 1) * (size + 2) // 2
    room = max(numbers)

    def padded(rows: Array, value: float = 0.0) -> Array:
        return xp.concatenate([rows, xp.full((room - len(rows), *rows.shape[1:]), value, float)])

    def scan_of(stage: int, scatters: Array, points: Array) -> _Scan:
        unknown, no = xp.full(room, xp.inf, float), xp.asarray(False)
        return _Scan(xp.full((), stage, int), scatters, padded(points), -unknown, unknown, no)

    def scattered(scatters: Array) -> _Scan:
        draws = normal(fold_in(source, scatters), (radii.size + anywhere.size, size))
        near = given[:1] + (radii + scatters)[:, None] * draws[: radii.size]
        return scan_of(_SCATTER, scatters + 1, xp.concatenate([given, near, draws[radii.size :]]))

    def profiled(search: _Search) -> _Scan:
        mode = search.positions[xp.argmax(search.log_masses())]
        points = xp.where(axes[:, None] == np.arange(size)[None], places[:, None], mode[None])
        return scan_of(_PROFILES, search.scan.scatters, points)

    def peaks(scan: _Scan, values: Array, search: _Search) -> Array:
        """Keep the values that top their neighbours in a profile, unless the mode lies between."""
        values, best = values[: places.size], xp.argmax(search.log_masses())
        is_joined = np.diff(axes) == 0
        own, top = search.positions[best][axes], search.values[best]
        has_mode = (places[:-1] <= own[1:]) & (own[1:] < places[1:])
        earlier = xp.where(is_joined, xp.where(has_mode, top, values[:-1]), -xp.inf)
        later = xp.where(is_joined, xp.where(has_mode, top, values[1:]), -xp.inf)
        earlier = xp.where(
            np.append(True, ~is_joined) & (own < places), top, xp.append(-xp.inf, earlier)
        )
        later = xp.where(
            np.append(~is_joined, True) & (own >= places), top, xp.append(later, -xp.inf)
        )
        return padded(xp.where(values > xp.maximum(earlier, later), values, -xp.inf), -xp.inf)

    def scanned(search: _Search, values: Array) -> _Search:
        scan, zero = search.scan, 0 * search.spent
        heights = xp.where(scan.stage == _SCATTER, values, peaks(scan, values, search))
        scan = scan._replace(heights=heights, is_made=xp.asarray(True))
        return following(search._replace(scan=scan, climbs=zero, spent=zero))

    def climbed(search: _Search, values: Array) -> _Search:
        ascent = search.ascent.after_values(values[: numbers[2]])
        search, peak = search._replace(ascent=ascent, spent=search.spent + 1), ascent.peak
        is_known = search.is_known(peak.position, peak.value)

        def ended() -> _Search:
            stiffness, directions = eigh(peak.curvature)
            # Where the mode is flat or on a wall, the prior's scale stands in.
            root = xp.sqrt(xp.maximum(xp.abs(stiffness), 0.5))[:, None] * directions.T
            slot, value = search.scan.stage * climbs + search.climbs - 1, peak.value
            return following(
                search._replace(
                    scan=near_to(search.scan, peak.position),
                    positions=with_row(search.positions, slot, peak.position),
                    roots=with_row(search.roots, slot, root),
                    values=with_row(search.values, slot, xp.where(is_known, -xp.inf, value)),
                )
            )

        goes_on = (ascent.promise > _TOLERANCE) & (ascent.steps <= _MOST_STEPS) & ~is_known
        return branch(goes_on, lambda: search, ended)

    def near_to(scan: _Scan, position: Array) -> _Scan:
        distances = xp.linalg.norm(scan.points - position[None], axis=1)
        return scan._replace(distances=xp.minimum(scan.distances, distances))

    def following(search: _Search) -> _Search:
        """Start the next climb, or else the next scan."""
        scan, is_first = search.scan, search.scan.stage == _SCATTER
        # Rank by height, but pass over the neighbours of earlier starts and of known modes.
        merit = scan.heights - xp.where(is_first & (scan.distances < size**0.5), 1e12, 0.0)
        is_guess = is_first & (scan.heights[0] > -xp.inf)
        chosen = xp.where(is_guess, 0, xp.argmax(merit))
        has_budget = (search.spent < _STEPS_A_CLIMB * climbs) | (search.climbs < 2) | ~is_first

        def climb() -> _Search:
            rest = scan._replace(heights=with_row(scan.heights, chosen, -xp.inf))
            ascent = Ascent.at_rest(scan.points[chosen], 25.0, 1.0)
            rest = near_to(rest, scan.points[chosen])
            return search._replace(scan=rest, ascent=ascent, climbs=search.climbs + 1)

        def scan_again() -> _Search:
            has_mode = (search.values > -xp.inf).any()
            new = branch(has_mode, lambda: profiled(search), lambda: scattered(scan.scatters))
            is_done = ~is_first | (~has_mode & (scan.scatters >= _MOST_SCATTERS))
            return search._replace(scan=new._replace(stage=xp.where(is_done, _DONE, new.stage)))

        has_start = (scan.heights > -xp.inf).any() & (search.climbs < climbs)
        return branch(has_start & has_budget, climb, scan_again)

    def advance(search: _Search) -> _Search:
        scan, ascent = search.scan, search.ascent
        points = xp.where(scan.is_made, padded(ascent.stencil()), scan.points)
        number = xp.asarray(numbers)[xp.where(scan.is_made, 2, scan.stage)]
        floor = xp.where(scan.is_made, ascent.peak.value, xp.nan)
        values = densities(centre[None] + scale[None] * points, number, floor)
        return branch(
            scan.is_made, lambda: climbed(search, values), lambda: scanned(search, values)
        )

    zero, slots = xp.zeros((), int), 2 * climbs
    start = _Search(
        scattered(zero),
        Ascent.at_rest(given[0], 25.0, 1.0),
        climbs=zero,
        spent=zero,
        positions=xp.tile(given[:1], (slots, 1)),
        roots=xp.tile(xp.eye(size), (slots, 1, 1)),
        values=xp.full(slots, -xp.inf, float),
    )
    end = while_loop(lambda search: search.scan.stage < _DONE, advance, start)
    masses = end.log_masses()
    shares = xp.where(xp.isfinite(masses).any(), softmax(masses), np.eye(slots)[0])
    factors = end.roots / (end.roots**2).sum(axis=2)[:, :, None] * scale[None, None]
    positions = centre[None] + scale[None] * end.positions
    modes = Modes(positions, factors.mT @ factors, end.values, shares)
    return jax.tree.map(lambda leaf: leaf[xp.argsort(-shares)], modes)
