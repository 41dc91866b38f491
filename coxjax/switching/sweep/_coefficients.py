"""The Gibbs sweep for a model with terms.

Given the terms' parameters, they are an exposure, and `_sweep` runs as it does without them. Given
the trajectory, HMC then moves them together with the forms' parameters, as the two trade off. It is
whitened by the Poisson information at values that warm-up fixes, so it stays exact.
"""

from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp

from coxjax.core._coordinates import Coordinates
from coxjax.core._method import Kernel
from coxjax.core._priors import Params
from coxjax.data import Data, Events
from coxjax.data._windows import merged, piece_at
from coxjax.inference._adaptation import StepSize
from coxjax.inference._kernels import as_algorithm
from coxjax.numerics._arrays import Index
from coxjax.numerics._matrices import cholesky, lower_inverse
from coxjax.numerics._optimise import typical_scale
from coxjax.numerics._random import as_splitmix
from coxjax.switching._intervals import Intervals, visit_terms
from coxjax.switching._jump_chain import ChainModel, SwitchingPlan
from coxjax.switching._trajectory import Trajectory, integral_between, restarted
from coxjax.switching.sweep import _sweep
from coxjax.switching.sweep._parameters import CHAIN, SmoothMove, halved, move_smooth
from coxjax.switching.sweep._sweep import SweepInfo, SweepState, SweepTuning
from coxjax.switching.sweep._sweep import path as path
from coxjax.terms._absorption import absorbed, as_regressed, log_at_events

_REFINE = 3
"""A jump inside a cell errs by the square of its length, so the cells are shorter than usual."""
_ACCEPTANCE = 0.8


class TermInfo(NamedTuple):
    """The fields of `SweepInfo`, the terms' acceptance rate, and the error of smooth terms."""

    acceptance_rate: jax.Array
    trajectory_acceptance_rate: jax.Array
    logdensity: jax.Array
    fit: jax.Array
    jumps: jax.Array
    num_jumps: jax.Array
    is_held: jax.Array
    is_nonfinite: jax.Array
    is_divergent: jax.Array
    overflow: jax.Array
    refitted: jax.Array
    terms_acceptance_rate: jax.Array
    likelihood_error: jax.Array


class TermTuning(NamedTuple):
    """The sweep's tuning; a typical vector, the width of its prior, and HMC's step size."""

    sweep: SweepTuning
    reference: jax.Array
    scale: jax.Array
    step_size: StepSize

    @property
    def overflow(self) -> jax.Array:
        """Whether the plan is too small."""
        return self.sweep.overflow

    def cautious(self) -> "TermTuning":
        """Return the tuning to go on with after a divergence."""
        return self._replace(sweep=self.sweep.cautious(), step_size=halved(self.step_size))


class _Block:
    """The parameters of the terms and the forms as a vector, with the chain's held."""

    def __init__(self, model: ChainModel, position: Params) -> None:
        self.held = {name: position[name] for name in CHAIN if name in position}
        self.model = model._mapped(lambda slot: self.held.get(slot.name, slot.value))
        self.coordinates = Coordinates(self.model)
        self.vector = self.coordinates.to_vector(position)

    def at(self, vector: jax.Array) -> tuple[ChainModel, jax.Array]:
        params, log_prior = self.coordinates.from_vector(vector)
        return self.model._at(params), log_prior


def _own(model: ChainModel, position: Params) -> Params:
    return {name: value for name, value in position.items() if name not in model._coefficients}


def _log_likelihood(model: ChainModel, path: Trajectory, data: Data, refine: int) -> jax.Array:
    exposed = absorbed(model, data, refine)
    terms = visit_terms(model, restarted(model, path), exposed, Intervals.of(exposed, path.edges))
    return terms.sum() + log_at_events(model, data)


def _root(block: _Block, tuning: TermTuning, path: Trajectory, data: Data) -> jax.Array:
    """Return a root of the vector's covariance, from the expected counts in the data's pieces."""

    def means(offsets: jax.Array) -> tuple[jax.Array, jax.Array]:
        fixed = block.at(tuning.reference + tuning.scale * offsets)[0]
        edges, exposure = absorbed(fixed, data)._pieces()
        if isinstance(data, Events):  # Each visit to a piece is known apart.
            cuts = merged(edges, path.edges)
            edges, exposure = cuts, exposure[piece_at(edges, cuts[:-1])]
        return (exposure * integral_between(fixed, restarted(fixed, path), edges),) * 2

    slopes, expected = jax.jacfwd(means, has_aux=True)(0 * tuning.reference)
    weights = jnp.where(expected > 1e-100, 1 / expected, 0.0) * tuning.sweep.heat
    identity = jnp.eye(tuning.scale.size)
    curvature = identity + jnp.nan_to_num(slopes.T @ (weights[:, None] * slopes))
    return tuning.scale[:, None] * lower_inverse(cholesky(curvature)).T


