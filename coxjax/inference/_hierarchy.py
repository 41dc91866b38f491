"""Series that share a model's parameters, as one model, and its sampler.

A varying parameter is, on its unconstrained scale, the shared value plus a spread times a standard
normal. Each series' likelihood has its path integrated out. HMC moves the shared parameters
together with noise that a Gaussian imitation of each series' likelihood turns into its values, so
it is centred where a series says much and non-centred where it says little. The imitation affects
speed only. A gradient costs one likelihood gradient for each series.
"""

import dataclasses
import math
import sys
from collections.abc import Mapping
from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from blackjax.base import SamplingAlgorithm
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform

from coxjax.core import Model, Parameter, Part, Plan, Scale, parameter, static
from coxjax.core._coordinates import Coordinates
from coxjax.core._method import Kernel, Method
from coxjax.core._priors import Params
from coxjax.data import Data
from coxjax.inference import _hmc
from coxjax.inference._kernels import as_algorithm
from coxjax.numerics._arrays import Index, select, when
from coxjax.numerics._optimise import typical_scale

_AT_ONCE = 64  # series
_FIRST_IMITATIONS, _INTERVAL, _SETTLED = 8, 5, 0.6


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


class Hierarchy(Model[Data, Plan, Values]):
    """A bound `model`, the `spreads`, and the stack of the series; it reads no other data."""

    model: Model
    spreads: tuple[Spread, ...]
    series: Data
    inner_plan: Plan = static()

    methods = ("hmc",)
    _path_type = Values

    def bind(self, data: Data) -> Self:
        return self

    def _transforms(self) -> dict[str, Transform]:
        return super()._transforms() | self.model._transforms()

    def _guess(self, data: Data) -> Params:
        first = jax.tree.map(lambda leaf: leaf[0], self.series)
        return super()._guess(data) | self.model._guess(first)

    def _method(self, plan: Plan) -> Method:
        return cast(Method, sys.modules[__name__])

    def law(self, params: Params) -> tuple[jax.Array, jax.Array]:
        """Return the mean and the standard deviation of each entry of a series' values."""
        transforms, spreads = self.model._transforms(), self._at(params).spreads
        means = [jnp.ravel(transforms[part.name].inv(params[part.name])) for part in spreads]
        scales = [jnp.full(x.size, part.spread) for x, part in zip(means, spreads, strict=True)]
        return jnp.concatenate([jnp.zeros(0), *means]), jnp.concatenate([jnp.zeros(0), *scales])

    def own(self, params: Params, values: jax.Array) -> Params:
        """Return the parameters of the series that has these `values`."""
        own, start = {name: params[name] for name in self.model.free}, 0
        for part in self.spreads:
            transform = self.model._transforms()[part.name]
            shape = transform.inverse_shape(jnp.shape(params[part.name]))
            own[part.name] = transform(values[start : start + math.prod(shape)].reshape(shape))
            start += math.prod(shape)
        return own

    def log_likelihoods(self, params: Params, values: jax.Array) -> jax.Array:
        """Return that of each series."""

        def one(pair: tuple[jax.Array, Data]) -> jax.Array:
            return self.model.log_likelihood(self.own(params, pair[0]), pair[1], self.inner_plan)

        size = math.gcd(len(values), _AT_ONCE)  # A remainder would be compiled apart.
        return jax.lax.map(one, (values, self.series), batch_size=size if size > 1 else None)


class State(NamedTuple):
    """The shared parameters and spreads, the series' values, and what warm-up learns from."""

    position: Params
    values: jax.Array
    gradient: jax.Array
    adaptation_rate: jax.Array


class Info(NamedTuple):
    """What a step did."""

    acceptance_rate: jax.Array
    logdensity: jax.Array
    is_divergent: jax.Array
    is_truncated: jax.Array
    is_nonfinite: jax.Array
    overflow: jax.Array


class Imitation(NamedTuple):
    """The factors exp(shift u - precision u² / 2) that imitate the likelihood in each entry u."""

    precision: jax.Array
    shift: jax.Array

    def law(self, model: Hierarchy, params: Params) -> tuple[jax.Array, jax.Array]:
        """Return the mean and standard deviation that the values would then have."""
        mean, scale = model.law(params)
        total = self.precision + scale[None] ** -2
        return (self.shift + (mean / scale**2)[None]) / total, total**-0.5

    def renewed(self, model: Hierarchy, params: Params) -> "Imitation":
        """Go half way to the parabolas through points a standard deviation apart."""
        centre, step = self.law(model, params)
        eye = jnp.eye(centre.shape[1])
        logs = jax.lax.map(
            lambda row: model.log_likelihoods(params, centre + step * row[None]),
            jnp.concatenate([0 * eye[:1], eye, -eye]),
        )
        ahead, behind = (part.T for part in jnp.split(logs[1:] - logs[:1], 2))
        precision = jnp.maximum(-(ahead + behind) / step**2, 0.0)
        # From far below, Newton's step overshoots an exponential.
        slope = jnp.clip(
            (ahead - behind) / (2 * step), *(s * (precision + step**-2) for s in (-2, 2))
        )
        new = Imitation(precision, slope + precision * centre)
        blend = jax.tree.map(lambda first, second: (first + second) / 2, self, new)
        return select(jnp.isfinite(ahead + behind), blend, self)


