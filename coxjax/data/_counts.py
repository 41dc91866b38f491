"""Counts of events in bins, some of which may be missing."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from coxjax.data._axis import Axis, is_dated, read_times, zone_name
from coxjax.data._padding import pad, round_up
from coxjax.data._windows import Observations, is_inside, merge_gaps, read_gaps

_MOST_FUTURE_BINS = 1_000_000


class Counts(Observations):
    """Numbers of events in consecutive bins.

    The count in a bin is Poisson with mean ``exposure`` times the rate's integral over the bin.

    Parameters
    ----------
    counts : (n,)
        Whole numbers; NaN marks a missing bin.
    edges
        The n + 1 edges, or n evenly spaced starts (calendar months and years count as even).
    gaps
        Pairs ``(start, end)`` in which nothing was recorded; their bins must hold 0 or NaN. A gap
        that covers one end of a bin splits it, and the count goes to the observed part.
    exposure : (n,) or ()
        A factor on the rate in each bin, such as the population at risk; 1 by default.
    unit
        What datetimes are measured in; see `Events`.

    Attributes
    ----------
    counts, edges, window, gaps
        As given, on the user's axis; counts are NaN in missing bins.
    values, exposure, is_observed, weekday : (capacity,)
        The counts with 0 in missing bins; the exposure as given; which bins are observed; and the
        day of the week at each bin's middle (Monday is 0; -1 without dates). Padding is unobserved.
    edge_clock : (capacity + 1,)
        The edges, as times since the first, then padded with `duration`.
    size : ()
        The number of bins.
    duration : ()
        The window's length.

    Examples
    --------
    >>> Counts([3, float("nan"), 5], edges=[0, 1, 2]).gaps
    [(1.0, 2.0)]
    """

    _leaves = (
        "values",
        "exposure",
        "is_observed",
        "weekday",
        "edge_clock",
        "size",
        "duration",
        "_axis",
    )
    values: Any
    exposure: Any
    is_observed: Any
    weekday: Any
    edge_clock: Any
    size: Any

    def __init__(
        self, counts: Any, edges: Any, gaps: Any = (), exposure: Any = None, unit: str = "D"
    ) -> None:
        counts = _read_counts(counts)
        edges = read_edges(edges)
        if len(edges) == counts.size:
            edges = _closed(edges)
        if len(edges) != counts.size + 1:
            raise ValueError(
                f"There are {counts.size} counts and {len(edges)} edges. Give "
                f"{counts.size + 1} edges, or {counts.size} evenly spaced bin starts."
            )
        axis = Axis.starting(edges, unit, zone_name(edges))
        clock = axis.to_clock(edges)
        exposure = _read_exposure(exposure, counts)
        gap_clock = merge_gaps(read_gaps(gaps, axis, clock[-1]))
        counts, clock, exposure = _cut_out(gap_clock, counts, clock, exposure, axis)
        self.__dict__.update(self._on_axis(counts, clock, axis, exposure).__dict__)

    @classmethod
    def _on_axis(
        cls, counts: np.ndarray, clock: np.ndarray, axis: Axis, exposure: Any = None
    ) -> Self:
        middles = axis.from_clock((clock[1:] + clock[:-1]) / 2)
        weekday = middles.day_of_week if axis.is_dated else np.full(counts.size, -1)
        return cls._from_leaves(
            values=np.nan_to_num(counts).astype(np.float64),
            exposure=np.ones(counts.size) if exposure is None else exposure,
            is_observed=~np.isnan(counts),
            weekday=np.asarray(weekday, dtype=np.int64),
            edge_clock=clock - clock[0],
            size=np.int64(counts.size),
            duration=clock[-1] - clock[0],
            _axis=dataclasses.replace(axis, origin=axis.origin + clock[0]),
        )

    def __len__(self) -> int:
        return int(self._on_host().size)

    def __repr__(self) -> str:
        if not self._is_plain():
            return "Counts(...)"
        return self._describe(f"{self._on_host().total:.0f} events in {len(self)} bins")

    @property
    def counts(self) -> np.ndarray:
        """The count in each bin, NaN where it is missing."""
        data = self.trimmed()
        return np.where(data.is_observed, data.values, np.nan)

    @property
    def edges(self) -> Any:
        """The bins' edges on the user's axis."""
        return self._axis.from_clock(self.trimmed().edge_clock)

    @property
    def total(self) -> Any:
        """The number of events. Traceable."""
        return self.values.sum(axis=-1)

    def _pieces(self) -> tuple[jax.Array, jax.Array]:
        """Return the bins, with exposure 0 in missing ones; see `Observations._pieces`."""
        return jnp.asarray(self.edge_clock), jnp.where(self.is_observed, self.exposure, 0.0)

    def _with_counts(self, values: Any) -> Self:
        """Put other counts in these bins; missing bins stay missing. Traceable."""
        return self._replace(values=jnp.where(self.is_observed, values, 0).astype(jnp.float64))

    def _with_events(self, clock: Any, size: Any) -> Self:
        """Put the counts of other events in these bins: the first `size` of `clock`. Traceable."""
        index = jnp.clip(jnp.searchsorted(self.edge_clock, clock, side="right"), 1, self.size) - 1
        is_event = jnp.arange(clock.size) < size
        return self._with_counts(jnp.zeros(self.values.size).at[index].add(is_event * 1.0))

    def _capacities(self) -> tuple[int, ...]:
        """Return the size that `padded` uses by default, for bins."""
        return (round_up(len(self), 32),)

    def padded(self, capacities: tuple[int, ...] | None = None) -> Self:
        """Pad to the capacity given, or to one that similar data sets share."""
        (bins,) = capacities or self._capacities()
        data = self.trimmed()
        return data._replace(
            edge_clock=pad(data.edge_clock, bins + 1, data.duration),
            **{name: pad(getattr(data, name), bins, 0) for name in self._leaves[:4]},
        )

    def trimmed(self) -> Self:
        """Remove all padding, and hold NumPy arrays."""
        data = self._on_host()
        return data._replace(
            edge_clock=data.edge_clock[: data.size + 1],
            **{name: getattr(data, name)[: data.size] for name in self._leaves[:4]},
        )

    def _gap_array(self) -> np.ndarray:
        data = self.trimmed()
        bins = np.stack([data.edge_clock[:-1], data.edge_clock[1:]], axis=1)
        return merge_gaps(bins[~data.is_observed])

    def _following(self, end: Any, exposure: Any = None) -> Self:
        """Return these bins as missing, then empty ones up to `end`, the last cut short there.

        New bins keep the spacing of the last ones and, by default, the last observed exposure.
        """
        data, stop = self.trimmed(), self._clock_after(end)
        width = np.median(np.diff(data.edge_clock)[-3:])
        number = (stop - data.duration) / width
        if number > _MOST_FUTURE_BINS:
            raise ValueError(f"end={end!r} is {number:.3g} bins ahead. Choose an earlier end.")
        steps = np.arange(1, int(1.2 * number) + 3)
        if data._axis.is_dated and (step := _calendar_step(data.edges)) is not None:
            dates = pd.date_range(data.edges[-1], periods=steps.size + 1, freq=step)[1:]
            future = data._axis.to_clock(dates)
        else:
            future = data.duration + width * steps
        future = np.append(future[future < stop - 1e-9 * width], stop)
        if exposure is None:
            exposure = np.append(1.0, data.exposure[data.is_observed])[-1]
        counts = np.zeros(future.size)
        return self._on_axis(
            np.concatenate([np.full(len(data), np.nan), counts]),
            np.concatenate([data.edge_clock, future]),
            data._axis,
            np.concatenate([data.exposure, _read_exposure(exposure, counts)]),
        )

    def _complement(self) -> Self:
        """Return empty counts in these bins that observe only the missing ones."""
        data = self.trimmed()
        return data._replace(values=np.zeros(len(data)), is_observed=~data.is_observed)


def read_edges(edges: Any) -> Any:
    """Return increasing edges, as `read_times` does."""
    edges = read_times(edges, "edges")
    if len(edges) < 2:
        raise ValueError(f"edges has {len(edges)} entries. Give a bin's start and its end.")
    unordered = np.flatnonzero(edges[1:] <= edges[:-1])
    if unordered.size:
        raise ValueError(
            f"The edge {edges[unordered[0] + 1]} follows {edges[unordered[0]]}, but edges must "
            "increase. Sort the bins, and add up those that repeat."
        )
    return edges


def _calendar_step(dates: pd.DatetimeIndex) -> Any:
    """Return the step of dates a whole number of months or local days apart, or else None."""
    local = dates.tz_localize(None)
    months = np.unique(np.diff(local.year * 12 + local.month))
    if months.size == 1 and months[0] > 0 and np.unique(local.time).size == 1:
        if local.is_month_end.all():
            return pd.offsets.MonthEnd(int(months[0]))
        if np.unique(local.day).size == 1:
            return pd.DateOffset(months=int(months[0]))
    days = np.unique((local[1:] - local[:-1]) / pd.Timedelta(days=1))
    return pd.DateOffset(days=int(days[0])) if days.size == 1 and days[0] % 1 == 0 else None


def _closed(starts: Any) -> Any:
    """Add the last edge to evenly spaced bin starts."""
    if is_dated(starts) and (step := _calendar_step(starts)) is not None:
        return starts.append(pd.DatetimeIndex([starts[-1] + step]))
    widths = starts[1:] - starts[:-1]
    uneven = np.flatnonzero(np.abs(np.asarray(widths / widths[0]) - 1) > 1e-6)
    if uneven.size:
        raise ValueError(
            f"The bin starts are not evenly spaced: {starts[uneven[0] + 1]} follows "
            f"{starts[uneven[0]]}. Give all {len(starts) + 1} edges, or add the missing bins "
            "with NaN counts."
        )
    last = starts[-1:] + widths[-1]
    return starts.append(last) if is_dated(starts) else np.concatenate([starts, last])


def _read_numbers(values: Any, what: str) -> np.ndarray:
    array = np.ma.asarray(values)
    if array.dtype.kind not in "biufO":
        raise ValueError(f"{what} holds {array.dtype} values. Give numbers.")
    try:
        return np.where(pd.isna(array.data) | array.mask, np.nan, array.data).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} holds something else than numbers: {error}.") from error


def _read_counts(counts: Any) -> np.ndarray:
    counts = _read_numbers(counts, "counts")
    if counts.ndim != 1 or counts.size == 0:
        raise ValueError(f"counts has shape {counts.shape}. Give one count for each bin.")
    bad = np.flatnonzero((counts < 0) | np.isinf(counts) | (np.floor(counts) < counts))
    if bad.size:
        raise ValueError(
            f"The count {counts[bad[0]]:.15g} in bin {bad[0]} is negative or not a whole number. "
            "Correct it, or use NaN for a missing bin; for event times use cx.Events."
        )
    return counts


def _read_exposure(exposure: Any, counts: np.ndarray) -> np.ndarray:
    exposure = _read_numbers(1.0 if exposure is None else exposure, "exposure")
    if exposure.shape not in ((), counts.shape):
        raise ValueError(f"exposure has shape {exposure.shape}. Give one value, or {counts.size}.")
    exposure = np.broadcast_to(exposure, counts.shape).copy()
    bad = np.flatnonzero(~np.isfinite(exposure) | (exposure < 0) | ((exposure == 0) & (counts > 0)))
    if bad.size:
        raise ValueError(
            f"The exposure in bin {bad[0]} is {exposure[bad[0]]:g}, with a count of "
            f"{counts[bad[0]]:g}. Give a finite exposure that is not negative, in missing bins "
            "too, and positive wherever there are events."
        )
    return exposure


def _cut_out(
    gaps: np.ndarray, counts: np.ndarray, clock: np.ndarray, exposure: np.ndarray, axis: Axis
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Turn gaps into missing bins, splitting the bins that they cover in part."""
    # A gap's end that misses an edge only by rounding means that edge.
    nearest = clock[np.rint(np.interp(gaps, clock, np.arange(clock.size))).astype(int)]
    gaps = np.where(np.abs(gaps - nearest) < 1e-9 * np.diff(clock).min(), nearest, gaps)
    cuts = np.union1d(clock, gaps)
    source = np.searchsorted(clock, cuts[:-1], "right") - 1
    observed = ~is_inside((cuts[1:] + cuts[:-1]) / 2, gaps)
    parts = np.bincount(source[observed], minlength=counts.size)
    for index in np.flatnonzero((parts != 1) & (counts > 0))[:1]:
        where = f"The bin from {axis.show(clock[index])} to {axis.show(clock[index + 1])}"
        raise ValueError(
            f"{where} has a count of {counts[index]:g} but lies inside a gap. "
            "Set the count to NaN, or shorten the gap."
            if parts[index] == 0
            else f"{where} has a gap in its middle, so its count of {counts[index]:g} cannot be "
            "placed. Split the bin, or leave out the gap and lower the bin's exposure."
        )
    return np.where(observed, counts[source], np.nan), cuts, exposure[source]
