"""Where to put the states, for given parameters and data.

If events came at a steady rate r, the posterior of X would be the square of the ground state in the
potential W = α²/2 + g - r log g. So the path stays in a *core* between the minima of W for the
data's lowest and highest local rates, and is found beyond it with a probability of about exp(-S),
where S = 2∫√(2W) is the action from the core. Gaps, the start and the two ends lower S; the reach
of Brownian motion in the window raises it. Where W has curvature ω², functions of the state hold
wavenumbers up to √(cω), to an error of exp(-c).

The layout takes the largest *depth* c for which the states at hand cover S ≤ c at that resolution.
A larger basis is thus both wider and finer, which is what makes it a check on a smaller one. All
this is a guide, and no bound: the error is measured afterwards. Every choice is among fixed
candidates, so the grid is locally constant in the parameters and has no part in derivatives.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.diffusion import _killing
from coxjax.diffusion._base import DiffusionModel
from coxjax.diffusion.spectral._extremes import Extremes
from coxjax.diffusion.spectral._grid import Grid, asinh, sinh
from coxjax.diffusion.spectral._start import bulk, is_sampled
from coxjax.numerics._arrays import Numeric
from coxjax.numerics._reductions import maxima

DEPTHS = 18.0 * 1.16 ** np.arange(-7, 9)

_USUAL = 7  # the index of the depth for which the map is chosen
_PROBES = 64
_MOST_ZOOMS = 6
_ONE_SIDED = 1.4  # An end of the window is one instant, and seldom the most extreme.
_HUGE = 1e60
# Candidate maps, as shares of the range; a centre of NaN stands for the state 0.
_CENTRES, _WIDTHS = np.array(
    [(0.5, 2.0)]
    + [(centre, width) for centre in (0.2, 0.5, 0.8) for width in (0.5, 0.25, 0.12)]
    + [(np.nan, width) for width in (0.25, 0.12, 0.05, 0.02, 0.005, 0.001)]
    + [(0.93, 0.08), (0.97, 0.03), (0.99, 0.01)]
).T
_WALL = 40.0
"""A link that rises by this many nats is a wall at the top; only then do the last maps serve."""


class Survey(NamedTuple):
    """At sorted probes: x; its spacing; S; S while observed; ω of the drift; ω with data; g.

    `surprise` is roughly the action of a sudden climb from the mean rate to the top of the core.
    """

    x: jax.Array
    spacing: jax.Array
    action: jax.Array
    observed_action: jax.Array
    drift_frequency: jax.Array
    frequency: jax.Array
    rate: jax.Array
    surprise: jax.Array

    def squared_wavenumbers(self, depth: Numeric) -> jax.Array:
        """Return k² at each probe, 0 outside the range; `depth` is a number or a column."""
        row = jax.tree.map(lambda values: values[None], self)
        squares = jnp.maximum(
            row.frequency
            * jnp.maximum(depth - row.observed_action, 0.0)
            * (1 + self.surprise / depth),
            row.drift_frequency * jnp.maximum(depth - row.action, 0.2 * depth),
        )
        return jnp.where(row.action <= depth, squares, 0.0)

    def highest(self, values: jax.Array, depth: float) -> jax.Array:
        """Return the highest of `values` where the path may be found while observed."""
        is_near = jnp.maximum(self.action, self.observed_action) <= depth
        return jnp.maximum(*maxima(values, 0.0, where=is_near))


class Layout(NamedTuple):
    """A map of the states, and for each of `DEPTHS` the range and the number of states needed."""

    survey: Survey
    centre: jax.Array
    width: jax.Array
    low: jax.Array
    high: jax.Array
    sizes: jax.Array

    @classmethod
    def of(cls, model: DiffusionModel, extremes: Extremes) -> "Layout":
        """Lay out the states for a model with every parameter fixed."""
        survey = _zoomed_survey(*jax.lax.stop_gradient((model, extremes)))
        x, margin = survey.x[None, :], 0.6 * survey.spacing[None, :]
        below, high = maxima(margin - x, x + margin, where=survey.action[None] <= DEPTHS[:, None])
        low = -below

        def sizes(level: slice, centre: jax.Array, width: jax.Array) -> jax.Array:
            stretch = width[:, None] ** 2 + (x - centre[:, None]) ** 2
            depth = DEPTHS[level]
            # The map has detail of its own, which sets a least density of states.
            squares = maxima(
                survey.squared_wavenumbers(depth[:, None]) * stretch, (depth[:, None] / 2.5) ** 2
            )
            length = asinh((high[level] - centre) / width) - asinh((low[level] - centre) / width)
            return length * jnp.sqrt(jnp.maximum(*squares)) / np.pi

        length, zero = high[_USUAL] - low[_USUAL], jnp.clip(0.0, low[_USUAL], high[_USUAL])
        centres = jnp.where(
            np.isnan(_CENTRES), zero, low[_USUAL] + length * np.nan_to_num(_CENTRES)
        )
        ends = _killing.log_own_rate(
            jax.lax.stop_gradient(model), jnp.stack([low[_USUAL], high[_USUAL]])
        )
        is_wall = (ends[1] - ends[0] > _WALL) & (survey.surprise == 0)
        needs = sizes(slice(_USUAL, _USUAL + 1), centres, length * _WIDTHS)
        best = jnp.argmin(jnp.where(is_wall | ~(_CENTRES > 0.9), needs, jnp.inf))
        centre, width = maxima(centres, length * _WIDTHS, where=np.arange(_WIDTHS.size) == best)
        return cls(survey, centre, width, low, high, sizes(slice(None), centre[None], width[None]))

    def grid(self, size: int) -> tuple[Grid, jax.Array]:
        """Return the grid of `size` states, and its depth."""
        fits = (self.sizes <= size) | (np.arange(DEPTHS.size) == 0)
        below, high, depth = maxima(-self.low, self.high, DEPTHS, where=fits)
        return Grid.between(-below, high, self.centre, self.width, size), depth


def _zoomed_survey(model: DiffusionModel, extremes: Extremes) -> Survey:
    """Survey many orders of magnitude, then close in until the range fills the probes."""
    index = np.arange(_PROBES)
    slope = _expansion(lambda x: _killing.log_own_rate(model, x), jnp.zeros(1))[1]

    def zoom(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        (width, first, last), _, _, turn = carry
        step = (last - first) / (_PROBES - 1)
        x = width * sinh(first + step * index)
        survey = _survey(model, extremes, x, step * jnp.sqrt(width**2 + x**2))
        # The detail of a drift or a steep link is usually near 0, so the probes stay dense there.
        at_zero = jnp.where(jnp.abs(x) <= survey.spacing, survey.drift_frequency, 0.0)
        at_zero = jnp.fmax(at_zero, slope**2)
        lowest, highest, detail = maxima(-index, index, at_zero, where=survey.action <= DEPTHS[-1])
        ends = width * sinh(first + step * jnp.stack([-lowest - 1.5, highest + 1.5]))
        length = ends[1] - ends[0]
        width = length * jnp.exp(jnp.clip(jnp.round(jnp.log(4 / jnp.sqrt(detail) / length)), -9, 0))
        goes_on = (turn == 0) | (highest + lowest < _PROBES // 3)
        return (width, *asinh(ends / width)), survey, goes_on, turn + 1

    probes = 1e-4 * jnp.sqrt(extremes.duration), jnp.asarray(-18.0), jnp.asarray(18.0)
    return jax.lax.while_loop(
        lambda carry: carry[2] & (carry[3] < _MOST_ZOOMS),
        zoom,
        (probes, Survey._make([jnp.zeros(_PROBES)] * 7 + [jnp.zeros(())]), True, 0),
    )[1]


def _expansion(
    function: Callable[[jax.Array], jax.Array], x: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return a function that acts on each entry alone, and its first two derivatives."""
    ones = jnp.ones_like(x)
    (value, slope), (_, bend) = jax.jvp(lambda x: jax.jvp(function, (x,), (ones,)), (x,), (ones,))
    return value, slope, bend


