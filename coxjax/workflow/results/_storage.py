"""Saved fits: NetCDF in ArviZ's layout, with further groups. docs/workflow.md has the format."""

import contextlib
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray

from coxjax.core import Model, Plan
from coxjax.core._model import Record
from coxjax.data import Counts, Data, Events
from coxjax.data._axis import Axis
from coxjax.data._rounding import Rounding
from coxjax.data._steps import Steps
from coxjax.inference._hierarchy import Hierarchy, Spread
from coxjax.workflow.results._datatree import (
    ARVIZ_NAMES,
    aliases,
    as_dataset,
    posterior_group,
    to_datatree,
)
from coxjax.workflow.results._description import (
    OtherModelError,
    describe,
    describe_bound,
    rebuilt,
    restore,
)
from coxjax.workflow.results._diagnostics import Convergence
from coxjax.workflow.results._files import is_intact, replacing
from coxjax.workflow.results._packing import LARGE, packed, unpacked, varying_bytes
from coxjax.workflow.results._posterior import Posterior
from coxjax.workflow.results._shared_draws import SharedDraws

FORMAT_VERSION = 3
_COMPRESSED = {"zlib": True, "complevel": 1, "shuffle": True}
_KNOTS_A_CHUNK = 64
_AXIS_FIELDS = ("origin", "epoch", "seconds", "has_dates")


def write_fit(fit: Posterior, path: str | os.PathLike[str]) -> None:
    """Write a fit, with the paths that it holds, unless they are large and its seed drew them."""
    tree, (names, *columns) = to_datatree(fit), fit._convergence
    tree["diagnostics"] = as_dataset(
        dict(zip(Convergence._fields[1:], columns, strict=True)), {"entry": np.arange(len(names))}
    )
    if fit._kept is not None and not (fit._are_paths_seeded and varying_bytes(fit.paths) > LARGE):
        fields, shared, rises = packed(fit.paths, fit._run.get("lattices", {}))
        coords = {"chain": np.arange(len(fit.stats["logdensity"])), "draw": fit.path_draws}
        tree["paths"] = as_dataset(fields, coords)
        for name, arrays in ("shared_paths", shared), ("path_rises", rises):
            if arrays:
                tree[name] = as_dataset(arrays, {})
        for name, steps in rises.items():
            chunks = min(len(steps), _KNOTS_A_CHUNK), *steps.shape[1:]
            tree["path_rises"][name].encoding = _COMPRESSED | {"chunksizes": chunks}
    record = {
        "model": describe_bound(fit.model, fit._defaults),
        "plan": describe(fit.plan),
        "seed": fit._seed,
        "warmup": fit.warmup,
        "most_paths": fit._most_paths,
        "entries": names,
        "warnings": fit.warnings,
        "run": fit._run,
        "aliases": aliases(fit.posterior),
    }
    _write(tree, fit.data, record, path)


def write_shared(draws: SharedDraws, path: str | os.PathLike[str]) -> None:
    """Write a fit of many series."""
    hierarchy, keys = draws.hierarchy, [describe(key) for key in draws.keys]
    for key in (key for key in draws.keys if not isinstance(describe(key), str | int | float)):
        raise ValueError(f"The key {key!r} cannot be saved. Name the series by strings or numbers.")
    coords = dict(zip(("chain", "draw"), map(np.arange, draws.values.shape), strict=False))
    groups = {
        "posterior": posterior_group(draws.posterior, coords),
        "sample_stats": as_dataset(draws.stats, coords),
        "varying": as_dataset({"values": draws.values}, coords),
    }
    tree = xarray.DataTree.from_dict(groups)
    record = {
        "model": describe_bound(hierarchy.model, draws.defaults),
        "plan": describe(hierarchy.inner_plan),
        "keys": keys,
        "has_one_calendar": draws.has_one_calendar,
        "spreads": {part.name: describe(part.spread) for part in hierarchy.spreads},
        "seed": draws.seed,
        "warmup": draws.warmup,
        "warnings": draws.warnings,
        "aliases": aliases(draws.posterior),
    }
    _write(tree, hierarchy.series, record, path)


