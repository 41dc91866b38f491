"""The periods of a report, and the tables that have a row for each."""

import dataclasses

import numpy as np
import pandas as pd

from coxjax.data import Counts, Data
from coxjax.data._events import _cuts
from coxjax.data._times import is_foreign, is_nested
from coxjax.workflow.results._paths import PathDraws, Reach
from coxjax.workflow.running._messages import tails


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


def expected(paths: PathDraws, data: Data, cuts: np.ndarray) -> np.ndarray:
    """Integrate the exposure times the rate between `cuts`, ``(chain, draw, period)``."""
    rows = data._observed_rows()
    steps = rows.clock[1:][np.diff(np.asarray(rows.exposure)) != 0]
    edges = np.union1d(cuts, steps.clip(cuts[0], cuts[-1]))
    exposure = np.asarray(rows.at(edges[:-1]).exposure)
    masses = paths.allowing_nan().between(edges)  # A gap may lack its covariates.
    return between(cuts, edges, np.where(exposure > 0, exposure * masses, 0.0))


def totals(paths: PathDraws, data: Data, cuts: np.ndarray, prob: float) -> pd.DataFrame:
    """Tabulate the observed and the expected count between `cuts`; see `Fit.totals`."""
    draws = expected(paths, data, cuts)
    if isinstance(data, Counts):
        so_far = np.interp(cuts, data.edge_clock, np.append(0.0, data.values.cumsum()))
        observed = np.diff(np.where(np.isin(cuts, data.edge_clock), so_far, np.nan))
    else:
        observed = np.histogram(data._axis.snapped(data._as_given().clock, cuts), cuts)[0]
    lower, upper = np.quantile(draws, tails(prob), axis=(0, 1))
    columns = {
        "observed": observed,
        "mean": draws.mean(axis=(0, 1)),
        "lower": lower,
        "upper": upper,
    }
    return by_period(data, cuts[:-1], columns)
