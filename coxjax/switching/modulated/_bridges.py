"""The states at the cells' edges given the data, and the jumps within bins by rejection.

Given its two end states, the path in a cell is independent of all else. For a bin, paths of the
chain itself are proposed, and one that ends aright is kept in proportion to the count's Poisson
probability. Proposals are made to jump, and to jump twice if they must return, so rare jumps cost
nothing. The tries that a bin needs grow with how surprising its count is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap

from coxjax.numerics._arrays import compact, pick, safe_log
from coxjax.numerics._random import uniform
from coxjax.switching.modulated._cells import Cells, Chain, best_fit, relative_fit

_TRIES = 64  # In one round; a typical bin needs a few dozen.
_ROUNDS_A_VISIT = 512  # The limit on a path's rounds follows its capacity, and so can be raised.


class Visits(NamedTuple):
    """The times at which visits begin, their states, and their number, which may pass the room."""

    times: jax.Array
    states: jax.Array
    size: jax.Array


class Bridges(NamedTuple):
    """The `size` cells that hold a jump, padded; their end states; and the path's first state."""

    cells: Cells
    begin: jax.Array
    end: jax.Array
    size: jax.Array
    first: jax.Array

    def at(self, index: jax.Array) -> "Bridges":
        """Select one cell, or some."""
        cells = jax.tree.map(lambda leaf: leaf[index], self.cells)
        return self._replace(cells=cells, begin=self.begin[index], end=self.end[index])


def draw_bridges(
    key: jax.Array, chain: Chain, cells: Cells, matrices: jax.Array, ahead: jax.Array, room: int
) -> Bridges:
    """Draw them, given the cells' log matrices and the log density of the data after each edge."""
    widths, every = cells.high - cells.low, jnp.arange(cells.low.size)
    shares = uniform(key, (every.size + 1, 2))
    first = pick(shares[0, 0], jnp.log(chain.initial) + ahead[0])
    moves = pick(shares[1:, :1], matrices.transpose(2, 0, 1) + ahead[1:, None])
    begin, end = jax.lax.scan(lambda state, to: (to[state], (state, to[state])), first, moves)[1]

    leaving, means = chain.jumps.sum(axis=1)[begin], chain.levels[begin] * cells.exposure * widths
    stays = relative_fit(cells.counts, means) + best_fit(cells.counts) - leaving * widths
    stays += cells.openings(chain)[begin, every] - matrices[begin, end, every]
    can_return = leaving * chain.jumps.sum(axis=0)[begin] * widths > 0
    has_jump = (begin != end) | (can_return & (shares[1:, 1] > jnp.exp(stays)))
    chosen, size = compact(has_jump, min(every.size, room))
    return Bridges(cells, begin, end, size, first).at(chosen)


class _Tries(NamedTuple):
    """Proposals after `jumps` jumps, each ``(tries,)``, and the `visits` with one of them added."""

    state: jax.Array
    left: jax.Array
    area: jax.Array
    log_weight: jax.Array
    jumps: jax.Array
    visits: Visits


def _propose(
    key: jax.Array, chain: Chain, bridge: Bridges, visits: Visits, noted: jax.Array
) -> tuple[jax.Array, Visits, jax.Array]:
    """Make a round of tries in one cell.

    Return which are accepted, the visits with those of try `noted`, and whether room ran out.
    """
    cell, leaving = bridge.cells, chain.jumps.sum(axis=1)
    width, forced = cell.high - cell.low, 1 + (bridge.begin == bridge.end)
    totals = chain.jumps @ jnp.tri(leaving.size).T

    def jump(tries: _Tries) -> _Tries:
        wait, choice = uniform(jax.random.fold_in(key, tries.jumps + 1), (2, _TRIES))
        rate, is_forced = leaving[tries.state], tries.jumps < forced
        chance = jnp.where(is_forced, -jnp.expm1(-rate * tries.left), 1.0)
        # The first forced jump has the same chance in every try, and the second one is bounded.
        weight = safe_log(chance / -jnp.expm1(-leaving.max() * width))
        wait = jnp.fmin(-jnp.log1p(-wait * chance) / rate, tries.left)
        left = tries.left - wait
        to = (totals[tries.state][:, :-1] <= (choice * rate)[:, None]).sum(axis=1)
        state, (times, states, size) = jnp.where(left > 0, to, tries.state), tries.visits
        return _Tries(
            state,
            left,
            tries.area + chain.levels[tries.state] * wait,
            tries.log_weight + jnp.where(is_forced & (tries.jumps == 1), weight, 0.0),
            tries.jumps + 1,
            Visits(
                times.at[size].set(jnp.maximum(cell.high - left[noted], cell.low), mode="drop"),
                states.at[size].set(state[noted], mode="drop"),
                size + (left[noted] > 0),
            ),
        )

    zeros = jnp.zeros(_TRIES)
    start = _Tries(jnp.full(_TRIES, bridge.begin), zeros + width, zeros, zeros, 0 * forced, visits)
    end = jax.lax.while_loop(lambda t: t.left.any() & (t.jumps < visits.times.size), jump, start)
    reach = cell.exposure * width * chain.levels
    best = relative_fit(cell.counts, jnp.clip(cell.counts, reach.min(), reach.max()))
    log_odds = end.log_weight + relative_fit(cell.counts, cell.exposure * end.area) - best
    is_kept = (end.state == bridge.end) & (uniform(key, (_TRIES,)) < jnp.exp(log_odds))
    return is_kept, end.visits, end.left.any()


def draw_visits(key: jax.Array, chain: Chain, bridges: Bridges, capacity: int) -> Visits:
    """Draw the jumps within bins, one bin after another."""

    def fill(key: jax.Array, chain: Chain, bridges: Bridges) -> Visits:
        def advance(carry: tuple) -> tuple:
            """Make a round. If it has a winner that was not noted, make it again."""
            index, turn, noted, visits = carry
            round_key = jax.random.fold_in(key, turn)
            is_kept, longer, is_full = _propose(round_key, chain, bridges.at(index), visits, noted)
            winner = jnp.argmax(is_kept)
            is_done, is_again = (
                is_kept[noted] & (winner == noted),
                is_kept.any() & (winner != noted),
            )
            is_spent = is_full | (turn >= _ROUNDS_A_VISIT * capacity)
            size = jnp.where(is_spent, capacity + 1, jnp.where(is_done, longer.size, visits.size))
            return index + is_done, turn + ~is_again, winner, longer._replace(size=size)

        zero = jnp.zeros((), int)
        first = Visits(jnp.zeros(capacity), jnp.full(capacity, bridges.first), zero + 1)
        return jax.lax.while_loop(
            lambda carry: (carry[0] < bridges.size) & (carry[3].size <= capacity),
            advance,
            (zero, zero, zero, first),
        )[3]

    # Mapped paths would all wait for the one that needs most tries.
    return sequential_vmap(fill)(key, chain, bridges)
