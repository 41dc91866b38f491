"""What renewal and pairwise processes share: a density of all the points, some of them missing."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.core import Model, Plan, Scale, Simulation
from coxjax.core._coordinates import Coordinates
from coxjax.core._model import Curve
from coxjax.core._priors import Params
from coxjax.data import Events
from coxjax.data._padding import round_up
from coxjax.numerics._arrays import Flag, Numeric
from coxjax.numerics._precision import require_float64
from coxjax.sequential import _points
from coxjax.sequential._forward_newton import ascend, inverse
from coxjax.sequential._points import MoveInfo


@dataclasses.dataclass(frozen=True)
class SequentialPlan(Plan):
    """Room for the points in the gaps, and for those of an unconditional draw.

    `dominating` is room for the points from which a perfect draw is thinned.
    """

    missing: int
    unconditional: int = 0
    dominating: int = 0


class Path(NamedTuple):
    """The observed and missing points, sorted and padded with infinity, up to the time `end`."""

    points: jax.Array
    end: jax.Array


class Renewed(NamedTuple):
    """The unconstrained parameters and the missing points, after moves of the points and both."""

    vector: jax.Array
    missing: jax.Array
    swept: MoveInfo
    leapt: MoveInfo


def room(data: Events, length: float) -> int:
    """Return a capacity for the points in `length` of time, at the data's uncertain rate."""
    expected = Scale._of(data).rate * length
    return round_up(expected * (1 + 5 / np.sqrt(len(data) + 1)) + 6 * np.sqrt(expected) + 16, 64)


