"""Draws of the latent path, and the functions of time that they answer."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias, cast, runtime_checkable

import jax
import numpy as np
from numpy.typing import ArrayLike

from coxjax.core import Model, Plan
from coxjax.core._method import Record
from coxjax.core._priors import Params
from coxjax.core._protocols import Arrays, check_paths
from coxjax.data import Data
from coxjax.data._axis import Axis
from coxjax.data._padding import pad, round_up
from coxjax.numerics._arrays import Flag, Tree, take
from coxjax.numerics._compilation import default_platform, program
from coxjax.numerics._random import as_key
from coxjax.numerics._threads import in_background
from coxjax.workflow.running._batches import batch_size, ever_larger, in_batches, out_of_room
from coxjax.workflow.running._draws import Settings
from coxjax.workflow.running._memory import require_memory, size_of
from coxjax.workflow.running._seeds import Seed, Use, key_words

_ROUNDING = 1e-12
_FEWEST_TIMES, _PATHS_AT_ONCE = 64, 16
_LONG_BYTES = 2**29  # for a batch of long paths
_DRAWN_BYTES, _FEWEST_DRAWN = 2**25, 25
"""By default, paths that are drawn after the fit are bounded by their work, which is their size."""
_BEYOND = "Ask within it; for later times use fit.forecast(end).intensity(times)."

_Query: TypeAlias = Callable[[Model, jax.Array, Params, Record, jax.Array], jax.Array]
Inputs: TypeAlias = tuple[jax.Array, Params, Record]
"""The key, the parameters and the path of each of some draws."""


@runtime_checkable
class _SizesPaths(Protocol):
    def _plan_for_paths(self, plan: Plan, data: Data, posterior: Arrays) -> Plan:
        """Return the plan with which to draw paths for these parameters, on the host."""


@runtime_checkable
class Simplifies(Protocol):
    """A model that answers more quickly along some of its paths, if it is told so on the host."""

    def _for_queries(self, paths: Record | None) -> Record: ...


def flattened(tree: Tree) -> Tree:
    """Join the chain and draw axes of every array."""
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), tree)


def params_at(posterior: Params, draws: np.ndarray) -> Params:
    """Return the parameters of these draws of every chain, along one axis."""
    return flattened({name: values[:, draws] for name, values in posterior.items()})


@program(static_argnums=0)
def _draw_paths(
    plan: Plan, model: Model, data: Data, inputs: tuple[jax.Array, Params]
) -> tuple[Record, Flag]:
    def draw(words: jax.Array, params: Params) -> tuple[Record, Flag]:
        return model.draw_path(as_key(words), params, data, plan)

    return jax.vmap(draw)(*inputs)


def _first_plan(model: Model, data: Data, plan: Plan, posterior: Params) -> Plan:
    return model._plan_for_paths(plan, data, posterior) if isinstance(model, _SizesPaths) else plan


def _afforded(
    plan: Plan, problem: tuple[Model, Data], posterior: Params, settings: Settings
) -> tuple[np.ndarray, int]:
    """Return the draws that get a path, and the bytes of one."""
    one = np.zeros((1, 2), np.uint32), {k: values[0, :1] for k, values in posterior.items()}
    path_bytes = size_of(_draw_paths.eval_shape(plan, *problem, one)[0])
    kept = settings.path_draws(path_bytes)
    if settings.paths is None:
        affordable = max(_DRAWN_BYTES // max(settings.chains * path_bytes, 1), _FEWEST_DRAWN)
        kept = settings._replace(paths=min(kept.size, affordable)).path_draws(path_bytes)
    return kept, path_bytes


def draws_with_paths(
    model: Model, data: Data, plan: Plan, posterior: Params, settings: Settings
) -> np.ndarray:
    """Return the indices of the draws that `draw_paths` would take, and draw nothing."""
    problem = jax.device_put((model, data.padded()._without_zone()))
    return _afforded(_first_plan(model, data, plan, posterior), problem, posterior, settings)[0]


def draw_paths(
    model: Model, data: Data, plan: Plan, posterior: Params, settings: Settings, seed: Seed
) -> tuple[Record, np.ndarray]:
    """Draw paths given evenly thinned parameters; return them with the indices of those draws."""
    problem = jax.device_put((model, data.padded()._without_zone()))
    first = _first_plan(model, data, plan, posterior)
    for plan in ever_larger(model, first):
        kept, path_bytes = _afforded(plan, problem, posterior, settings)
        number = settings.chains * kept.size
        require_memory(2 * number * path_bytes, f"{number:,} paths", "Fit with fewer paths=.")
        inputs = key_words(seed, Use.PATHS, number), params_at(posterior, kept)
        # Filters keep far more than the path they return, hence the margin.
        size, parts = _lanes(number, 8 * max(path_bytes, size_of(data)), 8), []
        if default_platform() == "cpu":  # One program then serves a check, a plot and the queries.
            size = min(size, _PATHS_AT_ONCE)
        function = functools.partial(_draw_paths, plan, *problem)
        for _, (paths, overflow) in in_batches(function, inputs, np.arange(number), size):
            check_paths(model, paths)
            if np.any(overflow):
                break
            parts.append(paths)
        else:
            shape = settings.chains, kept.size
            joined = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
            return jax.tree.map(lambda x, s=shape: x.reshape(*s, *x.shape[1:]), joined), kept
    raise out_of_room("Drawing the latent paths", plan)


def _intensity(
    model: Model, key: jax.Array, params: Params, path: Record, clock: jax.Array
) -> jax.Array:
    return model.intensity(key, params, path, clock)


def _integrated(
    model: Model, key: jax.Array, params: Params, path: Record, clock: jax.Array
) -> jax.Array:
    return model.integrated(key, params, path, clock)


@dataclasses.dataclass(frozen=True)
class _Named:
    """A family's curve, equal by name, so that it shares a compiled program."""

    name: str

    def __call__(
        self, model: Model, key: jax.Array, params: Params, path: Record, clock: jax.Array
    ) -> jax.Array:
        return model.curves()[self.name].evaluate(model, params, path, clock)


