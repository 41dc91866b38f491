"""Importance sampling for series that share parameters: the target of the shared ones alone.

Given those, the series are independent. Each one's own values are drawn from the `Approximation` of
its likelihood, and where the log rate is Gaussian its path from the Gaussian proposal. The mean
weight of some such tries estimates that series' likelihood without bias, and so does the product
over the series for all of them; one try of each is kept by weight. The estimate's variance grows
with the number of series and falls with the tries. If it is too large, `fit` turns to the chain.
"""

import dataclasses
import math
from typing import Any, Protocol, cast, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro.distributions.transforms import ExpTransform

from coxjax.core import Model, Plan
from coxjax.core._coordinates import Coordinates
from coxjax.core._method import Record
from coxjax.core._priors import Params
from coxjax.data import Data, unstack
from coxjax.inference._hierarchy import Approximation, Hierarchy, HierarchyPlan, Values, entered
from coxjax.inference.importance._modes import Region
from coxjax.inference.importance._target import Marginal, Point, Weighed
from coxjax.numerics._arrays import Flag, Index, safe_log, select, take
from coxjax.numerics._optimise import typical_scale
from coxjax.numerics._random import normal, uniform
from coxjax.terms._gaussian import Conditional, GaussianPlan
from coxjax.workflow._choice import cost_of
from coxjax.workflow.studies._grouping import thrifty

_WIDE_SERIES, _WIDENING = 0.1, 2.5
"""In a try, so many series draw their values so much wider, which bounds the tails' weights."""
_MOST_PAIRS = 4  # of paths for one draw of a series' values; a pair costs a fifth of the Gaussian
_SPACING = 0.05  # in the prior's scale, over which the approximation's slopes are taken
_EVENTS_A_KNOT = 1  # twice the knots of a series on its own, as the series' errors add up
_LEAST_COST = 1e-6  # nominal seconds of one series' likelihood


@runtime_checkable
class _SizesTogether(Protocol):
    def _shared_plan(self, series: Data) -> Plan: ...


def shared_plan(model: Model, series: Data) -> Plan:
    """Return the likelihood's plan for a stack whose members share parameters."""
    if isinstance(model, _SizesTogether):
        return model._shared_plan(series)
    return model._likelihood_plan({}, series, None)


class SharedModel(Hierarchy):
    """A hierarchy that makes its own plans, and can be weighed."""

    methods = ("gibbs", "importance")

    def _plan(self, data: Data, method: str) -> HierarchyPlan:
        model, series = self.model, self.series
        if method != "importance":
            return HierarchyPlan(method, shared_plan(model, series), self.mesh)
        if self.mesh is None and not Marginal(model, series, self.inner_plan).has_error:
            return SharedPlan(method, shared_plan(model, series), None)
        if self.mesh is None and isinstance(plan := model.plan(series, method), GaussianPlan):
            return SharedPlan(method, thrifty(plan, series, _EVENTS_A_KNOT), None)
        raise ValueError("These series need a chain, which checks their likelihood as it goes.")

    def enlarged(self, plan: HierarchyPlan, tuning: Record | None = None) -> HierarchyPlan:
        if not isinstance(plan, SharedPlan):
            return super().enlarged(plan, tuning)
        return dataclasses.replace(plan, inner=self.model.enlarged(plan.inner, tuning))


class _OnKnots(Hierarchy):
    """A hierarchy whose likelihoods come from the Gaussian proposal of each series."""

    targets: Any = None

    def fixed(self, params: Params, values: jax.Array, phases: Any) -> Model:
        """Return one series' model with every parameter fixed."""
        model, own = entered(self.model, self.own(params, values), phases)
        return model._at(own)

    def weighed(self, key: jax.Array, params: Params, values: jax.Array, tries: Index) -> Weighed:
        """Weigh a path of each series."""

        def one(key: jax.Array, target: Conditional, values: jax.Array, phases: Any) -> Weighed:
            model: Any = self.fixed(params, values, phases)._on(target.data)
            log_factors = target.knots.log_factors(model)[0]
            target = dataclasses.replace(target, model=model, log_factors=log_factors)
            return target.weigh(key, jnp.zeros(0), tries)

        keys = jax.random.split(key, len(values))
        return jax.vmap(one)(keys, self.targets, values, dict(self.phases))

    def log_likelihoods(self, params: Params, values: jax.Array) -> jax.Array:
        """Return Laplace's approximation to that of each series."""
        return self.weighed(jax.random.key(0), params, values, 0).logdensity


