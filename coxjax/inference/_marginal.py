"""``method="marginal"``: BlackJAX kernels on the posterior of the parameters alone.

The target is prior × `Model.log_likelihood`, on the unconstrained vector of the free parameters.
A mixture starts as Laplace's approximation at the modes that a search finds, and warm-up refits it
to its draws. A step is made of two invariant parts:

1. A few Metropolis-Hastings moves. Most propose from the mixture whatever the current point; each
   gives an almost independent draw, from any of the modes, for one likelihood and no gradient. The
   others are random walks, which leave a tail that the mixture underweights, and keep the chain
   moving when a Gibbs sweep has shifted the target since warm-up. A family may add its own.
2. One trajectory of Hamiltonian Monte Carlo, if the gradient is cheap and warm-up saw too few of
   those proposals accepted: on curved ridges, against walls of zero density, or in many dimensions.
   In between, a trajectory at every other step reaches the tails that the proposals seldom do.

A plan may name `_extra_moves`: several times as many of part 1, and sweeps of parallel tempering
before it. Warm-up gives them only to a posterior that it finds hard, and then fixes their number.

The draws are as accurate as the likelihood. Its error estimate may cost more than its value, so it
is taken at every `CHECK_INTERVAL`-th draw, and in warm-up at steps 0, 8, 16, 32, 64 and so on.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from blackjax.mcmc.random_walk import RWState, build_rmh

from coxjax.core._coordinates import Coordinates
from coxjax.core._method import Kernel
from coxjax.core._model import Model, Plan
from coxjax.core._priors import Params
from coxjax.core._protocols import HasLeap
from coxjax.data import Data
from coxjax.inference import _ladder
from coxjax.inference._kernels import as_algorithm, one_step
from coxjax.inference._marginal_tuning import TRACED, Budget, MarginalTuning, Trace
from coxjax.inference._proposals import Proposal, walk
from coxjax.inference._trajectory import TrajectoryInfo, follow
from coxjax.inference.importance._modes import Modes
from coxjax.inference.importance._target import Incomputable, Marginal, search
from coxjax.numerics._arrays import Index, select
from coxjax.numerics._random import as_splitmix, uniform

_TARGET = 0.9  # acceptance rate of a trajectory
_FAR = 12.0  # standard deviations; the proposals' heavy tails reach overflow beyond this

_Posterior = Callable[[jax.Array], tuple[jax.Array, jax.Array]]
"""From a vector to its log density, and whether that is -inf for being `Incomputable`."""


class MarginalState(NamedTuple):
    """The free parameters, the steps made since `init`, and the last log density or NaN.

    With tempering, `rungs` holds the unconstrained parameters on all rungs, or NaN at the start.
    """

    position: Params
    steps: jax.Array
    logdensity: jax.Array
    rungs: jax.Array | None = None


class MarginalInfo(NamedTuple):
    """What happened in a step.

    Attributes
    ----------
    acceptance_rate
        The mean over the Metropolis-Hastings moves, or that of the user's kernel.
    has_trajectory, trajectory_acceptance_rate
        Whether there was a Hamiltonian trajectory, and its acceptance rate; 0 if there was none.
    left_support, is_divergent, is_truncated
        Whether that trajectory ended where the density is zero, lost its energy elsewhere, or was
        cut short by the limit on its leapfrog steps.
    logdensity
        The log posterior density of the unconstrained parameters, up to a constant.
    is_nonfinite
        Whether a proposal was rejected for a density of NaN or +inf, other than far in the tails.
    is_incomputable
        Whether one was rejected for a likelihood that could not be computed, under a plan that is
        `Incomputable`; again not far in the tails. It is then not counted as nonfinite.
    other_modes
        The number of modes with real mass that were found, and that the proposals do not cover.
    likelihood_error, overflow
        The `LikelihoodInfo` at the new position; 0 and False on steps that do not check it.
    trace
        The moves, for warm-up.
    """

    acceptance_rate: jax.Array
    has_trajectory: jax.Array
    trajectory_acceptance_rate: jax.Array
    left_support: jax.Array
    is_divergent: jax.Array
    is_truncated: jax.Array
    logdensity: jax.Array
    is_nonfinite: jax.Array
    is_incomputable: jax.Array
    other_modes: jax.Array
    likelihood_error: jax.Array
    overflow: jax.Array
    trace: Trace


class _Move(NamedTuple):
    position: jax.Array
    logdensity: jax.Array
    acceptance_rate: jax.Array
    is_nonfinite: jax.Array
    is_incomputable: jax.Array
    trace: Trace


def state_at(position: Params, tuning: MarginalTuning) -> MarginalState:
    """Return a state whose density is not yet known."""
    rungs = None if tuning.archive is None else jnp.full_like(tuning.archive.draws[0], jnp.nan)
    return MarginalState(position, jnp.zeros((), int), jnp.full((), jnp.nan, float), rungs)


def as_top_level_api(
    model: Model, data: Data, plan: Plan, tuning: MarginalTuning, kernel: Kernel | None = None
) -> SamplingAlgorithm:
    """Bind the sampler to a model, its data, a plan and a tuning; `kernel` replaces both parts."""
    step = functools.partial(_step, model, data, plan, tuning, kernel)
    return as_algorithm(lambda _, position: state_at(position, tuning), step)


def initial(
    key: jax.Array, model: Model, data: Data, plan: Plan
) -> tuple[MarginalState, MarginalTuning]:
    """Start at the weightiest mode found from the model's guess and from points around it."""
    search_key, mixture_key = jax.random.split(as_splitmix(key))
    modes = search(search_key, Marginal(model, data, plan), Budget.of(model, data, plan).components)
    return resumed(mixture_key, model, data, plan, modes)


