"""Running chains: warm-up and sampling in one compiled loop, a chunk of steps at a time.

Only the plan and the shapes are static, so other data of similar size, other priors and other
numbers of steps reuse the program. Step i of a chain uses ``fold_in(key, i)``, as `Model.warmup`
does, so where the chunks are cut changes no draw. `_placement` shares out the hardware.
"""

import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.core import Model, Plan
from coxjax.core._method import Record, State
from coxjax.core._priors import Params
from coxjax.data import Data
from coxjax.numerics import _compilation
from coxjax.numerics._arrays import Tree
from coxjax.numerics._random import as_splitmix
from coxjax.workflow.running._batches import take
from coxjax.workflow.running._devices import spans_hosts, to_devices
from coxjax.workflow.running._memory import exhaustion_explained, require_memory, size_of
from coxjax.workflow.running._messages import whole
from coxjax.workflow.running._placement import Program
from coxjax.workflow.running._seeds import as_key
from coxjax.workflow.running._threads import each

_STRIDE = 50
"""Steps between checks for overflow, and the most in a chunk."""
_CHUNK_SECONDS = 0.3
_LONG_SECONDS = 5.0
"""Chains with more work left than this take several cores; short fits, often many, take one."""
_CHUNK_PATH_BYTES = 2**23
_MOST_PATHS = 500
_PATH_BYTES = 2**28
_WORKSPACE = 10
"""A step's working memory, as a multiple of its state's."""
_REMEDY = "Use fewer chains, draws or paths, or a smaller data set: bin it, or shorten its window."


class Settings(NamedTuple):
    """How long to run, and how many paths a chain keeps; None is as many as are cheap."""

    chains: int
    draws: int
    warmup: int
    paths: int | None

    @classmethod
    def checked(cls, chains: object, draws: object, warmup: object, paths: object) -> "Settings":
        """Check a user's arguments."""
        return cls(
            whole("chains", chains, 1),
            whole("draws", draws, 1),
            whole("warmup", warmup, 0),
            None if paths is None else whole("paths", paths, 0),
        )

    def draw_bytes(self, model: Model) -> int:
        """Estimate the size of one fit's parameters and statistics."""
        entries = sum(math.prod(prior.shape()) for prior in model.priors.values())
        return 8 * self.chains * self.draws * (entries + 6)

    def path_draws(self, path_bytes: int) -> np.ndarray:
        """Choose, evenly, the draws whose paths are kept, given the size of one path."""
        cheap = max(1, min(_MOST_PATHS, _PATH_BYTES // max(self.chains * path_bytes, 1)))
        number = min(self.draws, cheap if self.paths is None else self.paths)
        return np.arange(1, number + 1) * self.draws // max(number, 1) - 1


class Draws(NamedTuple):
    """One data set's chains; `paths` is None if the sampler holds none."""

    posterior: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    paths: Record | None
    path_draws: np.ndarray


class Overflow(NamedTuple):
    """One data set ran out of room; `tuning` is its chains', when that was seen."""

    tuning: Record


class _Chain(NamedTuple):
    words: jax.Array
    state: State
    tuning: Record
    overflow: jax.Array


_Entry: TypeAlias = tuple[Params, dict[str, jax.Array]]
"""A step's parameters and statistics."""
_Chunk: TypeAlias = tuple[_Chain, _Entry, Record | None]
_Schedule: TypeAlias = tuple[np.ndarray, np.int64, np.int64]


def _strong(tree: Tree) -> Tree:
    """Drop weak types, which would compile the second chunk anew."""
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)) if _is_weak(x) else x, tree)


def _is_weak(leaf: object) -> bool:
    return getattr(leaf, "weak_type", isinstance(leaf, int | float))


def _lacks_room(tuning: Record) -> jax.Array:
    return jnp.any(jnp.asarray(getattr(tuning, "overflow", False)))


# The functions of one chain are jitted so that asking for their shapes does not trace them twice.


@functools.partial(jax.jit, static_argnums=0)
def _initial(plan: Plan, words: jax.Array, problem: tuple[Model, Data]) -> _Chain:
    state, tuning = problem[0].initialise(
        jax.random.split(as_splitmix(as_key(words)))[0], problem[1], plan
    )
    return _strong(_Chain(words, state, tuning, _lacks_room(tuning)))


