"""A chain, the cells that the data cut its window into, and its matrix over a short step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from coxjax.data import Counts, Data
from coxjax.switching._intervals import Spans
from coxjax.switching._trajectory import Law

NEVER = -1e200  # The log of zero, kept finite so that no derivative is NaN.
TERMS = 19
PLAIN_SQUARINGS = 9  # These cannot overflow.
MOST_SQUARINGS = 44


class Chain(NamedTuple):
    """The rates of jumps between distinct states (K, K), the levels (K,) and the initial law."""

    jumps: jax.Array
    levels: jax.Array
    initial: jax.Array

    @classmethod
    def of(cls, model: Law) -> "Chain":
        """Read a model with no free parameters."""
        jumps = model.rates[:, None] * model.transitions * (1 - jnp.eye(model.rates.size))
        return cls(jumps, jnp.stack([form.start for form in model.forms]), model.initial)


class Cells(NamedTuple):
    """The cells, their counts, and whether each opens with an event."""

    low: jax.Array
    high: jax.Array
    exposure: jax.Array
    counts: jax.Array
    has_event: jax.Array

    @classmethod
    def of(cls, data: Data) -> "Cells":
        """Cut a data set."""
        if isinstance(data, Counts):
            edges, exposure = data._pieces()
            counts = jnp.asarray(data.values).astype(int)
            return cls(edges[:-1], edges[1:], exposure, counts, jnp.zeros(counts.size, bool))
        spans = Spans.of(
            data, jnp.concatenate([jnp.zeros(1), data.clock, jnp.atleast_1d(data.duration)])
        )
        has_event = (jnp.diff(spans.owner, prepend=0) > 0) & (spans.owner <= data.size)
        return cls(spans.low, spans.high, spans.exposure, jnp.zeros_like(spans.owner), has_event)

    def kinds(self, size: int) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Return at most `size` widths, their exposures, and each cell's index among them."""
        if size >= self.low.size:
            return self.high - self.low, self.exposure, jnp.arange(self.low.size)
        pairs = jnp.stack([self.high - self.low, self.exposure], axis=1)
        # Padding takes the first bin's kind.
        pairs = jnp.where(pairs[:, :1] > 0, pairs, pairs[:1])
        distinct, kind = jnp.unique(pairs, axis=0, size=size, return_inverse=True)
        return distinct[:, 0], distinct[:, 1], kind.ravel()


def product(left: jax.Array, right: jax.Array) -> jax.Array:
    """Multiply matrices ``(..., K, K, cells)``."""
    # XLA does not fuse past a sum, so a tree of products is not copied into all that uses it.
    return jnp.sum(left[..., None, :] * right[..., None, :, :, :], axis=-3)


def first_step(
    chain: Chain, widths: jax.Array, exposure: jax.Array, terms: int
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Halve each cell until a Taylor series serves.

    Return the first `terms` coefficients in z for that step, ``(terms, K, K, cells)``; minus the
    log of a factor on them, which is NaN if a cell is too long; and the number of halvings.
    """
    events = chain.levels[:, None] * exposure[None, :]
    leaving = chain.jumps.sum(axis=1)[:, None] + events
    shift = jax.lax.stop_gradient(leaving.max(axis=0))
    # Each step holds at most one expected jump or event, and one of the events counted.
    squarings = jnp.ceil(jnp.log2(jnp.maximum(shift * widths, max(terms - 1, 1))))
    is_in_range = squarings <= MOST_SQUARINGS
    squarings = jax.lax.stop_gradient(jnp.where(is_in_range, squarings, 0.0))
    step = widths * jnp.exp2(-squarings)
    eye = jnp.eye(chain.levels.size)[..., None]
    matrix = (chain.jumps[..., None] + eye * (shift[None] - leaving)[None]) * step[None, None]
    first = jnp.zeros((min(terms, TERMS), *matrix.shape)).at[0].set(eye)

    def horner(index: jax.Array, series: jax.Array) -> jax.Array:
        raised = jnp.concatenate([jnp.zeros_like(series[:1]), series[:-1]])
        moved = product(matrix[None], series) + (events * step[None])[None, :, None] * raised
        return first + moved / (TERMS - index)

    series = jax.lax.fori_loop(0, TERMS, horner, first)
    series = jnp.pad(series, [(0, terms - len(series))] + 3 * [(0, 0)])
    return series, jnp.where(is_in_range, shift * step, jnp.nan), squarings.astype(int)