@program(static_argnums=0)
def _evaluate(
    query: _Query, model: Model, clock: jax.Array, shared: Params, inputs: Inputs
) -> jax.Array:
    """Work on the `shared` fields of the paths, such as their knots, is done once for a batch."""

    def answer(words: jax.Array, params: Params, path: Any) -> jax.Array:
        path = path._replace(**shared) if shared else path
        return query(model, as_key(words), params, path, clock)

    return jax.vmap(answer)(*inputs)


def _without_shared(paths: Any) -> tuple[Record, Params]:
    """Take out of some paths the arrays that are the same in all."""
    rows = {name: x for name, x in paths._asdict().items() if np.ndim(x) > 1 and len(x) > 1}
    shared = {
        name: x[0] for name, x in rows.items() if (x[-1] == x[0]).all() and (x == x[:1]).all()
    }
    return paths._replace(**dict.fromkeys(shared)), shared


def _lanes(number: int, bytes_each: float, held: float = 1.0) -> int:
    """Choose a batch's size, where a draw holds so many times its bytes while it is worked on.

    A loop along a long path is slow unless several share each of its steps.
    """
    affordable = int(_LONG_BYTES / max(held * bytes_each, 1))
    return max(batch_size(number, bytes_each), min(number, _PATHS_AT_ONCE, affordable))


def prepare_intensity(model: Model, path: Record, number: int) -> None:
    """Start compiling, in a thread, the intensity at a few times along `number` such paths."""
    size = _lanes(number, size_of(path) + 8 * _FEWEST_TIMES)
    params = {name: np.zeros(prior.shape()) for name, prior in model.priors.items()}
    inputs = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct((size, *leaf.shape), leaf.dtype),
        (np.zeros(2, np.uint32), params, path),
    )
    problem = jax.device_put((model, np.zeros(_FEWEST_TIMES)))
    in_background(lambda: _evaluate.lower(_intensity, *problem, {}, inputs).compile())


