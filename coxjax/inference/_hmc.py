"""A self-tuning BlackJAX HMC move on a few parameters and many whitened latent values.

The latent values keep unit mass. The parameters' inverse mass matrix is the geometric mean of
their covariance and the inverse covariance of their gradient: the first is how far they must
travel, the second how stiff they are. The trajectory is over a third of a period of the
slowest direction, and the step size is jittered, now and then by much, so that a chain does not
stick where the target is stiff.

Kicks are capped, which turns many an explosion into a plain rejection. So that this hides nothing,
a trajectory counts as divergent if any kick would have passed BlackJAX's threshold uncapped. Capped
kicks are far more frequent, and warm-up shortens the steps until even those are rare.
"""

from collections.abc import Callable
from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp
from blackjax.mcmc.hmc import HMCInfo, HMCState
from blackjax.mcmc.integrators import IntegratorState

from coxjax.core._method import Kernel
from coxjax.inference._adaptation import Moments, StepSize, is_window_end
from coxjax.inference._kernels import one_step
from coxjax.numerics import _random
from coxjax.numerics._arrays import Index, Numeric
from coxjax.numerics._matrices import eigh

_ACCEPTANCE = 0.85
_LENGTH = 2.4
_JITTER = 0.35
_CAUTIOUS = 0.08
_HARDEST_KICK = 2.0
_DIVERGENT_KICK = (1000 / 2) ** 0.5  # Two such half kicks add 1,000 to the energy.
_SHRINK, _RECOVERY = 0.8, 1.002  # Of the longest step in warm-up: after a capped kick, or none.
_SETTLING = 0.3  # The share of warm-up whose kicks say little.
_STEPS = 5, 64


class Tuning(NamedTuple):
    """The parameters are ``centre + scale @ v``, and HMC moves v. The moments are those of v."""

    step_size: StepSize
    longest_step: jax.Array
    length: jax.Array
    centre: jax.Array
    scale: jax.Array
    inverse: jax.Array
    draws: Moments
    gradients: Moments

    @property
    def step(self) -> jax.Array:
        """The step size that the acceptance rate asks for, as far as the kicks allow."""
        return jnp.minimum(self.step_size.value, self.longest_step)

    def cautious(self) -> "Tuning":
        """Return this tuning with steps half as long."""
        return self._replace(longest_step=self.step / 2)


class Move(NamedTuple):
    """Where a move ended, the gradient in v there (for `adapt`), and what happened.

    `adaptation_rate`, which `adapt` wants, is the acceptance rate, or -1 if a kick was
    capped. `is_truncated` says that the limit on steps cut the trajectory short.
    """

    vector: jax.Array
    latent: jax.Array
    gradient: jax.Array
    logdensity: jax.Array
    acceptance_rate: jax.Array
    is_divergent: jax.Array
    is_nonfinite: jax.Array
    is_truncated: jax.Array
    adaptation_rate: jax.Array


def start(vector: jax.Array, scale: Numeric = 0.3) -> Tuning:
    """Return the tuning to begin with, for parameters near `vector` with spread `scale`."""
    scale = jnp.broadcast_to(jnp.asarray(scale, dtype=jnp.float64), vector.shape)
    empty = Moments.start(vector.size)
    length = jnp.asarray(_LENGTH, dtype=jnp.float64)
    return Tuning(
        StepSize.start(0.15),
        length / _STEPS[0],
        length,
        vector,
        jnp.diag(scale),
        jnp.diag(1 / scale),
        empty,
        empty,
    )


def _rotation(
    logdensity_fn: Callable[[jax.Array], jax.Array], _: object
) -> Callable[[IntegratorState, jax.Array], IntegratorState]:
    """Return an integrator, for unit mass, that is exact on a standard normal target.

    It rotates position and momentum, between two half kicks from the rest of the gradient. Like
    the leapfrog it is reversible and keeps volume (Shahbaba, Lan, Johnson and Neal 2014).

    That holds for any kick that depends on the position alone, so kicks are capped: a step into a
    steep wall is then rejected, where it would have exploded. Beside the gradient, which BlackJAX
    passes on unread, rides the hardest kick so far.
    """

    def leap(state: IntegratorState, step_size: jax.Array) -> IntegratorState:
        def capped(kick: jax.Array) -> jax.Array:
            return jnp.clip(kick, -_HARDEST_KICK, _HARDEST_KICK)

        cos, sin = jnp.cos(step_size), jnp.sin(step_size)
        gradient, hardest = state.logdensity_grad
        momentum = state.momentum + capped(step_size / 2 * (gradient + state.position))
        position = cos * state.position + sin * momentum
        logdensity, gradient = jax.value_and_grad(logdensity_fn)(position)
        kick = step_size / 2 * (gradient + position)
        momentum = cos * momentum - sin * state.position + capped(kick)
        hardest = jnp.maximum(hardest, jnp.abs(kick))
        return IntegratorState(position, momentum, logdensity, (gradient, hardest))

    return leap