def resumed(
    key: jax.Array, model: Model, data: Data, plan: Plan, modes: Modes
) -> tuple[MarginalState, MarginalTuning]:
    """Start at the weightiest of some modes that are known already."""
    position = Coordinates.given(model, data).from_vector(modes.positions[0])[0]
    tuning = MarginalTuning.start(key, modes, Budget.of(model, data, plan))
    return state_at(position, tuning), tuning


def adapt(
    key: jax.Array,
    model: Model,
    state: MarginalState,
    info: MarginalInfo,
    tuning: MarginalTuning,
    data: Data,
    plan: Plan,
    index: Index,
    num_steps: Index,
) -> tuple[MarginalState, MarginalTuning]:
    """Tune the step size; now and then, refit the proposal and choose the moves."""
    tuning = tuning._replace(overflow=tuning.overflow | info.overflow)
    if not model.free:
        return state, tuning
    if tuning.archive is not None and state.rungs is not None:
        archive = tuning.archive.extended(state.rungs, index)
        tuning = tuning._replace(archive=select(tuning.sweeps > 0, archive, tuning.archive))
    # Trajectories hit a wall whatever their step size, so that counts only mildly against it.
    rate = jnp.where(info.left_support, _TARGET - 0.2, info.trajectory_acceptance_rate)
    step_size = tuning.step_size.updated(rate, _TARGET, index + 1 == num_steps)
    tuning = tuning._replace(
        step_size=select(info.has_trajectory, step_size, tuning.step_size),
        history=tuning.history.extended(info.trace),
    )
    return state, tuning.advanced(Budget.of(model, data, plan), index, num_steps)


def path(
    model: Model, state: MarginalState, data: Data, plan: Plan, tuning: MarginalTuning
) -> None:
    """Return None: the path is integrated out, and `Model.draw_path` draws it."""


