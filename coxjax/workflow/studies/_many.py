"""`fit_many`: one model fitted to many data sets, a batch at a time in one compiled program."""

import os
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, cast, overload

import numpy as np
import pandas as pd
from jax.sharding import Mesh

from coxjax.core import Model, Plan
from coxjax.data import Counts, Data, Events, unstack
from coxjax.numerics._precision import in_float64
from coxjax.workflow.results._diagnostics import summary_columns
from coxjax.workflow.results._result import Fit
from coxjax.workflow.running._devices import flat_mesh, is_first_host
from coxjax.workflow.running._draws import Settings
from coxjax.workflow.running._messages import check_model, progress_bar, warn, whole
from coxjax.workflow.studies._study import Options, Study


class Fits(Sequence[Fit | None]):
    """The result of `fit_many`: a `Fit` for each data set in order, or None for one that failed.

    A data set is known by its key if they came in a dict, and otherwise by its index.

    Attributes
    ----------
    failures
        Why each of those failed.
    """

    def __init__(
        self,
        fits: Iterable[Fit | None],
        failures: Mapping[int, str],
        keys: Sequence[Hashable] | None = None,
    ) -> None:
        self._fits = list(fits)
        self._named = None if keys is None else dict(zip(keys, self._fits, strict=True))
        names = self.keys()
        self.failures = {names[index]: failures[index] for index in sorted(failures)}

    def __len__(self) -> int:
        return len(self._fits)

    def __iter__(self) -> Iterator[Fit | None]:
        return iter(self._fits)

    def __reversed__(self) -> Iterator[Fit | None]:
        return reversed(self._fits)

    def __contains__(self, item: object) -> bool:
        return item in (self._named or ()) or item in self._fits

    @overload
    def __getitem__(self, key: int) -> Fit | None: ...
    @overload
    def __getitem__(self, key: slice) -> list[Fit | None]: ...
    @overload
    def __getitem__(self, key: Any) -> Any: ...
    def __getitem__(self, key: Any) -> Fit | list[Fit | None] | None:
        is_position = self._named is None or isinstance(key, slice)
        return self._fits[key] if is_position else cast(dict, self._named)[key]

    def __repr__(self) -> str:
        return "\n".join([f"Fits to {len(self):,} data sets", *self._report()])

    def keys(self) -> list[Any]:
        """Return the keys of the data sets, or their indices."""
        return list(self._named or range(len(self)))

    def values(self) -> list[Fit | None]:
        """Return the fits."""
        return list(self._fits)

    def items(self) -> list[tuple[Any, Fit | None]]:
        """Return the pairs of `keys` and fits."""
        return list(zip(self.keys(), self._fits, strict=True))

    def _fitted(self) -> Iterator[tuple[Any, Fit]]:
        return ((key, fit) for key, fit in self.items() if fit is not None)

    @property
    def warnings(self) -> dict[Any, list[str]]:
        """The messages of each fit that has any."""
        return {key: fit.warnings for key, fit in self._fitted() if fit.warnings}

    @property
    def empty(self) -> list[Any]:
        """The data sets with no events. They are fitted like the others."""
        return [key for key, fit in self._fitted() if fit.data.total == 0]

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Join the fits' summaries, indexed by data set and parameter; failures have no rows."""
        rows = [(index, name) for index, fit in self._fitted() for name in fit._convergence.names]
        tables = [
            summary_columns(fit.posterior, fit.stats, fit._convergence, prob)
            for _, fit in self._fitted()
        ]
        columns = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
        return pd.DataFrame(
            columns, pd.MultiIndex.from_tuples(rows, names=["dataset", "parameter"])
        )

    def _report(self) -> list[str]:
        def counted(keys: Iterable[object], what: str, attribute: str) -> str:
            listed = [str(key) for key in keys]
            some = ", ".join(listed[:5]) + ", ..." * (len(listed) > 5)
            return f"{len(listed):,} of {len(self):,} data sets {what} ({some}); see .{attribute}."

        lines = []
        if self.failures:
            first = next(iter(self.failures.values()))
            lines.append(f"{counted(self.failures, 'failed', 'failures')} The first: {first}")
        if self.empty:
            lines.append(
                counted(self.empty, "are empty, so their fits lean on the priors", "empty")
            )
        if self.warnings:
            first = next(iter(self.warnings.values()))[0]
            lines.append(
                f"{counted(self.warnings, 'gave warnings', 'warnings')} The first: {first}"
            )
        return lines