class Spans(NamedTuple):
    """Starts and ends on the clock, and whether the user gave one of each and not arrays."""

    lows: np.ndarray
    highs: np.ndarray
    is_single: bool


class Reach(NamedTuple):
    """The clock times that some paths answer, and the advice for one who asks beyond them."""

    axis: Axis
    low: float
    high: float
    beyond: str

    @classmethod
    def of(cls, data: Data) -> "Reach":
        """Return the reach of a fit's own paths: the window."""
        return cls(data._axis, 0.0, float(data.duration), _BEYOND)

    def read(self, times: object, what: str = "times") -> np.ndarray:
        """Convert times from the user's axis to the clock, and refuse those out of reach."""
        return self.checked(self.axis.to_clock(times, what), what)

    def checked(self, clock: np.ndarray, what: str) -> np.ndarray:
        """Refuse times on the clock that are out of reach."""
        axis, low, high, _ = self
        ends = low, high
        # The ends must pass as the user sees them, which is after rounding.
        slack = np.abs(axis.to_clock(axis.from_clock(ends)) - ends).max() + _ROUNDING * high
        outside = (clock < low - slack) | (clock > high + slack)
        if outside.any():
            raise ValueError(
                f"{what} has {axis.show(clock[outside][0])}, outside the window ({axis.show(low)}, "
                f"{axis.show(high)}). {self.beyond}"
            )
        return clock.clip(low, high)

    def spans(self, start: object, end: object) -> Spans:
        """Read the limits of integrals; None is the end of the reach."""
        lows = np.array([self.low]) if start is None else self.read(start, "start")
        highs = np.array([self.high]) if end is None else self.read(end, "end")
        if lows.size != highs.size and 1 not in (lows.size, highs.size):
            raise ValueError(
                f"There are {lows.size} starts and {highs.size} ends. Give as many of each, or one."
            )
        lows, highs = np.broadcast_arrays(lows, highs)
        if (swapped := highs < lows).any():
            raise ValueError(
                f"end={self.axis.show(highs[swapped][0])} is before "
                f"start={self.axis.show(lows[swapped][0])}. Swap them."
            )
        return Spans(
            lows,
            highs,
            not any(x is not None and np.ndim(cast(ArrayLike, x)) for x in (start, end)),
        )


class Group(NamedTuple):
    """Paths of one shape, and which rows of the flattened (chain, draw) they are."""

    rows: np.ndarray
    paths: Record | None


