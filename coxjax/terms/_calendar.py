"""What the local clocks do during some dated windows. Compiled code knows no time zone."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from coxjax.data import Counts, Data
from coxjax.data._padding import pad, round_up
from coxjax.data._text import DAY
from coxjax.data._times import in_zone, wall_clock
from coxjax.numerics._arrays import Numeric

_HOUR = 3600.0
_MOST_HOURS = 2**19  # as many as the panels of a smooth term
_SLIVER = 1e-3  # seconds, by which rounding may miss the start of an hour


class Field(NamedTuple):
    """A reading of the local clocks: each value's label and usual seconds, and the most seconds."""

    labels: tuple[str, ...]
    lengths: np.ndarray
    longest: float


_MONTHS = "January February March April May June July August September October November December"
FIELDS = {
    "month": Field(
        tuple(_MONTHS.split()),
        DAY * np.array([31, 28.25, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]),
        31 * DAY + _HOUR,
    ),
    "hour": Field(tuple(f"{hour:02}:00" for hour in range(24)), np.full(24, _HOUR), _HOUR),
}


class Calendar(NamedTuple):
    """Instants, in seconds since 1970 and padded with infinity; none of a kind that no term needs.

    Attributes
    ----------
    midnights, first_weekday
        When the local days begin, and the day of the week before the first.
    changes, offsets
        When the clocks change, and their seconds ahead of UTC before the first and after each.
    turns, readings
        For some of the `FIELDS`, when its value changes, and those values likewise, from 0.
    span
        The first and the last instant that it covers; none if it holds nothing.
    """

    midnights: Numeric = np.zeros(0)
    first_weekday: Numeric = np.asarray(-1)
    changes: Numeric = np.zeros(0)
    offsets: Numeric = np.zeros(1)
    turns: Mapping[str, Numeric] = {}
    readings: Mapping[str, Numeric] = {}
    span: Numeric = np.zeros(0)

    @classmethod
    def of(
        cls, datasets: Sequence[Data], has_days: bool, has_changes: bool, fields: Sequence[str] = ()
    ) -> "Calendar":
        """Cover the windows of dated series in one time zone, on the host."""
        calendar, zone = cls(), datasets[0]._axis.zone
        if not (has_days or has_changes or fields):
            return calendar
        ends = np.array([_instants(data) for data in datasets])
        start, end = ends.min(), ends.max()
        if has_days:
            first, last = wall_clock(_dates(np.array([start, end]), zone))
            days = pd.date_range(first.normalize() + pd.Timedelta(days=1), last)
            midnights = _seconds(in_zone(days, zone))
            calendar = cls(
                pad(midnights, round_up(midnights.size), np.inf), np.asarray(first.day_of_week)
            )
        if has_changes:
            changes, offsets = _changes(start, end, zone)
            size = round_up(changes.size, 4)
            calendar = calendar._replace(
                changes=pad(changes, size, np.inf), offsets=pad(offsets, size + 1, offsets[-1])
            )
        for name in fields:
            turns, readings = _turns(name, start, end, zone)
            size = round_up(turns.size)
            calendar = calendar._replace(
                turns={**calendar.turns, name: pad(turns, size, np.inf)},
                readings={**calendar.readings, name: pad(readings, size + 1, readings[-1])},
            )
        return calendar._replace(span=np.array([start - 1, end + 1]))  # for rounding

    @property
    def jumps(self) -> list[Numeric]:
        """Each kind of instant at which a term may jump."""
        return [x for x in (self.midnights, self.changes, *self.turns.values()) if np.size(x)]


def field_rows(data: Data, name: str) -> np.ndarray:
    """Stack the starts of stretches, their observed lengths, and their values of a field.

    A bin of counts has that at its middle.
    """
    start, end = _instants(data)
    instants, readings = _turns(name, start, end, data._axis.zone)
    turns, rows = np.asarray(on_clock(instants, data)), data._observed_rows()
    starts = rows.clock if isinstance(data, Counts) else np.union1d(rows.clock, turns)
    widths = np.diff(starts, append=data.duration)
    values = readings[np.searchsorted(turns, starts + widths / 2, "right")]
    lengths = widths * (np.asarray(rows.at(starts).exposure) > 0)
    is_sliver = np.isin(starts, turns) | np.isin(starts + widths, turns)
    is_sliver &= widths * data._axis.seconds < _SLIVER
    return np.stack([starts, lengths, values])[:, ~is_sliver]


