"""What importance sampling weighs: a density of a few unconstrained parameters.

The plain target is prior × `Model.log_likelihood`. A plan may name another, which draws the other
parameters and the path given those few, and returns an unbiased estimate of their density.
"""

import dataclasses
from typing import NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.core._coordinates import Coordinates
from coxjax.core._method import Record
from coxjax.core._model import Model, Plan, has
from coxjax.core._priors import Params
from coxjax.core._protocols import HasNumericalLikelihood, HasStarts, LikelihoodInfo
from coxjax.data import Data
from coxjax.inference.importance._modes import COARSE, FINE, Modes, Region, find_modes
from coxjax.numerics._arrays import Flag, Index, when
from coxjax.numerics._namespace import Array, namespace
from coxjax.numerics._optimise import Density, in_turn, slope_and_scale

KNOTS_TOLERANCE = 0.01
"""The knots' error that a fit bears, in posterior sds: a third of the MCSE at an ESS of 1,000."""
MOST_EXPANSIONS, SETTLED = 20, 0.02
"""An expansion is repeated, at most so often, until its reference moves less than this."""
CHECK_INTERVAL = 32

_CENTRING_STEPS = 8
_USUAL_RATIO = 3.0
_COARSE_TO_FINE = 2.5  # The error falls as the spacing to the power 1.5, or faster.


class Point(NamedTuple):
    """All the unconstrained parameters; with a path, its innovations and its values."""

    vector: Array
    innovations: Array
    field: Array


class Weighed(NamedTuple):
    """A point of the posterior.

    Attributes
    ----------
    logdensity
        The log of prior × likelihood at the target's few parameters, or of its estimate; NaN if
        that could not be computed.
    """

    params: Params
    logdensity: Array
    point: Point


class Target(Protocol):
    """A pytree that holds a bound model and its data. All methods are traceable."""

    @property
    def axes(self) -> np.ndarray:
        """The indices, among the model's `Coordinates`, of those that it is a density of."""

    @property
    def resolution(self) -> np.ndarray:
        """The number of points with which to profile each of them."""

    def region(self) -> Region:
        """Return where to search for modes."""

    def weigh(
        self, key: jax.Array, vector: jax.Array, tries: Index, held: Point | None = None
    ) -> Weighed:
        """Weigh a vector; an estimate takes the mean of so many tries.

        With 0 tries it is an approximation that has no noise, on which to search for modes. The
        first try is the rest of the `held` point, wherever that is not NaN.
        """

    def point(self, params: Params) -> Point:
        """Return the point of these parameters, with NaN for any innovations."""


class Expanded(Target, Protocol):
    """A target that draws the path from an expansion about a reference, on knots."""

    @property
    def reference(self) -> Point: ...

    def toward(self, mode: Point) -> tuple[Point, jax.Array]:
        """Return the next reference on the way to a mode, and how far off that was."""

    def path(self, point: Point) -> Record:
        """Return the path of a point."""


@runtime_checkable
class Expands(Protocol):
    """A plan whose target is `Expanded`."""

    def _blank(self, model: Model, data: Data) -> Point:
        """Return a reference of NaN, which stands for the middle of the priors."""

    def _target(self, model: Model, data: Data, reference: Point, is_coarse: Flag) -> Expanded:
        """Return the target; `is_coarse` halves its knots, and keeps its shapes."""

    def _cost(self, model: Model, data: Data) -> float:
        """Estimate the seconds that it takes to weigh a point with one try, on the host."""


def target_of(
    model: Model, data: Data, plan: Plan, reference: Point | None = None, is_coarse: Flag = False
) -> Target:
    """Return what importance sampling weighs under a plan."""
    if isinstance(plan, Expands):
        reference = plan._blank(model, data) if reference is None else reference
        return plan._target(model, data, reference, is_coarse)
    return Marginal(model, data, plan)


def knots_error(changes: Array) -> tuple[LikelihoodInfo, Array]:
    """Estimate the error from the change that halving the knots makes at some posterior draws.

    Its standard deviation over them bounds the bias of any posterior mean, in that mean's own
    standard deviations. Its mean, which is returned apart, moves only the evidence. At a
    single vector a share of the mean stands in, as is usual for the ratio of the two.
    """
    xp = namespace(changes)
    shared = xp.abs(changes.mean()) / _COARSE_TO_FINE
    error = xp.where(xp.ptp(changes) == 0, shared / _USUAL_RATIO, changes.std() / _COARSE_TO_FINE)
    error = xp.nan_to_num(error, nan=xp.inf, posinf=xp.inf) + xp.zeros(changes.size)
    return LikelihoodInfo(error, error > KNOTS_TOLERANCE), shared


