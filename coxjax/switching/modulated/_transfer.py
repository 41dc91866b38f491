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
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from coxjax.data import Counts, Data
from coxjax.numerics._arrays import bisect, pick, rank, running_total, safe_log, select
from coxjax.numerics._random import as_splitmix, uniform
from coxjax.switching._intervals import Spans
from coxjax.switching._trajectory import Law, Trajectory

_NEVER = -1e200  # The log of zero, kept finite so that no derivative is NaN.
_TERMS = 19
_PLAIN_SQUARINGS = 9
_MOST_SQUARINGS = 44
_SURE = 50.0  # A hazard that no exponential draw from 52 bits can pass.


class _Levelled(Law, Protocol):
    @property
    def levels(self) -> jax.Array: ...


class Chain(NamedTuple):
    """The rates of jumps between distinct states (K, K), the levels (K,) and the initial law."""

    jumps: jax.Array
    levels: jax.Array
    initial: jax.Array

    @classmethod
    def of(cls, model: _Levelled) -> "Chain":
        """Read a model with no free parameters."""
        jumps = model.rates[:, None] * model.transitions * (1 - jnp.eye(model.rates.size))
        return cls(jumps, model.levels, model.initial)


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


def log_likelihood(chain: Chain, data: Data, terms: int, kinds: int) -> jax.Array:
    """Return the log-likelihood; see `_transfers` for the two sizes."""
    value = _differentiable(chain, Cells.of(data), terms, kinds)
    return jnp.where(value < _NEVER / 2, -jnp.inf, value)


def _total(chain: Chain, cells: Cells, terms: int, kinds: int) -> jax.Array:
    """Multiply about √cells runs of matrices side by side, then apply their products in turn."""
    matrices = _transfers(chain, cells, terms, kinds)
    size, _, count = matrices.shape
    runs = math.isqrt(count - 1) + 1
    identity = safe_log(jnp.eye(size), _NEVER)[..., None]
    matrices = jnp.concatenate([matrices, jnp.tile(identity, -count % runs)], axis=-1)
    products, _ = jax.lax.scan(
        lambda product, factor: (_product(product, factor), None),
        jnp.tile(identity, runs),
        matrices.reshape(size, size, runs, -1).transpose(3, 0, 1, 2),
    )
    weights, _ = jax.lax.scan(
        lambda weights, product: (_log_sum(weights[:, None] + product, 0), None),
        safe_log(chain.initial, _NEVER),
        products.transpose(2, 0, 1),
    )
    return _log_sum(weights, 0)


_differentiable = jax.custom_jvp(_total, nondiff_argnums=(2, 3))


@_differentiable.defjvp
def _total_jvp(
    terms: int, kinds: int, primals: tuple[Chain, Cells], tangents: tuple[Chain, Cells]
) -> tuple[jax.Array, jax.Array]:
    """The number of squarings is not static, so the gradient is assembled in forward mode."""
    (chain, cells), size = primals, primals[0].levels.size

    def value(packed: jax.Array) -> tuple[jax.Array, jax.Array]:
        jumps = packed[:size] * (1 - jnp.eye(size))
        total = _total(Chain(jumps, jnp.diag(packed[:size]), packed[size]), cells, terms, kinds)
        return total, total

    def pack(chain: Chain) -> jax.Array:
        return jnp.vstack([chain.jumps + jnp.diag(chain.levels), chain.initial[None]])

    gradient, total = jax.jacfwd(value, has_aux=True)(pack(chain))
    return total, jnp.sum(gradient * pack(tangents[0]))


def _transfers(chain: Chain, cells: Cells, terms: int, kinds: int) -> jax.Array:
    """Return the cells' log matrices, ``(K, K, cells)``.

    Counts must be below `terms`, in bins of at most `kinds` distinct widths and exposures; they
    give NaN otherwise. For events `kinds` is 0.
    """
    widths = cells.high - cells.low
    if kinds == 0:
        opening = jnp.where(cells.has_event[None], safe_log(chain.levels, _NEVER)[:, None], 0.0)
        return opening[:, None] + _exponential(chain, widths, cells.exposure, 1)[0]
    # Padding takes the first bin's kind, and is replaced below.
    pairs = jnp.stack([widths, cells.exposure], axis=1)
    pairs = jnp.where(widths[:, None] > 0, pairs, pairs[:1])
    distinct, kind = jnp.unique(pairs, axis=0, size=kinds, return_inverse=True)
    table = _exponential(chain, distinct[:, 0], distinct[:, 1], terms)
    matrices = table.at[cells.counts, :, :, kind.ravel()].get(mode="fill", fill_value=jnp.nan)
    identity = safe_log(jnp.eye(chain.levels.size), _NEVER)
    return jnp.where(widths[:, None, None] > 0, matrices, identity[None]).transpose(1, 2, 0)


