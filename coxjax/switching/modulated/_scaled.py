"""The Markov-modulated likelihood in plain arithmetic, for a chain that can reach every state.

The entries of such a chain's matrices lie within a bounded factor of each other, since a path can
visit the best state and return. So one logarithm can carry the scale of a whole matrix, where
`_transfer` needs one for each entry. With a scale for each count too, a series for counts can take
a step of hundreds of events. Its terms cost the largest count each, where a squaring costs the
square of it, so most tables need no squaring.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from coxjax.numerics._arrays import safe_log
from coxjax.switching.modulated._cells import (
    MOST_SQUARINGS,
    NEVER,
    PLAIN_SQUARINGS,
    TERMS,
    Cells,
    Chain,
    first_step,
    product,
)

_LEAST_LINK = 1e-60
_LEAST_BRANCHES = 3
_LONGEST_STEP = 400  # In expected jumps and events; a series sums to the exponential of this.

_Scaled = tuple[jax.Array, jax.Array]
"""Matrices ``(..., K, K, cells)``, and the log of a factor on each, ``(..., cells)``."""


def log_likelihood(
    chain: Chain, cells: Cells, terms: int, kinds: int, is_graded: bool = False
) -> jax.Array:
    """Return the log-likelihood, or a value that is not finite if it needs logs throughout.

    `is_graded` says that events have an exposure other than 0 and 1.
    """
    count = cells.low.size
    depth = max(int(math.log2(count / _LEAST_BRANCHES)), 0) if count > _LEAST_BRANCHES else 0
    # In this order, the two halves of the array are the left and right factors at every depth.
    order = np.arange(-(-count // 2**depth) * 2**depth).reshape(-1, *depth * [2]).T.ravel()
    ordered = jax.tree.map(lambda leaf: jnp.pad(leaf, (0, order.size - count))[order], cells)
    matrices, scales = (
        in_bins(chain, ordered, terms, kinds) if kinds else _between(chain, ordered, is_graded)
    )
    total = scales.sum()
    for _ in range(depth):
        matrices, scales = _normalised(product(*jnp.split(matrices, 2, axis=-1)))
        total += scales.sum()
    weights = chain.initial
    for matrix in jnp.unstack(matrices, axis=-1):
        weights = jnp.sum(weights[:, None] * matrix, axis=0)
    is_right = is_linked(chain, cells) & (weights.sum() > 1e-200)
    return jnp.where(is_right, total + jnp.log(weights.sum()), jnp.nan)


def is_linked(chain: Chain, cells: Cells) -> jax.Array:
    """Say whether every state is within reach of every other, as plain arithmetic needs."""
    fastest = jnp.maximum(
        chain.levels.max() * cells.exposure.max(), cells.low.size / cells.high.max()
    )
    links = jnp.eye(chain.levels.size) + chain.jumps / (fastest + chain.jumps.sum())
    return jnp.linalg.matrix_power(links, chain.levels.size - 1).min() > _LEAST_LINK


def _normalised(matrices: jax.Array) -> _Scaled:
    total = matrices.sum(axis=(-3, -2))
    inverse = 1 / jnp.where(total > 0, total, 1.0)
    return matrices * inverse[..., None, None, :], safe_log(total, NEVER)


def _shared_step(chain: Chain, cells: Cells) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return `first_step` for cells that are watched or not, so that two series serve all."""
    size, widths, is_watched = chain.levels.size, cells.high - cells.low, cells.exposure > 0
    leaving = chain.jumps.sum(axis=1)[:, None] + chain.levels[:, None] * np.array([[0.0, 1.0]])
    shift, eye = leaving.max(), jnp.eye(size)[..., None]
    matrix = chain.jumps[..., None] / shift + eye * (1 - leaving / shift)[None]

    def raised(power: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        return product(power, matrix) / index, power

    powers = jax.lax.scan(raised, jnp.tile(eye, 2), jnp.arange(1.0, TERMS + 1))[1]
    squarings = jnp.maximum(jnp.frexp(shift * widths)[1], 0)
    steps = jnp.ldexp(shift * widths, -squarings)
    series = jnp.zeros((size, size, widths.size))
    for power in jnp.unstack(powers)[::-1]:
        term = jnp.where(is_watched[None, None], power[..., 1:], power[..., :1])
        series = series * steps[None, None] + term
    return series[None], steps, squarings


def _between(chain: Chain, cells: Cells, is_graded: bool) -> _Scaled:
    """Return the matrices between events."""
    (series,), steps, squarings = (
        first_step(chain, cells.high - cells.low, cells.exposure, 1)
        if is_graded
        else _shared_step(chain, cells)
    )
    plain, most = jnp.minimum(squarings, PLAIN_SQUARINGS), squarings.max()

    def square_plainly(index: jax.Array, series: jax.Array) -> jax.Array:
        return jnp.where((index < plain)[None, None], product(series, series), series)

    def square(index: jax.Array, scaled: _Scaled) -> _Scaled:
        series, scales = _normalised(scaled[0])
        return (
            jnp.where((index < squarings)[None, None], product(series, series), scaled[0]),
            jnp.where(index < squarings, 2 * (scaled[1] + scales), scaled[1]),
        )

    scaled = jax.lax.fori_loop(0, plain.max(), square_plainly, series), -jnp.ldexp(steps, plain)
    series, scales = jax.lax.fori_loop(
        PLAIN_SQUARINGS, jnp.minimum(most, MOST_SQUARINGS), square, scaled
    )
    opening = jnp.where(cells.has_event[None], chain.levels[:, None], 1.0)
    series, more = _normalised(opening[:, None] * series)
    return series, jnp.where(most <= MOST_SQUARINGS, scales + more, jnp.nan)


def _long_step(
    chain: Chain, widths: jax.Array, exposure: jax.Array, terms: int
) -> tuple[_Scaled, jax.Array]:
    """Return the first `terms` coefficients in z for a step, and the halvings that lead to it.

    Coefficient n is held over μⁿ / n!, for the mean count μ at the highest level.
    """
    size, highest = chain.levels.size, chain.levels.max()
    events = chain.levels[:, None] * exposure[None]
    leaving = chain.jumps.sum(axis=1)[:, None] + events
    shift, eye = leaving.max(axis=0), jnp.eye(size)[..., None]
    # The series has a term for each event, and about this many more for jumps, real and virtual.
    others = (shift - events.min(axis=0)) * widths
    squarings = jnp.maximum(jnp.frexp(others / min(4 * terms, _LONGEST_STEP))[1], 0)
    is_in_range = shift * widths <= 2.0**MOST_SQUARINGS
    squarings, step = is_in_range * squarings, jnp.ldexp(widths, -squarings)
    matrix = (chain.jumps[..., None] + eye * (shift[None] - leaving)[None]) * step[None, None]
    most = jnp.where(is_in_range, jnp.ldexp(others, -squarings), 0.0).max()
    counts = np.arange(terms)
    gains = (chain.levels / jnp.where(highest > 0, highest, 1.0))[:, None] * counts[None]

    def add(index: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        total, term = carry
        raised = jnp.pad(term[..., :-1], [(0, 0), (0, 0), (0, 0), (1, 0)])
        moved = sum(matrix[:, k, None, :, None] * term[None, k] for k in range(size))
        return total + term, (moved + gains[:, None, None] * raised) * (1 / index)

    first = jnp.zeros((*matrix.shape, terms)).at[..., 0].set(jnp.tile(eye, widths.size))
    length = (terms + 2 * size + 12 + most + 9 * jnp.sqrt(most)).astype(int)
    series = jax.lax.fori_loop(1, length, add, (0 * first, first))[0]
    series, scales = _normalised(series.transpose(3, 0, 1, 2))
    scales += jnp.outer(counts, safe_log(highest * exposure * step, NEVER))
    scales -= special.gammaln(counts + 1)[:, None] + (shift * step)[None]
    return (series, jnp.where(is_in_range[None], scales, jnp.nan)), squarings


def in_bins(chain: Chain, cells: Cells, terms: int, kinds: int) -> _Scaled:
    """Return the matrices of the bins, from a table for each kind with a scale for each count."""
    widths, exposure, kind = cells.kinds(kinds)
    scaled, squarings = _long_step(chain, widths, exposure, terms)
    lags = np.arange(terms)[:, None] - np.arange(terms)[None, :]

    def square(index: jax.Array, scaled: _Scaled) -> _Scaled:
        series, scales = scaled
        logs = jnp.where(lags[..., None] >= 0, scales[lags.clip(0)] + scales[None], -jnp.inf)
        top = logs.max(axis=1)
        # With the kinds in front, the sum over pairs of counts is one product of matrices.
        flat = series.transpose(3, 0, 1, 2)
        weights = jnp.exp(logs - top[:, None]).transpose(2, 0, 1)
        left = weights[..., None, None] * flat[:, lags.clip(0)]
        squared, more = _normalised(jnp.einsum("cnmik,cmkj->nijc", left, flat))
        is_due = index < squarings
        return (
            jnp.where(is_due[None, None, None], squared, series),
            jnp.where(is_due[None], top + more, scales),
        )

    series, scales = jax.lax.fori_loop(0, squarings.max(), square, scaled)
    is_bin, eye = cells.high > cells.low, jnp.eye(chain.levels.size)[..., None]
    rows = jnp.where(kind < widths.size, cells.counts * widths.size + kind, scales.size)
    matrices = series.transpose(1, 2, 0, 3).reshape(*eye.shape[:2], -1).take(rows, axis=2)
    return jnp.where(is_bin[None, None], matrices, eye), jnp.where(is_bin, scales.take(rows), 0.0)
