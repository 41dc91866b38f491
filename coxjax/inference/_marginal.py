"""``method="marginal"``: BlackJAX kernels on the posterior of the parameters alone.

The target is prior × `Model.log_likelihood`, on the unconstrained vector x of the free parameters,
whitened as z = L⁻¹(x - m). The centre m and the factor L start as Laplace's approximation at the
best of a few modes, and warm-up refits them to its draws. A step is made of two invariant parts:

1. A few Metropolis-Hastings moves. Most propose z whatever the current z, from a Student t that
   `_proposals` bends toward the posterior; each gives an almost independent draw for one likelihood
   and no gradient. The others are random-walk moves, which leave a tail that the t underweights,
   and keep the chain moving when a Gibbs sweep has shifted the target since warm-up.
2. One trajectory of Hamiltonian Monte Carlo of random length, if warm-up saw too few of those
   proposals accepted: on curved ridges, against walls of zero density, or in many dimensions. In
   between, a trajectory at every other step reaches the tails that the proposals seldom do.

The draws are as accurate as the likelihood. Its error estimate may cost more than its value, so it
is taken at every `CHECK_INTERVAL`-th draw.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
from blackjax.mcmc.hmc import HMCState
from blackjax.mcmc.random_walk import RWState, build_rmh

from coxjax.core._coordinates import Coordinates
from coxjax.core._method import Kernel
from coxjax.core._model import LikelihoodInfo, Model
from coxjax.core._priors import Params
from coxjax.inference._adaptation import Moments, StepSize, is_window_end
from coxjax.inference._kernels import one_step
from coxjax.inference._proposals import Proposal, Surrogate
from coxjax.numerics._arrays import select
from coxjax.numerics._optimise import Density, climb, typical_scale
from coxjax.numerics._random import as_splitmix, normal, to_normal, uniform

CHECK_INTERVAL = 32

_STARTS = 3
_HISTORY = 256
_WALK_SHARE = 0.07
_REPULSION = 0.6
_MOST_MOVES = 8
_TRAJECTORY = 2.0  # mean length, in posterior standard deviations
_MOST_LEAPS = 48
_CAUTIOUS = 0.25  # share of trajectories in short leaps, which can enter and leave a stiff tail
_TARGET = 0.9  # acceptance rate of a trajectory


class MarginalState(NamedTuple):
    """The free parameters, and the number of steps made since `init`."""

    position: Params
    steps: jax.Array


class MarginalInfo(NamedTuple):
    """What happened in a step.

    Attributes
    ----------
    acceptance_rate
        The mean over the Metropolis-Hastings moves, or that of the user's kernel.
    has_trajectory, trajectory_acceptance_rate
        Whether there was a Hamiltonian trajectory, and its acceptance rate; 0 if there was none.
    left_support
        Whether that trajectory ended where the density is zero.
    logdensity
        The log posterior density of the unconstrained parameters, up to a constant.
    is_nonfinite
        Whether a proposal was rejected for a density of NaN or +inf.
    likelihood_error, overflow
        The `LikelihoodInfo` at the new position; 0 and False on steps that do not check it.
    """

    acceptance_rate: jax.Array
    has_trajectory: jax.Array
    trajectory_acceptance_rate: jax.Array
    left_support: jax.Array
    logdensity: jax.Array
    is_nonfinite: jax.Array
    likelihood_error: jax.Array
    overflow: jax.Array


class MarginalTuning(NamedTuple):
    """What warm-up learns.

    Attributes
    ----------
    centre, factor : (d,), (d, d)
        The posterior's mean, and the lower Cholesky factor of its covariance, unconstrained.
    surrogate, repulsion
        The fitted log ratio of the posterior to the Student t, and how antithetic proposals are.
    moves
        The number of Metropolis-Hastings moves in a step.
    interval, step_size
        A Hamiltonian trajectory follows them once in `interval` steps, or never if that is 0.
    moments, acceptance : Moments, (2,)
        The draws so far; the sum and the number of this window's acceptance rates.
    history : (256, d + 1)
        The latest draws, each followed by its log density.
    overflow
        Whether the likelihood ran out of capacity at any draw.
    """

    centre: jax.Array
    factor: jax.Array
    surrogate: Surrogate
    repulsion: jax.Array
    moves: jax.Array
    interval: jax.Array
    step_size: StepSize
    moments: Moments
    acceptance: jax.Array
    history: jax.Array
    overflow: jax.Array


class _Move(NamedTuple):
    position: jax.Array
    logdensity: jax.Array
    acceptance_rate: jax.Array
    is_nonfinite: jax.Array


def init(position: Params, rng_key: jax.Array | None = None) -> MarginalState:
    """Return the state at these values of the free parameters."""
    position = {name: jnp.asarray(value, dtype=jnp.float64) for name, value in position.items()}
    return MarginalState(position, jnp.zeros((), int))


def build_kernel(kernel: Kernel | None = None) -> Callable[..., tuple[MarginalState, MarginalInfo]]:
    """Return ``step(key, state, model, data, plan, tuning)``; `kernel` replaces both its parts."""

    def step(
        key: jax.Array, state: MarginalState, model: Model, data: Any, plan: Any, tuning: Any
    ) -> tuple[MarginalState, MarginalInfo]:
        coordinates = Coordinates(model)
        posterior = _log_posterior(model, data, plan)

        def density(white: jax.Array) -> jax.Array:
            return posterior(tuning.centre + tuning.factor @ white)

        start = _whitened(coordinates.to_vector(state.position)[None], *tuning[:2])[0]
        # A state made under another prior may lie outside this one's support.
        white = jnp.where(jnp.isfinite(start).all(), start, 0.0)
        first_key, second_key = jax.random.split(as_splitmix(key))
        is_due, trajectory_rate, left_support = (
            jnp.asarray(False),
            jnp.zeros(()),
            jnp.asarray(False),
        )
        if coordinates.size == 0:
            move = _Move(white, density(white), jnp.ones(()), jnp.asarray(False))
        elif kernel is not None:
            move = _users_move(key, white, density, kernel)
        else:
            move = _metropolis_moves(first_key, white, density, tuning)
            is_due = (tuning.interval > 0) & (state.steps % jnp.maximum(tuning.interval, 1) == 0)
            end, left_support = _trajectory(second_key, move, density, tuning.step_size, is_due)
            trajectory_rate = end.acceptance_rate
            move = end._replace(acceptance_rate=move.acceptance_rate)
        moved, _ = coordinates.from_vector(tuning.centre + tuning.factor @ move.position)
        has_moved = jnp.any(move.position != start)
        position = {name: jnp.where(has_moved, moved[name], state.position[name]) for name in moved}
        check = _check(model, position, data, plan, state.steps % CHECK_INTERVAL == 0)
        return MarginalState(position, state.steps + 1), MarginalInfo(
            move.acceptance_rate,
            is_due,
            trajectory_rate,
            left_support,
            move.logdensity,
            move.is_nonfinite,
            *check,
        )

    return step


def as_top_level_api(
    model: Model, data: Any, plan: Any, tuning: MarginalTuning, kernel: Kernel | None = None
) -> blackjax.base.SamplingAlgorithm:
    """Bind the sampler to a model, its data, a plan and a tuning."""
    advance = build_kernel(kernel)

    def step(rng_key: jax.Array, state: MarginalState) -> tuple[MarginalState, MarginalInfo]:
        return advance(rng_key, state, model, data, plan, tuning)

    return blackjax.base.SamplingAlgorithm(init, step)


def initial(
    key: jax.Array, model: Model, data: Any, plan: Any
) -> tuple[MarginalState, MarginalTuning]:
    """Start at the best mode found from the model's guess and from points around it."""
    coordinates = Coordinates(model)
    size = coordinates.size
    centre, factor = coordinates.to_vector(model._guess(data)), jnp.eye(size)
    if size:
        posterior, guess = _log_posterior(model, data, plan), centre
        scale = typical_scale(lambda vector: coordinates.from_vector(vector)[1], guess)
        peaks = jax.lax.map(
            lambda start: climb(lambda u: posterior(guess + scale * u), start, 1e-3, 300),
            (0.5 * normal(key, (_STARTS, size))).at[0].set(0.0),
        )
        # The guess wins ties, so that chains agree on the labels of exchangeable parts.
        best = jnp.argmax(peaks.value.at[0].add(0.5))
        values, vectors = jnp.linalg.eigh(peaks.curvature[best])
        # Where the mode is flat or on a wall, the prior's scale stands in.
        root = vectors * (jnp.maximum(jnp.abs(values), 0.5) ** -0.5)[None, :]
        centre = guess + scale * peaks.position[best]
        factor = scale[:, None] * _cholesky(root @ root.T, factor)
    tuning = MarginalTuning(
        centre,
        factor,
        Surrogate.flat(size),
        jnp.zeros(()),
        jnp.full((), 4, int),
        jnp.ones((), int),
        StepSize.start(0.5),
        Moments.start(size),
        jnp.zeros(2),
        jnp.full((_HISTORY, size + 1), jnp.nan, float),
        jnp.asarray(False),
    )
    return init(coordinates.from_vector(centre)[0]), tuning


