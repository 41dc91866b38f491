"""The targets of many data sets side by side, and the compiled steps of importance sampling.

Every step is written for one data set. An accelerator runs it under `jax.vmap`, over the data sets
and over their points. A CPU loops over both, and skips what was not asked for, so there a hard data
set costs the others nothing. Only the targets stay on the devices.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from coxjax.core import LikelihoodInfo, Model, Plan
from coxjax.core._method import Record
from coxjax.data import Data
from coxjax.inference.importance._mixture import Mixture
from coxjax.inference.importance._modes import Modes
from coxjax.inference.importance._target import (
    MOST_EXPANSIONS,
    SETTLED,
    Expanded,
    Expands,
    Marginal,
    Point,
    Target,
    Weighed,
    knots_error,
    search,
    target_of,
)
from coxjax.inference.importance._weights import clipped
from coxjax.numerics._arrays import Tree, take
from coxjax.numerics._compilation import program
from coxjax.numerics._random import as_key, as_splitmix
from coxjax.numerics._threads import each
from coxjax.workflow.running._devices import shapes_on, sharded, to_devices, to_host
from coxjax.workflow.running._memory import bytes_needed, size_of

_CLIMBS = 4  # in a stage of the search, and local components of the mixture
_LOOPED_POINTS, _MAPPED_POINTS = 256, 64
"""Of a data set in one call. A loop pays for each call, and `vmap` for each point left unused."""
BLOCK, _SHORT_FIELD = 32, 200
"""A CPU maps so many points at once if their fields are short, as then the calls of the many small
operations cost more than their work. At 64 knots that is twice as fast as a plain loop."""
PATHS_A_CALL = 64


class Layout(NamedTuple):
    """The static side of a panel."""

    plan: Plan
    mesh: Mesh | None
    is_looped: bool

    @property
    def points(self) -> int:
        """The most points of a data set that a call weighs."""
        return _LOOPED_POINTS if self.is_looped else _MAPPED_POINTS

    def over(self, function: Callable[..., Tree], number: jax.Array, *rows: Any) -> Tree:
        """Apply a function to each of the first `number` rows, and perhaps to the others."""
        if not self.is_looped:
            return jax.vmap(function)(*rows)
        one = jax.jit(lambda index: function(*take(rows, index)))  # Traced once, for shapes too.
        size = len(jax.tree.leaves(rows)[0])

        def advance(index: jax.Array, results: Tree) -> Tree:
            return jax.tree.map(lambda old, new: old.at[index].set(new), results, one(index))

        blank = jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), one.eval_shape(number))
        return jax.lax.fori_loop(0 * number, number, advance, blank)


@program(static_argnums=(0, 1))
def _for_each(step: Callable[..., Tree], layout: Layout, is_due: jax.Array, *rows: Any) -> Tree:
    def share(is_due: jax.Array, *rows: Any) -> Tree:
        number = jnp.max(is_due * jnp.arange(1, is_due.size + 1))
        return layout.over(functools.partial(step, layout), number, *rows)

    return sharded(share, layout.mesh, (True,) * (1 + len(rows)))(is_due, *rows)


def _key(key_data: jax.Array) -> jax.Array:
    return as_splitmix(as_key(key_data))


def _expand(
    layout: Layout, problem: tuple[Model, Data], reference: Point, is_coarse: jax.Array
) -> Target:
    return target_of(*problem, layout.plan, reference, is_coarse)


def _toward(_: Layout, target: Expanded, modes: Point) -> tuple[Point, jax.Array]:
    return target.toward(take(modes, 0))


def _search(_: Layout, target: Target, key_data: jax.Array) -> tuple[Modes, Mixture]:
    search_key, mixture_key = jax.random.split(_key(key_data))
    modes = search(search_key, target, _CLIMBS)
    return modes, Mixture.over(mixture_key, modes, _CLIMBS)


def _propose(
    layout: Layout, mixture: Mixture, key_data: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    first, second = jax.random.split(_key(key_data))
    vectors = mixture.draw(first, layout.points)
    own = jax.random.bits(second, (layout.points, 2), jnp.uint32)
    return vectors, own, mixture.log_density(vectors)


def _refit(_: Layout, mixture: Mixture, vectors: jax.Array, log_weights: jax.Array) -> Mixture:
    size = vectors.shape[1]
    return mixture.refitted(vectors, clipped(log_weights, size), 2.0 + size)


def _weigh(
    layout: Layout,
    target: Target,
    vectors: jax.Array,
    key_data: jax.Array,
    tries: jax.Array,
    number: jax.Array,
) -> Weighed:
    def one(vector: jax.Array, key_data: jax.Array) -> Weighed:
        weighed = target.weigh(_key(key_data), vector, tries)
        return weighed._replace(point=weighed.point._replace(innovations=jnp.zeros(0)))

    field = cast(Expanded, target).reference.field if isinstance(layout.plan, Expands) else None
    if layout.is_looped and field is not None and field.size < _SHORT_FIELD:
        blocks = (x.reshape(layout.points // BLOCK, BLOCK, x.shape[1]) for x in (vectors, key_data))
        weighed = layout.over(jax.vmap(one), -(-number // BLOCK), *blocks)
        weighed = jax.tree.map(lambda x: x.reshape(layout.points, *x.shape[2:]), weighed)
    else:
        weighed = layout.over(one, number, vectors, key_data)
    return weighed._replace(point=take(weighed.point, slice(PATHS_A_CALL)))


def _paths(_: Layout, target: Expanded, points: Point) -> Record:
    return jax.vmap(target.path)(points)


def _info(layout: Layout, target: Marginal, vectors: jax.Array) -> LikelihoodInfo:
    return layout.over(target.info, jnp.asarray(len(vectors)), vectors)


def _where(is_due: np.ndarray, new: Tree, old: Tree) -> Tree:
    return jax.tree.map(lambda x, y: np.where(is_due, x.T, y.T).T, new, old)


class Panel:
    """Stacked models and padded data, of which those that `is_real` do not just fill the stack.

    Arguments and results are NumPy arrays whose first axis is the data sets. What a data set gets
    does not depend on the others.
    """

    def __init__(self, layout: Layout, problem: tuple[Model, Data], is_real: np.ndarray) -> None:
        self.layout, self.is_real = layout, is_real
        self._problem = to_devices(problem, layout.mesh, True)
        self.is_estimated = isinstance(layout.plan, Expands)
        first = take(problem, 0)
        self._target: Any = Marginal(self._problem[0], self._problem[1], layout.plan)
        self.has_error = self.is_estimated or Marginal(*first, layout.plan).has_error
        self.path_bytes = 0
        if isinstance(layout.plan, Expands):
            blank = _blank.eval_shape(layout.plan, first)
            self.path_bytes = size_of(blank)
            self._reference = jax.tree.map(
                lambda x: np.full((is_real.size, *x.shape), np.nan), blank
            )

    def compile(self, threads: int) -> int:
        """Compile the large programs side by side; return the bytes that a device needs."""
        layout, width = self.layout, self.is_real.size
        numbers, key_data = np.zeros(width, int), np.zeros((width, layout.points, 2), np.uint32)
        calls: list[tuple[Any, ...]] = []
        target = self._target
        if self.is_estimated:
            calls.append((_expand, self._problem, self._reference, self.is_real))
            shapes = shapes_on((self.is_real, *calls[0][1:]), layout.mesh)
            target = _for_each.eval_shape(_expand, layout, *shapes)
        vectors = np.zeros((width, layout.points, _outer.eval_shape(target).shape[1]))
        calls = [(_weigh, target, vectors, key_data, numbers, numbers), *calls]
        calls.insert(0, (_search, target, key_data[:, 0]))

        def needs(call: tuple[Any, ...]) -> int:
            shapes = shapes_on((self.is_real, *call[1:]), layout.mesh)
            return bytes_needed(_for_each.lower(call[0], layout, *shapes))

        return max(each(needs, calls, threads))

    def _call(
        self, step: Callable[..., Tree], is_due: np.ndarray, held: tuple[Any, ...], *rows: Any
    ) -> Tree:
        """Run a step on what the devices hold and on rows from the host."""
        if self.layout.mesh is not None:
            is_due, rows = to_devices((is_due, rows), self.layout.mesh, True)
        return _for_each(step, self.layout, is_due, *held, *rows)

    def _fetched(self, tree: Tree) -> Tree:
        return to_host(tree, self.layout.mesh)

    def _expanded(self, is_coarse: bool = False) -> Target:
        coarse = np.full(self.is_real.size, is_coarse)
        return self._call(_expand, self.is_real, (self._problem,), self._reference, coarse)

    def _weighed(
        self,
        target: Target,
        vectors: np.ndarray,
        numbers: np.ndarray,
        key_data: np.ndarray | None = None,
        tries: np.ndarray | None = None,
    ) -> Weighed:
        rows = np.arange(self.layout.points) % vectors.shape[1]
        key_data = np.zeros((*vectors.shape[:2], 2), np.uint32) if key_data is None else key_data
        tries = 0 * numbers if tries is None else tries
        inputs = vectors[:, rows], key_data[:, rows], tries, numbers
        return self._call(_weigh, numbers > 0, (target,), *inputs)

    def _settle(self, vectors: np.ndarray) -> None:
        """Expand each target about its mode at one vector."""
        is_due = self.is_real
        for _ in range(MOST_EXPANSIONS):
            modes = self._weighed(self._target, vectors[:, None], 1 * is_due).point
            found, distances = self._fetched(self._call(_toward, is_due, (self._target, modes)))
            self._reference = _where(is_due, found, self._reference)
            self._target = self._expanded()
            if not (is_due := is_due & (distances > SETTLED)).any():
                return

    def search(self, key_data: np.ndarray) -> tuple[Modes, Mixture]:
        """Find the modes, and settle at the weightiest; return them with the first proposals."""
        if self.is_estimated:
            self._target = self._expanded()
            self._settle(self._fetched(_outer(self._target)))
        found: Any = self._call(_search, self.is_real, (self._target,), key_data)
        modes, mixtures = self._fetched(found)
        if self.is_estimated:
            self._settle(modes.positions[:, 0])
        return modes, mixtures

    def propose(
        self, is_due: np.ndarray, mixtures: Mixture, key_data: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return `Layout.points` vectors from each mixture, a key for each, and their densities."""
        found: Any = self._call(_propose, is_due, (), mixtures, key_data)
        return self._fetched(found)

    def refit(
        self, is_due: np.ndarray, mixtures: Mixture, vectors: np.ndarray, log_weights: np.ndarray
    ) -> Mixture:
        """Fit the mixtures that are due to weighted points."""
        found = self._fetched(self._call(_refit, is_due, (), mixtures, vectors, log_weights))
        return _where(is_due, found, mixtures)

    def weigh(
        self, vectors: np.ndarray, numbers: np.ndarray, key_data: np.ndarray, tries: np.ndarray
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Return the parameters and the log density of each data set's first `numbers` vectors."""
        return self._fetched(self._weighed(self._target, vectors, numbers, key_data, tries)[:2])

    def check(self, is_due: np.ndarray, vectors: np.ndarray) -> list[tuple[LikelihoodInfo, float]]:
        """Return the error at some posterior draws of each, and one that those all share."""
        if not self.has_error:
            return [(LikelihoodInfo(np.zeros(1), np.zeros(1, bool)), 0.0)] * is_due.size
        if not self.is_estimated:
            infos = self._fetched(self._call(_info, is_due, (self._target,), vectors))
            return [(LikelihoodInfo(*row), 0.0) for row in zip(*infos, strict=True)]
        number = vectors.shape[1]
        fine, coarse = (
            self._fetched(self._weighed(target, vectors, number * is_due).logdensity)[:, :number]
            for target in (self._target, self._expanded(is_coarse=True))
        )
        with np.errstate(invalid="ignore"):
            return list(map(knots_error, fine - coarse))

    def paths(
        self, vectors: np.ndarray, numbers: np.ndarray, key_data: np.ndarray, tries: np.ndarray
    ) -> Record:
        """Draw again the paths that came with up to `PATHS_A_CALL` points of each data set."""
        points = self._weighed(self._target, vectors, numbers, key_data, tries).point
        return self._fetched(self._call(_paths, numbers > 0, (self._target, points)))


@functools.partial(jax.jit, static_argnums=0)
def _blank(plan: Expands, problem: tuple[Model, Data]) -> Point:
    return plan._blank(*problem)


@jax.jit
def _outer(targets: Target) -> jax.Array:
    """Return each reference's vector on the target's axes; with no reference, zeros."""

    def one(target: Target) -> jax.Array:
        if isinstance(target, Marginal):
            return jnp.zeros(target.axes.size)
        return cast(Expanded, target).reference.vector[target.axes]

    return jax.vmap(one)(targets)
