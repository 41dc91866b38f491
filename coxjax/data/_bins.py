"""The bins that edges, labels, periods or intervals name."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

from coxjax.data._axis import Axis
from coxjax.data._calendar import (
    NATURAL_SECONDS,
    Calendar,
    calendar_of,
    even_positions,
    last_days_of,
    noise_in,
)
from coxjax.data._text import DAY, MONTH, seconds_of
from coxjax.data._times import (
    Column,
    Times,
    as_column,
    in_zone,
    is_dated,
    period_ends,
    read_times,
    wall_clock,
)

MOST_BINS = 10_000_000
LABELS = (None, "start", "middle", "end")
"""Saved fits hold a label by its place here."""
_ONE_DAY = pd.Timedelta(1, "D")
_ONE_COLUMN = "Pass a single column of times, or intervals as a pandas IntervalIndex."


class Bins(NamedTuple):
    """Consecutive bins on an axis that starts at the first, and the bin of each of the counts."""

    axis: Axis
    clock: np.ndarray
    places: np.ndarray
    doubt: str | None = None
    """A warning, if the labels may mean something else."""


def read_bins(edges: object, number: int, label: object, unit: str) -> Bins:
    """Read the edges of `number` bins, or one label for each of them."""
    if not (label is None or (isinstance(label, str) and label in LABELS)):
        raise ValueError(
            f"label={label!r} names no part of a bin. Give 'middle', 'start' or 'end'."
        )
    column = as_column(edges, "edges", _ONE_COLUMN)
    if len(column) == number and (intervals := intervals_of(column)) is not None:
        return _between(*intervals, unit)
    times = read_times(column, "edges")
    if len(times) == number + 1:
        if label is not None:
            raise ValueError(
                f"label={label!r} is for one time a bin, but there are {number} counts and "
                f"{len(times)} edges. Leave it out."
            )
        places = np.arange(number)
        if (times[1:] < times[:-1]).all():
            times, places = times[::-1], places[::-1]
        axis = Axis.starting(check_increasing(times), unit)
        return Bins(axis, axis.to_clock(times), places)
    if len(times) != number:
        raise ValueError(
            f"There are {number} counts and {len(times)} edges. Give {number + 1} edges, or "
            f"{number} evenly spaced bin starts."
        )
    order = times.argsort()
    labels = check_increasing(times[order])
    frequency = getattr(edges, "freq", None)
    if label == "middle":
        bins = _around(labels, unit, frequency)
        return bins._replace(places=bins.places[np.argsort(order)])
    closed = _after_last_instants(labels) if label != "start" and is_dated(labels) else None
    if closed is not None:
        labels, label = closed, "end"
    bins = _labelled(labels, label, unit, frequency, may_be_dates=closed is None)
    doubt = _weekly_doubt(edges, labels) if label is None else None
    return bins._replace(places=bins.places[np.argsort(order)], doubt=doubt)


def check_increasing(edges: Times) -> Times:
    """Return `edges`, or raise unless they increase."""
    for index in np.flatnonzero(edges[1:] <= edges[:-1]):
        raise ValueError(
            f"The edge {edges[index + 1]} follows {edges[index]}, but edges must increase. Sort "
            "the bins, and add up those that repeat."
        )
    return edges


def intervals_of(column: Column) -> tuple[Times, Times] | None:
    """Return the starts and the ends of periods or of pandas' intervals, or None."""
    if isinstance(column, pd.PeriodIndex):
        return read_times(column, "edges"), read_times(period_ends(column), "edges")
    if (
        column.dtype.kind == "O"
        and len(column)
        and all(isinstance(item, pd.Interval) for item in column)
    ):
        index = pd.IntervalIndex(column)
        return read_times(index.left, "edges"), read_times(index.right, "edges")
    return None


def _between(starts: Times, ends: Times, unit: str) -> Bins:
    axis = Axis.starting(starts[[starts.argmin()]], unit)
    low, high = axis.to_clock(starts), axis.to_clock(ends)
    high = axis.snapped(high, np.sort(low))
    clock = np.union1d(low, high)
    places = np.searchsorted(clock, low)
    is_shared = np.bincount(places)[places] > 1
    for index in np.flatnonzero((np.searchsorted(clock, high) != places + 1) | is_shared):
        raise ValueError(
            f"The bin from {starts[index]} to {ends[index]} is empty or overlaps another. Add up "
            "the counts of bins that repeat."
        )
    return Bins(axis, clock, places)


