"""A target on the host: one compiled function that weighs a batch of points, and the search by it.

That function is all that must be optimised. The few others run briefly, and compile beside it.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.core._method import Record
from coxjax.core._model import Model, Plan
from coxjax.core._priors import Params
from coxjax.core._protocols import LikelihoodInfo
from coxjax.data import Data
from coxjax.inference.importance._modes import Modes, Region, find_modes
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
    target_of,
)
from coxjax.numerics._arrays import Tree, take
from coxjax.numerics._compilation import Jitted, default_platform, program
from coxjax.numerics._namespace import Array
from coxjax.numerics._random import as_key, as_splitmix
from coxjax.numerics._threads import each, in_background

_CPU_BATCH, _DEVICE_BATCH = 64, 512
_CLIMBS = 4
_FOLLOWED = 512  # earlier draws, to which a proposal is fitted
_KEPT_BYTES = 2**28  # of fields, which spares drawing them again


def _weigh_batch(
    structure: Any, is_looped: bool, leaves: list[jax.Array], inputs: tuple[jax.Array, ...]
) -> Weighed:
    """Weigh the first `number` vectors. A CPU loops over those, and skips the others."""
    target, (key_data, vectors, tries, number) = structure.unflatten(leaves), inputs

    @jax.jit  # Traced once, for its shapes too.
    def one(index: jax.Array) -> Weighed:
        weighed = target.weigh(
            as_splitmix(as_key(key_data[index])), vectors[index], 0 if tries is None else tries
        )
        return weighed._replace(point=weighed.point._replace(innovations=jnp.zeros(0)))

    if not is_looped:
        return jax.vmap(one)(jnp.arange(len(key_data)))

    def advance(index: jax.Array, rows: Weighed) -> Weighed:
        return jax.tree.map(lambda rows, row: rows.at[index].set(row), rows, one(index))

    shapes = one.eval_shape(number)
    rows = jax.tree.map(lambda leaf: jnp.zeros((len(key_data), *leaf.shape), leaf.dtype), shapes)
    return jax.lax.fori_loop(0 * number, number, advance, rows)


_weigh = program(static_argnums=(0, 1))(_weigh_batch)
_weigh_briefly = program(is_brief=True, static_argnums=(0, 1))(_weigh_batch)
_expand = program(is_brief=True, static_argnums=2)(target_of)
_region = program(is_brief=True)(lambda target: target.region())
_toward = program(is_brief=True)(lambda target, mode: target.toward(mode))
_info = program(is_brief=True)(lambda target, vector: target.info(vector))
_vectors = program(is_brief=True)(
    lambda target, draws: jax.vmap(lambda params: target.point(params).vector[target.axes])(draws)
)
_paths = program()(lambda target, points: jax.vmap(target.path)(points))


def joined(parts: Sequence[Tree]) -> Tree:
    """Join pytrees of arrays along their first axis."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def _by_key(key_data: np.ndarray, points: Point) -> dict[bytes, Point]:
    return {
        key.tobytes(): Point._make(row)
        for key, row in zip(key_data, zip(*points, strict=True), strict=True)
    }


def _filled(shapes: Tree, value: float) -> Tree:
    return jax.tree.map(lambda leaf: np.full(leaf.shape, value).astype(leaf.dtype), shapes)