def _write(
    tree: xarray.DataTree, data: Data, record: Mapping[str, object], path: str | os.PathLike[str]
) -> None:
    """Add the data, which may be a stack, and the record; then write and seal the file."""
    leaves = {name: getattr(data, name) for name in data._leaves if name[0] != "_"}
    if isinstance(data, Counts):
        steps: Steps | None = Steps(data.edge_clock, None, data._covariates)
    else:
        leaves, steps = leaves | data._rounding._asdict(), data._steps
    tree["clock_data"] = as_dataset(leaves | {n: getattr(data._axis, n) for n in _AXIS_FIELDS}, {})
    if steps is not None and (steps.exposure is not None or steps.covariates):
        arrays = {f"covariate_{n}": values for n, values in enumerate(steps.covariates.values())}
        arrays |= {} if steps.exposure is None else {"exposure": steps.exposure}
        tree["steps"] = as_dataset({"clock": steps.clock, **arrays}, {})
    kind = {
        "kind": type(data).__name__,
        "zone": data._axis.zone,
        "covariates": data._covariate_names,
        **({"categories": dict(data._categories)} if data._categories else {}),
    }
    labels = {"label": np.asarray(data._label).tolist()} if isinstance(data, Counts) else {}
    tree.attrs = {
        "format": "coxjax fit",
        "format_version": FORMAT_VERSION,
        "record": json.dumps({**record, **labels, "data": kind}),
    }
    with replacing(Path(path).expanduser()) as partial:
        # HDF5 cannot recover from a failed write, and kills the process; so it writes to memory.
        partial.write_bytes(tree.to_netcdf(engine="h5netcdf"))


def read_fit(path: str | os.PathLike[str], model: Model) -> dict[str, Any] | SharedDraws:
    """Return the arguments of `Fit` from a file, or that of `SharedFit`."""
    path = Path(path).expanduser()
    _check(path)
    with xarray.open_datatree(
        path, engine="h5netcdf", decode_times=False, decode_timedelta=False, mask_and_scale=False
    ) as tree:
        version, record = int(tree.attrs["format_version"]), json.loads(tree.attrs["record"])
        groups = {
            name: {str(key): array.to_numpy() for key, array in node.data_vars.items()}
            for name, node in tree.children.items()
        }
        path_draws = tree["paths"]["draw"].to_numpy() if "paths" in groups else None
    if version == 1:
        _migrate_from_1(record, groups)
    for name, alias in record.get("aliases", {}).items():
        groups["posterior"][name] = groups["posterior"].pop(alias)
    data = _data(groups["clock_data"], groups.get("steps"), **record["data"])
    if isinstance(data, Counts):
        data = data._replace(_label=np.zeros_like(data.size) + record.get("label", 0))
    try:
        bound = restore(model, data, record["model"])
    except OtherModelError as error:
        raise ValueError(
            f"{path} is from another model: {error}. Pass the model that was given to cx.fit."
        ) from None
    own_names = {theirs: ours for ours, theirs in ARVIZ_NAMES.items()}
    parameters = record["model"]["parameters"]
    defaults = tuple(name for name in parameters if parameters[name]["is_default"])
    if "keys" in record:
        spreads = tuple(Spread(name, rebuilt(prior)) for name, prior in record["spreads"].items())
        hierarchy = Hierarchy(bound, spreads, data, _plan(record["plan"]))
        posterior = {name: groups["posterior"][name] for name in hierarchy.free}
        draws = posterior, groups["sample_stats"], groups["varying"]["values"]
        run = record["seed"], record["warmup"], record["warnings"]
        has_one_calendar = record.get("has_one_calendar", False)
        return SharedDraws(hierarchy, record["keys"], defaults, *draws, *run, has_one_calendar)
    plan = _plan(record["plan"])
    if type(plan).__name__ != record["plan"]["class"] and path_draws is None:
        plan = bound.plan(data, plan.method)  # The paths have yet to be drawn.
    return {
        "model": bound,
        "defaults": defaults,
        "data": data,
        "posterior": {name: groups["posterior"][name] for name in bound.free},
        "stats": {own_names.get(name, name): x for name, x in groups["sample_stats"].items()},
        "plan": plan,
        "seed": tuple(record["seed"]),
        "warmup": record["warmup"],
        "paths": None if path_draws is None else _paths(groups, record, bound, path_draws.size),
        "path_draws": path_draws,
        "most_paths": record["most_paths"],
        "warnings": record["warnings"],
        "run": record["run"],
        "diagnostics": Convergence(record["entries"], **groups["diagnostics"]),
    }


