"""The Gibbs sweep behind ``method="ffbs"`` and ``method="gibbs"``.

A step updates the trajectory on fresh candidate times, by `_ffbs` or by `_gibbs`; for ``"ffbs"``,
moves the jump times directly; and then updates the parameters. Every part leaves the exact
posterior invariant.

With many events, the first forms to fit a stretch would keep it for good, even in the wrong order.
So most of warm-up goes to a few rounds of annealing. Each raises the likelihood to a power that
climbs from that of about 20 events to 1, and the chain goes on from the round that fitted best.
"""

from collections.abc import Callable
from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp

from coxjax.core._method import Kernel
from coxjax.core._priors import Params
from coxjax.data import Data
from coxjax.inference._adaptation import StepSize
from coxjax.inference._kernels import as_algorithm
from coxjax.numerics._arrays import Index, select
from coxjax.numerics._optimise import typical_scale
from coxjax.numerics._random import as_splitmix
from coxjax.switching._intervals import Intervals, visit_terms
from coxjax.switching._jump_chain import ChainModel, SwitchingPlan
from coxjax.switching._prior_paths import attempt
from coxjax.switching._trajectory import Tally, Trajectory, log_start_density, restarted
from coxjax.switching.sweep._archive import Archive
from coxjax.switching.sweep._candidates import Update, draw_candidates
from coxjax.switching.sweep._cells import Cells
from coxjax.switching.sweep._ffbs import draw_trajectory
from coxjax.switching.sweep._gibbs import propose_trajectory
from coxjax.switching.sweep._labels import relabel
from coxjax.switching.sweep._laplace import approximate
from coxjax.switching.sweep._need import MOST_REFITS, Movement, statistics
from coxjax.switching.sweep._parameters import (
    Smooth,
    SmoothMove,
    draw_conjugate,
    halved,
    move_smooth,
)
from coxjax.switching.sweep._refits import first_visits, refit_moves
from coxjax.switching.sweep._shifts import shift_jumps

_EXTRA_JUMPS = {"ffbs": 10.0, "gibbs": 2.0}
"""More candidates help an exact draw to find change points, but lower a proposal's acceptance."""
_COLD_EVENTS = 20
_ANNEALING_SHARE = 0.7
_ROUND = 20
_MOST_ROUNDS = 40
_SETTLING = 50
_PARAMETER_ACCEPTANCE = 0.7
_BLOCK_ACCEPTANCE = 0.25
_BLOCK_WINDOW = 10
_MOST_HELD = 0.4


class SweepState(NamedTuple):
    """The free parameters and the trajectory."""

    position: Params
    trajectory: Trajectory


class SweepInfo(NamedTuple):
    """What happened in a step.

    Attributes
    ----------
    acceptance_rate, trajectory_acceptance_rate
        That of the parameters' kernel, and that of the trajectory's blocks.
    logdensity
        The log posterior density of parameters and trajectory, up to a constant.
    fit
        The log-likelihood given the trajectory, up to a constant.
    jumps, num_jumps
        The number of jumps; the second name is the one that all families share.
    is_held
        Whether a visit was held fixed.
    is_nonfinite, is_divergent
        Whether a proposal was rejected for a density of NaN, and whether HMC lost its energy.
    overflow
        Whether the candidates did not fit, so that the step must be repeated.
    refitted : (2, n)
        For warm-up, the `statistics` before and after the joint moves.
    """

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