@dataclasses.dataclass(frozen=True)
class SharedPlan(HierarchyPlan):
    """The plan of the weights. A reference holds the approximation, and each series' field."""

    def _blank(self, model: Hierarchy, data: Data) -> Point:
        flat = ravel_pytree(Approximation.flat(model, model._guess(data)))[0]
        field = jnp.zeros(0)
        if isinstance(self.inner, GaussianPlan):
            field = self.inner._blank(cast(Any, model.model), take(model.series, 0)).field
        shapes = Coordinates(model).size, flat.size, (jnp.size(model.series.duration), field.size)
        return Point._make(jnp.full(shape, jnp.nan, float) for shape in shapes)

    def _target(self, model: Hierarchy, data: Data, reference: Point, is_coarse: Flag) -> "Shared":
        guess = model._guess(data)
        vector = Coordinates(model).to_vector(guess)
        flat, unravel = ravel_pytree(Approximation.flat(model, guess))
        reference = jax.tree.map(
            lambda given, first: jnp.where(jnp.isnan(given), first, given),
            reference,
            Point(vector, flat, 0.0),
        )
        model, approximation, inner = model.under(self), unravel(reference.innovations), self.inner
        if isinstance(inner, GaussianPlan):
            on_knots = _OnKnots(model.model, model.spreads, model.series, inner, None, model.phases)
            params = Coordinates(model).from_vector(reference.vector)[0]

            def one(data: Data, values: jax.Array, phases: Any, field: jax.Array) -> Conditional:
                fixed: Any = on_knots.fixed(params, values, phases)
                return inner._target(fixed, data, Point(flat[:0], flat[:0], field), is_coarse)

            rows = model.series, approximation.law(model, params)[0], dict(model.phases)
            model = on_knots._replace(targets=jax.vmap(one)(*rows, reference.field))
        return Shared(model, data, approximation, reference)

    def _cost(self, model: Hierarchy, data: Data) -> float:
        members = unstack(model.series)
        each = cost_of(model.model, max(members, key=len), self.inner)
        return len(members) * max(each, _LEAST_COST)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Shared:
    """The `Expanded` target of the shared parameters. A point's field is the series' values."""

    model: Hierarchy
    data: Data
    approximation: Approximation
    reference: Point

    @property
    def _plain(self) -> Marginal:
        return Marginal(self.model, self.data, self.model.inner_plan)

    @property
    def axes(self) -> np.ndarray:
        return self._plain.axes

    @property
    def resolution(self) -> np.ndarray:
        return self._plain.resolution

    @property
    def _rooted(self) -> np.ndarray:
        """The entries of a vector that hold a spread's square root, and not its log.

        Few data rule out a spread of 0, which leaves its log a long shelf that proposals miss.
        """
        transforms = self.model._transforms()
        names = [f"{part.name}_spread" for part in self.model.spreads]
        logs = [name for name in names if isinstance(transforms.get(name), ExpTransform)]
        return Coordinates(self.model).indices(logs)

    def region(self) -> Region:
        (starts, centre, scale), rooted = self._plain.region(), self._rooted
        roots = jnp.exp(centre[rooted] / 2)
        return Region(
            starts.at[:, rooted].set(jnp.exp(starts[:, rooted] / 2)),
            centre.at[rooted].set(roots),
            scale.at[rooted].multiply(roots / 2),
        )

    def point(self, params: Params) -> Point:
        return self._plain.point(params)

    def path(self, point: Point) -> Values:
        return Values(point.field.reshape(self.approximation.shift.shape))

    def toward(self, mode: Point) -> tuple[Point, jax.Array]:
        """Renew the approximation; say how many standard deviations that moves any series."""
        model, new, field = self.model, self.approximation, self.reference.field
        coordinates = Coordinates(model)
        params = coordinates.from_vector(mode.vector)[0]
        if model.spreads:
            scales = typical_scale(lambda x: coordinates.from_vector(x)[1], mode.vector)
            spacing = _SPACING * scales[coordinates.indices(model._common_names)]
            new = new.renewed(model, params, spacing)
        (centre, step), before = new.law(model, params), self.approximation.law(model, params)
        if isinstance(model, _OnKnots):
            field = model.weighed(jax.random.key(0), params, centre, 0).point.field
        moves = jnp.maximum(jnp.abs(centre - before[0]) / step, jnp.abs(before[1] / step - 1))
        return Point(mode.vector, ravel_pytree(new)[0], field), jnp.max(moves, initial=0.0)

    def weigh(
        self, key: jax.Array, vector: jax.Array, tries: Index, held: Point | None = None
    ) -> Weighed:
        model, is_drawn, roots = self.model, tries > 0, vector[self._rooted]
        vector = vector.at[self._rooted].set(2 * safe_log(roots, 0.0))
        params, log_prior = Coordinates(model).from_vector(vector)
        log_prior += jnp.where(roots > 0, jnp.log(2 / roots), -jnp.inf).sum()
        (centre, step), (mean, scale) = self.approximation.law(model, params), model.law(params)
        (number, size), turns = centre.shape, jnp.maximum(tries, 1)
        share, pairs = _WIDE_SERIES / number, jnp.minimum(2 * tries, _MOST_PAIRS)
        if isinstance(model, _OnKnots):
            turns = -(-2 * turns // _MOST_PAIRS)

        def attempt(turn: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, ...]:
            first, second, third = jax.random.split(jax.random.fold_in(key, turn), 3)
            width, coin = uniform(third, (2, number))
            white = normal(first, centre.shape) * jnp.where(width < share, _WIDENING, 1.0)[:, None]
            values, half = centre + is_drawn * step * white, is_drawn * (white**2).sum(axis=1) / 2
            wide = math.log(share) - size * math.log(_WIDENING) - half / _WIDENING**2
            logs = jnp.log(step / scale[None]) - ((values - mean[None]) / scale[None]) ** 2 / 2
            logs = logs.sum(axis=1) - jnp.logaddexp(math.log1p(-share) - half, wide)
            if isinstance(model, _OnKnots):
                logs += model.weighed(second, params, values, pairs).logdensity
            else:
                logs += model.log_likelihoods(params, values)
            total = jnp.logaddexp(carry[1], logs)
            is_kept = (turn == 0) | (jnp.log(coin) < logs - total)
            return select(is_kept[:, None], values, carry[0]), total

        none = jnp.full(number, -jnp.inf, float)
        values, totals = jax.lax.fori_loop(0 * turns, turns, attempt, (centre, none))
        value = jnp.sum(totals - jnp.log(1.0 * turns))
        value = jnp.where(log_prior > -jnp.inf, log_prior + value, -jnp.inf)
        return Weighed(params, value, Point(vector, jnp.zeros(0), values.ravel()))