def _survey(model: DiffusionModel, data: Extremes, x: jax.Array, spacing: jax.Array) -> Survey:
    diffusion = model.diffusion
    potential, drift, drift_slope = _expansion(diffusion.potential, x)
    log_rate, slope, bend = _expansion(lambda x: _killing.log_own_rate(model, x), x)
    rate = jnp.exp(jnp.minimum(log_rate, 200.0))
    stiffness = jnp.maximum(jnp.abs(_expansion(diffusion.energy, x)[2]), drift_slope**2)
    bend = jnp.abs(bend) * jnp.minimum(rate / (data.rate + 1e-300), 1.0)
    information = rate * slope**2 + data.rate * bend
    # Far below the mean rate, the time that matters is that of the fall and the return.
    fall = jnp.maximum(jnp.log(data.rate + 1e-300) - log_rate, 0.0)
    haste = jnp.fmax(information, data.rate * slope**2 / (60 + 4 * fall))
    memory = jnp.minimum(2 / jnp.sqrt(stiffness + data.exposure * haste), data.duration)
    pulls = [data.exposure * slope * (rate - local) for local in data.rates(memory)]
    # The weakest force that holds the path down, and the weakest that holds it up.
    down = _tamed(drift * drift_slope + jnp.minimum(*pulls))
    up = _tamed(-drift * drift_slope - jnp.maximum(*pulls))

    horizon = jnp.zeros_like(x)
    inner: tuple[Numeric, Numeric] = -jnp.inf, jnp.inf
    if not is_sampled(diffusion):
        horizon, inner = _horizon(model, data, x, spacing), bulk(diffusion, 2.0)
    is_reached = horizon <= DEPTHS[-1]
    core = jnp.where(down <= 0, x, -jnp.inf), jnp.where(up <= 0, -x, -jnp.inf)
    top, bottom, highest, lowest = maxima(*core, x, -x, where=is_reached)
    top, bottom = jnp.maximum(top, -lowest), -jnp.maximum(bottom, -highest)

    # Integrals outward from the core, in both directions, by the midpoint rule.
    sides = np.tri(_PROBES) - np.eye(_PROBES) / 2

    def outward(above: jax.Array, below: jax.Array) -> jax.Array:
        return (above * spacing) @ sides.T.copy() + (below * spacing) @ sides

    height = outward(jnp.where(x > top, down, 0.0), jnp.where(x < bottom, up, 0.0))
    momentum = jnp.sqrt(2 * jnp.maximum(height, 0.0))
    # The path must be where it starts, so the action counts from there if that is farther out.
    top, bottom = jnp.maximum(top, inner[0] + spacing), jnp.minimum(bottom, inner[1] - spacing)
    action = outward(jnp.where(x > top, momentum, 0.0), jnp.where(x < bottom, momentum, 0.0))
    # In a gap the variance of a bridge adds to the posterior's, until the drift takes over.
    edge = jnp.clip(x, jnp.minimum(bottom, top), top)
    bridged = 1 / (0.5 / action + data.gap / (2 * (x - edge) ** 2 + 1e-300))
    bridged = jnp.maximum(bridged, 2 * jnp.minimum(action, diffusion.potential(edge) - potential))

    log_start, _, start_bend = _expansion(diffusion._log_start, x)
    ends = [_tamed(action - potential), _tamed(action + potential - log_start)]
    frequency = _tamed(jnp.sqrt(stiffness + data.most_exposure * information) + 0.7 * bend)
    climb = data.exposure * (rate - data.rate * (1 + log_rate - jnp.log(data.rate + 1e-300)))
    climb = jnp.where((x == edge) & (rate > data.rate), _tamed(climb / frequency), 0.0)
    *peaks, surprise = maxima(-ends[0], -ends[1], climb, where=is_reached)
    at_end, at_start = (
        jnp.where(e < _HUGE, e + p, _HUGE) for e, p in zip(ends, peaks, strict=True)
    )
    at_ends = _ONE_SIDED * (
        jnp.minimum(at_end, at_start) if diffusion._fixed_start is None else at_end
    )
    either = jnp.minimum(bridged, at_ends)
    if is_sampled(diffusion):
        least = jnp.where(at_start < 12, jnp.abs(start_bend - drift_slope), 0.0)
    else:
        # A path that Brownian motion alone confines must be resolved on that scale.
        least = jnp.where(jnp.any((horizon > 9) & (either < 9)), 2 / data.duration, 0.0)
    return Survey(
        x,
        spacing,
        _tamed(jnp.maximum(either, horizon)),
        _tamed(jnp.minimum(2 * action, at_ends)),
        _tamed(jnp.maximum(jnp.sqrt(stiffness), least)),
        frequency,
        rate,
        jnp.clip(2 * surprise - 6, 0.0, 30.0),
    )


def _horizon(model: DiffusionModel, data: Extremes, x: jax.Array, spacing: jax.Array) -> jax.Array:
    """Return the action of reaching x from the start, less all that drift and data could repay."""
    diffusion = model.diffusion
    origin = jnp.clip(x, *bulk(diffusion, 8.0))
    log_origin = _killing.log_own_rate(model, origin)
    events = data.total + data.exposure * data.duration * jnp.exp(log_origin)
    gain = jnp.maximum(diffusion.potential(x) - diffusion.potential(origin), 0.0)
    gain += events * jnp.minimum(jnp.abs(_killing.log_own_rate(model, x) - log_origin) / 2, 4.0)
    action = (x - origin) ** 2 / (2 * data.duration) - gain
    return _tamed(jnp.where(jnp.abs(x - origin) <= spacing, 0.0, action))


def _tamed(values: jax.Array) -> jax.Array:
    """Far probes overflow; treat them as far."""
    return jnp.where(values < _HUGE, jnp.maximum(values, -_HUGE), _HUGE)
