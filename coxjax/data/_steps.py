"""Exposure and covariates that change in steps: a row holds from its time until the next row."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from coxjax.data._axis import Axis
from coxjax.data._columns import TIME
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

    def averaged(self, edges: np.ndarray) -> np.ndarray:
        """Return the mean exposure between sorted `edges`; exactly, where one row holds."""
        is_plain = np.searchsorted(self.clock, edges[:-1], "right") == np.searchsorted(
            self.clock, edges[1:]
        )
        first = self.at(edges[:-1]).exposure
        return np.where(
            is_plain, 1.0 if first is None else first, self.exposed(edges) / np.diff(edges)
        )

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
                    "Check the index of its rows, fill it in, or declare that time a gap."
                )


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
    if unknown := sorted(future.covariates.keys() - past.covariates.keys() - {TIME}):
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
