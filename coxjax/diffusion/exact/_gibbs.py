"""``method="gibbs"``: the sampler of the diffusion paper. Exact, and much slower than ``"joint"``.

A sweep moves the path in blocks (`_blocks`), and then each parameter by BlackJAX's random-walk
Metropolis kernel, twice: with X fixed, and with the link's argument fixed at the knots, which is
the centred parametrisation of Theorem 2. There the path also falls as a `ceiling` rises, since the
blocks alone are slow to move all of it. A step is several sweeps.

The Poisson points are non-centred, as in Theorem 3. Each has a height, and counts in the weight W
only if that is below a rate that follows the parameters. The rate is half the range of φ over the
layer, not all of it, which puts each point's factor near 1; and it stops at the height up to
which points are held, so that no move needs more. W is unbiased for any rate.
"""

from functools import partial
from typing import NamedTuple, cast

import blackjax
import jax
import jax.numpy as jnp

from coxjax.core._coordinates import Coordinates
from coxjax.core._method import Kernel
from coxjax.core._priors import Params
from coxjax.data import Data
from coxjax.diffusion._base import DiffusionModel
from coxjax.diffusion._processes import derivative
from coxjax.diffusion.bridges._layers import reach_of
from coxjax.diffusion.exact import _blocks, _skeleton, _weights
from coxjax.diffusion.exact._plans import ExactPlan
from coxjax.diffusion.exact._skeleton import Skeleton
from coxjax.diffusion.exact._skeleton import path as path
from coxjax.diffusion.exact._weights import Bridges, Lines, RefreshInfo
from coxjax.inference._kernels import one_step
from coxjax.numerics import _random
from coxjax.numerics._arrays import Index

_SWEEPS = 8
_BLOCK_ACCEPTANCE = 0.25
_WALK_ACCEPTANCE = 0.44


class GibbsState(NamedTuple):
    """The parameters, X at the knots, the bridges, and each walk's acceptance rate for warm-up."""

    position: Params
    values: jax.Array
    bridges: Bridges
    acceptance: jax.Array


class GibbsInfo(NamedTuple):
    """What a step did; `refresh_rate` is the share of the segments in accepted blocks."""

    acceptance_rate: jax.Array
    refresh_rate: jax.Array
    logdensity: jax.Array
    demand: jax.Array
    is_nonfinite: jax.Array
    is_divergent: jax.Array
    is_violation: jax.Array
    overflow: jax.Array


class GibbsTuning(NamedTuple):
    """The skeleton, the segments in a block, and the walks' steps: (is centred, parameter)."""

    skeleton: Skeleton
    block_size: jax.Array
    scales: jax.Array

    @property
    def overflow(self) -> jax.Array:
        """Whether warm-up found the plan too small."""
        return self.skeleton.overflow


def _state(position: Params, values: jax.Array, bridges: Bridges, size: int) -> GibbsState:
    points = bridges.points._replace(height=jnp.zeros_like(bridges.points.offset))
    return GibbsState(position, values, bridges._replace(points=points), jnp.zeros((2, size)))


def _log_posterior(
    model: DiffusionModel, skeleton: Skeleton, values: jax.Array, bridges: Bridges
) -> jax.Array:
    """Return the log density of the knots and the points, at the model's parameters."""
    knots, points = skeleton.knots, bridges.points
    band = _blocks.Band.of(model, skeleton, values, reach_of(bridges.layer))
    counted = jnp.where(
        cast(jax.Array, points.height) < points.of(band.rates), points.segment, band.rates.size
    )
    bridges = bridges._replace(points=points._replace(segment=counted))
    weights = _weights.weighed(
        model, knots, band.rates, band.upper, Lines.of(values), bridges
    ).total()
    steps = jnp.where(
        knots.lengths > 0, jnp.diff(values) ** 2 / jnp.maximum(knots.lengths, 1e-300), 0
    )
    return weights + _weights.log_knots(model, knots, values) - steps.sum() / 2


