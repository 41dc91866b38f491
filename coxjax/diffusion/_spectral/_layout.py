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

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.diffusion import _killing
from coxjax.diffusion._spectral._extremes import Extremes
from coxjax.diffusion._spectral._grid import Grid
from coxjax.diffusion._spectral._start import start_range

DEPTHS = 5.0 * 1.15 ** np.arange(18)

_PROBES = 81
_MOST_ZOOMS = 6
_USUAL_DEPTH = 18.0
_ONE_SIDED = 1.4  # An end of the window is one instant, and seldom the most extreme.
_HUGE = 1e60
_CENTRES = np.array([0.1, 0.3, 0.5, 0.7, 0.85])
_WIDTHS = np.array([2.0, 0.5, 0.25, 0.12, 0.05, 0.015, 0.003])


class Survey(NamedTuple):
    """Along sorted probe states: S; S while observed; ω of the drift; ω with the data; g."""

    x: jax.Array
    action: jax.Array
    observed_action: jax.Array
    drift_frequency: jax.Array
    frequency: jax.Array
    rate: jax.Array

    def ends(self, depths: Any, margin: int = 1) -> tuple[jax.Array, jax.Array]:
        """Return the indices of the probes just outside S ≤ each depth."""
        is_inside = self.action[None, :] <= depths[:, None]
        index = np.arange(_PROBES)[None, :]
        first = jnp.where(is_inside, index, _PROBES - 1).min(axis=1) - margin
        last = jnp.where(is_inside, index, 0).max(axis=1) + margin
        return jnp.maximum(first, 0), jnp.minimum(last, _PROBES - 1)

    def needs(self, depths: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Return for each depth the range, and the square of the wavenumber at each probe."""
        first, last = self.ends(depths)
        index, depth = np.arange(_PROBES)[None, :], depths[:, None]
        squares = jnp.maximum(
            self.frequency[None, :] * (depth - self.observed_action[None, :]),
            self.drift_frequency[None, :] * jnp.maximum(depth - self.action[None, :], 0.2 * depth),
        )
        is_inside = (index > first[:, None]) & (index < last[:, None])
        return self.x[first], self.x[last], jnp.where(is_inside, squares, 0.0)

    def highest(self, values: jax.Array, depth: float) -> jax.Array:
        """Return the highest of `values` where the path may be found while observed."""
        is_near = jnp.maximum(self.action, self.observed_action) <= depth
        return jnp.where(is_near, values, 0.0).max()


class Layout(NamedTuple):
    """A map of the states, and for each of `DEPTHS` the range and the number of states needed."""

    survey: Survey
    centre: jax.Array
    width: jax.Array
    low: jax.Array
    high: jax.Array
    sizes: jax.Array

    @classmethod
    def of(cls, model: Any, extremes: Extremes) -> "Layout":
        """Lay out the states for a model with every parameter fixed."""
        survey = _zoomed_survey(*jax.lax.stop_gradient((model, extremes)))
        (low,), (high,), squares = survey.needs(np.array([_USUAL_DEPTH]))
        centres = jnp.append(low + (high - low) * _CENTRES, jnp.clip(0.0, low, high))
        centres = jnp.repeat(centres, _WIDTHS.size)
        widths = (high - low) * np.tile(_WIDTHS, _CENTRES.size + 1)
        best = jnp.argmin(_sizes(survey.x, low, high, squares, centres, widths, _USUAL_DEPTH))
        centre, width = centres[best], widths[best]
        low, high, squares = survey.needs(DEPTHS)
        sizes = _sizes(survey.x, low, high, squares, centre[None], width[None], DEPTHS)
        return cls(survey, centre, width, low, high, sizes)

    def grid(self, size: int) -> tuple[Grid, jax.Array]:
        """Return the grid of `size` states, and its depth."""
        level = jnp.where(self.sizes <= size, np.arange(DEPTHS.size), 0).max()
        grid = Grid.between(self.low[level], self.high[level], self.centre, self.width, size)
        return grid, jnp.asarray(DEPTHS)[level]


def _sizes(
    x: jax.Array, low: Any, high: Any, squares: Any, centre: Any, width: Any, depth: Any
) -> jax.Array:
    """Return the number of states that each map needs; the map itself must be resolved too."""
    length = jnp.arcsinh((high - centre) / width) - jnp.arcsinh((low - centre) / width)
    stretch = width[:, None] ** 2 + (x[None, :] - centre[:, None]) ** 2
    return length * (jnp.sqrt((squares * stretch).max(axis=1) + (depth / 2.5) ** 2) / np.pi)


def _zoomed_survey(model: Any, extremes: Extremes) -> Survey:
    """Survey sixteen orders of magnitude, then close in until the range fills the probes."""
    shares = np.linspace(0, 1, _PROBES)

    def zoom(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        x, _, _, index = carry
        survey = _survey(model, extremes, x)
        (first,), (last,) = survey.ends(DEPTHS[-1:], margin=2)
        low, high = x[first], x[last]
        # A drift's fine detail is usually at 0, so the probes stay dense there.
        detail = 4 / jnp.sqrt(survey.drift_frequency[jnp.argmin(jnp.abs(x))])
        width = jnp.clip(2 ** jnp.round(jnp.log2(detail)), 1e-4 * (high - low), high - low)
        ends = jnp.arcsinh(jnp.stack([low, high]) / width)
        x = width * jnp.sinh(ends[0] + (ends[1] - ends[0]) * shares)
        return x, survey, (index == 0) | (last - first < _PROBES // 3), index + 1

    x = jnp.sqrt(extremes.duration) * (1e-5 * np.sinh(40 * shares - 20))
    return jax.lax.while_loop(
        lambda carry: carry[2] & (carry[3] < _MOST_ZOOMS), zoom, (x, Survey(*[x] * 6), True, 0)
    )[1]


def _survey(model: Any, data: Extremes, x: jax.Array) -> Survey:
    diffusion, ones = model.diffusion, jnp.ones_like(x)
    potential = diffusion.potential(x)
    drift, drift_slope = jax.jvp(diffusion.drift, (x,), (ones,))
    log_rate, slope = jax.jvp(lambda x: _killing.log_rate(model, x), (x,), (ones,))
    rate = jnp.exp(jnp.minimum(log_rate, 200.0))
    before, after = (
        np.maximum(np.arange(x.size) - 1, 0),
        np.minimum(np.arange(x.size) + 1, x.size - 1),
    )

    def derivative(values: jax.Array) -> jax.Array:
        return (values[after] - values[before]) / (x[after] - x[before])

    stiffness = jnp.abs(derivative(drift * drift_slope))
    stiffness += jnp.abs(derivative(derivative(drift_slope))) / 2
    bend = jnp.abs(derivative(slope)) * jnp.minimum(rate / (data.rate + 1e-300), 1.0)
    information = rate * slope**2 + data.rate * bend
    memory = jnp.minimum(2 / jnp.sqrt(stiffness + data.exposure * information), data.duration)
    pulls = data.exposure * slope[None, :] * (rate[None, :] - jnp.stack(data.rates(memory)))
    forces = drift * drift_slope + pulls.min(axis=0), drift * drift_slope + pulls.max(axis=0)

    log_start = diffusion._log_start(x)
    start = start_range(diffusion, x, log_start)
    horizon = _horizon(model, data, x, potential, log_rate, start.low, start.high)
    is_reached = horizon <= jnp.maximum(DEPTHS[-1], horizon.min())
    # Both directions at once: the second row runs from the top down, with x mirrored.
    one_sided, bridged = jax.vmap(_outward, (0, 0, 0, 0, 0, None))(
        jnp.stack([x, -x[::-1]]),
        jnp.stack([forces[0], -forces[1][::-1]]),
        jnp.stack([potential, potential[::-1]]),
        jnp.stack([is_reached, is_reached[::-1]]),
        jnp.stack([start.inner_low, -start.inner_high]),
        data.gap,
    )
    one_sided, bridged = (jnp.maximum(rows[0], rows[1, ::-1]) for rows in (one_sided, bridged))

    at_ends = jnp.stack([one_sided - potential, one_sided + potential - log_start])
    at_ends = jnp.where(jnp.isfinite(at_ends) & is_reached[None, :], at_ends, jnp.inf)
    at_ends -= jnp.minimum(at_ends.min(axis=1, keepdims=True), _HUGE)
    at_ends = _ONE_SIDED * (at_ends[0] if diffusion._fixed_start is not None else at_ends.min(0))
    action = jnp.minimum(bridged, at_ends)

    # A path that Brownian motion alone confines must be resolved on that scale.
    is_confined = jnp.any((horizon > _USUAL_DEPTH / 2) & (action < _USUAL_DEPTH / 2))
    least = jnp.where(is_confined, 2 / data.duration, 0.0)
    if start.is_sampled:
        curvature = jnp.abs(derivative(derivative(log_start - potential)))
        least = jnp.maximum(least, jnp.where(log_start > log_start.max() - 12, curvature, 0.0))
    return Survey(
        x,
        _tamed(jnp.maximum(action, horizon)),
        _tamed(jnp.minimum(2 * one_sided, at_ends)),
        _tamed(jnp.maximum(jnp.sqrt(stiffness), least)),
        _tamed(jnp.sqrt(stiffness + data.most_exposure * information) + 0.7 * bend),
        rate,
    )


def _outward(
    x: jax.Array, force: jax.Array, potential: jax.Array, is_reached: Any, start: Any, gap: Any
) -> tuple[jax.Array, jax.Array]:
    """Return ∫√(2W) upward from the core or from `start`, and S with the longest gap."""
    index = np.arange(x.size)
    force = _tamed(force)
    last = jnp.where((force <= 0) & is_reached, index, jnp.argmax(is_reached)).max()
    areas = jnp.where(index[1:] > last, jnp.diff(x) / 2, 0.0)

    def integral(values: jax.Array) -> jax.Array:
        return np.tri(x.size, x.size - 1, -1) @ jnp.maximum(areas * (values[1:] + values[:-1]), 0)

    action = integral(jnp.sqrt(2 * integral(force)))
    last = jnp.maximum(last, jnp.minimum(jnp.sum(x < start), x.size - 1))
    action = jnp.maximum(action - action[last], 0.0)
    # In a gap the variance of a bridge adds to the posterior's, until the drift takes over.
    bridged = 1 / (0.5 / action + gap / (2 * (x - x[last]) ** 2))
    drifting = 2 * jnp.minimum(action, potential[last] - potential)
    return action, jnp.where(index > last, jnp.maximum(bridged, drifting), 0.0)


def _horizon(
    model: Any, data: Extremes, x: Any, potential: Any, log_rate: Any, low: Any, high: Any
) -> jax.Array:
    """Return the action of reaching x from the start's range, less all that drift and data repay."""
    origin = jnp.clip(x, low, high)
    log_origin = _killing.log_rate(model, origin)
    events = data.total + data.exposure * data.duration * jnp.exp(log_origin)
    gain = jnp.maximum(potential - model.diffusion.potential(origin), 0.0)
    gain += jnp.minimum(events * jnp.abs(log_rate - log_origin) / 2, 4 * events)
    return _tamed(jnp.where(x == origin, 0.0, (x - origin) ** 2 / (2 * data.duration) - gain))


def _tamed(values: jax.Array) -> jax.Array:
    """Far probes overflow; treat them as far."""
    return jnp.where(values < _HUGE, jnp.maximum(values, -_HUGE), _HUGE)
