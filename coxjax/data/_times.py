"""Times as users hand them over, read into one of three forms."""

import datetime
import decimal
import numbers
from collections.abc import Iterable, Mapping, Sequence, Sized
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from coxjax.data._text import is_day_first, parsed
from coxjax.data._units import has_unit

Times: TypeAlias = np.ndarray | pd.DatetimeIndex | pd.TimedeltaIndex
"""A flat array of floats, or an index of datetimes or of durations."""
Column: TypeAlias = np.ndarray | pd.Index

_TRIALS = (
    "Pass a single column. For trials of one rate, count each in the same bins and pool them: "
    "cx.pooled([cx.Events(times, window).binned(width) for times in trials]). To fit each on its "
    "own, use cx.fit_many."
)


def is_foreign(values: object) -> bool:
    """Say whether a table or a column is from Polars or pyarrow, and so has no index."""
    return type(values).__module__.partition(".")[0] in ("polars", "pyarrow")


def as_frame(table: Any) -> pd.DataFrame | None:
    """Return a table of pandas, Polars or pyarrow as one of pandas, or None for anything else."""
    if isinstance(table, pd.DataFrame):
        return table
    if not (is_foreign(table) and len(getattr(table, "shape", ())) == 2):
        return None
    names = getattr(table, "column_names", None) or table.columns
    return pd.DataFrame({name: as_series(table[name]) for name in names})


def as_series(values: Any) -> pd.Series:
    """Return a flat column of any library as one of pandas, with its zone and its blanks."""
    if zone := getattr(getattr(values, "dtype", None), "time_zone", None):
        # Polars gives NumPy instants without their zone.
        return pd.Series(pd.DatetimeIndex(np.asarray(values), tz="UTC").tz_convert(zone))
    if is_foreign(values) and not hasattr(values, "dtype"):
        return values.to_pandas()
    is_kept = isinstance(values, list | pd.Index | pd.api.extensions.ExtensionArray)
    return pd.Series(values if is_kept or np.ma.is_masked(values) else np.asarray(values))


def columns_of(table: object) -> list[pd.Series] | None:
    """Return the columns of a table, or None for anything else."""
    frame = as_frame(table)
    return None if frame is None else [column for _, column in frame.items()]


def is_nested(item: object) -> bool:
    """Say whether an item is itself a collection of values."""
    return isinstance(item, list | tuple | range) or len(getattr(item, "shape", ())) > 0


def as_column(values: object, what: str, advice: str = _TRIALS) -> Column:
    """Return one value or many as a flat array, or as an index where NumPy would lose something."""
    if (columns := columns_of(values)) is not None:
        if len(columns) != 1:
            raise ValueError(f"{what} is a table of {len(columns)} columns. Pass a single column.")
        values = columns[0]
    _refuse_unit(values, what)
    values = as_series(values) if is_foreign(values) and isinstance(values, Sized) else values
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, pd.DatetimeTZDtype | pd.PeriodDtype):
        return pd.Index(values)
    if np.ma.is_masked(values):
        raise ValueError(f"{what} has masked entries. Remove them, or declare a gap.")
    if isinstance(values, Mapping):
        raise ValueError(f"{what} is a {type(values).__name__}. {advice}")
    if dtype is None and isinstance(values, Iterable) and not isinstance(values, str):
        items = list(values)
        is_plain = set(map(type, items)) <= {int, float, np.float64}
        array = np.array(items) if is_plain else np.fromiter(items, object, len(items))
    else:
        array = np.atleast_1d(np.asarray(values))
        array = array[:, 0] if array.shape[1:] == (1,) else array
    if array.ndim > 1 or (array.dtype.kind == "O" and any(map(is_nested, array))):
        raise ValueError(f"{what} holds {len(array)} series, not one. {advice}")
    is_periods = array.dtype.kind == "O" and all(isinstance(item, pd.Period) for item in array)
    return pd.PeriodIndex(array) if is_periods and len({p.freq for p in array}) == 1 else array


def _refuse_unit(value: object, what: str) -> None:
    if has_unit(value):
        raise ValueError(
            f"{what} carries a unit in a form that is not converted. Give one array with a unit, "
            "a list, or plain numbers."
        )


def day_order(values: Column, what: str) -> bool | None:
    """Say whether a column's text puts the day before the month; None if it does not show."""
    return is_day_first(values.tolist(), what) if values.dtype.kind in "OUT" else None


def read_times(
    values: object, what: str, *, day_first: bool | None = None, is_end: bool = False
) -> Times:
    """Read one time or many.

    A period stands for its start, or for its end if `is_end`. `day_first` settles dates such as
    03/04/2020 where the column itself does not.
    """
    column = as_column(values, what)
    if isinstance(column, pd.PeriodIndex):
        column = period_ends(column) if is_end else column.start_time
    if isinstance(column, pd.DatetimeIndex) or column.dtype.kind == "M":
        return _finite(_widest(pd.DatetimeIndex(_in_plain_ticks(column))), what)
    if column.dtype.kind == "m":
        return _finite(pd.TimedeltaIndex(_in_plain_ticks(column)), what)
    if column.dtype.kind in "iuf" or column.size == 0:
        return _finite(_floats(column, what), what)
    own_order = day_order(column, what)
    day_first = day_first if own_order is None else own_order
    items = []
    for index, item in enumerate(column.tolist()):
        if not has_unit(item) and pd.isna(item):
            raise _missing(what, item, index)
        items.append(_scalar(item, what, day_first, is_end))
    return _finite(_joined(items, what), what)


