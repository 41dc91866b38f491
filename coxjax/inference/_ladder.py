"""Parallel tempering, for a cheap likelihood whose posterior has several modes or thin arms.

Rung r follows prior × likelihood^βᵣ, and rung 0 is the chain itself. A sweep moves every rung by a
multiple of the difference of two of its own warm-up draws (ter Braak and Vrugt 2008), and then lets
neighbours trade places, even and odd pairs in turn (Syed and others 2022).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.numerics._arrays import Index
from coxjax.numerics._random import normal, uniform

RUNGS = 16
_KEPT = 192  # warm-up draws of each rung
_SPACING = 1.5  # of log β, times the root of the dimension; about half of the trades then succeed
_SHORTEST = 0.01  # of the multiples

Parts = Callable[[jax.Array], jax.Array]
"""From a vector to its log prior and its log-likelihood, stacked."""


def _powers(size: int) -> np.ndarray:
    return np.exp(-_SPACING / size**0.5 * np.arange(RUNGS))


class Archive(NamedTuple):
    """The latest warm-up draws of every rung, ``(draws, rungs, d)``."""

    draws: jax.Array

    @classmethod
    def start(cls, key: jax.Array, centre: jax.Array, factor: jax.Array) -> "Archive":
        """Fill it from a normal law, which is wider on each rung."""
        white = normal(key, (_KEPT, RUNGS, centre.size))
        widths = np.minimum(_powers(centre.size) ** -0.5, 10.0)[None, :, None]
        return cls(centre[None, None] + widths * white @ factor.T)

    def extended(self, rungs: jax.Array, index: Index) -> "Archive":
        """Put in the draws of warm-up step `index`."""
        return Archive(self.draws.at[index % _KEPT].set(rungs))


def sweep(
    key: jax.Array, parts: Parts, rungs: jax.Array, archive: Archive, sweeps: Index
) -> tuple[jax.Array, jax.Array]:
    """Return the rungs ``(rungs, d)`` after the sweeps, and if any, the first's log posterior."""
    powers, own = _powers(rungs.shape[1]), np.arange(RUNGS)

    def tempered(values: jax.Array) -> jax.Array:
        return values[:, 0] + powers * values[:, 1]

    def advance(turn: Index, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        """Turn 0 only evaluates the start, with the loop's one copy of the density."""
        rungs, values = carry
        first, second, length, move, trade = uniform(jax.random.fold_in(key, turn), (5, RUNGS))
        ends = [archive.draws[(_KEPT * share).astype(int), own] for share in (first, second)]
        # A whole difference can carry a rung from one mode to another.
        multiple = jnp.minimum(1.3 * _SHORTEST**length, 1.0) * (turn > 0)
        proposals = rungs + multiple[:, None] * (ends[0] - ends[1])
        proposed = jax.vmap(parts)(proposals)
        proposed = jnp.where(jnp.isfinite(proposed).all(axis=1, keepdims=True), proposed, -jnp.inf)
        is_moved = (jnp.log(move) < tempered(proposed) - tempered(values))[:, None]
        rungs, values = jnp.where(is_moved, proposals, rungs), jnp.where(is_moved, proposed, values)
        partner = jnp.clip(own + 1 - 2 * ((own + turn) % 2), 0, RUNGS - 1)
        gain = (powers - jnp.asarray(powers)[partner]) * (values[partner, 1] - values[:, 1])
        order = jnp.where(jnp.log(trade[jnp.minimum(own, partner)]) < gain, partner, own)
        return rungs[order], values[order]

    start = rungs, jnp.full((RUNGS, 2), -jnp.inf, float)
    rungs, values = jax.lax.fori_loop(0, sweeps + (sweeps > 0), advance, start)
    return rungs, values[0].sum()