def _exponential(chain: Chain, widths: jax.Array, exposure: jax.Array, terms: int) -> jax.Array:
    """Return the logs of the first `terms` coefficients in z, ``(terms, K, K, cells)``."""
    size = chain.levels.size
    events = chain.levels[:, None] * exposure[None, :]
    leaving = chain.jumps.sum(axis=1)[:, None] + events
    shift = jax.lax.stop_gradient(leaving.max(axis=0))
    # Each step holds at most one expected jump or event, and one of the events counted.
    squarings = jnp.ceil(jnp.log2(jnp.maximum(shift * widths, max(terms - 1, 1))))
    is_in_range = squarings <= _MOST_SQUARINGS
    squarings = jax.lax.stop_gradient(jnp.where(is_in_range, squarings, 0.0))
    step = widths * jnp.exp2(-squarings)
    eye = jnp.eye(size)[..., None]
    matrix = (chain.jumps[..., None] + eye * (shift[None] - leaving)[None]) * step[None, None]
    first = jnp.zeros((min(terms, _TERMS), *matrix.shape)).at[0].set(eye)

    def horner(index: jax.Array, series: jax.Array) -> jax.Array:
        raised = jnp.concatenate([jnp.zeros_like(series[:1]), series[:-1]])
        moved = sum(matrix[None, :, k, None] * series[:, None, k] for k in range(size))
        return first + (moved + (events * step[None])[None, :, None] * raised) / (_TERMS - index)

    series = jax.lax.fori_loop(0, _TERMS, horner, first)
    if terms == 1:  # The first squarings cannot overflow, so they need no logs.
        plain = jnp.minimum(squarings, _PLAIN_SQUARINGS)

        def square_plainly(index: jax.Array, series: jax.Array) -> jax.Array:
            squared = sum(series[:, :, k, None] * series[:, None, k] for k in range(size))
            return jnp.where((index < plain)[None, None, None], squared, series)

        series = jax.lax.fori_loop(0, plain.max().astype(int), square_plainly, series)
        step, squarings = step * jnp.exp2(plain), squarings - plain
    series = jnp.pad(series, [(0, terms - len(series))] + 3 * [(0, 0)])
    logs = safe_log(series, _NEVER) - (shift * step)[None, None, None]

    def square(index: jax.Array, logs: jax.Array) -> jax.Array:
        return jnp.where((index < squarings)[None, None, None], _squared(logs), logs)

    logs = jax.lax.fori_loop(0, squarings.max().astype(int), square, logs)
    return jnp.where(is_in_range[None, None, None], logs, jnp.nan)


def _squared(logs: jax.Array) -> jax.Array:
    """Square a power series of log matrices."""
    if len(logs) == 1:
        return _product(logs[0], logs[0])[None]
    lags = jnp.arange(len(logs))[:, None] - jnp.arange(len(logs))[None, :]
    left = jnp.where(lags[..., None, None, None] >= 0, logs[jnp.maximum(lags, 0)], _NEVER)
    return _log_sum(_log_sum(left[:, :, :, :, None] + logs[None, :, None], 3), 1)


def _product(left: jax.Array, right: jax.Array) -> jax.Array:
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
    opening = jnp.where(cells.has_event[:, None], safe_log(chain.levels, _NEVER)[None], 0.0)
    before = jnp.vstack([first[None], after[:-1]]) - opening

    def staying(
        state: jax.Array, cell: jax.Array, length: jax.Array, count: jax.Array
    ) -> jax.Array:
        mean = chain.levels[state] * cells.exposure[cell] * length
        return count * safe_log(mean, _NEVER) - mean - gammaln(count + 1) - leaving[state] * length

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
            return jnp.where(count <= left, staying(state, cell, time - now, count), _NEVER), future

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