class SweepTuning(NamedTuple):
    """What warm-up learns.

    Attributes
    ----------
    heat
        The inverse temperature, a power on the likelihood; 1 outside warm-up.
    best, score
        The best state that a round of annealing has ended in, and its penalised fit.
    reference, scale : (d,)
        A typical vector of the non-conjugate parameters, and the width of their prior.
    archive
        For ``"ffbs"``, trajectories from the ends of the rounds and from after them.
    refits, movement
        For ``"ffbs"``, the mean number of joint moves of trajectory and parameters in a sweep, and
        what it is chosen from.
    step_size
        That of HMC.
    blocks, acceptance
        For ``"gibbs"``, the number of blocks, and the sum of their recent acceptance rates.
    held
        For ``"ffbs"``, the recent share of steps that met a visit longer than the band.
    is_crowded, is_narrow
        Whether the plan needs more candidates, or a wider band.
    overflow
        Whether it needs either.
    """

    heat: jax.Array
    best: SweepState
    score: jax.Array
    reference: jax.Array
    scale: jax.Array
    archive: Archive
    refits: jax.Array
    movement: Movement
    step_size: StepSize
    blocks: jax.Array
    acceptance: jax.Array
    held: jax.Array
    is_crowded: jax.Array
    is_narrow: jax.Array
    overflow: jax.Array

    def cautious(self) -> "SweepTuning":
        """Return the tuning to go on with after a divergence."""
        return self._replace(step_size=halved(self.step_size))


def init(
    key: jax.Array, position: Params, model: ChainModel, data: Data, plan: SwitchingPlan
) -> SweepState:
    """Return a state at `position`, with a trajectory from the prior, cut to stay non-negative."""
    drawn = attempt(key, model._at(position), data.duration, plan.candidates, shorten=True)
    return SweepState(position, drawn.path)


def build_kernel(kernel: Kernel | None = None) -> Callable[..., tuple[SweepState, SweepInfo]]:
    """Return ``step(key, state, model, data, plan, tuning)``; `kernel` replaces HMC."""

    def step(
        key: jax.Array,
        state: SweepState,
        model: ChainModel,
        data: Data,
        plan: SwitchingPlan,
        tuning: SweepTuning,
    ) -> tuple[SweepState, SweepInfo]:
        keys, heat = jax.random.split(as_splitmix(key), 6), tuning.heat
        position, count = state.position, len(model.forms)
        fixed, smooth = model._at(position), Smooth(model, position)
        trajectory, update, overflow = _renew(keys[0], fixed, state.trajectory, data, plan, tuning)
        # A state made under another prior may lie outside this one's support.
        vector = jnp.where(jnp.isfinite(smooth.vector), smooth.vector, tuning.reference)
        if plan.method == "ffbs":
            trajectory, _ = shift_jumps(keys[1], fixed, trajectory, data, heat=heat)
        before = statistics(vector, trajectory, count)
        if plan.method == "ffbs" and smooth.size:
            vector, trajectory = refit_moves(
                keys[2], model, smooth, vector, trajectory, data, tuning.reference,
                tuning.scale, tuning.archive, tuning.refits, heat,
            )  # fmt: skip
        refitted = jnp.stack([before, statistics(vector, trajectory, count)])
        tally, intervals = Tally.of(trajectory, count), Intervals.of(data, trajectory.edges)
        position = position | draw_conjugate(keys[3], model, tally)
        smooth = Smooth(model, position)

        def log_likelihood(fixed: ChainModel, trajectory: Trajectory) -> jax.Array:
            return visit_terms(fixed, restarted(fixed, trajectory), data, intervals).sum()

        def logdensity_fn(vector: jax.Array) -> jax.Array:
            fixed, log_prior = smooth.at(vector)
            return log_prior + tally.log_density(fixed) + heat * log_likelihood(fixed, trajectory)

        def log_joint(params: Params, path: Trajectory) -> jax.Array:
            fixed = model._at(params)
            log_prior = model.log_prior(params) + Tally.of(path, count).log_density(fixed)
            return log_prior + heat * log_likelihood(fixed, path)

        move = SmoothMove.none(vector, update.acceptance_rate)
        if smooth.size:
            short = first_visits(trajectory)  # They only shape the move, so any part will do.
            cells = Cells.counter(data, heat)(short.edges)
            near = approximate(smooth, tuning.reference, tuning.scale, short, cells, False)
            move = move_smooth(
                keys[4], logdensity_fn, vector, near.root, near.white(vector),
                tuning.step_size.value, kernel,
            )  # fmt: skip
            position = smooth.position(move.vector)
        position, trajectory = relabel(keys[5], model, position, trajectory, log_joint)
        fixed, tally = model._at(position), Tally.of(trajectory, count)
        trajectory = restarted(fixed, trajectory)
        fit = log_likelihood(fixed, trajectory)
        logdensity = model.log_prior(position) + log_start_density(fixed, trajectory)
        return SweepState(position, trajectory), SweepInfo(
            move.acceptance_rate,
            update.acceptance_rate,
            logdensity + tally.log_density(fixed) + heat * fit,
            fit,
            trajectory.size - 1,
            trajectory.size - 1,
            update.is_held,
            update.is_nonfinite | move.is_nonfinite,
            move.is_divergent,
            overflow,
            refitted,
        )

    return step


