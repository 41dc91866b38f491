"""The user's time axis, and the way between it and a model's clock.

A clock starts at the window's start and counts in the data's unit. The axis is a pytree whose
origin and unit are leaves, so data sets with different windows share compiled programs.
"""

import dataclasses
import datetime
import numbers
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from coxjax.data._floats import is_single
from coxjax.data._text import in_words, seconds_in, seconds_of, unit_seconds
from coxjax.data._times import Times, in_zone, is_dated, read_times, seconds_since, zone_name
from coxjax.data._units import has_unit, in_units


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Axis:
    """Where a clock starts, and in what it counts.

    An axis holds numbers, datetimes or durations. Durations are shown as numbers of units, and
    read from either.

    Attributes
    ----------
    origin
        The window's start: the user's number, or units after `epoch`.
    epoch
        Whole seconds from 1970 to the window's start; 0 without dates.
    seconds
        The length of a unit; 0 on an axis of numbers.
    has_dates
        Whether the times are datetimes.
    zone
        The time zone, if the datetimes have one.
    """

    origin: np.float64
    epoch: np.int64
    seconds: np.float64
    has_dates: np.bool_
    zone: str | None = dataclasses.field(default=None, metadata={"static": True})

    @classmethod
    def starting(cls, ends: Times, unit: str, times: Times | None = None) -> Self:
        """Return the axis whose clock starts at the first of `ends`, in the zone of `times`."""
        times = ends if times is None else times
        is_timed = isinstance(ends, pd.Index) or isinstance(times, pd.TimedeltaIndex)
        zone = zone_name(times if len(times) or (is_dated(ends) and zone_name(times)) else ends)
        seconds = np.float64(unit_seconds(unit) * is_timed)
        axis = cls(np.float64(0), np.int64(0), seconds, np.bool_(is_dated(ends)), zone)
        if axis.is_dated:
            start = axis._instants(ends[:1], "window").astype("datetime64[s]")
            axis = dataclasses.replace(axis, epoch=start.astype(np.int64)[0])
        return dataclasses.replace(axis, origin=axis.to_clock(ends[:1])[0])

    @property
    def is_dated(self) -> bool:
        """Whether the user's times are datetimes."""
        return bool(self.has_dates)

    @property
    def unit_name(self) -> str:
        """The unit in words, to follow "per"."""
        return in_words(float(self.seconds)).removeprefix("1 ") if self.seconds else "unit of time"

    def counting(self, seconds: float) -> Self:
        """Return the axis with a unit of this length for its numbers; 0 leaves it as it is."""
        return dataclasses.replace(self, seconds=np.float64(seconds or self.seconds))

    def plain(self, times: object, what: str) -> Any:
        """Turn times that carry a unit into the axis's numbers, and leave others as they are."""
        return in_units(times, 0.0 if self.is_dated else float(self.seconds), what)

    def to_clock(self, times: object, what: str = "times") -> np.ndarray:
        """Convert one time or many from the user's axis to a flat array on the clock.

        Datetimes without a zone are read in the axis's zone. A period stands for its start, unless
        it is the argument called "end".
        """
        read = read_times(self.plain(times, what), what, is_end=what == "end")
        if len(read) == 0:
            return np.zeros(0)
        is_duration = isinstance(read, pd.TimedeltaIndex)
        if is_dated(read) != self.is_dated or (is_duration and not self.seconds):
            kind = "datetimes" if self.is_dated else "durations" if self.seconds else "numbers"
            raise ValueError(f"{what} has {read[0]}, but the data's times are {kind}. Use {kind}.")
        if self.is_dated:
            read = seconds_since(self._instants(read, what), int(self.epoch)) / float(self.seconds)
        elif is_duration:
            read = np.asarray(read) / np.timedelta64(1, "s") / float(self.seconds)
        return read - float(self.origin)

    def local_to_clock(self, local: pd.DatetimeIndex) -> np.ndarray:
        """Convert readings of the local clocks: the first instant at which they show each."""
        return self.to_clock(in_zone(local, self.zone))

    def snapped(self, clock: np.ndarray, edges: ArrayLike) -> np.ndarray:
        """Move times onto the sorted `edges` that they miss only by the rounding of floats."""
        edges, origin = np.ravel(edges), float(self.origin)
        nearest = edges[np.searchsorted((edges[1:] + edges[:-1]) / 2, clock)]
        slack = 2 * np.spacing(np.abs(nearest) + abs(origin))
        distance = np.abs(clock - nearest)
        is_near = distance <= slack
        if not self.seconds:
            is_close = (distance > slack) & (distance < 2e-7 * np.abs(nearest + origin))
            pairs = np.stack([clock[is_close], nearest[is_close]]) + origin
            is_near[is_close] = is_single(pairs, slack[is_close]).any(axis=0)
        return np.where(is_near & (distance < 1e-3 * (edges[-1] - edges[0])), nearest, clock)

    def length(self, length: object, what: str) -> float:
        """Convert a number of units, a duration or a string such as ``"5min"`` to the clock."""
        if has_unit(length) and np.ndim(length) == 0:  # type: ignore[arg-type]
            return float(in_units(length, float(self.seconds), what))
        seconds: float | None = None
        if isinstance(length, pd.offsets.BaseOffset):
            seconds = seconds_of(length)
        elif isinstance(length, str):
            seconds = seconds_in(length)
        elif isinstance(length, datetime.timedelta | np.timedelta64):
            seconds = np.asarray(read_times(length, what))[0] / np.timedelta64(1, "s")
        elif isinstance(length, numbers.Real) or getattr(length, "shape", None) == ():
            return float(np.asarray(length))
        if seconds is None:
            raise ValueError(
                f"{what}={length!r} is not a length of time. Give a number, a timedelta, or a "
                "string such as '5min' or '1D'."
            )
        if not self.seconds:
            raise ValueError(f"{what}={length!r}, but the times are numbers. Give a number.")
        return seconds / float(self.seconds)

    def from_clock(self, clock: ArrayLike) -> Any:
        """Convert a flat array on the clock to the user's axis: floats or a ``DatetimeIndex``."""
        times = np.atleast_1d(np.asarray(clock, dtype=np.float64)) + float(self.origin)
        return self.dates(clock) if self.is_dated else times

    def dates(self, clock: ArrayLike) -> pd.DatetimeIndex:
        """Convert a flat array on the clock of a dated axis to datetimes."""
        times = np.atleast_1d(np.asarray(clock, dtype=np.float64)) + float(self.origin)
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

    def _instants(self, times: pd.DatetimeIndex, what: str) -> np.ndarray:
        if self.zone is None:
            if times.tz is not None:
                raise ValueError(
                    f"{what} has {times[0]}, with a time zone, but the data's times have none. "
                    "Give both a zone, or neither."
                )
            return times.to_numpy()
        if times.tz is None:
            # A date means the start of its day, whatever the clocks do at midnight.
            local = times.tz_localize(self.zone, ambiguous="NaT", nonexistent="NaT")
            if (is_unclear := local.isna() & (times != times.normalize())).any():
                raise ValueError(
                    f"{what} has {times[is_unclear][0]}, which the clocks of {self.zone} skip "
                    "or repeat. Give its offset from UTC."
                )
            times = in_zone(times, self.zone)
        return times.tz_convert(None).to_numpy()