def may_close_periods(labels: pd.DatetimeIndex) -> bool:
    """Say whether `read_bins` might take these labels for ends without being told."""
    is_late = (labels.days_in_month - labels.day <= 2).all()  # A last business day, at least.
    is_monthly = is_late and (labels.year * 12 + labels.month).is_unique
    return bool(is_monthly) or _after_last_instants(labels) is not None


def _around(labels: Times, unit: str, frequency: object) -> Bins:
    """Return the bins of sorted labels that name their middles."""
    if is_dated(labels) and (months := _months_around(labels)) is not None:
        return _labelled(months, "start", unit, None, may_be_dates=False)
    found = (
        calendar_of(labels) if isinstance(labels, pd.DatetimeIndex) and len(labels) > 1 else None
    )
    if found is not None and not found[0].months:
        dates = pd.DatetimeIndex(labels)
        starts = in_zone(wall_clock(dates) - pd.Timedelta(found[0].seconds / 2, "s"), dates.tz)
        return _labelled(starts, "start", unit, frequency, may_be_dates=False)
    bins = _labelled(labels, "start", unit, frequency, may_be_dates=False)
    half = np.median(np.diff(bins.clock)) / 2
    if np.ptp(np.diff(bins.clock)) > 1e-3 * half:
        raise ValueError(
            f"Times such as {labels[0]} are not the middles of even bins, or of calendar months. "
            f"Give all {len(labels) + 1} edges."
        )
    return bins._replace(axis=dataclasses.replace(bins.axis, origin=bins.axis.origin - half))


def _months_around(labels: pd.DatetimeIndex) -> pd.DatetimeIndex | None:
    """Return the starts of the months, quarters or years whose middles these are, or None."""
    local = wall_clock(labels)
    spacing = np.diff(local).min() / np.timedelta64(1, "s") / MONTH if len(local) > 1 else 0.0
    if round(spacing) < 1 or abs(spacing - round(spacing)) > 0.1:
        return None
    rough = (local - pd.Timedelta(round(spacing) * MONTH / 2, "s")).to_numpy()
    starts = (rough + np.timedelta64(15, "D")).astype("datetime64[M]").astype("datetime64[s]")
    is_central = np.abs(rough - starts).max() < np.timedelta64(3, "D")
    return in_zone(pd.DatetimeIndex(starts).as_unit("us"), labels.tz) if is_central else None


def _after_last_instants(labels: pd.DatetimeIndex) -> pd.DatetimeIndex | None:
    """Return the ends of bins labelled 23:59:59 or 10:59:59.999, or None for other labels."""
    local = labels.tz_localize(None)
    for step, nearness in (("D", "s"), ("min", "ms")):
        left = local.ceil(step) - local
        if ((left > pd.Timedelta(0)) & (left <= pd.Timedelta(1, nearness))).all():
            return read_times(labels + left, "edges")
    return None


def _labelled(
    labels: Times, label: object, unit: str, frequency: object, may_be_dates: bool
) -> Bins:
    """Return the bins of sorted labels, each of which is the start of its bin or the end."""
    if is_dated(labels) and (bins := _by_calendar(labels, label, unit, frequency, may_be_dates)):
        return bins
    axis, in_seconds = Axis.starting(labels, unit), Axis.starting(labels, "s")
    elapsed, has_unit = in_seconds.to_clock(labels), bool(axis.seconds)
    found: tuple[float, np.ndarray] | None = None
    if len(labels) > 1:
        # Datetimes that were once floats are good to a microsecond.
        noise = max(noise_in(elapsed), 1e-6) if has_unit else noise_in(labels)
        found = even_positions(elapsed, noise, NATURAL_SECONDS if has_unit else ())
    elif has_unit and (seconds := seconds_of(frequency)):
        found = seconds, np.zeros(1, int)
    if found is None:
        if axis.is_dated and len(labels) > 1 and (local := calendar_of(labels, within_days=True)):
            return _on_calendar(*local, label == "end", axis.zone, unit)
        raise _uneven(labels, elapsed)
    step, positions = found
    edges = step * _all_positions(positions)
    if np.abs(edges[positions] - elapsed).max() < 1e-9 * step:
        edges[positions], edges[-1] = elapsed, elapsed[-1] + step
    scale = float(axis.seconds) or 1.0
    if label == "end":
        edges = np.append(0.0, edges[:-1] + step)
        axis = dataclasses.replace(axis, origin=axis.origin - step / scale)
    return Bins(axis, edges / scale, positions)


