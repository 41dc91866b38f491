"""`fit_many`: one model fitted to many data sets, a batch at a time in one compiled program."""

import contextlib
import functools
import itertools
import math
import os
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, cast, overload

import numpy as np
import pandas as pd
from jax.sharding import Mesh
from tqdm import tqdm

from coxjax.core import Model
from coxjax.data import Counts, Data, Events, unstack
from coxjax.numerics._arrays import take
from coxjax.numerics._machine import cores, memory
from coxjax.numerics._precision import in_float64
from coxjax.numerics._threads import in_threads
from coxjax.workflow._choice import WEIGHED, Attempt
from coxjax.workflow._task import Task, Trial
from coxjax.workflow.results._diagnostics import summary_columns
from coxjax.workflow.results._result import Fit
from coxjax.workflow.running._devices import flat_mesh, is_first_host, platform
from coxjax.workflow.running._draws import Draws, Settings
from coxjax.workflow.running._memory import require_memory
from coxjax.workflow.running._messages import check_model, progress_bar, warn, whole
from coxjax.workflow.running._placement import Program
from coxjax.workflow.running._runner import Abandoned, Overflow, run_chains
from coxjax.workflow.running._seeds import Use, key_words
from coxjax.workflow.running._steps import Footprint
from coxjax.workflow.studies._checkpoint import Checkpoint, Outcome, identity
from coxjax.workflow.studies._grouping import Group, grouped

_ACCELERATOR_LANES, _ACCELERATOR_BYTES = 4096, 2**30
"""The most chains, and working memory, in one accelerator's share of a call."""
_FAILURES = (ValueError, TypeError, RuntimeError, MemoryError)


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
        The most data sets that run at once. By default one for each core of a CPU, or up to
        4,096 chains, within 1 GB, for each accelerator.
    checkpoint
        A folder for finished batches. The same call resumes from it; another study is refused.
    mesh
        Devices, perhaps of several hosts, that share each batch. Every host makes the same call
        and gets the whole result.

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
    options = Options(method, batch_size, checkpoint, mesh, progress)
    fits = run_study(model, datasets, seed, settings, options)
    if report := fits._report():
        warn("\n".join(report))
    return fits


class Options(NamedTuple):
    """How a study is run; see `fit_many`."""

    method: str | None
    batch_size: int | None
    checkpoint: str | os.PathLike[str] | None
    mesh: Mesh | None
    progress: bool | None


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
    options = options._replace(mesh=flat_mesh(options.mesh))
    if options.batch_size is not None:
        options = options._replace(batch_size=whole("batch_size", options.batch_size, 1))
    study = _Study(model, datasets, whole("seed", seed, 0), settings, options)
    is_shown = options.progress if is_first_host(options.mesh) else False
    with progress_bar(is_shown, len(study.tasks), "fit") as bar:
        study.run(bar)
    if not study.fits:
        raise study.errors[min(study.errors)]
    failures = {index: str(error) for index, error in study.errors.items()}
    return Fits(map(study.fits.get, range(len(datasets))), failures, keys)


def _afresh(outcome: Attempt | Exception) -> Attempt | Exception:
    """Drop what importance sampling found: a study's chains share a program that starts them."""
    return outcome._replace(found=None) if isinstance(outcome, Attempt) else outcome


