"""The Markov-modulated filter, smoother and held-out blocks.

On events, the times that are asked for cut the cells further, and the passes are in logs, as in
`_transfer`. On counts a time within a bin needs the waves of `core._filter_counts`, which the
exponential of a complex matrix carries. Each function takes a model with every parameter fixed.
"""

import functools

import jax
import jax.numpy as jnp

from coxjax.core._filter import Messages, Observed, interleaved
from coxjax.core._filter_counts import Contour, through_bins
from coxjax.data import Counts, Data, Events
from coxjax.numerics._arrays import safe_log
from coxjax.numerics._platforms import differentiated_as
from coxjax.switching._jump_chain import ChainModel
from coxjax.switching.modulated._cells import (
    MOST_SQUARINGS,
    NEVER,
    TERMS,
    Cells,
    Chain,
    log_sum,
    product,
)
from coxjax.switching.modulated._transfer import exponential, quick_transfers, weights
from coxjax.terms._absorption import absorbed, known
from coxjax.terms._filter import absorbed_up_to, logs_at_events, modulated
from coxjax.terms._frame import Bins

_between = differentiated_as(
    lambda chain, widths, exposure: exponential(chain, widths, exposure, 1, is_static=True),
    lambda chain, widths, exposure: exponential(chain, widths, exposure, 1),
)


def rates(model: ChainModel, data: Data, times: jax.Array) -> jax.Array:
    """Return the rate at each time and state."""
    return modulated(model, data, times, Chain.of(model).levels[None])


def messages(
    model: ChainModel, data: Data, times: jax.Array, frequencies: int, observed: Observed | None
) -> Messages:
    """Return both passes at sorted times; `frequencies` is for counts."""
    if isinstance(data, Counts):
        return _of_counts(model, data, times, frequencies, observed)
    return _of_events(model, data, times, observed)


def _in_logs(
    chain: Chain,
    times: jax.Array,
    nodes: jax.Array,
    matrices: jax.Array,
    jumps: jax.Array,
    is_seen: jax.Array,
) -> Messages:
    """Take the log `matrices` between the nodes, and the log factors ``(nodes, K)`` at them."""
    matrices += jumps[:-1].T[:, None]
    past = weights(matrices, safe_log(chain.initial, NEVER))
    future = weights(matrices, jumps[-1], reverse=True)
    vectors = jax.nn.softmax(past), jax.nn.softmax(future), jnp.ones_like(chain.initial)
    logs = log_sum(past, 1), log_sum(past + jumps, 1)
    found = Messages.of_events(times, nodes, vectors, logs, is_seen, jnp.zeros(()))
    # A state too unlikely for a float, given one side, may be the likeliest given both.
    return found._replace(
        smoothed=jax.nn.softmax((past + future)[jnp.searchsorted(nodes, times)]),
        after=jnp.where(found.after < NEVER / 2, -jnp.inf, found.after),
    )


def _of_events(
    model: ChainModel, data: Events, times: jax.Array, observed: Observed | None
) -> Messages:
    chain, marked = Chain.of(model), observed.times if observed else jnp.zeros(0)
    exposed = absorbed_up_to(model, data, jnp.append(times, marked))
    nodes, (_, events, marks, _) = interleaved(times, data.clock, marked, exposed._pieces()[0])
    logs = logs_at_events(model, data)[:, None] + safe_log(chain.levels, NEVER)[None]
    jumps = jnp.zeros((nodes.size, chain.levels.size))
    jumps = jumps.at[events].set(jnp.where(data.mask[:, None], logs, 0.0))
    if observed:
        jumps = jumps.at[marks].set(jnp.maximum(observed.logs, NEVER))
    exposure = exposed._exposure_at(nodes[:-1])
    matrices = _between(chain, jnp.diff(nodes), exposure)
    return _in_logs(chain, times, nodes, matrices[0], jumps, exposure > 0)


def _of_counts(
    model: ChainModel, data: Counts, times: jax.Array, frequencies: int, observed: Observed | None
) -> Messages:
    chain, (edges, exposure) = Chain.of(model), data._pieces()
    levels = jnp.outer(jnp.exp(model._log_factor(known(Bins.of(data)))), chain.levels)
    means = jax.lax.stop_gradient(levels * (exposure * jnp.diff(edges))[:, None])
    nearest = jnp.clip(data.values, means.min(axis=1), means.max(axis=1))
    contour = Contour.of(data.values, frequencies).tilted(jnp.asarray(data.values), nearest)
    ends, propagate = (
        (chain.initial, jnp.ones_like(chain.initial)),
        functools.partial(_moved, chain),
    )
    return through_bins(data, times, observed, contour, levels, ends, propagate)


def _moved(
    chain: Chain, waves: jax.Array, killing: jax.Array, width: jax.Array, is_backward: bool
) -> tuple[jax.Array, jax.Array]:
    """Apply exp(width (Q - killing)) to each wave, by a Taylor series and squaring."""
    eye = jnp.eye(chain.levels.size, dtype=complex)[..., None]
    leaving = chain.jumps.sum(axis=1)[:, None] + killing
    size = jax.lax.stop_gradient(2 * width * jnp.abs(leaving).max())
    squarings = jnp.ceil(jnp.log2(jnp.maximum(size, 1.0)))
    step = (chain.jumps[..., None] - eye * leaving[None]) * (width * jnp.exp2(-squarings))

    def horner(index: jax.Array, series: jax.Array) -> jax.Array:
        return eye + product(step, series) / (TERMS - index)

    def square(index: jax.Array, matrix: jax.Array) -> jax.Array:
        return jax.lax.cond(index < squarings, lambda x: product(x, x), lambda x: x, matrix)

    matrix = jax.lax.fori_loop(0, TERMS, horner, jnp.broadcast_to(eye, step.shape))
    matrix = jax.lax.fori_loop(0, MOST_SQUARINGS, square, matrix)
    moved = jnp.sum(matrix * waves[None], 1) if is_backward else jnp.sum(waves[:, None] * matrix, 0)
    return jnp.where(squarings <= MOST_SQUARINGS, moved, jnp.nan), jnp.zeros_like(waves)


def held_out(model: ChainModel, data: Data, cuts: jax.Array, terms: int, kinds: int) -> jax.Array:
    """Return log p(block | the rest) for the blocks between `cuts`, which on counts are edges."""
    chain = Chain.of(model)
    if isinstance(data, Counts):
        cells, edges = Cells.of(absorbed(model, data)), jnp.asarray(data.edge_clock)
        matrices = quick_transfers(chain, cells, terms, kinds)
        jumps = jnp.zeros((edges.size, chain.levels.size))
        found = _in_logs(chain, cuts, edges, matrices, jumps, cells.exposure > 0)
    else:
        found = _of_events(model, data, cuts, None)
    forward, backward, gains = found.hidden(data, rates(model, data, cuts[:1])[0])
    free = jnp.exp(exponential(chain, jnp.diff(cuts), 0 * cuts[1:], 1)[0])
    return gains - jnp.log(jnp.einsum("bi,ijb,bj->b", forward, free, backward))
