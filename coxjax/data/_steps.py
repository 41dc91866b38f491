"""Exposure and covariates that change in steps: a row holds from its time until the next row."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from coxjax.data._axis import Axis
from coxjax.data._intervals import is_inside
from coxjax.data._padding import pad


class Steps(NamedTuple):
    """Rows that start at `clock`, the first at 0. Padding repeats the last row at the window's end.

    `exposure` is None if it is 1 wherever anything is observed. A covariate may be NaN elsewhere.
    """

    clock: np.ndarray
    exposure: np.ndarray | None
    covariates: dict[str, np.ndarray]

    @classmethod
    def joined(cls, exposure: "Steps | None", covariates: "Steps | None") -> "Steps | None":
        """Put the exposure of one and the covariates of the other on the rows of both."""
        if exposure is None or covariates is None:
            return exposure or covariates
        clock = np.union1d(exposure.clock, covariates.clock)
        return cls(clock, exposure.at(clock).exposure, covariates.at(clock).covariates)

    def at(self, clock: np.ndarray) -> "Steps":
        """Return the rows that hold at these times."""
        return self._rows(np.searchsorted(self.clock, clock, "right") - 1)._replace(clock=clock)

    def _rows(self, index: np.ndarray) -> "Steps":
        exposure = None if self.exposure is None else self.exposure[index]
        columns = {name: values[index] for name, values in self.covariates.items()}
        return Steps(self.clock[index], exposure, columns)

    def padded(self, capacity: int, duration: float) -> "Steps":
        """Pad to `capacity` rows."""
        clock = pad(self.clock, capacity, duration)
        return self._rows(np.minimum(np.arange(capacity), self.clock.size - 1))._replace(
            clock=clock
        )

    def trimmed(self, duration: float) -> "Steps":
        """Drop the rows that start at the window's end or later."""
        return self._rows(np.flatnonzero(self.clock < duration))

    def exposed(self, edges: np.ndarray) -> np.ndarray:
        """Integrate the exposure between sorted `edges`."""
        cuts = np.union1d(self.clock[self.clock < edges[-1]], edges)
        exposure = self.at(cuts[:-1]).exposure
        areas = np.diff(cuts) * (1.0 if exposure is None else exposure)
        first, last = np.searchsorted(cuts, edges[[0, -1]])
        return np.add.reduceat(areas[first:last], np.searchsorted(cuts, edges[:-1]) - first)

    def check(self, axis: Axis, gaps: np.ndarray, duration: float) -> None:
        """Raise if a value is missing at an observed time."""
        cuts = np.union1d(np.append(self.clock, duration), gaps)
        starts = cuts[:-1][~is_inside((cuts[1:] + cuts[:-1]) / 2, gaps)]
        seen = self.at(starts)
        columns = {f"The covariate {name!r}": values for name, values in seen.covariates.items()}
        columns |= {} if seen.exposure is None else {"The exposure": seen.exposure}
        for what, values in columns.items():
            for start in starts[np.isnan(values)][:1]:
                raise ValueError(
                    f"{what} has no value at {axis.show(start)}, where the series was observed. "
                    "Start it earlier or fill it in, or declare that time a gap."
                )


def read_columns(table: object, what: str) -> pd.DataFrame:
    """Return a table of floats; a mapping of single numbers gives one row."""
    if isinstance(table, pd.Series) and isinstance(table.name, str):
        table = table.to_frame()
    elif isinstance(table, Mapping):
        is_constant = all(np.ndim(value) == 0 for value in table.values())
        table = pd.DataFrame([dict(table)] if is_constant else dict(table))
    is_named = isinstance(table, pd.DataFrame) and table.columns.is_unique
    if not (is_named and all(isinstance(name, str) and name for name in table.columns)):  # type: ignore[attr-defined]
        raise ValueError(
            f"{what} has type {type(table).__name__}, or lacks distinct names. Give a pandas "
            "DataFrame with a named column for each, and times as its index."
        )
    assert isinstance(table, pd.DataFrame)
    for name, column in table.items():
        if not pd.api.types.is_numeric_dtype(column) or np.isinf(column.astype(float)).any():
            raise ValueError(
                f"The column {name!r} of {what} holds {column.dtype} values or an infinity. Give "
                "finite numbers; pandas.get_dummies makes them of categories."
            )
    return table.astype(np.float64)


