"""A renewal process's own time, τ(t) = ∫ exposure × exp(Σ terms), in which the waits are drawn.

The process runs on in a gap, at the last exposure that was not 0. A smooth term is integrated by
Gauss-Legendre quadrature between breaks and even panels, and τ is inverted by Newton's method.
"""

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.data import Events
from coxjax.data._windows import piece_at
from coxjax.numerics._arrays import Numeric, running_total
from coxjax.sequential import _points
from coxjax.terms._absorption import factors
from coxjax.terms._model import TermModel

_NEWTON_STEPS = 6


class OwnTime:
    """The map for a model with its terms fixed, or the identity. Infinity is padding, and stays."""

    def __init__(self, model: TermModel, nodes: int = 6) -> None:
        self._model, self._nodes, self.is_identity = model, nodes, model._frame is None
        if model._frame is not None:
            ends = jnp.asarray(model._frame.edges)[np.array([0, -1])]
            self._cuts = model._cuts(ends, model._panels)
            self._totals = running_total(self._within(self._cuts[:-1], self._cuts[1:]))

    def exposure(self, times: jax.Array) -> jax.Array:
        """Return the exposure at which the process runs."""
        frame = self._model._frame
        if frame is None or frame.exposure is None:
            return jnp.ones(times.shape)
        rows = jnp.asarray(frame.exposure)
        last = jax.lax.cummax(jnp.where(rows > 0, jnp.arange(rows.size), jnp.argmax(rows > 0)))
        return jnp.where(rows.max() > 0, rows[last], 1.0)[frame.row(times)]

    def log_speed(self, times: jax.Array) -> jax.Array:
        """Return the log of τ's slope; 0 in padding."""
        is_real = times < jnp.inf
        times = jnp.where(is_real, times, 0.0)
        return is_real * (jnp.log(self.exposure(times)) + self._model._log_factor_at(times))

    def _within(self, low: jax.Array, high: jax.Array) -> jax.Array:
        places, weights = np.polynomial.legendre.leggauss(self._nodes)
        mean = weights / 2 @ factors(self._model, low, high, places) if self._model.terms else 1.0
        return (high - low) * self.exposure(low) * mean

    def of(self, times: Numeric) -> jax.Array:
        """Return τ."""
        times = jnp.asarray(times)
        if self.is_identity:
            return times
        flat = jnp.where(times < jnp.inf, times, 0.0).ravel()
        piece = piece_at(self._cuts, flat)
        own = self._totals[piece] + self._within(self._cuts[piece], flat)
        return jnp.where(times < jnp.inf, own.reshape(times.shape), jnp.inf)

    def inverse(self, own: jax.Array) -> jax.Array:
        """Return the times at which τ has these values."""
        if self.is_identity:
            return own
        goal = jnp.where(own < jnp.inf, own, 0.0)
        piece = piece_at(self._totals, goal)
        low, high, rest = self._cuts[piece], self._cuts[piece + 1], goal - self._totals[piece]

        def improve(_: int, times: jax.Array) -> jax.Array:
            speed = jnp.exp(self.log_speed(jnp.minimum(times, jnp.nextafter(high, low))))
            return jnp.clip(times - (self._within(low, times) - rest) / speed, low, high)

        times = jnp.interp(goal, self._totals, self._cuts)
        if not self._model._is_stepwise:
            times = jax.lax.fori_loop(0, _NEWTON_STEPS, improve, times)
        return jnp.where(own < jnp.inf, times, jnp.inf)

    def data(self, data: Events) -> Events:
        """Return the data in this time, with no exposure."""
        if self.is_identity:
            return data
        # One call, so that times that are equal stay so.
        times = self.of(
            jnp.concatenate([data.clock, data.gap_clock.ravel(), jnp.atleast_1d(data.duration)])
        )
        clock, gaps = times[: data.clock.size], times[data.clock.size : -1].reshape(-1, 2)
        return data._replace(clock=clock, gap_clock=gaps, duration=times[-1], _steps=None)

    def missing(self, points: jax.Array, data: Events, own: Events) -> jax.Array:
        """Return τ at points in the gaps of `data`, which `own` is in this time."""
        return points if self.is_identity else _carried(points, self.of(points), data, own)

    def restored(self, points: jax.Array, data: Events, own: Events) -> jax.Array:
        """Invert `missing`."""
        return points if self.is_identity else _carried(points, self.inverse(points), own, data)


def _carried(points: jax.Array, moved: jax.Array, source: Events, target: Events) -> jax.Array:
    """Keep points inside their gaps, whatever the rounding."""
    index = _points.gap_index(_points.gaps_of(source), points)
    low, high = jax.lax.stop_gradient(_points.gaps_of(target))[index].T
    return jnp.where(points < jnp.inf, _points.inside(moved, low, high), jnp.inf)
