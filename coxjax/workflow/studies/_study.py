"""How a study runs: rounds of batches, until each data set has a fit or an error.

A batch finishes the data sets that are easy. One that overflows goes to the next round with a
larger plan. One that needs more than the batch gives is *deferred*, and then gets all that `fit`
would try: importance sampling on its own; or chains that run on and shorten their steps, on their
own on a CPU, and elsewhere in a batch of such data sets. What runs when depends on the outcomes
alone, so a study that resumes from a checkpoint takes the same course.
"""

import contextlib
import functools
import itertools
import json
import math
import os
from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh
from tqdm import tqdm

from coxjax.core import Model, Plan
from coxjax.data import Data
from coxjax.numerics._arrays import take
from coxjax.numerics._machine import cores, memory
from coxjax.numerics._threads import in_threads
from coxjax.workflow._choice import WEIGHED, Attempt
from coxjax.workflow._task import Task, Trial
from coxjax.workflow.results._description import describe
from coxjax.workflow.results._result import Fit
from coxjax.workflow.running._devices import device_memory, platform
from coxjax.workflow.running._draws import Draws, Settings
from coxjax.workflow.running._memory import exhaustion_explained, require_memory
from coxjax.workflow.running._placement import Program
from coxjax.workflow.running._runner import Abandoned, Deferred, Overflow, chain_bytes, run_chains
from coxjax.workflow.running._seeds import Use, key_words
from coxjax.workflow.running._steps import Footprint
from coxjax.workflow.studies._checkpoint import Checkpoint, Outcome, identity
from coxjax.workflow.studies._grouping import Group, grouped, thrifty
from coxjax.workflow.studies._panel import Layout, Panel
from coxjax.workflow.studies._resampling import Resampling

_ACCELERATOR_WIDTH, _ACCELERATOR_LANES = 1024, 4096
"""The most data sets, and the most chains, in one accelerator's share of a call."""
_LOOPED_WIDTH = 32  # data sets that a core weighs in one call, over which its overhead is spread
_MEMORY_SHARE = 0.5  # of a device's, for the calls that run at once
_FEWEST_BATCHED = 8  # data sets that repay compiling a batch's search on a CPU
_MOST_ENLARGEMENTS = 2  # in a batch of weights, beyond which `fit`'s own route is the better
_FAILURES = (ValueError, TypeError, RuntimeError, MemoryError)

_Result = Draws | Overflow | Abandoned | Deferred | MemoryError


class Options(NamedTuple):
    """How a study is run; see `fit_many`."""

    method: str | None
    plan: Plan | None
    batch_size: int | None
    checkpoint: str | os.PathLike[str] | None
    mesh: Mesh | None
    progress: bool | None


def _is_looped(mesh: Mesh | None) -> bool:
    """Say whether a batch of weights is a loop over its data sets, and not `jax.vmap`."""
    return platform(mesh) == "cpu"


