"""The posterior of the parameters and the missing points together. Exact.

A step renews the missing points given the parameters, and moves the parameters given the completed
process, whose density is explicit. Alone, that pair is slow when most points are missing, as they
pin the parameters, so a model may *leap* with both as it renews the points.

Where that density has an unknown constant, the parameters move by the exchange algorithm (Murray,
Ghahramani and MacKay 2006): a perfect draw under the proposal stands in for the constants' ratio.
"""

from collections.abc import Callable
from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp
from blackjax.mcmc import random_walk

from coxjax.core._coordinates import Coordinates
from coxjax.core._method import Kernel
from coxjax.core._priors import Params
from coxjax.data import Events
from coxjax.inference._adaptation import Moments, StepSize, is_window_end
from coxjax.inference._kernels import as_algorithm, one_step
from coxjax.numerics._arrays import Index, select
from coxjax.numerics._matrices import cholesky, lower_inverse
from coxjax.numerics._optimise import Density
from coxjax.numerics._random import as_splitmix, to_normal, uniform
from coxjax.sequential import _points
from coxjax.sequential._model import Path, SequentialModel, SequentialPlan
from coxjax.sequential._points import MoveInfo

_WALKS = 10
_EXCHANGES = 2
_WIDTH, _MEMORY, _WALK_SHARE = 1.15, 0.3, 0.25
"""Most exchanges propose a step of an autoregression, on a normal law wider than the posterior."""


class State(NamedTuple):
    """The free parameters, and the missing points, sorted and padded with infinity."""

    position: Params
    missing: jax.Array


class Info(NamedTuple):
    """What a step did; the rates are those of the parameters, the missing points and the leaps."""

    acceptance_rate: jax.Array
    missing_acceptance_rate: jax.Array
    leap_acceptance_rate: jax.Array
    num_missing: jax.Array
    logdensity: jax.Array
    is_nonfinite: jax.Array
    overflow: jax.Array


class AugmentationTuning(NamedTuple):
    """The posterior moments of the unconstrained parameters, and a step size in their units."""

    centre: jax.Array
    covariance: jax.Array
    step_size: StepSize
    moments: Moments
    overflow: jax.Array


def _init(
    key: jax.Array, model: SequentialModel, params: Params, data: Events, plan: SequentialPlan
) -> tuple[State, jax.Array]:
    if not _points.has_gaps(data):
        return State(params, jnp.zeros(0)), jnp.asarray(False)
    missing, overflow = model._at(params)._first_missing(key, data, plan)
    return State(params, missing), overflow


def initial(
    key: jax.Array, model: SequentialModel, data: Events, plan: SequentialPlan
) -> tuple[State, AugmentationTuning]:
    """Start from a draw around a rough fit."""
    vector_key, missing_key = jax.random.split(as_splitmix(key))
    coordinates, (params, covariance) = Coordinates(model), model._rough_fit(data)
    noise = jax.random.normal(vector_key, (coordinates.size,))
    centre = coordinates.to_vector(params)
    vector = centre + cholesky(covariance) @ noise
    state, overflow = _init(missing_key, model, coordinates.from_vector(vector)[0], data, plan)
    moments = Moments.start(vector.size)
    return state, AugmentationTuning(centre, covariance, StepSize.start(1.0), moments, overflow)


def _walk(
    key: jax.Array, logdensity: Density, size: int, step_size: jax.Array
) -> tuple[jax.Array, jax.Array, MoveInfo]:
    """Take a few of BlackJAX's random-walk steps from the origin."""
    kernel = random_walk.build_additive_step()

    def advance(
        state: random_walk.RWState, draws: tuple[jax.Array, jax.Array]
    ) -> tuple[random_walk.RWState, MoveInfo]:
        key, step = draws
        # The kernel rejects NaN without a word; the compiler merges the two evaluations.
        is_nonfinite = jnp.isnan(logdensity(state.position + step))
        state, info = kernel(key, state, logdensity, lambda *_: step)
        return state, MoveInfo(info.acceptance_rate, is_nonfinite, jnp.asarray(False))

    step_key, accept_key = jax.random.split(key)
    draws = jax.random.split(accept_key, _WALKS), jax.random.normal(step_key, (_WALKS, size))
    state = random_walk.init(jnp.zeros(size), logdensity)
    state, infos = jax.lax.scan(advance, state, (draws[0], step_size * draws[1]))
    return state.position, state.logdensity, infos.pooled()


def _exchange(
    key: jax.Array,
    logdensity: Density,
    log_ratio: Callable[[jax.Array, jax.Array, jax.Array, jax.Array], tuple[jax.Array, jax.Array]],
    centre: jax.Array,
) -> tuple[jax.Array, jax.Array, MoveInfo]:
    """Make a few exchanges from the origin.

    ``log_ratio(key, old, new, is_due)`` draws log Z(old) / Z(new), and flags an overflow.
    """

    def advance(
        carry: tuple[jax.Array, jax.Array], key: jax.Array
    ) -> tuple[tuple[jax.Array, jax.Array], MoveInfo]:
        (old, value), (own_key, draw_key) = carry, jax.random.split(key)
        uniforms = uniform(own_key, (2 + old.size,))
        noise, is_walk = to_normal(uniforms[2:]), uniforms[0] < _WALK_SHARE
        near = centre + _MEMORY * (old - centre) + _WIDTH * (1 - _MEMORY**2) ** 0.5 * noise
        new = jnp.where(is_walk, old + noise, near)
        back = jnp.sum((new - centre) ** 2 - (old - centre) ** 2) / (2 * _WIDTH**2)
        proposed = logdensity(new)
        constants, overflow = log_ratio(draw_key, old, new, jnp.isfinite(proposed))
        gain = proposed - value + constants + jnp.where(is_walk, 0.0, back)
        is_accepted = (jnp.log(uniforms[1]) < gain) & ~overflow
        info = MoveInfo(is_accepted, jnp.isnan(proposed), overflow)
        return select(is_accepted, (new, proposed), carry), info

    origin = jnp.zeros(centre.size)
    end, infos = jax.lax.scan(
        advance, (origin, logdensity(origin)), jax.random.split(key, _EXCHANGES)
    )
    return *end, infos.pooled()