class SequentialModel(Model[Events, SequentialPlan, Path]):
    """A hereditary point process on the window, of which the gaps hide a part.

    The private hooks are called with every parameter fixed. `missing` is a configuration of the
    points in the gaps.
    """

    _takes: ClassVar[tuple[type, ...]] = (Events,)
    _path_type = Path

    def log_papangelou(self, time: jax.Array, points: jax.Array, duration: Numeric) -> jax.Array:
        """Return the log Papangelou intensity at one time; every parameter must be fixed.

        `points` is sorted and padded with infinity, and the process lives on (0, duration).
        """
        raise NotImplementedError

    def papangelou(self, params: Params, times: Numeric, data: Events) -> jax.Array:
        """Return the sequential Papangelou intensity at `times`, on the data's clock.

        That is the factor by which one more point there changes the density of the events, taken
        as all the points there are. At an event, it is the intensity given the others.
        """
        require_float64()
        self._check_kind(data)
        path = Path(_points.observed(data), jnp.asarray(data.duration))
        times = jnp.asarray(times, dtype=jnp.float64)
        return self._on(data)._papangelou_along(params, path, times.ravel()).reshape(times.shape)

    def _papangelou_along(self, params: Params, path: Path, times: jax.Array) -> jax.Array:
        model, points = self._at(params), jnp.append(path.points, jnp.inf)

        def at(time: jax.Array) -> jax.Array:
            others = _points.edited(points, time, jnp.where(jnp.any(points == time), -1, 0))
            return jnp.exp(model.log_papangelou(time, others, path.end))

        values = jax.lax.map(at, times, batch_size=64)
        return jnp.where((times >= 0) & (times <= path.end), values, jnp.nan)

    def curves(self) -> Mapping[str, Curve]:
        own = Curve("Papangelou intensity", SequentialModel._papangelou_along)
        return {**super().curves(), "papangelou": own}

    def impute(
        self, key: jax.Array, params: Params, path: Path, data: Events, like: Events, capacity: int
    ) -> Simulation:
        is_kept = _points.is_missing(_points.gaps_of(data), path.points)
        return observe(like, path, is_kept, capacity, False)

    def _diagnose(
        self, posterior: Mapping[str, np.ndarray], stats: Mapping[str, np.ndarray], data: Events
    ) -> list[str]:
        if not np.isfinite(stats["logdensity"]).all():
            raise ValueError(
                f"The events have no finite density under {self!r}. Check that its functions are "
                "positive and finite at the distances in the data, or change its fixed values."
            )
        rate = float(np.mean(stats.get("missing_acceptance_rate", 1.0)))
        if data.gaps and rate < 0.005:
            return [
                f"Only {rate:.2%} of the proposals for the missing points were accepted, so they "
                "may not have mixed. Check that the model suits the events beside the gaps, and "
                "take more draws."
            ]
        return []

    def _rough_fit(self, data: Events) -> tuple[Params, jax.Array]:
        """Return parameters to start from, and their covariance in unconstrained space."""
        coordinates = Coordinates(self)

        def objective(vector: jax.Array) -> jax.Array:
            params, log_prior = coordinates.from_vector(vector)
            return log_prior + self._at(params)._rough_log_likelihood(data)

        if not coordinates.size:
            return {}, jnp.zeros((0, 0))
        peak = ascend(objective, coordinates.to_vector(self._guess(data)))
        return coordinates.from_vector(peak.position)[0], inverse(peak.curvature, floor=0.25)[0]

    def _rough_log_likelihood(self, data: Events) -> jax.Array:
        """Approximate the log-likelihood cheaply, to start from."""
        raise NotImplementedError

    def _first_missing(
        self, key: jax.Array, data: Events, plan: SequentialPlan
    ) -> tuple[jax.Array, jax.Array]:
        """Return missing points to start from, and an overflow flag."""
        raise NotImplementedError

    def _sweep(
        self, key: jax.Array, missing: jax.Array, data: Events, plan: SequentialPlan
    ) -> tuple[jax.Array, MoveInfo]:
        """Renew the missing points about once, leaving their conditional law invariant."""
        raise NotImplementedError

    def _renewed(
        self,
        key: jax.Array,
        params: Params,
        missing: jax.Array,
        data: Events,
        plan: SequentialPlan,
        factor: jax.Array,
    ) -> Renewed:
        """Renew the missing points; a model may move the free parameters with them.

        `factor` is a root of their covariance in unconstrained space. Called on the bound model.
        """
        missing, swept = self._at(params)._sweep(key, missing, data, plan)
        return Renewed(Coordinates(self).to_vector(params), missing, swept, MoveInfo.idle())

    def _statistics(self, missing: jax.Array, data: Events) -> Any:
        """Return what `_log_density` needs to know of the missing points."""
        raise NotImplementedError

    def _known(self, data: Events) -> Any:
        """Return what `_log_density` needs to know besides, which is the same for every draw."""
        return None

    def _log_density(self, statistics: Any, known: Any) -> jax.Array:
        """Return the log density of all the points, but for the constant of `_unconditional`."""
        raise NotImplementedError

    def _unconditional(
        self, data: Events, plan: SequentialPlan
    ) -> tuple[Events, SequentialPlan] | None:
        """Return data and a plan for draws of the normalising constant, if it is unknown."""
        return None

    def _auxiliary(
        self, key: jax.Array, data: Events, plan: SequentialPlan, is_due: jax.Array
    ) -> tuple[Any, jax.Array, jax.Array]:
        """Return the `_statistics` of a perfect draw, whether one is in reach, and overflow.

        A model whose normalising constant is unknown has this, for the exchange algorithm.
        """
        raise NotImplementedError

    def _is_affordable(self, data: Events) -> jax.Array:
        """Say whether a search for the maximum may draw a sample at these parameters."""
        return jnp.asarray(True)

    def _estimated_log_likelihood(
        self, key: jax.Array, data: Events, plan: SequentialPlan, draws: int
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Return the log-likelihood, its Monte Carlo error and an overflow flag."""
        raise NotImplementedError


def observe(
    like: Events, path: Path, is_kept: jax.Array, capacity: int, overflow: Flag
) -> Simulation:
    """Return the `Simulation` in which `like` holds the points of `path` that `is_kept` marks."""
    kept = jnp.sort(jnp.where(is_kept, path.points, jnp.inf))
    size = _points.count(kept)
    data = like._with_events(_points.resized(kept, capacity), size)
    return Simulation(data, path, (size > capacity) | overflow)
