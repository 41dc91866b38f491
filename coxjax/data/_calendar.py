"""Evenly spaced times: in numbers, in elapsed time, or by the local calendar."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from coxjax.data._axis import Axis
from coxjax.data._floats import is_single, shortest
from coxjax.data._text import DAY, MONTH
from coxjax.data._times import seconds_since, wall_clock

NATURAL_SECONDS = (1.0, 60.0, 3600.0, DAY, 7 * DAY)


class Calendar(NamedTuple):
    """Readings of the local clocks, whole months or a fixed reading apart.

    Attributes
    ----------
    first
        The reading at position 0.
    months, seconds
        The step; one of them is 0.
    is_month_end
        Whether the readings keep to the last days of their months.
    """

    first: pd.Timestamp
    months: int = 0
    seconds: float = 0.0
    is_month_end: bool = False

    @classmethod
    def stepping(cls, first: pd.Timestamp, seconds: float) -> "Calendar | None":
        """Return the calendar of a step that is whole months or whole days, or else None."""
        months, days = (round(seconds / length, 9) for length in (MONTH, DAY))
        if months >= 1 and months % 1 == 0:
            return cls(first, months=int(months))
        return cls(first, seconds=days * DAY) if days >= 1 and days % 1 == 0 else None

    def at(self, positions: np.ndarray) -> pd.DatetimeIndex:
        """Return the readings at these numbers of steps from the first."""
        first = self.first.as_unit("us").asm8
        if not self.months:
            return pd.DatetimeIndex(first + positions * np.timedelta64(round(self.seconds), "s"))
        month, day = first.astype("datetime64[M]"), first.astype("datetime64[D]")
        months = month + positions * np.timedelta64(self.months, "M")
        last_days = last_days_of(months)
        days = last_days if self.is_month_end else np.minimum(months + (day - month), last_days)
        return pd.DatetimeIndex(days + (first - day))


def even_positions(
    values: np.ndarray, noise: float, natural: Sequence[float] = ()
) -> tuple[float, np.ndarray] | None:
    """Return the step of sorted values and how many steps each is from the first, or None.

    Values may be off by `noise`. Some positions may be absent, if the step is still the spacing
    of most neighbours or is one of the `natural` ones.
    """
    spacings = np.diff(values)
    rough = spacings[spacings < 1.5 * spacings.min()].mean()
    strides = np.rint(spacings / rough)
    positions = np.append(0, np.cumsum(strides)).astype(np.int64)
    step = (values[-1] - values[0]) / strides.sum()
    miss = np.abs(spacings - step * strides).max()
    is_even = miss <= 1e-6 * step + (2 * noise if noise < 0.03 * step else 0.0)
    is_natural = any(abs(step / unit - 1) < 1e-6 for unit in natural)
    if not (is_even and (is_natural or (strides == 1).mean() > 0.5)):
        return None
    return shortest(step, max(2 * miss / strides.sum(), 1e-15 * step)), positions


def noise_in(values: np.ndarray) -> float:
    """Return how far numbers may be from what they stand for, by their floats or their digits."""
    largest = np.abs(values).max()
    if is_single(values[:100]).any():
        return float(np.spacing(np.float32(largest)))
    noise = 2 * float(np.spacing(largest))
    for digits in range(10):
        if (np.abs(values - values.round(digits)) <= noise).all():
            is_fine = digits > 0 and 10.0**-digits < 0.03 * np.diff(values).min()
            return max(noise, 10.0**-digits) if is_fine else noise
    return noise


def calendar_of(
    dates: pd.DatetimeIndex, within_days: bool = False
) -> tuple[Calendar, np.ndarray] | None:
    """Return the calendar on which sorted dates lie, and their positions on it, or None.

    Its step is whole months or days, unless `within_days`.
    """
    local = wall_clock(dates)
    is_daily = (local - local.normalize()).nunique() == 1
    if not (local.is_unique and local.is_monotonic_increasing and (is_daily or within_days)):
        return None
    months = np.asarray(local.year * 12 + local.month, dtype=np.float64)
    is_month_end = bool(local.is_month_end.all())
    if is_daily and (is_month_end or local.day.nunique() == 1):
        if (found := even_positions(months, 0.0, (1, 3, 12))) is None:
            return None
        return Calendar(local[0], round(found[0]), 0.0, is_month_end), found[1]
    found = even_positions(seconds_since(local.to_numpy(), 0), 0.0, NATURAL_SECONDS)
    if found is None or found[0] % 1:
        return None
    return Calendar(local[0], seconds=found[0]), found[1]


def edges_of_width(width: float, axis: Axis, duration: float) -> np.ndarray:
    """Return edges from the window's start to its end, where the last bin may be cut short.

    Days are local days. Months are the calendar's, so the first bin may be short too.
    """
    positions = np.arange(int(duration / width * 1.1) + 3)
    edges = positions * width
    if axis.is_dated:
        start = wall_clock(axis.dates(0.0))[0]
        if calendar := Calendar.stepping(start, width * float(axis.seconds)):
            if months := calendar.months:
                month = start.month - (0 if 12 % months else (start.month - 1) % months)
                calendar = calendar._replace(first=pd.Timestamp(start.year, month, 1))
            edges = axis.local_to_clock(calendar.at(positions))
    edges = axis.snapped(edges, [0.0, duration])
    inner = edges[(edges > 1e-9 * width) & (edges < duration - 1e-9 * width)]
    return np.concatenate([[0.0], inner, [duration]])


def last_days_of(months: np.ndarray) -> np.ndarray:
    """Return the last day of each ``datetime64[M]``."""
    return months + np.timedelta64(1, "M") - np.timedelta64(1, "D")