@dataclasses.dataclass(frozen=True)
class PathDraws:
    """Paths with their parameters. Answers are ``(chain, draw, ...)``, the same at every call.

    A row marked in `is_partial` may end early, and gives NaN from there.
    """

    model: Model
    params: Params
    groups: list[Group]
    shape: tuple[int, int]
    seed: Seed
    reach: Reach
    is_partial: np.ndarray | bool = False

    @classmethod
    def of(
        cls,
        model: Model,
        data: Data,
        posterior: Params,
        paths: Record,
        kept: np.ndarray,
        seed: Seed,
    ) -> "PathDraws":
        """Pair a fit's paths, ``(chain, draw, ...)``, with the parameters of the draws `kept`."""
        shape = len(jax.tree.leaves(paths)[0]), kept.size
        groups = [Group(np.arange(shape[0] * shape[1]), flattened(paths))]
        return cls(model, params_at(posterior, kept), groups, shape, seed, Reach.of(data))

    def allowing_nan(self) -> "PathDraws":
        """Return these draws, with an answer of NaN no longer an error."""
        return dataclasses.replace(self, is_partial=True)

    def intensity(self, clock: np.ndarray) -> np.ndarray:
        """Return the intensity at times on the clock, in any order."""
        return self._at(_intensity, "intensity", clock)

    def curve(self, name: str, clock: np.ndarray) -> np.ndarray:
        """Return one of `Model.curves` at times on the clock, in any order."""
        if name not in self.model.curves():
            raise ValueError(
                f"{type(self.model).__name__} has no curve {name!r}. "
                f"It has: {', '.join(map(repr, self.model.curves())) or 'only the intensity'}."
            )
        return self._at(_Named(name), name, clock)

    def integrated(self, spans: Spans) -> np.ndarray:
        """Integrate the intensity over each of the spans."""
        edges, index = np.unique(np.concatenate([spans.lows, spans.highs]), return_inverse=True)
        pieces = self.between(edges)
        totals = np.empty((*self.shape, spans.lows.size))
        for column, (first, last) in enumerate(index.reshape(2, -1).T):
            totals[..., column] = pieces[..., first:last].sum(axis=-1)
        return totals[..., 0] if spans.is_single else totals

    def between(self, edges: np.ndarray) -> np.ndarray:
        """Integrate the intensity between sorted times on the clock."""
        if edges.size < 2:
            return np.zeros((*self.shape, 0))
        columns = np.arange(edges.size - 1)
        return self._answers(_integrated, "integrated intensity", edges, columns, 8)

    def thinned(self, number: int) -> "PathDraws":
        """Keep about `number` draws, evenly, as one chain."""
        total = self.shape[0] * self.shape[1]
        step = -(-total // number)
        kept = ((rows, paths, rows % step == 0) for rows, paths in self.groups)
        groups = [Group(rows[x] // step, take(paths, x)) for rows, paths, x in kept if x.any()]
        is_partial = np.broadcast_to(self.is_partial, total)[::step]
        return dataclasses.replace(
            self,
            params=take(self.params, slice(None, None, step)),
            groups=groups,
            shape=(1, is_partial.size),
            is_partial=is_partial,
        )

    def _at(self, query: _Query, what: str, clock: np.ndarray) -> np.ndarray:
        distinct, columns = np.unique(clock, return_inverse=True)
        return self._answers(query, what, distinct, columns, _FEWEST_TIMES)

    def _answers(
        self,
        query: _Query,
        what: str,
        clock: np.ndarray,
        columns: np.ndarray,
        smallest: int,
    ) -> np.ndarray:
        """Evaluate `query` at the sorted `clock`, and return these `columns` of its results."""
        number = self.shape[0] * self.shape[1]
        asked = f"The {what} of {number:,} draws at {columns.size:,} times"
        remedy = "Ask for fewer times at once, or fit with fewer paths=."
        require_memory(8 * number * columns.size, asked, remedy)
        last = clock[-1] if clock.size else self.reach.high
        padded = pad(clock, round_up(clock.size, smallest), last)
        problem = jax.device_put((self.model, padded))
        words, result = key_words(self.seed, Use.QUERIES, number), np.empty(0)
        for rows, paths in self.groups:
            shared: Params = {}
            if isinstance(self.model, Simplifies):
                paths, shared = _without_shared(self.model._for_queries(paths))
            function = functools.partial(_evaluate, query, *problem, shared)
            inputs = words[rows], {name: x[rows] for name, x in self.params.items()}, paths
            size = _lanes(number, size_of(paths) / rows.size + padded.nbytes)
            for batch, values in in_batches(function, inputs, np.arange(rows.size), size):
                if result.ndim == 1:
                    require_memory(8 * number * columns.size * values[0, 0].size, asked, remedy)
                    result = np.empty((number, columns.size, *values.shape[2:]))
                result[rows[batch]] = values[:, columns]
        is_nan = np.asarray(np.isnan(result).any(axis=tuple(range(2, result.ndim))))
        is_nan[np.broadcast_to(self.is_partial, number)] = False
        if is_nan.any():
            time = self.reach.axis.show(clock[columns[is_nan.any(axis=0)].min()])
            raise RuntimeError(
                f"The {what} is NaN in {is_nan.any(axis=1).sum()} of {number} draws, first at "
                f"{time}. Check the fit's warnings and any class of your own, or narrow the priors."
            )
        return result.reshape(*self.shape, *result.shape[1:])