def _use(
    kernel: Kernel, key: jax.Array, logdensity: Density, size: int
) -> tuple[jax.Array, jax.Array, MoveInfo]:
    """Take one step of the user's kernel from the origin."""
    state, _, rate = one_step(key, kernel(logdensity, size), jnp.zeros(size))
    position = state.position
    return position, logdensity(position), MoveInfo(rate, jnp.isnan(rate), jnp.asarray(False))


def as_top_level_api(
    model: SequentialModel,
    data: Events,
    plan: SequentialPlan,
    tuning: AugmentationTuning,
    kernel: Kernel | None,
) -> blackjax.base.SamplingAlgorithm:
    """Return the sampler; `kernel` replaces the random walk given the completed process."""
    coordinates = Coordinates(model)
    is_exchanged = type(model)._auxiliary is not SequentialModel._auxiliary
    if is_exchanged and coordinates.size and kernel is not None:
        raise ValueError(
            f"{type(model).__name__} has no density for a kernel to follow, as its normalising "
            "constant is unknown. Leave kernel out."
        )

    def step(rng_key: jax.Array, state: State) -> tuple[State, Info]:
        sweep_key, walk_key = jax.random.split(as_splitmix(rng_key))
        vector, missing = coordinates.to_vector(state.position), state.missing
        factor = cholesky(tuning.covariance)
        swept = leapt = walked = MoveInfo.idle()
        if _points.has_gaps(data):
            vector, missing, swept, leapt = model._renewed(
                sweep_key, state.position, missing, data, plan, factor
            )
        statistics, known = model._statistics(missing, data), model._known(data)

        def logdensity(white: jax.Array) -> jax.Array:
            params, log_prior = coordinates.from_vector(vector + factor @ white)
            return log_prior + model._at(params)._log_density(statistics, known)

        def log_ratio(
            key: jax.Array, old: jax.Array, new: jax.Array, is_due: jax.Array
        ) -> tuple[jax.Array, jax.Array]:
            ours, theirs = (
                model._at(coordinates.from_vector(vector + factor @ x)[0]) for x in (old, new)
            )
            drawn, is_in_reach, overflow = theirs._auxiliary(key, data, plan, is_due)
            ratio = ours._log_density(drawn, known) - theirs._log_density(drawn, known)
            return jnp.where(is_in_reach, ratio, -jnp.inf), overflow

        if not coordinates.size:
            white, value, walked = vector, logdensity(vector), swept
        elif is_exchanged:
            centre = lower_inverse(factor) @ (tuning.centre - vector)
            white, value, walked = _exchange(walk_key, logdensity, log_ratio, centre)
        elif kernel is None:
            white, value, walked = _walk(walk_key, logdensity, vector.size, tuning.step_size.value)
        else:
            white, value, walked = _use(kernel, walk_key, logdensity, vector.size)
        return State(coordinates.from_vector(vector + factor @ white)[0], missing), Info(
            walked.acceptance_rate,
            swept.acceptance_rate,
            leapt.acceptance_rate,
            _points.count(missing),
            value,
            swept.is_nonfinite | leapt.is_nonfinite | walked.is_nonfinite,
            swept.overflow | leapt.overflow | walked.overflow,
        )

    return as_algorithm(lambda key, params: _init(key, model, params, data, plan)[0], step)


def adapt(
    key: jax.Array,
    model: SequentialModel,
    state: State,
    info: Info,
    tuning: AugmentationTuning,
    data: Events,
    plan: SequentialPlan,
    index: Index,
    num_steps: Index,
) -> tuple[State, AugmentationTuning]:
    """Learn the covariance in windows, and the step size throughout."""
    tuning = tuning._replace(overflow=tuning.overflow | info.overflow)
    if not model.free:
        return state, tuning
    moments = tuning.moments.updated(Coordinates(model).to_vector(state.position))
    step_size = tuning.step_size.updated(info.acceptance_rate, 0.35, index + 1 == num_steps)
    running = tuning._replace(step_size=step_size, moments=moments)
    restarted = tuning._replace(
        centre=moments.mean,
        covariance=moments.covariance(tuning.covariance, weight=20.0),
        step_size=StepSize.start(step_size.average),
        moments=Moments.start(len(tuning.covariance)),
    )
    return state, select(is_window_end(index, num_steps), restarted, running)


def path(
    model: SequentialModel,
    state: State,
    data: Events,
    plan: SequentialPlan,
    tuning: AugmentationTuning,
) -> Path:
    """Return the completed process."""
    return Path(_points.merged(_points.observed(data), state.missing), jnp.float64(data.duration))
