"""Series that share a model's parameters, as one model, and its sampler.

A varying parameter is, on its unconstrained scale, the shared value plus a spread times a standard
normal. Each series' likelihood has its path integrated out. A Gaussian approximation of it turns
standard noise into the series' values, so they are centred where a series says much and non-centred
where it says little. A step moves each series' noise by Metropolis-Hastings, and then the shared
parameters by the marginal sampler, with the noise held. The better the approximation, the less the
two depend on each other; it affects speed only. A dear likelihood moves the noise at every other
step.
"""

import dataclasses
import math
import sys
from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from blackjax.base import SamplingAlgorithm
from jax.sharding import Mesh, PartitionSpec
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform

from coxjax.core import LikelihoodInfo, Model, Parameter, Part, Plan, Scale, parameter, static
from coxjax.core._coordinates import Coordinates
from coxjax.core._method import Kernel, Method, Record, trusting
from coxjax.core._priors import Params
from coxjax.data import Data
from coxjax.inference import _marginal
from coxjax.inference._kernels import as_algorithm
from coxjax.inference._marginal import MarginalInfo, MarginalState
from coxjax.inference._marginal_tuning import MarginalTuning
from coxjax.numerics._arrays import Index, Numeric, Tree, when
from coxjax.numerics._random import as_splitmix, normal, uniform

_AT_ONCE = 64  # series
_FIRST_EXPANSIONS, _INTERVAL, _SETTLED = 8, 12, 0.3
_MOST_GROWTH = 3.0
_WALKS, _WIDE_SHARE, _WIDENING = 0.15, 0.15, 2.5  # of the proposals for the noise


_Rows = tuple[jax.Array, Data, dict[str, jax.Array]]
"""The values, the data and the phases of some series."""


class Spread(Part):
    """The standard deviation of one parameter between series, on its unconstrained scale."""

    name: str = static()
    spread: Parameter = parameter(constraints.positive)

    def _name_of(self, field: dataclasses.Field) -> str:
        return f"{self.name}_spread"

    def default_priors(self, scale: Scale) -> Mapping[str, dist.Distribution]:
        return {"spread": dist.HalfNormal(1.0)}


class Values(NamedTuple):
    """The varying parameters, unconstrained and side by side, ``(series, entries)``."""

    values: jax.Array


@dataclasses.dataclass(frozen=True)
class HierarchyPlan(Plan):
    """The plan of each series' likelihood, and the devices, along one axis, that share them out."""

    inner: Plan
    mesh: Mesh | None

    @property
    def _maps_chains(self) -> bool:
        return self.mesh is not None  # Two programs on one mesh could wait for each other.


