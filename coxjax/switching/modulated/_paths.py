"""Exact draws of the Markov-modulated path, given the parameters and the data.

Two states have a direct draw, in `_two_state_paths`. More states are drawn jump by jump on events.
On counts that costs dozens of tables a jump, so they take the rejection of `_bridges`. It overflows
if a count is too surprising, and a plan that has been enlarged often enough goes jump by jump.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from coxjax.data import Data
from coxjax.numerics._arrays import bisect, pick, rank, running_total, safe_log, select
from coxjax.numerics._random import as_splitmix, uniform
from coxjax.switching._trajectory import Trajectory
from coxjax.switching.modulated import _bridges, _two_state_paths
from coxjax.switching.modulated._cells import NEVER, Cells, Chain, log_sum
from coxjax.switching.modulated._transfer import exponential, quick_transfers, weights

_SURE = 50.0  # A hazard that no exponential draw from 52 bits can pass.
_MOST_ROOM, _FEWEST_BINS = 8, 128
"""Rejection is given up once a plan has room for so many jumps in each bin, of at least so many."""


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
    """Draw a path given the data; return it and an overflow flag."""
    key, cells = as_splitmix(key), Cells.of(data)
    matrices = quick_transfers(chain, cells, terms, kinds)
    ahead = weights(matrices, jnp.zeros_like(chain.initial), reverse=True)
    is_hard = not kinds or capacity > _MOST_ROOM * max(cells.low.size, _FEWEST_BINS)
    if chain.levels.size != 2 and is_hard:
        return _jump_by_jump(key, chain, cells, ahead, terms, capacity)
    edge_key, key = jax.random.split(key)
    bridges = _bridges.draw_bridges(edge_key, chain, cells, matrices, ahead, capacity)
    draw = (_two_state_paths if chain.levels.size == 2 else _bridges).draw_visits
    times, states, size = draw(key, chain, bridges, capacity)
    is_visit, end = jnp.arange(capacity) < size, cells.high[-1]
    edges, states = jnp.append(jnp.where(is_visit, times, end), end), is_visit * states
    starts = jnp.where(is_visit, chain.levels[states], 0.0)
    return Trajectory(edges, states, jnp.zeros_like(states), starts), size > capacity


def _jump_by_jump(
    key: jax.Array, chain: Chain, cells: Cells, ahead: jax.Array, terms: int, capacity: int
) -> tuple[Trajectory, jax.Array]:
    """Draw a path, given log β at the cells' edges.

    With β_i(t) the density of the data after t from state i, the chance of staying in i from s to
    t is that of no jump and of the data between, times β_i(t) / β_i(s). Each jump inverts it.
    """
    states, leaving, count = chain.levels.size, chain.jumps.sum(axis=1), jnp.arange(terms)
    first, before, after = ahead[0], ahead[:-1] - cells.openings(chain).T, ahead[1:]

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
            logs = exponential(
                chain, (cells.high[cell] - time)[None], cells.exposure[cell][None], terms
            )
            future = log_sum(logs[..., 0] + after[cell][None, None], 2)[
                jnp.maximum(left - count, 0)
            ]
            return jnp.where(count <= left, staying(state, cell, time - now, count), NEVER), future

        def is_before(time: jax.Array) -> jax.Array:
            stay, future = futures(time)
            return log_sum(stay + future[:, state], 0) > floor

        time = bisect(is_before, now, cells.high[cell], 40)
        stay, future = futures(time)
        odds = stay[:, None] + jnp.log(chain.jumps[state])[None, :] + future
        passed, new = jnp.divmod(pick(choice, odds.ravel()), states)
        path = path._with_visit(
            jnp.where(is_done, capacity + 1, size), time, new, 0, chain.levels[new]
        )
        return _Walker(path, size + ~is_done, cell, left - passed, future[passed, new], is_done)

    state = pick(uniform(jax.random.fold_in(key, 0), ()), jnp.log(chain.initial) + first)
    path = Trajectory._empty(cells.high[-1], capacity)._with_visit(
        0, 0.0, state, 0, chain.levels[state]
    )
    zero = jnp.zeros((), int)
    start = _Walker(path, zero + 1, zero, cells.counts[0], first[state], jnp.asarray(False))
    end = jax.lax.while_loop(lambda walker: ~walker.is_done & (walker.size < capacity), jump, start)
    return end.path, ~end.is_done
