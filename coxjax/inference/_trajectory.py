"""One trajectory of Hamiltonian Monte Carlo, of random length, for the marginal sampler."""

from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp
from blackjax.mcmc.hmc import HMCState

from coxjax.numerics._optimise import Density
from coxjax.numerics._random import uniform

LONGEST_LEAP = 1.5

_LENGTH = 2.0  # on average, in posterior standard deviations
_MOST_LEAPS = 96
_CAUTIOUS = 0.25  # share of trajectories in short leaps, which can enter and leave a stiff tail


class TrajectoryInfo(NamedTuple):
    """How a trajectory went; `proposed` is the log density at its far end."""

    acceptance_rate: jax.Array
    proposed: jax.Array
    is_divergent: jax.Array
    is_truncated: jax.Array

    @classmethod
    def none(cls) -> "TrajectoryInfo":
        """Return the record of a step with no trajectory."""
        return cls(jnp.zeros(()), jnp.zeros(()), jnp.asarray(False), jnp.asarray(False))


def follow(
    key: jax.Array, white: jax.Array, density: Density, tuned: jax.Array, is_due: jax.Array
) -> tuple[HMCState, TrajectoryInfo]:
    """Follow a trajectory from `white` if one is due, in leaps of about the `tuned` size.

    Turn 0 is a leap of length zero, which evaluates the start with the loop's one gradient.
    """
    jitter_key, step_key = jax.random.split(key)
    jitter, usual = uniform(jitter_key, (3,)), jnp.minimum(tuned, LONGEST_LEAP)
    step_size = usual * (0.6 + 0.6 * jitter[0]) * jnp.where(jitter[2] < _CAUTIOUS, 0.3, 1.0)
    leaps = jnp.ceil(jnp.minimum(_LENGTH / step_size, _MOST_LEAPS) * (0.5 + jitter[1])).astype(int)

    def advance(
        turn: jax.Array, carry: tuple[HMCState, TrajectoryInfo]
    ) -> tuple[HMCState, TrajectoryInfo]:
        state, info = blackjax.hmc.build_kernel()(
            step_key,
            carry[0],
            lambda white: density(_with_finite_gradient(white)),
            turn * step_size,
            jnp.ones(white.size),
            # Under vmap a chain that is done runs on beside the others, so it asks for no leaps.
            jnp.where(turn == 0, 1, leaps) * is_due,
        )
        proposed = info.proposal.logdensity
        # Ending beyond a wall, or at NaN, is reported under its own name.
        is_divergent = info.is_divergent & jnp.isfinite(proposed)
        is_truncated = _LENGTH / usual > _MOST_LEAPS
        return state, TrajectoryInfo(info.acceptance_rate, proposed, is_divergent, is_truncated)

    unknown = HMCState(white, jnp.full((), -jnp.inf, float), jnp.zeros(white.size))
    return jax.lax.fori_loop(0, 2 * is_due, advance, (unknown, TrajectoryInfo.none()))


@jax.custom_vjp
def _with_finite_gradient(vector: jax.Array) -> jax.Array:
    """Let a trajectory coast where there is no gradient; any fixed force field is valid."""
    return vector


_with_finite_gradient.defvjp(
    lambda vector: (vector, None), lambda _, slope: (jnp.where(jnp.isfinite(slope), slope, 0.0),)
)
