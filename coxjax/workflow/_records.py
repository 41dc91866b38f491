"""A record as it stood at an earlier time, and what was added to it since."""

import numpy as np

from coxjax.data import Counts, Data
from coxjax.data._intervals import merge_gaps


def until(data: Data, end: float) -> Data:
    """Return trimmed data up to a time on the clock, which for counts is the edge of a bin.

    An event at that very time comes later, unless the window ends there.
    """
    if end >= data.duration:
        return data
    if isinstance(data, Counts):
        size = np.searchsorted(data.edge_clock, end)
        return data._replace(size=np.int64(size), duration=np.float64(end)).trimmed()
    return data._replace(
        size=np.int64(np.searchsorted(data.clock, end)),
        duration=np.float64(end),
        gap_clock=np.minimum(data.gap_clock, end),
    ).trimmed()


def after(data: Data, start: float) -> Data:
    """Return an empty data set that observes what trimmed data do from `start` on."""
    if isinstance(data, Counts):
        is_observed = data.is_observed & (data.edge_clock[:-1] >= start)
        return data._replace(values=np.zeros(len(data)), is_observed=is_observed)
    return data._emptied(data.duration, merge_gaps(np.vstack([[0.0, start], data.gap_clock])))
