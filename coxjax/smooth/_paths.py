"""A path: the state at knots, from which that at any other time is drawn exactly.

A bridge is a free draw from the knot before, plus the share that Gaussian conditioning gives it of
the amount by which that draw misses the knot after. Its noise is a function of the path, so the
rate and the slope at the same times belong to one curve.

Integrals take Y between two knots as the line through them, or the parabola with the cell's mean.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.data._windows import piece_at
from coxjax.numerics._arrays import Numeric, running_total, take
from coxjax.numerics._platforms import singly
from coxjax.numerics._random import key_of, normal
from coxjax.numerics._state_space import Process
from coxjax.smooth._process import Integrated


class SmoothPath(NamedTuple):
    """The process at knots.

    Attributes
    ----------
    times : (knots,)
        Sorted; some may be repeated.
    slopes, values : (knots,)
        S and Y.
    means : (knots,), or None on events
        The mean of Y since the knot before.
    """

    times: jax.Array
    slopes: jax.Array
    values: jax.Array
    means: jax.Array | None = None


def completed(process: Integrated, times: jax.Array, field: jax.Array) -> SmoothPath:
    """Draw the rest of a path, given the last entry of its states."""

    @jax.jit
    def others(rho: jax.Array, sigma: jax.Array, times: jax.Array, field: jax.Array) -> jax.Array:
        noise = normal(key_of(field[-1]), (times.size, process.size))
        return Integrated(rho, sigma, process.size).along(times).given(field, noise).T

    entries = [*singly(others)(*map(jnp.asarray, process[:2]), times, field), field]
    return SmoothPath(times, *entries)


def forward(
    key: jax.Array, process: Integrated, times: jax.Array, slope: Numeric, value: Numeric
) -> SmoothPath:
    """Run the process on from its state at the first of `times`."""

    @jax.jit
    def states(
        rho: jax.Array, sigma: jax.Array, times: jax.Array, noise: jax.Array, start: jax.Array
    ) -> jax.Array:
        return Integrated(rho, sigma, process.size).along(times).states(noise, start).T

    start = jnp.stack([slope, value, value][: process.size])
    noise = normal(key, (times.size, process.size))
    return SmoothPath(times, *singly(states)(*map(jnp.asarray, process[:2]), times, noise, start))


def interpolated(rho: Numeric, sigma: Numeric, path: SmoothPath, times: jax.Array) -> jax.Array:
    """Draw S and Y ``(2, times)`` at sorted times; NaN outside the path."""
    columns = (column for column in path if column is not None)
    return singly(_bridged)(jnp.asarray(rho), jnp.asarray(sigma), times, *columns)


@jax.jit
def _bridged(
    rho: jax.Array, sigma: jax.Array, times: jax.Array, knots: jax.Array, *columns: jax.Array
) -> jax.Array:
    size, cell = len(columns), piece_at(knots, times)
    low, high, follows = knots[cell], knots[cell + 1], jnp.pad(jnp.diff(cell) == 0, (1, 0))
    clock = jnp.clip(times, low, high)
    last = jnp.where(follows, jnp.roll(clock, 1), low)
    widths = jnp.stack([clock - last, clock - low, high - clock, high - low])
    steps = Integrated(rho, sigma, size).steps(widths)
    start, end = (jnp.stack([column[at] for column in columns], 1) for at in (cell, cell + 1))
    if size == 3:  # The integral since the knot takes the mean's place.
        is_mean = np.eye(3)[2]
        scale = jnp.where(is_mean[None, None], widths[..., None], 1.0)[..., None]
        steps = Process(scale * steps.transition + np.diag(is_mean)[None, None], scale * steps.root)
        start, end = start * (1 - is_mean)[None], end * scale[3, ..., 0]
    step, so_far, rest, whole = (take(steps, index) for index in range(4))
    key = key_of(columns[0][0] + columns[0][-1])  # One of the two slopes is never rounded.
    noise, still = normal(key, (times.size, 2, size)), jnp.zeros_like(start)
    free = step._replace(transition=step.transition * follows[:, None, None]).states(noise[:, 0])
    reached = rest.moved(free, noise[:, 1])[jnp.searchsorted(cell, cell, side="right") - 1]
    misses = end - whole.moved(start, still) - reached
    states = so_far.moved(start, still) + free + so_far.share(rest, whole, misses)
    return jnp.where((clock == times)[None], states.T[:2], jnp.nan)


def integrals(level: Numeric, path: SmoothPath, edges: jax.Array) -> jax.Array:
    """Integrate exp(level + Y) between sorted edges, as far as they are within the path."""
    widths, first, rise = jnp.diff(path.times), path.values[:-1], jnp.diff(path.values)
    bulge = 0 * rise if path.means is None else path.means[1:] - first - rise / 2

    def areas(cell: jax.Array | slice, along: Numeric) -> jax.Array:
        mean = first[cell] + along * (rise[cell] / 2 + bulge[cell] * (3 - 2 * along))
        change = jnp.abs(along * (rise[cell] + 6 * bulge[cell] * (1 - along))) + 1e-100
        peak = jnp.exp(level + mean + change / 2)
        return widths[cell] * along * peak * -jnp.expm1(-change) / change

    cell = piece_at(path.times, edges)
    along = (edges - path.times[cell]) / jnp.where(widths > 0, widths, 1.0)[cell]
    totals = running_total(areas(slice(None), 1.0))[cell] + areas(cell, jnp.clip(along, 0, 1))
    return jnp.maximum(jnp.diff(totals), 0.0)