def _migrate_from_1(record: dict[str, Any], groups: dict[str, dict[str, np.ndarray]]) -> None:
    """Add what format 1 lacks. Its fits took all times as exact, and a step for each draw."""
    record["run"] = {}
    groups["clock_data"]["has_dates"] = np.asarray(groups["clock_data"]["seconds"] > 0)
    if record["data"]["kind"] == "Events":
        groups["clock_data"] |= Rounding(groups["clock_data"]["clock"])._asdict()


def _check(path: Path) -> None:
    is_sound, version = is_intact(path), None
    # A newer format may be sealed otherwise, so the version is read whatever the seal says.
    unreadable = OSError, KeyError, RuntimeError, TypeError, ValueError
    with contextlib.suppress(*unreadable), h5py.File(path, "r") as file:
        version = int(np.asarray(file.attrs["format_version"]).item())
    if version is not None and version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
            f"Upgrade coxjax{'' if is_sound else '; if that fails, the file is damaged'}."
        )
    if version is None or not is_sound:
        raise ValueError(
            f"{path} is damaged, was changed after saving, or is not a file from fit.save: its "
            "checksum is missing or wrong. Restore it from a copy, or fit again."
        )


def _data(
    arrays: dict[str, np.ndarray],
    rows: dict[str, np.ndarray] | None,
    kind: str,
    zone: str | None,
    covariates: Sequence[str] = (),
    categories: Mapping[str, Sequence[str]] = {},
) -> Data:
    origin, epoch, seconds, has_dates = (arrays.pop(name)[()] for name in _AXIS_FIELDS)
    axis = Axis(np.float64(origin), np.int64(epoch), np.float64(seconds), np.bool_(has_dates), zone)
    columns = {name: (rows or {})[f"covariate_{n}"] for n, name in enumerate(covariates)}
    shared = {"_axis": axis, "_categories": tuple((n, tuple(x)) for n, x in categories.items())}
    if kind == "Counts":
        return Counts._from_leaves(**arrays, _covariates=columns, **shared)
    steps = Steps(rows["clock"], rows.get("exposure"), columns) if rows else None
    rounding = Rounding._make(arrays.pop(name) for name in Rounding._fields)
    return Events._from_leaves(**arrays, _rounding=rounding, _steps=steps, **shared)


def _paths(
    groups: dict[str, dict[str, np.ndarray]], record: dict[str, Any], model: Model, draws: int
) -> Record:
    """Unpack the paths. Before format 3, every field was stored whole."""
    parts = groups["paths"], groups.get("shared_paths", {}), groups.get("path_rises", {})
    shape = len(groups["sample_stats"]["lp"]), draws
    arrays = unpacked(*parts, record["run"].get("lattices", {}), shape)
    return model._path_type(*(arrays.get(name) for name in model._path_type._fields))


def _plan(described: dict[str, Any]) -> Plan:
    """Rebuild the plan. No answer depends on it, so if its fields have changed, keep the method."""
    try:
        return rebuilt(described)
    except (KeyError, TypeError):
        return Plan(described["arguments"]["method"])
