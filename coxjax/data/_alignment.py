"""Which row of exposure or of covariates belongs to which time, in the data and in a forecast.

On counts, rows go by the counts' own index if they share it, and in order if they have no labels.
Otherwise their labels are times, read as those of the counts were. On events a row holds from its
time until the next. Where neither reading is clearly right, there is a warning or an error.
"""

import contextlib
from typing import NamedTuple

import numpy as np
import pandas as pd

from coxjax.data._axis import Axis
from coxjax.data._bins import Bins, intervals_of, may_close_periods, read_bins
from coxjax.data._columns import TIME, Table, read_covariates, read_exposure
from coxjax.data._steps import Steps
from coxjax.data._times import as_column, read_times
from coxjax.data._windows import caution

_UNEVEN = 0.12
"""Spacings that differ by less are of one frequency, as months of 28 and of 31 days are."""
_NOISE = 0.03
"""The share of a bin by which a label of few digits may miss its edge, as in `even_positions`."""
_MANY_ROWS = 8
"""So many even rows are a series that should cover the window, and not a list of changes."""
_TIMES_AS_INDEX = (
    "Make the rows' times the index, as table.set_index('time') does; in a table of Polars or "
    "pyarrow, give them as a column called 'time'."
)


class Target(NamedTuple):
    """What rows are aligned with: the time from `start` to `end` on a clock, and any bins in it.

    Attributes
    ----------
    label
        The counts' argument of that name.
    indices
        The pandas indices of the counts and of their labels.
    is_indexed_by_time
        Whether the first of those gave the bins.
    """

    axis: Axis
    start: float
    end: float
    bins: Bins | None = None
    label: str | None = None
    indices: tuple[pd.Index, ...] = ()
    is_indexed_by_time: bool = False


def covariate_steps(given: object, target: Target) -> Steps | None:
    """Put covariates on the clock, with NaN where no row holds."""
    table = read_covariates(given, target.axis)
    return None if table is None else _aligned(table, target)


def exposure_steps(given: object, target: Target) -> Steps | None:
    """Put an exposure on the clock, with NaN where no row holds."""
    if (table := read_exposure(given, target.axis, target.bins is not None)) is None:
        return None
    if table.is_numbered and not table.is_constant and target.bins is not None:
        if table.size != (size := target.bins.places.size) and _shared(table, target) is None:
            raise ValueError(
                f"exposure has shape ({table.size},), and no times as its index. Give one value, "
                f"{size} rows, or rows indexed by time."
            )
    elif table.index is None and not table.is_constant:
        raise ValueError(
            f"exposure has type {type(given).__name__}. Give one number, or a pandas Series with "
            "times as its index."
        )
    rows = _aligned(table, target)
    exposure = rows.covariates["exposure"]
    for row in np.flatnonzero(exposure < 0)[:1]:
        raise ValueError(
            f"The exposure is {exposure[row]:g} at {target.axis.show(rows.clock[row])}. It cannot "
            "be negative; correct it."
        )
    return Steps(rows.clock, exposure, {})


def _aligned(table: Table, target: Target) -> Steps:
    if table.is_constant:
        return _from(np.zeros(1), table, target)
    if (bins := target.bins) is None:
        starts = _times(table, target)
        if doubt := _month_ends(table) or _early_end(starts, table, target):
            caution(doubt)
        return _from(starts, table, target)
    rows = _shared(table, target)
    if rows is None and table.is_numbered and table.size == bins.places.size:
        rows = np.arange(table.size)
    return _by_label(table, target, bins) if rows is None else _by_row(rows, table, bins)


def _by_row(rows: np.ndarray, table: Table, bins: Bins) -> Steps:
    """Give each count the row named, and an absent bin NaN."""
    source = np.full(bins.clock.size - 1, -1)
    source[bins.places] = rows
    columns = {name: np.append(x, np.nan)[source] for name, x in table.columns.items()}
    return Steps(bins.clock[:-1], None, columns)


def _from(starts: np.ndarray, table: Table, target: Target) -> Steps:
    """Let each row hold from its start until the next."""
    starts = target.axis.snapped(starts, np.unique([0.0, target.start, target.end]))
    order = np.argsort(starts, kind="stable")
    for twice in starts[order][1:][np.diff(starts[order]) == 0][:1]:
        raise ValueError(f"{table.what} has two rows at {target.axis.show(twice)}. Keep one.")
    columns = {name: np.append(np.nan, x[order]) for name, x in table.columns.items()}
    rows = Steps(np.append(-np.inf, starts[order]), None, columns)
    return rows.at(np.union1d(0.0, starts[(starts > 0) & (starts < target.end)]))