class Study:
    """The data sets of `fit_many`, on their way to `fits` and `errors`."""

    def __init__(
        self,
        model: Model,
        datasets: Sequence[Data | None],
        seed: int,
        settings: Settings,
        options: Options,
    ) -> None:
        self.model, self.settings, self.options = model, settings, options
        self.tasks: dict[int, Task] = {}
        self.fits: dict[int, Fit] = {}
        self.errors: dict[int, Exception] = {}
        self._firsts: dict[int, Attempt] = {}
        self._trials: dict[int, Trial] = {}
        self._deferred: set[int] = set()
        self._batched: list[Group] = []
        is_many = len(datasets) >= _FEWEST_BATCHED
        steps = settings.chains * (settings.warmup + settings.draws) if is_many else None
        for index, data in enumerate(datasets):
            try:
                task = Task.checked(model, data, (seed, int(Use.MEMBER), index))
                self._firsts[index] = (
                    Attempt(options.plan)
                    if options.plan
                    else task.chooser(True).first(options.method, steps)
                )
                self.tasks[index] = task
            except _FAILURES as error:
                self.errors[index] = error
        self._attempts = {
            index: first
            if options.plan
            else first._replace(plan=thrifty(first.plan, self.tasks[index].data))
            for index, first in self._firsts.items()
        }
        self._folder = None
        if options.checkpoint is not None and self.tasks:
            arguments = settings._asdict() | {"seed": seed, "method": options.method}
            if arguments.pop("may_lengthen"):
                arguments["draws"] = None
            plan = options.plan and json.dumps(describe(options.plan))
            study = identity(model, datasets, plan=plan, **arguments)
            self._folder = Checkpoint(options.checkpoint, study, options.mesh)

    def run(self, bar: tqdm) -> None:
        """Run every round."""
        self._require_memory(sum(self.settings.draw_bytes(t.model) for t in self.tasks.values()))
        for turn in itertools.count():
            saved = self._folder.read(turn, self.model) if self._folder else {}
            for group in self._groups():
                for index in group.members:
                    self._attempts[index] = self._attempts[index]._replace(plan=group.plan)
                # Closing stops the threads at once if the user interrupts.
                with contextlib.closing(self._outcomes(group, turn, saved, bar)) as outcomes:
                    for index, outcome in outcomes:
                        self._settle(index, outcome)
            if not self._attempts:
                return

    def _require_memory(self, size: float) -> None:
        remedy = "Ask for fewer draws, chains or paths, or split the study."
        require_memory(size, f"The results of {len(self.tasks):,} fits", remedy)

    @property
    def _has_own_cores(self) -> bool:
        """Whether calls run in threads, and a data set on its own wastes nothing."""
        return self.options.mesh is None and platform(None) == "cpu"

    def _groups(self) -> list[Group]:
        """Group the data sets that are left; defer those too few to be worth a program.

        The deferred wait for all the others, so that they share as few programs as they can.
        """

        def among(are_deferred: bool, earlier: Sequence[Group]) -> list[Group]:
            own = (i for i in self._attempts if (i in self._deferred) == are_deferred)
            return grouped(self.tasks, {i: self._attempts[i].plan for i in own}, earlier)

        groups = []
        for group in among(False, self._batched):
            is_new = all(group[1:] != other[1:] for other in self._batched)
            is_asked = self.options.batch_size is not None and not self._batched
            is_few = len(group.members) < _FEWEST_BATCHED and self._has_own_cores and not is_asked
            if group.plan.method in WEIGHED and is_new and is_few:
                for index in group.members:
                    self._defer(index)
            else:
                groups.append(group)
        self._batched += groups
        return groups or among(True, ())

    def _defer(self, index: int) -> None:
        self._deferred.add(index)
        if self._attempts[index].plan.method in WEIGHED:
            self._attempts[index] = self._firsts[index]

    def _outcomes(
        self, group: Group, turn: int, saved: dict[int, Outcome], bar: tqdm
    ) -> Generator[tuple[int, Outcome], None, None]:
        """Yield what the checkpoint has of a group, then run the rest."""
        remaining = [index for index in group.members if index not in saved]
        is_deferred = group.members[0] in self._deferred
        for index in group.members:
            if index in saved:
                bar.update(isinstance(saved[index], Draws))
                yield index, saved.pop(index)
        if not remaining:
            return
        threads = cores() if self._has_own_cores else 1
        threads = min(threads, self.options.batch_size or threads)
        if group.plan.method not in WEIGHED:
            run = self._run_chains
            width, threads = self._chain_layout(group, threads, is_deferred)
        elif is_deferred:
            run, width = self._weigh_alone, 1
        else:
            run, width = self._weigh_batch, self._panel_width(group, threads)
        # Each thread gets a call, as far as the data sets go.
        size = min(width, math.ceil(len(group.members) / threads)) if width > 1 else 1
        calls = [remaining[start : start + size] for start in range(0, len(remaining), size)]
        call = functools.partial(self._call, functools.partial(run, group, width), turn, bar)
        with contextlib.closing(in_threads(call, calls, threads)) as results:
            for outcomes in results:
                yield from outcomes.items()

    # The sizes of batches

    def _fitting(self, width: int, threads: int, bytes_at: Callable[[int], int]) -> int:
        """Narrow a batch until XLA's analysis of its programs says that it fits the device."""
        mesh = self.options.mesh
        devices, room = 1 if mesh is None else mesh.size, _MEMORY_SHARE * device_memory(mesh)
        while width > devices and (needed := threads * bytes_at(width)) > room:
            width = devices * max(int(0.9 * room / needed * width / devices), 1)
        return width

    def _even_width(self, group: Group, threads: int, most: int) -> int:
        """Return the width that shares a group out evenly, with `most` to a device by default."""
        devices = 1 if self.options.mesh is None else self.options.mesh.size
        if self.options.batch_size is not None:
            most = self.options.batch_size // (devices * threads)
        calls = math.ceil(len(group.members) / (devices * max(most, 1)))
        return devices * math.ceil(len(group.members) / (devices * calls))

    def _panel_width(self, group: Group, threads: int) -> int:
        is_looped = _is_looped(self.options.mesh)
        width = self._even_width(group, threads, _LOOPED_WIDTH if is_looped else _ACCELERATOR_WIDTH)
        if is_looped and self._has_own_cores:  # Spare rows cost nothing, so one program serves all.
            width = (self.options.batch_size or threads * _LOOPED_WIDTH) // threads
        self._require_results(group, self._panel(group, 1, group.members[:1], None).path_bytes)

        def bytes_at(width: int) -> int:
            return self._panel(group, width, group.members[:1], self.options.mesh).compile(cores())

        return self._fitting(width, threads, bytes_at)

    def _chain_layout(self, group: Group, threads: int, is_deferred: bool) -> tuple[int, int]:
        """Choose how many data sets share a call, and how many calls run at once.

        Under vmap every chain waits for the slowest. An accelerator has lanes to spare; on a CPU
        that wait costs more than the larger arrays save, so each core takes one data set.
        """
        mesh, chains = self.options.mesh, self.settings.chains
        footprint = Footprint.of(group.plan, take(self._inputs(group, 1, group.members[:1])[1], 0))
        self._require_results(group, footprint.path_bytes)
        threads = max(1, min(threads, memory() // (4 * chains * footprint.workspace)))
        most = 1 if platform(mesh) == "cpu" else _ACCELERATOR_LANES // chains
        width = 1 if is_deferred and self._has_own_cores else self._even_width(group, threads, most)

        def bytes_at(width: int) -> int:
            inputs = self._inputs(group, width, group.members[:1])
            return chain_bytes(Program(group.plan, True, mesh), *inputs, footprint)

        return self._fitting(width, threads, bytes_at), threads

    def _require_results(self, group: Group, path_bytes: int) -> None:
        settings, model = self.settings, self.tasks[group.members[0]].model
        paths = settings.chains * settings.path_draws(path_bytes).size * path_bytes
        if len(group.members) > 1:
            self._require_memory(len(group.members) * (settings.draw_bytes(model) + paths))

    # Calls; each runs some members, filled up to `width` with repeats

    def _problem(self, group: Group, width: int, members: list[int]) -> tuple[Model, Data]:
        problem = group.problem([self.tasks[index] for index in members])
        return problem if len(members) == width else take(problem, np.arange(width) % len(members))

    def _inputs(
        self, group: Group, width: int, members: list[int]
    ) -> tuple[np.ndarray, tuple[Model, Data]]:
        seeds = (self.tasks[index].seed for index in np.resize(members, width).tolist())
        words = np.stack([key_words(seed, Use.CHAINS, self.settings.chains) for seed in seeds])
        return words, self._problem(group, width, members)

    def _panel(self, group: Group, width: int, members: list[int], mesh: Mesh | None) -> Panel:
        layout = Layout(group.plan, mesh, _is_looped(mesh))
        return Panel(layout, self._problem(group, width, members), np.arange(width) < len(members))

    @exhaustion_explained("A batch", "Give a smaller batch_size.")
    def _weigh_batch(
        self, group: Group, width: int, members: list[int], report: Callable[[int], None]
    ) -> Sequence[_Result]:
        trials = [self._trial(index) for index in members]
        results = Resampling(
            self._panel(group, width, members, self.options.mesh),
            [self.tasks[index].seed for index in members],
            self.settings,
            lambda member, draws: trials[member]._mixing(draws),
            lambda: report(0),
        ).outcomes()
        is_last = (self._attempts[index].enlargements >= _MOST_ENLARGEMENTS for index in members)
        return [
            Deferred() if last and isinstance(result, Overflow) else result
            for result, last in zip(results, is_last, strict=True)
        ]

    def _weigh_alone(
        self, group: Group, width: int, members: list[int], report: Callable[[int], None]
    ) -> Sequence[_Result]:
        data = take(self._problem(group, width, members)[1], 0)
        return [self._trial(members[0]).weighed(data, lambda *_: report(0), 1)]

    def _run_chains(
        self, group: Group, width: int, members: list[int], report: Callable[[int], None]
    ) -> Sequence[_Result]:
        mesh, inputs = self.options.mesh, self._inputs(group, width, members)
        program = Program(group.plan, width > 1 or mesh is not None, mesh)
        words, problem = inputs if program.is_batch else take(inputs, 0)
        trials, may_defer = [self._trial(x) for x in members], members[0] not in self._deferred
        return run_chains(
            program, words, problem, self.settings, report, 1, trials, None, may_defer
        )

    def _call(
        self,
        run: Callable[[list[int], Callable[[int], None]], Sequence[_Result]],
        turn: int,
        bar: tqdm,
        members: list[int],
        pulse: Callable[[], None],
    ) -> dict[int, Outcome]:
        """Make a call, show its progress, and keep what becomes of its members."""
        shown = 0

        def show(fits: int) -> None:
            nonlocal shown
            bar.update(fits - shown)
            shown = fits

        def report(steps: int) -> None:
            pulse()
            show(min(len(members) * steps // self.settings.total_by(0), len(members) - 1))

        try:
            results = run(members, report)
        except MemoryError as error:
            results = [error.with_traceback(None)] * len(members)
        outcomes = dict(zip(members, map(self._following, members, results), strict=True))
        if self._folder:
            self._folder.write(turn, outcomes)
        show(sum(isinstance(outcome, Draws) for outcome in outcomes.values()))
        return outcomes

    def _following(self, index: int, result: _Result) -> Outcome:
        if isinstance(result, Draws | Deferred):
            return result
        following = self._trial(index).after(result)
        # A study's chains share a program that starts them, so what the weights found is dropped.
        return following._replace(found=None) if isinstance(following, Attempt) else following

    def _trial(self, index: int) -> Trial:
        if index not in self._trials:
            task, attempt = self.tasks[index], self._attempts[index]
            self._trials[index] = Trial(task, attempt, self.settings, True)
        return self._trials[index]

    def _settle(self, index: int, outcome: Outcome) -> None:
        """Make a data set's fit, or note its failure, or enter it for the next round."""
        trial = self._trial(index)
        del self._trials[index]
        if isinstance(outcome, Deferred):
            self._defer(index)
            return
        del self._attempts[index]
        if isinstance(outcome, Attempt):
            self._attempts[index] = outcome
        elif isinstance(outcome, Exception):
            self.errors[index] = outcome
        else:
            try:
                self.fits[index] = trial.finished(outcome)
            except _FAILURES as error:
                # The traceback would keep the draws alive.
                self.errors[index] = error.with_traceback(None)