def _walks(
    key: jax.Array,
    state: GibbsState,
    model: DiffusionModel,
    tuning: GibbsTuning,
    kernel: Kernel | None,
) -> tuple[GibbsState, jax.Array]:
    """Move the parameters; also flag a proposal of NaN, and a divergence of the user's kernel."""
    coordinates, skeleton = Coordinates(model), tuning.skeleton
    is_free = jnp.append(model.diffusion._fixed_start is None, jnp.ones(skeleton.rates.size, bool))
    is_distinct = is_free & jnp.append(True, skeleton.knots.lengths > 0)
    moves = coordinates.size if kernel is None else 1

    def walk(
        carry: tuple[jax.Array, jax.Array], index: jax.Array
    ) -> tuple[tuple[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]:
        vector, values = carry
        is_centred, scale = index >= moves, tuning.scales[index // moves]
        before = model._at(coordinates.from_vector(vector)[0])
        argument = before.diffusion.transform(values) + before.link._shift

        def unpack(scaled: jax.Array) -> tuple[DiffusionModel, jax.Array, jax.Array]:
            params, log_prior = coordinates.from_vector(scaled * scale)
            fixed = model._at(params)
            y = argument - fixed.link._shift
            slopes = jnp.where(is_centred & is_distinct, derivative(fixed.diffusion.lamperti, y), 1)
            moved = jnp.where(is_centred & is_free, fixed.diffusion.lamperti(y), values)
            return fixed, moved, log_prior + jnp.log(slopes).sum()

        @jax.jit
        def logdensity(scaled: jax.Array) -> jax.Array:
            fixed, moved, log_rest = unpack(scaled)
            return log_rest + _log_posterior(fixed, skeleton, moved, state.bridges)

        if kernel is None:
            direction = jnp.arange(moves) == index % moves
            algorithm = blackjax.additive_step_random_walk(
                logdensity, lambda key, _: direction * _random.normal(key, ())
            )
        else:
            algorithm = kernel(logdensity, coordinates.size)
        result, info, rate = one_step(jax.random.fold_in(key, index), algorithm, vector / scale)
        proposed = getattr(getattr(info, "proposal", result), "logdensity", result.logdensity)
        report = rate, jnp.append(jnp.isnan(proposed), getattr(info, "is_divergent", False))
        return (result.position * scale, unpack(result.position)[1]), report

    carry = coordinates.to_vector(state.position), state.values
    (vector, values), (rates, flags) = jax.lax.scan(walk, carry, jnp.arange(2 * moves))
    acceptance = jnp.broadcast_to(rates.reshape(2, moves), state.acceptance.shape)
    return GibbsState(
        coordinates.from_vector(vector)[0], values, state.bridges, acceptance
    ), flags.any(axis=0)


def step(
    key: jax.Array,
    state: GibbsState,
    model: DiffusionModel,
    data: Data,
    tuning: GibbsTuning,
    kernel: Kernel | None,
) -> tuple[GibbsState, GibbsInfo]:
    """Make several sweeps."""

    def sweep(
        state: GibbsState, key: jax.Array
    ) -> tuple[GibbsState, tuple[RefreshInfo, jax.Array, jax.Array]]:
        block_key, walk_key = jax.random.split(key)
        current, skeleton = model._at(state.position), tuning.skeleton
        values, bridges, info = _blocks.sweep(
            block_key, current, data, skeleton, tuning.block_size, state.values, state.bridges
        )
        state, flags = state._replace(values=values, bridges=bridges), jnp.zeros(2, bool)
        if state.position:
            state, flags = _walks(walk_key, state, model, tuning, kernel)
        return state, (info, state.acceptance, flags)

    keys = jax.random.split(_random.as_splitmix(key), _SWEEPS)
    state, reports = jax.lax.scan(sweep, state, keys)
    blocks, acceptance, flags = reports
    density = _log_posterior(
        model._at(state.position), tuning.skeleton, state.values, state.bridges
    )
    info = GibbsInfo(
        acceptance_rate=acceptance.mean() if state.position else blocks.acceptance_rate.mean(),
        refresh_rate=blocks.acceptance_rate.mean(),
        logdensity=density + model.log_prior(state.position),
        demand=_weights.demand(
            model._at(state.position), *tuning.skeleton[:2], Lines.of(state.values)
        ),
        is_nonfinite=flags[:, 0].any(),
        is_divergent=flags[:, 1].any(),
        is_violation=blocks.is_violation.any(),
        overflow=blocks.overflow.any(),
    )
    return state._replace(acceptance=acceptance.mean(axis=0)), info


def as_top_level_api(
    model: DiffusionModel,
    data: Data,
    plan: ExactPlan,
    tuning: GibbsTuning,
    kernel: Kernel | None = None,
) -> blackjax.base.SamplingAlgorithm:
    """Bind the sampler. `kernel` moves all parameters, once in each parametrisation."""
    tuning = tuning._replace(skeleton=tuning.skeleton.on(model, data))
    as_state = partial(_state, size=tuning.scales.shape[1])
    advance = partial(step, model=model, data=data, tuning=tuning, kernel=kernel)
    return _skeleton.sampler(model, data, plan, tuning.skeleton, as_state, advance)


def initial(
    key: jax.Array, model: DiffusionModel, data: Data, plan: ExactPlan
) -> tuple[GibbsState, GibbsTuning]:
    """Start near the middle of the priors, at a different place for each key."""
    skeleton, position, values, bridges = _skeleton.start(key, model, data, plan)
    size = Coordinates(model).size
    tuning = GibbsTuning(skeleton, jnp.float64(4), jnp.full((2, size), jnp.float64(0.1)))
    return _state(position, values, bridges, size), tuning


def adapt(
    key: jax.Array,
    model: DiffusionModel,
    state: GibbsState,
    info: GibbsInfo,
    tuning: GibbsTuning,
    data: Data,
    plan: ExactPlan,
    index: Index,
    num_steps: Index,
) -> tuple[GibbsState, GibbsTuning]:
    """Tune the blocks and the walks by Robbins-Monro steps, and the skeleton."""
    gain = 1 / jnp.sqrt(index + 1.0)
    size = tuning.block_size * jnp.exp(gain * (info.refresh_rate - _BLOCK_ACCEPTANCE))
    scales = tuning.scales * jnp.exp(2 * gain * (state.acceptance - _WALK_ACCEPTANCE))
    current = tuning.skeleton, state.values, state.bridges
    skeleton, values, bridges = _skeleton.adapt(
        key, model._at(state.position), data, plan, current, index, num_steps
    )
    tuning = GibbsTuning(skeleton, jnp.clip(size, 2, plan.knots), scales)
    return state._replace(values=values, bridges=bridges), tuning
