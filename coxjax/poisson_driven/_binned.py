"""``method="marginal"`` for counts: each counted event gets a latent time in its bin. Exact.

A step moves the parameters given the times, with the jumps integrated out; draws the jumps given
both; and draws the times given the jumps. Until the last stage of warm-up the times stay evenly
spread, so that the proposals are fitted to one density.
"""

from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp

from coxjax.core._method import Kernel
from coxjax.core._priors import Params
from coxjax.data import Counts
from coxjax.inference._kernels import as_algorithm
from coxjax.inference._marginal import MarginalInfo, MarginalState, MarginalTuning
from coxjax.inference._marginal_tuning import LAST_STAGE
from coxjax.numerics._arrays import Index, running_total
from coxjax.numerics._random import as_splitmix, uniform
from coxjax.poisson_driven import _sampler
from coxjax.poisson_driven._base import JumpModel, JumpPlan
from coxjax.poisson_driven._paths import JumpPath, posterior_path
from coxjax.terms._absorption import absorbed


class BinnedState(NamedTuple):
    """The marginal sampler's state, the events' times, and the jumps that they were drawn from."""

    marginal: MarginalState
    times: jax.Array
    path: JumpPath

    @property
    def position(self) -> Params:
        """The free parameters."""
        return self.marginal.position


def _bins(data: Counts, capacity: int) -> tuple[jax.Array, jax.Array]:
    """Return each event's bin, and its place there if they are evenly spread."""
    totals, order = running_total(jnp.asarray(data.values)), jnp.arange(capacity) + 0.5
    bins = jnp.minimum(jnp.searchsorted(totals, order) - 1, data.size - 1)
    return bins, (order - totals[bins]) / jnp.maximum(jnp.diff(totals)[bins], 1)


def _ordered(times: jax.Array, data: Counts) -> jax.Array:
    return jnp.sort(jnp.where(jnp.arange(times.size) < data.total, times, data.duration))


def _spread(data: Counts, capacity: int) -> jax.Array:
    (bins, shares), edges = _bins(data, capacity), jnp.asarray(data.edge_clock)
    return _ordered(edges[bins] + shares * jnp.diff(edges)[bins], data)


def _draw_times(
    key: jax.Array, model: JumpModel, path: JumpPath, data: Counts, capacity: int
) -> jax.Array:
    """Invert the integrated intensity within each event's bin."""
    bins, edges = _bins(data, capacity)[0], jnp.asarray(data.edge_clock)
    knots = jnp.minimum(jnp.concatenate([jnp.zeros(1), path.jumps, path.end[None]]), path.end)
    at_knots, at_edges = (model.baseline * x + model.weight * path.area(x) for x in (knots, edges))
    targets = at_edges[bins] + uniform(key, (capacity,)) * jnp.diff(at_edges)[bins]
    times = jnp.interp(targets, jax.lax.cummax(at_knots), knots)
    return _ordered(jnp.clip(times, edges[bins], edges[bins + 1]), data)


def _start(state: MarginalState, data: Counts, plan: JumpPlan) -> BinnedState:
    flags = jnp.asarray(True), jnp.asarray(False)
    path = JumpPath(jnp.full(plan.room, jnp.inf, float), jnp.float64(data.duration), *flags)
    return BinnedState(state, _spread(data, plan.events), path)


def initial(
    key: jax.Array, model: JumpModel, data: Counts, plan: JumpPlan
) -> tuple[BinnedState, MarginalTuning]:
    """Start at the mode for evenly spread times."""
    state, tuning = _sampler.initial(key, model._timed(_spread(data, plan.events)), data, plan)
    return _start(state, data, plan), tuning


def as_top_level_api(
    model: JumpModel,
    data: Counts,
    plan: JumpPlan,
    tuning: MarginalTuning,
    kernel: Kernel | None = None,
) -> blackjax.base.SamplingAlgorithm:
    """Bind the sampler to a model, its data, a plan and a tuning."""

    def init(key: jax.Array, position: Params) -> BinnedState:
        state = _sampler.as_top_level_api(model, data, plan, tuning).init(position, key)
        return _start(state, data, plan)

    def step(key: jax.Array, state: BinnedState) -> tuple[BinnedState, MarginalInfo]:
        move_key, path_key, time_key = jax.random.split(as_splitmix(key), 3)
        timed, stale = model._timed(state.times), jnp.full((), jnp.nan, float)
        sampler = _sampler.as_top_level_api(timed, data, plan, tuning, kernel)
        marginal, info = sampler.step(move_key, state.marginal._replace(logdensity=stale))
        at = timed._at(marginal.position)
        path, overflow = posterior_path(
            path_key,
            at.driver,
            at.baseline,
            at.weight,
            absorbed(at, data),
            at._events(data),
            plan.cap,
            plan.room,
        )
        times = _draw_times(time_key, at, path, data, plan.events)
        return BinnedState(marginal, times, path), info._replace(overflow=info.overflow | overflow)

    return as_algorithm(init, step)


def adapt(
    key: jax.Array,
    model: JumpModel,
    state: BinnedState,
    info: MarginalInfo,
    tuning: MarginalTuning,
    data: Counts,
    plan: JumpPlan,
    index: Index,
    num_steps: Index,
) -> tuple[BinnedState, MarginalTuning]:
    """Tune the marginal sampler, and hold the times until its proposals are fitted."""
    is_held = index < LAST_STAGE * num_steps
    info = info._replace(overflow=info.overflow & (tuning.power == 1))
    marginal, tuning = _sampler.adapt(
        key, model, state.marginal, info, tuning, data, plan, index, num_steps
    )
    times = jnp.where(is_held, _spread(data, plan.events), state.times)
    return BinnedState(marginal, times, state.path), tuning


def path(
    model: JumpModel, state: BinnedState, data: Counts, plan: JumpPlan, tuning: MarginalTuning
) -> JumpPath:
    """Return the state's jumps."""
    return state.path