def period_ends(periods: pd.PeriodIndex | pd.Period) -> pd.DatetimeIndex | pd.Timestamp:
    """Return the first instant after each period."""
    return (periods + 1).start_time


def _in_plain_ticks(column: Column) -> Column:
    """Convert ticks that pandas lacks, such as months or five minutes, to those that it has."""
    if not isinstance(column, np.ndarray):
        return column
    tick, _ = np.datetime_data(column.dtype)
    tick = tick if tick in ("ms", "us", "ns") else "ns" if tick in ("ps", "fs", "as") else "s"
    return column.astype(f"{column.dtype.kind}8[{tick}]")


def _widest(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Count in microseconds where that loses nothing, as nanoseconds span only 584 years."""
    return times if times.unit == "ns" and (times.nanosecond > 0).any() else times.as_unit("us")


def _scalar(item: object, what: str, day_first: bool | None, is_end: bool) -> object:
    _refuse_unit(item, what)
    if isinstance(item, np.ndarray) or hasattr(item, "__dlpack__"):
        item = np.asarray(item)[()]
    if isinstance(item, str):
        return parsed(item, what, day_first)
    if isinstance(item, pd.Period):
        return period_ends(item) if is_end else item.start_time
    if isinstance(item, np.datetime64 | np.timedelta64):
        return pd.Index(_in_plain_ticks(np.array([item])))[0]
    if isinstance(item, datetime.date):
        return pd.Timestamp(item)
    if isinstance(item, datetime.timedelta):
        return pd.Timedelta(item)
    if isinstance(item, numbers.Real | decimal.Decimal) and not isinstance(item, bool):
        return item
    raise ValueError(f"{what} has {item!r}, which is no time. Use numbers, datetimes or durations.")


def _joined(items: Sequence[object], what: str) -> Times:
    """Join numbers, datetimes or durations, which must not be mixed; 0 is a duration too."""
    stamps: list[pd.Timestamp] = [item for item in items if isinstance(item, pd.Timestamp)]
    is_duration = [isinstance(item, pd.Timedelta) for item in items]
    if not stamps and not any(is_duration):
        return _floats(np.array(items), what)
    for item, is_one in zip(items, is_duration, strict=True):
        if not (isinstance(item, pd.Timestamp) if stamps else is_one or item == 0):
            raise ValueError(
                f"{what} has {item!r}. Use numbers throughout, datetimes throughout, or durations "
                "throughout."
            )
    if not stamps:
        return pd.TimedeltaIndex([item or pd.Timedelta(0, "s") for item in items])
    zone = stamps[0].tz
    for stamp in stamps:
        if (stamp.tz is None) != (zone is None):
            raise ValueError(
                f"{what} mixes times with and without a time zone: {stamps[0]} and {stamp}. "
                "Give all of them a zone, or none."
            )
    is_fine = any(stamp.nanosecond for stamp in stamps)
    fits = pd.Timestamp.min.year < min(stamps).year <= max(stamps).year < pd.Timestamp.max.year
    tick = "ns" if is_fine and fits else "us"
    index = pd.DatetimeIndex(np.array([stamp.as_unit(tick).asm8 for stamp in stamps]))
    return index if zone is None else index.tz_localize("UTC").tz_convert(zone)


def _floats(array: np.ndarray, what: str) -> np.ndarray:
    floats = array.astype(np.float64)
    if array.dtype.kind in "iu" and (lost := floats.astype(array.dtype) != array).any():
        raise ValueError(
            f"{what} has the integer {array[lost][0]}, which a float cannot hold exactly. "
            "Subtract an origin, or convert with pandas.to_datetime(..., unit='ns')."
        )
    return floats


def _missing(what: str, value: object, index: int | np.integer) -> ValueError:
    return ValueError(
        f"{what} has {value} at position {index}; a time cannot be NaN, missing or infinite. "
        "Remove it or fill it in."
    )


def _finite(times: Times, what: str) -> Times:
    bad = np.flatnonzero(times.isna() if isinstance(times, pd.Index) else ~np.isfinite(times))
    if bad.size:
        raise _missing(what, times[bad[0]], bad[0])
    return times


def is_dated(times: Times) -> bool:
    """Say whether times are datetimes."""
    return isinstance(times, pd.DatetimeIndex)


def seconds_since(instants: np.ndarray, epoch: int) -> np.ndarray:
    """Return the seconds from whole seconds after 1970 to datetimes, however far apart."""
    whole = instants.astype("datetime64[s]")
    return (whole.astype(np.int64) - epoch) + (instants - whole) / np.timedelta64(1, "s")


def in_zone(local: pd.DatetimeIndex, zone: object) -> pd.DatetimeIndex:
    """Return the first instants at which the clocks of a zone show these readings, or later."""
    first = np.ones(len(local), bool)
    return local.tz_localize(zone, ambiguous=first, nonexistent="shift_forward")


def wall_clock(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Return what the local clocks show; the start of a day reads midnight even if they skip it."""
    local = times.tz_localize(None)
    return local.where(in_zone(local.normalize(), times.tz) != times, local.normalize())


def zone_name(times: Times) -> str | None:
    """Name the time zone of times, in a form that pandas reads back."""
    if not isinstance(times, pd.DatetimeIndex) or times.tz is None:
        return None
    name = getattr(times.tz, "key", None) or getattr(times.tz, "zone", None)
    if name is None and (path := getattr(times.tz, "_filename", None)):  # dateutil
        name = path.rpartition("zoneinfo/")[2]
    return name or (str(datetime.timezone(times[0].utcoffset())) if len(times) else "UTC")