@runtime_checkable
class Incomputable(Protocol):
    """A plan whose likelihood is never truly zero, and is -inf where it cannot be computed."""

    _can_be_incomputable: bool


def starts_of(model: Model, data: Data) -> Params:
    """Stack a model's starts, or its guess alone."""
    if isinstance(model, HasStarts):
        return model._starts(data)
    return {name: jnp.asarray(value)[None] for name, value in model._guess(data).items()}


def prior_region(log_prior: Density, starts: jax.Array) -> Region:
    """Return the region around the prior's mode, found by Newton's method from the first start."""

    def centred(_: int, region: Region) -> Region:
        slope, scale = slope_and_scale(log_prior, region.centre)
        return Region(starts, region.centre + jnp.nan_to_num(slope * scale**2), scale)

    return jax.lax.fori_loop(0, _CENTRING_STEPS, centred, Region(starts, starts[0], starts[0]))


def search(key: jax.Array, target: Target, climbs: int) -> Modes:
    """Find a target's modes, inside a traced program."""

    def densities(points: Array, number: Array, floor: Array) -> jax.Array:
        return in_turn(
            lambda x: target.weigh(key, x, 0).logdensity[None], 1, points, number, floor
        )[:, 0]

    return find_modes(key, densities, target.region(), target.resolution, climbs)


def resolution_of(model: Model, coordinates: Coordinates) -> np.ndarray:
    """Profile finely the parameters of a user's own parts, of whose effect nothing is known."""
    slots = (slot for slot in model._slots() if slot.is_free)
    own = [slot.name for slot in slots if not type(slot.owner).__module__.startswith("coxjax.")]
    return np.where(np.isin(np.arange(coordinates.size), coordinates.indices(own)), FINE, COARSE)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Marginal:
    """The posterior of all the parameters, with the path integrated out by the likelihood."""

    model: Model
    data: Data
    plan: Plan = dataclasses.field(metadata={"static": True})

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates.given(self.model, self.data)

    @property
    def axes(self) -> np.ndarray:
        return np.arange(self.coordinates.size)

    @property
    def resolution(self) -> np.ndarray:
        return resolution_of(self.model, self.coordinates)

    def region(self) -> Region:
        coordinates = self.coordinates
        if not coordinates.size:
            return Region(jnp.zeros((1, 0)), jnp.zeros(0), jnp.zeros(0))
        starts = jax.vmap(coordinates.to_vector)(starts_of(self.model, self.data))
        return prior_region(lambda vector: coordinates.from_vector(vector)[1], starts)

    def weigh(
        self, key: jax.Array, vector: jax.Array, tries: Index, held: Point | None = None
    ) -> Weighed:
        params, log_prior = self.coordinates.from_vector(vector)
        value = self.model.log_likelihood(params, self.data, self.plan)
        is_lost = (value == jnp.inf) | (value == -jnp.inf) & isinstance(self.plan, Incomputable)
        value = jnp.where(is_lost, jnp.nan, value)
        value = jnp.where(log_prior > -jnp.inf, log_prior + value, -jnp.inf)
        return Weighed(params, value, Point(vector, jnp.zeros(0), jnp.zeros(0)))

    def point(self, params: Params) -> Point:
        return Point(self.coordinates.to_vector(params), jnp.zeros(0), jnp.zeros(0))

    @property
    def has_error(self) -> bool:
        """Whether the likelihood is numerical, and estimates its own error."""
        return isinstance(self.model, HasNumericalLikelihood) or has(
            self.model, "log_likelihood_with_info"
        )

    def info(self, vector: jax.Array) -> LikelihoodInfo:
        """Return the likelihood's error, and whether the plan is too small."""
        params = self.coordinates.from_vector(vector)[0]
        error, overflow = self.model.log_likelihood_with_info(params, self.data, self.plan)[1]
        return LikelihoodInfo(jnp.asarray(error, float), jnp.asarray(overflow, bool))

    def info_when(self, step: jax.Array, vector: jax.Array) -> LikelihoodInfo:
        """Return that at every `CHECK_INTERVAL`-th step, as it may cost more than the value."""
        unchecked = LikelihoodInfo(jnp.zeros(()), jnp.asarray(False))
        if not self.has_error:
            return unchecked
        return when(
            step % CHECK_INTERVAL == 0, lambda x: x[0].info(x[1]), (self, vector), unchecked
        )