class _Study:
    """Rounds of batches: those data sets whose plans fail in one go to the next with others."""

    def __init__(
        self,
        model: Model,
        datasets: Sequence[Data | None],
        seed: int,
        settings: Settings,
        options: Options,
    ) -> None:
        self.model, self.settings, self.options = model, settings, options
        # Importance sampling from the host takes one data set at a time; a batch takes a sampler.
        self.may_weigh = options.mesh is None and options.batch_size is None
        self.may_weigh &= platform(None) == "cpu"
        self.tasks: dict[int, Task] = {}
        self.attempts: dict[int, Attempt] = {}
        self.trials: dict[int, Trial] = {}
        self.fits: dict[int, Fit] = {}
        self.errors: dict[int, Exception] = {}
        for index, data in enumerate(datasets):
            try:
                task = Task.checked(model, data, (seed, int(Use.MEMBER), index))
                self.attempts[index] = task.chooser(self.may_weigh).first(options.method)
                self.tasks[index] = task
            except _FAILURES as error:
                self.errors[index] = error
        self.folder = None
        if options.checkpoint is not None and self.tasks:
            arguments = settings._asdict() | {"seed": seed, "method": options.method}
            if arguments.pop("may_lengthen"):
                arguments["draws"] = None
            study = identity(model, datasets, **arguments)
            self.folder = Checkpoint(options.checkpoint, study, options.mesh)

    def run(self, bar: tqdm) -> None:
        self._require_memory(sum(self.settings.draw_bytes(t.model) for t in self.tasks.values()))
        for turn in itertools.count():
            groups = grouped(self.tasks, {i: attempt.plan for i, attempt in self.attempts.items()})
            saved = self.folder.read(turn, self.model) if self.folder else {}
            for group in groups:
                for index in group.members:
                    self.attempts[index] = self.attempts[index]._replace(plan=group.plan)
                # Closing stops the threads at once if the user interrupts.
                with contextlib.closing(self._outcomes(group, turn, saved, bar)) as outcomes:
                    for index, outcome in outcomes:
                        self._settle(index, outcome)
            if not self.attempts:
                return

    def _require_memory(self, size: float) -> None:
        remedy = "Ask for fewer draws, chains or paths, or split the study."
        require_memory(size, f"The results of {len(self.tasks):,} fits", remedy)

    def _outcomes(
        self, group: Group, turn: int, saved: dict[int, Outcome], bar: tqdm
    ) -> Generator[tuple[int, Outcome], None, None]:
        """Yield what the checkpoint has of a group, then run the rest."""
        remaining = [index for index in group.members if index not in saved]
        for index in group.members:
            if index in saved:
                bar.update(isinstance(saved[index], Draws))
                yield index, saved.pop(index)
        if not remaining:
            return
        width, threads = self._layout(group)
        calls = [remaining[start : start + width] for start in range(0, len(remaining), width)]
        call = functools.partial(self._call, group, turn, width, bar)
        with contextlib.closing(in_threads(call, calls, threads)) as results:
            for outcomes in results:
                yield from outcomes.items()

    def _layout(self, group: Group) -> tuple[int, int]:
        """Choose how many data sets share a call, and how many calls run at once.

        Under vmap every chain waits for the slowest. An accelerator has lanes to spare; on a CPU
        that wait costs more than the larger arrays save, so each core takes one data set.
        """
        settings, mesh, task = self.settings, self.options.mesh, self.tasks[group.members[0]]
        if self._is_weighed(group):
            return 1, cores()
        footprint = Footprint.of(group.plan, take(group.problem([task]), 0))
        workspace, path_bytes = footprint.workspace, footprint.path_bytes
        result = settings.draw_bytes(task.model)
        result += settings.chains * settings.path_draws(path_bytes).size * path_bytes
        if len(group.members) > 1:
            self._require_memory(len(group.members) * result)
        workspace *= settings.chains
        is_cpu, devices, threads = platform(mesh) == "cpu", 1 if mesh is None else mesh.size, 1
        if is_cpu and mesh is None:
            threads = max(1, min(cores(), memory() // (4 * workspace)))
        if (asked := self.options.batch_size) is not None:
            threads = min(threads, asked)
            most = asked // (devices * threads)
        elif is_cpu:
            most = 1
        else:
            most = min(_ACCELERATOR_LANES // settings.chains, _ACCELERATOR_BYTES // workspace)
        calls = math.ceil(len(group.members) / (devices * max(most, 1)))
        return devices * math.ceil(len(group.members) / (devices * calls)), threads

    def _is_weighed(self, group: Group) -> bool:
        return self.may_weigh and group.plan.method in WEIGHED

    def _call(
        self,
        group: Group,
        turn: int,
        width: int,
        bar: tqdm,
        members: list[int],
        pulse: Callable[[], None],
    ) -> dict[int, Outcome]:
        """Run some members, filled up to `width` with repeats, and keep what becomes of them."""
        settings, mesh, shown = self.settings, self.options.mesh, 0

        def show(fits: int) -> None:
            nonlocal shown
            bar.update(fits - shown)
            shown = fits

        def report(steps: int) -> None:
            pulse()
            show(min(len(members) * steps // settings.total_by(0), len(members) - 1))

        tasks = [self.tasks[index] for index in np.resize(members, width).tolist()]
        words = np.stack([key_words(task.seed, Use.CHAINS, settings.chains) for task in tasks])
        program = Program(group.plan, width > 1 or mesh is not None, mesh)
        inputs = words, group.problem(tasks)
        words, problem = inputs if program.is_batch else take(inputs, 0)
        trials = [self._trial(index) for index in members]
        results: Sequence[Draws | Overflow | Abandoned | MemoryError]
        try:
            if self._is_weighed(group):
                results = [trials[0].weighed(problem[1], lambda *_: pulse(), 1)]
            else:
                results = run_chains(program, words, problem, settings, report, 1, trials)
        except MemoryError as error:
            results = [error.with_traceback(None)] * len(members)
        outcomes: dict[int, Outcome] = {
            index: result if isinstance(result, Draws) else _afresh(trial.after(result))
            for index, trial, result in zip(members, trials, results, strict=True)
        }
        if self.folder:
            self.folder.write(turn, outcomes)
        show(sum(isinstance(outcome, Draws) for outcome in outcomes.values()))
        return outcomes

    def _trial(self, index: int) -> Trial:
        if index not in self.trials:
            self.trials[index] = Trial(
                self.tasks[index], self.attempts[index], self.settings, self.may_weigh
            )
        return self.trials[index]

    def _settle(self, index: int, outcome: Outcome) -> None:
        """Make a data set's fit, or note its failure, or enter it for the next round."""
        trial = self._trial(index)
        del self.trials[index], self.attempts[index]
        if isinstance(outcome, Attempt):
            self.attempts[index] = outcome
        elif isinstance(outcome, Exception):
            self.errors[index] = outcome
        else:
            try:
                self.fits[index] = trial.finished(outcome)
            except _FAILURES as error:
                # The traceback would keep the draws alive.
                self.errors[index] = error.with_traceback(None)