def fit_many(
    model: Model,
    datasets: Mapping[Any, Data] | Iterable[Data] | Data,
    seed: int = 0,
    *,
    chains: int = 4,
    draws: int | None = None,
    warmup: int = 500,
    method: str | None = None,
    paths: int = 10,
    batch_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    plan: Plan | None = None,
) -> Fits:
    """Fit a model to each of many data sets, which may differ in size, window and gaps.

    Each fit has the posterior that `fit` would find, default priors included. The same call gives
    the same draws; another `batch_size` or `mesh` agrees within Monte Carlo error.

    Parameters
    ----------
    model, seed, chains, draws, warmup, method, progress
        As in `fit`.
    datasets
        A list, a stack, or a dict such as that of `from_tables`, whose keys the result keeps.
    paths
        Latent paths to keep for each chain. The default is low, as paths take most of the memory.
    batch_size
        The most data sets that run at once. By default a few for each core of a CPU, and up to
        1,024 for each accelerator. Fewer run if the device's memory calls for it.
    checkpoint
        A folder for finished batches. The same call resumes from it; another study is refused.
    mesh
        Devices, perhaps of several hosts, that share each batch. Every host makes the same call
        and gets the whole result.
    plan
        One plan for all, from ``model.plan``, which spares a look at each data set. Its method is
        kept, and it is enlarged for those that overflow it.

    Warns
    -----
    FitWarning
        Once, if any data set failed, was empty, or gave a warning.

    Examples
    --------
    >>> import coxjax as cx
    >>> datasets = [cx.datasets.coal(), cx.datasets.sp500()]
    >>> fits = cx.fit_many(cx.DiffusionCox(), datasets)  # doctest: +SKIP
    >>> fits.summary().xs("sigma", level="parameter")  # doctest: +SKIP
    """
    settings = Settings.checked(chains, draws, warmup, paths)
    options = Options(method, plan, batch_size, checkpoint, mesh, progress)
    fits = run_study(model, datasets, seed, settings, options)
    if report := fits._report():
        warn("\n".join(report))
    return fits


@in_float64
def run_study(
    model: Model,
    datasets: Mapping[Any, Data] | Iterable[Data | None] | Data,
    seed: int,
    settings: Settings,
    options: Options,
) -> Fits:
    """Do the work of `fit_many`, without its warning; raise only if every data set fails."""
    check_model(model)
    keys = None
    if isinstance(datasets, Mapping):
        keys, datasets = list(datasets), datasets.values()
    datasets = unstack(datasets) if isinstance(datasets, Events | Counts) else list(datasets)
    if not datasets:
        raise ValueError("There are no data sets to fit. Give at least one.")
    _check_plan(model, options.plan, options.method)
    options = options._replace(mesh=flat_mesh(options.mesh))
    if options.batch_size is not None:
        options = options._replace(batch_size=whole("batch_size", options.batch_size, 1))
    study = Study(model, datasets, whole("seed", seed, 0), settings, options)
    is_shown = options.progress if is_first_host(options.mesh) else False
    with progress_bar(is_shown, len(study.tasks), "fit") as bar:
        study.run(bar)
    if not study.fits:
        raise study.errors[min(study.errors)]
    failures = {index: str(error) for index, error in study.errors.items()}
    return Fits(map(study.fits.get, range(len(datasets))), failures, keys)


def _check_plan(model: Model, plan: object, method: str | None) -> None:
    if plan is None:
        return
    if not isinstance(plan, Plan):
        raise TypeError(f"plan={plan!r} is not a plan. Give model.plan(data, method).")
    if plan.method not in model.methods:
        raise ValueError(
            f"plan is for the method {plan.method!r}, which {type(model).__name__} lacks. Give a "
            "plan of this model's own."
        )
    if method not in (None, plan.method):
        raise ValueError(
            f"method={method!r}, but the plan is for {plan.method!r}. Leave the method out, or "
            f"give model.plan(data, {method!r})."
        )