def _hmc_step(
    key: jax.Array,
    logdensity_fn: Callable[[jax.Array], jax.Array],
    flat: jax.Array,
    tuning: Tuning,
    fewest: int,
) -> tuple[HMCState, HMCInfo, jax.Array]:
    """Follow one trajectory; return its hardest kick too."""
    jitter_key, move_key = jax.random.split(key)
    steps = jnp.ceil(tuning.length / tuning.step).clip(fewest, _STEPS[1]).astype(int)
    jitter, caution = _random.uniform(jitter_key, (2,))
    step_size = jnp.minimum(tuning.step, tuning.length / steps)
    step_size *= (1 + _JITTER * (2 * jitter - 1)) * jnp.where(caution < _CAUTIOUS, 0.3, 1.0)
    kernel, mass = blackjax.hmc.build_kernel(_rotation), jnp.ones(flat.size)

    # The first turn takes one step of size 0 from a state of density 0, and so does what `init`
    # would. That way the gradient is compiled once and not twice.
    def turn(state: HMCState, is_real: jax.Array) -> tuple[HMCState, tuple[HMCInfo, jax.Array]]:
        settings = is_real * step_size, mass, jnp.where(is_real, steps, 1)
        state, info = kernel(move_key, state, logdensity_fn, *settings)
        hardest = info.proposal.logdensity_grad[1].max()
        return state, (info._replace(momentum=None, proposal=None), hardest)

    blank = HMCState(flat, jnp.float64(-jnp.inf), (jnp.zeros_like(flat),) * 2)
    state, reports = jax.lax.scan(turn, blank, jnp.array([False, True]))
    info, hardest = jax.tree.map(lambda both: both[1], reports)
    return state._replace(logdensity_grad=state.logdensity_grad[0]), info, hardest


def move(
    key: jax.Array,
    logdensity_fn: Callable[[jax.Array, jax.Array], jax.Array],
    vector: jax.Array,
    latent: jax.Array,
    tuning: Tuning,
    kernel: Kernel | None = None,
    fewest: int = _STEPS[0],
) -> Move:
    """Make one move on ``logdensity_fn(vector, latent)``, with HMC or with the user's `kernel`.

    A trajectory has at least `fewest` steps, however long warm-up lets them be.
    """
    size = vector.size

    def split(flat: jax.Array) -> tuple[jax.Array, jax.Array]:
        return tuning.centre + (tuning.scale * flat[None, :size]).sum(axis=1), flat[size:]

    def flat_logdensity(flat: jax.Array) -> jax.Array:
        return logdensity_fn(*split(flat))

    flat = jnp.concatenate([tuning.inverse @ (vector - tuning.centre), latent])
    if kernel is None:
        state, info, hardest = _hmc_step(
            _random.as_splitmix(key), flat_logdensity, flat, tuning, fewest
        )
        rate = info.acceptance_rate
    else:
        state, info, rate = one_step(key, kernel(flat_logdensity, flat.size), flat)
        hardest = jnp.zeros(())
    is_nonfinite = jnp.isnan(getattr(info, "energy", state.logdensity))
    is_truncated = (tuning.length > _STEPS[1] * tuning.step) & (kernel is None)
    return Move(
        *split(state.position),
        gradient=getattr(state, "logdensity_grad", jnp.zeros(size))[:size],
        logdensity=state.logdensity,
        acceptance_rate=rate,
        is_divergent=(hardest > _DIVERGENT_KICK) | getattr(info, "is_divergent", False),
        is_nonfinite=is_nonfinite,
        is_truncated=is_truncated,
        adaptation_rate=jnp.where(hardest > _HARDEST_KICK, -1.0, rate),
    )


def adapt(
    tuning: Tuning,
    vector: jax.Array,
    gradient: jax.Array,
    adaptation_rate: jax.Array,
    index: Index,
    num_steps: Index,
) -> Tuning:
    """Learn from the move of warm-up step `index`."""
    is_capped, shortest = adaptation_rate < 0, tuning.length / (_STEPS[1] / 2)
    longest = jnp.where(is_capped, _SHRINK * tuning.step, _RECOVERY * tuning.longest_step)
    longest = jnp.where(index < _SETTLING * num_steps, tuning.length / _STEPS[0], longest)
    rate = jnp.maximum(adaptation_rate, 0.0)
    tuning = tuning._replace(
        step_size=tuning.step_size.updated(rate, _ACCEPTANCE, index + 1 == num_steps),
        longest_step=jnp.maximum(longest, shortest),
        draws=tuning.draws.updated(tuning.inverse @ (vector - tuning.centre)),
        gradients=tuning.gradients.updated(jnp.nan_to_num(gradient, posinf=0.0, neginf=0.0)),
    )
    return jax.lax.cond(is_window_end(index, num_steps), _rescaled, lambda same: same, tuning)


def _roots(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return a covariance's square root, and the inverse of that."""
    values, vectors = eigh(matrix)
    roots = jnp.sqrt(jnp.maximum(values, 1e-14 * values[-1]))[None, :]
    return (vectors * roots) @ vectors.T, (vectors / roots) @ vectors.T


def _rescaled(tuning: Tuning) -> Tuning:
    tuning = tuning._replace(step_size=StepSize.start(jnp.minimum(tuning.step_size.average, 1.0)))
    size = tuning.centre.size
    if size == 0:
        return tuning
    draws = tuning.draws.covariance(jnp.eye(size))
    root, inverse_root = _roots(tuning.gradients.covariance(jnp.eye(size)))
    change, inverse_change = _roots(_roots(root @ draws @ root)[0])
    return tuning._replace(
        length=_LENGTH * jnp.clip(jnp.diag(change).max(), 1.0, 2.25),
        centre=tuning.centre + tuning.scale @ tuning.draws.mean,
        scale=tuning.scale @ inverse_root @ change,
        inverse=inverse_change @ root @ tuning.inverse,
        draws=Moments.start(size),
        gradients=Moments.start(size),
    )
