"""The posterior of the parameters and the missing points together. Exact.

A step renews the missing points given the parameters, and moves the parameters given the completed
process, whose density is explicit. Alone, that pair is slow when most points are missing, as they
pin the parameters. So ``"regenerate"`` also *leaps*: it proposes parameters with new points drawn
under them, and accepts by the ratio of the weights, which estimate the likelihood without bias.
A cheap approximation screens each leap first (delayed acceptance), so a wild proposal asks for no
room. Leaps fail when the gaps are very many, and the other moves then do the work.

``"metropolis"`` renews the points by van Lieshout's births and deaths, and does not leap.
"""

from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
from blackjax.mcmc import random_walk

from coxjax.core._coordinates import Coordinates
from coxjax.core._method import Kernel
from coxjax.core._priors import Params
from coxjax.data import Events
from coxjax.inference._adaptation import Moments, StepSize, is_window_end
from coxjax.inference._kernels import one_step
from coxjax.numerics._arrays import select
from coxjax.numerics._random import as_splitmix, to_normal, uniform
from coxjax.sequential import _points
from coxjax.sequential._model import Path
from coxjax.sequential._points import MoveInfo
from coxjax.sequential.renewal import _regeneration
from coxjax.sequential.renewal._stretches import Stretches

_WALKS = 10
_LEAPS = 2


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


class Tuning(NamedTuple):
    """The posterior covariance of the unconstrained parameters, and a step size in its units."""

    covariance: jax.Array
    step_size: StepSize
    moments: Moments
    overflow: jax.Array


def _init(key: jax.Array, model: Any, params: Params, data: Events, plan: Any) -> tuple[State, Any]:
    params = {name: jnp.asarray(value, dtype=jnp.float64) for name, value in params.items()}
    if not _points.has_gaps(data):
        return State(params, jnp.zeros(0)), jnp.asarray(False)
    missing, overflow = model._at(params)._first_missing(key, data, plan)
    return State(params, missing), overflow


def initial(key: jax.Array, model: Any, data: Events, plan: Any) -> tuple[State, Tuning]:
    """Start from a draw around a rough fit."""
    vector_key, missing_key = jax.random.split(as_splitmix(key))
    coordinates, (params, covariance) = Coordinates(model), model._rough_fit(data)
    noise = jax.random.normal(vector_key, (coordinates.size,))
    vector = coordinates.to_vector(params) + jnp.linalg.cholesky(covariance) @ noise
    state, overflow = _init(missing_key, model, coordinates.from_vector(vector)[0], data, plan)
    return state, Tuning(covariance, StepSize.start(1.0), Moments.start(vector.size), overflow)


def _regenerate(
    key: jax.Array, model: Any, vector: Any, missing: Any, data: Events, factor: jax.Array
) -> tuple[jax.Array, jax.Array, MoveInfo, MoveInfo]:
    """Refresh each stretch, leap, and shift the points; report on the refresh and on the leaps.

    A refresh is a leap of length zero that is judged by stretch, so one compiled loop does both.
    """
    coordinates, stretches = Coordinates(model), Stretches.of(data)

    def law_at(vector: jax.Array) -> Any:
        return model._at(coordinates.from_vector(vector)[0]).law

    def weigh(vector: jax.Array, missing: jax.Array) -> tuple[jax.Array, jax.Array]:
        law, log_prior = law_at(vector), coordinates.from_vector(vector)[1]
        rough = stretches.log_fragments(law)
        weights = _regeneration.log_weights(law, stretches, missing)
        stages = log_prior + stretches.log_whole(law) + rough, weights.sum() - rough
        return jnp.stack(stages), weights

    def advance(old: tuple[jax.Array, jax.Array], draws: Any) -> Any:
        is_leap, (points_key, choice_key), step, thresholds = draws
        proposal = jnp.where(is_leap, old[0] + factor @ step, old[0])
        points, overflow = _regeneration.propose(
            points_key, law_at(proposal), stretches.gaps, stretches.before, missing.size
        )
        both = jnp.stack([points, old[1]])
        stages, weights = jax.vmap(weigh)(jnp.stack([proposal, old[0]]), both)
        chosen, refreshed = _regeneration.choose(choice_key, stretches, both, weights)
        refreshed = refreshed._replace(overflow=refreshed.overflow | overflow)
        passes = thresholds < stages[0] - stages[1]
        is_accepted = passes.all() & ~overflow
        is_nonfinite = jnp.isnan(stages[0, 0]) | (passes[0] & jnp.isnan(stages[0, 1]))
        leapt = MoveInfo(is_accepted, is_nonfinite, passes[0] & overflow)
        new = select(is_leap, select(is_accepted, (proposal, points), old), (old[0], chosen))
        return new, (refreshed, leapt)

    keys, size = jax.random.split(key, (2 + _LEAPS, 2)), vector.size
    noise = uniform(keys[0, 0], (1 + _LEAPS, size + 2))
    steps, thresholds = 2 / size**0.5 * to_normal(noise[:, :size]), jnp.log(noise[:, size:])
    draws = jnp.arange(1 + _LEAPS) > 0, keys[1:], steps, thresholds
    (vector, missing), (refreshed, leapt) = jax.lax.scan(advance, (vector, missing), draws)
    return (
        vector,
        _regeneration.shift(keys[0, 1], law_at(vector), stretches, missing),
        jax.tree.map(lambda leaf: leaf[0], refreshed),
        jax.tree.map(lambda leaf: leaf[1:], leapt).pooled(),
    )