@functools.partial(jax.jit, static_argnums=0)
def _path(plan: Plan, chain: _Chain, problem: tuple[Model, Data]) -> Record | None:
    return problem[0].path(chain.state, problem[1], plan, chain.tuning)


@functools.partial(jax.jit, static_argnums=0)
def _step(
    plan: Plan, chain: _Chain, problem: tuple[Model, Data], index: jax.Array, warmup: jax.Array
) -> tuple[_Chain, _Entry]:
    """Take step `index` of one chain; return it with its parameters and statistics."""
    model, data = problem
    loop_key = jax.random.split(as_splitmix(as_key(chain.words)))[1]
    step_key, adapt_key = jax.random.split(jax.random.fold_in(loop_key, index))
    state, info = model.sampler(data, plan, chain.tuning).step(step_key, chain.state)
    stats = {
        name: jnp.asarray(value)
        for name, value in info._asdict().items()
        if isinstance(value, jax.Array | np.generic | int | float) and jnp.ndim(value) == 0
    }
    adapted, tuning = jax.lax.cond(
        index < warmup,
        lambda: model.adapt(adapt_key, state, info, chain.tuning, data, plan, index, warmup),
        lambda: (state, chain.tuning),
    )
    overflow = chain.overflow | _lacks_room(tuning) | ((index >= warmup) & stats["overflow"])
    return _Chain(chain.words, adapted, tuning, overflow), (dict(state.position), stats)


@_compilation.program(is_brief=True, static_argnums=0)
def _start(program: Program, words: jax.Array, problem: tuple[Model, Data]) -> _Chain:
    start = program.over_chains(lambda words, problem, _: _initial(program.plan, words, problem))
    return start(words, problem, None)


@_compilation.program(static_argnums=0)
def _advance(
    program: Program, chains: _Chain, problem: tuple[Model, Data], schedule: _Schedule
) -> _Chunk:
    """Run from step ``stops[0]`` to ``stops[legs]``; record each step, and a path at each stop."""

    def advance(chain: _Chain, problem: tuple[Model, Data], schedule: _Schedule) -> _Chunk:
        stops, legs, warmup = schedule

        def step(index: jax.Array, carry: tuple[_Chain, _Entry]) -> tuple[_Chain, _Entry]:
            chain, record = _step(program.plan, carry[0], problem, index, warmup)
            return chain, _written(carry[1], record, index - stops[0])

        def leg(index: jax.Array, carry: _Chunk) -> _Chunk:
            chain, records = jax.lax.fori_loop(stops[index], stops[index + 1], step, carry[:2])
            path = _path(program.plan, chain, problem)
            return chain, records, _written(carry[2], path, index)

        record = _step.eval_shape(program.plan, chain, problem, stops[0], warmup)[1]
        path = _path.eval_shape(program.plan, chain, problem)
        buffers = _buffer(record, _STRIDE), _buffer(path, stops.size - 1)
        return jax.lax.fori_loop(0, legs, leg, (chain, *buffers))

    return _strong(program.over_chains(advance)(chains, problem, schedule))


def _buffer(shapes: Tree, length: int) -> Tree:
    return jax.tree.map(lambda leaf: jnp.zeros((length, *leaf.shape), leaf.dtype), shapes)


def _written(buffer: Tree, entry: Tree, index: jax.Array) -> Tree:
    return jax.tree.map(
        lambda rows, row: jax.lax.dynamic_update_index_in_dim(rows, row, index, 0), buffer, entry
    )


def chain_bytes(plan: Plan, problem: tuple[Model, Data]) -> tuple[int, int]:
    """Estimate one chain's working memory, and measure one path, without compiling."""
    chain = _initial.eval_shape(plan, np.zeros(2, np.uint32), problem)
    return _WORKSPACE * size_of((chain, problem)), size_of(_path.eval_shape(plan, chain, problem))


