"""``method="joint"``: exact, and the default.

The target is the posterior of the parameters, the path at the knots, and the Poisson points of
`_weights`. A step has two moves, each of which leaves it invariant:

1. Renew the points and layers of all segments at once.
2. With those fixed, move the parameters and every knot together by BlackJAX's HMC, in the
   coordinates that `_surrogate` whitens. As these follow the parameters, `sigma` needs no separate
   centred update.

No loop waits on a rejection, and time and memory are linear in the events. With counts they are
linear in the total count; beyond some tens of events a bin, `LogGaussian` is much faster.
"""

from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp

from coxjax.core import _chains, _hmc, _random
from coxjax.core._coordinates import Coordinates
from coxjax.core._model import Kernel
from coxjax.core._priors import Params
from coxjax.data import Data
from coxjax.diffusion import _killing, _mesh, _surrogate, _weights
from coxjax.diffusion._mesh import Mesh
from coxjax.diffusion._path import Path
from coxjax.diffusion._plans import ExactPlan
from coxjax.diffusion._weights import Bridges


class JointState(NamedTuple):
    """The parameters, X at the knots, the bridges between them, and a gradient for warm-up."""

    position: Params
    values: jax.Array
    bridges: Bridges
    gradient: jax.Array


class JointInfo(NamedTuple):
    """What a step did; `shortfall` is that of `_weights.shortfall`."""

    acceptance_rate: jax.Array
    refresh_rate: jax.Array
    logdensity: jax.Array
    shortfall: jax.Array
    is_divergent: jax.Array
    is_nonfinite: jax.Array
    is_violation: jax.Array
    overflow: jax.Array


class JointTuning(NamedTuple):
    """The mesh, HMC's settings, the Poisson points wanted, and whether the plan has too few."""

    mesh: Mesh
    hmc: _hmc.Tuning
    demand: jax.Array
    overflow: jax.Array


def init(
    position: Params, key: jax.Array, model: Any, data: Data, plan: ExactPlan, mesh: Mesh
) -> JointState:
    """Start at these parameters, with a plausible path."""
    position = {name: jnp.asarray(value, dtype=jnp.float64) for name, value in position.items()}
    values, bridges = _mesh.first_path(key, model._at(position), data, plan, mesh)
    return JointState(position, values, bridges, jnp.zeros(Coordinates(model).size))


def step(
    key: jax.Array, state: JointState, model: Any, tuning: JointTuning, kernel: Kernel | None
) -> tuple[JointState, JointInfo]:
    """Renew the bridges, then move the parameters and the knots."""
    refresh_key, spare_key, move_key = jax.random.split(_random.quick(key), 3)
    coordinates, current = Coordinates(model), model._at(state.position)
    knots, rates, start = tuning.mesh.knots, tuning.mesh.rates, model.diffusion._fixed_start
    bridges, refresh = _weights.refresh(
        refresh_key, current, knots, rates, state.values, state.bridges
    )
    observed = _surrogate.observed(knots, tuning.mesh.reference, bridges.events)

    def unpack(vector: jax.Array, noise: jax.Array) -> tuple[Params, jax.Array, jax.Array]:
        params, log_prior = coordinates.from_vector(vector)
        chain = _surrogate.chain(model._at(params), knots, observed)
        values, log_steps = _chains.colour(chain, noise, start)
        return params, values, log_prior + log_steps

    def logdensity(vector: jax.Array, noise: jax.Array) -> jax.Array:
        params, values, total = unpack(vector, noise)
        fixed = model._at(params)
        total += _killing.log_ends(fixed, values[0], values[-1])
        total += _killing.exposed(knots.events, _killing.log_rate(fixed, values)).sum()
        return total + _weights.log_weights(fixed, knots, rates, values, bridges).total()

    spare = _random.normal(spare_key, state.values.shape)
    noise = _chains.whiten(_surrogate.chain(current, knots, observed), state.values, spare, start)
    vector = coordinates.to_vector(state.position)
    move = _hmc.move(move_key, logdensity, vector, noise, tuning.hmc, kernel)
    position, values, _ = unpack(move.vector, move.latent)
    info = JointInfo(
        acceptance_rate=move.acceptance_rate,
        refresh_rate=refresh.acceptance_rate,
        logdensity=move.logdensity,
        shortfall=_weights.shortfall(current, knots, rates, state.values),
        is_divergent=move.is_divergent,
        is_nonfinite=move.is_nonfinite,
        is_violation=refresh.is_violation,
        overflow=refresh.overflow,
    )
    return JointState(position, values, bridges, move.gradient), info


def as_top_level_api(
    model: Any, data: Data, plan: ExactPlan, tuning: JointTuning, kernel: Kernel | None = None
) -> blackjax.base.SamplingAlgorithm:
    """Bind the sampler. `kernel` moves the parameters and the whitened knots, as one vector."""

    def init_fn(position: Params, rng_key: jax.Array | None = None) -> JointState:
        key = jax.random.key(0) if rng_key is None else rng_key
        return init(position, key, model, data, plan, tuning.mesh)

    def step_fn(rng_key: jax.Array, state: JointState) -> tuple[JointState, JointInfo]:
        state, info = step(rng_key, state, model, tuning, kernel)
        return state, info._replace(overflow=info.overflow | _mesh.is_cramped(data, plan))

    return blackjax.base.SamplingAlgorithm(init_fn, step_fn)


def initial(
    key: jax.Array, model: Any, data: Data, plan: ExactPlan
) -> tuple[JointState, JointTuning]:
    """Start near the middle of the priors, at a different place for each key."""
    position_key, path_key = jax.random.split(_random.quick(key))
    coordinates = Coordinates(model)
    vector = coordinates.dispersed(position_key, model.guess(data))
    position = coordinates.from_vector(vector)[0]
    mesh = _mesh.first_mesh(model._at(position), data, plan)
    state = init(position, path_key, model, data, plan, mesh)
    mesh = _mesh.settled(model._at(position), mesh, state.values, plan)
    return state, JointTuning(mesh, _hmc.start(vector), mesh.demand, jnp.asarray(False))


def adapt(
    key: jax.Array,
    model: Any,
    state: JointState,
    info: JointInfo,
    tuning: JointTuning,
    data: Data,
    plan: ExactPlan,
    index: Any,
    num_steps: Any,
) -> tuple[JointState, JointTuning]:
    """Tune HMC, the Poisson rates and the knots."""
    vector = Coordinates(model).to_vector(state.position)
    hmc = _hmc.adapt(tuning.hmc, vector, state.gradient, info.acceptance_rate, index, num_steps)
    overflow = tuning.overflow | _mesh.is_short(tuning.mesh, plan, index, num_steps)
    demand = jnp.where(tuning.overflow, tuning.demand, tuning.mesh.demand)
    current = tuning.mesh, state.values, state.bridges
    mesh, values, bridges = _mesh.adapt(
        key, model._at(state.position), data, plan, current, index, num_steps
    )
    return state._replace(values=values, bridges=bridges), JointTuning(mesh, hmc, demand, overflow)


def path(model: Any, state: JointState, data: Data, plan: ExactPlan, tuning: JointTuning) -> Path:
    """Return the path in a state."""
    return _mesh.as_path(tuning.mesh.knots, state.values, state.bridges)
