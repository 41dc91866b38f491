"""Running chains from the host, chunk after chunk, until each data set has its outcome.

After a divergence, a sampler that can shorten its steps does so, and its draws so far are dropped.
The fit says how many steps diverged in such runs. The data sets of a batch keep in step, so there
one that must start again first waits until the others have had their turn to finish.

The clock decides where chunks are cut and how many cores they take. All that could change a draw
is decided at fixed steps.
"""

import functools
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
import numpy as np

from coxjax.core import Model, Plan
from coxjax.core._method import Record, Shortens
from coxjax.data import Counts, Data
from coxjax.numerics._arrays import take
from coxjax.numerics._threads import each
from coxjax.workflow.running._devices import shapes_on, spans_hosts, to_devices
from coxjax.workflow.running._draws import Draws, Recorder, Settings, share_of
from coxjax.workflow.running._memory import bytes_needed, exhaustion_explained, require_memory
from coxjax.workflow.running._placement import Program
from coxjax.workflow.running._steps import (
    STRIDE,
    Chain,
    Footprint,
    Found,
    advance_chains,
    cautious_chains,
    start_chains,
    start_chains_at_length,
)

_CHUNK_SECONDS = 0.3
_LONG_SECONDS = 2.0
"""Chains with more work than this take several cores; short fits, often many, take one."""
_CHUNK_PATH_BYTES = 2**23
_STRIDES_PER_LOOK = 5
_MOST_SHORTENINGS = 2
_REMEDY = "Use fewer chains, draws or paths, or a smaller data set: bin it, or shorten its window."


class Overflow(NamedTuple):
    """One data set ran out of room; `tuning` is its chains', when that was seen."""

    tuning: Record


class Abandoned(NamedTuple):
    """The method does not suit one data set; `reason` completes a sentence that names it."""

    reason: str
    found: Found | None = None
    divergences: int = 0


class Deferred:
    """One data set needs more than its batch gives, and is to start again apart from it."""


Outcome: TypeAlias = Draws | Overflow | Abandoned


class Judge(Protocol):
    """Decides, for one data set, when its chains have run for long enough."""

    def prepare(self, footprint: Footprint) -> None:
        """Learn the size of a chain, before anything is compiled."""

    def objection(self, stats: Mapping[str, np.ndarray]) -> Abandoned | None:
        """Look at the statistics of the steps since warm-up, every few hundred steps."""

    def verdict(self, draws: Draws) -> Draws | Abandoned | None:
        """Look at a whole set of draws; None asks for as many steps again."""


@exhaustion_explained("The sampler", _REMEDY)
def run_chains(
    program: Program,
    words: np.ndarray,
    problem: tuple[Model, Data],
    settings: Settings,
    report: Callable[[int], None],
    cores: int = 1,
    judges: Sequence[Judge] = (),
    found: Found | None = None,
    may_defer: bool = False,
) -> list[Any]:
    """Run every chain, and return an `Outcome` for each data set.

    `words` holds a key for each chain, `problem` the bound model and the padded data. `report` is
    told the number of steps done after each chunk. Long chains may take up to `cores` cores. If
    there are `judges`, any data sets beyond their number only fill up the batch. The chains of a
    single data set start from what was `found`, if anything. With `may_defer`, a minority that
    would make the whole batch run on is `Deferred`.
    """
    first = take(problem, 0) if program.is_batch else problem
    footprint = Footprint.of(program.plan, first)
    lanes, paths = words.size // 2, settings.path_draws(footprint.path_bytes).size
    workspace = footprint.workspace * (not program.is_batch)  # A batch is sized by `chain_bytes`.
    size = lanes * (workspace + paths * footprint.path_bytes)
    require_memory(size, f"{lanes:,} chains with {program.plan}", _REMEDY)
    for judge in judges:
        judge.prepare(footprint)
    run = _Run(program, words, problem, settings, footprint.path_bytes, cores)
    run.start(words, found, _has_long_start(program.plan, first[1]), footprint.chain)
    members = range(len(judges) or (len(words) if program.is_batch else 1))
    outcomes: dict[int, Outcome] = {}
    waiting: set[int] = set()

    def outcome(member: int, is_full: bool) -> Outcome | None:
        if is_full:
            return Overflow(run.tuning(member))
        is_look = run.index > settings.warmup and run.index % (_STRIDES_PER_LOOK * STRIDE) == 0
        if (is_look or run.index == run.total) and run.wants_shorter_steps(member):
            waiting.add(member)
            return None
        result: Outcome | None = None
        if run.index == run.total:
            result = judges[member].verdict(run.draws(member)) if judges else run.draws(member)
        elif judges and is_look:
            result = judges[member].objection(run.records.of(member)[1])
        if isinstance(result, Abandoned):
            return result._replace(divergences=run.divergences[member] + run.divergent(member))
        return result

    while True:
        if run.index % STRIDE == 0 or run.index in (settings.warmup, run.total):
            is_full = run.overflows()
            for member in set(members) - outcomes.keys() - waiting:
                if result := outcome(member, is_full[member]):
                    outcomes[member] = result
            left = len(members) - len(outcomes)
            if left == len(waiting) or run.index == run.total:
                if not left or (may_defer and 2 * left <= len(members)):
                    return [outcomes.get(member) or Deferred() for member in members]
                if waiting:
                    run.shorten_steps(waiting)
                    waiting.clear()
                else:
                    run.lengthen()
        run.advance()
        report(run.index)