class _Recorder:
    """Host arrays ``(data set, chain, entry, ...)`` that fill a chunk at a time."""

    def __init__(self, length: int) -> None:
        self._length, self._filled = length, 0
        self._arrays: Any = None

    def add(self, chunk: object, number: int) -> None:
        if self._arrays is None:
            self._arrays = jax.tree.map(
                lambda x: np.empty((*x.shape[:2], self._length, *x.shape[3:]), x.dtype), chunk
            )
        for whole_run, part in zip(*map(jax.tree.leaves, (self._arrays, chunk)), strict=True):
            whole_run[:, :, self._filled : self._filled + number] = part[:, :, :number]
        self._filled += number

    def of(self, member: int) -> Any:
        return _member(self._arrays, member)


def _member(tree: Tree, member: int) -> Tree:
    """Take one data set's share; from a batch as a copy, so that the batch can be freed."""
    return jax.tree.map(lambda x: x[member].copy() if len(x) > 1 else x[0], tree)


@exhaustion_explained("The sampler", _REMEDY)
def run_chains(
    program: Program,
    words: np.ndarray,
    problem: tuple[Model, Data],
    settings: Settings,
    report: Callable[[int], None],
    cores: int = 1,
) -> list[Draws | Overflow]:
    """Run every chain, and return an outcome for each data set.

    `words` holds a key for each chain, `problem` the bound model and the padded data. `report` is
    told the number of steps done after each chunk. Long chains may take up to `cores` cores.
    """
    mesh, warmup, total = program.mesh, settings.warmup, settings.warmup + settings.draws
    members, lanes = len(words) if program.is_batch else 1, words.size // 2
    workspace, one_path = chain_bytes(
        program.plan, take(problem, 0) if program.is_batch else problem
    )
    problem, fetched = to_devices(problem, mesh, program.is_batch), program.fetched
    path_draws = settings.path_draws(one_path)
    path_bytes = lanes * one_path
    size = lanes * workspace + path_draws.size * path_bytes
    require_memory(size, f"{lanes:,} chains with {program.plan}", _REMEDY)
    slots = max(1, min(_STRIDE, _CHUNK_PATH_BYTES // max(path_bytes, 1)))
    path_stops = warmup + path_draws + 1 if path_bytes else path_draws[:0]

    chains: Sequence[_Chain] = [_start(program, keys, problem) for keys in program.shares(words)]
    records, paths = _Recorder(settings.draws), _Recorder(path_stops.size)
    overflows: dict[int, Overflow] = {}
    # Hosts must cut their chunks alike, so they cannot go by the clock.
    index, pace, threads = 0, _STRIDE if spans_hosts(mesh) else 1, 1
    while True:
        # Looking at fixed steps keeps the next plan, and so the draws, free of timing.
        if index % _STRIDE == 0 or index in (warmup, total):
            is_full = fetched([share.overflow for share in chains]).any(axis=1)
            for member in set(np.flatnonzero(is_full).tolist()) - set(overflows):
                tuning = fetched([share.tuning for share in chains])
                overflows[member] = Overflow(_member(tuning, member))
        if index == total or len(overflows) == members:
            break
        limit = warmup if index < warmup else total
        end = min(index + pace, (index // _STRIDE + 1) * _STRIDE, limit)
        kept = path_stops[slice(*np.searchsorted(path_stops, [index, end], "right"))][:slots]
        end = int(kept[-1]) if kept.size == slots else end
        legs = np.union1d(kept, [end])
        stops = np.concatenate([[index], legs, np.full(slots - legs.size, end)])
        schedule = stops.astype(np.int64), np.int64(legs.size), np.int64(warmup)

        started = time.perf_counter()
        schedule = schedule if mesh is None else to_devices(schedule, mesh, False)
        chunk = functools.partial(_advance, program, problem=problem, schedule=schedule)
        chains, record, path = zip(*each(chunk, chains, threads), strict=True)
        if not spans_hosts(mesh):
            seconds = (time.perf_counter() - started + 1e-9) / (end - index)
            pace = max(1, min(int(_CHUNK_SECONDS / seconds), 8 * pace, _STRIDE))
            if index and seconds * (total - end) > _LONG_SECONDS:  # The first chunk compiles.
                threads = cores
        if index >= warmup:
            records.add(fetched(record), end - index)
        if kept.size:
            paths.add(fetched(path), kept.size)
        index = end
        report(index)
    return [
        overflows.get(member) or Draws._make((*records.of(member), paths.of(member), path_draws))
        for member in range(members)
    ]