class Hierarchy(Model[Data, HierarchyPlan, Values]):
    """A bound `model`, the `spreads`, and the stack of the series; it reads no other data.

    A run starts with `inner_plan` and `mesh`, and enlarges the first if it must. For a parameter
    that weighs cosines and sines in turn, `phases` holds their angles at each series' start.
    """

    model: Model
    spreads: tuple[Spread, ...]
    series: Data
    inner_plan: Plan = static()
    mesh: Mesh | None = static(default=None)
    phases: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)

    methods: ClassVar[tuple[str, ...]] = ("gibbs",)
    _path_type = Values

    def bind(self, data: Data) -> Self:
        return self

    def _transforms(self) -> dict[str, Transform]:
        return super()._transforms() | self.model._transforms()

    def _guess(self, data: Data) -> Params:
        first = jax.tree.map(lambda leaf: leaf[0], self.series)
        return super()._guess(data) | self.model._guess(first)

    def _plan(self, data: Data, method: str) -> HierarchyPlan:
        return HierarchyPlan(method, self.inner_plan, self.mesh)

    def enlarged(self, plan: HierarchyPlan, tuning: Record | None = None) -> HierarchyPlan:
        return dataclasses.replace(plan, inner=self.model.enlarged(plan.inner))

    def under(self, plan: HierarchyPlan) -> Self:
        """Return the hierarchy whose likelihoods follow `plan`."""
        return dataclasses.replace(self, inner_plan=plan.inner, mesh=plan.mesh)

    def _method(self, plan: Plan) -> Method:
        return cast(Method, sys.modules[__name__])

    def law(self, params: Params) -> tuple[jax.Array, jax.Array]:
        """Return the mean and the standard deviation of each entry of a series' values."""
        spreads = self._at(params).spreads
        means = [self._packed(params, [part.name]) for part in spreads]
        scales = [jnp.full(x.size, part.spread) for x, part in zip(means, spreads, strict=True)]
        return jnp.concatenate([jnp.zeros(0), *means]), jnp.concatenate([jnp.zeros(0), *scales])

    def own(self, params: Params, values: jax.Array) -> Params:
        """Return the parameters of the series that has these `values`."""
        own = self._unpacked(params, [part.name for part in self.spreads], values)
        return {name: own[name] for name in self.model.free}

    def common(self, params: Params) -> jax.Array:
        """Return the parameters that do not vary, unconstrained and side by side."""
        return self._packed(params, self._common_names)

    def with_common(self, params: Params, vector: jax.Array) -> Params:
        """Invert `common`."""
        return self._unpacked(params, self._common_names, vector)

    @property
    def _common_names(self) -> list[str]:
        return [name for name in self.model.free if all(x.name != name for x in self.spreads)]

    def _packed(self, params: Params, names: list[str]) -> jax.Array:
        transforms = self.model._transforms()
        parts = (jnp.ravel(transforms[name].inv(params[name])) for name in names)
        return jnp.concatenate([jnp.zeros(0), *parts])

    def _unpacked(self, params: Params, names: list[str], vector: jax.Array) -> Params:
        params, start = dict(params), 0
        for name in names:
            transform = self.model._transforms()[name]
            shape = transform.inverse_shape(jnp.shape(params[name]))
            params[name] = transform(vector[start : start + math.prod(shape)].reshape(shape))
            start += math.prod(shape)
        return params

    def log_likelihoods(self, params: Params, values: jax.Array) -> jax.Array:
        """Return that of each series."""
        return self.for_each(type(self.model).log_likelihood, params, values)

    def for_each(self, method: Callable[..., Tree], params: Params, values: jax.Array) -> Tree:
        """Stack ``method(model, params, data, plan)`` over the series."""

        def each(hierarchy: Hierarchy, params: Params, rows: _Rows) -> Tree:
            def one(row: _Rows) -> Tree:
                model, own = entered(hierarchy.model, hierarchy.own(params, row[0]), row[2])
                return method(model, own, row[1], hierarchy.inner_plan)

            size = math.gcd(len(rows[0]), _AT_ONCE)  # A remainder would be compiled apart.
            return jax.lax.map(one, rows, batch_size=size if size > 1 else None)

        phases = {name: jnp.asarray(angles) for name, angles in self.phases.items()}
        if self.mesh is None:
            return each(self, params, (values, self.series, phases))
        number, whole, split = len(values), PartitionSpec(), PartitionSpec(self.mesh.axis_names)
        rows = np.arange(number + -number % self.mesh.size) % number
        padded = jax.tree.map(lambda leaf: leaf[rows], (values, self.series, phases))
        spread = jax.shard_map(
            each, mesh=self.mesh, in_specs=(whole, whole, split), out_specs=split, check_vma=False
        )
        return jax.tree.map(lambda leaf: leaf[:number], spread(self, params, padded))


def entered(model: Model, params: Params, phases: Mapping[str, Numeric]) -> tuple[Model, Params]:
    """Count the cycles, free or fixed, from the start of a series that enters them at `phases`."""

    def turned(name: str, value: Parameter) -> Parameter:
        if name not in phases:
            return value
        a, b = jnp.asarray(value)[..., ::2], jnp.asarray(value)[..., 1::2]
        cos, sin = (jnp.broadcast_to(f(phases[name]), a.shape) for f in (jnp.cos, jnp.sin))
        return jnp.stack([a * cos + b * sin, b * cos - a * sin], axis=-1).reshape(value.shape)

    model = model._mapped(lambda s: s.value if s.is_free else turned(s.name, s.value))
    return model, {name: turned(name, value) for name, value in params.items()}


