"""What terms may depend on, and a copy of it that a model carries, for queries without the data."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.data import Counts, Data
from coxjax.data._windows import merged, piece_at
from coxjax.numerics._arrays import Numeric
from coxjax.terms._calendar import Calendar, on_clock


class _Binned(Protocol):
    @property
    def edge_clock(self) -> Numeric: ...
    @property
    def weekday(self) -> Numeric: ...


class Bins(NamedTuple):
    """What a term may depend on: bins, or for events instants, which have a width of 0.

    Bins run on into a forecast, and may end in empty padding.

    Attributes
    ----------
    time, width : (bins,)
        Each bin's middle, counted from the window's start, and its width, in the data's unit.
    weekday : (bins,)
        The day of the week there; Monday is 0. It is -1 without dates.
    covariates
        The data's, by name, each ``(bins,)``; NaN where one is missing.
    seconds
        The length of the data's unit; 0 if the times are numbers.
    """

    time: jax.Array
    width: jax.Array
    weekday: jax.Array
    covariates: Mapping[str, jax.Array] = {}
    seconds: Numeric = 0.0

    @classmethod
    def of(cls, data: _Binned) -> "Bins":
        """Describe the bins of a data set; of a path, without covariates. Traceable."""
        edges = jnp.asarray(data.edge_clock)
        bins = cls((edges[1:] + edges[:-1]) / 2, jnp.diff(edges), jnp.asarray(data.weekday, int))
        if not isinstance(data, Counts):
            return bins
        columns = {name: jnp.asarray(values) for name, values in data._covariates.items()}
        return bins._replace(covariates=columns, seconds=data._axis.seconds)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Frame:
    """Stretches between `edges`, in each of which the weekday and the covariates are constant.

    Attributes
    ----------
    calendar
        What terms need of it, with its instants on the data's clock.
    exposure
        For events that have one, that of each stretch, gap or not.
    is_binned
        Whether the stretches are bins, in which all terms hold their values at the middles.
    """

    edges: Numeric
    weekday: Numeric
    covariates: dict[str, Numeric]
    seconds: Numeric
    calendar: Calendar
    exposure: Numeric | None
    is_binned: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, data: Data, calendar: Calendar) -> "Frame":
        """Copy what terms need of padded data. Traceable."""
        seconds = data._axis.seconds
        calendar = calendar._replace(
            midnights=on_clock(calendar.midnights, data),
            changes=on_clock(calendar.changes, data),
            span=on_clock(calendar.span, data),
            turns={name: on_clock(x, data) for name, x in calendar.turns.items()},
        )
        if isinstance(data, Counts):
            return cls(
                data.edge_clock, data.weekday, data._covariates, seconds, calendar, None, True
            )
        xp = np if isinstance(data.clock, np.ndarray) else jnp
        clock, exposure, columns = data._steps or (np.zeros(1), None, {})
        edges = xp.append(clock, data.duration)
        return cls(edges, np.zeros(0, int), dict(columns), seconds, calendar, exposure, False)

    def zero_if_covered(self) -> jax.Array:
        """Return 0, or NaN for traced data outside the dates to which the model was bound."""
        if not jnp.size(span := jnp.asarray(self.calendar.span)):
            return jnp.zeros(())
        return jnp.where((span[0] <= 0) & (jnp.asarray(self.edges)[-1] <= span[1]), 0.0, jnp.nan)

    def row(self, times: jax.Array) -> jax.Array:
        """Return the stretch that holds each time; the window's end is in the last real one."""
        edges = jnp.asarray(self.edges)
        return jnp.minimum(piece_at(edges, times), jnp.sum(edges < edges[-1]) - 1)

    def bins(self, times: jax.Array) -> Bins:
        """Describe the bin of each time, or the time itself."""
        edges = jnp.asarray(self.edges)
        row = self.row(times)
        columns = {name: jnp.asarray(values)[row] for name, values in self.covariates.items()}
        if self.is_binned:
            low, high, weekday = edges[row], edges[row + 1], jnp.asarray(self.weekday, int)[row]
            return Bins((low + high) / 2, high - low, weekday, columns, self.seconds)
        weekday, (midnights, first, *_) = jnp.full(times.shape, -1), self.calendar
        if jnp.size(midnights):
            weekday = (first + jnp.searchsorted(midnights, times, "right")) % 7
        return self.dated(Bins(times, jnp.zeros_like(times), weekday, columns, self.seconds))

    def dated(self, bins: Bins) -> Bins:
        """Add the calendar's fields to the covariates, where they are not yet."""
        fields = {
            name: jnp.asarray(self.calendar.readings[name])[
                jnp.searchsorted(turns, bins.time, "right")
            ]
            for name, turns in self.calendar.turns.items()
            if name not in bins.covariates
        }
        return bins._replace(covariates={**bins.covariates, **fields})

    def local(self, times: jax.Array) -> jax.Array:
        """Return how far the local clocks have moved on since the window's start."""
        changes, offsets = self.calendar.changes, jnp.asarray(self.calendar.offsets)
        first, now = (offsets[jnp.searchsorted(changes, x, "right")] for x in (0.0, times))
        return times + (now - first) / self.seconds

    def breaks(self) -> jax.Array:
        """Return the times at which a term may jump, sorted, from 0 to the window's end."""
        edges = jnp.asarray(self.edges)
        for instants in [] if self.is_binned else self.calendar.jumps:
            edges = merged(edges, jnp.clip(instants, 0, edges[-1]))
        return edges


def unbound() -> ValueError:
    """Return the error for terms that have not been shown any data."""
    return ValueError(
        "Terms need the calendar and the covariates of the data. Call "
        "model = model.bind(data) first, outside jit and vmap; for many data sets, on their stack."
    )