def _by_calendar(
    labels: pd.DatetimeIndex, label: object, unit: str, frequency: object, may_be_dates: bool
) -> Bins | None:
    """Return the bins of labels that are whole months or local days apart, or else None."""
    local = wall_clock(labels)
    is_date = may_be_dates and bool((local == local.normalize()).all())
    is_business = getattr(frequency, "freqstr", "").lstrip("-0123456789")[:2] in ("BM", "BQ", "BY")
    if is_date and len(local) > 1 and (is_business or np.unique(np.diff(local)).size > 1):
        local = _plain_months(local)
    found = None
    if len(local) > 1:
        found = calendar_of(local if is_date else labels)
    elif calendar := Calendar.stepping(local[0], seconds_of(frequency) or 0.0):
        is_month_end = bool(calendar.months and local[0].is_month_end)
        found = calendar._replace(is_month_end=is_month_end), np.zeros(1, int)
    if found is None:
        return None
    is_end = label == "end" or (label is None and is_date and found[0].is_month_end)
    return _on_calendar(*found, is_end, labels.tz, unit, holds_date=is_end and is_date)


def _plain_months(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Move the first or the last business days of months to the ends of those months."""
    days = dates.to_numpy().astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    firsts, lasts = months.astype(days.dtype), last_days_of(months)
    if (days == np.busday_offset(firsts, 0, "forward")).all():
        return read_times(firsts, "edges")
    if (days == np.busday_offset(lasts, 0, "backward")).all():
        return read_times(lasts, "edges")
    return dates


def _on_calendar(
    calendar: Calendar,
    positions: np.ndarray,
    is_end: bool,
    zone: object,
    unit: str,
    holds_date: bool = False,
) -> Bins:
    edges = in_zone(
        calendar.at(_all_positions(positions) - is_end) + int(holds_date) * _ONE_DAY, zone
    )
    axis = Axis.starting(edges, unit)
    # A reading that the clocks skip falls on the next one.
    clock, inverse = np.unique(axis.to_clock(edges), return_inverse=True)
    return Bins(axis, clock, inverse[positions])


def _all_positions(positions: np.ndarray) -> np.ndarray:
    if positions[-1] > max(MOST_BINS, 2 * positions.size):
        raise ValueError(
            f"The {positions.size} times span {positions[-1]:,} bins, nearly all of them absent. "
            "Look for a mistyped time, or give all the edges."
        )
    return np.arange(positions[-1] + 2)


def _uneven(labels: Times, clock: np.ndarray) -> ValueError:
    if len(labels) == 1:
        return ValueError("edges has 1 entry. Give the bin's start and its end.")
    spacings = np.diff(clock)
    departures = np.abs(spacings / np.sort(spacings)[(spacings.size - 1) // 2] - 1)
    index = np.argmax(departures > 0.5 * min(departures.max(), 0.01))
    return ValueError(
        f"The bin starts are not evenly spaced: {labels[index + 1]} follows {labels[index]}. Give "
        f"all {len(labels) + 1} edges, or add the missing bins with NaN counts."
    )


def _weekly_doubt(edges: object, labels: Times) -> str | None:
    """Warn of pandas' weeks, which are labelled by their last days; by Sundays, unless told."""
    if not isinstance(labels, pd.DatetimeIndex) or not isinstance(edges, pd.Index | pd.Series):
        return None
    frequency = getattr(edges, "freq", None)
    if frequency is None and edges.dtype.kind == "M":  # A column, or a selection, has lost it.
        spacings = np.diff(wall_clock(labels)) / np.timedelta64(int(DAY), "s")
        is_weekly = (labels.day_of_week == 6).all() and (spacings == 7).any()
    else:
        is_weekly = isinstance(frequency, pd.offsets.Week)
    if not is_weekly:
        return None
    return (
        f"The weekly labels are read as the first days of their weeks, from {labels[0].date()}, "
        "but pandas' resample('W') labels each week by its last day. Pass label='end' or "
        "label='start'."
    )
