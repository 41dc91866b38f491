"""The compiled side of a run: warm-up and sampling in one loop, a chunk of steps at a time.

Only the plan and the shapes are static, so other data of similar size, other priors and other
numbers of steps reuse the program. Step i of a chain uses ``fold_in(key, i)``, as `Model.warmup`
does, so where the chunks are cut changes no draw. `_placement` shares out the hardware.
"""

import functools
from typing import NamedTuple, Protocol, TypeAlias, cast, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.core import Model, Plan
from coxjax.core._method import Kernel, Record, Shortens, State, trusting
from coxjax.core._priors import Params
from coxjax.data import Data
from coxjax.inference.importance._modes import Modes
from coxjax.numerics import _compilation
from coxjax.numerics._arrays import Tree, select
from coxjax.numerics._random import as_key, as_splitmix
from coxjax.workflow.running._memory import size_of
from coxjax.workflow.running._placement import Program

STRIDE = 50
"""Steps between checks for overflow, and the most in a chunk."""
_WORKSPACE = 10
"""A step's working memory, as a multiple of its state's."""


class Found(NamedTuple):
    """A position for each chain; and the modes, if they are those of the likelihood's target."""

    positions: Params
    modes: Modes | None


@runtime_checkable
class Resumes(Protocol):
    """A `Method` that can spare its own search for modes."""

    def resumed(
        self, key: jax.Array, model: Model, data: Data, plan: Plan, modes: Modes
    ) -> tuple[State, Record]: ...


class Chain(NamedTuple):
    words: jax.Array
    state: State
    tuning: Record
    overflow: jax.Array


_Entry: TypeAlias = tuple[Params, dict[str, jax.Array]]
"""A step's parameters and statistics."""
_Chunk: TypeAlias = tuple[Chain, _Entry, Record | None]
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
def _initial(
    plan: Plan,
    own: tuple[jax.Array, Params | None],
    problem: tuple[Model, Data],
    modes: Modes | None,
) -> Chain:
    (words, position), (model, data) = own, problem
    key, method = jax.random.split(as_splitmix(as_key(words)))[0], model._method(plan)
    if modes is not None and isinstance(method, Resumes):
        state, tuning = method.resumed(key, model._on(data), data, plan, modes)
    else:
        state, tuning = model.initialise(key, data, plan)
    if position is not None:
        state = model.sampler(data, plan, tuning).init(position, jax.random.fold_in(key, 1))
    return _strong(Chain(words, state, trusting(tuning), _lacks_room(tuning)))


@functools.partial(jax.jit, static_argnums=0)
def _path(plan: Plan, chain: Chain, problem: tuple[Model, Data]) -> Record | None:
    return problem[0].path(chain.state, problem[1], plan, chain.tuning)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _step(
    plan: Plan,
    kernel: Kernel | None,
    chain: Chain,
    problem: tuple[Model, Data],
    index: jax.Array,
    warmup: jax.Array,
) -> tuple[Chain, _Entry]:
    """Take step `index` of one chain; return it with its parameters and statistics."""
    model, data = problem
    loop_key = jax.random.split(as_splitmix(as_key(chain.words)))[1]
    step_key, adapt_key = jax.random.split(jax.random.fold_in(loop_key, index))
    state, info = model.sampler(data, plan, chain.tuning, kernel).step(step_key, chain.state)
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
    return Chain(chain.words, adapted, tuning, overflow), (dict(state.position), stats)


def _start_chains(
    program: Program,
    own: tuple[jax.Array, Params | None],
    problem: tuple[Model, Data],
    modes: Modes | None,
) -> Chain:
    return program.over_chains(functools.partial(_initial, program.plan))(own, problem, modes)


start_chains = _compilation.program(is_brief=True, static_argnums=0)(_start_chains)
start_chains_at_length = _compilation.program(static_argnums=0)(_start_chains)
"""The same for a start that searches for long, and so repays the optimiser."""


@_compilation.program(static_argnums=0)
def advance_chains(
    program: Program, chains: Chain, problem: tuple[Model, Data], schedule: _Schedule
) -> _Chunk:
    """Run from step ``stops[0]`` to ``stops[legs]``; record each step, and a path at each stop."""

    def advance(chain: Chain, problem: tuple[Model, Data], schedule: _Schedule) -> _Chunk:
        stops, legs, warmup = schedule

        def step(index: jax.Array, carry: tuple[Chain, _Entry]) -> tuple[Chain, _Entry]:
            chain, record = _step(program.plan, program.kernel, carry[0], problem, index, warmup)
            return chain, _written(carry[1], record, index - stops[0])

        def leg(index: jax.Array, carry: _Chunk) -> _Chunk:
            chain, records = jax.lax.fori_loop(stops[index], stops[index + 1], step, carry[:2])
            path = _path(program.plan, chain, problem)
            return chain, records, _written(carry[2], path, index)

        record = _step.eval_shape(program.plan, program.kernel, chain, problem, stops[0], warmup)[1]
        path = _path.eval_shape(program.plan, chain, problem)
        buffers = _buffer(record, STRIDE), _buffer(path, stops.size - 1)
        return jax.lax.fori_loop(0, legs, leg, (chain, *buffers))

    return _strong(program.over_chains(advance)(chains, problem, schedule))


@_compilation.program(is_brief=True, static_argnums=0)
def cautious_chains(program: Program, chains: Chain, is_due: np.ndarray) -> Chain:
    """Give chains new keys, and those of the data sets that are due shorter steps."""

    def cautious(chain: Chain, is_due: jax.Array, _: None) -> Chain:
        tuning = select(is_due, cast(Shortens, chain.tuning).cautious(), chain.tuning)
        return chain._replace(words=chain.words + np.uint32(1), tuning=tuning)

    return program.over_chains(cautious)(chains, is_due, None)


def _buffer(shapes: Tree, length: int) -> Tree:
    return jax.tree.map(lambda leaf: jnp.zeros((length, *leaf.shape), leaf.dtype), shapes)


def _written(buffer: Tree, entry: Tree, index: jax.Array) -> Tree:
    return jax.tree.map(
        lambda rows, row: jax.lax.dynamic_update_index_in_dim(rows, row, index, 0), buffer, entry
    )


class Footprint(NamedTuple):
    """The bytes of one chain with its model and data, and its shapes and those of any path."""

    state_bytes: int
    chain: Chain
    path: Record | None

    @classmethod
    def of(cls, plan: Plan, problem: tuple[Model, Data]) -> "Footprint":
        """Measure a chain without compiling."""
        chain = _initial.eval_shape(plan, (np.zeros(2, np.uint32), None), problem, None)
        return cls(size_of((chain, problem)), chain, _path.eval_shape(plan, chain, problem))

    @property
    def workspace(self) -> int:
        """A rough estimate of a step's working memory, which needs no compilation."""
        return _WORKSPACE * self.state_bytes

    @property
    def path_bytes(self) -> int:
        """The size of one path."""
        return size_of(self.path)