def on_clock(instants: Numeric, data: Data) -> Numeric:
    """Convert seconds since 1970 to the clock of a data set. Traceable."""
    axis = data._axis
    return (instants - axis.epoch) / axis.seconds - axis.origin if np.size(instants) else instants


def clock_changes(data: Data) -> tuple[np.ndarray, np.ndarray]:
    """Return when on the data's clock the local clocks change, and by how many seconds."""
    if data._axis.zone is None:
        return np.zeros(0), np.zeros(0)
    start, end = _instants(data)
    changes, offsets = _changes(start, end, data._axis.zone)
    return np.asarray(on_clock(changes, data)), np.diff(offsets)


def delays(datasets: Sequence[Data], is_local: bool) -> np.ndarray:
    """Return the seconds by which each dated window starts after the first, or its clocks do."""
    epochs = np.array([data._axis.epoch for data in datasets])
    starts = epochs - epochs.min() + [x._axis.origin * x._axis.seconds for x in datasets]
    if is_local:
        starts += _offsets(epochs, datasets[0]._axis.zone)
    return starts - starts.min()


def _instants(data: Data) -> np.ndarray:
    axis = data._axis
    return axis.epoch + (axis.origin + np.array([0.0, data.duration])) * axis.seconds


def _dates(instants: np.ndarray, zone: str | None) -> pd.DatetimeIndex:
    dates = pd.DatetimeIndex(np.floor(instants + 1e-4).astype(np.int64).astype("datetime64[s]"))
    return dates if zone is None else dates.tz_localize("UTC").tz_convert(zone)


def _seconds(dates: pd.DatetimeIndex) -> np.ndarray:
    return (
        (dates.tz_convert(None) if dates.tz else dates)
        .values.astype("datetime64[s]")
        .astype(np.float64)
    )


def _offsets(instants: np.ndarray, zone: str | None) -> np.ndarray:
    dates = _dates(instants, zone)
    return _seconds(dates.tz_localize(None)) - _seconds(dates)


def _turns(name: str, start: float, end: float, zone: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Return when a field's value changes within a window; and its values, from the start on."""
    if name == "month":
        first, last = wall_clock(_dates(np.array([start, end]), zone))
        instants = _seconds(in_zone(pd.date_range(first.normalize(), last, freq="MS"), zone))
    elif end - start > _MOST_HOURS * _HOUR:
        raise ValueError(
            f"The window holds {(end - start) / _HOUR:.3g} hours, too many for a term that steps "
            "at each. Use Spline(period='1D'), or shorten the window."
        )
    else:  # Some zones are ahead of UTC by a fraction of an hour.
        changes, offsets = _changes(start, end, zone)
        hours = _HOUR * np.arange(start // _HOUR, end // _HOUR + 2)
        instants = np.union1d(changes, hours[None] - np.unique(offsets % _HOUR)[:, None])
    instants = np.append(start, instants[(instants > start + _SLIVER) & (instants < end - _SLIVER)])
    dates = _dates(instants, zone)
    readings = np.asarray(dates.month - 1 if name == "month" else dates.hour, float)
    is_new = np.diff(readings, prepend=-1) != 0
    return instants[is_new][1:], readings[is_new]


def _changes(start: float, end: float, zone: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Find the days on which the offset from UTC changes, and bisect each to the second."""
    days = np.floor(np.append(np.arange(start, end, DAY), end - 1e-3))
    offsets = _offsets(days, zone)
    (before,) = np.nonzero(np.diff(offsets))
    low, high = days[before], days[before + 1]
    while np.any(high - low > 1):
        middle = (low + high) // 2
        is_early = _offsets(middle, zone) == offsets[before]
        low, high = np.where(is_early, middle, low), np.where(is_early, high, middle)
    return high, offsets[np.append(0, before + 1)]
