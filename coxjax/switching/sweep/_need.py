"""How many joint moves (`_refits`) a sweep needs, from how far they carry the chain in warm-up.

Warm-up makes `MOST_REFITS` in each sweep, and follows a few statistics of the state. A part of the
sweep that changes one of variance V by J in mean square has the correlation 1 - J / 2V, and the
logs of such correlations add up. Sampling takes the fewest moves that give the slowest statistic
nearly the most effective draws for their cost. A change of mode that only these moves make raises
V, and so keeps them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.inference._adaptation import Moments
from coxjax.switching._trajectory import Tally, Trajectory

MOST_REFITS = 24

_REST = 8  # The rest of a sweep costs so many moves: 6 and 10 in two of the benchmarks.
_NEARLY = 0.9  # of the best speed: the optimum is flat, and quicker statistics gain by fewer moves
_FEWEST_STEPS = 30  # from which to judge


def statistics(vector: jax.Array, path: Trajectory, forms: int) -> jax.Array:
    """Return the smooth parameters, the number of jumps, and the time spent in each form."""
    return jnp.concatenate([vector, path.size[None] - 1.0, Tally.of(path, forms).time])


class Movement(NamedTuple):
    """The last `statistics`, their moments, and their squared changes: by the rest, by refits."""

    last: jax.Array
    moments: Moments
    squares: jax.Array

    @classmethod
    def start(cls, last: jax.Array) -> "Movement":
        """Start with no steps."""
        return cls(last, Moments.start(last.size), jnp.zeros((2, last.size)))

    def updated(self, refitted: jax.Array) -> "Movement":
        """Add a step's statistics ``(2, n)``, from before and after its joint moves."""
        changes = jnp.diff(refitted, axis=0, prepend=self.last[None])
        return Movement(refitted[1], self.moments.updated(refitted[1]), self.squares + changes**2)

    def refits(self) -> jax.Array:
        """Return the best number of joint moves; never 0, as warm-up may have missed a mode."""
        scatter, numbers = jnp.diag(self.moments.scatter), np.arange(1, MOST_REFITS + 1)
        rest, own = -jnp.log1p(-jnp.minimum(self.squares / (2 * scatter[None]), 0.99))
        # Draws with the correlation exp(-r) are each worth tanh(r / 2) independent ones.
        worth = jnp.tanh((rest[None] + own[None] * numbers[:, None] / MOST_REFITS) / 2)
        least = jnp.min(worth, axis=1, where=scatter[None] > 0, initial=1.0)
        speeds = least / (_REST + numbers)
        best = 1 + jnp.argmax(speeds >= _NEARLY * speeds.max())
        return jnp.where(self.moments.number >= _FEWEST_STEPS, best, MOST_REFITS)
