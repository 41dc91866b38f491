"""Many series from two tables: one of events, and one of the units that they befell."""

from collections.abc import Hashable

import pandas as pd

from coxjax.data._events import Events


def from_tables(
    events: pd.DataFrame, units: pd.DataFrame, by: str = "id", unit: str = "D"
) -> dict[Hashable, Events]:
    """Make a data set for each unit, such as a patient or an engine; one with no event is kept.

    Parameters
    ----------
    events
        With the columns `by` and ``"time"``.
    units
        With a row for each unit, and the columns `by`, ``"start"`` and ``"end"``. Its other numeric
        columns become constant covariates.
    by
        The column that names the units.
    unit
        What datetimes count in; see `Events`.

    Examples
    --------
    >>> units = pd.DataFrame({"id": ["a", "b"], "start": 0, "end": [5, 7]})
    >>> from_tables(pd.DataFrame({"id": ["a"], "time": [2.5]}), units)["b"]
    Events(0 events from 0 to 7)
    """
    for name, table, wanted in (
        ("events", events, [by, "time"]),
        ("units", units, [by, "start", "end"]),
    ):
        if not isinstance(table, pd.DataFrame) or not set(wanted) <= set(table.columns):
            raise ValueError(f"{name} must be a pandas DataFrame with the columns {wanted}.")
    for key in units[by][units[by].duplicated() | units[by].isna()].head(1):
        raise ValueError(f"units has {by}={key!r}, twice or as a blank. Give each unit one row.")
    for key in events[by][~events[by].isin(units[by])].head(1):
        raise ValueError(
            f"events has {by}={key!r}, which units lacks. Add its start and end there."
        )
    times = dict(list(events.groupby(by, observed=True)["time"]))
    covariates = units.drop(columns=[by, "start", "end"]).select_dtypes(["number", "bool"])
    datasets = {}
    for row, (key, *window) in enumerate(units[[by, "start", "end"]].itertuples(index=False)):
        own = covariates.iloc[[row]].reset_index(drop=True)
        try:
            datasets[key] = Events(times.get(key, []), window, unit=unit, covariates=own)
        except ValueError as error:
            raise ValueError(f"For {by}={key!r}: {error}") from error
    return datasets
