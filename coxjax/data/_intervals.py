"""Windows, gaps and watched stretches: reading them, and sets of them on the clock."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from coxjax.data._axis import Axis
from coxjax.data._text import is_day_first
from coxjax.data._times import Times, as_column, columns_of, is_nested, period_ends, read_times

_ONE_PAIR = (
    "Give a pair, (start, end). Several stretches of observation go in watched=[(a, b), ...]."
)


def _rows(table: object, what: str) -> list[object] | None:
    """Return the rows of a DataFrame of starts and ends, or None for anything else."""
    if (columns := columns_of(table)) is None:
        return None
    if len(columns) != 2:
        raise ValueError(f"{what} has {len(columns)} columns. Give two: the starts and the ends.")
    return list(zip(*(as_column(column, what) for column in columns), strict=True))


def _ends(pair: object, what: str) -> list[object]:
    if len(columns_of(pair) or ()) == 2 and len(rows := _rows(pair, what) or []) == 1:
        pair = rows[0]
    if isinstance(pair, pd.Interval):
        return [pair.left, pair.right]
    if isinstance(pair, pd.Period):
        pair = pair, pair
    is_table = len(columns_of(pair) or ()) > 1
    ends = [] if is_table else list(as_column(pair, what, _ONE_PAIR))
    if len(ends) != 2 or isinstance(ends[0], pd.Interval):
        raise ValueError(f"{what} is {pair!r}. {_ONE_PAIR}")
    return [ends[0], period_ends(ends[1]) if isinstance(ends[1], pd.Period) else ends[1]]


def read_pair(pair: object, what: str, day_first: bool | None = None) -> Times:
    """Read the two ends of an interval. A period at its end belongs to it."""
    return read_times(_ends(pair, what), what, day_first=day_first)


def read_pairs(pairs: object, what: str, day_first: bool | None = None) -> list[Times]:
    """Read a list of intervals, or a table of starts and ends."""
    rows = _rows(pairs, what)
    if rows is None:
        rows = list(pairs) if isinstance(pairs, Iterable) else [] if pairs is None else [None]
    if not all(is_nested(row) or isinstance(row, pd.Interval | pd.Period) for row in rows):
        raise ValueError(f"{what} is {pairs!r}. Give a list of pairs: {what}=[(start, end)].")
    one = f"An interval in {what}"
    ends = [_ends(row, one) for row in rows]
    own_order = is_day_first((end for pair in ends for end in pair), what)
    day_first = day_first if own_order is None else own_order
    return [read_times(pair, one, day_first=day_first) for pair in ends]


def on_clock(pairs: list[Times], axis: Axis, what: str) -> np.ndarray:
    """Return intervals on the clock, ``(intervals, 2)``, in the order given."""
    clock = np.array([axis.to_clock(pair, f"A {what}") for pair in pairs]).reshape(-1, 2)
    for start, end in clock[clock[:, 1] < clock[:, 0]]:
        raise ValueError(
            f"The {what} ({axis.show(start)}, {axis.show(end)}) ends before it starts. "
            "Swap its ends."
        )
    return clock


def read_gaps(gaps: object, axis: Axis, duration: float, day_first: bool | None) -> np.ndarray:
    """Return gaps on the clock, ``(gaps, 2)``, in the order given."""
    clock = on_clock(read_pairs(axis.plain(gaps, "gaps"), "gaps", day_first), axis, "gap")
    clock = axis.snapped(clock, [0.0, duration])
    for start, end in clock[(clock[:, 0] < 0) | (clock[:, 1] > duration)]:
        raise ValueError(
            f"The gap ({axis.show(start)}, {axis.show(end)}) reaches outside the window "
            f"({axis.show(0)}, {axis.show(duration)}). Shorten the gap or widen the window."
        )
    return clock


def merge_gaps(gaps: np.ndarray, keep: ArrayLike = ()) -> np.ndarray:
    """Sort gaps and join those that overlap or touch, unless they touch at a time in `keep`."""
    gaps = np.asarray(gaps[gaps[:, 1] > gaps[:, 0]], dtype=np.float64)
    starts, ends = gaps[np.argsort(gaps[:, 0], kind="stable")].T
    ends = np.maximum.accumulate(ends)
    reached = np.append(-np.inf, ends)[:-1]
    is_first = (starts > reached) | ((starts == reached) & np.isin(starts, keep))
    return np.stack([starts[is_first], ends[np.roll(is_first, -1)]], axis=1)


def between(intervals: np.ndarray) -> np.ndarray:
    """Return the stretches between intervals that none of them covers."""
    starts, ends = intervals[np.argsort(intervals[:, 0])].T
    stretches = np.stack([np.maximum.accumulate(ends)[:-1], starts[1:]], axis=1)
    return stretches[stretches[:, 1] > stretches[:, 0]]


def is_inside(clock: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Say which times lie strictly inside one of the merged `gaps`."""
    return np.searchsorted(gaps[:, 0], clock, "left") > np.searchsorted(gaps[:, 1], clock, "right")