def adapt(
    key: jax.Array,
    model: Model,
    state: MarginalState,
    info: MarginalInfo,
    tuning: MarginalTuning,
    data: Any,
    plan: Any,
    index: Any,
    num_steps: Any,
) -> tuple[MarginalState, MarginalTuning]:
    """Tune the step size; at the end of a window, refit the proposal and choose the moves."""
    vector = Coordinates(model).to_vector(state.position)
    is_last = index + 1 == num_steps
    # Trajectories hit a wall whatever their step size, so that counts only mildly against it.
    rate = jnp.where(info.left_support, _TARGET - 0.2, info.trajectory_acceptance_rate)
    step_size = tuning.step_size.updated(rate, _TARGET, is_last)
    tuning = tuning._replace(
        step_size=select(info.has_trajectory, step_size, tuning.step_size),
        moments=tuning.moments.updated(vector),
        acceptance=tuning.acceptance + jnp.stack([info.acceptance_rate, 1.0]),
        history=tuning.history.at[index % _HISTORY].set(jnp.append(vector, info.logdensity)),
        overflow=tuning.overflow | info.overflow,
    )
    acceptance = tuning.acceptance[0] / tuning.acceptance[1]

    def refitted() -> MarginalTuning:
        # A proposal that does well is given up only for many draws.
        moments = tuning.moments
        weight: Any = 2.0 + 8 * vector.size * acceptance**2
        covariance = moments.covariance(tuning.factor @ tuning.factor.T, weight)
        share = moments.number / (moments.number + weight)
        centre = tuning.centre + share * (moments.mean - tuning.centre)
        factor = _cholesky(covariance, tuning.factor)
        white = _whitened(tuning.history[:, :-1], centre, factor)
        return tuning._replace(
            centre=centre,
            factor=factor,
            surrogate=Surrogate.fitted(white, tuning.history[:, -1]),
            moves=_moves_for(acceptance),
            interval=_interval_for(acceptance),
            step_size=StepSize.start(tuning.step_size.average),
            moments=select(index < 0.2 * num_steps, Moments.start(vector.size), moments),
            acceptance=jnp.zeros(2),
        )

    settled = tuning._replace(moves=_moves_for(acceptance), interval=_interval_for(acceptance))
    # Two antithetic moves in a step would undo each other.
    settled = settled._replace(repulsion=_REPULSION * (settled.moves == 1).astype(float))
    return state, jax.lax.cond(
        is_window_end(index, num_steps), refitted, lambda: select(is_last, settled, tuning)
    )


