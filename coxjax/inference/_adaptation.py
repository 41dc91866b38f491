"""Warm-up pieces that samplers share: a schedule, a step size and running moments.

The schedule is a function of a traced index and length, so that warm-up of any length, and the
sampling after it, run in one compiled loop.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from blackjax.adaptation.mass_matrix import welford_algorithm
from blackjax.adaptation.step_size import DualAveragingAdaptationState, dual_averaging_adaptation

from coxjax.numerics._arrays import Flag, Index, Numeric

WINDOW_ENDS = (0.05, 0.12, 0.25, 0.5, 0.85)
"""Where the windows of a warm-up end, as fractions; the rest tunes the step size alone."""


def is_window_end(index: Index, num_steps: Index) -> jax.Array:
    """Say whether step `index` closes a window; windows of under eight steps are skipped."""
    ends = jnp.floor(jnp.array(WINDOW_ENDS) * num_steps)
    return jnp.any((ends == index + 1) & (jnp.diff(ends, prepend=0.0) >= 8))


class StepSize(NamedTuple):
    """A step size under BlackJAX's dual averaging."""

    state: DualAveragingAdaptationState

    @classmethod
    def start(cls, value: Numeric) -> "StepSize":
        """Start, or start again, from `value`."""
        state = dual_averaging_adaptation(0.5)[0](value)
        state = state._replace(log_step_size_avg=state.log_step_size, mu=state.log_step_size + 0.5)
        return cls(jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=jnp.float64), state))

    @property
    def value(self) -> jax.Array:
        """The step size to use now."""
        return jnp.exp(self.state.log_step_size)

    @property
    def average(self) -> jax.Array:
        """The step size to settle on."""
        return jnp.exp(self.state.log_step_size_avg)

    def updated(self, acceptance_rate: Numeric, target: float, is_last: Flag) -> "StepSize":
        """Move toward the `target` acceptance rate; after the last step, settle."""
        update = dual_averaging_adaptation(target, gamma=0.15)[1]
        state = update(self.state, jnp.nan_to_num(acceptance_rate))
        settled = jnp.where(is_last, state.log_step_size_avg, state.log_step_size)
        return StepSize(state._replace(log_step_size=settled))


class Moments(NamedTuple):
    """The running mean and covariance of a vector, in the layout of BlackJAX's Welford routine."""

    mean: jax.Array
    scatter: jax.Array
    number: jax.Array

    @classmethod
    def start(cls, size: int) -> "Moments":
        """Start with no draws."""
        return cls(jnp.zeros(size), jnp.zeros((size, size)), jnp.zeros(()))

    def updated(self, vector: jax.Array) -> "Moments":
        """Add a draw."""
        return Moments(*welford_algorithm(is_diagonal_matrix=False)[1](self, vector))

    def covariance(self, fallback: jax.Array, weight: Numeric = 3.0) -> jax.Array:
        """Return the covariance, shrunk toward `fallback` as if that came from `weight` draws."""
        return (self.scatter + weight * fallback) / (self.number + weight)