# By the counts' own index


def _shared(table: Table, target: Target) -> np.ndarray | None:
    """Return each count's row if the table shares the counts' index, in any order, or None."""
    if (index := table.index) is None:
        return None
    for own in target.indices:
        if index.nlevels != own.nlevels or (_is_whole(index) and index.name != own.name):
            continue
        if index.equals(own):
            return np.arange(len(own))
        if not (own.is_unique and index.is_unique and own.isin(index).all()):
            continue
        if len(index) > len(own) and (target.is_indexed_by_time or not _names_rows(table, target)):
            continue
        if len(index) == len(own) and table.is_numbered:
            caution(
                f"The counts' index is that of {table.what} in another order, so its rows are "
                "matched by that index. To take them in the order given, pass plain arrays."
            )
        return index.get_indexer(own)
    return None


def _is_whole(index: pd.Index) -> bool:
    return pd.api.types.is_integer_dtype(index.dtype)


def _is_range(index: pd.Index) -> bool:
    """Say whether an index holds 0, 1, 2 and so on, in any order."""
    return _is_whole(index) and np.array_equal(np.sort(index), np.arange(len(index)))


def _names_rows(table: Table, target: Target) -> bool:
    """Say whether labels are a table's names for its rows, and not times."""
    assert table.index is not None
    if _is_range(table.index):
        return not _fills(table, target)
    with contextlib.suppress(ValueError):
        target.axis.to_clock(table.index)
        return False
    return True


# By time


def _fills(table: Table, target: Target) -> bool:
    """Say whether the axis runs from 0, and the table has just a row for each unit of it."""
    axis = target.axis
    return not axis.is_dated and axis.origin == 0 and table.size == np.ceil(target.end)


def _times(table: Table, target: Target) -> np.ndarray:
    """Return the rows' labels on the clock. Row numbers serve only if they span the window."""
    axis, what, size = target.axis, table.what, table.size
    index = pd.RangeIndex(size) if table.index is None else table.index
    spans = not axis.is_dated and axis.origin >= 0 and axis.origin + target.end <= size
    is_default = table.is_numbered and isinstance(index, pd.RangeIndex)
    if is_default and not spans:
        bins = "" if target.bins is None else f" Or give {target.bins.places.size} rows, one a bin."
        raise ValueError(
            f"{what} has {size} rows, and its index holds row numbers, which are not times from "
            f"{axis.show(target.start)} to {axis.show(target.end)}. {_TIMES_AS_INDEX}{bins}"
        )
    column = as_column(index, f"The index of {what}", _TIMES_AS_INDEX)
    clock = axis.to_clock((intervals_of(column) or [column])[0], f"The index of {what}")
    if index.name is None and _is_whole(index) and not _fills(table, target):
        is_shuffled = size > 2 and _is_range(index) and not (spans or table.is_numbered)
        if is_default or is_shuffled or TIME in table.columns:
            caution(
                f"The index of {what} looks like the numbers of its {size} rows, but is read as "
                f"times. {_TIMES_AS_INDEX} If these are the times, give the index a name."
            )
    return clock


def _by_label(table: Table, target: Target, bins: Bins) -> Steps:
    edges, size = bins.clock, bins.places.size
    is_one_each, index = table.size == size, table.index
    try:
        times = _times(table, target)
    except ValueError:
        if not is_one_each or (target.axis.is_dated and isinstance(index, pd.DatetimeIndex)):
            raise
        return _in_order(table, bins, is_doubtful=bool(target.indices))
    starts = _starts(times, table, target, edges)
    is_alike = _is_alike(np.sort(starts), edges)
    starts = _onto(starts, edges) if is_alike else target.axis.snapped(starts, edges)
    is_late = starts.min(initial=np.inf) > edges[0]
    if is_one_each and is_late:
        is_closed = target.label == "end" and not target.axis.is_dated
        homes = np.searchsorted(edges, starts, "left" if is_closed else "right") - 1
        if np.array_equal(np.sort(homes), np.sort(bins.places)):
            return _from(edges[homes], table, target)
    if is_one_each and index is not None and _is_whole(index):
        is_crowded = size > 1 and starts.max() < edges[1] and np.ptp(starts) < 2 * size
        is_shifted = target.is_indexed_by_time and np.isin(starts, edges).any()
        if is_crowded or (is_late and not is_shifted):
            return _in_order(table, bins, is_doubtful=True)
    doubt = _early_end(starts, table, target)
    if (is_one_each and size > 1) or (is_alike and table.size > 2):
        has_row = np.diff(np.searchsorted(np.sort(starts), edges))[bins.places] > 0
        doubt = _held(edges[bins.places[~has_row]], table, target.axis)
    if doubt and not is_late:
        caution(doubt)
    return _from(starts, table, target)