class Tuning(NamedTuple):
    """The imitation, and HMC's settings."""

    imitation: Imitation
    hmc: _hmc.Tuning

    def cautious(self) -> "Tuning":
        """Return the tuning to go on with after a divergence."""
        return self._replace(hmc=self.hmc.cautious())


def _state(model: Hierarchy, position: Params, imitation: Imitation) -> State:
    values = imitation.law(model, position)[0]
    return State(position, values, jnp.zeros(Coordinates(model).size), jnp.ones(()))


def initial(key: jax.Array, model: Hierarchy, data: Data, plan: Plan) -> tuple[State, Tuning]:
    """Start near the model's guess, with each series near its own mode."""
    coordinates = Coordinates(model)
    vector = coordinates.dispersed(key, model._guess(data))
    position = coordinates.from_vector(vector)[0]
    zeros = jnp.zeros((jnp.size(model.series.duration), model.law(position)[0].size))
    imitation = Imitation(zeros, zeros)
    if model.spreads:
        imitation = jax.lax.fori_loop(
            0, _FIRST_IMITATIONS, lambda _, old: old.renewed(model, position), imitation
        )
    scale = typical_scale(lambda vector: coordinates.from_vector(vector)[1], vector)
    return _state(model, position, imitation), Tuning(imitation, _hmc.start(vector, 0.2 * scale))


def as_top_level_api(
    model: Hierarchy, data: Data, plan: Plan, tuning: Tuning, kernel: Kernel | None = None
) -> SamplingAlgorithm:
    """Bind the sampler."""
    coordinates, imitation = Coordinates(model), tuning.imitation

    def unpacked(vector: jax.Array, noise: jax.Array) -> tuple[Params, jax.Array, jax.Array]:
        params, log_prior = coordinates.from_vector(vector)
        (centre, step), (mean, scale) = imitation.law(model, params), model.law(params)
        values = centre + step * noise.reshape(centre.shape)
        terms = jnp.log(step / scale[None]) - ((values - mean[None]) / scale[None]) ** 2 / 2
        return params, values, log_prior + terms.sum()

    def logdensity(vector: jax.Array, noise: jax.Array) -> jax.Array:
        params, values, log_prior = unpacked(vector, noise)
        return log_prior + model.log_likelihoods(params, values).sum()

    def step(key: jax.Array, state: State) -> tuple[State, Info]:
        centre, scale = imitation.law(model, state.position)
        vector, noise = coordinates.to_vector(state.position), (state.values - centre) / scale
        move = _hmc.move(key, logdensity, vector, noise.ravel(), tuning.hmc, kernel)
        position, values, _ = unpacked(move.vector, move.latent)
        flags = move.is_divergent, move.is_truncated, move.is_nonfinite, jnp.asarray(False)
        info = Info(move.acceptance_rate, move.logdensity, *flags)
        return State(position, values, move.gradient, move.adaptation_rate), info

    return as_algorithm(lambda _, position: _state(model, position, imitation), step)


def adapt(
    key: jax.Array,
    model: Hierarchy,
    state: State,
    info: Info,
    tuning: Tuning,
    data: Data,
    plan: Plan,
    index: Index,
    num_steps: Index,
) -> tuple[State, Tuning]:
    """Tune HMC, and early on renew the imitation."""
    vector, imitation = Coordinates(model).to_vector(state.position), tuning.imitation
    hmc = _hmc.adapt(tuning.hmc, vector, state.gradient, state.adaptation_rate, index, num_steps)
    if model.spreads:
        is_due = jnp.asarray((index % _INTERVAL == 0) & (index < _SETTLED * num_steps))
        imitation = when(
            is_due, lambda old: old.renewed(model, state.position), imitation, imitation
        )
    return state, Tuning(imitation, hmc)


def path(model: Hierarchy, state: State, data: Data, plan: Plan, tuning: Tuning) -> Values:
    """Return the series' values."""
    return Values(state.values)