def as_top_level_api(
    model: ChainModel,
    data: Data,
    plan: SwitchingPlan,
    tuning: SweepTuning,
    kernel: Kernel | None = None,
) -> blackjax.base.SamplingAlgorithm:
    """Bind the sampler to a model, its data, a plan and a tuning."""
    advance = build_kernel(kernel)
    return as_algorithm(
        lambda key, position: init(key, position, model, data, plan),
        lambda key, state: advance(key, state, model, data, plan, tuning),
    )


def initial(
    key: jax.Array, model: ChainModel, data: Data, plan: SwitchingPlan
) -> tuple[SweepState, SweepTuning]:
    """Start at the model's guess."""
    state = init(key, model._guess(data), model, data, plan)
    smooth = Smooth(model, state.position)
    scale = jnp.zeros(0)
    if smooth.size:
        scale = typical_scale(lambda vector: smooth.at(vector)[1], smooth.vector)
    zero, no = jnp.zeros(()), jnp.asarray(False)
    return state, SweepTuning(
        heat=jnp.ones(()),
        best=state,
        score=zero - jnp.inf,
        reference=smooth.vector,
        scale=scale,
        archive=Archive.empty(first_visits(state.trajectory).forms.size),
        refits=jnp.full((), MOST_REFITS, int),
        movement=Movement.start(statistics(smooth.vector, state.trajectory, len(model.forms))),
        step_size=StepSize.start(0.4),
        blocks=jnp.ones((), int),
        acceptance=zero,
        held=zero,
        is_crowded=no,
        is_narrow=no,
        overflow=no,
    )