def chain_bytes(
    program: Program, words: np.ndarray, problem: tuple[Model, Data], footprint: Footprint
) -> int:
    """Compile the programs of a batch, and return the bytes that a device needs for them."""
    own, problem = shapes_on((words, problem), program.mesh)
    first = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), problem[1])
    start = start_chains_at_length if _has_long_start(program.plan, first) else start_chains
    chains = shapes_on(start.eval_shape(program, (own, None), problem, None), program.mesh)
    idle = np.zeros(_slots(words, footprint.path_bytes) + 1, np.int64), np.int64(0), np.int64(0)
    schedule = idle if program.mesh is None else to_devices(idle, program.mesh, False)
    return max(
        bytes_needed(start.lower(program, (own, None), problem, None)),
        bytes_needed(advance_chains.lower(program, chains, problem, schedule)),
    )


def _slots(words: np.ndarray, path_bytes: int) -> int:
    """Return the most paths that a chain keeps in one chunk."""
    return max(1, min(STRIDE, _CHUNK_PATH_BYTES // max(words.size // 2 * path_bytes, 1)))


def _has_long_start(plan: Plan, data: Data) -> bool:
    """Say whether a search for modes does enough work to repay the optimiser."""
    return plan.method in ("marginal", "importance", "laplace") and (
        isinstance(data, Counts) or data.clock.size > 256
    )


class _Run:
    """The chains on their devices, and on the host what they have recorded."""

    def __init__(
        self,
        program: Program,
        words: np.ndarray,
        problem: tuple[Model, Data],
        settings: Settings,
        path_bytes: int,
        cores: int,
    ) -> None:
        self.program, self.settings = program, settings
        self.path_bytes, self.cores = path_bytes, cores
        self.problem = to_devices(problem, program.mesh, program.is_batch)
        self.slots = _slots(words, path_bytes)
        self.chains: Sequence[Chain] = []
        self.index, self.threads = 0, 1
        width = len(words) if program.is_batch else 1
        self.shortenings, self.divergences = [0] * width, [0] * width
        # Hosts must cut their chunks alike, so they cannot go by the clock.
        self.pace = STRIDE if spans_hosts(program.mesh) else 1
        self._start_records()

    def _start_records(self) -> None:
        self.thinning, self.path_steps = 1, self.settings.path_draws(self.path_bytes)
        self.records, self.paths = Recorder(self.settings.draws), Recorder(self.path_steps.size)

    def start(self, words: np.ndarray, found: Found | None, is_long: bool, shapes: Chain) -> None:
        start = start_chains_at_length if is_long and found is None else start_chains
        positions, modes = found or (None, None)
        jobs: list[Callable[[], object]] = [
            functools.partial(start, self.program, share, self.problem, modes)
            for share in self.program.shares((words, positions))
        ]
        if self.program.is_chainwise and self.cores > 1:  # A chunk of no steps compiles meanwhile.
            blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
            idle = np.zeros(self.slots + 1, np.int64), np.int64(0), np.int64(0)
            chunk = self.program, jax.device_put(blank), self.problem, idle
            jobs.insert(1, functools.partial(advance_chains, *chunk))
        results = each(lambda job: job(), jobs, self.cores)
        self.chains = [result for result in results if isinstance(result, Chain)]

    @property
    def total(self) -> int:
        return self.settings.warmup + self.settings.draws * self.thinning

    def overflows(self) -> np.ndarray:
        return np.asarray(self.program.fetched([x.overflow for x in self.chains]).any(axis=1))

    def tuning(self, member: int) -> Record:
        return share_of(self.program.fetched([share.tuning for share in self.chains]), member)

    def draws(self, member: int) -> Draws:
        posterior, stats = self.records.of(member)
        paths = self.paths.of(member)
        draws = Draws.thinned(posterior, stats, paths, self.path_steps, self.thinning)
        return draws._replace(report={"divergences": self.divergences[member]})

    def divergent(self, member: int) -> int:
        return int(np.sum(self.records.of(member)[1].get("is_divergent", 0)))

    def wants_shorter_steps(self, member: int) -> bool:
        """A user's kernel has steps of its own."""
        is_able = isinstance(self.chains[0].tuning, Shortens) and self.program.kernel is None
        is_due = is_able and self.shortenings[member] < _MOST_SHORTENINGS
        return is_due and self.divergent(member) > 0

    def shorten_steps(self, members: set[int]) -> None:
        """Start every data set's draws again, and shorten the steps of these."""
        program, is_due = self.program, np.isin(range(len(self.shortenings)), list(members))
        for member in range(is_due.size):
            self.divergences[member] += self.divergent(member)
            self.shortenings[member] += int(is_due[member])
        is_due = to_devices(
            is_due if program.is_batch else is_due[0], program.mesh, program.is_batch
        )
        self.chains = [cautious_chains(program, chains, is_due) for chains in self.chains]
        self.index = self.settings.warmup
        self._start_records()

    def lengthen(self) -> None:
        self.thinning *= 2
        self.path_steps = self.settings.path_draws(self.path_bytes, self.thinning)
        self.records.double()
        self.paths.halve()

    def advance(self) -> None:
        """Run one chunk."""
        program, index, slots, warmup = self.program, self.index, self.slots, self.settings.warmup
        limit = warmup if index < warmup else self.total
        end = min(index + self.pace, (index // STRIDE + 1) * STRIDE, limit)
        path_stops = warmup + 1 + self.path_steps[: None if self.path_bytes else 0]
        kept = path_stops[slice(*np.searchsorted(path_stops, [index, end], "right"))][:slots]
        end = int(kept[-1]) if kept.size == slots else end
        legs = np.union1d(kept, [end])
        stops = np.concatenate([[index], legs, np.full(slots - legs.size, end)])
        schedule = stops.astype(np.int64), np.int64(legs.size), np.int64(warmup)

        started = time.perf_counter()
        schedule = schedule if program.mesh is None else to_devices(schedule, program.mesh, False)
        chunks = each(
            lambda x: advance_chains(program, x, self.problem, schedule), self.chains, self.threads
        )
        self.chains, record, path = zip(*chunks, strict=True)
        if not spans_hosts(program.mesh):
            seconds = (time.perf_counter() - started + 1e-9) / (end - index)
            self.pace = max(1, min(int(_CHUNK_SECONDS / seconds), 8 * self.pace, STRIDE))
            if index and seconds * self.total > _LONG_SECONDS:  # The first chunk compiles.
                self.threads = self.cores
        if index >= warmup:
            self.records.add(program.fetched(record), end - index)
        if kept.size:
            self.paths.add(program.fetched(path), kept.size)
        self.index = end