class Approximation(NamedTuple):
    """The factors exp(shift u - precision u² / 2) that approximate the likelihood in each entry u.

    Those hold where the parameters that do not vary are at `origin`. Away from there, by δ, the
    shift gains `tilt` δ, and then both are multiplied by exp(`growth` δ).
    """

    precision: jax.Array
    shift: jax.Array
    origin: jax.Array
    tilt: jax.Array
    growth: jax.Array

    @classmethod
    def flat(cls, model: Hierarchy, params: Params) -> "Approximation":
        """Return factors of 1."""
        zeros = jnp.zeros((jnp.size(model.series.duration), model.law(params)[0].size))
        origin = model.common(params)
        return cls(zeros, zeros, origin, *2 * [jnp.zeros((*zeros.shape, origin.size))])

    def at(self, origin: jax.Array) -> "Approximation":
        """Return the same factors, from another origin."""
        apart = (origin - self.origin)[None, None]
        scale = jnp.exp(jnp.clip((self.growth * apart).sum(axis=2), -_MOST_GROWTH, _MOST_GROWTH))
        shift = scale * (self.shift + (self.tilt * apart).sum(axis=2))
        tilt = scale[..., None] * self.tilt
        return Approximation(scale * self.precision, shift, origin, tilt, self.growth)

    def law(self, model: Hierarchy, params: Params) -> tuple[jax.Array, jax.Array]:
        """Return the mean and standard deviation that the values would then have."""
        (mean, scale), here = model.law(params), self.at(model.common(params))
        total = here.precision + scale[None] ** -2
        return (here.shift + (mean / scale**2)[None]) / total, total**-0.5

    def renewed(
        self, model: Hierarchy, params: Params, spacing: jax.Array | None
    ) -> "Approximation":
        """Go half way to the parabolas through points a standard deviation apart.

        With a `spacing` of the parameters that do not vary, learn too how they change those.
        """
        (centre, step), old = self.law(model, params), self.at(model.common(params))
        eye, origins = jnp.eye(centre.shape[1]), old.origin[None]
        if spacing is not None:
            origins = jnp.concatenate([origins, origins + jnp.diag(spacing)])

        def parabolas(origin: jax.Array) -> tuple[jax.Array, jax.Array]:
            moved = model.with_common(params, origin)
            logs = jax.lax.map(
                lambda row: model.log_likelihoods(moved, centre + step * row[None]),
                jnp.concatenate([0 * eye[:1], eye, -eye]),
            )
            ahead, behind = (part.T for part in jnp.split(logs[1:] - logs[:1], 2))
            precision = jnp.maximum(-(ahead + behind) / step**2, 0.0)
            # From far below, Newton's step overshoots an exponential.
            limit = 2 * (precision + step**-2)
            return precision, jnp.clip((ahead - behind) / (2 * step), -limit, limit)

        precisions, slopes = jax.lax.map(parabolas, origins)
        new = old._replace(precision=precisions[0], shift=slopes[0] + precisions[0] * centre)
        if spacing is not None:
            padded = precisions + 0.05 * step[None] ** -2
            ratios = jnp.clip(padded[1:] / padded[:1], 0.5, 2.0)
            tilt, growth = (
                change.transpose(1, 2, 0) / spacing[None, None]
                for change in (slopes[1:] / ratios - slopes[:1], jnp.log(ratios))
            )
            new = new._replace(tilt=tilt, growth=growth)
        return jax.tree.map(lambda a, b: jnp.where(jnp.isfinite(b), (a + b) / 2, a), old, new)


