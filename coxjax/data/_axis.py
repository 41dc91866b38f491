"""The user's time axis, and the way between it and a model's clock.

A clock starts at the window's start and counts in the data's unit. The axis is a pytree whose
origin and unit are leaves, so data sets with different windows share compiled programs.
"""

import dataclasses
import datetime
import numbers
import re
from typing import Any, TypeAlias

import jax
import numpy as np
import pandas as pd
from jax.typing import ArrayLike

Times: TypeAlias = np.ndarray | pd.DatetimeIndex
"""A flat array of floats, or an index of datetimes."""

DAY = 86_400.0
MONTH = 365.2425 * DAY / 12
_UNITS = {
    "Y": ("year", 12 * MONTH),
    "M": ("month", MONTH),
    "W": ("week", 7 * DAY),
    "D": ("day", DAY),
    "h": ("hour", 3600.0),
    "min": ("minute", 60.0),
    "s": ("second", 1.0),
    "ms": ("millisecond", 1e-3),
    "us": ("microsecond", 1e-6),
    "ns": ("nanosecond", 1e-9),
}
_ISO_DATE = re.compile(r"\d{4}-\d{2}(-\d{2}([T ].+)?)?")


def unit_seconds(unit: str) -> float:
    """Return the length in seconds of a unit such as ``"D"`` or ``"10min"``."""
    match = re.fullmatch(r"(\d+\.?\d*)?\s*([A-Za-z]+)", str(unit))
    if match is None or match[2] not in _UNITS or float(match[1] or 1) == 0:
        raise ValueError(
            f"unit={unit!r} is not a unit of time. Use one of {', '.join(_UNITS)}, "
            "or a multiple such as '10D'."
        )
    return float(match[1] or 1) * _UNITS[match[2]][1]


def in_words(seconds: float) -> str:
    """Write a length of time in the largest unit of which it is a multiple: "5 minutes"."""
    for name, length in _UNITS.values():
        multiple = seconds / length
        if abs(multiple - round(multiple)) < 1e-9 * multiple and multiple < 1e6:
            return f"{round(multiple)} {name}{'s' * (round(multiple) > 1)}"
    return f"{seconds:g} seconds"


def read_times(values: Any, what: str) -> np.ndarray | pd.DatetimeIndex:
    """Return one time, or many, as a flat array of floats or an index of datetimes."""
    zone = getattr(getattr(values, "dtype", None), "time_zone", None)
    if zone is not None:  # Polars hands NumPy the UTC instants without their zone.
        return _finite(pd.DatetimeIndex(np.asarray(values), tz="UTC").tz_convert(zone), what)
    if isinstance(getattr(values, "dtype", None), pd.DatetimeTZDtype):
        return _finite(pd.DatetimeIndex(values), what)
    if np.ma.is_masked(values):
        raise ValueError(f"{what} has masked entries. Remove them, or declare a gap.")
    mixed = isinstance(values, list | tuple) and any(isinstance(v, str) for v in values)
    array = np.atleast_1d(np.asarray(values, dtype=object if mixed else None))
    if array.ndim > 1:
        raise ValueError(f"{what} has shape {array.shape}. Pass a single column of times.")
    if array.dtype.kind == "M":
        return _finite(pd.DatetimeIndex(array), what)
    if array.dtype.kind in "iuf" or array.size == 0:
        return _finite(_floats(array, what), what)
    items = array.tolist() if array.dtype.kind in "OUT" else list(array)
    for index, item in enumerate(items):
        if pd.isna(item):
            raise _missing(what, item, index)
    if all(isinstance(item, numbers.Real) and not isinstance(item, bool) for item in items):
        return _finite(_floats(np.array(items), what), what)
    return _finite(_datetimes(items, what), what)


def _floats(array: np.ndarray, what: str) -> np.ndarray:
    floats = array.astype(np.float64)
    if array.dtype.kind in "iu" and (lost := floats.astype(array.dtype) != array).any():
        raise ValueError(
            f"{what} has the integer {array[lost][0]}, which a float cannot hold exactly. "
            "Subtract an origin, or convert with pandas.to_datetime(..., unit='ns')."
        )
    return floats


def _datetimes(items: list[Any], what: str) -> pd.DatetimeIndex:
    stamps = [_timestamp(item, what) for item in items]
    for stamp in stamps:
        if (stamp.tz is None) != (stamps[0].tz is None):
            raise ValueError(
                f"{what} mixes times with and without a time zone: {stamps[0]} and {stamp}. "
                "Give all of them a zone, or none."
            )
    if stamps[0].tz is None:
        return pd.DatetimeIndex(stamps)
    return pd.DatetimeIndex([stamp.tz_convert(stamps[0].tz) for stamp in stamps])


def _timestamp(item: Any, what: str) -> pd.Timestamp:
    if isinstance(item, datetime.date | np.datetime64):
        return pd.Timestamp(item)
    if isinstance(item, str) and _ISO_DATE.fullmatch(item.strip()):
        try:
            return pd.Timestamp(item.strip())
        except ValueError as error:
            raise ValueError(f"{what} has {item!r}, which is no date. Correct it.") from error
    if isinstance(item, str):
        raise ValueError(
            f"{what} has {item!r}, which is ambiguous or not a date. Write ISO dates such as "
            "'2020-04-03', or convert with pandas.to_datetime(..., format=...) or to_numeric."
        )
    raise ValueError(f"{what} has {item!r}. Use numbers throughout, or datetimes throughout.")


def _missing(what: str, value: Any, index: int) -> ValueError:
    return ValueError(
        f"{what} has {value} at position {index}; a time cannot be NaN, missing or infinite. "
        "Remove it or fill it in."
    )


