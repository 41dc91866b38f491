"""``method="joint"``: exact, and the default.

The target is the posterior of the parameters, the path at the knots, and the Poisson points of
`_weights`. A step has two moves, each of which leaves it invariant:

1. Renew the points and layers of all segments at once.
2. With those fixed, move the parameters and every knot together by BlackJAX's HMC, in the
   coordinates that `_surrogate` whitens. As these follow the parameters, `sigma` needs no separate
   centred update.

No loop waits on a rejection, and time and memory are linear in the events. With counts they are
linear in the total count; beyond about ten events a bin, use `LogGaussian`.
"""

from functools import partial
from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp

from coxjax.core._method import Kernel
from coxjax.core._priors import Params
from coxjax.data import Data
from coxjax.diffusion._base import DiffusionModel
from coxjax.diffusion.exact import _skeleton, _surrogate, _weights
from coxjax.diffusion.exact._level import level_coordinates
from coxjax.diffusion.exact._plans import ExactPlan
from coxjax.diffusion.exact._skeleton import Skeleton
from coxjax.diffusion.exact._skeleton import path as path
from coxjax.diffusion.exact._weights import Bridges, Lines
from coxjax.inference import _hmc
from coxjax.numerics import _gauss_markov, _random
from coxjax.numerics._arrays import Index


class JointState(NamedTuple):
    """The parameters, X at the knots, the bridges between them, and what warm-up learns from."""

    position: Params
    values: jax.Array
    bridges: Bridges
    gradient: jax.Array
    adaptation_rate: jax.Array


class JointInfo(NamedTuple):
    """What a step did.

    `shortfall` counts the segments that lacked Poisson points, and `demand` is the number of points
    wanted in all, over the number in use.
    """

    acceptance_rate: jax.Array
    refresh_rate: jax.Array
    logdensity: jax.Array
    shortfall: jax.Array
    demand: jax.Array
    is_truncated: jax.Array
    is_divergent: jax.Array
    is_nonfinite: jax.Array
    is_violation: jax.Array
    overflow: jax.Array


class JointTuning(NamedTuple):
    """The skeleton, and HMC's settings."""

    skeleton: Skeleton
    hmc: _hmc.Tuning

    @property
    def overflow(self) -> jax.Array:
        """Whether warm-up found the plan too small."""
        return self.skeleton.overflow

    def cautious(self) -> "JointTuning":
        """Return the tuning to go on with after a divergence."""
        return self._replace(hmc=self.hmc.cautious())


def step(
    key: jax.Array,
    state: JointState,
    model: DiffusionModel,
    tuning: JointTuning,
    kernel: Kernel | None,
) -> tuple[JointState, JointInfo]:
    """Renew the bridges, then move the parameters and the knots."""
    refresh_key, spare_key, move_key = jax.random.split(_random.as_splitmix(key), 3)
    coordinates, current = level_coordinates(model, tuning.skeleton), model._at(state.position)
    knots, rates, start = tuning.skeleton.knots, tuning.skeleton.rates, model.diffusion._fixed_start
    bridges, refresh, shortfall = _weights.refresh(
        refresh_key, current, knots, rates, Lines.of(state.values), state.bridges
    )
    observed = _surrogate.observed(model, knots, tuning.skeleton.reference, bridges.events)
    designs = bridges.points.designs(model, knots)

    def unpack(vector: jax.Array, noise: jax.Array) -> tuple[Params, jax.Array, jax.Array]:
        params, log_prior = coordinates.from_vector(vector)
        chain = _surrogate.chain(model._at(params), knots, observed)
        values, log_steps = _gauss_markov.colour(chain, noise, start)
        return params, values, log_prior + log_steps

    def logdensity(vector: jax.Array, noise: jax.Array) -> jax.Array:
        params, values, total = unpack(vector, noise)
        fixed = model._at(params)
        weights = _weights.log_weights(fixed, knots, rates, Lines.of(values), bridges, designs)[0]
        return total + _weights.log_knots(fixed, knots, values) + weights.total()

    # HMC's integrator is exact for noise that moves no value, so there it can be anything.
    shape = state.values.shape
    spare = jnp.zeros(shape) if kernel is None else _random.normal(spare_key, shape)
    noise = _gauss_markov.whiten(
        _surrogate.chain(current, knots, observed), state.values, spare, start
    )
    vector = coordinates.to_vector(state.position)
    move = _hmc.move(move_key, logdensity, vector, noise, tuning.hmc, kernel)
    position, values, _ = unpack(move.vector, move.latent)
    info = JointInfo(
        acceptance_rate=move.acceptance_rate,
        refresh_rate=refresh.acceptance_rate,
        logdensity=move.logdensity,
        shortfall=shortfall,
        demand=_weights.demand(current, knots, rates, Lines.of(state.values)),
        is_truncated=move.is_truncated,
        is_divergent=move.is_divergent,
        is_nonfinite=move.is_nonfinite,
        is_violation=refresh.is_violation,
        overflow=refresh.overflow,
    )
    return JointState(position, values, bridges, move.gradient, move.adaptation_rate), info


def as_top_level_api(
    model: DiffusionModel,
    data: Data,
    plan: ExactPlan,
    tuning: JointTuning,
    kernel: Kernel | None = None,
) -> blackjax.base.SamplingAlgorithm:
    """Bind the sampler. `kernel` moves the parameters and the whitened knots, as one vector."""
    tuning = tuning._replace(skeleton=tuning.skeleton.on(model, data))
    as_state = partial(
        JointState, gradient=jnp.zeros_like(tuning.hmc.centre), adaptation_rate=jnp.ones(())
    )
    advance = partial(step, model=model, tuning=tuning, kernel=kernel)
    return _skeleton.sampler(model, data, plan, tuning.skeleton, as_state, advance)


def initial(
    key: jax.Array, model: DiffusionModel, data: Data, plan: ExactPlan
) -> tuple[JointState, JointTuning]:
    """Start near the middle of the priors, at a different place for each key."""
    skeleton, position, values, bridges = _skeleton.start(key, model, data, plan)
    vector = level_coordinates(model, skeleton).to_vector(position)
    state = JointState(position, values, bridges, jnp.zeros_like(vector), jnp.ones(()))
    return state, JointTuning(skeleton, _hmc.start(vector))


def adapt(
    key: jax.Array,
    model: DiffusionModel,
    state: JointState,
    info: JointInfo,
    tuning: JointTuning,
    data: Data,
    plan: ExactPlan,
    index: Index,
    num_steps: Index,
) -> tuple[JointState, JointTuning]:
    """Tune HMC, the Poisson rates and the knots."""
    vector = level_coordinates(model, tuning.skeleton).to_vector(state.position)
    hmc = _hmc.adapt(tuning.hmc, vector, state.gradient, state.adaptation_rate, index, num_steps)
    current = tuning.skeleton, state.values, state.bridges
    skeleton, values, bridges = _skeleton.adapt(
        key, model._at(state.position), data, plan, current, index, num_steps
    )
    return state._replace(values=values, bridges=bridges), JointTuning(skeleton, hmc)