def _in_order(table: Table, bins: Bins, is_doubtful: bool) -> Steps:
    if is_doubtful:
        caution(
            f"The index of {table.what} is not that of the counts, nor does it hold their times, "
            "so its rows are taken in order. If that is right, pass plain arrays."
        )
    return _by_row(np.arange(table.size), table, bins)


def _starts(times: np.ndarray, table: Table, target: Target, edges: np.ndarray) -> np.ndarray:
    """Return when the rows begin, if their labels name periods as the counts' do; else `times`."""
    axis, label, size = target.axis, target.label, table.size
    if label == "start" or size < 2 or table.index is None:
        return times
    if intervals_of(column := as_column(table.index, "index")) is not None:
        return times
    labels = read_times(column, "index") if axis.is_dated else times + axis.origin
    is_closing = isinstance(labels, pd.DatetimeIndex) and may_close_periods(labels)
    if label is None and not is_closing:
        return times
    try:
        own = read_bins(labels, size, None if is_closing else label, "s")
        periods = axis.to_clock(own.axis.from_clock(own.clock))
    except ValueError:  # Uneven times mark changes.
        return times
    periods = _onto(periods, edges) if (is_alike := _is_alike(periods, edges)) else periods
    periods = axis.snapped(periods, edges)
    is_series = (
        is_alike or size >= edges.size or (periods[0] <= edges[0] < edges[-1] <= periods[-1])
    )
    is_nested = any(
        np.isin(first[(first > second[0]) & (first < second[-1])], second).all()
        for first, second in ((edges[:-1], periods), (periods, edges))
    )
    return periods[own.places] if (is_series and is_nested) or (is_closing and size > 2) else times


def _is_alike(times: np.ndarray, edges: np.ndarray) -> bool:
    """Say whether sorted times are as far apart as the edges of bins."""
    width = np.median(np.diff(edges)[: max(edges.size - 2, 1)])  # The last may be cut short.
    return times.size > 1 and bool(abs(np.median(np.diff(times)) / width - 1) < _UNEVEN)


def _onto(times: np.ndarray, edges: np.ndarray) -> np.ndarray:
    nearest = edges[np.searchsorted((edges[1:] + edges[:-1]) / 2, times)]
    return np.where(np.abs(times - nearest) < _NOISE * np.median(np.diff(edges)), nearest, times)


def _held(times: np.ndarray, table: Table, axis: Axis) -> str | None:
    if not times.size:
        return None
    return (
        f"The index of {table.what} has no row for the time from {axis.show(times.min())}, so an "
        "earlier one holds there. Add the missing rows, or check that the labels are not shifted."
    )


def _early_end(starts: np.ndarray, table: Table, target: Target) -> str | None:
    """Warn of a regular series that stops before the window does."""
    if starts.size < _MANY_ROWS:
        return None
    spacings = np.diff(np.sort(starts))
    is_even = spacings.max() < (1 + _UNEVEN) * spacings.min()
    is_short = starts.max() + (1 + _UNEVEN) * spacings.max() < target.end
    ends = np.maximum([starts.max() + spacings[-1]], target.start)
    return _held(ends, table, target.axis) if is_even and is_short else None


def _month_ends(table: Table) -> str | None:
    index = table.index
    if not (isinstance(index, pd.DatetimeIndex) and len(index) > 2 and index.is_month_end.all()):
        return None
    return (
        f"The index of {table.what} holds the ends of months, and on events each row holds from "
        "its time until the next. If a row describes the period that it ends, as after "
        "resample('ME'), index it by periods: table.to_period()."
    )
