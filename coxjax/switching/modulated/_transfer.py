"""The Markov-modulated likelihood, by matrix exponentials.

Cut the window into cells at events, gaps and bin edges. With generator Q, levels Λ and exposure e,
a cell of length Δ carries the state's weights by exp(Δ(Q - eΛ)), after Λ if it opens with an event.
For a bin with n events, the matrix is the coefficient of zⁿ in exp(Δ(Q - eΛ + z eΛ)).

Shifting the diagonal makes every entry non-negative, so a Taylor series and repeated squaring add
positive terms alone. All matrices are held as logs of their entries. Nothing then overflows, and a
state that is e⁻¹⁰⁰⁰ times less likely than another can still win later. Rounding is about 1e-16
times ∫(rate + level) dt. The cost is O(K³ × events) for K states; for counts it is O(K³ × largest
count²) for each distinct pair of bin width and exposure. Two states take their matrices from
`_two_states` instead, at a cost that does not grow with the counts.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from coxjax.data import Data, Events
from coxjax.numerics._arrays import safe_log, when
from coxjax.switching._jump_chain import ChainModel
from coxjax.switching.modulated import _scaled, _two_states
from coxjax.switching.modulated._cells import (
    MOST_SQUARINGS,
    NEVER,
    PLAIN_SQUARINGS,
    Cells,
    Chain,
    Wide,
    first_step,
    log_product,
    log_sum,
    product,
)
from coxjax.switching.modulated._two_states import Occupation
from coxjax.terms._absorption import absorbed, log_at_events

_Arguments = tuple[Chain, ChainModel, Data]


def log_likelihood(model: ChainModel, data: Data, terms: int, kinds: int) -> jax.Array:
    """Return the log-likelihood of a fixed model; see `transfers` for the two sizes."""
    chain = Chain.of(model)
    if chain.levels.size == 2:
        value = _total(chain, Cells.of(absorbed(model, data)), terms, kinds)
    else:
        value = _differentiable(chain, model, data, terms, kinds)
    return jnp.where(value < NEVER / 2, -jnp.inf, value) + log_at_events(model, data)


def _total(chain: Chain, cells: Cells, terms: int, kinds: int) -> jax.Array:
    """Multiply short runs of matrices side by side, then apply their products in turn."""
    size, length = chain.levels.size, math.isqrt(cells.low.size // 8) + 1
    # Empty cells fill the last run. In this order, each step's factors are next to each other.
    order = np.arange(length * -(-cells.low.size // length)).reshape(-1, length).T.ravel()
    cells = jax.tree.map(lambda x: jnp.pad(x, (0, order.size - x.size))[order], cells)
    if size == 2 and not kinds:
        values, logs = _two_states.without_events(chain, cells.high - cells.low, cells.exposure)
        matrices = Wide(values, logs + cells.openings(chain)[:, None])
    else:
        logs = transfers(chain, cells, terms, kinds)
        matrices = Wide(jnp.ones_like(logs), logs)
    runs = Wide(*(x.reshape(size, size, length, -1) for x in matrices))

    def extend(so_far: Wide, step: jax.Array) -> tuple[Wide, None]:
        return so_far.times(Wide(*(x[:, :, step] for x in runs))), None

    identity = jnp.tile(jnp.eye(size)[..., None], order.size // length)
    products = jax.lax.scan(extend, Wide(identity, 0 * identity), jnp.arange(length))[0]
    return log_sum(weights(products.log(), safe_log(chain.initial, NEVER))[-1], 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3, 4))
def _differentiable(
    chain: Chain, model: ChainModel, data: Data, terms: int, kinds: int
) -> jax.Array:
    """Return `_total`, by the quicker route of `_scaled` wherever that is as accurate."""
    data = absorbed(model, data)
    cells, is_graded = Cells.of(data), isinstance(data, Events) and data._has_exposure
    value = _scaled.log_likelihood(chain, cells, terms, kinds, is_graded)
    needs_logs = ~(value > NEVER / 2)
    return when(needs_logs, lambda both: _total(*both, terms, kinds), (chain, cells), value)


@_differentiable.defjvp
def _total_jvp(
    terms: int, kinds: int, primals: _Arguments, tangents: _Arguments
) -> tuple[jax.Array, jax.Array]:
    """The number of squarings is not static, so the gradient is assembled in forward mode."""
    chain, model, data = primals

    def pack(chain: Chain, model: ChainModel) -> tuple[jax.Array, Callable]:
        return ravel_pytree((chain.jumps + jnp.diag(chain.levels), chain.initial, model.terms))

    packed, unpack = pack(chain, model)

    def value(packed: jax.Array) -> tuple[jax.Array, jax.Array]:
        matrix, initial, parts = unpack(packed)
        chain = Chain(matrix * (1 - jnp.eye(len(matrix))), jnp.diag(matrix), initial)
        total = _total(chain, Cells.of(absorbed(model._replace(terms=parts), data)), terms, kinds)
        return total, total

    gradient, total = jax.jacfwd(value, has_aux=True)(packed)
    return total, gradient @ pack(*tangents[:2])[0]


def transfers(chain: Chain, cells: Cells, terms: int, kinds: int) -> jax.Array:
    """Return the cells' log matrices, ``(K, K, cells)``.

    Counts must be below `terms`, in bins of at most `kinds` distinct widths and exposures; where a
    table is used they give NaN otherwise. For events `kinds` is 0.
    """
    widths, size = cells.high - cells.low, chain.levels.size
    if kinds == 0:
        return cells.openings(chain)[:, None] + exponential(chain, widths, cells.exposure, 1)[0]
    if size == 2 and not 1 < terms * kinds < widths.size:
        return _two_states.in_bins(Occupation.of(chain, widths, cells.exposure, cells.counts))
    *distinct, kind = cells.kinds(kinds)
    table = exponential(chain, distinct[0], distinct[1], terms)
    matrices = table.at[cells.counts, :, :, kind].get(mode="fill", fill_value=jnp.nan)
    identity = safe_log(jnp.eye(size), NEVER)
    return jnp.where(widths[:, None, None] > 0, matrices, identity[None]).transpose(1, 2, 0)


def quick_transfers(chain: Chain, cells: Cells, terms: int, kinds: int) -> jax.Array:
    """Return `transfers` with no derivative, from the tables of `_scaled` where they serve."""
    if chain.levels.size == 2 or not kinds:
        return transfers(chain, cells, terms, kinds)
    matrices, scales = _scaled.in_bins(chain, cells, terms, kinds)
    logs, needs_logs = (
        safe_log(matrices, NEVER) + scales[None, None],
        ~_scaled.is_linked(chain, cells),
    )
    return when(needs_logs, lambda both: transfers(*both, terms, kinds), (chain, cells), logs)


def weights(matrices: jax.Array, first: jax.Array, reverse: bool = False) -> jax.Array:
    """Carry log weights through log matrices; return them at every edge, ``(cells + 1, K)``."""

    def carry(logs: jax.Array, matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
        return log_sum(logs[:, None] + (matrix.T if reverse else matrix), 0), logs

    last, rest = jax.lax.scan(carry, first, matrices.transpose(2, 0, 1), reverse=reverse)
    return jnp.vstack([last[None], rest] if reverse else [rest, last[None]])


def exponential(
    chain: Chain, widths: jax.Array, exposure: jax.Array, terms: int, is_static: bool = False
) -> jax.Array:
    """Return the logs of the first `terms` coefficients in z, ``(terms, K, K, cells)``.

    With `is_static` the loops run to their limits, which a reverse derivative needs.
    """
    if chain.levels.size == 2:
        if terms == 1:
            return _two_states.without_events(chain, widths, exposure).log()[None]
        counts = jnp.repeat(jnp.arange(terms), widths.size)
        bins = Occupation.of(chain, jnp.tile(widths, terms), jnp.tile(exposure, terms), counts)
        return _two_states.in_bins(bins).reshape(2, 2, terms, -1).transpose(2, 0, 1, 3)
    series, decay, squarings = first_step(chain, widths, exposure, terms)
    if terms == 1:
        plain = jnp.minimum(squarings, PLAIN_SQUARINGS)

        def square_plainly(index: jax.Array, series: jax.Array) -> jax.Array:
            return jnp.where((index < plain)[None, None, None], product(series, series), series)

        series = jax.lax.fori_loop(
            0, PLAIN_SQUARINGS if is_static else plain.max(), square_plainly, series
        )
        decay, squarings = decay * jnp.exp2(1.0 * plain), squarings - plain

    def square(index: jax.Array, logs: jax.Array) -> jax.Array:
        return jnp.where((index < squarings)[None, None, None], _squared(logs), logs)

    logs = safe_log(series, NEVER) - decay[None, None, None]
    return jax.lax.fori_loop(0, MOST_SQUARINGS if is_static else squarings.max(), square, logs)


def _squared(logs: jax.Array) -> jax.Array:
    """Square a power series of log matrices."""
    if len(logs) == 1:
        return log_product(logs[0], logs[0])[None]
    lags = jnp.arange(len(logs))[:, None] - jnp.arange(len(logs))[None, :]
    left = jnp.where(lags[..., None, None, None] >= 0, logs[jnp.maximum(lags, 0)], NEVER)
    return log_sum(log_sum(left[:, :, :, :, None] + logs[None, :, None], 3), 1)
