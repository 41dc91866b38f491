"""A fit in ArviZ's layout."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray
from numpy.typing import ArrayLike

from coxjax.core._version import VERSION
from coxjax.data import Counts, Data
from coxjax.workflow.results._posterior import Posterior
from coxjax.workflow.results._scores import HeldOut

ARVIZ_NAMES = {"logdensity": "lp", "is_divergent": "diverging"}


def as_dataset(arrays: Mapping[str, ArrayLike], coords: Mapping[str, np.ndarray]) -> xarray.Dataset:
    """Name the leading axes of the arrays after `coords`, and the others as ArviZ does."""
    variables, all_coords = {}, dict(coords)
    for name, array in arrays.items():
        sizes = np.shape(array)[len(coords) :]
        own = {f"{name}_dim_{axis}": np.arange(size) for axis, size in enumerate(sizes)}
        variables[name] = ((*coords, *own), array)
        all_coords |= own
    return xarray.Dataset(variables, all_coords)


def _plain(times: np.ndarray | pd.DatetimeIndex) -> np.ndarray:
    return np.asarray(pd.Index(times).tz_convert(None) if getattr(times, "tz", None) else times)


def _observed(data: Data) -> tuple[xarray.Dataset, xarray.Dataset]:
    """Return the observations and what they are conditional on; zoned times are in UTC."""
    axis = data._axis
    window = _plain(axis.from_clock([0.0, float(data.duration)]))
    gaps = _plain(axis.from_clock(data._gap_array().ravel())).reshape(-1, 2)
    constant: dict[str, object] = {"window": ("end", window), "gaps": (("gap", "end"), gaps)}
    if isinstance(data, Counts):
        observed = {"counts": ("bin", data.counts)}
        constant |= {"edges": ("edge", _plain(data.edges)), "exposure": ("bin", data.exposure)}
    else:
        observed = {"times": ("event", _plain(data.times))}
    attrs = {"unit": axis.unit_name} | ({"time_zone": axis.zone} if axis.zone else {})
    return xarray.Dataset(observed, attrs=attrs), xarray.Dataset(constant, attrs=attrs)


def to_datatree(fit: Posterior, score: HeldOut | None = None) -> xarray.DataTree:
    """Return the groups ``posterior``, ``sample_stats``, ``observed_data``, ``constant_data``."""
    chains, draws = fit.stats["logdensity"].shape
    coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
    stats = {ARVIZ_NAMES.get(name, name): values for name, values in fit.stats.items()}
    attrs = {"inference_library": "coxjax", "inference_library_version": VERSION}
    observed, constant = _observed(fit.data)
    groups = {
        "posterior": as_dataset(fit.posterior, coords),
        "sample_stats": as_dataset(stats, coords),
    }
    if score is not None and fit.posterior:
        groups = {name: group.isel(draw=score.draws) for name, group in groups.items()}
    if score is not None:
        coords = {name: groups["sample_stats"][name].to_numpy() for name in coords}
        shape = chains, coords["draw"].size, score.pointwise.size
        groups["log_likelihood"] = as_dataset(
            {"block": np.broadcast_to(score.log_likelihood, shape)}, coords
        )
    groups = {name: group.assign_attrs(attrs) for name, group in groups.items()}
    return xarray.DataTree.from_dict(
        groups | {"observed_data": observed, "constant_data": constant}
    )