def _read(table: pd.DataFrame, what: str, axis: Axis, duration: float) -> Steps:
    """Put a table on the clock, with NaN before its first row; a lone unindexed row is constant."""
    is_constant = len(table) == 1 and isinstance(table.index, pd.RangeIndex)
    clock = np.zeros(1) if is_constant else axis.to_clock(table.index, f"The index of {what}")
    clock = axis.snapped(clock, [0.0, duration])
    order = np.argsort(clock, kind="stable")
    for twice in clock[order][1:][np.diff(clock[order]) == 0][:1]:
        raise ValueError(f"{what} has two rows at {axis.show(twice)}. Keep one.")
    columns = {name: np.append(np.nan, table[name].to_numpy()[order]) for name in table.columns}
    rows = Steps(np.append(-np.inf, clock[order]), None, columns)
    return rows.at(np.union1d(0.0, clock[(clock > 0) & (clock < duration)]))


def read_covariates(table: object, axis: Axis, duration: float) -> Steps | None:
    """Read covariates that are indexed by time."""
    if table is None:
        return None
    columns = read_columns(table, "covariates")
    return _read(columns, "covariates", axis, duration) if columns.columns.size else None


def read_exposure(series: object, axis: Axis, duration: float) -> Steps | None:
    """Read one number, or a Series that is indexed by time."""
    if series is None:
        return None
    if isinstance(series, pd.DataFrame) and series.shape[1] == 1:
        series = series.iloc[:, 0]
    if not (isinstance(series, pd.Series) or np.ndim(series) == 0):  # type: ignore[arg-type]
        raise ValueError(
            f"exposure has type {type(series).__name__}. Give one number, or a pandas Series with "
            "times as its index."
        )
    rows = _read(read_columns({"exposure": series}, "exposure"), "exposure", axis, duration)
    exposure = rows.covariates["exposure"]
    for row in np.flatnonzero(exposure < 0)[:1]:
        raise ValueError(
            f"The exposure is {exposure[row]:g} at {axis.show(rows.clock[row])}. It cannot be "
            "negative; correct it."
        )
    return Steps(rows.clock, exposure, {})


def unexposed(steps: Steps | None, duration: float) -> np.ndarray:
    """Return the stretches of zero exposure, ``(stretches, 2)``."""
    if steps is None or steps.exposure is None:
        return np.zeros((0, 2))
    rows = np.stack([steps.clock, np.append(steps.clock[1:], duration)], axis=1)
    return rows[steps.exposure == 0]


def through_gaps(exposure: np.ndarray) -> np.ndarray:
    """Replace each 0 by the last exposure that was not, or else by the first; see `Fit.impute`."""
    return _filled(np.where(exposure > 0, exposure, np.nan))


def _filled(exposure: np.ndarray) -> np.ndarray:
    return pd.Series(exposure).ffill().bfill().fillna(1.0).to_numpy()


def settled(steps: Steps | None) -> Steps | None:
    """Give gaps that have no exposure the one before, and drop an exposure that only marks gaps."""
    if steps is None or steps.exposure is None:
        return steps
    exposure = _filled(steps.exposure)
    if not np.isin(exposure, (0, 1)).all():
        return steps._replace(exposure=exposure)
    return steps._replace(exposure=None) if steps.covariates else None


def continued(past: Steps, future: Steps | None, end: float) -> Steps:
    """Return `past` up to `end` and then `future`, in which a covariate that it lacks is NaN."""
    future = future or Steps(np.zeros(1), None, {})
    future = future.at(np.union1d(end, future.clock[future.clock > end]))
    if unknown := sorted(future.covariates.keys() - past.covariates.keys()):
        raise ValueError(
            f"covariates has {unknown[0]!r}, which the data lack. They have: "
            f"{', '.join(past.covariates) or 'none'}."
        )
    exposure, size = None, future.clock.size
    if future.exposure is not None:
        before = np.ones(past.clock.size) if past.exposure is None else past.exposure
        exposure = np.append(before, future.exposure)
    columns = {
        name: np.append(values, future.covariates.get(name, np.full(size, np.nan)))
        for name, values in past.covariates.items()
    }
    return Steps(np.append(past.clock, future.clock), exposure, columns)