def path(model: Model, state: MarginalState, data: Any, plan: Any, tuning: Any) -> None:
    """Return None: the path is integrated out, and `Model.draw_path` draws it."""


def _log_posterior(model: Model, data: Any, plan: Any) -> Density:
    coordinates = Coordinates(model)

    @jax.jit  # Traced once, however often it is called.
    def posterior(vector: jax.Array) -> jax.Array:
        params, log_prior = coordinates.from_vector(vector)
        value = log_prior + model.log_likelihood(params, data, plan)
        value = jnp.where(value == jnp.inf, jnp.nan, value)
        return jnp.where(log_prior == -jnp.inf, -jnp.inf, value)

    return posterior


def _metropolis_moves(
    key: jax.Array, white: jax.Array, density: Density, tuning: MarginalTuning
) -> _Move:
    """Make the moves. Turn 0 only evaluates the start, with the loop's one copy of `density`."""
    size, moves = white.size, tuning.moves

    def advance(turn: jax.Array, move: _Move) -> _Move:
        walk_key, draw_key, accept_key = jax.random.split(jax.random.fold_in(key, turn), 3)
        uniforms = uniform(walk_key, (size + 1,))
        walk = jnp.where(turn == 0, 0.0, 2.0 / size**0.5 * to_normal(uniforms[1:]))
        proposal = select(
            (turn == 0) | (uniforms[0] < _WALK_SHARE),
            Proposal(move.position + walk, jnp.zeros(()), jnp.zeros(())),
            tuning.surrogate.propose(draw_key, move.position, tuning.repulsion),
        )
        value = density(proposal.position)
        state, info = build_rmh()(
            accept_key,
            RWState(move.position, move.logdensity),
            lambda _: value,
            lambda *_: proposal.position,
            # BlackJAX asks for the density of its second argument.
            lambda _, to: jnp.where(
                jnp.all(to.position == proposal.position),
                proposal.log_forward,
                proposal.log_backward,
            ),
        )
        return _Move(
            state.position,
            state.logdensity,
            move.acceptance_rate + jnp.where(turn == 0, 0.0, info.acceptance_rate / moves),
            move.is_nonfinite | jnp.isnan(value),
        )

    unknown = _Move(white, jnp.full((), -jnp.inf, float), jnp.zeros(()), jnp.asarray(False))
    return jax.lax.fori_loop(0, moves + 1, advance, unknown)


