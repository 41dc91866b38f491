"""A fit in ArviZ's layout."""

import functools
import itertools
import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray
from numpy.typing import ArrayLike
from xarray.backends import BackendArray
from xarray.core import indexing

from coxjax.core._model import has
from coxjax.core._protocols import dispersions
from coxjax.core._version import VERSION
from coxjax.data import Counts, Data
from coxjax.numerics._precision import in_float64
from coxjax.workflow.results._periods import expected
from coxjax.workflow.results._posterior import Posterior
from coxjax.workflow.results._scores import HeldOut
from coxjax.workflow.running._seeds import generator

ARVIZ_NAMES = {"logdensity": "lp", "is_divergent": "diverging"}
_BINS, _REPLICATES = 50, 25  # over events; for each chain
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


def _bins(data: Data) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges of the bins, even ones for events, and the counts; NaN if not observed."""
    if isinstance(data, Counts):
        return data.edge_clock, data.counts
    edges = np.linspace(0, float(data.duration), _BINS + 1)
    is_seen = data._exposed_between(edges) > 0
    return edges, np.where(is_seen, np.histogram(data.clock, edges)[0], np.nan)


class _Replicates(BackendArray):
    """New counts in those bins, from some of each chain's paths, drawn when they are first read."""

    def __init__(self, fit: Posterior) -> None:
        self._fit, self.dtype = fit, np.dtype(float)
        self.shape = len(fit.stats["logdensity"]), _REPLICATES, _bins(fit.data)[1].size

    @functools.cached_property
    @in_float64
    def _counts(self) -> np.ndarray:
        fit, (edges, observed), paths = self._fit, _bins(self._fit.data), self._fit._queries
        chosen = np.linspace(0, paths.shape[1] - 1, _REPLICATES).astype(int)
        dispersion = np.broadcast_to(dispersions(fit.model, paths.params), math.prod(paths.shape))
        shape = 1 / np.maximum(dispersion.reshape(*paths.shape, 1)[:, chosen], 1e-30)
        means, random = expected(paths, fit.data, edges)[:, chosen], generator(fit._seed)
        return np.where(
            np.isnan(observed), np.nan, random.poisson(random.gamma(shape, means / shape))
        )

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(
            key, self.shape, support, self._counts.__getitem__
        )

    def group(self) -> xarray.Dataset:
        counts = xarray.Variable(("chain", "draw", "bin"), indexing.LazilyIndexedArray(self))
        coords = {"chain": np.arange(self.shape[0]), "draw": np.arange(_REPLICATES)}
        return xarray.Dataset({"counts": counts}, coords)


def _observed(data: Data) -> tuple[xarray.Dataset, xarray.Dataset]:
    """Return the observations and what they are conditional on; zoned times are in UTC."""
    axis = data._axis
    window = _plain(axis.from_clock([0.0, float(data.duration)]))
    gaps = _plain(axis.from_clock(data._gap_array().ravel())).reshape(-1, 2)
    constant: dict[str, object] = {"window": ("end", window), "gaps": (("gap", "end"), gaps)}
    edges, counts = _bins(data)
    constant["edges"], times = ("edge", _plain(axis.from_clock(edges))), {}
    if isinstance(data, Counts):
        constant["exposure"] = "bin", data.exposure
    else:  # ArviZ would look for replicates of any other variable.
        times["times"] = "event", _plain(data.times)
    attrs = {"unit": axis.unit_name} | ({"time_zone": axis.zone} if axis.zone else {})
    observed = xarray.Dataset({"counts": ("bin", counts)}, times, attrs)
    return observed, xarray.Dataset(constant, attrs=attrs)


def to_datatree(
    fit: Posterior, score: HeldOut | None = None, predicts: bool = False
) -> xarray.DataTree:
    """Return the draws, the statistics and the data; and replicates of a Cox process if asked."""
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
    is_cox = Counts in fit.model._takes and has(fit.model, "integrated")
    if predicts and is_cox and fit._most_paths != 0:
        groups["posterior_predictive"] = _Replicates(fit).group()
    groups = {name: group.assign_attrs(attrs) for name, group in groups.items()}
    return xarray.DataTree.from_dict(
        groups | {"observed_data": observed, "constant_data": constant}
    )
