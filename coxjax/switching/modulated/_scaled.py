"""The Markov-modulated likelihood in plain arithmetic, for a chain that can reach every state.

The entries of such a chain's matrices lie within a bounded factor of each other, since a path can
visit the best state and return. So one logarithm can carry the scale of a whole matrix, where
`_transfer` needs one for each entry. The series and the squarings are the same.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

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

_Scaled = tuple[jax.Array, jax.Array]
"""Matrices ``(..., K, K, cells)``, and the log of a factor on each, ``(..., cells)``."""


def log_likelihood(
    chain: Chain, cells: Cells, terms: int, kinds: int, is_graded: bool = False
) -> jax.Array:
    """Return the log-likelihood, or a value that is not finite if it needs logs throughout.

    `is_graded` says that events have an exposure other than 0 and 1.
    """
    count, size = cells.low.size, chain.levels.size
    depth = max(int(math.log2(count / _LEAST_BRANCHES)), 0) if count > _LEAST_BRANCHES else 0
    # In this order, the two halves of the array are the left and right factors at every depth.
    order = np.arange(-(-count // 2**depth) * 2**depth).reshape(-1, *depth * [2]).T.ravel()
    ordered = jax.tree.map(lambda leaf: jnp.pad(leaf, (0, order.size - count))[order], cells)
    matrices, scales = (
        _in_bins(chain, ordered, terms, kinds) if kinds else _between(chain, ordered, is_graded)
    )
    total = scales.sum()
    for _ in range(depth):
        matrices, scales = _normalised(product(*jnp.split(matrices, 2, axis=-1)))
        total += scales.sum()
    weights = chain.initial
    for matrix in jnp.unstack(matrices, axis=-1):
        weights = jnp.sum(weights[:, None] * matrix, axis=0)
    fastest = jnp.maximum(chain.levels.max() * cells.exposure.max(), count / cells.high.max())
    links = jnp.eye(size) + chain.jumps / (fastest + chain.jumps.sum())
    is_linked = jnp.linalg.matrix_power(links, size - 1).min() > _LEAST_LINK
    return jnp.where(is_linked & (weights.sum() > 1e-200), total + jnp.log(weights.sum()), jnp.nan)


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


def _in_bins(chain: Chain, cells: Cells, terms: int, kinds: int) -> _Scaled:
    """Return the matrices of the bins, from a table for each kind with a scale for each count."""
    widths, exposure, kind = cells.kinds(kinds)
    series, decay, squarings = first_step(chain, widths, exposure, terms)
    series, scales = _normalised(series)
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

    series, scales = jax.lax.fori_loop(0, squarings.max(), square, (series, scales - decay[None]))
    is_bin, eye = cells.high > cells.low, jnp.eye(chain.levels.size)[..., None]
    rows = cells.counts * widths.size + kind
    matrices = series.transpose(1, 2, 0, 3).reshape(*eye.shape[:2], -1).take(rows, axis=2)
    return jnp.where(is_bin[None, None], matrices, eye), jnp.where(is_bin, scales.take(rows), 0.0)
