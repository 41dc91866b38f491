"""Rounded times: the cell that each stands for, and a place for it in that cell."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from coxjax.data._axis import Axis
from coxjax.data._calendar import Calendar
from coxjax.data._lattice import evident_step
from coxjax.data._text import DAY, MONTH, in_words
from coxjax.data._times import Times, seconds_since, wall_clock

_SEED = 0x_C0C5
_PLACES = {0.0: "starts at", 0.5: "is centred on", 1.0: "ends at"}


class Rounding(NamedTuple):
    """How the times of a data set were given.

    Attributes
    ----------
    given_clock : (capacity,)
        The times as given, on the clock, sorted and padded.
    resolution : ()
        The step on the clock; 0 if the times are taken as exact.
    place : ()
        Where a time lies in its cell: 0 at the start, 0.5 in the middle, 1 at the end.
    is_stated : ()
        Whether the user gave the resolution.
    """

    given_clock: np.ndarray
    resolution: np.float64 = np.float64(0)
    place: np.float64 = np.float64(0)
    is_stated: np.bool_ = np.False_

    def notes(self, axis: Axis, duration: float) -> list[str]:
        """Say what was done with the times, if they were rounded."""
        if not (step := float(self.resolution)):
            return []
        length = in_words(step * float(axis.seconds)) if axis.seconds else f"{step:.6g}"
        source = "as given" if self.is_stated else "inferred from their ties"
        notes = [
            f"Times are treated as rounded to {length} ({source}): each is spread over the step "
            f"that {_PLACES[float(self.place)]} it."
            + ("" if self.is_stated else " If the ties are real, pass resolution=0.")
        ]
        if self.place == 0 and (late := (self.given_clock == duration).sum()):
            notes.append(
                f"The window's end, {axis.show(duration)}, is the time of {late} of the events, "
                f"which are put in the step before. If you watched for the {length} from then, end "
                "the window that much later."
            )
        return notes


def inferred_resolution(times: Times, axis: Axis) -> float:
    """Return the evident step of times with many ties, on the clock, or 0."""
    if isinstance(times, np.ndarray):
        return evident_step(times)
    if not axis.is_dated:
        return evident_step(np.asarray(times) / np.timedelta64(1, "s")) / float(axis.seconds)
    local = wall_clock(times).sort_values()
    step = evident_step(seconds_since(local.to_numpy(), int(axis.epoch)))
    days = local.unique()
    if (days == days.normalize()).all():
        is_monthly = days.is_month_end.all() or days.day.nunique() == 1
        if is_monthly and len(days) > 2:
            months = np.asarray(days.year * 12 + days.month)
            step = MONTH * math.gcd(*np.diff(months).tolist())
        step = step or DAY
    return step / float(axis.seconds)


def place_in_cell(
    clock: np.ndarray, step: float, duration: float | np.ndarray, axis: Axis
) -> float:
    """Say where in their cells the times lie: at the start, unless the window shows otherwise."""
    phases = clock / step % 1
    if clock.size and (np.abs(phases - 0.5) < 0.01).all():
        return 0.5
    if axis.is_dated or not (clock > duration - 0.01 * step).any():
        return 0.0
    return 0.5 if (clock < 0.01 * step).any() else 1.0


def cells(clock: np.ndarray, step: float, place: float, axis: Axis) -> tuple[np.ndarray, ...]:
    """Return the starts and ends of the cells of times. Days and months follow the calendar."""
    calendar = None
    if axis.is_dated and clock.size:
        local = wall_clock(axis.dates(clock)).as_unit("us")
        calendar = Calendar.stepping(local[0], step * float(axis.seconds))
    if calendar is None:
        return clock - place * step, clock + (1 - place) * step
    if not calendar.months:
        starts = local - pd.Timedelta(round(place * calendar.seconds), "s")
        ends = starts + pd.Timedelta(round(calendar.seconds), "s")
    else:
        month, one = local.to_numpy().astype("datetime64[M]"), np.timedelta64(1, "M")
        span = calendar.months * one
        if local.is_month_end.all():
            month = month - (span - one)
        elif not local.is_month_start.all():
            month = month - month.astype(int) % calendar.months * one
        starts, ends = (pd.DatetimeIndex(m.astype("datetime64[s]")) for m in (month, month + span))
    return axis.local_to_clock(starts), axis.local_to_clock(ends)


def within_rows(
    starts: np.ndarray, ends: np.ndarray, given: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Cut each cell to the row of exposure and covariates of its time, unless that is shorter."""
    edges, row = np.append(rows, np.inf), np.searchsorted(rows, given, "right") - 1
    low, high = np.maximum(starts, edges[row]), np.minimum(ends, edges[row + 1])
    is_cut = (np.diff(edges)[row] >= ends - starts) & (high > low)
    return np.where(is_cut, low, starts), np.where(is_cut, high, ends)


def offsets(size: int) -> np.ndarray:
    """Draw how far into its cell each of some sorted times is put, by a fixed seed."""
    return np.random.default_rng(_SEED).random(size)


def spread(
    starts: np.ndarray,
    ends: np.ndarray,
    gaps: np.ndarray,
    duration: float,
    given: np.ndarray,
    shares: np.ndarray,
) -> np.ndarray:
    """Put each time its share of the way through the observed part of its cell, and sort them.

    A time whose cell has no observed part, as on the window's end, takes the step before it.
    """
    edges = np.concatenate([[0.0], gaps.ravel(), [duration]])
    opens, closes = edges[::2], edges[1::2]
    totals = np.append(0.0, np.cumsum(closes - opens))

    def piece_of(clock: np.ndarray) -> np.ndarray:
        return np.maximum(np.searchsorted(opens, clock, "right") - 1, 0)

    def observed_until(clock: np.ndarray) -> np.ndarray:
        piece = piece_of(clock)
        return totals[piece] + np.clip(clock, opens[piece], closes[piece]) - opens[piece]

    own, widths = piece_of(given), ends - starts
    low, high = observed_until(starts), observed_until(ends)
    is_hidden = high - low < 1e-6 * widths
    low = np.where(is_hidden, np.maximum(high - widths, totals[own]), low)
    drawn = low + (high - low) * shares
    piece = np.where(is_hidden, own, np.searchsorted(totals[1:-1], drawn, "right"))
    return np.sort(np.clip(opens[piece] + drawn - totals[piece], opens[piece], closes[piece]))