class Weigher:
    """Weighs points of a target, in NumPy, on up to `threads` cores.

    One that `is_brief` only searches: it compiles no draws, and optimises nothing.

    Attributes
    ----------
    target, region
        What is weighed, and where its modes may be.
    evaluations
        The number of points weighed so far.
    """

    target: Target
    region: Region

    def __init__(
        self,
        target: Target,
        threads: int = 1,
        is_brief: bool = False,
        expand: Callable[[Point, bool], Target] | None = None,
    ) -> None:
        """With `expand`, the target is a blank whose reference is NaN."""
        self._is_looped, self._is_brief = default_platform() == "cpu", is_brief
        self._batch = _CPU_BATCH if self._is_looped else _DEVICE_BATCH
        self._threads, self._expanded, self.evaluations = (
            threads if self._is_looped else 1,
            expand,
            0,
        )
        self._points: dict[bytes, Point] = {}
        self._wait: Callable[[], object] = lambda: None
        self._hold(target)

        def prepare() -> Region:
            if self.is_estimated:
                self._expand(cast(Expanded, target).reference, False)
            return _region(self.target)

        idle = functools.partial(self._call, self._flat, *self._zeros(), 0, 0)
        jobs: list[Callable[[], Any]] = [idle, prepare]
        self.region = jax.device_get(each(lambda job: job(), jobs, self._threads)[1])

    @classmethod
    def of(cls, model: Model, data: Data, plan: Plan, threads: int = 1) -> "Weigher":
        """Weigh the posterior of a bound model and padded data."""
        problem = jax.device_put((model, data))
        if not isinstance(plan, Expands):
            return cls(Marginal(problem[0], problem[1], plan), threads)
        return cls.expanding(_expand, (problem[0], problem[1], plan), threads)

    @classmethod
    def expanding(
        cls, of: Jitted[Target], problem: tuple[Model, Data, Plan], threads: int, *rest: object
    ) -> "Weigher":
        """Weigh ``of(*problem, reference, is_coarse, *rest)``, and compile both at once."""
        unknown = _filled(jax.eval_shape(cast(Expands, problem[2])._blank, *problem[:2]), np.nan)
        blank: Any = _filled(of.eval_shape(*problem, unknown, np.False_, *rest), 0)

        def expand(reference: Point, is_coarse: bool) -> Target:
            return of(*problem, jax.device_get(reference), np.bool_(is_coarse), *rest)

        return cls(dataclasses.replace(blank, reference=unknown), threads, expand=expand)

    def _hold(self, target: Target) -> None:
        """Keep a target with no weak types, and flat, as its parts are slow to flatten."""
        self.target = jax.device_put(jax.device_get(target))
        self._flat = jax.tree.flatten(self.target)

    def _expand(self, reference: Point, is_coarse: bool) -> None:
        assert self._expanded is not None
        self._hold(self._expanded(reference, is_coarse))

    def _zeros(self) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros((self._batch, 2), np.uint32), np.zeros((self._batch, self.target.axes.size))

    def _call(
        self, flat: tuple[list, Any], key_data: np.ndarray, vectors: Array, tries: int, number: int
    ) -> Weighed:
        inputs = key_data, vectors, None if self._is_brief else np.int64(tries), np.int64(number)
        weigh = _weigh_briefly if self._is_brief else _weigh
        return weigh(flat[1], self._is_looped, flat[0], inputs)

    @property
    def is_estimated(self) -> bool:
        """Whether the density is an estimate, from draws of a path."""
        return self._expanded is not None

    @property
    def _has_error(self) -> bool:
        return self.is_estimated or cast(Marginal, self.target).has_error

    def weigh(
        self,
        vectors: Array,
        key_data: np.ndarray | None = None,
        tries: int = 0,
        keeps_fields: bool = False,
    ) -> Weighed:
        """Weigh vectors with these keys; the result has their fields only if asked."""
        number, vectors = len(vectors), np.asarray(vectors)
        keys = np.zeros((number, 2), np.uint32) if key_data is None else key_data
        calls = self._threads * -(-number // (self._batch * self._threads))
        self.evaluations += number

        def call(rows: np.ndarray) -> Weighed:
            padded = np.resize(rows, self._batch)
            found = self._call(self._flat, keys[padded], vectors[padded], tries, rows.size)
            found = take(jax.tree.map(np.asarray, found), slice(rows.size))
            field = found.point.field
            if tries and field.size and len(self._points) * field[0].nbytes < _KEPT_BYTES:
                self._points |= _by_key(keys[rows], found.point)
            lean = found.point._replace(field=np.zeros((rows.size, 0)))
            return found if keeps_fields else found._replace(point=lean)

        batches = np.array_split(np.arange(number), min(calls, number))
        return joined(each(call, batches, self._threads))

    def _densities(self, points: Array, number: Array, floor: Array) -> np.ndarray:
        values, first = np.full(len(points), -np.inf), int(np.isfinite(floor))
        if first:
            values[:1] = self.weigh(points[:1]).logdensity
        if not first or values[0] > floor:
            values[first:number] = self.weigh(points[first:number]).logdensity
        return np.where(np.isfinite(values), values, -np.inf)

    def mode_at(self, vector: Array) -> Weighed:
        """Return the mode of the rest, with its field, at one of the target's vectors."""
        return take(self.weigh(vector[None], keeps_fields=True), 0)

    def _settle(self, vector: Array) -> None:
        """Expand the target about its mode at this vector, if it has a reference."""
        for _ in range(MOST_EXPANSIONS * self.is_estimated):
            reference, distance = _toward(self.target, self.mode_at(vector).point)
            self._expand(reference, False)
            if not distance > SETTLED:
                return

    def search(self, source: np.random.Generator, climbs: int = _CLIMBS) -> Modes:
        """Find the modes, and settle at the weightiest."""
        self._settle(self.region.starts[0])
        modes = find_modes(source, self._densities, self.region, self.target.resolution, climbs)
        self._settle(modes.positions[0])
        return modes

    def vectors_of(self, draws: Params) -> np.ndarray:
        """Return the target's vectors for some of the draws, which lie along one axis."""
        if not self.target.axes.size:
            return np.zeros((1, 0))
        rows = np.linspace(0, max(map(len, draws.values())) - 1, _FOLLOWED).astype(int)
        vectors = np.asarray(_vectors(self.target, take(draws, rows)))
        return vectors[np.isfinite(vectors).all(axis=1)]

    def resume(self, vectors: np.ndarray) -> Modes:
        """Settle amid draws of a like posterior, with no search."""
        self._settle(middle := np.median(vectors, axis=0))
        return Modes.at(middle, vectors.std(axis=0))

    @contextlib.contextmanager
    def checking(self) -> Iterator["Weigher"]:
        """Compile, meanwhile, what `check` needs of a likelihood."""
        if self._threads > 1 and self._has_error and not self.is_estimated:
            self._wait = in_background(lambda: _info(self.target, self.region.starts[0])).exception
        try:
            yield self
        finally:
            self._wait()

    def check(self, vectors: Array) -> tuple[LikelihoodInfo, float]:
        """Return the error at each of some posterior draws, and one that they all share."""
        if not self._has_error:
            return LikelihoodInfo(np.zeros(1), np.zeros(1, bool)), 0.0
        if not self.is_estimated:
            self._wait()
            infos = each(lambda x: _info(self.target, x), list(vectors), self._threads)
            return LikelihoodInfo(*map(np.array, zip(*infos, strict=True))), 0.0
        target, fine = cast(Expanded, self.target), self.weigh(vectors).logdensity
        self._expand(target.reference, True)
        info, shared = knots_error(fine - self.weigh(vectors).logdensity)
        self._hold(target)
        return info, float(shared)

    def paths(self, vectors: np.ndarray, key_data: np.ndarray, tries: int) -> Record:
        """Return the paths that came with the weights of these points; a key draws one again."""

        def known(row: int) -> bool:
            return key_data[row].tobytes() in self._points

        def call(rows: np.ndarray) -> Record:
            missing = np.array([row for row in rows if not known(row)], int)
            points = (
                {}
                if not missing.size
                else _by_key(
                    key_data[missing],
                    self.weigh(vectors[missing], key_data[missing], tries, keeps_fields=True).point,
                )
            )
            found = [
                points.get(key) or self._points[key]
                for key in map(np.ndarray.tobytes, key_data[np.resize(rows, _CPU_BATCH)])
            ]
            batch = Point._make(map(np.stack, zip(*found, strict=True)))
            return take(jax.device_get(_paths(self.target, batch)), slice(rows.size))

        batches = np.array_split(np.arange(len(vectors)), -(-len(vectors) // _CPU_BATCH))
        return joined(each(call, batches, self._threads))