def as_top_level_api(
    model: ChainModel,
    data: Data,
    plan: SwitchingPlan,
    tuning: TermTuning,
    kernel: Kernel | None = None,
) -> blackjax.base.SamplingAlgorithm:
    """Bind the sampler to a model, its data, a plan and a tuning."""
    plain, heat, sweep = model._without_terms(), tuning.sweep.heat, _sweep.build_kernel(kernel)

    def step(key: jax.Array, state: SweepState) -> tuple[SweepState, TermInfo]:
        sweep_key, move_key = jax.random.split(as_splitmix(key))
        exposed = absorbed(model._terms_at(state.position), data, _REFINE)
        own = state._replace(position=_own(model, state.position))
        (position, path), info = sweep(sweep_key, own, plain, exposed, plan, tuning.sweep)
        position, move = state.position | position, SmoothMove.none(jnp.zeros(0), jnp.ones(()))
        log_rest = info.logdensity - heat * info.fit - plain.log_prior(_own(model, position))
        if model._coefficients:
            block = _Block(model, position)

            def logdensity(vector: jax.Array) -> jax.Array:
                fixed, log_prior = block.at(vector)
                return log_prior + heat * _log_likelihood(fixed, path, data, _REFINE)

            root = _root(block, tuning, path, data)
            white = (block.vector - tuning.reference) @ lower_inverse(root.T)
            move = move_smooth(
                move_key, logdensity, block.vector, root, white, tuning.step_size.value, kernel
            )
            position |= block.coordinates.from_vector(move.vector)[0]
        fixed = model._at(position)
        fit = finer = _log_likelihood(fixed, path, data, _REFINE)
        if not model._is_stepwise:
            finer = _log_likelihood(fixed, path, data, 2 * _REFINE)
        info = info._replace(
            logdensity=log_rest + model.log_prior(position) + heat * fit,
            fit=fit,
            is_nonfinite=info.is_nonfinite | move.is_nonfinite,
            is_divergent=info.is_divergent | move.is_divergent,
        )
        error = jnp.nan_to_num(jnp.abs(finer - fit))
        state = SweepState(position, restarted(fixed, path))
        return state, TermInfo(*info, move.acceptance_rate, error)

    return as_algorithm(lambda key, position: _sweep.init(key, position, model, data, plan), step)


def initial(
    key: jax.Array, model: ChainModel, data: Data, plan: SwitchingPlan
) -> tuple[SweepState, TermTuning]:
    """Start the terms at a Poisson regression."""
    coefficients, exposed = as_regressed(model, data)
    state, sweep = _sweep.initial(key, model._without_terms(), exposed, plan)
    state = state._replace(position=state.position | coefficients)
    block = _Block(model, state.position)
    scale = block.vector
    if scale.size:
        scale = typical_scale(lambda vector: block.at(vector)[1], block.vector)
    return state, TermTuning(sweep, block.vector, scale, StepSize.start(0.4))


def adapt(
    key: jax.Array,
    model: ChainModel,
    state: SweepState,
    info: TermInfo,
    tuning: TermTuning,
    data: Data,
    plan: SwitchingPlan,
    index: Index,
    num_steps: Index,
) -> tuple[SweepState, TermTuning]:
    """Tune the sweep, follow the parameters, and tune the step size."""
    exposed = absorbed(model._terms_at(state.position), data)
    own, report = state._replace(position=_own(model, state.position)), SweepInfo._make(info[:-2])
    own, sweep = _sweep.adapt(
        key, model._without_terms(), own, report, tuning.sweep, exposed, plan, index, num_steps
    )
    state = own._replace(position=state.position | own.position)
    change = jnp.nan_to_num(_Block(model, state.position).vector - tuning.reference, posinf=0.0)
    size = tuning.step_size.updated(info.terms_acceptance_rate, _ACCEPTANCE, index + 1 == num_steps)
    return state, TermTuning(sweep, tuning.reference + 0.1 * change, tuning.scale, size)
