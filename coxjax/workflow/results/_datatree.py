"""A fit in ArviZ's layout."""

import itertools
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
_HIDDEN = "_nc4_non_coord_"
"""NetCDF removes this from names."""


def as_dataset(arrays: Mapping[str, ArrayLike], coords: Mapping[str, np.ndarray]) -> xarray.Dataset:
    """Name the leading axes of the arrays after `coords`, and the others as ArviZ does."""
    variables, all_coords = {}, dict(coords)
    for name, array in arrays.items():
        sizes = np.shape(array)[len(coords) :]
        own = {f"{name}_dim_{axis}": np.arange(size) for axis, size in enumerate(sizes)}
        variables[name] = ((*coords, *own), array)
        all_coords |= own
    return xarray.Dataset(variables, all_coords)


def aliases(posterior: Mapping[str, ArrayLike]) -> dict[str, str]:
    """Return other names for the parameters whose own a tree or a NetCDF file cannot hold."""
    axes = (f"{name}_dim_{n}" for name, x in posterior.items() for n in range(np.ndim(x) - 2))
    reserved, found = {"chain", "draw", ".", "..", *axes}, dict[str, str]()
    for name in posterior:
        plain = "".join(x if x.isprintable() and x != "/" else "_" for x in name)
        plain = plain.replace(_HIDDEN, "_")
        if plain != name or name in reserved:
            taken = {*reserved, *posterior, *found.values()}
            found[name] = next(x for n in itertools.count() if (x := plain + "_" * n) not in taken)
    return found


def posterior_group(
    posterior: Mapping[str, ArrayLike], coords: Mapping[str, np.ndarray]
) -> xarray.Dataset:
    """Return the draws of the parameters. One that needs an alias has its name as `long_name`."""
    names = aliases(posterior)
    group = as_dataset({names.get(name, name): x for name, x in posterior.items()}, coords)
    for name, alias in names.items():
        group[alias].attrs["long_name"] = name if name.isprintable() else repr(name)
    return group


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
    if fit.plan.method == "laplace":
        attrs["is_approximate"] = "Laplace's approximation, uncorrected"
    observed, constant = _observed(fit.data)
    groups = {
        "posterior": posterior_group(fit.posterior, coords),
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