def _finite(times: Any, what: str) -> Any:
    bad = np.flatnonzero(times.isna() if is_dated(times) else ~np.isfinite(times))
    if bad.size:
        raise _missing(what, times[bad[0]], bad[0])
    return times


def is_dated(times: Any) -> bool:
    """Say whether the result of `read_times` holds datetimes."""
    return isinstance(times, pd.DatetimeIndex)


def in_zone(local: pd.DatetimeIndex, zone: object) -> pd.DatetimeIndex:
    """Return the first instants at which the clocks of a zone show these readings, or later."""
    first = np.ones(len(local), bool)
    return local.tz_localize(zone, ambiguous=first, nonexistent="shift_forward")


def wall_clock(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Return what the local clocks show; the start of a day reads midnight even if they skip it."""
    local = times.tz_localize(None)
    return local.where(in_zone(local.normalize(), times.tz) != times, local.normalize())


def zone_name(times: Any) -> str | None:
    """Name the time zone of the result of `read_times`, in a form that pandas reads back."""
    if not is_dated(times) or times.tz is None:
        return None
    name = getattr(times.tz, "key", None) or getattr(times.tz, "zone", None)
    if name is None and (path := getattr(times.tz, "_filename", None)):  # dateutil
        name = path.rpartition("zoneinfo/")[2]
    return name or (str(datetime.timezone(times[0].utcoffset())) if len(times) else "UTC")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Axis:
    """Where a clock starts, and in what it counts.

    Attributes
    ----------
    origin
        The window's start: the user's number, or units after `epoch`.
    epoch
        Whole seconds from 1970 to the window's start; 0 on an axis of numbers.
    seconds
        The length of a unit; 0 on an axis of numbers.
    zone
        The time zone, if the datetimes have one.
    """

    origin: Any
    epoch: Any
    seconds: Any
    zone: str | None = dataclasses.field(default=None, metadata={"static": True})

    @classmethod
    def starting(cls, start: Any, unit: str, zone: str | None) -> "Axis":
        """Return the axis whose clock starts at the first of the times `start`."""
        seconds = np.float64(unit_seconds(unit))
        if not is_dated(start):
            return cls(np.float64(start[0]), np.int64(0), np.float64(0))
        axis = cls(np.float64(0), np.int64(0), seconds, zone)
        epoch = axis._instants(start, "window")[0].astype("datetime64[s]").astype(np.int64)
        axis = dataclasses.replace(axis, epoch=epoch)
        return dataclasses.replace(axis, origin=axis.to_clock(start[:1])[0])

    @property
    def is_dated(self) -> bool:
        """Whether the user's times are datetimes."""
        return bool(self.seconds > 0)

    @property
    def unit_name(self) -> str:
        """The unit in words, to follow "per"."""
        if not self.is_dated:
            return "unit of time"
        return in_words(float(self.seconds)).removeprefix("1 ")

    def to_clock(self, times: Any, what: str = "times") -> np.ndarray:
        """Convert one time or many from the user's axis to a flat array on the clock.

        Datetimes without a zone are read in the axis's zone.
        """
        times = read_times(times, what)
        if len(times) == 0:
            return np.zeros(0)
        if is_dated(times) != self.is_dated:
            kind = "datetimes" if self.is_dated else "numbers"
            raise ValueError(f"{what} has {times[0]}, but the data's times are {kind}. Use {kind}.")
        if self.is_dated:
            elapsed = self._instants(times, what) - np.datetime64(int(self.epoch), "s")
            times = elapsed / np.timedelta64(1, "s") / float(self.seconds)
        return times - float(self.origin)

    def local_to_clock(self, local: pd.DatetimeIndex) -> np.ndarray:
        """Convert readings of the local clocks: the first instant at which they show each."""
        return self.to_clock(in_zone(local, self.zone))

    def from_clock(self, clock: Any) -> Any:
        """Convert a flat array on the clock to the user's axis: floats or a ``DatetimeIndex``."""
        times = np.atleast_1d(np.asarray(clock, dtype=np.float64)) + float(self.origin)
        if not self.is_dated:
            return times
        seconds = times * float(self.seconds)
        # Round to the finest step that the float resolves, so that whole dates come back whole.
        longest = np.abs(seconds).max(initial=0.0)
        fine = longest < 1e6 and abs(int(self.epoch)) < 9e9
        step, per_second = ("ns", 1e9) if fine else ("us", 1e6) if longest < 1e9 else ("ms", 1e3)
        elapsed = np.round(seconds * per_second).astype(np.int64).astype(f"timedelta64[{step}]")
        index = pd.DatetimeIndex(np.datetime64(int(self.epoch), "s") + elapsed)
        return index if self.zone is None else index.tz_localize("UTC").tz_convert(self.zone)

    def show(self, clock: ArrayLike) -> str:
        """Write one time on the clock as the user would, for a message."""
        time = self.from_clock(clock)[0]
        return str(time).removesuffix(" 00:00:00") if self.is_dated else f"{time:.15g}"

    def _instants(self, times: Any, what: str) -> np.ndarray:
        if self.zone is None:
            if times.tz is not None:
                raise ValueError(
                    f"{what} has {times[0]}, with a time zone, but the data's times have none. "
                    "Give both a zone, or neither."
                )
            return times.to_numpy()
        if times.tz is None:
            local = times.tz_localize(self.zone, ambiguous="NaT", nonexistent="NaT")
            if local.hasnans:
                raise ValueError(
                    f"{what} has {times[local.isna()][0]}, which the clocks of {self.zone} skip "
                    "or repeat. Give its offset from UTC."
                )
            times = local
        return times.tz_convert(None).to_numpy()