def _walk(key: jax.Array, logdensity: Any, size: int, step_size: jax.Array) -> Any:
    """Take a few of BlackJAX's random-walk steps from the origin."""
    kernel = random_walk.build_additive_step()

    def advance(state: Any, draws: tuple[jax.Array, jax.Array]) -> Any:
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


def _use(kernel: Kernel, key: jax.Array, logdensity: Any, size: int) -> Any:
    """Take one step of the user's kernel from the origin."""
    state, _, rate = one_step(key, kernel(logdensity, size), jnp.zeros(size))
    position = state.position
    return position, logdensity(position), MoveInfo(rate, jnp.isnan(rate), jnp.asarray(False))


def as_top_level_api(
    model: Any, data: Events, plan: Any, tuning: Tuning, kernel: Kernel | None
) -> blackjax.base.SamplingAlgorithm:
    """Return the sampler; `kernel` replaces the random walk given the completed process."""
    coordinates = Coordinates(model)

    def init(position: Any, rng_key: Any = None) -> State:
        key = jax.random.key(0) if rng_key is None else rng_key
        return _init(key, model, position, data, plan)[0]

    def step(rng_key: jax.Array, state: Any) -> Any:
        sweep_key, walk_key = jax.random.split(as_splitmix(rng_key))
        vector, missing = coordinates.to_vector(state.position), state.missing
        factor = jnp.linalg.cholesky(tuning.covariance)
        swept = leapt = walked = MoveInfo(jnp.ones(()), jnp.asarray(False), jnp.asarray(False))
        if _points.has_gaps(data) and plan.method == "regenerate" and coordinates.size:
            vector, missing, swept, leapt = _regenerate(
                sweep_key, model, vector, missing, data, factor
            )
        elif _points.has_gaps(data):
            missing, swept = model._at(state.position)._sweep(sweep_key, missing, data, plan)
        statistics, known = model._statistics(missing, data), model._known(data)

        def logdensity(white: jax.Array) -> jax.Array:
            params, log_prior = coordinates.from_vector(vector + factor @ white)
            return log_prior + model._at(params)._log_density(statistics, known)

        if not coordinates.size:
            white, value, walked = vector, logdensity(vector), swept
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
            swept.overflow | leapt.overflow,
        )

    return blackjax.base.SamplingAlgorithm(init, step)


def adapt(
    key: jax.Array,
    model: Any,
    state: State,
    info: Info,
    tuning: Tuning,
    data: Events,
    plan: Any,
    index: Any,
    num_steps: Any,
) -> tuple[State, Tuning]:
    """Learn the covariance in windows, and the step size throughout."""
    tuning = tuning._replace(overflow=tuning.overflow | info.overflow)
    if not model.free:
        return state, tuning
    moments = tuning.moments.updated(Coordinates(model).to_vector(state.position))
    step_size = tuning.step_size.updated(info.acceptance_rate, 0.35, index + 1 == num_steps)
    running = tuning._replace(step_size=step_size, moments=moments)
    restarted = tuning._replace(
        covariance=moments.covariance(tuning.covariance, weight=20.0),
        step_size=StepSize.start(step_size.average),
        moments=Moments.start(len(tuning.covariance)),
    )
    return state, select(is_window_end(index, num_steps), restarted, running)


def path(model: Any, state: State, data: Events, plan: Any, tuning: Tuning) -> Path:
    """Return the completed process."""
    return Path(_points.merged(_points.observed(data), state.missing), jnp.float64(data.duration))
