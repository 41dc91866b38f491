"""The periods of a report, and the tables that have a row for each."""

import dataclasses

import numpy as np
import pandas as pd

from coxjax.data import Counts, Data
from coxjax.data._events import _cuts
from coxjax.data._times import is_foreign, is_nested
from coxjax.workflow.results._paths import Reach


def read_edges(edges: object, data: Data, reach: Reach) -> np.ndarray:
    """Return edges on the clock. Those of a width move to the nearest edges of the data's bins."""
    axis, low, high, _ = reach
    later = dataclasses.replace(axis, origin=axis.origin + low)
    cuts = axis.snapped(low + _cuts(edges, later, high - low), [low, high])
    if isinstance(data, Counts):
        own = data.edge_clock
        nearest = own[np.searchsorted((own[1:] + own[:-1]) / 2, cuts)]
        is_width = not (is_nested(edges) or is_foreign(edges))
        is_meant = is_width | (np.abs(cuts - nearest) < 1e-6 * np.diff(own).min())
        cuts = np.unique(np.where(is_meant, nearest, cuts))
    return reach.checked(cuts, "edges")


def between(cuts: np.ndarray, edges: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Add up `values`, whose last axis lies between `edges`, between `cuts` among those edges."""
    places = np.searchsorted(edges, cuts)
    return np.add.reduceat(values[..., : places[-1]], places[:-1], axis=-1)


def by_period(data: Data, starts: np.ndarray, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    """Return a table that has the periods' starts, on the user's axis, as its index."""
    return pd.DataFrame(columns, pd.Index(data._axis.from_clock(starts), name="start"))
