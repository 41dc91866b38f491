"""A chain, the cells that the data cut its window into, and arithmetic on their matrices."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from coxjax.data import Counts, Data
from coxjax.numerics._arrays import safe_log
from coxjax.switching._intervals import Spans
from coxjax.switching._trajectory import Law

NEVER = -1e200  # The log of zero, kept finite so that no derivative is NaN.
TERMS = 19
PLAIN_SQUARINGS = 9  # These cannot overflow.
MOST_SQUARINGS = 44
_FEW = np.arange(64)  # For larger counts, Stirling's series is right to 1e-12.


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
        pairs = jnp.stack([self.high - self.low, self.exposure])

        def claim(kind: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
            pair = pairs[:, jnp.argmax(kind)]
            is_alike = (pairs == pair[:, None]).all(axis=0) & (kind == size)
            return jnp.where(is_alike, index, kind), pair

        # Padding takes the first kind. A cell that finds no room keeps the index `size`.
        kind, distinct = jax.lax.scan(claim, size * (pairs[0] > 0), jnp.arange(size))
        return distinct[:, 0], distinct[:, 1], kind

    def openings(self, chain: Chain) -> jax.Array:
        """Return the log of the factor that an opening event puts on each state, ``(K, cells)``."""
        return jnp.where(self.has_event[None], safe_log(chain.levels, NEVER)[:, None], 0.0)


class Wide(NamedTuple):
    """Matrices ``(K, K, cells)`` of `values` × exp(`logs`), of any range.

    They multiply with no logarithm, which a CPU does not vectorise.
    """

    values: jax.Array
    logs: jax.Array

    def log(self) -> jax.Array:
        """Return the logs of the entries."""
        return safe_log(self.values, NEVER) + self.logs

    def times(self, other: "Wide") -> "Wide":
        """Multiply, and move the values' powers of two to the logs."""
        left, right = (jnp.where(x.values > 0, x.logs, NEVER) for x in (self, other))
        inner = range(len(left))
        logs = [left[:, k, None] + right[None, k] for k in inner]
        top = jax.lax.stop_gradient(functools.reduce(jnp.maximum, logs))
        values = sum(
            self.values[:, k, None] * other.values[None, k] * jnp.exp(logs[k] - top) for k in inner
        )
        # `jnp.frexp` and `jnp.ldexp` would do, but are several times as slow.
        biased = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(values), jnp.int64) >> 52
        biased = jnp.clip(biased.astype(jnp.int32), 1, 2045)
        factor = jax.lax.bitcast_convert_type((2046 - biased).astype(jnp.int64) << 52, jnp.float64)
        return Wide(values * factor, top + np.log(2) * (biased - 1023))


def relative_fit(count: jax.Array, mean: jax.Array) -> jax.Array:
    """Return a count's Poisson log probability less `best_fit`; large ones lose no digits."""
    return count * safe_log(mean / jnp.maximum(count, 1), NEVER) - (mean - count)


def best_fit(count: jax.Array) -> jax.Array:
    """Return a count's Poisson log probability at the mean that equals it."""
    many = jnp.maximum(count, 1.0)
    stirling = -jnp.log(2 * np.pi * many) / 2 - (1 - 1 / (30 * many**2)) / (12 * many)
    table = special.xlogy(_FEW, _FEW) - _FEW - special.gammaln(_FEW + 1)
    return jnp.where(many < _FEW.size, jnp.take(table, count.astype(int), mode="clip"), stirling)


def product(left: jax.Array, right: jax.Array) -> jax.Array:
    """Multiply matrices ``(..., K, K, cells)``."""
    # XLA does not fuse past a sum, so a tree of products is not copied into all that uses it.
    return jnp.sum(left[..., None, :] * right[..., None, :, :, :], axis=-3)


def log_product(left: jax.Array, right: jax.Array) -> jax.Array:
    """Multiply log matrices ``(K, K, cells)``."""
    return log_sum(left[:, :, None] + right[None], 1)


def log_sum(logs: jax.Array, axis: int) -> jax.Array:
    """Return log Σ exp; a short axis is written out, so that it fuses into one loop."""
    if logs.shape[axis] > 8:
        return jax.nn.logsumexp(logs, axis=axis)
    rows = jnp.unstack(logs, axis=axis)
    top = jax.lax.stop_gradient(functools.reduce(jnp.maximum, rows))
    return top + jnp.log(sum(jnp.exp(row - top) for row in rows))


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
