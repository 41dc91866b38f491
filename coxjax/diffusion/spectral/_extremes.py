"""The busiest and the quietest stretches of a data set, at every scale."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.data import Counts, Data, Events
from coxjax.diffusion._base import DiffusionModel
from coxjax.numerics._reductions import maxima
from coxjax.terms._absorption import absorbed

_HIDDEN = 3.0
_PEAK_CELLS = 512  # of the window, over which a sharp term is averaged; checked as an error


class Extremes(NamedTuple):
    """What the choice of a basis needs to know of the data; padding changes none of it.

    Attributes
    ----------
    excess, span : (stretches,)
        Of some extreme stretches: the integral of the rate less the mean rate, and the length.
    rate, total, duration
        The mean rate per unit of exposure, the number of events, and the window's length.
    exposure, most_exposure
        A typical and the highest exposure.
    gap
        The longest gap; one at an end of the window counts fourfold, as a bridge of equal variance.
    hidden
        How much of a low rate the background may be all of.
    """

    excess: jax.Array
    span: jax.Array
    rate: jax.Array
    total: jax.Array
    duration: jax.Array
    exposure: jax.Array
    most_exposure: jax.Array
    gap: jax.Array
    hidden: jax.Array

    @classmethod
    def of(cls, model: DiffusionModel, data: Data) -> "Extremes":
        """Measure a data set, with the terms of a fixed model as exposure. Traceable."""
        model = jax.lax.stop_gradient(model)
        seen, data = data._exposed_time(data.duration), absorbed(model, data)
        edges, exposure = data._pieces()
        widths = jnp.where(exposure > 0, jnp.diff(edges), 0.0)
        rate = data.total / jnp.maximum(widths @ exposure, 1e-300)
        logs = jnp.log(jnp.where(exposure > 0, exposure, 1.0))
        typical = jnp.exp(widths @ logs / jnp.maximum(widths.sum(), 1e-300))
        if isinstance(data, Events):
            excess, span = _of_events(data, rate, widths @ exposure)
            excess, span = excess / typical, span / typical
        else:
            excess, span = _of_counts(data, rate, widths, widths * exposure)
        hidden = _HIDDEN * model._with_background(0 * seen) * seen / (widths @ exposure + 1e-300)
        last_seen = jax.lax.cummax(jnp.where(widths > 0, edges[1:], 0.0))
        is_open = (last_seen == 0) | (edges[1:] == data.duration)
        gap = jnp.max((edges[1:] - last_seen) * jnp.where(is_open, 4, 1))
        most = exposure.max()
        if isinstance(data, Events) and model._sharp_times:  # A pole is too brief to feel in full.
            totals = data._exposed_time(data.duration * np.linspace(0, 1, _PEAK_CELLS + 1))
            most = jnp.diff(totals).max() * _PEAK_CELLS / data.duration
        return cls(excess, span, rate, data.total, data.duration, typical, most, gap, hidden)

    def rates(self, scale: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the lowest and the highest rate when averaged over each `scale` or longer."""
        changes = self.excess[:, None] / jnp.maximum(self.span[:, None], scale[None, :])
        fall, rise = maxima(-changes, changes, axis=0)
        return jnp.maximum(
            self.rate - fall - self.hidden, jnp.minimum(self.rate - fall, 0.0)
        ), self.rate + rise


def _differences(totals: jax.Array, size: jax.Array) -> tuple[np.ndarray, jax.Array, jax.Array]:
    """Return lags 1, 2, 4, ..., differences at each lag, and which end by index `size`."""
    lags = 2 ** np.arange((totals.size - 1).bit_length())
    columns = totals.size - 1
    longer = jnp.pad(totals, (0, int(lags[-1])))
    table = jnp.stack([longer[lag : lag + columns] for lag in lags]) - totals[None, :-1]
    return lags, table, jnp.arange(columns)[None, :] + lags[:, None] <= size


def _of_events(data: Events, rate: jax.Array, exposed: jax.Array) -> tuple[jax.Array, jax.Array]:
    is_even = not (data.gap_clock.size or data._has_exposure)
    clock = data.clock if is_even else data._exposed_time(data.clock)
    lags, spans, is_real = _differences(
        jnp.concatenate([jnp.zeros(1), clock, exposed[None]]), data.size + 1
    )
    shortest, longest = maxima(-spans, spans, where=is_real)
    span = jnp.maximum(jnp.concatenate([-jnp.maximum(shortest, -exposed), longest]), 0.0)
    excess = np.concatenate([lags + 1, lags - 1]) - rate * span
    return jnp.where(np.tile(lags, 2) <= data.size + 1, excess, 0.0), span


def _of_counts(
    data: Counts, rate: jax.Array, widths: jax.Array, exposed: jax.Array
) -> tuple[jax.Array, jax.Array]:
    def sums(values: jax.Array) -> jax.Array:
        _, table, is_real = _differences(jnp.pad(jnp.cumsum(values), (1, 0)), data.size)
        return jnp.where(is_real, table, 0.0)

    counts, spans, exposed = jax.vmap(sums)(jnp.stack([data.values, widths, exposed]))
    changes = jnp.where(exposed > 0, counts / exposed - rate, 0.0)
    # With uneven bins, the highest rate and the largest excess may be in different places.
    picks = jnp.stack([changes, -changes, changes * spans, -changes * spans]).argmax(axis=2).T
    span = jnp.take_along_axis(spans, picks, axis=1)
    return (jnp.take_along_axis(changes, picks, axis=1) * span).ravel(), span.ravel()
