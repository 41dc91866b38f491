"""Exact draws of the latent jumps, and of events given them.

Given the data, the jumps are of two kinds. One whose first event is at tᵢ has a density
proportional to α on [0, tᵢ]; `_recursion` draws which events those are. The jumps with no event are
a Poisson process of intensity α. Both, like the jumps of a simulation, come by inversion. Given the
jumps, the integrated intensity is piecewise linear, and is inverted directly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from coxjax.data import Data, Events
from coxjax.numerics._arrays import Numeric, interior
from coxjax.numerics._random import arrivals, as_splitmix, uniform
from coxjax.poisson_driven._drivers import Driver
from coxjax.poisson_driven._integrals import Measure
from coxjax.poisson_driven._quadrature import cut, searched
from coxjax.poisson_driven._recursion import draw_first_events


class JumpPath(NamedTuple):
    """One draw of the latent process.

    Attributes
    ----------
    jumps : (capacity,)
        Its jump times on the clock, sorted, then padded with inf.
    end : ()
        The time up to which it is known.
    is_valid : ()
        Whether the driver is nowhere negative in the window.
    is_floored : ()
        Whether the driver went negative after the window, and was taken as 0 there.
    """

    jumps: jax.Array
    end: jax.Array
    is_valid: jax.Array
    is_floored: jax.Array

    def height(self, times: jax.Array) -> jax.Array:
        """Return Y at `times`; NaN beyond the path's reach."""
        number = jnp.searchsorted(self.jumps, times, side="right")
        return jnp.where((times >= 0) & (times <= self.end), number, jnp.nan)

    def area(self, times: jax.Array) -> jax.Array:
        """Return the integral of Y from 0 to `times`."""
        sums = jnp.append(0.0, jnp.cumsum(self.jumps))
        return self.height(times) * times - sums[jnp.searchsorted(self.jumps, times, side="right")]


def _on_window(jumps: jax.Array, driver: Driver, duration: Numeric) -> JumpPath:
    end = jnp.asarray(duration, dtype=jnp.float64)
    return JumpPath(jnp.sort(jumps), end, driver._is_nonnegative(duration), jnp.asarray(False))


def posterior_path(
    key: jax.Array,
    driver: Driver,
    baseline: Numeric,
    weight: Numeric,
    data: Data,
    events: tuple[Numeric, Numeric],
    cap: int,
    room: int,
) -> tuple[JumpPath, jax.Array]:
    """Draw at most `room` jumps given the events' times and number; flag an overflow."""
    first_key, place_key, silent_key = jax.random.split(as_splitmix(key), 3)
    measure = Measure.of(driver, weight, data)
    logs = measure.log_integral(jnp.append(events[0], data.duration))
    is_first, overflow = draw_first_events(
        first_key, logs, baseline, weight, cap, jnp.asarray(events[1])
    )
    heard = logs[jnp.nonzero(is_first, size=room + 1)[0]] + jnp.log(uniform(place_key, (room + 1,)))
    rank = jnp.arange(room + 1) - is_first.sum()
    targets = jnp.where(rank < 0, heard, jnp.log(arrivals(silent_key, room + 1))[rank])
    is_jump = (rank < 0) | (targets < measure.log_total)
    jumps = measure.invert(targets[:-1], is_jump[:-1])
    return _on_window(jumps, driver, data.duration), overflow | is_jump[-1]


def _poisson(key: jax.Array, measure: Measure, room: int) -> tuple[jax.Array, jax.Array]:
    targets = jnp.log(arrivals(key, room + 1))
    is_jump = targets < measure.log_total
    return measure.invert(targets[:-1], is_jump[:-1]), is_jump[-1]


def prior_path(
    key: jax.Array, driver: Driver, end: Numeric, room: int
) -> tuple[JumpPath, jax.Array]:
    """Draw at most `room` jumps from 0 to `end`; return the path and an overflow flag."""
    jumps, overflow = _poisson(key, Measure(driver, cut(driver, end)), room)
    return _on_window(jumps, driver, end), overflow


def continued(
    key: jax.Array, driver: Driver, path: JumpPath, end: Numeric, room: int
) -> tuple[JumpPath, jax.Array]:
    """Add at most `room` jumps up to `end`; return the path and an overflow flag."""
    edges = searched(driver, path.end, end, driver.panels())  # The floor makes corners.
    jumps, overflow = _poisson(key, Measure(driver, edges), room)
    is_floored = jnp.any(driver._on(jnp.concatenate([edges, (edges[1:] + edges[:-1]) / 2])) < 0)
    joined = jnp.sort(jnp.concatenate([path.jumps, jumps]))
    return JumpPath(joined, edges[-1], path.is_valid, is_floored), overflow


def draw_events(
    key: jax.Array, path: JumpPath, baseline: Numeric, weight: Numeric, like: Events, capacity: int
) -> tuple[Events, jax.Array]:
    """Draw what `like` observes of a path; return the events and an overflow flag."""
    # In exposed time the gaps are closed, and the intensity is constant between knots.
    knots = jnp.append(0.0, like._exposed_time(jnp.append(path.jumps, like.duration)))
    rates = baseline + weight * jnp.arange(knots.size - 1)
    totals = jnp.append(0.0, jnp.cumsum(rates * jnp.diff(knots)))
    targets = arrivals(key, capacity + 1)
    step = jnp.searchsorted(interior(totals), targets[:-1])
    observed = knots[step] + (targets[:-1] - totals[step]) / rates[step]
    size = jnp.sum(targets < totals[-1])
    return like._with_events(like._from_exposed_time(observed), size), size > capacity
