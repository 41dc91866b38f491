"""Many series from two tables: one of events, and one of the units that they befell."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from coxjax.data._columns import is_numeric
from coxjax.data._events import Events
from coxjax.data._intervals import on_clock, read_pairs
from coxjax.data._times import as_frame
from coxjax.data._windows import caution


def from_tables(
    events: object, units: object, by: str = "id", unit: str = "D"
) -> dict[Hashable, Events]:
    """Make a data set for each unit, such as a patient or an engine; one with no event is kept.

    Parameters
    ----------
    events
        A table of pandas, Polars or pyarrow, with the columns `by` and ``"time"``.
    units
        With the columns `by`, ``"start"`` and ``"end"`` or ``"stop"``: a row for each stretch in
        which a unit was watched. Its other numeric columns, and full ones of the type ``category``,
        are the covariates there. An event belongs to the stretch that it ends, as in survival
        analysis.
    by
        The column that names the units.
    unit
        What datetimes count in; see `Events`.

    Warns
    -----
    DataWarning
        If any column is left out.

    Examples
    --------
    >>> units = pd.DataFrame({"id": ["a", "b"], "start": 0, "end": [5, 7]})
    >>> from_tables(pd.DataFrame({"id": ["a"], "time": [2.5]}), units)["b"]
    Events(0 events from 0 to 7)
    """
    marked, rows = _checked(events, "events", [by, "time"]), _checked(units, "units", [by, "start"])
    ends = ["start", "stop" if "end" not in rows and "stop" in rows else "end"]
    _checked(rows, "units", [by, *ends])
    if rows[by].isna().any():
        raise ValueError(f"units has a blank {by}. Name the unit of every row.")
    for key in marked[by][~marked[by].isin(rows[by])].head(1):
        raise ValueError(
            f"events has {by}={key!r}, which units lacks. Add its start and end there."
        )
    times = dict(list(marked.groupby(by, observed=True)["time"]))
    others = rows.drop(columns=[by, *ends])
    covariates = [
        name
        for name, column in others.items()
        if is_numeric(column) or (column.dtype == "category" and column.notna().all())
    ]
    datasets = {}
    for key, own in rows.groupby(by, observed=True, sort=False):
        try:
            datasets[key] = _series(times.get(key, []), own[ends], own[covariates], unit)
        except ValueError as error:
            raise ValueError(f"For {by}={key!r}: {error}") from error
    unused = [f"{name!r} of units" for name in others if name not in covariates]
    if unused := unused + [f"{name!r} of events" for name in marked if name not in (by, "time")]:
        caution(
            f"These columns are left out: {', '.join(unused)}. Only the numeric columns of units "
            "become covariates, and those made astype('category') with no blank. Drop the others."
        )
    return datasets


def _checked(table: object, name: str, wanted: list[str]) -> pd.DataFrame:
    frame = as_frame(table)
    if frame is None or not set(wanted) <= set(frame.columns):
        raise ValueError(f"{name} must be a table, such as a DataFrame, with the columns {wanted}.")
    return frame


def _series(times: object, stretches: pd.DataFrame, covariates: pd.DataFrame, unit: str) -> Events:
    if len(stretches) == 1:
        return Events(times, stretches, unit=unit, covariates=covariates.reset_index(drop=True))
    pairs = read_pairs(stretches, "units")
    axis = Events([], watched=pairs, unit=unit)._axis
    clock = on_clock(pairs, axis, "row")
    starts, stops = clock[np.argsort(clock[:, 0])].T
    for start in starts[1:][axis.snapped(stops, np.unique(clock[:, 0]))[:-1] > starts[1:]]:
        raise ValueError(f"Two rows of units overlap from {axis.show(start)}. Keep one, or cut it.")
    index = pd.Index([pair[0] for pair in pairs], name="start")
    data = Events(times, watched=pairs, unit=unit, covariates=covariates.set_axis(index))
    # Models give an event the row that starts at its time, so it is put just before that.
    is_closing = np.isin(data.clock, np.intersect1d(stops, starts))
    clock = np.where(is_closing, np.nextafter(data.clock, 0), data.clock)
    return data._replace(clock=clock, _rounding=data._rounding)