def adapt(
    key: jax.Array,
    model: ChainModel,
    state: SweepState,
    info: SweepInfo,
    tuning: SweepTuning,
    data: Data,
    plan: SwitchingPlan,
    index: Index,
    num_steps: Index,
) -> tuple[SweepState, SweepTuning]:
    """Anneal; follow the parameters; add blocks until a quarter are accepted; choose the refits."""
    if plan.method == "ffbs":
        fixed, is_cold = model._at(state.position), tuning.heat < 1
        archive = tuning.archive.added(fixed, state.trajectory, data, ~is_cold)
        tuning = tuning._replace(archive=archive)
    state, tuning, since = _annealed(state, info, tuning, data, index + 1, num_steps)
    smooth, is_chosen, is_last = Smooth(model, state.position), since == 0, index + 1 == num_steps
    gain = jnp.where(since < 0, 0.5, 2 / (jnp.maximum(since, 0) + 2))

    def followed(mean: jax.Array, value: jax.Array) -> jax.Array:
        return mean + gain * jnp.where(jnp.isfinite(value), value - mean, 0.0)

    step_size = tuning.step_size.updated(info.acceptance_rate, _PARAMETER_ACCEPTANCE, is_last)
    restart = StepSize.start(jnp.clip(step_size.average, 0.05, 1.0))
    tuning = tuning._replace(
        reference=followed(tuning.reference, smooth.vector),
        step_size=select(is_chosen, restart, step_size),
        is_crowded=tuning.is_crowded | info.overflow,
    )
    if plan.method == "gibbs":
        acceptance = tuning.acceptance + info.trajectory_acceptance_rate
        is_due = (index + 1) % _BLOCK_WINDOW == 0
        is_low = is_due & (acceptance < _BLOCK_ACCEPTANCE * _BLOCK_WINDOW)
        blocks = tuning.blocks + is_low * (1 + tuning.blocks // 4)
        tuning = tuning._replace(
            blocks=jnp.where(is_chosen, (blocks + 1) // 2, blocks),
            acceptance=jnp.where(is_due, 0.0, acceptance),
        )
    else:
        held = tuning.held + 0.02 * (info.is_held - tuning.held)
        is_narrow = tuning.is_narrow | ((held > _MOST_HELD) & (since > _SETTLING))
        # The first step after the rounds starts from the best of them, and not from the last.
        movement = tuning.movement.updated(info.refitted)
        movement = select(since > 1, movement, Movement.start(info.refitted[1]))
        refits = jnp.where(is_last, movement.refits(), tuning.refits)
        tuning = tuning._replace(held=held, is_narrow=is_narrow, refits=refits, movement=movement)
    return state, tuning._replace(overflow=tuning.is_crowded | tuning.is_narrow)


def path(
    model: ChainModel, state: SweepState, data: Data, plan: SwitchingPlan, tuning: object
) -> Trajectory:
    """Return the state's trajectory."""
    return state.trajectory


def _annealed(
    state: SweepState,
    info: SweepInfo,
    tuning: SweepTuning,
    data: Data,
    done: Index,
    num_steps: Index,
) -> tuple[SweepState, SweepTuning, jax.Array]:
    """Set the next heat and keep the best round; return too the steps done since the last round."""
    steps = jnp.floor(_ANNEALING_SHARE * num_steps).astype(int)
    rounds = jnp.clip(steps // _ROUND, 1, _MOST_ROUNDS)
    length = jnp.maximum(steps // rounds, 1)
    since, phase = done - rounds * length, done % length / length
    coldness = jnp.where(since < 0, jnp.maximum(1 - phase / 0.7, 0.0), 0.0)
    # Densities with different numbers of jumps cannot be compared, as they carry the unit of time.
    score = info.fit - info.jumps * jnp.log(data.total + 2.0) / 2
    is_better = (since <= 0) & (phase == 0) & ~(score < tuning.score)
    best, score = select(is_better, (state, score), (tuning.best, tuning.score))
    heat = jnp.minimum(_COLD_EVENTS / (data.total + 1.0), 1.0) ** coldness
    return (
        select(since == 0, best, state),
        tuning._replace(heat=heat, best=best, score=score),
        since,
    )


def _renew(
    key: jax.Array,
    model: ChainModel,
    trajectory: Trajectory,
    data: Data,
    plan: SwitchingPlan,
    tuning: SweepTuning,
) -> tuple[Trajectory, Update, jax.Array]:
    """Update the trajectory ``plan.sweeps`` times, each on new candidates."""

    def sweep(old: Trajectory, index: jax.Array) -> tuple[Trajectory, tuple[Update, jax.Array]]:
        first_key, second_key = jax.random.split(jax.random.fold_in(key, index))
        candidates = draw_candidates(first_key, model, old, data, _EXTRA_JUMPS[plan.method])
        if plan.method == "ffbs":
            new, update = draw_trajectory(second_key, model, candidates, plan.band, tuning.heat)
        else:
            new, update = propose_trajectory(
                second_key, model, candidates, tuning.blocks, tuning.heat
            )
        return select(candidates.overflow, old, new), (update, candidates.overflow)

    trajectory, reports = jax.lax.scan(sweep, trajectory, jnp.arange(plan.sweeps))
    (rates, is_held, is_nonfinite), overflow = reports
    return trajectory, Update(rates.mean(), is_held.any(), is_nonfinite.any()), overflow.any()
