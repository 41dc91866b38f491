"""The Markov-modulated likelihood, and exact draws of its path, by matrix exponentials.

Cut the window into cells at events, gaps and bin edges. With generator Q, levels Λ and exposure e,
a cell of length Δ carries the state's weights by exp(Δ(Q - eΛ)), after Λ if it opens with an event.
For a bin with n events, the matrix is the coefficient of zⁿ in exp(Δ(Q - eΛ + z eΛ)).

Shifting the diagonal makes every entry non-negative, so a Taylor series and repeated squaring add
positive terms alone. All matrices are held as logs of their entries. Nothing then overflows, and a
state that is e⁻¹⁰⁰⁰ times less likely than another can still win later. Rounding is about 1e-16
times ∫(rate + level) dt. The cost is O(K³ × events) for K states; for counts it is O(K³ × largest
count²) for each distinct pair of bin width and exposure.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.scipy.special import gammaln

from coxjax.data import Data, Events
from coxjax.numerics._arrays import bisect, pick, rank, running_total, safe_log, select, when
from coxjax.numerics._random import as_splitmix, uniform
from coxjax.switching._jump_chain import ChainModel
from coxjax.switching._trajectory import Trajectory
from coxjax.switching.modulated import _scaled
from coxjax.switching.modulated._cells import (
    NEVER,
    PLAIN_SQUARINGS,
    Cells,
    Chain,
    first_step,
    product,
)
from coxjax.terms._absorption import absorbed, log_at_events

_SURE = 50.0  # A hazard that no exponential draw from 52 bits can pass.
_Arguments = tuple[Chain, ChainModel, Data]


def log_likelihood(model: ChainModel, data: Data, terms: int, kinds: int) -> jax.Array:
    """Return the log-likelihood of a fixed model; see `_transfers` for the two sizes."""
    value = _differentiable(Chain.of(model), model, data, terms, kinds)
    return jnp.where(value < NEVER / 2, -jnp.inf, value) + log_at_events(model, data)


def _total(chain: Chain, cells: Cells, terms: int, kinds: int) -> jax.Array:
    """Multiply about √cells runs of matrices side by side, then apply their products in turn."""
    matrices = _transfers(chain, cells, terms, kinds)
    size, _, count = matrices.shape
    runs = math.isqrt(count - 1) + 1
    identity = safe_log(jnp.eye(size), NEVER)[..., None]
    matrices = jnp.concatenate([matrices, jnp.tile(identity, -count % runs)], axis=-1)
    products, _ = jax.lax.scan(
        lambda so_far, factor: (_log_product(so_far, factor), None),
        jnp.tile(identity, runs),
        matrices.reshape(size, size, runs, -1).transpose(3, 0, 1, 2),
    )
    weights, _ = jax.lax.scan(
        lambda weights, matrix: (_log_sum(weights[:, None] + matrix, 0), None),
        safe_log(chain.initial, NEVER),
        products.transpose(2, 0, 1),
    )
    return _log_sum(weights, 0)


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


def _transfers(chain: Chain, cells: Cells, terms: int, kinds: int) -> jax.Array:
    """Return the cells' log matrices, ``(K, K, cells)``.

    Counts must be below `terms`, in bins of at most `kinds` distinct widths and exposures; they
    give NaN otherwise. For events `kinds` is 0.
    """
    widths = cells.high - cells.low
    if kinds == 0:
        opening = jnp.where(cells.has_event[None], safe_log(chain.levels, NEVER)[:, None], 0.0)
        return opening[:, None] + _exponential(chain, widths, cells.exposure, 1)[0]
    *distinct, kind = cells.kinds(kinds)
    table = _exponential(chain, distinct[0], distinct[1], terms)
    matrices = table.at[cells.counts, :, :, kind].get(mode="fill", fill_value=jnp.nan)
    identity = safe_log(jnp.eye(chain.levels.size), NEVER)
    return jnp.where(widths[:, None, None] > 0, matrices, identity[None]).transpose(1, 2, 0)


def _exponential(chain: Chain, widths: jax.Array, exposure: jax.Array, terms: int) -> jax.Array:
    """Return the logs of the first `terms` coefficients in z, ``(terms, K, K, cells)``."""
    series, decay, squarings = first_step(chain, widths, exposure, terms)
    if terms == 1:
        plain = jnp.minimum(squarings, PLAIN_SQUARINGS)

        def square_plainly(index: jax.Array, series: jax.Array) -> jax.Array:
            return jnp.where((index < plain)[None, None, None], product(series, series), series)

        series = jax.lax.fori_loop(0, plain.max(), square_plainly, series)
        decay, squarings = decay * jnp.exp2(1.0 * plain), squarings - plain

    def square(index: jax.Array, logs: jax.Array) -> jax.Array:
        return jnp.where((index < squarings)[None, None, None], _squared(logs), logs)

    logs = safe_log(series, NEVER) - decay[None, None, None]
    return jax.lax.fori_loop(0, squarings.max(), square, logs)


def _squared(logs: jax.Array) -> jax.Array:
    """Square a power series of log matrices."""
    if len(logs) == 1:
        return _log_product(logs[0], logs[0])[None]
    lags = jnp.arange(len(logs))[:, None] - jnp.arange(len(logs))[None, :]
    left = jnp.where(lags[..., None, None, None] >= 0, logs[jnp.maximum(lags, 0)], NEVER)
    return _log_sum(_log_sum(left[:, :, :, :, None] + logs[None, :, None], 3), 1)


def _log_product(left: jax.Array, right: jax.Array) -> jax.Array:
    """Multiply log matrices ``(K, K, cells)``."""
    return _log_sum(left[:, :, None] + right[None], 1)


def _log_sum(logs: jax.Array, axis: int) -> jax.Array:
    """Return log Σ exp; a short axis is written out, so that it fuses into one loop."""
    if logs.shape[axis] > 8:
        return jax.nn.logsumexp(logs, axis=axis)
    rows = jnp.unstack(logs, axis=axis)
    top = jax.lax.stop_gradient(functools.reduce(jnp.maximum, rows))
    return top + jnp.log(sum(jnp.exp(row - top) for row in rows))


class _Walker(NamedTuple):
    """A path drawn up to its last jump, in `cell`, which has `left` of its count still to come."""

    path: Trajectory
    size: jax.Array
    cell: jax.Array
    left: jax.Array
    log_future: jax.Array
    is_done: jax.Array


def draw_path(
    key: jax.Array, chain: Chain, data: Data, terms: int, kinds: int, capacity: int
) -> tuple[Trajectory, jax.Array]:
    """Draw a path given the data; return it and an overflow flag.

    With β_i(t) the density of the data after t from state i, the chance of staying in i from s to
    t is that of no jump and of the data between, times β_i(t) / β_i(s). Each jump inverts it.
    """
    key, cells, states = as_splitmix(key), Cells.of(data), chain.levels.size
    leaving, count = chain.jumps.sum(axis=1), jnp.arange(terms)

    def retreat(future: jax.Array, matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
        return _log_sum(matrix + future[None, :], 1), future

    matrices = _transfers(chain, cells, terms, kinds).transpose(2, 0, 1)
    first, after = jax.lax.scan(retreat, jnp.zeros(states), matrices, reverse=True)
    opening = jnp.where(cells.has_event[:, None], safe_log(chain.levels, NEVER)[None], 0.0)
    before = jnp.vstack([first[None], after[:-1]]) - opening

    def staying(
        state: jax.Array, cell: jax.Array, length: jax.Array, count: jax.Array
    ) -> jax.Array:
        mean = chain.levels[state] * cells.exposure[cell] * length
        return count * safe_log(mean, NEVER) - mean - gammaln(count + 1) - leaving[state] * length

    every_state, every_cell = jnp.arange(states)[None, :], jnp.arange(len(after))[:, None]
    stays = staying(
        every_state, every_cell, (cells.high - cells.low)[:, None], cells.counts[:, None]
    )
    hazards = running_total(jnp.clip(before - after - stays, 0.0, _SURE))

    def jump(walker: _Walker) -> _Walker:
        path, size, cell = walker[:3]
        state, now = path.forms[size - 1], path.edges[size - 1]
        wait, choice = uniform(jax.random.fold_in(key, size), (2,))
        rest = staying(state, cell, cells.high[cell] - now, walker.left) + after[cell, state]
        beyond = -jnp.log(wait) - jnp.clip(walker.log_future - rest, 0.0, _SURE)
        target = hazards[cell + 1, state] + beyond
        later = rank(hazards[:, state], target, "right") - 1
        is_done = (leaving[state] == 0) | ((beyond > 0) & (later >= len(after)))
        later = jnp.minimum(later, len(after) - 1)
        floor = before[later, state] - (target - hazards[later, state])
        cell, now, left, floor = select(
            beyond > 0,
            (later, cells.low[later], cells.counts[later], floor),
            (cell, now, walker.left, walker.log_future + jnp.log(wait)),
        )

        def futures(time: jax.Array) -> tuple[jax.Array, jax.Array]:
            """By the events up to `time`: the log weight of staying so far, and log β there."""
            logs = _exponential(
                chain, (cells.high[cell] - time)[None], cells.exposure[cell][None], terms
            )
            future = _log_sum(logs[..., 0] + after[cell][None, None], 2)[
                jnp.maximum(left - count, 0)
            ]
            return jnp.where(count <= left, staying(state, cell, time - now, count), NEVER), future

        def is_before(time: jax.Array) -> jax.Array:
            stay, future = futures(time)
            return _log_sum(stay + future[:, state], 0) > floor

        time = bisect(is_before, now, cells.high[cell], 40)
        stay, future = futures(time)
        odds = stay[:, None] + jnp.log(chain.jumps[state])[None, :] + future
        passed, new = jnp.divmod(pick(choice, odds.ravel()), states)
        path = path._with_visit(
            jnp.where(is_done, capacity + 1, size), time, new, 0, chain.levels[new]
        )
        return _Walker(path, size + ~is_done, cell, left - passed, future[passed, new], is_done)

    state = pick(uniform(jax.random.fold_in(key, 0), ()), jnp.log(chain.initial) + first)
    path = Trajectory._empty(data.duration, capacity)._with_visit(
        0, 0.0, state, 0, chain.levels[state]
    )
    zero = jnp.zeros((), int)
    start = _Walker(path, zero + 1, zero, cells.counts[0], first[state], jnp.asarray(False))
    end = jax.lax.while_loop(lambda walker: ~walker.is_done & (walker.size < capacity), jump, start)
    return end.path, ~end.is_done