def _step(
    model: Model,
    data: Data,
    plan: Plan,
    tuning: MarginalTuning,
    kernel: Kernel | None,
    key: jax.Array,
    state: MarginalState,
) -> tuple[MarginalState, MarginalInfo]:
    target = Marginal(model, data, plan)
    coordinates, posterior = target.coordinates, _log_posterior(key, target)
    start, no = coordinates.to_vector(state.position), jnp.asarray(False)
    # A state made under another prior may lie outside this one's support.
    is_inside = jnp.isfinite(start).all()
    move = _Move(
        jnp.where(is_inside, start, tuning.mixture.centres[0]),
        jnp.where(tuning.trusts_state & is_inside, state.logdensity, jnp.nan),
        jnp.zeros(()),
        no,
        no,
        Trace.empty(TRACED, start.size),
    )
    first_key, second_key, third_key = jax.random.split(as_splitmix(key), 3)
    is_due, hmc, rungs = no, TrajectoryInfo.none(), state.rungs
    if rungs is not None and tuning.archive is not None:
        rungs = jnp.where(jnp.isnan(rungs), move.position[None], rungs).at[0].set(move.position)

        def parts(vector: jax.Array) -> jax.Array:
            log_prior = coordinates.from_vector(vector)[1]
            return jnp.stack([log_prior, posterior(vector)[0] - log_prior])

        rungs, value = _ladder.sweep(third_key, parts, rungs, tuning.archive, tuning.sweeps)
        value = jnp.where(tuning.sweeps > 0, value, move.logdensity)
        move = move._replace(position=rungs[0], logdensity=value)
    if coordinates.size == 0:
        move = move._replace(logdensity=posterior(start)[0], acceptance_rate=jnp.ones(()))
    elif kernel is not None:
        move, hmc = _users_move(key, move, posterior, tuning, kernel)
    else:
        leap = functools.partial(_leap, model, coordinates) if isinstance(model, HasLeap) else None
        move = _metropolis_moves(first_key, move, posterior, tuning, leap)
        if Budget.of(model, data, plan).has_cheap_gradient:
            is_due = (tuning.interval > 0) & (state.steps % jnp.maximum(tuning.interval, 1) == 0)
            move, hmc = _trajectory(second_key, move, posterior, tuning, is_due)
    moved, has_moved = coordinates.from_vector(move.position)[0], jnp.any(move.position != start)
    position = {name: jnp.where(has_moved, moved[name], state.position[name]) for name in moved}
    is_early = (state.steps >= 8) & (state.steps & (state.steps - 1) == 0) & (tuning.moves > 0)
    # A flattened density reaches points that the draws will not.
    is_early &= move.logdensity > tuning.modes.values[0] - start.size - 2
    check = target.info_when(jnp.where(tuning.is_warming, ~is_early, state.steps), move.position)
    return MarginalState(position, state.steps + 1, move.logdensity, rungs), MarginalInfo(
        move.acceptance_rate,
        is_due,
        hmc.acceptance_rate,
        hmc.proposed == -jnp.inf,
        hmc.is_divergent,
        hmc.is_truncated,
        move.logdensity,
        move.is_nonfinite | jnp.isnan(hmc.proposed),
        move.is_incomputable,
        tuning.uncovered if kernel is None else tuning.modes.others,
        *check,
        move.trace,
    )


def _log_posterior(key: jax.Array, target: Marginal) -> _Posterior:
    @jax.jit  # Traced once, however often it is called.
    def posterior(vector: jax.Array) -> tuple[jax.Array, jax.Array]:
        value = target.weigh(key, vector, 0).logdensity
        is_lost = jnp.isnan(value) & isinstance(target.plan, Incomputable)
        return jnp.where(is_lost, -jnp.inf, value), is_lost

    return posterior


def _leap(model: Model, coordinates: Coordinates, key: jax.Array, current: jax.Array) -> Proposal:
    """Make the family's own proposal, which acts on the parameters and not on their vector."""

    def log_jacobian(vector: jax.Array) -> tuple[Params, jax.Array]:
        params, log_prior = coordinates.from_vector(vector)
        return params, log_prior - model.log_prior(params)

    params, here = log_jacobian(current)
    params, log_ratio = cast(HasLeap, model)._leap(key, params)
    position = coordinates.to_vector(params)
    proposal = Proposal(position, log_jacobian(position)[1], here + log_ratio)
    is_inside = jnp.isfinite(position).all() & jnp.isfinite(proposal.log_forward)
    return select(is_inside, proposal, Proposal(current, here, here))