class _Given(Model[Data, Plan, Values]):
    """The hierarchy with its noise held, as the marginal sampler sees it."""

    hierarchy: Hierarchy
    approximation: Approximation
    noise: jax.Array

    @property
    def _has_cheap_gradient(self) -> bool:
        return getattr(self.hierarchy.model, "_has_cheap_gradient", True)

    def _transforms(self) -> dict[str, Transform]:
        return self.hierarchy._transforms()

    def _guess(self, data: Data) -> Params:
        return self.hierarchy._guess(data)

    def values(self, params: Params, noise: jax.Array) -> jax.Array:
        """Return the series' values."""
        centre, step = self.approximation.law(self.hierarchy, params)
        return centre + step * noise

    def log_weights(self, params: Params, noise: jax.Array) -> jax.Array:
        """Return each series' density of data and noise, over the standard normal's."""
        values, (mean, scale) = self.values(params, noise), self.hierarchy.law(params)
        terms = jnp.log(self.approximation.law(self.hierarchy, params)[1] / scale[None])
        terms += (noise**2 - ((values - mean[None]) / scale[None]) ** 2) / 2
        return terms.sum(axis=1) + self.hierarchy.log_likelihoods(params, values)

    def log_likelihood(
        self, params: Params, data: Data, plan: Plan | None = None, observations: object = None
    ) -> jax.Array:
        """With a perfect approximation this is the marginal likelihood, whatever the noise."""
        return self.log_weights(params, self.noise).sum()

    def log_likelihood_with_info(
        self, params: Params, data: Data, plan: Plan | None = None, observations: object = None
    ) -> tuple[jax.Array, LikelihoodInfo]:
        """Return it with the largest error of any series."""
        method = type(self.hierarchy.model).log_likelihood_with_info
        info = self.hierarchy.for_each(method, params, self.values(params, self.noise))[1]
        worst = LikelihoodInfo(jnp.max(info.error), jnp.any(info.overflow))
        return self.log_likelihood(params, data), worst

    def moved(
        self, key: jax.Array, params: Params, is_due: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """If due, move each series' noise, and give `log_likelihood`. Turn 0 weighs the start."""
        number, size = self.noise.shape

        def log_proposal(noise: jax.Array) -> jax.Array:
            half = jnp.sum(noise**2, axis=1) / 2
            wide = math.log(_WIDE_SHARE) - size * math.log(_WIDENING) - half / _WIDENING**2
            return jnp.logaddexp(math.log1p(-_WIDE_SHARE) - half, wide)

        def advance(turn: jax.Array, held: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            noise, logs = held
            first, second = jax.random.split(jax.random.fold_in(key, turn))
            (kind, width, coin), draws = uniform(first, (3, number)), normal(second, noise.shape)
            is_walk = kind < _WALKS
            walk = noise + (2.5 * 0.1**width / size**0.5)[:, None] * draws
            fresh = jnp.where(width < _WIDE_SHARE, _WIDENING, 1.0)[:, None] * draws
            new = jnp.where(turn == 0, noise, jnp.where(is_walk[:, None], walk, fresh))
            new_logs = self.log_weights(params, new)
            ratio = new_logs - logs + jnp.sum(noise**2 - new**2, axis=1) / 2
            ratio += jnp.where(is_walk, 0.0, log_proposal(noise) - log_proposal(new))
            takes = (turn == 0) | ((jnp.log(coin) < ratio) & jnp.isfinite(new_logs))
            return jnp.where(takes[:, None], new, noise), jnp.where(takes, new_logs, logs)

        turns = is_due * (1 + size * (4 if self._has_cheap_gradient else 1))
        noise, logs = jax.lax.fori_loop(0, turns, advance, (self.noise, jnp.zeros(number)))
        return noise, logs.sum()


class State(NamedTuple):
    """The marginal sampler's state, and the series' values."""

    shared: MarginalState
    values: jax.Array

    @property
    def position(self) -> Params:
        """The shared parameters and the spreads."""
        return self.shared.position


class Tuning(NamedTuple):
    """The approximation, and the marginal sampler's tuning."""

    approximation: Approximation
    shared: MarginalTuning

    @property
    def overflow(self) -> jax.Array:
        """Whether warm-up found the plan too small."""
        return self.shared.overflow

    def cautious(self) -> "Tuning":
        """Return the tuning to go on with after a divergence."""
        return self._replace(shared=self.shared.cautious())


def _centred(model: Hierarchy, approximation: Approximation) -> _Given:
    return _Given(model, approximation, jnp.zeros_like(approximation.shift))


def initial(
    key: jax.Array, model: Hierarchy, data: Data, plan: HierarchyPlan
) -> tuple[State, Tuning]:
    """Approximate each series at the model's guess, and start at the mode that this gives."""
    model, guess = model.under(plan), model._guess(data)
    approximation = Approximation.flat(model, guess)
    if model.spreads:
        approximation = jax.lax.fori_loop(
            0, _FIRST_EXPANSIONS, lambda _, old: old.renewed(model, guess, None), approximation
        )
    given = _centred(model, approximation)
    state, tuning = _marginal.initial(key, given, data, plan)
    return State(state, given.values(state.position, given.noise)), Tuning(approximation, tuning)


def as_top_level_api(
    model: Hierarchy, data: Data, plan: HierarchyPlan, tuning: Tuning, kernel: Kernel | None = None
) -> SamplingAlgorithm:
    """Bind the sampler."""
    model, approximation, inner = model.under(plan), tuning.approximation, trusting(tuning.shared)

    def init(key: jax.Array, position: Params) -> State:
        return State(_marginal.state_at(position, inner), approximation.law(model, position)[0])

    def step(key: jax.Array, state: State) -> tuple[State, MarginalInfo]:
        (first, second), shared = jax.random.split(as_splitmix(key)), state.shared
        centre, scale = approximation.law(model, state.position)
        given = _Given(model, approximation, (state.values - centre) / scale)
        if model.spreads:
            coordinates = Coordinates(given)
            # The start must be weighed again, which a dear likelihood does at every other step.
            is_due = given._has_cheap_gradient | (shared.steps % 2 == 0)
            noise, value = given.moved(first, state.position, is_due)
            value += coordinates.from_vector(coordinates.to_vector(state.position))[1]
            value = jnp.where(is_due, value, shared.logdensity)
            given, shared = _Given(model, approximation, noise), shared._replace(logdensity=value)
        sampler = _marginal.as_top_level_api(given, data, plan.inner, inner, kernel)
        shared, info = sampler.step(second, shared)
        return State(shared, given.values(shared.position, given.noise)), info

    return as_algorithm(init, step)


def adapt(
    key: jax.Array,
    model: Hierarchy,
    state: State,
    info: MarginalInfo,
    tuning: Tuning,
    data: Data,
    plan: HierarchyPlan,
    index: Index,
    num_steps: Index,
) -> tuple[State, Tuning]:
    """Tune the marginal sampler, and early on renew the approximation."""
    model, approximation = model.under(plan), tuning.approximation
    given = _centred(model, approximation)
    shared, inner = _marginal.adapt(
        key, given, state.shared, info, tuning.shared, data, plan, index, num_steps
    )

    def renewed(old: Approximation) -> Approximation:
        """Expand at the middle of the proposals, and over their standard deviations."""
        centre, factor = inner.mixture.centres[0], inner.mixture.factors[0]
        points = jnp.concatenate([centre[None], centre[None] + factor.T])
        params = jax.vmap(Coordinates(given).from_vector)(points)[0]
        common = jax.vmap(model.common)(params)
        spacing = jnp.linalg.norm(common[1:] - common[:1], axis=0)
        return old.renewed(model, {name: rows[0] for name, rows in params.items()}, spacing)

    if model.spreads:
        is_due = jnp.asarray((index % _INTERVAL == 0) & (index < _SETTLED * num_steps))
        approximation = when(is_due, renewed, approximation, approximation)
        shared = shared._replace(logdensity=jnp.where(is_due, jnp.nan, shared.logdensity))
        # The log of a spread has a long lower tail, which a short warm-up would miss.
        inner = inner._replace(is_curved=jnp.asarray(True))
    return state._replace(shared=shared), Tuning(approximation, inner)


def path(model: Hierarchy, state: State, data: Data, plan: HierarchyPlan, tuning: Tuning) -> Values:
    """Return the series' values."""
    return Values(state.values)