def _trajectory(
    key: jax.Array, move: _Move, density: Density, tuned: StepSize, is_due: jax.Array
) -> tuple[_Move, jax.Array]:
    """Follow a trajectory if one is due; say too whether it left the support.

    Turn 0 is a leap of length zero, which evaluates the start with the loop's one gradient.
    """
    size = move.position.size

    def advance(turn: jax.Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        jitter_key, step_key = jax.random.split(key)
        jitter = uniform(jitter_key, (3,))
        step_size = jnp.minimum(tuned.value, 1.5) * (0.6 + 0.6 * jitter[0])
        step_size *= jnp.where(jitter[2] < _CAUTIOUS, 0.3, 1.0)
        leaps = jnp.minimum(_TRAJECTORY / step_size, _MOST_LEAPS) * (0.5 + jitter[1])
        # Under vmap a chain that is done runs on beside the others, so it must ask for no leaps.
        leaps = jnp.where(turn == 0, 1, jnp.ceil(leaps).astype(int)) * is_due
        state, info = blackjax.hmc.build_kernel()(
            step_key,
            carry[0],
            lambda white: density(_with_finite_gradient(white)),
            turn * step_size,
            jnp.ones(size),
            leaps,
        )
        return state, info.acceptance_rate, info.proposal.logdensity

    unknown = HMCState(move.position, jnp.full((), -jnp.inf, float), jnp.zeros(size))
    state, rate, proposed = jax.lax.fori_loop(
        0, 2 * is_due, advance, (unknown, jnp.zeros(()), jnp.zeros(()))
    )
    logdensity = jnp.where(is_due, state.logdensity, move.logdensity)
    end = _Move(state.position, logdensity, rate, move.is_nonfinite | jnp.isnan(proposed))
    return end, proposed == -jnp.inf


def _users_move(key: jax.Array, white: jax.Array, density: Density, kernel: Kernel) -> _Move:
    state, info, rate = one_step(key, kernel(density, white.size), white)
    value = state.logdensity if hasattr(state, "logdensity") else density(state.position)
    is_nonfinite = jnp.isnan(value) | jnp.isnan(getattr(info, "energy", 0.0))
    return _Move(jnp.where(jnp.isnan(value), white, state.position), value, rate, is_nonfinite)


def _check(model: Model, params: Params, data: Any, plan: Any, is_due: jax.Array) -> LikelihoodInfo:
    """Return the likelihood's info if it is due. Unlike a branch, a loop is skipped under vmap."""
    unchecked = LikelihoodInfo(jnp.zeros(()), jnp.asarray(False))
    if not model._has("_log_likelihood_with_info"):
        return unchecked

    def checked(turn: jax.Array, _: LikelihoodInfo) -> LikelihoodInfo:
        # The barrier keeps the compiler from hoisting the work out of the loop.
        held, held_data, turn = jax.lax.optimization_barrier((params, data, turn))
        info = model.log_likelihood_with_info(held, held_data, plan)[1]
        return LikelihoodInfo(jnp.asarray(info.error, float), jnp.asarray(info.overflow, bool))

    return jax.lax.fori_loop(0, is_due.astype(int), checked, unchecked)


@jax.custom_vjp
def _with_finite_gradient(vector: jax.Array) -> jax.Array:
    """Let a trajectory coast where there is no gradient; any fixed force field is valid."""
    return vector


_with_finite_gradient.defvjp(
    lambda vector: (vector, None), lambda _, slope: (jnp.where(jnp.isfinite(slope), slope, 0.0),)
)


def _moves_for(acceptance: jax.Array) -> jax.Array:
    """Return the number of moves that leaves at most one step in six where it was."""
    moves = jnp.log(1 / 6) / jnp.log1p(-jnp.clip(acceptance, 0.01, 0.99))
    return jnp.clip(jnp.ceil(moves), 1, _MOST_MOVES).astype(int)


def _interval_for(acceptance: jax.Array) -> jax.Array:
    return jnp.where(acceptance < 0.55, 1, jnp.where(acceptance < 0.78, 2, 0)).astype(int)


def _whitened(rows: jax.Array, centre: jax.Array, factor: jax.Array) -> jax.Array:
    return jax.scipy.linalg.solve_triangular(factor, (rows - centre[None]).T, lower=True).T


def _cholesky(covariance: jax.Array, fallback: jax.Array) -> jax.Array:
    factor = jnp.linalg.cholesky(covariance + 1e-12 * jnp.diag(jnp.diag(covariance)))
    return jnp.where(jnp.isfinite(factor).all(), factor, fallback)