def _metropolis_moves(
    key: jax.Array,
    start: _Move,
    posterior: _Posterior,
    tuning: MarginalTuning,
    leap: Callable[[jax.Array, jax.Array], Proposal] | None,
) -> _Move:
    """Make the moves. Turn 0 evaluates a start of unknown density, with the loop's one copy."""
    mixture, moves = tuning.mixture, tuning.moves
    traced = jnp.minimum(moves, TRACED)

    def advance(turn: jax.Array, move: _Move) -> _Move:
        kind_key, draw_key, accept_key = jax.random.split(jax.random.fold_in(key, turn), 3)
        kind, is_move = uniform(kind_key, ()) / tuning.walk_share, turn > 0
        proposers = [
            lambda: tuning.surrogate.propose(draw_key, mixture, move.position, tuning.repulsion),
            lambda: walk(draw_key, mixture, move.position),
        ]
        is_walk = kind < (1.0 if leap is None else 1.3)
        if leap is not None:
            proposers.append(lambda: leap(draw_key, move.position))
        proposal = jax.lax.switch(is_walk * (1 + (kind < 1.0)), proposers)
        proposal = select(is_move, proposal, Proposal(move.position, jnp.zeros(()), jnp.zeros(())))
        value, is_incomputable = posterior(proposal.position)
        state, info = build_rmh()(
            accept_key,
            RWState(move.position, tuning.power * move.logdensity),
            lambda _: tuning.power * value,
            lambda *_: proposal.position,
            # BlackJAX asks for the density of its second argument.
            lambda _, to: jnp.where(
                jnp.all(to.position == proposal.position),
                proposal.log_forward,
                proposal.log_backward,
            ),
        )
        reached = jnp.where(info.is_accepted, value, move.logdensity)
        row = jnp.stack([jnp.append(proposal.position, value), jnp.append(state.position, reached)])
        rate = jnp.stack([info.acceptance_rate, 1.0]) * (is_move & ~is_walk)
        distance = jnp.linalg.norm(mixture.inverses[0] @ (proposal.position - mixture.centres[0]))
        slot = jnp.maximum(turn - 1, 0) * traced // jnp.maximum(moves, 1)
        return _Move(
            state.position,
            reached,
            move.acceptance_rate + jnp.where(is_move, info.acceptance_rate / moves, 0.0),
            move.is_nonfinite | (jnp.isnan(value) & (distance < _FAR)),
            move.is_incomputable | (is_incomputable & (distance < _FAR)),
            Trace(move.trace.rows.at[slot].set(row), traced, move.trace.acceptance + rate),
        )

    is_known = ~jnp.isnan(start.logdensity)
    start = start._replace(logdensity=jnp.where(is_known, start.logdensity, -jnp.inf))
    return jax.lax.fori_loop(is_known.astype(int), moves + 1, advance, start)


def _trajectory(
    key: jax.Array, move: _Move, posterior: _Posterior, tuning: MarginalTuning, is_due: jax.Array
) -> tuple[_Move, TrajectoryInfo]:
    def placed(white: jax.Array) -> jax.Array:
        return move.position + tuning.mixture.factors[0] @ white

    def density(white: jax.Array) -> jax.Array:
        return tuning.power * posterior(placed(white))[0]

    origin, step_size = jnp.zeros(move.position.size), tuning.step_size.value
    end, hmc = follow(key, origin, density, step_size, is_due)
    logdensity = jnp.where(is_due, end.logdensity / tuning.power, move.logdensity)
    return move._replace(position=placed(end.position), logdensity=logdensity), hmc


def _users_move(
    key: jax.Array, move: _Move, posterior: _Posterior, tuning: MarginalTuning, kernel: Kernel
) -> tuple[_Move, TrajectoryInfo]:
    """Step the user's kernel, on a vector whitened by the posterior's mean and covariance."""
    centre, factor = tuning.mixture.centres[0], tuning.mixture.factors[0]
    white = tuning.mixture.whitened(move.position[None])[0, 0]

    def density(white: jax.Array) -> jax.Array:
        return posterior(centre + factor @ white)[0]

    state, info, rate = one_step(key, kernel(density, white.size), white)
    value = state.logdensity if hasattr(state, "logdensity") else density(state.position)
    stays = jnp.isnan(value) | jnp.all(state.position == white)
    position = jnp.where(stays, move.position, centre + factor @ state.position)
    is_nonfinite = jnp.isnan(value) | jnp.isnan(getattr(info, "energy", 0.0))
    rows = move.trace.rows.at[0].set(jnp.append(position, value)[None])
    trace = Trace(rows, jnp.ones((), int), jnp.zeros(2))
    is_divergent = jnp.asarray(getattr(info, "is_divergent", False))
    move = _Move(position, value, rate, is_nonfinite, move.is_incomputable, trace)
    return move, TrajectoryInfo.none()._replace(is_divergent=is_divergent)
